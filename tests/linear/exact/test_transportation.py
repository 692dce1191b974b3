"""Limits on a marginal, in each spelling, are solved as a flow, and agree with SciPy."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linear_sum_assignment, linprog

import mcot_cvx as mc
from mcot_cvx.backends.highs import LinearProgram
from mcot_cvx.linear.assignment.pool import Pool
from mcot_cvx.linear.exact.transportation import flow
from tests.linear.exact.cases import pinned, tables

COSTS = {
    "random": lambda rng, shape: rng.random(shape),
    "ties": lambda rng, shape: rng.integers(3, size=shape).astype(float),
    "none": lambda rng, shape: np.zeros(shape),
    "gains": lambda rng, shape: -1e6 * rng.random(shape),
    "shifted": lambda rng, shape: (rng.normal(size=(shape[0], 1)) - 3 - rng.random(shape[1])) ** 2,
    "high power": lambda rng, shape: rng.random(shape) ** 10,
    "forbidden": lambda rng, shape: np.where(rng.random(shape) < 0.5, np.inf, rng.random(shape)),
    "banned": lambda rng, shape: np.where(rng.random(shape) < 0.5, 1e18, rng.random(shape)),
}


@pytest.fixture
def flows_only(monkeypatch):
    """Neither HiGHS nor a search may be needed."""
    monkeypatch.setattr(LinearProgram, "solve", lambda *_: pytest.fail("HiGHS was called"))
    monkeypatch.setattr(Pool, "of", lambda *_: pytest.fail("a search began"))


def least_cost(cost, weights, labels, lower, upper):
    """By HiGHS on all cells. `labels` gives each cell's destination, or -1."""
    rows, choices = np.nonzero(cost < 1e17)
    cells = np.arange(len(rows))
    sent = sparse.csr_array((np.ones(len(cells)), (rows, cells)))
    arrived = (
        sparse.csr_array(np.broadcast_to(labels, cost.shape)[rows, choices] == np.arange(len(upper))[:, None]) * 1.0
    )
    limits = sparse.vstack([arrived, -arrived])
    return linprog(cost[rows, choices], limits, np.r_[upper, -lower], sent, weights / weights.sum()).fun


def seats(cost, capacity, is_equality=False, **options):
    x, y, share = tables(*cost.shape)
    taken = share * len(cost)
    limit = taken == capacity if is_equality else taken <= capacity
    return mc.Problem(x, y, cost=cost, constraints={"seats": limit}, epsilon=0, **options)


@pytest.mark.parametrize("kind", COSTS)
@pytest.mark.parametrize(("rows", "choices", "capacity"), [(8, 12, 1), (280, 280, 1), (150, 200, 1), (180, 60, 3)])
def test_a_matching_is_proved_optimal_without_a_search(kind, rows, choices, capacity, flows_only):
    cost = COSTS[kind](np.random.default_rng(rows), (rows, choices))
    copies = np.repeat(np.where(cost == 1e18, np.inf, cost), capacity, axis=1)
    best = copies[linear_sum_assignment(copies)].mean()
    for is_equality in {False, rows == choices * capacity}:
        found = seats(cost, capacity, is_equality).assign()
        assert np.bincount(found.choice).max() <= capacity
        assert cost[np.arange(rows), found.choice].mean() == pytest.approx(best, rel=1e-12, abs=0)
        assert found.is_optimal
        assert found.bound == pytest.approx(best, rel=1e-10, abs=1e-15)


