"""Many groups: each chunk holds only its own, and the user's order of rows comes back."""

import numpy as np
import pytest

import mcot_cvx as mc
from mcot_cvx.lowering.scattered import Scattered
from mcot_cvx.problem import program_of
from validation.bench import peers, problems


def uneven_sites():
    """Sites of very unequal size, in no order."""
    sessions, _, feeder, epsilon = problems.sites_data(1500, 12)
    sessions["site"] = np.random.default_rng(0).choice(12, len(sessions), p=0.7 ** np.arange(12) * 0.3 / (1 - 0.7**12))
    caps = np.array([0.9 * problems.load_on_arrival(part).max() + 12 for _, part in sessions.groupby("site")])
    return sessions, caps, feeder, epsilon


@pytest.fixture(scope="module")
def split():
    problem = problems.sites(*uneven_sites())
    with mc.settings.override(memory_limit=2e6, threads=1):
        assert len(program_of(problem).population.members) > 3
    return problem


def test_a_chunk_holds_only_the_features_of_its_own_groups(split):
    program = program_of(split)
    sizes = program.population.map(lambda chunk: sum(operator.size for operator in chunk.operators))
    assert program.matrix.shape == (13 * 96, 12 * 96)  # the feeder has no features
    assert sum(sizes) <= (12 + len(sizes) - 1) * 96


def test_sorted_chunks_give_the_answer_in_the_users_order(split):
    data = uneven_sites()
    sessions, solution, whole = data[0], split.solve(), problems.sites(*data).solve()
    assert solution.value == pytest.approx(peers.numpy_sites(*data, 1e-13), abs=1e-7)
    assert abs(solution.plan() - whole.plan()).max() < 1e-8
    assert solution.sample(3).equals(whole.sample(3))
    with mc.settings.override(memory_limit=4e6):
        policy = solution.policy(sessions[::-1])
    assert abs(policy - whole.policy()[::-1]).max() < 1e-5
    assert mc.verify(split, solution).ok


def test_block_covariances_add_up_over_chunks(split):
    def even(chunk):
        return chunk.cells.from_rows(chunk.weights / chunk.cells.counts)

    program = program_of(split)
    blocks = program.population.sum(lambda chunk: chunk.block_covariance(even(chunk))).blocks
    whole = program_of(problems.sites(*uneven_sites())).population.sum(lambda chunk: chunk.covariance(even(chunk)))
    for block, own in zip(blocks, program.recipe.features.members, strict=True):
        np.testing.assert_allclose(block, whole[np.ix_(own, own)], atol=1e-12)


def test_each_group_against_the_whole_has_a_sparse_linear_map():
    rng = np.random.default_rng(0)
    x, y = mc.Source({"g": np.arange(600), "a": rng.random(600)}), mc.Choice({"v": np.linspace(0, 1, 5)})
    each, everyone = mc.E(y.v, by=x.g), mc.E(y.v)
    fair = mc.Problem(x, y, cost=(x.a - y.v) ** 2, constraints={"fair": each <= everyone + 0.2}, epsilon=0.1)
    assert program_of(fair).matrix.nnz == 2 * 600
    summed = program_of(fair.replace(constraints={"each": each <= 0.8, "everyone": everyone <= 0.4})).recipe.features
    assert summed.size == 600
    assert summed.covers(everyone)
    assert not summed.covers(each - everyone)
    with mc.settings.override(memory_limit=1e7), pytest.raises(mc.TooLargeError, match="a moment of its own"):
        fair.replace(constraints={"fair": each <= each.sum() / 600 + 0.2}).solve()


@pytest.mark.parametrize("labels", [[3, 4, 5], [5, -1, 3.5], [0.1, 1.1, 2.1], [1e300, 0, np.inf], ["b", "c", "a"]])
def test_a_selector_finds_exactly_its_labels(labels):
    stranger = "z" if isinstance(labels[0], str) else 4.25
    x, y = mc.Source({"g": [labels[2], stranger, labels[0], labels[2]]}), mc.Choice({"v": [1.0]})
    found = mc.Problem(x, y, cost=0, epsilon=1).solve().evaluate(mc.total(y.v * (x.g == mc.Index("g", labels))))
    assert found.tolist() == [1, 0, 2]


def test_a_scattered_sum_holds_a_bounded_number_of_entries():
    total = Scattered((10,), [])
    for first in range(50):
        total += Scattered((10,), [(np.array([first % 10, (first + 3) % 10]), np.array([1.0, 2.0]))])
        assert sum(len(values) for _, values in total.parts) <= 20
    assert total.dense().tolist() == [15] * 10
