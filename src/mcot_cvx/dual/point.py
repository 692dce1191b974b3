"""Multipliers, and the dual function evaluated at them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mcot_cvx.lowering.gibbs import Sums, Tilt
from mcot_cvx.model.data import Array

CLEAR = 1e3  # times its rounding: a number that has digits to speak of
_CANCELLATION = 1e3  # a moment is seldom smaller than its terms by more than this
_VALUE_ROUNDING = 1e-14  # of the numbers that make up the value


@dataclass(frozen=True, eq=False)
class Candidate:
    """Multipliers, with what the constraints add to the dual function there: see `terms`."""

    multipliers: Array
    slopes: Array  # of the conjugate: the bounds of linear rows, and the moments that attain it for the others
    conjugate: float  # or an upper bound on it; inf when unknown
    penalty: float = 0.0  # the penalties' value at `slopes`, from a proximal step
    noise: float = 0.0  # in those two


@dataclass(frozen=True, eq=False)
class Point:
    """A candidate, evaluated."""

    candidate: Candidate
    tilt: Tilt
    sums: Sums
    value: float  # of the function being minimised
    moments: Array
    residual: float  # the largest entry of the gradient, less what the box on the multipliers holds back

    @property
    def multipliers(self) -> Array:
        return self.candidate.multipliers

    @property
    def epsilon(self) -> float:
        return self.tilt.epsilon

    @cached_property
    def gradient(self) -> Array:
        return self.candidate.slopes - self.moments

    @cached_property
    def sizes(self) -> Array:
        """Of the numbers summed in each moment: about 1, unless a huge value that the plan avoids set its scale."""
        sizes = np.maximum(np.abs(self.moments), np.abs(self.candidate.slopes))
        return np.minimum(1 + sizes, _CANCELLATION * sizes)

    @cached_property
    def rounding(self) -> float:
        """How much of a change in `value` could be noise."""
        sizes = abs(self.value) + np.abs(self.multipliers) @ (1 + np.abs(self.candidate.slopes)) + self.epsilon
        return _VALUE_ROUNDING * float(sizes) + 2 * self.candidate.noise

    @property
    def kl(self) -> float:
        spent = (self.sums.cost + self.tilt.coefficients @ self.sums.means) / self.epsilon
        return max(0.0, float(-spent - self.sums.log_partition))

    @property
    def cost(self) -> float:
        """The transport cost above the least that the rows could have on their own."""
        absorbed = 0.0 if self.tilt.absorbed is None else self.sums.absorbed_cost - self.tilt.absorbed @ self.sums.means
        return float(self.sums.cost + absorbed)
