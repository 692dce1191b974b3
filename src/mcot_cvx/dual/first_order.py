"""Directions that need nothing but gradients: the paper's Algorithm 1, and limited-memory BFGS."""

from collections import deque

import numpy as np

from mcot_cvx.dual.hessian import Covariance, Hessian, Solver
from mcot_cvx.dual.loop import Direction
from mcot_cvx.dual.newton import Secant, SecantCovariance, model_minimum, secant_between
from mcot_cvx.dual.objective import Candidate, Objective, Point
from mcot_cvx.model.data import Array

_MOST_GROWTH = 1e3  # of a gradient step's length from one to the next, where the function is flat
_LONGEST = 1e30

_SECANTS = 20  # that BFGS remembers
_FLAT = 1e-10  # of the expected curvature: less is rounding
_MOST_FALL = 0.1  # of the diagonal in one step, so that steps lengthen by degrees where the function is flat
_LEAST_SCALE = 1e-30


class Gradient(Direction):
    """Algorithm 1: normalise the rows, then take a projected gradient step on the multipliers.

    As printed it takes a unit step, which diverges for small epsilon. Here the length is Barzilai and Borwein's,
    `s · s / s · y` for the last move `s` and the change `y` in the gradient, and the line search is not monotone.
    """

    name = "gradient"
    max_iter = 100_000
    patience = 100_000
    memory = 20

    def start(self, candidate: Candidate, epsilon: float) -> Point:
        self._unit = epsilon / self.objective.mean_square
        self._length = 1.0
        return super().start(candidate, epsilon)

    def propose(self, point: Point, goal: float | None) -> Candidate:
        return self.objective.candidate(point.multipliers - self._length * self._unit * point.gradient)

    def update(self, point: Point, proposal: Candidate, reached: Point, length: float) -> Point:
        move = reached.multipliers - point.multipliers
        curvature = move @ (reached.gradient - point.gradient)
        secant = move @ (move / self._unit) / curvature if curvature > 0 else np.inf
        self._length = min(secant, _MOST_GROWTH * length * self._length, _LONGEST)
        return reached


class QuasiNewton(Direction):
    """Newton's step, with a diagonal and the last few secants in place of the covariance."""

    name = "quasi-Newton"
    max_iter = 20_000
    patience = 300

    def __init__(self, objective: Objective) -> None:
        super().__init__(objective)
        self._secants: deque[Secant] = deque(maxlen=_SECANTS)
        self._scale = 1.0  # of the mean squares, which make the diagonal

    def start(self, candidate: Candidate, epsilon: float) -> Point:
        self._secants.clear()
        return super().start(candidate, epsilon)

    def propose(self, point: Point, goal: float | None) -> Candidate:
        objective = self.objective
        diagonal = self._scale * objective.mean_square
        hessian = Hessian(SecantCovariance(_DiagonalCovariance(diagonal), self._secants), _FLAT * diagonal)
        proposal = model_minimum(objective, point, point.moments, hessian)
        if not self._secants or objective.slope(point, proposal) < 0:
            return proposal
        self._secants.clear()  # rounding has spoilt the estimate
        return self.propose(point, goal)

    def update(self, point: Point, proposal: Candidate, reached: Point, length: float) -> Point:
        step, change = secant_between(point, reached)
        mean_square = self.objective.mean_square
        curvature = step @ change
        scale = 0.0
        if curvature > _FLAT * self._scale * (step @ (mean_square * step)):
            self._secants.append((step, change))
            scale = (change * (step != 0)) @ (change / mean_square) / curvature
        self._scale = max(scale, _MOST_FALL * self._scale, _LEAST_SCALE)
        return reached


class _DiagonalCovariance(Covariance):
    name = QuasiNewton.name

    def __init__(self, diagonal: Array) -> None:
        self.diagonal = diagonal

    def times(self, vector: Array) -> Array:
        return self.diagonal * vector

    def solver(self, rows: Array, damping: Array) -> Solver:
        diagonal = (self.diagonal + damping)[rows]
        return lambda right: right / diagonal
