"""Damped Newton steps. The Hessian of the dual function is the covariance `C` of the rows, over epsilon.

With `g` the gradient, a step is `ε d`, where `d` minimises

    g · d + d' (C + damping) d / 2

within the box on the multipliers. A convex penalty adds its curvature to the diagonal, or has a proximal step of its
own. Where `C` costs more than a pass, it is reused for as long as the steps gain enough.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import lapack

from mcot_cvx.dual.damping import Damping, light_rows_lag
from mcot_cvx.dual.hessian import Covariance, Hessian, Solver, add_to_diagonal
from mcot_cvx.dual.loop import Direction
from mcot_cvx.dual.objective import Candidate, Objective, Pass, Point
from mcot_cvx.dual.products import ProductCovariance
from mcot_cvx.dual.quadratic import box_minimum, free_minimum
from mcot_cvx.dual.strategy import FEW_CELLS, Strategy
from mcot_cvx.dual.structures import Dense, Products, Structure
from mcot_cvx.model.data import Array

Secant = tuple[Array, Array]  # a step, in logits, and the fall in the moments that it caused

_NEAR = 0.01  # a residual from which Newton's method should converge fast
_LAST = 1e-5  # and one from which a single step should meet the tolerance
# What a step leaves of the residual.
_FAST = 0.1
_SLOW = 0.25
_STALE = 0.5
# Relative residuals of conjugate gradients.
_LOOSEST = 0.1
_TIGHTEST = 1e-3

_SHORT = 0.05  # mean square change in the logits
_HELD_BACK = 1e-4  # of the gradient, by the damping
_SOLVED = 1e-9  # a residual at which any step is short
_BOLDER = 2.0  # times the residual of a cautious guess, up to which a bold one is preferred
_NUDGE = 1e-3  # of epsilon, for the derivative of the moments
_LEAST_CURVATURE = 1e-12  # of the diagonal's; a secant with less left is a combination of the earlier ones


class Newton(Direction):
    max_iter = 1000
    patience = 25

    _covariance: Covariance  # at the last point that had one

    def __init__(self, objective: Objective, strategy: Strategy, structure: Structure) -> None:
        super().__init__(objective)
        self.strategy = strategy
        self.structure = structure
        self._damping = Damping(objective)
        self._reused_below = _NEAR if objective.limits.program.summary.cells > FEW_CELLS else _LAST
        self._is_fast = True  # whether the last step was
        self._is_fresh = True  # whether the covariance is the present point's
        self._cuts = 0  # steps that the line search cut short

    def start(self, candidate: Candidate, epsilon: float) -> Point:
        self._is_fast = True
        return self.adopt(self.objective.at(candidate, epsilon, self.structure.evaluate))

    def adopt(self, point: Point) -> Point:
        """Take the covariance from a point that the structure has evaluated."""
        self._covariance = self.structure.covariance(point)
        self._is_fresh = True
        self.name = f"proximal {self._covariance.name}" if self.objective.proximal else self._covariance.name
        return point

    def propose(self, point: Point, goal: float | None) -> Candidate:
        accuracy = _LOOSEST
        if goal is not None and point.residual > 0:
            # The root of the residual keeps convergence superlinear, and there is no use in passing the goal.
            accuracy = min(max(point.residual**0.5, goal / point.residual, _TIGHTEST), _LOOSEST)
        return self._step(point, point.moments, accuracy)

    def evaluation(self, point: Point) -> Pass | None:
        return None if self._hopes_to_reuse(point) else self.structure.evaluate

    def update(self, point: Point, proposal: Candidate, reached: Point, length: float) -> Point:
        has_covariance = length == 1 and not self._hopes_to_reuse(point)
        self._damping.update(point, proposal, reached, length)
        self._is_fast = reached.residual < _FAST * point.residual
        self._cuts += length < 1
        is_slow = self._is_fresh and point.residual < _NEAR and reached.residual > _SLOW * point.residual
        structure = self.structure
        is_rounded = is_slow and self._damping.is_rounded
        self.structure = self.strategy.following(structure, is_slow or self._cuts > 1, is_rounded)

        if self.structure is structure:
            if has_covariance:
                return self.adopt(reached)
            if length == 1 and self._reuse(point, reached):
                return reached
        return self.adopt(self.objective.at(reached.candidate, point.epsilon, self.structure.evaluate))

    def is_near(self, point: Point, proposal: Candidate) -> bool:
        """Whether the step moves the logits of the rows that are still undecided by much less than 1."""
        objective = self.objective
        if not math.isfinite(point.value) or (self._damping.has_light_rows(point) and light_rows_lag(objective, point)):
            return False
        if point.residual < _SOLVED:
            return True
        undecided = point.epsilon * (self._covariance.diagonal / objective.mean_square).sum() / objective.size
        is_short = -objective.slope(point, proposal) <= _SHORT * undecided
        # Where the function is flat only the damping keeps a step short, and the way may still be long.
        held_back = np.abs(proposal.multipliers - point.multipliers) @ self._damping.latest / objective.size
        return bool(is_short and held_back <= _HELD_BACK * undecided)

    def predict(self, point: Point, epsilon: float) -> Candidate:
        """Follow the tangent of the path of optima. The path ends in a straight line."""
        self._damping.jump()
        if epsilon == point.epsilon:
            return self._step(point, point.moments, _LOOSEST)
        nearby = self.objective.at(point.candidate, point.epsilon * (1 - _NUDGE))
        moments = point.moments + (nearby.moments - point.moments) * ((1 - epsilon / point.epsilon) / _NUDGE)
        bold = self._step(point, moments, _LOOSEST)
        if not self._damping.has_light_rows(point):
            return bold
        # Waiting for light rows has left almost no damping. That suits the weak links between them, but the guess
        # may run far along a flat direction, and then the mass pours into a bin that was too empty to follow.
        cautious = self._step(replace(point, residual=1.0), moments, _LOOSEST)
        if self.objective.at(bold, epsilon).residual <= _BOLDER * self.objective.at(cautious, epsilon).residual:
            return bold
        return cautious

    def close(self) -> None:
        self.structure.close()

    def _step(self, point: Point, moments: Array, accuracy: float) -> Candidate:
        covariance = self._covariance
        if isinstance(covariance, ProductCovariance):
            covariance.begin_step(0.0 if self.objective.proximal else accuracy, self.is_late)
        hessian = Hessian(covariance, self._damping.at(point, covariance))
        return model_minimum(self.objective, point, moments, hessian)

    def _is_expensive(self) -> bool:
        return isinstance(self.structure, Dense) and self.strategy.is_covariance_expensive

    def _hopes_to_reuse(self, point: Point) -> bool:
        """Whether the pass at the end of this step leaves the covariance out."""
        is_near = self._is_fast and point.residual < self._reused_below
        # Keeping the plan, as products do, costs next to nothing.
        return not isinstance(self.structure, Products) if is_near else self._is_expensive()

    def _reuse(self, point: Point, reached: Point) -> bool:
        """Keep the covariance for one more step, if this one gained enough. An expensive one learns from the step."""
        if self._is_expensive():
            enough = _FAST if point.residual > _NEAR else _SLOW
            if reached.residual > enough * point.residual:
                return False
            self._covariance = SecantCovariance(self._covariance, [secant_between(point, reached)])
        elif reached.residual > _STALE * point.residual:
            return False
        self._is_fresh = False
        return True


def model_minimum(objective: Objective, point: Point, moments: Array, hessian: Hessian) -> Candidate:
    """The minimum when the transport's part of the function is quadratic, with these moments at the point."""
    multipliers = point.multipliers
    epsilon = point.epsilon
    if objective.proximal is not None:
        return Candidate(*objective.proximal.propose(multipliers, moments, hessian, epsilon, objective.absorbed))
    if objective.separable is not None:
        curvature = objective.separable.secants(objective.absorbed + multipliers, moments, hessian.diagonal / epsilon)
        hessian = hessian.shifted(epsilon * curvature)
    gradient = point.candidate.slopes - moments
    if not objective.terms.has_box and not hessian.covariance.accuracy:
        return objective.candidate(multipliers + epsilon * free_minimum(hessian, gradient))
    lower = (objective.lower - multipliers) / epsilon
    upper = (objective.upper - multipliers) / epsilon
    step = box_minimum(hessian, gradient, lower, upper)
    move = epsilon * step
    # These land on the very edge of the box, whatever the rounding.
    move[step >= upper] = np.inf
    move[step <= lower] = -np.inf
    return objective.candidate(multipliers + move)


