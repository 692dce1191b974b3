"""`verify(problem, plan)`, on plans whose faults and values are known without the package."""

import json

import cvxpy as cp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import sparse
from scipy.optimize import linear_sum_assignment
from scipy.special import rel_entr

import mcot_cvx as mc

A = np.array([0.1, 0.2, 0.3, 0.4])
B = np.array([0.5, 0.3, 0.2])
COST = np.random.default_rng(0).random((4, 3))
INDEPENDENT = np.outer(A, B)
X = mc.Source(pd.DataFrame({"p": range(4)}, index=list("abcd")), weights=10 * A)
Y = mc.Choice({"site": range(3)})
SHARE = mc.E(Y.site == mc.Index("site", range(3)))
PINNED = mc.Problem(X, Y, cost=COST, constraints={"b": SHARE == B}, epsilon=0.1)


def sinkhorn(sweeps, cost=COST, a=A, b=B):
    plan = np.exp(-cost / 0.1)
    for _ in range(sweeps):
        plan *= b / plan.sum(axis=0)
        plan *= (a / plan.sum(axis=1))[:, None]
    return plan


OPTIMUM = sinkhorn(500)


def divergence(plan):
    return rel_entr(plan, A[:, None] / 3).sum()


def objective(plan, epsilon=0.1):
    return (plan * COST).sum() + epsilon * divergence(plan)


def failures(report):
    return {check.name: check.detail for check in report.failures}


def moved(plan, row, amount):
    plan = plan.copy()
    plan[row, :2] += [-amount, amount]
    return plan


@pytest.mark.parametrize(
    "form",
    [
        np.array,
        np.ndarray.tolist,
        np.float32,
        sparse.csc_matrix,
        pl.DataFrame,
        lambda plan: sparse.coo_array((np.tile(plan.ravel() / 2, 2), np.tile(np.nonzero(plan), 2))),
        lambda plan: pd.DataFrame(plan, list("abcd")).iloc[::-1, [1, 2, 0]],
    ],
)
def test_the_optimum_is_proved_in_any_form(form):
    report = mc.verify(PINNED, form(OPTIMUM))
    assert report.ok
    assert report.feasible
    assert report.bound <= objective(OPTIMUM)
    assert report.value == pytest.approx(objective(OPTIMUM), abs=1e-7)
    assert max(report.gap, report.distance) < 1e-7


def test_a_feasible_plan_gets_its_gap_and_its_distance():
    report = mc.verify(PINNED, INDEPENDENT)
    assert (report.feasible, report.outcome, list(failures(report))) == (True, "refuted", ["duality gap"])
    assert report.gap == pytest.approx(objective(INDEPENDENT) - objective(OPTIMUM))
    assert report.distance == pytest.approx(np.abs(INDEPENDENT - OPTIMUM).sum() / 2)
    assert "NOT OPTIMAL" in str(report)
    assert json.loads(report.to_json())["gap"] == report.gap


def test_a_cheaper_plan_that_breaks_a_constraint_never_reads_as_good():
    plan = sinkhorn(1)
    report = mc.verify(PINNED, plan)
    assert report.value == pytest.approx(objective(plan))
    assert report.value < report.bound
    assert (report.ok, report.feasible, report.gap, report.outcome) == (False, False, np.inf, "refuted")
    misses = np.abs(plan.sum(axis=0) - B)
    assert failures(report)["constraint 'b'"] in [f"off by {miss:.3g} at site={at}" for at, miss in enumerate(misses)]
    assert "NOT FEASIBLE (constraint 'b')" in str(report)


def test_a_plan_that_profits_from_the_tolerance_is_not_proved():
    y = mc.Choice({"p": [0, 1]})
    problem = mc.Problem(mc.Source({"p": [0]}), y, cost=1 - y.p, constraints={"c": mc.E(y.p) <= 0.999}, epsilon=0)
    assert mc.verify(problem, [[0.001, 0.999]]).ok
    report = mc.verify(problem, [[0.001 - 4e-7, 0.999 + 4e-7]])
    assert "below the bound" in failures(report)["duality gap"]


