"""Policies, draws and tables; long horizons and many distinct rows; and the certificate's eye for a wrong policy."""

import pickle

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import sparse

import mcot_cvx as mc
from mcot_cvx.results.solution import amended, record_of
from mcot_cvx.spaces.trajectories.policy import ChainPolicy
from tests.chain.listed import HORIZON, ROWS, STATES, Twins

TWINS = Twins()
X, Y, T = TWINS.chain.x, TWINS.chain.y, TWINS.chain.t
PROBLEM = mc.Problem(
    X,
    Y,
    cost=((Y.level - X.path) ** 2).sum(T),
    allowed=(Y.level != 3) | (T != 10),
    constraints={"cap": mc.total(X.power * Y.on) <= 5},
    epsilon=1.0,
)


@pytest.fixture(scope="module")
def solution():
    return PROBLEM.solve()


def marginals_of(solution):
    return np.einsum("ip,pts->its", TWINS.kernel(solution.policy()), TWINS.paths[..., None] == np.arange(STATES))


def test_rows_that_differ_only_in_their_start_share_a_policy(solution):
    groups = solution.policy().groups
    assert groups[0] == groups[1] == groups[6]
    assert len(set(groups)) == 5


def test_marginals_and_the_table(solution):
    expected, frame = marginals_of(solution), solution.to_frame()
    np.testing.assert_allclose([solution.policy().marginals(i) for i in range(ROWS)], expected, atol=1e-14)
    assert len(frame) == np.count_nonzero(expected)
    np.testing.assert_allclose(frame.probability, expected[frame.row, frame.t // 10, frame.state])
    np.testing.assert_allclose((frame.mass * frame.level).groupby(frame.t).sum(), solution.evaluate(mc.E(Y.level)))
    with pytest.raises(mc.ModelError, match="number of a row"):
        solution.policy()[ROWS]


def test_draws_follow_the_policy(solution):
    copies = 4000
    rows = {name: np.repeat(column, copies, axis=0) for name, column in TWINS.rows.items()}
    drawn = solution.sample(0, rows)
    numbers = drawn["state"].to_numpy().reshape(ROWS, copies, HORIZON) @ STATES ** np.arange(HORIZON)[::-1]
    counts, expected = (
        np.array([np.bincount(n, minlength=len(TWINS.paths)) for n in numbers]),
        TWINS.kernel(solution.policy()),
    )
    assert not counts[expected == 0].any()
    assert (np.abs(counts - copies * expected) <= 4.5 * np.sqrt(copies * expected) + 2).all()
    assert (drawn["level"] == drawn["state"]).all()


def test_results_do_not_depend_on_chunks_threads_or_pickling(solution):
    with mc.settings.override(memory_limit=2e4, threads=2):
        cramped = PROBLEM.replace(cost=PROBLEM.cost).solve()
    assert len(record_of(cramped).plan.program.population.members) > 2
    for other in (cramped, pickle.loads(pickle.dumps(solution))):
        assert other.value == pytest.approx(solution.value, rel=1e-9)
        assert other.sample(3).equals(solution.sample(3))
    assert solution.sample(3).index.names == ["row", "t"]


@pytest.mark.parametrize(
    ("change", "check"),
    [
        (lambda matrix: 0.99 * matrix, "marginal"),
        (lambda matrix: sparse.csr_array(matrix.toarray() * (1 - 4e-9) + 1e-9), "support"),
        (
            lambda matrix: sparse.diags_array(1 / np.maximum((m := matrix.power(1.1)).sum(axis=1), 1e-9)) @ m,
            "duality gap",
        ),
    ],
)
def test_the_certificate_rejects_a_wrong_policy(solution, monkeypatch, change, check):
    honest = ChainPolicy.stacked
    monkeypatch.setattr(ChainPolicy, "stacked", lambda self, row: change(honest(self, row)))
    assert check in [row.name for row in mc.verify(PROBLEM, solution).failures]


def test_the_certificate_rejects_wrong_multipliers(solution):
    assert not mc.verify(
        PROBLEM, amended(solution, multipliers={"cap": 1.1 * record_of(solution).multipliers["cap"]})
    ).ok


def test_a_long_horizon_neither_underflows_nor_drifts():
    """With independent steps, every step is the same small problem."""
    t, x = mc.Index("t", range(20_000)), mc.Source({"first": [0, 1]})
    y = mc.Chain({"on": [0, 1]}, transition=[[0.9, 0.1], [0.9, 0.1]], over=t, start="first")
    solution = mc.Problem(x, y, cost=y.on.sum(t), constraints={"on": mc.E(y.on.sum(t)) >= 12_000}, epsilon=0.5).solve()
    kl = 0.6 * np.log(6) + 0.4 * np.log(4 / 9)
    assert solution.value == pytest.approx(20_000 * (0.6 + 0.5 * kl), rel=1e-8)
    assert solution.duals["on"] == pytest.approx(1 + 0.5 * np.log(13.5), rel=1e-7)


def test_thousands_of_distinct_paths_within_a_small_budget():
    rng, t = np.random.default_rng(0), mc.Index("t", range(6))
    paths = rng.random((3000, 6))
    x = mc.Source({"first": rng.integers(0, 5, 3000), "path": paths})
    y = mc.Chain({"v": np.linspace(0, 1, 5)}, transition=np.full((5, 5), 0.2), over=t, start="first")
    problem = mc.Problem(x, y, cost=((y.v - x.path) ** 2).sum(t), constraints={"c": mc.E(y.v) <= 0.4}, epsilon=0.1)
    with mc.settings.override(memory_limit=3e6, threads=1):
        solution = problem.solve()
        assert record_of(solution).plan.program.population.__sizeof__() <= 3e6
    z = mc.Choice({"v": np.linspace(0, 1, 5)})  # the steps are independent
    steps = [
        mc.Problem(x, z, cost=(z.v - x.path[i]) ** 2, constraints={"c": mc.E(z.v) <= 0.4}, epsilon=0.1)
        for i in range(6)
    ]
    assert solution.value == pytest.approx(sum(step.solve().value for step in steps), rel=1e-7)
    with mc.settings.override(max_cells=1e5), pytest.raises(mc.TooLargeError, match="3,000 distinct rows"):
        problem.replace(cost=problem.cost).solve()


def test_the_plot_is_the_occupancy():
    y = mc.Chain({"on": [0, 1]}, transition=[[0.9, 0.1], [0, 1]], over=mc.Index("t", range(3)), start="first")
    solution = mc.Problem(mc.Source({"first": [0]}), y, cost=0, epsilon=1).solve()
    image = mc.plot.plan(solution, ax=Figure().subplots()).collections[0].get_array().data
    np.testing.assert_allclose(image, [[0.9, 0.81, 0.729], [0.1, 0.19, 0.271]])
