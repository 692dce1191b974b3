import cvxpy as cp
import numpy as np
import pytest

import mcot_cvx as mc
from mcot_cvx import fleet
from tests.linear.feasibility.common import declared, k, mean, powers, x, y
from validation.real_data import LOWEST_CAP, real_day


@pytest.mark.parametrize("cap", [0, 390, 450, 1e12, np.inf])
def test_the_real_day_whatever_its_cap(data_folder, cap):
    lowest = fleet.charging_problem(real_day(), cap)[0].tightest_bound("cap")
    assert isinstance(lowest, float)
    assert lowest == pytest.approx(LOWEST_CAP, abs=5e-6)


def test_the_bound_can_be_met_and_no_tighter_one():
    sessions = fleet.generate_sessions(150, slots=24)
    cap, ramp = fleet.usual_limits(sessions, 24)
    lowest = fleet.charging_problem(sessions, cap, ramp, slots=24)[0].tightest_bound("ramp")
    assert fleet.charging_problem(sessions, cap, lowest, slots=24)[0].solve().violation <= 1e-8
    with pytest.raises(mc.InfeasibleError):
        fleet.charging_problem(sessions, cap, lowest * (1 - 1e-5), slots=24)[0].solve()


@pytest.mark.parametrize(
    ("constraint", "bound"),
    [
        (mean <= 5, 0.2),
        (mean >= -np.inf, 0.6),
        (3 - 2 * mean >= 0, 2.6),
        (abs(mean - 1) <= 0.1, 0.4),
        (abs(mean - 0.5) <= 0.1, 0),
        (mean <= 2 * mean + 7, -0.6),
        (mc.total(y.v) <= mc.Parameter("cap", 3), 4.2),
        (mc.E(y.v, by="site") <= 1, 0.2),
        (mc.E(x.v) <= 1, 0.5),
        (mc.Soft(mean <= 0, price=1), 0.2),
    ],
    ids=str,
)
def test_each_kind_of_inequality(constraint, bound):
    problem = declared({"it": constraint, "range": abs(mean - 0.4) <= 0.2})
    assert problem.tightest_bound("it") == pytest.approx(bound, abs=1e-8)


def test_members_with_bounds_of_their_own_move_together():
    found = declared({"low": powers >= [0.5, 0.25], "high": mean <= 0.6}).tightest_bound("low")
    assert found.to_dict() == pytest.approx({1: 0.6, 2: 0.35})
    assert found.index.name == k.name
    partly = declared({"high": powers <= [np.inf, 0.9], "low": mean >= 0.5}).tightest_bound("high")
    assert partly.to_dict() == pytest.approx({1: np.inf, 2: 0.25})


def test_parameters_of_the_other_constraints_count():
    problem = declared({"high": mean <= 1, "low": mean >= mc.Parameter("floor", 0.1)})
    assert problem.tightest_bound("high", {"floor": 0.45}) == pytest.approx(0.45)


@pytest.mark.parametrize("target", [0.1, 0.4, 0.5])
def test_a_budget_holds_the_bound_back(target):
    budget = declared({"high": mean <= target}, cost=0).solve(tol=1e-12).kl
    assert declared({"high": mean <= 0}, kl_budget=budget).tightest_bound("high") == pytest.approx(target, abs=1e-7)
    assert declared({"high": mean <= 0}, kl_budget=9).tightest_bound("high") == pytest.approx(0, abs=1e-9)


def test_the_other_constraints_may_conflict_by_themselves():
    with pytest.raises(mc.InfeasibleError) as caught:
        declared({"it": powers <= -1, "low": mean >= 0.7, "high": mean <= 0.3}).tightest_bound("it")
    assert caught.value.conflict == set(caught.value.relaxation) == {"low", "high"}


@pytest.mark.parametrize(
    ("name", "words"),
    [("hihg", "no constraint 'hihg'.*'high'"), ("equal", "is an equality"), ("set", "Convex"), ("fee", "no bound")],
)
def test_what_has_no_bound_is_refused(name, words):
    constraints = {"high": mean <= 1, "equal": mean == 0.5, "set": mc.Convex(mean, lambda m: [m <= 1])}
    with pytest.raises(mc.ModelError, match=words):
        declared(constraints, penalties={"fee": mc.Penalty(mean, cp.square)}).tightest_bound(name)