@pytest.mark.parametrize("kind", ["random", "ties", "shifted", "banned"])
@pytest.mark.parametrize("form", ["pinned", "capped", "floored", "between", "groups", "some"])
@pytest.mark.parametrize("shape", [(20, 12), (70, 48)])
def test_uneven_weights_in_each_form(kind, form, shape, flows_only):
    rng = np.random.default_rng(1)
    cost = COSTS[kind](rng, shape)
    weights = rng.integers(0, 5, shape[0]) * rng.uniform(0.5, 1, shape[0])
    labels = {"groups": np.arange(shape[1]) // 3, "some": np.arange(shape[1]) - 2}.get(form, np.arange(shape[1]))
    x, y = mc.Source({"i": range(shape[0])}, weights=weights), mc.Choice({"label": labels})
    share = mc.E(y.label == mc.Index("k", range(labels.max() + 1)))
    target = rng.dirichlet(np.full(labels.max() + 1, 20))
    lower, upper, constraints = {
        "capped": (0, 1.1, {"c": 2 * share <= 2.2 * target}),
        "floored": (0.9, 1e3, {"c": share >= 0.9 * target}),
        "between": (0.9, 1.1, {"c": abs(share - target) <= 0.1 * target}),
        "some": (0.8, 0.8, {"c": -share == -0.8 * target}),
    }.get(form, (1, 1, {"c": share == target}))
    problem = mc.Problem(x, y, cost=cost, constraints=constraints, epsilon=0)
    assert problem.solve().value == pytest.approx(least_cost(cost, weights, labels, lower * target, upper * target))
    assert mc.verify(problem, max_conic_cells=0).ok


def test_a_label_on_each_cell_is_a_destination_too(flows_only):
    rng = np.random.default_rng(0)
    cost, labels = rng.random((400, 6)), rng.integers(-1, 50, (400, 6))
    x, y, _ = tables(*cost.shape)
    taken = mc.total(mc.matrix(labels, x, y) == mc.Index("school", range(50)))
    found = mc.Problem(x, y, cost=cost, constraints={"seats": taken <= 8}, epsilon=0).assign()
    assert found.is_optimal
    assert found.cost == pytest.approx(least_cost(cost, np.ones(400), labels, np.zeros(50), np.full(50, 8 / 400)))


def test_multipliers_far_above_the_mean_cost_do_not_spoil_the_proof(flows_only):
    cost = np.zeros((400, 400))
    cost[:, 0] = np.arange(400, 0, -1)
    found = seats(cost, 1).assign()
    assert found.is_optimal
    assert found.choice[-1] == 0


def test_a_limit_between_whole_numbers_is_rounded(flows_only):
    cost = np.random.default_rng(0).random((120, 60))
    problem = seats(cost, 2.7)
    found = problem.assign()
    assert found.is_optimal
    assert found.cost == pytest.approx(seats(cost, 2).solve().value)
    assert found.bound == pytest.approx(problem.solve().value)
    assert found.bound < found.cost


def test_each_group_of_rows_may_have_its_own_limits(flows_only):
    cost = np.random.default_rng(0).random((100, 50))
    x, y, _ = tables(*cost.shape, team=np.arange(100) % 2)
    taken = mc.total(y.j == mc.Index("k", range(50)), by=x.team)
    found = mc.Problem(x, y, cost=cost, constraints={"once": taken <= 1}, epsilon=0).assign()
    for team in (0, 1):
        assert found.choice[team::2].tolist() == linear_sum_assignment(cost[team::2])[1].tolist()


def test_the_parts_of_a_joint_share_the_limits(flows_only):
    cost = np.random.default_rng(0).random((60, 60))
    parts, taken = {}, 0
    for name, rows in (("few", cost[:20]), ("many", cost[20:])):
        x, y, _ = tables(*rows.shape)
        parts[name] = mc.Problem(x, y, cost=rows, epsilon=0)
        taken = taken + mc.total(y.j == mc.Index("k", range(60)))
    found = mc.Joint(parts, constraints={"once": taken <= 1}).assign()
    assert found.is_optimal
    assert found.cost == pytest.approx(cost[linear_sum_assignment(cost)].mean())


@pytest.mark.parametrize("rows", [300, 2100])
def test_sparse_shortlists(rows, flows_only):
    rng = np.random.default_rng(0)
    cost = rng.random((rows, rows + 20))
    is_listed = (rng.random(cost.shape) < 20 / rows) | np.eye(*cost.shape, dtype=bool)
    found = seats(cost, 1, allowed=sparse.csr_array(is_listed)).assign()
    assert found.is_optimal
    assert found.choice.tolist() == linear_sum_assignment(np.where(is_listed, cost, np.inf))[1].tolist()


@pytest.mark.parametrize("price", [0.01, 0.3, 1e4])
def test_soft_limits(price):
    cost = np.random.default_rng(0).random((60, 40))
    x, y, share = tables(*cost.shape)
    for limit in (share <= 0.02, share == 0.03, share >= 0.024):
        problem = mc.Problem(x, y, cost=cost, constraints={"c": mc.Soft(limit, price)}, epsilon=0)
        assert problem.solve().value == pytest.approx(problem.solve("conic").value)
        assert mc.verify(problem, max_conic_cells=0).ok


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("form", ["hard", "soft"])
def test_a_limit_that_no_plan_reaches_has_the_right_multiplier(form, sign, flows_only):
    cost = np.random.default_rng(0).random((30, 3)) + sign * np.array([0, 2, 2])
    x, y, share = tables(*cost.shape)
    if form == "hard":
        constraints = {"most": share <= [1.2, 0.6, 0.6], "least": share >= [-0.2, -0.1, -0.1]}
    else:
        constraints = {"c": mc.Soft(share == [1.5, -0.2, 0.1][::sign], 5)}
    assert mc.verify(mc.Problem(x, y, cost=cost, constraints=constraints, epsilon=0), max_conic_cells=0).ok


def test_many_rows_start_from_the_dual(flows_only):
    rng = np.random.default_rng(0)
    problem = pinned((rng.random((5000, 1)) - rng.random(12)) ** 2, weights=rng.random(5000))
    assert problem.solve().stats.details["dual_steps"] > 0
    assert mc.verify(problem, max_conic_cells=0).ok


def test_a_histogram_in_float32_is_met_to_its_precision(flows_only):
    rng = np.random.default_rng(0)
    for _ in range(4):
        target = rng.random(50).astype(np.float32)
        assert mc.verify(pinned(rng.random((50, 50)), target / target.sum()), max_conic_cells=0).ok


@pytest.mark.parametrize("call", [mc.Problem.solve, mc.Problem.assign])
def test_rows_that_crowd_into_few_choices_are_explained(call):
    cost = np.random.default_rng(0).random((50, 50))
    cost[:3, 2:] = np.inf
    with pytest.raises(mc.InfeasibleError, match="seats"):
        call(seats(cost, 1))


@pytest.mark.parametrize("fault", ["costs", "potentials", "capacities"])
def test_a_wrong_flow_changes_no_answer(fault, monkeypatch):
    honest = flow.min_cost_flow

    def faulty(supply, tails, heads, capacities, costs):
        if fault == "costs":
            costs = costs[::-1].copy()
        if fault == "capacities":
            capacities = 2 * capacities
        flows, potentials = honest(supply, tails, heads, capacities, costs)
        return flows, potentials * (fault != "potentials")

    monkeypatch.setattr(flow, "min_cost_flow", faulty)
    cost = np.random.default_rng(0).random((15, 15))
    assert seats(cost, 1).solve().value == pytest.approx(cost[linear_sum_assignment(cost)].mean())
