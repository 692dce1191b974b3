"""When no schedule meets the limits: the lowest ones that can be met."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

import mcot_cvx as mc
from mcot_cvx.ev.ahead.attempt import attempt
from mcot_cvx.ev.ahead.exact import search
from mcot_cvx.ev.ahead.relaxed import Job, declare
from mcot_cvx.ev.checks import Array

Limit = Literal["cap", "ramp"]

_RAISES = {"cap": 0.005 * 2.0 ** np.arange(9), "ramp": 0.04 * 2.0 ** np.arange(7)}  # shares of the bound


class LimitsError(mc.InfeasibleError):
    """No schedule meets a day's limits.

    Attributes
    ----------
    cap, ramp
        Limits in kW and kW/h that a schedule was found for, raised no more than was needed. One that need not
        change is as it was given. `cap` is None if no cap would do.
    """

    cap: float | None
    ramp: float | None


@dataclass(frozen=True)
class _Lowest:
    limit: Limit
    found: float  # in kW or kW/h; a schedule meets it
    bound: float  # no schedule meets a lower one

    def __str__(self) -> str:
        name, unit = ("cap", "kW") if self.limit == "cap" else ("ramp limit", "kW/h")
        text = f"lowest feasible {name} is {self.found:.10g} {unit}"
        if self.found <= self.bound * (1 + 2e-4) + 0.01:
            return text
        return f"{text}, as far as the search could find (none below {math.floor(100 * self.bound) / 100:.10g} can be)"


def explain(job: Job, epsilon: float) -> LimitsError:
    """Raise the cap if that can be enough; otherwise the ramp limit, and the cap too if it fails on its own."""
    site = job.site
    ramp = None if site.step is None else round(site.step / site.slot, 9)
    asked = f"the cap of {site.cap:.10g} kW" + ("" if ramp is None else f" with the ramp limit of {ramp:.10g} kW/h")
    if (cap := _lowest(job, "cap", epsilon)) is not None:
        raised = [cap]
        advice = f"The {cap}." if ramp is None else f"With that ramp limit, the {cap}."
    else:
        alone = attempt(flat := job.limited(site.cap, None), epsilon)
        raised = (
            [] if alone is not None and flat.site.admits(job.load(alone.starts)) else [_surely(flat, "cap", epsilon)]
        )
        raised.append(_surely(job.limited(raised[0].found if raised else site.cap, None), "ramp", epsilon))
        advice = "No higher cap was found to be enough. " + (
            f"With no ramp limit, the {raised[0]}. " * (len(raised) - 1) + f"With that cap, the {raised[-1]}."
        )
    given, found = {"cap": site.cap, "ramp": ramp}, {str(entry.limit): entry.found for entry in raised}
    found = {name: max(value, given[name] or 0.0) for name, value in found.items()}
    conflict = set(found)
    if ramp is not None and cap is not None and attempt(job.limited(site.cap, None), epsilon) is not None:
        conflict.add("ramp")
    elif conflict == {"cap", "ramp"}:
        conflict = {"ramp"}
    relaxation = {name: value - (given[name] or 0.0) for name, value in found.items()}
    error = LimitsError(f"No schedule meets {asked}. {advice}", frozenset(conflict), relaxation)
    error.cap, error.ramp = found.get("cap", site.cap), found.get("ramp", ramp)
    return error


def _surely(job: Job, limit: Limit, epsilon: float) -> _Lowest:
    if (lowest := _lowest(job, limit, epsilon)) is None:
        raise mc.NotConvergedError(f"No schedule meets the limits, and the search for a {limit} that does failed.")
    return lowest


def _lowest(job: Job, limit: Limit, epsilon: float) -> _Lowest | None:
    """The lowest value of one limit while the other holds. None if the other cannot be met."""
    per_unit = 1.0 if limit == "cap" else 1 / job.site.slot

    def measured(starts: Array) -> float:
        load = job.load(starts)
        return _up(per_unit * (load if limit == "cap" else np.abs(np.diff(load))).max(), 0.01)

    def limited(value: float) -> Job:
        return job.limited(value, job.site.step) if limit == "cap" else job.limited(job.site.cap, value / per_unit)

    outcome = search(job, limit)
    if outcome.bound == np.inf:
        return None
    if outcome.starts is not None and measured(outcome.starts) <= per_unit * outcome.bound * 1.002 + 0.01:
        return _Lowest(limit, measured(outcome.starts), per_unit * outcome.bound)
    try:
        bound = per_unit * max(outcome.bound, _split_bound(job, limit))
    except mc.InfeasibleError:
        return None
    best = math.inf if outcome.starts is None else measured(outcome.starts)
    # Each value is tried just as a plan would try it, so the one that is named can be asked for.
    floor = max(bound, job.site.cap) if limit == "cap" else max(bound, 0.1 * per_unit * job.fleet.power.min())
    for value in dict.fromkeys(_up(floor * (1 + share), per_unit * (job.unit or 0.01)) for share in _RAISES[limit]):
        if value >= best:
            break
        tried = attempt(trial := limited(value), epsilon)
        if tried is not None and trial.site.admits(job.load(tried.starts)):
            return _Lowest(limit, value, bound)
    if best == math.inf and (limit == "ramp" or job.site.step is None):
        # With no other limit, or one that is known to hold, some schedule exists; its own figure can be met.
        tried = attempt(job.limited(float(job.load(job.fleet.arrival).max()), None) if limit == "cap" else job, epsilon)
        best = math.inf if tried is None else measured(tried.starts)
    return None if best == math.inf else _Lowest(limit, best, bound)


def _split_bound(job: Job, limit: Limit) -> float:
    """The lowest limit if a vehicle could be split between starts, in kW or in kW a slot."""
    problem, load, _ = declare(job, epsilon=0.0)
    if limit == "ramp":
        problem = problem.replace(constraints={"cap": load <= job.site.cap, "ramp": abs(load.diff()) <= 0})
    bound = float(np.max(problem.tightest_bound(limit)))
    return max(bound, float(job.fleet.power.max())) if limit == "cap" else bound


def _up(value: float, unit: float) -> float:
    return round(math.ceil(round(math.ceil(value / unit - 1e-6) * unit * 100, 6)) / 100, 2) or 0.01
