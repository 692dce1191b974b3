"""Entropy pooling by skfolio.

With one row and no cost, MCOT finds the distribution nearest to a prior that meets some views. The scenarios are
500 generated returns of three assets, equally likely under the prior.
"""

from importlib.metadata import version
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import rel_entr

import mcot_cvx as mc
from validation.findings import Claim, Findings, Skipped, held


def run(folder: Path) -> Findings:
    try:
        from skfolio.prior import EntropyPooling
    except ImportError:
        raise Skipped("skfolio is not installed") from None
    draws = np.random.default_rng(0).standard_t(6, (500, 3)) @ [[1, 0.5, 0.2], [0, 1, 0.3], [0, 0, 1]]
    returns = pd.DataFrame(0.01 * draws, columns=["A", "B", "C"])
    x, y = mc.Source({"investor": [0]}), mc.Choice(returns)
    views = {
        "a mean": ({"mean_views": ["A == 0.004"]}, [mc.E(y.A) == 0.004]),
        "a ranking, a floor and a slack cap": (
            {"mean_views": ["B >= A + 0.003", "C >= 0.002", "A <= 0.05"]},
            [mc.E(y.B) >= mc.E(y.A) + 0.003, mc.E(y.C) >= 0.002, mc.E(y.A) <= 0.05],
        ),
        "a mean and a variance": (
            {"mean_views": ["A == 0.002"], "variance_views": ["A == 0.0003"]},
            [mc.E(y.A) == 0.002, mc.E((y.A - 0.002) ** 2) == 0.0003],
        ),
    }
    claims = []
    for name, (theirs, ours) in views.items():
        posterior = EntropyPooling(**theirs).fit(returns).return_distribution_.sample_weight
        divergence = rel_entr(posterior, 1 / len(returns)).sum()
        problem = mc.Problem(x, y, cost=0, constraints={f"view {i}": view for i, view in enumerate(ours)}, epsilon=1)
        for method in ("dual", "conic"):
            solution = problem.solve(method)
            moved = np.abs(solution.plan().toarray()[0] - posterior).sum() / 2
            claims.append(
                Claim(
                    f"The {method} method for {name}",
                    f"none; skfolio {divergence:.8f}",
                    f"{solution.value:.8f}; the posteriors differ by {moved:.0e}",
                    held(abs(solution.value - divergence) < 1e-6 and moved < 1e-5),
                )
            )
    return Findings(claims, notes=[f"skfolio {version('skfolio')}. Posteriors are compared in total variation."])
