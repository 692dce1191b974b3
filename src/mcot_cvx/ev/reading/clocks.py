"""What the clock read at each arrival and departure, from one column or from a date and a time."""

from dataclasses import dataclass
from datetime import datetime

import numpy as np

from mcot_cvx import ModelError
from mcot_cvx.ev.reading.cells import Coded, show
from mcot_cvx.ev.reading.date_order import find_order, unswap
from mcot_cvx.ev.reading.job import Job
from mcot_cvx.ev.reading.names import read_name
from mcot_cvx.ev.reading.numbers import plain_number
from mcot_cvx.ev.reading.options import spell
from mcot_cvx.ev.reading.stamps import DAY, Stamps, read_stamps

MOMENTS = ("arrival", "departure", "charge_start", "charge_end")


@dataclass
class Readings:
    # Seconds from 1970 on the clock that was read, in whichever zone that is.
    seconds: np.ndarray
    # The zone that each cell names for itself.
    zones: Coded[str | None]
    # Where there was only a time of day, so that the date is a guess.
    undated: np.ndarray


def read_clocks(job: Job, *, need_times: bool = True) -> dict[str, Readings]:
    """The readings of each moment that the file gives. Unless it must have times, a date stands for its midnight."""
    if "departure_time" in job.roles and "departure" not in job.roles:
        job.roles["departure"] = job.roles.pop("departure_time")
    stamps = {role: _stamps(job, role) for role in MOMENTS if role in job.roles}
    skip_totals(job, stamps["arrival"])
    order = find_order(job, stamps)
    days = unswap(job, {role: column.days(order) for role, column in stamps.items()})
    readings: dict[str, Readings] = {}
    for role, column in stamps.items():
        if not any(form.date for form in column.forms.distinct) and role != "arrival":
            column = times_of_day(job, role)
        elif f"{role}_time" not in job.roles and _only_dates(job, role, column):
            if not need_times:
                column.clock = np.nan_to_num(column.clock)
            elif role == "departure" and not job.roles.keys().isdisjoint({"connected", "need"}):
                job.note("stay", f"{show(job.name(role))} has no times of day, so it is not used")
                del job.roles[role]
                continue
            else:
                raise ModelError(
                    f"Column {show(job.name(role))} has dates but no times of day. Name the column of times with "
                    f"{job.option(f'{role}_time' if role in MOMENTS[:2] else role)}."
                )
        readings[role] = _combine(job, role, column, days[role], readings.get("arrival"))
    arrival = readings["arrival"].seconds
    job.skip(np.isnan(arrival), f"{job.label('arrival')} is missing")
    if need_times and np.isfinite(arrival).sum() > 2 and not np.nansum(arrival % DAY):
        job.note("dates", "every arrival is at midnight", spell("columns", key="arrival_time"), warning=True)
    return readings


def _stamps(job: Job, role: str) -> Stamps:
    """Parse a column, and skip the rows with a word that is not understood."""
    cells = job.cells(role)
    stamps = read_stamps(cells)
    own = job.options.abbreviations
    forms = stamps.forms = stamps.forms.apply(
        lambda form: form._replace(zone=form.unknown, unknown=None) if form.unknown in own and not form.zone else form
    )
    job.skip(
        forms.map(lambda form: form.unknown is not None, bool),
        lambda i: f"{job.label(role)} has a word that is not understood: {show(forms[i].unknown)} in {show(cells[i])}",
    )
    return stamps


def _only_dates(job: Job, role: str, stamps: Stamps) -> bool:
    dated = stamps.forms.map(lambda form: bool(form.date), bool)
    if not dated.any() or (stamps.clock > 0).any():
        return False
    # A spreadsheet stores a date as its midnight, whereas text that says "00:00" means it.
    stored = stamps.forms.map(lambda form: bool(form.counted), bool)
    stored |= job.cells(role).map(lambda cell: isinstance(cell, datetime), bool)
    return bool((np.isnan(stamps.clock) | (stored & (dated.sum() > 1))).all())


