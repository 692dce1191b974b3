import numpy as np
import pytest

import mcot_cvx as mc

GRID = np.linspace(0, 1, 21)
x = mc.Source({"v": GRID, "site": np.array(["north", "south", "west"])[np.arange(21) % 3]})
y = mc.Choice({"v": GRID, "spike": np.r_[1 + GRID[:-1], 1e12]})
k = mc.Index("k", [1, 2])
mean, powers = mc.E(y.v), mc.E(y.v**k)


def declared(constraints, **others):
    strength = {} if "kl_budget" in others else {"epsilon": 0.05}
    return mc.Problem(x, y, **{"cost": (x.v - y.v) ** 2, "constraints": constraints, **strength, **others})


def failure(problem, method="dual", **options):
    with pytest.raises(mc.InfeasibleError) as caught:
        problem.solve(method, **options)
    return caught.value
