import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import rel_entr, softmax

import mcot_cvx as mc
from mcot_cvx import fleet
from tests.problems import GRID, UNIFORM_ANSWERS, UNIFORM_LINEAR_VALUE, uniform

COST = (GRID[:, None] - GRID) ** 2
NEAREST = softmax(-GRID * brentq(lambda z: softmax(-z * GRID) @ GRID - 0.25, 0, 10, xtol=1e-15))
LEAST_KL = rel_entr(NEAREST, 0.01).sum()


@pytest.mark.parametrize("epsilon", [0.001, 0.01, 1])
def test_a_budget_finds_the_epsilon_that_spends_it(epsilon):
    value, cost, multiplier = UNIFORM_ANSWERS[epsilon]
    budget = (value - cost) / epsilon
    solution = uniform().replace(kl_budget=budget).solve()
    assert solution.epsilon == pytest.approx(epsilon, rel=1e-5)
    assert solution.value == pytest.approx(cost, rel=1e-7)
    assert solution.kl == pytest.approx(budget, rel=1e-6)
    assert solution.duals["mean"] == pytest.approx(multiplier, rel=1e-5)


def _variants():
    x, y = mc.Source({"v": GRID[::5]}), mc.Choice({"v": GRID[::5]})
    base, mean = mc.Problem(x, y, cost=(x.v - y.v) ** 2, epsilon=0.05), mc.E(y.v)
    return {
        "free": base,
        "soft": base.replace(constraints={"mean": mc.Soft(mean == 0.25, price=0.3)}),
        "penalty": base.replace(penalties={"mean": mc.Penalty(mean, lambda m: cp.square(m - 0.1))}),
        "convex": base.replace(constraints={"mean": mc.Convex(mean, lambda m: [cp.abs(m - 0.1) <= 0.1])}),
        "huge units": base.replace(cost=1e9 * base.cost, epsilon=5e7, constraints={"mean": mean <= 0.3}),
        "forbidding costs": base.replace(
            cost=base.cost + 1e12 * (abs(x.v - y.v) > 0.2), constraints={"mean": mean <= 0.42}
        ),
        "fleet": fleet.charging_problem(sessions := fleet.generate_sessions(200), *fleet.usual_limits(sessions))[0],
    }


@pytest.mark.parametrize("name", _variants())
def test_the_plan_is_that_of_the_matching_epsilon(name):
    problem = _variants()[name]
    wanted = problem.solve(tol=1e-9)
    found = problem.replace(kl_budget=wanted.kl).solve()
    assert found.value == pytest.approx(wanted.transport_cost + wanted.penalty, rel=1e-7)
    assert found.epsilon == pytest.approx(problem.epsilon, rel=1e-5)
    assert abs(found.kernel() - wanted.kernel()).max() < 1e-5


@pytest.mark.parametrize("budget", [5, 1e12])
def test_a_slack_budget_gives_the_linear_programme(budget):
    solution = uniform().replace(kl_budget=budget).solve()
    assert solution.value == pytest.approx(UNIFORM_LINEAR_VALUE, rel=1e-8)
    assert solution.epsilon < 1e-8
    assert solution.kl < np.log(100)


def test_the_least_possible_budget_leaves_one_plan():
    solution = uniform().replace(kl_budget=LEAST_KL).solve()
    assert solution.value == pytest.approx((COST @ NEAREST).mean(), rel=1e-6)
    assert solution.kl == pytest.approx(LEAST_KL, rel=1e-8)


def test_a_zero_budget_gives_the_reference():
    solution = uniform(target=0.5).replace(kl_budget=0).solve()
    assert solution.value == pytest.approx(COST.mean(), rel=1e-6)
    assert solution.kl < 1e-12


@pytest.mark.parametrize("cost", [COST, 0])
@pytest.mark.parametrize("share", [0, 0.999, 1 - 1e-6])
def test_too_small_a_budget_is_infeasible(share, cost):
    with pytest.raises(mc.InfeasibleError) as caught:
        uniform().replace(cost=cost, kl_budget=share * LEAST_KL).solve()
    assert caught.value.conflict == {"mean", "kl_budget"}
    assert caught.value.relaxation["kl_budget"] == pytest.approx((1 - share) * LEAST_KL, rel=1e-3)


def test_without_a_cost_the_plan_is_the_nearest_to_the_reference():
    solution = uniform().replace(cost=0, kl_budget=2).solve()
    assert solution.value == 0
    assert solution.kernel().toarray() == pytest.approx(np.tile(NEAREST, (100, 1)), rel=1e-6)


@pytest.mark.parametrize("limit", [{"max_iter": 0}, {"max_iter": 12}, {"time_limit": 0}])
def test_limits_cover_the_whole_search_and_the_gap_stays_honest(limit):
    value, cost, _ = UNIFORM_ANSWERS[0.001]
    with pytest.raises(mc.NotConvergedError, match=f"{next(iter(limit))}={next(iter(limit.values()))}") as caught:
        uniform().replace(kl_budget=(value - cost) / 0.001).solve(**limit)
    last = caught.value.solution
    assert last.stats.iterations == limit.get("max_iter", 0)
    assert last.violation > 1e-3 or last.gap >= (last.value - cost) / last.value > 0


def test_progress_counts_on_across_the_search():
    heard = []
    solution = uniform().replace(kl_budget=1).solve(progress=lambda count, error: heard.append((count, error)))
    counts = [count for count, _ in heard]
    assert counts == sorted(counts)
    assert counts[-1] == solution.stats.iterations
    assert heard[-1][1] <= 1e-8 < heard[0][1]
