"""Where the table is in the cells of a CSV file or a sheet: the row of names, and the rows that do not fit under it."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd

from mcot_cvx import ModelError
from mcot_cvx.ev.reading.cells import Cell, clean, trim
from mcot_cvx.ev.reading.names import read_name
from mcot_cvx.ev.reading.options import Options
from mcot_cvx.ev.reading.result import Note
from mcot_cvx.ev.reading.table import Table, check_length, kinds_of

# The number that the user would find a row under, and its cells.
Row = tuple[int, Sequence[Cell]]
# The header is looked for in this many filled rows, and a table is judged by twice as many.
HEAD = 60


def under_header(frame: pd.DataFrame, lengths: np.ndarray | None, options: Options) -> Table:
    """The rows below the names of the columns. In a text, a cell may have shifted if its row's length is unusual."""
    is_filled = _any_filled(frame)
    if not is_filled.all():
        frame = frame[is_filled]
    head: list[Row] = list(
        zip(frame.index, frame.iloc[: HEAD + (options.layout.header_row or 0)].to_numpy().tolist(), strict=False)
    )
    table = Table([str(place + 1) for place in frame], frame)
    if options.layout.header_row == 0:
        return table
    place = _find_header(head, options)
    number, cells = head[place]
    titles = list(map(title_of, cells))
    table.names = _with_groups(titles, head[place - 1][1]) if place and head[place - 1][0] == number - 1 else titles
    table.preamble = [" ".join(filter(None, map(title_of, cells))) for _, cells in head[:place]]
    table.notes.append(Note("file", f"the header is row {number}", options.spell("header_row")))
    first = place + 1
    if first < len(head) and _is_units(head[first][1]):
        units = zip(table.names, map(clean, head[first][1]), strict=True)
        table.names = [f"{name} ({unit})" if unit else name for name, unit in units]
        first += 1
    body = frame.iloc[first:]
    check_length(len(body))
    header = [title.lower() for title in titles if title]
    spellings = [case(str(title)) for title in cells if title for case in (str, str.lower, str.upper, str.title)]
    for position in np.flatnonzero(body.iloc[:, np.argmax(list(map(bool, titles)))].isin(spellings)).tolist():
        others = [title.lower() for title in map(title_of, body.iloc[position]) if title]
        if others == header:
            table.faults[position] = "repeats the header"
        elif 2 * len(set(others) & set(header)) > len(header):
            raise ModelError(f"Row {body.index[position]} is a second header with other columns. Split the file there.")
    if lengths is not None and len(body):
        width = lengths[is_filled][place]
        counts = lengths[is_filled][first:]
        usual = np.median(counts)
        named = max(place + 1 for place, name in enumerate(table.names) if name)
        spills = _any_filled(body.iloc[:, width:]) | (_any_filled(body.iloc[:, named:]) & (counts > usual))
        for position in np.flatnonzero(spills).tolist():
            table.faults[position] = f"more cells than the header has names: {counts[position]} for {named}"
        _skip_shifted(table, body, counts, int(min(usual, named)))
        table.names = table.names[:width]
    table.frame = body.iloc[:, : len(table.names)].copy()
    table.frame.iloc[list(table.faults)] = None
    return table


def _skip_shifted(table: Table, body: pd.DataFrame, counts: np.ndarray, width: int) -> None:
    """A short row lacks its last cells, or one before them. It is the former if its last fits no later column."""
    short = np.flatnonzero(counts < width).tolist()
    if not short:
        return
    columns = Table(table.names, body).describe()
    cells = body.to_numpy()
    for position in short:
        count = counts[position]
        kinds = kinds_of(clean(cells[position, count - 1]))
        if count > 1 and any(column.holds(*kinds) for column in columns[count:width]):
            table.faults[position] = f"fewer cells than the others, so some may have shifted: {count} for {width}"


def _any_filled(frame: pd.DataFrame) -> np.ndarray:
    filled = np.zeros(len(frame), dtype=bool)
    for _, column in frame.items():
        filled[~filled] = [cell is not None and str(cell).strip() != "" for cell in column.to_numpy()[~filled]]
    return filled


def _find_header(head: list[Row], options: Options) -> int:
    """The place in `head` of the row that looks most like names of columns."""
    given = options.layout.header_row
    if given is not None:
        numbers = [number for number, _ in head]
        if given not in numbers:
            raise ModelError(f"Row {given} is blank or past the end, so it cannot be {options.spell('header_row')}.")
        return numbers.index(given)
    kinds = [[kinds_of(clean(cell)) - {"zone", "unit"} for cell in cells[:100]] for _, cells in head]
    scores: dict[int, float] = {}
    for place, (_, cells) in enumerate(head):
        texts = [cell for cell in map(clean, cells) if isinstance(cell, str)]
        values = sum(map(bool, kinds[place]))
        # A series that pandas saved leaves its first column unnamed.
        fewest = 1 if len(cells) == 2 and not cells[0] else 2
        if len(texts) < fewest or 4 * values > len(texts) or (scores and _is_units(cells)):
            continue
        scores[place] = sum(read_name(text).understood for text in texts) + len(texts) / 4
        # A summary above the table has names too, but no times under them.
        if any(kind & {"date", "clock"} for row in kinds[place + 1 : place + 4] for kind in row):
            scores[place] *= 2
        if values:
            scores[place] /= 2
    if not scores:
        raise ModelError(
            f"No row of column names was found. Give its number with {options.spell('header_row')}, which is 0 if "
            f"there is none, or the character between cells with {options.spell('separator')}."
        )
    return max(scores, key=scores.__getitem__)


def _is_units(cells: Sequence[Cell]) -> bool:
    texts = [str(cell) for cell in map(clean, cells) if cell is not None]
    if any(re.search(r"\d\d", text) or kinds_of(text) - {"zone", "unit"} for text in texts):
        return False
    names = [read_name(text) for text in texts]
    bare = [name for name in names if name.ideas <= {"filler", "utc", "local", "other", "from"} and name.unknown < 2]
    has_unit = any(name.units for name in bare) or not {"€", "$", "£", "EUR", "ct"}.isdisjoint(texts)
    return (has_unit or not texts) and 3 * len(bare) >= 2 * len(names)


def _with_groups(titles: list[str], above: Sequence[Cell]) -> list[str]:
    """Put "Start" and "End", which merged cells leave only once, before each repeated "Date" and "Time"."""
    counts = Counter(title.lower() for title in titles if title)
    if max(counts.values(), default=0) < 2:
        return titles
    group = ""
    names = []
    for title, cell in zip(titles, above, strict=True):
        group = title_of(cell) or group
        names.append(f"{group} {title}".strip() if counts[title.lower()] > 1 or title_of(cell) else title)
    return names


def title_of(cell: Cell) -> str:
    cell = trim(cell)
    return "" if cell is None else " ".join(str(cell).split())
