"""Whole assignments, beside HiGHS on the whole integer programme for the same time."""

import numpy as np

from mcot_cvx.backends.highs import LinearProgram
from mcot_cvx.config import thread_count
from mcot_cvx.fleet import charging_problem, generate_sessions, usual_limits
from validation.bench.exact import fleet_programme
from validation.bench.peers import SLOTS
from validation.bench.timing import Line, duration, once


def _ours(sessions, gap):
    return charging_problem(sessions, *usual_limits(sessions))[0].assign(gap=gap, progress=False)


def _highs(sessions, seconds):
    """The mean cost of the best assignment that HiGHS finds, or infinity."""
    cost, ramps, steepest, equalities, sides, bounds = fleet_programme(sessions, *usual_limits(sessions))
    program = LinearProgram(cost, equalities, sides, sides, *bounds.T, np.arange(len(cost)) < len(cost) - SLOTS)
    program.add_rows(ramps, -np.inf, steepest)
    return program.solve(seconds).value / len(sessions)


def assign_fleet():
    _ours(generate_sessions(5000), 0.05)  # compiles the kernels
    for vehicles, gap, most in [(5000, 0.01, 15), (100_000, 0.001, 60)]:
        sessions = generate_sessions(vehicles)
        seconds, found = once(lambda sessions=sessions, gap=gap: _ours(sessions, gap))
        peer = _highs(sessions, seconds)
        yield Line(
            f"One start each for a fleet of {vehicles:,}",
            duration(seconds),
            "HiGHS in that time: " + (f"{peer / found.bound - 1:.2%} above" if peer < np.inf else "none found"),
            f"{found.cost / found.bound - 1:.3%} above the bound",
            f"{gap:.1%} in under {most} s",
            found.cost <= (1 + gap) * found.bound and seconds < most,
            f"{thread_count()}, 1",
        )


CASES = [assign_fleet]
