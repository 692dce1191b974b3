"""Where the paper cannot be followed to the letter: what is printed fails, and what the package does holds."""

import numpy as np
import pytest
from scipy.special import softmax, xlogy

import mcot_cvx as mc
from mcot_cvx import fleet


def uniform(points, epsilon, bound=lambda mean: mean == 0.25):
    x, y = mc.Source({"p": np.linspace(0, 1, points)}), mc.Choice({"p": np.linspace(0, 1, points)})
    return mc.Problem(x, y, cost=(x.p - y.p) ** 2, constraints={"mean": bound(mc.E(y.p))}, epsilon=epsilon)


def small_fleet():
    """Sessions, and in plain NumPy their costs (+inf where forbidden) and their power in each slot."""
    sessions, slots = fleet.generate_sessions(40, slots=24), np.arange(24)
    arrival, departure, need, power = (sessions[name].to_numpy()[:, None] for name in sessions)
    cost = np.where((slots >= arrival) & (slots + need <= departure), (slots - arrival) ** 2.0, np.inf)
    load = power[..., None] * ((slots[:, None] <= slots) & (slots < (slots + need)[..., None]))
    return sessions, cost, load


def algorithm_1(log_kernel, features, steps):
    """As printed, with a unit step. Returns the plan's kernel at each iteration."""
    z = np.zeros(features.shape[-1])
    for _ in range(steps):
        yield (kernel := softmax(log_kernel - features @ z, axis=1))
        z = np.maximum(z + np.einsum("ij,ijm->m", kernel, features) / len(kernel), 0)


def test_algorithm_1_needs_the_gibbs_kernel_and_not_the_cost_matrix():
    p = np.linspace(0, 1, 20)
    cost, features = (p[:, None] - p) ** 2, np.broadcast_to(p[:, None] - 0.25, (20, 20, 1))
    optimum = uniform(20, 0.1, lambda mean: mean <= 0.25).solve().kernel().toarray()
    *_, with_gibbs = algorithm_1(-cost / 0.1, features, 1000)
    *_, with_cost = algorithm_1(np.log(cost + 1e-300), features, 1000)
    np.testing.assert_allclose(with_gibbs, optimum, atol=1e-6)
    assert np.abs(with_cost - optimum).sum(axis=1).mean() > 1


def test_algorithm_1_needs_a_step_rule():
    sessions, cost, load = small_fleet()
    cap, _ = fleet.usual_limits(sessions, 24)
    peaks = [np.einsum("ij,ijt->t", k, load).max() for k in algorithm_1(-cost / 0.003, 40 * load - cap, 1500)]
    assert max(peaks[-100:]) > 1.02 * cap
    problem, _ = fleet.charging_problem(sessions, cap, epsilon=0.003, slots=24)
    assert problem.solve("gradient").value == pytest.approx(problem.solve().value, rel=1e-6)


def test_the_gradient_of_j_is_minus_the_mean_of_f():
    p = np.linspace(0, 1, 20)

    def logits(z):
        return -((p[:, None] - p) ** 2) / 0.1 - z * (p - 0.25)

    def j(z):
        return np.log(np.exp(logits(z)).mean(axis=1)).mean()

    mean_f = (softmax(logits(1), axis=1) @ (p - 0.25)).mean()
    assert mean_f > 0.1
    assert (j(1 + 1e-5) - j(1 - 1e-5)) / 2e-5 == pytest.approx(-mean_f)
    solution = uniform(20, 0.1).solve()
    assert -0.1 * j(solution.duals["mean"] / 0.1) == pytest.approx(solution.value)


def test_the_appendices_hold_with_the_multiplier_negated():
    p, limit = np.linspace(0, 1, 20), uniform(20, 0, lambda mean: mean <= 0.25).solve()
    price = limit.duals["mean"] * (p - 0.25)
    assert ((p[:, None] - p) ** 2 + price).min(axis=1).mean() == pytest.approx(limit.value)
    assert ((p[:, None] - p) ** 2 - price).min(axis=1).mean() < 0
    exact = mc.gaussian_closed_form(1, 1, 0.3, 0.4, epsilon=0.5)
    printed, negated = (1 / (1 + (1 - 2 * sign * exact.second_moment_multiplier) / 0.5) for sign in (1, -1))
    assert negated == pytest.approx(exact.kernel_cov)
    assert printed != pytest.approx(exact.kernel_cov, rel=0.1)


