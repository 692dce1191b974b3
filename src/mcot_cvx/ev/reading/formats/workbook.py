"""Excel workbooks."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from itertools import islice
from typing import Any

from mcot_cvx import ModelError
from mcot_cvx.ev.reading.cells import Cell, show, trim
from mcot_cvx.ev.reading.columns import fitness
from mcot_cvx.ev.reading.formats.header import HEAD, Row, to_grid
from mcot_cvx.ev.reading.grid import Grid
from mcot_cvx.ev.reading.options import Options, spell
from mcot_cvx.ev.reading.result import Note


def load_workbook(data: bytes, options: Options) -> Grid:
    import openpyxl

    try:
        _check_archive(data, options.layout.max_megabytes)
        with warnings.catch_warnings():
            # It warns of styles and extensions that it does not keep, none of which are needed.
            warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl")
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            try:
                return _read(book.worksheets, options)
            finally:
                book.close()
    except ModelError:
        raise
    except Exception as error:  # a damaged archive fails in zipfile, zlib, the XML parser or openpyxl itself
        raise ModelError(f"The workbook is damaged ({error}). Export it again.") from error


def _check_archive(data: bytes, megabytes: float) -> None:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = archive.infolist()
    if not any(re.fullmatch(r"xl/workbook\d*\.xml", member.filename) for member in members):
        raise ModelError("The file is a zip archive but not an .xlsx workbook. Unpack it, or save it as .xlsx.")
    if sum(member.file_size for member in members) > 1e7 * megabytes:
        raise ModelError(
            f"The workbook unpacks to over {10 * megabytes:g} MB. Split it, or raise {spell('max_megabytes')}."
        )


def _read(sheets: list[Any], options: Options) -> Grid:
    layout = options.layout
    if layout.sheet is not None:
        for sheet in sheets:
            if sheet.title.strip().lower() == str(layout.sheet).strip().lower():
                return _grid(sheet, options)
        titles = ", ".join(show(sheet.title) for sheet in sheets)
        raise ModelError(f"There is no sheet {show(layout.sheet)} for {spell('sheet')}, only {titles}.")
    chosen, rivals = _choose(sheets, options)
    grid = _grid(chosen[0], options)
    if len(chosen) > 1:
        grid.sheets = [chosen[0].title] * len(grid.rows)
    for sheet in chosen[1:]:
        more = _grid(sheet, options)
        grid.sheets += [sheet.title] * len(more.rows)
        for position, (row, record) in enumerate(zip(more.rows, more.records, strict=True)):
            grid.add(row, record, more.faults.get(position))
    message = f"the format is xlsx, and the sessions are in {' and '.join(show(sheet.title) for sheet in chosen)}"
    if rivals:
        message += f"; {' and '.join(map(show, rivals))} may hold others, which are not read"
    grid.notes.insert(0, Note("file", message, spell("sheet"), warning=len(chosen) > 1 or bool(rivals)))
    return grid


def _choose(sheets: list[Any], options: Options) -> tuple[list[Any], list[str]]:
    """The best sheet with any that have the same columns, and the titles of others that could be read."""
    previews = []
    for sheet in sheets:
        try:
            grid = _grid(sheet, options, 2 * HEAD + (options.layout.header_row or 0))
        except ModelError:
            continue
        missing, found = fitness(grid, options.columns)
        previews.append(((missing, sheet.sheet_state == "visible", found, len(grid.rows)), grid.names, sheet))
    if not previews:
        return sheets[:1], []
    best, names, _ = max(previews, key=lambda preview: preview[0])
    chosen = [sheet for rank, others, sheet in previews if others == names and rank[:2] == best[:2]]
    return chosen, [sheet.title for rank, _, sheet in previews if rank[0] == 0 and sheet not in chosen]


def _grid(sheet: Any, options: Options, limit: int | None = None) -> Grid:
    return to_grid(islice(_rows(sheet), limit), options.layout.header_row, aligned=True)


def _rows(sheet: Any) -> Iterator[Row]:
    # Some writers state a wrong size, which would cut the sheet short.
    sheet.reset_dimensions()
    for number, row in enumerate(sheet.iter_rows(), start=1):
        cells = [_value(cell) for cell in row]
        while cells and trim(cells[-1]) is None:
            cells.pop()
        if cells:
            yield number, cells


def _value(cell: Any) -> Cell:
    value = cell.value
    # An identifier is often a number that only its format pads with zeros.
    if type(value) is int and re.fullmatch("00+", cell.number_format or ""):
        return str(value).zfill(len(cell.number_format))
    return value
