"""Which columns of a series hold its times, its days and its values, and what the values are."""

import re

import numpy as np
import pandas as pd

from mcot_cvx import ModelError
from mcot_cvx.ev.reading.cells import LONGEST_VALUE, Cell, Coded, Numeral, fold, listed, parse_number, show
from mcot_cvx.ev.reading.columns import handle, prepare
from mcot_cvx.ev.reading.names import read_name
from mcot_cvx.ev.reading.options import ENERGY_UNITS, POWER_UNITS, SERIES_NAMES, Options
from mcot_cvx.ev.reading.roles import assign
from mcot_cvx.ev.reading.stamps import weekday_names
from mcot_cvx.ev.reading.table import Column, Job, Table
from mcot_cvx.ev.reading.units import FOREIGN_UNIT, by_mark, doubtful_mark, units_beside
from mcot_cvx.ev.reading.vocabulary import PART_WORDS
from mcot_cvx.ev.reading.zones import mentioned_zone

# Without spaces, a dash after a date and time begins an offset.
_RANGE = re.compile(
    r"(?i)(.*\d[:.]\d\d.*?)(?: (?:-|to|bis|tot) | ?[–—] ?)(.*\d[:.]\d\d.*)|([\d:]{4,8}) ?- ?([\d:]{4,8})"
    r"|(\d\d?) ?[-–] ?(\d\d?)|([\d:]+ ?[ap]m) ?[-–] ?([\d:]+ ?[ap]m)"
)
# A German "Werktag" may take in Saturday, so it is not among these.
_DAYS = {
    r"week ?days?|work(?:ing)? ?days?|werkdag(?:en)?": range(5),
    r"week[ -]?ends?|wochenende": range(5, 7),
    r"all(?: days)?|daily|every ?day": range(7),
}
_KIND_OF_DAY = re.compile("week[ -]?(?:day|end)|wochenende|werk[td]ag|work ?day|holiday|s[ou]mmer|winter")
_CALENDAR = re.compile("(?:week|wochen)?(?:day|dag|tage?)s?(?:.of.week|.type)?|jours?|months?|monat|s(?:ea|ai)son")

_CENTS = re.compile(
    r"(?<![a-z])(?:(?:euro?)?c(?:ts?|ents?|entimes?)|pence|gbx|ore|rp|rappen|gr|snt)(?![a-z])|¢"
    # A lone letter may be the name of a tariff, or the symbol of power.
    r"|(?<![a-z])[cp](?=[ _]?(?:[/€$]|per|[km]wh))|^[cp]$|[(\[][cp][)\]]"
)
_MONEY = re.compile(r"[€$£¥]|(?<![a-z])(?:eur|euros?|usd|gbp|chf|nok|sek|dkk|pln|czk|aud|cad|kr|zl|kc)(?![a-z])")
_PRICE = re.compile("pri[cjsx]|prei|prec|prez|tarif|(?<!gene)rate|cost|kost|cena|hinta|lmp|(/|per).?[km]wh")
_LOAD = re.compile(r"load|demand|(?<![a-z])cap|limit|last|base|consum|verbr[au]|(?<![a-z])net")
_SOLAR = re.compile("solar|photovolt|inverter|wechselrichter|omvormer|zonne|(?<![a-z])pv")
_GENERATION = re.compile(
    f"{_SOLAR.pattern}|generat|produ[ckz]|output|yield|export|feed.?in|inject|erzeug|ertrag|einspeis|opwek|opbrengst|terugl"
)
_AROUND_NUMBER = re.compile(r"([+-]?)([^\d.,+-]*)([+-]?[\d.,](?:[\d.,' ]*\d)?(?:[eE][+-]?\d+)?)(\D*)")
# From this `_fit` on, a name leaves no doubt about its quantity.
_CLEAR_FIT = 2
# An inverter on standby draws under this share of its peak output.
_STANDBY = 0.05