@pytest.mark.parametrize(
    ("plan", "name", "detail"),
    [
        (moved(INDEPENDENT, 1, np.nan), "finite entries", "nan at row 'b', choice 0; 2 not finite"),
        (moved(INDEPENDENT, 1, np.inf), "finite entries", "-inf at row 'b'"),
        (moved(moved(INDEPENDENT, 0, 0.06), 3, -0.06), "negative entries", "-0.01 at row 'a', choice 0"),
        (INDEPENDENT[[1, 0, 2, 3]], "marginal", "row 'a' has mass 0.2, not 0.1"),
        (10 * OPTIMUM, "marginal", "total mass is 10"),
        (0 * OPTIMUM, "marginal", "total mass is 0"),
    ],
)
def test_a_faulty_entry_is_named(plan, name, detail):
    report = mc.verify(PINNED, plan)
    assert detail in failures(report)[name]
    assert (report.feasible, report.gap, report.outcome) == (False, np.inf, "refuted")
    assert json.loads(report.to_json())["feasible"] is False


@pytest.mark.parametrize("argument", ["allowed", "reference", "cost"])
def test_any_mass_on_a_forbidden_cell_is_infeasible(argument):
    is_open = (X.p != 2) | (Y.site != 1)
    limit = mc.where(is_open, mc.matrix(COST, X, Y), np.inf) if argument == "cost" else is_open
    problem = PINNED.replace(**{argument: limit})
    plan = problem.solve().plan().toarray()
    assert mc.verify(problem, plan).ok
    report = mc.verify(problem, moved(plan, 2, 1e-12))
    assert failures(report) == {"support": "1e-12 at row 'c', choice 1; 1 forbidden in all"}
    assert report.value == np.inf


def test_a_row_lost_in_rounding_is_excused_unless_it_is_a_group():
    x = mc.Source({"p": [0, 1]}, weights=[1, 1e-40])
    problem = mc.Problem(x, Y, cost=Y.site, epsilon=0)
    plan = [[1, 0, 0], [0, 0, 0]]
    assert mc.verify(problem, plan).ok
    assert "marginal" in failures(mc.verify(problem.replace(constraints={"c": mc.E(Y.site, by=x.p) <= 1}), plan))


def test_at_epsilon_zero_against_an_assignment():
    cost = np.random.default_rng(1).random((5, 5)) - np.roll(np.eye(5), 1, axis=1)
    y = mc.Choice({"site": range(5)})
    pinned = {"b": mc.E(y.site == mc.Index("site", range(5))) == 0.2}
    problem = mc.Problem(mc.Source({"p": range(5)}), y, cost=cost, constraints=pinned, epsilon=0)
    best = np.eye(5)[linear_sum_assignment(cost)[1]] / 5
    assert mc.verify(problem, best).ok
    assert mc.verify(problem, best - 1e-12).ok
    report = mc.verify(problem, best.T)
    assert report.gap == pytest.approx(((best.T - best) * cost).sum())
    assert (report.outcome, report.distance) == ("refuted", None)
    assert "transpose" in str(report)
    assert "transpose" not in str(mc.verify(problem, np.full((5, 5), 0.04)))


def test_under_a_kl_budget():
    problem = mc.Problem(X, Y, cost=COST, constraints={"b": SHARE == B}, kl_budget=divergence(OPTIMUM))
    report = mc.verify(problem, OPTIMUM)
    assert report.ok
    assert report.distance < 1e-6
    assert mc.verify(problem, INDEPENDENT).gap == pytest.approx(((INDEPENDENT - OPTIMUM) * COST).sum())
    assert list(failures(mc.verify(problem, sinkhorn(2000, 1.5 * COST)))) == ["KL budget"]
    assert mc.verify(problem.replace(kl_budget=10), OPTIMUM).distance is None


def test_soft_constraints_penalties_and_convex_sets():
    constraints = {"soft": mc.Soft(mc.E(Y.site) <= 0.5, 2), "ball": mc.Convex(SHARE, lambda m: [cp.norm(m) <= 0.7])}
    penalties = {"even": mc.Penalty(SHARE, cp.sum_squares)}
    problem = mc.Problem(X, Y, cost=COST, constraints=constraints, penalties=penalties, epsilon=0.1)
    solution = problem.solve()
    assert mc.verify(problem, solution.plan()).ok
    report = mc.verify(problem, INDEPENDENT)
    assert report.value == pytest.approx(objective(INDEPENDENT) + 2 * 0.2 + B @ B)
    assert report.gap == pytest.approx(report.value - solution.value, abs=1e-6)
    assert list(failures(mc.verify(problem, np.outer(A, [1, 0, 0])))) == ["constraint 'ball'"]


