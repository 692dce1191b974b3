"""A long table of pairs of a row and a choice, matched by label to a Source and a Choice."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
import pandas as pd

from mcot_cvx.errors import ModelError
from mcot_cvx.model.data import Array, SparseValues, listing, locate, plain
from mcot_cvx.model.expressions import Column, Expr, Listed, Operand, PairColumn, StandsForExpression
from mcot_cvx.model.partitioned import PartitionedTable
from mcot_cvx.model.populations import Choice, Columns, Source, Symbols, table_of
from mcot_cvx.model.table import Table, read_table

_HOW_TO_MATCH = "Name the two columns, as in on=['pupil', 'school'] or on={'pupil': x.id, 'school': y.name}."


class Pairs(Symbols, StandsForExpression):
    """What is known of some pairs of a row and a choice, such as the distance from a pupil to each school nearby.

    `pairs.name` and `pairs["name"]` are its columns, as expressions. They have no value on a pair that is not listed.
    `pairs` itself is the condition that a pair is listed: write `allowed=pairs`, or `where(pairs, pairs.bonus, 0)`.

    Parameters
    ----------
    data
        A DataFrame or a mapping of names to arrays, with one line a pair, in any order. It is copied.
    x, y
        The Source and the Choice.
    on
        The two columns that name each pair's row and its choice. Each is matched to the column of that name in `x` or
        `y` or, if there is none, to their row labels. To match other columns, give a mapping:
        `{"pupil": x.id, "school": y.name}`. The default is the one name that `data` shares with each.

    Examples
    --------
    >>> x = mc.Source({"pupil": ["Ann", "Bo"]})
    >>> y = mc.Choice({"school": ["Elm", "Oak"]})
    >>> pairs = mc.Pairs({"pupil": ["Ann", "Bo", "Bo"], "school": ["Oak", "Oak", "Elm"], "km": [0, 1, 4]}, x, y)
    >>> mc.Problem(x, y, cost=pairs.km, allowed=pairs, epsilon=0).solve().value
    0.5
    """

    _listed: Listed

    def __init__(
        self,
        data: Columns,
        x: Source,
        y: Choice,
        on: Sequence[Hashable | Column] | Mapping[Hashable, Column] | None = None,
    ) -> None:
        from scipy import sparse

        if not isinstance(x, Source) or not isinstance(y, Choice):
            raise ModelError("Pairs takes the table, the Source and the Choice: Pairs(table, x, y).")
        source = table_of(x)
        choice = table_of(y)
        for own in (source, choice):
            own.require_rows("Pairs")
            if own.axes or isinstance(own, PartitionedTable):
                raise ModelError(f"Pairs needs a {own.kind} that is a table in memory: no Dask, Chain or Process.")
        table = read_table("pairs", _with_index_as_columns(data))
        keys = _keys(table, source, choice, on)
        rows = _positions(table, *keys[0], source)
        choices = _positions(table, *keys[1], choice)

        places = rows * len(choice) + choices
        order = np.argsort(places)
        repeats = np.flatnonzero(np.diff(places[order]) == 0)
        if len(repeats):
            first, second = np.sort(order[repeats[0] : repeats[0] + 2])
            raise ModelError(
                f"The Pairs list the same pair twice: in {table.describe(first)} and in {table.describe(second)}. "
                f"Keep one line for each pair, as with .drop_duplicates({[name for name, _ in keys]})."
            )
        starts = np.concatenate([[0], np.cumsum(np.bincount(rows, minlength=len(source)))])
        pattern = sparse.csr_array((np.ones(len(order), bool), choices[order], starts), (len(source), len(choice)))
        self._set(_table=table.take(order), _listed=Listed(SparseValues(pattern, "The Pairs"), source, choice))

    def __getitem__(self, name: Hashable) -> PairColumn:  # type: ignore[override]
        return PairColumn(self._listed, super().__getitem__(name))

    def __getattr__(self, name: str) -> PairColumn:  # type: ignore[override]
        if name in ("_table", "_listed") or name.startswith("__"):
            raise AttributeError(name)
        return self[name]

    def __expression__(self) -> Expr:
        return self._listed

    def __and__(self, other: Operand) -> Expr:
        return self._listed & other

    def __or__(self, other: Operand) -> Expr:
        return self._listed | other

    def __invert__(self) -> Expr:
        return ~self._listed


def _with_index_as_columns(data: object) -> object:
    """The named levels of an index are columns too, as `groupby` and `stack` leave them."""
    if isinstance(data, pd.Series):
        data = data.to_frame()
    if not isinstance(data, pd.DataFrame):
        return data
    levels = [name for name in data.index.names if name is not None and name not in data.columns]
    return data.reset_index(levels) if levels else data


def _keys(table: Table, source: Table, choice: Table, on: object) -> list[tuple[Hashable, pd.Index]]:
    """For the source and then the choice: the column of the pairs that names its rows, and those rows' labels."""
    if on is None:
        on = [_shared_name(table, source), _shared_name(table, choice)]
    if isinstance(on, list | tuple) and all(isinstance(each, Column) for each in on):
        on = {each.name: each for each in on}
    if not isinstance(on, Mapping | list | tuple) or len(on) != 2 or not all(map(pd.api.types.is_hashable, on)):
        raise ModelError(f"on={on!r} does not say which row and which choice a line is about. {_HOW_TO_MATCH}")
    keys = []
    if isinstance(on, Mapping):
        for own in (source, choice):
            names = [name for name in on if isinstance(on[name], Column) and on[name].table.token == own.token]
            if not names:
                raise ModelError(f"on={on!r} has no column of this {own.kind}. {_HOW_TO_MATCH}")
            keys.append((names[0], _labels_in(own, on[names[0]].name)))
        return keys
    first, second = on
    if first == second:
        raise ModelError(f"Column {first!r} of the Pairs cannot name both the row and the choice. {_HOW_TO_MATCH}")
    is_reversed = _has_name(choice, first) or _has_name(source, second)
    if is_reversed and not (_has_name(source, first) or _has_name(choice, second)):
        first, second = second, first
    for name, own in ((first, source), (second, choice)):
        keys.append((name, _labels_in(own, name) if name in own.columns else own.labels))
    return keys


