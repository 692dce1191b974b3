"""The warm start's error bound.

The paper bounds the error of one slot's multipliers in the next slot by kappa, plus a term for the luck of the
arrivals, plus a term for a wrong forecast. We solve the slot at 8:00 of a generated day until it is kappa over its
cap, which is the most that the stopping rule allows, and simulate the step to 8:15.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import mcot_cvx as mc
from mcot_cvx.fleet import generate_sessions, load_on_arrival
from validation.findings import Claim, Findings, held

NOW, SLOTS, TRIALS = 32, 96, 2000
KAPPA = 10 / 690  # kW a vehicle, as in the paper
SIZES = (250, 1000, 4000, 16000)
SURPRISE = 1.3  # the true rate of arrivals over the forecast's
START = np.arange(SLOTS)


def solve(rows: pd.DataFrame, cap: float) -> tuple[mc.Solution, mc.Moment]:
    x, y, t = mc.Source(rows, weights="count"), mc.Choice({"start": START}), mc.Index("t", START)
    load = mc.total(x.power * mc.window(t, y.start, y.start + x.need))
    problem = mc.Problem(
        x,
        y,
        cost=((y.start - x.arrival) / 4) ** 2,
        allowed=(y.start >= x.earliest) & (y.start + x.need <= x.departure),
        constraints={"cap": load <= cap},
        epsilon=0.1,
    )
    return problem.solve(), load


def profiles(kernel: np.ndarray, rows: pd.DataFrame) -> np.ndarray:
    """Each row's mean load in each slot: the paper's F."""
    age = START[None, :] - START[:, None]
    return np.array(
        [row.power * p @ ((age >= 0) & (age < row.need)) for p, row in zip(kernel, rows.itertuples(), strict=True)]
    )


def simulate(size: int, rng: np.random.Generator) -> pd.DataFrame:
    """For each trial, the error in the next slot and the terms that should bound it, in kW a vehicle."""
    law = generate_sessions(1000, seed=1)
    cap = 0.75 * load_on_arrival(law).max() * size / len(law)
    present = law[law.arrival.between(NOW - 2, NOW) & (law.departure - law.need > NOW)]
    waiting = present.assign(earliest=NOW, count=rng.poisson(size / len(law), len(present))).query("count > 0")
    future = law[law.arrival > NOW].assign(earliest=lambda rows: rows.arrival, count=size / len(law))
    solution, _ = solve(pd.concat([waiting, future], ignore_index=True), cap + KAPPA * size)

    def mean_load(rows: pd.DataFrame) -> np.ndarray:
        return profiles(solution.policy(rows).toarray(), rows)

    def error(load: np.ndarray) -> np.ndarray:
        return np.maximum(load[..., NOW + 1 :], 0).max(axis=-1) / size

    # The next slot at the same multipliers: a waiting vehicle has started or has one start fewer, and some arrive.
    chance, counts = solution.policy(waiting).toarray()[:, NOW], waiting["count"].to_numpy()
    started = profiles(np.tile(START == NOW, (len(waiting), 1)), waiting)
    delayed = mean_load(waiting.assign(earliest=NOW + 1))
    due, later = future[future.arrival == NOW + 1], future[future.arrival > NOW + 1]
    each, rate = mean_load(due), due["count"].to_numpy()
    arrived = rng.poisson(SURPRISE * rate, (TRIALS, len(due))) @ each
    rest = later["count"].to_numpy() @ mean_load(later) + counts @ delayed + arrived - cap
    drawn, average = rng.binomial(counts, chance, (TRIALS, len(waiting))), counts * chance
    return pd.DataFrame(
        {
            "size": size,
            "error": error(rest + drawn @ (started - delayed)),
            "error_at_mean_draws": error(rest + average @ (started - delayed)),
            "arrivals": error(arrived - SURPRISE * rate @ each),
            "forecast": error((SURPRISE - 1) * rate @ each),
            "draws": error((drawn - average) @ (started - delayed)),
            "variance": (SURPRISE * rate / size) @ (each[:, NOW + 1 :] ** 2).sum(axis=1),
        }
    )


def run(folder: Path) -> Findings:
    rng = np.random.default_rng(0)
    trials = pd.concat([simulate(size, rng) for size in SIZES], ignore_index=True)
    bound = KAPPA + trials.arrivals + trials.forecast + 1e-7
    broken = {
        "mean": (trials.error_at_mean_draws > bound).mean(),
        "drawn": (trials.error > bound).mean(),
        "mended": (trials.error > bound + trials.draws).mean(),
    }
    # Chebyshev's bound is V / (N k²). These are the k at which it is 1/2, 1/4 and 1/10.
    chances = np.array([0.5, 0.25, 0.1])
    levels = np.sqrt((trials.variance / trials["size"]).to_numpy()[:, None] / chances)
    seen = pd.DataFrame(trials.arrivals.to_numpy()[:, None] >= levels).groupby(trials["size"]).mean().max()
    slope = np.polyfit(np.log(SIZES), np.log(trials.groupby("size").arrivals.mean()), 1)[0]
    claims = [
        Claim(
            "The bound holds if the waiting vehicles start in their mean numbers",
            "always",
            f"broken in {broken['mean']:.1%} of {len(trials):,} trials",
            held(broken["mean"] == 0),
        ),
        Claim(
            "The bound holds with the random starts of Algorithm 2",
            "always",
            f"broken in {broken['drawn']:.1%}; with a term for the luck of those draws, in {broken['mended']:.1%}",
            held(broken["mended"] == 0, verdict="corrected" if broken["drawn"] else "confirmed"),
        ),
        Claim(
            "Chebyshev's bound on the arrivals' term, with the variance summed over the slots",
            f"chances of at most {', '.join(f'{chance:g}' for chance in chances)}",
            f"at most {', '.join(f'{chance:.4f}' for chance in seen)}",
            held((seen <= chances).all()),
        ),
        Claim(
            "The arrivals' term shrinks with the fleet", "as N^-0.5", f"as N^{slope:.2f}", held(abs(slope + 0.5) < 0.1)
        ),
    ]

    figure = Figure(figsize=(6, 5), layout="constrained")
    axes = figure.subplots()
    for size, group in trials.groupby("size"):
        axes.scatter(bound[group.index[:400]], group.error[:400], s=5, alpha=0.5, label=f"N = {size:,}")
    axes.axline((0, 0), slope=1, color="black", lw=1)
    axes.set(xlabel="the paper's bound (kW a vehicle)", ylabel="error in the next slot (kW a vehicle)")
    axes.legend(frameon=False, markerscale=3)
    figure.savefig(path := folder / "ev_warm_start.png", dpi=110)
    note = f"Arrivals are Poisson, at {SURPRISE} times the forecast's rate. The norm is the largest over the slots."
    return Findings(claims, {path: "Trials with random starts. Those above the line break the bound."}, [note])
