"""One try at a day's limits: solve, round, repair, and search exactly if that is not enough."""

from dataclasses import dataclass

import numpy as np

import mcot_cvx as mc
from mcot_cvx.ev.ahead.exact import Goal, search
from mcot_cvx.ev.ahead.relaxed import Job, declare
from mcot_cvx.ev.ahead.rounding import balanced_starts, hasten, repair
from mcot_cvx.ev.checks import Array

_TOL = 1e-6
_FEW_STARTS = 300  # so few that the exact search takes no time, and is run even if local moves meet the limits


@dataclass(frozen=True)
class Attempt:
    starts: Array  # within the limits, or as near as was found
    prices: dict[str, Array]  # by limit, squared hours of delay per kW in each slot


def attempt(job: Job, epsilon: float, soft: bool = False) -> Attempt | None:
    """None if it is proved that no schedule meets the limits, which with `soft` is never."""
    if (
        not soft
        and job.site.over_cap(np.maximum(job.base + job.fleet.firm_load(len(job.base)), job.fleet.power.max())).any()
    ):
        return None
    problem, _, rows = declare(job, epsilon, soft)
    try:
        solution = problem.solve(tol=_TOL, progress=False)
    except mc.InfeasibleError:
        return None
    except mc.NotConvergedError:
        if soft:
            raise
        # On the very edge of feasibility the prices have no bound. Soft limits give them one.
        solution = declare(job, epsilon, soft=True)[0].solve(tol=_TOL, progress=False)
    slots = len(job.base)
    prices = {name: duals.reindex(range(slots), fill_value=0.0).to_numpy() for name, duals in solution.duals.items()}
    if job.site.admits(job.load(job.fleet.arrival)):
        return Attempt(job.fleet.arrival, prices)
    starts = repair(job, balanced_starts(solution.kernel()[rows]), prices)
    if not job.site.admits(job.load(starts)):
        outcome = search(job, "delay")
        if outcome.bound == np.inf and not soft:
            return None
        if outcome.starts is not None:
            starts = outcome.starts
        elif outcome.bound < np.inf:
            # The searches that name a lowest limit, so that a limit once named is met when it is asked for.
            goals: tuple[Goal, ...] = ("cap",) if job.site.step is None else ("cap", "ramp")
            for goal in goals:
                found = search(job, goal).starts
                if found is not None and job.site.admits(job.load(found)):
                    starts = found
                    break
    elif (starts > job.fleet.arrival).any() and (job.fleet.latest - job.fleet.arrival).sum() <= _FEW_STARTS:
        exact = search(job, "delay", known=starts).starts
        starts = starts if exact is None else exact
    return Attempt(hasten(job, starts), prices)
