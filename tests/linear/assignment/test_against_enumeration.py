"""Small problems get their true optimum, or a proof that they have none."""

from itertools import product

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment

import mcot_cvx as mc

SEEDS = st.integers(0, 2**32 - 1)
KINDS = st.lists(st.sampled_from(["<=", ">=", "==", "soft <=", "soft =="]), min_size=1, max_size=3)


def limited(kinds, moments, values, rng):
    """Constraints near the values of random assignments, and by name what each adds to every assignment's cost."""
    constraints, added = {}, {}
    for number, (kind, moment, value) in enumerate(zip(kinds, moments, values, strict=True)):
        bound, relation = value[rng.integers(len(value))] + rng.choice([0, 0, 0, 0.25, -1e-7]), kind[-2:]
        constraint = {"<=": moment <= bound, ">=": moment >= bound, "==": moment == bound}[relation]
        miss = {"<=": value - bound, ">=": bound - value, "==": abs(value - bound)}[relation].clip(0)
        if "soft" in kind:
            constraint, miss = mc.Soft(constraint, price=0.7), 0.7 * miss
        else:
            miss = np.where(miss > 1e-11, np.inf, 0.0)
        constraints[f"c{number}"], added[f"c{number}"] = constraint, miss.reshape(len(value), -1).sum(axis=1)
    return constraints, added


def assert_optimal(problem, every, costs, added, tol=1e-8):
    totals = costs + sum(added.values())
    if totals.min() == np.inf:
        with pytest.raises(mc.InfeasibleError, match="No assignment exists") as caught:
            problem.assign()
        assert (costs + sum(added[name] for name in caught.value.conflict)).min() == np.inf
        return
    found = problem.assign()
    place = (every == found.choice).reshape(len(every), -1).all(axis=1).argmax()
    assert found.cost == pytest.approx(totals[place], abs=tol)
    assert found.cost == pytest.approx(totals.min(), abs=tol)
    assert found.is_optimal
    assert found.bound <= found.search_bound <= found.cost


def table(rng):
    rows, choices = rng.integers(1, 7), rng.integers(2, 5)
    weights = [np.ones(rows), rng.integers(0, 4, rows) + np.eye(rows)[0], rng.uniform(0.1, 2, rows)][rng.integers(3)]
    cost = [rng.normal(size=(rows, choices)), rng.integers(0, 3, (rows, choices)) * 1.0][rng.integers(2)]
    cost[:, 1:] += rng.choice([0, np.inf, 1e6], (rows, choices - 1), p=[0.8, 0.15, 0.05])
    x = mc.Source({"size": rng.integers(1, 6, rows), "group": np.arange(rows) % 2}, weights=weights)
    y = mc.Choice({"p": np.arange(choices)})
    every = np.array(list(product(*(np.flatnonzero(row < np.inf) for row in cost))))
    return x, y, weights, cost, every, cost[np.arange(rows), every] @ weights / weights.sum()


@given(SEEDS, KINDS)
@settings(max_examples=60)
def test_tables(seed, kinds):
    rng = np.random.default_rng(seed)
    x, y, weights, cost, every, costs = table(rng)
    (rows, choices), k = cost.shape, mc.Index("k", np.arange(cost.shape[1]))
    feature = rng.integers(-3, 4, cost.shape) if seed % 2 else rng.normal(size=cost.shape)
    picked, by = feature[np.arange(rows), every], np.arange(rows)[:, None] % 2 == np.arange(min(rows, 2))
    forms = [
        (mc.E(mc.matrix(feature, x, y)), picked @ weights / weights.sum()),
        (mc.total(mc.matrix(feature, x, y), by=x.group), (picked * weights) @ by),
        (mc.total(y.p == k), weights @ (every[:, :, None] == np.arange(choices))),
    ]
    constraints, added = limited(kinds, *zip(*(forms[n] for n in rng.integers(0, 3, len(kinds))), strict=True), rng)
    assert_optimal(mc.Problem(x, y, cost=cost, constraints=constraints, epsilon=0.1), every, costs, added)


