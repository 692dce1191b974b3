"""A day that is known in advance: its start times and prices or, if no schedule meets the limits, the lowest that can.

The lowest limit is found by bisection, between the bound that split vehicles give and a limit that a schedule meets.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd

import mcot_cvx as mc
from mcot_cvx.ev.checks import Array
from mcot_cvx.ev.schedule import LimitsError, Schedule
from mcot_cvx.ev.slots import Fleet, Site, padded
from mcot_cvx.ev.starts.outcome import schedule_of
from mcot_cvx.ev.starts.problem import Attempt, Job, attempt, declare, nearest, prices

Limit = Literal["cap", "ramp"]

_FINEST = 0.01  # kW or kW/h: limits are named to this
_SHARE = 0.4  # of the way up from a limit that failed to one that was met: the next to try. A failure takes longer
_MOST_UNDECIDED = 2  # tries that neither find a schedule nor prove that there is none
_NEAR = 0.005  # of a limit: after such a try, one that is lower by less is not worth another
_WINDOW_DAYS = 2  # so that every night lies within a window


def plan_starts(
    sessions: Sequence[Hashable],
    fleet: Fleet,
    base: Array,
    site: Site,
    soft: bool,
    epsilon: float,
    tell: Callable[[str], None],
) -> Schedule:
    job = Job.of(fleet, base, site)
    tell("Planning")
    starts, is_impossible = attempt(job)
    if is_impossible and not soft:
        tell("Looking for the lowest feasible limits")
        raise _explain(job)
    if starts is None:
        starts = nearest(job)
    schedule = schedule_of(sessions, fleet, starts.astype(float), base, site)
    found = prices(job, epsilon, soft) if len(fleet) else {}
    free = np.zeros(len(job.base))
    # One more kW in a slot steepens the rise into it and the fall out of it.
    tilt = found.get("rise", free) - found.get("fall", free)
    parts = {"cap_price": found.get("cap", free), "ramp_price": -np.diff(tilt, append=0)}
    parts = {name: padded(part / site.slot, len(schedule.load)).round(9) + 0.0 for name, part in parts.items()}
    table = pd.DataFrame({"time": schedule.load["time"], "price": sum(parts.values()), **parts})
    return replace(schedule, prices=table)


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


def _explain(job: Job) -> LimitsError:
    """Raise the cap if that can be enough; otherwise the ramp limit, and the cap too if it fails on its own."""
    site = job.site
    ramp = None if site.step is None else round(site.step / site.slot, 9)
    asked = f"the cap of {site.cap:.10g} kW" + ("" if ramp is None else f" with the ramp limit of {ramp:.10g} kW/h")
    if (cap := _lowest(job, "cap")) is not None:
        raised = [cap]
        advice = f"The {cap}." if ramp is None else f"With that ramp limit, the {cap}."
    else:
        flat = job.limited(site.cap, None)
        raised = [_surely(flat, "cap")] if attempt(flat, is_any_enough=True).starts is None else []
        raised.append(_surely(job.limited(raised[0].found if raised else site.cap, None), "ramp"))
        advice = "No higher cap was found to be enough. "
        if len(raised) > 1:
            advice += f"Whatever the ramp limit, the {raised[0]}. "
        advice += f"With that cap, the {raised[-1]}."
    given = {"cap": site.cap, "ramp": ramp}
    found = {str(entry.limit): entry.found for entry in raised}
    found = {name: max(value, given[name] or 0.0) for name, value in found.items()}
    conflict = set(found)
    if ramp is not None and cap is not None and not attempt(job.limited(site.cap, None), True).is_impossible:
        conflict.add("ramp")
    elif conflict == {"cap", "ramp"}:
        conflict = {"ramp"}
    relaxation = {name: value - (given[name] or 0.0) for name, value in found.items()}
    error = LimitsError(f"No schedule meets {asked}. {advice}", frozenset(conflict), relaxation)
    error.cap = found.get("cap", site.cap)
    error.ramp = found.get("ramp", ramp)
    return error


def _surely(job: Job, limit: Limit) -> _Lowest:
    if (lowest := _lowest(job, limit)) is None:
        raise mc.NotConvergedError(f"No schedule meets the limits, and the search for a {limit} that does failed.")
    return lowest


def _lowest(job: Job, limit: Limit) -> _Lowest | None:
    """The lowest value of one limit while the other holds. None if the other cannot be met."""
    per_unit = 1.0 if limit == "cap" else 1 / job.site.slot
    unit = per_unit * job.unit if job.unit else _FINEST

    def tried(value: float) -> Attempt:
        # Just as a plan would try it, so the one that is named can be asked for.
        limits = (value, job.site.step) if limit == "cap" else (job.site.cap, value * job.site.slot)
        return attempt(job.limited(*limits), is_any_enough=True)

    def units(starts: Array) -> int:
        load = job.load(starts)
        return math.ceil(per_unit * (load if limit == "cap" else np.abs(np.diff(load))).max() / unit - 1e-6)

    # Limits are counted in units. All below `proved` are impossible, `low` is the next to doubt, and `high` is met.
    named = math.ceil(per_unit * (job.base.max() + job.fleet.power.sum()) / unit)
    starts = tried(_named(named, unit)).starts
    if starts is None:
        return None
    if limit == "cap" and np.ptp(job.fleet.arrival) * job.site.slot > 24 * _WINDOW_DAYS:
        in_parts = _lowest_in_windows(job)
        if tried(in_parts.found).starts is not None:
            return in_parts
        bound = in_parts.bound
    else:
        bound = _split_bound(job, limit)
    proved = max(math.ceil(per_unit * bound * (1 - 1e-6) / unit), 1)
    low = proved
    high = max(units(starts), 1)
    undecided = 0
    while low < high and undecided < _MOST_UNDECIDED and not (undecided and high - low <= _NEAR * high):
        middle = low + int(_SHARE * (high - low))
        starts, is_impossible = tried(_named(middle, unit))
        if starts is not None:
            named = middle
            high = min(middle, max(units(starts), 1))
        elif is_impossible:
            low = middle + 1
            proved = low
        else:
            low = middle + 1
            undecided += 1
    # A schedule meets `high`, but it was found under the wider limit `named`, and a plan must find one again.
    rise = math.ceil(_NEAR * high)
    while high < named and tried(_named(high, unit)).starts is None:
        high = high + rise
        rise = 4 * rise
    return _Lowest(limit, _named(min(high, named), unit), proved * unit)


def _lowest_in_windows(job: Job) -> _Lowest:
    """The highest of the lowest caps of every two days in a row, with no ramp limit.

    Leaving vehicles out can only lower the cap, so the bound holds for the whole range. The cap is usually enough for
    it too, which spares a search in which every try takes as long as a plan.
    """
    fleet = job.fleet
    day = max(int(24 / job.site.slot), 1)
    bound = job.firm_peak
    found = _named(1, bound)
    for first in range(0, fleet.arrival.max(), day):
        inside = fleet[(fleet.arrival >= first) & (fleet.arrival < first + _WINDOW_DAYS * day)]
        window = Job.of(
            inside.shifted(-first), job.base[first:][: _WINDOW_DAYS * day], Site(found, None, job.site.slot)
        )
        if attempt(window, is_any_enough=True).starts is None:
            lowest = _surely(window, "cap")
            found = max(found, lowest.found)
            bound = max(bound, lowest.bound)
    return _Lowest("cap", found, bound)


def _split_bound(job: Job, limit: Limit) -> float:
    """The lowest limit if a vehicle could be split between starts, in kW or in kW a slot."""
    problem, load = declare(job, epsilon=0.0)
    if limit == "ramp":
        problem = problem.replace(constraints={"cap": load <= job.site.cap, "ramp": abs(load.diff()) <= 0})
    bound = float(np.max(problem.tightest_bound(limit)))
    return max(bound, float(job.fleet.power.max())) if limit == "cap" else bound


def _named(units: int, unit: float) -> float:
    return round(math.ceil(round(units * unit / _FINEST, 6)) * _FINEST, 2)
