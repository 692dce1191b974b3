"""No answer widens its own tolerance, no right answer is refuted, and what cannot be decided says so."""

from dataclasses import replace
from types import SimpleNamespace

import clarabel
import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

import mcot_cvx as mc
from mcot_cvx.certificate.checks import Minimum
from mcot_cvx.certificate.cones import MomentProgramme
from mcot_cvx.certificate.lagrangian import farkas_check
from mcot_cvx.certificate.optimality import Certificate
from mcot_cvx.results.solution import amended, record_of
from mcot_cvx.solving import methods
from mcot_cvx.verification.verifier import statement_of
from tests.verification.by_hand import answer, gibbs, sinkhorn, transport

SIZE, EPSILON = 12, 0.2
EVEN, ROWS = np.full(SIZE, 1 / SIZE), np.arange(SIZE)
COST = np.random.default_rng(2).random((SIZE, SIZE))
IS_BANNED = np.random.default_rng(3).random((SIZE, SIZE)) < 0.9
IS_BANNED[ROWS, ROWS] = IS_BANNED[ROWS, (ROWS + 1) % SIZE] = False
BANS = [1e6, 1e12, 1e25, 3.4e38, np.finfo(float).max]


def outcomes(report):
    return {check.name: check.outcome for check in report.failures}


def pinned(cost, epsilon=EPSILON, target=EVEN):
    return transport(cost, epsilon, lambda marginal: marginal == target)


@pytest.fixture(scope="module")
def right_multipliers():
    return sinkhorn(np.where(IS_BANNED, 1e3, COST), EPSILON, EVEN)


@pytest.mark.parametrize("ban", BANS)
def test_bans_neither_hide_a_wrong_plan_nor_fail_the_right_one(ban, right_multipliers):
    problem = pinned(cost := np.where(IS_BANNED, ban, COST))
    right, wrong = gibbs(np.where(IS_BANNED, 1e3, COST), EPSILON, right_multipliers), np.diag(EVEN)
    assert mc.verify(problem, answer(problem, cost, right, right_multipliers)).outcome == "proved"
    assert outcomes(mc.verify(problem, answer(problem, cost, wrong, right_multipliers))) == {"duality gap": "refuted"}
    # The marginal sums to 1, so one number can be added to every multiplier. It drowns the costs in rounding.
    for plan in (wrong, right):
        report = mc.verify(problem, answer(problem, cost, plan, right_multipliers + max(ban / 10, 1e16)))
        assert (report.ok, report.status, report.outcome) == (False, "failed", "could not tell"), report
        assert "float64" in report.reason


@pytest.mark.parametrize("ban", BANS)
def test_bans_do_not_set_the_scale_of_a_linear_programme(ban):
    problem = pinned(cost := np.where(IS_BANNED, ban, COST), epsilon=0)
    best = np.eye(SIZE)[linear_sum_assignment(np.where(IS_BANNED, 1e3, COST))[1]] / SIZE
    multipliers = pinned(np.where(IS_BANNED, np.inf, COST), epsilon=0).solve().duals["m"].to_numpy()
    assert mc.verify(problem, answer(problem, cost, best, multipliers)).ok
    nearly = 0.999 * best + 0.001 * np.diag(EVEN)
    assert outcomes(mc.verify(problem, answer(problem, cost, nearly, multipliers)))["duality gap"] == "refuted"


def test_a_huge_cost_that_must_be_paid():
    problem = pinned(cost := np.array([[0, 1e305], [0, 1e305]]), epsilon=0, target=[0.5, 0.5])
    assert mc.verify(problem, answer(problem, cost, np.eye(2) / 2, cost[0] * -1)).ok


