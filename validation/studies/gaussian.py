"""The Gaussian closed form.

The cost is `|x - y|² / 2`, the reference is `N(0, I)`, and the mean and covariance of `y` are pinned. The paper gives
the kernel for a given multiplier. `gaussian_closed_form` gives the optimum, and is held against both compilers on
grids: 25 × 25 choices on [-6, 6]² in two dimensions, and 241 on [-6, 6] in one.
"""

from dataclasses import replace
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.linalg import sqrtm

import mcot_cvx as mc
from validation.findings import Claim, Findings, held
from validation.gaussian_grids import GaussianOnGrid, gaussian_source

MEAN_X, COV_X = np.array([1.0, 0.0]), np.array([[1, 0.3], [0.3, 0.5]])
MEAN_Y, COV_Y = np.array([0.3, -0.2]), np.array([[0.8, 0.2], [0.2, 0.6]])
KNOWN_VALUE = 1.1003107251  # at epsilon = 0.5


def run(folder: Path) -> Findings:
    value = mc.gaussian_closed_form(MEAN_X, COV_X, MEAN_Y, COV_Y, epsilon=0.5).value
    verdict = held(abs(value - KNOWN_VALUE) < 1e-10)
    claims = [Claim("Closed form at epsilon = 0.5", f"none; known {KNOWN_VALUE}", f"{value:.10f}", verdict)]
    plane = GaussianOnGrid(*gaussian_source(MEAN_X, COV_X), MEAN_Y, COV_Y, np.linspace(-6, 6, 25))
    skewed = replace(plane, points=np.random.default_rng(0).exponential(0.7, (12, 2)), weights=np.ones(12))
    for name, example in {"a Gaussian source": plane, "a skewed source": skewed}.items():
        for method in ("dual", "conic"):
            errors = example.errors(example.problem(0.5).solve(method))
            ours = "off by " + ", ".join(f"{error:.0e} ({figure})" for figure, error in errors.items())
            verdict = held(errors["value"] < 1e-6 and max(errors.values()) < 1e-4)
            claims.append(Claim(f"The {method} method on a grid, for {name}", "a Gaussian kernel", ours, verdict))

    bures = (np.sum((MEAN_X - MEAN_Y) ** 2) + np.trace(COV_X + COV_Y - 2 * sqrtm(COV_X @ COV_Y))) / 2
    small = mc.gaussian_closed_form(MEAN_X, COV_X, MEAN_Y, COV_Y, epsilon=1e-9).value
    ours = f"{small:.8f} at epsilon = 1e-9, against {bures:.8f}"
    claims.append(Claim("The limit is the Bures-Wasserstein cost", "none", ours, held(0 < small - bures < 1e-7)))

    line = GaussianOnGrid(
        *gaussian_source(MEAN_X[:1], COV_X[:1, :1], 5), MEAN_Y[:1], COV_Y[:1, :1], np.linspace(-6, 6, 241)
    )
    limit, epsilons = line.problem(0).solve(), np.logspace(-5, 0, 16)
    on_grid = np.array([line.problem(epsilon).solve(tol=1e-10).value for epsilon in epsilons]) - limit.value
    exact = np.array([line.exact(epsilon).value for epsilon in epsilons]) - line.exact(0).value
    used = on_grid / (epsilons * limit.kl)
    ours = f"between {used.min():.0%} and {used.max():.0%} of the bound"
    verdict = held(0 <= used.min() <= used.max() <= 1 + 1e-5)  # the solvers' tolerance over the smallest bound
    claims.append(Claim("0 <= d_eps - d_0 <= eps KL(pi_0) on a grid", "holds", ours, verdict))
    slope = np.diff(exact / epsilons)[0] / np.diff(-np.log(epsilons))[0]
    ours = f"KL(pi_0) is infinite; the excess is {slope:.3f} eps log(1/eps) + O(eps)"
    claims.append(
        Claim("The same off the grid", "a finite bound", ours, held(abs(slope - 0.5) < 1e-3, verdict="corrected"))
    )
    caption = "In one dimension. On a grid the excess over epsilon stops at KL(pi_0). Off it, it grows without limit."
    return Findings(claims, {_draw(epsilons, on_grid, exact, limit.kl, folder): caption})


def _draw(epsilons: np.ndarray, on_grid: np.ndarray, exact: np.ndarray, kl: float, folder: Path) -> Path:
    figure, axes = plt.subplots(figsize=(6.5, 4), layout="constrained")
    axes.plot(epsilons, exact / epsilons, label="closed form")
    axes.plot(epsilons, on_grid / epsilons, "o", markersize=4, label="dual method on a grid")
    axes.axhline(kl, color="C3", linestyle="--", label=r"the grid's bound, $KL(\pi_0)$")
    axes.set(xscale="log", xlabel=r"$\varepsilon$", ylabel=r"$(d_\varepsilon - d_0)\,/\,\varepsilon$")
    axes.set_title("What regularisation adds to the Gaussian example")
    axes.invert_xaxis()
    axes.legend()
    figure.savefig(path := folder / "gaussian_limit.png", dpi=130)
    plt.close(figure)
    return path
