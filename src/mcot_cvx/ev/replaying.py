"""Playing a recorded day through the scheduler."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from mcot_cvx.ev.checks import EPSILON, refuse_unused
from mcot_cvx.ev.days import Day, unpack, unpack_flexible, with_records
from mcot_cvx.ev.flexible.outcome import schedule_of, span_of
from mcot_cvx.ev.flexible.supply import Caps, Extras, Varying
from mcot_cvx.ev.flexible.throttling import Throttling
from mcot_cvx.ev.online.arrivals import Vehicle
from mcot_cvx.ev.online.scheduler import Scheduler, start_time_options
from mcot_cvx.ev.schedule import Schedule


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
        now, decided = now + 1, decided + len(decision.started) + len(decision.rejected)
        if progress is not None:
            progress(decided, len(fleet))
    schedule = scheduler.finish()
    table = schedule.table.iloc[np.argsort(schedule.table["session"].to_numpy())].reset_index(drop=True)
    return with_records(replace(schedule, table=table.assign(session=sessions)), day)
