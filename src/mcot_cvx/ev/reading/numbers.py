"""Numbers with any decimal mark, thousands mark and trailing unit."""

import math
import re
from collections import Counter
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple

from mcot_cvx.ev.reading.cells import Cell, is_number

_NUMBER = re.compile(r"([+-]?)([.,]?\d[\d.,]*)([eE][+-]?\d{1,3})? ?([^\W\d_]+(?:[ ·/]h)?\.?)?")
_SPACED = re.compile("(?<=\\d)[ '\u2019](?=\\d{3}(?!\\d))")
_GROUPED = re.compile(r"[1-9]\d{0,2}(?:[.,]\d{3})+")
OTHER_MARK = {".": ",", ",": "."}


class Numeral(NamedTuple):
    """A number's value under each decimal mark, NaN where it cannot have that mark."""

    point: float
    comma: float
    unit: str | None = None

    def value(self, mark: str) -> float:
        return self.point if mark == "." else self.comma

    @property
    def mark(self) -> str | None:
        """The decimal mark that this number proves."""
        return "," if math.isnan(self.point) else "." if math.isnan(self.comma) else None

    @property
    def ambiguous(self) -> bool:
        return self.mark is None and self.point != self.comma


def parse_number(cell: Cell) -> Numeral | None:
    if is_number(cell):
        return Numeral(float(cell), float(cell)) if abs(cell) < 1e300 else None
    return _from_text(cell) if isinstance(cell, str) and len(cell) < 100 else None


# Measurements repeat, so a long file has few distinct ones.
@lru_cache(maxsize=1 << 16)
def _from_text(text: str) -> Numeral | None:
    if not (match := _NUMBER.fullmatch(_SPACED.sub("", text.lstrip("'")))):
        return None
    sign, digits, exponent, unit = match.groups("")
    point, comma = (_value(sign, digits, exponent, mark) for mark in ".,")
    if math.isnan(point) and math.isnan(comma):
        return None
    return Numeral(point, comma, re.sub(r"\W", "", unit).lower() or None)


def decimal_marks(cells: Iterable[Cell]) -> Counter[str]:
    """How many cells prove each decimal mark."""
    numerals = filter(None, map(parse_number, cells))
    return Counter(numeral.mark for numeral in numerals if numeral.mark)


def _value(sign: str, digits: str, exponent: str, mark: str) -> float:
    whole, _, fraction = digits.partition(mark)
    if fraction and not fraction.isdigit():
        return math.nan
    if OTHER_MARK[mark] in whole:
        if exponent or not _GROUPED.fullmatch(whole):
            return math.nan
        whole = whole.replace(OTHER_MARK[mark], "")
    return float(f"{sign}{whole}.{fraction}{exponent}")
