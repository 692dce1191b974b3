"""A real day of charging.

The 575 ElaadNL sessions that start on a weekday of March 2019, stacked on one day of 96 slots. Each start is
delayed as little as a cap and a ramp limit allow. The known values come from L-BFGS-B on the dual and Clarabel on
the primal, written without this package, and from HiGHS at epsilon = 0.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import mcot_cvx as mc
from mcot_cvx import fleet
from validation.findings import Claim, Findings, held
from validation.real_data import KNOWN_VALUES, LOWEST_CAP, real_day


def run(folder: Path) -> Findings:
    sessions, claims, loads = real_day(), [], {}
    before = fleet.load_on_arrival(sessions)
    for (cap, ramp, epsilon), known in KNOWN_VALUES.items():
        problem, load = fleet.charging_problem(sessions, cap, ramp, epsilon)
        report = mc.verify(problem)
        limits = f"{cap} kW cap" + (f", {ramp} kW ramp" if ramp else "")
        values = {method: solution.value for method, solution in report.solutions.items()}
        ours = ", ".join(f"{method} {value:.7f}" for method, value in values.items()) + f"; {report.status}"
        is_right = report.ok and all(abs(value - known) <= 1e-6 for value in values.values())
        claims.append(Claim(f"Value with {limits}, epsilon = {epsilon}", f"none; known {known}", ours, held(is_right)))
        if epsilon == 0.1:
            loads[limits] = {method: solution.evaluate(load) for method, solution in report.solutions.items()}
    capped, _ = fleet.charging_problem(sessions, 450)
    for name, ours, known in [
        ("Allowed cells", capped.solve().stats.cells, 5618),
        ("Peak when all plug in on arrival, kW", before.max(), 630.5),
        ("Lowest feasible cap, kW", capped.tightest_bound("cap"), LOWEST_CAP),
    ]:
        claims.append(Claim(name, f"none; known {known}", f"{ours:.8g}", held(abs(ours - known) < 1e-5)))
    caption = "The load before and after. Lines are the dual method's and dots the conic method's."
    return Findings(claims, {_draw(before, loads, folder): caption})


def _draw(before: np.ndarray, loads: dict, folder: Path) -> Path:
    figure, axes = plt.subplots(figsize=(9, 4.4), layout="constrained")
    hours = (np.arange(96) + 0.5) / 4
    axes.fill_between(hours, before, step="mid", color="0.85", label="plug in on arrival")
    for colour, (limits, by_method) in enumerate(loads.items()):
        for method, load in by_method.items():
            style = {"drawstyle": "steps-mid", "label": limits} if method == "dual" else {"ls": "", "marker": "."}
            axes.plot(hours, load, color=f"C{colour}", markersize=4, **style)
    axes.axhline(450, color="C3", linestyle="--", linewidth=1, label="cap")
    axes.set(xlim=(0, 24), ylim=(0, None), xticks=range(0, 25, 3), xlabel="hour (UTC)", ylabel="load (kW)")
    axes.set_title(r"575 ElaadNL sessions at $\varepsilon = 0.1$")
    axes.legend(loc="upper left")
    figure.savefig(path := folder / "real_day.png", dpi=130)
    plt.close(figure)
    return path
