"""POT's Wasserstein barycentres.

A barycentre is a Joint whose parts have equal marginals, with each part's weights summing to its coefficient. POT's
`barycenter` regularises by the entropy of each plan. That differs by a constant from our divergence if the Choice's
weights are even, so the two have the same optimum. At epsilon = 0 the peer is POT's linear programme.
"""

from pathlib import Path

import numpy as np

import mcot_cvx as mc
from validation.findings import Claim, Findings, Skipped, held

POINTS = 25
COEFFICIENTS = np.array([0.23, 0.35, 0.42])  # no two weigh as much as the third, which leaves ties at epsilon = 0


def barycentre(points, histograms, epsilon):
    """The Joint, and the marginal of its first part."""
    site = mc.Index("site", range(len(points)))
    parts, marginals = {}, []
    for number, weights in enumerate(histograms * COEFFICIENTS[:, None]):
        x, y = mc.Source({"at": points}, weights), mc.Choice({"at": points, "site": np.arange(len(points))})
        parts[f"histogram {number}"] = mc.Problem(x, y, cost=mc.sqdist(x.at, y.at), epsilon=epsilon)
        marginals.append(mc.E(y.site == site))
    equal = {f"equal {number}": marginals[number] == marginals[0] for number in range(1, len(marginals))}
    return mc.Joint(parts, constraints=equal), marginals[0]


def run(folder: Path) -> Findings:
    try:
        import ot
    except ImportError:
        raise Skipped("POT is not installed") from None
    rng = np.random.default_rng(0)
    points, histograms = rng.uniform(size=(POINTS, 2)), rng.dirichlet(np.ones(POINTS), len(COEFFICIENTS))
    costs, claims = ot.dist(points, points), []
    for epsilon in (1, 0.1, 0.03, 0):
        if epsilon:
            settings = {"method": "sinkhorn_log", "numItermax": 10_000, "stopThr": 1e-10}
            theirs = ot.barycenter(histograms.T, costs, epsilon, COEFFICIENTS, **settings)
        else:
            theirs = ot.lp.barycenter(histograms.T, costs, COEFFICIENTS, solver="highs-ds").clip(0)
        theirs /= theirs.sum()
        plans = [
            ot.sinkhorn(each, theirs, costs, epsilon, **settings) if epsilon else ot.emd(each, theirs, costs)
            for each in histograms
        ]
        cost = COEFFICIENTS @ [np.sum(plan * costs) for plan in plans]
        joint, marginal = barycentre(points, histograms, epsilon)
        for method in ("dual", "conic"):
            solution = joint.solve(method)
            moved = np.abs(solution.evaluate(marginal) - theirs).sum() / 2
            claims.append(
                Claim(
                    f"The {method} method at epsilon = {epsilon}",
                    f"none; POT's transport cost {cost:.9f}",
                    f"{solution.transport_cost:.9f}; the barycentres differ by {moved:.0e}",
                    held(abs(solution.transport_cost / cost - 1) < 1e-5 and moved < 1e-5),
                )
            )
    return Findings(claims, notes=[f"POT {ot.__version__}. Barycentres are compared in total variation."])
