"""What the clock read at each moment of a row: the order of day and month, and a date and a time put together."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mcot_cvx import ModelError
from mcot_cvx.ev.reading.cells import Coded, plain_number, show
from mcot_cvx.ev.reading.names import read_name
from mcot_cvx.ev.reading.options import DATE_ORDERS
from mcot_cvx.ev.reading.stamps import Stamps, midnight, read_stamps
from mcot_cvx.ev.reading.table import Job
from mcot_cvx.ev.reading.zones import DAY, abbreviations, site_zone

_MOMENTS = ("arrival", "departure", "charge_start", "charge_end")
# Swapping day and month moves consecutive days a month apart. Neighbouring rows or dates are seldom this many apart.
_LEAP_DAYS = 20
# A file in the order of its departures steps back by a day or two.
_STEP_BACK_DAYS = 2
# One reading of the dates rules out another that has this many oddities, and this many times as many.
_CLEARLY = 3


@dataclass
class Clock:
    # Seconds from 1970 on the clock that was read, in whichever zone that is.
    seconds: np.ndarray
    # The zone that each cell names for itself.
    zones: Coded[str | None]
    # Where there was only a time of day, which is put in the 24 hours from the arrival.
    undated: np.ndarray


def read_clocks(job: Job) -> dict[str, Clock]:
    """The readings of each moment that the file gives."""
    if "departure_time" in job.roles and "departure" not in job.roles:
        job.roles["departure"] = job.roles.pop("departure_time")
    stamps = {role: _stamps(job, role) for role in _MOMENTS if role in job.roles}
    skip_totals(job, stamps["arrival"])
    order = _find_order(job, stamps)
    is_open = stamps["arrival"].forms.map(lambda form: bool(form.mark), bool)
    days = _unswap(job, {role: column.days(order) for role, column in stamps.items()}, is_open)
    clocks: dict[str, Clock] = {}
    for role, column in stamps.items():
        if not column.dated.any() and role != "arrival":
            column = times_of_day(job, role)
        elif not job.options.series and f"{role}_time" not in job.roles and _only_dates(column):
            if role == "departure" and not job.roles.keys().isdisjoint({"connected", "need"}):
                job.note("stay", f"{show(job.name(role))} has no times of day, so it is not used")
                del job.roles[role]
                continue
            if f"{role}_time" not in job.options.columns:
                option = job.option(f"{role}_time" if role in _MOMENTS[:2] else role)
                raise ModelError(
                    f"Column {show(job.name(role))} has dates but no times of day. Name the column of times with "
                    f"{option}, or leave that empty if all is at midnight."
                )
        clocks[role] = _combine(job, role, column, days[role], clocks.get("arrival"))
    job.skip(np.isnan(clocks["arrival"].seconds), f"{job.label('arrival')} is missing")
    return clocks


def _stamps(job: Job, role: str) -> Stamps:
    zone = site_zone(job.options.file_timezone or job.options.timezone)
    return read_stamps(job.cells(role), frozenset(abbreviations(zone) if zone else ()))


def _only_dates(stamps: Stamps) -> bool:
    """A spreadsheet stores a date as its midnight, but one or two times may truly be that."""
    midnights = stamps.clock[stamps.dated] == 0
    return bool(stamps.dated.any() and not (stamps.clock > 0).any() and midnights.sum() not in (1, 2))


def _combine(job: Job, role: str, stamps: Stamps, days: np.ndarray, arrival: Clock | None) -> Clock:
    undated = ~stamps.dated & np.isfinite(stamps.clock) & (arrival is not None)
    days = np.where(np.isinf(stamps.clock), np.nan, days)
    job.skip_unreadable(role, np.where(undated, 0, days), "a valid date and time")
    if f"{role}_time" in job.roles:
        stamps = times_of_day(job, f"{role}_time")
        job.skip_unreadable(f"{role}_time", stamps.clock, "a time of day")
        undated = ~job.cells(role).filled() & np.isfinite(stamps.clock) & (arrival is not None)
    else:
        bare = np.isfinite(days) & np.isnan(stamps.clock)
        if not job.options.series and f"{role}_time" not in job.options.columns:
            job.skip(bare, lambda i: f"{job.label(role)} has a date but no time: {show(job.cells(role)[i])}")
        stamps.clock[bare] = 0
    times = np.where(np.isinf(stamps.clock), np.nan, stamps.clock)
    seconds = days + times
    zones = stamps.forms.apply(lambda form: form.zone)
    if arrival is not None and undated.any():
        start = arrival.seconds
        seconds = np.where(undated, start + (times - start) % DAY, seconds)
        codes = np.where(undated & ~zones.filled(), len(zones.distinct) + arrival.zones.codes, zones.codes)
        zones = Coded(zones.distinct + arrival.zones.distinct, codes)
        message = f"{job.label(role)} is a time of day before the {job.label('arrival')}'s, and is put on a later day"
        job.note("dates", message, where=undated & (times < start % DAY))
    return Clock(seconds, zones, undated)


def times_of_day(job: Job, role: str) -> Stamps:
    """A column of times, which may be bare numbers: 0.354, 8.75, 8.30, 830 or 83000."""
    cells = job.cells(role)
    stamps = _stamps(job, role)
    numbers = cells.map(plain_number)
    known = numbers[np.isfinite(numbers)]
    if not len(known):
        return stamps
    hundredths = np.round(known % 1 * 100, 6)
    written = [str(cell) for cell in cells.distinct if plain_number(cell) is not None]
    may_be_minutes = hundredths.any() and (hundredths < 60).all() and not (hundredths % 1).any()
    in_quarters = not (hundredths % 25).any()
    has_two_digits = all(text[-3:-2] == "." for text in written)
    if known.max() > 24:
        form = "hhmm" if known.max() <= 2400 else "hhmmss"
        times = _from_digits(100 * numbers if form == "hhmm" else numbers)
    elif may_be_minutes and has_two_digits and not in_quarters:
        form = "h.mm"
        times = _from_digits(np.round(numbers * 100) * 100)
    elif known.max() <= 1 and hundredths.any():
        form = "fractions of a day"
        times = np.round(numbers * DAY)
    elif may_be_minutes and (has_two_digits or not in_quarters):
        raise ModelError(
            f"{job.cite(role, np.argmax(numbers % 1 > 0))} of column {show(job.name(role))} may have minutes or a "
            "fraction of an hour after its point. Write times with a colon."
        )
    else:
        form = "hours"
        times = np.round(numbers * 3600)
    job.note("dates", f"{show(job.name(role))} holds times of day as {form}")
    times = np.where((times >= 0) & (times <= DAY), times, np.nan)
    return Stamps(stamps.forms, np.where(np.isnan(numbers), stamps.clock, times))


def _from_digits(hhmmss: np.ndarray) -> np.ndarray:
    minutes = hhmmss // 100 % 100
    seconds = hhmmss % 100
    return np.where(np.maximum(minutes, seconds) < 60, hhmmss // 10000 * 3600 + minutes * 60 + seconds, np.nan)


def skip_totals(job: Job, arrivals: Stamps) -> None:
    def is_total(cell: object) -> bool:
        return isinstance(cell, str) and read_name(cell).has("total")

    totals = ~arrivals.dated & np.isnan(arrivals.clock)
    totals[totals] = [any(map(is_total, record)) for record in job.table.frame[totals].to_numpy(object)]
    # A closing row may also give the first and last time of the period.
    if "session" in job.roles and is_total(last := str(job.table.frame[job.roles["session"]].iloc[-1])):
        totals[-1] |= not any(map(str.isdigit, last)) and not read_name(last).unknown
    job.skip(totals, "a row of totals")


def _find_order(job: Job, stamps: dict[str, Stamps]) -> str:
    """The one order that is possible for the dates that do not start with a full year or name their month."""
    if job.options.date_order in DATE_ORDERS:
        return job.options.date_order
    forms = {form for column in stamps.values() for form in column.forms.distinct if form.mark}
    dates = sorted({form.date for form in forms if form.date})
    days = {order: np.array([midnight(date, order) for date in dates]) for order in DATE_ORDERS}
    valid = {order: np.isfinite(days[order]) for order in days}
    if not any(each.any() for each in valid.values()):
        return "dmy"

    def cite(where: np.ndarray) -> str:
        wanted = dates[where.argmax()]
        rows = {role: column.forms.map(lambda form: form.date == wanted, bool) for role, column in stamps.items()}
        return next(job.cite(role, found.argmax()) for role, found in rows.items() if found.any())

    most = max(each.sum() for each in valid.values())
    orders = [order for order in days if valid[order].sum() == most]
    # Taken as the year, the day of 24-03-15 scatters neighbouring dates over the years.
    spans = {order: np.ptp(days[order][valid[order]]) for order in orders}
    year_first = spans.get("ymd", np.inf)
    year_last = min(spans.get("dmy", np.inf), spans.get("mdy", np.inf))
    if _CLEARLY * year_first < year_last and year_last >= 365 * DAY:
        orders = ["ymd"]
    elif {form.mark for form in forms} == {"."} and "dmy" in orders:
        orders = ["dmy"]  # no country writes the month first with dots
    elif _CLEARLY * year_last < year_first and year_first >= 365 * DAY:
        orders = [order for order in orders if order != "ymd"]
    only_day = valid["dmy"] & ~valid["mdy"]
    only_month = valid["mdy"] & ~valid["dmy"]
    if only_day.any() and only_month.any() and orders != ["ymd"]:
        raise ModelError(
            f"The dates contradict each other: {cite(only_day)} is day first, and {cite(only_month)} is month first. "
            f"Correct the file, or give {job.options.either('date_order', 'dmy', 'mdy')}."
        )
    if len(orders) > 1 and "departure" in stamps:
        nights = {order: (stamps["departure"].days(order) - stamps["arrival"].days(order)) / DAY for order in orders}
        leaps = {order: (np.abs(nights[order]) > _LEAP_DAYS).sum() for order in orders}
        orders = [order for order in orders if leaps[order] < _CLEARLY or min(leaps.values()) > 0]
    doubtful = np.ptp([days[order] for order in orders], axis=0) > 0
    if doubtful.any():
        raise ModelError(
            f"The date {cite(doubtful)} is ambiguous, and no other date settles it. "
            f"Give {job.options.either('date_order', *orders)}."
        )
    job.note("dates", f"dates are {DATE_ORDERS[orders[0]]}, as no other order fits", job.options.spell("date_order"))
    return orders[0]


def _unswap(job: Job, days: dict[str, np.ndarray], is_open: np.ndarray) -> dict[str, np.ndarray]:
    """A spreadsheet set to the other order swaps day and month up to the 12th. Only the user can say that it did."""
    if job.options.date_order in DATE_ORDERS:
        return days
    swapped = {role: _swap(values) for role, values in days.items()}
    moved = np.any([np.abs(swapped[role] - days[role]) > 0 for role in days], axis=0)
    if job.options.date_order == "swapped":
        job.note("dates", "day and month are swapped back up to the 12th, as asked", where=moved)
        return swapped
    written = _oddities(days)
    mended = _oddities(swapped)
    # A series may well have a row for each month, but has no reason to be out of order.
    telling = slice(-1, None) if job.options.series else slice(None)
    # The dates that a spreadsheet could not swap stay as they were written, beside the others in its own spelling.
    kept = is_open & np.isfinite(days["arrival"])
    rewritten = ~is_open & np.isfinite(days["arrival"])
    is_early = pd.to_datetime(days["arrival"], unit="s").day <= 12
    is_split = kept.any() and moved.any() and (is_early == rewritten)[kept | rewritten].all()
    if is_split or (written >= _CLEARLY * (mended + 1))[telling].any():
        raise ModelError(
            f"A spreadsheet seems to have swapped day and month up to the 12th, as in "
            f"{job.cite('arrival', moved.argmax())}. Give {job.options.spell('date_order', 'swapped')} to undo that. "
            f"To keep the dates, give their order, such as {job.options.spell('date_order', 'dmy')}."
        )
    return days


def _swap(days: np.ndarray) -> np.ndarray:
    codes, distinct = pd.factorize(days)
    swapped = [
        midnight((date.year, date.month, date.day), "ydm" if date.day <= 12 else "ymd")
        for date in pd.to_datetime(distinct, unit="s")
    ]
    return np.append(swapped, np.nan)[codes]


def _oddities(days: dict[str, np.ndarray]) -> np.ndarray:
    """How many leaps there are between rows, between dates and within stays, and how many rows are out of order."""
    arrivals = days["arrival"][np.isfinite(days["arrival"])] / DAY
    steps = np.diff(arrivals)
    stays = (days.get("departure", days["arrival"]) - days["arrival"]) / DAY
    leaps = [(np.abs(gaps) > _LEAP_DAYS).sum() for gaps in (steps, np.diff(np.unique(arrivals)), stays)]
    return np.array([*leaps, min((steps < -_STEP_BACK_DAYS).sum(), (steps > _STEP_BACK_DAYS).sum())])
