"""A table of cells, whichever format it came from, and one reading of it in progress."""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from mcot_cvx import ModelError
from mcot_cvx.ev.reading.cells import Cell, Coded, clean, fold, parse_number, parse_pair, parse_span, show, trim
from mcot_cvx.ev.reading.names import Name, read_name
from mcot_cvx.ev.reading.options import SERIES_NAMES, TIME_UNITS, Options
from mcot_cvx.ev.reading.result import Note
from mcot_cvx.ev.reading.stamps import parse_stamp, read_stamps
from mcot_cvx.ev.reading.vocabulary import SPAN_WORDS, UNIT_WORDS
from mcot_cvx.ev.reading.zones import find_zone

MAX_ROWS = 1_000_000
# Enough cells to tell what a column holds, though many be bad.
_SAMPLE = 200


@dataclass(frozen=True)
class Column:
    """What a column is called and what it holds, judged from a sample of its cells."""

    place: int
    title: str
    name: Name
    # Those of `kinds_of` that at least a third of the cells fit: a column may have many bad cells.
    kinds: frozenset[str]
    # The share of the cells that are distinct.
    distinct: float
    # Whether any date comes with a time other than midnight, and whether any comes with a zone.
    timed: bool = False
    zoned: bool = False
    # The middle date, in seconds, read day first. Only good for telling early from late.
    middle: float = 0.0

    def holds(self, *kinds: str) -> bool:
        return not self.kinds.isdisjoint(kinds)


