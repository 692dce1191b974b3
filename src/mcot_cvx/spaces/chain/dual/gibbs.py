"""The optimal kernel on a Chain, which is again a Markov chain, and its sums. No path is ever listed."""

from typing import NamedTuple

import numpy as np

from mcot_cvx.dual.gibbs import Gibbs, Sums, Tilt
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
        chunk, found = self.chunk, _twist(self.chunk, self.tilt, with_covariance=with_covariance)
        log_partition = float(np.vdot(chunk.mix, found.log_sums - chunk.log_norm))
        absorbed_cost = 0.0 if self.tilt.absorbed is None else float(np.vdot(chunk.mix, found.least - chunk.least_cost))
        means = found.occupancy.ravel() @ chunk.features
        np.fill_diagonal(found.covariance, np.maximum(found.covariance.diagonal(), 0))
        return Sums(log_partition, found.cost, absorbed_cost, means, found.covariance if with_covariance else None)

    def kernel(self) -> Array:
        """Each group's probability of each transition; zero out of the nodes that the group never visits."""
        return _twist(self.chunk, self.tilt, policy_only=True).probabilities

    def magnitudes(self) -> Array:
        return self.chunk.sizes(_twist(self.chunk, self.tilt).occupancy)


def _twist(chunk: ChainChunk, tilt: Tilt, with_covariance: bool = False, policy_only: bool = False) -> _Twisted:
    logits, matrix = chunk.scores(tilt.coefficients / -tilt.epsilon), chunk.features
    absorbed = np.zeros(logits.shape) if tilt.absorbed is None else chunk.scores(tilt.absorbed)
    outputs = (
        np.empty(chunk.mix.shape),
        np.empty(chunk.mix.shape),
        np.zeros((0, 0, 0) if policy_only else logits.shape),
        np.zeros((len(tilt.coefficients) * with_covariance,) * 2),
        np.zeros((len(chunk.kind) * policy_only, len(chunk.edges.targets))),
    )
    features = (matrix.indptr.astype(np.int64, copy=False), matrix.indices.astype(np.int64, copy=False), matrix.data)
    nodes = (chunk.kind, chunk.weights, chunk.is_start, chunk.mix, chunk.log_weight, chunk.cost)
    return _Twisted(sweep(tuple(chunk.edges), nodes, features, (absorbed, logits, 1 / tilt.epsilon), outputs), *outputs)
