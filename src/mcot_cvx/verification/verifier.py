"""`verify`: solve a problem both ways, certify each answer, and hold the two against each other."""

import math
from collections.abc import Iterator
from functools import partial
from numbers import Real
from typing import overload

from mcot_cvx.certificate.checks import Check, Error
from mcot_cvx.certificate.lagrangian import farkas_check
from mcot_cvx.certificate.optimality import Certificate
from mcot_cvx.certificate.part_figures import part_checks
from mcot_cvx.certificate.readings import reading_checks
from mcot_cvx.certificate.statement import Statement, values_in
from mcot_cvx.certificate.views import SAME, InSteps, mismatch
from mcot_cvx.config import refusing_memory_errors
from mcot_cvx.errors import InfeasibleError, ModelError, NotConvergedError, TooLargeError
from mcot_cvx.model.data import Data
from mcot_cvx.model.declaration import Declaration, Overrides
from mcot_cvx.model.parts import JointDeclaration
from mcot_cvx.problem import BaseProblem, declaration_of
from mcot_cvx.results.solution import Solution, record_of
from mcot_cvx.spaces.kinds import statement_for
from mcot_cvx.verification.plans import verify_plan
from mcot_cvx.verification.report import PlanReport, Report
from mcot_cvx.verification.small_costs import small_cost_errors

MAX_CONIC_CELLS = 100_000  # the conic method takes about ten seconds there
_LEAST_TOL = 1e-12  # float64 leaves no room under it for the checks' own sums
_DUAL_TOL = 1e-8  # the dual gains digits almost for free, so it is asked for these, and for two more than are checked


@overload
def verify(
    problem: BaseProblem,
    solution: Solution | None = None,
    *,
    tol: float = ...,
    parameters: Overrides | None = ...,
    max_conic_cells: float | None = ...,
    time_limit: float | None = ...,
) -> Report: ...


@overload
def verify(
    problem: BaseProblem,
    solution: Data,
    *,
    tol: float = ...,
    parameters: Overrides | None = ...,
    time_limit: float | None = ...,
) -> PlanReport: ...


@refusing_memory_errors("verify()")
def verify(
    problem: BaseProblem,
    solution: Solution | Data | None = None,
    *,
    tol: float = 1e-6,
    parameters: Overrides | None = None,
    max_conic_cells: float | None = None,
    time_limit: float | None = None,
) -> Report:
    """Solve by both compilers, and check the answers against the declaration and against each other.

    The checks share no code with lowering or the compilers. From a plan and its multipliers alone they
    recompute the marginal, the support, every moment, the value and the dual bound, which together prove the
    plan optimal.

    Parameters
    ----------
    problem
        A Problem or a Joint. Its source and its choice must have rows.
    solution
        Certify this solution. Nothing is solved, unless it pays a huge cost: the small costs then need a witness.
        Or a plan from any algorithm: a rows × choices array of total mass 1, dense, sparse or a DataFrame, and for a
        Joint a dict with one for each part. The problem is then solved once, for a lower bound.
    tol
        The largest error accepted, relative to the part of each quantity that the plan can change.
    parameters
        As for `Problem.solve`. With `solution`, the default is the values that it was solved for.
    max_conic_cells
        With more allowed cells than this, 100,000 by default, the conic method is skipped and the report says
        so. The certificate alone then proves the dual's answer.
    time_limit
        Seconds for each solve.

    Returns
    -------
    Report
        Its `outcome` is "proved", "refuted" or "could not tell", as when a method does not converge. An
        infeasible problem is not `ok`; its `status` is "infeasible" if the Farkas certificate holds. For a plan it is a
        `PlanReport`, which also has `feasible`, `value`, `bound`, `gap` and `distance`.

    Raises
    ------
    ModelError
        The declaration, its data or an argument is at fault.

    Examples
    --------
    >>> import mcot_cvx as mc
    >>> x, y = mc.Source({"p": [0.0, 1.0]}), mc.Choice({"p": [0.0, 0.5, 1.0]})
    >>> problem = mc.Problem(x, y, cost=(x.p - y.p) ** 2, constraints={"mean": mc.E(y.p) <= 0.25}, epsilon=0.1)
    >>> mc.verify(problem).outcome
    'proved'
    >>> mc.verify(problem, problem.replace(epsilon=0.2).solve()).outcome
    'refuted'
    >>> report = mc.verify(problem, [[0.5, 0, 0], [0.5, 0, 0]])
    >>> report.feasible, round(report.gap, 2)
    (True, 0.38)
    """
    if not isinstance(problem, BaseProblem):
        raise ModelError(f"verify() takes a Problem or a Joint, and then any Solution of it; got {_kind(problem)}.")
    declaration_of(problem).require_rows("verify()")
    if not (isinstance(tol, Real) and _LEAST_TOL <= tol < 1):
        raise ModelError(f"tol must be a number from 1e-12 up to 1, not {tol!r}.")
    if not (max_conic_cells is None or (isinstance(max_conic_cells, Real) and max_conic_cells >= 0)):
        raise ModelError(f"max_conic_cells must be a number that is not negative, not {max_conic_cells!r}.")
    if solution is None:
        run = _Verification(problem, statement_of(problem, parameters), tol, time_limit, parameters)
        run.both_ways(MAX_CONIC_CELLS if max_conic_cells is None else max_conic_cells)
    elif not isinstance(solution, Solution):
        if max_conic_cells is not None:
            raise ModelError("With a plan, verify() does not use the conic method: leave out max_conic_cells.")
        statement = statement_of(problem, parameters)
        solve = partial(_solved, problem, "dual", tol, time_limit, parameters)
        return verify_plan(problem, statement, solution, solve, tol, time_limit)
    else:
        if max_conic_cells is not None or time_limit is not None:
            raise ModelError("With a solution, verify() solves nothing: leave out max_conic_cells and time_limit.")
        run = _Verification(problem, _statement_solved(problem, solution, parameters), tol, None, None)
        run.certify(solution.stats.method, solution)
    return Report(repr(problem).partition("\n")[0], tuple(run.checks), run.solutions, run.infeasibility)


