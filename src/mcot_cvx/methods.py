"""Which compiler serves a call of `Problem.solve`, and which options it takes. Each is imported on use."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from mcot_cvx.errors import InfeasibleError, McotError, ModelError
from mcot_cvx.model.data import Array, suggestion
from mcot_cvx.model.declaration import Declaration
from mcot_cvx.model.partitioned import PartitionedTable
from mcot_cvx.model.samplers import Sampler, require_rows
from mcot_cvx.options import Options

if TYPE_CHECKING:
    from mcot_cvx.lowering.answer import Answer
    from mcot_cvx.lowering.program import Limits
    from mcot_cvx.results.mapping import Call
    from mcot_cvx.results.solution import Solution

_DEFAULT_TOL = {"dual": 1e-8, "conic": 1e-6, "gradient": 1e-7, "sampled": 0.02}
_DEFAULT_TOL_DRAWING_CHOICES = 0.05  # there the work grows as 1 / tol³, not 1 / tol²


@dataclass(frozen=True)
class Method:
    """A method, checked against the problem. Exactly one of `epsilon` and `kl_budget` is None."""

    name: str
    epsilon: float | None
    kl_budget: float | None
    solver: str | None
    default_tol: float

    def run(self, limits: "Limits", options: Options, start: Array | None, state: Any) -> "Answer":
        if self.name == "conic":
            from mcot_cvx.conic.solve import solve_conic

            return solve_conic(limits, options, epsilon=self.epsilon, kl_budget=self.kl_budget, solver=self.solver)
        if self.epsilon is None:
            from mcot_cvx.dual.budget import solve_budget

            return solve_budget(limits, self.kl_budget or 0.0, options, start, _conic_step)
        if self.name == "gradient":
            from mcot_cvx.dual.gradient import solve_gradient

            return solve_gradient(limits, self.epsilon, options, start)
        from mcot_cvx.dual.solve import solve_dual

        return solve_dual(limits, self.epsilon, options, start, _conic_step, state)


def run_exact(
    call: "Call", method: Method, limits: "Limits", start: Array | None, state: Any
) -> tuple["Solution", "Answer"]:
    """The solution, converged or not, and the answer behind it."""
    from mcot_cvx.lowering.answer import Infeasible
    from mcot_cvx.results.mapping import solution_of

    try:
        if limits.is_hopeless():
            raise Infeasible
        answer = method.run(limits, call.options, start, state)
    except Infeasible:
        raise _explained(limits, method.kl_budget) from None
    # A method can run out of iterations on an infeasible problem without noticing what it is.
    is_unlimited = call.options.max_iter is None and call.options.time_limit is None
    is_suspect = is_unlimited and not answer.violation <= call.options.tol
    if is_suspect and isinstance(error := _explained(limits, method.kl_budget), InfeasibleError):
        raise error
    return solution_of(call, limits.program, answer), answer


def run_sampled(call: "Call", limits: "Limits | None", start: Array | None) -> tuple["Solution", "Answer"]:
    """The sampled method's solution, and the answer behind it. There are no `limits` if a side is a sampler."""
    from mcot_cvx.results.mapping import not_converged, solution_of_estimate
    from mcot_cvx.sampled.evidence import Refuted
    from mcot_cvx.sampled.solve import GaveUp, solve_sampled

    try:
        estimate = solve_sampled(call.declaration, call.parameters, limits, call.epsilon or 0.0, call.options, start)
    except Refuted as proof:
        raise _explained(proof.limits, None, proof.draws) from None
    except GaveUp as stop:
        last = None if stop.last is None else solution_of_estimate(call, stop.last)
        raise not_converged("sampled", str(stop), last) from None
    return solution_of_estimate(call, estimate), estimate.answer


def _explained(limits: "Limits", kl_budget: float | None, draws: int | None = None) -> McotError:
    from mcot_cvx.feasibility.explain import explain

    error = explain(limits, kl_budget)
    if draws is not None and isinstance(error, InfeasibleError):
        caveat = f"These figures are those of {draws:,} drawn rows. Sampling noise cannot account for the conflict."
        error.args = (f"{error}\n{caveat}",)
    return error


def _conic_step(limits: "Limits") -> Any:
    """Handed to the dual as an object, so that neither compiler imports the other."""
    from mcot_cvx.conic.step import ConicStep

    return ConicStep(limits)


def choose_method(
    name: str,
    declaration: Declaration,
    epsilon: float | None,
    kl_budget: float | None,
    solver: str | None,
    **sampling: Any,
) -> Method:
    """`sampling` holds the options that only the sampled method takes."""
    if not isinstance(name, str) or name not in _DEFAULT_TOL:
        known = list(_DEFAULT_TOL)
        raise ModelError(f"There is no method {name!r}.{suggestion(name, known)} The methods are {known}.")
    if name != "sampled":
        require_rows(f"method={name!r}", declaration.source, declaration.choice)
        for option, value in sampling.items():
            if value is not None:
                raise ModelError(f"{option}= needs method='sampled'; method={name!r} draws nothing at random.")
    elif isinstance(declaration.source, PartitionedTable):
        raise ModelError("method='sampled' cannot draw from a Source on Dask; use 'dual', or a SampledSource.")
    elif declaration.choice.kind == "Chain":
        raise ModelError("method='sampled' does not take a Chain; 'dual' sums over all of its paths exactly.")
    if name == "dual" and epsilon == 0:
        name = "conic"
    if name in ("gradient", "sampled"):
        if not epsilon:
            given = "epsilon=0" if kl_budget is None else "kl_budget="
            raise ModelError(f"method={name!r} needs a positive epsilon; {given} is for 'dual' and 'conic'.")
        for entry in declaration.requirements:
            if entry.function is not None:
                raise ModelError(f"method={name!r} takes linear constraints only, which {entry.title} is not.")
    if solver is not None and name != "conic":
        raise ModelError(f"solver={solver!r} picks CVXPY's solver, so it needs method='conic', not {name!r}.")
    if name == "conic":
        from mcot_cvx.conic.cells import require_room

        require_room(declaration)
    tol = _DEFAULT_TOL_DRAWING_CHOICES if isinstance(declaration.choice, Sampler) else _DEFAULT_TOL[name]
    return Method(name, epsilon, kl_budget, solver, tol)
