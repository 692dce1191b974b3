"""Rows that list a few of very many choices: right answers, and nothing of the size of a grid."""

import tracemalloc

import numpy as np
import pytest
from scipy import sparse

import mcot_cvx as mc
from mcot_cvx.config import thread_count
from mcot_cvx.dual.factoring import FillLimit, bordered, symmetric_factor
from mcot_cvx.model.populations import table_of
from mcot_cvx.problem import declaration_of
from mcot_cvx.spaces.table.lowering.recipe import TableRecipe
from validation.bench.shortlists import numpy_shortlist, shortlist, shortlist_data


def random_lists(rows, choices, listed, rng):
    """Random positive values on `listed` distinct choices a row."""
    band = choices // listed
    columns = (rng.integers(band, size=(rows, listed)) + band * np.arange(listed)).ravel()
    values = rng.uniform(0.01, 1, len(columns))
    return sparse.csr_array((values, columns, np.arange(rows + 1) * listed), shape=(rows, choices))


def test_a_sparse_cost_is_read_on_whatever_cells_are_allowed():
    """Its entries are some of the cells, and some are not cells. Many groups put the rows in another order."""
    rng = np.random.default_rng(0)
    cost = random_lists(2100, 12, 4, rng)
    allowed = random_lists(2100, 12, 6, rng) != 0
    x = mc.Source({"group": rng.integers(300, size=2100)})
    y = mc.Choice({"p": np.arange(12) % 2})
    constraints = {"each": mc.Soft(mc.E(y.p, by=x.group) <= 0.45, 1e-3)}

    def kernel(cost, allowed):
        return mc.Problem(x, y, cost=cost, allowed=allowed, constraints=constraints, epsilon=0.3).solve().kernel()

    for cells in (allowed, cost != 0):
        assert abs(kernel(cost, cells) - kernel(cost.toarray(), cells.toarray())).max() < 1e-9


def test_no_call_holds_a_grid():
    """A grid of bytes would be 500 MB, and a square of the choices 800 MB."""
    rng = np.random.default_rng(0)
    cost = random_lists(50_000, 10_000, 4, rng)
    x = mc.Source({"poor": rng.random(50_000) < 0.3})
    y = mc.Choice({"school": np.arange(10_000), "quality": rng.random(10_000)})
    constraints = {
        "seats": mc.total(y.school == mc.Index("school", range(10_000))) <= 7,
        "fair": mc.E(y.quality, by=x.poor).diff("poor") >= 0.02,
    }
    tracemalloc.start()
    try:
        problem = mc.Problem(x, y, cost=cost, allowed=cost != 0, constraints=constraints, epsilon=0.1)
        solution = problem.solve()
        assert solution.evaluate(mc.E(mc.matrix(cost, x, y))) == pytest.approx(solution.transport_cost)
        assert len(solution.to_frame()) == solution.plan().nnz == cost.nnz
        assert len(solution.sample(0)) == 50_000
        assert mc.verify(problem, solution).ok
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 200e6


def largest_factor(means):
    """The most fill of the trials, as a multiple of the matrix, and whether the last one held every edge."""
    limit = FillLimit(means.shape[1], means.nnz)
    second = sparse.diags_array(2 * means.sum(axis=0) + 1)
    most = 0
    while True:
        kept = limit.thinned(means, means.data)
        assert (np.diff(kept.indptr) > 0).all()
        whole = bordered(second, kept)
        factor = symmetric_factor(whole)
        most = max(most, factor.nnz / whole.nnz)
        if not limit.learn(whole.nnz, factor.nnz, was_thinned=kept is not means):
            return most, kept is means


def test_a_factor_takes_every_edge_of_a_band_and_only_some_of_a_random_graph():
    rng = np.random.default_rng(0)
    scattered = random_lists(20_000, 10_000, 2, rng)
    most, is_whole = largest_factor(scattered)
    assert most < 10  # with every edge it is 46
    assert not is_whole
    neighbours = (np.arange(20_000)[:, None] * 9999 // 20_000 + [0, 1]).ravel()
    most, is_whole = largest_factor(sparse.csr_array((scattered.data, neighbours, scattered.indptr)))
    assert most < 2
    assert is_whole


@pytest.mark.parametrize("load", [lambda x, y: 1, lambda x, y: y.size, lambda x, y: x.size])
def test_a_chunk_has_many_more_cells_than_there_are_choices(load):
    """Each pass does some work on every choice for each chunk."""
    rows = 400_000
    allowed = sparse.csr_array((np.ones(4 * rows, bool), np.arange(4 * rows) % rows, np.arange(rows + 1) * 4))
    x = mc.Source({"size": np.arange(rows) + 1.0})
    y = mc.Choice({"job": np.arange(rows), "size": np.arange(rows) + 1.0})
    loads = mc.total(load(x, y) * (y.job == mc.Index("job", range(rows))))
    problem = mc.Problem(x, y, cost=0, allowed=allowed, constraints={"loads": loads <= 1}, epsilon=1)
    assert len(TableRecipe.of(declaration_of(problem)).partition(table_of(x))) <= thread_count()


@pytest.mark.parametrize("seed", [1, 2])
def test_sweeps_allow_for_rows_with_few_likely_choices(seed):
    data = shortlist_data(5000, 500, seed=seed)
    solution = shortlist(*data).solve(progress=False)
    assert solution.value == pytest.approx(numpy_shortlist(*data, 1e-13), abs=1e-8)
    assert solution.stats.details["products"] <= 12  # Sinkhorn's own step takes about 14
