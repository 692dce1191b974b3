"""The certificate proves right answers on a Process, and refutes each planted fault."""

import numpy as np
import pytest

import mcot_cvx as mc
from mcot_cvx.spaces.trajectories import groups
from mcot_cvx.spaces.trajectories.policy import ProcessPolicy
from tests.process.stock import matrices, problem, shops


def declared():
    rows = {"first": [1, 2, 3, 4], "kind": list("abab"), "size": [1, 1, 2, 3]}
    x, y, t = shops(rows, 5, transition={"a": matrices(), "b": matrices((0.5, 0.3, 0.2))}, by="kind", weights=[2, 1, 1])
    cost = ((y.level - 3) ** 2 + y.order / 2 + abs(mc.after(y.level) - y.level)).sum(t)
    constraints = {"orders": mc.E(x["size"] * y.order) <= 1.3, "stock": mc.E(mc.after(y.level), by=x.kind) <= 2.9}
    return problem(x, y, t, cost=cost, allowed=mc.after(y.level) > 0, constraints=constraints)


def is_proved():
    subject = declared()
    return mc.verify(subject, subject.solve()).ok


def test_a_right_answer_is_proved():
    assert is_proved()


def test_a_solver_that_twists_nature_is_refuted(monkeypatch):
    build = groups.Dynamics

    def twisted(fans, pointers, targets, probabilities, *sizes):
        tilted = probabilities * np.exp(1e-3 * targets)
        totals = np.add.reduceat(tilted, pointers[:-1].astype(int))
        return build(fans, pointers, targets, tilted / np.repeat(totals, np.diff(pointers)), *sizes)

    monkeypatch.setattr(groups, "Dynamics", twisted)
    assert not is_proved()


def test_a_reference_that_is_not_scaled_over_the_viable_actions_is_refuted(monkeypatch):
    monkeypatch.setattr(groups, "normalised", lambda graph, dynamics, logs: logs - np.log(4))
    assert not is_proved()


def test_a_solver_that_ignores_what_follows_an_action_is_refuted(monkeypatch):
    monkeypatch.setattr(groups.Groups, "_bars", lambda self: {})
    assert not is_proved()


@pytest.mark.parametrize(
    "spoil",
    [
        lambda policy: 1.001 * policy,
        lambda policy: np.roll(policy, 1, axis=0),
        lambda policy: 0.999 * policy + 0.001 / 3,
        lambda policy: policy**1.01 / np.maximum((policy**1.01).sum(axis=2, keepdims=True), 1e-300),
    ],
    ids=["scaled", "a step late", "forbidden actions", "too sharp"],
)
def test_a_spoiled_policy_is_refuted(spoil, monkeypatch):
    right = ProcessPolicy.__getitem__
    monkeypatch.setattr(ProcessPolicy, "__getitem__", lambda self, row: spoil(right(self, row)))
    assert not is_proved()
