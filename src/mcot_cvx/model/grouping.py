"""The groups of `by=`: the combinations of some keys that occur among a source's rows, as in pandas' `groupby`.

However many keys there are, the groups are one index. So a combination that no row has is no member of a moment, and
nothing grows with the product of the keys' sizes.
"""

from collections.abc import Hashable, Iterable, Sequence
from functools import cached_property, partial
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from mcot_cvx.errors import ModelError
from mcot_cvx.model.data import Array, as_values, listing, locate, plain
from mcot_cvx.model.dtypes import EXACT_BELOW, INTEGER, LABEL, ValueType
from mcot_cvx.model.evaluation import evaluate
from mcot_cvx.model.expressions import (
    Column,
    ColumnLeaf,
    Constant,
    Deferred,
    Expr,
    Index,
    StandsForExpression,
    as_expression,
    is_moment,
)
from mcot_cvx.model.symbols import Text
from mcot_cvx.model.table import Table
from mcot_cvx.model.tree import walk

Key: TypeAlias = Expr | Hashable  # an expression of the source, or the name of a column
Keys: TypeAlias = Key | Sequence[Key]

_DENSE_CODES = 1 << 16  # so many combinations are looked up in an array however few rows there are


class KeyedIndex(Index):
    """The groups of several keys. Its labels are a MultiIndex, with a level for each key."""

    labels: pd.MultiIndex

    def __init__(self, labels: pd.MultiIndex) -> None:
        identity = []
        for name, level, codes in zip(labels.names, labels.levels, labels.codes, strict=True):
            numbers, used = pd.factorize(codes)  # so that the order of a level, and its unused labels, do not count
            identity.append((Index(str(name), level[used]).key, numbers.tobytes()))
        Expr.__init__(self, (), identity, indexes=(self,), value_type=ValueType(LABEL, LABEL))
        self._set(name=f"({', '.join(map(str, labels.names))})", labels=labels)

    @cached_property
    def values(self) -> Array:  # type: ignore[override]
        return as_values(self.labels, f"Index {self.name!r}")

    @property
    def exact(self) -> Array:  # type: ignore[override]
        return self.values

    def part(self, positions: Array) -> Index:
        return index_of(self.labels[positions]) if len(positions) else super().part(positions)

    def select(self, wanted: object) -> tuple[Array, Index | None]:
        if isinstance(wanted, slice | Index):
            return super().select(wanted)
        asked = list(wanted) if isinstance(wanted, Iterable) and not isinstance(wanted, tuple | str) else [wanted]
        if not all(isinstance(label, tuple) and len(label) == self.labels.nlevels for label in asked):
            raise ModelError(
                f"A label of {self.name} has a value for each key, as {plain(self.labels[0])!r} has, unlike "
                f"{wanted!r:.60}. Select by one key with .sel({self.labels.names[0]}=...)."
            )
        positions, into = super().select(asked)
        return (np.array(positions[0]), None) if isinstance(wanted, tuple) else (positions, into)

    def along(self, names: Sequence[str]) -> tuple[Array, Index]:
        """The groups of some of the keys, and where each group here stands among them."""
        combinations = np.column_stack([self.labels.codes[keys_of(self).index(name)] for name in names])
        _, firsts, places = np.unique(combinations, axis=0, return_index=True, return_inverse=True)
        return places.ravel(), index_of(_levels(self.labels[firsts], names))

    def without(self, name: str) -> list[str]:
        return [other for other in keys_of(self) if other != name]

    def select_key(self, name: str, wanted: object) -> tuple[Array, Index]:
        """The groups that have these labels of one key. A single label takes that key out of the index."""
        places, level = self.along([name])
        picked, left = level.select(wanted)
        ranks = pd.Index(np.atleast_1d(picked)).get_indexer(places)
        positions = np.flatnonzero(ranks >= 0)
        positions = positions[np.argsort(ranks[positions], kind="stable")]
        if left is None:
            return positions, index_of(_levels(self.labels[positions], self.without(name)))
        return positions, self.part(positions)

    def places_in(self, coarse: Index, owner: object) -> Array:
        """Where each group stands in an index of some of the same keys, which `owner` ranges over."""
        wanted = _levels(self.labels, keys_of(coarse))
        places = locate(wanted, coarse.labels)
        if (places < 0).any():
            raise ModelError(
                f"`{owner}` has no value for {coarse.name}={plain(wanted[places.argmin()])!r}, which the groups of "
                f"{self.name} have. Its labels are {listing(coarse.labels)}. Select the same part of both with .sel()."
            )
        return places


def index_of(labels: pd.Index) -> Index:
    """The index with these labels, named as they are."""
    if not isinstance(labels, pd.MultiIndex):
        return Index(str(labels.name), labels)
    if not labels.is_unique:
        raise ModelError(f"The group {plain(labels[labels.duplicated()][0])!r} is selected twice.")
    return KeyedIndex(labels)


def keys_of(index: Index) -> list[str]:
    return [str(name) for name in index.labels.names]