@dataclass
class Table:
    """Named columns of raw cells."""

    names: list[str]
    # Of objects, with columns numbered from 0. Its index is the number that a user would find each record under.
    frame: pd.DataFrame
    # By position in `frame`, why a record cannot be used. Its cells are empty.
    faults: dict[int, str] = field(default_factory=dict)
    notes: list[Note] = field(default_factory=list)
    # The sheet or list of each record, when there are several.
    parts: list[str] = field(default_factory=list)
    # The lines above the header.
    preamble: list[str] = field(default_factory=list)
    # Whether the format makes a point the decimal mark, as JSON does.
    has_points: bool = False

    @property
    def rows(self) -> np.ndarray:
        return self.frame.index.to_numpy()

    def cells(self, place: int, *, as_written: bool = False) -> Coded[Cell]:
        """The cleaned cells of a column. A name is kept `as_written`, with characters such as "²"."""
        codes, found = pd.factorize(self.frame[place].to_numpy())
        cells = [*found.tolist(), None]
        odd: Iterable[int] = range(len(found))
        if pd.api.types.infer_dtype(found) == "string":
            # Times and identifiers hardly repeat, but ASCII between two digits has nothing to clean.
            is_plain = pc.match_substring_regex(pa.array(found, pa.string()), "^[0-9][ -~]*[0-9]$")
            odd = np.flatnonzero(~is_plain.to_numpy(zero_copy_only=False)).tolist()
        for at in odd:
            cleaned = clean(cells[at])
            cells[at] = trim(cells[at]) if as_written and cleaned is not None else cleaned
        return Coded(cells, codes % len(cells))

    def put(self, place: int, title: str, cells: Coded[Cell] | None) -> None:
        """Replace, add or empty a column."""
        self.names[place : place + 1] = [title]
        values = None if cells is None else cells.map(lambda cell: cell, object)
        self.frame[place] = pd.Series(values, index=self.frame.index, dtype=object)

    def sample(self, place: int) -> list[Cell]:
        """Filled cells from all along a column."""
        step = max(1, len(self.frame) // _SAMPLE)
        cells: list[Cell] = [cell for cell in map(clean, self.frame[place].iloc[::step].dropna()) if cell is not None]
        if len(cells) < _SAMPLE // 10 and step > 1:
            column = self.cells(place)
            cells = [column[i] for i in np.flatnonzero(column.filled())[:_SAMPLE]]
        return cells

    def describe(self) -> list[Column]:
        return [_describe(place, title, self.sample(place)) for place, title in enumerate(self.names)]


def check_length(rows: int) -> None:
    if rows > MAX_ROWS:
        raise ModelError(f"The file has more than {MAX_ROWS:,} rows, which is the limit. Split it by period.")


def _describe(place: int, title: str, cells: list[Cell]) -> Column:
    counts = Counter(kind for cell in cells for kind in kinds_of(cell))
    kinds = frozenset(kind for kind, count in counts.items() if 3 * count >= len(cells))
    column = Column(place, title, read_name(title), kinds, len(set(cells)) / max(len(cells), 1))
    if "date" not in kinds:
        return column
    stamps = read_stamps(Coded.of(cells))
    moments = stamps.days("dmy") + np.nan_to_num(stamps.clock, posinf=0)
    moments = moments[np.isfinite(moments)]
    timed = bool((stamps.clock[stamps.dated] > 0).any())
    zoned = any(form.zone for form in stamps.forms.distinct)
    return replace(column, timed=timed, zoned=zoned, middle=float(np.median(moments)) if len(moments) else 0.0)


@lru_cache(maxsize=8192)
def kinds_of(cell: Cell) -> frozenset[str]:
    """What a cell could be: a number, a quantity in some unit, a date, a clock, a span, a zone or a unit."""
    kinds = set()
    if numeral := parse_number(cell):
        if numeral.unit is None:
            kinds.add("number")
        elif unit := SPAN_WORDS.get(fold(numeral.unit)):
            kinds.add("span" if unit in TIME_UNITS else unit)
    if parse_span(cell) is not None or parse_pair(cell) is not None:
        kinds.add("span")
    if stamp := parse_stamp(cell):
        kinds.add("date" if stamp.date else "clock")
    if isinstance(cell, str) and len(cell) < 40:
        if find_zone(cell) is not None:
            kinds.add("zone")
        if UNIT_WORDS.get(cell.lower(), "").endswith("Wh"):
            kinds.add("unit")
    return frozenset(kinds)


class Job:
    """What the stages of a reading share. Their arrays have one entry per record of the table, NaN where unknown."""

    def __init__(self, table: Table, roles: dict[str, int], options: Options) -> None:
        self.table = table
        self.roles = roles
        self.options = options
        self.size = len(table.frame)
        self.reasons = dict(table.faults)
        # The records that were asked for. The others still give evidence on how the file is written.
        self.wanted = np.ones(self.size, dtype=bool)
        self._cells: dict[int, Coded[Cell]] = {}
        self._notes: list[tuple[Note, np.ndarray | None]] = []

    def name(self, role: str) -> str:
        return self.table.names[self.roles[role]]

    def label(self, role: str) -> str:
        """What the user calls a role."""
        return (SERIES_NAMES.get(role, role) if self.options.series else role).replace("_", " ")

    def option(self, role: str, title: object = ...) -> str:
        """How the user names the column of a role."""
        return self.options.spell("columns", title, key=self.label(role).replace(" ", "_"))

    def cite(self, role: str, position: int | np.integer) -> str:
        return f"{show(self.cells(role)[position])} in row {self.table.rows[position]}"

    def cells(self, role: str) -> Coded[Cell]:
        if role not in self.roles:
            return Coded([None], np.zeros(self.size, dtype=int))
        column = self.roles[role]
        if column not in self._cells:
            self._cells[column] = self.table.cells(column)
        return self._cells[column]

    def unknown(self) -> np.ndarray:
        return np.full(self.size, np.nan)

    def kept(self) -> np.ndarray:
        kept = self.wanted.copy()
        kept[list(self.reasons)] = False
        return kept

    def skip(self, where: np.ndarray, reason: str | Callable[[int], str]) -> None:
        """Drop records. Each keeps the first reason that it is given."""
        for position in np.flatnonzero(where & self.wanted).tolist():
            if position not in self.reasons:
                self.reasons[position] = reason if isinstance(reason, str) else reason(position)

    def skip_unreadable(self, role: str, values: np.ndarray, expected: str) -> None:
        cells = self.cells(role)
        if (unread := ~np.isfinite(values)).any():
            self.skip(unread & cells.filled(), lambda i: f"{self.label(role)} is not {expected}: {show(cells[i])}")

    def note(
        self,
        topic: str,
        message: str,
        option: str | None = None,
        *,
        where: np.ndarray | None = None,
        warning: bool = False,
        guess: bool = False,
    ) -> None:
        self._notes.append((Note(topic, message, option, warning=warning, guess=guess), where))

    def report(self) -> tuple[Note, ...]:
        """The notes, less those that concern only rows that were skipped in the end."""
        kept = self.kept()
        notes = [
            note if where is None else replace(note, rows=tuple(self.table.rows[where & kept].tolist()))
            for note, where in self._notes
            if where is None or (where & kept).any()
        ]
        columns = [
            Note("columns", f"{self.label(role)} is {show(self.name(role))}", self.option(role)) for role in self.roles
        ]
        return tuple(dict.fromkeys([*self.table.notes, *columns, *notes]))
