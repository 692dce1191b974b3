"""What lowering asks of a kind of choice: a `Recipe` that turns any rows into a `Chunk` of numbers."""

import math
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from mcot_cvx.config import memory_budget, thread_count
from mcot_cvx.lowering.features import Features
from mcot_cvx.lowering.scattered import Scattered
from mcot_cvx.model.data import Array
from mcot_cvx.model.declaration import Declaration
from mcot_cvx.model.expressions import Expr
from mcot_cvx.model.table import Table

CHUNK_BYTES = 16e6  # about what a core's share of the last-level cache holds
_LARGEST_LOG = math.log(sys.float_info.max)
_WORKING_COPIES = 16  # of a chunk's size, that each thread may need while it lowers one or forms its covariance


def chunk_bytes(wanted: float = 0) -> float:
    """The size to aim for in a chunk: what suits the cache or, if that is more and memory allows, `wanted`."""
    return min(max(CHUNK_BYTES, wanted), memory_budget() / (_WORKING_COPIES * thread_count()))


def with_sizes(terms: Array) -> Array:
    """The terms, stacked on their absolute values. Added up, the second line bounds the rounding of the first."""
    return np.array([terms, np.abs(terms)])


@dataclass(frozen=True, eq=False)
class Summary:
    """Sums over all rows, under the plan that spreads each row evenly over its allowed cells."""

    cells: int
    offset: Array  # see `with_sizes`: the constant part of each feature's mean, which the operators leave out
    magnitudes: Array  # the means of |f| and of f², stacked
    least_cost: float  # with every row on its cheapest cell
    largest_cost: float  # the largest extra cost of any cell
    log_costs: Array  # the weighted sum of the log of each row's typical extra cost, and its weight

    def __add__(self, other: "Summary") -> "Summary":
        total = Summary(*(a + b for a, b in zip(vars(self).values(), vars(other).values(), strict=True)))
        return replace(total, largest_cost=max(self.largest_cost, other.largest_cost))

    def with_features(self, offset: Array, magnitudes: Array) -> "Summary":
        return Summary(self.cells, offset, magnitudes, self.least_cost, self.largest_cost, self.log_costs)

    @property
    def typical_cost(self) -> float:
        """What a move away from the cheapest cell usually costs; a few huge costs hardly change it."""
        if not self.log_costs[1] > 0:
            return self.largest_cost
        mean = float(self.log_costs[0]) / float(self.log_costs[1])
        return min(math.exp(min(mean, _LARGEST_LOG)), self.largest_cost)


@dataclass(frozen=True, eq=False)
class SummaryPart:
    """A summary of some chunks that holds figures only for the features that they have."""

    totals: Summary  # of no features
    by_feature: Scattered  # features × (the offset, its size, the mean of |f|, the mean of f²)

    def __add__(self, other: "SummaryPart") -> "SummaryPart":
        return SummaryPart(self.totals + other.totals, self.by_feature + other.by_feature)

    def whole(self) -> Summary:
        figures = np.ascontiguousarray(self.by_feature.dense().T)
        return self.totals.with_features(figures[:2], figures[2:])


@dataclass(frozen=True, eq=False)
class Chunk(ABC):
    """Some rows, lowered. Everything in it is finite, and every row has something to choose."""

    space: ClassVar[str]  # see `spaces.kinds`

    rows: Table
    cost: Array  # above the least that each row could have; laid out as the space likes
    offset: Array  # this chunk's share of `Summary.offset`

    @property
    def stored(self) -> "Chunk":
        """The object that lasts from one pass to the next, if this one only wraps it."""
        return self

    @abstractmethod
    def summary(self, picks: int = 1) -> Summary:
        """`picks` cells of each row may stand for its costs. Which ones does not depend on the chunking."""

    def summary_part(self, picks: int = 1) -> SummaryPart:
        """The summary, in the form that is cheap to add up."""
        summary = self.summary(picks)
        figures = np.vstack([summary.offset, summary.magnitudes]).T
        totals = replace(summary, offset=np.zeros((2, 0)), magnitudes=np.zeros((2, 0)))
        return SummaryPart(totals, Scattered(figures.shape, [(slice(None), figures)]))

    def cost_summary(self, picks: int = 1) -> Summary:
        """The summary of no features."""
        return self.summary_part(picks).totals

    @abstractmethod
    def next_best(self) -> tuple[Array, Array]:
        """What the second-cheapest move costs extra, or infinity, and the weight of the rows that it is for."""

    @abstractmethod
    def least_score(self, coefficients: Array) -> float:
        """The least that any plan can make of `coefficients · means`."""

    @property
    @abstractmethod
    def nbytes(self) -> int: ...


class Recipe(ABC):
    """How to lower any rows of one declaration, including rows that were not in its source."""

    shares_work: ClassVar[bool] = False  # rows that are alike cost no more than one, so a sample saves nothing

    declaration: Declaration
    features: Features

    @abstractmethod
    def partition(self, rows: Table) -> Sequence[slice | Array]:
        """The rows of each chunk: enough chunks to keep each small and every thread busy. Refuses what is too large."""

    @abstractmethod
    def lower(self, rows: Table, total_weight: float) -> Chunk: ...

    def revised(self, declaration: Declaration) -> "Recipe | None":
        """The recipe for a declaration with the same tables and the same features, if it can share any work."""
        return None

    def with_new_cost(self, chunk: Chunk, total_weight: float) -> Chunk | None:
        """A chunk of the recipe that this one was `revised` from, where only the cost differs.

        None if the new cost changes more than itself, as by forbidding other cells.
        """
        return None

    @abstractmethod
    def cost_terms(self, chunk: Chunk) -> Iterable[Array]:
        """The values that the terms of the declared cost take for a chunk's rows, in any order."""

    @abstractmethod
    def changed_cost(self, change: Callable[[Array], Array]) -> Expr:
        """The declared cost, with a function applied to each of those terms."""

    def estimated_cells(self) -> float:
        """About how many cells lowering would keep, from a few rows. Zero where only lowering can tell."""
        return 0.0
