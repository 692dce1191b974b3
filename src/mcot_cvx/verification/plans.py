"""`verify(problem, plan)`: is a plan from another algorithm feasible, and how far is it from the optimum?

Such a plan comes with no multipliers, so the problem is solved for a *witness*. The certificate's dual function at the
witness's multipliers is a lower bound `D`, whether or not they are right. A feasible plan of value `P` is then within
`P - D` of optimal. Only a witness that is itself proved can show that a plan is not optimal.
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from mcot_cvx.certificate.checks import Check, Error
from mcot_cvx.certificate.lagrangian import Lagrangian, farkas_check, finite_or_zero
from mcot_cvx.certificate.optimality import Certificate, feasibility_errors
from mcot_cvx.certificate.statement import Statement
from mcot_cvx.errors import InfeasibleError, NotConvergedError
from mcot_cvx.problem import BaseProblem
from mcot_cvx.results.solution import Solution
from mcot_cvx.verification.given_plan import GivenPlan, entry_errors, read_plans
from mcot_cvx.verification.report import PlanReport
from mcot_cvx.verification.small_costs import small_cost_errors

_METHOD = "plan"
_EXACT = ("finite entries", "support")  # checks with no tolerance
_BINDING = 1e-3  # a KL budget with a larger share unused is slack, whatever its multiplier


def verify_plan(
    problem: BaseProblem,
    statement: Statement,
    given: object,
    solve: Callable[[], Solution],
    tol: float,
    time_limit: float | None,
) -> PlanReport:
    plans = read_plans(statement, given)
    witness = _Witness(statement, solve, tol)
    with np.errstate(all="ignore"):
        candidate = _Candidate(statement, plans, witness, tol)
        checks = [*candidate.feasibility, *witness.infeasibility_checks, candidate.gap_check]
        if candidate.is_optimal:
            errors = small_cost_errors(problem, candidate.measured, tol, time_limit)
            checks += [error.check(_METHOD, "small costs", tol) for error in errors]
        elif _is_transposed(candidate):
            detail = "the transpose passes checks that this array fails: it may be choices × rows"
            checks.append(Check(_METHOD, "orientation", None, tol, detail))
        least_cost = candidate.measured.sums.least_cost
        return PlanReport(
            repr(problem).partition("\n")[0],
            tuple(checks),
            {} if witness.solution is None else {"dual": witness.solution},
            witness.infeasibility,
            feasible=candidate.is_feasible,
            value=float(least_cost + candidate.value),
            bound=float(least_cost + witness.bound),
            gap=float(abs(candidate.value - witness.bound)) if candidate.is_feasible else math.inf,
            distance=candidate.distance,
        )


class _Witness:
    """Our own answer to the problem, or the proof that there is none."""

    def __init__(self, statement: Statement, solve: Callable[[], Solution], tol: float) -> None:
        self.solution: Solution | None = None
        self.infeasibility: InfeasibleError | None = None
        self.infeasibility_checks: list[Check] = []
        self.is_infeasible = False
        self.doubt = "the solve that gives the bound is not accurate enough to decide"
        try:
            self.solution = solve()
        except NotConvergedError as error:
            self.solution = error.solution
            self.doubt = f"the solve that gives the bound stopped short. {error}"
        except InfeasibleError as error:
            proof = farkas_check(statement, error.certificate, "dual")
            detail = f"no plan meets {', '.join(map(repr, sorted(error.conflict)))}"
            self.infeasibility = error
            self.is_infeasible = proof.outcome == "proved"
            self.infeasibility_checks = [Check("dual", "any plan", math.inf, 0.0, detail, self.is_infeasible), proof]
        self.certificate = None if self.solution is None else Certificate(statement, self.solution, tol)

    @cached_property
    def is_proved(self) -> bool:
        return self.certificate is not None and all(check.outcome == "proved" for check in self.certificate.checks(""))

    @property
    def bound(self) -> float:
        """From the least possible cost, as the certificate's values are."""
        if self.certificate is None:
            return math.inf if self.is_infeasible else -math.inf
        return self.certificate.bound - self.certificate.arithmetic_error

    @property
    def is_unique(self) -> bool:
        """The divergence is strictly convex, so the optimum is unique wherever it has a price."""
        found = self.certificate
        if found is None or not found.epsilon or not self.is_proved:
            return False
        return found.sums.kl >= (1 - _BINDING) * (found.statement.kl_budget or 0.0)


