"""A unique text identifier for each session."""

import re
from collections import Counter

import numpy as np

from mcot_cvx.ev.reading.cells import Cell, trim
from mcot_cvx.ev.reading.job import Job
from mcot_cvx.ev.reading.options import spell


def read_identifiers(job: Job, facts: list[np.ndarray]) -> list[str]:
    """Name the records, and skip those that repeat an earlier one's identifier and `facts`."""
    # Counting records rather than lines keeps the names the same under titles and blank lines.
    numbers = [str(position + 1) for position in range(job.size)]
    kept = np.flatnonzero(job.kept()).tolist()
    keys = list(zip(*(values.tolist() for values in facts), strict=True))
    if "session" not in job.roles:
        job.note("session", "sessions are numbered in file order", spell("columns", key="session"))
        first: dict[tuple[str, ...], int] = {}
        counts = Counter(keys[i] for i in kept)
        twins = np.zeros(job.size, dtype=bool)
        for i in (i for i in kept if counts[keys[i]] > 1):
            twins[i] = first.setdefault(tuple(map(str, job.grid.records[i])), i) != i
        message = "the row equals an earlier one, and is kept since it may be another vehicle"
        job.note("session", message, where=twins, warning=True)
        return numbers

    names = _texts(job)
    originals: dict[tuple[str, tuple[float, ...]], int] = {}
    original = np.arange(job.size)
    for i in kept:
        if names[i]:
            original[i] = originals.setdefault((names[i], keys[i]), i)
    job.skip(
        original != np.arange(job.size),
        lambda i: f"repeats an earlier session: row {job.grid.rows[original[i]]}",
    )

    taken, seen = set(names), set()
    missing, renamed = np.array([not name for name in names]), np.zeros(job.size, dtype=bool)
    for i in np.flatnonzero(job.kept()).tolist():
        if missing[i] or names[i] in seen:
            renamed[i] = not missing[i]
            names[i] += f"#{numbers[i]}"
            while names[i] in taken:
                names[i] += "'"
        seen.add(names[i])
    job.note("session", "the identifier is missing, so it is '#' and the record's number", where=missing)
    job.note(
        "session",
        "another session has this identifier, so '#' and the record's number are added",
        spell("columns", key="session"),
        where=renamed,
        warning=True,
    )
    return names


def _texts(job: Job) -> list[str]:
    column = job.roles["session"]
    filled = job.filled("session")
    names = [_text(trim(record[column])) if filled[i] else "" for i, record in enumerate(job.grid.records)]
    kept = [name for name, keep in zip(names, job.kept(), strict=True) if keep and name]
    if kept and all(re.fullmatch(r"\d+[.,]0", name) for name in kept):
        job.note("session", "identifiers are whole numbers written with a decimal, which is dropped")
        return [name[:-2] for name in names]
    return names


def _text(cell: Cell) -> str:
    text = str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)
    # JSON can spell half of a surrogate pair, which no file can then be written with.
    return text if text.isascii() else text.encode(errors="backslashreplace").decode()
