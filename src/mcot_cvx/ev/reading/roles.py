"""Which column has which role in a file of sessions, judged by its name and its content together.

Each role has a rule that scores a column: positive for a candidate, and higher for a better one.
"""

from collections.abc import Callable, Mapping

from mcot_cvx.ev.reading.names import Name
from mcot_cvx.ev.reading.options import ENERGY_UNITS, POWER_UNITS, ROLES, TIME_UNITS
from mcot_cvx.ev.reading.table import Column

Chosen = Mapping[str, Column]

# Scores this close leave the choice open. The wrong energy or charge time would not show, so their margin is wider.
_TIE = 0.05
_MARGINS = {"energy": 0.4, "need": 0.4}
_STARTS = ("start", "arrive")
_ENDS = ("end", "leave", "done")
_NOT_TIMES = ("meter", "energy", "power", "id", "zone", "duration", "idle")


def assign(columns: list[Column], given: Mapping[str, int | None]) -> tuple[dict[str, int], dict[str, list[int]]]:
    """The position of each role's column, and of the columns with no role that would suit it as well."""
    chosen = {role: columns[place] for role, place in given.items() if place is not None}
    close = {}
    for role in _RULES:
        if role in given:
            continue
        # A charger may be named as its own site.
        taken = {column.place for other, column in chosen.items() if other != "site"}
        free = [column for column in columns if column.place not in taken and column.distinct]
        scores = {column: score for column in free if (score := _suitability(role, column, chosen))}
        if not scores:
            continue
        best = max(scores.values())
        close[role] = [column for column in scores if scores[column] > best - _MARGINS.get(role, _TIE)]
        if role == "arrival" and best <= 1:
            # No name tells, but a vehicle comes before it leaves.
            chosen[role] = min(close[role], key=lambda column: column.middle)
        else:
            chosen[role] = max(close[role], key=scores.__getitem__)
    if ("meter_start" in chosen) != ("meter_end" in chosen):
        chosen = {role: column for role, column in chosen.items() if not role.startswith("meter")}
    roles = {role: chosen[role].place for role in ROLES if role in chosen}
    rivals = {role: [each.place for each in close.get(role, ()) if each not in chosen.values()] for role in roles}
    return roles, rivals


def missing(roles: Mapping[str, int]) -> dict[str, str]:
    """What a session needs and the roles do not give."""
    lacking = {}
    if "arrival" not in roles:
        lacking["arrival"] = "the date of arrival"
    if roles.keys().isdisjoint({"departure", "departure_time", "connected", "need", "charge_end"}):
        lacking["departure"] = "the departure or the length of the stay"
    if not any(way <= roles.keys() for way in ({"energy"}, {"meter_start", "meter_end"}, {"power", "need"})):
        lacking["energy"] = "the energy"
    return lacking


def _early(name: Name) -> float:
    if name.has(*_ENDS, *_NOT_TIMES):
        return 0
    if name.has("arrive") or (name.has("start") and name.has("connect", "park")):
        return 5
    if name.has("start"):
        return 3.5 if name.has("charge") else 4
    if name.has("to"):
        return 0
    if name.has("connect"):
        return 3.8
    return 3 if name.has("from") else 0


def _late(name: Name) -> float:
    if name.has(*_STARTS, *_NOT_TIMES):
        return 0
    if name.has("leave") or (name.has("end") and name.has("connect", "park")):
        return 5
    if name.has("end", "done"):
        return 3 + name.has("end") - 0.5 * name.has("charge")
    return 3 if name.has("to") else 0


def _likeness(column: Column, other: Column | None) -> float:
    """Favour the partner of a chosen column, so that a start in UTC is not paired with a local end."""
    if other is None:
        return 0
    return -0.3 * len((column.name.ideas ^ other.name.ideas) & {"utc", "local"})


def _is_clock(column: Column) -> bool:
    return column.holds("clock") or (column.holds("number") and (column.name.has("time") or "h" in column.name.units))


def _lacks_time(role: str, chosen: Chosen) -> bool:
    return role in chosen and chosen[role].holds("date") and not chosen[role].timed


def _arrival(column: Column, chosen: Chosen) -> float:
    name = column.name
    if not column.holds("date") or (name.has("value") and column.holds("number") and not column.timed):
        return 0
    if (score := _early(name)) and (name.has(*_STARTS, "from") or not column.holds("number")):
        return score + 2 * column.timed + 0.1 * name.has("utc")
    if _late(name) or name.has(*_NOT_TIMES):
        return 0
    if name.has("created"):
        return 1.0 if column.timed and not name.unknown else 0
    if name.has("date") or (name.has("time") and not column.holds("number")):
        return 2 + 0.5 * column.timed
    # The name tells nothing, but a plain number could be anything.
    return 1.0 if column.timed and not column.holds("number") else 0


