import clarabel
import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse

import mcot_cvx as mc
from mcot_cvx.classes import cvar_at_least
from mcot_cvx.dual.convex import metric
from mcot_cvx.dual.hessian import DenseCovariance, Hessian

SIZE = 12
B = np.random.default_rng(1).dirichlet(np.full(SIZE, 9))
UNITS = np.linspace(-2, 3, SIZE)
TIED = np.eye(SIZE) + np.eye(SIZE, k=1)

ONE_ATOM = {
    "ball": (mc.Convex, lambda m: 2 * cp.norm(m - B) <= 0.05),
    "slack ball": (mc.Convex, lambda m: cp.norm(m - B) <= 1e19),
    "ellipsoid": (mc.Convex, lambda m: cp.sum_squares(cp.multiply(UNITS, m - B)[3:]) <= 1e-3),
    "norm": (mc.Penalty, lambda m: 0.05 * cp.norm(B - m) + 1),
    "norm at its kink": (mc.Penalty, lambda m: 5 * cp.norm(m[::2] - B[::2])),
    "peak": (mc.Penalty, lambda m: 0.3 * cp.max(m - B)),
    "lone peak": (mc.Penalty, lambda m: 1e-3 * cp.max(cp.multiply(UNITS, m))),
    "trough": (mc.Penalty, lambda m: -0.3 * cp.min(m)),
    "cvar": (mc.Penalty, lambda m: 0.3 * cp.cvar(m, 0.7)),
    "three largest": (mc.Penalty, lambda m: 0.01 * cp.sum_largest(m, 3)),
}


def problem_with(kind, function, epsilon=0.05, size=SIZE, capped=False):
    rng = np.random.default_rng(0)
    x, y = mc.Source({"at": rng.random(20)}), mc.Choice({"at": rng.random(size), "j": np.arange(size)})
    entry = {"mine": kind(mc.E(y.j == mc.Index("j", np.arange(size))), function)}
    constraints = ({"mean": mc.E(y.at) <= 0.55} if capped else {}) | (entry if kind is mc.Convex else {})
    penalties = entry if kind is mc.Penalty else {}
    return mc.Problem(x, y, cost=(x.at - y.at) ** 2, constraints=constraints, penalties=penalties, epsilon=epsilon)


def disguised(function):
    """The same function of a variable that is tied to the moment."""

    def penalty(m):
        free = cp.Variable(m.shape)
        return function(free) + cp.transforms.indicator([free == m])

    return penalty


def through_cones(kind, function):
    """The same set or penalty, written so that no closed form recognises it."""
    if kind is mc.Convex:
        return lambda m: [function(m), cp.sum(m) <= 2]
    return disguised(function)


@pytest.mark.parametrize(("epsilon", "capped"), [(0.05, False), (1e-3, True)])
@pytest.mark.parametrize("name", ONE_ATOM)
def test_the_closed_form_step_agrees_with_the_conic_one(name, epsilon, capped):
    kind, function = ONE_ATOM[name]
    found = problem_with(kind, function, epsilon, capped=capped).solve()
    expected = problem_with(kind, through_cones(kind, function), epsilon, capped=capped).solve()
    assert found.value == pytest.approx(expected.value, rel=2e-8)
    assert expected.stats.details["convex step"] == "cones, whole Hessian" != found.stats.details["convex step"]


@pytest.mark.parametrize(
    "function",
    [cp.sum_squares, cp.norm1, cp.norm, cp.norm_inf, lambda a: cp.norm(TIED @ a), lambda a: cp.norm1(TIED @ a)],
)
def test_a_heavy_penalty_is_as_good_as_a_constraint(function):
    pinned = problem_with(mc.Convex, lambda m: m == B).solve(tol=1e-11)
    solution = problem_with(mc.Penalty, lambda m: 1e9 * function(m - B)).solve()
    assert solution.value == pytest.approx(pinned.value, rel=2e-8)
    assert solution.penalty == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("name", ["ball", "norm", "peak", "cvar"])
def test_prices_of_1e12_times_epsilon(name):
    exact = problem_with(*ONE_ATOM[name], 0).solve("conic")
    assert problem_with(*ONE_ATOM[name], 1e-13).solve().value == pytest.approx(exact.value, rel=1e-6)


