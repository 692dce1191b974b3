"""The answer is the cone programme's own, so a wrong programme must not give the right answer."""

import clarabel
import numpy as np
import pytest

import mcot_cvx as mc
from mcot_cvx.conic.flows import Flows


def test_the_kernel_is_the_solvers_own_point(line, monkeypatch):
    points, policy = [], Flows.policy
    monkeypatch.setattr(Flows, "policy", lambda self: points.append(self._flow.value) or policy(self))
    kernel = line(epsilon=0.1).solve("conic").kernel().toarray()
    own = np.maximum(points[-1].reshape(12, 12), 0)
    assert kernel == pytest.approx(own / own.sum(axis=1, keepdims=True), rel=1e-14, abs=0)


def test_a_wrong_objective_is_refused(line, monkeypatch):
    solver, rng = clarabel.DefaultSolver, np.random.default_rng(0)
    monkeypatch.setattr(
        clarabel, "DefaultSolver", lambda P, q, *rest: solver(P, q * rng.uniform(1, 1.3, len(q)), *rest)
    )
    with pytest.raises(mc.NotConvergedError):
        line().solve("conic")


def test_a_doubled_epsilon_is_refused_with_the_plan_of_that_epsilon(line, monkeypatch):
    divergence = Flows.divergence
    monkeypatch.setattr(Flows, "divergence", lambda self: 2 * divergence(self))
    with pytest.raises(mc.NotConvergedError) as caught:
        line(epsilon=0.05).solve("conic")
    assert caught.value.solution.kl == pytest.approx(line(epsilon=0.1).solve("dual").kl, rel=1e-4)


def test_a_limit_does_not_hide_a_proof_of_infeasibility(line):
    problem = line(constraints=lambda x, y: {"mean": mc.E(y.p) >= 2})
    with pytest.raises(mc.InfeasibleError):
        problem.solve("conic", max_iter=3)
