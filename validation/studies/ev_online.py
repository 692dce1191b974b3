"""EV charging, online.

ElaadNL's sessions of 2019 under the paper's protocol, with a cap of 650 kW. The paper has one test day and does not
say which, so ours are the mean ± the standard deviation over the days that the seeds pick, carry-over included.
"""

import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import mcot_cvx as mc
from mcot_cvx import ev
from validation.findings import Claim, Findings, held
from validation.real_data import elaadnl_file

CAP, RAMP = 650, 100
# The constants of `guarded` were chosen on seeds 100 to 109.
TARGET_SEEDS, SEEDS, RAMP_SEEDS = 20, 10, 5
UNITS = {"over_cap_kwh": "kWh over", "peak_kw": "kW peak", "mean_delay_minutes": "min delay"}


class Runs:
    """The schedules of one policy on several days."""

    def __init__(self, days: list[ev.Day], policy: str, **options: object) -> None:
        started = time.process_time()
        self.schedules = [ev.replay(day, cap=CAP, policy=policy, seed=i, **options) for i, day in enumerate(days)]
        self.seconds = (time.process_time() - started) / len(days)
        self.figures = pd.DataFrame([schedule.summary for schedule in self.schedules])

    def text(self, rows: int | None = None) -> str:
        return ", ".join(f"{spread(self.figures[name][:rows])} {unit}" for name, unit in UNITS.items())

    @property
    def rejected(self) -> pd.Series:
        return 100 * self.figures.rejected / self.figures.vehicles


def spread(values: pd.Series) -> str:
    return f"{values.mean():.1f} ± {values.std():.1f}"


def skewed(day: ev.Day) -> ev.Day:
    """The planner expects 30% fewer vehicles before noon, and 30% more after it."""
    sessions = day.forecast.sessions
    return replace(
        day, forecast=ev.Forecast(sessions, day.forecast.weights * np.where(sessions.arrival < 12, 0.7, 1.3))
    )


def foresight(day: ev.Day) -> dict[str, float]:
    """The linear programme with every arrival known: the least overload, and then the least squared delay."""
    problem, load = ev.day_problem(day, cap=CAP, soft=True, epsilon=0)
    solution = problem.solve()
    over = np.maximum(solution.evaluate(load) - CAP, 0).sum() * day.slot_minutes / 60
    return {"over": over, "delay": day.slot_minutes * solution.evaluate(mc.E(problem.y.start - problem.x.arrival))}


