"""One try at a day's limits."""

from typing import NamedTuple

import numpy as np

import mcot_cvx as mc
from mcot_cvx.ev.ahead.relaxed import Job, declare
from mcot_cvx.ev.checks import Array
from mcot_cvx.ev.slots import NOISE

_TOL = 1e-6
_ANY_GAP = 1e12  # so wide that the first schedule within the limits ends the search


class Attempt(NamedTuple):
    starts: Array | None  # within the limits
    is_impossible: bool = False  # proved so


def attempt(job: Job, is_any_enough: bool = False) -> Attempt:
    """Starts within the limits, with little squared delay unless any will do. Either way the same limits are met."""
    site, fleet = job.site, job.fleet
    if site.admits(job.load(fleet.arrival)):
        return Attempt(fleet.arrival)
    if site.over_cap(np.maximum(job.base + fleet.firm_load(len(job.base)), fleet.power.max())).any():
        return Attempt(None, is_impossible=True)
    reachable = job.limited(_reachable(site.cap, job.unit), site.step and _reachable(site.step, job.unit))
    problem = declare(reachable, epsilon=0.0, is_merged=False)[0]
    try:
        return Attempt(np.array(problem.assign(gap=_ANY_GAP if is_any_enough else None, progress=False).choice))
    except (mc.InfeasibleError, mc.NotConvergedError) as error:
        return Attempt(None, isinstance(error, mc.InfeasibleError))


def nearest(job: Job) -> Array:
    """Starts that pass the limits by little."""
    return np.array(declare(job, epsilon=0.0, soft=True, is_merged=False)[0].assign(progress=False).choice)


def prices(job: Job, epsilon: float, soft: bool) -> dict[str, Array]:
    """By limit, squared hours of delay per kW in each slot."""
    try:
        solution = declare(job, epsilon, soft)[0].solve(tol=_TOL, progress=False)
    except (mc.InfeasibleError, mc.NotConvergedError):
        if soft:
            raise
        return prices(job, epsilon, soft=True)  # on the very edge of feasibility the prices have no bound
    slots = range(len(job.base))
    return {name: duals.reindex(slots, fill_value=0.0).to_numpy() for name, duals in solution.duals.items()}


def _reachable(limit: float, unit: float | None) -> float:
    """The most that a load within a limit can be, which tightens the bound that split vehicles give."""
    return limit + NOISE / 2 if unit is None else float(np.floor((limit + NOISE / 2) / unit) * unit)
