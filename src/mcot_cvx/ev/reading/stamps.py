"""Dates and times of day in one cell, before the order of day and month is known."""

import re
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from mcot_cvx.ev.reading.calendar_words import FILLERS, WORD, is_redundant, letters, month_of, period_of
from mcot_cvx.ev.reading.cells import LONGEST_VALUE, Cell, Coded, fold, is_number
from mcot_cvx.ev.reading.numbers import plain_number
from mcot_cvx.ev.reading.zones import find_zone

DAY = 86400.0
# Dates outside these years are placeholders, such as 1970-01-01 and 9999-12-31.
_YEARS = range(1990, 2100)
_EPOCH = date(1970, 1, 1)

_DATE = re.compile(r"(?<![\d:])(\d{1,4})([./-]) ?(\d{1,2})\2 ?(\d{1,4})(?!\d)\.?")
_SPACED = re.compile(r"(\d{1,4})( )(\d{1,2}) (\d{1,4})(?= |$)")
_COMPACT = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)(?:[T _-]?(\d\d):?(\d\d):?(\d\d(?:\.\d+)?)?(.*))?")
_CLOCK = re.compile(
    r"(?<![\d.:])(\d{1,2})(?:(?:[:.]| ?[hu] ?)(\d\d)(?:[:.m](\d\d(?:[.,]\d+)?)s?)?(?!\d)|(?= ?[ap]\.? ?m\b))",
    re.IGNORECASE,
)
# Chinese, Japanese and Korean put a sign after each number.
_SIGNED_DATE = re.compile(r"(\d{4}) ?[年년] ?(\d\d?) ?[月월] ?(\d\d?) ?[日일]")
_SIGNED_CLOCK = re.compile(r"(\d\d?) ?[時时点시](?: ?(\d\d?) ?[分분])?(?: ?(\d\d?) ?[秒초])?")
# A cell around the digits of its time of day, in the syntax of Arrow's expressions.
_AROUND_CLOCK = (
    r"^(?P<before>[^:]*[ T])(?P<hour>[0-9][0-9]?):(?P<minute>[0-5][0-9])"
    r"(?::(?P<second>[0-5][0-9](?:\.[0-9]+)?))?(?P<after>|[ Z+-].*)$"
)
_OFFSET = re.compile(r"(?i) ?(?:UTC|GMT)? ?([+-]\d{1,2}(?::?\d\d)?)(?![\d/.-])(?: ?[(\[]([^\d()]+)[)\]]$)?")
_ZONE_WORD = re.compile(
    r"[A-Za-z]+(?:/[A-Za-z_-]+)+|(?:[A-Z][A-Za-z.]+ )+Time\b"
    r"|(?<![A-Za-z])(?:[A-Z]{3,4}|[ECMP]T|[Zz]|utc|gmt|ces?t)(?![A-Za-z])"
)
# Before "16.05." or "16. Mai", this word is not the morning.
_GERMAN_ON = re.compile(r"\bam (?=\d\d?\. ?(?:\d\d?\.\d{4}|[A-Z][a-zä]))")
_DOT_NET = re.compile(r"/Date\((\d+)(?:[+-]\d{4})?\)/")


class Stamp(NamedTuple):
    """A date, a time of day, or both."""

    # The three numbers of the date: year, month and day, unless `mark` is set.
    date: tuple[int, int, int] | None
    # Seconds after midnight, before `period` is applied.
    clock: float | None
    zone: str | None = None
    # What separates the numbers of a date whose order is open.
    mark: str | None = None
    # How a date that is a single number was understood.
    counted: str | None = None
    # The first of the twelve hours that a word such as "PM" picks.
    period: float | None = None
    # A word that was not understood.
    unknown: str | None = None


NOTHING = Stamp(None, None)


@dataclass
class Stamps:
    """A column of stamps. Their forms, which are all but the time of day, are few."""

    forms: Coded[Stamp]
    # Seconds after midnight. NaN for none, and infinite for one that cannot be.
    clock: np.ndarray

    def days(self, order: str) -> np.ndarray:
        """Seconds from 1970 to each midnight."""
        return self.forms.map(lambda form: form.date and midnight(form.date, order if form.mark else "ymd"))