class SecantCovariance(Covariance):
    """A covariance `B` after a BFGS update for each secant `(s, y)`: `B + y y' / (s · y) - Bs (Bs)' / (s · Bs)`."""

    def __init__(self, base: Covariance, secants: Sequence[Secant]) -> None:
        self._base = base
        self.name = base.name
        self.diagonal = base.diagonal
        self.rounding = base.rounding
        vectors = np.empty((2 * len(secants), len(self.diagonal)))
        signs = np.tile([1.0, -1.0], len(secants))
        rank = 0
        for step, change in secants:
            expected = base.times(step) + (signs[:rank] * (vectors[:rank] @ step)) @ vectors[:rank]
            curvature = step @ change
            expected_curvature = step @ expected
            if min(curvature, expected_curvature) > _LEAST_CURVATURE * (step @ (self.diagonal * step)):
                vectors[rank] = change / np.sqrt(curvature)
                vectors[rank + 1] = expected / np.sqrt(expected_curvature)
                rank += 2
        self._vectors = vectors[:rank]
        self._signs = signs[:rank]

    def times(self, vector: Array) -> Array:
        return self._base.times(vector) + (self._signs * (self._vectors @ vector)) @ self._vectors

    def solver(self, rows: Array, damping: Array) -> Solver:
        """By Woodbury's identity."""
        solve = self._base.solver(rows, damping)
        vectors = self._vectors[:, rows]
        if not len(vectors):
            return solve
        solved = np.array([solve(vector) for vector in vectors])
        factor, pivots, is_singular = lapack.dgetrf(add_to_diagonal(solved @ vectors.T, self._signs))
        if is_singular:
            return solve
        return lambda right: solve(right) - lapack.dgetrs(factor, pivots, solved @ right)[0] @ solved


def secant_between(before: Point, after: Point) -> Secant:
    return (after.multipliers - before.multipliers) / before.epsilon, before.moments - after.moments