def test_no_plan_and_no_multipliers_get_a_wider_tolerance_than_the_optimum(right_multipliers):
    problem, rng = pinned(cost := np.where(IS_BANNED, 1e12, COST)), np.random.default_rng(0)
    right = answer(problem, cost, gibbs(cost, EPSILON, right_multipliers), right_multipliers)
    optimum = Certificate(statement := statement_of(problem), right, 1e-6)
    for size in 10.0 ** np.arange(-3, 300, 9):
        multipliers = right_multipliers + size * rng.choice([rng.normal(size=SIZE), np.ones(SIZE)])
        for plan in (optimum.plan.toarray(), rng.dirichlet(np.ones(SIZE), SIZE) / SIZE):
            wrong = Certificate(statement, answer(problem, cost, plan, multipliers), 1e-6)
            assert wrong.unit <= 1.0001 * optimum.unit
            assert (wrong.moments[0].sizes <= 1.0001 * optimum.moments[0].sizes).all()
            assert (wrong.moments[0].rounding <= 1.0001 * optimum.moments[0].rounding).all()


def test_outliers_that_cancel_do_not_hide_a_violation():
    x, y = mc.Source({"i": [0]}), mc.Choice({"f": [-1e12, 1e12, -1.0, 1.0, 0.5]})
    problem = mc.Problem(x, y, cost=0, constraints={"m": mc.E(y.f) <= 0}, epsilon=0)
    plan = np.array([[1e-5, 1e-5, 0, 1 - 2e-5, 0]])
    solution = answer(problem, np.zeros((1, 5)), plan, np.zeros(()))
    assert "constraint 'm'" in outcomes(mc.verify(problem, solution))


@pytest.mark.parametrize("weight", [1, 1e3, 1e7, 1e9])
def test_a_heavy_divergence_penalty(weight):
    target = np.random.default_rng(0).dirichlet(np.full(SIZE, 5))
    problem = transport(COST, EPSILON, penalty=lambda m: mc.Penalty(m, lambda v: weight * cp.sum(cp.kl_div(v, target))))
    multipliers = sinkhorn(COST, EPSILON, target, weight)
    ratios = multipliers / weight
    penalty = weight * target @ (ratios * np.exp(ratios) - np.expm1(ratios))
    report = mc.verify(problem, answer(problem, COST, gibbs(COST, EPSILON, multipliers), multipliers, penalty))
    assert report.ok, report
    shifted = multipliers + 0.01 * np.cos(ROWS)
    report = mc.verify(problem, answer(problem, COST, gibbs(COST, EPSILON, multipliers), shifted, penalty))
    assert outcomes(report)["duality gap"] == "refuted"


HEAVY = {
    "squares": lambda miss: cp.sum_squares(miss),
    "absolute values": lambda miss: cp.norm1(miss),
    "a norm": lambda miss: cp.norm(miss),
    "the largest": lambda miss: cp.norm_inf(miss),
    "coupled squares": lambda miss: cp.sum_squares(cp.cumsum(miss)),
}


@pytest.mark.parametrize("weight", [1e7, 1e9])
@pytest.mark.parametrize("name", HEAVY)
def test_a_heavy_penalty_acts_as_the_constraint(name, weight):
    problem = transport(COST, EPSILON, penalty=lambda m: mc.Penalty(m, lambda v: weight * HEAVY[name](v - EVEN)))
    multipliers = sinkhorn(COST, EPSILON, EVEN)
    report = mc.verify(problem, answer(problem, COST, gibbs(COST, EPSILON, multipliers), multipliers))
    assert report.ok, report
    report = mc.verify(problem, answer(problem, COST, np.diag(EVEN), multipliers))
    assert report.outcome == "refuted", report


def test_an_error_that_is_small_beside_an_unavoidable_penalty_is_not_refuted(line):
    x, y, declare = line
    problem = declare(penalties={"fixed": mc.Penalty(mc.E(x.p + 0 * y.p), lambda m: 1e5 * cp.square(m))})
    solution = problem.solve()
    assert mc.verify(problem, replace(solution, value=solution.value + 1e-4)).outcome == "could not tell"
    assert mc.verify(problem, replace(solution, value=solution.value + 1)).outcome == "refuted"


def test_a_huge_soft_price_does_not_magnify_rounding():
    problem, multipliers = transport(COST, EPSILON, lambda m: mc.Soft(m == EVEN, 1e12)), sinkhorn(COST, EPSILON, EVEN)
    assert mc.verify(problem, answer(problem, COST, gibbs(COST, EPSILON, multipliers), multipliers)).ok
    assert mc.verify(problem, answer(problem, COST, np.diag(EVEN), multipliers)).outcome == "refuted"


