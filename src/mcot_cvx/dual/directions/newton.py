"""Damped Newton steps on the dual, with the covariance of the features as the Hessian."""

import numpy as np

from mcot_cvx.dual.direction import Direction
from mcot_cvx.dual.hessian import Covariance, Hessian
from mcot_cvx.dual.objective import Objective, Pass
from mcot_cvx.dual.point import Candidate, Point
from mcot_cvx.dual.quadratic import box_minimum
from mcot_cvx.dual.structure import Structure
from mcot_cvx.dual.terms import MOMENT_ROUNDING
from mcot_cvx.model.data import Array

# These were tuned for fewest passes over fleets, pinned marginals, Gaussians and random features. Halving or
# doubling any of them changes the count by a few per cent.
_FIRST_DAMPING = 0.01  # per unit of residual; a step moves a logit by at most about its inverse
_LEAST_DAMPING_AFTER_A_JUMP = 0.003
_KEEP_COVARIANCE_BELOW = 0.01  # residual; on a large problem it is then kept while each step gains a digit
_SHORT = 0.05  # mean square change in the logits
_HELD_BACK = 1e-4  # of the gradient, by the damping
_GOOD_GAIN, _POOR_GAIN = 0.3, 0.15  # of what the slope promises; a quadratic function falls by half

_DAMPING_RANGE = 1e-40, 1e12  # only so that it stays a float
_SOLVED = 1e-9  # a residual at which any step is short
_NUDGE = 1e-3  # of epsilon, for the derivative of the moments
_CLEAR = 1e3  # times its rounding: a slope from which a gain can be told


class Newton(Direction):
    """Newton's method with Levenberg damping in proportion to the residual.

    The damping copes with a singular Hessian and bounds how far a logit moves in one step. It fades at the
    optimum, where convergence is quadratic.
    """

    max_iter, patience = 1000, 25

    _covariance: Covariance  # at the last point that had one
    _damping: Array  # of the last proposal

    def __init__(self, objective: Objective, structure: Structure) -> None:
        super().__init__(objective)
        self.structure, self._factor, self._is_gaining = structure, _FIRST_DAMPING, True

    def start(self, candidate: Candidate, epsilon: float) -> Point:
        self._is_gaining = True
        return self._adopt(self.objective.at(candidate, epsilon, self.structure.evaluate))

    def propose(self, point: Point) -> Candidate:
        return self._step(point, point.moments)

    def evaluation(self, point: Point) -> Pass | None:
        keeps = self.structure.is_dear and self._is_gaining and point.residual < _KEEP_COVARIANCE_BELOW
        return None if keeps else self.structure.evaluate

    def update(self, point: Point, proposal: Candidate, reached: Point, length: float) -> Point:
        is_fresh = length == 1 and self.evaluation(point) is not None
        self._is_gaining = reached.residual < 0.1 * point.residual
        self._factor = float(np.clip(self._factor * self._change(point, proposal, reached, length), *_DAMPING_RANGE))
        if is_fresh:
            return self._adopt(reached)
        if length < 1 or reached.residual > 0.5 * point.residual:
            return self._adopt(self.objective.at(reached.candidate, point.epsilon, self.structure.evaluate))
        return reached

    def is_near(self, point: Point, proposal: Candidate) -> bool:
        """Whether the step moves the logits of the rows that are still undecided by much less than 1."""
        if not np.isfinite(point.value):
            return False
        undecided = point.epsilon * np.mean(self._covariance.diagonal / self.objective.mean_square)
        # Where the function is flat only the damping keeps a step short, and the way may still be long.
        held_back = np.abs(proposal.multipliers - point.multipliers) @ self._damping / len(self._damping)
        is_short = -self.objective.slope(point, proposal) <= _SHORT * undecided
        return bool(point.residual < _SOLVED or (is_short and held_back <= _HELD_BACK * undecided))

    def predict(self, point: Point, epsilon: float) -> Candidate:
        """Follow the tangent of the path of optima. The path ends in a straight line."""
        drift = 0.0
        if epsilon != point.epsilon:
            nearby = self.objective.at(point.candidate, point.epsilon * (1 - _NUDGE))
            drift = (nearby.moments - point.moments) * ((1 - epsilon / point.epsilon) / _NUDGE)
        self._factor = max(self._factor, _LEAST_DAMPING_AFTER_A_JUMP)
        return self._step(point, point.moments + drift)

    def _adopt(self, point: Point) -> Point:
        self._covariance = self.structure.covariance(point)
        self.name = f"{'proximal ' if self.objective.proximal else ''}{self._covariance.name}"
        return point

    def _step(self, point: Point, moments: Array) -> Candidate:
        residual = min(max(point.residual, 1e-16 if np.isfinite(point.value) else 0.1), 1.0)
        rounding = MOMENT_ROUNDING * (10 * self._covariance.diagonal + point.moments**2)  # of the covariance
        self._damping = self._factor * residual * self.objective.mean_square + rounding
        return model_minimum(self.objective, point, moments, Hessian(self._covariance, self._damping))

    def _change(self, point: Point, proposal: Candidate, reached: Point, length: float) -> float:
        """What to multiply the damping by."""
        if length < 1:
            return 2 / length
        slope = self.objective.slope(point, proposal)
        gain = (reached.value - point.value) / slope if -np.inf < slope < -_CLEAR * point.rounding else 0.5
        return 0.1 if gain > _GOOD_GAIN else 1.0 if gain > _POOR_GAIN else 3.0


def model_minimum(objective: Objective, point: Point, moments: Array, hessian: Hessian) -> Candidate:
    """The minimum when the transport's part of the function is quadratic, with these moments at the point."""
    multipliers, epsilon = point.multipliers, point.epsilon
    if objective.proximal is not None:
        if not hasattr(objective.proximal, "propose"):
            dense = hessian.dense() / epsilon
            return Candidate(*objective.proximal(multipliers, moments, dense, epsilon, objective.absorbed))  # type: ignore[operator]
        return Candidate(*objective.proximal.propose(multipliers, moments, hessian, epsilon, objective.absorbed))
    if objective.separable is not None:
        curvature = objective.separable.curvature(objective.absorbed + multipliers, moments, hessian.diagonal / epsilon)
        hessian = hessian.shifted(epsilon * curvature)
    lower, upper = ((edge - multipliers) / epsilon for edge in (objective.lower, objective.upper))
    step = box_minimum(hessian, point.candidate.slopes - moments, lower, upper)
    move = np.where(step <= lower, -np.inf, np.where(step >= upper, np.inf, epsilon * step))  # onto the very edge
    return objective.candidate(multipliers + move)
