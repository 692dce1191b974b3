"""The optimal policy on a Process for given coefficients, and its sums."""

from functools import cached_property

import numpy as np

from mcot_cvx.dual.gibbs import Gibbs, Sums
from mcot_cvx.model.data import Array
from mcot_cvx.spaces.process.dual.covariance import covariance
from mcot_cvx.spaces.process.dual.kernels import Logits, sweep
from mcot_cvx.spaces.process.lowering.chunk import ProcessChunk
from mcot_cvx.spaces.process.lowering.graph import flows, reduce

_ALIKE = 0.2  # groups whose means are this close, relatively, have about the same covariance
_LEAST_ALIKE = 4  # groups, for one to stand for them
_NONE = np.empty(0)


class ProcessGibbs(Gibbs):
    chunk: ProcessChunk

    def sums(self, with_covariance: bool) -> Sums:
        figures, means = self._sweep(1)
        return Sums(*figures, means[0], self._covariance(self.chunk.weights) if with_covariance else None)

    def rough_sums(self) -> Sums:
        """One group's covariance stands for that of the groups with about the same means."""
        weights = self.chunk.weights
        if len(weights) < _LEAST_ALIKE or len(weights) * len(self.tilt.coefficients) > len(self.chunk.cost):
            return self.sums(True)
        figures, means = self._sweep(len(weights))
        return Sums(*figures, means.sum(axis=0), self._covariance(_pooled(weights, means)))

    def kernel(self) -> Array:
        """Each arc's probability, given its node."""
        self._sweep(1, policy := np.empty(len(self.chunk.cost)))
        return policy

    def magnitudes(self) -> Array:
        chunk = self.chunk
        mass = flows(chunk.graph, chunk.nature, chunk.mix, self.kernel())
        return chunk.features.means(mass, len(self.tilt.coefficients), np.abs)

    @cached_property
    def _logits(self) -> tuple[Logits, float]:
        """With the least that the absorbed coefficients add to the cost."""
        chunk, tilt, cost, absorbed_cost = self.chunk, self.tilt, self.chunk.cost, 0.0
        if tilt.absorbed is not None:
            cost = cost + chunk.scores(tilt.absorbed)
            absorbed_cost = chunk.from_starts(reduce(chunk.graph, chunk.nature, cost))
        return Logits(chunk.log_reference, cost, 1 / tilt.epsilon, tilt.coefficients / -tilt.epsilon), absorbed_cost

    def _sweep(self, rows: int, policy: Array = _NONE) -> tuple[tuple[float, float, float], Array]:
        chunk, (logits, absorbed_cost) = self.chunk, self._logits
        means = np.zeros((rows, len(logits.coefficients)))
        log_partition, cost = sweep(chunk.graph, chunk.nature, chunk.features, chunk.mix, logits, means, policy)
        return (log_partition, cost, absorbed_cost), means

    def _covariance(self, weights: Array) -> Array:
        chunk = self.chunk
        total = covariance(chunk.graph, chunk.nature, chunk.features, chunk.mix, self._logits[0], weights)
        np.fill_diagonal(total, np.maximum(total.diagonal(), 0))
        return total


def _pooled(weights: Array, sums: Array) -> Array:
    """The groups' weights, moved to a few that stand for the rest. A covariance grows as the square of the means."""
    means = sums / np.where(weights > 0, weights, 1)[:, None]
    squares, pooled = (means**2).sum(axis=1), weights.copy()
    left = np.flatnonzero(squares > 0)
    while len(left) >= _LEAST_ALIKE:
        middle = left[np.abs(squares[left] - np.average(squares[left], weights=weights[left])).argmin()]
        is_alike = ((means[left] - means[middle]) ** 2).sum(axis=1) <= _ALIKE**2 * squares[middle]
        if is_alike.sum() < _LEAST_ALIKE:
            break
        alike, left = left[is_alike], left[~is_alike]
        pooled[alike] = 0
        pooled[middle] = weights[alike] @ squares[alike] / squares[middle]
    return pooled
