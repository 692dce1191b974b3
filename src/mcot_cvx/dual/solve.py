"""The dual methods: a loop is put together, given a first point and run, and its last point becomes the answer."""

from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial

from mcot_cvx.dual.continuation import (
    LARGEST_PAYABLE,
    RAISE_ABOVE,
    Outgrown,
    Path,
    cold_epsilon,
    follow_path,
    paths,
    warm_point,
)
from mcot_cvx.dual.farkas import BoundsMoved, coarse_sets, sets_within_rounding
from mcot_cvx.dual.first_order import Gradient, QuasiNewton
from mcot_cvx.dual.loop import Direction, Loop, Stopped
from mcot_cvx.dual.newton import Newton
from mcot_cvx.dual.objective import Objective, Point
from mcot_cvx.dual.raking import Raking
from mcot_cvx.dual.sinkhorn import Sinkhorn
from mcot_cvx.dual.strategy import Strategy
from mcot_cvx.dual.structures import Dense, Products
from mcot_cvx.lowering.answer import Answer, Infeasible, TiltedKernel, unpayable
from mcot_cvx.lowering.program import Limits
from mcot_cvx.model.data import Array
from mcot_cvx.options import Options
from mcot_cvx.spaces.kinds import gibbs_of

MakeObjective = Callable[[], Objective]

_FEASIBLE = 1e-2  # a residual above this has another cause than rounding

# A large source starts from the optimum of a sample of its rows.
_LEAST_SAMPLE = 4000  # rows
_LONG_ROW = 50  # cells; of longer rows, down to a quarter as many will do
_SAMPLE_SHARE = 1 / 25  # of the rows
_LARGEST_SHARE = 1 / 8  # a larger sample saves nothing
_ROWS_A_FEATURE = 5
_SAMPLE_ITERATIONS = 25
_LEAST_SAMPLE_EPSILON = 0.05  # of the first epsilon: any less, and the sample's noise would show
_OVERFITTED = 20 * RAISE_ABOVE  # logits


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
    objective = Objective(limits, limits.program.population.for_passes(epsilon))
    loop = Loop(Gradient(objective), options)

    def attempt(start: Array | None) -> Point:
        return loop.minimise(loop.start(objective.scaled(start), epsilon), options.tol)

    return _answer(loop, attempt, start, epsilon)


def objective_maker(limits: Limits, options: Options) -> MakeObjective:
    """Makes fresh objectives, which share the work of reading the convex sets and penalties."""
    if not limits.program.has_functions:
        return partial(Objective, limits)
    return _convex_maker(fitted_to_sets(limits, options), options)


def fitted_to_sets(limits: Limits, options: Options) -> Limits:
    """See `sets_within_rounding`. Nothing is computed unless a set has a term of a type such as float32."""
    if coarse_sets(limits):
        return sets_within_rounding(_convex_maker(limits, options)())
    return limits


def _convex_maker(limits: Limits, options: Options) -> MakeObjective:
    from mcot_cvx.dual.convex.separable import conjugates_of  # these load CVXPY
    from mcot_cvx.dual.convex.steps import proximal_step

    conjugates = conjugates_of(limits)
    if conjugates is not None:
        return partial(Objective, limits, conjugates=conjugates)
    return partial(Objective, limits, proximal=proximal_step(limits, options))


def solve_objective(objective: Objective, epsilon: float, options: Options, start: Array | None) -> Answer:
    objective.population = objective.population.for_passes(epsilon)
    loop = Loop(_direction_for(objective, options.tol), options)

    def attempt(start: Array | None) -> Point:
        for path in paths(objective, epsilon):
            point = _first_point(loop, epsilon, start, path)
            try:
                if objective.size:
                    return follow_path(loop, point, epsilon, options.tol, path)
                return point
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


