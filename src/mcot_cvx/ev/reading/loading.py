"""From a file to a table, for sessions and series alike. The content decides the format.

Libraries do the plumbing: chardet the encoding, CleverCSV the separator, and pandas, openpyxl and
Arrow the formats. What is ours is which sheet or list holds the table.
"""

import io
import json
import re
import warnings
import zipfile
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from datetime import datetime, timedelta
from decimal import Decimal
from functools import partial
from itertools import islice, zip_longest
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from mcot_cvx import ModelError
from mcot_cvx.ev.reading.cells import Cell, Coded, listed, show
from mcot_cvx.ev.reading.header import HEAD, title_of, under_header
from mcot_cvx.ev.reading.names import read_name
from mcot_cvx.ev.reading.options import Options
from mcot_cvx.ev.reading.result import Note
from mcot_cvx.ev.reading.table import MAX_ROWS, Table, check_length
from mcot_cvx.ev.reading.zones import find_zone

if TYPE_CHECKING:
    from openpyxl.worksheet.worksheet import Worksheet

# How many of the columns that are wanted a table lacks.
Lack = Callable[[Table], int]
# Makes the table of a sheet or list, from at most so many rows.
Maker = Callable[[int | None], Table]

_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "an old (.xls) or password-protected workbook. Save it as .xlsx or CSV",
    b"\x1f\x8b": "compressed with gzip. Unpack it first",
    b"%PDF": "a PDF document. Export it as CSV, xlsx, JSON or Parquet",
}
# A table has too few letters to tell code pages apart: offered any second one, chardet misreads Western files.
_ENCODINGS = ["ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
# What other encodings look like as cp1252: symbols inside words, or words of accents alone.
_GARBLED = re.compile(r"[A-Za-z][³¹¿¶±‚ƒ†‡‰][a-z]|[£¥¯][À-ÿ]|[À-ÿ]{4}|Ã[¡-¿]")  # noqa: RUF001
# How JSON begins. Under a comment or a code fence it is still JSON, and is refused as such.
_JSON = re.compile(r'\s*(?:(?://|```).*\n\s*)?(?:\{\s*["}]|\[\s*(?:[\[{"\]]|null))')
# Every row is padded to the longest. No table has this many times as many cells as its text has characters.
_PADDING = 3
# Exports wrap their records in a few levels, and the search for them must end.
_DEEPEST = 8


def load(path: Path, options: Options, lack: Lack) -> Table:
    """The table in a file."""
    data = _read(path, options)
    for signature, advice in _UNSUPPORTED.items():
        if data.startswith(signature):
            raise ModelError(f"{path.name!r} is {advice}.")
    if data.startswith(b"PK\x03\x04"):
        _refuse(options, "a workbook", "encoding", "separator", "records")
        table = _load_workbook(data, options, lack)
    elif data.startswith(b"PAR1"):
        _refuse(options, "Parquet", "encoding", "separator", "header_row", "sheet", "records")
        table = _load_parquet(data, options)
    else:
        text, note = _decode(data, options)
        if not text or text.isspace():
            raise ModelError(f"{path.name!r} is empty.")
        if re.match(r"(?i)\s*<(\?xml|!doctype|html|table)", text):
            raise ModelError(f"{path.name!r} is XML or a web page. Export it as CSV, xlsx, JSON or Parquet.")
        if _JSON.match(text):
            _refuse(options, "JSON", "separator", "header_row", "sheet")
            table = _load_json(text, options, lack)
        else:
            _refuse(options, "CSV", "sheet", "records")
            table = _load_csv(text, options)
        table.notes.insert(0, note)
    if not len(table.frame):
        raise ModelError(f"{path.name!r} has no rows of data.")
    if len(table.faults) == len(table.frame):
        raise ModelError(
            f"No row of {path.name!r} can be used. Row {table.rows[0]}: {table.faults[0]}. "
            f"Check {options.spell('separator')} and {options.spell('header_row')}."
        )
    return table


def _read(path: Path, options: Options) -> bytes:
    limit = options.layout.max_megabytes
    data = bytearray()
    try:
        with path.open("rb") as file:
            # A pipe has no size to ask for.
            while len(data) <= 1e6 * limit and (chunk := file.read(1 << 22)):
                data += chunk
    except OSError as error:
        raise ModelError(f"Cannot read {str(path)!r}: {error.strerror}.") from error
    if len(data) > 1e6 * limit:
        option = options.spell("max_megabytes")
        raise ModelError(f"{path.name!r} is over the limit of {limit:g} MB. Split it by period, or raise {option}.")
    return bytes(data)


def _refuse(options: Options, kind: str, *names: str) -> None:
    for name in names:
        if getattr(options.layout, name) is not None:
            raise ModelError(f"The file is {kind}, to which {options.spell(name)} does not apply.")


def _check_unpacked(size: int, options: Options) -> None:
    limit = 10 * options.layout.max_megabytes
    if size > 1e6 * limit:
        raise ModelError(f"The file unpacks to over {limit:g} MB. Split it, or raise {options.spell('max_megabytes')}.")


def _decode(data: bytes, options: Options) -> tuple[str, Note]:
    import chardet

    option = options.spell("encoding")
    given = options.layout.encoding
    encoding = given or chardet.detect(data, include_encodings=_ENCODINGS, max_bytes=len(data) + 1)["encoding"]
    if encoding is None:
        raise ModelError(f"The file is not CSV, xlsx, JSON or Parquet. If it is text, give {option}.")
    try:
        text = io.TextIOWrapper(io.BytesIO(data), encoding).read().lstrip("\ufeff")
    except UnicodeError as error:
        raise ModelError(f"The file is not valid {encoding} ({error}). Give its encoding with {option}.") from None
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise ModelError(f"Line {line} has a NUL byte, which no text has. Remove it, or give the file's {option}.")
    is_legacy = not given and encoding.endswith("1252")
    if is_legacy and (garbled := _GARBLED.search(text)):
        raise ModelError(
            f"The file is not Unicode, and as {encoding} it has {garbled[0]!r}. Give its encoding, such as "
            f"{options.spell('encoding', 'cp1250')}."
        )
    return text, Note("file", f"the encoding is {encoding.lower()}", option, warning=is_legacy)


def _load_csv(text: str, options: Options) -> Table:
    import clevercsv

    separator = options.layout.separator
    if separator is None:
        opening = "".join(islice(io.StringIO(text[:20_000].lstrip()), 2 * HEAD))
        dialect = clevercsv.Detector().detect(opening, delimiters=list(",;\t|"))
        separator = (dialect and dialect.delimiter) or ","
    table = under_header(*_split(text, separator), options)
    table.notes.insert(0, Note("file", f"the format is CSV, separated by {separator!r}", options.spell("separator")))
    table.has_points = separator == ","
    return table


def _split(text: str, separator: str) -> tuple[pd.DataFrame, np.ndarray]:
    """The records by the line that they start in, and at most how many cells each has."""
    check_length(text.count("\n") - HEAD)
    lines = pc.split_pattern(pa.array([text.removesuffix("\n")], pa.large_string()), "\n").flatten()
    lengths = pc.count_substring(lines, separator).to_numpy() + 1
    if lengths.max() * len(lines) > _PADDING * max(len(text), 1e6):
        raise ModelError(f"Row {lengths.argmax() + 1} has {lengths.max():,} cells, far more than the others.")
    try:
        frame = pd.read_csv(
            io.BytesIO((separator * lengths.max() + "\n" + text).encode()),
            sep=separator,
            header=None,
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=separator != " ",
            engine="c" if separator.isascii() else "python",
        ).iloc[1:, :-1]
    except pd.errors.ParserError as error:
        raise ModelError(f"A quote is never closed ({str(error).strip()}). Close or remove it.") from None
    if len(frame) < len(lines):
        tall = [separator.join(record) for record in frame.to_numpy()]
        heights = np.array([record.count("\n") + 1 for record in tall])
        frame.index = heights.cumsum() - heights + 1
        for number, height in zip(frame.index[heights > 1], heights[heights > 1], strict=True):
            if np.sort(lengths[number - 1 : number - 1 + height])[-2] >= max(np.median(lengths), 2):
                raise ModelError(f"Row {number} opens a quote that takes in the rows after it. Close or remove it.")
        lengths[frame.index[heights > 1] - 1] = np.median(lengths)
    return frame, lengths[frame.index - 1]


def _load_workbook(data: bytes, options: Options, lack: Lack) -> Table:
    import openpyxl

    def make(sheet: "Worksheet", limit: int | None) -> Table:
        # Some writers state a wrong size, which would cut the sheet short.
        sheet.reset_dimensions()
        cells = ([_to_cell(cell.value, cell.number_format or "") for cell in row] for row in sheet.iter_rows())
        filled = ((number, row) for number, row in enumerate(cells, 1) if row.count(None) < len(row))
        rows = dict(islice(filled, limit or MAX_ROWS + HEAD))
        frame = pd.DataFrame(list(zip_longest(*rows.values())), columns=list(rows), dtype=object).T
        frame = frame.dropna(axis="columns", how="all")
        return under_header(frame.set_axis(range(frame.shape[1]), axis="columns"), None, options)

    try:
        members = zipfile.ZipFile(io.BytesIO(data)).infolist()
        if not any(member.filename.startswith("xl/") for member in members):
            raise ModelError("The file is a zip archive but not an .xlsx workbook. Unpack it, or save it as .xlsx.")
        _check_unpacked(sum(member.file_size for member in members), options)
        with warnings.catch_warnings():
            # It warns of styles and extensions that it does not keep, none of which are needed.
            warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl")
            sheets = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True).worksheets
            sheets = [sheet for sheet in sheets if sheet.sheet_state == "visible" or options.layout.sheet]
            return _pick({sheet.title: partial(make, sheet) for sheet in sheets}, "sheet", options, lack)
    except ModelError:
        raise
    except Exception as error:  # a damaged archive fails in zipfile, zlib, the XML parser or openpyxl itself
        raise ModelError(f"The workbook is damaged ({error}). Export it again.") from error


