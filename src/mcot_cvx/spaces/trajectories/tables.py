"""The data behind a Chain or a Process: the states, the steps, where each row starts, and how agents move."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mcot_cvx.config import require_memory
from mcot_cvx.errors import ModelError
from mcot_cvx.model.data import Array, listing
from mcot_cvx.model.declaration import require_own_tables
from mcot_cvx.model.expressions import Column, Expr, Index
from mcot_cvx.model.labels import member_text
from mcot_cvx.model.table import Table
from mcot_cvx.spaces.trajectories.steps import PartsTable, factors, summands

if TYPE_CHECKING:
    from scipy.sparse import csr_array

BYTES_A_TRANSITION = 50  # its probability and target, and the copies made while stacking


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TrajectoryTable(PartsTable):
    """Its rows are the states."""

    space = "trajectories"

    over: Index
    start: Hashable | Column
    by: Hashable | Column | None = None  # the source column that picks each row's transitions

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

    @property
    def outcomes(self) -> tuple[Table, Array]:
        """All that can happen at a step, and which of those cases each declared transition is."""
        raise NotImplementedError

    def by_column(self, source: Table) -> Column | None:
        return None if self.by is None else Column(source, name_of(self.by))

    def blocks_of(self, rows: Table) -> Array:
        """For each row, the number of its set of transitions."""
        return np.zeros(len(rows), dtype=np.int64)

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


def name_of(column: Hashable | Column) -> Hashable:
    return column.name if isinstance(column, Column) else column


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ChainTable(TrajectoryTable):
    """The states of a chain, with how agents move between them."""

    matrices: "csr_array"  # one, or one per step, one below the other

    @property
    def kind(self) -> str:
        return "Chain"

    @property
    def outcomes(self) -> tuple[Table, Array]:
        return self, self.matrices.indices

    def describe_move(self, step: int, move: int) -> str:
        """A move is an entry of `matrices`."""
        return f"{self.describe(int(self.matrices.indices[move]))}{member_text(self.axes, step)}"

    @cached_property
    def transitions(self) -> tuple["csr_array", ...]:
        """One matrix, or one per step."""
        return tuple(self.matrices[first : first + len(self)] for first in range(0, self.matrices.shape[0], len(self)))

    @cached_property
    def stacked(self) -> "csr_array":
        """Every step's transition matrix, one below the other."""
        from scipy import sparse

        if self.matrices.shape[0] == len(self.over) * len(self):
            return self.matrices
        edges = self.matrices.nnz * len(self.over)
        work = f"A chain with {edges:,} transitions in all"
        require_memory(BYTES_A_TRANSITION * edges, work, "make the transitions sparser")
        return sparse.vstack([self.matrices] * len(self.over), format="csr")


@dataclass(frozen=True)
class After:
    """The name of a state's column at the state reached."""

    name: Hashable


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ProcessTable(TrajectoryTable):
    """Has the columns of the states and of the actions, so an expression is evaluated on `at(...)`, never on this.

    A *pair* numbers a state and an action as `state * len(actions) + action`.
    """

    states: Table
    actions: Table
    keys: pd.Index  # the values of `by` that have transitions
    transitions: "csr_array"  # blocks of pairs × states, one below the other
    blocks: Array  # (keys, steps): the first row of the block that applies

    @property
    def kind(self) -> str:
        return "Process"

    @property
    def parts(self) -> dict[str, Table]:
        return {"state": self.states, "action": self.actions}

    @property
    def pairs(self) -> int:
        return len(self.states) * len(self.actions)

    @property
    def size_text(self) -> str:
        return f"{len(self):,} states and {len(self.actions):,} actions over {len(self.over):,} steps"

    def part_of(self, column: object) -> str:
        if isinstance(column, After):
            return "next"
        return "action" if column in self.actions.columns else "state"

    def raw(self, name: Hashable) -> Array:
        return super().raw(name.name if isinstance(name, After) and name not in self.columns else name)

    def column_text(self, name: Hashable) -> str:
        return f"after({super().column_text(name.name)})" if isinstance(name, After) else super().column_text(name)

    def describe(self, row: int) -> str:
        return "state" + self.states.describe(row).removeprefix("choice")

    def describe_move(self, step: int, move: int) -> str:
        """A move is a row of `transitions`."""
        state, action = divmod(move % self.pairs, len(self.actions))
        return f"{self.describe(state)} with {action_text(self.actions, action)}{member_text(self.axes, int(step))}"

    def require_source(self, source: Table) -> None:
        super().require_source(source)
        if isinstance(self.by, Expr):
            require_own_tables(self.by, source, self, "by=")
        self.blocks_of(source)

    def require_product(self, expression: Expr, where: str, is_condition: bool) -> None:
        pieces = factors(expression, where, is_condition)
        if not is_condition and any("next" in piece.reads for piece in pieces):
            raise ModelError(
                f"{where} weighs an action before nature answers, so `{expression}` cannot use after(). "
                "Put what depends on the state reached in cost= or allowed=."
            )

    def blocks_of(self, rows: Table) -> Array:
        """Which line of `blocks` applies to each row."""
        if self.by is None:
            return super().blocks_of(rows)
        if (column := rows.raw(name_of(self.by))).ndim != 1:
            raise ModelError(f"by= needs one value a row, but column {name_of(self.by)!r} holds vectors.")
        if column.dtype == np.float16:  # which pandas cannot look up
            column = column.astype(np.float32)
        if ((numbers := self.keys.get_indexer(column)) < 0).any():
            raise ModelError(
                f"transition= has no matrices for the {name_of(self.by)!r} of {rows.describe(int(numbers.argmin()))}. "
                f"It has them for {listing(self.keys)}."
            )
        return numbers

    def at(self, state: Array, action: Array, reached: Array | None = None) -> Table:
        """A table with a row for each of these cases, on which any expression of the Process can be evaluated."""
        columns = {name: column[state] for name, column in self.states.columns.items()}
        if reached is not None:
            columns |= {After(name): column[reached] for name, column in self.states.columns.items()}
        columns |= {name: column[action] for name, column in self.actions.columns.items()}
        return replace(self, columns=columns, labels=self.labels[state], weights=np.ones(len(state)), positions=state)

    @cached_property
    def on_pairs(self) -> Table:
        """Here `after` reads the state itself, which only shows what kind of value it has."""
        return self.at(*np.divmod(np.arange(self.pairs), len(self.actions)))

    @property
    def specimen(self) -> Table:
        return self.on_pairs

    @cached_property
    def outcomes(self) -> tuple[Table, Array]:
        """Each state, action and state reached that some matrix has; and which of them each transition is."""
        matrix = self.transitions
        pair = np.repeat(np.arange(matrix.shape[0]) % self.pairs, np.diff(matrix.indptr))
        numbers, distinct = pd.factorize(pair * len(self) + matrix.indices, sort=True)
        pair, reached = np.divmod(distinct, len(self))
        return self.at(*np.divmod(pair, len(self.actions)), reached), numbers


def action_text(actions: Table, action: int) -> str:
    return "action" + actions.describe(action).removeprefix("choice")
