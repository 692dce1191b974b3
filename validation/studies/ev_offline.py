"""EV charging, offline.

The paper's fleet arrives between 9:00 and 10:30 and must be full by 17:00, on a grid of 25 times and 20 battery
levels with epsilon 0.03. Every case is solved by both compilers and checked against its declaration.
"""

import itertools
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

import mcot_cvx as mc
from validation.findings import Claim, Findings, held

TIMES = 25  # from 9:00 to 17:00
PER_HOUR = (TIMES - 1) // 8
HOURS = 9 + np.arange(TIMES) / PER_HOUR
BATTERY = np.arange(20) / 20
EPSILON, RAMP = 0.03, 0.2
FULL_CHARGE, SIGNAL, BLACKOUT = 5, 0.2, (12, 13)  # the paper leaves these out
CHOSEN = (
    "The paper leaves out these values, so we chose them. Arrivals are uniform over the five grid times from 9:00 to "
    f"10:20 and the battery levels 0, 0.05, ..., 0.95. An empty battery takes {FULL_CHARGE} hours, and charging "
    "times are rounded up to the 20-minute grid. Consumption is the share of the fleet that is charging. The signal "
    f"is flat at {SIGNAL}. The blackout is from {BLACKOUT[0]}:00 to {BLACKOUT[1]}:00. Delay is in hours, a pause "
    "costs its length in hours squared, and the reference is uniform over the plans that a vehicle may take."
)


def fleet() -> pd.DataFrame:
    table = pd.DataFrame(itertools.product(range(5), BATTERY), columns=["arrival", "battery"])
    return table.assign(need=np.ceil((1 - table.battery) * FULL_CHARGE * PER_HOUR - 1e-9))


def case(unplugging: bool, limits: str) -> tuple[mc.Problem, mc.Moment]:
    """A plan is a start, the slots charged before a pause, and the pause, which is 0 if there is none."""
    slots = TIMES - 1
    plans = [(start, 0, 0) for start in range(slots)]
    if unplugging:
        plans += [(start, out - start, back - out) for start, out, back in itertools.combinations(range(slots), 3)]
    x, y = mc.Source(fleet()), mc.Choice(pd.DataFrame(plans, columns=["start", "first", "pause"]))
    t, end = mc.Index("t", np.arange(slots)), y.start + y.pause + x.need
    load = mc.E(mc.window(t, y.start, end))
    if unplugging:
        load -= mc.E(mc.window(t, y.start + y.first, y.start + y.first + y.pause))

    def between(first: float, last: float) -> mc.Moment:
        return load[(first - 9) * PER_HOUR : (last - 9) * PER_HOUR]

    constraints = (
        {"blackout": between(*BLACKOUT) <= 0} if limits == "blackout" else {"track": between(10, 12) == SIGNAL}
    )
    if limits == "ramp":
        constraints["ramp"] = abs(load.diff(t)) <= RAMP / PER_HOUR
    problem = mc.Problem(
        x,
        y,
        cost=((y.start - x.arrival) ** 2 + y.pause**2) / PER_HOUR**2,
        allowed=(y.start >= x.arrival) & (end <= slots) & (y.first < x.need),
        constraints=constraints,
        epsilon=EPSILON,
    )
    return problem, load