def _to_cell(value: object, form: str = "") -> Cell:
    """A typed value as a number or as text. `form` is its format in a workbook."""
    if type(value) is int and re.fullmatch("00+", form):
        return str(value).zfill(len(form))
    if value is None or (isinstance(value, int | float) and not isinstance(value, bool)):
        return value
    if isinstance(value, Decimal):
        return float(value)
    if isinstance(value, datetime) and value.year <= 1900:
        # A duration of a day or more, in a cell formatted as a time.
        value -= datetime(1899, 12, 31, tzinfo=value.tzinfo)
    if isinstance(value, timedelta):
        minutes, seconds = divmod(abs(value).total_seconds(), 60)
        return f"{'-' * (value.days < 0)}{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if isinstance(value, list):
        return None
    if isinstance(value, datetime) and form and "h" not in form.lower():
        return str(value).removesuffix(" 00:00:00")
    # JSON can spell a NUL, at which pandas stops comparing text, and half of a surrogate pair, which no file can hold.
    text = value if isinstance(value, bytes) else str(value).encode(errors="backslashreplace")
    return text.replace(b"\0", b"").decode(errors="backslashreplace")


def _load_parquet(data: bytes, options: Options) -> Table:
    import pyarrow.parquet

    try:
        file = pyarrow.parquet.ParquetFile(pa.BufferReader(data))
        check_length(file.metadata.num_rows)
        _check_unpacked(sum(file.metadata.row_group(i).total_byte_size for i in range(file.num_row_groups)), options)
        read = file.read(use_threads=False)
        zones = {}
        for place, field in enumerate(read.schema):
            if field.type == pa.float32():
                # By way of text, 9.86 stays 9.86 rather than 9.8599996.
                read = read.set_column(place, field.name, read[place].cast(pa.string()).cast(pa.float64()))
            if "/" in str(getattr(field.type, "tz", "")):
                zones["timezone"] = field.type.tz
        return _from_records([zones | record for record in read.to_pylist()])
    except ModelError:
        raise
    except (pa.ArrowException, OSError, OverflowError, ValueError) as error:
        raise ModelError(f"The Parquet file is damaged ({' '.join(str(error).split())}).") from error