def lack(options: Options, year: int | None, table: Table) -> int:
    """How many of a time and a value a table lacks."""
    try:
        times = time_columns(table, options, year)
    except ModelError:
        # It may only need an option.
        return int(not any(column.holds("date", "clock") for column in table.describe()))
    return int(not any(_holds_values(table, place) for place in range(len(table.names)) if place not in times.values()))


def time_columns(table: Table, options: Options, year: int | None) -> dict[str, int]:
    """The columns of the times, under the roles of a stay. If there are only ends, they are the arrival."""
    days = next((place for place in range(len(table.names)) if _holds_days(table, place)), None)
    _split_ranges(table, skip=days)
    if days is not None and len(table.names) == 2:  # a value for each whole day
        table.put(2, "start", Coded(["00:00"], np.zeros(len(table.frame), dtype=int)))
    named = prepare(table, options, year)
    given = {role: named[name] for role, name in SERIES_NAMES.items() if name in named}
    columns = table.describe()
    free = [column for column in columns if column.place not in named.values() and column.place != days]
    dates = [column for column in free if _holds_dates(column)]
    clocks = [column for column in free if not column.holds("date") and _holds_times(table, column)]
    time = named.get("time")
    if time is not None:
        is_beside = dates and not columns[time].holds("date") and not any(column.timed for column in dates)
        given["arrival_time" if is_beside else "arrival"] = time
    roles = {role: place for role, place in given.items() if place is not None}

    def take(role: str, candidates: list[Column], *, ends: bool) -> None:
        candidates = [each for each in candidates if names_end(each.title) == ends and each.place not in roles.values()]
        if role.startswith("departure"):
            # The end is on the clock of the start.
            start = columns[roles["arrival"]]
            candidates = [each for each in candidates if _has_zone(each) == _has_zone(start)] or candidates
        if candidates and role not in given and role not in roles:
            roles[role] = _one_time(table, candidates, options)

    for ends in (False, True):
        take("arrival", dates or clocks, ends=ends)
    if "arrival" not in roles:
        option = options.spell("columns", key="time")
        raise ModelError(
            f"No column was recognised as the time. Name one of {listed(table.names)} with {option}. If those are not "
            f"the names, give {options.spell('header_row')}."
        )
    first = columns[roles["arrival"]]
    if first.holds("date") and not first.timed:
        for ends in (False, True):
            take("arrival_time", clocks, ends=ends)
    if first.timed:
        clocks = [column for column in clocks if column.holds("clock")]
    if not names_end(table.names[roles.get("arrival_time", first.place)]):
        take("departure", dates if first.holds("date") else [], ends=True)
        last = columns[roles["departure"]] if "departure" in roles else None
        if last is None or (last.holds("date") and not last.timed):
            take("departure" if last is None else "departure_time", clocks, ends=True)
    zones = assign(columns, {"zone": named["zone"]} if "zone" in named else {})[0]
    roles |= {role: zones[role] for role in ("zone", "departure_zone") if role in zones}
    others = {"value": named.get("value"), "days": None if first.holds("date") else named.get("days", days)}
    return roles | {role: place for role, place in others.items() if place is not None}


def names_end(title: str) -> bool:
    name = read_name(title)
    return name.has("end", "to") and not name.has("start", "from")


def _has_zone(column: Column) -> bool:
    return column.zoned or mentioned_zone(column.title) is not None


def _one_time(table: Table, candidates: list[Column], options: Options) -> int:
    """Of several columns of times, the one with times of day, the name of a start, or a zone."""
    for is_better in (lambda each: each.timed, lambda each: each.name.has("start", "from"), _has_zone):
        candidates = list(filter(is_better, candidates)) or candidates
    if len({tuple(table.sample(column.place)) for column in candidates}) > 1:
        names = [handle(table, column.place) for column in candidates]
        raise ModelError(
            f"Columns {listed(names)} could each be the time. Give {options.either('columns', *names, key='time')}. "
            f"If that one is not on the site's clock, also give {options.spell('file_timezone')}."
        )
    return candidates[0].place


