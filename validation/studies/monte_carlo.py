"""Monte Carlo.

The sampled method against the closed form and the dual, and how often its standard errors cover the truth.
"""

from pathlib import Path

import numpy as np
from scipy import stats

import mcot_cvx as mc
from mcot_cvx import fleet
from validation.findings import Claim, Findings, held

EPSILON = 0.5


def gaussian_problem(dimensions):
    """The paper's Gaussian example with both sides sampled, and its closed form."""
    steps = np.arange(dimensions)
    apart = np.abs(np.subtract.outer(steps, steps))
    mean_x, cov_x = np.linspace(-0.5, 0.5, dimensions), 0.8 * 0.3**apart
    mean_y, cov_y = np.linspace(0.3, -0.2, dimensions), 0.65 * (-0.2) ** apart
    root = np.linalg.cholesky(cov_x)
    x = mc.SampledSource(lambda rng, n: {"p": mean_x + rng.normal(size=(n, dimensions)) @ root.T})
    y = mc.SampledChoice(lambda rng, n: {"p": rng.normal(size=(n, dimensions))})
    i, j = mc.Index("i", steps), mc.Index("j", steps)
    constraints = {
        "mean": mc.E(y.p[i]) == mean_y,
        "second": mc.E(y.p[i] * y.p[j]) == cov_y + np.outer(mean_y, mean_y),
    }
    problem = mc.Problem(x, y, cost=mc.sqdist(x.p, y.p) / 2, constraints=constraints, epsilon=EPSILON)
    return problem, mc.gaussian_closed_form(mean_x, cov_x, mean_y, cov_y, epsilon=EPSILON)


def scores(found, truth):
    """The errors of the value and of the multipliers, in standard errors. `truth` is a closed form or a Solution.

    A multiplier that is zero in both is left out: it would count as a success for nothing.
    """
    if isinstance(truth, mc.Solution):
        exact = _flat(truth.duals)
    else:
        exact = _flat({"mean": truth.mean_multiplier, "second": truth.second_moment_multiplier})
    duals, errors = _flat(found.duals), _flat(found.duals_stderr)
    is_priced = np.maximum(np.abs(exact), np.abs(duals)) > 1e-6 * np.abs(exact).max()
    return (found.value - truth.value) / found.value_stderr, (duals - exact)[is_priced] / errors[is_priced]


def _flat(by_name):
    return np.concatenate([np.ravel(values) for values in by_name.values()])


def _cases():
    """By title: a problem, its true answer and the number of seeds."""
    grid = np.linspace(0, 1, 100)
    x, y = mc.Source({"p": grid}), mc.Choice({"p": grid})
    uniform = mc.Problem(x, y, cost=(x.p - y.p) ** 2, constraints={"mean": mc.E(y.p) == 0.25}, epsilon=0.01)
    sessions = fleet.generate_sessions(500)
    charging, _ = fleet.charging_problem(sessions, *fleet.usual_limits(sessions))
    return {
        "Uniform example": (uniform, uniform.solve(), 100),
        "500 vehicles, cap and ramp": (charging, charging.solve(), 30),
        "Gaussian, 5 dimensions": (*gaussian_problem(5), 30),
    }


def run(folder: Path) -> Findings:
    findings, drawn = Findings(), {}
    for title, (problem, truth, seeds) in _cases().items():
        values, duals = [], []
        for seed in range(seeds):
            found = problem.solve("sampled", seed=seed, progress=False)
            value, multipliers = scores(found, truth)
            values.append(value)
            duals.extend(multipliers)
            if not seed:
                findings.claims.append(_agreement(title, found, truth, value, multipliers))
        findings.claims.append(_coverage(title, np.array(values), np.array(duals)))
        drawn[f"{title}\n{seeds} seeds"] = values, duals
    findings.pictures[_picture(drawn, folder)] = (
        "Errors of the sampled method in its own standard errors, against the quantiles of Student's t with 19 "
        "degrees of freedom. Honest standard errors put the points on the diagonal."
    )
    return findings


def _agreement(title, found, truth, value, multipliers):
    worst = np.abs(multipliers).max()
    ours = (
        f"value {found.value:.4f} ± {found.value_stderr:.4f}, exactly {truth.value:.4f}; "
        f"multipliers within {worst:.1f} standard errors"
    )
    return Claim(
        f"Monte Carlo finds the optimum: {title}", "proposed, not run", ours, held(abs(value) < 4 and worst < 5)
    )


def _coverage(title, values, duals):
    shares = [(np.abs(errors) <= 2).mean() for errors in (values, duals)]
    least = stats.binom.ppf(1e-3, len(values), 0.94) / len(values)  # fewer would be a one in a thousand chance
    ours = f"{shares[0]:.0%} of values and {shares[1]:.0%} of multipliers, over {len(values)} seeds"
    return Claim(f"Two standard errors cover about 94%: {title}", "", ours, held(min(shares) >= least))


def _picture(drawn, folder):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 3.8), layout="constrained")
    panels = figure.subplots(1, len(drawn), sharex=True, sharey=True)
    for axes, (title, (values, duals)) in zip(panels, drawn.items(), strict=True):
        axes.axline((0, 0), slope=1, color="0.6", linewidth=1)
        for label, errors, marker in (("multipliers", duals, "."), ("value", values, "x")):
            expected = stats.t.ppf((np.arange(len(errors)) + 0.5) / len(errors), 19)
            axes.plot(expected, np.sort(errors), marker, markersize=4, label=label)
        axes.set(title=title, xlabel="expected quantile")
    panels[0].set_ylabel("error / standard error")
    panels[0].legend()
    figure.savefig(path := folder / "monte_carlo.png", dpi=130)
    return path
