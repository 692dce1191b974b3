import cvxpy as cp
import numpy as np
import pytest
from scipy.special import logsumexp, softmax

import mcot_cvx as mc
from mcot_cvx.backends.cvxpy import Huber
from mcot_cvx.dual.convex import separable
from mcot_cvx.dual.convex.separable import conjugates_of
from mcot_cvx.problem import program_of

B = np.array([0.3, 0.1, 0.15, 0.05, 0.25, 0.15])
W = np.array([1.0, 0.0, 3.0, 0.5, 2.0, 0.1])
HOLED = np.array([0.3, 0.0, 0.2, 0.0, 0.25, 0.25])

PENALTIES = {
    "kl": lambda m: 2 * cp.sum(cp.kl_div(m, B)),
    "light kl": lambda m: cp.sum(cp.kl_div(m, B)) / 1e3,
    "weighted kl": lambda m: W @ cp.kl_div(3 * m + 0.1, B),
    "kl with zeros": lambda m: cp.sum(cp.kl_div(m, HOLED)),
    "reverse kl": lambda m: cp.kl_div(HOLED, m) @ W,
    "rel_entr": lambda m: cp.sum(cp.multiply(W, cp.rel_entr(m, B))),
    "reverse rel_entr": lambda m: cp.sum(cp.rel_entr(B, m)),
    "entr": lambda m: -cp.sum(cp.entr(m[1:4])),
    "squares": lambda m: 5 * cp.sum_squares(m - B) + 1,
    "squared norm": lambda m: cp.norm(cp.multiply(W, B - m)) ** 2,
    "chi squared": lambda m: cp.sum((m - B) ** 2 / B),
    "quad_form": lambda m: cp.quad_form(m - B, np.diag(W)),
    "squared hinges": lambda m: cp.sum_squares(cp.pos(m - B)) + 3 * cp.sum(cp.square(cp.neg(m - B))),
    "l1": lambda m: 0.1 * cp.norm1(m - B),
    "mean abs": lambda m: cp.mean(cp.abs(m[[0, 2, 2]] - 0.1)),
    "hinges": lambda m: cp.sum(cp.scalene(m - B, 0.1, 0.02)) + cp.maximum(0.2, m[0]) - cp.minimum(m[1], 0.1),
    "huber": lambda m: cp.sum(cp.huber(2 * (m - B), 0.05)),
    "exp": lambda m: W @ cp.exp(1 - 9 * m),
    "log": lambda m: -W @ cp.log(m) - cp.sum(cp.log1p(-m)),
    "linear": lambda m: W @ m - 2,
    "elastic net": lambda m: cp.sum_squares(m) + 0.05 * cp.norm(m - B, 1),
    "matrix": lambda m: cp.sum(W[:2] @ cp.square(cp.reshape(m, (2, 3), order="C") - B[:3]) @ np.diag(B[3:])),
    "stacked": lambda m: cp.sum(cp.sum(cp.abs(cp.vstack([m[:3] - 0.1, -m[3:] + 0.2]).T), axis=0) @ W[2:4]) / 9,
}
SETS = {
    "box": lambda m: [m >= 0.9 * B, m <= 1.2 * B],
    "band": lambda m: [cp.abs(m - B) <= 0.02],
    "largest miss": lambda m: [cp.norm(m - B, "inf") <= 0.02],
    "extremes": lambda m: [cp.max(m) <= 0.18, cp.min(m) >= 0.15],
    "equality": lambda m: [2 * m[:2] == B[:2], cp.NonNeg(m[5] - 0.3)],
    "slack": lambda m: [m <= np.array([0.1, 1e9, 1e15, 1e19, np.inf, 1])],
}


def problem_with(kind, function, epsilon=0.05):
    x, y = mc.Source({"i": np.arange(9)}), mc.Choice({"j": np.arange(6)})
    entry = {"mine": kind(mc.E(y.j == mc.Index("j", np.arange(6))), function)}
    given = {"constraints": entry} if kind is mc.Convex else {"constraints": {}, "penalties": entry}
    return mc.Problem(x, y, cost=np.random.default_rng(0).random((9, 6)), epsilon=epsilon, **given)


def terms_of(kind, function):
    return conjugates_of(program_of(problem_with(kind, function)).limits({}))


