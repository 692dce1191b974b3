import pickle

import numpy as np
import pandas as pd
import pytest

import mcot_cvx as mc

x = mc.Source({"a": [1.0, 2.0, 4.0], "team": ["red", "blue", "red"]}, weights=[1, 2, 3])
y = mc.Choice({"b": [0.0, 1.0, 3.0]})
k, j = mc.Index("k", [1, 2, 3, 4]), mc.Index("j", ["u", "v"])
powers = mc.E(y.b**k)


@pytest.fixture(scope="module")
def solution():
    return mc.Problem(x, y, cost=(x.a - y.b) ** 2, constraints={"mean": mc.E(y.b) <= 1.5}, epsilon=2).solve()


@pytest.mark.parametrize(
    ("moment", "expected", "labels"),
    [
        (powers, lambda m: m, [1, 2, 3, 4]),
        (powers[pd.Series([True, False, False, False], [4, 3, 2, 1])], lambda m: m[3:], [4]),
        (powers[pd.Series([True, False, False, False])], lambda m: m[:1], [1]),
        (mc.total(y.b**k), lambda m: 6 * m, [1, 2, 3, 4]),
        (1 - 2 * powers / k + np.arange(4), lambda m: 1 - 2 * m / [1, 2, 3, 4] + np.arange(4), [1, 2, 3, 4]),
        (np.arange(4) - powers, lambda m: np.arange(4) - m, [1, 2, 3, 4]),
        (powers.diff(k), np.diff, [2, 3, 4]),
        (powers.diff(k).diff(k), lambda m: np.diff(m, 2), [3, 4]),
        (powers.sel(k=slice(2, 3)), lambda m: m[1:3], [2, 3]),
        (powers.sel(k=[4, 1]), lambda m: m[[3, 0]], [4, 1]),
        (powers[1:], lambda m: m[1:], [2, 3, 4]),
        (powers.diff(k)[k > 2], lambda m: np.diff(m)[1:], [3, 4]),
        (powers - 2 * mc.E(y.b), lambda m: m - 2 * m[0], [1, 2, 3, 4]),
        (np.tril(np.ones((4, 4))) @ powers, np.cumsum, [0, 1, 2, 3]),
        ((powers * mc.array([1, -2], j)).sum(k), lambda m: m.sum() * np.array([1, -2]), ["u", "v"]),
        (powers.sum(), np.sum, None),
        (np.sum(np.diff(powers)) + np.ones(1), lambda m: m[-1] - m[0] + 1, None),
        (mc.stack({"b": powers[2], "a": mc.E(y.b)}), lambda m: m[[2, 0]], ["b", "a"]),
        (mc.stack({"b": powers[2], "a": mc.E(y.b)})["a"], lambda m: m[0], None),
        (powers[-1], lambda m: m[-1], None),
        (powers @ [1, 0, 2, 0], lambda m: m[0] + 2 * m[2], None),
    ],
)
def test_algebra(solution, moment, expected, labels):
    marginal = solution.plan().sum(axis=0)
    found = solution.evaluate(moment)
    np.testing.assert_allclose(found, expected(np.array([marginal @ y.b.values**power for power in k.values])))
    assert isinstance(found, float) if labels is None else found.index.tolist() == labels


@pytest.mark.parametrize("by", ["team", x.team], ids=["name", "column"])
def test_groups(solution, by):
    rows = solution.plan() @ y.b.values
    totals = pd.Series({"blue": 6 * rows[1], "red": 6 * (rows[0] + rows[2])})
    pd.testing.assert_series_equal(solution.evaluate(mc.total(y.b, by=by)), totals, check_names=False)
    shifted = solution.evaluate(pickle.loads(pickle.dumps(mc.E(y.b, by=by) - pd.Series({"red": 1, "blue": 0}))))
    np.testing.assert_allclose(shifted, totals / [2, 4] - [0, 1])
    assert solution.evaluate(mc.E(y.b**k, by=by)).index.names == ["team", "k"]


def test_a_shared_subtree_is_visited_once(solution):
    doubled = mc.E(y.b)
    for _ in range(60):
        doubled = doubled + doubled
    assert solution.evaluate(doubled) == pytest.approx(1.5 * 2.0**60)


@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        (lambda: 0 <= powers <= 1, "chained comparison"),
        (lambda: powers * powers, "not affine"),
        (lambda: 1 / powers, "not affine"),
        (lambda: np.sqrt(powers), "not affine"),
        (lambda: powers < 1, "strict"),
        (lambda: abs(powers) >= 1, "not convex"),
        (lambda: -2 * abs(powers), "not convex"),
        (lambda: mc.stack([powers, mc.E(y.b)]), "same indexes"),
        (lambda: powers <= y.b, r"wrap it in E\(\)"),
        (lambda: powers <= np.ones(3), r"shape \(3,\)"),
        (lambda: powers + powers.diff(k), "different labels"),
        (lambda: powers.sel(k=9), "no label 9"),
        (lambda: powers[7], "no position 7"),
        (lambda: mc.E(powers), "cannot stand inside"),
        (lambda: mc.E(x.team), "holds labels"),
        (lambda: mc.E(y.b, by=y.b), "column of the Source"),
        (lambda: mc.Parameter("rate", 2) * powers, "not scale it"),
        (lambda: mc.Soft(powers <= 1, price=0), "positive"),
        (lambda: mc.Problem(x, y, cost=y.b**k, epsilon=1), "still ranges over k"),
        (lambda: mc.Problem(x, y, cost=0, constraints={"c": y.b <= 1}, epsilon=1), "'c' .* allowed="),
        (lambda: mc.Problem(x, y, cost=0, constraints=[powers <= 1], epsilon=1), "maps names"),
        (lambda: mc.Problem(x, y, cost=0), "exactly one of epsilon"),
        (lambda: mc.Problem(x, y, cost=0, epsilon=-1), "not negative"),
        (lambda: mc.Problem(y, x, cost=0, epsilon=1), "a Source and then a Choice"),
    ],
)
def test_mistakes_raise_where_they_are_written(mistake, cause):
    with pytest.raises(mc.ModelError, match=cause):
        mistake()


def test_text():
    cap = mc.Parameter("cap")
    assert repr(abs(powers.diff(k)) <= cap / 2) == "abs(E(y.b ** k).diff(k)) <= cap / 2"
    assert repr(2 * (mc.total(y.b, by=x.team) - 1) >= 0) == "2 * (total(y.b, by=x.team) - 1) >= 0"
