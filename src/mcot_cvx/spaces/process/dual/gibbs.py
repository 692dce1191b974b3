"""The optimal policy on a Process for given coefficients, and its sums."""

from dataclasses import replace

import numpy as np

from mcot_cvx.lowering.folding import Folding
from mcot_cvx.lowering.gibbs import Gibbs, Sums, Tilt
from mcot_cvx.model.data import Array
from mcot_cvx.spaces.process.dual.bundles import sweep_bundle
from mcot_cvx.spaces.process.dual.covariance import covariance
from mcot_cvx.spaces.process.dual.kernels import Logits, sweep
from mcot_cvx.spaces.process.lowering.bundle import Bundle
from mcot_cvx.spaces.process.lowering.chunk import ProcessChunk
from mcot_cvx.spaces.process.lowering.graph import flows, reduce

_ALIKE = 0.2  # groups whose means are this close, relatively, have about the same covariance
_LEAST_ALIKE = 4  # groups, for one to stand for them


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
        return self._sums(with_covariance, is_rough=False)

    def approximate_sums(self) -> Sums:
        """One group's covariance stands for that of the groups with about the same means."""
        groups = len(self.chunk.mix)
        return self._sums(True, groups >= _LEAST_ALIKE and groups * len(self.tilt.coefficients) <= self.chunk.cells)

    def block_sums(self, members: Array) -> Sums:
        return self._sums(True, is_rough=False, members=members)

    def kernel(self) -> Array:
        """The probability of each arc of the expanded chunk, given its node."""
        if isinstance(self.chunk, Bundle):
            return ProcessGibbs(self.chunk.expanded(), self.tilt).kernel()
        self._sweep(policy := np.empty(self.chunk.cells))
        return policy

    def magnitudes(self) -> Array:
        chunk = self.chunk.expanded()
        mass = flows(chunk.graph, chunk.nature, chunk.mix, self.kernel())
        return chunk.features.means(mass, len(self.tilt.coefficients), np.abs)

    def _sums(self, with_covariance: bool, is_rough: bool, members: Array | None = None) -> Sums:
        chunk = self.chunk
        policy = np.empty(chunk.cells if with_covariance and not isinstance(chunk, Bundle) else 0)
        log_partition, cost, means = self._sweep(policy, by_group=is_rough)
        sums = Sums(log_partition, cost, self._absorbed_cost, means.sum(axis=0), None)
        if not with_covariance:
            return sums
        weights = _pooled(chunk.weights, means) if is_rough else chunk.weights
        if isinstance(chunk, Bundle):
            groups = np.flatnonzero(weights) if weights.any() else np.zeros(1, dtype=np.int64)
            chunk, weights = chunk.take(groups), weights[groups]
            policy = ProcessGibbs(chunk, self.tilt).kernel()
        mass = flows(
            chunk.graph, chunk.nature, chunk.mix / np.where(weights > 0, chunk.weights, np.inf)[:, None], policy
        )
        features, places, count = chunk.features, np.zeros(len(weights), np.int64), len(sums.means)
        if members is not None:
            folding = Folding(members, count, features.layers[:: chunk.graph.blocks.shape[1]], features.columns)
            features, places, count = features._replace(columns=folding.columns), folding.of_unit, folding.size
        total = covariance(chunk.graph, chunk.nature, features, policy, mass, weights, places, count)
        total = total + total.transpose(0, 2, 1)
        np.maximum(variances := np.einsum("gii->gi", total), 0, out=variances)
        return (
            replace(sums, covariance=total[0]) if members is None else replace(sums, structured=folding.unfold(total))
        )

    def _sweep(self, policy: Array, by_group: bool = False) -> tuple[float, float, Array]:
        chunk, is_bundle = self.chunk, isinstance(self.chunk, Bundle)
        means = np.zeros((len(chunk.mix) if by_group or is_bundle else 1, len(self.tilt.coefficients)))
        arguments = (chunk.graph, chunk.nature, chunk.features, chunk.mix, self._logits, means)
        log_partition, cost = sweep_bundle(*arguments) if is_bundle else sweep(*arguments, policy)
        return log_partition, cost, means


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
