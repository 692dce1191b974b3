"""Problems that are large enough to be merged or to go by axes, with features drawn at random, alone and in a Joint.

Each is held against its twin, whose cost has a ready matrix of zeros added, in which no structure can be seen. The twin
is declared afresh for each setting of the Parameters, so it also shows up anything stale in a problem solved again.
"""

import pickle

import numpy as np
import pandas as pd
import pytest

import mcot_cvx as mc
from mcot_cvx.lowering.merging import MergedProgram
from mcot_cvx.problem import program_of
from mcot_cvx.spaces.table.lowering.grid import GridPopulation

SIZES = {"merged rows": (10_000, 4), "merged choices": (4, 10_000), "grid": (22**2, 21**2)}
START = {"price": 1.0, "reach": 0.95, "tilt": 0.5, "power": 1.0, "cap": 0.0}


def table(rng, size, is_grid):
    """`noise` differs from row to row, and a problem reads it only through a condition."""
    side = round(size**0.5) if is_grid else min(size, 5)
    places = (
        np.divmod(np.arange(size), side) if is_grid else rng.permuted(np.tile(np.arange(size) % side, (2, 1)), axis=1)
    )
    columns = {"u": places[0] / side, "v": (places[1] / side).astype(rng.choice(["float32", "float64"]))}
    columns["team"] = pd.array(np.resize(["a", "b"], size), dtype=str(rng.choice(["object", "string", "category"])))
    columns["noise"] = rng.random(size)
    weights = 0.1 + rng.random(size)
    if size > 4:
        weights[rng.random(size) < 0.1] = 0
    return pd.DataFrame(columns).iloc[rng.permutation(size)], weights / weights.sum()


def declared(structure, seed, is_twin):
    """The problem, that or a Joint around it, and a moment that neither reads."""
    rng = np.random.default_rng([seed, list(SIZES).index(structure)])
    is_grid = structure == "grid"
    x, y = (
        kind(*table(rng, size, is_grid)) for kind, size in zip((mc.Source, mc.Choice), SIZES[structure], strict=True)
    )
    price, reach, tilt, power, cap = (mc.Parameter(name, value) for name, value in START.items())
    fee = y.noise if is_grid else (x.noise > 0.5) * (y.noise > 0.3)
    cost = price * (x.u - y.u) ** 2 + abs(x.v - y.v) + 0.1 * fee
    if is_twin:
        cost = cost + mc.matrix(np.zeros(SIZES[structure]), x, y)
    others = {
        "histogram": mc.Soft(mc.E(y.noise <= mc.Index("edge", [0.2, 0.6])) == [0.3, 0.5], 0.3),
        "stack": mc.Soft(mc.stack([mc.E(y.v > k / 10) for k in range(8)]) <= 0.4, 0.2),
        "teams": abs(mc.E(y.team == "a") - 0.55) <= 0.02,
    }
    if not is_grid:
        others["groups"] = mc.Soft(mc.E(y.v * x.u, by=x.team) >= 0.3, 0.5)
    constraints = {name: entry for name, entry in others.items() if rng.random() < 0.6}
    constraints["cap"] = mc.E(y.u**power) <= 0.3 + cap
    support = {"allowed": y.u <= reach, "reference": 1 + tilt * y.v}
    problem = mc.Problem(x, y, cost=cost, constraints=constraints, epsilon=0.1, **support)
    whole = problem
    if seed % 2:
        a, b = mc.Source({"p": [1, 2]}, weights=[0.3, 0.2]), mc.Choice({"p": [0, 1, 2]})
        small = mc.Problem(a, b, cost=(a.p - b.p) ** 2, epsilon=0.1)
        whole = mc.Joint({"large": problem, "small": small}, constraints={"both": mc.E(y.v) + mc.E(b.p) <= 1.2})
    return problem, whole, mc.total(x.noise * y.noise + (y.u - x.u), by=x.team)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("structure", SIZES)
def test_each_reading_is_that_of_the_cells_whatever_was_solved_before(structure, seed):
    problem, whole, moment = declared(structure, seed, is_twin=False)
    program = program_of(problem)
    assert isinstance(program.population, GridPopulation) if structure == "grid" else isinstance(program, MergedProgram)
    whole.solve()
    rng = np.random.default_rng(seed)
    changed = {"price": 2.0, "reach": 0.7, "tilt": 3.0, "power": 1.2, "cap": 0.02}
    values = {}
    for name in rng.permutation(list(changed))[:2].tolist():
        values[name] = changed[name]
        found = pickle.loads(pickle.dumps(whole.solve(parameters=values)))
        _, twin, twin_moment = declared(structure, seed, is_twin=True)
        expected = twin.solve(parameters=values)
        assert (found.value, found.kl) == pytest.approx((expected.value, expected.kl), abs=1e-6)
        assert found.stats.cells == expected.stats.cells

    np.testing.assert_allclose(found.evaluate(moment), expected.evaluate(twin_moment), atol=1e-6)
    np.testing.assert_allclose(found.std(moment), expected.std(twin_moment), rtol=1e-5)
    cap = "cap" if whole is problem else "large.cap"
    rates = mc.sensitivity(found, cap, moment), mc.sensitivity(expected, cap, twin_moment)
    np.testing.assert_allclose(*rates, atol=1e-5)
    own, theirs = (each if whole is problem else each.parts["large"] for each in (found, expected))
    assert abs(own.kernel() - theirs.kernel()).max() < 1e-6