def _load_json(text: str, options: Options, lack: Lack) -> Table:
    # Whole numbers stay text, so that a long identifier keeps its digits beside a missing one.
    decoder = json.JSONDecoder(strict=False, parse_int=str)
    is_lines = re.match(r"\s*\{.*\}[ \t]*\n\s*\{", text)
    pieces = {number: line for number, line in enumerate(text.split("\n") if is_lines else [text], 1) if line.strip()}
    documents = []
    for number, piece in pieces.items():
        try:
            documents.append(decoder.decode(piece))
        except RecursionError:
            raise ModelError("The JSON is nested too deeply to be read.") from None
        except json.JSONDecodeError as error:
            line = number + error.lineno - 1
            raise ModelError(f"The file is not valid JSON in line {line}: {error.msg}. Correct it there.") from None
    lists: dict[str, list] = defaultdict(list)
    for path, records in _lists(documents if is_lines else documents[0], (), {}):
        lists[".".join(path)] += records
    if not lists and isinstance(documents[0], dict) and not lack(_from_records(documents)):
        lists[""] = documents
    if not lists:
        raise ModelError("The JSON has no list of records.")
    makers = {path: partial(_from_records, records) for path, records in lists.items()}
    if is_lines:
        makers[""] = partial(_from_records, documents, rows=list(pieces))
    return _pick(makers, "records", options, lack)


