"""The paper's Algorithm 1: normalise the rows, then take a projected gradient step on the multipliers.

As printed it takes a unit step, which diverges for small epsilon. Here the step length comes from the last
two gradients (Barzilai and Borwein), and the step rule asks only for a fall below the function's recent values.
"""

import numpy as np

from mcot_cvx.dual.direction import Direction
from mcot_cvx.dual.point import Candidate, Point

MEMORY = 20  # values that the step rule looks back on
_MOST_GROWTH = 1e3  # of the length in one step, where the function is flat
_LONGEST = 1e30


class Gradient(Direction):
    name, max_iter, patience = "gradient", 100_000, 100_000

    def start(self, candidate: Candidate, epsilon: float) -> Point:
        self._unit, self._length = epsilon / self.objective.mean_square, 1.0
        return super().start(candidate, epsilon)

    def propose(self, point: Point, goal: float | None) -> Candidate:
        return self.objective.candidate(point.multipliers - self._length * self._unit * point.gradient)

    def update(self, point: Point, proposal: Candidate, reached: Point, length: float) -> Point:
        move = reached.multipliers - point.multipliers
        curvature = move @ (reached.gradient - point.gradient)
        secant = move @ (move / self._unit) / curvature if curvature > 0 else np.inf
        self._length = min(secant, _MOST_GROWTH * length * self._length, _LONGEST)
        return reached
