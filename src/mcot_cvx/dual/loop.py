"""The one iteration loop: a `Direction` proposes multipliers, and a line search decides how far to go towards them.

The search backtracks from the full step `d` to the first share `t` that meets Armijo's condition,

    φ(u + t d) <= φ(u) + 0.001 t ∇φ(u) · d.

The loop ends when the duality gap and the violation meet the tolerance, at a limit, or on a proof of infeasibility.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NoReturn

import numpy as np

from mcot_cvx.dual.farkas import Watch
from mcot_cvx.dual.objective import SIGNIFICANT, Candidate, Objective, Pass, Point
from mcot_cvx.dual.strategy import FEW_CELLS
from mcot_cvx.errors import NotConvergedError
from mcot_cvx.options import Options

_COARSE = 1e-2  # the residual at which an epsilon on the way is left
_FAR_WITHIN = 0.1  # of the tolerance
_AIM = 0.3  # of the tolerance
_PROGRESS = 0.9  # of the least residual so far
# After so many iterations without progress, multipliers that add more logits than this are absorbed into the cost.
_NOISY_STALLS = 2
_NOISY_LOGIT = 10
_NOISY_LOGIT_WITH_PENALTY = 1  # which magnifies the rounding

_SUFFICIENT = 1e-3  # Armijo's share of the fall that the slope promises
_SHORTEST_CUT = 0.01  # of the last length
_LONGEST_CUT = 0.6
_MOST_CUTS = 60
_MODERATE = 1e3  # times the moments, for a conjugate's slope
_GRADIENT_ROUNDING = 1e-14  # of a moment, for each logit that the multipliers add


class Direction(ABC):
    """Where to go from a point. The loop, the line search and the continuation are the same for all."""

    name: str  # for `stats.details`
    max_iter: int  # unless the caller sets one
    patience: int  # iterations without progress, after which rounding is to blame
    memory = 1  # a step must fall below the largest of so many recent values
    boldness = 1.0  # by how much less than the usual its first epsilon may be

    def __init__(self, objective: Objective) -> None:
        self.objective = objective
        self.is_late: Callable[[], bool] = lambda: False  # the loop's clock, for a proposal that takes many passes

    def start(self, candidate: Candidate, epsilon: float) -> Point:
        """Evaluate the first point at an epsilon."""
        return self.objective.at(candidate, epsilon)

    @abstractmethod
    def propose(self, point: Point, goal: float | None) -> Candidate:
        """Where a full step would lead. A residual of `goal` is enough; with none, this epsilon is on the way."""

    def evaluation(self, point: Point) -> Pass | None:
        """What to gather at the end of the step from `point`, if more than the value and the gradient."""
        return None

    @abstractmethod
    def update(self, point: Point, proposal: Candidate, reached: Point, length: float) -> Point:
        """Learn from a step, of which the share `length` was taken. Returns `reached`, perhaps evaluated anew."""

    def is_near(self, point: Point, proposal: Candidate) -> bool:
        """Whether the point is close enough to the optimum to move on to a smaller epsilon."""
        return point.residual <= _COARSE

    def predict(self, point: Point, epsilon: float) -> Candidate:
        """A guess at the optimum for a smaller epsilon."""
        return point.candidate

    def close(self) -> None:  # noqa: B027
        """Free what the chunks hold for it."""


class Stopped(Exception):
    """The solve ends short of its tolerance, at `point`."""

    def __init__(self, reason: str, point: Point) -> None:
        super().__init__(reason)
        self.point = point


class Loop:
    """Counts iterations across the epsilons of a continuation, keeps to the limits and watches for infeasibility."""

    def __init__(self, direction: Direction, options: Options) -> None:
        self.objective = direction.objective
        self.direction = direction
        self.options = options
        self._max_iter = direction.max_iter if options.max_iter is None else options.max_iter
        self.history: list[tuple[float, float, float]] = []  # epsilon, gap and residual before each iteration
        self.steps: dict[str, int] = {}  # iterations, by the name of their direction
        self._line_search = _Backtracking(self.objective, direction.memory)
        self._watch = Watch(self.objective, options.tol)
        direction.is_late = lambda: options.seconds_left() <= 0

    def start(self, candidate: Candidate, epsilon: float) -> Point:
        self._line_search.restart()
        return self.direction.start(candidate, epsilon)

    def minimise(self, point: Point, tol: float | None, largest_logit: float = np.inf) -> Point:
        """Iterate to the tolerance or, with none, until the direction says that the optimum is near.

        Returns early once the multipliers add more than `largest_logit`. Raises `Stopped` at a limit, and
        `Infeasible` or `BoundsMoved` on a proof of infeasibility.
        """
        objective = self.objective
        direction = self.direction
        self._watch.look_first(point)
        # On a small problem one more step costs little, and turns "just within" into "far within".
        may_stop = objective.limits.program.summary.cells > FEW_CELLS
        noisy_logit = _NOISY_LOGIT if objective.convex is None else _NOISY_LOGIT_WITH_PENALTY
        stalls = 0
        least_residual = np.inf
        while objective.largest_logit(point) <= largest_logit:
            gap = objective.gap(point)
            goal = None
            if tol is not None:
                error = objective.error(point, gap, tol)
                if error <= tol:
                    if may_stop or error <= _FAR_WITHIN * tol or self._limit_reached():
                        break
                    may_stop = True
                if stalls >= direction.patience:
                    self.stop("rounding errors stopped its progress", point)
                if stalls >= _NOISY_STALLS and objective.largest_logit(point) > noisy_logit:
                    # Large multipliers and steep penalties need the moments' last digits, which large logits lose.
                    point = self.start(objective.absorb(point.candidate), point.epsilon)
                goal = _AIM * tol * min(1, point.residual / max(error, tol))
            elif stalls >= direction.patience:
                break

            try:
                proposal = direction.propose(point, goal)
            except NotConvergedError as fault:  # from the cone solver of a proximal step
                self.stop(self._limit_reached() or str(fault).rstrip("."), point)
            if tol is None and direction.is_near(point, proposal):
                break
            self._count(point, gap)
            reached, length = self._line_search.search(point, proposal, direction.evaluation(point))

            least_residual = min(least_residual, point.residual)
            has_fallen = not point.value - reached.value <= point.rounding
            stalls = 0 if has_fallen or reached.residual < _PROGRESS * least_residual else stalls + 1
            point = direction.update(point, proposal, reached, length)
        return point

    def stop(self, reason: str, point: Point) -> NoReturn:
        self._watch.look_last(point)
        raise Stopped(reason, point)

    def _limit_reached(self) -> str | None:
        if len(self.history) >= self._max_iter:
            return f"it reached max_iter={self._max_iter}"
        return None if self.options.time_limit is None else self.options.limit_reached(len(self.history))

    def _count(self, point: Point, gap: float) -> None:
        if reason := self._limit_reached():
            self.stop(reason, point)
        self._watch.look(point, len(self.history))
        self.history.append((point.epsilon, gap, point.residual))
        name = self.direction.name
        self.steps[name] = self.steps.get(name, 0) + 1
        if self.options.report is not None:
            self.options.report(len(self.history), max(gap, point.residual))


class _Backtracking:
    """Cuts the full step until the function falls below the largest of its last `memory` values."""

    def __init__(self, objective: Objective, memory: int) -> None:
        self._objective = objective
        self._memory = memory
        self._recent = [0.0]  # counted from the present one

    def restart(self) -> None:
        self._recent = [0.0]

    def search(self, point: Point, proposal: Candidate, evaluate: Pass | None) -> tuple[Point, float]:
        """The point reached and the share of the step taken. Only the full step is evaluated by `evaluate`."""
        objective = self._objective
        length = 1.0
        while objective.separable and not _is_moderate(point, proposal):
            proposal = objective.between(point.candidate, proposal, _LONGEST_CUT)
            length *= _LONGEST_CUT
        trial = objective.at(proposal, point.epsilon, evaluate)
        slope = objective.slope(point, proposal)
        # A step that does not point downhill is within the rounding of its own solve. If it is tiny, it may help.
        if slope >= 0 and not objective.proximal and trial.value > point.value + SIGNIFICANT * point.rounding:
            return point, _SHORTEST_CUT
        if not -np.inf < slope < 0:
            return trial, length
        share = 1.0
        for _ in range(_MOST_CUTS):
            change, noise = self._change(point, trial)
            if change <= max(self._recent) + _SUFFICIENT * share * slope + noise:
                self._recent = [value - change for value in (*self._recent, change)[-self._memory :]]
                break
            # Where the tangents at both ends cross: the exact minimum if the function is one sharp kink.
            rise = objective.slope(point, proposal, trial)
            crossing = (rise * share - change) / (rise - slope) if rise > slope else 0.0
            share = min(max(crossing, _SHORTEST_CUT * share), _LONGEST_CUT * share)
            trial = objective.at(objective.between(point.candidate, proposal, share), point.epsilon)
        return trial, length * share

    def _change(self, point: Point, trial: Point) -> tuple[float, float]:
        """The change in value and its noise. One too small to survive subtraction is taken from the gradients."""
        change = trial.value - point.value
        if self._objective.proximal or abs(change) > SIGNIFICANT * point.rounding:
            return change, point.rounding
        move = trial.multipliers - point.multipliers
        logits = 1 + self._objective.largest_logit(point)
        noise = _GRADIENT_ROUNDING * logits * float(np.abs(move).dot(point.sizes))
        return float(move.dot(point.gradient + trial.gradient)) / 2, noise


def _is_moderate(point: Point, proposal: Candidate) -> bool:
    """Whether a conjugate that grows exponentially is still small enough for the step to deserve a pass."""
    if np.array_equal(proposal.multipliers, point.multipliers):
        return True
    usual = 1 + np.abs(point.candidate.slopes).max() + np.abs(point.moments).max()
    with np.errstate(over="ignore", invalid="ignore"):
        return bool(np.abs(proposal.slopes).max() <= _MODERATE * usual)
