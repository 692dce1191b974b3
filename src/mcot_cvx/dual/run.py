"""The bookkeeping of one solve: iterations, limits, progress and the watch for infeasibility."""

import numpy as np

from mcot_cvx.dual.objective import Objective, Point
from mcot_cvx.lowering.answer import Answer
from mcot_cvx.model.data import Array
from mcot_cvx.options import Options


class Stopped(Exception):
    """The solve ends short of its tolerance, at `point`."""

    def __init__(self, reason: str, point: Point) -> None:
        super().__init__(reason)
        self.point = point


class Run:
    def __init__(self, objective: Objective, options: Options, default_max_iter: int) -> None:
        self.objective, self.options = objective, options
        self.max_iter = default_max_iter if options.max_iter is None else options.max_iter
        self.history: list[tuple[float, float, float]] = []
        self._last_look: Array = np.zeros(len(objective.rows))
        self._next_look, self._last_residual = 4, np.inf

    def is_spent(self) -> bool:
        return len(self.history) >= self.max_iter or self.options.seconds_left() <= 0

    def begin_iteration(self, point: Point, residual: float) -> Point:
        """Raises `Stopped` at a limit and `Infeasible` on a proof. Returns the point to go on from."""
        iterations = len(self.history)
        if iterations >= self._next_look:
            self._next_look = iterations + max(3, iterations // 8)
            point = self._look_for_infeasibility(point, residual)
        if iterations >= self.max_iter:
            raise Stopped(f"it reached max_iter={self.max_iter}", point)
        if self.options.seconds_left() <= 0:
            raise Stopped(f"it reached time_limit={self.options.time_limit:g} s", point)
        gap = self.objective.gap(point)
        self.history.append((point.epsilon, gap, residual))
        if self.options.report is not None:
            self.options.report(iterations + 1, max(gap, residual))
        return point

    def _look_for_infeasibility(self, point: Point, residual: float) -> Point:
        """On an infeasible problem the residual stays while the multipliers run off along a Farkas certificate."""
        objective = self.objective
        multipliers = objective.anchor + point.multipliers
        directions = (multipliers - self._last_look, multipliers) if residual > 0.2 * self._last_residual else ()
        self._last_look, self._last_residual = multipliers, residual
        if any(objective.test_direction(direction, self.options.tol) for direction in directions):
            return objective.at(objective.candidate(point.multipliers), point.epsilon)
        return point

    def answer(self, point: Point, epsilon: float, failure: str | None = None) -> Answer:
        details = {"passes": self.objective.passes, "history": tuple(self.history)}
        return self.objective.answer(point, epsilon, len(self.history), failure, details)
