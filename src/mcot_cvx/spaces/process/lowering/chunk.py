"""Some rows of a problem on a Process, lowered."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mcot_cvx.lowering.chunk import Summary
from mcot_cvx.model.data import Array
from mcot_cvx.spaces.process.lowering.features import Entries
from mcot_cvx.spaces.process.lowering.graph import Graph, Nature, reduce
from mcot_cvx.spaces.stepwise.lowering.recipe import TIE, StepwiseChunk

_COST_SAMPLE = 256  # arcs of each group, about, from which its typical cost is taken


@dataclass(frozen=True, eq=False)
class ProcessChunk(StepwiseChunk):
    """A cell is an arc. Its `cost` is its advantage: the expected cost that it adds to the least from its node.

    The expected cost of any policy is then that of its arcs plus `least_cost`.
    """

    space = "process"

    graph: Graph
    nature: Nature
    mix: Array  # (groups, states): the share of the whole source's weight that starts there
    least_cost: Array  # (groups, states), from each start
    log_reference: Array  # per arc, given its node
    features: Entries
    magnitudes: Array  # as in `Summary`

    @cached_property
    def weights(self) -> Array:
        """Per group."""
        return self.mix.sum(axis=1)

    @property
    def cells(self) -> int:
        return len(self.cost)

    def expanded(self) -> "ProcessChunk":
        """With a graph for each group, which a `Bundle` lacks. Whatever reads arcs asks for this first."""
        return self

    def scores(self, coefficients: Array) -> Array:
        """Per arc, the features weighted by `coefficients`."""
        return self.features.scores(coefficients, len(self.cost))

    def least_scores(self, coefficients: Array) -> Array:
        """The least that a policy from each start can make of the expectation of `coefficients · features`."""
        chunk = self.expanded()
        return reduce(chunk.graph, chunk.nature, chunk.scores(coefficients))

    def least_score(self, coefficients: Array) -> float:
        return self.from_starts(self.least_scores(coefficients))

    def from_starts(self, values: Array) -> float:
        """The weighted sum of values on (groups, states)."""
        return float(self.mix[self.mix > 0] @ values[self.mix > 0])

    @property
    def tie(self) -> float:
        """An advantage up to this is lost in the rounding of the costs to go."""
        return TIE * float(np.abs(self.least_cost[self.mix > 0]).min(initial=np.inf))

    def next_best(self) -> tuple[Array, Array]:
        extra = np.where(self.cost > self.tie, self.cost, np.inf)
        return np.minimum.reduceat(extra, self.graph.group_arcs()[:-1]), self.weights

    def costs_at(self, spots: Array) -> Array:
        """For each group, the cost at these shares of the way through its arcs."""
        ends = self.graph.group_arcs()
        return self.cost[ends[:-1, None] + (np.diff(ends)[:, None] * spots).astype(np.int64)]

    def summary(self, picks: int = 1) -> Summary:
        # Multiples of the golden ratio spread evenly over a group, and fall in step with no pattern of actions.
        sample = self.costs_at(np.arange(max(picks, _COST_SAMPLE)) * (5**0.5 - 1) / 2 % 1)
        logs = np.log(np.where(sample > 0, sample, 1.0))
        sizes, share = self.magnitudes[0], max(self.weights.sum(), 1e-300)
        with np.errstate(over="ignore"):
            squares = np.maximum(self.magnitudes[1], sizes**2 / share)
        return Summary(
            cells=self.cells,
            offset=self.offset,
            magnitudes=np.array([sizes, squares]),
            least_cost=self.from_starts(self.least_cost),
            largest_cost=float(self.cost.max()),
            log_costs=np.array([logs.mean(axis=1), (sample > 0).mean(axis=1)]) @ self.weights,
        )

    @property
    def nbytes(self) -> int:
        parts = [*vars(self).values(), *self.graph, *self.features]
        return sum(part.nbytes for part in parts if isinstance(part, np.ndarray))
