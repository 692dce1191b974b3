"""The Hessian, groups that share a graph, and the memory of a dense chain."""

import numpy as np
import pytest

import mcot_cvx as mc
from mcot_cvx.lowering.gibbs import Tilt
from mcot_cvx.problem import program_of
from mcot_cvx.spaces.trajectories.chunk import Bundle
from mcot_cvx.spaces.trajectories.dual import TrajectoryGibbs


def dense_chain(states, steps):
    odds = np.random.default_rng(0).random((states, states))
    transition = odds / odds.sum(axis=1, keepdims=True)
    t = mc.Index("t", range(steps))
    return mc.Chain({"v": np.linspace(0, 1, states)}, transition=transition, over=t, start="first"), t, transition


@pytest.mark.parametrize(("rows", "steps"), [(3, 5), (9, 5), (2, 400)])
def test_the_hessian_is_the_derivative_of_the_means(rows, steps):
    y, t, _ = dense_chain(7, steps)
    x = mc.Source({"first": np.arange(rows) % 7, "size": 1 + np.arange(rows) / 9})
    constraints = {
        "load": mc.E(x["size"] * y.v) <= 1,
        "squares": mc.E(y.v**2) <= 1,
        "sum": mc.E((y.v**3).sum(t) - y.v.sel(t=2)) <= 1,
    }
    problem = mc.Problem(x, y, cost=y.v.sum(t), allowed=(y.v < 0.9) | (t != 3), constraints=constraints, epsilon=0.5)
    with mc.settings.override(threads=1):
        program = program_of(problem)
    point, direction = np.random.default_rng(0).normal(size=(2, program.matrix.shape[1])) / 10

    def sums(coefficients):
        return TrajectoryGibbs(program.population.chunk(0), Tilt(coefficients, 0.5)).sums(True)

    change = (sums(point + 1e-5 * direction).means - sums(point - 1e-5 * direction).means) / 2e-5
    np.testing.assert_allclose(sums(point).covariance @ direction / -0.5, change, rtol=1e-5, atol=1e-8)


def test_groups_on_one_graph_pay_their_own_costs():
    y, t, transition = dense_chain(4, 3)
    prices = np.array([5, 1, 9, 3, 7, 2, 8, 4, 6, 0]) / 4
    starts = np.arange(10) % 4
    x = mc.Source({"first": starts, "price": prices})
    problem = mc.Problem(x, y, cost=(x.price * y.v).sum(t), epsilon=1)
    twisted = np.linalg.matrix_power(transition * np.exp(-prices[:, None, None] * np.linspace(0, 1, 4)), 3)
    assert problem.solve().value == pytest.approx(-np.log(twisted[range(10), starts].sum(axis=1)).mean(), rel=1e-12)
    assert isinstance(program_of(problem).population.chunk(0), Bundle)
    assert mc.verify(problem.replace(constraints={"load": mc.E((1 + x.price) * y.v) <= 0.6})).ok


def test_a_dense_chain_holds_its_features_once_a_state():
    states = 150
    y, t, _ = dense_chain(states, 4)
    moments = mc.E(y.v ** mc.Index("k", range(1, 21)))
    problem = mc.Problem(mc.Source({"first": range(states)}), y, cost=0, constraints={"c": moments <= 1}, epsilon=1)
    assert program_of(problem).population.chunk(0).nbytes < 32 * states**2 * len(t)
