"""One reading in progress: the cells, and the record of what was assumed and skipped."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from mcot_cvx.ev.reading.cells import Cell, clean, show
from mcot_cvx.ev.reading.grid import Grid
from mcot_cvx.ev.reading.numbers import decimal_marks
from mcot_cvx.ev.reading.options import Options
from mcot_cvx.ev.reading.result import Note


class Job:
    """What the stages share. Their arrays have one entry per record of the grid, NaN where unknown."""

    def __init__(self, grid: Grid, roles: dict[str, int], options: Options) -> None:
        self.grid = grid
        self.roles = roles
        self.options = options
        self.size = len(grid.records)
        self.reasons = dict(grid.faults)
        self._cells: dict[int, list[Cell]] = {}
        self._notes: list[tuple[Note, np.ndarray | None]] = []

    def name(self, role: str) -> str:
        return self.grid.names[self.roles[role]]

    def cells(self, role: str) -> list[Cell]:
        column = self.roles[role]
        if column not in self._cells:
            self._cells[column] = [clean(record[column]) for record in self.grid.records]
        return self._cells[column]

    def filled(self, role: str) -> np.ndarray:
        if role not in self.roles:
            return np.zeros(self.size, dtype=bool)
        return np.array([cell is not None for cell in self.cells(role)], dtype=bool)

    def unknown(self) -> np.ndarray:
        return np.full(self.size, np.nan)

    @cached_property
    def decimal(self) -> str | None:
        """The decimal mark of the measurements or, failing that, of the other columns, if they agree."""
        measured = ("energy", "power", "connected", "need", "idle", "meter_start", "meter_end")
        used = [self.roles[role] for role in measured if role in self.roles]
        others = [column for column in range(len(self.grid.names)) if column not in self.roles.values()]
        for columns in (used, others):
            marks = {mark for column in columns for mark in decimal_marks(self.grid.sample(column))}
            if marks:
                return marks.pop() if len(marks) == 1 else None
        return None

    def kept(self) -> np.ndarray:
        kept = np.ones(self.size, dtype=bool)
        kept[list(self.reasons)] = False
        return kept

    def skip(self, where: np.ndarray, reason: str | Callable[[int], str]) -> None:
        """Drop records. Each keeps the first reason that it is given."""
        for position in np.flatnonzero(where).tolist():
            if position not in self.reasons:
                self.reasons[position] = reason if isinstance(reason, str) else reason(position)

    def skip_unreadable(self, role: str, values: np.ndarray, expected: str) -> None:
        cells = self.cells(role)
        self.skip(
            self.filled(role) & ~np.isfinite(values),
            lambda i: f"{role.replace('_', ' ')} is not {expected}: {show(cells[i])}",
        )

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
        kept, rows = self.kept(), np.array(self.grid.rows)
        notes = [
            note if where is None else replace(note, rows=tuple(rows[where & kept].tolist()))
            for note, where in self._notes
            if where is None or (where & kept).any()
        ]
        return list(dict.fromkeys(notes))
