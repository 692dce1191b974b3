"""Whether a problem is infeasible, when a sample of it is: a sample can be, though the problem is not."""

from dataclasses import replace
from typing import cast

import numpy as np

from mcot_cvx.dual.farkas import try_linear
from mcot_cvx.dual.objective import Objective
from mcot_cvx.dual.solve import solve_dual
from mcot_cvx.lowering.answer import Infeasible
from mcot_cvx.lowering.gibbs import least_score
from mcot_cvx.lowering.program import Limits
from mcot_cvx.model.data import Array
from mcot_cvx.options import Options
from mcot_cvx.sampled.batches import FOLDS, Batches, Sample
from mcot_cvx.sampled.estimate import INNER_TOL, Estimate

_CONVINCING = 8  # standard errors; by chance about once in ten million, at 19 degrees of freedom
_SURPRISING = 6
_STEEP = 1e4  # times the largest cost


class Refuted(Exception):
    """The problem is infeasible. `limits` are its own, or those of a sample that shows it."""

    def __init__(self, limits: Limits, draws: int | None = None) -> None:
        super().__init__()
        self.limits, self.draws = limits, draws


def require_feasible(whole: Limits, epsilon: float, options: Options) -> bool:
    """Decide on every row of a table. Returns whether the dual came to an answer."""
    if whole.is_hopeless():
        raise Refuted(whole)
    smooth = max(epsilon, whole.program.summary.typical_cost)  # feasibility is the same at any epsilon
    try:
        return not solve_dual(whole, smooth, replace(options, tol=INNER_TOL / 10, max_iter=None, report=None)).failure
    except Infeasible:
        raise Refuted(whole) from None


def is_surprising(exact: Estimate) -> bool:
    """Whether the whole table breaks a constraint by more than noise explains, so the sample missed rare rows."""
    limits, answer = exact.limits, exact.answer
    allowance = _SURPRISING * exact.residual_stderr + limits.rounding + 10 * INNER_TOL * limits.scale
    if (limits.excess(answer.means) > allowance)[limits.program.prices == np.inf].any():
        return True
    objective = Objective(limits)
    try:
        try_linear(objective, objective.scaled(answer.multipliers).multipliers, INNER_TOL / 10)
    except Infeasible:
        raise Refuted(limits) from None
    return False


def suspect_direction(pool: Limits, epsilon: float, options: Options) -> Array:
    """Weights on the hard rows under which the sample seems to break them: their multipliers once they are soft."""
    program = pool.program
    is_hard = program.prices == np.inf
    if pool.is_hopeless():
        is_broken = ~pool.is_live & (pool.excess(np.zeros(program.matrix.shape[1])) > pool.rounding)
        return np.where(is_broken, -np.sign(pool.bounds) / np.maximum(program.constant_sizes, pool.scale), 0.0)
    cost = max(epsilon, program.summary.typical_cost)
    softened = replace(program)
    vars(softened)["prices"] = np.where(
        is_hard, _STEEP * max(cost, program.summary.largest_cost / FOLDS) / pool.scale, 0.0
    )
    limits = replace(pool, program=softened, bounds=np.where(is_hard, pool.bounds, np.inf))
    return solve_dual(limits, cost, replace(options, tol=1e-3, max_iter=100, report=None)).multipliers


def require_no_shortfall(sample: Sample, direction: Array) -> None:
    """Raise `Refuted` if every plan clearly misses the rows so combined, on folds that did not suggest them."""
    used, shortfalls = direction != 0, []
    for fold in sample.folds:
        program = fold.program
        least = program.population.sum(least_score, program.matrix.T @ direction)
        shortfalls.append(least - direction[used] @ fold.bounds[used])
    rounding = np.abs(direction) @ (sample.pool.rounding + INNER_TOL * sample.pool.scale)
    if np.mean(shortfalls) > _CONVINCING * np.std(shortfalls, ddof=1) / np.sqrt(FOLDS) + rounding:
        program = sample.pool.program
        as_table = replace(program, population=cast(Batches, program.population).numbered())
        raise Refuted(replace(sample.pool, program=as_table), sample.size.draws)
