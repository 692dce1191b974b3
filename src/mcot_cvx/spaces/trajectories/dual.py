"""The optimal policy for given coefficients on the features, and its sums. No trajectory is ever listed."""

from dataclasses import replace

import numpy as np

from mcot_cvx.lowering.folding import Folding
from mcot_cvx.lowering.gibbs import Gibbs, Sums, Tilt
from mcot_cvx.model.data import Array
from mcot_cvx.spaces.trajectories.chunk import Bundle, TrajectoryChunk
from mcot_cvx.spaces.trajectories.covariance import chain_covariance, process_covariance
from mcot_cvx.spaces.trajectories.graph import bellman, feature_sums, flows
from mcot_cvx.spaces.trajectories.sweeps import Logits, sweep, sweep_bundle

_ALIKE = 0.2  # groups whose means are this close, relatively, have about the same covariance
_LEAST_ALIKE = 4  # groups, for one to stand for them


class TrajectoryGibbs(Gibbs):
    chunk: TrajectoryChunk

    def __init__(self, chunk: TrajectoryChunk, tilt: Tilt) -> None:
        cost = chunk.cost
        self._absorbed_cost = 0.0
        if tilt.absorbed is not None:
            chunk = chunk.expanded()
            cost = chunk.cost + chunk.scores(tilt.absorbed)
            self._absorbed_cost = chunk.from_starts(bellman(chunk.graph, chunk.dynamics, cost, False))
        super().__init__(chunk, tilt)
        self._logits = Logits(chunk.log_reference, cost, 1 / tilt.epsilon, tilt.coefficients / -tilt.epsilon)

    def sums(self, with_covariance: bool) -> Sums:
        if with_covariance:
            return self._with_covariance(is_pooled=False)
        return self._sweep(np.empty(0))[0]

    def approximate_sums(self) -> Sums:
        """One group's covariance stands for that of the groups with about the same means."""
        groups = len(self.chunk.mix)
        means_fit = groups * len(self.tilt.coefficients) <= self.chunk.cells
        return self._with_covariance(is_pooled=groups >= _LEAST_ALIKE and means_fit)

    def block_sums(self, members: Array) -> Sums:
        return self._with_covariance(is_pooled=False, members=members)

    def kernel(self) -> Array:
        """The probability of each arc of the expanded chunk, given its node."""
        if isinstance(self.chunk, Bundle):
            return TrajectoryGibbs(self.chunk.expanded(), self.tilt).kernel()
        policy = np.empty(self.chunk.cells)
        self._sweep(policy)
        return policy

    def magnitudes(self) -> Array:
        chunk = self.chunk.expanded()
        flow = flows(chunk.graph, chunk.dynamics, chunk.mix, self.kernel())
        sizes = chunk.features._replace(values=np.abs(chunk.features.values))
        return feature_sums(chunk.graph, chunk.dynamics, sizes, flow, len(self.tilt.coefficients))

    def _sweep(self, policy: Array, by_group: bool = False) -> tuple[Sums, Array]:
        """The sums, and each group's share of the means if asked. Fills `policy` unless it is empty."""
        chunk = self.chunk
        is_bundle = isinstance(chunk, Bundle)
        means = np.zeros((len(chunk.mix) if by_group or is_bundle else 1, len(self.tilt.coefficients)))
        arguments = (chunk.graph, chunk.dynamics, chunk.features, chunk.mix, self._logits, means)
        log_partition, cost = sweep_bundle(*arguments) if is_bundle else sweep(*arguments, policy)
        return Sums(log_partition, cost, self._absorbed_cost, means.sum(axis=0), None), means

    def _with_covariance(self, is_pooled: bool, members: Array | None = None) -> Sums:
        chunk = self.chunk
        policy = np.empty(0 if isinstance(chunk, Bundle) else chunk.cells)
        sums, means = self._sweep(policy, by_group=is_pooled)
        weights = _pooled(chunk.weights, means) if is_pooled else chunk.weights
        if isinstance(chunk, Bundle):
            groups = np.flatnonzero(weights) if weights.any() else np.zeros(1, dtype=np.int64)
            chunk = chunk.take(groups)
            weights = weights[groups]
            policy = TrajectoryGibbs(chunk, self.tilt).kernel()
        unit_mix = chunk.mix / np.where(weights > 0, chunk.weights, np.inf)[:, None]
        flow = flows(chunk.graph, chunk.dynamics, unit_mix, policy)
        covariance = chain_covariance if chunk.dynamics.is_chain else process_covariance

        def matrices(columns: Array, totals_of: Array, count: int) -> Array:
            features = chunk.features._replace(columns=columns)
            halves = covariance(chunk.graph, chunk.dynamics, features, policy, flow, weights, totals_of, count)
            whole = halves + halves.transpose(0, 2, 1)
            variances = np.einsum("gii->gi", whole)
            np.maximum(variances, 0, out=variances)
            return whole

        starts, _, columns, _ = chunk.features
        if members is None:
            return replace(sums, covariance=matrices(columns, np.zeros(len(weights), np.int64), len(sums.means))[0])
        folding = Folding(members, len(sums.means), starts[:: chunk.graph.steps], columns)
        return replace(sums, structured=folding.unfold(matrices(folding.columns, folding.of_unit, folding.size)))


def _pooled(weights: Array, sums: Array) -> Array:
    """The groups' weights, moved to a few that stand for the rest. A covariance grows as the square of the means."""
    means = sums / np.where(weights > 0, weights, 1)[:, None]
    squares = (means**2).sum(axis=1)
    pooled = weights.copy()
    left = np.flatnonzero(squares > 0)
    while len(left) >= _LEAST_ALIKE:
        middle = left[np.abs(squares[left] - np.average(squares[left], weights=weights[left])).argmin()]
        is_alike = ((means[left] - means[middle]) ** 2).sum(axis=1) <= _ALIKE**2 * squares[middle]
        if is_alike.sum() < _LEAST_ALIKE:
            break
        alike = left[is_alike]
        left = left[~is_alike]
        pooled[alike] = 0
        pooled[middle] = weights[alike] @ squares[alike] / squares[middle]
    return pooled