def test_parameters():
    problem = PINNED.replace(cost=mc.Parameter("c", 2 * COST), constraints={"b": SHARE == mc.Parameter("b", B[::-1])})
    assert not mc.verify(problem, OPTIMUM).feasible
    assert list(failures(mc.verify(problem, OPTIMUM, parameters={"b": B}))) == ["duality gap"]
    assert mc.verify(problem, OPTIMUM, parameters={"b": B, "c": COST}).ok


def test_a_huge_cost_does_not_hide_the_small_ones():
    cost = np.array([[0, 1, 1e12], [1, 0, 1e12]])
    problem = mc.Problem(
        mc.Source({"p": [0, 1]}), Y, cost=cost, constraints={"b": SHARE == [0.25, 0.25, 0.5]}, epsilon=0
    )
    best = np.array([[1, 0, 1], [0, 1, 1]]) / 4
    assert mc.verify(problem, best).ok
    assert list(failures(mc.verify(problem, best[::-1]))) == ["small costs"]


def test_a_wrong_or_missing_solve_neither_proves_nor_refutes(monkeypatch):
    assert mc.verify(PINNED, OPTIMUM, time_limit=0).outcome == "could not tell"
    assert mc.verify(PINNED, sinkhorn(1), time_limit=0).outcome == "refuted"
    wrong = PINNED.replace(epsilon=0.5).solve()
    monkeypatch.setattr(mc.Problem, "solve", lambda *_, **__: wrong)
    for plan in (OPTIMUM, wrong.plan()):
        report = mc.verify(PINNED, plan)
        assert (report.outcome, report.distance) == ("could not tell", None)
        assert report.bound < objective(OPTIMUM)


def test_an_infeasible_problem():
    report = mc.verify(PINNED.replace(constraints={"b": SHARE == B, "low": mc.E(Y.site) <= 0.1}), OPTIMUM)
    assert (report.feasible, report.bound, report.outcome) == (False, np.inf, "refuted")
    assert "no plan meets" in failures(report)["any plan"]


def test_a_joint_takes_a_plan_for_each_part():
    y = mc.Choice({"p": [0, 1]})
    other = mc.Problem(mc.Source({"p": [0, 1]}), y, cost=-y.p, epsilon=0.1)
    joint = mc.Joint({"one": PINNED, "two": other}, constraints={"both": mc.E(Y.site) + mc.E(y.p) <= 1})
    plans = {"two": np.outer([0.5, 0.5], [0.7, 0.3]), "one": OPTIMUM}
    assert mc.verify(joint, plans).ok
    assert mc.verify(joint, plans | {"one": INDEPENDENT}).gap == pytest.approx(mc.verify(PINNED, INDEPENDENT).gap / 1.2)
    assert "part 'two'" in failures(mc.verify(joint, plans | {"two": plans["two"] / 2}))["marginal"]
    with pytest.raises(mc.ModelError, match="each of 'one', 'two'"):
        mc.verify(joint, OPTIMUM)


@pytest.mark.parametrize(
    ("plan", "message"),
    [
        (OPTIMUM.T, "transposed"),
        (sparse.csr_array(OPTIMUM.T), "transposed"),
        (pd.DataFrame(OPTIMUM, list("abcd")).T, "transposed"),
        (OPTIMUM / A[:, None], "kernel"),
        (OPTIMUM.ravel(), r"shape \(12,\), but rows × choices is \(4, 3\)"),
        (pd.DataFrame(np.vstack([OPTIMUM, B]), list("abcde")), r"shape \(5, 3\)"),
        (pd.DataFrame(OPTIMUM), "no entry for 'a'"),
        (OPTIMUM.astype(str), "must hold numbers"),
        ({"one": OPTIMUM}, "Only a Joint"),
    ],
)
def test_what_is_no_plan_is_refused(plan, message):
    with pytest.raises(mc.ModelError, match=message):
        mc.verify(PINNED, plan)


def test_a_chain_is_refused():
    y = mc.Chain({"on": [0, 1]}, transition=np.eye(2), over=mc.Index("t", range(2)), start="first")
    with pytest.raises(mc.ModelError, match="Chain or a Process"):
        mc.verify(mc.Problem(mc.Source({"first": [0, 1]}), y, cost=0, epsilon=1), np.eye(2) / 2)
