"""Damped Newton steps on the dual, with the covariance of the features as the Hessian."""

from dataclasses import replace

import numpy as np

from mcot_cvx.dual.direction import SMALL, Direction
from mcot_cvx.dual.directions.damping import Damping
from mcot_cvx.dual.hessian import Covariance, Hessian
from mcot_cvx.dual.hessians.products import ProductCovariance
from mcot_cvx.dual.hessians.secant import SecantCovariance, secant_pair
from mcot_cvx.dual.light_rows import has_light_rows, lags
from mcot_cvx.dual.objective import Objective, Pass
from mcot_cvx.dual.point import Candidate, Point
from mcot_cvx.dual.projected import projected_minimum
from mcot_cvx.dual.quadratic import box_minimum
from mcot_cvx.dual.strategy import Strategy
from mcot_cvx.dual.structures import Products, Structure
from mcot_cvx.model.data import Array

_NEAR = 0.01  # a residual from which Newton's method should converge fast
# What a step leaves of the residual. On a large problem the covariance is kept while that is little.
_FAST, _SLOW, _STALE = 0.1, 0.25, 0.5
_SHORT = 0.05  # mean square change in the logits
_HELD_BACK = 1e-4  # of the gradient, by the damping
_SOLVED = 1e-9  # a residual at which any step is short
_ROUGHEST, _FINEST = 0.1, 1e-3  # relative residuals of conjugate gradients
_BOLDER = 2.0  # times the residual of a cautious guess, up to which a bold one is preferred
_NUDGE = 1e-3  # of epsilon, for the derivative of the moments


class Newton(Direction):
    max_iter, patience = 1000, 25

    _covariance: Covariance  # at the last point that had one

    def __init__(self, objective: Objective, strategy: Strategy, structure: Structure) -> None:
        super().__init__(objective)
        self.strategy, self.structure = strategy, structure
        self._damping, self._is_gaining = Damping(objective), True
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
        keeps = self._is_large and self._is_gaining and point.residual < _NEAR
        keeps = keeps or self.strategy.is_dear(self.structure)
        return None if keeps and not isinstance(self.structure, Products) else self.structure.evaluate

    def update(self, point: Point, proposal: Candidate, reached: Point, length: float) -> Point:
        is_gathered, before = length == 1 and self.evaluation(point) is not None, self.structure
        self._is_gaining, self._cuts = reached.residual < _FAST * point.residual, self._cuts + (length < 1)
        self._damping.update(point, proposal, reached, length)
        is_slow = self._is_fresh and point.residual < min(_NEAR, reached.residual / _SLOW)
        self.structure = self.strategy.instead(before, is_slow or self._cuts > 1, is_slow and self._damping.is_rounded)
        if is_gathered and self.structure is before:
            return self.adopt(reached)
        is_dear = self.strategy.is_dear(before)
        enough = _STALE if not is_dear else _FAST if point.residual > _NEAR else _SLOW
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
        if not np.isfinite(point.value) or lags(self.objective, point):
            return False
        undecided = point.epsilon * np.mean(self._covariance.diagonal / self.objective.mean_square)
        # Where the function is flat only the damping keeps a step short, and the way may still be long.
        held_back = np.abs(proposal.multipliers - point.multipliers) @ self._damping.latest / self.objective.size
        is_short = -self.objective.slope(point, proposal) <= _SHORT * undecided
        return bool(point.residual < _SOLVED or (is_short and held_back <= _HELD_BACK * undecided))

    def predict(self, point: Point, epsilon: float) -> Candidate:
        """Follow the tangent of the path of optima. The path ends in a straight line."""
        drift = 0.0
        if epsilon != point.epsilon:
            nearby = self.objective.at(point.candidate, point.epsilon * (1 - _NUDGE))
            drift = (nearby.moments - point.moments) * ((1 - epsilon / point.epsilon) / _NUDGE)
        self._damping.jump()
        guess = self._step(point, point.moments + drift, _ROUGHEST)
        if epsilon == point.epsilon or not has_light_rows(self.objective, point):
            return guess
        # Waiting for light rows has left almost no damping. That suits the weak links between them, but the guess
        # may run far along a flat direction, and then the mass pours into a bin that was too empty to follow.
        cautious = self._step(replace(point, residual=1.0), point.moments + drift, _ROUGHEST)
        residuals = [self.objective.at(each, epsilon).residual for each in (guess, cautious)]
        return guess if residuals[0] <= _BOLDER * residuals[1] else cautious

    def adopt(self, point: Point) -> Point:
        """Take the covariance from a point that the structure has evaluated."""
        self._covariance, self._is_fresh = self.structure.covariance(point), True
        self.name = f"{'proximal ' if self.objective.proximal else ''}{self._covariance.name}"
        if isinstance(self._covariance, ProductCovariance):
            self._covariance.is_late = self.is_late
        return point

    def _step(self, point: Point, moments: Array, accuracy: float) -> Candidate:
        hessian = Hessian(self._covariance, self._damping.at(point, self._covariance))
        return model_minimum(self.objective, point, moments, hessian, accuracy)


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