def run(folder: Path) -> Findings:
    sessions = ev.read_sessions(elaadnl_file())
    days = [ev.stacked_day(sessions, seed) for seed in range(TARGET_SEEDS)]
    ev.replay(days[0], cap=CAP)  # compiles what has not been
    capped = {policy: Runs(days, policy) for policy in ev.POLICIES}
    ramped = {policy: Runs(days[:RAMP_SEEDS], policy, ramp=RAMP) for policy in ("paper", "guarded")}
    misled = Runs([skewed(day) for day in days[:SEEDS]], "paper")
    strict = {policy: Runs(days[:SEEDS], policy, reject=True) for policy in ("paper", "iocs", "guarded")}
    best = pd.DataFrame(map(foresight, days))

    paper, guarded = capped["paper"], capped["guarded"]
    means = ["over_cap_kwh", "mean_delay_minutes"]
    over, delay = guarded.figures[means].mean() / paper.figures[means].mean()
    before, after = paper.figures.mean_delay_minutes[:SEEDS], misled.figures.mean_delay_minutes
    claims = [
        Claim("Vehicles on the test day", "674 or 713", spread(paper.figures.vehicles), "measured"),
        Claim("The power levels overstate the energy", "", f"by {days[0].overstatement:.0%}", "measured"),
        Claim(
            f"The cap, by `paper` ({TARGET_SEEDS} seeds)",
            "small peaks above it; 11 min delay",
            f"{paper.text()}; over the cap on {(paper.figures.over_cap_kwh > 0).sum()} days",
            "measured",
        ),
        *(
            Claim(f"The cap, by `{name}`", "", capped[name].text(), "measured")
            for name in ("on-arrival", "iocs", "guarded")
        ),
        Claim(
            "The cap, with perfect foresight",
            "",
            f"{spread(best.over)} kWh over, which no policy can avoid; {spread(best.delay)} min delay",
            held(
                all((best.over <= runs.figures.over_cap_kwh + 1e-4).all() for runs in capped.values()),
                verdict="measured",
            ),
        ),
        Claim(
            "`guarded` has at most 0.35 of `paper`'s overload at 1.3 times its delay",
            "",
            f"{over:.2f} of the overload at {delay:.2f} times the delay",
            held(over <= 0.35 and delay <= 1.3),
        ),
        *(
            Claim(
                f"The cap with a ramp of {RAMP} kW/h, by `{name}` ({RAMP_SEEDS} seeds)",
                "smoother, with irregularities and a slight excess" * (name == "paper"),
                f"{runs.text()}; the steps pass the limit by {spread(_over_ramp(runs))} kW in all, against "
                f"{spread(_over_ramp(capped[name]))} without it",
                "measured",
            )
            for name, runs in ramped.items()
        ),
        Claim(
            f"A forecast skewed by 30% adds a little delay ({SEEDS} seeds)",
            "from 11 to 12 min",
            f"from {spread(before)} to {spread(after)} min",
            held(1 < after.mean() / before.mean() < 1.25),
        ),
        Claim(
            "The overload with a forecast skewed by 30%",
            "very close to the unskewed load",
            f"{spread(misled.figures.over_cap_kwh)} kWh over, against {spread(paper.figures.over_cap_kwh[:SEEDS])}",
            "measured",
        ),
        Claim(
            f"MCOT turns fewer away than IOCS ({SEEDS} seeds)",
            "3.4% against 4.9%",
            "{}% against {}%; `guarded` {}%".format(*(spread(runs.rejected) for runs in strict.values())),
            held(strict["paper"].rejected.mean() < strict["iocs"].rejected.mean()),
        ),
        Claim(
            "With rejection the cap is hard",
            "",
            f"highest load {(peak := max(runs.figures.peak_kw.max() for runs in strict.values())):g} kW",
            held(peak <= CAP),
        ),
        Claim(
            "Processor time for a day",
            "",
            f"`guarded` {guarded.seconds:.2f} s ({ramped['guarded'].seconds:.2f} s with the ramp), "
            f"`paper` {paper.seconds:.2f} s",
            "measured",
        ),
    ]
    panels = {
        "the cap": {name: capped[name] for name in ("paper", "guarded")},
        f"the cap and a ramp of {RAMP} kW/h": ramped,
        "a forecast skewed by 30%": {"paper": paper, "paper, misled": misled},
        "with rejection": strict,
    }
    return Findings(claims, {_draw(folder, panels): "The test day of seed 0."})


def _over_ramp(runs: Runs) -> pd.Series:
    loads = (schedule.load.load for schedule in runs.schedules[:RAMP_SEEDS])
    return pd.Series([(load.diff().abs() - RAMP / 4).clip(lower=0).sum() for load in loads])


def _draw(folder: Path, panels: dict[str, dict[str, Runs]]) -> Path:
    figure = Figure(figsize=(11, 7), layout="constrained")
    colours = {"paper": "C1", "guarded": "C0"}
    for axes, (title, panel) in zip(figure.subplots(2, 2, sharex=True, sharey=True).flat, panels.items(), strict=True):
        first = panel["paper"].schedules[0]
        axes.step(first.load.time, first.on_arrival, where="post", color="0.7", lw=1, label="on arrival")
        for name, runs in panel.items():
            load = runs.schedules[0].load
            axes.step(load.time, load.load, where="post", color=colours.get(name, "C2"), lw=1.2, label=name)
        axes.axhline(CAP, color="C3", ls="--", lw=1)
        axes.set(title=title, xlabel="hours from midnight", ylabel="kW", xlim=(0, 30), xticks=range(0, 31, 3))
        axes.label_outer()
        axes.legend(frameon=False, loc="lower center", ncols=2)
    figure.savefig(path := folder / "ev_online.png", dpi=110)
    return path
