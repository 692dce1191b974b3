"""Which compiler serves a call of `Problem.solve`, and which options it takes. Each is imported on use."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from mcot_cvx.errors import ModelError
from mcot_cvx.model.data import Array, suggestion
from mcot_cvx.model.declaration import Declaration
from mcot_cvx.options import Options

if TYPE_CHECKING:
    from mcot_cvx.lowering.answer import Answer
    from mcot_cvx.lowering.program import Limits

_DEFAULT_TOL = {"dual": 1e-8, "conic": 1e-6, "gradient": 1e-7}


@dataclass(frozen=True)
class Method:
    """A method, checked against the problem. Exactly one of `epsilon` and `kl_budget` is None."""

    name: str
    epsilon: float | None
    kl_budget: float | None
    solver: str | None

    @property
    def default_tol(self) -> float:
        return _DEFAULT_TOL[self.name]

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


def _conic_step(limits: "Limits") -> Any:
    """Handed to the dual as an object, so that neither compiler imports the other."""
    from mcot_cvx.conic.step import ConicStep

    return ConicStep(limits)


def choose_method(
    name: str, declaration: Declaration, epsilon: float | None, kl_budget: float | None, solver: str | None
) -> Method:
    if not isinstance(name, str) or name not in _DEFAULT_TOL:
        known = list(_DEFAULT_TOL)
        raise ModelError(f"There is no method {name!r}.{suggestion(name, known)} The methods are {known}.")
    if name == "dual" and epsilon == 0:
        name = "conic"
    if name == "gradient":
        if not epsilon:
            raise ModelError("method='gradient' needs a positive epsilon; use 'dual' or 'conic' for this problem.")
        for entry in declaration.requirements:
            if entry.function is not None:
                raise ModelError(f"method='gradient' takes linear constraints only, which {entry.title} is not.")
    if solver is not None and name != "conic":
        raise ModelError(f"solver={solver!r} picks CVXPY's solver, so it needs method='conic', not {name!r}.")
    return Method(name, epsilon, kl_budget, solver)
