"""New rows and rows of no weight pay the multipliers, also for what no row of the source can do."""

import numpy as np
import pytest
from scipy.special import expit

import mcot_cvx as mc

PRICE, GAIN = 2.0, 0.5
T = mc.Index("t", [0])
SPACES = {
    "table": (lambda: mc.Choice({"on": [0, 1]}), lambda kernel, row: kernel[row, 1]),
    "chain": (
        lambda: mc.Chain({"on": [0, 1]}, transition=np.full((2, 2), 0.5), over=T, start="first"),
        lambda policy, row: policy[row][0][0, 1],
    ),
    "process": (
        lambda: mc.Process({"s": [0]}, {"on": [0, 1]}, transition=[[[1]], [[1]]], over=T, start="first"),
        lambda policy, row: policy[row][0, 0, 1],
    ),
}


@pytest.mark.parametrize("method", ["dual", "conic"])
@pytest.mark.parametrize("epsilon", [1.0, 0.0])
@pytest.mark.parametrize("space", SPACES)
def test_a_price_on_a_load_that_only_other_rows_can_add_to(space, epsilon, method):
    make, chance_of_on = SPACES[space]
    x, y = mc.Source({"power": [0.0, 1.0], "first": [0, 0]}, weights=[1, 0]), make()
    on = y.on if space == "table" else y.on.sum(T)
    overloaded = mc.Soft(mc.total(x.power * on) + 5 <= 4, PRICE)
    problem = mc.Problem(x, y, cost=-GAIN * on, constraints={"cap": overloaded}, epsilon=epsilon)
    solution = problem.solve(method)
    expected = pytest.approx(expit(GAIN - PRICE) if epsilon else 0.0, abs=1e-5)
    assert solution.duals["cap"] == pytest.approx(PRICE, rel=1e-5)
    assert chance_of_on(solution.kernel(), 1) == expected
    assert chance_of_on(solution.policy({"power": [1.0], "first": [0]}), 0) == expected
    assert mc.verify(problem, solution).ok
