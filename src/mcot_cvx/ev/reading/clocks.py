"""What the clock read at each arrival and departure, from one column or from a date and a time."""

from dataclasses import dataclass
from datetime import datetime

import numpy as np

from mcot_cvx import ModelError
from mcot_cvx.ev.reading.cells import show
from mcot_cvx.ev.reading.date_order import settle_order
from mcot_cvx.ev.reading.job import Job
from mcot_cvx.ev.reading.names import read_name
from mcot_cvx.ev.reading.options import spell
from mcot_cvx.ev.reading.stamps import DAY, Stamp, midnight, parse_stamp, plain_number

MOMENTS = ("arrival", "departure", "charge_start", "charge_end")


@dataclass
class Readings:
    # Seconds from 1970 on the clock that was read, in whichever zone that is.
    seconds: np.ndarray
    # The zone that each cell names for itself.
    zones: list[str | None]
    # Where there was only a time of day, so that the date is a guess.
    undated: np.ndarray


def read_clocks(job: Job) -> dict[str, Readings]:
    """The readings of each moment that the file gives."""
    if "departure_time" in job.roles and "departure" not in job.roles:
        job.roles["departure"] = job.roles.pop("departure_time")
    stamps = {role: [parse_stamp(cell) for cell in job.cells(role)] for role in MOMENTS if role in job.roles}
    _skip_totals(job, stamps["arrival"])
    order = settle_order(job, stamps)
    readings: dict[str, Readings] = {}
    for role, column in stamps.items():
        if not any(stamp and stamp.date for stamp in column) and role != "arrival":
            column = _times_of_day(job, role)
        elif f"{role}_time" not in job.roles and _only_dates(job, role, column):
            if role == "departure" and not job.roles.keys().isdisjoint({"connected", "need"}):
                job.note("stay", f"{show(job.name(role))} has no times of day, so it is not used")
                del job.roles[role]
                continue
            raise ModelError(
                f"Column {show(job.name(role))} has dates but no times of day. Name the column of times with "
                f"{spell('columns', key=f'{role}_time' if role in MOMENTS[:2] else role)}."
            )
        readings[role] = _combine(job, role, column, order, readings.get("arrival"))
    arrival = readings["arrival"].seconds
    job.skip(np.isnan(arrival), "arrival is missing")
    if np.isfinite(arrival).sum() > 2 and not np.nansum(arrival % DAY):
        job.note("dates", "every arrival is at midnight", spell("columns", key="arrival_time"), warning=True)
    _flag_half_converted(job, stamps["arrival"])
    return readings


def _flag_half_converted(job: Job, stamps: list[Stamp | None]) -> None:
    """A spreadsheet set to the other order swaps day and month where it can, and leaves the rest as text."""
    typed = [cell if isinstance(cell, datetime) else None for cell in job.cells("arrival")]
    texts = [stamp.date for stamp in stamps if stamp and stamp.date and stamp.mark]
    if texts and all(max(date[:2]) > 12 for date in texts) and all(cell.day <= 12 for cell in typed if cell):
        message = "only dates up to the 12th are stored as dates, so a spreadsheet may have swapped day and month"
        job.note("dates", message, where=np.array([cell is not None for cell in typed]), warning=True)


def _only_dates(job: Job, role: str, stamps: list[Stamp | None]) -> bool:
    # A spreadsheet stores a date as its midnight, whereas text that says "00:00" means it.
    dated = [(stamp, cell) for stamp, cell in zip(stamps, job.cells(role), strict=True) if stamp]
    return bool(dated) and all(
        stamp.clock is None or (stamp.clock == 0 and len(dated) > 1 and (stamp.counted or isinstance(cell, datetime)))
        for stamp, cell in dated
    )


