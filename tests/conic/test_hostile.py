"""Inputs that break interior-point methods. Each is held against a tame problem with the same answer."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.special import logsumexp, softmax

import mcot_cvx as mc

GRID = np.linspace(0, 1, 12)
COST = (GRID[:, None] - GRID) ** 2

both = pytest.mark.parametrize("epsilon", [0, 0.01])


def value(problem):
    return problem.solve("conic").value


@both
@pytest.mark.parametrize("reach", [0.3, 0.6])
def test_avoidable_huge_costs_act_as_infinite_ones(line, epsilon, reach):
    def barred(price):
        return line(epsilon=epsilon, cost=np.where(np.sqrt(COST) > reach + 0.1, price, COST))

    assert value(barred(1e12)) == pytest.approx(value(barred(np.inf)), rel=1e-8)


@both
@pytest.mark.parametrize("share", [1e-4, 0.3])
def test_unavoidable_huge_costs(line, epsilon, share):
    problem = line(
        epsilon=epsilon,
        cost=lambda x, y: (x.p - y.p) ** 2 + 1e12 * (y.p == 0),
        constraints=lambda x, y: {"some": mc.E(y.p == 0) >= share},
    )
    solution = problem.solve("conic")
    assert (solution.value, solution.duals["some"]) == pytest.approx((share * 1e12, 1e12), rel=1e-7)


@both
@pytest.mark.parametrize("factor", [1e-12, 1e12])
def test_units_of_cost(line, epsilon, factor):
    scaled = line(epsilon=epsilon * factor, cost=factor * COST)
    assert value(scaled) / factor == pytest.approx(value(line(epsilon=epsilon)), rel=1e-8)


def test_an_offset_of_the_cost_leaves_the_plan(line, assert_same_plan):
    cost = np.round(COST * 1024) / 1024  # exact beside 1e12
    plain, offset = line(cost=cost).solve("conic"), line(cost=cost + 1e12).solve("conic")
    assert_same_plan(plain.plan(), offset.plan(), plain.value, 0.01)


@both
def test_costs_that_tie_but_for_rounding(epsilon):
    x, y = mc.Source({"p": (GRID[1:] + GRID[:-1]) / 2}), mc.Choice({"p": GRID})
    problem = mc.Problem(x, y, cost=(x.p - y.p) ** 2, constraints={"mean": mc.E(y.p) == 0.25}, epsilon=epsilon)
    solution = problem.solve("conic")
    assert len(solution.stats.details["attempts"]) == 1
    assert solution.value == pytest.approx(problem.to_cvxpy().solve(), abs=1e-6)


@pytest.mark.parametrize("weights", [np.logspace(0, -12, 12), np.arange(12) % 3])
def test_light_and_weightless_rows(line, weights, assert_same_plan):
    solution, dual = line(weights=weights).solve("conic"), line(weights=weights).solve("dual")
    assert solution.value == pytest.approx(dual.value, rel=1e-8)
    assert solution.kernel().sum(axis=1) == pytest.approx(np.ones(12))
    assert_same_plan(solution.plan(), dual.plan(), dual.value, 0.01)


def test_rows_of_no_weight_get_their_optimal_kernel(line):
    solution = line(weights=np.arange(12) % 3).solve("conic")
    optimal = softmax(-(COST + solution.duals["mean"] * GRID) / 0.01, axis=1)
    assert solution.kernel().toarray() == pytest.approx(optimal, abs=1e-4)  # the square root of the value's accuracy


@pytest.mark.parametrize("weight", [1e-6, 1e-12])
def test_a_light_group_with_its_own_constraint(weight, assert_same_plan):
    x, y = mc.Source({"half": GRID > 0.5}, weights=np.where(GRID > 0.5, weight, 1)), mc.Choice({"p": GRID})
    problem = mc.Problem(x, y, cost=COST, constraints={"mean": mc.E(y.p, by="half") <= 0.4}, epsilon=0.01)
    solution, dual = problem.solve("conic"), problem.solve("dual")
    assert solution.evaluate(mc.E(y.p, by="half")).max() <= 0.4 + 1e-8
    assert_same_plan(solution.plan(), dual.plan(), dual.value, 0.01)


def test_gaussian_tails_in_the_reference(line):
    solution = line(epsilon=1, reference=lambda x, y: np.exp(-600 * (y.p - 1) ** 2)).solve("conic")
    logs = -600 * (GRID - 1) ** 2
    price = solution.duals["mean"]
    bound = -logsumexp(logs - logsumexp(logs) - COST - price * GRID, axis=1).mean() - 0.25 * price
    assert (solution.value, solution.kernel().mean(axis=0) @ GRID) == pytest.approx((bound, 0.25), rel=1e-8)


@both
@pytest.mark.parametrize(
    "constraints",
    [
        lambda x, y: {"a": mc.E(y.p) == 0.25, "b": mc.E(y.p) == 0.25, "c": mc.E(3 * y.p + 1) <= 1.75},
        lambda x, y: {"a": mc.E(y.p) == 0.25, "one": mc.E(1 + 0 * y.p) == 1, "zero": mc.E(0 * y.p) <= 0},
        lambda x, y: {"a": mc.E(y.p) <= 0.25, "none": mc.E(y.p**2) <= np.inf, "far": mc.E(y.p**2) <= 1e15},
        lambda x, y: {"a": mc.E(1e-30 * y.p) == 0.25e-30},
        lambda x, y: {"a": mc.E(1e30 * y.p) == 0.25e30},
    ],
    ids=["collinear", "constant", "unbounded", "tiny", "huge"],
)
def test_awkward_features(line, epsilon, constraints):
    assert value(line(epsilon=epsilon, constraints=constraints)) == pytest.approx(
        value(line(epsilon=epsilon)), rel=1e-8
    )


@both
def test_one_huge_feature_value_does_not_hide_the_rest(line, epsilon):
    spiked = line(epsilon=epsilon, constraints=lambda x, y: {"mean": mc.E(y.p + 1e12 * (y.p == 1)) <= 0.25})
    assert value(spiked) == pytest.approx(
        value(line(epsilon=epsilon, cost=np.where(GRID == 1, np.inf, COST))), rel=1e-7
    )


@both
@pytest.mark.parametrize(("rows", "choices"), [(1, 12), (12, 1), (1, 1), (12, 12)])
def test_no_constraints(epsilon, rows, choices):
    x, y, cost = mc.Source({"p": GRID[:rows]}), mc.Choice({"p": GRID[:choices]}), 1 + COST[:rows, :choices]
    expected = -epsilon * logsumexp(-cost / epsilon, axis=1, b=1 / choices) if epsilon else cost.min(axis=1)
    assert value(mc.Problem(x, y, cost=cost, epsilon=epsilon)) == pytest.approx(expected.mean(), rel=1e-9)


@pytest.mark.parametrize("epsilon", [0, 1e-6, 0.01, 1000])
@pytest.mark.parametrize("relation", ["__ge__", "__eq__"])
@pytest.mark.parametrize("bound", [1, 1 + 1e-9])
def test_a_bound_on_the_edge(line, epsilon, relation, bound):
    problem = line(epsilon=epsilon, constraints=lambda x, y: {"mean": getattr(mc.E(y.p), relation)(bound)})
    assert value(problem) == pytest.approx((GRID**2).mean() + epsilon * np.log(12), rel=2e-7)


@pytest.mark.parametrize("epsilon", [0, 1e-3, 1])
def test_a_blackout(line, epsilon):
    t = mc.Index("t", np.arange(12))

    def dark(x, y):
        return {"load": mc.total(mc.window(t, 11 * y.p, 11 * y.p + 2)) <= np.where(np.arange(12) == 6, 0, 3)}

    def barred(x, y):
        return {"load": mc.total(mc.window(t, 11 * y.p, 11 * y.p + 2)) <= 3}

    tame = line(epsilon=epsilon, constraints=barred, cost=np.where(np.isin(np.arange(12), [5, 6]), np.inf, COST))
    assert value(line(epsilon=epsilon, constraints=dark)) == pytest.approx(value(tame), rel=1e-7)


@pytest.mark.parametrize("strength", [{"epsilon": 0}, {"epsilon": 0.01}, {"kl_budget": 5}])
@pytest.mark.parametrize("beyond", [1e-5, 1e-3, 1])
def test_a_bound_beyond_the_edge(line, strength, beyond):
    with pytest.raises(mc.InfeasibleError) as caught:
        line(constraints=lambda x, y: {"mean": mc.E(y.p) >= 1 + beyond}, **strength).solve("conic")
    assert caught.value.conflict == {"mean"}


@pytest.mark.parametrize("budget", [0, 0.1])
def test_a_budget_too_small_for_the_constraints(line, budget):
    with pytest.raises(mc.InfeasibleError, match="kl_budget"):
        line(kl_budget=budget).solve("conic")


@pytest.mark.parametrize("seed", range(25))
def test_random_problems_against_the_dual(seed):
    rng = np.random.default_rng(seed)
    rows, choices, k = rng.integers(1, 12), rng.integers(2, 12), mc.Index("k", np.arange(3))
    x = mc.Source({"a": rng.normal(size=rows)}, weights=10 ** rng.uniform(-4, 0, rows))
    y = mc.Choice({"b": rng.normal(size=choices), "j": np.arange(choices)})
    allowed = (rng.random((rows, choices)) < 0.8) | (np.arange(choices) == 0)
    other = mc.Problem(x, y, cost=rng.random((rows, choices)), allowed=allowed, epsilon=0.5).solve()
    first, second = mc.E(np.sin(x.a * y.b + k)), mc.total(x.a * mc.window(k, y.j, y.j + 2))
    problem = mc.Problem(
        x,
        y,
        cost=rng.random((rows, choices)),
        allowed=allowed,
        constraints={"equal": first == other.evaluate(first), "below": second <= other.evaluate(second)},
        epsilon=10 ** rng.uniform(-6, 3),
    )
    assert value(problem) == pytest.approx(problem.solve("dual").value, rel=1e-6)


def pinned(cost, **parts):
    x, y = mc.Source({"i": np.arange(len(cost))}), mc.Choice({"j": np.arange(cost.shape[1])})
    shares = mc.E(y.j == mc.Index("j", np.arange(cost.shape[1])))
    return mc.Problem(x, y, cost=cost, **{key: part(shares) if callable(part) else part for key, part in parts.items()})


@both
@pytest.mark.parametrize("ban", [1e12, 3.4e38, np.finfo(float).max])
@pytest.mark.parametrize("open_cells", [1, 3])
def test_bans_of_any_size_on_most_cells(epsilon, ban, open_cells):
    is_open = (np.arange(12)[:, None] - np.arange(12)) % 12 < open_cells

    def barred(price):
        cost = np.where(is_open, np.random.default_rng(0).random((12, 12)), price)
        return pinned(cost, constraints=lambda shares: {"even": shares == 1 / 12}, epsilon=epsilon)

    assert value(barred(ban)) == pytest.approx(value(barred(np.inf)), rel=1e-8)


@both
@pytest.mark.parametrize("needed", [1e12, 1e300])
def test_only_the_cheapest_bans_that_are_needed_are_paid(epsilon, needed):
    cost = COST + np.r_[needed, np.finfo(float).max, np.zeros(10)]
    problem = pinned(cost, constraints=lambda m: {"some": m.sel(j=0) + m.sel(j=1) >= 0.1}, epsilon=epsilon)
    assert value(problem) == pytest.approx(0.1 * needed, rel=1e-8)


@both
def test_a_ban_is_paid_where_a_sliver_of_it_is_the_cheapest_way(epsilon):
    cost = np.tile([0.0, 1.0, 1e7], (2, 1))
    problem = pinned(cost, constraints=lambda m: {"enough": m.sel(j=1) + 1e8 * m.sel(j=2) >= 0.9}, epsilon=epsilon)
    assert value(problem) == pytest.approx(problem.solve().value, rel=1e-6)
    assert value(problem) < 0.2


@both
def test_bans_that_overflow_along_a_chain(epsilon):
    def barred(price):
        t, x = mc.Index("t", np.arange(4)), mc.Source({"start": [0]})
        moves = np.array([[0.5, 0.3, 0.2], [0.5, 0.5, 0], [0, 0, 1]])
        y = mc.Chain({"heat": [0, 1, 2]}, transition=moves, over=t, start=x.start)
        cost = mc.where(y.heat == 2, price, y.heat).sum(t)
        return mc.Problem(x, y, cost=cost, constraints={"warm": mc.E(y.heat) >= 0.3}, epsilon=epsilon)

    assert value(barred(np.finfo(float).max)) == pytest.approx(value(barred(np.inf)), rel=1e-8)


@both
@pytest.mark.parametrize(("seed", "size"), [(0, 20), (3, 20), (4, 40)])
def test_a_histogram_normalised_in_float32(epsilon, seed, size):
    rng = np.random.default_rng(seed)
    cost, target = rng.random((size, size)), rng.random(size).astype(np.float32)
    target /= target.sum()

    def matched(shares):
        return pinned(cost, constraints=lambda m: {"shares": m == shares}, epsilon=epsilon)

    assert value(matched(target)) == pytest.approx(value(matched(target / target.sum(dtype=float))), rel=1e-6)


@pytest.mark.parametrize(("name", "weight"), [("kl", 1e7), ("kl", 1e9), ("squares", 1e9), ("norm", 1e7), ("soft", 1e7)])
def test_a_heavy_penalty_acts_as_a_constraint(name, weight):
    rng = np.random.default_rng(0)
    cost, target = rng.random((20, 10)), rng.dirichlet(np.full(10, 5))
    functions = {
        "kl": lambda m: weight * cp.sum(cp.kl_div(m, target)),
        "squares": lambda m: weight * cp.sum_squares(m - target),
        "norm": lambda m: weight * cp.norm(m - target),
    }
    if name == "soft":
        problem = pinned(cost, constraints=lambda m: {"near": mc.Soft(m == target, weight)}, epsilon=0.05)
    else:
        problem = pinned(cost, penalties=lambda m: {"near": mc.Penalty(m, functions[name])}, epsilon=0.05)
    hard = pinned(cost, constraints=lambda m: {"equal": m == target}, epsilon=0.05)
    assert value(problem) == pytest.approx(value(hard), rel=1e-6)


@pytest.mark.parametrize("bound", [1e9, 1e15])
def test_a_power_cone_beside_far_bounds(bound):
    x, y = mc.Source({"a": np.linspace(0, 1, 6)}), mc.Choice({"b": np.linspace(0, 2, 9)})
    bumps = mc.E(np.exp(-((y.b - mc.Index("k", np.arange(3))) ** 2)))

    def within(rules):
        return mc.Problem(x, y, cost=(x.a - y.b) ** 2, constraints={"c": mc.Convex(bumps, rules)}, epsilon=0.1)

    far = within(lambda m: [cp.geo_mean(m, approx=False) >= 0.46, m <= bound])
    assert value(far) == pytest.approx(value(within(lambda m: [cp.sum(cp.log(m)) >= 3 * np.log(0.46)])), rel=1e-7)


def test_a_soft_constraint_keeps_its_price_where_every_move_is_banned():
    cost = np.array([[0, 3.4e38], [0, 3.4e38]])
    solution = pinned(cost, constraints=lambda m: {"half": mc.Soft(m.sel(j=1) >= 0.5, 2)}, epsilon=0).solve("conic")
    assert (solution.value, solution.duals["half"]) == pytest.approx((1, 2))
