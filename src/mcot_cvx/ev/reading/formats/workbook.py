"""Excel workbooks."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from itertools import islice
from typing import Protocol

import pandas as pd

from mcot_cvx import ModelError
from mcot_cvx.ev.reading.cells import Cell, listed, show, trim
from mcot_cvx.ev.reading.formats.header import HEAD, Header, Row
from mcot_cvx.ev.reading.grid import Fitness, Grid, check_length, check_unpacked
from mcot_cvx.ev.reading.options import Layout, spell
from mcot_cvx.ev.reading.result import Note


class _SheetCell(Protocol):
    value: Cell
    number_format: str | None


class _Sheet(Protocol):
    title: str
    sheet_state: str

    def reset_dimensions(self) -> None: ...
    def iter_rows(self) -> Iterator[tuple[_SheetCell, ...]]: ...


def load_workbook(data: bytes, layout: Layout, fitness: Fitness) -> Grid:
    import openpyxl

    try:
        _check_archive(data, layout)
        with warnings.catch_warnings():
            # It warns of styles and extensions that it does not keep, none of which are needed.
            warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl")
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            try:
                return _read(book.worksheets, layout, fitness)
            finally:
                book.close()
    except ModelError:
        raise
    except Exception as error:  # a damaged archive fails in zipfile, zlib, the XML parser or openpyxl itself
        raise ModelError(f"The workbook is damaged ({error}). Export it again.") from error


def _check_archive(data: bytes, layout: Layout) -> None:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        members = archive.infolist()
    if not any(re.fullmatch(r"xl/workbook\d*\.xml", member.filename) for member in members):
        raise ModelError("The file is a zip archive but not an .xlsx workbook. Unpack it, or save it as .xlsx.")
    check_unpacked(sum(member.file_size for member in members), layout)


def _read(sheets: list[_Sheet], layout: Layout, fitness: Fitness) -> Grid:
    if layout.sheet is not None:
        for sheet in sheets:
            if sheet.title.strip().lower() == str(layout.sheet).strip().lower():
                return _grid(sheet, layout)
        titles = listed([sheet.title for sheet in sheets])
        raise ModelError(f"There is no sheet {show(layout.sheet)} for {spell('sheet')}, only {titles}.")
    chosen, rivals = _choose(sheets, layout, fitness)
    grids = [_grid(sheet, layout) for sheet in chosen]
    grid = grids[0]
    if len(grids) > 1:
        for sheet, part in zip(chosen, grids, strict=True):
            grid.faults |= {len(grid.sheets) + position: fault for position, fault in part.faults.items()}
            grid.sheets += [sheet.title] * len(part.frame)
        check_length(len(grid.sheets))
        grid.frame = pd.concat([part.frame for part in grids])
    message = f"the format is xlsx, and the sessions are in {' and '.join(show(sheet.title) for sheet in chosen)}"
    if rivals:
        message += f"; {' and '.join(map(show, rivals))} may hold others, which are not read"
    grid.notes.insert(0, Note("file", message, spell("sheet"), warning=len(chosen) > 1 or bool(rivals)))
    return grid


def _choose(sheets: list[_Sheet], layout: Layout, fitness: Fitness) -> tuple[list[_Sheet], list[str]]:
    """The best sheet with any that have the same columns, and the titles of others that could be read."""
    previews = []
    for sheet in sheets:
        try:
            grid = _grid(sheet, layout, 2 * HEAD + (layout.header_row or 0))
        except ModelError:
            continue
        missing, found = fitness(grid)
        previews.append(((missing, sheet.sheet_state == "visible", found, len(grid.rows)), grid.names, sheet))
    if not previews:
        return sheets[:1], []
    best, names, _ = max(previews, key=lambda preview: preview[0])
    chosen = [sheet for rank, others, sheet in previews if others == names and rank[:2] == best[:2]]
    return chosen, [sheet.title for rank, _, sheet in previews if rank[0] == 0 and sheet not in chosen]


def _grid(sheet: _Sheet, layout: Layout, limit: int | None = None) -> Grid:
    return Header(_rows(sheet), layout.header_row).fill(islice(_rows(sheet), limit), aligned=True)


def _rows(sheet: _Sheet) -> Iterator[Row]:
    # Some writers state a wrong size, which would cut the sheet short.
    sheet.reset_dimensions()
    for number, row in enumerate(sheet.iter_rows(), start=1):
        cells = [_value(cell) for cell in row]
        while cells and trim(cells[-1]) is None:
            cells.pop()
        if cells:
            yield number, cells


def _value(cell: _SheetCell) -> Cell:
    value = cell.value
    # An identifier is often a number that only its format pads with zeros.
    if type(value) is int and re.fullmatch("00+", cell.number_format or ""):
        return str(value).zfill(len(cell.number_format or ""))
    return str(value) if isinstance(value, bool) else value