def read_stamps(cells: Coded[Cell]) -> Stamps:
    """Parse a column. Arrow takes the usual times of day out, and what is left is parsed once for all that share it."""
    texts = [cell if isinstance(cell, str) and len(cell) < LONGEST_VALUE else "" for cell in cells.distinct]
    try:
        parts = pc.extract_regex(pa.array(texts, pa.string()), _AROUND_CLOCK)
    except UnicodeError:  # JSON can spell half of a surrogate pair
        parts = pc.extract_regex(pa.array([""] * len(texts), pa.string()), _AROUND_CLOCK)
    usual = parts.is_valid().to_numpy(zero_copy_only=False)
    before, hour, minute, second, after = parts.drop_null().flatten()
    shared = pc.binary_join_element_wise(before, after, "00:00").dictionary_encode()
    others = [cells.distinct[place] for place in np.flatnonzero(~usual).tolist()]
    stamps = [parse_stamp(cell) or NOTHING for cell in (*shared.dictionary.to_pylist(), *others)]
    places = np.cumsum(~usual) - 1 + len(shared.dictionary)
    places[usual] = shared.indices.to_numpy()

    clock = np.array([stamp.clock for stamp in stamps], dtype=float)[places]
    for digits, seconds in ((hour, 3600), (minute, 60), (pc.utf8_lpad(second, 1, "0"), 1)):
        clock[usual] += seconds * digits.cast(pa.float64()).to_numpy()
    forms = Coded.of(stamp._replace(clock=None) for stamp in stamps)
    forms = Coded(forms.distinct, forms.codes[places])
    clock = _in_period(clock, forms.map(lambda form: form.period))
    return Stamps(Coded(forms.distinct, forms.codes[cells.codes]), clock[cells.codes])


def _in_period(clock: np.ndarray, period: np.ndarray) -> np.ndarray:
    """The time of day that lies in its period. From 13:00 on, it must do so as it stands."""
    clock = np.where(clock > DAY, np.inf, clock)
    named = np.isfinite(period + clock)
    hours = clock[named] / 3600
    shifts = np.select([(hours - period[named]) % 24 < 12, hours < 12, hours < 13], [0, 12, -12], np.inf)
    clock[named] += 3600 * shifts
    return clock


def parse_stamp(cell: Cell) -> Stamp | None:
    if isinstance(cell, str):
        return _from_text(cell) if len(cell) < LONGEST_VALUE else None
    if isinstance(cell, datetime | time):
        clock = cell.hour * 3600 + cell.minute * 60 + cell.second + cell.microsecond / 1e6
        if isinstance(cell, time) or cell.year <= 1900:
            return Stamp(None, clock)
        return Stamp((cell.year, cell.month, cell.day), clock)
    if isinstance(cell, date):
        return Stamp((cell.year, cell.month, cell.day), None)
    if isinstance(cell, timedelta):
        return Stamp(None, cell.total_seconds()) if 0 <= cell.total_seconds() <= DAY else None
    return _from_number(cell) if is_number(cell) else None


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
    text = _GERMAN_ON.sub("", text.lstrip("'"))
    if not text.isascii():
        text = _SIGNED_DATE.sub(r"\1-\2-\3 ", text)
        text = _SIGNED_CLOCK.sub(lambda match: ":".join(part.zfill(2) for part in match.groups("0")), text)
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
    stamp, rest = _take_clock(text)
    if stamp is None or any(map(str.isdigit, rest)):
        return None
    return _with_words(stamp._replace(date=numbers, mark=mark), WORD.findall(rest))


