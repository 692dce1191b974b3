"""The default method: Newton's method on the dual, led down from a large epsilon to the one asked for."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

from mcot_cvx.config import memory_budget, require_memory, thread_count
from mcot_cvx.dual.newton import Newton, Step
from mcot_cvx.dual.objective import Objective
from mcot_cvx.dual.point import Candidate, Point
from mcot_cvx.dual.quasi_newton import QuasiNewton
from mcot_cvx.dual.run import Restart, Run, Stopped
from mcot_cvx.lowering.answer import Answer, Infeasible
from mcot_cvx.lowering.program import Limits
from mcot_cvx.model.data import Array
from mcot_cvx.options import Options

_MOST_DENSE_MOMENTS = 4000
_LEAST_SAMPLE = 4000  # rows
_FIRST_EPSILON = 0.3  # of the typical cost
_SHRINK = 0.25  # of epsilon, from one stage to the next
_LIFT_ABOVE = 50  # logits
_ANCHOR_ABOVE = 1e4  # logits this large have lost enough digits to matter


def solve_dual(
    limits: Limits,
    epsilon: float,
    options: Options,
    start: Array | None = None,
    make_step: Callable[[Limits], Step] | None = None,
    state: Any = None,
) -> Answer:
    """Solve to `options.tol`, from the multipliers `start` if there are any.

    `make_step` is needed for convex sets and penalties. `state` is that of an earlier answer to this program.
    """
    objective = Objective(limits)
    objective.known = state
    method = _method(objective, options, None if objective.is_linear.all() or make_step is None else make_step(limits))

    def attempt(start: Array | None) -> Point:
        point = _first_point(method, epsilon, start)
        return _follow_path(method, point, epsilon, options.tol) if len(objective.rows) else point

    answer = method.run.finish(attempt, start, epsilon)
    if not answer.failure and max(answer.gap, answer.violation) > options.tol:
        return replace(answer, failure="epsilon is too small beside the costs for float64; try epsilon=0")
    return answer


def _method(objective: Objective, options: Options, step: Step | None) -> Newton | QuasiNewton:
    rows, features = objective.matrix.shape
    needed = 8.0 * (features**2 * (4 + 10 * thread_count()) + 3 * rows * features + 2 * rows**2)
    if step is not None:
        require_memory(needed, f"The Hessian of {features:,} features and {rows:,} constraint rows")
    elif features > _MOST_DENSE_MOMENTS or rows > 3 * _MOST_DENSE_MOMENTS or needed > max(memory_budget(), 1e8):
        return QuasiNewton(Run(objective, options, default_max_iter=20_000))
    return Newton(Run(objective, options, default_max_iter=1000), step)


def _first_point(method: Newton | QuasiNewton, epsilon: float, start: Array | None) -> Point:
    """Begin at an epsilon large enough for the distance still to go to look short."""
    objective = method.objective
    smooth = _FIRST_EPSILON * objective.limits.program.summary.typical_cost if len(objective.rows) else 0.0
    if start is not None:
        point = _start(method, objective.scaled(start), epsilon)
        residual = objective.residual(point)
        if residual * smooth <= epsilon and (residual < 0.1 or objective.sharpness(point) < 2 * _LIFT_ABOVE):
            return point
        if residual < 0.1:
            return method.start(point.candidate, residual * smooth)
        objective.reset()
    return method.start(*_guess(method, epsilon, max(epsilon, smooth)))


def _start(method: Newton | QuasiNewton, candidate: Candidate, epsilon: float) -> Point:
    objective = method.objective
    if objective.reach(candidate) > _ANCHOR_ABOVE * epsilon:
        candidate = objective.settle(candidate.multipliers)
    return method.start(candidate, epsilon)


def _guess(method: Newton | QuasiNewton, epsilon: float, smooth: float) -> tuple[Candidate, float]:
    """Zero multipliers or, for a large source, those that suit a sample of its rows; and the epsilon for them."""
    objective, program = method.objective, method.objective.limits.program
    zero = objective.scaled(None)
    everyone = len(program.declaration.source)
    enough = min(_LEAST_SAMPLE, 50 * _LEAST_SAMPLE * everyone // program.summary.cells)  # fewer, if rows are long
    rows = max(enough, everyone // 25, 5 * objective.matrix.shape[1], _LEAST_SAMPLE // 4)
    pays = len(objective.rows) and objective.is_linear.all() and everyone >= 8 * rows
    if pays and (sample := program.population.thinned(rows)) is not None:
        rough = Objective(objective.limits, sample)
        pilot = _method(rough, replace(method.run.options, max_iter=25, report=None), None)
        finest = max(epsilon, 0.05 * smooth)  # any finer, and the sample's noise would show
        with suppress(Stopped, Restart, Infeasible):  # a sample can be infeasible where the whole is not
            point = _follow_path(pilot, pilot.start(zero, smooth), finest, None)
            if rough.sharpness(point) < 20 * _LIFT_ABOVE:
                return objective.scaled(rough.in_user_units(pilot.predict(point, finest).multipliers)), finest
    return zero, smooth


def _follow_path(method: Newton | QuasiNewton, point: Point, epsilon: float, tol: float | None) -> Point:
    objective, run = method.objective, method.run
    is_first, shrink, smoothest = True, _SHRINK, 0.1 * objective.largest_cost
    while True:
        # Below this, epsilon changes the value by much less than the tolerance.
        last = max(epsilon, 1e-3 * run.options.tol * point.cost)
        is_last, iterations = point.epsilon <= (last if last == epsilon else 2 * last), len(run.history)
        # Multipliers that outgrow the first epsilon are climbing to costs far above the typical one.
        may_lift = is_first and smoothest > 2 * point.epsilon
        sharpest = _LIFT_ABOVE + 1.5 * objective.sharpness(point) if may_lift else 2 * _ANCHOR_ABOVE
        point = method.descend(point, tol if is_last else None, sharpest)
        if (sharpness := objective.sharpness(point)) > sharpest:
            lifted = min(point.epsilon * max(2.5, sharpness / 100), smoothest)
            point = _start(method, point.candidate, lifted if may_lift else point.epsilon)
            continue
        if is_last:
            return point
        is_first, shrink = False, max(shrink**2, 1e-3) if len(run.history) == iterations else _SHRINK
        stages = math.ceil(math.log(last / point.epsilon) / math.log(shrink) - 0.2)
        following = last if stages <= 1 else point.epsilon * (last / point.epsilon) ** (1 / stages)
        point = _start(method, method.predict(point, following), following)
