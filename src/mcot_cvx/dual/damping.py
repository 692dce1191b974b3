"""Levenberg's damping for Newton's method, in proportion to the residual:

    damping_r = factor × residual × (the mean square of row r's feature).

It copes with a singular Hessian, and a step moves a logit by at most about `1 / factor`. It fades at the optimum, where
convergence is quadratic. The factor falls after a step that gains what the model promised, and rises after a poor one.

Far from its bound a moment is an exponential of its multiplier, so where the tangent asks for a step of `s` logits,
`log(1 + s)` is enough. While any row is that far, each takes the curvature of its secant. That fades with the factor,
as a sharp plan has flat stretches that need long steps.

*Light rows* hold far less than their usual mass: the bins in a histogram's tail, or a limit on a rare event. The value,
the slope and the largest residual all say that a point is good while such a row is out by many logits. So each is
judged, and damped, by its own mass, in units of its spread:

    mass = min(1, max(|moment|, |bound|, variance / mean square of the feature)).

*Remote rows* can be reached by only a tiny share of the source's weight, which is about `1 / mean square`. The value
never shows them, so the line search cannot stop them from overshooting. They keep a damping of their own.
"""

import math

import numpy as np

from mcot_cvx.dual.hessian import Covariance
from mcot_cvx.dual.kernels import add_rounding, add_secants
from mcot_cvx.dual.objective import SIGNIFICANT, Candidate, Objective, Point
from mcot_cvx.dual.terms import MOMENT_ROUNDING
from mcot_cvx.model.data import Array

# Tuned for fewest passes over fleets, marginals, Gaussians and random features. Doubling any changes the count by a
# few per cent.
_FIRST_FACTOR = 0.01
_AFTER_A_JUMP = 0.003
_GOOD_GAIN = 0.3  # of what the slope promises; a quadratic function falls by half
_POOR_GAIN = 0.15
_FALL = 0.1
_RISE = 3.0
_FAR = 3.0  # logits, in one row's own step

_AFTER_NOISE = 10.0  # keeps the next few steps within a logit
_LEAST_FACTOR = 1e-40  # these two only keep it a float
_LARGEST_FACTOR = 1e12
_LEAST_RESIDUAL = 1e-16
_UNKNOWN_RESIDUAL = 0.1  # while the conjugate is still unknown
_ROUNDED_BELOW = 1e-4  # a residual for which a float32 bound may be to blame
_LEAST_SHARE = 1e-6  # of the damping, for such a bound of zero

_THIN = 1e-3  # with no bound below this, the masses are near enough to each other to be treated alike
_ZERO = 1e-14  # a smaller bound is zero but for rounding
_LIGHT = 0.1  # a mass below which the line search may not see a row overshoot
_NEGLIGIBLE = 1e-8  # of a row's least size: a mass that is within the usual tolerance
_NEARLY_MET = 1e-2  # of a row's own mass
_SETTLED = 1e-5  # of its bound. What a heavy row misses by must pass through the light ones, so it counts too
_REACH = 10.0  # logits: about the most that a light row moves in a step, while heavier ones are further off

_REMOTE = 1e-6  # of the source's weight
_REMOTE_REACH = 4.0  # logits, in a step


