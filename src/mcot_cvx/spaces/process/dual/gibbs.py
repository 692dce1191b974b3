"""The optimal policy on a Process for given coefficients, and its sums."""

from typing import NamedTuple

import numpy as np

from mcot_cvx.dual.gibbs import Gibbs, Sums
from mcot_cvx.model.data import Array
from mcot_cvx.spaces.process.dual import kernels
from mcot_cvx.spaces.process.lowering.chunk import ProcessChunk
from mcot_cvx.spaces.process.lowering.graph import flows, reduce


class _Response(NamedTuple):
    log_partition: float
    cost: float
    absorbed_cost: float
    means: Array
    policy: Array  # per arc
    masses: Array  # per node, as a share of its group's weight


class ProcessGibbs(Gibbs):
    chunk: ProcessChunk

    def sums(self, with_covariance: bool) -> Sums:
        found = self._respond()
        return Sums(*found[:4], self._covariance(found) if with_covariance else None)

    def kernel(self) -> Array:
        """Each arc's probability, given its node."""
        return self._respond().policy

    def magnitudes(self) -> Array:
        chunk = self.chunk
        mass = flows(chunk.graph, chunk.nature, chunk.mix, self.kernel())
        return chunk.features.means(mass, len(self.tilt.coefficients), np.abs)

    def _respond(self) -> _Response:
        chunk, tilt, cost, absorbed_cost = self.chunk, self.tilt, self.chunk.cost, 0.0
        if tilt.absorbed is not None:
            cost = cost + chunk.scores(tilt.absorbed)
            absorbed_cost = chunk.from_starts(reduce(chunk.graph, chunk.nature, cost))
        outputs = np.zeros(len(tilt.coefficients)), np.empty(len(cost)), np.empty(len(chunk.graph.states))
        logits = (chunk.log_reference, cost, 1 / tilt.epsilon, tilt.coefficients / -tilt.epsilon)
        log_partition, spent = kernels.sweep(chunk.graph, chunk.nature, chunk.features, chunk.mix, logits, outputs)
        return _Response(log_partition, spent, absorbed_cost, *outputs)

    def _covariance(self, found: _Response) -> Array:
        """Epsilon times the Hessian: the sum over nodes of their mass × the covariance of the actions' advantages.

        Nature's randomness adds to the variance of the features, but not to this.
        """
        chunk, total = self.chunk, np.zeros((len(found.means),) * 2)
        kernels.add_covariance(chunk.graph, chunk.nature, chunk.features, chunk.weights, *found[4:], total)
        np.fill_diagonal(total, np.maximum(total.diagonal(), 0))
        return total