def _from_words(text: str) -> Stamp | None:
    """A date with a named month, or a time of day alone."""
    stamp, rest = _take_clock(re.sub(r"(?<=\d{4}):", " ", text))
    numbers, words = re.findall(r"\d+", rest), WORD.findall(rest)
    if stamp is not None and not numbers and stamp.clock is not None:
        # Without a date, a weekday would say something.
        return stamp._replace(unknown=next((word for word in words if fold(word) not in FILLERS), None))
    if stamp is None or len(numbers) != 2:
        return None
    # A weekday comes first and may look like a month: "mar. 5 nov. 2024" is a Tuesday.
    for word in reversed(words):
        if fold(word) not in FILLERS and (month := month_of(fold(word))):
            day, year = reversed(numbers) if len(numbers[0]) == 4 else numbers
            words.remove(word)
            return _with_words(stamp._replace(date=(int(year), month, int(day))), words)
    return None


def _with_words(stamp: Stamp, words: list[str]) -> Stamp:
    return stamp._replace(unknown=next((word for word in words if not is_redundant(fold(word))), None))


def _take_clock(text: str) -> tuple[Stamp | None, str]:
    """The time of day with its period and zone, or None if it is impossible, and the remaining text."""
    match = _CLOCK.search(text)
    if match is None:
        return NOTHING, text
    hour, minute, second = int(match[1]), int(match[2] or 0), float((match[3] or "0").replace(",", "."))
    if minute > 59 or second >= 61 or hour > 24:
        return None, text
    period, before, after = _take_period(text[: match.start()], text[match.end() :])
    zone = None
    if offset := _OFFSET.match(re.sub(r"^ ?[(\[]((?:UTC|GMT)?[+-][\d:]+)[)\]]$", r"\1", after)):
        # A name in brackets after an offset only repeats it.
        zone, after = offset[1], offset.string[offset.end() :]
        if find_zone(zone) is None:
            return None, text
    rest = f"{before} {after}"
    for word in _ZONE_WORD.findall(rest):
        if find_zone(word):
            zone, rest = zone or word, rest.replace(word, " ")
    return Stamp(None, hour * 3600 + minute * 60 + second, zone, period=period), rest


def _take_period(before: str, after: str) -> tuple[float | None, str, str]:
    """The part of the day that the words next to a time name, and the text on either side without them."""
    ends = [word.end() for word in WORD.finditer(re.split(r"\d", after)[0])]
    starts = [word.start() for word in WORD.finditer(before) if not re.search(r"\d", before[word.end() :])]
    # The longest phrase comes first: "in the evening", "Uhr abends".
    sides = [(after[:end], before, after[end:]) for end in reversed(ends)]
    sides += [(before[start:], before[:start], after) for start in starts]
    for phrase, left, right in sides:
        word = letters(re.sub("(?i)^ *(uhr|uur|o'clock|h) ", "", phrase))
        if (phrase.strip().isupper() and find_zone(phrase)) or (period := period_of(word)) is None:
            continue
        # "Sa" is a German Saturday and "de" a Spanish filler, unless written as the Vietnamese or Hungarian "AM".
        if not is_redundant(word) or (phrase == after and not phrase.istitle()) or phrase.strip() in ("de.", "A"):
            return period, left, right
    return None, before, after


def _from_number(number: float) -> Stamp | None:
    # The days from 1899 and the seconds from 1970 that fall in `_YEARS` cannot be mistaken for each other.
    if 32874 <= number < 73051:
        # A serial number is often cut to a few decimals, so fractions of a second are noise.
        days, clock = divmod(round(number * DAY), DAY)
        day = date(1899, 12, 30) + timedelta(days=days)
        return Stamp((day.year, day.month, day.day), clock, counted="spreadsheet serial dates")
    digits = str(int(number)) if 1.9e7 < number < 2.1e13 and number == int(number) else ""
    if len(digits) in (8, 12, 14) and _COMPACT.fullmatch(digits):
        return _from_text(digits)
    for scale, unit in ((1, "seconds"), (1e3, "milliseconds"), (1e6, "microseconds"), (1e9, "nanoseconds")):
        if 6.4e8 * scale <= number < 4.1e9 * scale:
            days, clock = divmod(number / scale, DAY)
            day = _EPOCH + timedelta(days=days)
            return Stamp((day.year, day.month, day.day), clock, "UTC", counted=f"{unit} since 1970 in UTC")
    return None
