"""Every public call, on small and large problems of several shapes, beside the solve itself. The widest gap is first.

The seed is the day's number, so that no input stays long enough to be tuned to. `MCOT_CVX_SEED` repeats a run.
"""

import os
import signal
import subprocess
import sys
import tempfile
from contextlib import contextmanager, suppress
from datetime import date
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

import mcot_cvx as mc
from mcot_cvx import fleet
from validation.bench import chain, process, reading
from validation.bench.timing import Line, duration, once

SEED = int(os.environ.get("MCOT_CVX_SEED") or date.today().toordinal())
_PATIENCE = 6  # seconds for one call
_RUNS = 2  # the first may load or compile something


class Example(NamedTuple):
    """A problem whose limit is the Parameter "share": at 1 it binds, and at 0.01 no plan meets it."""

    problem: mc.Problem
    moment: mc.Moment
    rows: dict  # a few new agents


def vehicles(count, share):
    sessions = fleet.generate_sessions(count, SEED)
    peak = fleet.load_on_arrival(sessions).max()
    return Example(*fleet.charging_problem(sessions, 0.8 * peak * share), sessions[:10])


def clinics(count, share):
    rng = np.random.default_rng(SEED)
    homes = rng.random((count, 2))
    x, y = mc.Source({"at": homes}), mc.Choice({"at": rng.random((count // 5, 2)), "site": range(count // 5)})
    visits = mc.total(y.site == mc.Index("site", range(count // 5)))
    problem = mc.Problem(x, y, cost=mc.sqdist(x.at, y.at), constraints={"room": visits <= 6 * share}, epsilon=0.02)
    return Example(problem, visits, {"at": homes[:10]})


def applicants(count, share):
    rng = np.random.default_rng(SEED)
    group = np.arange(count) % 4
    rows = {"score": rng.normal(0.3 * group), "group": group}
    x, y = mc.Source(rows), mc.Choice({"grade": [0, 1, 2]})
    refused = mc.E(y.grade < 2, by=x.group)
    constraints = {"refused": refused <= 0.8 * share, "budget": mc.E(y.grade) <= 0.7}
    problem = mc.Problem(x, y, cost=(x.score - y.grade) ** 2, constraints=constraints, epsilon=0.1)
    return Example(problem, refused, {name: column[:10] for name, column in rows.items()})


def thermostats(count, share):
    free, load = chain.declare(count, steps=24 if count < 100 else 144)
    problem = free.replace(constraints={"cap": load <= 0.7e-3 * count * share})
    return Example(problem, load, {"state": [20, 30], "kw": [2.0, 2.2]})


def heaters(count, share):
    rng = np.random.default_rng(SEED)
    rows = {"state": rng.integers(35, 70, count), "kw": rng.choice([2.0, 2.5, 3.0], count)}
    free = process.declare(rows, np.arange(24 if count < 100 else 144))
    load = mc.E(free.x.kw * free.y.on)
    return Example(free.replace(constraints={"cap": load <= 0.7 * share}), load, {"state": [40, 60], "kw": [2.0, 2.2]})


# For each shape, its small and its large number of rows.
SHAPES = {
    vehicles: (100, 50_000),
    clinics: (50, 2000),
    applicants: (100, 200_000),
    thermostats: (20, 10_000),
    heaters: (20, 10_000),
}


def _explain(example, solution):
    with suppress(mc.InfeasibleError):
        example.problem.solve(parameters={"share": 0.01}, warm_start=False)
        raise AssertionError("an infeasible problem was solved")


def _solve(example, solution, **options):
    return example.problem.solve(warm_start=False, **options)


def _tightest_bound(example, solution):
    return example.problem.tightest_bound(next(iter(example.problem.constraints)))


CALLS = {
    "`solve`, conic": partial(_solve, method="conic"),
    "`solve`, gradient": partial(_solve, method="gradient"),
    "`solve`, sampled": partial(_solve, method="sampled"),
    "`solve`, epsilon 0": lambda example, solution: example.problem.replace(epsilon=0).solve(warm_start=False),
    "`solve`, infeasible": _explain,
    "`assign`": lambda example, solution: example.problem.assign(),
    "`tightest_bound`": _tightest_bound,
    "`verify`": lambda example, solution: mc.verify(example.problem, solution),
    "`sensitivity`": lambda example, solution: mc.sensitivity(solution, "share", example.moment),
    "`sweep` of five": lambda example, solution: mc.sweep(example.problem, "share", np.linspace(1.1, 1, 5)),
    "`evaluate`": lambda example, solution: solution.evaluate(example.moment),
    "`policy`": lambda example, solution: solution.policy(example.rows),
    "`sample`": lambda example, solution: solution.sample(SEED),
    "`to_frame`": lambda example, solution: solution.to_frame(),
}
_SMALL_ONLY = {"`solve`, conic"}  # the ground truth, which other cases time at size


class _OutOfPatience(KeyboardInterrupt):
    """Stops a call as Ctrl-C would."""


@contextmanager
def _patience():
    def stop(*_):
        raise _OutOfPatience

    signal.signal(signal.SIGALRM, stop)
    signal.alarm(_PATIENCE)
    try:
        yield
    finally:
        signal.alarm(0)


def _seconds(call, prepare):
    """The best time of `call(*prepare())`, and a remark. Each run has a new problem, so nothing is remembered."""
    times = []
    for _ in range(_RUNS):
        arguments = prepare()
        try:
            with _patience():
                times.append(once(partial(call, *arguments))[0])
        except _OutOfPatience:
            continue
        except mc.NotConvergedError:
            return _PATIENCE, "did not converge; "
    return (min(times), "") if times else (_PATIENCE, "stopped; ")


def _beside(work, seconds, peer_name, peer, remark=""):
    gap = seconds / peer
    return gap, Line(work, duration(seconds), f"{peer_name}: {duration(peer)}", f"{remark}{gap:.3g}× the time")


def gaps_of(shape, count, names):
    def solved():
        example = shape(count, mc.Parameter("share", 1.0))
        return example, example.problem.solve()

    solved()
    solve, _ = _seconds(solved, tuple)
    for name in names:
        with suppress(mc.ModelError):  # not every call takes every kind of choice
            seconds, remark = _seconds(CALLS[name], solved)
            yield _beside(f"{name}: {count:,} {shape.__name__}", seconds, "the solve", solve, remark)


def _widest_first(gaps):
    return [line for _, line in sorted(gaps, key=lambda gap: -gap[0])]


def calls():
    gaps = []
    with mc.settings.override(memory_limit=4e9):
        for shape, (small, large) in SHAPES.items():
            gaps += gaps_of(shape, small, CALLS)
            gaps += gaps_of(shape, large, [name for name in CALLS if name not in _SMALL_ONLY])
    yield Line(f"Every call, with seed {SEED}", "")
    yield from _widest_first(gaps)


_SCRIPT = """
from mcot_cvx.fleet import *
sessions = generate_sessions({count}, {seed})
problem, load = charging_problem(sessions, 0.8 * load_on_arrival(sessions).max())
"""


def _run(*arguments):
    return once(partial(subprocess.run, [sys.executable, *map(str, arguments)], capture_output=True, check=True))[0]


def commands():
    """Each in a new process, beside a script that imports the package and solves a small fleet."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        script = partial(_SCRIPT.format, seed=SEED)
        solve = min(_run("-c", script(count=100) + "problem.solve()") for _ in range(2))
        runs = {"`demo`": ["demo", "--out", folder / "demo"]}
        for count in (100, 2000):
            (folder / f"{count}.py").write_text(script(count=count))
            runs[f"`verify`: {count:,} vehicles"] = ["verify", folder / f"{count}.py"]
        for count in (5000, 100_000):
            export = folder / f"{count}.csv"
            reading.sessions(count, SEED).to_csv(export, index=False)
            limits = ["--cap", 20 + count / 80, "--date", "2020-03-04"]
            runs[f"`ev inspect`: {count:,} sessions"] = ["ev", "inspect", export]
            for command in ("plan", "replay"):
                for mode in ([], ["--flexible"]):
                    work = f"`{' '.join(['ev', command, *mode])}`: {count:,} sessions"
                    runs[work] = ["ev", command, export, *mode, *limits, "--out", folder / str(len(runs))]
        gaps = [_beside(work, _run("-m", "mcot_cvx", *run), "a script", solve) for work, run in runs.items()]
    yield from _widest_first(gaps)


CASES = [calls, commands]
