"""Records with named fields, as JSON and Parquet have them."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from functools import lru_cache
from itertools import count
from typing import cast

from mcot_cvx.ev.reading.cells import Cell, is_number, show, trim
from mcot_cvx.ev.reading.grid import Grid, check_length, to_frame

# Deeper fields, and further ones, are no part of a table that a person made.
_DEEPEST = 6
_WIDEST = 1000


@dataclass(frozen=True)
class Unreadable:
    """Stands in for a record that could not be parsed."""

    reason: str


def to_grid(records: Sequence[object], rows: Sequence[int] | None = None) -> Grid:
    """A column for every field, with nested ones named as in ``meter.start``."""
    check_length(len(records))
    flat = [_flatten(record, "", 0) if isinstance(record, dict) else {} for record in records]
    names = list(dict.fromkeys(name for fields in flat for name in fields))[:_WIDEST]
    cells = {row: list(map(fields.get, names)) for row, fields in zip(rows or count(1), flat, strict=False)}
    faults = {
        position: record.reason if isinstance(record, Unreadable) else f"not a record: {show(record)}"
        for position, record in enumerate(records)
        if not isinstance(record, dict)
    }
    return Grid(names, to_frame(cells, len(names)), faults, decimal=".")


@lru_cache(maxsize=4096)
def _field(key: str) -> str:
    return str(trim(key) or "").removeprefix("$")


def _flatten(record: dict[str, object], prefix: str, depth: int) -> dict[str, Cell]:
    fields: dict[str, Cell] = {}
    for key, value in record.items():
        name = prefix + _field(key)
        if isinstance(value, dict):
            if (quantity := _quantity(value)) is not None:
                fields[name] = quantity
            elif depth < _DEEPEST:
                fields |= _flatten(value, f"{name}.", depth + 1)
        elif not isinstance(value, list):
            fields[name] = _scalar(value)
    return fields


def _quantity(value: dict[str, object]) -> str | None:
    """``{"value": 9.8, "unit": "kWh"}`` as one cell."""
    parts = {key.lower(): _scalar(part) for key, part in value.items()}
    number, unit = parts.get("value", parts.get("amount")), parts.get("unit", parts.get("units"))
    if not isinstance(unit, str) or not (is_number(number) or isinstance(number, str)):
        return None
    # With an exponent, the point cannot be taken for a thousands mark.
    exponent = "e0" if isinstance(number, float) and "e" not in repr(number) else ""
    return f"{number}{exponent} {unit}"


def _scalar(value: object) -> Cell:
    if type(value) in (str, int, float) or value is None:
        return cast(Cell, value)
    if isinstance(value, Decimal):
        return int(value) if value.is_finite() and value == int(value) else float(value)
    if isinstance(value, datetime) and value.tzinfo is not None:
        # The offset tells apart the two hours that share a name when clocks go back.
        return value.isoformat()
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    return value if isinstance(value, date | time | timedelta) else str(value)
