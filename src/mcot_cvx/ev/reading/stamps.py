"""How a date and a time of day are spelled in one cell.

A cell is cut into its date, the digits of its time, its zone and any other words. Few dates and words are distinct,
so dateparser, which takes a millisecond a call, sees each once. A date in digits alone is kept as three numbers,
since their order is for the whole file to prove.
"""

import re
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from mcot_cvx.ev.reading.cells import LONGEST_VALUE, Cell, Coded, fold, plain_number
from mcot_cvx.ev.reading.zones import DAY, find_zone

_HEADER_LANGUAGES = "en nl de fr es it pt da nb sv fi pl cs"
# The first to know a word decides. dateparser misreads Thai months, and the Croatian "listopad" is not the Polish.
_LANGUAGES = f"{_HEADER_LANGUAGES} zh zh-Hant ja ko ru uk el tr hu ro sk bg id vi ar he"
# Dates outside these years are placeholders, such as 1970-01-01 and 9999-12-31.
_YEARS = range(1990, 2100)
_EPOCH = date(1970, 1, 1)

_DATE = re.compile(r"(?<![\d:])(\d{1,4})([./ -]|[年년]) ?(\d{1,2})(?:\2|[月월]) ?(\d{1,4})(?!\d)[.日일]?[T:_-]?")
_COMPACT = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)(?:[T :_-]?(\d\d):?(\d\d):?(\d\d(?:\.\d+)?)?(.*))?")
_CLOCK = re.compile(
    r"(?i)(?<![\d.])(\d{1,2})(?:(?:[:.]| ?[hu時时시] ?)(\d\d)(?:[:.](\d\d(?:[.,]\d+)?))?(?![\d:])[分분]?"
    r"|(?= ?[ap]\.? ?m\b))"
)
# A cell around the digits of its time of day, in the syntax of Arrow's expressions.
_AROUND_CLOCK = (
    r"^(?P<before>[^:]*[ T])(?P<hour>[0-9][0-9]?):(?P<minute>[0-5][0-9])"
    r"(?::(?P<second>[0-5][0-9](?:\.[0-9]+)?))?(?P<after>|[ Z+-].*)$"
)
_MERIDIEM = re.compile(r"(?i) ?([ap])(?:\.? ?m\b\.?|$)")
# A name in brackets after an offset only repeats it.
_OFFSET = re.compile(r"(?i) ?\(?(?:UTC|GMT)? ?([+-]\d{1,2}(?::?\d\d)?)(?![\d/.-])\)?(?: ?[(\[][^\d()]+[)\]]$)?")
_ZONE_WORD = re.compile(
    r"[A-Za-z]+(?:/[A-Za-z_-]+)+|(?:[A-Z][A-Za-z.]+ )+Time\b"
    r"|(?<![A-Za-z])(?:[A-Z]{3,4}|[ECMP]T|[Zz]|utc|gmt|ces?t)(?![A-Za-z])"
)
# The last two are Vietnamese, which dateparser takes for a Saturday.
_HALVES = {"am": 0, "pm": 12, "SA": 0, "CH": 12}
# The German "am" before a date is no half of the day.
_ON = re.compile(r"\bam (?=\d\d?\. ?(?:\d\d?\.\d{4}|[A-Z][a-zä]))")
_WORD = re.compile(r"[^\W\d_]+")


class Stamp(NamedTuple):
    """A date, a time of day, or both."""

    # The three numbers of the date: year, month and day, unless `mark` is set.
    date: tuple[int, int, int] | None = None
    # Seconds after midnight, before `words` are applied.
    clock: float | None = None
    zone: str | None = None
    # What separates the numbers of a date whose order is open.
    mark: str | None = None
    # What else stands beside the time, such as "pm" or "Uhr".
    words: str = ""


@dataclass
class Stamps:
    """A column of stamps. Their forms, which are all but the time of day, are few."""

    forms: Coded[Stamp]
    # Seconds after midnight. NaN for none, and infinite for one that cannot be or has a word that is not understood.
    clock: np.ndarray

    @property
    def dated(self) -> np.ndarray:
        return self.forms.map(lambda form: bool(form.date), bool)

    def days(self, order: str) -> np.ndarray:
        """Seconds from 1970 to each midnight."""
        return self.forms.map(lambda form: form.date and midnight(form.date, order if form.mark else "ymd"))


