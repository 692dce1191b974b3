"""The optimal kernel on a Chain, which is again a Markov chain, and its sums. No path is ever listed."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mcot_cvx.lowering.folding import Folding
from mcot_cvx.lowering.gibbs import Gibbs, Sums, Tilt
from mcot_cvx.model.data import Array
from mcot_cvx.spaces.chain.dual.kernels import sweep
from mcot_cvx.spaces.chain.lowering.chunk import ChainChunk


class _Twisted(NamedTuple):
    cost: float
    least: Array
    log_sums: Array
    occupancy: Array
    covariance: Array
    probabilities: Array


class ChainGibbs(Gibbs):
    chunk: ChainChunk

    def sums(self, with_covariance: bool) -> Sums:
        found = _twist(self.chunk, self.tilt, with_covariance=with_covariance)
        return replace(self._sums(found), covariance=found.covariance[0] if with_covariance else None)

    def block_sums(self, members: Array) -> Sums:
        matrix, nodes = self.chunk.features, self.chunk.cost[0].size
        folding = Folding(members, matrix.shape[1], matrix.indptr[::nodes], matrix.indices)
        found = _twist(self.chunk, self.tilt, folding=folding)
        return replace(self._sums(found), structured=folding.unfold(found.covariance))

    def _sums(self, found: _Twisted) -> Sums:
        chunk, variances = self.chunk, np.einsum("gii->gi", found.covariance)
        log_partition = float(np.vdot(chunk.mix, found.log_sums - chunk.log_norm))
        absorbed_cost = 0.0 if self.tilt.absorbed is None else float(np.vdot(chunk.mix, found.least - chunk.least_cost))
        np.maximum(variances, 0, out=variances)
        return Sums(log_partition, found.cost, absorbed_cost, found.occupancy.ravel() @ chunk.features, None)

    def kernel(self) -> Array:
        """Each group's probability of each transition; zero out of the nodes that the group never visits."""
        return _twist(self.chunk, self.tilt, policy_only=True).probabilities

    def magnitudes(self) -> Array:
        return self.chunk.sizes(_twist(self.chunk, self.tilt).occupancy)


def _twist(
    chunk: ChainChunk,
    tilt: Tilt,
    with_covariance: bool = False,
    policy_only: bool = False,
    folding: Folding | None = None,
) -> _Twisted:
    logits, matrix = chunk.scores(tilt.coefficients / -tilt.epsilon), chunk.features
    absorbed = np.zeros(logits.shape) if tilt.absorbed is None else chunk.scores(tilt.absorbed)
    columns, groups, size = matrix.indices, np.zeros(len(logits), np.int64), len(tilt.coefficients) * with_covariance
    if folding is not None:
        columns, groups, size = folding.columns, folding.of_unit, folding.size
    outputs = (
        np.empty(chunk.mix.shape),
        np.empty(chunk.mix.shape),
        np.zeros((0, 0, 0) if policy_only else logits.shape),
        np.zeros((groups.max() + 1, size, size)),
        np.zeros((len(chunk.kind) * policy_only, len(chunk.edges.targets))),
    )
    features = (matrix.indptr.astype(np.int64, copy=False), columns.astype(np.int64, copy=False), matrix.data)
    nodes = (chunk.kind, chunk.weights, chunk.is_start, chunk.mix, chunk.log_weight, chunk.cost)
    return _Twisted(
        sweep(tuple(chunk.edges), nodes, features, groups, (absorbed, logits, 1 / tilt.epsilon), outputs), *outputs
    )
