"""Whether a problem is infeasible, when a sample of it is: a sample can be, though the problem is not.

On a table that is decided on every row. For a `SampledSource` it is a statistical test of Farkas's lemma. No plan
meets `E[f] <= b` if some direction `d >= 0` has a positive shortfall

    E_x[min_y d · f(x, y)] - d · b.

One sample suggests `d`, and the folds of the next give independent estimates of its shortfall.
"""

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
_SURPRISING = 6  # standard errors; by chance about once in a hundred thousand
_STEEP = 1e4  # times the cost: a price at which a soft constraint is broken only if it must be


class Refuted(Exception):
    """The problem is infeasible. `limits` are its own, or those of a sample of `draws` rows that shows it."""

    def __init__(self, limits: Limits, draws: int | None = None) -> None:
        super().__init__()
        self.limits = limits
        self.draws = draws


def is_feasible(whole: Limits, epsilon: float, options: Options) -> bool:
    """Whether the dual finds an optimum on every row of a table. Raises `Refuted` if it proves that there is none."""
    smooth = max(epsilon, whole.program.summary.typical_cost)  # feasibility is the same at any epsilon
    try:
        answer = solve_dual(whole, smooth, replace(options, tol=INNER_TOL / 10, max_iter=None, report=None))
    except Infeasible:
        raise Refuted(whole) from None
    return not answer.failure


def missed_rare_rows(exact: Estimate) -> bool:
    """Whether the whole table breaks a constraint by more than the sample's noise explains.

    Raises `Refuted` if the multipliers are themselves a proof of infeasibility.
    """
    limits = exact.limits
    allowance = _SURPRISING * exact.residual_stderr + limits.rounding + 10 * INNER_TOL * limits.scale
    is_hard = limits.program.prices == np.inf
    if (limits.excess(exact.answer.means) > allowance)[is_hard].any():
        return True
    objective = Objective(limits)
    try:
        try_linear(objective, objective.scaled(exact.answer.multipliers).multipliers, INNER_TOL / 10)
    except Infeasible:
        raise Refuted(limits) from None
    return False


def suspect_direction(pool: Limits, epsilon: float, options: Options) -> Array:
    """The `d` that a sample with no optimum suggests: the multipliers of its hard rows, once they are soft."""
    program = pool.program
    if pool.is_hopeless():  # a row that no plan can change is broken
        is_broken = ~pool.is_live & (pool.excess(np.zeros(program.matrix.shape[1])) > pool.rounding)
        return np.where(is_broken, -np.sign(pool.bounds) / np.maximum(program.constant_sizes, pool.scale), 0.0)
    is_hard = program.prices == np.inf
    cost = max(epsilon, program.summary.typical_cost)
    prices = _STEEP * max(cost, program.summary.largest_cost / FOLDS) / pool.scale
    softened = replace(program)
    vars(softened)["prices"] = np.where(is_hard, prices, 0.0)  # a cached property
    limits = replace(pool, program=softened, bounds=np.where(is_hard, pool.bounds, np.inf))
    return solve_dual(limits, cost, replace(options, tol=1e-3, max_iter=100, report=None)).multipliers


def require_no_shortfall(sample: Sample, direction: Array) -> None:
    """Raise `Refuted` if the shortfall is clearly positive, on a sample that did not suggest the direction."""
    used = direction != 0  # the other bounds may be infinite
    shortfalls = []
    for fold in sample.folds:
        least = fold.program.population.sum(least_score, fold.program.matrix.T @ direction)
        shortfalls.append(least - direction[used] @ fold.bounds[used])
    pool = sample.pool
    stderr = np.std(shortfalls, ddof=1) / np.sqrt(FOLDS)
    rounding = np.abs(direction) @ (pool.rounding + INNER_TOL * pool.scale)
    if np.mean(shortfalls) > _CONVINCING * stderr + rounding:
        as_table = replace(pool.program, population=cast(Batches, pool.program.population).numbered())
        raise Refuted(replace(pool, program=as_table), sample.size.draws)
