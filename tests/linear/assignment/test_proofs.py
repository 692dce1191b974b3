"""What `assign` calls proved is true at any spread of sizes, costs and prices, and whatever HiGHS says."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment, milp

import mcot_cvx as mc
from mcot_cvx.backends.highs import LinearProgram
from mcot_cvx.linear.assignment.bounds import common_step
from mcot_cvx.lowering.answer import Infeasible


def spread(rng, shape, decades):
    """Whole numbers, of which some are larger by up to so many powers of ten."""
    powers = rng.integers(0, decades + 1, shape) * (rng.random(shape) < 0.3)
    return rng.integers(1, 30, shape) * 10**powers


def limits_on(moment, loads, rng, prices):
    """A limit at or beside the loads of one assignment; and for every assignment, its miss and the price of that."""
    bound = loads[rng.integers(len(loads))] + rng.choice([0, 0, 0, 1, 5, -1], loads.shape[1])
    relation = rng.choice(["<=", "<=", ">=", "=="])
    constraint = {"<=": moment <= bound, ">=": moment >= bound, "==": moment == bound}[relation]
    misses = {"<=": loads - bound, ">=": bound - loads, "==": abs(loads - bound)}[relation].clip(0).sum(axis=1)
    if not prices:
        return constraint, misses, None
    price = 10 ** int(rng.choice(prices))
    return mc.Soft(constraint, price), misses, price


def packing(seed, rows=7, bins=3):
    """A problem, all its assignments, the sum of the costs of each, and the misses of its one limit."""
    rng = np.random.default_rng(seed)
    sizes = spread(rng, rows, rng.choice([7, 10, 13]))
    cost = spread(rng, (rows, bins), rng.choice([0, 4, 8])) * rng.choice([1, 1, -1])
    x, y = mc.Source({"size": sizes}), mc.Choice({"j": range(bins)})
    every = np.array(list(product(range(bins), repeat=rows)))
    load = mc.total(x["size"] * (y.j == mc.Index("j", range(bins))))
    limit, misses, price = limits_on(
        load, sizes @ (every[:, :, None] == np.arange(bins)), rng, [0, 4, 8, 12] * (seed % 2)
    )
    problem = mc.Problem(x, y, cost=cost * 1.0, constraints={"limit": limit}, epsilon=0)
    return problem, every, cost[np.arange(rows), every].sum(axis=1), misses, price


def chain(seed, rows=3, steps=3):
    rng = np.random.default_rng(seed)
    moves = (rng.random((3, 3)) < 0.6) | np.eye(3, dtype=bool)
    start, sizes, fees = rng.integers(0, 3, rows), spread(rng, rows, 9), spread(rng, 3, rng.choice([0, 7]))
    t, x = mc.Index("t", range(steps)), mc.Source({"start": start, "size": sizes, "rate": 1 + np.arange(rows)})
    states = {"level": range(3), "fee": fees}
    y = mc.Chain(states, transition=moves / moves.sum(axis=1, keepdims=True), over=t, start=x.start)
    paths = list(product(range(3), repeat=steps))
    every = np.array(list(product(*([p for p in paths if moves[(s, *p[:-1]), p].all()] for s in start))))
    limit, misses, price = limits_on(mc.total(x["size"] * y.level), sizes @ every, rng, [0, 4, 8] * (seed % 2))
    problem = mc.Problem(x, y, cost=(x.rate * y.fee).sum(t), constraints={"limit": limit}, epsilon=0)
    return problem, every, fees[every].sum(axis=2) @ (1 + np.arange(rows)), misses, price


def assert_true_optimum(problem, every, costs, misses, price):
    """In Python's own integers."""
    if price is None and misses.all():
        with pytest.raises(mc.InfeasibleError):
            problem.assign(relax=False)
        return
    totals = costs.astype(object) + misses.astype(object) * every.shape[1] * (price or 10**40)
    found = problem.assign()
    place = (every == found.choice).reshape(len(every), -1).all(axis=1).argmax()
    assert totals[place] == totals.min()
    assert found.is_optimal
    assert found.bound <= found.cost == pytest.approx(totals.min() / every.shape[1], rel=1e-12)


@pytest.mark.parametrize("seed", range(30))
def test_tables_of_any_spread(seed):
    assert_true_optimum(*packing(seed))


@pytest.mark.parametrize("seed", range(10))
def test_chains_of_any_spread(seed):
    assert_true_optimum(*chain(seed))


def lie(monkeypatch, kind):
    honest, rng = LinearProgram.solve, np.random.default_rng(0)

    def solve(self, *arguments, **options):
        result = honest(self, *arguments, **options)
        if kind == "infeasible" and result.multipliers is None:
            return replace(result, status="infeasible", x=None)
        if kind == "optimal" and result.multipliers is None:
            return replace(result, status="optimal", x=None)
        if kind == "multipliers" and result.multipliers is not None:
            return replace(result, multipliers=result.multipliers * rng.normal(1, 1, len(result.multipliers)))
        return result

    monkeypatch.setattr(LinearProgram, "solve", solve)
    monkeypatch.setattr(LinearProgram, "ray", lambda _: rng.normal(size=1000))


@pytest.mark.parametrize("kind", ["infeasible", "optimal", "multipliers"])
@pytest.mark.parametrize("seed", range(4))
def test_a_lie_of_highs_changes_no_answer(seed, kind, monkeypatch):
    lie(monkeypatch, kind)
    assert_true_optimum(*packing(seed, rows=9))


