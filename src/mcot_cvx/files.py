"""Writing results: all of them or none, and safe to open in a spreadsheet."""

from __future__ import annotations

import os
import shutil
import tempfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from mcot_cvx.errors import ModelError

if TYPE_CHECKING:
    import pandas as pd


def protect(inputs: Iterable[Path], folder: Path | None, names: Iterable[str]) -> None:
    """Refuse, before any work, a folder that cannot take files of these names or where they would replace an input."""
    if folder is None:
        return
    if folder.exists() and not folder.is_dir():
        raise ModelError(f"{str(folder)!r} is not a folder. Give another with --out.")
    outputs = {(folder / name).resolve() for name in names}
    for file in inputs:
        if file.resolve() in outputs:
            raise ModelError(f"Writing to {str(folder)!r} would replace {file.name!r}. Give another folder with --out.")


def write_files(folder: Path, files: Mapping[str, bytes | str]) -> list[Path]:
    """Put files, by name, into a folder that is made if need be. Text is written as UTF-8.

    All are written in full before any takes its name, so none is ever seen half written. If one cannot be
    put in place, the folder's earlier files are restored.
    """
    try:
        folder.mkdir(parents=True, exist_ok=True)
        # A rename is atomic only within one file system, so the drafts go in the folder itself.
        with tempfile.TemporaryDirectory(dir=folder, prefix=".writing-") as scratch:
            for name, content in files.items():
                with open(Path(scratch, f"new-{name}"), "wb") as file:
                    file.write(content.encode() if isinstance(content, str) else content)
                    file.flush()
                    os.fsync(file.fileno())
            _publish(Path(scratch), folder, list(files))
    except OSError as error:
        raise ModelError(
            f"Cannot write to {str(folder)!r}: {error.strerror or error}. Give another folder (--out)."
        ) from error
    return [folder / name for name in files]


def csv_text(table: pd.DataFrame) -> str:
    """A table as CSV without its index. Text that a spreadsheet would run gets an apostrophe in front."""
    safe = table.copy()
    for place, dtype in enumerate(table.dtypes):
        if dtype.kind not in "biufcmM":
            safe.isetitem(place, table.iloc[:, place].astype(object).map(_as_text))
    # With this line end, a lone carriage return in a cell is quoted too, and cannot start a row.
    return str(safe.rename(columns=_as_text).to_csv(index=False, lineterminator="\r\n"))


def unescaped(cell: str) -> str:
    """The text that `csv_text` wrote as this cell."""
    return cell[1:] if cell.startswith("'") and _is_formula(cell) else cell


def _as_text(cell: object) -> object:
    return "'" + cell if isinstance(cell, str) and _is_formula(cell) else cell


def _is_formula(text: str) -> bool:
    """Apostrophes in front do not count, so that =a and '=a are still two names when they are written."""
    text = text.lstrip("'")
    return text.startswith(("\t", "\r", "\n")) or text.lstrip().startswith(tuple("=+-@"))


def _publish(scratch: Path, folder: Path, names: list[str]) -> None:
    for name in names:
        if (folder / name).exists():
            shutil.copy2(folder / name, scratch / f"old-{name}")
    placed = []
    try:
        for name in names:
            os.replace(scratch / f"new-{name}", folder / name)
            placed.append(name)
    except BaseException:
        for name in placed:
            if (scratch / f"old-{name}").exists():
                os.replace(scratch / f"old-{name}", folder / name)
            else:
                (folder / name).unlink()
        raise
