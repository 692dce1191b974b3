"""The paper's claims as properties of a `Case`. Each holds independent computations against each other."""

from collections.abc import Callable

import numpy as np

from mcot_cvx.certificate.lagrangian import Lagrangian
from mcot_cvx.certificate.optimality import Certificate
from mcot_cvx.model.data import Array
from mcot_cvx.problem import Problem, declaration_of
from mcot_cvx.results.solution import Solution
from mcot_cvx.testing.calculus import derivatives, newton_convergence
from mcot_cvx.testing.case import Case
from mcot_cvx.testing.checking import TOL, certified, lagrangian, random_multipliers, require
from mcot_cvx.testing.readings import readings
from mcot_cvx.testing.rewriting import in_other_units
from mcot_cvx.verification import verify


def no_duality_gap(case: Case) -> None:
    """Both compilers keep the marginal and the support, close the gap, obey complementary slackness and agree."""
    report = verify(case.problem)
    require(report.ok, f"The problem does not verify.\n{report}")


def weak_duality(case: Case) -> None:
    """The dual function at any multipliers, near the optimal ones or far, is at most the optimal value."""
    optimum, rng = case.optimum, np.random.default_rng(case.seed)
    for distance in (1e-2, 1.0, 30.0):
        bound = lagrangian(optimum, random_multipliers(optimum, rng, distance)).bound
        require(
            bound <= optimum.value + TOL * optimum.unit, f"The dual bound {bound} passes the value {optimum.value}."
        )


def vanishing_epsilon(case: Case) -> None:
    """`0 <= d_eps - d_0 <= eps KL(pi_0)`; `d_0` is the max-min dual; plans and multipliers approach optima of it."""
    programme = case.problem.replace(epsilon=0)
    limit = certified(programme, programme.solve("conic"))  # its certificate is the max-min dual
    most_kl = limit.statement.space.most_divergence()
    for epsilon in case.epsilon * np.array([1, 1e-2, 1e-4]):
        problem = case.problem.replace(epsilon=epsilon)
        smooth = certified(problem, problem.solve(warm_start=False))
        slack, room = TOL * (limit.unit + smooth.unit), epsilon * limit.sums.kl
        unsmoothed = Lagrangian(limit.statement, smooth.plan, smooth.multipliers, 0.0)
        for what, rise, most in [
            ("d_eps - d_0", smooth.value - limit.value, room),
            ("the plan's cost above d_0", unsmoothed.value - limit.value, room),
            ("the multipliers' max-min bound below d_0", limit.value - unsmoothed.bound, epsilon * most_kl),
        ]:
            require(-slack <= rise <= most + slack, f"At epsilon {epsilon:g}, {what} is {rise}, not in [0, {most}].")


def kl_budget(case: Case) -> None:
    """With the divergence of the optimal plan as a budget, both compilers find that plan again."""
    optimum = case.optimum
    # A budget a hair larger is never out of reach, and by convexity gains at most epsilon times the hair.
    hair = 1e-5 * optimum.unit / case.epsilon
    problem = case.problem.replace(kl_budget=max(optimum.sums.kl, 0.0) + hair)
    report = verify(problem)
    require(report.ok, f"The problem with a KL budget does not verify.\n{report}")
    for method, solution in report.solutions.items():
        under_budget = Lagrangian(optimum.statement, optimum.statement.space.plan_of(solution), {}, case.epsilon)
        _require_optimal(optimum, under_budget.value, under_budget.plan, f"a KL budget ({method})", tol=2e-5)


def order(case: Case) -> None:
    """The order of the rows, of the choices and of the constraints does not matter."""
    rng = np.random.default_rng(case.seed)
    rows, choices = rng.permutation(len(case.source_weights)), rng.permutation(len(case.choice_weights))
    shuffled = case.declare(rows, choices)
    backwards = {group: dict(reversed(getattr(shuffled, group).items())) for group in ("constraints", "penalties")}
    _require_same(case, shuffled.replace(**backwards), "another order", rows, choices)


def splitting(case: Case) -> None:
    """A row may be split into two that share its weight."""
    count = len(case.source_weights)
    row = int(np.random.default_rng(case.seed).integers(count))
    rows, shares = np.append(np.arange(count), row), np.ones(count + 1)
    shares[[row, -1]] = 0.3, 0.7
    _require_same(case, case.declare(rows, shares=shares), "a split row", rows)


def units(case: Case) -> None:
    """The units of the cost and of each feature do not matter."""
    rng, count = np.random.default_rng(case.seed), len(declaration_of(case.problem).requirements)
    cost_unit = 10.0 ** rng.integers(-6, 7)
    # np.positive keeps lowering from taking the unit back out as a coefficient.
    scaled = in_other_units(
        case.problem, cost_unit, list(10.0 ** rng.integers(-9, 10, count)), lambda f, unit: +(f * unit)
    )
    _require_same(case, scaled, "other units", cost_unit=cost_unit)


def repetition(case: Case) -> None:
    """A hard constraint may be stated twice."""
    constraints = case.problem.constraints
    hard = [e.name for e in declaration_of(case.problem).requirements if e.kind != "penalty" and e.price == np.inf]
    twice = case.problem.replace(constraints=constraints | {f"{name} (again)": constraints[name] for name in hard})
    _require_same(case, twice, "repeated constraints")


def _require_same(
    case: Case,
    twin: Problem,
    change: str,
    rows: Array | None = None,
    choices: Array | None = None,
    cost_unit: float = 1.0,
) -> None:
    rows = np.arange(len(case.source_weights)) if rows is None else rows
    choices = np.arange(len(case.choice_weights)) if choices is None else choices
    optimum = case.optimum
    for method in ("dual", "conic"):
        solution: Solution = twin.solve(method)
        value = solution.value / cost_unit - optimum.sums.least_cost
        _require_optimal(optimum, value, case.restored(solution, rows, choices), f"{change} ({method})", tol=2 * TOL)


def _require_optimal(optimum: Certificate, value: float, plan: object, change: str, tol: float) -> None:
    least = optimum.sums.least_cost
    require(
        abs(value - optimum.value) <= tol * optimum.value_unit,
        f"With {change}, the value is {least + value} instead of {least + optimum.value}.",
    )
    moved = optimum.statement.space.distance(optimum.plan, plan)
    # Pinsker's inequality turns a tolerance on the value into one on the plan.
    require(moved <= np.sqrt(tol * optimum.unit / optimum.epsilon), f"With {change}, {moved:.3g} of the plan moves.")


PROPERTIES: dict[str, Callable[[Case], None]] = {
    check.__name__: check
    for check in (
        no_duality_gap,
        weak_duality,
        derivatives,
        newton_convergence,
        vanishing_epsilon,
        kl_budget,
        order,
        splitting,
        units,
        repetition,
        readings,
    )
}
