"""Scheduling a recorded day: planned with all its vehicles known, or replayed as they come."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

import mcot_cvx as mc
from mcot_cvx.ev.checks import EPSILON, Array, amounts, positive, require_columns
from mcot_cvx.ev.clock import HOUR, midnights
from mcot_cvx.ev.days import LONGEST_STAY, Day
from mcot_cvx.ev.flexible.outcome import schedule_of, span_of
from mcot_cvx.ev.flexible.plan import plan_powers
from mcot_cvx.ev.flexible.scheduler import FlexibleScheduler
from mcot_cvx.ev.flexible.stays import Stays
from mcot_cvx.ev.flexible.supply import Caps, FlexibleOptions, Supply, Varying, per_slot
from mcot_cvx.ev.schedule import Schedule
from mcot_cvx.ev.slots import Fleet, Site, TimedFleet, slot_hours
from mcot_cvx.ev.starts import outcome
from mcot_cvx.ev.starts.plan import plan_starts
from mcot_cvx.ev.starts.problem import Job, declare
from mcot_cvx.ev.starts.scheduler import StartOptions, StartScheduler


def plan(
    day: Day,
    *,
    cap: Caps,
    ramp: float | None = None,
    soft: bool = False,
    epsilon: float | None = None,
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
        The weight of the divergence in the problem that gives the prices; 0.1 by default.
    progress
        Called with a few words as each stage begins.
    flexible
        Whether vehicles may pause and throttle. The plan then fills them all for the least bill, and as early as that
        allows. The cap is always hard: with `soft`, it delivers the most energy that fits.
    min_power, tariff, base, peak_price
        For flexible charging, as for `Scheduler`, and so is `cap`. `base` comes on top of the day's own.

    Raises
    ------
    LimitsError
        No schedule meets the limits. It has the lowest that can be met.
    """
    tell = progress or (lambda stage: None)
    vehicles = _vehicles(day)
    options = FlexibleOptions(min_power, tariff, base, peak_price)
    if flexible:
        StartOptions(ramp=ramp, epsilon=epsilon).refuse()
        schedule = plan_powers(vehicles, _stays(vehicles, day), _supply(day, cap, options), soft, tell)
        return _of_day(schedule, vehicles, day)
    options.refuse(cap)
    site = Site.checked(cap, ramp, day.slot_minutes)
    fleet = _fleet(vehicles, day, site)
    epsilon = EPSILON if epsilon is None else positive(epsilon, "epsilon")
    _require_any(vehicles, day)
    schedule = plan_starts(list(vehicles["session"]), fleet, _base(day), site, soft, epsilon, tell)
    return _of_day(outcome.with_records(schedule, vehicles, day.midnight), vehicles, day)


def day_problem(
    day: Day, *, cap: float, ramp: float | None = None, soft: bool = False, epsilon: float = EPSILON
) -> tuple[mc.Problem, mc.Moment]:
    """The problem behind the prices of `plan`, and its load as each slot begins: to verify it, or to add constraints.

    Its value is a sum over the vehicles, in squared hours. Its constraints are "cap", "rise" and "fall". Vehicles that
    are alike share one row. On a real day with no ramp limit, "cap" also has an entry for each plug-in.

    Parameters
    ----------
    day, cap, ramp, soft, epsilon
        As for `plan`.
    """
    site = Site.checked(cap, ramp, day.slot_minutes)
    fleet = _fleet(_vehicles(day), day, site)
    if not len(fleet):
        raise mc.ModelError("The day has no sessions to plan.")
    job = Job.of(fleet, _base(day), site)
    return declare(job, epsilon and positive(epsilon, "epsilon"), soft)


