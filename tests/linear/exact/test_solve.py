import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linear_sum_assignment, linprog

import mcot_cvx as mc
from mcot_cvx import fleet
from mcot_cvx.linear.exact import generation
from tests.linear.exact.cases import SHAPES, charging, pinned, tables
from validation.real_data import real_day


@pytest.fixture
def no_flows(monkeypatch):
    monkeypatch.setattr("mcot_cvx.linear.exact.solve.solve_transportation", lambda *_: None)


@pytest.fixture(params=["from the dual", "on all cells", "as a flow"])
def route(request, monkeypatch):
    if request.param == "as a flow":
        return
    request.getfixturevalue("no_flows")
    monkeypatch.setattr("mcot_cvx.linear.exact.start.FEW_CELLS", 0 if request.param == "from the dual" else np.inf)


def is_proved(problem):
    return mc.verify(problem, max_conic_cells=0).ok


def transport(cost, target):
    rows, choices = cost.shape
    sums = np.vstack([np.kron(np.eye(rows), np.ones(choices)), np.tile(np.eye(choices), rows)])
    return linprog(cost.ravel(), A_eq=sums, b_eq=np.r_[np.full(rows, 1 / rows), target]).fun


@pytest.mark.parametrize("shape", SHAPES)
def test_the_plain_programme_agrees_and_the_certificate_accepts(shape):
    problem = SHAPES[shape](70, np.random.default_rng(0))
    solution = problem.solve()
    assert 0 < solution.stats.details["core_cells"] < solution.stats.cells
    assert solution.value == pytest.approx(problem.solve("conic").value, rel=1e-7, abs=1e-12)
    assert is_proved(problem)
    if shape not in ("chain", "process"):  # a vertex splits no more rows than there are constraints
        assert solution.plan().nnz - len(problem.x) <= solution.stats.constraint_rows


def test_the_real_day(data_folder):
    assert fleet.charging_problem(real_day(), 450, 40, 0)[0].solve().value == pytest.approx(0.8110978, abs=1e-7)


def test_a_pinned_marginal_gives_the_best_assignment():
    cost = np.random.default_rng(0).random((200, 200))
    plan = pinned(cost).solve().plan()
    assert plan.nnz == 200
    assert plan.indices.tolist() == linear_sum_assignment(cost)[1].tolist()


@pytest.mark.parametrize("cost", ["none", "whole numbers"])
def test_ties_leave_the_core_small(cost):
    sessions = fleet.generate_sessions(30_000, slots=24).round()
    problem, _ = fleet.charging_problem(sessions, 1.1 * fleet.usual_limits(sessions, 24)[0], epsilon=0, slots=24)
    problem = problem.replace(cost=0 if cost == "none" else problem.y.start - problem.x.arrival)
    solution = problem.solve()
    assert solution.stats.details["core_cells"] < 0.1 * solution.stats.cells
    assert solution.plan().nnz <= 30_000 + 24
    assert is_proved(problem)


def test_the_value_tends_to_the_optimum_within_the_bound_at_scale():
    problem = charging(30_000)[0]
    exact = problem.solve()
    for epsilon in (1e-1, 1e-3):
        smooth = problem.replace(epsilon=epsilon).solve()
        assert exact.value < smooth.transport_cost < smooth.value < exact.value + epsilon * exact.kl


@pytest.mark.parametrize("ban", [1e12, 3.4e38, 1e100, np.finfo(float).max])
def test_bans(ban, route):
    rng, rows = np.random.default_rng(2), np.arange(30)
    cost, is_banned = rng.random((30, 30)), rng.random((30, 30)) < 0.7
    is_banned[rows, rows] = False
    wanted = cost[linear_sum_assignment(np.where(is_banned, np.inf, cost))].mean()
    assert pinned(np.where(is_banned, ban, cost)).solve().value == pytest.approx(wanted, rel=1e-12)


@pytest.mark.parametrize("ban", [1e12, 1e100, 1e300])
def test_a_ban_that_must_be_broken(ban, route):
    cost = np.random.default_rng(0).random((10, 4))
    cost[1:, 0] = ban
    assert pinned(cost).solve().value == pytest.approx(0.15 * ban, rel=1e-9)


@pytest.mark.parametrize(("seed", "size"), [(0, 20), (3, 20), (2, 60), (4, 60)])
def test_a_histogram_normalised_in_float32(seed, size, route):
    rng = np.random.default_rng(seed)
    cost, target = rng.random((size, size)), rng.random(size).astype(np.float32)
    target /= target.sum()
    problem = pinned(cost, target)
    assert problem.solve().value == pytest.approx(transport(cost, target / target.sum(dtype=float)), abs=1e-7)
    assert is_proved(problem)


@pytest.mark.parametrize("beyond", [1e-3, 1e-5])
def test_infeasibility_is_proved(beyond, route):
    with pytest.raises(mc.InfeasibleError) as caught:
        pinned(np.random.default_rng(0).random((9, 4)), np.full(4, 0.25 + beyond)).solve()
    assert caught.value.relaxation["marginal"].to_numpy() == pytest.approx(beyond, rel=1e-3)


