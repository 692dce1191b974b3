"""Sets and penalties that do not separate, on thousands of members."""

from functools import partial

import numpy as np

import mcot_cvx as mc
from validation.bench.timing import once, within


def _on_a_marginal(size, name):
    import cvxpy as cp

    rng = np.random.default_rng(0)
    x, y = mc.Source({"at": rng.random((size, 2))}), mc.Choice({"at": 0.8 * rng.random((size, 2)), "j": range(size)})
    shares = mc.E(y.j == mc.Index("k", range(size)))
    given = {
        "ball": {"constraints": {"near": mc.Convex(shares, lambda m: cp.norm(size * m - 1) <= 0.05 * size**0.5)}},
        "peak": {"penalties": {"peak": mc.Penalty(shares, lambda m: 0.01 * size * cp.max(m))}},
    }
    return mc.Problem(x, y, cost=mc.sqdist(x.at, y.at), epsilon=0.05, **given[name])


def _cvar_view(size):
    import cvxpy as cp

    losses, tail = np.random.default_rng(0).standard_t(5, size), cp.Variable(size)
    x, y = mc.Source({"investor": [0]}), mc.Choice({"j": range(size)})
    bound = 1.3 * np.sort(losses)[-size // 20 :].mean()
    view = mc.Convex(
        mc.E(y.j == mc.Index("k", range(size))),
        lambda p: [tail >= 0, tail <= p / 0.05, cp.sum(tail) == 1, losses @ tail >= bound],
    )
    return mc.Problem(x, y, cost=0, constraints={"view": view}, epsilon=1)


def convex_terms():
    for work, declare, size in (
        ("2,000 × 2,000, a norm ball on the marginal", partial(_on_a_marginal, name="ball"), 2000),
        ("2,000 × 2,000, `cp.max` of the marginal", partial(_on_a_marginal, name="peak"), 2000),
        ("A CVaR view on 8,312 scenarios, with a variable for each", _cvar_view, 8312),
    ):
        declare(500).solve(progress=False)
        yield within(work, once(lambda declare=declare, size=size: declare(size).solve(progress=False))[0], 5)


CASES = [convex_terms]
