"""Scheduling a recorded day: planned with all its vehicles known, or replayed as they come."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

import mcot_cvx as mc
from mcot_cvx.ev.checks import EPSILON, positive, refuse_unused
from mcot_cvx.ev.control import Vehicle
from mcot_cvx.ev.days import Day, unpack, unpack_flexible, with_records
from mcot_cvx.ev.flexible.outcome import schedule_of, span_of
from mcot_cvx.ev.flexible.plan import plan_powers
from mcot_cvx.ev.flexible.scheduler import Throttling
from mcot_cvx.ev.flexible.supply import Caps, Extras, Varying
from mcot_cvx.ev.schedule import Schedule
from mcot_cvx.ev.scheduler import Scheduler, start_time_options
from mcot_cvx.ev.slots import Site, padded
from mcot_cvx.ev.starts.lowest import explain
from mcot_cvx.ev.starts.problem import Job, attempt, declare, nearest, prices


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
    job = _job(day, cap, ramp)
    epsilon = positive(epsilon, "epsilon")
    tell("Planning")
    starts, is_impossible = attempt(job)
    if is_impossible and not soft:
        tell("Looking for the lowest feasible limits")
        raise explain(job)
    starts = nearest(job) if starts is None else starts
    found = prices(job, epsilon, soft)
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


def replay(
    day: Day,
    *,
    cap: Caps,
    ramp: float | None = None,
    policy: str = "guarded",
    reject: bool = False,
    epsilon: float = EPSILON,
    kappa: float | None = None,
    seed: int = 0,
    progress: Callable[[int, int], None] | None = None,
    flexible: bool = False,
    min_power: float = 0.0,
    tariff: Varying | None = None,
    base: Varying | Sequence[Varying] | None = None,
    peak_price: float = 0.0,
) -> Schedule:
    """Show a day's arrivals to a `Scheduler` as they come. The schedule's rows are in the day's order.

    Parameters
    ----------
    day
        From `real_day`, `stacked_day` or ``Day(table)``.
    cap, ramp, policy, reject, epsilon, kappa, seed, flexible, min_power, tariff, base, peak_price
        As for `Scheduler`. `base` is for flexible charging, and comes on top of the day's carry-over.
    progress
        Called after each step with the number of vehicles that are dealt with, and the number in all.

    Examples
    --------
    >>> table = pd.DataFrame({"arrival": [8, 9], "departure": [12, 10], "energy": [12, 11], "power": [11, 11]})
    >>> mc.ev.replay(mc.ev.Day(table), cap=8, flexible=True).table["shortfall"].tolist()
    [0.0, 3.0]
    """
    extras = Extras(min_power, tariff, base, peak_price)
    refuse_unused(flexible, start_time_options(ramp, policy, reject, epsilon, kappa, seed), extras.given(cap))
    if flexible:
        labels, stays, supply = unpack_flexible(day, cap, extras)
        span_of(stays, supply)  # so that a series that is too short is refused before the work
        return schedule_of(labels, stays, Throttling(day.forecast, supply).replay(stays, progress), supply)
    sessions, fleet, carry_over, slot = unpack(day)
    scheduler = Scheduler(
        day.forecast,
        cap=cap,
        ramp=ramp,
        policy=policy,
        reject=reject,
        base=carry_over,
        slot_minutes=day.slot_minutes,
        epsilon=epsilon,
        kappa=kappa,
        seed=seed,
    )
    arrivals = defaultdict(list)
    columns = (fleet.arrival, slot * fleet.departure, slot * fleet.need, fleet.power)
    for row, (arrival, *rest) in enumerate(zip(*(column.tolist() for column in columns), strict=True)):
        arrivals[arrival].append(Vehicle(row, *rest))
    now = decided = 0
    while decided < len(fleet):
        decision = scheduler.step(arrivals.get(now, ()))
        now = now + 1
        decided = decided + len(decision.started) + len(decision.rejected)
        if progress is not None:
            progress(decided, len(fleet))
    schedule = scheduler.finish()
    table = schedule.table.iloc[np.argsort(schedule.table["session"].to_numpy())].reset_index(drop=True)
    return with_records(replace(schedule, table=table.assign(session=sessions)), day)
