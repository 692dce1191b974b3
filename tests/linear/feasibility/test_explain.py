import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq
from scipy.special import logsumexp, rel_entr, softmax

import mcot_cvx as mc
from mcot_cvx import fleet
from mcot_cvx.linear.feasibility.explain import explain
from mcot_cvx.problem import program_of
from tests.linear.feasibility.common import GRID, declared, failure, k, mean, powers, x, y
from validation.real_data import LOWEST_CAP, real_day

METHODS = ["dual", "conic"]


def explained(constraints):
    return explain(program_of(declared(constraints)).limits({}), None)


def least_kl(target):
    z = brentq(lambda z: softmax(z * GRID) @ GRID - target, -1e3, 1e3, xtol=1e-15)
    return rel_entr(softmax(z * GRID), 1 / len(GRID)).sum()


@pytest.mark.parametrize("method", METHODS)
def test_two_bounds_conflict_and_the_bystanders_are_left_out(method):
    constraints = {"low": mean >= 0.7, "idle": mc.E(y.v**2) <= 0.9, "high": mean <= 0.3, "none": mean <= np.inf}
    error = failure(declared(constraints | {"soft": mc.Soft(mean <= -1, price=5)}), method)
    assert error.conflict == frozenset({"low", "high"})
    assert error.relaxation == pytest.approx({"low": 0, "high": 0.4})
    assert error.certificate == pytest.approx({"low": 1, "high": 1})
    assert "'low' and 'high' cannot hold together" in str(error)
    assert "'high' by 0.4\n" in str(error)
    assert declared(constraints | {"high": mean <= 0.3 + error.relaxation["high"]}).solve(method).evaluate(
        mean
    ) == pytest.approx(0.7, abs=1e-6)
    assert pickle.loads(pickle.dumps(error)).relaxation == error.relaxation


@pytest.mark.parametrize("unit", [1e-100, 1e-9, 1, 1e9, 1e100])
@pytest.mark.parametrize("beyond", [1e-3, 1e-6])
def test_units_and_near_misses(unit, beyond):
    error = failure(declared({"far": mc.E(unit * y.v) >= unit * (1 + beyond)}))
    assert error.relaxation["far"] / unit == pytest.approx(beyond, rel=1e-4)


@pytest.mark.parametrize(
    ("constraint", "amount", "multiplier"),
    [
        (mean == 1.5, 0.5, -1),
        (mean == -0.25, 0.25, 1),
        (abs(mean - 2) <= 0.75, 0.25, -1),
        (abs(mean + 2) <= 0.75, 1.25, 1),
        (mc.E(x.v) <= 0.4, 0.1, 1),
        (mc.E(0 * y.v) >= 1e-30, 1e-30, 1),
        (mean <= -1e100, 1e100, 1),
    ],
    ids=str,
)
def test_one_constraint(constraint, amount, multiplier):
    error = failure(declared({"only": constraint}))
    assert error.conflict == {"only"}
    assert error.relaxation["only"] / amount == pytest.approx(1, rel=1e-7)
    assert error.certificate == {"only": multiplier}


def test_separate_conflicts_are_all_relaxed():
    error = failure(declared({"low": mean >= 0.7, "high": mean <= 0.6, "fixed": mc.E(x.v) == 0.25}))
    assert error.conflict == {"fixed"}
    assert error.relaxation == pytest.approx({"fixed": 0.25, "high": 0.1})
    assert "'high' by 0.1, for a separate conflict" in str(error)


def test_a_huge_value_does_not_hide_a_conflict():
    assert explained({"spike": mc.E(y.spike) <= 0.5}).relaxation == pytest.approx({"spike": 0.5})
    error = explained({"spike": mc.E(y.spike) <= 1.2, "low": mean >= 0.5})
    assert error.conflict == {"spike", "low"}
    assert sum(error.relaxation.values()) == pytest.approx(0.3)


def test_a_family_is_relaxed_only_where_it_must_be():
    bounds = pd.Series({"west": 1.25, "north": 0.5, "south": 1.5})
    error = failure(declared({"sites": mc.E(y.v, by="site") >= bounds}))
    assert error.relaxation["sites"].to_dict() == pytest.approx({"north": 0, "south": 0.5, "west": 0.25})
    assert error.certificate["sites"].to_dict() == {"north": 0, "south": 1, "west": 0}
    assert "'sites' binds at site='south'" in str(error)
    assert "by up to 0.5 at site='south' and 'west'" in str(error)