def _holds_dates(column: Column) -> bool:
    """A number counts from 1970 or 1900 only under the name of a time."""
    name = column.name
    is_named = name.has("time", "date", "start", "from", "end", "to") and not name.units
    return column.holds("date") and not name.has("created", "other") and (is_named or not column.holds("number"))


def _holds_times(table: Table, column: Column) -> bool:
    """Times of day. As "7" or "0.30 EUR" may be a time or a value, they also need the name of one."""
    name = column.name
    plain = name.ideas <= {"time", "start", "from", "end", "to", "local", "utc", "filler"} and name.units <= {"h"}
    if PART_WORDS.get(fold(column.title)) == "hour" or (plain and name.understood and not name.unknown):
        return column.holds("clock", "number")
    return column.holds("clock") and (name.has("time", "start", "end") or not _holds_values(table, column.place))


def _holds_values(table: Table, place: int) -> bool:
    cells = table.sample(place)
    return 2 * sum(_parse_value(cell)[0] is not None for cell in cells) > len(cells)


def _holds_days(table: Table, place: int) -> bool:
    """Whether a column tells kinds of day apart, as "Mon-Fri" and "winter" do."""
    cells = {fold(str(cell)) for cell in table.sample(place)}
    if len({tuple(_KIND_OF_DAY.findall(cell)) for cell in cells}) > 1:
        return True
    is_named = bool(_CALENDAR.fullmatch(fold(table.names[place])))
    if any(re.search(r"\d", cell) for cell in cells):
        return is_named and len(cells) > 1 and not any(re.search(r"\d{4}|\d\D\d+\D\d", cell) for cell in cells)
    return bool(cells) and (is_named or all(parse_days(list(cells))))


def parse_days(cells: list[Cell]) -> list[set[int]]:
    """The days of each cell, in the language that knows most of them. "So" is Sunday in one and Saturday in another."""
    readings = [[_days(cell, names) for cell in cells] for names in weekday_names()]
    most = max(sum(map(bool, reading)) for reading in readings)
    best = [reading for reading in readings if sum(map(bool, reading)) == most]
    return [days if all(other == days for other in others) else set() for days, *others in zip(*best, strict=True)]


def _days(cell: Cell, names: dict[str, int]) -> set[int]:
    """The days, from 0 for Monday, of "Mon-Fri", "Sat, Sun" or "weekend". Empty if it is none such."""
    text = fold(str(cell))
    for words, days in _DAYS.items():
        if re.fullmatch(words, text):
            return set(days)
    found: set[int] = set()
    text = re.sub(r" ?[-–] ?| (?:to|bis|tot) ", "-", re.sub(r"\.|-feira", "", text))
    for part in re.split(r"(?:[ ,;/&+]|\b(?:and|und|en|et)\b)+", text):
        ends = [names.get(word, names.get(word.removesuffix("s"), -1)) for word in part.split("-")]
        if len(ends) > 2 or min(ends) < 0:
            return set()
        found |= {(ends[0] + later) % 7 for later in range((ends[-1] - ends[0]) % 7 + 1)}
    return found


def _split_ranges(table: Table, skip: int | None) -> None:
    """Make two columns of one that holds "07:00-23:00"."""
    for place, title in enumerate(table.names[:]):
        cells = table.sample(place)
        if place != skip and 2 * sum(_ends(cell)[1] is not None for cell in cells) > len(cells):
            ends = table.cells(place).apply(_ends)
            zone = "".join(re.findall(r" ?[(\[].*[)\]]| UTC", title))
            table.put(place, f"start{zone}", ends.apply(lambda pair: pair[0]))
            table.put(len(table.names), f"end{zone}", ends.apply(lambda pair: pair[1]))


def _ends(cell: Cell) -> tuple[Cell, Cell]:
    match = _RANGE.fullmatch(cell) if isinstance(cell, str) and len(cell) < 2 * LONGEST_VALUE else None
    start, end = filter(None, match.groups()) if match else (cell, None)
    return start, end


