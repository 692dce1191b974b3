"""The data behind a Process: states, actions, and nature's answer to each action."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from mcot_cvx.errors import ModelError
from mcot_cvx.model.data import Array, listing
from mcot_cvx.model.declaration import require_own_tables
from mcot_cvx.model.expressions import Column, Expr
from mcot_cvx.model.labels import member_text
from mcot_cvx.model.table import Table
from mcot_cvx.spaces.stepwise.model.steps import factors
from mcot_cvx.spaces.stepwise.model.table import StepwiseTable, name_of

if TYPE_CHECKING:
    from scipy.sparse import csr_array


@dataclass(frozen=True)
class After:
    """The name of a state's column at the state reached."""

    name: Hashable


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ProcessTable(StepwiseTable):
    """Has the columns of the states and of the actions, so an expression is evaluated on `at(...)`, never on this.

    A *pair* numbers a state and an action as `state * len(actions) + action`.
    """

    space = "process"

    states: Table
    actions: Table
    by: Hashable | Column | None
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
        return "next" if isinstance(column, After) else "action" if column in self.actions.columns else "state"

    def raw(self, name: Hashable) -> Array:
        return super().raw(name.name if isinstance(name, After) and name not in self.columns else name)

    def column_text(self, name: Hashable) -> str:
        return f"after({super().column_text(name.name)})" if isinstance(name, After) else super().column_text(name)

    def describe(self, row: int) -> str:
        return "state" + self.states.describe(row).removeprefix("choice")

    def describe_pair(self, step: int, pair: int) -> str:
        state, action = divmod(int(pair), len(self.actions))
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
            return np.zeros(len(rows), dtype=np.int64)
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
