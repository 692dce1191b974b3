"""Start times for a day that is known in advance, and the price of each slot."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from mcot_cvx.ev.checks import Array
from mcot_cvx.ev.schedule import Schedule
from mcot_cvx.ev.slots import Fleet, Site, padded
from mcot_cvx.ev.starts.lowest import explain
from mcot_cvx.ev.starts.outcome import schedule_of
from mcot_cvx.ev.starts.problem import Job, attempt, nearest, prices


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
        raise explain(job)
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
