"""Merging rows, and cutting the work into pieces, changes no sum."""

import numpy as np
import pytest

import mcot_cvx as mc
from mcot_cvx.certificate.sums import key_of
from mcot_cvx.model.labels import shape_of
from mcot_cvx.model.moment_values import means_in
from mcot_cvx.problem import declaration_of
from mcot_cvx.spaces.table.certificate import cells, grid
from mcot_cvx.testing.forms import FEATURES, random_choice, random_source

T, K = mc.Index("t", range(20)), mc.Index("k", [1, 2])
MORE = (
    lambda x, y, _: mc.total((x.p - 0.5) * mc.window(T, y.start, y.start + x.need) / x.power, by="group"),
    lambda x, y, _: mc.E(-(x.arrival * (y.start == T)) + x.p - x.power * (y.p + T)),
    lambda x, y, _: mc.E(x.p * (K * y.p - np.cos(T * y.p) * K)),
    lambda x, y, _: mc.E(x.p),
    lambda x, y, _: mc.E(np.log(y.start - x.arrival + 0.5)),
)


@pytest.mark.parametrize("kind", [*FEATURES, "signs and sums"])
def test_merged_rows_and_small_pieces_give_the_plain_sums(kind, monkeypatch):
    rng, rows, choices = np.random.default_rng(0), 60, 7
    x, y = mc.Source(random_source(rng, rows), rng.integers(0, 4, rows)), mc.Choice(random_choice(rng, choices))

    def random(*indexes):
        return mc.matrix(rng.normal(size=(rows, choices, *shape_of(indexes))), x, y, *indexes)

    constraints = {str(i): feature(x, y, random) == 0 for i, feature in enumerate(FEATURES.get(kind, MORE))}
    problem = mc.Problem(x, y, cost=x.p * y.p, allowed=y.start >= x.arrival, constraints=constraints, epsilon=1)
    declaration, plan = declaration_of(problem), rng.random((rows, choices))
    means = means_in(*(entry.sides[0] for entry in declaration.requirements))
    coefficients = {key_of(mean): rng.normal(size=shape_of(mean.indexes)) / 50 for mean in means}

    def figures():
        sums = grid.Grid(declaration).sums(means, plan, coefficients, 0.3)
        dual = sums.soft_minimum + sum(np.sum(coefficients[key] * found.base) for key, found in sums.means.items())
        return np.concatenate([[dual, sums.kl], *(np.ravel(found.base + found.rest) for found in sums.means.values())])

    plain = figures()
    monkeypatch.setattr(grid, "POOLED_FROM", 0)
    np.testing.assert_allclose(figures(), plain, rtol=1e-10, atol=1e-12)
    for module in (grid, cells):
        monkeypatch.setattr(module, "CHUNK_BYTES", 3000)
    np.testing.assert_allclose(figures(), plain, rtol=1e-10, atol=1e-12)


def test_the_work_on_a_pinned_marginal_is_not_cells_times_moments():
    counted, size = [], 300

    def is_at(choice, member):
        counted.append(len(choice))
        return choice == member

    x, y = mc.Source({"p": np.linspace(1, 2, size)}), mc.Choice({"j": np.arange(size)})
    marginal = mc.E(x.p * mc.apply(is_at, y.j, mc.Index("j", np.arange(size))))
    declaration = declaration_of(mc.Problem(x, y, cost=0, constraints={"m": marginal == 0}, epsilon=1))
    (found,) = grid.Grid(declaration).sums([marginal], None, {}, 1.0).means.values()
    np.testing.assert_allclose(found.base + found.rest, 1.5 / size)
    assert sum(counted) <= 2 * size**2
