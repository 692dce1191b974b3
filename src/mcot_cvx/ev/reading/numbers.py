"""Numbers with any decimal mark, thousands mark and trailing unit."""

import math
import re
from typing import NamedTuple

from mcot_cvx.ev.reading.cells import LONGEST_VALUE, Cell, is_number

_NUMBER = re.compile(r"([+-]?)([.,]?\d[\d.,]*)([eE][+-]?\d{1,3})? ?([^\W\d_]+(?:[ ·/]h)?\.?)?")
# Most measurements: with other than three decimals, the mark cannot be one of thousands.
_DECIMAL = re.compile(r"\d+([.,])(?:\d\d?|\d{4,})")
_PLAIN = re.compile(r"\d{1,19}(?:[.,]\d+)?(?:[eE]\+?\d\d?)?")
_SPACED = re.compile("(?<=\\d)[ '\u2019](?=\\d{3}(?!\\d))")
_GROUPED = re.compile(r"[1-9]\d{0,2}(?:[.,]\d{3})+")
OTHER_MARK = {".": ",", ",": "."}


class Numeral(NamedTuple):
    """A number's value under each decimal mark, NaN where it cannot have that mark."""

    point: float
    comma: float
    unit: str | None = None

    @property
    def mark(self) -> str | None:
        """The decimal mark that this number proves."""
        return "," if math.isnan(self.point) else "." if math.isnan(self.comma) else None


def plain_number(cell: Cell) -> float | None:
    """A number with no sign, unit or thousands mark."""
    if isinstance(cell, str):
        return float(cell.replace(",", ".")) if _PLAIN.fullmatch(cell) else None
    return float(cell) if is_number(cell) and abs(cell) < 1e300 else None


def parse_number(cell: Cell) -> Numeral | None:
    if not isinstance(cell, str):
        return None if (number := plain_number(cell)) is None else Numeral(number, number)
    if len(cell) >= LONGEST_VALUE:
        return None
    if match := _DECIMAL.fullmatch(cell):
        return Numeral(float(cell), math.nan) if match[1] == "." else Numeral(math.nan, float(cell.replace(",", ".")))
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
    if OTHER_MARK[mark] in whole:
        if exponent or not _GROUPED.fullmatch(whole):
            return math.nan
        whole = whole.replace(OTHER_MARK[mark], "")
    return float(f"{sign}{whole}.{fraction}{exponent}")