def _combine(job: Job, role: str, stamps: Stamps, days: np.ndarray, arrival: Readings | None) -> Readings:
    undated = stamps.forms.map(lambda form: not form.date, bool) & np.isfinite(stamps.clock) & (arrival is not None)
    days = np.where(np.isinf(stamps.clock), np.nan, days)
    job.skip_unreadable(role, np.where(undated, 0, days), "a valid date and time")
    for counted in sorted({form.counted for form in stamps.forms.distinct if form.counted}):
        job.note("dates", f"{show(job.name(role))} holds {counted}", job.option(role))
    if f"{role}_time" in job.roles:
        stamps = times_of_day(job, f"{role}_time")
        job.skip_unreadable(f"{role}_time", stamps.clock, "a time of day")
        undated = ~job.cells(role).filled() & np.isfinite(stamps.clock) & (arrival is not None)
    else:
        bare = np.isfinite(days) & np.isnan(stamps.clock)
        message = f"{job.label(role)} has a date but no time, and is taken as midnight"
        job.note("dates", message, where=bare, warning=True)
        stamps.clock[bare] = 0
    clocks = np.where(np.isinf(stamps.clock), np.nan, stamps.clock)
    seconds, zones = days + clocks, stamps.forms.apply(lambda form: form.zone)
    if arrival is not None and undated.any():
        start = arrival.seconds
        seconds = np.where(undated, start + (clocks - start) % DAY, seconds)
        codes = np.where(undated & ~zones.filled(), len(zones.distinct) + arrival.zones.codes, zones.codes)
        zones = Coded(zones.distinct + arrival.zones.distinct, codes)
        message = f"{job.label(role)} is a time of day before the {job.label('arrival')}'s, and is put on a later day"
        job.note("dates", message, where=undated & (clocks < start % DAY))
    return Readings(seconds, zones, undated)


def times_of_day(job: Job, role: str) -> Stamps:
    """A column of times, which may be bare numbers: 0.354, 8.30, 830 or 83000."""
    cells, stamps = job.cells(role), _stamps(job, role)
    written = [cell for cell in cells.distinct if plain_number(cell) is not None]
    if not written:
        return stamps
    numbers = cells.map(plain_number)
    top = np.nanmax(numbers)
    if all(isinstance(cell, str) and cell[-3:-2] == "." and cell[-2] < "6" for cell in written):
        form, clocks = "h.mm", _digits(np.round(numbers * 100) * 100)
    elif top <= 1:
        form, clocks = "fractions of a day", np.round(numbers * DAY)
    elif top <= 24:
        form, clocks = "decimal hours", np.round(numbers * 3600)
    else:
        form, clocks = ("hhmm", _digits(100 * numbers)) if top <= 2400 else ("hhmmss", _digits(numbers))
    job.note("dates", f"{show(job.name(role))} holds times of day as {form}", warning=form == "decimal hours")
    clocks = np.where((clocks >= 0) & (clocks <= DAY), clocks, np.nan)
    return Stamps(stamps.forms, np.where(np.isnan(numbers), stamps.clock, clocks))


def _digits(hhmmss: np.ndarray) -> np.ndarray:
    hours, minutes, seconds = hhmmss // 10000, hhmmss // 100 % 100, hhmmss % 100
    return np.where(np.maximum(minutes, seconds) < 60, hours * 3600 + minutes * 60 + seconds, np.nan)


def skip_totals(job: Job, arrivals: Stamps) -> None:
    def is_total(cell: object) -> bool:
        return isinstance(cell, str) and read_name(cell).has("total")

    totals = arrivals.forms.map(lambda form: not form.date, bool) & np.isnan(arrivals.clock)
    totals[totals] = [any(map(is_total, record)) for record in job.grid.frame[totals].to_numpy(object)]
    # A closing row may also give the first and last time of the period.
    if "session" in job.roles and is_total(last := str(job.grid.frame[job.roles["session"]].iloc[-1])):
        totals[-1] |= not any(map(str.isdigit, last)) and not read_name(last).unknown
    job.skip(totals, "a row of totals")