def _arrival_time(column: Column, chosen: Chosen) -> float:
    name = column.name
    if name.has("value") and column.holds("number"):
        return 0
    if not _lacks_time("arrival", chosen) or not (_is_clock(column) or _early(name) >= 4):
        return 0
    if not column.holds("clock", "number"):
        return 0
    if (score := _early(name)) and (name.has(*_STARTS) or column.holds("clock")):
        return score + column.holds("clock") + _likeness(column, chosen["arrival"])
    plain = name.ideas <= {"time", "filler", "utc", "local"} and _is_clock(column)
    return 2.0 if plain and (column.holds("clock") or not name.units) else 0


def _departure(column: Column, chosen: Chosen) -> float:
    name = column.name
    first = chosen.get("arrival")
    if score := _late(name):
        numeric_clocks = "arrival_time" in chosen and chosen["arrival_time"].holds("number")
        if name.has("value") and column.holds("number") and not column.timed:
            return 0
        if column.holds("date"):
            return score + 2 + 2 * column.timed + _likeness(column, first)
        if column.holds("clock") or (column.holds("number") and numeric_clocks):
            return score - 1 + column.holds("clock") + _likeness(column, first)
        return 0
    if first is None or _early(first.name) or _early(name) or name.has(*_NOT_TIMES):
        return 0
    if _likeness(column, first):
        return 0  # the same moment on another clock
    # Neither name tells which is which, so this must be a later moment, or a second "Date" of two.
    if column.holds("date") and not column.holds("number") and (column.timed or name == first.name):
        return 1.0
    return 0


def _departure_time(column: Column, chosen: Chosen) -> float:
    if not _lacks_time("departure", chosen) or not column.holds("clock", "number"):
        return 0
    if score := _late(column.name):
        return score + column.holds("clock") + _likeness(column, chosen["departure"])
    twin = "arrival_time" in chosen and column.name == chosen["arrival_time"].name
    return 1.0 if twin else 0


def _charge_end(column: Column, chosen: Chosen) -> float:
    name = column.name
    fits = (name.has("done") and not name.has("session")) or (name.has("charge") and name.has("end"))
    if not fits or name.has(*_NOT_TIMES) or not (column.timed or column.holds("clock")):
        return 0
    # A second spelling of the departure, say in local time, is not the end of charging.
    ideas = {"charge", "done", "end", "leave", "connect"}
    return float("departure" not in chosen or name.ideas & ideas != chosen["departure"].name.ideas & ideas)


def _charge_start(column: Column, chosen: Chosen) -> float:
    name = column.name
    fits = name.has("charge") and name.has("start") and not name.has(*_NOT_TIMES)
    return float(fits and "charge_end" in chosen and (column.timed or column.holds("clock")))


def _zone(column: Column, chosen: Chosen) -> float:
    name = column.name
    if not column.holds("zone") or (column.holds("number") and not name.has("zone", "utc")):
        return 0
    if column.holds("span") and not name.has("zone", "utc"):
        return 0
    return 1 + 2 * name.has("zone") - 0.5 * name.has(*_ENDS) if name.has("zone", "utc", "time") else 0


def _departure_zone(column: Column, chosen: Chosen) -> float:
    return _zone(column, chosen) if column.name.has(*_ENDS) else 0


def _is_duration(column: Column) -> bool:
    name = column.name
    # With a unit, "Plugged-in time" is how long and not when.
    plugged_in = name.has("arrive") and name.has("time") and name.unit(*TIME_UNITS) is not None
    foreign = name.has(*_STARTS, *_ENDS, "meter", "power", "id", "zone", "date")
    if foreign and not (name.has("duration") or plugged_in):
        return False
    if name.has("energy") or name.unit(*ENERGY_UNITS, *POWER_UNITS):
        return False
    named = name.has("duration", "time") or name.unit(*TIME_UNITS) is not None
    return column.holds("span") or (named and column.holds("number"))


def _connected(column: Column, chosen: Chosen) -> float:
    name = column.name
    if not _is_duration(column) or name.has("idle", "max", "mean"):
        return 0
    if name.has("connect", "arrive"):
        return 4
    if name.has("charge", "delivered"):
        return 3.0 if name.has("session", "total") and "need" in chosen else 0
    if name.has("park"):
        return 2
    if name.has("duration") or (name.has("total", "session") and (name.has("time") or bool(name.units))):
        return 3 + 0.2 * name.has("total", "session")
    if name.unknown:
        return 1.0 if name.unit(*TIME_UNITS) and "departure" not in chosen else 0
    return 1.5 if "departure" not in chosen or (name.has("time") and name.units) else 0


def _need(column: Column, chosen: Chosen) -> float:
    name = column.name
    if name.ideas == {"need"} and column.holds("number") and name.units <= TIME_UNITS.keys():
        return 3
    if not _is_duration(column) or name.has("idle", "connect", "park", "arrive", "max", "mean"):
        return 0
    if not name.has("charge", "delivered"):
        return 0
    return 3 + 0.5 * name.has("delivered") - 0.5 * name.has("session", "total")


def _idle(column: Column, chosen: Chosen) -> float:
    wanted = "need" not in chosen and "charge_end" not in chosen
    # OCPI's total_parking_time is the part of its total_time without charging.
    parked = column.name.ideas == {"total", "park", "time"} and "connected" in chosen
    return float(wanted and (column.name.has("idle") or parked) and _is_duration(column))


