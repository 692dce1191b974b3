"""The dual methods: a loop is put together, given a first point and run, and its last point becomes the answer."""

from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import replace
from functools import partial
from pkgutil import resolve_name

from mcot_cvx.dual.continuation import FIRST_EPSILON, RAISE_ABOVE, follow_path, start_at
from mcot_cvx.dual.direction import Direction
from mcot_cvx.dual.directions.gradient import MEMORY, Gradient
from mcot_cvx.dual.directions.newton import Newton
from mcot_cvx.dual.directions.quasi_newton import QuasiNewton
from mcot_cvx.dual.directions.sinkhorn import Sinkhorn
from mcot_cvx.dual.farkas import BoundsMoved
from mcot_cvx.dual.gibbs import tilted_kernel
from mcot_cvx.dual.line_search import Backtracking
from mcot_cvx.dual.loop import Loop, Stopped
from mcot_cvx.dual.objective import Objective
from mcot_cvx.dual.point import Candidate, Point
from mcot_cvx.dual.strategy import Strategy
from mcot_cvx.dual.structures import Dense, Products
from mcot_cvx.lowering.answer import Answer, Infeasible
from mcot_cvx.lowering.program import Limits
from mcot_cvx.model.data import Array
from mcot_cvx.options import Options

# These load CVXPY, so they are named here and imported on use.
_CONJUGATES = "mcot_cvx.dual.convex.separable:conjugates_of"
_PROXIMAL_STEP = "mcot_cvx.dual.convex.steps:proximal_step"

_LEAST_SAMPLE = 4000  # rows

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
    if (conjugates := resolve_name(_CONJUGATES)(limits)) is not None:
        return partial(Objective, limits, conjugates=conjugates)
    return partial(Objective, limits, proximal=resolve_name(_PROXIMAL_STEP)(limits, options))


def solve_objective(objective: Objective, epsilon: float, options: Options, start: Array | None) -> Answer:
    loop = _loop(objective, options)

    def attempt(start: Array | None) -> Point:
        point = _first_point(loop, epsilon, start)
        return follow_path(loop, point, epsilon, options.tol, _largest_cost(objective)) if objective.size else point

    with closing(loop.direction):
        answer = _answer(loop, attempt, start, epsilon)
    if not answer.failure and max(answer.gap, answer.violation) > options.tol:
        return replace(answer, failure="epsilon is too small beside the costs for float64; try epsilon=0")
    return answer


def _largest_cost(objective: Objective) -> float:
    terms, steepness = objective.terms, objective.convex.steepness if objective.convex else 0.0
    return max(
        objective.limits.program.summary.largest_cost, terms.upper.max(initial=0, where=terms.is_soft), steepness
    )


def _loop(objective: Objective, options: Options) -> Loop:
    strategy = Strategy(objective)
    direction: Direction
    if (structure := strategy.first()) is None:
        direction = QuasiNewton(objective)
    elif isinstance(structure, Products) and strategy.is_marginal and Sinkhorn.suits(objective):
        direction = Sinkhorn(objective, strategy, structure)
    else:
        direction = Newton(objective, strategy, structure)
    if not (isinstance(structure, Dense) and objective.known):
        objective.known = None
    return Loop(objective, direction, Backtracking(objective), options)


def _first_point(loop: Loop, epsilon: float, start: Array | None) -> Point:
    """Begin at an epsilon large enough for the distance still to go to look short."""
    objective = loop.objective
    smooth = FIRST_EPSILON * objective.limits.program.summary.typical_cost if objective.size else 0.0
    if start is not None:
        point = start_at(loop, objective.scaled(start), epsilon)
        residual = point.residual
        if residual * smooth <= epsilon and (residual < 0.1 or objective.largest_logit(point) < 2 * RAISE_ABOVE):
            return point
        if residual < 0.1:
            return loop.start(point.candidate, residual * smooth)
        objective.release()
    return loop.start(*_guess(loop, epsilon, max(epsilon, smooth)))


def _guess(loop: Loop, epsilon: float, smooth: float) -> tuple[Candidate, float]:
    """Zero multipliers or, for a large source, those that suit a sample of its rows; and the epsilon for them."""
    objective, program = loop.objective, loop.objective.limits.program
    zero = objective.scaled(None)
    everyone = len(program.declaration.source)
    enough = min(_LEAST_SAMPLE, 50 * _LEAST_SAMPLE * everyone // program.summary.cells)  # fewer, if rows are long
    rows = max(enough, everyone // 25, 5 * objective.matrix.shape[1], _LEAST_SAMPLE // 4)
    pays = objective.size and objective.convex is None and everyone >= 8 * rows
    pays = pays and not isinstance(loop.direction, Sinkhorn)
    if pays and (sample := program.population.thinned(rows)) is not None:
        rough = Objective(objective.limits, sample)
        pilot = _loop(rough, replace(loop.options, max_iter=25, report=None))
        finest = max(epsilon, 0.05 * smooth)  # any finer, and the sample's noise would show
        with (
            closing(pilot.direction),
            suppress(Stopped, BoundsMoved, Infeasible),
        ):  # a sample can be infeasible where the whole is not
            point = follow_path(pilot, pilot.start(zero, smooth), finest, None, _largest_cost(objective))
            if rough.largest_logit(point) < 20 * RAISE_ABOVE:
                guess = pilot.direction.predict(point, finest)
                return objective.scaled(rough.in_user_units(guess.multipliers)), finest
    return zero, smooth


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
