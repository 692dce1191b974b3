"""`verify`: solve a problem both ways, certify each answer, and hold the two against each other."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

from mcot_cvx.errors import InfeasibleError, ModelError, NotConvergedError, TooLargeError
from mcot_cvx.problem import Problem, declaration_of
from mcot_cvx.results.solution import Solution, record_of
from mcot_cvx.verification.certificate import Certificate
from mcot_cvx.verification.farkas import farkas_check
from mcot_cvx.verification.lagrangian import Statement
from mcot_cvx.verification.report import Check, Report

MAX_CONIC_CELLS = 100_000


def verify(
    problem: Problem,
    solution: Solution | None = None,
    *,
    tol: float = 1e-6,
    parameters: Mapping[Any, Any] | None = None,
    max_conic_cells: float | None = None,
    time_limit: float | None = None,
) -> Report:
    """Solve by both compilers, and check the answers against the declaration and against each other.

    The checks share no code with lowering or the compilers. From a plan and its multipliers alone they
    recompute the marginal, the support, every moment, the value and the dual bound, which together prove the
    plan optimal.

    Parameters
    ----------
    solution
        Certify this solution, and solve nothing.
    tol
        The largest error accepted, relative to the part of each quantity that the plan can change.
    parameters
        As for `Problem.solve`. With `solution`, the default is the values that it was solved for.
    max_conic_cells
        With more allowed cells than this, 100,000 by default, the conic method is skipped and the report says
        so. The dual's answer is still certified.
    time_limit
        Seconds for each solve.

    Returns
    -------
    Report
        A method that does not converge gives a failed row. An infeasible problem is not `ok`; its `status` is
        "infeasible" if the Farkas certificate holds.

    Raises
    ------
    ModelError
        The declaration, its data or an argument is at fault.
    """
    if not isinstance(problem, Problem):
        raise ModelError(f"verify() takes a Problem, and then a Solution of it if you have one; got {_kind(problem)}.")
    declaration_of(problem).require_rows("verify()")
    if not (isinstance(tol, Real) and 1e-12 <= tol < 1):
        raise ModelError(f"tol must be a number from 1e-12 up to 1, not {tol!r}.")
    if not (max_conic_cells is None or (isinstance(max_conic_cells, Real) and max_conic_cells >= 0)):
        raise ModelError(f"max_conic_cells must be a number that is not negative, not {max_conic_cells!r}.")
    if solution is None:
        run = _Run(problem, Statement.of(problem, parameters), tol, time_limit)
        run.both_ways(MAX_CONIC_CELLS if max_conic_cells is None else max_conic_cells)
    else:
        if max_conic_cells is not None or time_limit is not None:
            raise ModelError("With a solution, verify() solves nothing: leave out max_conic_cells and time_limit.")
        run = _Run(problem, _statement_for(problem, solution, parameters), tol, None)
        run.certify(solution.stats.method, solution)
    return Report(repr(problem).partition("\n")[0], tuple(run.checks), run.solutions, run.infeasibility)


def _statement_for(problem: Problem, solution: Solution, parameters: Mapping[Any, Any] | None) -> Statement:
    if not isinstance(solution, Solution):
        raise ModelError(f"The second argument of verify() is a Solution, not {_kind(solution)}.")
    ours, theirs = declaration_of(problem), record_of(solution).declaration
    if (ours.source.token, ours.choice.token) != (theirs.source.token, theirs.choice.token):
        raise ModelError("This solution is for another Source or Choice than the problem's.")
    ours.parameter_values(parameters)
    solved_for = {name: value for name, value in solution.parameters.items() if name in ours.parameters}
    return Statement.of(problem, {**solved_for, **(parameters or {})})


def _kind(value: Any) -> str:
    return f"a {type(value).__name__}"


class _Run:
    def __init__(self, problem: Problem, statement: Statement, tol: float, time_limit: float | None) -> None:
        self.problem, self.statement, self.tol, self.time_limit = problem, statement, tol, time_limit
        self.checks: list[Check] = []
        self.solutions: dict[str, Solution] = {}
        self.infeasibility: InfeasibleError | None = None

    def both_ways(self, max_conic_cells: float) -> None:
        if self.statement.epsilon == 0:
            if (linear := self.solve("conic")) is not None:
                self.approach(linear)
            return
        dual, conic = self.solve("dual"), None
        if (cells := self.statement.space.size()) > max_conic_cells:
            self.skip("conic", f"too large: {cells:,} cells, over max_conic_cells={max_conic_cells:,.0f}")
        else:
            try:
                conic = self.solve("conic")
            except TooLargeError as error:
                self.skip("conic", f"too large: {error}")
        if dual is not None and conic is not None:
            self.compare(dual, conic)

    def skip(self, method: str, reason: str) -> None:
        self.checks.append(Check(method, "solve", None, self.tol, reason))

    def solve(self, method: str) -> Certificate | None:
        solution = self._attempt(self.problem, method)
        return None if solution is None else self.certify(method, solution)

    def _attempt(self, problem: Problem, method: str) -> Solution | None:
        given = {name: value for name, value in self.statement.parameters.items() if value is not None}
        tol = self.tol if method == "conic" else min(max(self.tol / 100, 1e-12), 1e-8)
        try:
            return problem.solve(method, tol=tol, time_limit=self.time_limit, parameters=given, warm_start=False)
        except NotConvergedError as error:
            last = error.solution
            figure = math.inf if last is None else max(last.gap, last.violation)
            self.checks.append(Check(method, "converged", figure if figure > tol else math.inf, tol, str(error)))
        except InfeasibleError as error:
            self.infeasibility = self.infeasibility or error
            conflict = ", ".join(map(repr, sorted(error.conflict)))
            self.checks.append(Check(method, "feasible", math.inf, 0.0, f"no plan meets {conflict}"))
            self.checks.append(farkas_check(self.statement, error.certificate, method))
        return None

    def certify(self, method: str, solution: Solution) -> Certificate:
        certificate = Certificate(self.statement, solution, self.tol)
        self.solutions[method] = solution
        self.checks += certificate.checks(method)
        return certificate

    def compare(self, dual: Certificate, conic: Certificate) -> None:
        first, second = dual.solution.value, conic.solution.value
        figure = abs(first - second) / max(dual.value_unit, conic.value_unit)
        self.checks.append(Check("both", "same value", figure, 2 * self.tol, f"{first:.9g} and {second:.9g}"))
        # By Pinsker's inequality, a plan within g of optimal is within sqrt(g / (2 epsilon)) of the optimum.
        epsilon = min(dual.epsilon, conic.epsilon)
        if 0 < epsilon < math.inf and (room := 2 * math.sqrt(self.tol * max(dual.unit, conic.unit) / epsilon)) < 1:
            distance = self.statement.space.distance(dual.plan, conic.plan)
            self.checks.append(Check("both", "same plan", distance, max(room, self.tol), "total variation"))

    def approach(self, linear: Certificate) -> None:
        """Both methods solve a linear programme by the conic compiler, so the dual gets a small epsilon instead."""
        kl = linear.sums.kl
        if not 0 < (epsilon := 1e-4 * linear.scale / max(kl, 1.0)) < math.inf:
            return
        if (nearby := self._attempt(self.problem.replace(epsilon=min(max(epsilon, 1e-100), 1e100)), "dual")) is None:
            return
        rise = nearby.value - linear.solution.value
        figure = max(-rise, rise - nearby.epsilon * kl, 0.0) / linear.value_unit
        detail = (
            f"the dual at epsilon = {nearby.epsilon:.1e} is {rise:.2e} higher, of at most {nearby.epsilon * kl:.2e}"
        )
        self.checks.append(Check("both", "same value in the limit", figure, 2 * self.tol, detail))
