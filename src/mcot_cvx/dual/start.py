"""Putting a loop together, and finding its first point: from a warm start, from a sample of the rows, or cold."""

from contextlib import closing, suppress
from dataclasses import replace

from mcot_cvx.dual.continuation import RAISE_ABOVE, Outgrown, Path, follow_path, start_at
from mcot_cvx.dual.direction import Direction
from mcot_cvx.dual.directions.newton import Newton
from mcot_cvx.dual.directions.quasi_newton import QuasiNewton
from mcot_cvx.dual.directions.sinkhorn import Sinkhorn
from mcot_cvx.dual.farkas import BoundsMoved
from mcot_cvx.dual.line_search import Backtracking
from mcot_cvx.dual.loop import Loop, Stopped
from mcot_cvx.dual.objective import Objective
from mcot_cvx.dual.point import Candidate, Point
from mcot_cvx.dual.strategy import Strategy
from mcot_cvx.dual.structures import Dense, Products
from mcot_cvx.lowering.answer import Infeasible
from mcot_cvx.model.data import Array
from mcot_cvx.options import Options

_NOT_WORTH_A_STAGE = 1.3  # times epsilon
_USEFUL = 0.1  # the residual of a warm start that is kept however large its multipliers are
_FEW_ROWS = 10  # times the mean residual of a warm start: a larger one is that of a few rows only

_LEAST_SAMPLE = 4000  # rows
_LONG_ROW = 50  # cells; of longer rows, fewer will do
_SAMPLE_SHARE, _LARGEST_SHARE = 1 / 25, 1 / 8  # of the rows
_ROWS_A_FEATURE = 5
_SAMPLE_ITERATIONS = 25
_FINEST_SAMPLE = 0.05  # of the first epsilon: any finer, and the sample's noise would show
_OVERFITTED = 20 * RAISE_ABOVE  # logits


def new_loop(objective: Objective, options: Options) -> Loop:
    strategy = Strategy(objective)
    direction: Direction
    if (structure := strategy.first()) is None:
        direction = QuasiNewton(objective)
    elif isinstance(structure, Products) and strategy.is_marginal and Sinkhorn.suits(objective):
        direction = Sinkhorn(objective, strategy, structure)
    else:
        direction = Newton(objective, strategy, structure)
    if not isinstance(structure, Dense):
        objective.known = None
    return Loop(objective, direction, Backtracking(objective), options)


def first_point(loop: Loop, epsilon: float, start: Array | None, path: Path) -> Point:
    """Begin at an epsilon large enough for the distance still to go to look short."""
    objective, smooth = loop.objective, path.first_epsilon / loop.direction.boldness
    if start is not None and objective.size:
        point = start_at(loop, objective.scaled(start), epsilon)
        # A few rows that are far off, such as those new to a receding horizon, do not spoil the others.
        residuals = objective.residuals(point.multipliers, point.gradient, epsilon)
        residual = min(point.residual, _FEW_ROWS * float(residuals.mean()))
        is_near = residual * smooth <= _NOT_WORTH_A_STAGE * epsilon
        if is_near and (residual < _USEFUL or objective.largest_logit(point) < 2 * RAISE_ABOVE):
            return point
        is_moderate = objective.largest_score(point.multipliers) < RAISE_ABOVE * residual * smooth
        if residual < _USEFUL or (residual < 1 and is_moderate):
            return loop.start(point.candidate, residual * smooth)
        objective.release()
    cold = objective.scaled(None)
    smooth = max(smooth, objective.largest_score(cold.multipliers) / RAISE_ABOVE)  # a penalty's slope acts as a cost
    smooth = smooth if smooth > _NOT_WORTH_A_STAGE * epsilon else epsilon
    return loop.start(*(_from_sample(loop, epsilon, smooth, path) or (cold, smooth)))


def _from_sample(loop: Loop, epsilon: float, smooth: float, path: Path) -> tuple[Candidate, float] | None:
    """For a large source, the multipliers that suit a sample of its rows, and the epsilon for them."""
    objective, program = loop.objective, loop.objective.limits.program
    everyone = len(program.declaration.source)
    enough = _LEAST_SAMPLE * min(1, max(_LONG_ROW * everyone / program.summary.cells, 0.25))
    rows = int(max(enough, _SAMPLE_SHARE * everyone, _ROWS_A_FEATURE * objective.matrix.shape[1]))
    pays = objective.size and objective.convex is None and not isinstance(loop.direction, Sinkhorn)
    if not pays or rows > _LARGEST_SHARE * everyone or (sample := program.population.thinned(rows)) is None:
        return None
    rough, finest = Objective(objective.limits, sample), max(epsilon, _FINEST_SAMPLE * smooth)
    pilot = new_loop(rough, replace(loop.options, max_iter=_SAMPLE_ITERATIONS, report=None))
    # A sample can be infeasible where the whole is not.
    with closing(pilot.direction), suppress(Stopped, Outgrown, BoundsMoved, Infeasible):
        point = follow_path(pilot, pilot.start(rough.scaled(None), smooth), finest, None, path)
        if rough.largest_logit(point) < _OVERFITTED:
            return objective.scaled(rough.in_user_units(pilot.direction.predict(point, finest).multipliers)), finest
    return None
