"""CSV with any separator."""

import csv
import re
from collections.abc import Iterator
from itertools import islice

from mcot_cvx.ev.reading.formats.header import HEAD, Row, find_header, to_grid
from mcot_cvx.ev.reading.grid import Grid
from mcot_cvx.ev.reading.options import Layout, spell
from mcot_cvx.ev.reading.result import Note

# A quoted cell with more lines than this is taken for a quote that was never closed.
_TALLEST_CELL = 50
# A spreadsheet that took each line for one cell saves it in quotes.
_WRAPPED = re.compile(r'"(?:[^"]|"")*"')


def load_delimited(text: str, layout: Layout) -> Grid:
    lines = re.split(r"\r*\n|\r", text.rstrip("\x1a"))
    if all(_WRAPPED.fullmatch(line) for line in lines if line):
        lines = [line[1:-1].replace('""', '"') for line in lines]
    separator, notes = layout.separator, []
    if declared := re.fullmatch(r'(?i)"?sep=(.)"?[,;\t ]*', lines[0]):
        separator, lines[0] = separator or declared[1], ""
    separator = separator or max(",;\t|", key=lambda candidate: _fit(lines, candidate, layout))
    if layout.separator is None:
        notes.append(Note("file", f"the format is CSV, separated by {separator!r}", spell("separator")))
    grid = to_grid(_rows(lines, separator), layout.header_row)
    grid.notes[:0] = notes
    grid.decimal = "." if separator == "," else None
    return grid


def _fit(lines: list[str], separator: str, layout: Layout) -> tuple[float, int]:
    head = list(islice(_rows(lines, separator), HEAD))
    widths = sorted(len(cells) for _, cells in head)
    found = find_header(head) if layout.header_row != 0 else None
    if found is None:
        # Decimal commas split a line too, so any other separator that every line has comes first.
        return 0, widths[len(widths) // 2] > 1 and (1 + (separator != ","))
    return found[1], widths[len(widths) // 2]


def _rows(lines: list[str], separator: str) -> Iterator[Row]:
    """Each record that is not blank, with the number of its first line."""
    place = 0
    while place < len(lines):
        line, height = lines[place], 1
        if '"' in line:
            cells, height = _quoted(lines, place, separator)
        else:
            cells = line.split(separator)
        if any(cell.strip(" \t\x00\xa0\ufeff") for cell in cells):
            yield place + 1, cells
        place += height


def _quoted(lines: list[str], place: int, separator: str) -> tuple[list[str], int]:
    """A record and how many lines it takes. A stray quote must not swallow the rows after it."""
    line = lines[place]
    following = (lines[i] + "\n" for i in range(place, min(place + _TALLEST_CELL, len(lines))))
    reader = csv.reader(following, delimiter=separator, skipinitialspace=separator != " ", strict=True)
    try:
        cells = next(reader)
    except csv.Error:
        pass
    else:
        last = lines[place + reader.line_num - 1]
        whole_rows = min(line.count(separator), last.count(separator)) >= max(len(cells) - 1, 2)
        if reader.line_num == 1 or not whole_rows:
            return cells, reader.line_num
    if line.count('"') % 2 == 0 and len(line) < csv.field_size_limit():
        return next(csv.reader([line], delimiter=separator, skipinitialspace=separator != " ")), 1
    return [cell.strip().strip('"') for cell in line.split(separator)], 1
