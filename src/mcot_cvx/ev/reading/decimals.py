"""Deciding the decimal mark of a column."""

import numpy as np

from mcot_cvx import ModelError
from mcot_cvx.ev.reading.cells import Coded, show
from mcot_cvx.ev.reading.job import Job
from mcot_cvx.ev.reading.numbers import OTHER_MARK, Numeral
from mcot_cvx.ev.reading.options import spell


def to_values(job: Job, role: str, numerals: Coded[Numeral | None], *, large: bool | None) -> np.ndarray:
    """The values of a column's numerals.

    `large` says whether values in the thousands are the rule (Wh), out of the question (kWh) or neither.
    That decides "1.234" when no number in the file does.
    """
    point = numerals.map(lambda numeral: numeral and numeral.point)
    comma = numerals.map(lambda numeral: numeral and numeral.comma)
    if (mark := job.options.layout.decimal) is not None:
        return point if mark == "." else comma
    name = show(job.name(role))
    proofs = [
        mark for mark, own, other in ((".", point, comma), (",", comma, point)) if np.isnan(other[~np.isnan(own)]).any()
    ]
    doubtful = next(iter(np.flatnonzero((point < comma) | (point > comma)).tolist()), None)
    mark = next(iter(proofs), ".")
    if len(proofs) > 1:
        if doubtful is not None:
            mark = _by_size(job, role, doubtful, large)
        job.note("numbers", f"{name} mixes decimal points and commas", spell("decimal"), warning=True)
    elif proofs:
        job.note("numbers", f"the decimal mark is {mark!r}", spell("decimal"))
    elif doubtful is not None:
        mark = job.decimal or _by_size(job, role, doubtful, large)
        example = f"{show(job.cells(role)[doubtful])} in {name}"
        reading = "a decimal" if mark in str(job.cells(role)[doubtful]) else "thousands"
        evidence = "the other columns" if job.decimal else "its likely size"
        job.note("numbers", f"{example} is read as {reading}, going by {evidence}", spell("decimal"))
    return np.where(np.isnan(comma) | (np.isfinite(point) & (mark == ".")), point, comma)


def _by_size(job: Job, role: str, position: int, large: bool | None) -> str:
    cell = job.cells(role)[position]
    written = "," if "," in str(cell) else "."
    if large is not None:
        return OTHER_MARK[written] if large else written
    if job.grid.decimal is not None:
        return job.grid.decimal
    raise ModelError(
        f"{show(cell)} in column {show(job.name(role))}, row {job.grid.rows[position]}, may have a decimal "
        f"mark or a thousands mark. Give {spell('decimal', '.')} or {spell('decimal', ',')}."
    )
