"""A bound's precision comes from its dtype, term by term and member by member, and from nothing else."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import mcot_cvx as mc
from mcot_cvx import classes
from mcot_cvx.model.moment_values import constant_rounding

EPS = float(np.finfo(np.float32).eps)
x, y = mc.Source({"i": range(4)}), mc.Choice({"j": range(3)})
k, site = mc.Index("k", range(3)), mc.Index("site", ["a", "b"])
shares = mc.E(y.j == k)
SINGLE = np.float32([0.1, -0.7, 3000.3])
OWN = EPS * np.abs(SINGLE, dtype=float)

ROUNDINGS = {
    "array": (shares - SINGLE, OWN),
    "scalars in a list": (shares - list(SINGLE), OWN),
    "scalars in a dict": (shares - dict(enumerate(SINGLE)), OWN),
    "series": (shares - pd.Series(SINGLE)[::-1], OWN),
    "nullable series": (shares - pd.Series(SINGLE, dtype="Float32"), OWN),
    "expression": (shares - mc.array(SINGLE, k), OWN),
    "parameter": (shares - mc.Parameter("v", SINGLE), OWN),
    "formula": (shares - 2 * mc.Parameter("v", SINGLE), 2 * OWN),
    "parameter along an index": (shares - mc.array(mc.Parameter("v", SINGLE), k), OWN),
    "half precision": (shares - np.float16(0.5), 2.0**-11),
    "widened": (shares - SINGLE.astype(float), 0),
    "python floats": (shares - SINGLE.tolist(), 0),
    "digits": (shares - [1000000.375, 8192.125, 16_000_000], 0),
    "no bound": (shares - np.float32([np.inf, 1, np.inf]), [0, EPS, 0]),
    "beside a large term": (shares + SINGLE - 1e9, OWN),
    "beside a large term in an expression": (shares - (mc.array(SINGLE, k) + 1000), OWN),
    "terms that cancel": (shares + SINGLE - SINGLE, 2 * OWN),
    "scaled": ((shares - SINGLE) * [-2, 0, 1], OWN * [2, 0, 1]),
    "summed": ((shares - SINGLE).sum(), OWN.sum()),
    "running": ((shares - SINGLE).cumsum(), OWN.cumsum()),
    "differences": ((shares - SINGLE).diff(), OWN[1:] + OWN[:-1]),
    "selected": ((shares - SINGLE)[1], OWN[1]),
    "matrix": (sparse.csr_array([[1, -1, 0]]) @ (shares - SINGLE), OWN[0] + OWN[1]),
    "stacked": (mc.stack([mc.E(y.j) - np.float32(8), mc.E(y.j) - 1e9]), [8 * EPS, 0]),
    "branch": (shares - mc.where(k < 2, mc.array(SINGLE, k), 1e9), OWN * [1, 1, 0]),
    "jump": (shares - 1e9 * np.floor(mc.array(np.float32([1, 2, 3]), k)), 0),
    "condition": (shares - 1e9 * (mc.array(np.float32([1, 2, 3]), k) == 2), 0),
    "column of a frame": (
        mc.E((y.j == k) * (site == "a")) - pd.DataFrame({"b": 1e9, "a": SINGLE}),
        np.c_[OWN, np.zeros(3)],
    ),
}


@pytest.mark.parametrize("case", ROUNDINGS)
def test_each_term_brings_its_own_rounding(case):
    moment, expected = ROUNDINGS[case]
    np.testing.assert_allclose(constant_rounding(moment, {}), expected, rtol=1e-4)


@pytest.mark.parametrize("method", ["dual", "conic"])
@pytest.mark.parametrize("extra", [0, np.float32(0), mc.Parameter("zero", np.float32(0))])
def test_a_bound_with_an_offset_holds(extra, method):
    levels = np.array([0.2, 0.6, 1])
    choice = mc.Choice({"p": 1e6 + levels})
    problem = mc.Problem(x, choice, cost=0, constraints={"c": mc.E(choice.p) + extra <= 1000000.375}, epsilon=0.1)
    assert (problem.solve(method).kernel() @ levels).mean() == pytest.approx(0.375, abs=1e-5)


def test_a_float32_bound_that_can_be_met_is_met():
    levels = np.array([0.2, 0.6, 1])
    choice = mc.Choice({"p": 1e6 + levels})
    limit = mc.E(choice.p) <= np.float32(1000000.375)
    solution = mc.Problem(x, choice, cost=0, constraints={"c": limit}, epsilon=0.1).solve()
    assert (solution.kernel() @ levels).mean() == pytest.approx(0.375, abs=1e-5)


def test_verify_refutes_what_only_another_term_would_excuse():
    choice = mc.Choice({"p": 1e6 + np.array([0.2, 0.6, 1])})
    cap = mc.Parameter("cap", 1000000.45)
    loose = mc.Problem(x, choice, cost=0, constraints={"c": mc.E(choice.p) + np.float32(0) <= cap}, epsilon=0.1)
    tight = loose.replace(constraints={"c": mc.E(choice.p) + np.float32(0) <= cap - 0.05})
    solution = loose.solve()
    assert mc.verify(loose, solution).ok
    assert not mc.verify(tight, solution).ok


def test_assign_keeps_to_a_budget_beside_a_float32_member():
    cents = np.array([600_000_040, 400_000_000, 5000])
    source, choice = mc.Source({"cents": cents}), mc.Choice({"fund": [0, 1]})
    spent = mc.total(source.cents * choice.fund)
    limits = mc.stack([spent + np.float32(0) - 1_000_000_000, mc.E(choice.fund) - np.float32(0.9)]) <= 0
    problem = mc.Problem(source, choice, cost=-source.cents * choice.fund, constraints={"c": limits}, epsilon=0)
    assert cents @ problem.assign().choice == 600_005_040


WAYS = {
    "array": lambda column, m, h: m == h,
    "at most": lambda column, m, h: m <= h,
    "cumulative": lambda column, m, h: m.cumsum() == np.r_[h.cumsum()[:-1], np.nextafter(np.float32(1), np.float32(2))],
    "convex set": lambda column, m, h: mc.Convex(m - h, lambda d: [d == 0]),
    "series": lambda column, m, h: m == pd.Series(h)[::-1],
    "parameter": lambda column, m, h: m == mc.Parameter("h", h),
    "expression": lambda column, m, h: m == mc.array(h, *m.indexes),
    "marginal": lambda column, m, h: classes.marginal(column, h),
    "marginal by label": lambda column, m, h: classes.marginal(column, pd.Series(h)),
    "histogram": lambda column, m, h: classes.histogram(column, np.arange(len(h) + 1), h),
}


@pytest.mark.parametrize("way", WAYS)
def test_a_float32_histogram_solves_by_every_method(way):
    counts = np.array([1, 3, 7, 7, 7, 7, 7])
    histogram = np.float32(counts) / np.float32(39)
    assert abs(histogram.sum(dtype=float) - 1) > 1e-8
    source, choice = mc.Source({"i": range(39)}), mc.Choice({"j": range(7)})
    cost, moment = np.random.default_rng(0).random((39, 7)), mc.E(choice.j == mc.Index("j", range(7)))
    for epsilon in (0.1, 0):
        exact = mc.Problem(source, choice, cost=cost, constraints={"c": moment == counts / 39}, epsilon=epsilon)
        problem = exact.replace(constraints={"c": WAYS[way](choice.j, moment, histogram)})
        for method in ("dual", "conic"):
            solution = problem.solve(method)
            assert solution.value == pytest.approx(exact.solve().value, rel=1e-5)
            assert mc.verify(problem, solution).ok
    assignment = problem.assign()
    assert np.bincount(assignment.choice).tolist() == counts.tolist()


@pytest.mark.parametrize("seed", [0, 1, 3])
@pytest.mark.parametrize(
    "rules", [lambda d: [d == 0], lambda d: [d <= 0], lambda d: [d >= 0], lambda d: [cp.norm(d) <= 1e-12]]
)
def test_a_float32_histogram_in_a_convex_set(rules, seed):
    rng = np.random.default_rng(seed)
    cost, histogram = rng.random((20, 20)), rng.random(20).astype(np.float32)
    histogram /= histogram.sum()
    source, choice = mc.Source({"i": range(20)}), mc.Choice({"j": range(20)})
    moment = mc.E(choice.j == mc.Index("j", range(20)))
    pinned = mc.Problem(source, choice, cost=cost, constraints={"c": moment == histogram}, epsilon=0.1)
    problem = pinned.replace(constraints={"c": mc.Convex(moment - histogram, rules)})
    solution = problem.solve(max_iter=200)
    assert solution.value == pytest.approx(pinned.solve().value, rel=1e-6)
    assert mc.verify(problem, solution).ok


def test_labels_are_matched_within_the_rounding_of_float64():
    tenths = mc.E(y.j * mc.Index("t", np.cumsum(np.full(1000, 0.1))))
    assert (tenths <= pd.Series(1.0, np.arange(1, 1001) / 10)).relation == "<="
    with pytest.raises(mc.ModelError, match="no entry for 1700000000001"):
        mc.E(y.j * mc.Index("ms", [1.7e12 + 1])) <= pd.Series([1.0], [1.7e12])  # noqa: B015


def test_shares_that_nearly_sum_to_one_are_not_rescaled():
    source = mc.Source({"ok": [1, 0]}, weights=[1_999_999, 1])
    pinned = classes.marginal(y.j, {0: 0.5, 1: 0.4999995})
    allowed = (y.j == 2) == (source.ok == 0)
    solution = mc.Problem(source, y, cost=y.j, allowed=allowed, constraints={"c": pinned}, epsilon=0.1).solve()
    assert solution.transport_cost == pytest.approx(0.4999995 + 2 * 5e-7, abs=1e-8)


def test_data_is_checked_to_the_precision_of_its_dtype():
    thirds = np.float32([1, 1, 1]) / 3
    covariance = np.float32([[1, 1 + 1e-7], [1 + 1e-7, 1]])
    steps = mc.Index("t", range(2))
    for words, write, data in [
        ("more than 1", lambda h: classes.marginal(y.j, h), thirds),
        ("negative eigenvalue", lambda c: classes.mean_and_covariance([y.j, y.j], [1, 1], c), covariance),
        ("divide it by its sum", lambda p: mc.Chain({"j": range(3)}, transition=p, over=steps, start="first"), None),
    ]:
        single = np.tile(thirds, (3, 1)) if data is None else data
        write(single)
        with pytest.raises(mc.ModelError, match=words):
            write(single.astype(float))
