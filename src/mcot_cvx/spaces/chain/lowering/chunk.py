"""Some rows of a problem on a Chain, lowered."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mcot_cvx.lowering.chunk import Summary
from mcot_cvx.model.data import Array
from mcot_cvx.spaces.chain.lowering import kernels
from mcot_cvx.spaces.stepwise.lowering.recipe import StepwiseChunk


class Edges(NamedTuple):
    """The transitions of every step, as one CSR matrix of (steps × states) × states."""

    pointers: Array
    targets: Array
    log_p: Array

    def origins(self) -> Array:
        """Each transition's row in that matrix."""
        return np.repeat(np.arange(len(self.pointers) - 1), np.diff(self.pointers))


@dataclass(frozen=True, eq=False)
class ChainChunk(StepwiseChunk):
    """Arrays over each group's steps and states.

    A path's declared cost is the sum of `cost` over its nodes, plus `fixed_cost`. The log of its reference is the
    sum of `edges.log_p` and of `log_weight`, less `log_norm` at its start.
    """

    space = "chain"

    edges: Edges
    kind: Array  # per group
    is_start: Array  # (groups, states)
    mix: Array  # (groups, states): the share of the whole source's weight that starts there
    log_norm: Array  # (groups, states); 0 where no row starts
    log_weight: Array  # (groups, steps, states); -inf, and `cost` is 0, on the nodes that no path uses
    fixed_cost: Array  # per group
    features: sparse.csr_array  # (kinds × steps × states) × features

    @cached_property
    def weights(self) -> Array:
        """Per group."""
        return self.mix.sum(axis=1)

    @cached_property
    def least_cost(self) -> Array:
        """The least sum of `cost` from each start."""
        return self._bellman[0]

    @cached_property
    def _bellman(self) -> tuple[Array, Array]:
        moves = np.tile([0.0, 0.0, 0.0, np.inf], (len(self.kind), 1))
        return self._least(self.cost, np.arange(len(self.kind)), moves), moves

    def _least(self, values: Array, which: Array, moves: Array | None = None) -> Array:
        moves = np.empty((0, 4)) if moves is None else moves
        return kernels.least_sums(*self.edges[:2], self.is_start, self.log_weight, values, which, moves)

    def scores(self, coefficients: Array) -> Array:
        """The features weighted by `coefficients`, shaped (kinds, steps, states)."""
        return (self.features @ coefficients).reshape(-1, *self.cost.shape[1:])

    def least_scores(self, coefficients: Array) -> Array:
        """The least that a path from each start can make of `coefficients · features`."""
        return self._least(self.scores(coefficients), self.kind)

    def by_kind(self, values: Array) -> Array:
        return np.add.reduceat(values, np.flatnonzero(np.diff(self.kind, prepend=-1)), axis=0)

    def sizes(self, mass: Array) -> Array:
        """For a mass on (kinds, steps, states), the mean over paths of the sum of |each term| of each feature."""
        return mass.ravel() @ abs(self.features)

    def least_score(self, coefficients: Array) -> float:
        return float(np.vdot(self.mix, self.least_scores(coefficients)))

    def next_best(self) -> tuple[Array, Array]:
        return self._bellman[1][:, 3], self.weights

    def summary(self, picks: int = 1) -> Summary:
        """A cell is a transition in use, and each step is spread evenly over its states."""
        count, moves, logs, _ = self._bellman[1].T
        is_used = self.log_weight > -np.inf
        mass = self.by_kind(is_used * (self.weights[:, None] / is_used.sum(axis=2))[..., None])
        largest_cost = -self._least(-self.cost, np.arange(len(self.kind))) - self.least_cost
        with np.errstate(over="ignore"):
            sizes, share = self.sizes(mass), max(self.weights.sum(), 1e-300)
            squares = np.maximum(mass.ravel() @ self.features.power(2), sizes**2 / share)
        return Summary(
            cells=int(count.sum()),
            offset=self.offset,
            magnitudes=np.array([sizes, squares]),
            least_cost=float(np.vdot(self.mix, self.least_cost) + self.weights @ self.fixed_cost),
            largest_cost=float(largest_cost.max()) if moves.any() else 0.0,
            log_costs=np.array([logs, moves]) @ (self.weights / count),
        )

    @property
    def nbytes(self) -> int:
        parts = [*vars(self).values(), self.features.data, self.features.indices, self.features.indptr]
        return sum(part.nbytes for part in parts if isinstance(part, np.ndarray))
