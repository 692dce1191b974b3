"""How one cell is spelled: missing values, numbers with any decimal mark, and durations such as "1d 2h"."""

import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from mcot_cvx.ev.reading.options import TIME_UNITS
from mcot_cvx.ev.reading.vocabulary import SPAN_WORDS

# Typed dates and durations are text too. A typed number stays one, since it has no decimal mark to doubt.
Cell = str | int | float | None
T = TypeVar("T")
U = TypeVar("U")

# Text of this many characters is no number or time.
LONGEST_VALUE = 100

_MISSING = frozenset(
    {"", "-", "--", "---", "–", "—", "?", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "nat", "null", "(null)"}
    | {"none", "nil", "\\n", "unknown", "undefined", "nvt", "n.v.t.", "k.a.", "n/d", "n.d.", "brak"}
)
_INVISIBLE = re.compile("[\u200b\u200e\u200f\u202a-\u202e\u2060\ufeff]")
_NUMBER = re.compile(r"([+-]?)([.,]?\d[\d.,]*)([eE][+-]?\d{1,3})? ?([^\W\d_]+(?:[ ·/]h)?\.?)?")
# Most measurements: with other than three decimals, the mark cannot be one of thousands.
_DECIMAL = re.compile(r"\d+([.,])(?:\d\d?|\d{4,})")
_EITHER = re.compile(r"([1-9]\d{0,2})([.,])(\d{3})")
_PLAIN = re.compile(r"\d{1,19}(?:[.,]\d+)?(?:[eE]\+?\d\d?)?")
_SPACED = re.compile("(?<=\\d)[ '\u2019](?=\\d{3}(?!\\d))")
_GROUPED = re.compile(r"[1-9]\d{0,2}(?:[.,]\d{3})+")
_PAIR = re.compile(r"(-?)(\d{1,6}):([0-5]\d)(?: ?(?:h|hrs?|std\.?|u|uur|min))?", re.IGNORECASE)
_TRIPLE = re.compile(r"(?:(\d{1,4})[.: ])?(\d{1,6}):([0-5]?\d):([0-5]?\d(?:[.,]\d+)?)(?: ?(?:h|hrs?|std\.?))?")
_DOTTED = re.compile(r"()(\d{1,3})\.([0-5]\d)\.([0-5]\d)")
_AMOUNT = r"(\d{1,9}(?:[.,]\d+)?)"
_ISO = re.compile(rf"p(?=.*\d)(?:{_AMOUNT}d)?(?:t(?:{_AMOUNT}h)?(?:{_AMOUNT}m)?(?:{_AMOUNT}s)?)?")
_TERM = re.compile(rf"{_AMOUNT} ?([a-z]+)(?:\(\w+\))?[.,:]? ?(?:(?:and|en|und|et|y|e|og|och|i) )?")
_LETTERS = str.maketrans({"ø": "o", "æ": "ae", "ł": "l", "œ": "oe", "đ": "d"})


@dataclass(frozen=True)
class Coded(Generic[T]):
    """A column as its distinct values and each row's place among them, so that a value is parsed once."""

    distinct: list[T]
    codes: np.ndarray

    @staticmethod
    def of(values: Iterable[U]) -> "Coded[U]":
        places: dict[U, int] = {}
        codes = np.array([places.setdefault(value, len(places)) for value in values], dtype=int)
        return Coded(list(places), codes)

    def __getitem__(self, position: int | np.integer) -> T:
        return self.distinct[self.codes[position]]

    def apply(self, function: Callable[[T], U]) -> "Coded[U]":
        return Coded(list(map(function, self.distinct)), self.codes)

    def map(self, function: Callable[[T], object], dtype: type = float) -> np.ndarray:
        """A function's value in each row. As a float, None is NaN."""
        return np.array(list(map(function, self.distinct)), dtype=dtype)[self.codes]

    def filled(self) -> np.ndarray:
        return np.array([value is not None for value in self.distinct], dtype=bool)[self.codes]


def trim(cell: Cell) -> Cell:
    """Remove padding, invisible marks and the ``="007"`` wrapper that keeps a cell as text."""
    if not isinstance(cell, str):
        return cell
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", _INVISIBLE.sub("", cell))
    cell = cell.strip()
    if cell.startswith('="') and cell.endswith('"') and cell.count('"') == 2:
        cell = cell[2:-1]
    return cell or None


