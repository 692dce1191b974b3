"""Policies, occupancy and trajectories, held against agents that are simulated here."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import mcot_cvx as mc
from tests.process.stock import STEPS, matrices, problem, shops

ROWS = {"first": [4, 1, 2, 4, 3], "size": [1, 2, 1, 2, 1], "town": list("abbac")}


@pytest.fixture(scope="module")
def solved():
    x, y, t = shops(ROWS)
    constraints = {"orders": mc.E(x["size"] * y.order) <= 1.35}
    return problem(x, y, t, allowed=mc.after(y.level) > 0, constraints=constraints).solve(), x, y


def test_agents_under_the_true_transitions_meet_the_moments(solved):
    solution, x, y = solved
    rng, row = np.random.default_rng(0), np.arange(40_000) % 5
    level, size, policy = np.array(ROWS["first"])[row], np.array(ROWS["size"])[row], np.array(list(solution.policy()))
    orders, stock = solution.evaluate(mc.E(x["size"] * y.order)), solution.evaluate(mc.E(mc.after(y.level)))
    assert orders.max() == pytest.approx(1.35)
    for t in range(STEPS):
        order = (policy[row, t, level].cumsum(axis=1) < rng.random((len(row), 1))).sum(axis=1)
        level = np.clip(level + order - rng.choice(3, len(row), p=[0.3, 0.4, 0.3]), 0, 4)
        assert level.min() > 0
        for drawn, mean in ((size * order, orders[t]), (level, stock[t])):
            assert abs(drawn.mean() - mean) < 4 * drawn.std() / np.sqrt(len(row))


def test_sampled_trajectories_follow_the_policy_and_nature(solved):
    solution, _, y = solved
    paths = solution.sample(0, {name: np.tile(column, 4000) for name, column in ROWS.items()})
    assert list(paths) == ["state", "action", "next_state", "level", "order"]
    states, reached = paths["state"].unstack().to_numpy(), paths["next_state"].unstack().to_numpy()
    np.testing.assert_array_equal(states, np.column_stack([np.tile(ROWS["first"], 4000), reached[:, :-1]]))
    np.testing.assert_allclose(paths["order"].unstack().mean(), solution.evaluate(mc.E(y.order)), atol=0.025)
    moves = paths.query("state == 2 and action == 1")["next_state"]
    np.testing.assert_allclose(np.bincount(moves, minlength=5) / len(moves), matrices()[1, 2], atol=0.015)
    assert solution.sample(3).equals(solution.sample(3))


def test_the_frame_is_each_rows_occupancy(solved):
    solution, x, y = solved
    frame, policy = solution.to_frame(), solution.policy()
    assert list(frame) == ["row", "t", "state", "action", "probability", "mass", *ROWS, "level", "order"]
    np.testing.assert_allclose(frame.groupby("t")["mass"].sum(), 1)
    for row, first in enumerate(ROWS["first"]):
        mass, lines = np.eye(5)[first], frame[frame["row"] == row]
        found = np.zeros((STEPS, 5, 3))
        found[lines["t"], lines["state"], lines["action"]] = lines["probability"]
        np.testing.assert_allclose(policy.marginals(row), found.sum(axis=2), atol=1e-12)
        for t in range(STEPS):
            np.testing.assert_allclose(found[t], mass[:, None] * policy[row][t], atol=1e-12)
            mass = np.einsum("sa,asn->n", found[t], matrices())
    by_town = (frame["mass"] * frame["order"] * frame["first"]).groupby([frame["town"], frame["t"]]).sum()
    np.testing.assert_allclose(solution.evaluate(mc.total(y.order * x.first, by=x.town)), 5 * by_town)


def test_new_rows_answer_to_the_same_multipliers(solved):
    solution = solved[0]
    policy = solution.policy({"first": [3, 1], "size": [2, 7], "town": ["z", "z"]})
    np.testing.assert_allclose(policy[0], solution.policy()[1], atol=1e-9)
    assert policy[1][..., 2].sum() < policy[0][..., 2].sum()
    with pytest.raises(mc.ModelError, match=r"no viable action for row 0 \(first=0"):
        solution.policy({"first": [0], "size": [1]})
    with pytest.raises(mc.ModelError, match="number of a row"):
        policy[2]


def test_small_chunks_change_nothing(solved, monkeypatch):
    solution, x, y = solved
    monkeypatch.setattr("mcot_cvx.spaces.trajectories.lowering.CHUNK_BYTES", 1)
    again = problem(x, y, y.level.indexes[0], allowed=mc.after(y.level) > 0)
    again = again.replace(constraints={"orders": mc.E(x["size"] * y.order) <= 1.35}).solve()
    moment = mc.E(y.order * x.first, by=x.town)
    np.testing.assert_allclose(again.evaluate(moment), solution.evaluate(moment), atol=1e-7)
    np.testing.assert_allclose(again.to_frame()["mass"], solution.to_frame()["mass"], atol=1e-8)
    assert again.sample(1).equals(solution.sample(1))


def test_the_plot_is_the_occupancy(solved):
    solution, _, y = solved
    frame = solution.to_frame()
    for by, column in ((None, "level"), ("order", "order"), (2 * y.level, "level")):
        image = mc.plot.plan(solution, y=by, ax=Figure().subplots()).collections[0].get_array().data
        expected = frame.pivot_table("mass", column, "t", "sum", fill_value=0)
        np.testing.assert_allclose(image[expected.index], expected, atol=1e-12)
    with pytest.raises(mc.ModelError, match="same at every step"):
        mc.plot.plan(solution, y=y.level + y.level.indexes[0])