def test_a_histogram_in_float32():
    target = np.random.default_rng(0).random(SIZE).astype(np.float32)
    target /= target.sum()
    problem, multipliers = pinned(COST, target=target), sinkhorn(COST, EPSILON, target / target.sum(dtype=float))
    assert mc.verify(problem, answer(problem, COST, gibbs(COST, EPSILON, multipliers), multipliers), tol=1e-9).ok
    moved = multipliers + 1e-4 * np.cos(ROWS)
    assert outcomes(mc.verify(problem, answer(problem, COST, gibbs(COST, EPSILON, moved), moved)))["constraint 'm'"]


RULES = {
    "a power cone": lambda m: [cp.geo_mean(m, approx=False) >= 0.46],
    "a tail mean": lambda m: [cp.cvar(m, 0.6) <= 0.5],
    "power cones of three": lambda m: [cp.sum(cp.power(m, 1.7, approx=False)) <= 0.82],
    **{f"slack bounds of {b:g}": lambda m, b=b: [m <= np.array([0.5, b, b])] for b in (1e9, 1e15, 1e19, np.inf)},
    "a slack norm": lambda m: [m[0] <= 0.4, cp.norm(m) <= 1e15],
    "slack squares": lambda m: [m[0] <= 0.4, cp.sum_squares(m) <= 1e18],
}


@pytest.mark.parametrize("name", RULES)
def test_right_answers_in_awkward_sets(line, name):
    _, y, declare = line
    bumps = mc.E(np.exp(-((2 * y.p - mc.Index("k", np.arange(3))) ** 2)))
    # The same optimum comes from rules without the awkwardness, so that no solver's trouble with it shows here.
    plain = {"slack": lambda m: [m[0] <= (0.5 if "bounds" in name else 0.4)], "a slack": lambda m: [m[0] <= 0.4]}
    twin = next((rules for start, rules in plain.items() if name.startswith(start)), RULES[name])
    problem, solution = declare(mc.Convex(bumps, RULES[name])), declare(mc.Convex(bumps, twin)).solve()
    report = mc.verify(problem, solution)
    assert report.ok, report
    assert mc.verify(problem, declare(constraints={}, cost=y.p).solve()).outcome == "refuted"


IN_UNITS = {
    "squares": lambda m, unit: cp.sum_squares(m) <= 0.1 * unit**2,
    "cubes": lambda m, unit: cp.sum(cp.power(m, 3)) <= 0.03 * unit**3,
    "a power cone": lambda m, unit: cp.sum(cp.power(m, 1.7, approx=False)) <= 0.15 * unit**1.7,
    "inverses": lambda m, unit: cp.sum(cp.inv_pos(m)) <= 3 / unit,
    "logarithms": lambda m, unit: cp.sum(cp.log(m)) >= 2 * np.log(0.7 * unit),
}


@pytest.mark.parametrize("name", IN_UNITS)
def test_rules_that_are_not_homogeneous_in_any_units(line, name):
    _, y, declare = line

    def in_units(unit):
        return declare(mc.Convex(unit * mc.E(y.p ** mc.Index("k", [1, 2])), lambda m: [IN_UNITS[name](m, unit)]))

    solution, free = in_units(1).solve(), declare(constraints={}).solve()
    for unit in (1e-8, 1e8):
        multipliers = {"mean": record_of(solution).multipliers["mean"] / unit}
        report = mc.verify(in_units(unit), amended(solution, multipliers=multipliers))
        assert report.ok, report
        assert outcomes(mc.verify(in_units(unit), free))["constraint 'mean'"] == "refuted"


@pytest.mark.parametrize("rules", [lambda m: [m <= 0.2, m >= 0.3], lambda m: [cp.square(m) <= -1]])
def test_rules_that_contradict_themselves(line, rules):
    _, y, declare = line
    report = mc.verify(declare(mc.Convex(mc.E(y.p), rules)))
    assert (report.ok, report.status, report.outcome) == (False, "infeasible", "proved"), report
    possible = statement_of(declare(mc.Convex(mc.E(y.p), lambda m: [m <= 0.3, m >= 0.2])))
    assert farkas_check(possible, {"mean": 0.0}, "dual").outcome == "refuted"


