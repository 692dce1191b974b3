"""The fast ways to costs and to large families lose no digits, overflow nowhere and copy nothing."""

import numpy as np
import pytest
from scipy.special import softmax

import mcot_cvx as mc
from mcot_cvx.problem import program_of

LARGEST = np.finfo(float).max


def only_chunk(x, y, cost=0, **options):
    with mc.settings.override(threads=1):
        program = program_of(mc.Problem(x, y, cost=cost, epsilon=1, **options))
    (chunk,) = program.population.map(lambda chunk: chunk)
    return chunk


@pytest.mark.parametrize("is_sparse", [False, True])
@pytest.mark.parametrize("components", [1, 3, 40])
def test_distances_and_products_within_far_clusters(components, is_sparse):
    rng = np.random.default_rng(0)
    points, sites = (rng.random((n, components)) + 1e9 * rng.integers(1, 3, (n, 1)) for n in (20, 30))
    x, y = mc.Source({"at": points}), mc.Choice({"at": sites, "j": np.arange(30)})
    chunk = only_chunk(x, y, np.sqrt(mc.sqdist(y.at, x.at)), allowed=y.j % 3 > 0 if is_sparse else None)
    cells, expected = chunk.cells, np.linalg.norm(points[:, None] - sites, axis=2)
    np.testing.assert_allclose(chunk.cost + cells.from_rows(chunk.row_cost), cells.from_grid(expected), rtol=1e-13)
    chunk, expected = only_chunk(x, y, x.at @ y.at, allowed=y.j % 3 > 0 if is_sparse else None), points @ sites.T
    np.testing.assert_allclose(chunk.cost + cells.from_rows(chunk.row_cost), cells.from_grid(expected), rtol=1e-13)


def test_a_missing_component_is_named():
    sites = np.ones((3, 20))
    sites[1, 4] = np.nan
    x, y = mc.Source({"at": np.zeros((2, 20))}), mc.Choice({"at": sites, "j": [0, 1, 2]})
    with pytest.raises(mc.ModelError, match=r"is nan for row 0.* choice 1"):
        only_chunk(x, y, mc.sqdist(x.at, y.at))
    assert only_chunk(x, y, mc.sqdist(x.at, y.at), allowed=y.j != 1).row_cost.tolist() == [20, 20]


@pytest.mark.parametrize("least", [0.0, -1e300, -LARGEST])
def test_the_largest_float_as_a_ban(least):
    x, y = mc.Source({"i": range(3)}), mc.Choice({"j": range(3)})
    cost = np.array([[least, LARGEST, LARGEST], [LARGEST, np.inf, 2], [LARGEST, 0, LARGEST]])
    chunk = only_chunk(x, y, cost)
    assert chunk.row_cost.tolist() == [least, 2, 0]
    assert chunk.cost.tolist() == [0, LARGEST, LARGEST, LARGEST, 0, LARGEST, 0, LARGEST]
    summary = chunk.summary(50) + chunk.summary(50)
    assert summary.largest_cost == LARGEST
    assert summary.typical_cost == pytest.approx(LARGEST)


@pytest.mark.parametrize(("offset", "is_copied"), [(0, False), (10, False), (1e9, True)])
def test_a_large_column_is_copied_only_to_save_its_digits(offset, is_copied):
    rng = np.random.default_rng(0)
    values = rng.random((26_000, 40)) + offset
    values[:, 0] = 1
    x, y = mc.Source({"i": [0]}), mc.Choice({"f": values})
    (operator,) = only_chunk(x, y, constraints={"c": mc.E(y.f[mc.Index("k", range(40))]) == 0}).operators
    assert np.shares_memory(operator.values, y.f.values) != is_copied
    centred, mass, z = values - values.min(axis=0), rng.dirichlet(np.ones(len(values))), rng.normal(size=40)
    with mc.settings.override(threads=2):
        np.testing.assert_allclose(operator.scores(z), centred @ z, atol=1e-12)
        np.testing.assert_allclose(operator.means(mass), mass @ centred, atol=1e-12)
        np.testing.assert_allclose(operator.magnitudes(mass), [mass @ centred, mass @ centred**2], atol=1e-12)
        covariance = np.cov(centred.T, aweights=mass, bias=True)
        np.testing.assert_allclose(operator.covariance(mass, np.ones(1)), covariance, atol=1e-12)
        rough = operator.approximate_covariance(mass / 4, mass @ centred / 4)
        np.testing.assert_allclose(rough, covariance / 4, atol=1e-7)
        logits = np.where(np.arange(len(values)) < 5000, -1e290, np.log(mass))
        scores, means = operator.tilted(z, logits)
        np.testing.assert_allclose(scores, centred @ z, atol=1e-12)
        np.testing.assert_allclose(means, softmax(logits + centred @ z) @ centred, atol=1e-12)


def test_views_on_many_thresholds_pass_the_certificate():
    rng = np.random.default_rng(0)
    x, y = mc.Source({"a": [0.0, 0.5]}), mc.Choice({"v": rng.standard_t(4, 60).round(1)})
    views = {
        "tail": mc.classes.cvar_at_least(y.v, 0.9, 2.0, support=np.union1d(y.v.values, np.linspace(-9, 9, 40))),
        "first": mc.classes.dominance(y.v, rng.normal(-0.3, 0.7, 50)),
        "second": mc.classes.dominance(y.v, rng.normal(0.3, 1, 50), order=2),
    }
    problem = mc.Problem(x, y, cost=(x.a - y.v) ** 2, constraints=views, epsilon=1)
    solution = problem.solve()
    assert sum(solution.duals[name].max() > 1e-3 for name in views) >= 2
    assert mc.verify(problem, solution).ok


def test_thresholds_keep_the_digits_of_a_far_tail_and_of_offset_values():
    values, weights = 1e9 + np.arange(50.0), 10.0 ** -np.arange(50)
    x, y, t = mc.Source({"i": [0]}), mc.Choice({"v": values}, weights), mc.Index("t", values - 2.5)
    solution = mc.Problem(x, y, cost=0, epsilon=1).solve()
    expected = np.maximum(values - t.values[:, None], 0) @ weights / weights.sum()
    np.testing.assert_allclose(solution.evaluate(mc.E(np.maximum(y.v - t, 0))), expected, rtol=1e-12)


@pytest.mark.parametrize("family", [lambda v, t: v < t, lambda v, t: np.maximum(t - v, 0), lambda v, t: v == t])
def test_a_missing_value_in_a_large_family_matters_only_where_allowed(family):
    x, y, t = mc.Source({"i": [0]}), mc.Choice({"v": [1, np.nan, 3, np.inf], "j": range(4)}), mc.Index("t", range(40))
    moment = mc.E(family(y.v, t))
    found = mc.Problem(x, y, cost=0, allowed=y.j != 1, epsilon=1).solve().evaluate(moment)
    np.testing.assert_allclose(found, family(np.array([[1], [3], [np.inf]]), t.values).mean(axis=0))
    with pytest.raises(mc.ModelError, match="is nan at t=0 for row 0"):
        only_chunk(x, y, constraints={"c": moment <= 1})
