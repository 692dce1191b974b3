"""Single cells: text from a CSV file, or a typed value from a workbook, JSON or Parquet."""

import re
import unicodedata
from typing import Any

Cell = Any

_MISSING = frozenset(
    {"", "-", "--", "---", "–", "—", "?", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "nat", "null", "(null)"}
    | {"none", "nil", "\\n", "unknown", "undefined", "nvt", "n.v.t.", "k.a.", "n/d", "n.d.", "brak"}
)
_INVISIBLE = re.compile("[\x00\u200b\u200e\u200f\u202a-\u202e\u2060\ufeff]")
_LETTERS = str.maketrans({"ø": "o", "æ": "ae", "ł": "l", "œ": "oe", "đ": "d"})


def trim(cell: Cell) -> Cell:
    """Remove padding, invisible marks and the ``="007"`` wrapper that keeps a cell as text."""
    if not isinstance(cell, str):
        return None if isinstance(cell, float) and cell != cell else cell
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


def is_number(cell: Cell) -> bool:
    return isinstance(cell, int | float) and not isinstance(cell, bool)


def show(cell: Cell) -> str:
    """Quote a cell in a message: short, and with control characters escaped."""
    text = str(cell)
    return repr(text if len(text) <= 60 else text[:57] + "...")
