"""Sources and choices that can only be sampled."""

import numpy as np
import pandas as pd
import pytest

import mcot_cvx as mc
from mcot_cvx.lowering.gibbs import Tilt
from mcot_cvx.problem import program_of
from mcot_cvx.sampled.bias import figures_on
from validation.studies.monte_carlo import gaussian_problem, scores

GRID = np.linspace(0, 1, 11)
grid = mc.Choice({"p": GRID})
normal = mc.SampledChoice(lambda rng, n: {"p": rng.normal(size=n)})


def draw_agents(rng, n):
    number = rng.integers(11, size=n)
    return {"p": GRID[number], "side": np.where(number < 3, "low", "high")}


agents = mc.SampledSource(draw_agents, size=110)
listed = mc.Source({"p": GRID, "side": ["low"] * 3 + ["high"] * 8}, weights=np.full(11, 10))


def moved(x, y, constraints, epsilon=0.1, **options):
    return mc.Problem(x, y, cost=(x.p - y.p) ** 2 / 2, constraints=constraints, epsilon=epsilon, **options)


@pytest.fixture(scope="module")
def five_dimensions():
    problem, truth = gaussian_problem(5)
    return problem.solve("sampled"), truth


@pytest.fixture(scope="module")
def grouped():
    constraints = {"mean": mc.E(grid.p, by="side") == 0.3, "square": mc.total(grid.p**2) <= 13}
    problem = moved(agents, grid, constraints)
    return problem, problem.solve("sampled"), moved(listed, grid, constraints).solve()


def test_the_closed_form_in_five_dimensions(five_dimensions):
    found, truth = five_dimensions
    value, duals = scores(found, truth)
    assert abs(value) < 3.5
    assert np.abs(duals).max() < 4.5
    assert 0.5 < np.sqrt(np.mean(duals**2)) < 1.6
    assert found.value_stderr < 0.02 * truth.value
    assert 30 < found.stats.details["effective_sample_size"] < found.stats.details["choices_per_batch"]


def test_draws_for_given_rows_follow_the_closed_form_kernel(five_dimensions):
    found, truth = five_dimensions
    point = np.linspace(-0.5, 0.5, 5)
    drawn = found.sample(0, rows={"p": np.tile(point, (1500, 1))}).to_numpy()
    assert drawn.mean(axis=0) == pytest.approx(truth.kernel_mean(point), abs=0.08)
    assert np.cov(drawn.T) == pytest.approx(truth.kernel_cov, abs=0.06)


def test_standard_errors_cover_when_both_sides_are_sampled():
    problem, truth = gaussian_problem(1)
    found = [scores(problem.solve("sampled", seed=seed, tol=0.5, batch_size=64), truth) for seed in range(10)]
    table = np.array([[value, *duals] for value, duals in found])
    assert np.sqrt(np.mean(table**2)) == pytest.approx(1, abs=0.3)
    assert (np.abs(table) < 2).mean() >= 0.85


def test_the_bias_of_few_choices_is_taken_out():
    # With no constraint the kernel is N(x / 2, 1 / 2), and the value is x² / 4 + log(2) / 2.
    rows, each = 6000, 16
    x = mc.Source({"p": np.full(rows, 1.5), "block": np.arange(rows)})
    y = mc.Choice({"p": np.random.default_rng(0).normal(size=rows * each), "block": np.arange(rows).repeat(each)})
    problem = moved(x, y, {"mean": mc.E(y.p) <= 0.75}, 1, allowed=(y.block >= x.block) & (y.block <= x.block))
    found = figures_on(program_of(problem).limits({}), np.zeros(1), Tilt(np.zeros(1), 1.0), draws_choices=True)
    value_error = found.bound - (1.5**2 / 4 + np.log(2) / 2)
    assert abs(value_error) < 0.4 * abs(value_error - found.bound_correction)
    assert abs(found.residual[0]) < 0.5 * abs(found.residual[0] - found.residual_correction[0])


def test_heavy_tailed_weights_widen_the_errors():
    # A kernel with three times the reference's variance has weights of infinite variance.
    x, truth = mc.Source({"p": [0.0]}), mc.gaussian_closed_form(0, 0, 0, 3, epsilon=5)
    problem = moved(x, normal, {"square": mc.E(normal.p**2) == 3}, epsilon=5)
    for seed in range(3):
        found = problem.solve("sampled", seed=seed, tol=0.9)
        error = found.duals["square"] - truth.second_moment_multiplier.item()
        assert abs(error) < 2 * found.duals_stderr["square"]


def test_a_sampled_source_agrees_with_its_list(grouped):
    _, found, exact = grouped
    assert found.value == pytest.approx(exact.value, abs=4 * found.value_stderr)
    for name, dual in exact.duals.items():
        assert np.all(np.abs(found.duals[name] - dual) <= 4 * found.duals_stderr[name])
    moment = mc.total(grid.p**3, by="side")
    pd.testing.assert_series_equal(found.evaluate(moment), exact.evaluate(moment), rtol=0.05)
    rows = {"p": [0.37], "side": ["high"]}
    assert found.policy(rows).toarray() == pytest.approx(exact.policy(rows).toarray(), abs=0.01)


