"""`method="sampled"`, from the call to the Solution."""

from dataclasses import replace

from mcot_cvx.errors import InfeasibleError
from mcot_cvx.linear.feasibility.explain import explain
from mcot_cvx.lowering.answer import Answer, Infeasible
from mcot_cvx.lowering.program import Limits
from mcot_cvx.model.data import Array
from mcot_cvx.results.mapping import Call, not_converged, solution_of
from mcot_cvx.results.solution import Solution, amended
from mcot_cvx.sampled.estimate import Estimate
from mcot_cvx.sampled.evidence import Refuted
from mcot_cvx.sampled.results import EstimatedPlan
from mcot_cvx.sampled.solve import GaveUp, solve_sampled
from mcot_cvx.spaces.kinds import plan_of


def run_sampled(call: Call, limits: Limits | None, start: Array | None) -> tuple[Solution, Answer]:
    """The solution, and the answer behind it. There are no `limits` if a side is a sampler."""
    try:
        estimate = solve_sampled(call.declaration, call.parameters, limits, call.epsilon or 0.0, call.options, start)
    except Refuted as proof:
        error = explain(proof.limits, None, call.options, Infeasible())
        if proof.draws is not None and isinstance(error, InfeasibleError):
            error.args = (
                f"{error}\nThese figures are those of {proof.draws:,} drawn rows. Sampling noise cannot account for "
                "the conflict.",
            )
        raise error from None
    except GaveUp as stop:
        raise not_converged("sampled", str(stop), None if stop.last is None else _solution(call, stop.last)) from None
    return _solution(call, estimate), estimate.answer


def _solution(call: Call, estimate: Estimate) -> Solution:
    program = estimate.limits.program
    is_whole = program.declaration is call.declaration
    plan = plan_of(program, estimate.answer) if is_whole else EstimatedPlan(call.declaration, estimate)
    return amended(
        replace(solution_of(call, plan), value_stderr=estimate.value_stderr), dual_stderrs=estimate.dual_stderrs
    )
