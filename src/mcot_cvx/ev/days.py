"""Choosing the day to schedule, or a range of days, and the history that its forecast comes from."""

import datetime as dt
import os
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mcot_cvx import ModelError
from mcot_cvx.arrow import from_arrow
from mcot_cvx.ev.checks import Array, counted, whole
from mcot_cvx.ev.clock import HOUR, day_length, elapsed, midnight, on_the_clock
from mcot_cvx.ev.flexible.stays import seconds_up
from mcot_cvx.ev.folder import read_previous
from mcot_cvx.ev.forecast import Forecast
from mcot_cvx.ev.night import Previous, carried_over
from mcot_cvx.ev.reading.result import Sessions
from mcot_cvx.ev.schedule import Schedule
from mcot_cvx.ev.slots import LONGEST, Fleet, load_of, slot_hours, slots_down

POWER_LEVELS = np.array([4.0, 7.5, 12.0])  # kW, the paper's
TEST_SHARE = 0.1
RECENT_DAYS = 60  # of history, for a real date
MOST_DAYS = 62  # in a range. It is one programme, whose time grows faster than its days
LONGEST_STAY = LONGEST - 48  # hours. A session left open for years would stop every day from being scheduled
_RECORD = ["charger", "plug_in", "unplug", "energy", "max_power"]