def _has_name(table: Table, name: Hashable) -> bool:
    return name in table.columns or (name is not None and name == table.labels.name)


def _shared_name(table: Table, own: Table) -> Hashable:
    shared = [name for name in table.columns if _has_name(own, name)]
    if len(shared) != 1:
        found = f"the names {listing(shared)}" if shared else "no name"
        columns = listing(list(table.columns))
        raise ModelError(f"The Pairs, with columns {columns}, share {found} with the {own.kind}. {_HOW_TO_MATCH}")
    return shared[0]


def _labels_in(table: Table, name: Hashable) -> pd.Index:
    column = table.raw(name)
    if column.ndim != 1:
        raise ModelError(f"Column {name!r} of the {table.kind} holds vectors, so it cannot be matched by label.")
    return pd.Index(column, name=name, tupleize_cols=False)


def _positions(table: Table, name: Hashable, labels: pd.Index, own: Table) -> Array:
    """For each pair, the row of `own` that its column `name` stands for."""
    codes, wanted = _labels_in(table, name).factorize()  # each label is looked up once
    where = f"the {own.kind}'s " + (f"column {labels.name!r}" if labels.name in own.columns else "row labels")
    if codes.min() < 0:
        line = table.describe(int(codes.argmin()))
        raise ModelError(f"Column {name!r} of the Pairs is missing in {line}. Fill it in, or drop the line.")
    if not labels.is_unique:
        raise ModelError(
            f"Column {name!r} of the Pairs cannot be matched to {where}, where "
            f"{plain(labels[labels.duplicated()][0])!r} stands twice. Give each row a label of its own."
        )
    positions = locate(wanted, labels)
    unknown = np.flatnonzero(positions < 0)
    if len(unknown):
        line = table.describe(int(np.argmax(codes == unknown[0])))
        raise ModelError(
            f"Column {name!r} of the Pairs holds {listing(wanted[unknown])}, first in "
            f"{line}. There is no such label in {where}: {listing(labels)}. "
            "Mend or drop those lines, or match another column with on=."
        )
    return positions.astype(np.int64)[codes]
