"""Whether the day, the month or the year comes first."""

import math

from mcot_cvx import ModelError
from mcot_cvx.ev.reading.cells import show
from mcot_cvx.ev.reading.job import Job
from mcot_cvx.ev.reading.options import DATE_ORDERS, spell
from mcot_cvx.ev.reading.stamps import DAY, Stamp, midnight

Numbers = tuple[int, int, int]


def settle_order(job: Job, stamps: dict[str, list[Stamp | None]]) -> str:
    """One order for all the dates of the file that do not start with a full year or name their month."""
    if job.options.date_order is not None:
        return job.options.date_order
    # Each such date, with where it first occurs.
    dates: dict[Numbers, tuple[str, int]] = {}
    marks = set()
    for role, column in stamps.items():
        for position, stamp in enumerate(column):
            if stamp and stamp.mark and stamp.date:
                dates.setdefault(stamp.date, (role, position))
                marks.add(stamp.mark)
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


def _by_overnight_stays(stamps: dict[str, list[Stamp | None]]) -> str | None:
    """The order in which every stay ends within a week, if at least three would not in the other."""
    pairs = [
        (start.date, end.date)
        for start, end in zip(stamps["arrival"], stamps.get("departure", []), strict=False)
        if start and end and start.mark and end.mark and start.date and end.date and start.date != end.date
    ]
    for order in ("dmy", "mdy"):
        if len(pairs) >= 3 and all(0 < midnight(b, order) - midnight(a, order) <= 7 * DAY for a, b in pairs):
            return order
    return None