def _lists(node: object, path: tuple[str, ...], stated: dict[str, str]) -> Iterator[tuple[tuple[str, ...], list]]:
    """Each list of records by its path. They inherit the zone or unit that an enclosing object has `stated`."""
    if len(path) > _DEEPEST or not isinstance(node, list | dict):
        return
    records = _as_records(node)
    if any(isinstance(record, dict) for record in records):
        yield path, [stated | record if isinstance(record, dict) else record for record in records]
    for holder in node if isinstance(node, list) else [node]:
        if not isinstance(holder, dict):
            continue
        # A record's own objects are its fields, not tables.
        inner = {key: part for key, part in holder.items() if isinstance(part, list if records else list | dict)}
        if not inner:
            continue
        beside = (part for part in (holder, *holder.values()) if isinstance(part, dict))
        texts = {key: text for part in beside for key, text in part.items() if isinstance(text, str)}
        zones = {key: text for key, text in texts.items() if read_name(key).has("zone") and find_zone(text)}
        units = {key: text for key, text in texts.items() if read_name(key).ideas == {"unit"} and key in holder}
        for key, part in inner.items():
            yield from _lists(part, (*path, key), stated | zones | units)


def _as_records(node: list | dict) -> list:
    """The records of a list, or of a table in one of the shapes that pandas writes."""
    if isinstance(node, dict) and isinstance(node.get("columns"), list) and isinstance(node.get("data"), list):
        node = [node["columns"], *node["data"]]
    if isinstance(node, list):
        if len(node) < 2 or not all(isinstance(row, list) for row in node):
            return node
        names = list(map(str, node[0]))
        return [dict(zip(names, row, strict=True)) if len(row) == len(names) else row for row in node[1:]]
    parts = list(node.values())
    if len(parts) < 2:
        return []
    if all(isinstance(part, list) and len(part) == len(parts[0]) for part in parts):
        is_flat = not any(isinstance(cell, dict) for part in parts for cell in part[:1])
        return _as_records([list(node), *map(list, zip(*parts, strict=True))]) if is_flat else []
    if not all(isinstance(part, dict) and part.keys() == parts[0].keys() for part in parts):
        return []
    if any(isinstance(cell, list) for cell in parts[0].values()):
        return []
    if all(re.search(r"\d", key) for key in parts[0]):
        return [{name: column[key] for name, column in node.items()} for key in parts[0]]
    return [{"id": key} | record for key, record in node.items()]


