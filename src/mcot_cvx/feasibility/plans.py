"""Everything that feasibility needs to know of the plans. Each answer is a sum over chunks, with the cost left out."""

from dataclasses import replace

import numpy as np

from mcot_cvx.dual.gibbs import Sums, Tilt, least_score, tilted_magnitudes, tilted_sums
from mcot_cvx.lowering.chunk import Chunk
from mcot_cvx.lowering.program import Program
from mcot_cvx.model.data import Array

_NUDGE = 1e-3
_ANCHOR_ABOVE = 2e3


class Plans:
    """A `Tilt` stands for the plan nearest to the reference among those with its means."""

    def __init__(self, program: Program) -> None:
        self._population, self._typical = program.population, np.sqrt(program.summary.magnitudes[1])

    def tilt(self, settled: Array, change: Array | float = 0.0, epsilon: float = 1.0) -> Tilt:
        """The tilt by `settled + change`. Absorbing slows a pass, so it waits until digits would be lost."""
        if np.abs(settled) @ self._typical > _ANCHOR_ABOVE:
            return Tilt(np.zeros(len(settled)) + change, epsilon, settled)
        return Tilt(settled + change, epsilon)

    def sums(self, tilt: Tilt, with_covariance: bool = False) -> Sums:
        return self._population.sum(_sums, tilt, with_covariance)

    def magnitudes(self, tilt: Tilt) -> Array:
        """The mean of each |feature|."""
        return self._population.sum(_magnitudes, tilt)

    def drift(self, coefficients: Array) -> Array:
        """The rate at which the means change as these coefficients are all scaled up."""
        sharper, softer = (
            self.sums(self.tilt(coefficients, 0.0, 1 / (1 + nudge))).means for nudge in (_NUDGE, -_NUDGE)
        )
        return (sharper - softer) / (2 * _NUDGE)

    def least(self, coefficients: Array) -> float:
        """The least that any plan can make of `coefficients · means`."""
        return self._population.sum(least_score, coefficients)


def divergence(tilt: Tilt, sums: Sums) -> float:
    return max(0.0, float(-(sums.cost + tilt.coefficients @ sums.means) / tilt.epsilon - sums.log_partition))


def _free(chunk: Chunk) -> Chunk:
    return replace(chunk, cost=np.zeros_like(chunk.cost))


def _sums(chunk: Chunk, tilt: Tilt, with_covariance: bool) -> Sums:
    return tilted_sums(_free(chunk), tilt, with_covariance)


def _magnitudes(chunk: Chunk, tilt: Tilt) -> Array:
    return tilted_magnitudes(_free(chunk), tilt)