def run(folder: Path) -> Findings:
    findings = Findings(notes=[CHOSEN])
    cases = {
        "tracking": case(False, "track"),
        "tracking with unplugging": case(True, "track"),
        "blackout with unplugging": case(True, "blackout"),
        "tracking with the ramp limit": case(False, "ramp"),
    }
    solutions, loads = {}, {}
    for name, (problem, load) in cases.items():
        solutions[name] = solution = problem.solve()
        loads[name], report = solution.evaluate(load).to_numpy(), mc.verify(problem, max_conic_cells=1e6)
        ours = f"value {solution.value:.7f} over {solution.stats.cells:,} cells"
        verdict = held(report.status == "verified" and {"dual", "conic"} <= set(report.solutions))
        findings.claims.append(Claim(f"Both compilers and the certificate agree: {name}", "", ours, verdict))
    plain, paused, dark, smooth = loads.values()

    refusals = [_is_infeasible(case(False, "blackout")[0], method) for method in ("dual", "conic")]
    left = np.abs(dark[(BLACKOUT[0] - 9) * PER_HOUR : (BLACKOUT[1] - 9) * PER_HOUR]).max()
    difference, steep, gentle = (
        np.abs(plain - paused).max(),
        *(PER_HOUR * np.abs(np.diff(z)).max() for z in (plain, smooth)),
    )
    early = np.abs(plain - paused)[:PER_HOUR].max()
    findings.claims += [
        Claim(
            "A midday blackout needs unplugging",
            "infeasible without it, solved with it",
            f"{sum(refusals)} of 2 compilers find it infeasible without; consumption {left:.0e} with it",
            held(all(refusals) and left < 1e-7),
        ),
        Claim(
            "Unplugging changes the tracking plan most before 10:00",
            "a slight difference before 10:00",
            f"the loads differ by up to {difference:.2f} ({early:.2f} before 10:00); the peak is {plain.max():.2f}",
            held(0 < early == difference, "confirmed" if difference < 0.1 * plain.max() else "differs"),
        ),
        Claim(
            "The ramp limit removes the jump at 12:00",
            f"at most {RAMP} an hour",
            f"steepest change {gentle:.4f} an hour, against {steep:.2f} without it",
            held(gentle <= RAMP + 1e-6 < steep),
        ),
    ]
    findings.pictures[_draw_loads(folder, loads)] = "Consumption in the four cases, beside plugging on arrival."
    findings.pictures[_draw_plans(folder, solutions["tracking"], solutions["tracking with the ramp limit"])] = (
        "When the vehicles that arrive at 10:00 start, by battery level. Each row sums to 1."
    )
    return findings


def _is_infeasible(problem: mc.Problem, method: str) -> bool:
    try:
        problem.solve(method)
    except mc.InfeasibleError as error:
        return error.conflict == {"blackout"}
    return False


def _draw_loads(folder: Path, loads: dict[str, np.ndarray]) -> Path:
    table, slot = fleet(), np.arange(TIMES - 1)[:, None]
    nominal = ((table.arrival.to_numpy() <= slot) & (slot < (table.arrival + table.need).to_numpy())).mean(axis=1)
    figure = Figure(figsize=(10, 6.5), layout="constrained")
    for axes, (name, load) in zip(figure.subplots(2, 2, sharex=True, sharey=True).flat, loads.items(), strict=True):
        axes.stairs(nominal, HOURS, color="grey", label="on arrival")
        if "ramp" in name:
            axes.stairs(loads["tracking"], HOURS, color="C1", label="without the limit")
        axes.stairs(load, HOURS, color="C0", lw=2, label="optimised")
        level, span = (0, BLACKOUT) if "blackout" in name else (SIGNAL, (10, 12))
        axes.hlines(level, *span, color="C3", lw=3, ls=":", label="constraint", zorder=3)
        axes.set(title=name, ylim=(-0.03, 1.15), xlabel="time (h)", ylabel="share of the fleet charging")
        axes.label_outer()
        axes.legend(ncols=4, frameon=False, fontsize="x-small", loc="upper center")
    figure.savefig(path := folder / "ev_offline_loads.png", dpi=110)
    return path


def _draw_plans(folder: Path, plain: mc.Solution, smooth: mc.Solution) -> Path:
    table, start = fleet(), np.arange(TIMES - 1)
    rows = np.flatnonzero(table.arrival == PER_HOUR)
    allowed = (start >= PER_HOUR) & (start + table.need.to_numpy()[rows, None] <= TIMES - 1)
    plans = {
        "μ₁: on arrival": np.tile(start == PER_HOUR, (len(rows), 1)).astype(float),
        "μ₂: the reference": allowed / allowed.sum(axis=1, keepdims=True),
        "optimised": plain.kernel().toarray()[rows],
        "optimised with the ramp limit": smooth.kernel().toarray()[rows],
    }
    figure = Figure(figsize=(12, 3.4), layout="constrained")
    panels = figure.subplots(1, 4, sharey=True)
    for axes, (name, plan) in zip(panels, plans.items(), strict=True):
        mesh = axes.pcolormesh(HOURS, np.append(BATTERY, 1), plan, cmap="Blues", norm=PowerNorm(0.5, 0, 1))
        axes.set(title=name, xlabel="start (h)")
    panels[0].set(ylabel="battery level on arrival")
    figure.colorbar(mesh, ax=panels, label="probability")
    figure.savefig(path := folder / "ev_offline_plans.png", dpi=110)
    return path