@pytest.mark.parametrize("weight", [1e-6, 1e-12, 1e-30])
def test_a_light_group_has_its_own_optimum(weight, route):
    cost, site = np.random.default_rng(1).random((60, 5)), np.arange(60) % 2
    x, y, _ = tables(60, 5, np.where(site, weight, 1.0), site=site)
    shares = mc.E(y.j == mc.Index("j", np.arange(5)), by="site")
    solution = mc.Problem(x, y, cost=cost, constraints={"shares": shares == 0.2}, epsilon=0).solve()
    paid = (solution.policy() * cost).sum(axis=1)
    assert [paid[site == own].mean() for own in (0, 1)] == pytest.approx(
        [transport(cost[site == own], np.full(5, 0.2)) for own in (0, 1)], rel=1e-9
    )


def test_light_and_weightless_rows_take_a_cell_of_least_reduced_cost(route):
    rng = np.random.default_rng(0)
    cost, weights = rng.random((300, 6)), 10.0 ** -rng.integers(25, size=300) * (rng.random(300) < 0.8)
    solution = pinned(cost, weights=weights).solve()
    reduced, policy = cost + solution.duals["marginal"].to_numpy(), solution.policy()
    assert (policy * reduced).sum(axis=1) == pytest.approx(reduced.min(axis=1), abs=1e-10)


def test_a_huge_feature_on_a_cell_that_the_plan_avoids(route):
    x, y = mc.Source({"v": np.linspace(0, 1, 21)}), mc.Choice({"v": np.linspace(0, 1, 21)})
    values = []
    for spike in (1e3, 1e12):
        constraints = {"low": mc.E(mc.where(y.v == 1, spike, 1 + y.v)) <= 1.3}
        values.append(mc.Problem(x, y, cost=(x.v - y.v) ** 2, constraints=constraints, epsilon=0).solve().value)
    assert values[1] == pytest.approx(values[0], rel=1e-10)


def test_an_optimum_far_below_the_usual_cost():
    cost = np.random.default_rng(2).random((600, 100)) ** 14
    repeated = np.repeat(cost, 6, axis=1)
    wanted = repeated[linear_sum_assignment(repeated)].mean()
    assert pinned(cost).solve().value == pytest.approx(wanted, rel=1e-6, abs=0)


def test_without_constraints_each_row_takes_its_cheapest_cell():
    x, y, _ = tables(3, 4)
    cost = np.random.default_rng(0).random((3, 4))
    assert mc.Problem(x, y, cost=cost, epsilon=0).solve().plan().indices.tolist() == cost.argmin(axis=1).tolist()


def test_pricing_mends_a_core_that_the_dual_chose_badly(monkeypatch):
    problem = charging(1000)[0]
    wanted = problem.solve().value
    monkeypatch.setattr("mcot_cvx.linear.exact.start._MOST_DUAL_STEPS", 0)
    monkeypatch.setattr("mcot_cvx.linear.exact.start._core_size", lambda master, active: 5)
    assert problem.solve().value == pytest.approx(wanted, rel=1e-12)


def test_an_answer_that_pricing_has_not_finished_is_refused(no_flows, monkeypatch):
    monkeypatch.setattr(generation, "_is_optimal", lambda *arguments: True)
    monkeypatch.setattr("mcot_cvx.linear.exact.start._MOST_DUAL_STEPS", 0)
    with pytest.raises(mc.NotConvergedError):
        SHAPES["points"](100, np.random.default_rng(0)).solve()


@pytest.mark.parametrize("limit", [{"max_iter": 0}, {"max_iter": 2}, {"time_limit": 0}])
def test_limits(limit):
    with pytest.raises(mc.NotConvergedError, match=next(iter(limit))) as caught:
        charging(1000)[0].solve(**limit)
    assert caught.value.solution.stats.iterations <= limit.get("max_iter", 0)


def test_progress_counts_the_dual_and_the_rounds():
    heard = []
    solution = charging(1000)[0].solve(progress=lambda *report: heard.append(report))
    assert [number for number, _ in heard] == list(range(1, solution.stats.iterations + 1))
    assert heard[-1][1] < 1e-9


def test_a_warm_start_saves_steps_when_the_rows_have_changed():
    sessions = fleet.generate_sessions(3000, slots=24)
    limits = 1.1 * fleet.usual_limits(sessions, 24)[0], None, 0, 24
    before = fleet.charging_problem(sessions, *limits)[0].solve()
    moved_on = fleet.charging_problem(pd.concat([sessions[20:], sessions[-15:]], ignore_index=True), *limits)[0]
    cold, warm = moved_on.solve(), moved_on.solve(warm_start=before)
    assert warm.value == pytest.approx(cold.value, rel=1e-12)
    assert warm.stats.iterations < cold.stats.iterations


def test_a_named_solver_takes_the_plain_programme():
    problem = charging(100)[0]
    assert problem.solve(solver="CLARABEL").value == pytest.approx(problem.solve().value, rel=1e-6)


def test_chunks_beyond_the_memory_budget_give_the_same_plan():
    wanted = charging(20_000)[0].solve()
    with mc.settings.override(memory_limit=4e6):
        found = charging(20_000)[0].solve()
    assert found.value == pytest.approx(wanted.value, rel=1e-12)
    assert abs(pickle.loads(pickle.dumps(found)).plan() - wanted.plan()).max() < 1e-12


def test_a_core_beyond_the_memory_budget_is_refused(no_flows):
    problem = pinned(np.random.default_rng(0).random((40, 40)))
    with mc.settings.override(memory_limit=5e5), pytest.raises(mc.TooLargeError, match="core of the linear programme"):
        problem.solve()
