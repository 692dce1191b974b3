"""Whether the day, the month or the year comes first."""

import math
from datetime import datetime

import numpy as np
import pandas as pd

from mcot_cvx import ModelError
from mcot_cvx.ev.reading.cells import show
from mcot_cvx.ev.reading.job import Job
from mcot_cvx.ev.reading.options import DATE_ORDERS, spell
from mcot_cvx.ev.reading.stamps import DAY, Stamps, midnight

Numbers = tuple[int, int, int]

# Swapping day and month moves consecutive days a month apart. Neighbouring rows or dates are seldom this many apart.
_LEAP_DAYS = 20
# A file in the order of its departures steps back by a day or two.
_STEP_BACK_DAYS = 2
# One reading beats the other if the other has this many oddities, and this many times as many.
_CLEARLY = 3


def find_order(job: Job, stamps: dict[str, Stamps]) -> str:
    """One order for all the dates of the file that do not start with a full year or name their month."""
    if job.options.date_order in DATE_ORDERS:
        return job.options.date_order
    # Each such date, with where it first occurs.
    dates: dict[Numbers, tuple[str, int]] = {}
    marks = set()
    for role, column in stamps.items():
        codes, firsts = np.unique(column.forms.codes, return_index=True)
        for position, code in sorted(zip(firsts.tolist(), codes.tolist(), strict=True)):
            if (form := column.forms.distinct[code]).mark and form.date:
                dates.setdefault(form.date, (role, position))
                marks.add(form.mark)
    valid = {order: [date for date in dates if midnight(date, order) > 0] for order in DATE_ORDERS}
    if not any(valid.values()):
        return "dmy"

    def cite(date: Numbers) -> str:
        role, position = dates[date]
        return f"{show(job.cells(role)[position])} in row {job.grid.rows[position]}"

    def decide(order: str, evidence: str, *, warning: bool = False) -> str:
        job.note("dates", f"dates are {DATE_ORDERS[order]}, {evidence}", spell("date_order"), warning=warning)
        return order

    if _year_first(valid):
        return decide("ymd", "since otherwise they would be scattered over the years", warning=True)
    only_day = [date for date in valid["dmy"] if date[0] > 12]
    only_month = [date for date in valid["mdy"] if date[1] > 12]
    choice = f"{spell('date_order', 'dmy')} for day first or {spell('date_order', 'mdy')} for month first"
    if only_day or only_month:
        few, many = sorted((only_day, only_month), key=len)
        if 10 * len(few) > len(many):
            raise ModelError(
                f"The dates contradict each other: {cite(only_day[0])} is day first, and "
                f"{cite(only_month[0])} is month first. Correct the file, or give {choice}."
            )
        return decide("dmy" if many is only_day else "mdy", f"as {cite(many[0])} shows", warning=bool(few))
    doubtful = [date for date in valid["dmy"] if date[0] != date[1]]
    if not doubtful:
        return "dmy"
    if order := _by_overnight_stays(stamps):
        return decide(order, "since otherwise the overnight stays would last a month")
    if marks == {"."}:
        return decide("dmy", "as is the custom with dots, though no date proves it", warning=True)
    raise ModelError(f"The date {cite(doubtful[0])} is ambiguous, and no other date settles it. Give {choice}.")


def _year_first(valid: dict[str, list[Numbers]]) -> bool:
    """Tell 24-03-15 from 15-03-24: the right reading keeps the dates close together."""
    if len(valid["ymd"]) < max(len(valid["dmy"]), len(valid["mdy"])):
        return False
    spreads = {}
    for order, dates in valid.items():
        days = [midnight(date, order) for date in dates]
        spreads[order] = max(days) - min(days) if len(dates) == len(valid["ymd"]) else math.inf
    return 3 * spreads["ymd"] < min(spreads["dmy"], spreads["mdy"])


def _by_overnight_stays(stamps: dict[str, Stamps]) -> str | None:
    """The order in which every stay ends within a week, if at least three would not in the other."""
    if "departure" not in stamps:
        return None
    start, end = stamps["arrival"], stamps["departure"]
    for order in ("dmy", "mdy"):
        nights = (end.days(order) - start.days(order)) / DAY
        nights = nights[np.isfinite(nights) & (nights != 0)]
        if len(nights) >= _CLEARLY and ((nights > 0) & (nights <= 7)).all():
            return order
    return None


def unswap(job: Job, days: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Undo what a spreadsheet set to the other order does: it swaps day and month up to the 12th."""
    swapped = {role: _swap(values) for role, values in days.items()}
    moved = np.any([np.abs(swapped[role] - days[role]) > 0 for role in days], axis=0)
    if job.options.date_order == "swapped":
        job.note("dates", "day and month are swapped back up to the 12th, as asked", where=moved)
        return swapped
    (*written, written_back), (*mended, mended_back) = _oddities(days), _oddities(swapped)
    looks = any(one >= _CLEARLY * max(other, 1) for one, other in zip(written, mended, strict=True))
    if looks and written_back >= max(_CLEARLY * mended_back, 1) and job.options.date_order is None:
        message = "day and month were swapped up to the 12th, as the order of the rows proves, and are swapped back"
        job.note("dates", message, spell("date_order", "ymd"), where=moved, warning=True, guess=True)
        return swapped
    # In a workbook, the dates that the spreadsheet could not swap are left as text.
    typed = job.cells("arrival").map(lambda cell: isinstance(cell, datetime), bool) & np.isfinite(days["arrival"])
    texts = np.isfinite(days["arrival"]) & ~typed
    early = pd.to_datetime(days["arrival"][typed], unit="s").day <= 12
    if looks or (typed.any() and early.all() and texts.any() and not (moved & texts).any()):
        message = "day and month look swapped, and are read as written: a spreadsheet may have swapped day and month"
        job.note("dates", message, spell("date_order", "swapped"), where=moved, warning=True)
    return days


def _swap(days: np.ndarray) -> np.ndarray:
    codes, distinct = pd.factorize(days)
    swapped = [
        midnight((date.year, date.month, date.day), "ydm" if date.day <= 12 else "ymd")
        for date in pd.to_datetime(distinct, unit="s")
    ]
    return np.append(swapped, np.nan)[codes]


def _oddities(days: dict[str, np.ndarray]) -> tuple[int, int, int, int]:
    """How many leaps there are between rows, between dates and within stays, and how many rows are out of order."""
    arrivals = days["arrival"][np.isfinite(days["arrival"])] / DAY
    steps = np.diff(arrivals)
    stays = (days.get("departure", days["arrival"]) - days["arrival"]) / DAY
    rows, dates, ends = (
        int((np.abs(gaps) > _LEAP_DAYS).sum()) for gaps in (steps, np.diff(np.unique(arrivals)), stays)
    )
    return rows, dates, ends, int(min((steps < -_STEP_BACK_DAYS).sum(), (steps > _STEP_BACK_DAYS).sum()))