def value_column(table: Table, roles: dict[str, int], quantity: str, options: Options) -> dict[str, int]:
    """The one column that is named for the quantity, or else the only one of numbers."""
    free = [place for place in range(len(table.names)) if place not in roles.values() and _holds_values(table, place)]
    if quantity == "solar":
        free = [place for place in free if _GENERATION.search(fold(table.names[place]))] or free
    fits = {place: _fit(table.names[place], quantity) for place in free}
    best = [place for place in free if fits[place] >= min(max(fits.values()), 1)]
    if not best:
        raise ModelError(
            f"No column of numbers is the {quantity}. Name it with {options.spell('columns', key='value')}."
        )
    if len(best) > 1 and "days" not in roles and not table.describe()[roles["arrival"]].holds("date"):
        # What the names do not share may be days, as in "Mon-Fri (EUR/kWh)" and "weekend (EUR/kWh)".
        words = [re.split(r"[\s_]+|(?=[(\[])", table.names[place]) for place in best]
        days: list[Cell] = [" ".join(word for word in own if not all(word in each for each in words)) for own in words]
        if all(parse_days(days)):
            return _stack_days(table, best, days)
    if len({tuple(table.sample(place)) for place in best}) > 1:
        names = [handle(table, place) for place in best]
        raise ModelError(
            f"{listed(names)} could each be the {quantity}. Give {options.either('columns', *names[:3], key='value')}."
        )
    return {"value": best[0]}


def _stack_days(table: Table, places: list[int], days: list[Cell]) -> dict[str, int]:
    """Turn a column of values for each kind of day into rows for each."""
    size = len(table.frame)
    table.frame = pd.concat([table.frame.rename(columns={place: places[0], places[0]: place}) for place in places])
    table.faults = {at + copy * size: fault for at, fault in table.faults.items() for copy in range(len(places))}
    table.put(len(table.names), "days", Coded(days, np.arange(len(places)).repeat(size)))
    return {"value": places[0], "days": len(table.names) - 1}


def _fit(title: str, quantity: str) -> int:
    """How much a column's name speaks for the quantity."""
    name = read_name(title)
    text = fold(title)
    priced = bool(_PRICE.search(text) or _MONEY.search(text) or _CENTS.search(text))
    if name.has("id"):
        return -1
    if quantity == "price":
        return _CLEAR_FIT * priced
    if priced or re.search(r"w ?/ ?m", text):
        return 0
    is_named = name.has("power", "energy") or _LOAD.search(text) or _GENERATION.search(text)
    return (
        _CLEAR_FIT if name.unit(*POWER_UNITS, *ENERGY_UNITS) else int(bool(is_named) and not FOREIGN_UNIT.search(title))
    )


def _parse_value(cell: Cell) -> tuple[Numeral | None, str]:
    """A cell's number, and the unit around it: "€0.25", "25 ct/kWh"."""
    if isinstance(cell, str) and len(cell) < LONGEST_VALUE and (match := _AROUND_NUMBER.fullmatch(cell.lstrip("'"))):
        # Only money is written before its number: "DK1" is a name.
        if not match[2].strip() or _MONEY.search(fold(match[2])):
            return parse_number(match[1] + match[3]), f"{match[2]} {match[4]}".strip()
        return None, ""
    return parse_number(cell), ""


