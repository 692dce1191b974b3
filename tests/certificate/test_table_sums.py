"""Merging rows, cutting the work into pieces and visiting only the listed cells change no sum."""

import numpy as np
import pytest
from scipy import sparse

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


def ring(size):
    """Each row has a cost for four choices. The last row has no weight."""
    rows = np.repeat(np.arange(size), 4)
    columns = (rows + np.tile([0, 1, 3, 7], size)) % size
    cost = sparse.csr_array((np.random.default_rng(0).uniform(0.1, 1, 4 * size), (rows, columns)))
    x = mc.Source({"i": np.arange(size)}, weights=np.arange(size) < size - 1)
    return x, mc.Choice({"j": np.arange(size)}, weights=np.arange(size) != 5), cost


SETTINGS = {
    "the matrix": lambda listed, x, y: {"allowed": listed != 0},
    "with another condition": lambda listed, x, y: {"allowed": (x.i != y.j) & (0.15 < listed)},
    "a reference": lambda listed, x, y: {"reference": listed},
    "true where there is no entry": lambda listed, x, y: {"allowed": listed < 0.5},
    "either of two conditions": lambda listed, x, y: {"allowed": (listed > 0) | (y.j == 0)},
}


@pytest.mark.parametrize("chunk_bytes", [cells.CHUNK_BYTES, 200])
@pytest.mark.parametrize("name", SETTINGS)
def test_a_sparse_matrix_gives_the_sums_of_the_dense_one(name, chunk_bytes, monkeypatch):
    for module in (grid, cells):
        monkeypatch.setattr(module, "CHUNK_BYTES", chunk_bytes)
    x, y, cost = ring(12)
    mean = mc.E(np.cos(x.i * y.j))
    plan = np.random.default_rng(1).random(cost.shape)
    found = []
    for given in (cost, cost.toarray()):
        setting = SETTINGS[name](mc.matrix(given, x, y), x, y)
        space = grid.Grid(declaration_of(mc.Problem(x, y, cost=cost.toarray(), epsilon=1, **setting)))
        sums = space.sums([mean], plan, {key_of(mean): np.array(0.7)}, 0.3)
        figures = [sums.extra_cost, sums.kl, sums.soft_minimum, sums.stray_mass, *sums.means[key_of(mean)]]
        found.append([*figures, *space.open_cells().ravel(), *space.is_open(np.arange(12)[::-1])])
    np.testing.assert_allclose(*found, rtol=1e-12)


def test_the_work_on_sparse_input_is_linear_in_its_entries():
    counted = []

    def distance(i, j):
        counted.append(len(i))
        return 1e-4 * np.abs(i - j)

    x, y, listed = ring(2000)
    caps = mc.total(y.j == mc.Index("k", np.arange(2000))) <= 3
    cost = mc.matrix(listed, x, y) + mc.apply(distance, x.i, y.j)
    problem = mc.Problem(x, y, cost=cost, allowed=listed > 0, constraints={"caps": caps}, epsilon=0.1)
    assert mc.verify(problem, problem.solve()).ok
    assert problem.assign().is_optimal
    assert sum(counted) < 20 * listed.nnz


def test_mass_on_a_cell_that_a_sparse_matrix_does_not_list_is_stray():
    x, y, cost = ring(12)
    problem = mc.Problem(x, y, cost=cost, allowed=cost > 0, epsilon=0.1)
    plan = problem.solve().plan().toarray()
    plan[0, [0, 2]] = plan[0, [2, 0]]
    sums = grid.Grid(declaration_of(problem)).sums([], plan, {}, 0.1)
    assert sums.stray_mass == pytest.approx(11 * plan[0, 2])
    assert sums.marginal_error < 1e-12 < sums.stray_mass