def replay(
    day: Day,
    *,
    cap: Caps,
    ramp: float | None = None,
    policy: str | None = None,
    reject: bool = False,
    epsilon: float | None = None,
    kappa: float | None = None,
    seed: int | None = None,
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
        As for `Scheduler`. `base` is for flexible charging, and comes on top of the day's own.
    progress
        Called after each step with the number of vehicles that are dealt with, and the number in all.

    Examples
    --------
    >>> table = pd.DataFrame({"arrival": [8, 9], "departure": [12, 10], "energy": [12, 11], "power": [11, 11]})
    >>> mc.ev.replay(mc.ev.Day(table), cap=8, flexible=True).table["shortfall"].tolist()
    [0.0, 3.0]
    """
    vehicles = _vehicles(day)
    start_options = StartOptions(ramp, policy, reject, epsilon, kappa, seed)
    flexible_options = FlexibleOptions(min_power, tariff, base, peak_price)
    if flexible:
        start_options.refuse()
        stays = _stays(vehicles, day)
        supply = _supply(day, cap, flexible_options)
        span_of(stays, supply)  # so that a series that is too short is refused before the work
        setpoints = FlexibleScheduler(day.forecast, supply).replay(stays, progress)
        return _of_day(schedule_of(vehicles, stays, setpoints, supply), vehicles, day)
    flexible_options.refuse(cap)
    site = Site.checked(cap, ramp, day.slot_minutes)
    fleet = _fleet(vehicles, day, site)
    scheduler = StartScheduler(day.forecast, site, _base(day), start_options)
    starts = scheduler.replay(fleet, vehicles["started"].notna().to_numpy(), progress)
    schedule = outcome.schedule_of(list(vehicles["session"]), fleet, starts, _base(day), site)
    return _of_day(outcome.with_records(schedule, vehicles, day.midnight), vehicles, day)


def _vehicles(day: Day) -> pd.DataFrame:
    """A day's sessions, each with a name, and then the vehicles from the night before. It may be made of any table."""
    if not isinstance(day, Day):
        raise mc.ModelError(f"Give a Day, from stacked_day(), real_day() or Day(table), not {type(day).__name__}.")
    table = day.sessions
    require_columns(table, ("arrival", "departure", "power"), "The day")
    table = table.assign(session=table.get("session", table.index), energy_before=0.0, started=np.nan)
    if day.carried is None or day.carried.empty:
        return table
    carried = day.carried.filter(table.columns)
    return pd.concat([table, carried], join="inner", ignore_index=True) if len(table) else carried


def _require_any(vehicles: pd.DataFrame, day: Day) -> None:
    """A real day may be empty, since the next one goes on from its plan."""
    if vehicles.empty and day.carried is None:
        raise mc.ModelError("The day has no sessions to schedule.")


def _base(day: Day) -> Array:
    return amounts(day.base, "The base load", "kW")


def _fleet(vehicles: pd.DataFrame, day: Day, site: Site) -> Fleet:
    """For start times. A charge that is running at midnight goes on without a break."""
    slot = site.slot
    fleet = Fleet.from_hours(vehicles, slot, "The day")
    if not fleet.power.all():
        name = vehicles["session"].tolist()[fleet.power.argmin()]
        raise mc.ModelError(f"Session {name!r} has a power of 0. Mend or remove it.")
    if day.midnight is None or "charge_time" not in vehicles:
        return fleet
    fleet = replace(fleet, latest=np.where(vehicles["started"].notna(), fleet.arrival, fleet.latest))
    plug_in = ((vehicles["plug_in"] - day.midnight) / HOUR).clip(lower=0).to_numpy(float)
    hours = vehicles["charge_time"].to_numpy(float)
    fleet = fleet.full_at(plug_in + hours, slot)
    if site.step is not None:
        return fleet  # a ramp is the change from one slot's load to the next, so each slot must have one load
    return TimedFleet(**vars(fleet), plug_in=plug_in / slot, length=np.minimum(hours / slot, fleet.need))


def _stays(vehicles: pd.DataFrame, day: Day) -> Stays:
    """For flexible charging: the true times, energies and powers where the day has them."""
    has_energy = "energy" in vehicles
    require_columns(vehicles, ("arrival", "departure", "energy" if has_energy else "need", "power"), "The day")
    _require_any(vehicles, day)
    Fleet.from_hours(vehicles.assign(need=0.0), slot_hours(day.slot_minutes), "The day")  # for its checks
    times = [vehicles["arrival"], vehicles["departure"]]
    if "plug_in" in vehicles and "unplug" in vehicles:
        origin = midnights(vehicles["plug_in"], day.midnight)
        times = [((vehicles[name] - origin) / HOUR).clip(0, LONGEST_STAY) for name in ("plug_in", "unplug")]
    power = amounts(vehicles.get("max_power", vehicles["power"]), "The day's power", "kW")
    if has_energy:
        energy = amounts(vehicles["energy"], "The day's 'energy'", "kWh")
    else:
        energy = amounts(vehicles["need"], "The day's 'need'", "hours") * power
    arrival, departure = (amounts(hours, "The day's times", "hours") for hours in times)
    return Stays.of(arrival, departure, energy, power)


def _supply(day: Day, cap: Caps, options: FlexibleOptions) -> Supply:
    slot = slot_hours(day.slot_minutes)
    loads = [*options.loads, per_slot(_base(day), slot)]
    return Supply(cap, options._replace(base=loads), slot, day.midnight)


def _of_day(schedule: Schedule, vehicles: pd.DataFrame, day: Day) -> Schedule:
    """With what the next day needs to know of this one."""
    schedule = replace(schedule, midnight=day.midnight, dates=day.dates, sites=day.sites, night_before=day.night_before)
    if day.carried is None or "shortfall" not in schedule.table:
        return schedule
    table = schedule.table.assign(energy_before=vehicles["energy_before"].to_numpy(float))
    cut = float(table["shortfall"].iloc[len(day.sessions) :].sum())
    return replace(schedule, table=table, summary=replace(schedule.summary, carry_over_cut_kwh=cut))