def test_a_family_over_two_indexes():
    error = failure(declared({"both": mc.E(y.v**k, by="site") >= np.array([[0, 0], [1.5, 1.25], [0, 1.25]])}))
    assert error.relaxation["both"]["south"].to_dict() == pytest.approx({1: 0.5, 2: 0.25})
    assert "by up to 0.5 at site='south', k=1 and 2; site='west', k=2" in str(error)


def test_members_of_very_different_sizes():
    error = failure(declared({"both": mc.E(y.v * 1e-9**k) <= np.array([1e-9, -1e-19])}))
    assert error.relaxation["both"].to_numpy() * 1e19 == pytest.approx([0, 1])


def test_a_tie_goes_to_few_members():
    slots = mc.Index("slot", GRID[:5])
    shares = mc.E(y.v == slots)
    bounds = np.array([-0.3, 0.2, 0.2, 0.2, 0.2])
    error = failure(declared({"shares": shares <= bounds}, allowed=y.v <= GRID[4]))
    assert sorted(error.relaxation["shares"]) == pytest.approx([0, 0, 0, 0.2, 0.3], abs=1e-7)


@pytest.mark.parametrize("constraints", [{}, {"edge": mean >= 1}, {"pinned": powers == [0.5, 0.25]}])
def test_a_false_alarm_is_not_passed_on(constraints):
    error = explained(constraints)
    assert type(error) is mc.NotConvergedError
    assert "can be met" in str(error)


@pytest.mark.parametrize("method", METHODS)
def test_a_budget_in_the_conflict_is_raised(method):
    problem = declared({"low": mean >= 0.8, "idle": mc.E(y.v**2) >= 0.1}, kl_budget=0.1)
    error = failure(problem, method)
    assert error.conflict == {"low", "kl_budget"}
    assert error.relaxation == pytest.approx({"low": 0, "kl_budget": least_kl(0.8) - 0.1})
    price = error.certificate["low"] / error.certificate["kl_budget"]
    assert 0.8 * price - logsumexp(price * GRID, b=1 / len(GRID)) > 0.1
    assert problem.replace(kl_budget=0.1 + error.relaxation["kl_budget"]).solve(method).violation <= 1e-6


def test_a_budget_outside_the_conflict_is_kept():
    error = failure(declared({"low": mean >= 1.5}, kl_budget=least_kl(0.8)))
    assert error.conflict == {"low"}
    assert error.relaxation == pytest.approx({"low": 0.7})


def test_forbidden_cells_can_break_the_budget_alone():
    error = failure(declared({"idle": mean <= 0.9}, cost=mc.where(y.v > 0.32, np.inf, y.v), kl_budget=1))
    assert error.conflict == {"kl_budget"}
    assert error.relaxation == pytest.approx({"kl_budget": np.log(3) - 1})


def test_the_real_day(data_folder):
    sessions = real_day()
    problem, load = fleet.charging_problem(sessions, 390)
    error = failure(problem)
    amounts, weights = error.relaxation["cap"], error.certificate["cap"]
    assert error.conflict == {"cap"}
    assert amounts.max() == pytest.approx(LOWEST_CAP - 390, abs=5e-6)
    assert "by up to 3.98611 at t=33 to 61" in str(error)
    running = np.r_[0, np.cumsum(weights)]
    least = sum(
        row.power
        * min(
            running[min(s + int(row.need), 96)] - running[s]
            for s in range(row.arrival, min(int(row.departure - row.need), 95) + 1)
        )
        for row in sessions.itertuples()
    )
    assert least / weights.sum() == pytest.approx(LOWEST_CAP, abs=5e-6)
    relaxed = problem.replace(constraints={"cap": load <= 390 + amounts})
    assert relaxed.solve("conic").value == pytest.approx(relaxed.solve().value, rel=1e-5)


def test_a_cap_and_a_ramp_conflict_on_the_real_day(data_folder):
    sessions = real_day()
    error = failure(fleet.charging_problem(sessions, 400, 40)[0])
    assert error.conflict == {"cap", "ramp"}
    assert (error.certificate["ramp"] >= 0).all()
    cap, ramp = 400 + error.relaxation["cap"], 40 + error.relaxation["ramp"]
    assert fleet.charging_problem(sessions, cap, ramp)[0].solve().violation <= 1e-8
