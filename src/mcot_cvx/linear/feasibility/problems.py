"""The plain problems from which every explanation is built. None of them has a cost.

`least_slack` and `least_overrun` are linear programmes, which the exact method solves. `nearest_plan` minimises the
divergence, which is the dual's own problem at epsilon 1.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from mcot_cvx.dual.solve import solve_dual
from mcot_cvx.errors import NotConvergedError
from mcot_cvx.linear.exact.generation import CONIC_ACCURACY, LINEAR_ACCURACY, Rounds, generate
from mcot_cvx.linear.exact.master import Master, Slacks, convex_terms
from mcot_cvx.linear.feasibility.costless import costless
from mcot_cvx.linear.feasibility.rows import Rows
from mcot_cvx.linear.feasibility.start import start_for
from mcot_cvx.lowering.answer import Infeasible
from mcot_cvx.lowering.rows import ScaledRows
from mcot_cvx.model.data import Array

_TIE_BREAK = 1e-3  # far above the solvers' accuracy, and too little to change which loosening is the least
_ROUGHEST = 1e-6  # error at which an answer that rounding has stopped short is still used
_PATIENCE = 5  # widenings of the box, after which rows that must hold are missed by rounding, not for want of a price


@dataclass(frozen=True, eq=False)
class Optimum:
    """The plan and the multipliers that solve one of the problems, per row and in the user's units."""

    rows: Rows
    means: Array
    excess: Array  # over each bound, before any slack
    sizes: Array  # what those are measured against
    multipliers: Array
    kl: float = 0.0  # for `nearest_plan`: the least divergence, free of the first-order error of the plan's own

    @property
    def accuracy(self) -> float:
        """Of the rows, relative to their sizes."""
        return CONIC_ACCURACY if self.rows.is_convex.any() else LINEAR_ACCURACY

    @property
    def margin(self) -> Array:
        """Per row, an addition to the bound that outweighs the errors of this optimum."""
        return np.where(self.rows.is_constant, 0.0, self.accuracy * self.sizes)

    def widened(self) -> Rows:
        """The rows, loosened by the errors of the plan so that they can truly be met."""
        return self.rows.loosened(np.maximum(self.excess, 0))


def tie_breaking(count: int) -> Array:
    """Costs of nearly 1 that fall a little, so that a tie goes to the last rather than to all."""
    return 1 - _TIE_BREAK * np.linspace(0, 1, count)


def least_slack(rows: Rows, group: Array, reach: Array, lowest: float = 0.0) -> Optimum:
    """Minimise the sum of slacks, where a row may exceed its bound by `reach` times that of its group.

    A row of group -1 must hold, and must be able to. A tie goes to the last group.
    """
    shared, count = np.flatnonzero(group >= 0), group.max(initial=-1) + 1
    columns = sparse.csr_array(((reach / rows.spread)[shared], (shared, group[shared])), shape=(len(rows), count))
    return _solve(rows, Slacks(columns, tie_breaking(count), lowest), np.full(len(rows), np.inf))


def least_overrun(rows: Rows, prices: Array) -> Optimum:
    """Minimise the sum of each row's excess times its price. A row with an infinite price must be able to hold."""
    return _solve(rows, Slacks(sparse.csr_array((len(rows), 0)), np.zeros(0)), prices * rows.spread)


def nearest_plan(rows: Rows, start: Array | None = None) -> Optimum:
    """The plan of least divergence that meets rows which can be met. `start` holds multipliers to begin from."""
    try:
        return nearest_plan_if_any(rows, start)
    except Infeasible:
        raise _stopped("the constraints leave no room for the plan nearest to the reference") from None


def nearest_plan_if_any(rows: Rows, start: Array | None = None, max_iter: int | None = None) -> Optimum:
    """`nearest_plan`, but raises `Infeasible`, with weights on these rows, if the dual proves that there is none."""
    limits, to_rows = costless(rows)
    options = replace(rows.options, tol=CONIC_ACCURACY if rows.is_convex.any() else LINEAR_ACCURACY, max_iter=max_iter)
    try:
        answer = solve_dual(limits, 1.0, options, None if start is None else start @ to_rows)
    except Infeasible as proof:
        raise Infeasible(None if proof.direction is None else np.maximum(to_rows @ proof.direction, 0)) from None
    if answer.failure and (max_iter is not None or not max(answer.gap, answer.violation) <= _ROUGHEST):
        raise _stopped(answer.failure)
    multipliers = np.maximum(to_rows @ answer.multipliers, 0)
    excess = np.where(rows.is_convex, 0.0, rows.matrix @ answer.means - rows.bounds)
    return Optimum(rows, answer.means, excess, rows.spread, multipliers, max(answer.kl + multipliers @ excess, 0.0))


def _solve(rows: Rows, slacks: Slacks, prices: Array) -> Optimum:
    """`slacks` and `prices` are for the rows divided by their spreads."""
    program, per_spread = rows.limits.program, sparse.diags_array(1 / rows.spread)
    sets, to_rows = costless(replace(rows, bounds=np.zeros(len(rows))))
    scaled = ScaledRows.of(rows.limits, rows.row)
    master = Master(
        program,
        sparse.csr_array(per_spread @ rows.matrix),
        rows.bounds / rows.spread,
        scaled.rounding,
        scaled.least_size,
        np.zeros(len(rows)),
        prices,
        slacks,
        convex_terms(sets, rows.options),
        sparse.csr_array((per_spread @ to_rows @ sparse.diags_array(sets.scale))[:, ~sets.program.is_linear]),
        has_cost=False,
    )
    rounds = Rounds(rows.options)
    found = generate(master, start_for(rows, master, rounds), rounds, _PATIENCE)
    multipliers, sizes = found.position.multipliers, found.sizes
    if found.failure and (rounds.limit_reached() or found.error > _ROUGHEST):
        raise _stopped(found.failure)
    excess = rows.matrix @ found.means - rows.bounds - rows.spread * (master.tie @ found.position.point)
    return Optimum(rows, found.means, excess, sizes * rows.spread, multipliers / rows.spread)


def _stopped(reason: str | None) -> NotConvergedError:
    return NotConvergedError(f"The analysis of whether the constraints can be met stopped because {reason}.")