@dataclass(frozen=True, eq=False, repr=False)
class Day:
    """The vehicles of one day or of several in a row, and what is known before it begins. See `real_day`.

    Attributes
    ----------
    sessions
        ``session``, ``arrival`` and ``departure`` in hours from midnight, ``need`` in hours and ``power`` in kW.
        A day from a file has these on the grid of slots, and also the record as it was read: ``charger``, the
        timestamps ``plug_in`` and ``unplug``, ``energy`` in kWh and ``max_power``. Flexible charging uses those of
        the record that are there. A real day adds ``charge_time``, the hours from a start until the vehicle is full.
    base
        kW in each slot from midnight that cannot be moved. On a stacked day, it is the load of vehicles that came
        earlier and started on arrival.
    forecast
        The arrivals to expect, or None if there is no history.
    slot_minutes
        The length of a slot.
    dates
        The dates that the sessions come from.
    counts
        Where each session went: into the ``day``, the ``history``, or neither (``unused``).
    overstatement
        By how much power × need exceeds the recorded energy, over the day and its history: 0.1 is 10%.
    notes
        What was chosen and assumed, in words.
    midnight
        The instant from which a real day's hours count.
    carried
        On a real day, the vehicles that came earlier and still need energy at midnight. It has the columns of
        `sessions`, for what is left to do; ``energy_before``, the kWh that each has had; and ``started``, the hour
        (below 0) at which a charge began that is still running.
    night_before
        Where `carried` is known from, in words.
    sites
        The sites that the file names.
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
    carried: pd.DataFrame | None = None
    night_before: str = ""
    sites: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        for name in ("sessions", "carried"):
            object.__setattr__(self, name, from_arrow(getattr(self, name)))

    def __repr__(self) -> str:
        carried = "" if self.carried is None else f", and {len(self.carried):,} from the night before"
        return f"<Day: {counted(len(self.sessions), 'vehicle')} from {counted(len(self.dates), 'date')}{carried}>"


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
    slot = slot_hours(slot_minutes)
    notes = []
    is_used = _is_weekday(records)
    kind = "weekday" if is_used.any() else "weekend day"
    if not is_used.any():
        is_used = ~is_used
        notes.append("No session starts on a weekday, so weekend days are used.")
    dates = np.unique(records["date"][is_used])
    size = max(1, int(TEST_SHARE * len(dates) + 0.5))
    picked = pd.DatetimeIndex(
        np.sort(np.random.default_rng(whole(seed, "The seed")).choice(dates, size, replace=False))
    )
    notes.append(f"The day stacks {size} of {counted(len(dates), kind)}, picked by seed {seed}.")
    is_test = records["date"].isin(picked).to_numpy()
    is_history = is_used & ~is_test
    history = records[is_history]
    forecast = Forecast(history, size / history["date"].nunique()) if len(history) else None
    everyone = Fleet.from_hours(records, slot, "The table of sessions")
    drawn = slot * everyone.need * everyone.power
    held = f"held for whole {slot_minutes:g}-minute slots"
    counts, overstatement, described = _described(records, drawn, is_test, is_history, held, true_powers)
    return Day(
        _on_the_grid(records[is_test], everyone[is_test], slot),
        _stacked_carry_over(records["plug_in"], everyone, picked, slot),
        forecast,
        slot_minutes,
        tuple(picked.date),
        counts,
        overstatement,
        (*notes, *described),
    )


def real_day(
    sessions: Sessions | pd.DataFrame,
    date: dt.date | str | None = None,
    *,
    until: dt.date | str | None = None,
    previous: Schedule | str | os.PathLike[str] | None = None,
    slot_minutes: float = 15,
    true_powers: bool = True,
) -> Day:
    """The sessions that arrive on one date or in a range of dates, and the vehicles that the night before leaves.

    A date's history is the last 60 days of its kind, weekday or weekend, that have arrivals and come before the first
    date. Times are hours passed since the first midnight, so a day on which the clocks change has 23 or 25.

    Parameters
    ----------
    date
        By default the one after `previous`, or else the one with the most arrivals.
    until
        The last date of a range that begins at `date` and is scheduled as one, of up to 62 days.
    previous
        The plan that vehicles followed until midnight: a `Schedule`, or a folder from `write_schedule` or ``--out``.
        Without it, they are taken to have charged on arrival.
    sessions, slot_minutes, true_powers
        As for `stacked_day`.

    Examples
    --------
    >>> stays = {"arrival": ["2024-05-13 18:00", "2024-05-14 01:00"], "departure": ["2024-05-14 07:00"] * 2}
    >>> table = pd.DataFrame(stays).apply(pd.to_datetime).assign(need=2, power=10)
    >>> monday = mc.ev.plan(mc.ev.real_day(table, "2024-05-13"), cap=10, flexible=True, tariff={0: 0.3, 23: 0.1})
    >>> mc.ev.real_day(table, previous=monday).carried["energy"].tolist()
    [10.0]
    """
    records = _records(sessions, true_powers)
    slot = slot_hours(slot_minutes)
    zone = records["plug_in"].dt.tz
    sites = _sites(sessions)
    plan = _read_previous(previous)
    days, notes = _range(records["date"], date, until, plan)
    start = midnight(days[0], zone)
    if plan is not None:
        plan.require(days[0].date(), zone, sites)
    for day in days:
        if (length := day_length(day, zone)) != 24:
            when = "" if len(days) == 1 else f" on {day.date()}"
            notes.append(
                f"The clocks change{when}, so the day has {length:g} hours. Times are hours passed since midnight."
            )

    is_today = records["date"].isin(days).to_numpy()
    forecast, is_history = _forecast(records, days, zone)
    is_named = "session" in sessions.columns
    carried, night_before = carried_over(records, start, plan, is_named)
    drawn = (records["need"] * records["power"]).to_numpy()
    held = "held for each charge time"
    counts, overstatement, described = _described(records, drawn, is_today, is_history, held, true_powers)
    return Day(
        _from_midnight(records[is_today], start, slot),
        np.zeros(0),
        forecast,
        slot_minutes,
        tuple(days.date),
        counts,
        overstatement,
        (*notes, night_before, *described),
        start,
        _from_midnight(carried, start, slot).join(carried[["energy_before", "started"]].reset_index(drop=True)),
        night_before,
        sites,
    )


def _records(sessions: Sessions | pd.DataFrame, true_powers: bool) -> pd.DataFrame:
    records = on_the_clock(sessions)
    if records.empty:
        raise ModelError("There are no sessions to schedule.")
    records["max_power"] = records["power"]
    if not true_powers:
        halfway = (POWER_LEVELS[1:] + POWER_LEVELS[:-1]) / 2
        records["power"] = POWER_LEVELS[np.searchsorted(halfway, records["power"], side="right")]
    records["is_cut"] = records["departure"] > LONGEST_STAY
    records[["departure", "need"]] = records[["departure", "need"]].clip(upper=LONGEST_STAY)
    return records


def _is_weekday(records: pd.DataFrame) -> Array:
    return (records["date"].dt.day_of_week < 5).to_numpy()


def _sites(sessions: Sessions | pd.DataFrame) -> tuple[str, ...]:
    names = sessions.site if isinstance(sessions, Sessions) else from_arrow(sessions).get("site", pd.Series())
    return tuple(sorted(set(map(str, names.dropna()))))


def _read_previous(previous: object) -> Previous | None:
    if previous is None:
        return None
    if isinstance(previous, Schedule):
        return Previous.of(previous)
    if isinstance(previous, str | os.PathLike):
        return read_previous(Path(previous))
    raise ModelError(f"previous must be a Schedule or the path of its folder, not {type(previous).__name__}.")


def _range(
    dates: pd.Series, date: dt.date | str | None, until: dt.date | str | None, previous: Previous | None
) -> tuple[pd.DatetimeIndex, list[str]]:
    """The days that are asked for, given the `dates` of all arrivals, and a note if the first was ours to choose."""
    notes = []
    if date is not None:
        first = _read_date(date)
    elif previous is not None:
        first = pd.Timestamp(previous.last_day + dt.timedelta(days=1))
    elif until is not None:
        raise ModelError("A range of days needs its first date too: give date= (--date).")
    else:
        first = dates.mode().min()
        if dates.nunique() > 1:
            notes.append(f"No date was given, so the day is the one with the most arrivals, {first.date()}.")
    last = first if until is None else _read_date(until)
    length = last.toordinal() - first.toordinal() + 1
    if length < 1:
        raise ModelError(f"until= (--until) is {last.date()}, which is before the first date, {first.date()}.")
    if length > MOST_DAYS:
        raise ModelError(
            f"{first.date()} to {last.date()} is {length:,} days, and a range has at most {MOST_DAYS}. "
            "Schedule it in parts, each from the one before with previous= (--previous DIR)."
        )
    days = pd.date_range(first, last)
    if not dates.isin(days).any():
        when = f"on {first.date()}" if length == 1 else f"from {first.date()} to {last.date()}"
        none = f"No session arrives {when}. They run from {dates.min().date()} to {dates.max().date()}"
        # A daily routine must get past a quiet day, since the next one starts from its plan.
        if previous is None:
            nearest = min(dates.unique(), key=lambda other: abs(other.toordinal() - first.toordinal()))
            raise ModelError(f"{none}, and the nearest date that has any is {nearest.date()}.")
        notes.append(f"{none}.")
    return days, notes


def _read_date(date: dt.date | str) -> pd.Timestamp:
    try:
        day = dt.date.fromisoformat(date) if isinstance(date, str) else date
        return pd.Timestamp(day.year, day.month, day.day)
    except (AttributeError, TypeError, ValueError):
        raise ModelError(f"The date must be a real one, written as in 2019-03-21, not {date!r}.") from None


def _forecast(records: pd.DataFrame, days: pd.DatetimeIndex, zone: dt.tzinfo | None) -> tuple[Forecast | None, Array]:
    """The mean earlier day of each day's kind, one after another, and which sessions they are made of."""
    is_earlier = (records["date"] < days[0]).to_numpy()
    if not is_earlier.any():
        return None, is_earlier
    is_weekday = _is_weekday(records)
    is_history = np.zeros(len(records), bool)
    parts = []
    for day in days:
        is_alike = is_earlier & (is_weekday == (day.day_of_week < 5))
        recent = np.unique(records["date"][is_alike if is_alike.any() else is_earlier])[-RECENT_DAYS:]
        is_recent = records["date"].isin(recent).to_numpy()
        is_history |= is_recent
        history = records[is_recent]
        begins = (midnight(day, zone) - midnight(days[0], zone)) / HOUR
        arrival = begins + elapsed(history["arrival"].to_numpy(), day, zone)
        departure = np.minimum(arrival + (history["departure"] - history["arrival"]), LONGEST)
        need = np.minimum(history["need"], LONGEST - arrival)
        parts.append(history.assign(arrival=arrival, departure=departure, need=need, weight=1 / len(recent)))
    expected = pd.concat(parts)
    return Forecast(expected, expected["weight"]), is_history


