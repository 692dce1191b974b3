"""The paper's uniform example.

Source and choices are 100 even points on [0, 1], the cost is `(x - y)²`, and the mean of `y` is pinned at 0.25.
The known values come from root finding on the one multiplier, and from HiGHS at epsilon = 0.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import mcot_cvx as mc
from validation.findings import Claim, Findings, held

POINTS = np.linspace(0, 1, 100)
# epsilon: value, transport cost, multiplier
KNOWN = {
    0: (0.0693959800, 0.0693959800, None),
    0.001: (0.0727442780, 0.0697941403, 0.59116130),
    0.01: (0.0918938998, 0.0746483679, 0.61924865),
    1: (0.5876566059, 0.1789172564, 3.79978718),
    1000: (399.96914737, 0.1974733336, 3507.57301),
}


def uniform_problem(epsilon: float) -> mc.Problem:
    x, y = mc.Source({"p": POINTS}), mc.Choice({"p": POINTS})
    return mc.Problem(x, y, cost=(x.p - y.p) ** 2, constraints={"mean": mc.E(y.p) == 0.25}, epsilon=epsilon)


def run(folder: Path) -> Findings:
    reports = {epsilon: mc.verify(uniform_problem(epsilon)) for epsilon in KNOWN}
    claims = [_known_answer(epsilon, report) for epsilon, report in reports.items()]
    limit, problem = uniform_problem(0).solve(), uniform_problem(0.01)
    edge = 1 - np.sqrt(0.5)
    inside = edge**3 / 3 + edge**2 * (1 - edge)
    ours = f"{limit.value:.7f} on the grid; {inside:.7f} on the interval, which the paper's y leaves"
    is_corrected = abs(limit.value - inside) < 0.1 * abs(limit.value - 0.0625)
    claims.append(Claim("The unregularised value d*", "0.0625", ours, held(is_corrected, verdict="corrected")))

    marginal = problem.solve().plan().sum(axis=0)
    mean = marginal @ POINTS
    claims.append(Claim("Mean of y at epsilon = 0.01", "0.25", f"{mean:.9f}", held(abs(mean - 0.25) < 1e-8)))

    epsilons = np.logspace(-3, 3, 37)
    path = [problem.replace(epsilon=epsilon).solve() for epsilon in epsilons]
    used = (np.array([solution.value for solution in path]) - limit.value) / (epsilons * limit.kl)
    ours = f"between {used.min():.0%} and {used.max():.0%} of the bound at {len(path)} epsilons"
    claims.append(Claim("0 <= d_eps - d* <= eps KL(pi_0)", "holds", ours, held(0 <= used.min() <= used.max() <= 1)))
    pictures = {
        _draw_marginal(marginal, folder): "The source and the optimal second marginal at epsilon = 0.01.",
        _draw_path(epsilons, path, limit, folder): "The value and the transport cost against epsilon, with the bound.",
    }
    return Findings(claims, pictures)


def _known_answer(epsilon: float, report: mc.Report) -> Claim:
    errors = {}
    for method, solution in report.solutions.items():
        pairs = zip((solution.value, solution.transport_cost, solution.duals["mean"]), KNOWN[epsilon], strict=True)
        errors[method] = max(abs(ours / known - 1) for ours, known in pairs if known is not None)
    found = ", ".join(f"{method} within {error:.0e}" for method, error in errors.items())
    return Claim(
        f"{'Value, cost and multiplier' if epsilon else 'Value'} at epsilon = {epsilon:g}",
        f"none; known value {KNOWN[epsilon][0]}",
        f"{found}; {report.status}",
        held(report.ok and max(errors.values()) <= 1e-6),
    )


def _draw_marginal(marginal: np.ndarray, folder: Path) -> Path:
    figure, axes = plt.subplots(figsize=(6, 3.6), layout="constrained")
    axes.plot(POINTS, np.ones_like(POINTS), label=r"source $\mu_1$")
    axes.plot(POINTS, marginal * len(POINTS), label=r"optimal marginal $\pi_2$, with mean 0.25")
    axes.set(xlabel="position", ylabel="density", title=r"Uniform example at $\varepsilon = 0.01$")
    return _saved(figure, axes, folder / "uniform_marginal.png")


def _draw_path(epsilons: np.ndarray, path: list[mc.Solution], limit: mc.Solution, folder: Path) -> Path:
    figure, axes = plt.subplots(figsize=(7, 4), layout="constrained")
    axes.plot(
        epsilons, [solution.transport_cost for solution in path], label=r"cost $\langle c, \pi_\varepsilon\rangle$"
    )
    axes.plot(epsilons, [solution.value for solution in path], label=r"value $d_\varepsilon$")
    axes.axhline(limit.value, color="C2", label=r"$d^*$, the linear programme")
    axes.plot(epsilons, limit.value + epsilons * limit.kl, "C3", label=r"bound $d^* + \varepsilon\,KL(\pi_0)$")
    axes.axhline(0.0625, color="grey", linestyle=":", label=r"$d^*$ as printed")
    axes.set(xscale="log", xlim=(1e3, 1e-3), ylim=(0.05, 0.22), xlabel=r"$\varepsilon$", ylabel="cost")
    axes.set_title(r"Convergence as $\varepsilon \to 0$")
    return _saved(figure, axes, folder / "uniform_convergence.png")


def _saved(figure, axes, path: Path) -> Path:
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(path, dpi=130)
    plt.close(figure)
    return path
