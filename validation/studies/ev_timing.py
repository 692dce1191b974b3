"""EV charging against PDMP.

Everyone arrives at 9:00 with one of 20 battery levels, must be full by 17:00, and the fleet tracks a flat signal, on
finer and finer grids of time. The baseline solves an HJB equation inside a stochastic loop.
"""

import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import mcot_cvx as mc
from validation import pdmp
from validation.findings import Claim, Findings, held

GRIDS = (25, 50, 100, 200, 400, 600)
BATTERY = np.arange(20) / 20
HOURS, SPEED, SIGNAL, TOLERANCE, EPSILON = 8, 0.2, 0.3, 0.02, 0.03
STEPS = (0.1, 0.2, 0.3)
RUNS = 10
CHOSEN = (
    f"Our choices: an empty battery takes {1 / SPEED:g} hours, and {SIGNAL:.0%} of the fleet is to be charging from "
    f"9:00 to 13:00. PDMP simulates {pdmp.TRAJECTORIES:,} trajectories an iteration, stops at a root mean square "
    f"error of {TOLERANCE}, and is given the fastest of the step sizes {STEPS} on each grid. MCOT is timed from the "
    "declaration to the load, with tol=1e-3. The two do not solve the same problem: PDMP may pause a charge and only "
    f"penalises an unfilled battery. Times are processor time, the mean of {RUNS} runs after a warm-up."
)


def signal(steps: int) -> np.ndarray:
    return np.where(np.arange(steps) < steps // 2, SIGNAL, np.nan)


def by_mcot(steps: int) -> np.ndarray:
    x = mc.Source({"need": np.ceil((1 - BATTERY) / SPEED * steps / HOURS - 1e-9)})
    y, t = mc.Choice({"start": np.arange(steps)}), mc.Index("t", np.arange(steps))
    load = mc.E(mc.window(t, y.start, y.start + x.need))
    problem = mc.Problem(
        x,
        y,
        cost=(y.start * HOURS / steps) ** 2,
        allowed=y.start + x.need <= steps,
        constraints={"track": load[: steps // 2] == SIGNAL},
        epsilon=EPSILON,
    )
    return problem.solve(tol=1e-3, progress=False).evaluate(load).to_numpy()


def by_pdmp(steps: int, step: float, seed: int) -> np.ndarray:
    return pdmp.track(signal(steps), BATTERY, HOURS, SPEED, TOLERANCE, step, seed).load


def _timed(steps: int, method: partial) -> dict[str, float]:
    started = time.process_time()
    load = method()
    seconds = time.process_time() - started
    return {"steps": steps, "seconds": seconds, "error": float(np.sqrt(np.nanmean((load - signal(steps)) ** 2)))}


def run(folder: Path) -> Findings:
    by_mcot(GRIDS[0]), by_pdmp(GRIDS[0], STEPS[0], 0)
    rows = []
    for steps in GRIDS:
        step = min(STEPS, key=lambda step: _timed(steps, partial(by_pdmp, steps, step, RUNS))["seconds"])
        for seed in range(RUNS):
            rows.append(_timed(steps, partial(by_mcot, steps)) | {"method": "MCOT"})
            rows.append(_timed(steps, partial(by_pdmp, steps, step, seed)) | {"method": "PDMP"})
    runs = pd.DataFrame(rows)
    seconds = runs.groupby(["method", "steps"]).seconds.agg(["mean", "std"])
    errors, ratio = runs.groupby("method").error.max(), seconds["mean"]["PDMP"] / seconds["mean"]["MCOT"]

    figure = Figure(figsize=(6.5, 4), layout="constrained")
    axes = figure.subplots()
    for method in ("MCOT", "PDMP"):
        axes.errorbar(GRIDS, seconds["mean"][method], seconds["std"][method], marker="o", capsize=3, label=method)
    axes.set(xlabel="points in time", ylabel="processor time (s)", ylim=(0, None))
    axes.legend(frameon=False)
    figure.savefig(path := folder / "ev_timing.png", dpi=110)

    times = "; ".join(
        f"{steps} points: {seconds['mean']['MCOT', steps]:.3f} s against {seconds['mean']['PDMP', steps]:.3f} s"
        for steps in (GRIDS[0], GRIDS[-1])
    )
    claims = [
        Claim(
            "Both methods track the flat signal",
            "",
            f"root mean square error at most {errors['MCOT']:.0e} (MCOT) and {errors['PDMP']:.3f} (PDMP)",
            held(errors.max() <= TOLERANCE),
        ),
        Claim(
            "MCOT is faster than PDMP on the finer half of the grids",
            "on every grid",
            f"on {(ratio > 1).sum()} of {len(GRIDS)} grids ({times})",
            held((ratio.iloc[len(GRIDS) // 2 :] > 1).all(), "confirmed" if (ratio > 1).all() else "differs"),
        ),
    ]
    return Findings(claims, {path: "Time to track the signal, with one standard deviation over the runs."}, [CHOSEN])
