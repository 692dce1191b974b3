"""The one iteration loop. It is handed an objective, a direction and a step rule."""

from typing import NoReturn

import numpy as np

from mcot_cvx.dual.direction import SMALL, Direction
from mcot_cvx.dual.farkas import Watch
from mcot_cvx.dual.line_search import Backtracking
from mcot_cvx.dual.objective import Objective
from mcot_cvx.dual.point import Candidate, Point
from mcot_cvx.errors import NotConvergedError
from mcot_cvx.options import Options

_FAR_WITHIN = 0.1  # of the tolerance
_AIM = 0.3  # of the tolerance
_BLURRING = {False: 10, True: 1}  # logits, by whether there is a penalty to magnify the blur
_NOISY = 2  # iterations without progress
_PROGRESS = 0.9  # of the least residual so far


class Stopped(Exception):
    """The solve ends short of its tolerance, at `point`."""

    def __init__(self, reason: str, point: Point) -> None:
        super().__init__(reason)
        self.point = point


class Loop:
    """Counts iterations across the epsilons of a continuation, keeps to the limits and watches for infeasibility."""

    def __init__(self, objective: Objective, direction: Direction, step_rule: Backtracking, options: Options) -> None:
        self.objective, self.direction, self.step_rule, self.options = objective, direction, step_rule, options
        self.max_iter = direction.max_iter if options.max_iter is None else options.max_iter
        self.history: list[tuple[float, float, float]] = []  # epsilon, gap and residual before each iteration
        self.steps: dict[str, int] = {}  # iterations, by the name of their direction
        self._watch = Watch(objective, options.tol)
        direction.is_late = lambda: options.seconds_left() <= 0

    def start(self, candidate: Candidate, epsilon: float) -> Point:
        self.step_rule.restart()
        return self.direction.start(candidate, epsilon)

    def minimise(self, point: Point, tol: float | None, largest_logit: float = np.inf) -> Point:
        """Iterate to the tolerance or, with none, until the direction says that the optimum is near.

        Returns early once the multipliers add more than `largest_logit`. Raises `Stopped` at a limit, and
        `Infeasible` or `BoundsMoved` on a proof of infeasibility.
        """
        objective, direction = self.objective, self.direction
        self._watch.look_first(point)
        # On a small problem one more step costs little, and turns "just within" into "far within".
        may_stop, stalls, least_residual = objective.limits.program.summary.cells > SMALL, 0, np.inf
        blurring = _BLURRING[objective.convex is not None]
        while objective.largest_logit(point) <= largest_logit:
            if tol is not None and (error := objective.error(point, tol)) <= tol:
                if may_stop or error <= _FAR_WITHIN * tol or self._limit_reached():
                    break
                may_stop = True
            if stalls >= direction.patience:
                if tol is None:
                    break
                self.stop("rounding errors stopped its progress", point)
            if stalls >= _NOISY and tol is not None and objective.largest_logit(point) > blurring:
                # Large multipliers and steep penalties need the last digits of the moments, which large logits blur.
                point = self.start(objective.absorb(point.candidate), point.epsilon)
            goal = None if tol is None else _AIM * tol * min(1, point.residual / max(error, tol))
            try:
                proposal = direction.propose(point, goal)
            except NotConvergedError as fault:  # from the cone solver of a proximal step
                self.stop(self._limit_reached() or str(fault).rstrip("."), point)
            if tol is None and direction.is_near(point, proposal):
                break
            self._count(point)
            reached, length = self.step_rule.search(point, proposal, direction.evaluation(point))
            least_residual = min(least_residual, point.residual)
            has_fallen = not point.value - reached.value <= point.rounding
            stalls = 0 if has_fallen or reached.residual < _PROGRESS * least_residual else stalls + 1
            point = direction.update(point, proposal, reached, length)
        return point

    def _limit_reached(self) -> str | None:
        if len(self.history) >= self.max_iter:
            return f"it reached max_iter={self.max_iter}"
        return f"it reached time_limit={self.options.time_limit:g} s" if self.options.seconds_left() <= 0 else None

    def stop(self, reason: str, point: Point) -> NoReturn:
        self._watch.look_last(point)
        raise Stopped(reason, point)

    def _count(self, point: Point) -> None:
        if reason := self._limit_reached():
            self.stop(reason, point)
        self._watch.look(point, len(self.history))
        gap, name = self.objective.gap(point), self.direction.name
        self.history.append((point.epsilon, gap, point.residual))
        self.steps[name] = self.steps.get(name, 0) + 1
        if self.options.report is not None:
            self.options.report(len(self.history), max(gap, point.residual))