def statement_of(problem: BaseProblem, parameters: Overrides | None = None) -> Statement:
    declaration = declaration_of(problem)
    values = values_in(declaration, parameters)
    return statement_for(declaration, values, problem.epsilon, problem.kl_budget).with_own_terms()


def _solver_tol(problem: BaseProblem, method: str, tol: float) -> float:
    if method == "dual" and problem.epsilon != 0:  # at epsilon 0 the exact method ends in cones too
        return min(max(tol / 100, _LEAST_TOL), _DUAL_TOL)
    return tol


def _solved(
    problem: BaseProblem, method: str, tol: float, time_limit: float | None, parameters: Overrides | None
) -> Solution:
    tol = _solver_tol(problem, method, tol)
    return problem.solve(method, tol=tol, time_limit=time_limit, parameters=parameters, warm_start=False)


def _statement_solved(problem: BaseProblem, solution: Solution, parameters: Overrides | None) -> Statement:
    ours = declaration_of(problem)
    theirs = record_of(solution).declaration
    is_joint = isinstance(ours, JointDeclaration)
    if record_of(solution).shared or is_joint != isinstance(theirs, JointDeclaration):
        raise ModelError(
            "A Joint is verified as a whole, with its own solution: verify(joint, solution) checks solution.parts too."
        )
    if _tables(ours) != _tables(theirs):
        others = "part name, Source or Choice" if is_joint else "Source or Choice"
        raise ModelError(f"This solution is for another {others} than the problem's.")
    ours.parameter_values(parameters)
    solved_for = {name: value for name, value in solution.parameters.items() if name in ours.parameters}
    return statement_of(problem, dict([*solved_for.items(), *(parameters or {}).items()]))


def _tables(declaration: Declaration) -> object:
    if isinstance(declaration, JointDeclaration):
        return {name: _tables(part) for name, part in declaration.stated.items()}
    return declaration.source.token, declaration.choice.token


def _settings_error(certificate: Certificate) -> Error:
    """A solution that `verify` asked for must show the epsilon and the Parameters' values that it was asked for."""
    asked = certificate.statement.epsilon
    shown = certificate.solution.epsilon
    if asked not in (None, shown):
        return mismatch(f"epsilon is {shown}, not {asked}")
    for name in certificate.statement.parts:
        if certificate.solution.parts[name].epsilon != asked:
            return mismatch(f"part {name!r} shows another epsilon than {asked}")
    return Error.exact(0.0) if certificate.has_its_parameters else mismatch("the Parameters have other values")


def _kind(value: object) -> str:
    return f"a {type(value).__name__}"


