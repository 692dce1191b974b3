"""CSV with any separator. Arrow splits the regular lines, and the others are mended one by one."""

import csv
import re
from collections.abc import Iterable, Iterator
from itertools import islice

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from mcot_cvx.ev.reading.formats.header import HEAD, Header, Row, find_header
from mcot_cvx.ev.reading.grid import Grid, check_length
from mcot_cvx.ev.reading.options import Layout, spell
from mcot_cvx.ev.reading.result import Note

# A quoted cell with more lines than this is taken for a quote that was never closed.
_TALLEST_CELL = 50
# A spreadsheet that took each line for one cell saves it in quotes.
_WRAPPED = re.compile(r'"(?:[^"]|"")*"')
_TEXT = pd.StringDtype("pyarrow")


def load_delimited(text: str, layout: Layout) -> Grid:
    text = text.rstrip("\x1a").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    lines = text.split("\n")
    if all(_WRAPPED.fullmatch(line) for line in lines if line):
        lines = [line[1:-1].replace('""', '"') for line in lines]
    separator = layout.separator
    if declared := re.fullmatch(r'(?i)"?sep=(.)"?[,;\t ]*', lines[0]):
        separator, lines[0] = separator or declared[1], ""
    separator = separator or max(",;\t|", key=lambda candidate: _fit(lines, candidate, layout))
    header = Header(_rows(lines, separator), layout.header_row)

    regular = _regular(lines, separator, header)
    others = list(_rows(lines, separator, np.flatnonzero(~regular).tolist(), regular))
    places = np.flatnonzero(regular)
    check_length(len(places))
    grid = header.fill(others, _split(lines, places, separator, header.usual) if len(places) else None)
    if layout.separator is None:
        grid.notes.insert(0, Note("file", f"the format is CSV, separated by {separator!r}", spell("separator")))
    grid.decimal = "." if separator == "," else None
    return grid


def _fit(lines: list[str], separator: str, layout: Layout) -> tuple[float, int]:
    head = list(islice(_rows(lines, separator), HEAD))
    widths = sorted(len(cells) for _, cells in head) or [0]
    found = find_header(head) if layout.header_row != 0 else None
    if found is None:
        # Decimal commas split a line too, so any other separator that every line has comes first.
        return 0, widths[len(widths) // 2] > 1 and (1 + (separator != ","))
    return found[1], widths[len(widths) // 2]


def _regular(lines: list[str], separator: str, header: Header) -> np.ndarray:
    """Which lines are whole records of the usual length, with no cell beyond the header and no stray quote."""
    # Arrow's separator is one byte, and its expressions repeat at most 1,000 times.
    if not separator.isascii() or separator in " \0" or not 1 < header.usual <= 1000:
        return np.zeros(len(lines), dtype=bool)
    mark, width = rf"\x{ord(separator):02x}", min(header.usual, len(header.names))
    cell = rf'(?:[^"{mark}]*|"(?:[^"]|"")*")'
    texts = pa.array(lines, pa.large_string())

    def match(pattern: str) -> np.ndarray:
        return pc.match_substring_regex(texts, pattern).to_numpy(zero_copy_only=False)

    regular = match(f"^{cell}(?:{mark}{cell}){{{width - 1}}}{mark * (header.usual - width)}$") & match("[0-9]")
    if titles := "|".join("".join(rf"\x{{{ord(letter):x}}}" for letter in title) for title in header.titles):
        # It may be a header again.
        regular &= ~match(rf"(?i)^(?:{cell}{mark})?\W*(?:{titles})\W")
    return regular & (np.arange(len(lines)) >= header.end)


def _split(lines: list[str], places: np.ndarray, separator: str, width: int) -> pd.DataFrame:
    data = "\n".join([lines[place] for place in places.tolist()]).encode()
    names = [str(place) for place in range(width)]
    table = pyarrow.csv.read_csv(
        pa.BufferReader(data),
        pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=min(len(data) + 1, 1 << 30)),
        pyarrow.csv.ParseOptions(delimiter=separator),
        pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string())),
    )
    return pd.DataFrame({place: pd.array(table[place], dtype=_TEXT) for place in range(width)}, index=places + 1)


def _rows(
    lines: list[str], separator: str, places: Iterable[int] | None = None, regular: np.ndarray | None = None
) -> Iterator[Row]:
    """The filled records that start at `places`. The further lines of a tall one are struck from `regular`."""
    end = 0
    for place in range(len(lines)) if places is None else places:
        if place < end:
            continue
        cells, height = _quoted(lines, place, separator) if '"' in lines[place] else (lines[place].split(separator), 1)
        end = place + height
        if regular is not None:
            regular[place:end] = False
        if any(cell.strip(" \t\x00\xa0\ufeff") for cell in cells):
            yield place + 1, cells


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
