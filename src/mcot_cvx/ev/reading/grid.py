"""A table of raw cells, whichever format it came from."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from mcot_cvx import ModelError
from mcot_cvx.ev.reading.cells import Cell, Coded, clean, trim
from mcot_cvx.ev.reading.options import MAX_ROWS, Layout, spell
from mcot_cvx.ev.reading.result import Note

# Enough cells to tell what a column holds, though many be bad.
_SAMPLE = 200


@dataclass
class Grid:
    """Named columns of raw cells."""

    names: list[str]
    # Its columns are numbered from 0. Its index is the number that a user would find each record under.
    frame: pd.DataFrame
    # By position in `frame`, why a record cannot be used. Its cells are empty.
    faults: dict[int, str] = field(default_factory=dict)
    # The numbers of the rows whose length was unusual.
    ragged: list[int] = field(default_factory=list)
    # The sheet of each record, when there are several.
    sheets: list[str] = field(default_factory=list)
    notes: list[Note] = field(default_factory=list)
    # The decimal mark that the format implies, should the numbers not tell.
    decimal: str | None = None
    # The region that typed timestamps carry.
    zone: str | None = None

    def __post_init__(self) -> None:
        check_length(len(self.frame))

    @property
    def rows(self) -> np.ndarray:
        return self.frame.index.to_numpy()

    def column(self, place: int, *, keep_letters: bool = False) -> Coded[Cell]:
        """The cleaned cells of a column."""
        tidy = (lambda cell: None if clean(cell) is None else trim(cell)) if keep_letters else clean
        column = self.frame[place]
        if column.dtype == object:
            return Coded.of(column.tolist()).apply(tidy)
        codes, texts = column.factorize()
        cells: list[Cell] = [*texts.to_numpy(object).tolist(), None]
        # Times and identifiers hardly repeat, but ASCII between two digits has nothing to clean.
        for odd in np.flatnonzero(~np.asarray(texts.str.fullmatch(r"[0-9][ -~]*[0-9]"), dtype=bool)).tolist():
            cells[odd] = tidy(cells[odd])
        return Coded(cells, codes % len(cells))

    def put(self, place: int, cells: Coded[Cell] | None) -> None:
        """Replace, add or empty a column."""
        values = None if cells is None else cells.map(lambda cell: cell, object)
        self.frame[place] = pd.Series(values, index=self.frame.index, dtype=object)

    def sample(self, place: int) -> list[Cell]:
        """Filled cells from all along a column."""
        step = max(1, len(self.frame) // _SAMPLE)
        cells: list[Cell] = [cell for cell in map(clean, self.frame[place].iloc[::step].tolist()) if cell is not None]
        if len(cells) < _SAMPLE // 10 and step > 1:
            column = self.column(place)
            cells = [column[i] for i in np.flatnonzero(column.filled())[:_SAMPLE]]
        return cells


def to_frame(records: Mapping[int, Sequence[Cell]], width: int) -> pd.DataFrame:
    """A frame for a `Grid` from the records by their numbers, each padded or cut to `width`."""
    padding = [None] * width
    cells = [[*record, *padding][:width] for record in records.values()]
    return pd.DataFrame(cells, index=pd.Index(list(records), dtype="int64"), columns=range(width), dtype=object)


def check_length(rows: int) -> None:
    if rows > MAX_ROWS:
        raise ModelError(f"The file has more than {MAX_ROWS:,} rows, which is the limit. Split it by period.")


def check_unpacked(size: int, layout: Layout) -> None:
    if size > 1e6 * (limit := 10 * layout.max_megabytes):
        raise ModelError(f"The file unpacks to over {limit:g} MB. Split it, or raise {spell('max_megabytes')}.")


# How much a table looks like what is wanted: less the number of things missing, and the number found.
Fitness = Callable[[Grid], tuple[int, int]]
