"""Continuation in epsilon.

Newton's method converges fast only within a few logits of the optimum, and a logit is worth epsilon. So the loop begins
at an epsilon near the typical cost, where the optimum is near, and is led down to the one asked for. Each stage divides
epsilon by about four, and starts from the direction's prediction.
"""

import math
from typing import NamedTuple

from mcot_cvx.dual.loop import Loop
from mcot_cvx.dual.objective import Candidate, Objective, Point
from mcot_cvx.lowering.cost_scales import APART
from mcot_cvx.model.data import Array

RAISE_ABOVE = 50  # logits: multipliers that grow by this much at the first epsilon need a larger one
LARGEST_PAYABLE = 1e150  # the square of a larger multiplier is no float

_FIRST_EPSILON = 0.3  # of the typical cost
_LARGEST_EPSILON = 0.1  # of the largest cost
_LEAST_RAISE = 2.5
_SHRINK = 0.25  # of epsilon, from one stage to the next
_BOLDEST_SHRINK = 1e-3  # after stages that needed no iteration
_ABSORB_ABOVE = 1e4  # logits this large have lost enough digits to matter
_NEGLIGIBLE = 1e-3  # of the tolerance: what a smaller epsilon could still change in the value
_OUTGROWN = 1e7  # times the costs below a ban: multipliers this large are on their way to it

_NOT_WORTH_A_STAGE = 1.3  # times epsilon
_NOT_WORTH_A_COLD_STAGE = 2.0  # whose tangent and new start take two passes, and save fewer iterations
_USEFUL = 0.1  # the residual of a warm start that is kept however large its multipliers are
_FEW_ROWS = 10  # times the mean residual of a warm start: a larger one is that of a few rows only


class Path(NamedTuple):
    """Where a continuation begins and how far it may rise, while the plan avoids the costs from `ban` up."""

    first_epsilon: float
    largest_epsilon: float
    largest_score: float = math.inf  # of the multipliers
    ban: float = math.inf


class Outgrown(Exception):
    """The multipliers at `point` have passed the `Path`'s largest score, so some banned cell is needed."""

    def __init__(self, point: Point) -> None:
        super().__init__()
        self.point = point


def paths(objective: Objective, epsilon: float) -> list[Path]:
    """One for each scale of the costs. A path that began among the bans would leave its multipliers up there."""
    program = objective.limits.program
    steepest = objective.terms.largest_price
    if objective.convex is not None:
        steepest = max(steepest, objective.convex.steepness)
    if not objective.size:
        return [Path(0.0, _LARGEST_EPSILON * max(program.summary.largest_cost, steepest))]
    scales = program.costs.scales_beside(epsilon)
    bans = [above.least for above in scales[1:]] + [math.inf]
    found = []
    for scale, ban in zip(scales, bans, strict=True):
        if ban / APART > epsilon:
            most = min(_OUTGROWN * max(scale.largest, epsilon), ban) if ban < math.inf else ban
            largest_epsilon = _LARGEST_EPSILON * min(max(scale.largest, steepest), most)
            largest_score = max(most, min(steepest * _OUTGROWN, ban))
            found.append(Path(_FIRST_EPSILON * scale.typical, largest_epsilon, largest_score, ban))
    return found


def warm_point(loop: Loop, start: Array, epsilon: float, path: Path) -> Point | None:
    """These multipliers, at an epsilon large enough for the rest of the way to look short. None if they are no use."""
    objective = loop.objective
    point = _start_at(loop, objective.scaled(start), epsilon)
    # A few rows that are far off, such as those new to a receding horizon, do not spoil the others.
    residual = point.residual
    if objective.size > _FEW_ROWS:
        residual = min(residual, _FEW_ROWS * float(point.residuals.sum()) / objective.size)
    first = residual * (path.first_epsilon / loop.direction.boldness)
    is_useful = residual < _USEFUL
    if first <= _NOT_WORTH_A_STAGE * epsilon and (is_useful or objective.largest_logit(point) < 2 * RAISE_ABOVE):
        return point
    is_moderate = objective.largest_score(point.multipliers) < RAISE_ABOVE * first
    if is_useful or (residual < 1 and is_moderate):
        return loop.start(point.candidate, first)
    objective.release()
    return None


def cold_epsilon(loop: Loop, cold: Candidate, epsilon: float, path: Path) -> float:
    """The first epsilon of a cold start. A penalty's slope there acts as a cost."""
    slope = loop.objective.largest_score(cold.multipliers)
    first = max(path.first_epsilon / loop.direction.boldness, slope / RAISE_ABOVE)
    return first if first > _NOT_WORTH_A_COLD_STAGE * epsilon else epsilon


def follow_path(loop: Loop, point: Point, epsilon: float, tol: float | None, path: Path) -> Point:
    """From a point at any epsilon to the optimum at this one; with no `tol`, to somewhere near it."""
    objective = loop.objective
    is_first = True
    shrink = _SHRINK
    while True:
        last = max(epsilon, _NEGLIGIBLE * loop.options.tol * point.cost)
        is_last = point.epsilon <= (last if last == epsilon else 2 * last)
        # Multipliers that outgrow the first epsilon are climbing to costs far above the typical one.
        may_raise = is_first and path.largest_epsilon > 2 * point.epsilon
        most = RAISE_ABOVE + 1.5 * objective.largest_logit(point) if may_raise else 2 * _ABSORB_ABOVE
        iterations = len(loop.history)
        point = loop.minimise(point, tol if is_last else None, most)

        logit = objective.largest_logit(point)
        if logit > most:
            if objective.largest_score(objective.absorbed + point.multipliers) > path.largest_score:
                raise Outgrown(point)
            following = point.epsilon
            if may_raise:
                following = min(following * max(_LEAST_RAISE, logit / (2 * RAISE_ABOVE)), path.largest_epsilon)
            point = _start_at(loop, point.candidate, following)
        elif is_last:
            return point
        else:
            is_first = False
            shrink = max(shrink**2, _BOLDEST_SHRINK) if len(loop.history) == iterations else _SHRINK
            stages = math.ceil(math.log(last / point.epsilon) / math.log(shrink) - 0.2)  # none for a small remainder
            following = last if stages <= 1 else point.epsilon * (last / point.epsilon) ** (1 / stages)
            point = _start_at(loop, loop.direction.predict(point, following), following)


def _start_at(loop: Loop, candidate: Candidate, epsilon: float) -> Point:
    objective = loop.objective
    if objective.largest_score(candidate.multipliers) > _ABSORB_ABOVE * epsilon:
        candidate = objective.absorb(candidate)
    return loop.start(candidate, epsilon)