class _Verification:
    """The checks of one call of `verify`, as they are made."""

    def __init__(
        self,
        problem: BaseProblem,
        statement: Statement,
        tol: float,
        time_limit: float | None,
        overrides: Overrides | None,
    ) -> None:
        self.problem = problem
        self.statement = statement.probed()
        self.tol = tol
        self.time_limit = time_limit
        self.overrides = overrides
        self.checks: list[Check] = []
        self.solutions: dict[str, Solution] = {}
        self.infeasibility: InfeasibleError | None = None
        splits = [
            each.space.split_error([mean for mean in statement.means if mean.part == each.part])
            for each in self.statement.populations
            if isinstance(each.space, InSteps)
        ]
        if splits:
            self.checks.append(Error.worst(splits).check("both", "split into steps", SAME))

    def both_ways(self, max_conic_cells: float) -> None:
        dual = self.solve("dual")
        cells = self.statement.space.size()
        if cells > max_conic_cells:
            self.skip_conic(f"{cells:,} cells, over max_conic_cells={max_conic_cells:,.0f}")
            return
        try:
            conic = self.solve("conic")
        except TooLargeError as error:
            self.skip_conic(str(error).rstrip("."))
            return
        if dual is not None and conic is not None:
            self.checks += _agreement(dual, conic)

    def skip_conic(self, reason: str) -> None:
        detail = f"too large: {reason}. There is no ground truth, so the proof rests on the certificate alone."
        self.checks.append(Check("conic", "solve", None, self.tol, detail))

    def solve(self, method: str) -> Certificate | None:
        """Solve, and check the answer or the proof that there is none."""
        try:
            solution = _solved(self.problem, method, self.tol, self.time_limit, self.overrides)
        except NotConvergedError as error:
            self.checks.append(_not_converged(method, error, _solver_tol(self.problem, method, self.tol)))
            return None
        except InfeasibleError as error:
            self.infeasibility = self.infeasibility or error
            proof = farkas_check(self.statement, error.certificate, method)
            detail = f"no plan meets {', '.join(map(repr, sorted(error.conflict)))}"
            self.checks += [Check(method, "feasible", math.inf, 0.0, detail, proof.outcome == "proved"), proof]
            return None
        certificate = self.certify(method, solution)
        if certificate is not None:
            self.checks.append(_settings_error(certificate).check(method, "reported settings", 0.0))
        return certificate

    def certify(self, method: str, solution: Solution) -> Certificate | None:
        """None if the solution has no plan on the problem's tables."""
        self.solutions[method] = solution
        for name, part in self.statement.parts.items():
            shown = solution.parts.get(name)
            if shown is None or _tables(record_of(shown).declaration) != _tables(part.declaration):
                error = mismatch(f"part {name!r} is missing, or is for another Source or Choice")
                self.checks.append(error.check(method, "parts", 0.0))
                return None
        certificate = Certificate(self.statement, solution, self.tol)
        checks = certificate.checks(method) + part_checks(certificate, method)
        if all(check.outcome == "proved" for check in checks):  # the readings are held against a proved plan
            errors = small_cost_errors(self.problem, certificate, self.tol, self.time_limit)
            checks += [error.check(method, "small costs", self.tol) for error in errors]
            checks += reading_checks(certificate, method, in_full=len(self.solutions) == 1)
        self.checks += checks
        return certificate


def _not_converged(method: str, error: NotConvergedError, tol: float) -> Check:
    figure = math.inf
    if error.solution is not None and max(error.solution.gap, error.solution.violation) > tol:
        figure = max(error.solution.gap, error.solution.violation)
    detail = f"The ground truth is missing. {error}" if method == "conic" else str(error)
    return Check(method, "converged", figure, tol, detail, is_decided=False)


def _agreement(dual: Certificate, conic: Certificate) -> Iterator[Check]:
    """The two answers have the same value and, where epsilon is large enough to tell, the same plan."""
    tol = dual.tol
    why = "no dual bound gives the difference a scale, or heavy penalties magnify rounding"
    difference = abs(dual.solution.value - conic.solution.value)
    figure = difference / max(dual.value_unit, conic.value_unit)
    largest_unit = max(found.value_unit - found.unit + found.largest_unit for found in (dual, conic))
    least = (difference - dual.penalty_noise - conic.penalty_noise) / largest_unit
    detail = f"{dual.solution.value:.9g} and {conic.solution.value:.9g}"
    yield Error(figure, figure, least, detail, why, is_always_shown=True).check("both", "same value", 2 * tol)

    epsilon = min(dual.epsilon, conic.epsilon)
    if not 0 < epsilon < math.inf:
        return
    # By Pinsker's inequality, a plan within g of optimal is within sqrt(g / (2 epsilon)) of the optimum.
    unit = max(dual.unit, conic.unit)
    room = 2 * math.sqrt(tol * unit / epsilon)
    if room < 1:
        distance = dual.statement.space.distance(dual.plan, conic.plan)
        least = distance * math.sqrt(unit / max(dual.largest_unit, conic.largest_unit))
        error = Error(distance, distance, least, "total variation", why, is_always_shown=True)
        yield error.check("both", "same plan", max(room, tol))
