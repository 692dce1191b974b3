"""The schedule that follows from start times: its load by slot and, on a real day, the energy that its times give."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from mcot_cvx.ev.checks import Array
from mcot_cvx.ev.clock import HOUR, timestamps
from mcot_cvx.ev.schedule import ROUNDING, Schedule, Summary, stamped
from mcot_cvx.ev.slots import Fleet, Site, instants_of, padded, slots_up


def schedule_of(sessions: Sequence[Hashable], fleet: Fleet, starts: Array, base: Array, site: Site) -> Schedule:
    """`starts` are in slots, and NaN for a vehicle that is turned away. A slot's load is the highest within it."""
    slot = site.slot
    is_served = ~np.isnan(starts)
    served = fleet[is_served]
    start = starts[is_served].astype(int)
    ends = [len(np.trim_zeros(base, "b")), *(start + served.held(start)), *(fleet.arrival + fleet.held(fleet.arrival))]
    slots = max(int(slots_up(24, slot)), max(ends) + 1)
    base = padded(base, slots)
    times = [served.begin(start), served.end(start)]
    times += [fleet.begin(fleet.arrival), fleet.end(fleet.arrival), fleet.begin(fleet.latest)]
    instants = instants_of(slots, *times)
    lasting = slot * np.diff(instants, append=slots)  # hours until the next instant
    edges = np.searchsorted(instants, np.arange(slots))
    fixed = base[instants.astype(int)]
    exact = (fixed + served.load_at(instants, start)).round(9)
    load = np.maximum.reduceat(exact, edges)
    on_arrival = np.maximum.reduceat(fixed + fleet.load_at(instants, fleet.arrival), edges)
    delay = 60 * slot * (start - served.arrival)
    summary = Summary(
        vehicles=len(fleet),
        served=len(served),
        rejected=len(fleet) - len(served),
        energy_kwh=float(slot * served.held(start) @ served.power),
        cap_kw=site.cap,
        peak_kw=float(load.max()),
        peak_on_arrival_kw=float(on_arrival.max()),
        over_cap_kwh=float(lasting @ site.over_cap(exact)),
        over_cap_hours=float(lasting @ (site.over_cap(exact) > 0)),
        firm_over_cap_kwh=float(lasting @ site.over_cap(fixed + fleet.firm_load_at(instants))),
        ramp_kw_per_h=None if site.step is None else round(site.step / slot, 9),
        steepest_kw_per_h=float(np.abs(np.diff(load)).max(initial=0) / slot),
        over_ramp_slots=int(np.count_nonzero(site.over_step(load))),
        mean_delay_minutes=float(delay.mean()) if len(delay) else 0.0,
        longest_delay_minutes=float(delay.max(initial=0)),
        within_limits=site.admits(load),
    )
    hours = {"arrival": slot * fleet.arrival, "departure": slot * fleet.departure, "need": slot * fleet.held(starts)}
    table = pd.DataFrame({"session": list(sessions), **hours, "power": fleet.power, "start": slot * starts})
    loads = pd.DataFrame({"time": slot * np.arange(slots), "base": base, "load": load})
    return Schedule(table, loads, pd.Series(on_arrival, name="on_arrival"), summary, 60 * slot)


def with_records(schedule: Schedule, vehicles: pd.DataFrame, midnight: pd.Timestamp | None) -> Schedule:
    """With the chargers and timestamps of a day's `vehicles`, and with their energies if the day is a real one.

    The times never leave those for which the load counts a vehicle, so the cap holds for them. The energy is measured
    from the times, so whatever they fail to deliver is a shortfall.
    """
    slots_end = (schedule.table["start"] + schedule.table["need"]).to_numpy()
    table = stamped(schedule.table, vehicles, slots_end, midnight)
    if midnight is None or "charge_time" not in vehicles:
        return replace(schedule, table=table)
    vehicles = vehicles.reset_index(drop=True)
    begin = table["start_time"]
    full = begin + pd.to_timedelta(np.rint(3600 * vehicles["charge_time"]), unit="s")
    end = table["end_time"].mask(full < table["end_time"], full)
    delivered = np.minimum(table["power"] * ((end - begin) / HOUR).fillna(0.0), vehicles["energy"])
    shortfall = (vehicles["energy"] - delivered).where(lambda kwh: kwh > ROUNDING, 0.0)
    is_running = vehicles["started"].notna()
    since = pd.Series(timestamps(vehicles["started"], midnight))
    table = table.assign(
        departure=np.maximum(table["departure"], vehicles["departure"]),
        start_time=begin.mask(is_running, since.mask(since < table["plug_in"], table["plug_in"])),
        end_time=end,
        energy=vehicles["energy"],
        delivered=delivered.round(6),
        shortfall=shortfall.round(6),
    )
    is_admitted = table["start"].notna()
    delay = 60 * ((begin - midnight) / HOUR - ((table["plug_in"] - midnight) / HOUR).clip(lower=0))[is_admitted]
    reachable = table["power"] * ((table["unplug"] - table["plug_in"].clip(lower=midnight)) / HOUR)
    summary = replace(
        schedule.summary,
        served=int((is_admitted & (shortfall == 0)).sum()),
        energy_kwh=float(delivered.sum()),
        mean_delay_minutes=float(delay.mean()) if len(delay) else 0.0,
        longest_delay_minutes=float(delay.to_numpy().max(initial=0)),
        shortfall_kwh=float(shortfall.sum()),
        unreachable_kwh=float((vehicles["energy"] - reachable).clip(0, shortfall).sum()),
    )
    return replace(schedule, table=table, summary=summary)
