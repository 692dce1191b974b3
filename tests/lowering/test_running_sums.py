"""A long running sum is an operator, and means what the triangle of ones does."""

from functools import cache

import numpy as np
import pytest

import mcot_cvx as mc
from mcot_cvx.problem import program_of

rng = np.random.default_rng(0)
SLOTS = 520
x = mc.Source({"wish": rng.random(8) * 300, "power": rng.uniform(0.5, 1.5, 8), "site": np.arange(8) % 2})
y = mc.Choice({"start": np.arange(0, SLOTS, 13), "fast": np.arange(40) % 2})
t, backwards, fast = mc.Index("t", range(SLOTS)), mc.Index("t", range(SLOTS)[::-1]), mc.Index("fast", [0, 1])
cost = ((x.wish - y.start) / SLOTS) ** 2

FAMILIES = {
    "indicator": mc.total(y.start == t),
    "window": mc.E(x.power * mc.window(t, y.start, y.start + 8)),
    "signed, in falling order": mc.E((1.05 - x.power) * mc.window(backwards, y.start, y.start + 8)),
    "balance": 0.9 * mc.total(y.start == t) - mc.E(mc.window(t, y.start + 5, y.start + 9)) - 0.001,
    "two indexes": mc.total((y.start == t) * (y.fast == fast)),
}


@cache
def free_and_even():
    return mc.Problem(x, y, cost=cost, epsilon=0.02).solve(), mc.Problem(x, y, cost=0, epsilon=1).solve()


def capped(moment, epsilon):
    """The running sum may be only most of what it would be with no limit."""
    free, even = (solution.evaluate(moment).to_numpy() for solution in free_and_even())
    shape = [len(index) for index in moment.indexes]
    return mc.Problem(
        x, y, cost=cost, constraints={"c": moment <= ((free + even) / 2 + 0.002).reshape(shape)}, epsilon=epsilon
    )


@pytest.mark.parametrize("name", FAMILIES)
def test_it_solves_with_no_triangle(name):
    family = FAMILIES[name]
    problem = capped(family.cumsum("t"), 0.02)
    solution = problem.solve()
    assert program_of(problem).matrix.nnz <= 2 * SLOTS
    assert solution.duals["c"].max() > 0
    assert mc.verify(problem, solution).ok
    members = solution.evaluate(family).to_numpy().reshape(SLOTS, -1)
    np.testing.assert_allclose(solution.evaluate(family.cumsum("t")), members.cumsum(axis=0).ravel(), atol=1e-12)


@pytest.mark.parametrize("method", ["dual", "conic"])
def test_the_linear_programme(method):
    problem = capped(FAMILIES["window"].cumsum(), 0)
    assert mc.verify(problem, problem.solve(method)).ok


def test_a_sum_with_no_operator_is_written_out_or_refused():
    priced = (FAMILIES["indicator"] * np.linspace(1, 2, SLOTS)).cumsum()
    problem = capped(priced, 0.02)
    assert mc.verify(problem, problem.solve()).ok
    with mc.settings.override(memory_limit=5e6):
        assert mc.Problem(x, y, cost=cost, constraints={"c": priced[[100, -1]] <= 12}, epsilon=0.02).solve().gap < 1e-8
        with pytest.raises(mc.TooLargeError, match="fewer members of the running sum"):
            mc.Problem(x, y, cost=cost, constraints={"c": priced <= 12}, epsilon=0.02).solve()
