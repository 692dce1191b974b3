"""Each structured step against dense Newton, and the choice between them."""

import weakref

import numpy as np
import pytest

import mcot_cvx as mc
from mcot_cvx.dual.blocks import GroupedRows
from mcot_cvx.dual.continuation import cold_epsilon, follow_path, paths
from mcot_cvx.dual.first_order import QuasiNewton
from mcot_cvx.dual.loop import Loop
from mcot_cvx.dual.newton import Newton
from mcot_cvx.dual.objective import Objective
from mcot_cvx.dual.sinkhorn import Sinkhorn
from mcot_cvx.dual.strategy import Strategy
from mcot_cvx.dual.structures import Blocks, Dense, Products, Root
from mcot_cvx.fleet import charging_problem, generate_sessions, usual_limits
from mcot_cvx.options import Options
from mcot_cvx.problem import program_of
from mcot_cvx.spaces.table.dual.gibbs import TableGibbs
from tests.dual.degenerate import near_degenerate
from validation.bench import problems

SITES = 40


def transport(rows, constraints, epsilon, **more):
    points, sites, _ = problems.square_data(rows, SITES)
    x, y = mc.Source({"at": points, "group": np.arange(rows) % 5}), mc.Choice({"at": sites, "j": np.arange(SITES)})
    marginal, cost = mc.E(y.j == mc.Index("k", range(SITES))), mc.sqdist(x.at, y.at)
    more = {name: make(cost) for name, make in more.items()}
    return mc.Problem(x, y, cost=cost, constraints=constraints(x, y, marginal), epsilon=epsilon, **more)


def with_every_kind_of_row(x, y, marginal):
    bumps, far = np.cos(y.j * mc.Index("f", [0.3, 0.7, 1.1])), mc.sqdist(x.at, y.at) > 0.1
    return {
        "shared": marginal <= 1.3 / SITES,
        "own": abs(mc.E(bumps, by=x.group)) <= 0.05,
        "across groups": mc.E(bumps) <= 0.01,
        "both": mc.E(far, by=x.group) <= mc.E(y.j) / 30,
    }


STRUCTURES = {
    "dense": Dense,
    "root": Root,
    "blocks": lambda of: Blocks(of, GroupedRows(of.matrix, of.limits.program.recipe.features.members)),
    "products": Products,
    "sparse": lambda of: Products(of, most_sparse_cells=np.inf),
}


class Unchanging(Strategy):
    def following(self, structure, is_slow, is_rounded):
        return structure


def solved_by(kind, problem, method=Newton):
    """The value above the least cost, and the steps, from a loop that keeps to one structure."""
    objective = Objective(program_of(problem).limits({}))
    if kind == "quasi-Newton":
        direction = QuasiNewton(objective)
    else:
        direction = method(objective, Unchanging(objective), STRUCTURES[kind](objective))
    loop = Loop(direction, Options(1e-8))
    (path,) = paths(objective, problem.epsilon)
    cold = objective.scaled(None)
    point = loop.start(cold, cold_epsilon(loop, cold, problem.epsilon, path))
    point = follow_path(loop, point, problem.epsilon, 1e-8, path)
    return point.cost + point.epsilon * point.kl + objective.penalty(point), loop.steps


@pytest.mark.parametrize("kind", ["blocks", "products", "sparse", "root"])
def test_each_covariance_multiplies_and_solves_as_the_dense_one(kind):
    objective = Objective(program_of(transport(60, with_every_kind_of_row, 1.0)).limits({}))  # no cell is unlikely
    rng = np.random.default_rng(0)
    candidate = objective.candidate(rng.random(objective.size) / 300)
    structures = STRUCTURES[kind](objective), Dense(objective)
    found, right = (each.covariance(objective.at(candidate, 1.0, each.evaluate)) for each in structures)
    vector, damping = rng.normal(size=objective.size), np.full(objective.size, 1e-2)
    rows = rng.permutation(objective.size)[:60]
    np.testing.assert_allclose(found.times(vector), right.times(vector), atol=1e-4)
    np.testing.assert_allclose(*(each.solver(rows, damping)(vector[:60]) for each in (found, right)), atol=1e-3)


