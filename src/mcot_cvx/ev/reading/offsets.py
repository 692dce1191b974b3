"""Columns that give the offset from UTC as a plain number."""

import re

from mcot_cvx.ev.reading.cells import Cell, Coded, fold, show
from mcot_cvx.ev.reading.grid import Grid
from mcot_cvx.ev.reading.names import read_name
from mcot_cvx.ev.reading.numbers import parse_number
from mcot_cvx.ev.reading.options import spell
from mcot_cvx.ev.reading.result import Note
from mcot_cvx.ev.reading.zones import WIDEST_OFFSET

# The seconds in each unit, in the order in which they are tried.
_SECONDS = {"h": 3600, "min": 60, "s": 1, "ms": 1e-3}
_IDEAS = {"zone", "utc", "local", "time", "start", "arrive", "end", "leave", "session", "thing", "filler"}


def spell_offsets(grid: Grid, zones: set[int], reserved: set[int]) -> None:
    """Rewrite 1, 60 or 3600 as +01:00 in the columns `zones`, and in those not `reserved` that are so named."""
    for place, title in enumerate(grid.names):
        if place not in zones and (place in reserved or not _names_offset(title)):
            continue
        cells = grid.column(place)
        numbers = {cell: number for cell in cells.distinct if (number := _number(cell)) is not None}
        if not numbers:
            continue
        stated = read_name(title).unit(*_SECONDS)
        fitting = (unit for unit in ([stated] if stated else [*_SECONDS, "hhmm"]) if _fits(numbers, unit))
        if (unit := next(fitting, None)) is None:
            message = f"{show(title)} does not hold offsets from UTC, so it is not used"
            note, texts = Note("zone", message, spell("timezone"), warning=True), dict.fromkeys(numbers, "")
        else:
            # JavaScript counts its minutes the other way, and -300 could also be -03:00.
            message = f"{show(title)} is taken as how far the clock is ahead of UTC, in {unit}"
            note = Note("zone", message, spell("columns", key="zone"), warning=unit == "min", guess=not stated)
            texts = {cell: _text(_seconds(number, unit)) for cell, number in numbers.items()}
        grid.put(place, Coded([texts.get(cell, cell) for cell in cells.distinct], cells.codes))
        grid.notes.append(note)


def _names_offset(title: str) -> bool:
    name = read_name(title)
    # A plain "Zone 2" is a part of a car park.
    of_time = name.has("utc", "time") or re.search("offset|tz|(time|tijd|zeit|tids) ?[zs]on|fuseau", fold(title))
    return bool(name.has("zone") and of_time and not name.unknown and name.ideas <= _IDEAS)


def _number(cell: Cell) -> float | None:
    if isinstance(cell, str) and re.fullmatch(r"[+-](0\d|1[0-4])(00|30|45)", cell):
        return None
    numeral = parse_number(cell)
    return None if numeral is None or numeral.unit else numeral.comma if numeral.mark == "," else numeral.point


def _seconds(number: float, unit: str) -> float:
    if unit != "hhmm":
        return round(number * _SECONDS[unit], 6)
    hours, minutes = divmod(abs(number), 100)
    return (3600 * hours + 60 * minutes) * (-1 if number < 0 else 1)


def _fits(numbers: dict[Cell, float], unit: str) -> bool:
    offsets = (_seconds(number, unit) for number in numbers.values())
    return all(abs(offset) <= WIDEST_OFFSET and offset % 900 == 0 for offset in offsets)


def _text(seconds: float) -> str:
    hours, minutes = divmod(round(abs(seconds) / 60), 60)
    return f"{'-' if seconds < 0 else '+'}{hours:02}:{minutes:02}"
