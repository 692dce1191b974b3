"""Which compiler serves a call of `Problem.solve`, and which options it takes."""

from dataclasses import dataclass, replace
from functools import partial

from mcot_cvx.dual.budget import solve_budget
from mcot_cvx.dual.solve import solve_dual, solve_gradient
from mcot_cvx.errors import InfeasibleError, McotError, ModelError
from mcot_cvx.lowering.answer import Answer, Infeasible
from mcot_cvx.lowering.merging import merged_limits
from mcot_cvx.lowering.program import Limits
from mcot_cvx.model.data import Array, suggestion
from mcot_cvx.model.declaration import Declaration
from mcot_cvx.options import Options
from mcot_cvx.results.mapping import Call, solution_of
from mcot_cvx.results.solution import Solution
from mcot_cvx.solving.by_scale import with_small_costs
from mcot_cvx.solving.ratios import held_to_ratios, ratios_in, require_denominators
from mcot_cvx.solving.rules import held_to_rules
from mcot_cvx.spaces.kinds import plan_of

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

    def solve(self, call: Call, limits: Limits | None, start: Array | None, state: object) -> tuple[Solution, Answer]:
        """The solution, converged or not, and the answer behind it. A problem with a sampler has no `limits`."""
        if not ratios_in(call.declaration):
            return self._solve(limits, state, call, start)
        if limits is None:
            require_denominators(call.declaration)
        return held_to_ratios(partial(self._solve, limits, state), call, start, self.kl_budget)

    def _solve(self, limits: Limits | None, state: object, call: Call, start: Array | None) -> tuple[Solution, Answer]:
        if limits is None or self.name == "sampled":
            from mcot_cvx.sampled.method import run_sampled  # few solves need its modules

            return run_sampled(call, limits, start)
        try:
            if limits.is_hopeless():
                raise Infeasible
            answer = self.run(limits, call.options, start, state)
        except Infeasible as proof:
            raise self._explain(limits, call.options, proof) from None
        answer = held_to_rules(limits, answer)
        solvers = (self.run, self._run_linear)
        program, answer = with_small_costs(limits, call.parameters, self.epsilon, call.options, answer, solvers)
        # A method can run out of iterations on an infeasible problem without noticing what it is.
        is_unlimited = call.options.max_iter is None and call.options.time_limit is None
        is_suspect = is_unlimited and not answer.violation <= call.options.tol
        if is_suspect:
            error = self._explain(limits)
            if isinstance(error, InfeasibleError):
                raise error
        return solution_of(call, plan_of(program, answer)), answer

    def _explain(self, limits: Limits, options: Options | None = None, proof: Infeasible | None = None) -> McotError:
        from mcot_cvx.linear.feasibility.explain import explain  # loads HiGHS

        return explain(merged_limits(limits), self.kl_budget, options, proof)

    def _run_linear(self, limits: Limits, options: Options) -> Answer:
        return replace(self, epsilon=0.0, kl_budget=None).run(limits, options)

    def run(self, limits: Limits, options: Options, start: Array | None = None, state: object = None) -> Answer:
        if self.name == "conic":
            from mcot_cvx.conic.solve import solve_conic  # loads CVXPY

            return solve_conic(limits, options, epsilon=self.epsilon, kl_budget=self.kl_budget, solver=self.solver)
        if self.epsilon == 0:
            from mcot_cvx.linear.exact.solve import solve_exact  # loads HiGHS

            return solve_exact(limits, options, start)
        limits = merged_limits(limits)  # the other methods give multipliers, which serve the declared rows too
        if self.epsilon is None:
            return solve_budget(limits, self.kl_budget or 0.0, options, start)
        if self.name == "gradient":
            return solve_gradient(limits, self.epsilon, options, start)
        return solve_dual(limits, self.epsilon, options, start, state)


def choose_method(
    name: str,
    declaration: Declaration,
    epsilon: float | None,
    kl_budget: float | None,
    solver: str | None,
    **sampling: object,
) -> Method:
    """`sampling` holds the options that only the sampled method takes."""
    if not isinstance(name, str) or name not in _DEFAULT_TOL:
        known = list(_DEFAULT_TOL)
        raise ModelError(f"There is no method {name!r}.{suggestion(name, known)} The methods are {known}.")
    declaration.source.require_method(name)
    declaration.choice.require_method(name)
    for option, value in sampling.items():
        if value is not None and name != "sampled":
            raise ModelError(f"{option}= needs method='sampled'; method={name!r} draws nothing at random.")
    if name == "dual" and epsilon == 0 and solver is not None:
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
    tol = _DEFAULT_TOL["conic" if epsilon == 0 else name]
    if not declaration.choice.has_rows:
        tol = _DEFAULT_TOL_DRAWING_CHOICES
    return Method(name, epsilon, kl_budget, solver, tol)
