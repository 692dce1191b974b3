"""What lowering a Chain and a Process share: rows that are alike form a group, and whole groups form chunks."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Self, cast

import numpy as np

from mcot_cvx.config import memory_budget, require_memory, settings, thread_count
from mcot_cvx.errors import ModelError, TooLargeError
from mcot_cvx.lowering.chunk import CHUNK_BYTES, Chunk, Recipe
from mcot_cvx.model.data import Array
from mcot_cvx.model.declaration import Declaration
from mcot_cvx.model.expressions import Expr
from mcot_cvx.model.table import Table
from mcot_cvx.spaces.stepwise.lowering.features import StepwiseFeatures
from mcot_cvx.spaces.stepwise.lowering.groups import Reading, firsts, members_of
from mcot_cvx.spaces.stepwise.model.steps import changed_sum, factors, summands
from mcot_cvx.spaces.stepwise.model.table import StepwiseTable

TIE = 1e-11  # costs to go that are this close, relatively, differ by rounding alone

_WORTH_A_THREAD = 40_000  # cells
_FAULTS = {
    "allowed": ("is not 0 or 1", "It must be true or false: mend missing data, and put weights in reference=."),
    "reference": ("is negative, infinite or NaN", "It must be finite and not negative."),
    "cost": ("is NaN or -inf", "Mend the data, or forbid the state with allowed= or a cost of +inf."),
}


@dataclass(frozen=True, eq=False)
class StepwiseChunk(Chunk):
    """Rows that agree on every column that the problem reads, the start apart, form a *group* and share their work.

    Groups that agree on the columns that the features read are of one *kind*, and are numbered together.
    """

    group: Array  # per row
    start: Array  # per row


class Footprint(NamedTuple):
    """At most what one group takes."""

    cells: int
    group_bytes: float
    kind_bytes: float  # more for the first group of each kind


class StepwiseRecipe(Recipe):
    shares_work = True
    features: StepwiseFeatures

    def __init__(self, declaration: Declaration, features: StepwiseFeatures, *also_read: Expr | None) -> None:
        self.declaration, self.features = declaration, features
        self.states = cast(StepwiseTable, declaration.choice)
        given = {"cost": declaration.cost, "allowed": declaration.allowed, "reference": declaration.reference}
        self.arguments = {name: expression for name, expression in given.items() if expression is not None}
        self.pieces = {
            name: summands(expression, "cost=") if name == "cost" else factors(expression, name, name == "allowed")
            for name, expression in self.arguments.items()
        }
        self.reading = Reading([*given.values(), *also_read])

    @classmethod
    def of(cls, declaration: Declaration) -> Self:
        return cls(declaration, StepwiseFeatures({entry.title: entry.sides for entry in declaration.requirements}))

    @abstractmethod
    def footprint(self) -> Footprint: ...

    def changed_cost(self, change: Callable[[Array], Array]) -> Expr:
        return changed_sum(self.pieces["cost"], change)

    def grouped(self, rows: Table) -> tuple[Array, Array]:
        """Each row's group, and each group's kind."""
        kinds = self.features.reading.numbers(rows)
        group = self.reading.numbers(rows, within=kinds)
        return group, kinds[firsts(group)]

    def partition(self, rows: Table) -> list[Array]:
        """Chunks of whole groups: enough of them to keep each one small and every thread busy."""
        self.states.starts(rows)
        (group, kind), (cells, a_group, a_kind), threads = self.grouped(rows), self.footprint(), thread_count()
        size = f"{len(kind):,} distinct rows on a {self.states.kind} of {cells:,} moves in all"
        if (total := float(len(kind)) * cells) > settings.max_cells:
            raise TooLargeError(
                f"{size} is {total:.3g} cells, over the limit of {settings.max_cells:.3g}. Round the columns that "
                "the cost and the moments read, so that more rows are alike, or raise mcot_cvx.settings.max_cells."
            )
        require_memory(a_group + a_kind, f"Even one of {size}")
        ends = np.cumsum(a_group + a_kind * (np.diff(kind, prepend=-1) > 0))
        # A chunk holds at least one kind, so splitting a kind finer than its own size would only repeat it.
        count = int(np.ceil(ends[-1] / max(chunk_bytes(), a_kind)))
        count = max(count, min(threads, int(total) // _WORTH_A_THREAD))
        count = count if count < threads else -(-count // threads) * threads
        middles = ends - np.diff(ends, prepend=0) / 2
        return members_of((middles * (count / ends[-1])).astype(np.int64)[group])

    def fault(self, name: str, place: str) -> ModelError:
        """The error for a value that an argument must not have where an agent can be."""
        fault, advice = _FAULTS[name]
        return ModelError(f"{name}=`{self.arguments[name]}` {fault} for {place}. {advice}")


def chunk_bytes() -> float:
    return min(2 * CHUNK_BYTES, memory_budget() / (16 * thread_count()))


def others_text(stuck: Array) -> str:
    return f" The same holds for at least {len(stuck) - 1:,} more." if len(stuck) > 1 else ""
