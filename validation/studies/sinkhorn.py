"""POT's Sinkhorn.

With one indicator per choice the moments pin the whole marginal, and MCOT is ordinary entropic optimal transport.
The problem moves 40 weighted points in the plane to 30. At epsilon = 0 the peer is POT's network simplex.
"""

from pathlib import Path

import numpy as np
from scipy.special import rel_entr

import mcot_cvx as mc
from validation.findings import Claim, Findings, Skipped, held


def run(folder: Path) -> Findings:
    try:
        import ot
    except ImportError:
        raise Skipped("POT is not installed") from None
    rng = np.random.default_rng(0)
    here, there = rng.uniform(size=(40, 2)), rng.uniform(size=(30, 2))
    first, second = rng.dirichlet(np.full(40, 3)), rng.dirichlet(np.full(30, 3))
    x, y = mc.Source({"at": here}, first), mc.Choice({"at": there, "number": np.arange(30)}, second)
    pinned = {"marginal": mc.E(y.number == mc.Index("j", range(30))) == second}
    costs, claims = ot.dist(here, there), []
    for epsilon in (1, 0.05, 0.005, 0):
        if epsilon:
            plan = ot.sinkhorn(first, second, costs, epsilon, "sinkhorn_log", numItermax=100_000, stopThr=1e-13)
        else:
            plan = ot.emd(first, second, costs)
        value = np.sum(plan * costs) + epsilon * rel_entr(plan, np.outer(first, second)).sum()
        problem = mc.Problem(x, y, cost=mc.sqdist(x.at, y.at), constraints=pinned, epsilon=epsilon)
        for method in ("dual", "conic") if epsilon else ("conic",):
            solution = problem.solve(method)
            moved = np.abs(solution.plan().toarray() - plan).sum() / 2
            claims.append(
                Claim(
                    f"The {method} method at epsilon = {epsilon}",
                    f"none; POT {value:.9f}",
                    f"{solution.value:.9f}; the plans differ by {moved:.0e}",
                    held(abs(solution.value / value - 1) < 1e-6 and moved < 1e-5),
                )
            )
    return Findings(claims, notes=[f"POT {ot.__version__}. Plans are compared in total variation."])
