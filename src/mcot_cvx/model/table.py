"""The data behind a Source, a Choice or Pairs."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from os import urandom
from typing import Any, ClassVar, Literal, TypeAlias

import numpy as np
import pandas as pd

from mcot_cvx.arrow import as_unlabelled, from_arrow
from mcot_cvx.errors import ModelError
from mcot_cvx.model.coding import Coded, RawColumn, StoredColumns, coded, coded_integers
from mcot_cvx.model.data import (
    Array,
    Foreign,
    as_numbers,
    as_values,
    is_complete,
    is_sparse,
    listing,
    plain,
    positions_of,
    suggestion,
    without_xarray,
)
from mcot_cvx.model.dtypes import ValueType, as_integers, can_be_equal, examples_of, type_of

Letter: TypeAlias = Literal["x", "y", "pairs"]  # what a table is called in formulas

_KINDS = {"x": "Source", "y": "Choice", "pairs": "table of pairs"}
_NOUNS = {"x": "row", "y": "choice", "pairs": "line"}


class ColumnError(ModelError, AttributeError):
    """No such column, or no such method of one. It is an AttributeError so that `hasattr` and notebooks work."""


@dataclass(frozen=True, eq=False, repr=False)
class Table:
    """Columns, row labels and raw weights. A subset of the rows is again a Table with the same `token`.

    Another kind of source or choice is a subclass, which says what it cannot do by overriding a `require_` method.
    """

    space: ClassVar[str] = "table"  # see `spaces.kinds`
    has_rows: ClassVar[bool] = True

    symbol: Letter
    columns: Mapping[Hashable, RawColumn]
    labels: pd.Index
    weights: Array
    positions: Array | None  # of these rows in the declared table; None for rows that were never in it
    token: bytes = field(default_factory=lambda: urandom(16))
    _converted: dict[Hashable, Array] = field(default_factory=dict, init=False)
    _coded: dict[Hashable, Coded | None] = field(default_factory=dict, init=False)
    _levels: dict[Hashable, tuple[RawColumn, Array]] = field(default_factory=dict, init=False)
    _finite: dict[Hashable, bool] = field(default_factory=dict, init=False)
    _types: dict[Hashable, ValueType] = field(default_factory=dict, init=False)
    _examples: dict[Hashable, list[object]] = field(default_factory=dict, init=False)

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def kind(self) -> str:
        return _KINDS[self.symbol]

    @property
    def axes(self) -> tuple[Any, ...]:
        """The indexes that every column ranges over: the steps of a chain, and otherwise none."""
        return ()

    @property
    def size_text(self) -> str:
        return f"{len(self):,} {'rows' if self.symbol == 'x' else 'choices'}"

    def require_rows(self, use: str, way_out: str = "") -> None:
        """Refuse a use that needs the list of rows, if there is none."""

    def require_method(self, method: str) -> None:
        """Refuse a method of `Problem.solve` that cannot take this table."""

    @cached_property
    def total_weight(self) -> float:
        with np.errstate(over="ignore"):
            return float(self.weights.sum())

    def raw(self, name: Hashable) -> RawColumn:
        """A column in the type it came in."""
        if name not in self.columns:
            known = list(self.columns)
            raise ColumnError(
                f"The {self.kind} has no column {name!r}.{suggestion(name, known)} It has {listing(known, 20)}."
            )
        return self.columns[name]

    @property
    def _stored(self) -> Mapping[Hashable, RawColumn | Coded]:
        return self.columns.stored if isinstance(self.columns, StoredColumns) else self.columns

    def coded(self, name: Hashable) -> Coded | None:
        """A long column of few values. Each of its levels occurs, here or in the table that this is a part of."""
        if name not in self._coded:
            stored = self._stored.get(name)
            self._coded[name] = stored.occurring() if isinstance(stored, Coded) else coded(self.raw(name))
        return self._coded[name]

    def levels(self, name: Hashable) -> tuple[RawColumn, Array]:
        """All that a column holds, as `raw` and as `values`: its levels if it is coded, and otherwise itself."""
        if name not in self._levels:
            found = self.coded(name)
            raw = self.raw(name) if found is None else found.levels
            values = raw.view() if _is_float64(raw) else as_values(raw, f"Column {name!r}")  # `raw` is our own copy
            values.flags.writeable = False
            self._levels[name] = raw, values
        return self._levels[name]

    def mapped(self, name: Hashable, function: Callable[[RawColumn, Array], Array]) -> Array:
        """`function(raw, values)` of a column, for a function that works row by row."""
        found = self.coded(name)
        result = function(*self.levels(name))
        return result if found is None else result.take(found.codes)

    def values(self, name: Hashable) -> Array:
        """A column as float64 (rows, or rows × width) or as labels."""
        if name not in self._converted:
            values = self.mapped(name, lambda _, values: values)
            values.flags.writeable = False
            self._converted[name] = values
        return self._converted[name]

    def value_type(self, name: Hashable) -> ValueType:
        if name not in self._types:
            self._types[name] = type_of(*self.levels(name))
        return self._types[name]

    def examples(self, name: Hashable) -> list[object]:
        """A value of each kind that a column holds."""
        if name not in self._examples:
            self._examples[name] = examples_of(self.levels(name)[1])
        return self._examples[name]

    def exact(self, name: Hashable) -> Array:
        """As `values`, but long integers are Python's. Rows that agree in this are alike to every expression."""
        return as_integers(self.raw(name)) if self.value_type(name).is_long else self.values(name)

    @property
    def specimen(self) -> "Table":
        """Rows that show what each column holds, and are at hand even if the rest are not."""
        return self

    def is_finite(self, name: Hashable) -> bool:
        """Whether a column has no missing and no infinite value."""
        if name not in self._finite:
            self._finite[name] = is_complete(self.levels(name)[1])
        return self._finite[name]

    def groups(self, name: Hashable) -> pd.Index:
        """The distinct values of a column, in order where they have one."""
        found = self.coded(name)
        if found is not None:
            found = found.occurring()
        raw = self.raw(name) if found is None or pd.isna(found.levels).any() else found.levels
        if raw.dtype == np.float16:
            raise ModelError(f"pandas cannot group by column {name!r}, which is float16. Use .astype('float32').")
        try:
            codes, groups = pd.factorize(raw)
        except (TypeError, NotImplementedError) as error:
            raise ModelError(f"pandas cannot group by column {name!r}: {error}") from error
        if (codes < 0).any():
            raise ModelError(f"Column {name!r} is missing at {self.describe(int(codes.argmin()))}: it has no group.")
        if isinstance(raw.dtype, pd.ArrowDtype) and raw.dtype.kind in "mM":  # which pandas 2 finds in no other type
            return pd.Index(groups).sort_values()
        try:
            return pd.Index(np.asarray(pd.Index(groups).sort_values()))
        except TypeError:
            return pd.Index(groups)

    def representatives(self, pick: Callable[["Table"], Array], names: Sequence[Hashable]) -> "Table":
        """Rows at hand, with at least these columns, that include those which `pick` would choose from all."""
        return self.specimen

    def group_weights(self, numbers: Callable[["Table"], Array], count: int) -> Array:
        """`numbers` gives the group of each row of a table."""
        return np.bincount(numbers(self), self.weights, count)

    def take(self, rows: slice | Array) -> "Table":
        stored = {
            name: column.part(rows) if isinstance(column, Coded) else column[rows]
            for name, column in self._stored.items()
        }
        part = replace(
            self,
            columns=StoredColumns(stored),
            labels=self.labels[rows],
            weights=self.weights[rows],
            positions=None if self.positions is None else self.positions[rows],
        )
        for name in self.columns_in_use:
            found = self.coded(name)
            raw, values = self.levels(name)
            if found is None:
                own = part.raw(name)
                values = own.view() if _is_float64(own) else values[rows]
                values.flags.writeable = False
                raw = own
            part._coded[name] = None if found is None else found.part(rows)
            part._levels[name] = raw, values
        return part

    def evenly_spaced(self, most: int) -> "Table":
        """At most so many rows, from the first to the last."""
        return self.take(np.linspace(0, len(self) - 1, min(len(self), most)).astype(int))

    def reweighted(self, weights: Array) -> "Table":
        return replace(self, weights=weights)

    def renumbered(self, weights: Array) -> "Table":
        """These rows as a whole table, with other weights."""
        whole = replace(self, weights=weights, positions=np.arange(len(self)))
        whole._coded.update(self._coded)
        whole._levels.update(self._levels)
        return whole

    def column_text(self, name: Hashable) -> str:
        return self.symbol + (f".{name}" if isinstance(name, str) and name.isidentifier() else f"[{name!r}]")

    def differing_column(self, rows: "Table") -> Hashable | None:
        """A column in use here that holds another kind of value in those rows."""
        for name in self.columns_in_use:
            if name not in rows.columns:
                continue
            known = self.levels(name)[1]
            given = rows.levels(name)[1]
            if (given.dtype, given.shape[1:]) != (known.dtype, known.shape[1:]):
                return name
            if not can_be_equal(self.examples(name), rows.examples(name)):
                return name
            if rows.value_type(name).is_long and self.value_type(name).is_whole and not self.value_type(name).is_long:
                return name
        return None

    @property
    def columns_in_use(self) -> list[Hashable]:
        """Those that an expression has read."""
        return list(self._levels)

    def describe(self, row: int) -> str:
        """One row, as an error message names it."""
        shown = [f"{name}={plain(column[row])!r}" for name, column in self.columns.items() if column.ndim == 1][:6]
        noun = _NOUNS[self.symbol]
        return f"{noun} {plain(self.labels[row])!r}" + (f" ({', '.join(shown)})" if shown else "")