def _from_midnight(records: pd.DataFrame, start: pd.Timestamp, slot: float) -> pd.DataFrame:
    """A real day's vehicles. Each has the slots for its recorded charge time, and for all of its energy."""
    arrival, departure = (
        ((records[name] - start) / HOUR).clip(0, LONGEST_STAY).to_numpy(float) for name in ("plug_in", "unplug")
    )
    power = records["power"].to_numpy(float)
    rate = np.minimum(power, records["max_power"].to_numpy(float))
    at_full_power = np.divide(records["energy"].to_numpy(float), rate, out=np.zeros(len(rate)), where=rate > 0)
    hours = np.minimum(seconds_up(np.maximum(records["need"].to_numpy(float), at_full_power)), departure - arrival)
    fleet = Fleet.covering(arrival, departure, hours, power, slot)
    return _on_the_grid(records, fleet, slot).assign(charge_time=hours)


def _on_the_grid(records: pd.DataFrame, fleet: Fleet, slot: float) -> pd.DataFrame:
    hours = {name: slot * getattr(fleet, name) for name in ("arrival", "departure", "need")}
    table = pd.DataFrame({"session": records["session"].to_numpy(), **hours, "power": fleet.power})
    return table.join(records[_RECORD].reset_index(drop=True))


def _described(
    records: pd.DataFrame, drawn: Array, is_today: Array, is_history: Array, held: str, true_powers: bool
) -> tuple[dict[str, int], float | None, list[str]]:
    """A day's `counts` and `overstatement`, and the notes that say them. That on the overstatement is the last.

    `drawn` is each session's kWh at its power, when that is `held` as the words say.
    """
    is_used = is_today | is_history
    counts = {"day": int(is_today.sum()), "history": int(is_history.sum()), "unused": int((~is_used).sum())}
    others = f"; {counts['unused']:,} on other days count only as carry-over" if counts["unused"] else ""
    everything = counted(len(records), "session")
    notes = [f"Of {everything}, the day has {counts['day']:,} and the history {counts['history']:,}{others}."]
    if cut := int(records["is_cut"][is_today].sum()):
        notes.append(f"The day has {counted(cut, 'stay')} of over a year, cut to a year.")
    recorded = records["energy"][is_used].sum()
    if not recorded > 0:
        return counts, None, notes
    overstatement = float(drawn[is_used].sum() / recorded - 1)
    cause = "The file's powers" if true_powers else "The power levels of 4, 7.5 and 12 kW"
    energy = "the recorded energy of the day and its history"
    if round(overstatement, 2) == 0:
        notes.append(f"{cause}, {held}, give {energy}.")
    else:
        verb = "overstate" if overstatement > 0 else "understate"
        notes.append(f"{cause}, {held}, {verb} {energy} by {abs(overstatement):.0%}.")
    return counts, overstatement, notes


def _stacked_carry_over(instants: pd.Series, fleet: Fleet, dates: pd.DatetimeIndex, slot: float) -> Array:
    """The load after each date's midnight from the vehicles that came before it, summed over the dates."""
    load = np.zeros(fleet.need.max())
    since_first = ((instants - instants.min()) / HOUR).to_numpy(float)
    for date in dates:
        hours = since_first - (midnight(date, instants.dt.tz) - instants.min()) / HOUR
        came = hours < -1e-9
        load += load_of(slots_down(hours[came], slot), fleet.need[came], fleet.power[came], len(load))
    return np.trim_zeros(load.round(9), "b")
