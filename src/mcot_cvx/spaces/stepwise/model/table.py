"""The states of a Chain or a Process, with the steps and where each row starts."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import NoReturn

import numpy as np

from mcot_cvx.errors import ModelError
from mcot_cvx.model.data import Array, listing
from mcot_cvx.model.declaration import require_own_tables
from mcot_cvx.model.expressions import COMPONENT, Column, Expr, Index
from mcot_cvx.model.populations import Choice, table_of
from mcot_cvx.model.table import Table
from mcot_cvx.spaces.stepwise.model.steps import PartsTable, factors, summands


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class StepwiseTable(PartsTable):
    """Its rows are the states."""

    over: Index
    start: Hashable | Column

    @property
    def axes(self) -> tuple[Index, ...]:
        return (self.over,)

    @property
    def parts(self) -> dict[str, Table]:
        """The tables that the user gave, by what their rows are."""
        return {"state": self}

    @property
    def size_text(self) -> str:
        return f"{len(self):,} states over {len(self.over):,} steps"

    def require_method(self, method: str) -> None:
        if method == "sampled":
            raise ModelError(
                f"method='sampled' does not take a {self.kind}; 'dual' sums over all of its paths exactly."
            )

    def require_source(self, source: Table) -> None:
        if source.specimen is not source:
            raise ModelError(
                f"A {self.kind} needs a Source whose rows are in memory, not a sampled one or one on Dask."
            )
        if isinstance(self.start, Expr):
            require_own_tables(self.start, source, self, "start=")
        self.starts(source)

    def require_sum(self, expression: Expr, where: str) -> None:
        summands(expression, where)

    def require_product(self, expression: Expr, where: str, is_condition: bool) -> None:
        factors(expression, where, is_condition)

    def describe(self, row: int) -> str:
        return "state" + super().describe(row).removeprefix("choice")

    def starts(self, rows: Table) -> Array:
        """The number of the state that each row starts from."""
        name = name_of(self.start)
        values = rows.values(name)
        advice = f"start= needs one state number a row, from 0 to {len(self) - 1}, in the order of the states"
        if values.dtype == object or values.ndim != 1:
            raise ModelError(f"Column {name!r} holds {'vectors' if values.ndim > 1 else 'labels'}, but {advice}.")
        if (bad := ~((values >= 0) & (values < len(self)) & (values == np.floor(values)))).any():
            raise ModelError(
                f"Column {name!r} is {values[bad][0]:g} for {rows.describe(int(bad.argmax()))}, but {advice}."
            )
        return values.astype(np.int64)


class Stepwise(Choice):
    """The symbols of a `StepwiseTable`."""

    def __init__(self, table: StepwiseTable) -> None:
        self._set(_table=table)
        if "grid" in table.columns:
            self._set(grid=self["grid"])

    def __repr__(self) -> str:
        return f"{type(self).__name__}({table_of(self).size_text}: {listing(list(self))})"

    @classmethod
    def grid(cls, **axes: object) -> NoReturn:
        """Not offered: the order of the states is that of the transition matrices.

        Parameters
        ----------
        **axes
            As for `Choice.grid`.
        """
        raise ModelError(f"A {cls.__name__}'s states go in the order of its transition matrix, so list them.")


def name_of(column: Hashable | Column) -> Hashable:
    return column.name if isinstance(column, Column) else column


def require_steps(over: object) -> None:
    if not isinstance(over, Index) or over.name == COMPONENT:
        raise ModelError(f"over= takes the Index of the steps, as in Index('t', range(96)), not {over!r:.60}.")


def require_source_column(column: object, argument: str) -> None:
    is_name = isinstance(column, Hashable) and not isinstance(column, Expr | None)
    if not (is_name or (isinstance(column, Column) and column.source is not None)):
        raise ModelError(f"{argument}= takes a column of the Source, or its name, not `{column!r:.60}`.")
