"""From a file to a grid of cells. The content decides the format, whatever the file is called."""

import re
from pathlib import Path

from mcot_cvx import ModelError
from mcot_cvx.ev.reading.formats.delimited import load_delimited
from mcot_cvx.ev.reading.formats.encoding import decode
from mcot_cvx.ev.reading.formats.nested import load_json
from mcot_cvx.ev.reading.formats.parquet import load_parquet
from mcot_cvx.ev.reading.formats.workbook import load_workbook
from mcot_cvx.ev.reading.grid import Fitness, Grid
from mcot_cvx.ev.reading.options import Layout, spell

_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "an old (.xls) or password-protected workbook. Save it as .xlsx or CSV",
    b"\x1f\x8b": "compressed with gzip. Unpack it first",
    b"%PDF": "a PDF document. Export the sessions as CSV, xlsx, JSON or Parquet",
}
# JSON shows itself within this many characters, comments included.
_OPENING = 100_000
_JSON = re.compile(r'\s*(\{\s*["}]|\[\s*([\[{"\]]|null))')
_COMMENT = re.compile(r"^[ \t]*(//|#)[^\r\n]*", re.MULTILINE)
_FENCE = re.compile(r"\A\s*```\w*|```\s*\Z")


def load(path: Path, layout: Layout, fitness: Fitness) -> Grid:
    """The table in a file. Of several, `fitness` picks one."""
    data = _read(path, layout)
    for signature, advice in _UNSUPPORTED.items():
        if data.startswith(signature):
            raise ModelError(f"{path.name!r} is {advice}.")
    if data.startswith(b"PK\x03\x04"):
        _refuse(layout, "a workbook", "encoding", "separator", "records")
        grid = load_workbook(data, layout, fitness)
    elif data.startswith(b"PAR1"):
        _refuse(layout, "Parquet", "encoding", "separator", "header_row", "sheet", "records")
        grid = load_parquet(data, layout)
    else:
        text, notes = decode(data, layout.encoding)
        text = _FENCE.sub("", text) if "```" in text else text
        if not text or text.isspace():
            raise ModelError(f"{path.name!r} is empty.")
        if re.match(r"(?i)\s*<(\?xml|!doctype|html|table)", text):
            raise ModelError(f"{path.name!r} is XML or a web page. Export it as CSV, xlsx, JSON or Parquet.")
        if _JSON.match(_COMMENT.sub("", text[:_OPENING])):
            _refuse(layout, "JSON", "separator", "header_row", "sheet")
            grid = load_json(_COMMENT.sub("", text), layout, fitness)
        else:
            _refuse(layout, "CSV", "sheet", "records")
            grid = load_delimited(text, layout)
        grid.notes[:0] = notes
    if not len(grid.frame):
        raise ModelError(f"{path.name!r} has no rows of data.")
    if len(grid.faults) == len(grid.frame):
        raise ModelError(
            f"No row of {path.name!r} can be used. Row {grid.rows[0]}: {grid.faults[0]}. "
            f"Check {spell('separator')} and {spell('header_row')}."
        )
    return grid


def _read(path: Path, layout: Layout) -> bytes:
    limit = layout.max_megabytes * 1e6
    data = bytearray()
    try:
        with path.open("rb") as file:
            # A pipe has no size to ask for.
            while len(data) <= limit and (chunk := file.read(1 << 22)):
                data += chunk
    except OSError as error:
        raise ModelError(f"Cannot read {str(path)!r}: {error.strerror}.") from error
    if len(data) > limit:
        raise ModelError(
            f"{path.name!r} is over the limit of {layout.max_megabytes:g} MB. "
            f"Split it by period, or raise {spell('max_megabytes')}."
        )
    return bytes(data)


def _refuse(layout: Layout, kind: str, *options: str) -> None:
    for option in options:
        if getattr(layout, option) is not None:
            raise ModelError(f"The file is {kind}, to which {spell(option)} does not apply.")