def read_stamps(cells: Coded[Cell], zones: frozenset[str] = frozenset()) -> Stamps:
    """Parse a column. `zones` are abbreviations that the user's own zone explains."""
    texts = [cell if isinstance(cell, str) and len(cell) < LONGEST_VALUE else "" for cell in cells.distinct]
    parts = pc.extract_regex(pa.array(texts, pa.string()), _AROUND_CLOCK)
    usual = parts.is_valid().to_numpy(zero_copy_only=False)
    before, hour, minute, second, after = parts.drop_null().flatten()
    shared = pc.binary_join_element_wise(before, after, "00:00").dictionary_encode()
    others = [cells.distinct[place] for place in np.flatnonzero(~usual).tolist()]
    stamps = [parse_stamp(cell, zones) or Stamp() for cell in (*shared.dictionary.to_pylist(), *others)]
    places = np.cumsum(~usual) - 1 + len(shared.dictionary)
    places[usual] = shared.indices.to_numpy()

    clock = np.array([stamp.clock for stamp in stamps], dtype=float)[places]
    for digits, seconds in ((hour, 3600), (minute, 60), (pc.utf8_lpad(second, 1, "0"), 1)):
        clock[usual] += seconds * digits.cast(pa.float64()).to_numpy()
    clock[clock > DAY] = np.inf
    words = Coded.of(stamp.words for stamp in stamps)
    worded = np.flatnonzero(words.map(bool, bool)[places] & ~np.isinf(clock))
    # The hours, from 0 to 24, that occur with each wording.
    codes, pairs = pd.factorize(25 * words.codes[places[worded]] + np.nan_to_num(clock[worded] // 3600).astype(int))
    shifts = 3600 * np.array([_hour(pair % 25, words.distinct[pair // 25]) - pair % 25 for pair in pairs])[codes]
    clock[worded] = np.where(np.isinf(shifts), np.inf, clock[worded] + shifts)
    forms = Coded.of(stamp._replace(clock=None) for stamp in stamps)
    return Stamps(Coded(forms.distinct, forms.codes[places][cells.codes]), clock[cells.codes])


@lru_cache(maxsize=16384)
def midnight(numbers: tuple[int, int, int], order: str) -> float:
    """Seconds from 1970 to the start of a date. NaN if there is no such date."""
    year, month, day = (numbers[order.index(part)] for part in "ymd")
    year += 2000 if year < 70 else 0
    try:
        return (date(year, month, day) - _EPOCH).days * DAY if year in _YEARS else np.nan
    except ValueError:
        return np.nan


def parse_stamp(cell: Cell, zones: frozenset[str] = frozenset()) -> Stamp | None:
    text = _ON.sub("", str(cell).removeprefix("'"))
    if len(text) >= LONGEST_VALUE or not re.search(r"\d", text):
        return None
    compact = _COMPACT.fullmatch(text.removesuffix(".0"))
    if compact and (not compact[0].isdigit() or len(compact[0]) in (8, 12, 14)):
        text = compact.expand(r"\1-\2-\3")
        if compact[4]:
            text += f" {compact[4]}:{compact[5]}:{compact[6] or '00'}{compact[7]}"
    elif (number := plain_number(text)) is not None:
        return None if text.startswith("0") else _from_number(number)
    numbers = _DATE.search(text)
    # In "5 March 2024 10.30.00" it is the time that looks like a date.
    if numbers and not re.search(r"\d", text[: numbers.start()].partition(":")[0][:-2]):
        stamp, rest = _take_clock(f"{text[: numbers.start()]} {text[numbers.end() :]}", zones)
        day = (int(numbers[1]), int(numbers[3]), int(numbers[4]))
        return None if rest else stamp._replace(date=day, mark=None if len(numbers[1]) == 4 else numbers[2])
    stamp, rest = _take_clock(re.sub(r"(?<=\d{4}):", " ", text), zones)
    if not rest:
        return None if stamp.clock is None else stamp
    if stamp.clock is None:
        stamp = Stamp()
        rest = text
    is_day_and_year = len(re.findall(r"\d+", rest)) == 2 and re.search(r"(?<!\d)(\d\d|(19|20)\d\d)(?!\d)", rest)
    moment = _parse_words(rest) if is_day_and_year and _WORD.search(rest) else None
    return stamp._replace(date=(moment.year, moment.month, moment.day)) if moment else None


def _take_clock(text: str, zones: frozenset[str]) -> tuple[Stamp, str]:
    """The time of day with its zone and the words beside it, and what is left if that has digits."""
    match = _CLOCK.search(text)
    if match is None:
        return Stamp(words=" ".join(_WORD.findall(text))), text if re.search(r"\d", text) else ""
    minute = int(match[2] or 0)
    second = float((match[3] or "0").replace(",", "."))
    clock = int(match[1]) * 3600 + minute * 60 + second if minute < 60 and second < 61 else np.inf
    before = text[: match.start()]
    after = text[match.end() :]
    half = ""
    zone = None
    if meridiem := _MERIDIEM.match(after):
        half = meridiem[1].lower() + "m"
        after = after[meridiem.end() :]
    if (offset := _OFFSET.match(after)) and find_zone(offset[1]):
        zone = offset[1]
        after = after[offset.end() :]
    for word in _ZONE_WORD.findall(after):
        if word in zones or find_zone(word):
            zone = zone or word
            after = after.replace(word, " ")
    # The date ends with its last digit before the time, or goes on after it.
    rest, words = re.split(r"(?=\D*$)", before, maxsplit=1)
    if re.search(r"\d", after):
        rest = f"{rest} {after}"
    else:
        words = f"{words} {after}"
    words = " ".join(word for word in re.split(r"[\s,()\[\]@|_-]+", f"{words} {half}") if _WORD.search(word))
    return Stamp(clock=clock, zone=zone, words=words), rest


def _hour(hour: int, words: str) -> float:
    """The hour of the day that is meant by an hour with words beside it. Infinite if they are not understood."""
    if words in _HALVES:
        afternoon = _HALVES[words]
        return hour % 12 + afternoon if hour <= 12 + afternoon else np.inf
    moment = _parse_words(f"2020-01-15 {hour:02}:00 {words}")
    return moment.hour if moment and moment.date() == date(2020, 1, 15) else np.inf


@lru_cache(maxsize=16384)
def _parse_words(text: str) -> datetime | None:
    from dateparser.date import DateDataParser

    order = "YMD" if re.match(r"\d{4}", text) else "DMY"
    settings = {"PARSERS": ["absolute-time"], "STRICT_PARSING": True, "DATE_ORDER": order}
    parser = DateDataParser(_LANGUAGES.split(), try_previous_locales=False, use_given_order=True, settings=settings)
    moment = parser.get_date_data(text).date_obj
    # The zones that have one meaning are already taken out. dateparser would pick one for the others.
    return moment if moment and moment.tzinfo is None else None


def month_of(word: str) -> int | None:
    moment = _parse_words(f"15 {word} 2020")
    return moment.month if moment else None


@cache
def weekday_names() -> list[dict[str, int]]:
    """For each language, the days by name, from 0 for Monday."""
    from dateparser.languages.loader import default_loader

    days = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
    return [
        {fold(name).removesuffix("-feira"): number for number, day in enumerate(days) for name in locale.info[day]}
        for locale in default_loader.get_locales(languages=_HEADER_LANGUAGES.split())
    ]


def _from_number(number: float) -> Stamp | None:
    """A spreadsheet's days from 1899, or the time from 1970 in UTC. Within `_YEARS` no two of their ranges meet."""
    if 32874 <= number < 73051:
        # A serial number is often cut to a few decimals, so fractions of a second are noise.
        days, clock = divmod(round(number * DAY), DAY)
        return Stamp((date(1899, 12, 30) + timedelta(days)).timetuple()[:3], clock)
    for per_second in (1, 1e3, 1e6, 1e9):
        if 6.4e8 <= number / per_second < 4.1e9:
            days, clock = divmod(number / per_second, DAY)
            return Stamp((_EPOCH + timedelta(days)).timetuple()[:3], clock, "UTC")
    return None
