"""Each structured step against dense Newton, and the choice between them."""

import math

import numpy as np
import pytest
from scipy import optimize, sparse

import mcot_cvx as mc
from mcot_cvx.dual import kept, structures
from mcot_cvx.dual.hessian import Hessian
from mcot_cvx.dual.hessians.blocks import GroupedRows
from mcot_cvx.dual.hessians.products import ProductCovariance
from mcot_cvx.dual.objective import Objective
from mcot_cvx.dual.projected import projected_minimum
from mcot_cvx.dual.strategy import Strategy
from mcot_cvx.problem import program_of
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


def forced(kind):
    def first(strategy):
        objective = strategy._objective
        if kind == "blocks":
            members = objective.limits.program.recipe.features.members
            return structures.Blocks(objective, GroupedRows(objective.matrix, members))
        if kind in ("products", "sparse"):
            return structures.Products(objective, strategy.work, 1e30 if kind == "sparse" else 0.0)
        return {"dense": structures.Dense, "root": structures.Root}[kind](objective)

    return first


def solved_by(kind, problem, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(Strategy, "first", forced(kind))
        patch.setattr(Strategy, "instead", lambda _, structure, *signs: structure)
        return problem.solve()


@pytest.mark.parametrize("kind", ["blocks", "products", "sparse", "root"])
def test_each_covariance_multiplies_and_solves_as_the_dense_one(kind, monkeypatch):
    monkeypatch.setattr(structures, "_DROPPED", 0.0)
    objective = Objective(program_of(transport(60, with_every_kind_of_row, 0.2)).limits({}))
    rng = np.random.default_rng(0)
    candidate = objective.candidate(rng.random(objective.size) / 300)
    found, right = (
        (structure := forced(each)(Strategy(objective))).covariance(objective.at(candidate, 0.2, structure.evaluate))
        for each in (kind, "dense")
    )
    vector, damping = rng.normal(size=objective.size), np.full(objective.size, 1e-2)
    rows = rng.permutation(objective.size)[:60]
    np.testing.assert_allclose(found.times(vector), right.times(vector), atol=1e-4)
    np.testing.assert_allclose(*(each.solver(rows, damping)(vector[:60]) for each in (found, right)), atol=1e-3)


@pytest.mark.parametrize("kind", ["blocks", "products", "sparse"])
@pytest.mark.parametrize("epsilon", [0.1, 1e-3])
def test_each_structure_finds_the_same_optimum(kind, epsilon, monkeypatch):
    found, right = (solved_by(k, transport(60, with_every_kind_of_row, epsilon), monkeypatch) for k in (kind, "dense"))
    assert found.value == pytest.approx(right.value, rel=1e-7)


@pytest.mark.parametrize("space", ["chain", "process"])
def test_block_elimination_for_choices_in_steps(space, monkeypatch):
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
    found, right = (solved_by(kind, problem, monkeypatch) for kind in ("blocks", "dense"))
    assert found.value == pytest.approx(right.value, rel=1e-8)
    assert abs(found.stats.iterations - right.stats.iterations) <= 3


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
def test_sinkhorn_and_then_newton_on_a_marginal(name, epsilon, more, monkeypatch):
    found, right = (
        solved_by(k, transport(150, MARGINALS[name], epsilon, **more), monkeypatch) for k in ("products", "dense")
    )
    assert found.stats.details["steps"]["Sinkhorn"]
    assert found.value == pytest.approx(right.value, rel=1e-7)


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
    assert not any(kept._PLANS.values())


def test_plans_over_the_memory_budget_are_worked_out_again():
    data = problems.square_data(400, 600)
    with mc.settings.override(memory_limit=1e6):
        tight = problems.pinned(*data).solve()
    assert "Sinkhorn" in tight.stats.details["steps"]
    assert tight.value == pytest.approx(problems.pinned(*data).solve().value, rel=1e-8)


def test_products_give_way_to_a_factorisation_once_they_take_longer(monkeypatch):
    monkeypatch.setattr(Strategy, "first", forced("products"))
    monkeypatch.setattr(structures.Products, "time_spent", math.inf)
    assert "dense Newton" in transport(60, with_every_kind_of_row, 0.01).solve().stats.details["steps"]


@pytest.mark.parametrize("seed", range(3))
def test_projected_conjugate_gradients_against_bounded_least_squares(seed):
    rng = np.random.default_rng(seed)
    root, gradient = rng.normal(size=(150, 100)), rng.normal(size=100)
    whole, lower, upper = root.T @ root / 100, rng.choice([-np.inf, -0.2, 0], 100), rng.choice([np.inf, 0.3], 100)
    covariance = ProductCovariance(sparse.eye_array(100, format="csr"), whole.dot, whole.diagonal())
    step = projected_minimum(Hessian(covariance, np.full(100, 1e-12)), gradient, lower, upper, 1e-6)
    factor = np.linalg.cholesky(whole)
    best = optimize.lsq_linear(factor.T, -np.linalg.solve(factor, gradient), (lower, upper), method="bvls").x
    np.testing.assert_allclose(step, best, atol=1e-4)


def test_the_last_steps_on_the_edge_do_not_pay_for_a_square_root():
    x = mc.Source({"need": np.ceil((1 - np.arange(20) / 20) * 312.5 - 1e-9)})
    y, t = mc.Choice({"start": np.arange(500)}), mc.Index("t", np.arange(500))
    track = {"track": mc.E(mc.window(t, y.start, y.start + x.need))[:250] == 0.3}
    cost, allowed = (y.start * 8 / 500) ** 2, y.start + x.need <= 500
    solution = mc.Problem(x, y, cost=cost, allowed=allowed, constraints=track, epsilon=0.03).solve(tol=1e-3)
    assert set(solution.stats.details["steps"]) == {"dense Newton"}
