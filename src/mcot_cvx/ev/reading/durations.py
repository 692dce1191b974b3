"""Columns of durations, in hours."""

import re
from typing import NamedTuple

import numpy as np

from mcot_cvx import ModelError
from mcot_cvx.ev.reading.cells import Cell, Coded, fold, show
from mcot_cvx.ev.reading.decimals import to_values
from mcot_cvx.ev.reading.job import Job
from mcot_cvx.ev.reading.names import read_name
from mcot_cvx.ev.reading.numbers import parse_number, plain_number
from mcot_cvx.ev.reading.options import TIME_UNITS, spell
from mcot_cvx.ev.reading.spans import parse_pair, parse_span
from mcot_cvx.ev.reading.vocabulary import SPAN_WORDS

# Ranges of a file's median stay (hours) and median energy over stay (kW): the possible, then the usual.
_LIKELY = (((1 / 12, 48), (0.2, 400)), ((0.25, 16), (0.6, 150)))


# A duration that is usually less of the stay than this may be in a unit that is not known, such as .NET's ticks.
_SMALLEST_SHARE = 0.02


class Durations(NamedTuple):
    hours: np.ndarray
    # The most by which the column's rounding can have changed a value.
    rounding: float


def read_durations(job: Job, role: str, stay: np.ndarray, energy: np.ndarray) -> Durations:
    """Read a column. Numbers without a unit get the one that fits `stay` or, failing that, `energy`."""
    if role not in job.roles:
        return Durations(job.unknown(), 0.0)
    cells = job.cells(role)
    name = read_name(job.name(role))
    stated = job.options.units.get(role) or name.unit("h", "min", "s", "ms", "us", "ns", "d")
    if re.search(r"(?i)(?<![a-z])h+[.,]mm(?![a-z.])", job.name(role)):
        cells = cells.apply(_as_pair)
    if re.search(r"(?i)(?<![a-z])d+[:_]h+[:_]m+(?![:_]s|[a-z])", job.name(role)):
        cells = cells.apply(lambda cell: f"{cell}:00" if isinstance(cell, str) and cell.count(":") == 2 else cell)
    numerals = cells.apply(parse_number)
    large = {"d": False, "h": False, "min": None}.get(stated or "h", True)
    values = to_values(job, role, numerals, large=large)
    sizes = numerals.map(lambda n: TIME_UNITS.get(SPAN_WORDS.get(fold(n.unit), "")) if n and n.unit else None)
    bare = np.where(numerals.map(lambda n: n and not n.unit, bool) & np.isfinite(values), values, np.nan)
    texts = Coded([None if n else cell for cell, n in zip(cells.distinct, numerals.distinct, strict=True)], cells.codes)
    pairs = texts.map(parse_pair)
    hours = np.where(numerals.filled(), values * sizes, texts.map(parse_span))
    if np.isfinite(bare).any():
        # Under "hh:mm:ss" a plain number has lost its format, and is most likely a fraction of a day.
        plain = stated if len(name.units & TIME_UNITS.keys()) == 1 else job.options.units.get(role)
        unit = _unit(job, role, bare, stay, energy, plain, tuple(TIME_UNITS))
        hours = np.where(np.isfinite(bare), bare / (1 / TIME_UNITS[unit]), hours)
    if np.isfinite(pairs).any():
        unit = _unit(job, role, pairs, stay, energy, stated if stated in ("h", "min") else None, ("h", "min"))
        hours = np.where(np.isfinite(pairs), pairs * TIME_UNITS[unit], hours)
    job.skip_unreadable(role, hours, "a duration")
    hours[~np.isfinite(hours)] = np.nan
    return Durations(hours, _step(hours) / 2)


def _as_pair(cell: Cell) -> Cell:
    """Under "h.mm", 1.3 is an hour and a half."""
    number = plain_number(cell)
    return cell if number is None else f"{number:.2f}".replace(".", ":")


def _unit(
    job: Job,
    role: str,
    values: np.ndarray,
    stay: np.ndarray,
    energy: np.ndarray,
    stated: str | None,
    choices: tuple[str, ...],
) -> str:
    name, option = show(job.name(role)), spell("units", key=role)
    if stated and role in job.options.units:
        return stated
    if stated:
        job.note("units", f"{name} is in {stated}, as its name says", option)
        return stated
    usable = (values > 0) & (stay > 0)
    if usable.any():
        ratios = values[usable] / stay[usable]
        unit, evidence = _fit_stay(ratios, choices), "that fits the stays"
        doubt = bool(np.median(ratios) * TIME_UNITS[unit] < _SMALLEST_SHARE)
    elif not (values > 0).any():
        return "h"
    else:
        unit, doubt = _fit_energy(job, role, values, energy, choices)
        evidence = "that gives likely stays and powers"
    message = f"{name} has no unit and is taken as {unit}, since {evidence}"
    job.note("units", message, option, warning=doubt, guess=unit != "h" or not usable.any())
    return unit


def _fit_stay(ratios: np.ndarray, choices: tuple[str, ...]) -> str:
    """The largest unit in which the durations are, as a rule, no longer than the stays."""
    middle = float(np.quantile(ratios, 0.5, method="lower"))
    # Hours of charging in very long stays would also pass as days, but would overrun in some rows.
    days = float(np.quantile(ratios, 0.9, method="higher")) * 24 <= 1.1 or abs(middle * 24 - 1) < 0.02
    fitting = (unit for unit in choices if (days if unit == "d" else middle * TIME_UNITS[unit] <= 3))
    return next(fitting, choices[-1])


def _fit_energy(
    job: Job, role: str, values: np.ndarray, energy: np.ndarray, choices: tuple[str, ...]
) -> tuple[str, bool]:
    """The one unit that makes the sessions look like charging, and whether it was a close call."""
    middle = float(np.median(values[values > 0]))
    usable = (values > 0) & (energy > 0)
    rate = float(np.median(energy[usable] / values[usable])) if usable.any() else None
    for doubt, ((shortest, longest), (lowest, highest)) in enumerate(_LIKELY):
        fitting = [
            unit
            for unit in choices
            if shortest <= middle * TIME_UNITS[unit] <= longest
            and (rate is None or lowest <= rate / TIME_UNITS[unit] <= highest)
        ]
        if len(fitting) == 1:
            return fitting[0], bool(doubt)
    if choices == ("h", "min") and middle < 10:
        return "h", True
    raise ModelError(
        f"Column {show(job.name(role))} has no unit, and its median of {middle:g} does not tell which it is. "
        f"Give one of {', '.join(choices)} with {spell('units', key=role)}."
    )


def _step(hours: np.ndarray) -> float:
    known = hours[np.isfinite(hours)]
    for step in (0.1, 1 / 60, 0.01):
        if np.allclose(known / step, np.round(known / step), rtol=0, atol=1e-6):
            return step
    return 1 / 3600
