"""The default method: Newton's method on the dual, led down from a large epsilon to the one asked for."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from mcot_cvx.config import memory_budget, require_memory, thread_count
from mcot_cvx.dual.newton import Newton, P, Step
from mcot_cvx.dual.objective import Candidate, Objective, Point
from mcot_cvx.dual.quasi_newton import QuasiNewton
from mcot_cvx.dual.run import Restart, Run, Stopped
from mcot_cvx.lowering.answer import Answer, Infeasible
from mcot_cvx.lowering.program import Limits
from mcot_cvx.model.data import Array
from mcot_cvx.options import Options

_MOST_DENSE_MOMENTS = 4000
_ANCHOR_ABOVE = 1e4  # logits this large have lost enough digits to matter


def solve_dual(
    limits: Limits,
    epsilon: float,
    options: Options,
    start: Array | None = None,
    make_step: Callable[[Limits], Step] | None = None,
) -> Answer:
    """`start` holds multipliers to begin from. `make_step` is needed for convex sets and penalties."""
    objective = Objective(limits)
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
    smooth = P["start"] * objective.limits.program.summary.typical_cost if len(objective.rows) else 0.0
    if start is not None:
        point = method.start(objective.scaled(start), epsilon)
        residual = objective.residual(point)
        if residual * smooth <= epsilon and (residual < 0.1 or objective.sharpness(point) < 100):
            return point
        if residual < 0.1:
            return method.start(point.candidate, residual * smooth)
    return method.start(*_guess(method, epsilon, max(epsilon, smooth)))


def _guess(method: Newton | QuasiNewton, epsilon: float, smooth: float) -> tuple[Candidate, float]:
    """Zero multipliers or, for a large source, those that suit a sample of its rows."""
    objective, options = method.objective, method.run.options
    program, zero = objective.limits.program, objective.candidate(np.zeros(len(objective.rows)))
    rows = max(P.get("rows", 4000), 20 * objective.matrix.shape[1])
    if objective.is_linear.all() and len(program.declaration.source) >= 8 * rows and len(objective.rows):
        if (sample := program.population.thinned(rows)) is not None:
            rough = Objective(objective.limits, sample)
            pilot = _method(rough, replace(options, max_iter=25, report=None), None)
            finest = max(epsilon, 0.05 * smooth)
            with suppress(Stopped, Restart, Infeasible):  # a sample can be infeasible where the whole is not
                point = _follow_path(pilot, pilot.start(zero, smooth), finest, None)
                if rough.sharpness(point) < 1e3:
                    return objective.scaled(rough.in_user_units(pilot.predict(point, finest).multipliers)), finest
    return zero, smooth


def _follow_path(method: Newton | QuasiNewton, point: Point, epsilon: float, tol: float | None) -> Point:
    objective, run = method.objective, method.run
    dearest = 0.1 * objective.dearest
    is_first, shrink = True, P["shrink"]
    while True:
        # Below this, epsilon changes the value by much less than the tolerance.
        last = max(epsilon, 1e-3 * run.options.tol * point.cost)
        # Multipliers that outgrow the first epsilon are climbing to costs far above the typical one.
        sharpest = P["sharp"] + 1.5 * objective.sharpness(point) if is_first and dearest > 2 * point.epsilon else np.inf
        iterations, is_last = len(run.history), point.epsilon <= last * (1 if last == epsilon else 2)
        point = method.descend(point, tol if is_last else None, sharpest)
        if (sharpness := objective.sharpness(point)) > sharpest:
            lift = min(max(P["lift"], sharpness / 100), dearest / point.epsilon)
            keep = lift if sharpness < P.get("keep",300) else 1
            point = method.start(objective.candidate(point.multipliers * keep) if objective.is_linear.all() else point.candidate, point.epsilon * lift)
            continue
        if is_last:
            return point
        is_first, shrink = False, max(shrink**2, 1e-3) if len(run.history) == iterations else P["shrink"]
        stages = math.ceil(math.log(last / point.epsilon) / math.log(shrink))
        following = last if stages <= 1 else point.epsilon * (last / point.epsilon) ** (1 / stages)
        candidate = method.predict(point, following)
        if sharpness * point.epsilon / following > _ANCHOR_ABOVE and objective.is_linear.all():
            candidate = objective.settle(candidate.multipliers)
        point = method.start(candidate, following)