@pytest.mark.parametrize("epsilon", [0.1, 1e-3])
def test_each_structure_finds_the_same_optimum(epsilon):
    problem = transport(60, with_every_kind_of_row, epsilon)
    right, _ = solved_by("dense", problem)
    for kind in ("blocks", "products", "sparse"):
        assert solved_by(kind, problem)[0] == pytest.approx(right, rel=1e-7), kind


@pytest.mark.parametrize("epsilon", [0.1, 0.01])
def test_quasi_newton_finds_it_in_more_steps(epsilon):
    sessions = generate_sessions(400, seed=2)
    problem = charging_problem(sessions, *usual_limits(sessions), epsilon)[0]
    (found, steps), (right, newton_steps) = (solved_by(kind, problem) for kind in ("quasi-Newton", "dense"))
    assert steps["quasi-Newton"] > 2 * newton_steps["dense Newton"]
    assert found == pytest.approx(right, rel=1e-7)


@pytest.mark.parametrize("space", ["chain", "process"])
def test_block_elimination_for_choices_in_steps(space):
    rng, t, levels = np.random.default_rng(0), mc.Index("t", range(8)), {"level": np.arange(5.0)}
    x = mc.Source({"site": np.arange(24) % 6, "start": rng.integers(1, 3, 24), "wish": rng.integers(3, 5, 24)})
    up, down = (0.3 * np.eye(5) + 0.7 * np.eye(5)[np.clip(np.arange(5) + step, 0, 4)] for step in (1, -1))
    if space == "chain":
        y = mc.Chain(levels, transition=(up + down) / 2, over=t, start="start")
    else:
        y = mc.Process(levels, {"way": [1, -1]}, transition=[up, down], over=t, start="start")
    constraints = {
        "all": mc.E(y.level) <= 2.3,
        "site": mc.E(y.level, by=x.site) <= 2.4,
        "full": mc.E((y.level == 4).sum(t), by=x.site) <= 0.3,
    }
    problem = mc.Problem(x, y, cost=((y.level - x.wish) ** 2).sum(t), constraints=constraints, epsilon=0.05)
    (found, steps), (right, dense_steps) = (solved_by(kind, problem) for kind in ("blocks", "dense"))
    assert found == pytest.approx(right, rel=1e-8)
    assert abs(steps["block Newton"] - dense_steps["dense Newton"]) <= 3


SHARES = np.random.default_rng(1).dirichlet(np.full(SITES, 0.5))
MARGINALS = {
    "pinned": lambda x, y, marginal: {"m": marginal == SHARES},
    "with zeros": lambda x, y, marginal: {"m": marginal == np.resize([2 / SITES, 0], SITES)},
    "capped": lambda x, y, marginal: {"m": marginal <= 1.1 / SITES},
    "from below": lambda x, y, marginal: {"m": -3 * marginal <= -2.7 / SITES},
    "soft": lambda x, y, marginal: {"m": mc.Soft(marginal == SHARES, 0.05)},
}


@pytest.mark.parametrize("name", MARGINALS)
@pytest.mark.parametrize(("epsilon", "more"), [(0.05, {}), (1e-5, {}), (0.01, {"allowed": lambda cost: cost < 0.8})])
def test_sinkhorn_and_then_newton_on_a_marginal(name, epsilon, more):
    problem = transport(150, MARGINALS[name], epsilon, **more)
    found, steps = solved_by("sparse", problem, Sinkhorn)
    assert steps["Sinkhorn"]
    assert found == pytest.approx(solved_by("dense", problem)[0], rel=1e-7)