def _is_float64(column: RawColumn) -> bool:
    return type(column) is np.ndarray and column.dtype == np.float64


def read_table(symbol: Letter, data: object, weights: object = None, kind: str | None = None) -> Table:
    """Copy and check a DataFrame or a mapping of arrays."""
    kind = kind or _KINDS[symbol]
    data = from_arrow(data)
    if isinstance(data, pd.DataFrame):
        if not data.columns.is_unique:
            raise ModelError(f"The {kind} has two columns named {data.columns[data.columns.duplicated()][0]!r}.")
        labels = data.index.copy()
        given = dict(data.items())
    elif isinstance(data, Mapping):
        given = {name: without_xarray(as_unlabelled(column)) for name, column in data.items()}
        labelled = [column.index for column in given.values() if isinstance(column, pd.Series | pd.DataFrame)]
        labels = labelled[0].copy() if labelled else None
    else:
        raise ModelError(
            f"A {kind} takes a DataFrame or a mapping of column names to arrays, not {type(data).__name__}."
        )
    columns: dict[Hashable, RawColumn | Coded] = {}
    for name, column in given.items():
        what = f"Column {name!r} of the {kind}"
        column = _in_order(column, labels, what)
        stored = coded_integers(column) or _in_own_type(column, what)
        entries = _checked(stored.codes if isinstance(stored, Coded) else stored, labels, what)
        columns[name] = stored
        if labels is None:
            labels = pd.RangeIndex(len(entries))
    if labels is None or not len(labels):
        raise ModelError(f"The {kind} has no rows.")
    table = Table(symbol, StoredColumns(columns), labels, np.ones(len(labels)), np.arange(len(labels)))
    if weights is not None:
        table = table.reweighted(read_weights(table, weights))
        require_weight(table.total_weight, f"The weights of the {kind}")
    return table


