"""A table of raw cells, whichever format it came from."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from mcot_cvx import ModelError
from mcot_cvx.ev.reading.cells import Cell, clean
from mcot_cvx.ev.reading.options import MAX_ROWS
from mcot_cvx.ev.reading.result import Note


@dataclass
class Grid:
    """Named columns over records that each have one cell per column."""

    names: list[str]
    records: list[Sequence[Cell]] = field(default_factory=list)
    # The number that a user would find each record under.
    rows: list[int] = field(default_factory=list)
    # By position in `records`, why a record cannot be used.
    faults: dict[int, str] = field(default_factory=dict)
    # Positions of the records whose length was unusual.
    ragged: list[int] = field(default_factory=list)
    # The sheet of each record, when there are several.
    sheets: list[str] = field(default_factory=list)
    notes: list[Note] = field(default_factory=list)
    # The decimal mark that the format implies, should the numbers not tell.
    decimal: str | None = None

    def add(self, row: int, record: Sequence[Cell], fault: str | None = None) -> None:
        check_length(len(self.rows) + 1)
        if fault:
            self.faults[len(self.rows)] = fault
            record = [None] * len(self.names)
        self.records.append(record)
        self.rows.append(row)

    def sample(self, column: int, size: int = 200) -> list[Cell]:
        """Filled cells from all along a column."""
        step = max(1, len(self.records) // size)
        cells = [cell for record in self.records[::step] if (cell := clean(record[column])) is not None]
        if len(cells) < size // 10 and step > 1:
            filled = (record[column] for record in self.records if record[column])
            cells = [cell for cell in map(clean, filled) if cell is not None][:size]
        return cells


def check_length(rows: int) -> None:
    if rows > MAX_ROWS:
        raise ModelError(f"The file has more than {MAX_ROWS:,} rows, which is the limit. Split it by period.")
