"""The dual methods: a loop is put together, given a first point and run, and its last point becomes the answer."""

from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from functools import partial
from pkgutil import resolve_name

from mcot_cvx.dual.continuation import LARGEST_PAYABLE, Outgrown, follow_path, paths
from mcot_cvx.dual.directions.gradient import MEMORY, Gradient
from mcot_cvx.dual.directions.newton import Newton
from mcot_cvx.dual.farkas import BoundsMoved, coarse_sets, sets_within_rounding
from mcot_cvx.dual.line_search import Backtracking
from mcot_cvx.dual.loop import Loop, Stopped
from mcot_cvx.dual.objective import Objective
from mcot_cvx.dual.point import Point
from mcot_cvx.dual.start import first_point, new_loop
from mcot_cvx.lowering.answer import Answer, unpayable
from mcot_cvx.lowering.program import Limits
from mcot_cvx.model.data import Array
from mcot_cvx.options import Options
from mcot_cvx.spaces.kinds import tilted_kernel

# These load CVXPY, so they are named here and imported on use.
_CONJUGATES = "mcot_cvx.dual.convex.separable:conjugates_of"
_PROXIMAL_STEP = "mcot_cvx.dual.convex.steps:proximal_step"


_FEASIBLE = 1e-2  # a residual above this has another cause than rounding

MakeObjective = Callable[[], Objective]


def solve_dual(
    limits: Limits,
    epsilon: float,
    options: Options,
    start: Array | None = None,
    state: object = None,
) -> Answer:
    """Solve to `options.tol`, from the multipliers `start` if there are any.

    `state` is that of an earlier answer to this program.
    """
    objective = objective_maker(limits, options)()
    objective.known = state if isinstance(state, tuple) else None
    return solve_objective(objective, epsilon, options, start)


def solve_gradient(limits: Limits, epsilon: float, options: Options, start: Array | None = None) -> Answer:
    """The paper's Algorithm 1, which has no continuation."""
    objective = Objective(limits)
    loop = Loop(objective, Gradient(objective), Backtracking(objective, MEMORY), options)
    return _answer(
        loop, lambda start: loop.minimise(loop.start(objective.scaled(start), epsilon), options.tol), start, epsilon
    )


def objective_maker(limits: Limits, options: Options) -> MakeObjective:
    """Makes fresh objectives, which share the work of reading the convex sets and penalties."""
    if limits.program.is_linear.all():
        return partial(Objective, limits)
    return _convex_maker(fitted_to_sets(limits, options), options)


def fitted_to_sets(limits: Limits, options: Options) -> Limits:
    """See `sets_within_rounding`. Nothing is computed unless a set has a term of a type such as float32."""
    return sets_within_rounding(_convex_maker(limits, options)()) if coarse_sets(limits) else limits


def _convex_maker(limits: Limits, options: Options) -> MakeObjective:
    if (conjugates := resolve_name(_CONJUGATES)(limits)) is not None:
        return partial(Objective, limits, conjugates=conjugates)
    return partial(Objective, limits, proximal=resolve_name(_PROXIMAL_STEP)(limits, options))


def solve_objective(objective: Objective, epsilon: float, options: Options, start: Array | None) -> Answer:
    loop = new_loop(objective, options)

    def attempt(start: Array | None) -> Point:
        for path in paths(objective, epsilon):
            point = first_point(loop, epsilon, start, path)
            try:
                return follow_path(loop, point, epsilon, options.tol, path) if objective.size else point
            except Outgrown as outgrown:
                if path.ban > LARGEST_PAYABLE:
                    loop.stop(unpayable(path.ban), outgrown.point)
            objective.release()
            start = None
        raise AssertionError("The last path has no largest score.")

    with closing(loop.direction):
        answer = _answer(loop, attempt, start, epsilon)
    if not answer.failure and max(answer.gap, answer.violation) > options.tol:
        return replace(answer, failure="epsilon is too small beside the costs for float64; try epsilon=0")
    return answer


def _answer(loop: Loop, attempt: Callable[[Array | None], Point], start: Array | None, epsilon: float) -> Answer:
    """What `attempt(start)` comes to, converged or not."""
    objective, point, failure = loop.objective, None, None
    while point is None:
        try:
            point = attempt(start)
        except BoundsMoved:
            objective.release()
            start = None
        except Stopped as stop:
            point, failure = stop.point, str(stop)
    if failure and point.residual < _FEASIBLE and objective.is_blurred(point, loop.options.tol):
        failure += ", with multipliers so large that rounding hides the value (are some constraints nearly the same?)"
    dense = loop.direction.structure.dense if isinstance(loop.direction, Newton) else None
    return Answer(
        epsilon=point.epsilon,
        multipliers=objective.in_user_units(point.multipliers),
        means=point.sums.means,
        transport_cost=objective.limits.program.summary.least_cost + point.cost,
        kl=point.kl,
        penalty=objective.penalty(point),
        gap=objective.gap_at(point, epsilon),
        violation=objective.violation(point, loop.options.tol),
        kernel=partial(tilted_kernel, tilt=point.tilt),
        iterations=len(loop.history),
        failure=failure,
        details={
            "steps": dict(loop.steps),
            "passes": objective.passes + objective.products,
            "products": objective.products,
            "history": tuple(loop.history),
            **(objective.convex.details if objective.convex else {}),
        },
        state=None if dense is None else (point.tilt, replace(point.sums, covariance=dense)),
    )
