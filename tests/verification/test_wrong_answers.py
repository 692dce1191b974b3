"""Each check can fail, and no unit, offset or outlier blunts it."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

import mcot_cvx as mc
from mcot_cvx.certificate.lagrangian import farkas_check
from mcot_cvx.results.solution import amended, record_of
from mcot_cvx.verification.verifier import statement_of


def failed(problem, solution):
    return {check.name for check in mc.verify(problem, solution).failures}


def with_plan(solution, change):
    class Tampered(mc.Solution):
        def plan(self):
            change(plan := solution.plan().toarray())
            return plan

    return Tampered(**vars(solution))


@pytest.mark.parametrize(("field", "check"), [("value", "value"), ("transport_cost", "cost"), ("kl", "KL")])
@pytest.mark.parametrize("error", [1e-4, np.nan])
def test_a_misreported_figure_under_a_large_offset(line, field, check, error):
    x, y, declare = line
    solution = (problem := declare(cost=1e8 + (x.p - y.p) ** 2)).solve()
    assert failed(problem, replace(solution, **{field: getattr(solution, field) + error})) == {f"reported {check}"}


def test_the_lightest_row_is_held_to_its_own_weight():
    x, y = mc.Source({"p": [0.0, 1.0]}, weights=[1, 1e-12]), mc.Choice({"p": [0.0, 1.0]})
    problem = mc.Problem(x, y, cost=(x.p - y.p) ** 2, allowed=y.p <= x.p, epsilon=1)
    solution = problem.solve()
    assert failed(problem, with_plan(solution, lambda plan: plan[1].__imul__(1.001))) == {"marginal"}
    assert failed(problem, with_plan(solution, lambda plan: plan.put(1, 1e-30))) == {"support"}
    assert {"support", "marginal"} <= failed(problem, with_plan(solution, lambda plan: plan.put(2, -1e-13)))


@pytest.mark.parametrize("strength", [{"epsilon": 0.1}, {"epsilon": 0}, {"kl_budget": 0.9}], ids=str)
def test_wrong_multipliers(line, strength):
    solution = (problem := line[2](**strength)).solve()
    right = record_of(solution).multipliers["mean"]
    assert failed(problem, amended(solution, multipliers={"mean": 1.5 * right})) == {"duality gap"}
    assert failed(problem, amended(solution, multipliers={"mean": -right})) == {"multiplier signs", "duality gap"}


def test_a_price_on_a_slack_constraint(line):
    _, y, declare = line
    assert failed(declare(mc.E(y.p) <= 0.26), declare().solve()) == {"complementary slackness", "duality gap"}
    assert failed(declare(kl_budget=1), declare(kl_budget=0.9).solve()) == {"complementary slackness", "duality gap"}
    assert "KL budget" in failed(declare(kl_budget=0.8999), declare(kl_budget=0.9).solve())
    assert "multiplier signs" in failed(declare(mc.E(y.p) <= np.inf), declare().solve())


def test_a_multiplier_above_the_soft_price(line):
    _, y, declare = line
    assert "multiplier signs" in failed(declare(mc.Soft(mc.E(y.p) <= 0.25, 0.1)), declare().solve())


DISGUISES = {
    "tiny units": lambda y, b: mc.E(1e-30 * y.p) <= 1e-30 * b,
    "huge units": lambda y, b: mc.E(1e30 * y.p) <= 1e30 * b,
    "an offset": lambda y, b: mc.E(y.p + 1e8) <= 1e8 + b,
    "an outlier": lambda y, b: mc.E(mc.where(y.p == 1, 1e12, y.p)) <= b,
    "an outlier and a bound of zero": lambda y, b: mc.E(mc.where(y.p == 1, 1e12, y.p - b)) <= 0,
    "a rare event": lambda y, b: mc.E(y.p > 0.9) <= 4e-5 * b,
    "a convex rule": lambda y, b: mc.Convex(mc.E(y.p), lambda m: [cp.square(m) <= b**2]),
    "a tiny convex rule": lambda y, b: mc.Convex(mc.E(1e-12 * y.p), lambda m: [cp.abs(m) <= 1e-12 * b]),
}


@pytest.mark.parametrize("name", DISGUISES)
def test_a_small_violation_shows_in_any_disguise(line, name):
    x, y, declare = line
    # The cost alone keeps the plan off the outlier.
    cost = (x.p - y.p) ** 2 + (1e3 * (y.p == 1) if "outlier" in name else 0)
    bound = (lambda b: mc.E(y.p) <= b) if name != "a rare event" else (lambda b: DISGUISES[name](y, b))
    solution = amended(declare(bound(0.2501), cost=cost).solve(tol=1e-10), multipliers={})
    assert "constraint 'mean'" in failed(declare(DISGUISES[name](y, 0.25), cost=cost), solution)
    assert "constraint 'mean'" not in failed(declare(DISGUISES[name](y, 0.2501), cost=cost), solution)


@pytest.mark.parametrize("offset", [0, 1e8])
def test_a_plan_for_another_penalty(line, offset):
    _, y, declare = line

    def tracking(weight):
        track = mc.Penalty(mc.E(y.p), lambda m: offset + weight * cp.square(m))
        return declare(constraints={}, penalties={"track": track})

    expected = {"reported value", "reported penalty", "complementary slackness", "duality gap"}
    assert failed(tracking(1.1), tracking(1).solve()) == expected


INFEASIBLE = {
    "two bounds": lambda y: {"constraints": {"low": mc.E(y.p) <= 0.3, "high": mc.E(y.p**2) >= 0.31}},
    "an equality": lambda y: {"constraint": mc.E(y.p ** mc.Index("k", [1, 2])) == [0.5, 0.2]},
    "the lower side of abs": lambda y: {"constraint": abs(mc.E(y.p) - 2) <= 0.5},
    "a negative bound on abs": lambda y: {"constraint": abs(mc.E(y.p) - 0.5) <= -0.1},
    "a constant": lambda y: {"constraint": mc.E(0 * y.p) >= 1},
    "a budget": lambda y: {"kl_budget": 0.01},
    "a convex set": lambda y: {"constraint": mc.Convex(mc.E(y.p), lambda m: [cp.square(m - 2) <= 0.25])},
}


@pytest.mark.parametrize("name", INFEASIBLE)
def test_infeasibility_is_proved(line, name):
    _, y, declare = line
    report = mc.verify(declare(**INFEASIBLE[name](y)))
    assert (report.ok, report.status) == (False, "infeasible"), report
    assert [check.verdict for check in report if check.name == "proof of infeasibility"] == ["ok", "ok"]
    assert report.infeasibility.conflict


@pytest.mark.parametrize("certificate", [{"low": 1.0}, {"low": -1.0, "high": -1.0}, {"low": 1.0, "high": 2.0}, {}])
def test_a_false_proof_is_refused(line, certificate):
    _, y, declare = line
    statement = statement_of(declare(**INFEASIBLE["two bounds"](y)))
    assert farkas_check(statement, {"low": 1.0, "high": 1.0}, "dual").verdict == "ok"
    assert farkas_check(statement, certificate, "dual").verdict == "FAILED"