class Damping:
    latest: Array

    def __init__(self, objective: Objective) -> None:
        self._objective = objective
        self._factor = _FIRST_FACTOR
        self._remote = (objective.mean_square > 1 / _REMOTE).nonzero()[0]
        self._light: tuple[Array, bool] | None = None  # for which slopes `has_light_rows` last answered, and how
        self.is_rounded = False  # whether the latest was down to about the rounding of the covariance

    def at(self, point: Point, covariance: Covariance) -> Array:
        objective = self._objective
        least = _LEAST_RESIDUAL if math.isfinite(point.value) else _UNKNOWN_RESIDUAL
        residual = min(max(point.residual, least), 1)
        damping = self._factor * residual * objective.mean_square
        is_nearly_met = True
        if self.has_light_rows(point):
            masses = self._masses(point, covariance)
            restraint = np.where(masses < _LIGHT, point.residuals * objective.mean_square / _REACH, 0.0)
            damping = np.minimum(damping, damping * masses + restraint)
            is_nearly_met = bool((point.residuals <= _NEARLY_MET * masses).all())
        elif objective.has_coarse and residual < _ROUNDED_BELOW:
            # What cannot be met is left in proportion to the damping, so let that follow each bound's size.
            damping *= np.where(objective.is_coarse, np.maximum(np.abs(objective.bounds), _LEAST_SHARE), 1)
        if objective.convex is None:  # a penalty has a curvature of its own
            share = min(self._factor / _FIRST_FACTOR, 1.0)
            add_secants(damping, covariance.diagonal, point.residuals, objective.mean_square, _FAR, share)
        if len(self._remote):
            restraint = point.residuals * objective.mean_square / _REMOTE_REACH
            damping[self._remote] = np.maximum(damping, restraint)[self._remote]
        is_rounded = add_rounding(
            damping, covariance.diagonal, point.moments, objective.mean_square, covariance.rounding, SIGNIFICANT
        )
        # A light row that is still far off makes the steps slow too, and more digits would not help it.
        self.is_rounded = is_nearly_met and is_rounded
        self.latest = damping
        return damping

    def has_light_rows(self, point: Point) -> bool:
        slopes = point.candidate.slopes  # with linear rows alone, the same array at every point
        if self._light is None or self._light[0] is not slopes:
            self._light = (slopes, has_light_rows(self._objective, point))
        return self._light[1]

    def jump(self) -> None:
        """Epsilon is about to fall."""
        self._factor = max(self._factor, _AFTER_A_JUMP)

    def update(self, point: Point, proposal: Candidate, reached: Point, length: float) -> None:
        objective = self._objective
        move = proposal.multipliers - point.multipliers
        slope = objective.slope(point, proposal) if objective.proximal else float(move.dot(point.gradient))
        # A proximal step's slope is a difference of conjugates, which has no digits left for a step this short.
        fall = move @ (point.moments - proposal.slopes) if objective.proximal else -slope
        is_measurable = -np.inf < slope < -SIGNIFICANT * point.rounding
        gain = (reached.value - point.value) / slope if is_measurable else 0.5
        factor = self._factor
        if fall < MOMENT_ROUNDING * np.abs(move).dot(point.sizes) and objective.largest_score(move) > point.epsilon:
            factor = max(factor, _AFTER_NOISE)  # nothing but rounding drove this long step
        elif length < 1:
            factor = factor * 2 / length
        elif gain > _GOOD_GAIN:
            factor *= _FALL
        elif not gain > _POOR_GAIN:
            factor *= _RISE
        self._factor = min(max(factor, _LEAST_FACTOR), _LARGEST_FACTOR)

    def _masses(self, point: Point, covariance: Covariance) -> Array:
        objective = self._objective
        masses = np.maximum(np.abs(point.candidate.slopes), np.abs(point.moments))
        masses = np.maximum(masses, covariance.diagonal / objective.mean_square)
        return np.clip(masses, _NEGLIGIBLE * objective.terms.least_size, 1.0)


def has_light_rows(objective: Objective, point: Point) -> bool:
    bounds = np.abs(point.candidate.slopes)
    return bool(np.count_nonzero((bounds < _THIN) & (bounds > _ZERO) & (objective.lower < objective.upper)))


def light_rows_lag(objective: Objective, point: Point) -> bool:
    """Whether it is too soon for epsilon to fall. Each fall would leave a light row that is off more logits behind."""
    if not has_light_rows(objective, point):
        return False
    bounds = np.abs(point.candidate.slopes)
    rows = objective.terms
    allowed = _SETTLED * bounds + _NEGLIGIBLE * rows.least_size + rows.rounding
    return bool(((bounds > _ZERO) & (point.residuals > allowed)).any())