def _energy(column: Column, chosen: Chosen) -> float:
    name = column.name
    if not column.holds("number", *ENERGY_UNITS) or name.has(*_STARTS, *_ENDS, "id", "max", "mean", "idle"):
        return 0
    unit = bool(name.unit(*ENERGY_UNITS)) or column.holds(*ENERGY_UNITS)
    if name.has("meter") and not name.has("energy", "total", "delivered"):
        return 0
    if not unit and (name.has("time", "duration") or (name.has("power") and not name.has("energy"))):
        return 0
    named = max(2 * name.has("energy"), name.has("amount"))
    if not (named or unit):
        # Unlike "Charged", these cannot be money.
        charged = column.title.strip().lower() in ("geladen", "opgeladen", "aufgeladen")
        return 0.8 if (charged or name.has("delivered")) and not name.units else 0
    # A unit makes a column no truer than one that is named as the energy.
    score = 2.3 if unit else named
    return score + 0.05 * name.has("total", "delivered", "charge") - name.has("meter", "grid")


def _meter(ideas: tuple[str, ...]) -> Callable[[Column, Chosen], float]:
    def score(column: Column, chosen: Chosen) -> float:
        name = column.name
        metered = name.has("meter", "energy") or bool(name.unit(*ENERGY_UNITS))
        counted = name.has("start", "end") and name.has("connect", "value") and not name.has("time", "date")
        if "energy" in chosen or not column.holds("number", *ENERGY_UNITS) or not name.has(*ideas):
            return 0
        # "Zählerstand" aside, German and Dutch also say just "Stand", which otherwise means standing time.
        return 2.0 if metered else float(counted)

    return score


def _power(column: Column, chosen: Chosen) -> float:
    name = column.name
    if not column.holds("number", *POWER_UNITS) or name.unit(*ENERGY_UNITS, "min"):
        return 0
    if name.has("energy", "id", "time", "duration", "meter", *_STARTS, *_ENDS):
        return 0
    if not (name.has("power") or name.unit(*POWER_UNITS) or column.holds(*POWER_UNITS)):
        return 0
    return 3 + 0.5 * name.has("max") - 0.5 * name.has("mean") - 1.2 * name.has("thing")


def _session(column: Column, chosen: Chosen) -> float:
    name = column.name
    if name.units or name.has("date", "time", "duration", "energy", "power", "meter", "total", "start", "end"):
        return 0
    if name.has("name", "address"):
        return 0
    if name.has("thing") and not (name.has("session") and name.has("id") and column.distinct > 0.9):
        return 0
    if name.has("session"):
        if name.has("id"):
            return 1.2 if name.has("thing") else 4
        return 2.5 if column.distinct > 0.5 and not name.unknown else 0
    if name.has("id") and not name.unknown and not name.has("connect", "park", "zone"):
        return 2 - 0.5 * name.has("object") if column.distinct > 0.3 else 0
    return 0


def _energy_unit(column: Column, chosen: Chosen) -> float:
    return float(column.holds("unit") and column.name.has("unit"))


def _names_a_place(column: Column, *ideas: str) -> bool:
    extra = column.name.ideas - {*ideas, "thing", "id", "name", "charge", "session", "park", "filler"}
    return column.name.has(*ideas) and not (extra or column.name.units or column.name.unknown)


def _charger(column: Column, chosen: Chosen) -> float:
    return 2 + 0.3 * column.name.has("id") if _names_a_place(column, "charger") else 0


def _site(column: Column, chosen: Chosen) -> float:
    if _names_a_place(column, "site"):
        return 2.0 - 0.3 * column.name.has("id")
    return float(column.name.has("address") and _names_a_place(column, "address", "site", "charger"))


# In order of choosing: a rule may look at the roles above it.
_RULES: dict[str, Callable[[Column, Chosen], float]] = {
    "arrival": _arrival,
    "arrival_time": _arrival_time,
    "departure": _departure,
    "departure_time": _departure_time,
    "charge_end": _charge_end,
    "charge_start": _charge_start,
    "zone": _zone,
    "departure_zone": _departure_zone,
    "energy": _energy,
    "meter_start": _meter(_STARTS),
    "meter_end": _meter(_ENDS),
    "energy_unit": _energy_unit,
    "power": _power,
    "need": _need,
    "connected": _connected,
    "idle": _idle,
    "session": _session,
    "charger": _charger,
    "site": _site,
}


def _suitability(role: str, column: Column, chosen: Chosen) -> float:
    name = column.name
    if name.has("other") or (name.has("created") and role != "arrival"):
        return 0
    # A rate is a price unless it is in kW.
    if name.has("rate") and not (role == "power" and name.unit(*POWER_UNITS)):
        return 0
    score = _RULES[role](column, chosen)
    # Among candidates, a name that is wholly understood is the safer one.
    return max(score - 0.25 * name.unknown - 0.1 * name.has("thing"), 0.01) if score > 0 else 0
