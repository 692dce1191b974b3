"""The one continuation: the loop is led down from an epsilon at which the optimum is near to the one asked for."""

import math

from mcot_cvx.dual.loop import Loop
from mcot_cvx.dual.point import Candidate, Point

FIRST_EPSILON = 0.3  # of the typical cost
RAISE_ABOVE = 50  # logits: multipliers that grow by this much at the first epsilon need a larger one
_LARGEST_EPSILON = 0.1  # of the largest cost
_LEAST_RAISE = 2.5
_SHRINK, _BOLDEST_SHRINK = 0.25, 1e-3  # of epsilon, from one stage to the next
_ABSORB_ABOVE = 1e4  # logits this large have lost enough digits to matter
_NEGLIGIBLE = 1e-3  # of the tolerance: what a smaller epsilon could still change in the value


def start_at(loop: Loop, candidate: Candidate, epsilon: float) -> Point:
    objective = loop.objective
    if objective.largest_score(candidate.multipliers) > _ABSORB_ABOVE * epsilon:
        candidate = objective.absorb(candidate.multipliers)
    return loop.start(candidate, epsilon)


def follow_path(loop: Loop, point: Point, epsilon: float, tol: float | None, largest_cost: float) -> Point:
    """From a point at any epsilon to the optimum at this one; with no `tol`, to somewhere near it."""
    objective = loop.objective
    is_first, shrink, largest = True, _SHRINK, _LARGEST_EPSILON * largest_cost
    while True:
        last = max(epsilon, _NEGLIGIBLE * loop.options.tol * point.cost)
        is_last, iterations = point.epsilon <= (last if last == epsilon else 2 * last), len(loop.history)
        # Multipliers that outgrow the first epsilon are climbing to costs far above the typical one.
        may_raise = is_first and largest > 2 * point.epsilon
        most = RAISE_ABOVE + 1.5 * objective.largest_logit(point) if may_raise else 2 * _ABSORB_ABOVE
        point = loop.minimise(point, tol if is_last else None, most)
        if (logit := objective.largest_logit(point)) > most:
            raised = min(point.epsilon * max(_LEAST_RAISE, logit / (2 * RAISE_ABOVE)), largest)
            point = start_at(loop, point.candidate, raised if may_raise else point.epsilon)
            continue
        if is_last:
            return point
        is_first, shrink = False, max(shrink**2, _BOLDEST_SHRINK) if len(loop.history) == iterations else _SHRINK
        stages = math.ceil(math.log(last / point.epsilon) / math.log(shrink) - 0.2)
        following = last if stages <= 1 else point.epsilon * (last / point.epsilon) ** (1 / stages)
        point = start_at(loop, loop.direction.predict(point, following), following)
