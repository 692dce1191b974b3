"""Single cells: text from a CSV file, or a typed value from a workbook, JSON or Parquet."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from datetime import date, time, timedelta
from typing import Generic, TypeGuard, TypeVar

import numpy as np
import pandas as pd

Cell = str | int | float | date | time | timedelta | None
T = TypeVar("T")
U = TypeVar("U")

# Text of this many characters is no number or time.
LONGEST_VALUE = 100

_MISSING = frozenset(
    {"", "-", "--", "---", "–", "—", "?", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "nat", "null", "(null)"}
    | {"none", "nil", "\\n", "unknown", "undefined", "nvt", "n.v.t.", "k.a.", "n/d", "n.d.", "brak"}
)
_INVISIBLE = re.compile("[\x00\u200b\u200e\u200f\u202a-\u202e\u2060\ufeff]")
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
        return None if cell is pd.NA or cell != cell else cell
    if not cell.isascii() or "\x00" in cell:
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


def is_number(cell: object) -> TypeGuard[float]:
    return isinstance(cell, int | float) and not isinstance(cell, bool)


def show(cell: object) -> str:
    """Quote a cell in a message: short, and with control characters escaped."""
    text = str(cell)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listed(cells: Sequence[object], most: int = 40) -> str:
    return ", ".join(map(show, cells[:most])) + ", ..." * (len(cells) > most)