class _Candidate:
    """The plan under test. The certificate reads each row's valid entries, scaled to that row's weight."""

    def __init__(self, statement: Statement, plans: list[GivenPlan], witness: _Witness, tol: float) -> None:
        self.statement = statement
        self.plans = plans
        self.witness = witness
        self.tol = tol
        masses = [plan.mass for plan in plans]
        self.plan = dict(zip(statement.parts, masses, strict=True)) if statement.parts else masses[0]
        errors = entry_errors(statement, plans, tol)
        self.entries = {name: errors[name].check(_METHOD, name, 0.0 if name in _EXACT else tol) for name in errors}
        self.measured = Lagrangian(statement, self.plan, {}, 0.0)

    def _passes(self, name: str) -> bool:
        return self.entries[name].outcome == "proved"

    @cached_property
    def feasibility(self) -> list[Check]:
        checks = list(self.entries.values())
        if not self._passes("finite entries"):
            return [*checks, Check(_METHOD, "constraints", None, self.tol, "the plan has no moments")]
        is_as_given = all(map(self._passes, self.entries))
        for name, error in feasibility_errors(self.measured, self.tol):
            if not is_as_given:
                error = error._replace(detail=f"{error.detail}, once each row's valid entries are scaled to its weight")
            checks.append(error.check(_METHOD, name, self.tol))
        return checks

    @property
    def is_feasible(self) -> bool:
        return not self.witness.is_infeasible and all(check.outcome == "proved" for check in self.feasibility)

    @property
    def is_optimal(self) -> bool:
        return self.gap_check.outcome == "proved"

    @property
    def value(self) -> float:
        """From the least possible cost."""
        if not self._passes("finite entries") or not self._passes("negative entries"):
            return math.nan
        return self.measured.value if self._passes("support") else math.inf

    @property
    def distance(self) -> float | None:
        if self.witness.certificate is None or not self.witness.is_unique or not self._passes("finite entries"):
            return None
        return self.statement.space.distance(self.plan, self.witness.certificate.plan)

    @cached_property
    def gap_check(self) -> Check:
        found = self.witness.certificate
        if not self.is_feasible:
            return Check(_METHOD, "duality gap", None, self.tol, "only a feasible plan has one")
        if found is None:
            return Check(_METHOD, "duality gap", math.inf, self.tol, self.witness.doubt, is_decided=False)
        own = self.measured
        noise = found.arithmetic_error + found.declared_rounding + found.penalty_noise + own.penalty_noise
        above = own.linear_value + own.convex_penalty.lower - found.dual.upper if self.witness.is_proved else 0.0
        below = found.bound - own.value
        most = (abs(below) + found.arithmetic_error) / found.unit
        least = (np.fmax(above, below) - noise) / max(found.largest_unit, finite_or_zero(own.linear_value))
        detail = f"value {own.sums.least_cost + own.value:.9g}, bound {own.sums.least_cost + found.bound:.9g}"
        if below - noise > self.tol * found.unit:
            detail += "; it gets below the bound only by breaking a constraint, within the tolerance"
        why = "the gap is too near its tolerance, or its rounding" if self.witness.is_proved else self.witness.doubt
        return Error(most, most, least, detail, why, is_always_shown=True).check(_METHOD, "duality gap", self.tol)


def _is_transposed(candidate: _Candidate) -> bool:
    """A square array does not show it by its shape."""
    plan = candidate.plans[0]
    if len(candidate.plans) > 1 or plan.mass.shape[0] != plan.mass.shape[1]:
        return False
    if not np.allclose(plan.mass.sum(axis=0), plan.weights, rtol=candidate.tol):
        return False
    turned = plan._replace(mass=plan.mass.T.tocsr())
    other = _Candidate(candidate.statement, [turned], candidate.witness, candidate.tol)
    return other.is_optimal or (other.is_feasible and not candidate.is_feasible)
