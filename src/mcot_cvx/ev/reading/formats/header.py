"""Finding the header among titles, and lining the rows up under it."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import chain, dropwhile, islice, repeat

import pandas as pd

from mcot_cvx import ModelError
from mcot_cvx.ev.reading.cells import Cell, clean, trim
from mcot_cvx.ev.reading.content import kinds_of
from mcot_cvx.ev.reading.grid import Grid, check_length, to_frame
from mcot_cvx.ev.reading.names import read_name
from mcot_cvx.ev.reading.options import spell
from mcot_cvx.ev.reading.result import Note

# The number that the user would find a row under, and its cells.
Row = tuple[int, Sequence[Cell]]

# The header is looked for in this many filled rows.
HEAD = 60


def find_header(head: list[Row]) -> tuple[int, float] | None:
    """The place in `head` of the row that looks most like names of columns, and its score."""
    best: tuple[int, float] | None = None
    values = [sum(map(_is_value, cells[:100])) for _, cells in head]
    for place, (_, cells) in enumerate(head):
        texts = [cell for cell in map(clean, cells) if isinstance(cell, str)]
        # A series that pandas saved leaves its first column unnamed.
        fewest = 1 if len(cells) == 2 and clean(cells[0]) is None else 2
        if len(texts) < fewest or 4 * values[place] > len(texts) or (best and _is_units(cells)):
            continue
        names = [read_name(text) for text in texts]
        score = sum(name.understood for name in names) + len(texts) / 4
        # A summary above the table has names too, but no dates under them.
        below = (kinds_of(clean(cell)) for _, row in head[place + 1 : place + 4] for cell in row[:100])
        if any("date" in kinds for kinds in below):
            score *= 2
        if values[place]:
            score /= 2
        if best is None or score > best[1]:
            best = place, score
    return best


class Header:
    """The names of the columns, from the first rows of a sheet or text."""

    def __init__(self, rows: Iterable[Row], header_row: int | None) -> None:
        body = list(islice(rows, HEAD + (header_row or 0)))
        self.notes: list[Note] = []
        # The names as they are written, in lower case, and the number of the last row that is not data.
        self.titles: list[str] = []
        self.end = 0
        if header_row == 0:
            self.usual = max((len(cells) for _, cells in body), default=0)
            self.names = [str(place + 1) for place in range(self.usual)]
            return
        place = _place(body, header_row)
        above, (number, cells), body = body[:place], body[place], body[place + 1 :]
        self.names, self.end = [_title(cell) for cell in cells], number
        self.titles = [name.lower() for name in self.names if name]
        if not header_row:
            self._note(f"the header is row {number}", spell("header_row"))
        if above and above[-1][0] == number - 1 and len(set(self.titles)) < len(self.titles):
            self.names = _with_groups(self.names, above[-1][1])
            self._note(f"row {number - 1} groups the columns, and is read as part of their names")
        if body and _is_units(body[0][1]):
            self.end, cells = body.pop(0)
            units = zip(self.names, chain(map(_title, cells), repeat("")), strict=False)
            self.names = [f"{name} ({unit})" if unit else name for name, unit in units]
            self._note(f"row {self.end} gives units, and is read as part of the header")
        if above:
            self._note(f"the rows above row {number} are not read as sessions", spell("header_row"))
        self.usual = Counter(len(cells) for _, cells in body).most_common(1)[0][0] if body else len(self.names)

    def _note(self, message: str, option: str | None = None) -> None:
        self.notes.append(Note("file", message, option))

    def fill(self, rows: Iterable[Row], regular: pd.DataFrame | None = None, *, aligned: bool = False) -> Grid:
        """Line `rows` up among the `regular` ones. If they are `aligned`, as in a sheet, no cell can have shifted."""
        width, titles = len(self.names), self.titles
        # A separator at the end of the header makes no column, unless the rows have something there.
        named = max((place + 1 for place, name in enumerate(self.names) if name), default=0)
        records, faults, ragged = {}, {}, []
        for number, cells in dropwhile(lambda row: row[0] <= self.end, rows):
            beyond = cells[width if len(cells) <= self.usual else named :]
            if any(_title(cell).lower() in titles for cell in cells[:2]) and _is_header(number, cells, titles):
                faults[number] = "repeats the header"
            elif not aligned and any(trim(cell) is not None for cell in beyond):
                faults[number] = f"more cells than the header has names: {len(cells)} for {named}"
            elif not aligned and len(cells) not in (self.usual, named):
                ragged.append(number)
            records[number] = () if number in faults else cells
            check_length(len(records))
        frame = to_frame(records, width)
        if regular is not None:
            text = regular[0].dtype
            regular = regular.reindex(columns=range(width)).astype(text)
            frame = pd.concat([regular, frame.astype(text)]).sort_index() if records else regular
        positions = frame.index.get_indexer(pd.Index(list(faults))).tolist()
        return Grid(self.names, frame, dict(zip(positions, faults.values(), strict=True)), ragged, notes=self.notes)


def _place(head: list[Row], header_row: int | None) -> int:
    if header_row is not None:
        for place, (number, _) in enumerate(head):
            if number == header_row:
                return place
        raise ModelError(f"Row {header_row} is blank or past the end, so it cannot be {spell('header_row')}.")
    if found := find_header(head):
        return found[0]
    raise ModelError(
        f"No row of column names was found. Give its number with {spell('header_row')}, or the character "
        f"between cells with {spell('separator')}. If there is no header, give 0 as its row and the "
        f"positions of the columns with {spell('columns')}."
    )


def _is_header(number: int, cells: Sequence[Cell], titles: list[str]) -> bool:
    """Whether a row repeats the header, as where exports were pasted together."""
    others = [title.lower() for title in map(_title, cells) if title]
    if others != titles and 2 * len(set(others) & set(titles)) > len(titles):
        raise ModelError(f"Row {number} is a second header with other columns. Split the file there.")
    return others == titles


def _is_value(cell: Cell) -> bool:
    return not kinds_of(clean(cell)) <= {"zone", "unit"}


def _is_units(cells: Sequence[Cell]) -> bool:
    texts = [cell for cell in map(clean, cells) if cell is not None]
    if not all(isinstance(text, str) and not re.search(r"\d\d", text) and not _is_value(text) for text in texts):
        return False
    names = [read_name(text) for text in texts]
    bare = [name for name in names if name.ideas <= {"filler", "utc", "local", "other", "from"}]
    has_unit = any(name.units for name in bare) or not {"€", "$", "£", "EUR", "ct"}.isdisjoint(texts)
    return has_unit and 3 * len(bare) >= 2 * len(names)


def _with_groups(names: list[str], above: Sequence[Cell]) -> list[str]:
    """Put "Start" and "End", which merged cells leave only once, before each repeated "Date" and "Time"."""
    counts, group, grouped = Counter(name.lower() for name in names), "", []
    for name, cell in zip(names, chain(above, [None] * len(names)), strict=False):
        group = _title(cell) or group
        grouped.append(f"{group} {name}".strip() if counts[name.lower()] > 1 or _title(cell) else name)
    return grouped


def _title(cell: Cell) -> str:
    cell = trim(cell)
    return "" if cell is None else " ".join(str(cell).split())
