"""The bookkeeping of one solve: iterations, limits, progress and the watch for infeasibility."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from mcot_cvx.dual import farkas
from mcot_cvx.dual.gibbs import tilted_kernel
from mcot_cvx.dual.objective import Objective
from mcot_cvx.dual.point import Point
from mcot_cvx.lowering.answer import Answer
from mcot_cvx.model.data import Array
from mcot_cvx.options import Options


class Stopped(Exception):
    """The solve ends short of its tolerance, at `point`."""

    def __init__(self, reason: str, point: Point) -> None:
        super().__init__(reason)
        self.point = point


class Restart(Exception):
    """The bounds have moved by a hair (see `farkas.try_linear`), so the multipliers have overshot."""


class Run:
    def __init__(self, objective: Objective, options: Options, default_max_iter: int) -> None:
        self.objective, self.options = objective, options
        self.max_iter = default_max_iter if options.max_iter is None else options.max_iter
        self.history: list[tuple[float, float, float]] = []  # epsilon, gap and residual before each iteration
        self.covariance: Array | None = None  # of the features: the latest that the method computed
        self.normal: Callable[[Array, Array], tuple[Array, float]] | None = None  # of the convex sets: see `Step`
        self._last_look: Array = np.zeros(len(objective.rows))
        self._next_look, self._last_residual = 4, np.inf

    def is_spent(self) -> bool:
        return len(self.history) >= self.max_iter or self.options.seconds_left() <= 0

    def begin_iteration(self, point: Point, residual: float) -> None:
        """Raises `Stopped` at a limit, and `Infeasible` or `Restart` on a proof of infeasibility."""
        iterations = len(self.history)
        if iterations >= self._next_look:
            self._next_look = iterations + max(3, iterations // 8)
            self._look_for_infeasibility(point, residual)
        if iterations >= self.max_iter:
            raise Stopped(f"it reached max_iter={self.max_iter}", point)
        if self.options.seconds_left() <= 0:
            raise Stopped(f"it reached time_limit={self.options.time_limit:g} s", point)
        gap = self.objective.gap(point)
        self.history.append((point.epsilon, gap, residual))
        if self.options.report is not None:
            self.options.report(iterations + 1, max(gap, residual))

    def _look_for_infeasibility(self, point: Point, residual: float) -> None:
        """On an infeasible problem the residual stays while the multipliers run off along a Farkas certificate."""
        objective = self.objective
        multipliers = objective.anchor + point.multipliers
        directions = (multipliers - self._last_look, multipliers) if residual > 0.2 * self._last_residual else ()
        self._last_look, self._last_residual = multipliers, residual
        if self.normal is not None:
            for direction in directions:
                bent, reach = self.normal(farkas.hard_part(objective, direction), point.moments)
                farkas.try_with_sets(objective, bent, reach, self.options.tol)
        if any(farkas.try_linear(objective, direction, self.options.tol) for direction in directions):
            objective.reset()
            raise Restart

    def finish(self, attempt: Callable[[Array | None], Point], start: Array | None, epsilon: float) -> Answer:
        """The answer that `attempt(start)` comes to, converged or not."""
        while True:
            try:
                return self._answer(attempt(start), epsilon)
            except Restart:
                start = None
            except Stopped as stop:
                return self._answer(stop.point, epsilon, str(stop))

    def _answer(self, point: Point, epsilon: float, failure: str | None = None) -> Answer:
        objective, sums = self.objective, replace(point.sums, covariance=self.covariance)
        return Answer(
            epsilon=point.epsilon,
            multipliers=objective.in_user_units(point.multipliers),
            means=sums.means,
            transport_cost=objective.limits.program.summary.least_cost + point.cost,
            kl=point.kl,
            penalty=objective.penalty(point),
            gap=objective.gap_at(point, epsilon),
            violation=objective.violation(point, self.options.tol),
            kernel=partial(tilted_kernel, tilt=point.tilt),
            iterations=len(self.history),
            failure=failure,
            details={"passes": objective.passes, "history": tuple(self.history)},
            state=None if self.covariance is None else (point.tilt, sums),
        )
