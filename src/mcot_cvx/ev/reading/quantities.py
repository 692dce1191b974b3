"""Energies in kWh and powers in kW."""

import re

import numpy as np

from mcot_cvx import ModelError
from mcot_cvx.ev.reading.cells import Coded, show
from mcot_cvx.ev.reading.decimals import to_values
from mcot_cvx.ev.reading.job import Job
from mcot_cvx.ev.reading.names import read_name
from mcot_cvx.ev.reading.numbers import parse_number
from mcot_cvx.ev.reading.options import MAX_ENERGY, MAX_POWER, UNITS, spell
from mcot_cvx.ev.reading.vocabulary import UNIT_WORDS

# A typical session is well under this in kWh or kW, and well over it in Wh or W.
_WATTS_FROM = 500
# Some exports label an energy "kW", or a power "kWh".
_SLIPS = {"energy": {"kW": "kWh", "W": "Wh"}, "power": {}}
FOREIGN_UNIT = re.compile(
    r"(?i)(?<![^\W_])(?:[mk]j|(?:mega|kilo)?joules?|ws|ah|amp(?:[eè]re)?s?|kvarh?)(?![^\W_])|(?<=[(\[])[ja%](?=[)\]])"
)


def read_energy(job: Job) -> np.ndarray:
    if "energy" in job.roles:
        values, sizes = _measure(job, "energy", "energy")
        return _convert(job, "energy", "energy", values, sizes)
    if "meter_start" in job.roles:
        (first, first_sizes), (last, sizes) = (_measure(job, r, "energy") for r in ("meter_start", "meter_end"))
        job.note("charging", "energy is the difference of the meter readings", spell("columns", key="energy"))
        first = first * np.where(np.isnan(first_sizes / sizes), 1, first_sizes / sizes)
        return _convert(job, "meter_end", "energy", np.round(last - first, 6), sizes)
    return job.unknown()


def read_power(job: Job) -> np.ndarray:
    if "power" not in job.roles:
        return job.unknown()
    return _convert(job, "power", "power", *_measure(job, "power", "power"))


def _stated_unit(job: Job, role: str, quantity: str) -> str | None:
    name = read_name(job.name(role))
    slip = _SLIPS[quantity].get(name.unit(*_SLIPS[quantity]) or "")
    return job.options.units.get(quantity) or name.unit(*UNITS[quantity]) or slip


def _measure(job: Job, role: str, quantity: str) -> tuple[np.ndarray, np.ndarray]:
    """The numbers as written, and the size of the unit that each row gives for itself (NaN for none)."""
    numerals = job.cells(role).apply(parse_number)
    words = Coded.of(numeral and numeral.unit for numeral in numerals.distinct)
    words = Coded(words.distinct, words.codes[numerals.codes])
    beside = job.cells("energy_unit" if quantity == "energy" else "")

    def size_of(word: object) -> float | None:
        unit = UNIT_WORDS.get(str(word).lower(), "")
        return UNITS[quantity].get(_SLIPS[quantity].get(unit, unit))

    sizes = np.where(words.filled(), words.map(size_of), beside.map(size_of))
    if np.isfinite(sizes).any():
        large = bool(np.nanmax(sizes) < 1)
    elif stated := _stated_unit(job, role, quantity):
        large = UNITS[quantity][stated] < 1
    else:
        # With no unit, 9.860 kWh and 9,860 Wh come to the same. Only the whole numbers among them tell.
        whole = numerals.map(lambda numeral: numeral.point if numeral and numeral.point == numeral.comma else 0)
        large = bool(whole.any() and np.median(whole[whole != 0]) > 100)
    values = to_values(job, role, numerals, large=large if role == quantity else None)
    values[(words.filled() | beside.filled()) & np.isnan(sizes)] = np.nan
    job.skip_unreadable(role, values, f"a number of {' or '.join(list(UNITS[quantity])[:2])}")
    return np.where(np.isfinite(values), values, np.nan), sizes


def _convert(job: Job, role: str, quantity: str, values: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    name, option = show(job.name(role)), spell("units", key=quantity)
    kilo, plain, _ = UNITS[quantity]
    if quantity in job.options.units:
        return _scale(values, UNITS[quantity][job.options.units[quantity]])
    if np.isfinite(sizes).any():
        job.note("units", f"{name} is in the units written in each row", option)
    bare = values[np.isnan(sizes) & (values > 0)]
    if not bare.size:
        return _scale(values, np.nan_to_num(sizes, nan=1.0))
    middle = float(np.median(bare))
    if unit := _stated_unit(job, role, quantity):
        typical = middle * UNITS[quantity][unit]
        if bare.size > 2 and not 0.1 <= typical <= (MAX_ENERGY if quantity == "energy" else MAX_POWER):
            raise ModelError(
                f"Column {name} says {unit}, but a median of {middle:g} {unit} is not a likely {quantity}. "
                f"Give the true unit with {option}, or the decimal mark with {spell('decimal')}."
            )
        job.note("units", f"{name} is in {unit}, as its name says", option)
    elif foreign := FOREIGN_UNIT.search(job.name(role)):
        raise ModelError(
            f"Column {name} is in {foreign[0]}, which is not read. Convert it to {kilo}, or choose another column "
            f"with {spell('columns', key=role)}. If the name is wrong, give the true unit with {option}."
        )
    else:
        unit = plain if middle >= _WATTS_FROM else kilo
        message = f"{name} has no unit and is taken as {unit}, since its median is {middle:g}"
        unusual = not 0.5 < middle * UNITS[quantity][unit] < 150
        job.note("units", message, option, warning=unusual, guess=unit == plain)
    return _scale(values, np.nan_to_num(sizes, nan=UNITS[quantity][unit]))


def _scale(values: np.ndarray, sizes: np.ndarray | float) -> np.ndarray:
    # Dividing by 1000 gives the same float as reading the figure in kWh; multiplying by 0.001 does not.
    return values / (1 / sizes)
