"""Limited-memory BFGS steps in a box, for many moments on a space that has no cheap Hessian."""

from collections import deque

from mcot_cvx.dual.direction import Direction
from mcot_cvx.dual.directions.newton import model_minimum
from mcot_cvx.dual.hessian import Hessian
from mcot_cvx.dual.hessians.secant import DiagonalCovariance, Pair, SecantCovariance, secant_pair
from mcot_cvx.dual.objective import Objective
from mcot_cvx.dual.point import Candidate, Point

_MEMORY = 20  # steps
_FLAT = 1e-10  # of the expected curvature: less is rounding
_MOST_FALL = 0.1  # of the diagonal in one step, so that steps lengthen by degrees where the function is flat
_LEAST_SCALE = 1e-30


class QuasiNewton(Direction):
    name, max_iter, patience = DiagonalCovariance.name, 20_000, 300

    def __init__(self, objective: Objective) -> None:
        super().__init__(objective)
        self._pairs: deque[Pair] = deque(maxlen=_MEMORY)
        self._scale = 1.0  # of the mean squares, which make the estimate's diagonal

    def start(self, candidate: Candidate, epsilon: float) -> Point:
        self._pairs.clear()
        return super().start(candidate, epsilon)

    def propose(self, point: Point, goal: float | None) -> Candidate:
        objective = self.objective
        while True:
            diagonal = self._scale * objective.mean_square
            hessian = Hessian(SecantCovariance(DiagonalCovariance(diagonal), self._pairs), _FLAT * diagonal)
            proposal = model_minimum(objective, point, point.moments, hessian)
            if not self._pairs or objective.slope(point, proposal) < 0:
                return proposal
            self._pairs.clear()  # rounding has spoilt the estimate

    def update(self, point: Point, proposal: Candidate, reached: Point, length: float) -> Point:
        step, change = secant_pair(point, reached)
        mean_square, scale = self.objective.mean_square, 0.0
        if (curvature := step @ change) > _FLAT * self._scale * (step @ (mean_square * step)):
            self._pairs.append((step, change))
            scale = (change * (step != 0)) @ (change / mean_square) / curvature
        self._scale = max(scale, _MOST_FALL * self._scale, _LEAST_SCALE)
        return reached