def _from_records(records: list, limit: int | None = None, rows: list[int] | None = None) -> Table:
    """A column for every field, with nested ones named as in ``meter.start``."""
    check_length(len(records))
    records = records[:limit]
    faults = {i: f"not a record: {show(record)}" for i, record in enumerate(records) if not isinstance(record, dict)}
    try:
        flat = pd.json_normalize([record if isinstance(record, dict) else {} for record in records])
    except (UnicodeError, OverflowError, RecursionError) as error:
        raise ModelError(f"A record cannot be read ({error}). Export the file again.") from None
    flat.index = pd.Index(rows or range(1, len(records) + 1))[: len(records)]
    flat = flat.astype(object).where(flat.notna(), None)
    table = Table([], pd.DataFrame(index=flat.index), faults, has_points=True)
    for place, name in enumerate(flat):
        cells = Coded(list(map(_to_cell, flat[name])), np.arange(len(flat)))
        table.put(place, title_of(_to_cell(name)).replace(".$", ".").removeprefix("$"), cells)
    return table


def _pick(makers: Mapping[str, Maker], option: str, options: Options, lack: Lack) -> Table:
    """The sheet or list that has the wanted columns. Several with the same columns are one table."""
    given = getattr(options.layout, option)
    if given is not None:
        for name, make in makers.items():
            if name.strip().lower() == str(given).strip().lower():
                return make(None)
        raise ModelError(f"There is no {show(given)} for {options.spell(option)}, only {listed(list(makers))}.")
    lacks: dict[str, int] = {}
    headers = {}
    for name, make in makers.items():
        try:
            preview = make(2 * HEAD + (options.layout.header_row or 0))
        except ModelError:  # a sheet of notes has no header
            continue
        headers[name] = tuple(sorted(preview.names))
        twin = next((other for other in lacks if headers[other] == headers[name]), None)
        lacks[name] = lack(preview) if twin is None else lacks[twin]
    chosen = [name for name in lacks if not lacks[name]] or [min(makers, key=lambda name: lacks.get(name, np.inf))]
    # Only lists that stand side by side are parts of one.
    if len({(headers.get(name), option == "records" and name.rpartition(".")[0]) for name in chosen}) > 1:
        raise ModelError(f"{listed(chosen)} could each be the table. Give {options.either(option, *chosen[:3])}.")
    tables = [makers[name](None) for name in chosen]
    table = tables[0]
    if len(tables) > 1:
        frames = []
        for name, part in zip(chosen, tables, strict=True):
            if sorted(part.names) != sorted(table.names):
                raise ModelError(f"{listed(chosen)} have different columns. Name one with {options.spell(option)}.")
            order = dict(zip(*(np.argsort(each.names, kind="stable") for each in (part, table)), strict=True))
            frames.append(part.frame.rename(columns=order))
            table.faults |= {len(table.parts) + position: fault for position, fault in part.faults.items()}
            table.parts += [f"{option} {name!r}"] * len(part.frame)
        check_length(len(table.parts))
        table.frame = pd.concat(frames)
    if chosen != [""]:
        table.notes.insert(0, Note("file", f"the rows are those of {listed(chosen)}", options.spell(option)))
    return table