def _combine(job: Job, role: str, stamps: list[Stamp | None], order: str, arrival: Readings | None) -> Readings:
    days = np.array([midnight(s.date, order if s.mark else "ymd") if s and s.date else np.nan for s in stamps])
    undated = np.array([bool(stamp and not stamp.date) for stamp in stamps]) & (arrival is not None)
    job.skip_unreadable(role, np.where(undated, 0, days), "a valid date and time")
    for counted in sorted({stamp.counted for stamp in stamps if stamp and stamp.counted}):
        job.note("dates", f"{show(job.name(role))} holds {counted}", spell("columns", key=role))
    zones = [stamp.zone if stamp else None for stamp in stamps]
    apart = f"{role}_time" in job.roles
    if apart:
        stamps = _times_of_day(job, f"{role}_time")
        zones = [stamp.zone if stamp else None for stamp in stamps]
    clocks = np.array([stamp.clock if stamp else None for stamp in stamps], dtype=float)
    if apart:
        job.skip_unreadable(f"{role}_time", clocks, "a time of day")
        undated = ~job.filled(role) & np.isfinite(clocks) & (arrival is not None)
    else:
        bare = np.isfinite(days) & np.isnan(clocks)
        job.note("dates", f"{role} has a date but no time, and is taken as midnight", where=bare, warning=True)
        clocks[bare] = 0
    seconds = days + clocks
    if arrival is not None and undated.any():
        start = arrival.seconds
        seconds = np.where(undated, start + (clocks - start) % DAY, seconds)
        zones = [z or (arrival.zones[i] if undated[i] else None) for i, z in enumerate(zones)]
        job.note(
            "dates",
            f"{role.replace('_', ' ')} is a time of day before the arrival's, and is put on a later day",
            where=undated & (clocks < start % DAY),
        )
    return Readings(seconds, zones, undated)


def _times_of_day(job: Job, role: str) -> list[Stamp | None]:
    """A column of times, which may be bare numbers: 0.354, 8.30, 830 or 83000."""
    cells = job.cells(role)
    numbers = [plain_number(cell) for cell in cells]
    known = [number for number in numbers if number is not None]
    if not known:
        return [parse_stamp(cell) for cell in cells]
    top = max(known)
    written = [cell for cell, number in zip(cells, numbers, strict=True) if number is not None]
    if all(isinstance(cell, str) and cell[-3:-2] == "." and cell[-2] < "6" for cell in written):
        form, clocks = "h.mm", [_digits(round(n * 100) * 100) for n in known]
    elif top <= 1:
        form, clocks = "fractions of a day", [float(round(n * DAY)) for n in known]
    elif top <= 24:
        form, clocks = "decimal hours", [float(round(n * 3600)) for n in known]
    else:
        form, clocks = (
            "hhmm" if top <= 2400 else "hhmmss",
            [_digits(n * (100 if top <= 2400 else 1)) for n in known],
        )
    job.note("dates", f"{show(job.name(role))} holds times of day as {form}", warning=form == "decimal hours")
    clock_of = dict(zip(known, clocks, strict=True))
    return [
        parse_stamp(cell) if number is None else Stamp(None, clock) if 0 <= (clock := clock_of[number]) <= DAY else None
        for cell, number in zip(cells, numbers, strict=True)
    ]


def _digits(hhmmss: float) -> float:
    hours, minutes, seconds = hhmmss // 10000, hhmmss // 100 % 100, hhmmss % 100
    return hours * 3600 + minutes * 60 + seconds if max(minutes, seconds) < 60 else np.nan


def _skip_totals(job: Job, arrivals: list[Stamp | None]) -> None:
    def is_total(cell: object) -> bool:
        return isinstance(cell, str) and read_name(cell).has("total")

    totals = np.array([not stamp and any(map(is_total, job.grid.records[i])) for i, stamp in enumerate(arrivals)])
    # A closing row may also give the first and last time of the period.
    if "session" in job.roles and is_total(last := job.cells("session")[-1]):
        totals[-1] |= not any(map(str.isdigit, last)) and not read_name(last).unknown
    job.skip(totals, "a row of totals")
