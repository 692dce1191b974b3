"""Damped Newton steps on the dual, with the covariance of the features as the Hessian."""

import numpy as np

from mcot_cvx.dual.direction import SMALL, Direction
from mcot_cvx.dual.hessian import Covariance, Hessian
from mcot_cvx.dual.hessians.products import ProductCovariance
from mcot_cvx.dual.hessians.secant import SecantCovariance, secant_pair
from mcot_cvx.dual.objective import Objective, Pass
from mcot_cvx.dual.point import Candidate, Point
from mcot_cvx.dual.projected import projected_minimum
from mcot_cvx.dual.quadratic import box_minimum
from mcot_cvx.dual.strategy import Strategy
from mcot_cvx.dual.structures import Products, Structure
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

_ROUGHEST = 0.1  # relative residual of conjugate gradients
_FINEST = 1e-3
_SLOW = 0.25  # of the residual, left by a step near the optimum
_AFTER_NOISE = 10.0
_ROUNDED_BELOW = 1e-4  # residual, at which a float32 bound may be to blame
_LEAST_SHARE = 1e-6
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

    def __init__(self, objective: Objective, strategy: Strategy, structure: Structure) -> None:
        super().__init__(objective)
        self.strategy, self.structure = strategy, structure
        self._factor, self._is_gaining, self._is_rounded = _FIRST_DAMPING, True, False
        self._is_large = objective.limits.program.summary.cells > SMALL
        self._is_fresh, self._cuts = True, 0  # whether the covariance is the present point's; steps cut short

    def start(self, candidate: Candidate, epsilon: float) -> Point:
        self._is_gaining = True
        return self.adopt(self.objective.at(candidate, epsilon, self.structure.evaluate))

    def propose(self, point: Point, goal: float | None) -> Candidate:
        accuracy = _ROUGHEST
        if goal is not None and point.residual > 0:
            accuracy = min(max(np.sqrt(point.residual), goal / point.residual, _FINEST), _ROUGHEST)
        return self._step(point, point.moments, accuracy)

    def evaluation(self, point: Point) -> Pass | None:
        keeps = self._is_large and self._is_gaining and point.residual < _KEEP_COVARIANCE_BELOW
        keeps = keeps or self.strategy.is_dear(self.structure)
        return None if keeps and not isinstance(self.structure, Products) else self.structure.evaluate

    def update(self, point: Point, proposal: Candidate, reached: Point, length: float) -> Point:
        is_gathered, before = length == 1 and self.evaluation(point) is not None, self.structure
        self._is_gaining, self._cuts = reached.residual < 0.1 * point.residual, self._cuts + (length < 1)
        self._factor = float(np.clip(self._next_factor(point, proposal, reached, length), *_DAMPING_RANGE))
        is_slow = self._is_fresh and _KEEP_COVARIANCE_BELOW > point.residual < reached.residual / _SLOW
        self.structure = self.strategy.instead(before, is_slow or self._cuts > 1, is_slow and self._is_rounded)
        if is_gathered and self.structure is before:
            return self.adopt(reached)
        is_dear = self.strategy.is_dear(before)
        enough = 0.1 if is_dear and point.residual > _KEEP_COVARIANCE_BELOW else 0.25 if is_dear else 0.5
        if length < 1 or reached.residual > enough * point.residual or self.structure is not before:
            return self.adopt(self.objective.at(reached.candidate, point.epsilon, self.structure.evaluate))
        if is_dear:
            self._covariance = SecantCovariance(self._covariance, [secant_pair(point, reached)])
        self._is_fresh = False
        return reached

    def close(self) -> None:
        self.structure.close()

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
        return self._step(point, point.moments + drift, _ROUGHEST)

    def adopt(self, point: Point) -> Point:
        """Take the covariance from a point that the structure has evaluated."""
        self._covariance, self._is_fresh = self.structure.covariance(point), True
        self.name = f"{'proximal ' if self.objective.proximal else ''}{self._covariance.name}"
        if isinstance(self._covariance, ProductCovariance):
            self._covariance.is_late = self.is_late
        return point

    def _step(self, point: Point, moments: Array, accuracy: float) -> Candidate:
        covariance, residual = self._covariance, min(max(point.residual, 1e-16 if np.isfinite(point.value) else 0.1), 1)
        rounding = covariance.rounding * (
            10 * covariance.diagonal + point.moments**2 * np.maximum(self.objective.mean_square, 1)
        )
        damping = self._factor * residual * self.objective.mean_square
        if residual < _ROUNDED_BELOW:  # what cannot be met is left in proportion to the damping, so let that be fair
            objective = self.objective
            damping *= np.where(objective.is_coarse, np.maximum(np.abs(objective.bounds), _LEAST_SHARE), 1)
        self._damping, self._is_rounded = damping + rounding, bool((damping < _CLEAR * rounding).any())
        return model_minimum(self.objective, point, moments, Hessian(covariance, self._damping), accuracy)

    def _next_factor(self, point: Point, proposal: Candidate, reached: Point, length: float) -> float:
        slope = self.objective.slope(point, proposal)
        move = proposal.multipliers - point.multipliers
        # A proximal step's slope is a difference of conjugates, which has no digits left for a step this short.
        pull = move @ (point.moments - proposal.slopes) if self.objective.proximal else -slope
        if pull < MOMENT_ROUNDING * (np.abs(move) @ point.sizes) and self.objective.largest_score(move) > point.epsilon:
            return max(self._factor, _AFTER_NOISE)  # nothing but rounding drove this long step
        if length < 1:
            return self._factor * 2 / length
        gain = (reached.value - point.value) / slope if -np.inf < slope < -_CLEAR * point.rounding else 0.5
        return self._factor * (0.1 if gain > _GOOD_GAIN else 1.0 if gain > _POOR_GAIN else 3.0)


def model_minimum(
    objective: Objective, point: Point, moments: Array, hessian: Hessian, accuracy: float = 0.0
) -> Candidate:
    """The minimum when the transport's part of the function is quadratic, with these moments at the point.

    A Hessian that is known by its products alone is solved with only to the relative `accuracy`.
    """
    multipliers, epsilon = point.multipliers, point.epsilon
    if objective.proximal is not None:
        return Candidate(*objective.proximal.propose(multipliers, moments, hessian, epsilon, objective.absorbed))
    if objective.separable is not None:
        curvature = objective.separable.secants(objective.absorbed + multipliers, moments, hessian.diagonal / epsilon)
        hessian = hessian.shifted(epsilon * curvature)
    lower, upper = ((edge - multipliers) / epsilon for edge in (objective.lower, objective.upper))
    if isinstance(hessian.covariance, ProductCovariance):
        step = projected_minimum(hessian, point.candidate.slopes - moments, lower, upper, accuracy)
    else:
        step = box_minimum(hessian, point.candidate.slopes - moments, lower, upper)
    move = np.where(step <= lower, -np.inf, np.where(step >= upper, np.inf, epsilon * step))  # onto the very edge
    return objective.candidate(multipliers + move)
