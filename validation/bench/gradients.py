"""Gradients in large Parameters, against the solve that they follow."""

from functools import partial

import cvxpy as cp
import numpy as np

import mcot_cvx as mc
from validation.bench.timing import Line, duration, seconds_for

_MOST_SOLVES = 3
_STEP = 1e-4


def _table(rows, choices, limit):
    rng = np.random.default_rng(0)
    x = mc.Source({"p": rng.uniform(size=rows)})
    y = mc.Choice({"p": np.linspace(0, 1, choices), "n": np.arange(choices)})
    cost = mc.Parameter("v", np.subtract.outer(x.p.values, y.p.values) ** 2 + rng.uniform(0, 0.1, (rows, choices)))
    powers = mc.E(y.p ** mc.Index("k", [1, 2, 3]))
    arguments = {
        "three moments": {"constraints": {"c": powers == [0.45, 0.27, 0.19]}},
        "a pinned marginal": {"constraints": {"c": mc.E(y.n == mc.Index("j", range(choices))) == 1 / choices}},
        "a penalty": {"penalties": {"c": mc.Penalty(powers - 0.2, cp.sum_squares)}},
    }[limit]
    return partial(mc.Problem, x, y, cost=cost, epsilon=0.05, **arguments), mc.E(x.p * y.p)


def _process():
    rng = np.random.default_rng(0)
    t = mc.Index("t", range(48))
    moves = [0.7 * np.roll(np.eye(30), step, 1) + 0.3 * np.eye(30) for step in (-1, 1)]
    x = mc.Source({"first": rng.integers(30, size=200), "kw": rng.uniform(1, 2, 200)})
    y = mc.Process({"level": np.linspace(0, 1, 30)}, {"on": [0, 1]}, transition=moves, over=t, start="first")
    cost = ((y.level - 0.7) ** 2 + mc.Parameter("v", rng.uniform(0, 0.1, 48)) * y.on * x.kw).sum(t)
    cap = {"cap": mc.E(x.kw * y.on) <= 0.7}
    return partial(mc.Problem, x, y, cost=cost, constraints=cap, epsilon=0.1), mc.E(y.level.sum(t))


def _line(work, declare, moment):
    problem = declare()
    solution = problem.solve()
    value = problem.parameters["v"].value
    move = np.random.default_rng(1).normal(size=value.shape)
    ahead, behind = (problem.solve(parameters={"v": value + h * move}, tol=1e-11) for h in (_STEP, -_STEP))
    expected = (ahead.evaluate(moment) - behind.evaluate(moment)) / (2 * _STEP)
    np.testing.assert_allclose(mc.sensitivity(solution, "v", moment) @ move.ravel(), expected, rtol=1e-3)
    solve, of_value, of_moment = seconds_for(
        lambda: declare().solve(),
        lambda: mc.sensitivity(solution, "v"),
        lambda: mc.sensitivity(solution, "v", moment),
    )
    result = f"{of_moment / solve:.1f} solves of {duration(solve)}; that of the value takes {of_value / solve:.1f}"
    is_met = max(of_value, of_moment) <= _MOST_SOLVES * solve
    return Line(f"The gradient of a moment in {work}", duration(of_moment), "", result, "at most 3 solves", is_met)


def gradients():
    for rows, choices, limit in [
        (50, 20, "three moments"),
        (50, 20, "a penalty"),
        (1000, 1000, "three moments"),
        (1000, 1000, "a pinned marginal"),
    ]:
        yield _line(f"a {rows:,} × {choices:,} cost matrix, with {limit}", *_table(rows, choices, limit))


def process_gradient():
    yield _line("48 prices, for 200 heaters with 30 states under a cap", *_process())


CASES = [gradients, process_gradient]
