"""Choosing the day to schedule, and the history that its forecast comes from."""

import datetime as dt
from collections.abc import Hashable
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mcot_cvx import ModelError
from mcot_cvx.ev.checks import Array, amounts, require_columns, whole
from mcot_cvx.ev.clock import HOUR, day_length, elapsed, midnight, midnights, on_the_clock
from mcot_cvx.ev.flexible.stays import Stays
from mcot_cvx.ev.flexible.supply import Caps, Extras, Supply, per_slot
from mcot_cvx.ev.forecast import Forecast
from mcot_cvx.ev.reading import Sessions
from mcot_cvx.ev.schedule import Schedule, stamped
from mcot_cvx.ev.slots import LONGEST, Fleet, load_of, slot_hours, slots_down

POWER_LEVELS = np.array([4.0, 7.5, 12.0])  # kW, the paper's
TEST_SHARE = 0.1
RECENT_DAYS = 60  # of history, for a real date
_LONGEST_STAY = LONGEST - 48  # hours. A session left open for years would stop every day from being scheduled


@dataclass(frozen=True, eq=False, repr=False)
class Day:
    """The vehicles of one day, and what is known before it begins. See `stacked_day` and `real_day`.

    Attributes
    ----------
    sessions
        ``session``, ``arrival`` and ``departure`` in hours from midnight, ``need`` in hours and ``power`` in kW.
        A day from a file has these on the grid of slots, and also the record as it was read: ``charger``, the
        timestamps ``plug_in`` and ``unplug``, ``energy`` in kWh and ``max_power``. Flexible charging uses those of
        the record that are there.
    base
        kW in each slot from midnight, drawn by vehicles that came earlier and started on arrival.
    forecast
        The arrivals to expect, or None if there is no history.
    slot_minutes
        The length of a slot.
    dates
        The dates that the sessions come from.
    counts
        Where each session went: into the ``day``, the ``history``, or neither (``unused``).
    overstatement
        By how much power × need on the grid exceeds the recorded energy, over the day and its history: 0.1 is 10%.
    notes
        What was chosen and assumed, in words.
    midnight
        The instant from which a real day's hours count.
    """

    sessions: pd.DataFrame
    base: ArrayLike = ()
    forecast: Forecast | None = None
    slot_minutes: float = 15
    dates: tuple[dt.date, ...] = ()
    counts: dict[str, int] = field(default_factory=dict)
    overstatement: float | None = None
    notes: tuple[str, ...] = ()
    midnight: pd.Timestamp | None = None

    def __repr__(self) -> str:
        return f"<Day: {len(self.sessions):,} vehicles from {len(self.dates)} dates>"


def require_day(day: object) -> None:
    if not isinstance(day, Day):
        raise ModelError(f"Give a Day, from stacked_day(), real_day() or Day(table), not {type(day).__name__}.")


def unpack(day: Day) -> tuple[list[Hashable], Fleet, Array, float]:
    """A day's names, vehicles, base load and slot in hours, checked: a Day can be made from any table."""
    require_day(day)
    slot = slot_hours(day.slot_minutes)
    table = day.sessions
    fleet = Fleet.from_hours(table, slot, "The day")
    names = list(table.get("session", table.index))
    if not fleet.power.all():
        raise ModelError(f"Session {names[fleet.power.argmin()]!r} has a power of 0. Mend or remove it.")
    return names, fleet, amounts(day.base, "The base load", "kW"), slot


def unpack_flexible(day: Day, cap: Caps, extras: Extras) -> tuple[pd.DataFrame, Stays, Supply]:
    """A day's names and records, its vehicles at their true times, and its site, checked."""
    require_day(day)
    slot = slot_hours(day.slot_minutes)
    table = day.sessions
    has_energy = isinstance(table, pd.DataFrame) and "energy" in table
    require_columns(table, ("arrival", "departure", "energy" if has_energy else "need", "power"), "The day")
    if table.empty:
        raise ModelError("The day has no sessions to schedule.")
    Fleet.from_hours(table.assign(need=0.0), slot, "The day")
    times = [table["arrival"], table["departure"]]
    if "plug_in" in table and "unplug" in table:
        origin = midnights(table["plug_in"], day.midnight)
        times = [((table[name] - origin) / HOUR).clip(upper=_LONGEST_STAY) for name in ("plug_in", "unplug")]
    power = amounts(table.get("max_power", table["power"]), "The day's power", "kW")
    if has_energy:
        energy = amounts(table["energy"], "The day's 'energy'", "kWh")
    else:
        energy = amounts(table["need"], "The day's 'need'", "hours") * power
    arrival, departure = (amounts(hours, "The day's times", "hours") for hours in times)
    stays = Stays.of(arrival, departure, energy, power)
    supply = Supply(cap, extras, slot, day.midnight, per_slot(amounts(day.base, "The base load", "kW"), slot))
    return table.assign(session=table.get("session", table.index)), stays, supply