def name_of(key: Expr | str) -> str:
    """What a key is called in results: a column by its name, and any other expression as it prints."""
    if isinstance(key, Column | Index):
        return str(key.name)
    return str(key) if isinstance(key, Expr) else key


def index_with_key(indexes: Sequence[Index], name: str) -> KeyedIndex | None:
    return next((index for index in keyed_among(indexes) if name in keys_of(index)), None)


def keyed_among(indexes: Sequence[Index]) -> list[KeyedIndex]:
    return [index for index in indexes if isinstance(index, KeyedIndex)]


def _levels(labels: pd.MultiIndex, names: Sequence[str]) -> pd.Index:
    if len(names) == 1:
        return labels.get_level_values(names[0])
    axes = [labels.names.index(name) for name in names]
    return pd.MultiIndex([labels.levels[axis] for axis in axes], [labels.codes[axis] for axis in axes], names=names)


class _Found(NamedTuple):
    """The groups among some rows."""

    levels: list[pd.Index]  # the values of each key, in order
    joins: list[Array]  # for each key after the first, the rising codes `group so far * len(level) + place` that occur
    numbers: Array | None  # of each row's group; None for one column, whose table has a quicker way


class Grouping(Expr):
    """The keys of `by=`, which are its children, and their groups in the declared source. It has no value itself."""

    source: Table
    index: Index
    _found: _Found

    def __init__(self, keys: Sequence[Expr]) -> None:
        super().__init__(keys, None)
        names = [name_of(key) for key in keys]
        if len(set(names)) < len(names):
            raise ModelError(f"by={self} has two keys that are called {max(names, key=names.count)!r}. Drop one.")
        read = dict.fromkeys(node.name for node in walk(*keys) if isinstance(node, ColumnLeaf))
        rows = self.source.representatives(partial(_first_rows, keys), list(read))
        found = _find_groups(keys, rows)
        self._set(index=_index_of_groups(found, names))
        self._set(_found=found if rows is self.source else found._replace(numbers=None))

    def text(self, *parts: Text) -> Text:
        return parts[0] if len(parts) == 1 else Text(f"[{', '.join(part.text for part in parts)}]")

    def labels_on(self, rows: Table) -> pd.Index:
        """Each row's keys. This is the definition, which the certificate goes by."""
        columns = [
            pd.Index(rows.raw(key.name)) if isinstance(key, Column) else _typed(key, rows) for key in self.children
        ]
        return columns[0] if len(columns) == 1 else pd.MultiIndex.from_arrays(columns)

    def numbers(self, rows: Table) -> Array:
        """Where each row's group stands in the index, or -1."""
        levels, joins, known = self._found
        if rows is self.source and known is not None:
            return known
        numbers = _places(self.children[0], levels[0], rows)
        for key, level, occurring in zip(self.children[1:], levels[1:], joins, strict=True):
            places = _places(key, level, rows)
            codes = np.where((numbers < 0) | (places < 0), -1, numbers * len(level) + places)
            numbers = _look_up(codes, occurring)
        return numbers

    @property
    def indicator(self) -> Expr:
        """1 along the index at each row's own group."""
        if _is_one_column(self.children):
            return self.children[0] == self.index
        return self.number == Constant(np.arange(len(self.index), dtype=float), [self.index])

    @property
    def number(self) -> Expr:
        """`numbers`, as an expression."""
        return _GroupNumber(self)


class _GroupNumber(ColumnLeaf):
    """`Grouping.numbers`, as if it were a column."""

    grouping: Grouping

    def __init__(self, grouping: Grouping) -> None:
        super().__init__((), grouping.key, source=grouping.source, value_type=ValueType(INTEGER))
        self._set(table=grouping.source, name=grouping.index.name, grouping=grouping)

    def read(self, rows: Table) -> Array:
        return self.grouping.numbers(rows).astype(float)

    def text(self, *parts: Text) -> Text:
        return Text(str(self.grouping))


def read_keys(by: object) -> list[Key]:
    """Check what `by=` was given, as far as that can be done without the source."""
    is_several = isinstance(by, list) or (isinstance(by, tuple) and any(isinstance(key, Expr) for key in by))
    keys = list(by) if is_several and isinstance(by, Iterable) else [by]
    if not keys:
        raise ModelError("by=[] has no key. Leave it out for the whole population.")
    return [_checked(key) for key in keys]


def _checked(key: object) -> Key:
    if isinstance(key, Deferred | StandsForExpression):
        key = as_expression(key)
    if not isinstance(key, Expr):
        if is_moment(key) or not pd.api.types.is_hashable(key):
            raise ModelError(
                f"by= takes a column of the Source, its name, an expression of the Source or a list of those, not a "
                f"{type(key).__name__}. To group by data, make it a column."
            )
        return key
    if key.choice is not None:
        raise ModelError(
            f"by= takes a column of the Source or an expression of it, but `{key}` reads the choice, so its groups "
            "would change with the plan. For a mean among those who make some choice, write E(f, given=condition)."
        )
    if key.has_parameter:
        raise ModelError(
            f"by= cannot read a Parameter, as `{key}` does: the groups would change with its value. Use a number, or "
            "write E(f, given=condition)."
        )
    if key.source is None:
        raise ModelError(f"by= needs something that differs between rows, but `{key}` reads no column of the Source.")
    if key.indexes:
        raise ModelError(f"by= needs one label a row, but `{key}` holds vectors: it ranges over {key.indexes[0].name}.")
    return key


