"""Records with named fields, as JSON and Parquet have them."""

from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

from mcot_cvx.ev.reading.cells import Cell, is_number, show, trim
from mcot_cvx.ev.reading.grid import Grid, check_length

_DEEPEST = 6
_WIDEST = 1000


@dataclass(frozen=True)
class Unreadable:
    """Stands in for a record that could not be parsed."""

    reason: str


def to_grid(records: Sequence[Any], rows: Sequence[int] | None = None) -> Grid:
    """A column for every field, with nested ones named as in ``meter.start``."""
    check_length(len(records))
    flat = [_flatten(record, "", 0) if isinstance(record, dict) else {} for record in records]
    grid = Grid(list(dict.fromkeys(name for fields in flat for name in fields))[:_WIDEST], decimal=".")
    for row, record, fields in zip(rows or range(1, len(records) + 1), records, flat, strict=True):
        fault = None
        if not isinstance(record, dict):
            fault = record.reason if isinstance(record, Unreadable) else f"not a record: {show(record)}"
        grid.add(row, [fields.get(name) for name in grid.names], fault)
    return grid


def _flatten(record: dict[str, Any], prefix: str, depth: int) -> dict[str, Cell]:
    fields: dict[str, Cell] = {}
    for key, value in record.items():
        name = prefix + (trim(key) or "").removeprefix("$")
        if isinstance(value, dict):
            if (quantity := _quantity(value)) is not None:
                fields[name] = quantity
            elif depth < _DEEPEST:
                fields |= _flatten(value, f"{name}.", depth + 1)
        elif not isinstance(value, list):
            fields[name] = _scalar(value)
    return fields


def _quantity(value: dict[str, Any]) -> str | None:
    """``{"value": 9.8, "unit": "kWh"}`` as one cell."""
    parts = {key.lower(): _scalar(part) for key, part in value.items()}
    number, unit = parts.get("value", parts.get("amount")), parts.get("unit", parts.get("units"))
    if not isinstance(unit, str) or not (is_number(number) or isinstance(number, str)):
        return None
    # With an exponent, the point cannot be taken for a thousands mark.
    exponent = "e0" if isinstance(number, float) and "e" not in repr(number) else ""
    return f"{number}{exponent} {unit}"


def _scalar(value: Any) -> Cell:
    if isinstance(value, Decimal):
        return int(value) if value.is_finite() and value == int(value) else float(value)
    return value.decode(errors="backslashreplace") if isinstance(value, bytes) else value
