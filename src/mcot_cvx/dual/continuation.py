"""The one continuation: the loop is led down from an epsilon at which the optimum is near to the one asked for."""

import math
from typing import NamedTuple

from mcot_cvx.dual.loop import Loop
from mcot_cvx.dual.objective import Objective
from mcot_cvx.dual.point import Candidate, Point
from mcot_cvx.lowering.cost_scales import APART

_FIRST_EPSILON = 0.3  # of the typical cost
RAISE_ABOVE = 50  # logits: multipliers that grow by this much at the first epsilon need a larger one
_LARGEST_EPSILON = 0.1  # of the largest cost
_LEAST_RAISE = 2.5
_SHRINK, _BOLDEST_SHRINK = 0.25, 1e-3  # of epsilon, from one stage to the next
_ABSORB_ABOVE = 1e4  # logits this large have lost enough digits to matter
_NEGLIGIBLE = 1e-3  # of the tolerance: what a smaller epsilon could still change in the value
_OUTGROWN = 1e7  # times the costs below a ban: multipliers this large are on their way to it
LARGEST_PAYABLE = 1e150  # the square of a larger multiplier is no float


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
    program, terms = objective.limits.program, objective.terms
    steepest = max(
        terms.upper.max(initial=0, where=terms.is_soft), objective.convex.steepness if objective.convex else 0
    )
    if not objective.size:
        return [Path(0.0, _LARGEST_EPSILON * max(program.summary.largest_cost, steepest))]
    scales = program.costs.scales_beside(epsilon)
    found = []
    for scale, ban in zip(scales, [*(above.least for above in scales[1:]), math.inf], strict=True):
        if ban / APART > epsilon:
            most = min(_OUTGROWN * max(scale.largest, epsilon), ban) if ban < math.inf else ban
            largest = _LARGEST_EPSILON * min(max(scale.largest, steepest), most)
            found.append(
                Path(
                    _FIRST_EPSILON * scale.typical,
                    largest,
                    max(most, min(steepest * _OUTGROWN, ban)),
                    ban,
                )
            )
    return found


def start_at(loop: Loop, candidate: Candidate, epsilon: float) -> Point:
    objective = loop.objective
    if objective.largest_score(candidate.multipliers) > _ABSORB_ABOVE * epsilon:
        candidate = objective.absorb(candidate)
    return loop.start(candidate, epsilon)


def follow_path(loop: Loop, point: Point, epsilon: float, tol: float | None, path: Path) -> Point:
    """From a point at any epsilon to the optimum at this one; with no `tol`, to somewhere near it."""
    objective = loop.objective
    is_first, shrink, largest = True, _SHRINK, path.largest_epsilon
    while True:
        last = max(epsilon, _NEGLIGIBLE * loop.options.tol * point.cost)
        is_last, iterations = point.epsilon <= (last if last == epsilon else 2 * last), len(loop.history)
        # Multipliers that outgrow the first epsilon are climbing to costs far above the typical one.
        may_raise = is_first and largest > 2 * point.epsilon
        most = RAISE_ABOVE + 1.5 * objective.largest_logit(point) if may_raise else 2 * _ABSORB_ABOVE
        point = loop.minimise(point, tol if is_last else None, most)
        if (logit := objective.largest_logit(point)) > most:
            if objective.largest_score(objective.absorbed + point.multipliers) > path.largest_score:
                raise Outgrown(point)
            raised = min(point.epsilon * max(_LEAST_RAISE, logit / (2 * RAISE_ABOVE)), largest)
            point = start_at(loop, point.candidate, raised if may_raise else point.epsilon)
            continue
        if is_last:
            return point
        is_first, shrink = False, max(shrink**2, _BOLDEST_SHRINK) if len(loop.history) == iterations else _SHRINK
        stages = math.ceil(math.log(last / point.epsilon) / math.log(shrink) - 0.2)
        following = last if stages <= 1 else point.epsilon * (last / point.epsilon) ** (1 / stages)
        point = start_at(loop, loop.direction.predict(point, following), following)