@pytest.mark.parametrize("name", PENALTIES)
def test_each_term_is_a_conjugate_pair(name):
    rng = np.random.default_rng(1)
    for term in terms_of(mc.Penalty, PENALTIES[name]):
        g, diagonal = np.clip(rng.uniform(0.05, 0.3, len(term.rows)), term.least, term.most), 0.7
        u = term.prox(term.start, g, diagonal)
        is_free = (term.lower < u) & (u < term.upper)
        assert (term.slope(u) - g + diagonal * (u - term.start))[is_free] == pytest.approx(0, abs=1e-10)
        rise = term.slope(u) - term.slope(term.start)
        assert term.secant(term.start, g, diagonal) * (u - term.start) == pytest.approx(rise, abs=1e-10)
        assert term.gap(u, g) == pytest.approx(term.penalty(g) + term.value(u) - u * g, abs=1e-12)
        assert term.gap(u, term.slope(u)) == pytest.approx(0, abs=1e-12)
        for function, derivative in ((term.value, term.slope), (term.slope, term.curvature)):
            difference = (function(u + 1e-8) - function(u - 1e-8)) / 2e-8
            assert derivative(u) == pytest.approx(difference, rel=1e-5, abs=1e-6)


@pytest.mark.parametrize("name", SETS)
def test_a_box_has_the_set_as_its_domain(name):
    terms, variable = terms_of(mc.Convex, SETS[name]), cp.Variable(6)
    least, most = np.full(6, -10.0), np.full(6, 10.0)
    for term in terms:
        np.maximum.at(least, term.rows, term.least)
        np.minimum.at(most, term.rows, term.most)
    for point in (least, most):
        variable.value = point
        assert all(rule.value(1e-12) for rule in SETS[name](variable))
    for member in range(6):
        for point, push in ((least, -1e-6), (most, 1e-6)):
            variable.value = point + push * np.eye(6)[member]
            assert abs(point[member]) == 10 or not all(rule.value(1e-12) for rule in SETS[name](variable))


@pytest.mark.parametrize(
    ("kind", "function"),
    [
        (mc.Penalty, cp.norm),
        (mc.Penalty, cp.max),
        (mc.Penalty, cp.tv),
        (mc.Penalty, lambda m: cp.square(cp.sum(m))),
        (mc.Penalty, lambda m: cp.sum(cp.kl_div(m[:3], m[3:]))),
        (mc.Penalty, lambda m: cp.sum(cp.exp(cp.square(m)))),
        (mc.Penalty, lambda m: cp.sum_squares(m - cp.Variable())),
        (mc.Penalty, lambda m: cp.quad_form(m, np.eye(6) + 1)),
        (mc.Convex, lambda m: [cp.sum(cp.abs(m)) <= 1]),
        (mc.Convex, lambda m: [m[0] <= m[1]]),
    ],
)
def test_what_does_not_separate_is_left_alone(kind, function):
    assert terms_of(kind, function) is None


def test_a_misread_atom_is_caught_by_the_comparison_with_cvxpy(monkeypatch):
    monkeypatch.setitem(
        separable._READERS, Huber, lambda reader, atom: separable._squared(reader, atom.args[0], 0.0501)
    )
    assert terms_of(mc.Penalty, PENALTIES["huber"]) is None


@pytest.mark.parametrize("name", [*PENALTIES, *SETS])
def test_the_value_is_plain_cvxpy_s(name):
    problem = problem_with(mc.Convex, SETS[name]) if name in SETS else problem_with(mc.Penalty, PENALTIES[name])
    solution = problem.solve()
    if name == "slack":  # which CVXPY cannot solve as it stands
        problem = problem_with(mc.Convex, lambda m: [m[0] <= 0.1])
    primal = problem.to_cvxpy()
    primal.solve(solver="CLARABEL", canon_backend="SCIPY", max_step_fraction=0.9)
    assert solution.value == pytest.approx(primal.solution.opt_val, abs=5e-7)


@pytest.mark.parametrize("weight", [1e-5, 1.0, 1e5, 1e9])
def test_a_divergence_of_any_weight(weight):
    costs = np.random.default_rng(0).random((9, 6))
    solution = problem_with(mc.Penalty, lambda m: weight * cp.sum(cp.kl_div(m, B))).solve()
    prices = np.zeros(6)
    for _ in range(3000):  # the generalised Sinkhorn iteration, with the best constant added to the prices
        shares = softmax(-(costs + prices) / 0.05, axis=1).mean(axis=0)
        prices = (prices + 0.05 * np.log(shares / B)) * weight / (weight + 0.05)
        prices -= weight * np.log1p(B @ np.expm1(prices / weight))
    value = -0.05 * (logsumexp(-(costs + prices) / 0.05, axis=1).mean() - np.log(6))
    assert solution.value == pytest.approx(value, rel=1e-8)
    assert solution.penalty == pytest.approx(B @ (np.exp(prices / weight) * prices), rel=1e-5, abs=1e-9)


def test_a_warm_start_at_which_the_conjugate_overflows():
    start = problem_with(mc.Penalty, PENALTIES["kl"]).solve()
    light = problem_with(mc.Penalty, lambda m: 1e-7 * cp.sum(cp.kl_div(m, B)))
    assert light.solve(warm_start=start).value == pytest.approx(light.solve().value, rel=2e-8)
