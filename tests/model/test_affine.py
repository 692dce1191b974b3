"""NumPy's and pandas' affine operations on moments give what they give on the moments' values."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import mcot_cvx as mc

x, y = mc.Source({"i": [0, 1], "team": ["a", "b"]}), mc.Choice({"j": [0, 1, 2], "site": ["n", "e", "s"]})
shares = mc.E(y.site == mc.Index("site", ["n", "e", "s"]))
by_team = mc.E(y.j == mc.Index("k", range(3)), by=x.team)
V, A = np.array([1.0, 2, 4]), np.arange(6.0).reshape(2, 3)


@pytest.fixture(scope="module")
def solution():
    return mc.Problem(x, y, cost=(x.i - y.j) ** 2, epsilon=1).solve()


ON_VECTORS = [
    lambda m: np.dot(V, m),
    lambda m: np.dot(m, A.T),
    lambda m: np.dot(2, m),
    lambda m: m.dot(V),
    lambda m: np.inner(V, m),
    lambda m: np.cumsum(m),
    lambda m: m.cumsum(),
    lambda m: np.add.accumulate(m),
    lambda m: np.add.reduce(m),
    lambda m: np.mean(m),
    lambda m: m.mean(),
    lambda m: np.average(m, weights=V),
    lambda m: np.diff(m, 2),
    lambda m: np.diff(m, prepend=1),
    lambda m: np.roll(m, 1) - m,
    lambda m: np.flip(m),
    lambda m: np.convolve(m, [0.5, 0.5], "valid"),
    lambda m: np.concatenate([m, [7], 2 * m[:1]]),
    lambda m: np.stack([m, 3 * m + 1]),
    lambda m: np.outer(V, m),
    lambda m: np.trapezoid(m, dx=0.25),
    lambda m: sparse.csr_array(A) @ m,
    lambda m: np.positive(m),
]
ON_MATRICES = [
    lambda m: np.sum(m, axis=0),
    lambda m: np.sum(m, 1),
    lambda m: np.mean(m, axis=-1),
    lambda m: np.cumsum(m, axis=0),
    lambda m: np.cumsum(m),
    lambda m: np.diff(m),
    lambda m: np.diff(m, axis=0),
    lambda m: m @ V,
    lambda m: A.T @ m,
    lambda m: np.einsum("ij,ij", m, A),
    lambda m: np.transpose(m),
    lambda m: np.trace(m),
]


@pytest.mark.parametrize(
    ("moment", "function"), [(shares, f) for f in ON_VECTORS] + [(by_team, f) for f in ON_MATRICES]
)
def test_numpy(solution, moment, function):
    values = solution.evaluate(moment).to_numpy().reshape([len(index) for index in moment.indexes])
    result, expected = function(moment), function(values)
    assert tuple(map(len, result.indexes)) == np.shape(expected)
    np.testing.assert_allclose(np.ravel(solution.evaluate(result)), np.ravel(expected), atol=1e-14)


def test_a_running_sum_keeps_its_labels_and_can_be_bounded():
    problem = mc.Problem(x, y, cost=(x.i - y.j) ** 2, constraints={"c": np.cumsum(shares) <= [0.1, 0.5, 1]}, epsilon=1)
    found = problem.solve().evaluate(np.cumsum(shares))
    pd.testing.assert_series_equal(found, pd.Series([0.1, 0.5, 1], pd.Index(["n", "e", "s"], name="site")))
    assert mc.verify(problem).ok


def test_pandas_is_matched_by_label_on_either_side(solution):
    prices, values = pd.Series({"s": 4.0, "n": 1, "e": 2}), solution.evaluate(shares)
    for product in (prices @ shares, shares @ prices, prices.dot(shares), np.dot(prices, shares)):
        assert solution.evaluate(product) == pytest.approx(prices @ values)
    assert solution.evaluate(np.average(shares, weights=prices)) == pytest.approx(prices @ values / 7)
    frame = pd.DataFrame({"low": prices, "high": prices**2}).T
    for product in (frame @ shares, np.dot(frame, shares), shares @ frame.T):
        assert solution.evaluate(product).to_dict() == pytest.approx((frame @ values).to_dict())
    with pytest.raises(mc.ModelError, match="no entry for 'e'"):
        prices.drop("e") @ shares


@pytest.mark.parametrize(
    ("write", "words"),
    [
        (lambda: np.max(shares), "not affine"),
        (lambda: np.dot(shares, shares), "not affine"),
        (lambda: np.outer(shares, shares), "not affine"),
        (lambda: np.average(V, weights=shares), "not affine"),
        (lambda: np.inner(shares, [1, 2]), "numpy.inner .* failed"),
        (lambda: cp.sum(shares), "CVXPY cannot take .*Penalty"),
        (lambda: cp.norm(shares - 1), "CVXPY cannot take"),
        (lambda: cp.square(mc.E(y.j)), "CVXPY cannot take"),
        (lambda: cp.square(y.j), "CVXPY cannot take `y.j`"),
        (lambda: mc.Problem(x, y, cost=mc.E(y.j), epsilon=1), r"cost= takes one agent's .* without E\(\)"),
        (lambda: mc.Problem(x, y, cost=0, allowed=mc.E(y.j) <= 1, epsilon=1), "in constraints="),
    ],
)
def test_what_is_refused_says_why(write, words):
    with pytest.raises(mc.ModelError, match=words):
        write()
