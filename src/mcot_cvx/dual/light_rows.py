"""Rows that hold far less than their usual mass: the bins in a histogram's tail, or a limit on a rare event.

The dual function hardly feels them. Its value, its slope and its largest residual all say that a point is good while
such a row is out by many logits. So each is judged, and damped, by its own mass, in units of its spread:

    mass = min(1, max(|moment|, |bound|, variance / mean square of the feature))
"""

import numpy as np

from mcot_cvx.dual.hessian import Covariance
from mcot_cvx.dual.objective import Objective
from mcot_cvx.dual.point import Point
from mcot_cvx.model.data import Array

_THIN = 1e-3  # with no bound below this, the masses are near enough to each other to be treated alike
_ZERO = 1e-14  # a smaller bound is zero but for rounding
_LIGHT = 0.1  # a mass below which the line search may not see a row overshoot
_NEGLIGIBLE = 1e-8  # of a row's least size: a mass that is within the usual tolerance
_NEARLY_MET = 1e-2  # of a row's own mass
_SETTLED = 1e-5  # of its bound. What a heavy row misses by must pass through the light ones, so it counts too
_REACH = 10.0  # logits: about the most that a light row moves in a step, while heavier ones are further off


def has_light_rows(objective: Objective, point: Point) -> bool:
    bounds = np.abs(point.candidate.slopes)
    return bool(((bounds < _THIN) & (bounds > _ZERO) & (objective.lower < objective.upper)).any())


def lags(objective: Objective, point: Point) -> bool:
    """Whether it is too soon for epsilon to fall. Each fall would leave a light row that is off more logits behind."""
    if not has_light_rows(objective, point):
        return False
    bounds = np.abs(point.candidate.slopes)
    residuals = objective.residuals(point.multipliers, point.gradient, point.epsilon)
    rows = objective.terms.scaled
    allowed = _SETTLED * bounds + _NEGLIGIBLE * rows.least_size + rows.rounding
    return bool(((bounds > _ZERO) & (residuals > allowed)).any())


def damping_by_mass(objective: Objective, point: Point, covariance: Covariance, usual: Array) -> tuple[Array, bool]:
    """The `usual` damping, eased so that light rows converge along with the others; and whether all are nearly met."""
    masses = np.maximum(np.abs(point.candidate.slopes), np.abs(point.moments))
    masses = np.maximum(masses, covariance.diagonal / objective.mean_square)
    masses = np.clip(masses, _NEGLIGIBLE * objective.terms.scaled.least_size, 1.0)
    residuals = objective.residuals(point.multipliers, point.gradient, point.epsilon)
    restraint = np.where(masses < _LIGHT, residuals * objective.mean_square / _REACH, 0.0)
    return np.minimum(usual, usual * masses + restraint), bool((residuals <= _NEARLY_MET * masses).all())
