import cvxpy as cp
import numpy as np
import pytest

import mcot_cvx as mc
from mcot_cvx import fleet
from tests.linear.feasibility.common import GRID, declared, failure, mean, powers, y

CENTRE, RADIUS = np.array([0.5, 0.1]), 0.05


def _distance():
    marginal, point = cp.Variable(len(GRID), nonneg=True), cp.Variable(2)
    moments = np.stack([GRID, GRID**2]) @ marginal
    rules = [cp.sum(marginal) == 1, cp.norm(point - CENTRE) <= RADIUS]
    return cp.Problem(cp.Minimize(cp.norm_inf(moments - point)), rules).solve("CLARABEL")


@pytest.mark.parametrize(("unit", "method"), [(1, "dual"), (1e9, "conic"), (1e-9, "conic")])
def test_a_ball_that_no_plan_reaches(unit, method):
    ball = mc.Convex(unit * powers, lambda m: [cp.norm(m - unit * CENTRE) <= unit * RADIUS])
    error = failure(declared({"ball": ball, "idle": mean <= 0.9}), method)
    assert error.conflict == {"ball"}
    assert error.relaxation["ball"].max() / unit == pytest.approx(_distance(), rel=1e-4)
    weights = error.certificate["ball"].to_numpy()
    assert (weights @ np.stack([GRID, GRID**2])).min() > weights @ CENTRE + RADIUS * np.linalg.norm(weights)

    def near_the_ball(moment):
        miss = cp.Variable(2)
        return [cp.norm(moment - miss - CENTRE) <= RADIUS, cp.abs(miss) <= error.relaxation["ball"].to_numpy() / unit]

    assert declared({"ball": mc.Convex(powers, near_the_ball)}).solve(method).violation <= 1e-6


@pytest.mark.parametrize("beyond", [0.4, 1e-5])
def test_an_unbounded_set_conflicts_with_a_linear_bound(beyond):
    constraints = {"high": mean <= 0.7 - beyond, "set": mc.Convex(powers, lambda m: [m[0] >= 0.7])}
    error = failure(declared(constraints, penalties={"idle": mc.Penalty(mean, cp.square)}), "conic")
    assert error.conflict == {"high", "set"}
    assert error.relaxation["high"] + error.relaxation["set"].sum() == pytest.approx(beyond, abs=2e-7)


def test_rules_that_contradict_themselves():
    error = failure(declared({"idle": mean <= 0.9, "set": mc.Convex(mean, lambda m: [m >= 0.7, m <= 0.6])}))
    assert error.conflict == {"set"}
    assert error.relaxation == {"set": np.inf}
    assert "contradict" in str(error)


def test_a_set_says_what_its_linear_twin_says():
    problem, load = fleet.charging_problem(fleet.generate_sessions(40, 1, 24), 30, slots=24)
    twin = problem.replace(constraints={"cap": mc.Convex(load, lambda m: [cp.max(m) <= 30])})
    wanted, found = failure(problem).relaxation["cap"], failure(twin, "conic").relaxation["cap"]
    assert (found.max(), found.sum()) == pytest.approx((wanted.max(), wanted.sum()), rel=1e-4)


def test_the_tightest_bound_beside_a_set():
    problem = declared({"high": mean <= 0.9, "ball": mc.Convex(powers, lambda m: [cp.norm(m - [0.5, 0.35]) <= 0.1])})
    assert problem.tightest_bound("high") == pytest.approx(0.4, abs=1e-6)


@pytest.mark.parametrize("method", ["dual", "conic"])
@pytest.mark.parametrize("barrier", [lambda m: -cp.log(m), cp.inv_pos, lambda m: -cp.sqrt(m)])
def test_a_penalty_that_is_infinite_for_every_plan(barrier, method):
    error = failure(declared({"idle": mean >= 0.1}, penalties={"barrier": mc.Penalty(mean - 2, barrier)}), method)
    assert error.conflict == {"barrier"}
    assert error.relaxation["barrier"] == pytest.approx(2 - GRID.max(), abs=1e-6)
    assert "penalty 'barrier'" in str(error)


def test_the_domain_of_a_penalty_bounds_the_other_constraints():
    barrier = mc.Penalty(powers, lambda m: -cp.log(m[0] - 0.6))
    problem = declared({"high": mean <= 0.5}, penalties={"barrier": barrier})
    assert failure(problem).conflict == {"high", "barrier"}
    assert mc.verify(problem).status == "infeasible"
    assert problem.tightest_bound("high") == pytest.approx(0.6, abs=1e-6)


@pytest.mark.parametrize("distance", [1.5, 100])
@pytest.mark.parametrize(
    "rules",
    [lambda m, far: [m[0] >= far], lambda m, far: [cp.norm(m - far) <= 0.1], lambda m, far: [cp.diag(m - far) >> 0]],
)
def test_the_proof_holds_for_a_set_far_beyond_every_plan(rules, distance):
    assert mc.verify(declared({"set": mc.Convex(powers, lambda m: rules(m, distance))})).status == "infeasible"


def test_a_set_is_not_met_merely_because_no_row_is_linear():
    shares = mc.E(y.v == mc.Index("place", GRID))
    error = failure(declared({"ball": mc.Convex(shares, lambda m: [cp.norm(m) <= 0.1])}))
    assert error.relaxation["ball"].to_numpy() == pytest.approx(1 / 21 - 0.1 / np.sqrt(21), rel=1e-4)


def test_a_set_over_many_cells_says_what_it_says_over_all_of_them(monkeypatch):
    problem, load = fleet.charging_problem(fleet.generate_sessions(700, slots=24), np.inf, slots=24)
    problem = problem.replace(constraints={"ball": mc.Convex(load, lambda m: [cp.norm(m) <= 2000])})
    found = failure(problem).relaxation["ball"].max()
    monkeypatch.setattr("mcot_cvx.linear.exact.start.FEW_CELLS", np.inf)
    assert found == pytest.approx(failure(problem).relaxation["ball"].max(), rel=1e-6)