def with_records(schedule: Schedule, day: Day) -> Schedule:
    """A schedule of start times, with the chargers and timestamps of its day."""
    end = (schedule.table["start"] + schedule.table["need"]).to_numpy()
    return replace(schedule, table=stamped(schedule.table, day.sessions, end, day.midnight))


def stacked_day(
    sessions: Sessions | pd.DataFrame, seed: int = 0, *, slot_minutes: float = 15, true_powers: bool = False
) -> Day:
    """The paper's test day: 10% of the weekdays that have arrivals, picked by the seed, laid on top of each other.

    The other weekdays are the history.

    Parameters
    ----------
    sessions
        From `read_sessions`, or rows of its table.
    seed
        Picks the days.
    slot_minutes
        From 1 to 1440.
    true_powers
        Whether to keep the file's powers. Otherwise each becomes the nearest of the paper's 4, 7.5 and 12 kW.
    """
    records = _records(sessions, true_powers)
    notes = []
    is_used = (records["date"].dt.day_of_week < 5).to_numpy()
    kind = "weekday" if is_used.any() else "weekend day"
    if not is_used.any():
        is_used = ~is_used
        notes.append("No session starts on a weekday, so weekend days are used.")
    dates = np.unique(records["date"][is_used])
    size = max(1, int(TEST_SHARE * len(dates) + 0.5))
    picked = np.sort(np.random.default_rng(whole(seed, "The seed")).choice(dates, size, replace=False))
    is_test = records["date"].isin(picked).to_numpy()
    notes.append(f"The day stacks {size} of {_count(len(dates), kind)}, picked by seed {seed}.")
    parts = (records[is_test], records[is_used & ~is_test])
    return _day(records, *parts, pd.DatetimeIndex(picked), slot_minutes, true_powers, notes, "at weekends")


def real_day(
    sessions: Sessions | pd.DataFrame,
    date: dt.date | str | None = None,
    *,
    slot_minutes: float = 15,
    true_powers: bool = True,
) -> Day:
    """The sessions that arrive on one date.

    The history is the last 60 earlier days of its kind, weekday or weekend, that have arrivals. Times are
    hours passed since midnight, so a day on which the clocks change has 23 or 25.

    Parameters
    ----------
    date
        By default the one with the most arrivals.
    sessions, slot_minutes, true_powers
        As for `stacked_day`.
    """
    records = _records(sessions, true_powers)
    notes = []
    dates = records["date"]
    zone = records["plug_in"].dt.tz
    day = dates.mode().min() if date is None else _read_date(date)
    if date is None and dates.nunique() > 1:
        notes.append(f"No date was given, so the day is the one with the most arrivals, {day:%Y-%m-%d}.")
    if not (dates == day).any():
        nearest = min(dates.unique(), key=lambda other: abs(other.toordinal() - day.toordinal()))
        raise ModelError(
            f"No session arrives on {day.date()}. They run from {dates.min().date()} to {dates.max().date()}, "
            f"and the nearest date that has any is {nearest.date()}."
        )
    is_alike = (dates < day) & ((dates.dt.day_of_week < 5) == (day.day_of_week < 5))
    earlier = np.unique(dates[is_alike if is_alike.any() else dates < day])[-RECENT_DAYS:]
    today = records[dates == day]
    history = records[dates.isin(earlier)]
    today = _arriving(today, ((today["plug_in"] - midnight(day, zone)) / HOUR).to_numpy(float))
    history = _arriving(history, elapsed(history["arrival"].to_numpy(), day, zone))
    if (length := day_length(day, zone)) != 24:
        notes.append(f"The clocks change, so the day has {length:g} hours. Times are hours passed since midnight.")
    found = _day(records, today, history, pd.DatetimeIndex([day]), slot_minutes, true_powers, notes, "on other days")
    return replace(found, midnight=midnight(day, zone))