@given(SEEDS, KINDS)
@settings(max_examples=25)
def test_chains(seed, kinds):
    rng = np.random.default_rng(seed)
    rows, steps, states = 3, 3, 2 + seed % 2
    moves = (rng.random((states, states)) < 0.6) | np.eye(states, dtype=bool)
    start, weights, like = rng.integers(0, states, rows), rng.integers(1, 3, rows), rng.integers(0, 2, rows)
    level, t = rng.integers(0, 4, states), mc.Index("t", np.arange(steps))
    x = mc.Source({"start": start, "like": like}, weights=weights)
    y = mc.Chain({"level": level}, transition=moves / moves.sum(axis=1, keepdims=True), over=t, start=x.start)
    paths = list(product(range(states), repeat=steps))
    every = np.array(list(product(*([p for p in paths if moves[(s, *p[:-1]), p].all()] for s in start))))
    load = weights @ level[every]
    costs = ((level[every] - like[:, None] * np.arange(steps)) ** 2).sum(axis=2) @ weights / weights.sum()
    forms = [(mc.total(y.level), load), (mc.total(y.level).sum(t), load.sum(axis=1))]
    constraints, added = limited(kinds, *zip(*(forms[n] for n in rng.integers(0, 2, len(kinds))), strict=True), rng)
    problem = mc.Problem(x, y, cost=((y.level - x.like * t) ** 2).sum(t), constraints=constraints, epsilon=0)
    assert_optimal(problem, every, costs, added)


CONVEX = {
    "squares": (cp.sum_squares, lambda d: (d**2).sum(axis=1)),
    "norm": (cp.norm2, lambda d: np.linalg.norm(d, axis=1)),
    "sum": (cp.norm1, lambda d: abs(d).sum(axis=1)),
    "soft maximum": (cp.log_sum_exp, lambda d: np.log(np.exp(d).sum(axis=1))),
}


@given(SEEDS, st.sampled_from(list(CONVEX)), st.booleans())
@settings(max_examples=12)
def test_penalties_and_convex_sets(seed, name, is_set):
    rng = np.random.default_rng(seed)
    x, y, weights, cost, every, costs = table(rng)
    k, target = mc.Index("k", np.arange(cost.shape[1])), rng.dirichlet(np.ones(cost.shape[1]))
    shares, (function, by_hand) = mc.E(y.p == k), CONVEX[name]
    values = by_hand(weights @ (every[:, :, None] == np.arange(len(target))) / weights.sum() - target)
    if is_set:
        most = np.quantile(values, 0.2) + 1e-3 if seed % 3 else values.min() - 1e-3
        terms = {"constraints": {"c": mc.Convex(shares, lambda m: [function(m - target) <= most])}}
        added = np.where(values <= most, 0.0, np.inf)
    else:
        terms, added = {"penalties": {"c": mc.Penalty(shares, lambda m: 5 * function(m - target))}}, 5 * values
    assert_optimal(mc.Problem(x, y, cost=cost, epsilon=0, **terms), every, costs, {"c": added}, tol=1e-6)


@pytest.mark.parametrize(("rows", "choices", "ties"), [(8, 8, False), (60, 60, True), (90, 120, False)])
def test_matchings_agree_with_scipy(rows, choices, ties):
    rng = np.random.default_rng(rows)
    cost = rng.integers(0, 40, (rows, choices)) if ties else rng.random((rows, choices))
    x, y, k = mc.Source({"n": range(rows)}), mc.Choice({"n": range(choices)}), mc.Index("k", np.arange(choices))
    taken = mc.total(y.n == k)
    once = taken == 1 if rows == choices else taken <= 1
    found = mc.Problem(x, y, cost=cost, constraints={"once": once}, epsilon=0).assign()
    assert len(set(found.choice)) == rows
    assert found.cost == pytest.approx(cost[linear_sum_assignment(cost)].mean(), rel=1e-12)
    assert found.gap < 1e-9
