"""Huge costs as bans, bounds rounded in float32, and nearly dependent constraints."""

import sys

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

import mcot_cvx as mc
from mcot_cvx.dual.objective import Objective
from mcot_cvx.dual.solve import solve_dual
from mcot_cvx.lowering.answer import Infeasible
from mcot_cvx.options import Options
from mcot_cvx.problem import program_of
from tests.dual.degenerate import near_degenerate

BANS = [1e12, 1e25, 3.4e38, 1e100, sys.float_info.max]


def transport(cost, target, **strength):
    rows, choices = cost.shape
    x, y = mc.Source({"i": np.arange(rows)}), mc.Choice({"j": np.arange(choices)})
    marginal = mc.E(y.j == mc.Index("j", np.arange(choices)))
    return mc.Problem(x, y, cost=cost, constraints={"marginal": marginal == target}, **strength)


def banned_costs(size, share, ban, unit=1.0):
    rng, rows = np.random.default_rng(2), np.arange(size)
    cost, is_banned = unit * rng.random((size, size)), rng.random((size, size)) < share
    is_banned[rows, rows] = is_banned[rows, (rows + 1) % size] = False
    return np.where(is_banned, ban, cost)


@pytest.mark.parametrize("ban", BANS[::2])
@pytest.mark.parametrize(
    ("share", "unit", "strength"),
    [
        (0.7, 1, {"epsilon": 0.05}),
        (0.02, 1, {"epsilon": 1e-7}),
        (1, 1, {"epsilon": 1e3}),
        (0.7, 0, {"epsilon": 0.05}),
        (0.7, 1, {"kl_budget": 2.0}),
        (0.7, 1, {"kl_budget": 50.0}),
    ],
)
def test_a_huge_cost_is_as_good_as_an_infinite_one(ban, share, unit, strength):
    found, right = (transport(banned_costs(30, share, b, unit), 1 / 30, **strength).solve() for b in (ban, np.inf))
    assert found.value == pytest.approx(right.value, rel=1e-7)


@pytest.mark.parametrize("ban", BANS[::2])
@pytest.mark.parametrize("strength", [{"epsilon": 0.05}, {"epsilon": 1e-7}, {"kl_budget": 3.0}])
def test_bans_on_a_chain_whose_sum_overflows(ban, strength):
    def value(ban):
        t, moves = mc.Index("t", range(6)), np.eye(5) + np.eye(5, k=1) + np.eye(5, k=-1)
        chain = {"level": np.arange(5.0), "toll": [0, 0.3, 0.1, ban, ban]}
        x = mc.Source({"start": [0, 1, 2]})
        y = mc.Chain(chain, transition=moves / moves.sum(axis=1, keepdims=True), over=t, start=x.start)
        return mc.Problem(x, y, cost=y.toll.sum(t), constraints={"up": mc.E(y.level) >= 1.2}, **strength).solve().value

    assert value(ban) == pytest.approx(value(np.inf), rel=1e-7)


def test_a_banned_state_that_cannot_be_left_has_a_finite_policy():
    x, t = mc.Source({"start": [0, 1]}), mc.Index("t", range(4))
    y = mc.Chain({"s": [0, 1, 2]}, transition=[[0.5, 0.3, 0.2], [0.3, 0.3, 0.4], [0, 0, 1]], over=t, start="start")
    cost = mc.where(y.s == 2, sys.float_info.max, 0.3 * y.s).sum(t)
    problem = mc.Problem(x, y, cost=cost, constraints={"high": mc.E(y.s) >= 0.4}, epsilon=0.1)
    assert mc.verify(problem, solution=problem.solve()).ok


@pytest.mark.parametrize("ban", BANS)
def test_a_ban_that_must_be_broken_is_paid(ban):
    problem = transport(np.array([[0.3, ban], [0.1, 0.7]]), [0.4, 0.6], epsilon=0.05)
    assert problem.solve().value == pytest.approx(0.1 * ban, rel=1e-7)