def test_a_false_claim_that_split_rows_cannot_fit_is_not_passed_on(monkeypatch):
    def refuse(*_):
        raise Infeasible

    claim = mc.InfeasibleError("No plan meets the constraints.", frozenset({"limit"}), {}, {"limit": np.ones(3)})
    monkeypatch.setattr("mcot_cvx.linear.assignment.attempt.solve_exact", refuse)
    monkeypatch.setattr("mcot_cvx.linear.assignment.attempt.explain", lambda *_: claim)
    case = next(case for case in map(packing, range(0, 20, 2)) if not case[3].all())
    assert_true_optimum(*case)


def test_a_limit_on_huge_whole_numbers_is_met_to_the_unit():
    x, y = mc.Source({"size": [10**15 + 2, 10**15 + 1, 10**15]}), mc.Choice({"take": [0, 1]})
    budget = mc.total(x["size"] * y["take"]) <= 2 * 10**15 + 1
    found = mc.Problem(x, y, cost=np.outer([-5, -4, -3], [0, 1]), constraints={"budget": budget}, epsilon=0).assign()
    assert found.choice.tolist() == [0, 1, 1]
    assert found.is_optimal


def test_many_like_rows_are_counted_and_not_told_apart():
    x, y = mc.Source({"kind": np.arange(3001) % 2}), mc.Choice({"load": [0, 4, 6]})
    with pytest.raises(mc.InfeasibleError, match="rows that are split could"):
        mc.Problem(x, y, cost=y.load, constraints={"odd": mc.total(y.load) == 5001}, epsilon=0).assign(relax=False)


def test_a_problem_far_beyond_plain_enumeration_gets_its_proof():
    rng = np.random.default_rng(0)
    sizes, cost = rng.integers(5, 26, (25, 4)), rng.integers(10, 51, (25, 4))
    x, y = mc.Source({"job": range(25)}), mc.Choice({"j": range(4)})
    room = mc.total(mc.matrix(sizes, x, y) * (y.j == mc.Index("j", range(4)))) <= 0.2 * sizes.sum(axis=0)
    found = mc.Problem(x, y, cost=cost, constraints={"room": room}, epsilon=0).assign()
    loads = (sizes.T[:, :, None] * np.eye(4)[:, None, :]).reshape(4, -1)
    rules = [(loads, 0, 0.2 * sizes.sum(axis=0)), (np.kron(np.eye(25), np.ones(4)), 1, 1)]
    assert found.cost == pytest.approx(milp(cost.ravel(), constraints=rules, integrality=1).fun / 25)
    assert found.is_optimal
    assert found.gap > 1e-3


@pytest.mark.parametrize("ban", [1e9, 1e18, 1e300])
def test_small_costs_count_where_a_huge_one_must_be_paid(ban):
    minutes = np.random.default_rng(0).integers(1, 60, (6, 6)) * (np.arange(6) < 5)
    x, y = mc.Source({"i": range(6)}), mc.Choice({"j": range(6)})
    once = mc.total(y.j == mc.Index("j", range(6))) <= 1
    cost = np.where(np.arange(6) == 5, ban, minutes)
    found = mc.Problem(x, y, cost=cost, constraints={"once": once}, epsilon=0).assign()
    assert minutes[range(6), found.choice].sum() == minutes[linear_sum_assignment(minutes)].sum()
    assert found.is_optimal


@pytest.mark.parametrize(
    ("values", "step"), [([0, 6, -10, 15], 1), ([0.3, 0.75], 0.15), ([19e6 / 7, 12 / 7, 3 / 7], 1 / 7), ([1, np.pi], 0)]
)
def test_the_common_step(values, step):
    assert common_step(np.array(values, dtype=float))[0] == pytest.approx(step)


def mixed(seed):
    """Weights, bans and forbidden cells; a hard limit for each bin, and a soft one on the mean of real numbers."""
    rng = np.random.default_rng(seed)
    sizes, weights, shares = spread(rng, 6, 9), rng.integers(1, 4, 6), rng.normal(size=(6, 3))
    cost = spread(rng, (6, 3), 3) * 10.0 ** rng.integers(-6, 3)
    cost[:, 1:] = np.where(rng.random((6, 2)) < 0.25, rng.choice([np.inf, 1e12, 1e30]), cost[:, 1:])
    x, y = mc.Source({"size": sizes}, weights=weights), mc.Choice({"j": range(3)})
    every = np.array(list(product(*(np.flatnonzero(row < np.inf) for row in cost))))
    loads = (sizes * weights) @ (every[:, :, None] == np.arange(3))
    caps = loads[rng.integers(len(every))] + rng.choice([0, 0, 20, -1], 3)
    load, price = mc.total(x["size"] * (y.j == mc.Index("j", range(3)))), 10.0 ** rng.integers(-3, 6)
    soft = mc.Soft(mc.E(mc.matrix(shares, x, y)) <= 0.1, price)

    def problem(extra):
        return mc.Problem(x, y, cost=cost, constraints={"room": load <= caps + extra, "soft": soft}, epsilon=0)

    paid = cost[np.arange(6), every]
    bans, small = (paid >= 1e12) @ weights, np.where(paid >= 1e12, 0, paid) @ weights / weights.sum()
    small += price * (shares[np.arange(6), every] @ weights / weights.sum() - 0.1).clip(0)
    return problem, every, (loads <= caps).all(axis=1), bans, small


@pytest.mark.parametrize("seed", range(12))
def test_weights_bans_and_prices_together(seed):
    problem, every, fits, bans, small = mixed(seed)
    if not fits.any():
        with pytest.raises(mc.InfeasibleError) as caught:
            problem(0).assign()
        problem(caught.value.relaxation["room"].to_numpy()).assign()
        return
    found = problem(0).assign()
    place, is_best = (every == found.choice).all(axis=1).argmax(), fits & (bans == bans[fits].min())
    assert is_best[place]
    assert small[place] == pytest.approx(small[is_best].min(), rel=1e-10)
    assert found.is_optimal
