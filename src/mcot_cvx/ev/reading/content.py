"""What a column holds, judged from a sample of its cells."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from mcot_cvx.ev.reading.cells import Cell, Coded, fold
from mcot_cvx.ev.reading.names import Name
from mcot_cvx.ev.reading.numbers import parse_number
from mcot_cvx.ev.reading.options import TIME_UNITS
from mcot_cvx.ev.reading.spans import parse_pair, parse_span
from mcot_cvx.ev.reading.stamps import parse_stamp, read_stamps
from mcot_cvx.ev.reading.vocabulary import SPAN_WORDS, UNIT_WORDS
from mcot_cvx.ev.reading.zones import find_zone


@dataclass(frozen=True)
class Content:
    # Those of `kinds_of` that at least a third of the cells fit: a column may have many bad cells.
    kinds: frozenset[str]
    # Whether any date comes with a time other than midnight.
    timed: bool
    distinct: float
    # The middle date, in seconds, under whichever order reads it. Only good for telling early from late.
    middle: float

    def has(self, *kinds: str) -> bool:
        return not self.kinds.isdisjoint(kinds)


@dataclass(frozen=True)
class Column:
    place: int
    title: str
    name: Name
    content: Content


Chosen = Mapping[str, Column]


def describe(cells: list[Cell]) -> Content:
    counts = Counter(kind for cell in cells for kind in kinds_of(cell))
    kinds = frozenset(kind for kind, count in counts.items() if 3 * count >= len(cells))
    distinct = len(set(map(str, cells))) / max(len(cells), 1)
    if "date" not in kinds:
        return Content(kinds, False, distinct, 0.0)
    stamps = read_stamps(Coded.of(cells))
    moments = stamps.days("dmy") + np.nan_to_num(stamps.clock)
    moments = np.sort(moments[np.isfinite(moments)])
    timed = bool((stamps.clock[stamps.forms.map(lambda form: bool(form.date), bool)] > 0).any())
    return Content(kinds, timed, distinct, moments[len(moments) // 2] if len(moments) else 0.0)


def kinds_of(cell: Cell) -> set[str]:
    """What a cell could be: a number, a quantity in some unit, a date, a clock, a span, a zone or a unit."""
    kinds = set()
    if numeral := parse_number(cell):
        if numeral.unit is None:
            kinds.add("number")
        elif unit := SPAN_WORDS.get(fold(numeral.unit)):
            kinds.add("span" if unit in TIME_UNITS else unit)
    if stamp := parse_stamp(cell):
        kinds.add("date" if stamp.date else "clock")
    if parse_span(cell) is not None or parse_pair(cell) is not None:
        kinds.add("span")
    if isinstance(cell, str) and len(cell) < 40:
        if find_zone(cell) is not None:
            kinds.add("zone")
        if UNIT_WORDS.get(cell.lower(), "").endswith("Wh"):
            kinds.add("unit")
    return kinds