@pytest.mark.parametrize("ban", BANS)
def test_a_budget_that_needs_banned_cells_pays_or_names_them(ban):
    x, y, share = mc.Source({"i": [0]}), mc.Choice({"cost": [0, 1, ban]}), 0.2
    budget = share * np.log(3 * share) + (1 - share) * np.log(1.5 * (1 - share))
    problem = mc.Problem(x, y, cost=y.cost, constraints={}, kl_budget=budget)
    if ban < 1e150:
        assert problem.solve().value == pytest.approx(share * ban, rel=1e-6)
    else:
        with pytest.raises(mc.NotConvergedError, match="need a cell that costs"):
            problem.solve()


def test_huge_multipliers_that_cancel_do_not_close_the_gap():
    problem = transport(np.zeros((4, 4)), 0.25, epsilon=0.05)
    objective = Objective(program_of(problem).limits({}))
    point = objective.at(objective.absorb(objective.candidate(np.full(4, 1e20))), 0.05)
    assert point.residual < 1e-15
    assert objective.gap(point) > 1


@pytest.mark.parametrize("wrap", [np.asarray, pd.Series, lambda target: mc.Parameter("target", target)])
@pytest.mark.parametrize(("seed", "size"), [(0, 20), (3, 20), (2, 60), (4, 60), (1, 250)])
def test_a_histogram_normalised_in_float32(seed, size, wrap):
    rng = np.random.default_rng(seed)
    cost, target = rng.random((size, size)), rng.random(size).astype(np.float32)
    target /= target.sum()
    right = transport(cost, target.astype(float) / target.sum(dtype=float), epsilon=0.05).solve()
    found = transport(cost, wrap(target), epsilon=0.05).solve()
    assert found.value == pytest.approx(right.value, rel=1e-7)


@pytest.mark.parametrize("epsilon", [1, 1e-3])
def test_a_float32_histogram_for_each_group(epsilon):
    rng = np.random.default_rng(0)
    cost, target = rng.random((40, 7)), rng.random((4, 7)).astype(np.float32)
    target /= target.sum(axis=1, keepdims=True)
    x, y = mc.Source({"group": np.arange(40) % 4}), mc.Choice({"j": np.arange(7)})
    shares, exact = mc.E(y.j == mc.Index("j", range(7)), by=x.group), target / target.sum(1, float, keepdims=True)
    found, right = (
        mc.Problem(x, y, cost=cost, constraints={"m": shares == t}, epsilon=epsilon).solve() for t in (target, exact)
    )
    assert found.value == pytest.approx(right.value, rel=3e-7)


@pytest.mark.parametrize("function", [cp.sum_squares, lambda m: cp.norm(m - 1)])
def test_a_penalty_on_a_moment_that_is_fixed_and_zero_but_for_rounding(function):
    values = 1e6 * np.random.default_rng(0).random((7, 3))
    x, y = mc.Source({"v": values}), mc.Choice({"j": [0, 1]})
    fixed = mc.Penalty(mc.E(x.v) - values[::-1].sum(axis=0) / 7, lambda m: function(m - 0.1))
    value = mc.Problem(x, y, cost=0, penalties={"fixed": fixed}, epsilon=0.1).solve().value
    assert value == pytest.approx(function(np.full(3, -0.1)).value, rel=1e-7)


def test_a_limit_does_not_hide_a_proof_of_infeasibility():
    limits = program_of(transport(np.eye(3), [0.6, 0.6, 0.6], epsilon=0.1)).limits({})
    with pytest.raises(Infeasible) as proof:
        solve_dual(limits, 0.1, Options(1e-8, max_iter=1))
    weights = proof.value.direction
    assert weights.min() > 0.6 * weights.sum()


@pytest.mark.parametrize("seed", [14, 16, 25, 46, 118, 135, 147, 167, 210, 246, 252, 265, 383, 1395])
def test_nearly_dependent_constraints_at_the_edge(seed):
    problem, feasible_value = near_degenerate(seed)
    assert problem.solve().value <= feasible_value * (1 + 1e-6)


def test_a_value_that_the_rounding_of_the_bounds_decides_is_refused():
    with pytest.raises(mc.NotConvergedError, match="nearly the same"):
        near_degenerate(573)[0].solve(max_iter=200)