def _direction_for(objective: Objective, tol: float) -> Direction:
    strategy = Strategy(objective)
    structure = strategy.first()
    if not isinstance(structure, Dense):
        objective.known = None  # an earlier solve leaves only a dense covariance
    if structure is None:
        return QuasiNewton(objective)
    if isinstance(structure, Products) and strategy.suits_sinkhorn():
        return Sinkhorn(objective, strategy, structure)
    if strategy.suits_raking():
        return Raking(objective, strategy, structure, tol)
    return Newton(objective, strategy, structure)


def _first_point(loop: Loop, epsilon: float, start: Array | None, path: Path) -> Point:
    """From a warm start, from a sample of the rows, or cold."""
    objective = loop.objective
    if start is not None and objective.size:
        point = warm_point(loop, start, epsilon, path)
        if point is not None:
            return point
    cold = objective.scaled(None)
    first = cold_epsilon(loop, cold, epsilon, path)
    last = max(epsilon, _LEAST_SAMPLE_EPSILON * first)
    sampled = _solve_sample(loop, first, last, path)
    if sampled is not None:
        return loop.start(objective.scaled(sampled), last)
    return loop.start(cold, first)


def _solve_sample(loop: Loop, first: float, last: float, path: Path) -> Array | None:
    """For a large source, the multipliers that suit a sample of its rows at the epsilon `last`."""
    objective = loop.objective
    if not objective.size or objective.convex is not None or isinstance(loop.direction, Sinkhorn):
        return None
    program = objective.limits.program
    everyone = len(program.declaration.source)
    enough = _LEAST_SAMPLE * min(1, max(_LONG_ROW * everyone / program.summary.cells, 0.25))
    rows = int(max(enough, _SAMPLE_SHARE * everyone, _ROWS_A_FEATURE * objective.matrix.shape[1]))
    sample = program.population.thinned(rows) if rows <= _LARGEST_SHARE * everyone else None
    if sample is None:
        return None
    small = Objective(objective.limits, sample)
    pilot = Loop(
        _direction_for(small, loop.options.tol), replace(loop.options, max_iter=_SAMPLE_ITERATIONS, report=None)
    )
    # A sample can be infeasible where the whole is not.
    with closing(pilot.direction), suppress(Stopped, Outgrown, BoundsMoved, Infeasible):
        point = follow_path(pilot, pilot.start(small.scaled(None), first), last, None, path)
        if small.largest_logit(point) < _OVERFITTED:
            return small.in_user_units(pilot.direction.predict(point, last).multipliers)
    return None


def _answer(loop: Loop, attempt: Callable[[Array | None], Point], start: Array | None, epsilon: float) -> Answer:
    """What `attempt(start)` comes to, converged or not."""
    objective = loop.objective
    point = None
    failure = None
    while point is None:
        try:
            point = attempt(start)
        except BoundsMoved:
            objective.release()
            start = None
        except Stopped as stop:
            point = stop.point
            failure = str(stop)
    if failure and point.residual < _FEASIBLE and objective.has_lost_digits(point, loop.options.tol):
        failure += ", with multipliers so large that rounding hides the value (are some constraints nearly the same?)"
    state = None
    if isinstance(loop.direction, Newton) and isinstance(loop.direction.structure, Dense):
        latest = loop.direction.structure.latest
        if latest is not None:  # raking may have needed none
            sums = point.sums if point.sums.covariance is latest else replace(point.sums, covariance=latest)
            state = (point.tilt, sums)
    return Answer(
        epsilon=point.epsilon,
        multipliers=objective.in_user_units(point.multipliers),
        means=point.sums.means,
        transport_cost=objective.limits.program.summary.least_cost + point.cost,
        kl=point.kl,
        penalty=objective.penalty(point),
        gap=objective.gap_at(point, epsilon),
        violation=objective.violation(point, loop.options.tol),
        kernel=TiltedKernel(gibbs_of, point.tilt),
        iterations=len(loop.history),
        failure=failure,
        details={
            "steps": dict(loop.steps),
            "passes": objective.passes + objective.products,
            "products": objective.products,
            "history": tuple(loop.history),
            **(objective.convex.details if objective.convex else {}),
        },
        state=state,
    )
