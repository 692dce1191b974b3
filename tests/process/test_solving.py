"""Known answers, and a dense recursion written apart from the package."""

import numpy as np
import pytest
from scipy import sparse

import mcot_cvx as mc
from mcot_cvx.lowering.gibbs import Tilt
from mcot_cvx.problem import program_of
from mcot_cvx.spaces.kinds import tilted_sums
from mcot_cvx.spaces.trajectories.chunk import Bundle
from mcot_cvx.spaces.trajectories.dual import TrajectoryGibbs
from tests.process.stock import STEPS, dense, matrices, problem, recursion, shops

LEVEL, ORDER, NEXT = np.arange(5)[:, None, None], np.arange(3)[:, None], np.arange(5)
COST = (LEVEL - 3) ** 2 + ORDER / 2
KNOWN = {
    (0.8, 0.5): 35.297127,
    (0.8, 0.05): 30.959867,
    (0.8, 0): 30.350046,
    (1, 0.5): 21.354252,
    (1, 0.05): 19.636747,
    (1, 0): 19.425000,
}


def limited(most, epsilon):
    x, y, t = shops()
    allowed = mc.after(y.level) > 0 if most == 1 else None
    return problem(x, y, t, allowed=allowed, constraints={"orders": mc.E(y.order) <= most}, epsilon=epsilon)


@pytest.mark.parametrize(("most", "epsilon"), KNOWN)
def test_known_answers(most, epsilon):
    assert limited(most, epsilon or 1e-8).solve().value == pytest.approx(KNOWN[most, epsilon], abs=2e-6)


def test_the_policy_is_that_of_the_recursion_in_every_viable_state():
    x, y, t = shops(weights=[1, 2, 3])
    allowed = (mc.after(y.level) > 0) & ((t != 5) | (y.order >= 1)) & (y.order + y.level <= 5)
    cost = ((y.level - 3) ** 2 + y.order * t / 9 + abs(mc.after(y.level) - y.level) * y.order).sum(t)
    cost = cost - 2 * mc.after(y.level).sel(t=STEPS - 1)
    arguments = {"allowed": allowed, "reference": 1 + y.level * y.order, "cost": cost}
    solution = problem(x, y, t, constraints={"stock": mc.E(mc.after(y.level)) <= 3.05}, **arguments).solve()

    step, multipliers = np.arange(STEPS)[:, None, None, None], solution.duals["stock"].to_numpy()
    costs = (LEVEL - 3) ** 2 + ORDER * step / 9 + abs(NEXT - LEVEL) * ORDER - 2 * NEXT * (step == STEPS - 1)
    is_allowed = (NEXT > 0) & ((step != 5) | (ORDER >= 1)) & (ORDER + LEVEL <= 5)
    weights = ((1 + ORDER) * (1 + LEVEL * ORDER))[..., 0]
    value, policy = recursion(dense(), costs + multipliers[step] * (NEXT - 3.05), 0.5, is_allowed, weights)
    assert multipliers.max() > 0.1
    assert solution.value == pytest.approx(value[1:].mean(), rel=1e-8)
    np.testing.assert_allclose(solution.policy()[0], policy, atol=1e-9)


def test_transitions_by_group_and_by_step():
    slow, busy = matrices((0.6, 0.3, 0.1)), matrices((0.1, 0.2, 0.7))
    weekly = [[sparse.coo_array(matrix) for matrix in (busy if step % 7 > 4 else slow)] for step in range(STEPS)]
    rows = {"first": [0, 4, 2], "kind": ["weekly", "busy", "weekly"]}
    solution = problem(*shops(rows, transition={"busy": busy, "weekly": weekly}, by="kind")).solve()
    by_step = np.array([busy if step % 7 > 4 else slow for step in range(STEPS)])
    (weekly_value, weekly_policy), (busy_value, _) = (recursion(dense(each), COST, 0.5) for each in (by_step, busy))
    assert solution.value == pytest.approx((weekly_value[0] + busy_value[4] + weekly_value[2]) / 3, rel=1e-12)
    np.testing.assert_allclose(solution.policy()[2], weekly_policy, atol=1e-12)


@pytest.mark.parametrize("ban", [1e12, 1e100, np.finfo(float).max, np.inf])
def test_a_huge_cost_forbids_without_changing_the_reference(ban):
    x, y, t = shops()
    cost = ((y.level - 3) ** 2 + y.order / 2 + mc.where(mc.after(y.level) == 0, ban, 0)).sum(t)
    free = problem(x, y, t, cost=cost)
    assert free.solve().value == pytest.approx(recursion(dense(), COST + 1e6 * (NEXT == 0), 0.5)[0][1:].mean())
    capped = {"orders": mc.E(y.order) <= 1}
    expected = problem(x, y, t, cost=((y.level - 3) ** 2 + y.order / 2 + 1e4 * (mc.after(y.level) == 0)).sum(t))
    assert free.replace(constraints=capped).solve().value == pytest.approx(
        expected.replace(constraints=capped).solve().value, rel=1e-7
    )


def test_a_ban_that_no_policy_avoids_is_refused():
    x, y, t = shops()
    with pytest.raises(mc.ModelError, match=r"Even at best.*row 0 \(first=1\)"):
        problem(x, y, t, cost=mc.where(y.level <= 2, np.finfo(float).max, 0).sum(t)).solve()


