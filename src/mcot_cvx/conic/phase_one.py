"""Can the constraints be met at all? Asked without the cost, this is a linear programme if they are linear."""

from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from mcot_cvx.conic.checks import Judge
from mcot_cvx.conic.primal import Primal
from mcot_cvx.conic.solvers import Runner
from mcot_cvx.lowering.answer import Infeasible


def with_room(judge: Judge, runner: Runner, solver: str, settings: dict[str, Any]) -> Judge:
    """Raise `Infeasible`, or return the problem with its rows shifted by what little they must be missed by."""
    rows, transport, convex, tol = judge.rows, judge.transport, judge.convex, runner.options.tol
    is_hard = rows.price == np.inf
    if not (is_hard.any() or judge.kl_budget is not None):
        return judge
    terms = transport.formulate(rows.matrix, 0.0 if judge.kl_budget is None else None, np.inf)
    worst, misses = cp.Variable(nonneg=True), cp.Variable(len(rows) + 1)
    primal = Primal.of(terms, rows, judge.kl_budget, convex.inline if convex else None, misses)
    units = np.append(np.ones(len(rows)), judge.budget_scale)
    within = [misses <= worst * units, -misses <= worst * units]
    problem = cp.Problem(cp.Minimize(terms.weight * worst), primal.constraints + within)
    if not runner.run(problem, solver, settings)[0]:
        return judge
    plan = terms.plan()
    if judge.refutes(primal.multipliers(), primal.budget_multiplier(), plan, 0.9 * tol):
        raise Infeasible
    least = float(worst.value)
    if not 1e-11 < least <= tol:
        return judge
    # An inequality gets a little to spare, which keeps its multiplier finite.
    is_one_sided = rows.is_linear & ~rows.is_equality
    shift = np.where(is_one_sided, min(1.5 * least, max(least, 0.95 * tol)), misses.value[:-1])
    return replace(judge, rows=replace(rows, shift=np.where(is_hard, shift, 0.0)))