def test_with_a_ramp_the_hessian_is_singular():
    sessions, cost, load = small_fleet()
    problem, _ = fleet.charging_problem(sessions, *fleet.usual_limits(sessions, 24), slots=24)
    kernel = problem.solve().kernel().toarray()

    def rank(features):
        centred = features - np.einsum("ij,ijm->im", kernel, features)[:, None]
        return np.linalg.matrix_rank(np.einsum("ij,ijm,ijn->mn", kernel, centred, centred))

    assert rank(np.concatenate([load, np.diff(load)], axis=-1)) <= 24 < 47
    assert np.isfinite(cost[kernel > 0]).all()


def test_dependent_features_have_many_optimal_multipliers_and_one_plan():
    x, y = mc.Source({"p": np.linspace(0, 1, 9)}), mc.Choice({"p": np.linspace(0, 1, 9)})
    rules = {"a": mc.E(y.p) == 0.3, "b": mc.E(y.p**2) == 0.125, "sum": mc.E(y.p + y.p**2) == 0.425}
    problem = mc.Problem(x, y, cost=(x.p - y.p) ** 2, constraints=rules, epsilon=0.1)
    first, second = problem.replace(constraints={n: rules[n] for n in "ab"}).solve(), problem.solve()
    assert abs(second.duals["sum"]) > 0.01
    assert mc.verify(problem, first).ok
    assert mc.verify(problem, second).ok
    assert abs(first.plan() - second.plan()).sum() < 1e-6


def test_the_two_divergences_differ_by_the_entropy_of_the_exogenous_state():
    shares = np.array([0.5, 0.3, 0.2])
    x, starts = mc.Source({"state": [0, 1, 2]}, shares), mc.Choice({"w": range(4)})
    pairs = mc.Choice({"state": np.repeat(range(3), 4), "w": np.tile(range(4), 3)}, np.repeat(shares, 4))
    ours, printed = (
        mc.Problem(x, y, cost=(y.w - x.state) ** 2 + barrier, constraints={"w": mc.E(y.w) >= 1.5}, epsilon=0.5).solve()
        for y, barrier in ((starts, 0), (pairs, mc.where(pairs.state == x.state, 0, np.inf)))
    )
    assert printed.kl - ours.kl == pytest.approx(-xlogy(shares, shares).sum())
    np.testing.assert_allclose(printed.plan().toarray().reshape(3, 3, 4).sum(axis=1), ours.plan().toarray(), atol=1e-8)


@pytest.mark.parametrize("method", ["dual", "conic"])
def test_no_consumption_at_midday_solves_though_its_multiplier_is_infinite(method):
    x, y, t = mc.Source({"need": [1, 2, 3]}), mc.Choice({"start": range(9, 17)}), mc.Index("t", [12, 13])
    charging, limit = mc.window(t, y.start, y.start + x.need), mc.Parameter("limit", 0)
    cost = (y.start - 11) ** 2 / 4
    problem = mc.Problem(x, y, cost=cost, constraints={"midday": mc.E(charging) <= limit}, epsilon=0.5)
    banned = mc.Problem(x, y, cost=mc.where(charging.sum(t) > 0, np.inf, cost), epsilon=0.5).solve()
    assert problem.solve(method).value == pytest.approx(banned.value, rel=1e-6)
    prices = [problem.solve(parameters={"limit": 10.0**-k}).duals["midday"].max() for k in (3, 4, 5)]
    np.testing.assert_allclose(np.diff(prices), 0.5 * np.log(10), rtol=0.01)


def test_the_uniform_examples_printed_value_lets_y_leave_the_interval():
    x, a = mc.Source({"p": (np.arange(40) + 0.5) / 40}), 1 - np.sqrt(0.5)

    def least_cost(lowest):
        y = mc.Choice({"p": np.arange(80 * lowest, 81) / 80})
        return mc.Problem(x, y, cost=(x.p - y.p) ** 2, constraints={"m": mc.E(y.p) == 0.25}, epsilon=0).solve().value

    assert least_cost(-0.25) == pytest.approx(0.0625, abs=1e-9)
    assert least_cost(0) == pytest.approx(a**3 / 3 + a**2 * (1 - a), abs=3e-5)


def test_the_bound_on_small_epsilon_grows_without_limit_as_the_grid_is_refined():
    for points in (10, 20, 40):
        assert uniform(points, 0).solve().kl == pytest.approx(np.log(points), abs=1 / points)
