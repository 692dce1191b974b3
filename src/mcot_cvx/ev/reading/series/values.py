"""The values of a series, in kW or in whole currency units per kWh."""

import re

import numpy as np

from mcot_cvx import ModelError
from mcot_cvx.ev.reading.cells import LONGEST_VALUE, Cell, Coded, fold, show
from mcot_cvx.ev.reading.decimals import to_values
from mcot_cvx.ev.reading.job import Job
from mcot_cvx.ev.reading.names import read_name
from mcot_cvx.ev.reading.numbers import Numeral, parse_number
from mcot_cvx.ev.reading.options import ENERGY_UNITS, POWER_UNITS
from mcot_cvx.ev.reading.quantities import FOREIGN_UNIT

_CENTS = re.compile(
    r"(?<![a-z])(?:(?:euro?)?c(?:ts?|ents?|entimes?)|pence|gbx|ore|rp|rappen|gr|snt)(?![a-z])|¢"
    # A lone letter may be the name of a tariff, or the symbol of power.
    r"|(?<![a-z])[cp](?=[ _]?(?:[/€$]|per|[km]wh))|^[cp]$|[(\[][cp][)\]]"
)
_MONEY = re.compile(r"[€$£¥]|(?<![a-z])(?:eur|euros?|usd|gbp|chf|nok|sek|dkk|pln|czk|aud|cad|kr|zl|kc)(?![a-z])")
_PRICE = re.compile("pri[cjsx]|prei|prec|prez|preco|tarif|rate|cost|kost|cena|hinta|lmp")
_LOAD = re.compile("load|demand|cap|limit|last|base")
_SOLAR = re.compile("solar|photovolt|generation|erzeugung|opwek|(?<![a-z])pv(?![a-z])")
_AROUND_NUMBER = re.compile(r"([+-]?)([^\d.,+-]*)([+-]?[\d.,](?:[\d.,' ]*\d)?(?:[eE][+-]?\d+)?)(\D*)")
# From this `fit_of_name` on, a name leaves no doubt about its quantity.
CLEAR_FIT = 2
# Without a unit, a median above these may well be in cents or per MWh, or in W.
_LIKELY = {"price": 2.0, "power": 2000.0}


def fit_of_name(title: str, quantity: str) -> int:
    """How much a column's name speaks for the quantity."""
    name, text = read_name(title), fold(title)
    priced = bool(_PRICE.search(text) or _MONEY.search(text) or _CENTS.search(text))
    if name.has("id"):
        return -1
    if quantity == "price":
        return priced * (2 + bool(name.unit(*ENERGY_UNITS))) or int(name.has("value"))
    named = bool(name.has("power", "energy", "value") or _LOAD.search(text))
    return 0 if priced else named + 2 * bool(name.unit(*POWER_UNITS)) + bool(name.unit(*ENERGY_UNITS))


def parse_value(cell: Cell) -> tuple[Numeral | None, str]:
    """A cell's number, and the unit around it: "€0.25", "25 ct/kWh"."""
    if isinstance(cell, str) and len(cell) < LONGEST_VALUE and (match := _AROUND_NUMBER.fullmatch(cell.lstrip("'"))):
        # Only money is written before its number: "DK1" is a name.
        if not match[2].strip() or _MONEY.search(fold(match[2])):
            return parse_number(match[1] + match[3]), f"{match[2]} {match[4]}".strip()
        return None, ""
    return parse_number(cell), ""


def read_values(job: Job, quantity: str, unit: str | None) -> tuple[np.ndarray, np.ndarray]:
    """The values, and where they are the energy of their step rather than its power."""
    title, cells = job.name("value"), job.cells("value").apply(parse_value)
    if unit is not None and _scale(unit, quantity) is None:
        example = "'ct/kWh' or 'EUR/MWh'" if quantity == "price" else "'W', 'kW', 'MW' or, for each step, 'kWh'"
        raise ModelError(f"The unit of a {quantity} must be such as {example}, not {unit!r}.")
    other = "power" if quantity == "price" else "price"
    if unit is None and fit_of_name(title, other) >= CLEAR_FIT > fit_of_name(title, quantity):
        raise ModelError(f"Column {show(title)} holds a {other}, where a {quantity} is wanted.")
    beside = next((place for place, name in enumerate(job.grid.names) if read_name(name).ideas == {"unit"}), None)
    own = cells.map(lambda cell: cell[1], object)
    if beside is not None:
        own = np.where(own == "", job.grid.column(beside).map(lambda cell: str(cell or ""), object), own)
    texts = Coded.of(own)
    # What a cell leaves open, such as the energy that "€0.25" buys, comes from the header.
    scales = texts.apply(lambda text: _scale(unit, quantity) if unit else _scale(text, quantity, title))
    sizes = scales.map(lambda scale: scale[0] if scale else 1.0)
    large = bool(sizes.max() < 1) if quantity == "power" and scales.filled().any() else None
    values = to_values(job, "value", cells.apply(lambda cell: cell[0]), large=False if quantity == "price" else large)
    values[texts.map(lambda text: bool(text) and _scale(text, quantity) is None, bool)] = np.nan
    job.skip_unreadable("value", values, f"a {quantity}")

    base = "per kWh" if quantity == "price" else "kW"
    if scales.filled().any():
        for size in np.unique(sizes[sizes != 1]):
            job.note("units", f"{show(title)} is multiplied by {size:g}, as its unit says, to be {base}")
    if np.isfinite(values).any() and not scales.filled().all():
        if quantity == "power" and (foreign := FOREIGN_UNIT.search(title)):
            raise ModelError(f"Column {show(title)} is in {foreign[0]}, which is not read. Convert it to kW.")
        middle = float(np.nanmedian(np.abs(values)))
        message = (
            f"{show(title)} has no unit and is taken as {base}, with a median of {middle:g}; a header can give one"
        )
        job.note("units", message, warning=middle > _LIKELY[quantity], guess=True)
    elif quantity == "price" and unit is None and not read_name(f"{title} {own[0]}").unit(*ENERGY_UNITS):
        high = bool((np.abs(values * sizes) > _LIKELY[quantity]).mean() > 0.5)
        job.note("units", f"{show(title)} does not say for how much energy, and is taken as per kWh", warning=high)
    if quantity == "power" and _SOLAR.search(fold(title)) and not (values < 0).any():
        job.note("series", f"{show(title)} is never negative, though solar in a base load must be", warning=True)
    energies = scales.map(lambda scale: bool(scale and scale[1]), bool)
    job.note("units", f"{show(title)} is the energy of each step, and is divided by its length", where=energies)
    return values / (1 / sizes), energies


def _scale(text: str, quantity: str, header: str = "") -> tuple[float, bool] | None:
    """The size of the unit that a text names, and whether it is an energy in place of a power."""
    own, named = read_name(text), read_name(header)
    if quantity == "power":
        unit = own.unit(*POWER_UNITS, *ENERGY_UNITS) or named.unit(*POWER_UNITS, *ENERGY_UNITS)
        return None if unit is None else ((POWER_UNITS | ENERGY_UNITS)[unit], unit in ENERGY_UNITS)
    energy = own.unit(*ENERGY_UNITS) or named.unit(*ENERGY_UNITS)
    words = (fold(re.sub("(?<=[a-z])(?=[A-Z])", " ", part)) for part in (text, header))
    money = next((part for part in words if _CENTS.search(part) or _MONEY.search(part)), "")
    if not (energy or money):
        return None
    return (0.01 if _CENTS.search(money) else 1) / ENERGY_UNITS[energy or "kWh"], False