def test_a_low_rank_hessian_leads_to_the_same_optimum():
    problem = problem_with(mc.Penalty, lambda m: 0.02 * cp.tv(m), 0.003, size=210, capped=True)
    j = mc.Index("j", np.arange(210))
    separable = mc.Penalty(mc.E(problem.y.j == j).diff(j), lambda steps: 0.02 * cp.norm1(steps))
    found = problem.solve()
    assert found.stats.details["convex step"] == "cones, low rank"
    assert found.value == pytest.approx(problem.replace(penalties={"mine": separable}).solve().value, rel=2e-8)


def test_a_cvar_view_written_with_a_variable_for_each_scenario():
    losses, tail = np.random.default_rng(0).standard_t(5, 400), cp.Variable(400)
    x, y = mc.Source({"i": [0]}), mc.Choice({"loss": losses, "j": np.arange(400)})
    bound = 1.3 * np.sort(losses)[-20:].mean()
    view = mc.Convex(
        mc.E(y.j == mc.Index("j", np.arange(400))),
        lambda p: [tail >= 0, tail <= p / 0.05, cp.sum(tail) == 1, losses @ tail >= bound],
    )
    problem = mc.Problem(x, y, cost=0, constraints={"view": view}, epsilon=1)
    linear = problem.replace(constraints={"view": cvar_at_least(y.loss, 0.95, bound)})
    assert problem.solve().value == pytest.approx(linear.solve().value, rel=1e-7)


@pytest.mark.parametrize(
    "rules",
    [
        lambda m: [m <= 0.05, m >= 0.06],
        lambda m: [m[0] == 0.1, m[0] == 0.2],
        lambda m: [cp.norm(m) <= -1],
        lambda m: [cp.norm(m) <= 0.1],
        lambda m: [cp.norm(m - B) <= 0.01, cp.norm(m - B - 0.01) <= 0.01],
    ],
)
def test_a_set_that_no_plan_can_meet_is_named(rules):
    with pytest.raises(mc.InfeasibleError) as caught:
        problem_with(mc.Convex, rules, capped=True).solve()
    assert list(caught.value.conflict) == ["mine"]


def beside_a_set(penalty, rules):
    problem = problem_with(mc.Penalty, penalty)
    powers = mc.E((problem.x.at * problem.y.at) ** mc.Index("k", [1, 2]))
    return problem.replace(constraints={"set": mc.Convex(powers, rules)})


@pytest.mark.parametrize("rules", [lambda m: cp.norm(m) <= 0.3, lambda m: cp.norm1(m) <= 0.42])
@pytest.mark.parametrize(
    "penalty",
    [
        lambda m: 1e-3 * cp.sum(cp.rel_entr(m, B)),
        lambda m: np.maximum(UNITS, 0) @ cp.kl_div(m, B),
        lambda m: cp.sum(cp.kl_div(B * (UNITS > 0), m)),
    ],
)
def test_a_divergence_keeps_its_closed_form_beside_a_set(penalty, rules):
    found = beside_a_set(penalty, rules).solve()
    assert found.duals["set"].min() > 0.1
    assert found.value == pytest.approx(beside_a_set(disguised(penalty), rules).solve().value, rel=2e-8)


def test_a_heavy_divergence_beside_a_set():
    heavy = beside_a_set(lambda m: 1e9 * cp.sum(cp.kl_div(m, B)), lambda m: cp.norm(m) <= 0.3)
    pinned = beside_a_set(lambda m: 10 * cp.norm1(m - B), lambda m: cp.norm(m) <= 0.3)
    assert heavy.solve().value == pytest.approx(pinned.solve().value, rel=2e-8)


def test_the_time_limit_reaches_the_cone_solver(monkeypatch):
    limits = []
    solver = clarabel.DefaultSolver
    monkeypatch.setattr(clarabel, "DefaultSolver", lambda *data: limits.append(data[-1].time_limit) or solver(*data))
    problem_with(mc.Penalty, cp.tv).solve(time_limit=500)
    assert 0 < min(limits) <= max(limits) <= 500


def test_the_hessian_of_groups_is_handed_over_exactly_and_sparse():
    rng = np.random.default_rng(0)
    groups = rng.integers(-1, 25, 250)
    meets = (groups[:, None] == groups) | (groups[:, None] < 0) | (groups < 0)
    root = rng.random((250, 250))
    matrix = root @ root.T * meets
    covariance = DenseCovariance(sparse.eye_array(250, format="csr"), matrix)
    covariance.groups = groups
    found = metric.metric_of(Hessian(covariance, np.ones(250)), [])
    assert found.name == "blocks"
    assert found.base.nnz == np.triu(meets).sum()
    assert np.allclose(found.base.toarray(), np.triu(matrix + np.eye(250)), rtol=1e-14, atol=0)
