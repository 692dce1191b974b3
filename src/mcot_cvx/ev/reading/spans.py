"""Durations that spell out their units: "1:30:00", "1d 2h", "PT90M"."""

import re
from datetime import datetime, time, timedelta

from mcot_cvx.ev.reading.cells import Cell, fold
from mcot_cvx.ev.reading.options import TIME_UNITS
from mcot_cvx.ev.reading.vocabulary import SPAN_WORDS

_PAIR = re.compile(r"(-?)(\d{1,6}):([0-5]\d)(?: ?(?:h|hrs?|std\.?|u|uur|min))?", re.IGNORECASE)
_TRIPLE = re.compile(r"(?:(\d{1,4})[.: ])?(\d{1,6}):([0-5]?\d):([0-5]?\d(?:[.,]\d+)?)(?: ?(?:h|hrs?|std\.?))?")
_DOTTED = re.compile(r"()(\d{1,3})\.([0-5]\d)\.([0-5]\d)")
_AMOUNT = r"(\d{1,9}(?:[.,]\d+)?)"
_ISO = re.compile(rf"p(?=.*\d)(?:{_AMOUNT}d)?(?:t(?:{_AMOUNT}h)?(?:{_AMOUNT}m)?(?:{_AMOUNT}s)?)?")
_TERM = re.compile(rf"{_AMOUNT} ?([a-z]+)(?:\(\w+\))?[.,:]? ?(?:(?:and|en|und|et|y|e|og|och|i) )?")
# Excel shows a duration of a day or more, in a cell formatted as a time, as a date just after this one.
_EXCEL_ZERO = datetime(1899, 12, 31)


def parse_pair(cell: Cell) -> float | None:
    """ "1:30" as 1.5, which may be hours or minutes."""
    if not isinstance(cell, str) or not (match := _PAIR.fullmatch(cell)):
        return None
    return (int(match[2]) + int(match[3]) / 60) * (-1 if match[1] else 1)


def parse_span(cell: Cell) -> float | None:
    """The hours of a duration whose units are beyond doubt."""
    if cell is None:
        return None
    if isinstance(cell, timedelta):
        return cell.total_seconds() / 3600
    if isinstance(cell, time):
        return cell.hour + cell.minute / 60 + (cell.second + cell.microsecond / 1e6) / 3600
    if isinstance(cell, datetime):
        return parse_span(cell - _EXCEL_ZERO) if cell.year <= 1900 and cell.tzinfo is None else None
    if not isinstance(cell, str):
        return None
    text = fold(cell)
    hours = _unsigned(text.removeprefix("-"))
    return -hours if hours is not None and text.startswith("-") else hours


def _unsigned(text: str) -> float | None:
    if match := _TRIPLE.fullmatch(text) or _ISO.fullmatch(text) or _DOTTED.fullmatch(text):
        days, hours, minutes, seconds = map(_float, match.groups())
        return days * 24 + hours + minutes / 60 + seconds / 3600
    total, unit = 0.0, None
    while (match := _TERM.match(text)) and SPAN_WORDS.get(match[2]) in TIME_UNITS:
        unit = SPAN_WORDS[match[2]]
        total += _float(match[1]) * TIME_UNITS[unit]
        text = text[match.end() :]
    if unit is None:
        return None
    if not text:
        return total
    if unit == "h" and re.fullmatch(r"[0-5]?\d", text):
        return total + int(text) / 60
    if unit == "d" and (rest := parse_pair(text) if text.count(":") == 1 else _unsigned(text)) is not None:
        return total + rest
    return None


def _float(text: str | None) -> float:
    return float(text.replace(",", ".")) if text else 0.0