def test_a_sampled_choice_with_allowed_and_reference_agrees_with_a_fine_grid():
    points = np.linspace(-6, 6, 4000)
    fine = mc.Choice({"p": points}, weights=np.exp(-(points**2) / 2))
    found, exact = (
        moved(
            listed, y, {"mean": mc.E(y.p, by="side") <= 0.7}, 0.5, allowed=y.p > listed.p - 0.3, reference=np.exp(y.p)
        )
        for y in (normal, fine)
    )
    found, exact = found.solve("sampled"), exact.solve()
    assert found.value == pytest.approx(exact.value, abs=4 * found.value_stderr)
    assert np.all(np.abs(found.duals["mean"] - exact.duals["mean"]) <= 4 * found.duals_stderr["mean"] + 1e-9)
    assert found.evaluate(mc.E(normal.p**2)) == pytest.approx(exact.evaluate(mc.E(fine.p**2)), rel=0.05)
    assert (found.sample(0).p.to_numpy() > GRID - 0.3).all()
    with pytest.raises(mc.ModelError, match=r"policy\(\)"):
        found.policy({"p": [0.5], "side": ["low"]})


def test_a_collapsed_sample_fails():
    with pytest.raises(mc.NotConvergedError, match="effective sample size") as caught:
        moved(mc.Source({"p": [0.0]}), normal, {}, epsilon=1e-9).solve("sampled")
    assert caught.value.solution is None


def test_choices_that_are_never_drawn_prove_nothing():
    source = mc.Source({"p": [0.0]})
    with pytest.raises(mc.NotConvergedError, match="no allowed choice"):
        moved(source, normal, {}, allowed=normal.p > 9).solve("sampled")
    with pytest.raises(mc.NotConvergedError, match="seldom draws"):
        moved(source, normal, {"far": mc.E(normal.p) >= 9}).solve("sampled")


@pytest.mark.parametrize("moment", [mc.E(grid.p), mc.E(agents.p)], ids=["movable", "fixed"])
def test_a_sampled_source_can_be_shown_infeasible(moment):
    with pytest.raises(mc.InfeasibleError, match="drawn rows") as caught:
        moved(agents, grid, {"mean": moment <= 0.4}, allowed=grid.p >= agents.p).solve("sampled")
    assert caught.value.relaxation["mean"] == pytest.approx(0.1, abs=0.01)


def test_a_constraint_that_every_sample_breaks_is_not_called_infeasible():
    x = mc.SampledSource(lambda rng, n: {"p": rng.random(n)})
    with pytest.raises(mc.NotConvergedError, match="too little room"):
        moved(x, mc.Choice({"p": [0.0, 1.0]}), {"true": mc.E(x.p) == 0.5}).solve("sampled")


def test_nothing_uses_a_stand_in_sample(grouped):
    problem, found, _ = grouped
    uses = [found.plan, found.kernel, found.to_frame, found.sample, problem.solve, problem.to_cvxpy]
    uses += [
        lambda: problem.solve("conic"),
        lambda: problem.solve("gradient"),
        lambda: problem.tightest_bound("square"),
    ]
    uses += [lambda: mc.verify(problem), lambda: mc.verify(problem, found), lambda: found.policy(agents)]
    uses += [lambda: len(agents), lambda: agents.p.values, lambda: mc.matrix(np.ones((11, 11)), agents, grid)]
    for use in uses:
        with pytest.raises(mc.ModelError, match="SampledSource has no list of rows"):
            use()
    assert repr(problem).startswith("Problem: sampled rows × 11 choices")


@pytest.mark.parametrize(
    ("draw", "words"),
    [
        ({"p": GRID}, "takes a function"),
        (lambda rng, n: rng.random(n), "must return a table"),
        (lambda rng, n: {"p": rng.random(3)}, "returned 3"),
        (lambda rng, n: {"p": np.random.default_rng().random(n)}, "same seed"),
        (lambda rng, n: {"p": np.full(n, 0.5 if n > 1000 else np.nan)}, "missing or infinite"),
    ],
)
def test_a_faulty_function_is_named(draw, words):
    with pytest.raises(mc.ModelError, match=words):
        moved(mc.SampledSource(draw), grid, {}).solve("sampled")


def test_totals_need_a_size_and_groups_must_be_known():
    x = mc.SampledSource(lambda rng, n: {"p": rng.random(n), "kind": np.full(n, n > 1000)})
    with pytest.raises(mc.ModelError, match="size="):
        moved(x, grid, {"sum": mc.total(grid.p) <= 3}).solve("sampled")
    with pytest.raises(mc.ModelError, match="kind=False"):
        moved(x, grid, {"mean": mc.E(grid.p, by="kind") <= 0.3}).solve("sampled")
