"""The energy, power and durations of sessions, in kWh, kW and hours.

A column that leaves its unit or its decimal mark open has several readings. All the columns' readings are tried
together against what a charger can do, and one is kept only if no other that is possible gives other figures.
"""

import re
from itertools import product
from typing import NamedTuple

import numpy as np

from mcot_cvx import ModelError
from mcot_cvx.ev.reading.cells import (
    Cell,
    Coded,
    Numeral,
    fold,
    parse_number,
    parse_pair,
    parse_span,
    plain_number,
    show,
)
from mcot_cvx.ev.reading.names import read_name
from mcot_cvx.ev.reading.options import MAX_ENERGY, MAX_POWER, TIME_UNITS, UNITS
from mcot_cvx.ev.reading.table import Job
from mcot_cvx.ev.reading.vocabulary import SPAN_WORDS, UNIT_WORDS

FOREIGN_UNIT = re.compile(
    r"(?i)(?<![^\W_])(?:[mk]j|(?:mega|kilo)?joules?|ws|ah|amp(?:[eè]re)?s?|kvarh?)(?![^\W_])|(?<=[(\[])[ja%](?=[)\]])"
)
# Times are often cut to the minute, and a charger's clocks differ by as much. The excess absorbs float noise.
MINUTE = 1 / 60 + 1e-6
# A stated power is sampled or nominal, but the energy cannot pass power × time by this factor.
BEYOND_DOUBT = 1.5
# What holds for most sessions of any site. In kWh, a minute or two of the slowest charging; in kW, 6 A at 120 V.
_USUAL = {"energy": (0.1, MAX_ENERGY), "power": (0.7, MAX_POWER)}
# Hours, for a duration that no times bound.
_USUAL_STAY = (1 / 12, 36)
# The least mean kW while charging, with a long trickle at its end.
_SLOWEST = 0.3
# The least share of the stay that a duration takes. It is over 1/60, so minutes do not also pass as hours.
_SMALLEST_SHARE = 0.02
# Rows of each column by which its readings are judged.
_SAMPLE = 500


class Reading(NamedTuple):
    values: np.ndarray
    unit: str | None
    mark: str


def read_measurements(job: Job, stay: np.ndarray, undated: np.ndarray) -> dict[str, np.ndarray]:
    """By quantity of `UNITS`. `stay` is what the times give, less whole days where the departure is `undated`."""
    readings = {"energy": _energies(job), "power": _quantities(job, "power", ["power"])}
    readings |= {role: _durations(job, role) for role in ("connected", "need", "idle")}
    # A duration that is the stay needs no other proof.
    for reading in readings["connected"]:
        gap = np.where(undated, (reading.values - stay + 12) % 24 - 12, reading.values - stay)[stay > 0]
        if 2 * (np.abs(gap) <= 2 * MINUTE).sum() > np.isfinite(gap).sum():
            readings["connected"] = [reading]
    chosen = _settle(job, readings, np.where(stay > 0, stay, np.nan))
    for quantity, reading in chosen.items():
        if reading.unit and quantity not in job.options.units:
            is_proved = len({each.unit for each in readings[quantity]}) > 1
            message = f"{_title(job, quantity)} is in {reading.unit}{', as no other unit fits' * is_proved}"
            job.note("units", message, job.options.spell("units", key=quantity))
    return {quantity: reading.values for quantity, reading in chosen.items()}


def _title(job: Job, quantity: str) -> str:
    return show(job.name(quantity if quantity in job.roles else "meter_end"))