def chain_with_every_share_capped(states=60, steps=90):
    x, t = mc.Source({"start": np.arange(states)}), mc.Index("t", range(steps))
    moves = np.eye(states) + np.roll(np.eye(states), 1, axis=1) + np.roll(np.eye(states), -1, axis=1)
    y = mc.Chain({"s": np.arange(states)}, transition=moves / 3, over=t, start="start")
    caps = {"caps": mc.E(y.s == mc.Index("s", range(states))) <= 1.2 / states}
    return mc.Problem(x, y, cost=(y.s / states / steps).sum(t), constraints=caps, epsilon=0.5)


@pytest.mark.parametrize(
    ("problem", "step"),
    [
        (lambda: problems.sites(*problems.sites_data(3000, 12)), "block Newton"),
        (lambda: problems.pinned(*problems.square_data(500, 600)), "Sinkhorn"),
        (lambda: problems.pinned(*problems.square_data(500, 600, 1e-6)), "sparse Newton"),
        (lambda: problems.unbalanced(*problems.unbalanced_data(500)), "Sinkhorn"),
        (lambda: problems.martingale(*problems.martingale_data(500)), "Newton-CG"),
        (lambda: problems.cvar(*problems.cvar_data(3000)), "Newton-CG"),
        (lambda: problems.reweighting(*problems.reweighting_data(2000, 30)), "dense Newton"),
    ],
)
def test_the_step_follows_the_structure(problem, step):
    problem = problem()
    solution = problem.solve()
    assert step in solution.stats.details["steps"]
    assert solution.stats.iterations < 50
    assert mc.verify(problem, solution=solution).ok


def test_a_chain_with_thousands_of_moments_takes_quasi_newton_steps():
    problem = chain_with_every_share_capped()
    solution = problem.solve()
    assert set(solution.stats.details["steps"]) == {"quasi-Newton"}
    assert mc.verify(problem, solution=solution).ok


def test_nearly_dependent_constraints_take_square_roots():
    assert "square-root Newton" in near_degenerate(14)[0].solve().stats.details["steps"]


def test_a_solve_leaves_no_plans_behind(monkeypatch):
    plans = weakref.WeakSet()
    keep = TableGibbs.keep

    def watched(gibbs, spare):
        sums, plan = keep(gibbs, spare)
        plans.add(plan)
        return sums, plan

    monkeypatch.setattr(TableGibbs, "keep", watched)
    problem = problems.pinned(*problems.square_data(300, 400))
    assert "Sinkhorn" in problem.solve().stats.details["steps"]
    assert not plans


def test_plans_over_the_memory_budget_are_worked_out_again():
    data = problems.square_data(400, 600)
    with mc.settings.override(memory_limit=1e6):
        tight = problems.pinned(*data).solve()
    assert "Sinkhorn" in tight.stats.details["steps"]
    assert tight.value == pytest.approx(problems.pinned(*data).solve().value, rel=1e-8)


def test_products_give_way_to_a_factorisation_once_they_take_longer():
    today, tomorrow, _ = problems.martingale_data(300)
    steps = problems.martingale(today, tomorrow, 1e-4).solve().stats.details["steps"]
    assert {"Newton-CG", "block Newton"} <= set(steps)


def test_the_last_steps_on_the_edge_do_not_pay_for_a_square_root():
    x = mc.Source({"need": np.ceil((1 - np.arange(20) / 20) * 312.5 - 1e-9)})
    y, t = mc.Choice({"start": np.arange(500)}), mc.Index("t", np.arange(500))
    track = {"track": mc.E(mc.window(t, y.start, y.start + x.need))[:250] == 0.3}
    cost, allowed = (y.start * 8 / 500) ** 2, y.start + x.need <= 500
    solution = mc.Problem(x, y, cost=cost, allowed=allowed, constraints=track, epsilon=0.03).solve(tol=1e-3)
    assert set(solution.stats.details["steps"]) == {"dense Newton"}


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_a_first_step_does_not_flood_the_choices_that_start_nearly_empty(seed):
    solution = problems.martingale(*problems.martingale_data(150, seed)).solve(progress=False)
    first, *later = (residual for _, _, residual in solution.stats.details["history"])
    assert max(later) < 5 * first
