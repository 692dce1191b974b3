"""One reading in progress: the cells, and the record of what was assumed and skipped."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from mcot_cvx.ev.reading.cells import Cell, Coded, show
from mcot_cvx.ev.reading.grid import Grid
from mcot_cvx.ev.reading.numbers import parse_number
from mcot_cvx.ev.reading.options import Options, spell
from mcot_cvx.ev.reading.result import Note


class Job:
    """What the stages share. Their arrays have one entry per record of the grid, NaN where unknown."""

    def __init__(
        self, grid: Grid, roles: dict[str, int], options: Options, labels: Mapping[str, str] | None = None
    ) -> None:
        self.grid = grid
        self.roles = roles
        self.options = options
        self.size = len(grid.frame)
        self.reasons = dict(grid.faults)
        # The records that were asked for. The others still give evidence on how the file is written.
        self.wanted = np.ones(self.size, dtype=bool)
        # What the user calls a role, if not by its own name.
        self._labels = labels or {}
        self._cells: dict[int, Coded[Cell]] = {}
        self._notes: list[tuple[Note, np.ndarray | None]] = []
        ragged = np.isin(grid.rows, grid.ragged)
        message = "the row has more or fewer cells than the others, and is read from the left"
        self.note("file", message, where=ragged, warning=True)

    def name(self, role: str) -> str:
        return self.grid.names[self.roles[role]]

    def label(self, role: str) -> str:
        return self._labels.get(role, role).replace("_", " ")

    def option(self, role: str) -> str:
        """How the user names the column of a role."""
        return spell("columns", key=self._labels.get(role, role))

    def cells(self, role: str) -> Coded[Cell]:
        if role not in self.roles:
            return Coded([None], np.zeros(self.size, dtype=int))
        column = self.roles[role]
        if column not in self._cells:
            self._cells[column] = self.grid.column(column)
        return self._cells[column]

    def unknown(self) -> np.ndarray:
        return np.full(self.size, np.nan)

    @cached_property
    def decimal(self) -> str | None:
        """The decimal mark of the measurements or, failing that, of the other columns, if they agree."""
        measured = ("energy", "power", "connected", "need", "idle", "meter_start", "meter_end", "value")
        used = [self.roles[role] for role in measured if role in self.roles]
        others = [column for column in range(len(self.grid.names)) if column not in self.roles.values()]
        for columns in (used, others):
            numerals = (parse_number(cell) for column in columns for cell in self.grid.sample(column))
            if marks := {numeral.mark for numeral in numerals if numeral and numeral.mark}:
                return marks.pop() if len(marks) == 1 else None
        return None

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

    def notes(self) -> list[Note]:
        """The notes, less those that concern only rows that were skipped in the end."""
        kept, rows = self.kept(), self.grid.rows
        notes = [
            note if where is None else replace(note, rows=tuple(rows[where & kept].tolist()))
            for note, where in self._notes
            if where is None or (where & kept).any()
        ]
        return list(dict.fromkeys(notes))
