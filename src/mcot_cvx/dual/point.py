"""Multipliers, and the dual function evaluated at them."""

from dataclasses import dataclass, replace

import numpy as np

from mcot_cvx.dual.gibbs import Sums, Tilt
from mcot_cvx.model.data import Array


@dataclass(frozen=True, eq=False)
class Candidate:
    """Multipliers, with what the constraints contribute to the dual function there.

    Linear constraints contribute `multipliers · bounds`. A convex set or a penalty contributes its conjugate,
    and `bounds` then holds the moments at which that is attained.
    """

    multipliers: Array
    bounds: Array
    support: float  # the contribution, or an upper bound on it; inf when unknown
    penalty: float = 0.0  # the penalties' value at `bounds`
    noise: float = 0.0  # in those two, from the solver that found them

    def towards(self, other: "Candidate", share: float) -> "Candidate":
        multipliers = self.multipliers + share * (other.multipliers - self.multipliers)
        return replace(other, multipliers=multipliers, support=(1 - share) * self.support + share * other.support)


@dataclass(frozen=True, eq=False)
class Point:
    """A candidate, evaluated. `level` is the function being minimised."""

    candidate: Candidate
    tilt: Tilt
    sums: Sums
    level: float
    moments: Array

    @property
    def multipliers(self) -> Array:
        return self.candidate.multipliers

    @property
    def epsilon(self) -> float:
        return self.tilt.epsilon

    @property
    def gradient(self) -> Array:
        return self.candidate.bounds - self.moments

    @property
    def rounding(self) -> float:
        """How much of a change in `level` could be noise."""
        sizes = abs(self.level) + np.abs(self.multipliers) @ (1 + np.abs(self.candidate.bounds)) + self.epsilon
        return 1e-14 * float(sizes) + 2 * self.candidate.noise

    def change_to(self, other: "Point") -> float:
        """The change in `level`. One too small to survive subtraction is taken from the gradients instead."""
        change = other.level - self.level
        if abs(change) > 1e3 * self.rounding:
            return change
        return float((other.multipliers - self.multipliers) @ (self.gradient + other.gradient)) / 2

    @property
    def kl(self) -> float:
        spent = (self.sums.cost + self.tilt.coefficients @ self.sums.means) / self.epsilon
        return max(0.0, float(-spent - self.sums.log_partition))

    @property
    def cost(self) -> float:
        """The transport cost above the least that the rows could have on their own."""
        anchored = 0.0 if self.tilt.absorbed is None else self.sums.absorbed_cost - self.tilt.absorbed @ self.sums.means
        return float(self.sums.cost + anchored)
