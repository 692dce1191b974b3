"""Dates and times of day in one cell, before the order of day and month is known."""

import re
from datetime import date, datetime, time, timedelta
from functools import lru_cache
from typing import NamedTuple

from mcot_cvx.ev.reading.cells import Cell, fold, is_number
from mcot_cvx.ev.reading.vocabulary import MONTHS
from mcot_cvx.ev.reading.zones import find_zone

DAY = 86400.0
# Dates outside these years are placeholders, such as 1970-01-01 and 9999-12-31.
_YEARS = range(1990, 2100)
_EPOCH = date(1970, 1, 1)

_DATE = re.compile(r"(?<![\d:])(\d{1,4})([./-]) ?(\d{1,2})\2 ?(\d{1,4})(?!\d)\.?")
_SPACED = re.compile(r"(\d{1,4})( )(\d{1,2}) (\d{1,4})(?= |$)")
_COMPACT = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)(?:[T _-]?(\d\d):?(\d\d):?(\d\d(?:\.\d+)?)?(.*))?")
_CLOCK = re.compile(
    r"(?<![\d.:])(\d{1,2})(?:(?:[:.]| ?[hu] ?)(\d\d)(?:[:.m](\d\d(?:[.,]\d+)?))?(?!\d)|(?= ?[ap]\.? ?m\b))"
    r"(?: ?([ap])\.? ?m\b\.?)?",
    re.IGNORECASE,
)
_OFFSET = re.compile(r" ?(?:UTC|GMT)? ?([+-]\d{1,2}(?::?\d\d)?)(?![\d/.-])", re.IGNORECASE)
_ZONE_WORD = re.compile(r"[A-Za-z]+(?:/[A-Za-z_]+)+|(?<![A-Za-z])(?:[A-Z]{3,4}|[Zz]|utc|gmt|ces?t)(?![A-Za-z])")
_DOT_NET = re.compile(r"/Date\((\d+)(?:[+-]\d{4})?\)/")
_PLAIN = re.compile(r"\d{1,19}(?:[.,]\d+)?(?:[eE]\+?\d\d?)?")


class Stamp(NamedTuple):
    """A date, a time of day, or both."""

    # The three numbers of the date: year, month and day, unless `mark` is set.
    date: tuple[int, int, int] | None
    # Seconds after midnight.
    clock: float | None
    zone: str | None = None
    # What separates the numbers of a date whose order is open.
    mark: str | None = None
    # How a date that is a single number was understood.
    counted: str | None = None


def parse_stamp(cell: Cell) -> Stamp | None:
    if isinstance(cell, str):
        return _from_text(cell) if len(cell) < 100 else None
    if isinstance(cell, datetime | time):
        clock = cell.hour * 3600 + cell.minute * 60 + cell.second + cell.microsecond / 1e6
        if isinstance(cell, time) or cell.year <= 1900:
            return Stamp(None, clock)
        if cell.tzinfo is None:
            return Stamp((cell.year, cell.month, cell.day), clock)
        # The offset settles the hour that occurs twice, which the zone's name alone would not.
        return Stamp((cell.year, cell.month, cell.day), clock, cell.strftime("%z"))
    if isinstance(cell, date):
        return Stamp((cell.year, cell.month, cell.day), None)
    if isinstance(cell, timedelta):
        return Stamp(None, cell.total_seconds()) if 0 <= cell.total_seconds() <= DAY else None
    return _from_number(cell) if is_number(cell) else None


def plain_number(cell: Cell) -> float | None:
    if isinstance(cell, str):
        return float(cell.replace(",", ".")) if _PLAIN.fullmatch(cell) else None
    return float(cell) if is_number(cell) and abs(cell) < 1e300 else None


@lru_cache(maxsize=16384)
def midnight(numbers: tuple[int, int, int], order: str) -> float:
    """Seconds from 1970 to the start of a date. NaN if there is no such date."""
    year, month, day = (numbers[order.index(part)] for part in "ymd")
    year += 2000 if year < 70 else 0
    try:
        return (date(year, month, day) - _EPOCH).days * DAY if year in _YEARS else float("nan")
    except ValueError:
        return float("nan")