def _settle(job: Job, readings: dict[str, list[Reading]], stay: np.ndarray) -> dict[str, Reading]:
    """Of each column, the reading that is left. One is out if another makes twice as many of its rows possible."""
    chosen = {quantity: several[0] for quantity, several in readings.items()}
    samples = {}
    for quantity, (first, *others) in readings.items():
        differs = np.any([np.abs(other.values - first.values) > 0 for other in others], axis=0)
        rows = np.flatnonzero(differs & (first.values > 0) & job.kept())
        if len(rows):
            samples[quantity] = rows[:: 1 + len(rows) // _SAMPLE]
    for quantity, rows in samples.items():
        sampled = [[reading.values[rows] for reading in several] for several in readings.values()]
        counts = [
            _is_possible(dict(zip(readings, values, strict=True)), stay[rows], set(samples)).sum()
            for values in product(*sampled)
        ]
        axes = tuple(axis for axis, other in enumerate(readings) if other != quantity)
        best = np.reshape(counts, list(map(len, sampled))).max(axis=axes)
        left = [reading for reading, count in zip(readings[quantity], best, strict=True) if 2 * count > best.max()]
        if not left or not all(np.allclose(each.values, left[0].values, equal_nan=True) for each in left):
            raise _undecided(job, quantity, left or readings[quantity], rows[0], is_possible=bool(left))
        chosen[quantity] = left[0]
    return chosen


def _is_possible(values: dict[str, np.ndarray], stay: np.ndarray, open_: set[str]) -> np.ndarray:
    """Whether each row is a usual session. What is stated is not held to be usual, and what is unknown passes."""
    energy, power, connected, need = (values[quantity] for quantity in ("energy", "power", "connected", "need"))
    whole = np.fmax(stay, connected)
    time = np.where(need > 0, need, whole) + MINUTE
    faults = [energy > np.fmin(BEYOND_DOUBT * power, MAX_POWER) * time]
    for quantity in open_:
        own = values[quantity]
        if quantity in _USUAL:
            low, high = _USUAL[quantity]
            faults += [(own > 0) & (own < low), own > high, (energy > 0) & (energy < power * MINUTE)]
        else:
            # A connected time may outlast times that end with the charging, but not as days would outlast hours.
            span, most = (stay, 12) if quantity == "connected" else (whole, 1.1)
            shortest = np.where(span > 0, _SMALLEST_SHARE * span, _USUAL_STAY[0])
            longest = np.where(span > 0, most * span + MINUTE, _USUAL_STAY[1])
            faults += [(own > 0) & (own < shortest), own > longest]
    if open_ & {"energy", "need"}:
        faults.append((energy > 0) & (energy < _SLOWEST * need))
    return ~np.any(faults, axis=0)


def _undecided(job: Job, quantity: str, left: list[Reading], row: int, *, is_possible: bool) -> ModelError:
    role = quantity if quantity in job.roles else "meter_end"
    units = list(dict.fromkeys(reading.unit for reading in left))
    if len(units) == 1:
        return doubtful_mark(job, role, row)
    verdict = f"may be in {' or '.join(map(str, units))}" if is_possible else "fits none that is usual"
    return ModelError(
        f"Column {show(job.name(role))} has no unit, and {job.cite(role, row)} {verdict}. "
        f"Give {job.options.either('units', *units[:3], key=quantity)}."
    )


def doubtful_mark(job: Job, role: str, position: int | np.integer) -> ModelError:
    return ModelError(
        f"{job.cite(role, position)} of column {show(job.name(role))} may have a decimal mark or a thousands mark. "
        f"Give {job.options.either('decimal', '.', ',')}."
    )


def by_mark(job: Job, role: str, numerals: Coded[Numeral | None]) -> dict[str, np.ndarray]:
    """A column's values under each decimal mark that its own numbers, the other columns and the format leave open."""
    point = numerals.map(lambda numeral: numeral.point if numeral else np.nan)
    comma = numerals.map(lambda numeral: numeral.comma if numeral else np.nan)
    if job.options.layout.decimal is not None:
        return {job.options.layout.decimal: point if job.options.layout.decimal == "." else comma}
    values = {".": np.where(np.isnan(point), comma, point), ",": np.where(np.isnan(comma), point, comma)}
    if not (np.abs(point - comma) > 0).any():
        return {".": values["."]}
    marks = {mark for mark, other in ((".", comma), (",", point)) if (np.isnan(other) & ~np.isnan(values[mark])).any()}
    if not marks and job.table.has_points and not (point > comma).any():
        marks = {"."}
    if not marks:
        measured = [place for other, place in job.roles.items() if other in UNITS or other.startswith("meter")]
        others = (parse_number(cell) for place in measured for cell in job.table.sample(place))
        marks = {numeral.mark for numeral in others if numeral and numeral.mark}
    return {mark: values[mark] for mark in sorted(marks or values)}


def units_beside(job: Job, role: str) -> Coded[Cell]:
    """Each row's unit from another column: that of the role, or the "power.unit" beside a "power.value"."""
    parent = job.name(role).rpartition(".")[0]
    owners = {title.rpartition(".")[0]: place for place, title in enumerate(job.table.names) if _is_unit(title)}
    if parent and parent in owners:
        return job.table.cells(owners[parent])
    if job.options.series and "" in owners:
        return job.table.cells(owners[""])
    return job.cells("energy_unit" if role in ("energy", "meter_start", "meter_end") else "")


def _unit_words(job: Job, role: str, numerals: Coded[Numeral | None]) -> Coded[Cell]:
    """Each row's unit, from its own cell or from beside it."""
    beside = units_beside(job, role)
    own = Coded.of(numeral and numeral.unit for numeral in numerals.distinct)
    codes = np.where(own.filled()[numerals.codes], len(beside.distinct) + own.codes[numerals.codes], beside.codes)
    return Coded([*beside.distinct, *own.distinct], codes)


def _is_unit(title: str) -> bool:
    return read_name(title.rpartition(".")[2]).ideas == {"unit"}


def _energies(job: Job) -> list[Reading]:
    if "energy" in job.roles or not {"meter_start", "meter_end"} <= job.roles.keys():
        return _quantities(job, "energy", ["energy"])
    job.note("charging", "energy is the difference of the meter readings", job.option("energy"))
    return _quantities(job, "energy", ["meter_end", "meter_start"])


def _quantities(job: Job, quantity: str, roles: list[str]) -> list[Reading]:
    """The readings of an energy or a power: one column, or the first of two less the second."""
    if roles[0] not in job.roles:
        return [Reading(job.unknown(), None, ".")]
    known = UNITS[quantity]
    given = job.options.units.get(quantity)
    title = job.name(roles[0])
    stated = given or read_name(title).unit(*known)
    columns = []
    for role in roles:
        numerals = job.cells(role).apply(parse_number)
        words = _unit_words(job, role, numerals)
        sizes = words.map(lambda word: known.get(UNIT_WORDS.get(str(word).lower(), "")))
        is_foreign = words.filled() & np.isnan(sizes)
        marks = by_mark(job, role, numerals)
        for values in marks.values():
            values[is_foreign | np.isinf(values)] = np.nan
        job.skip_unreadable(role, values, f"a number of {' or '.join(list(known)[:2])}")
        columns.append((marks, job.unknown() if given else sizes))
    bare = (np.isnan(sizes) | bool(given)) & (values > 0)
    foreign = FOREIGN_UNIT.search(title)
    wrong = foreign[0] if foreign else read_name(title).unit("kW", "W")
    if wrong and bare.any() and not stated:
        raise ModelError(
            f"Column {show(title)} is in {wrong}, which is not read as {quantity}. Choose another column with "
            f"{job.option(roles[0])} or, if the name is wrong, give {job.options.spell('units', key=quantity)}."
        )
    units = [stated] if stated or not bare.any() else list(known)[:2]
    readings = []
    for unit, mark in product(units, max((marks for marks, _ in columns), key=len)):
        # Dividing by 1000 gives the same float as reading the figure in kWh; multiplying by 0.001 does not.
        first, *less = (
            marks.get(mark, next(iter(marks.values()))) / (1 / np.nan_to_num(sizes, nan=known.get(unit or "", 1)))
            for marks, sizes in columns
        )
        readings.append(Reading(np.round(first - less[0], 9) if less else first, unit, mark))
    positive = readings[0].values[bare & (readings[0].values > 0)]
    if len(readings) == 1 and not given and len(positive) > 2 and not 0.1 <= np.median(positive) <= _USUAL[quantity][1]:
        raise ModelError(
            f"Column {show(title)} says {stated}, but a median of {np.median(positive) / known[str(stated)]:g} is no "
            f"likely {quantity}. Give the true unit with {job.options.spell('units', key=quantity)}, or the decimal "
            f"mark with {job.options.spell('decimal')}."
        )
    return readings


def _durations(job: Job, role: str) -> list[Reading]:
    if role not in job.roles:
        return [Reading(job.unknown(), None, ".")]
    title = job.name(role)
    cells = job.cells(role)
    if re.search(r"(?i)(?<![a-z])h+[.,]mm(?![a-z.])", title):
        cells = cells.apply(_as_pair)
    if re.search(r"(?i)(?<![a-z])d+[:_]h+[:_]m+(?![:_]s|[a-z])", title):
        cells = cells.apply(lambda cell: f"{cell}:00" if str(cell).count(":") == 2 else cell)
    numerals = cells.apply(parse_number)
    words = _unit_words(job, role, numerals)
    sizes = words.map(lambda word: TIME_UNITS.get(SPAN_WORDS.get(fold(str(word)), "")))
    bare = numerals.filled() & ~words.filled()
    texts = Coded([None if n else cell for cell, n in zip(cells.distinct, numerals.distinct, strict=True)], cells.codes)
    pairs = texts.map(parse_pair)
    spans = texts.map(parse_span)
    # "1:30" is in the larger unit of "mm:ss", whereas a plain number under that name has lost its format.
    named = [unit for unit in TIME_UNITS if unit in read_name(title).units]
    units: list[str | None] = [None]
    if role in job.options.units:
        units = [job.options.units[role]]
    elif bare.any():
        units = [*named] if len(named) == 1 else [*TIME_UNITS]
    elif np.isfinite(pairs).any():
        units = [*[unit for unit in named if unit in ("h", "min")][:1]] or ["h", "min"]
    readings = []
    for unit, (mark, values) in product(units, by_mark(job, role, numerals).items()):
        hours = np.where(numerals.filled(), values / (1 / np.where(bare, TIME_UNITS[unit or "h"], sizes)), spans)
        hours = np.where(np.isfinite(pairs), pairs / (60 if unit in ("min", "s") else 1), hours)
        readings.append(Reading(np.where(np.isfinite(hours), hours, np.nan), unit, mark))
    job.skip_unreadable(role, hours, "a duration")
    return readings


def _as_pair(cell: Cell) -> Cell:
    """Under "h.mm", 1.3 is an hour and a half."""
    number = plain_number(cell)
    return cell if number is None else f"{number:.2f}".replace(".", ":")


def rounding(hours: np.ndarray) -> float:
    """The most by which the rounding of a column of durations can have changed one."""
    known = hours[np.isfinite(hours)]
    steps = (step for step in (0.1, 1 / 60, 0.01) if np.allclose(known / step, np.round(known / step), 0, 1e-6))
    return next(steps, 1 / 3600) / 2 if len(known) else 0.0
