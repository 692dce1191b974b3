"""Playing a recorded day through the scheduler."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mcot_cvx.ev.days import Day, unpack
from mcot_cvx.ev.online.arrivals import Vehicle
from mcot_cvx.ev.online.scheduler import Scheduler
from mcot_cvx.ev.schedule import Schedule


def replay(
    day: Day,
    *,
    cap: float,
    ramp: float | None = None,
    policy: str = "guarded",
    reject: bool = False,
    epsilon: float = 0.1,
    kappa: float | None = None,
    seed: int = 0,
    progress: Callable[[int, int], None] | None = None,
) -> Schedule:
    """Show a day's arrivals to a `Scheduler` slot by slot. The schedule's rows are in the day's order.

    The options are the scheduler's. `progress` is called after each slot with the number of vehicles that have
    started or been turned away, and the number in all.
    """
    sessions, fleet, base, slot = unpack(day)
    scheduler = Scheduler(
        day.forecast,
        cap=cap,
        ramp=ramp,
        policy=policy,
        reject=reject,
        base=base,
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
    return replace(schedule, table=table.assign(session=sessions))
