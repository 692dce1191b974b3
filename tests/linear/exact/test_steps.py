"""Epsilon 0 on long chains and processes: costs of many sizes, and the limits on memory and time."""

import numpy as np
import pytest
from scipy.optimize import linprog

import mcot_cvx as mc

STATES, ACTIONS = 8, 3


def discounted(discount, steps, seed=0):
    """The problem, and the value of the stationary one that it approaches."""
    rng = np.random.default_rng(seed)
    moves, table = rng.dirichlet(np.full(STATES, 0.3), (ACTIONS, STATES)), rng.random((STATES, ACTIONS))
    budget = 0.3 / (1 - discount)
    flow = np.kron(np.eye(STATES), np.ones(ACTIONS)) - discount * moves.transpose(2, 1, 0).reshape(STATES, -1)
    effort = [np.tile(range(ACTIONS), STATES)]
    stationary = linprog(table.ravel(), A_ub=effort, b_ub=[budget], A_eq=flow, b_eq=np.eye(STATES)[0]).fun
    t, x = mc.Index("t", range(steps)), mc.Source({"first": [0]})
    y = mc.Process({"s": range(STATES)}, {"a": range(ACTIONS)}, transition=moves, over=t, start="first")
    cost = mc.apply(lambda s, a: table[s.astype(int), a.astype(int)], y.s, y.a)
    limit = mc.E((discount**t * y.a).sum(t)) <= budget
    return mc.Problem(x, y, cost=(discount**t * cost).sum(t), constraints={"effort": limit}, epsilon=0), stationary


def chain(steps):
    t, x = mc.Index("t", range(steps)), mc.Source({"first": [0]})
    y = mc.Chain({"level": np.arange(20.0)}, transition=np.full((20, 20), 0.05), over=t, start="first")
    return mc.Problem(
        x, y, cost=np.cos(y.level + t).sum(t), constraints={"c": mc.E(y.level.sum(t)) <= steps}, epsilon=0
    )


@pytest.mark.parametrize(("discount", "seed"), [(0.5, 0), (0.7, 1), (0.8, 2)])
def test_costs_that_fade_through_many_scales(discount, seed):
    problem, stationary = discounted(discount, 130, seed)
    solution = problem.solve()
    assert solution.value == pytest.approx(stationary, rel=1e-9)
    assert solution.stats.details["rounds"] <= 10


def test_a_part_that_is_optimal_early_stays_in_the_later_rounds():
    parts = {"slow": discounted(0.5, 60)[0], "quick": chain(5)}
    solution = mc.Joint(parts).solve()
    assert solution.stats.details["rounds"] > 1
    assert solution.value == pytest.approx(np.mean([part.solve().value for part in parts.values()]), rel=1e-9)


@pytest.mark.parametrize("problem", [discounted(0.8, 130)[0], chain(30)], ids=["process", "chain"])
def test_a_network_that_does_not_fit_is_refused(problem):
    with mc.settings.override(memory_limit=1e6):
        problem.replace(epsilon=0.1).solve()
        with pytest.raises(mc.TooLargeError, match="The network of"):
            problem.solve()


def test_a_core_is_refused_while_it_grows():
    with mc.settings.override(memory_limit=2e6), pytest.raises(mc.TooLargeError, match="The core of the linear"):
        discounted(0.8, 130)[0].solve()


@pytest.mark.parametrize("problem", [discounted(0.8, 130)[0], chain(30)], ids=["process", "chain"])
def test_no_core_is_built_once_the_time_is_up(problem):
    with pytest.raises(mc.NotConvergedError, match="time_limit=0") as caught:
        problem.solve(time_limit=0)
    assert caught.value.solution.stats.details == {"dual_steps": 0, "rounds": 0, "core_cells": 0}
