"""The parts of a Joint send signals, and their draws add up to its spread."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import mcot_cvx as mc

T = mc.Index("t", range(4))
ROWS = {
    "cars": pd.DataFrame({"kw": [3.0, 7, 7, 11], "site": list("abab"), "weight": [1, 2, 1, 3]}),
    "heaters": pd.DataFrame({"kw": [2.0, 3], "site": list("bc"), "weight": [5, 4], "first": [0, 1]}),
    "pumps": pd.DataFrame({"kw": [1.0, 4], "site": list("ac"), "weight": [2, 1], "first": [1, 0]}),
}
LIMITS = {
    "cap": lambda total: total(None) <= 32,
    "ramp": lambda total: abs(total(None).diff()) <= 4,
    "sites": lambda total: total("site") <= 16,
}


def fleet(name, rows, epsilon=0.3):
    """Its Problem, with a constraint of its own, and each agent's load."""
    x = mc.Source(rows, weights="weight")
    if name == "cars":
        y = mc.Choice({"start": range(4)})
        on, cost = mc.window(T, y.start, y.start + 1), y.start
    elif name == "heaters":
        moves = [[[1, 0], [0.5, 0.5]], [[0.1, 0.9], [0, 1]]]
        y = mc.Process({"warm": [0, 1]}, {"on": [0, 1]}, transition=moves, over=T, start="first")
        on, cost = y.on, -mc.after(y.warm).sum(T)
    else:
        y = mc.Chain({"on": [0, 1]}, transition=[[0.7, 0.3], [0.4, 0.6]], over=T, start="first")
        on, cost = y.on, -y.on.sum(T)
    own = {"own": mc.Soft(mc.E(on)[0] <= 0.1, price=0.2)}
    return mc.Problem(x, y, cost=cost, constraints=own, epsilon=epsilon), x.kw * on


def solved(limit, epsilon=0.3):
    fleets = {name: fleet(name, rows, epsilon) for name, rows in ROWS.items()}

    def total(by):
        first, *others = (mc.total(draw, by=by) for _, draw in fleets.values())
        return sum(others, first)

    parts = {name: problem for name, (problem, _) in fleets.items()}
    return mc.Joint(parts, constraints={"grid": LIMITS[limit](total)}).solve(), total


def dense(policy, row):
    return policy[[row]].toarray() if sparse.issparse(policy) else policy.marginals(row).to_numpy()


@pytest.mark.parametrize(("limit", "epsilon"), [("cap", 0.3), ("ramp", 0.3), ("sites", 0.3), ("cap", 0)])
def test_a_device_of_each_part_finds_the_central_kernel(limit, epsilon):
    solution, _ = solved(limit, epsilon)
    assert solution.duals["grid"].max() > 1e-4
    for name, rows in ROWS.items():
        part = solution.parts[name]
        problem, draw = fleet(name, rows.iloc[[1]].assign(weight=1), epsilon)
        shared = {"grid": LIMITS[limit](lambda by, draw=draw: mc.total(draw, by=by))}
        found = problem.replace(constraints=problem.constraints | shared).respond(json.dumps(part.signal()))
        central = part.policy() if epsilon else part.policy(rows)
        np.testing.assert_allclose(dense(found, 0), dense(central, 1), atol=1e-9)


def test_the_whole_has_no_signal():
    with pytest.raises(mc.ModelError, match=r"parts\['cars'\]\.signal\(\)"):
        solved("cap")[0].signal()


def test_the_spread_is_that_of_all_the_parts_draws():
    solution, total = solved("cap")
    days = 4000
    rng = np.random.default_rng(0)
    loads = np.zeros((days, 4))
    for name, rows in ROWS.items():
        drawn = solution.parts[name].sample(rng, rows=pd.concat([rows] * days, ignore_index=True))
        on = np.eye(4)[drawn.start] if name == "cars" else drawn.on.to_numpy()
        loads += np.einsum("i,dit->dt", rows.kw * rows.weight, on.reshape(days, len(rows), 4))
    np.testing.assert_allclose(solution.std(total(None)), loads.std(axis=0), rtol=0.05)
    np.testing.assert_allclose(solution.std(total("site").sum()), loads.sum(axis=1).std(), rtol=0.05)