def _records(sessions: Sessions | pd.DataFrame, true_powers: bool) -> pd.DataFrame:
    records = on_the_clock(sessions)
    if records.empty:
        raise ModelError("There are no sessions to schedule.")
    records["max_power"] = records["power"]
    if not true_powers:
        halfway = (POWER_LEVELS[1:] + POWER_LEVELS[:-1]) / 2
        records["power"] = POWER_LEVELS[np.searchsorted(halfway, records["power"], side="right")]
    records["is_cut"] = records["departure"] > _LONGEST_STAY
    records[["departure", "need"]] = records[["departure", "need"]].clip(upper=_LONGEST_STAY)
    return records


def _read_date(date: dt.date | str) -> pd.Timestamp:
    try:
        day = dt.date.fromisoformat(date) if isinstance(date, str) else date
        return pd.Timestamp(day.year, day.month, day.day)
    except (AttributeError, TypeError, ValueError):
        raise ModelError(f"The date must be a real one, written as in 2019-03-21, not {date!r}.") from None


def _arriving(records: pd.DataFrame, arrival: Array) -> pd.DataFrame:
    return records.assign(arrival=arrival, departure=arrival + (records["departure"] - records["arrival"]))


def _day(
    records: pd.DataFrame,
    today: pd.DataFrame,
    history: pd.DataFrame,
    dates: pd.DatetimeIndex,
    slot_minutes: float,
    true_powers: bool,
    notes: list[str],
    where_unused: str,
) -> Day:
    slot = slot_hours(slot_minutes)
    everyone, fleet = (Fleet.from_hours(table, slot, "The table of sessions") for table in (records, today))
    counts = {"day": len(today), "history": len(history), "unused": len(records) - len(today) - len(history)}
    forecast = Forecast(history, len(dates) / history["date"].nunique()) if len(history) else None
    notes.append(
        f"Of {_count(len(records), 'session')}, the day has {len(today):,} and the history {len(history):,}"
        + (f"; {counts['unused']:,} {where_unused} count only as carry-over." if counts["unused"] else ".")
    )
    if cut := int(today["is_cut"].sum()):
        notes.append(f"The day has {_count(cut, 'stay')} of over a year, cut to a year.")
    used = np.concatenate([today.index, history.index])
    recorded = records["energy"].to_numpy()[used].sum()
    overstatement = None
    if recorded > 0:
        overstatement = float(slot * everyone.need[used] @ everyone.power[used] / recorded - 1)
        cause = "The file's powers" if true_powers else "The power levels of 4, 7.5 and 12 kW"
        notes.append(
            f"{cause}, held for whole {slot_minutes:g}-minute slots, {'over' if overstatement >= 0 else 'under'}state "
            f"the recorded energy of the day and its history by {abs(overstatement):.0%}."
        )
    hours = {name: slot * getattr(fleet, name) for name in ("arrival", "departure", "need")}
    sessions = pd.DataFrame({"session": today["session"].to_numpy(), **hours, "power": fleet.power})
    sessions = sessions.join(today[["charger", "plug_in", "unplug", "energy", "max_power"]].reset_index(drop=True))
    base = _carry_over(records["plug_in"], everyone, dates, slot)
    return Day(sessions, base, forecast, slot_minutes, tuple(dates.date), counts, overstatement, tuple(notes))


def _carry_over(instants: pd.Series, fleet: Fleet, dates: pd.DatetimeIndex, slot: float) -> Array:
    """The load after each date's midnight from the vehicles that came before it, summed over the dates."""
    load = np.zeros(fleet.need.max())
    since_first = ((instants - instants.min()) / HOUR).to_numpy(float)
    for date in dates:
        hours = since_first - (midnight(date, instants.dt.tz) - instants.min()) / HOUR
        came = hours < -1e-9
        load += load_of(slots_down(hours[came], slot), fleet.need[came], fleet.power[came], len(load))
    return np.trim_zeros(load.round(9), "b")


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"
