"""Histograms whose bins vanish, and the limits on rare events that they must not blunt."""

import numpy as np
import pytest

import mcot_cvx as mc

GRID = np.linspace(0, 1, 20)
X = mc.Source({"p": GRID})
Y = mc.Choice({"p": GRID})

RARE = {
    "alone": lambda y, bound: mc.E(y.p == 1) <= bound,
    "pinned": lambda y, bound: mc.E(y.p == 1) == bound,
    "as a total": lambda y, bound: mc.total(y.p == 1) <= len(GRID) * bound,
    "among wide caps": lambda y, bound: mc.E(y.p == mc.Index("p", GRID)) <= np.where(GRID == 1, bound, 0.2),
    "among tail limits": lambda y, bound: mc.E(y.p > mc.Index("k", [0.5, 0.8, 0.99])) <= [0.4, 1e-3, bound],
}


def with_rare_event(name, bound, epsilon):
    return mc.Problem(X, Y, cost=(X.p - Y.p) ** 2, constraints={"rare": RARE[name](Y, bound)}, epsilon=epsilon)


@pytest.mark.parametrize("epsilon", [0.05, 0])
@pytest.mark.parametrize("bound", [1e-6, 1e-12])
@pytest.mark.parametrize("name", RARE)
def test_a_limit_on_a_rare_event_is_held_to_its_own_size(name, bound, epsilon):
    problem = with_rare_event(name, bound, epsilon)
    solution = problem.solve()
    assert solution.plan()[:, [-1]].sum() <= bound * (1 + 1e-7)
    assert mc.verify(problem, solution).ok
    tighter = mc.verify(with_rare_event(name, 0.9999 * solution.plan()[:, [-1]].sum(), epsilon), solution)
    assert "constraint 'rare'" in {check.name for check in tighter.failures}