def _from_text(text: str) -> Stamp | None:
    text = text.lstrip("'")
    if match := _DOT_NET.fullmatch(text):
        return _from_number(int(match[1]))
    if (match := _COMPACT.fullmatch(text)) and not (text.isdigit() and len(text) not in (8, 12, 14)):
        numbers = (int(match[1]), int(match[2]), int(match[3]))
        return _with_clock(numbers, f"{match[4]}:{match[5]}:{match[6] or '00'}{match[7]}" if match[4] else "")
    if (number := plain_number(text)) is not None:
        return None if text.startswith("0") else _from_number(number)
    if match := _DATE.search(text) or _SPACED.match(text):
        numbers = (int(match[1]), int(match[3]), int(match[4]))
        rest = f"{text[: match.start()]} {text[match.end() :].lstrip(':-_')}"
        stamp = _with_clock(numbers, rest, None if len(match[1]) == 4 else match[2])
        # In "5 March 2024 10.30.00" it is the time that looks like a date.
        if stamp is not None:
            return stamp
    return _from_words(text)


def _with_clock(numbers: tuple[int, int, int], text: str, mark: str | None = None) -> Stamp | None:
    found = _take_clock(text)
    if found is None or any(map(str.isdigit, found[2])):
        return None
    return Stamp(numbers, found[0], found[1], mark)


def _from_words(text: str) -> Stamp | None:
    """A date with a named month, or a time of day alone."""
    found = _take_clock(re.sub(r"(?<=\d{4}):", " ", text))
    if found is None:
        return None
    clock, zone, rest = found
    numbers = re.findall(r"\d+", rest)
    months = [MONTHS[word] for word in re.findall("[a-z]+", fold(rest)) if word in MONTHS]
    if not numbers and not months:
        return None if clock is None else Stamp(None, clock, zone)
    if len(numbers) != 2 or not months:
        return None
    day, year = reversed(numbers) if len(numbers[0]) == 4 else numbers
    # A weekday comes first and may look like a month: "mar. 5 nov. 2024" is a Tuesday.
    return Stamp((int(year), months[-1], int(day)), clock, zone)


def _take_clock(text: str) -> tuple[float | None, str | None, str] | None:
    """The time of day, the zone and the remaining text. None if the time is impossible."""
    match = _CLOCK.search(text)
    if match is None:
        return None, None, text
    hour, minute, second = int(match[1]), int(match[2] or 0), float((match[3] or "0").replace(",", "."))
    if match[4]:
        if hour > 12 and match[4] in "aA":
            return None
        hour = hour % 12 + 12 * (match[4] in "pP")
    clock = hour * 3600 + minute * 60 + second
    if minute > 59 or second >= 61 or clock > DAY:
        return None
    after, zone = text[match.end() :], None
    if offset := _OFFSET.match(after):
        zone, after = offset[1], after[offset.end() :]
        if find_zone(zone) is None:
            return None
    elif after:
        zone = next((word for word in _ZONE_WORD.findall(after) if find_zone(word)), None)
    return clock, zone, f"{text[: match.start()]} {after}"


def _from_number(number: float) -> Stamp | None:
    if 32874 <= number < 73051:
        # A serial number is often cut to a few decimals, so fractions of a second are noise.
        days, clock = divmod(round(number * DAY), DAY)
        day = date(1899, 12, 30) + timedelta(days=days)
        counted = "spreadsheet serial dates"
        return Stamp((day.year, day.month, day.day), clock, counted=counted)
    digits = str(int(number)) if 1.9e7 < number < 2.1e13 and number == int(number) else ""
    if len(digits) in (8, 12, 14) and _COMPACT.fullmatch(digits):
        return _from_text(digits)
    for scale, unit in ((1, "seconds"), (1e3, "milliseconds"), (1e6, "microseconds"), (1e9, "nanoseconds")):
        if 6.4e8 * scale <= number < 4.1e9 * scale:
            days, clock = divmod(number / scale, DAY)
            day = _EPOCH + timedelta(days=days)
            return Stamp((day.year, day.month, day.day), clock, "UTC", counted=f"{unit} since 1970 in UTC")
    return None