def test_a_small_cone_solve_that_fails_decides_nothing(line, monkeypatch):
    _, y, declare = line
    solution = (problem := declare(mc.Convex(mc.E(y.p), lambda m: [cp.square(m) <= 0.06]))).solve()
    stalled = SimpleNamespace(status="NumericalError", x=[], z=[])
    monkeypatch.setattr(
        clarabel, "DefaultSolver", lambda *_: SimpleNamespace(solve=lambda: stalled, set_termination_callback=id)
    )
    for given in (solution, amended(solution, multipliers={})):
        report = mc.verify(problem, given)
        assert (report.ok, report.outcome, outcomes(report)["duality gap"]) == (False, *["could not tell"] * 2)
    assert "cone programme" in str(report)


def test_a_cone_solve_that_is_wrong_is_held_to_the_rules_as_written(line, monkeypatch):
    _, y, declare = line
    problem = declare(mc.Convex(mc.E(y.p), lambda m: [cp.square(m) <= 0.06]))
    right, wrong = problem.solve(), declare(constraints={}).solve()
    monkeypatch.setattr(MomentProgramme, "distance", lambda self, start, unit: Minimum(0.0, 0.0, start))
    assert outcomes(mc.verify(problem, wrong))["constraint 'mean'"] == "could not tell"
    monkeypatch.setattr(MomentProgramme, "distance", lambda self, start, unit: Minimum(np.inf, np.inf))
    tighter = declare(mc.Convex(mc.E(y.p), lambda m: [cp.square(m) <= 0.06 - 1e-8]))
    assert outcomes(mc.verify(tighter, right))["constraint 'mean'"] == "could not tell"


def test_a_member_that_is_always_zero_has_the_units_of_the_others(line):
    _, y, declare = line
    tiny = mc.E(1e-9 * y.p * mc.Index("k", [1, 0]))
    problem = declare(mc.Convex(tiny, lambda m: [m[0] - m[1] <= 0.25e-9]))
    assert outcomes(mc.verify(problem, declare(constraints={}).solve())) == {"constraint 'mean'": "refuted"}


def test_without_the_ground_truth_nothing_is_proved(charging, monkeypatch):
    solve = methods.Method.solve

    def stalling(self, *arguments):
        if self.name == "conic":
            raise mc.NotConvergedError("Clarabel stalled.")
        return solve(self, *arguments)

    monkeypatch.setattr(methods.Method, "solve", stalling)
    report = mc.verify(charging)
    assert (report.ok, report.status, report.outcome) == (False, "failed", "could not tell")
    assert report.reason == "conic, converged: The ground truth is missing. Clarabel stalled."


def test_parameters_in_the_cost_and_in_a_feature(line):
    x, y, declare = line
    slope, power = mc.Parameter("slope", 1.0), mc.Parameter("power", 1.0)
    problem = declare(mc.E(y.p**power) <= 0.2, cost=slope * (x.p - y.p) ** 2)
    solution = (report := mc.verify(problem, parameters={"slope": 3, "power": 2})).solutions["dual"]
    assert report.ok, report
    assert solution.value == pytest.approx(declare(mc.E(y.p**2) <= 0.2, cost=3 * (x.p - y.p) ** 2).solve().value)
    assert mc.verify(problem, solution).ok
    assert "reported cost" in outcomes(mc.verify(problem, solution, parameters={"slope": 1}))
    assert "constraint 'mean'" in outcomes(mc.verify(problem, solution, parameters={"power": 1}))


def test_room_in_an_inequality_covers_the_rounding_of_an_outlier():
    x, y = mc.Source({"i": range(3)}), mc.Choice({"j": range(1000)})
    roomy = mc.E(mc.where(y.j == 0, 1000, y.j % 2)) >= 0.3
    assert mc.Problem(x, y, cost=y.j, constraints={"roomy": roomy}, epsilon=0).assign().cost == 0
