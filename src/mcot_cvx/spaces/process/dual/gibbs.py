"""The optimal policy on a Process for given coefficients, and its sums."""

import numpy as np

from mcot_cvx.dual.gibbs import Gibbs, Sums, Tilt, Work
from mcot_cvx.model.data import Array
from mcot_cvx.spaces.process.dual.bundles import sweep_bundle
from mcot_cvx.spaces.process.dual.covariance import covariance
from mcot_cvx.spaces.process.dual.kernels import Logits, sweep
from mcot_cvx.spaces.process.dual.lanes import LANES
from mcot_cvx.spaces.process.lowering.bundle import Bundle
from mcot_cvx.spaces.process.lowering.chunk import ProcessChunk
from mcot_cvx.spaces.process.lowering.graph import flows, reduce

_ALIKE = 0.2  # groups whose means are this close, relatively, have about the same covariance
_LEAST_ALIKE = 4  # groups, for one to stand for them
_PASS, _BUNDLED_PASS, _BLOCK = 15.0, 4.0, 12.0  # nanoseconds an arc; the last for each block of the covariance
_NONE = np.empty(0)


class ProcessGibbs(Gibbs):
    chunk: ProcessChunk

    def __init__(self, chunk: ProcessChunk, tilt: Tilt) -> None:
        super().__init__(chunk if tilt.absorbed is None else chunk.expanded(), tilt)
        chunk, cost, self._absorbed_cost = self.chunk, self.chunk.cost, 0.0
        if tilt.absorbed is not None:
            cost = cost + chunk.scores(tilt.absorbed)
            self._absorbed_cost = chunk.from_starts(reduce(chunk.graph, chunk.nature, cost))
        self._logits = Logits(chunk.log_reference, cost, 1 / tilt.epsilon, tilt.coefficients / -tilt.epsilon)

    def sums(self, with_covariance: bool) -> Sums:
        figures, means = self._sweep(by_group=False)
        return Sums(*figures, means.sum(axis=0), self._covariance(self.chunk.weights) if with_covariance else None)

    def rough_sums(self) -> Sums:
        """One group's covariance stands for that of the groups with about the same means."""
        weights = self.chunk.weights
        if len(weights) < _LEAST_ALIKE or len(weights) * len(self.tilt.coefficients) > self.chunk.cells:
            return self.sums(True)
        figures, means = self._sweep(by_group=True)
        return Sums(*figures, means.sum(axis=0), self._covariance(_pooled(weights, means)))

    def work(self) -> Work:
        """The first group's features stand for those of any. A bundle's covariance is mostly that of a few groups."""
        chunk = self.chunk
        own = len(np.unique(chunk.features.columns[: chunk.features.layers[chunk.graph.blocks.shape[1]]]))
        one_pass = chunk.cells * (_BUNDLED_PASS if isinstance(chunk, Bundle) else _PASS)
        return Work(one_pass, len(chunk.cost) * (_PASS + _BLOCK * own / LANES))

    def kernel(self) -> Array:
        """The probability of each arc of the expanded chunk, given its node."""
        if isinstance(self.chunk, Bundle):
            return ProcessGibbs(self.chunk.expanded(), self.tilt).kernel()
        self._sweep(False, policy := np.empty(self.chunk.cells))
        return policy

    def magnitudes(self) -> Array:
        chunk = self.chunk.expanded()
        mass = flows(chunk.graph, chunk.nature, chunk.mix, self.kernel())
        return chunk.features.means(mass, len(self.tilt.coefficients), np.abs)

    def _sweep(self, by_group: bool, policy: Array = _NONE) -> tuple[tuple[float, float, float], Array]:
        chunk, is_bundle = self.chunk, isinstance(self.chunk, Bundle)
        means = np.zeros((len(chunk.mix) if by_group or is_bundle else 1, len(self.tilt.coefficients)))
        arguments = (chunk.graph, chunk.nature, chunk.features, chunk.mix, self._logits, means)
        log_partition, cost = sweep_bundle(*arguments) if is_bundle else sweep(*arguments, policy)
        return (log_partition, cost, self._absorbed_cost), means

    def _covariance(self, weights: Array) -> Array:
        chunk, size = self.chunk, len(self.tilt.coefficients)
        if not weights.any():
            return np.zeros((size, size))
        if isinstance(chunk, Bundle):
            return ProcessGibbs(chunk.take(np.flatnonzero(weights)), self.tilt)._covariance(weights[weights > 0])
        total = covariance(chunk.graph, chunk.nature, chunk.features, chunk.mix, self._logits, weights)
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
