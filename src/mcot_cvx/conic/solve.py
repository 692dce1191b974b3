"""The conic method: solve the primal, check the answer, and retry until it passes."""

from dataclasses import replace

import cvxpy as cp
import numpy as np

from mcot_cvx.conic.checks import Judge, error_of
from mcot_cvx.conic.primal import Primal, transport_of
from mcot_cvx.conic.rows import Rows
from mcot_cvx.conic.solvers import Runner, read_solver
from mcot_cvx.errors import NotConvergedError
from mcot_cvx.lowering.answer import Answer, Infeasible
from mcot_cvx.lowering.program import Limits
from mcot_cvx.options import Options

_TIGHT = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}
_LADDER = [_TIGHT | {"max_step_fraction": step} for step in (0.8, 0.9, 0.6)]


def solve_conic(
    limits: Limits, options: Options, *, epsilon: float | None, kl_budget: float | None, solver: str | None
) -> Answer:
    name = read_solver(("HIGHS" if epsilon == 0 else "CLARABEL") if solver is None else solver, options)
    transport, rows, runner = transport_of(limits.program), Rows.of(limits), Runner(options)
    judge, aim, best = Judge(transport, rows, epsilon, kl_budget), min(options.tol, 1e-8), None
    factor = transport.weight / transport.usual_cost(epsilon or 0.0)
    for settings in _LADDER if name == "CLARABEL" else [{}]:
        terms = transport.formulate(rows.matrix, epsilon)
        primal = Primal.of(terms, rows, kl_budget, None)
        with np.errstate(all="ignore"):
            problem = cp.Problem(cp.Minimize(factor * primal.objective), primal.constraints)
            has_iterate, status = runner.run(problem, name, settings)
            if status == "infeasible" or (has_iterate and judge.refutes(primal.multipliers(), options.tol)):
                raise Infeasible
            if has_iterate:
                strength = max(float(primal.budget.dual_value) / factor, 0.0) if epsilon is None else epsilon
                answer = judge.answer(terms.plan(), primal.multipliers() / factor, strength, aim)
                best = answer if best is None or error_of(answer) < error_of(best) else best
        if (best is not None and error_of(best) <= aim) or runner.limit_reached():
            break
    failure = runner.limit_reached() or f"{name} ended with the status {status}"
    if best is None:
        raise NotConvergedError(f"The conic method has no plan to show, because {failure}.")
    return replace(best, iterations=runner.iterations, failure=failure if error_of(best) > options.tol else None)
