"""A day-ahead schedule."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

import mcot_cvx as mc
from mcot_cvx.ev.ahead.attempt import attempt, nearest, prices
from mcot_cvx.ev.ahead.lowest import explain
from mcot_cvx.ev.ahead.relaxed import Job, declare
from mcot_cvx.ev.checks import EPSILON, positive, refuse_unused
from mcot_cvx.ev.days import Day, unpack, unpack_flexible, with_records
from mcot_cvx.ev.flexible.ahead import plan_powers
from mcot_cvx.ev.flexible.supply import Caps, Extras, Varying
from mcot_cvx.ev.schedule import Schedule
from mcot_cvx.ev.slots import Site, padded


def plan(
    day: Day,
    *,
    cap: Caps,
    ramp: float | None = None,
    soft: bool = False,
    epsilon: float = EPSILON,
    progress: Callable[[str], None] | None = None,
    flexible: bool = False,
    min_power: float = 0.0,
    tariff: Varying | None = None,
    base: Varying | Sequence[Varying] | None = None,
    peak_price: float = 0.0,
) -> Schedule:
    """One start for each vehicle of a day that is known in advance, with little squared delay, and each slot's price.

    Close to the lowest limits of a large day, the search may neither find a schedule that meets them nor prove
    that there is none. The nearest is then returned, with ``summary.within_limits`` false.

    Parameters
    ----------
    day
        From `real_day`, `stacked_day` or ``Day(table)``.
    cap, ramp
        The most load in kW, and its fastest rise or fall in kW/h.
    soft
        Whether to pass limits that cannot be met, by as little as can be found, rather than raise.
    epsilon
        The weight of the divergence in the problem that gives the prices.
    progress
        Called with a few words as each stage begins.
    flexible
        Whether vehicles may pause and throttle. The plan then fills them all for the least bill, and as early as that
        allows. The cap is always hard: with `soft`, it delivers the most energy that fits.
    min_power, tariff, base, peak_price
        For flexible charging, as for `Scheduler`, and so is `cap`. `base` comes on top of the day's carry-over.

    Raises
    ------
    LimitsError
        No schedule meets the limits. It has the lowest that can be met.
    """
    tell = progress or (lambda stage: None)
    extras = Extras(min_power, tariff, base, peak_price)
    refuse_unused(flexible, {"ramp": ramp is not None, "epsilon": epsilon != EPSILON}, extras.given(cap))
    if flexible:
        return plan_powers(*unpack_flexible(day, cap, extras), soft, tell)
    schedule = _plan_starts(day, positive(cap, "The cap", "kW"), ramp, soft, epsilon, tell)
    return with_records(schedule, day)


def _plan_starts(
    day: Day, cap: float, ramp: float | None, soft: bool, epsilon: float, tell: Callable[[str], None]
) -> Schedule:
    sessions, fleet, base, slot = unpack(day)
    job, epsilon = _job(day, cap, ramp), positive(epsilon, "epsilon")
    tell("Planning")
    starts, is_impossible = attempt(job)
    if is_impossible and not soft:
        tell("Looking for the lowest feasible limits")
        raise explain(job)
    starts, found = nearest(job) if starts is None else starts, prices(job, epsilon, soft)
    schedule = Schedule.build(sessions, fleet, starts.astype(float), base, job.site)
    # One more kW in a slot steepens the rise into it and the fall out of it.
    tilt = found.get("rise", 0.0) - found.get("fall", np.zeros(len(job.base)))
    parts = {"cap_price": found["cap"], "ramp_price": -np.diff(tilt, append=0)}
    parts = {name: padded(part / slot, len(schedule.load)).round(9) + 0.0 for name, part in parts.items()}
    return replace(
        schedule, prices=pd.DataFrame({"time": schedule.load["time"], "price": sum(parts.values()), **parts})
    )


def day_problem(
    day: Day, *, cap: float, ramp: float | None = None, soft: bool = False, epsilon: float = 0.1
) -> tuple[mc.Problem, mc.Moment]:
    """The problem behind the prices of `plan`, and its load by slot: to verify it, or to add constraints.

    Its value is a sum over the vehicles, in squared hours. Its constraints are "cap", "rise" and "fall". Vehicles that
    are alike share one row.

    Parameters
    ----------
    day, cap, ramp, soft, epsilon
        As for `plan`.
    """
    return declare(_job(day, cap, ramp), epsilon and positive(epsilon, "epsilon"), soft)


def _job(day: Day, cap: float, ramp: float | None) -> Job:
    _, fleet, base, _ = unpack(day)
    if not len(fleet):
        raise mc.ModelError("The day has no sessions to plan.")
    return Job.of(fleet, base, Site.checked(cap, ramp, day.slot_minutes))
