"""Levenberg damping in proportion to the residual.

It copes with a singular Hessian and bounds how far a logit moves in one step. It fades at the optimum, where
convergence is quadratic.
"""

import numpy as np

from mcot_cvx.dual.hessian import Covariance
from mcot_cvx.dual.light_rows import damping_by_mass, has_light_rows
from mcot_cvx.dual.objective import Objective
from mcot_cvx.dual.point import CLEAR, Candidate, Point
from mcot_cvx.dual.terms import MOMENT_ROUNDING
from mcot_cvx.model.data import Array

# The factor is per unit of residual; a step moves a logit by at most about its inverse. These were tuned for fewest
# passes over fleets, marginals, Gaussians and random features. Doubling any changes the count by a few per cent.
_FIRST, _AFTER_A_JUMP = 0.01, 0.003
_GOOD_GAIN, _POOR_GAIN = 0.3, 0.15  # of what the slope promises; a quadratic function falls by half
_FALL, _RISE = 0.1, 3.0

_AFTER_NOISE = 10.0  # keeps the next few steps within a logit
_RANGE = 1e-40, 1e12  # only so that the factor stays a float
_LEAST_RESIDUAL, _UNKNOWN_RESIDUAL = 1e-16, 0.1  # the second while the conjugate is still unknown
_ROUNDED_BELOW = 1e-4  # a residual for which a float32 bound may be to blame
_LEAST_SHARE = 1e-6  # of the damping, for such a bound of zero
_VARIANCE_ROUNDING = 10  # times that of a squared mean


class Damping:
    latest: Array

    def __init__(self, objective: Objective) -> None:
        self._objective, self._factor = objective, _FIRST
        self.is_rounded = False  # whether the latest was down to about the rounding of the covariance

    def at(self, point: Point, covariance: Covariance) -> Array:
        objective = self._objective
        residual = min(max(point.residual, _LEAST_RESIDUAL if np.isfinite(point.value) else _UNKNOWN_RESIDUAL), 1)
        squares = point.moments**2 * np.maximum(objective.mean_square, 1)
        rounding = covariance.rounding * (_VARIANCE_ROUNDING * covariance.diagonal + squares)
        damping = self._factor * residual * objective.mean_square
        is_nearly_met = True
        if has_light_rows(objective, point):
            damping, is_nearly_met = damping_by_mass(objective, point, covariance, damping)
        elif residual < _ROUNDED_BELOW:  # what cannot be met is left in proportion to the damping, so let that be fair
            damping *= np.where(objective.is_coarse, np.maximum(np.abs(objective.bounds), _LEAST_SHARE), 1)
        self.latest = damping + rounding
        # A light row that is still far off makes the steps slow too, and more digits would not help it.
        self.is_rounded = is_nearly_met and bool((damping < CLEAR * rounding).any())
        return self.latest

    def jump(self) -> None:
        """Epsilon is about to fall."""
        self._factor = max(self._factor, _AFTER_A_JUMP)

    def update(self, point: Point, proposal: Candidate, reached: Point, length: float) -> None:
        objective, move = self._objective, proposal.multipliers - point.multipliers
        slope = objective.slope(point, proposal)
        # A proximal step's slope is a difference of conjugates, which has no digits left for a step this short.
        fall = move @ (point.moments - proposal.slopes) if objective.proximal else -slope
        if fall < MOMENT_ROUNDING * (np.abs(move) @ point.sizes) and objective.largest_score(move) > point.epsilon:
            factor = max(self._factor, _AFTER_NOISE)  # nothing but rounding drove this long step
        elif length < 1:
            factor = self._factor * 2 / length
        else:
            gain = (reached.value - point.value) / slope if -np.inf < slope < -CLEAR * point.rounding else 0.5
            factor = self._factor * (_FALL if gain > _GOOD_GAIN else 1.0 if gain > _POOR_GAIN else _RISE)
        self._factor = min(max(factor, _RANGE[0]), _RANGE[1])