def grouping_of(keys: Sequence[Key], source: Table) -> Grouping:
    """A tuple is the name of a column if the source has such a column, and otherwise a list."""
    if len(keys) == 1 and isinstance(keys[0], tuple) and keys[0] not in source.specimen.columns:
        keys = read_keys(list(keys[0]))
    columns = [key if isinstance(key, Expr) else Column(source, key) for key in keys]
    for column in columns:
        _checked(column)
    return Grouping(columns)


def _is_one_column(keys: Sequence[Expr]) -> bool:
    return len(keys) == 1 and isinstance(keys[0], Column)


def _find_groups(keys: Sequence[Expr], rows: Table) -> _Found:
    if _is_one_column(keys) and isinstance(keys[0], Column):
        return _Found([rows.groups(keys[0].name)], [], None)
    level, numbers = _factorised(keys[0], rows)
    levels = [level]
    joins: list[Array] = []
    for key in keys[1:]:
        level, places = _factorised(key, rows)
        codes = numbers * len(level) + places
        is_dense = codes.max() < max(_DENSE_CODES, len(codes))
        occurring = np.flatnonzero(np.bincount(codes)) if is_dense else np.sort(pd.unique(codes))
        numbers = _look_up(codes, occurring)
        levels.append(level)
        joins.append(occurring)
    numbers.flags.writeable = False
    return _Found(levels, joins, numbers)


def _look_up(codes: Array, occurring: Array) -> Array:
    """Where each code stands among the rising ones that occur, or -1."""
    if occurring[-1] >= max(_DENSE_CODES, len(codes)):
        return pd.Index(occurring).get_indexer(pd.Index(codes))
    numbers = np.full(occurring[-1] + 2, -1)  # the last is for -1, and for all that are larger than any
    numbers[occurring] = np.arange(len(occurring))
    return numbers[np.minimum(codes, len(numbers) - 1)]


def _index_of_groups(found: _Found, names: Sequence[str]) -> Index:
    if not found.joins:
        return Index(names[0], found.levels[0])
    numbers = np.arange(len(found.joins[-1]))
    codes = []
    for level, occurring in zip(found.levels[:0:-1], found.joins[::-1], strict=True):
        numbers, places = np.divmod(occurring[numbers], len(level))
        codes.append(places)
    return KeyedIndex(pd.MultiIndex(found.levels, [numbers, *codes[::-1]], names=names))


def _first_rows(keys: Sequence[Expr], rows: Table) -> Array:
    """The first row of each group."""
    found = _find_groups(keys, rows)
    numbers = _places(keys[0], found.levels[0], rows) if found.numbers is None else found.numbers
    return np.flatnonzero(~pd.Index(numbers).duplicated())


def _factorised(key: Expr, rows: Table) -> tuple[pd.Index, Array]:
    """A key's distinct values, in order, and where each row's stands among them."""
    if isinstance(key, Column):
        level = rows.groups(key.name)
        return level, _places(key, level, rows)
    values = evaluate(key, rows)[:, 0]
    places, distinct = pd.factorize(values, sort=True)
    if places.min() < 0:
        raise ModelError(f"The key `{key}` is missing at {rows.describe(int(places.argmin()))}: it has no group.")
    if key.value_type.is_whole and (key.value_type.is_long or np.abs(distinct).max() >= EXACT_BELOW):
        raise ModelError(
            f"The key `{key}` involves integers beyond 2**53, whose last digits are lost in float64, or divides by "
            "zero. Compute it in the table, and group by that column."
        )
    return pd.Index(distinct.astype(_label_type(key))), places


def _label_type(key: Expr) -> np.dtype:
    """A condition's groups are False and True, and those of whole numbers are integers."""
    dtype = key.value_type.dtype
    return np.dtype(np.float32) if dtype == np.float16 else dtype  # for which pandas has no index


def _typed(key: Expr, rows: Table) -> pd.Index:
    values = evaluate(key, rows)[:, 0]
    with np.errstate(invalid="ignore"):
        typed = values.astype(_label_type(key))
    return pd.Index(typed if (typed == values).all() else values)  # new rows may hold what the source's type cannot


def _places(key: Expr, level: pd.Index, rows: Table) -> Array:
    if isinstance(key, Column):
        return rows.mapped(key.name, lambda raw, _: level.get_indexer(raw))
    values = evaluate(key, rows)[:, 0]
    return level.astype(values.dtype).get_indexer(pd.Index(values, dtype=values.dtype))