def read_values(job: Job, quantity: str, unit: str | None) -> tuple[np.ndarray, np.ndarray]:
    """The values in kW or per kWh, and where they are the energy of their step rather than its power."""
    title = job.name("value")
    is_price = quantity == "price"
    choices = job.options.either("unit", *(("EUR/kWh", "ct/kWh", "EUR/MWh") if is_price else ("kW", "W", "kWh")))
    if unit is not None and _scale(unit, is_price) is None:
        raise ModelError(f"The unit of a {quantity} must be such as {choices}, not {unit!r}.")
    other = "power" if is_price else "price"
    if unit is None and _fit(title, other) == _CLEAR_FIT > _fit(title, quantity):
        raise ModelError(
            f"Column {show(title)} holds a {other}, where a {quantity} is wanted. "
            f"If the name is wrong, give {job.options.spell('unit')}."
        )
    cells = job.cells("value").apply(_parse_value)
    own = cells.map(lambda cell: cell[1], object)
    texts = Coded.of(np.where(own == "", units_beside(job, "value").map(lambda cell: str(cell or ""), object), own))
    values, *others = by_mark(job, "value", cells.apply(lambda cell: cell[0])).values()
    if others:
        raise doubtful_mark(job, "value", np.argmax(np.abs(values - others[0]) > 0))
    is_unit = texts.map(lambda text: bool(not text or _scale(text, is_price) or _MONEY.search(fold(text))), bool)
    values[np.isinf(values) | ~is_unit] = np.nan
    job.skip_unreadable("value", values, f"a {quantity}")
    # What a cell leaves open, such as the energy that "€0.25" buys, comes from the header.
    scales = texts.apply(lambda text: _scale(unit, is_price) if unit else _scale(text, is_price, title))
    bare = np.isfinite(values) & ~scales.filled()
    if bare.any():
        foreign = FOREIGN_UNIT.search(title)
        fault = f"is in {foreign[0]}, which is not read" if foreign else "has no unit"
        if is_price:
            fault = "has no unit that says for how much energy the price is"
        raise ModelError(f"Column {show(title)} {fault}: {job.cite('value', bare.argmax())}. Give {choices}.")
    sizes = scales.map(lambda scale: scale[0] if scale else 1.0)
    for size in np.unique(sizes[sizes != 1]):
        job.note("units", f"{show(title)} is multiplied by {size:g}, as its unit says")
    energies = scales.map(lambda scale: bool(scale and scale[1]), bool)
    job.note("units", f"{show(title)} is the energy of each step, and is divided by its length", where=energies)
    return values / (1 / sizes), energies


def _scale(text: str, is_price: bool, header: str = "") -> tuple[float, bool] | None:
    """The size of the unit that a text names, and whether it is an energy in place of a power."""
    units = ENERGY_UNITS if is_price else POWER_UNITS | ENERGY_UNITS
    unit = read_name(text).unit(*units) or read_name(header).unit(*units)
    if not is_price:
        return None if unit is None else (units[unit], unit in ENERGY_UNITS)
    words = (fold(re.sub("(?<=[a-z])(?=[A-Z])", " ", part)) for part in (text, header))
    money = next((part for part in words if _CENTS.search(part) or _MONEY.search(part)), "")
    if _CENTS.search(money):
        return 0.01 / units[unit or "kWh"], False  # no market quotes cents for a MWh
    return None if unit is None else (1 / units[unit], False)


def find_sign(job: Job, values: np.ndarray, quantity: str, source: str) -> str:
    """Whether the positive values of a power are "load" or "generation"."""
    title = fold(job.name("value"))
    highest = np.nanmax(values, initial=0)
    lowest = np.nanmin(values, initial=0)
    is_about_solar = _SOLAR.search(fold(" ".join([source, *job.table.preamble]))) and not _LOAD.search(title)
    if quantity == "power" and not (_GENERATION.search(title) or is_about_solar):
        return "load"
    if highest <= -_STANDBY * lowest:
        return "load"  # its output is written as a negative load
    if quantity == "solar" and -lowest <= _STANDBY * highest:
        return "generation"
    raise ModelError(
        f"Column {show(job.name('value'))} seems to hold generation, and does not say by which sign: "
        f"{job.cite('value', np.nanargmax(values))}. Say what its positive values are with "
        f"{job.options.either('sign', 'generation', 'load')}, or give a file of output alone as 'solar' (--solar FILE)."
    )