def clean(cell: Cell) -> Cell:
    """Trim a measurement, give it plain digits and spaces, and turn every spelling of "missing" to None."""
    cell = trim(cell)
    if not isinstance(cell, str):
        return cell
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell).replace("−", "-")
    return None if cell.lower() in _MISSING else cell


def fold(text: str) -> str:
    """Lower case without accents."""
    if text.isascii():
        return text.lower()
    letters = unicodedata.normalize("NFKD", text.casefold().translate(_LETTERS))
    return "".join(letter for letter in letters if not unicodedata.combining(letter))


def show(cell: object) -> str:
    """Quote a cell in a message: short, and with control characters escaped."""
    text = str(cell)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listed(cells: Sequence[object], most: int = 40) -> str:
    return ", ".join(map(show, cells[:most])) + ", ..." * (len(cells) > most)


class Numeral(NamedTuple):
    """A number's value under each decimal mark, NaN where it cannot have that mark."""

    point: float
    comma: float
    unit: str | None = None

    @property
    def mark(self) -> str | None:
        """The decimal mark that this number proves."""
        if math.isnan(self.point):
            return ","
        return "." if math.isnan(self.comma) else None


def plain_number(cell: Cell) -> float | None:
    """A number with no sign, unit or thousands mark."""
    if isinstance(cell, str):
        return float(cell.replace(",", ".")) if _PLAIN.fullmatch(cell) else None
    return float(cell) if cell is not None and abs(cell) < 1e300 else None


def parse_number(cell: Cell) -> Numeral | None:
    if not isinstance(cell, str):
        return None if (number := plain_number(cell)) is None else Numeral(number, number)
    if len(cell) >= LONGEST_VALUE:
        return None
    if match := _DECIMAL.fullmatch(cell):
        return Numeral(float(cell), math.nan) if match[1] == "." else Numeral(math.nan, float(cell.replace(",", ".")))
    if match := _EITHER.fullmatch(cell):
        decimal = float(f"{match[1]}.{match[3]}")
        thousands = float(match[1] + match[3])
        return Numeral(decimal, thousands) if match[2] == "." else Numeral(thousands, decimal)
    if cell.isdecimal():
        return Numeral(float(cell), float(cell))
    if not (match := _NUMBER.fullmatch(_SPACED.sub("", cell.lstrip("'")))):
        return None
    sign, digits, exponent, unit = match.groups("")
    point, comma = (_value(sign, digits, exponent, mark) for mark in ".,")
    if math.isnan(point) and math.isnan(comma):
        return None
    return Numeral(point, comma, re.sub(r"\W", "", unit).lower() if unit else None)


def _value(sign: str, digits: str, exponent: str, mark: str) -> float:
    whole, _, fraction = digits.partition(mark)
    if fraction and not fraction.isdigit():
        return math.nan
    thousands = "," if mark == "." else "."
    if thousands in whole:
        if exponent or not _GROUPED.fullmatch(whole):
            return math.nan
        whole = whole.replace(thousands, "")
    return float(f"{sign}{whole}.{fraction}{exponent}")


def parse_pair(cell: Cell) -> float | None:
    """ "1:30" as 1.5, which may be hours or minutes."""
    if not isinstance(cell, str) or not (match := _PAIR.fullmatch(cell)):
        return None
    return (int(match[2]) + int(match[3]) / 60) * (-1 if match[1] else 1)


def parse_span(cell: Cell) -> float | None:
    """The hours of a duration whose units are beyond doubt."""
    if not isinstance(cell, str):
        return None
    text = fold(cell)
    hours = _unsigned(text.removeprefix("-"))
    return -hours if hours is not None and text.startswith("-") else hours


def _unsigned(text: str) -> float | None:
    if match := _TRIPLE.fullmatch(text) or _ISO.fullmatch(text) or _DOTTED.fullmatch(text):
        days, hours, minutes, seconds = map(_float, match.groups())
        return days * 24 + hours + minutes / 60 + seconds / 3600
    total = 0.0
    unit = None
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
