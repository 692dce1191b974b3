"""How well a column suits each role. A score is positive for a candidate, and higher for a better one."""

from collections.abc import Callable

from mcot_cvx.ev.reading.content import Chosen, Column
from mcot_cvx.ev.reading.options import ENERGY_UNITS, POWER_UNITS, TIME_UNITS
from mcot_cvx.ev.reading.roles import moments
from mcot_cvx.ev.reading.roles.moments import ENDS, STARTS


def _is_duration(column: Column) -> bool:
    name, content = column.name, column.content
    # With a unit, "Plugged-in time" is how long and not when.
    plugged_in = name.has("arrive") and name.has("time") and name.unit(*TIME_UNITS) is not None
    foreign = name.has(*STARTS, *ENDS, "meter", "power", "id", "zone", "date")
    if foreign and not (name.has("duration") or plugged_in):
        return False
    if name.has("energy") or name.unit(*ENERGY_UNITS, *POWER_UNITS):
        return False
    named = name.has("duration", "time") or name.unit(*TIME_UNITS) is not None
    return content.has("span") or (named and content.has("number"))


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
    if name.ideas == {"need"} and column.content.has("number") and name.units <= TIME_UNITS.keys():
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
    name, content = column.name, column.content
    if not content.has("number", *ENERGY_UNITS) or name.has(*STARTS, *ENDS, "id", "max", "mean", "idle"):
        return 0
    unit = bool(name.unit(*ENERGY_UNITS)) or content.has(*ENERGY_UNITS)
    if name.has("meter") and not name.has("energy", "total", "delivered"):
        return 0
    if not unit and (name.has("time", "duration") or (name.has("power") and not name.has("energy"))):
        return 0
    named = 2 if name.has("energy") else 1 if name.has("amount") else 0
    if not (named or unit):
        # Unlike "Charged", these cannot be money.
        charged = column.title.strip().lower() in ("geladen", "opgeladen", "aufgeladen")
        return 0.8 if (charged or name.has("delivered")) and not name.units else 0
    return named + 2.5 * unit + 0.3 * name.has("total", "delivered", "charge") - name.has("meter", "grid")


def _meter(ideas: tuple[str, ...]) -> Callable[[Column, Chosen], float]:
    def score(column: Column, chosen: Chosen) -> float:
        name = column.name
        metered = name.has("meter", "energy") or bool(name.unit(*ENERGY_UNITS))
        counted = name.has("start", "end") and name.has("connect", "value") and not name.has("time", "date")
        if "energy" in chosen or not column.content.has("number", *ENERGY_UNITS) or not name.has(*ideas):
            return 0
        # "Zählerstand" aside, German and Dutch also say just "Stand", which otherwise means standing time.
        return 2.0 if metered else 1.0 if counted else 0

    return score


def _power(column: Column, chosen: Chosen) -> float:
    name, content = column.name, column.content
    if not content.has("number", *POWER_UNITS) or name.unit(*ENERGY_UNITS, "min"):
        return 0
    if name.has("energy", "id", "time", "duration", "meter", *STARTS, *ENDS):
        return 0
    if not (name.has("power") or name.unit(*POWER_UNITS) or content.has(*POWER_UNITS)):
        return 0
    return 3 + 0.5 * name.has("max") - 0.5 * name.has("mean") - 1.2 * name.has("thing")


def _session(column: Column, chosen: Chosen) -> float:
    name, content = column.name, column.content
    if name.units or name.has("date", "time", "duration", "energy", "power", "meter", "total", "start", "end"):
        return 0
    if name.has("name", "address"):
        return 0
    if name.has("thing") and not (name.has("session") and name.has("id") and content.distinct > 0.9):
        return 0
    if name.has("session"):
        if name.has("id"):
            return 1.2 if name.has("thing") else 4
        return 2.5 if content.distinct > 0.5 and not name.unknown else 0
    if name.has("id") and not name.unknown and not name.has("connect", "park", "zone"):
        return 2 - 0.5 * name.has("object") if content.distinct > 0.3 else 0
    return 0


def _energy_unit(column: Column, chosen: Chosen) -> float:
    return float(column.content.has("unit") and column.name.has("unit"))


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
RULES: dict[str, Callable[[Column, Chosen], float]] = {
    "arrival": moments.arrival,
    "arrival_time": moments.arrival_time,
    "departure": moments.departure,
    "departure_time": moments.departure_time,
    "charge_end": moments.charge_end,
    "charge_start": moments.charge_start,
    "zone": moments.zone,
    "departure_zone": moments.departure_zone,
    "energy": _energy,
    "meter_start": _meter(STARTS),
    "meter_end": _meter(ENDS),
    "energy_unit": _energy_unit,
    "power": _power,
    "need": _need,
    "connected": _connected,
    "idle": _idle,
    "session": _session,
    "charger": _charger,
    "site": _site,
}


def suitability(role: str, column: Column, chosen: Chosen) -> float:
    name = column.name
    if name.has("other") or (name.has("created") and role != "arrival"):
        return 0
    # A rate is a price unless it is in kW.
    if name.has("rate") and not (role == "power" and name.unit(*POWER_UNITS)):
        return 0
    score = RULES[role](column, chosen)
    # Among candidates, a name that is wholly understood is the safer one.
    return max(score - 0.25 * name.unknown - 0.1 * name.has("thing"), 0.01) if score > 0 else 0
