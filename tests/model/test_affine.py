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
    lambda m: np.trapezoid(m, V),
    lambda m: np.average(m),
    lambda m: np.vdot(m, V),
    lambda m: np.concatenate([[1e17], m]) - [1e17, 0, 0, 0],
    lambda m: mc.stack([m, 2 * m + 1]) if isinstance(m, mc.Moment) else np.stack([m, 2 * m + 1], axis=-1),
    lambda m: m.cumsum()[[2, 0]] + m.cumsum()[-1],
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
    lambda m: np.cumsum(m, axis=1),
    lambda m: np.average(m, axis=1, weights=V),
    lambda m: np.sum(m, axis=(0, 1)),
    lambda m: sparse.csr_array(A.T) @ m,
]


@pytest.mark.parametrize(
    ("moment", "function"), [(shares, f) for f in ON_VECTORS] + [(by_team, f) for f in ON_MATRICES]
)
def test_numpy(solution, moment, function):
    values = solution.evaluate(moment).to_numpy().reshape([len(index) for index in moment.indexes])
    result, expected = function(moment), function(values)
    assert tuple(map(len, result.indexes)) == np.shape(expected)
    np.testing.assert_allclose(np.ravel(solution.evaluate(result)), np.ravel(expected), atol=1e-14)
    if np.abs(expected).max() < 1e9:  # the linear map of a constraint is written out apart from `evaluate`
        pinned = mc.Problem(x, y, cost=(x.i - y.j) ** 2, constraints={"c": result == expected}, epsilon=1)
        assert pinned.solve().value == pytest.approx(solution.value, rel=1e-7)


LONG = {
    "cumsum": lambda m: np.cumsum(m),
    "second difference": lambda m: np.diff(m, 2, prepend=0),
    "roll": lambda m: np.roll(m, 7),
    "gradient": lambda m: np.gradient(m),
    "filter": lambda m: np.convolve(m, [0.5, 1e-15, 0.3, 0.2], "valid"),
    "days": lambda m: np.sum(np.reshape(m, (-1, 4)), axis=0) + np.mean(np.reshape(m, (-1, 4)), axis=1)[3],
    "concatenate": lambda m: np.concatenate([m, np.flip(m)]),
    "average": lambda m: np.average(m, weights=np.arange(20_000)),
    "trapezoid": lambda m: np.trapezoid(m),
    "sparse matrix": lambda m: sparse.eye_array(20_000, k=2) @ m,
}


@pytest.fixture(scope="module")
def year():
    """A family of 20,000 members, whose square would be 3 GB, and a solution."""
    slots = mc.Choice({"s": np.arange(20_000)})
    load = mc.E(slots.s == mc.Index("t", range(20_000)))
    return load, mc.Problem(
        x, slots, cost=(slots.s / 20_000 - x.i) ** 2, constraints={"c": load <= 1}, epsilon=1
    ).solve()


@pytest.mark.parametrize("case", LONG)
def test_a_long_family_stays_sparse(year, case):
    load, solved = year
    with mc.settings.override(memory_limit=1e8):
        found = solved.evaluate(LONG[case](load))
    np.testing.assert_allclose(found, LONG[case](solved.evaluate(load).to_numpy()), rtol=1e-9, atol=1e-18)


@pytest.mark.parametrize(
    "write",
    [
        np.diag,
        lambda m: np.outer(m, np.ones(20_000)),
        lambda m: np.convolve(m, np.ones(20_000)),
        lambda m: np.tile(m, 10**6),
    ],
)
def test_a_dense_matrix_is_refused_before_it_is_made(year, write):
    with mc.settings.override(memory_limit=1e9), pytest.raises(mc.TooLargeError, match="The matrix of numpy"):
        write(year[0])


def test_a_stack_grows_with_its_members():
    many = mc.stack([mc.E(y.j) * (1 + number / 3000) for number in range(3000)])
    with mc.settings.override(memory_limit=5e7):
        solved = mc.Problem(x, y, cost=-y.j, constraints={"c": many[-2:] <= 1}, epsilon=0).solve()
    assert solved.value == pytest.approx(-1 / (1 + 2999 / 3000))


def test_a_running_sum_keeps_its_labels_and_can_be_bounded():
    problem = mc.Problem(x, y, cost=(x.i - y.j) ** 2, constraints={"c": np.cumsum(shares) <= [0.1, 0.5, 1]}, epsilon=1)
    found = problem.solve().evaluate(np.cumsum(shares))
    pd.testing.assert_series_equal(found, pd.Series([0.1, 0.5, 1], pd.Index(["n", "e", "s"], name="site")))
    assert mc.verify(problem).ok


def test_pandas_is_matched_by_label_on_either_side(solution):
    prices, values = pd.Series({"s": 4.0, "n": 1, "e": 2}), solution.evaluate(shares)
    for product in (prices @ shares, prices.dot(shares), shares @ prices, shares.dot(prices), np.dot(prices, shares)):
        assert solution.evaluate(product) == pytest.approx(prices @ values)
    assert solution.evaluate(np.average(shares, weights=prices)) == pytest.approx(prices @ values / 7)
    frame = pd.DataFrame({"low": prices, "high": prices**2}).T
    for product in (frame @ shares, np.dot(frame, shares), shares @ frame.T):
        assert solution.evaluate(product).to_dict() == pytest.approx((frame @ values).to_dict())
    with pytest.raises(mc.ModelError, match="no entry for 'e'"):
        np.dot(prices.drop("e"), shares)


@pytest.mark.parametrize(
    ("write", "words"),
    [
        (lambda: mc.stack([mc.stack([shares[0], shares[1]])] * 2), "already has an index named 'member'"),
        (lambda: by_team[[0, 1], [1, 2]], "would pair these lists up"),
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


@pytest.mark.parametrize("symbol", [y.j == mc.Index("j", range(3)), mc.Parameter("p", [1, 2, 3])], ids=repr)
@pytest.mark.parametrize("left", [pd.Series([1.0, 2, 3]), pd.Series([1, 2, 3], dtype="Int64"), pd.DataFrame(np.eye(3))])
def test_a_product_whose_labels_pandas_keeps_is_refused(left, symbol):
    with pytest.raises(mc.ModelError, match=r"np.dot\(series, m\)"):
        left @ symbol


def test_a_series_of_families_is_stacked():
    assert [index.name for index in mc.stack(pd.Series({"a": shares, "b": -shares})).indexes] == ["site", "member"]