def read_new_rows(source: Table, data: object) -> Table:
    """Further rows that expressions of `source` can be evaluated on."""
    rows = data if isinstance(data, Table) else read_table("x", data)
    name = source.specimen.differing_column(rows)
    if name is not None:
        raise ModelError(
            f"Column {name!r} of the new rows holds another kind of value than the Source's: "
            f"{listing(list(rows.raw(name)[:1]))}, against {listing(list(source.specimen.raw(name)[:1]))}."
        )
    return replace(rows, positions=None, token=source.token)


def _in_order(column: Foreign, labels: pd.Index | None, what: str) -> Foreign:
    """A labelled column in the order of the rows' labels."""
    is_labelled = isinstance(column, pd.Series | pd.DataFrame) and labels is not None and len(column) == len(labels)
    if is_labelled and not column.index.equals(labels):
        return column.iloc[positions_of(labels, column.index, what, "the rows")]
    return column


def _checked(copied: RawColumn, labels: pd.Index | None, what: str) -> RawColumn:
    if copied.ndim not in (1, 2):
        raise ModelError(f"{what} must have one value or one vector a row, but has shape {copied.shape}.")
    if labels is not None and len(copied) != len(labels):
        raise ModelError(f"{what} has {len(copied):,} entries, but there are {len(labels):,} rows.")
    return copied


def _in_own_type(column: object, what: str) -> RawColumn:
    """A copy in the type that a DataFrame would give the column."""
    if isinstance(getattr(column, "dtype", None), pd.api.extensions.ExtensionDtype):
        return pd.array(column, copy=True)
    if isinstance(column, np.ma.MaskedArray):
        if column.ndim != 1 or column.dtype.kind not in "biuf" or column.dtype == np.float16:  # no nullable type
            return as_values(column, what)
        nullable = pd.array(column.data, copy=True)
        nullable[np.ma.getmaskarray(column)] = pd.NA
        return nullable
    if is_sparse(column):
        return as_values(column, what)
    try:
        copied = np.array(column, order="C")
    except ValueError as error:
        raise ModelError(f"{what} is ragged: its entries differ in length.") from error
    if copied.dtype.kind in "US":  # NumPy would turn a NaN or a number among strings into text
        return np.array(column, dtype=object)
    if copied.dtype == object and copied.ndim == 1 and isinstance(column, list | tuple):
        inferred = pd.Series(copied)  # a list of times is a column of times
        if inferred.dtype.kind in "mM" or isinstance(inferred.dtype, pd.PeriodDtype):
            return inferred.array
    return copied


def read_weights(table: Table, weights: object) -> Array:
    what = f"The weights of the {table.kind}"
    if isinstance(weights, str):
        what += f" (column {weights!r})"
        weights = table.raw(weights)
    weights = without_xarray(as_unlabelled(weights))
    given = _checked(_in_own_type(_in_order(weights, table.labels, what), what), table.labels, what)
    values = np.asarray(given) if _is_float64(given) else as_numbers(given, what)
    values.flags.writeable = False
    if values.ndim != 1:
        raise ModelError(f"{what} must be one number a row, but have shape {values.shape}.")
    if not (values.min() >= 0 and values.max() < np.inf):
        bad = np.flatnonzero(~(np.isfinite(values) & (values >= 0)))
        raise ModelError(
            f"{what} must be finite and not negative, but {table.describe(bad[0])} has weight {values[bad[0]]}."
        )
    return values


def require_weight(total: float, what: str) -> float:
    if not 0 < total < np.inf:
        raise ModelError(f"{what} sum to {total}; the sum must be positive and finite.")
    return total