def test_offsets_cost_no_digits():
    x, y, t = shops()
    cost = ((y.level - 3) ** 2 + y.order / 2 + 1e9).sum(t)
    solution = problem(x, y, t, cost=cost, constraints={"orders": mc.E(y.order + 1e6) <= 1e6 + 0.8}).solve()
    np.testing.assert_allclose(solution.policy()[0], limited(0.8, 0.5).solve().policy()[0], atol=1e-6)


@pytest.mark.parametrize("steps", [5, 700])
def test_the_hessian_is_the_derivative_of_the_means(steps):
    x, y, t = shops({"first": [0, 4, 2], "kind": ["a", "b", "b"], "size": [1, 2, 3]}, steps)
    constraints = {
        "orders": mc.total(x["size"] * y.order) <= 1,
        "stock": mc.E(mc.after(y.level) ** 2, by=x.kind) <= 1,
        "sum": mc.E((y.order * y.level).sum(t) - y.level.sel(t=2)) <= 1,
    }
    program = program_of(problem(x, y, t, constraints=constraints))
    point, direction = np.random.default_rng(0).normal(size=(2, program.matrix.shape[1])) / 10

    def sums(coefficients):
        return program.population.sum(tilted_sums, Tilt(coefficients, 0.5), True)

    change = (sums(point + 1e-5 * direction).means - sums(point - 1e-5 * direction).means) / 2e-5
    np.testing.assert_allclose(sums(point).covariance @ direction / -0.5, change, rtol=1e-5, atol=1e-7)


def test_rows_that_differ_only_in_their_start_share_the_work():
    few, many = (problem(*shops({"first": np.arange(count) % 5})).solve() for count in (5, 5000))
    assert many.stats.cells == few.stats.cells == STEPS * 5 * 3
    assert many.value == pytest.approx(few.value)


def test_only_what_a_row_can_reach_is_lowered():
    """Vehicles that draw 0 or 1 while they are plugged in, and must leave with just what they need."""
    x, t = (
        mc.Source({"first": 0 * LEVEL[:2, 0, 0], "come": [3, 90], "go": [7, 92], "need": [2, 2]}),
        mc.Index("t", range(99)),
    )
    moves = [
        sparse.eye_array(500),
        sparse.csr_array((np.ones(500), (np.arange(500), np.minimum(np.arange(1, 501), 499)))),
    ]
    y = mc.Process({"energy": range(500)}, {"power": [0, 1]}, transition=moves, over=t, start="first")
    allowed = (y.power <= mc.window(t, x.come, x.go)) & ((t < x.go) | (y.energy == x.need))
    solution = mc.Problem(x, y, cost=0, allowed=allowed, epsilon=1).solve()
    assert solution.stats.cells == (95 + 12) + 99
    assert solution.evaluate(mc.total(y.power.sum(t))) == pytest.approx(4)


@pytest.mark.parametrize("epsilon", [0.5, 1e-6])
@pytest.mark.parametrize("is_billed", [False, True])
def test_groups_on_one_graph_give_what_they_give_apart(is_billed, epsilon):
    def solved(is_apart):
        x, y, t = shops({"first": 1 + np.arange(40) % 4, "size": 1 + np.arange(40) % 20 / 20}, 6)
        cost = ((y.level - 3) ** 2 + y.order * (x["size"] if is_billed else 0.5)).sum(t)
        limits = {"orders": mc.E(x["size"] * y.order) <= 1.45}
        allowed = mc.after(y.level) > (0 * x["size"] if is_apart else 0)  # a graph that reads the rows is not shared
        subject = problem(x, y, t, cost=cost, allowed=allowed, constraints=limits, epsilon=epsilon)
        solution = subject.solve()
        assert mc.verify(subject, solution).ok
        figures = [solution.value, *solution.evaluate(mc.E(y.level * x.first)), solution.to_frame()["mass"].sum()]
        return type(program_of(subject).population.chunk(0)), figures

    together = solved(is_apart=False)
    apart = solved(is_apart=True)
    assert together[0] is Bundle is not apart[0]
    np.testing.assert_allclose(together[1], apart[1], rtol=1e-6)


def test_an_approximate_covariance_is_near_the_exact_one():
    x, y, t = shops({"first": np.arange(300) % 5, "size": 1 + np.arange(300) // 5 / 60})
    program = program_of(problem(x, y, t, constraints={"orders": mc.E(x["size"] * y.order) <= 1}))
    gibbs = TrajectoryGibbs(program.population.chunk(0), Tilt(np.full(STEPS, 0.3), 0.5))
    pooled, exact = gibbs.approximate_sums(), gibbs.sums(True)
    np.testing.assert_allclose(pooled.means, exact.means, rtol=1e-12)
    assert 0 < np.abs(pooled.covariance - exact.covariance).max() < 0.03 * exact.covariance.max()


def test_groups_on_one_graph_pay_their_own_costs_in_any_order_of_the_rows():
    prices = np.array([5, 1, 9, 3, 7, 2, 8, 4, 6, 0]) / 4
    x, y, t = shops({"first": [2] * len(prices), "price": prices})
    solution = problem(x, y, t, cost=((y.level - 3) ** 2 + x.price * y.order).sum(t)).solve()
    values = [recursion(dense(), (LEVEL - 3) ** 2 + price * ORDER, 0.5)[0][2] for price in prices]
    assert solution.value == pytest.approx(np.mean(values), rel=1e-10)
