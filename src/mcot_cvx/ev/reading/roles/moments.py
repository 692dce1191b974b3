"""How well a column suits the roles of dates, times of day and zones."""

from mcot_cvx.ev.reading.content import Chosen, Column
from mcot_cvx.ev.reading.names import Name

STARTS = ("start", "arrive")
ENDS = ("end", "leave", "done")
_NOT_TIMES = ("meter", "energy", "power", "id", "zone", "duration", "idle")


def _early(name: Name) -> float:
    if name.has(*ENDS, *_NOT_TIMES):
        return 0
    if name.has("arrive") or (name.has("start") and name.has("connect", "park")):
        return 5
    if name.has("start"):
        return 3.5 if name.has("charge") else 4
    if name.has("to"):
        return 0
    return 3.8 if name.has("connect") else 3 if name.has("from") else 0


def _late(name: Name) -> float:
    if name.has(*STARTS, *_NOT_TIMES):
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
    return column.content.has("clock") or (
        column.content.has("number") and (column.name.has("time") or "h" in column.name.units)
    )


def _lacks_time(role: str, chosen: Chosen) -> bool:
    return role in chosen and chosen[role].content.has("date") and not chosen[role].content.timed


def arrival(column: Column, chosen: Chosen) -> float:
    name, content = column.name, column.content
    if not content.has("date") or (name.has("value") and content.has("number") and not content.timed):
        return 0
    if (score := _early(name)) and (name.has(*STARTS, "from") or not content.has("number")):
        return score + 2 * content.timed + 0.1 * name.has("utc")
    if _late(name) or name.has(*_NOT_TIMES):
        return 0
    if name.has("created"):
        return 1.0 if content.timed and not name.unknown else 0
    if name.has("date") or (name.has("time") and not content.has("number")):
        return 2 + 0.5 * content.timed
    # The name tells nothing, but a plain number could be anything.
    return 1.0 if content.timed and not content.has("number") else 0


def arrival_time(column: Column, chosen: Chosen) -> float:
    name = column.name
    if name.has("value") and column.content.has("number"):
        return 0
    if not _lacks_time("arrival", chosen) or not (_is_clock(column) or _early(name) >= 4):
        return 0
    if not column.content.has("clock", "number"):
        return 0
    if (score := _early(name)) and (name.has(*STARTS) or column.content.has("clock")):
        return score + column.content.has("clock") + _likeness(column, chosen["arrival"])
    plain = name.ideas <= {"time", "filler", "utc", "local"} and _is_clock(column)
    return 2.0 if plain and (column.content.has("clock") or not name.units) else 0


def departure(column: Column, chosen: Chosen) -> float:
    name, content = column.name, column.content
    first = chosen.get("arrival")
    if score := _late(name):
        numeric_clocks = "arrival_time" in chosen and chosen["arrival_time"].content.has("number")
        if name.has("value") and content.has("number") and not content.timed:
            return 0
        if content.has("date"):
            return score + 2 + 2 * content.timed + _likeness(column, first)
        if content.has("clock") or (content.has("number") and numeric_clocks):
            return score - 1 + content.has("clock") + _likeness(column, first)
        return 0
    if first is None or _early(first.name) or _early(name) or name.has(*_NOT_TIMES):
        return 0
    # Neither name tells which is which, so this must be a later moment, or a second "Date" of two.
    if content.has("date") and not content.has("number") and (content.timed or name == first.name):
        return 1.0
    return 0


def departure_time(column: Column, chosen: Chosen) -> float:
    if not _lacks_time("departure", chosen) or not column.content.has("clock", "number"):
        return 0
    if score := _late(column.name):
        return score + column.content.has("clock") + _likeness(column, chosen["departure"])
    twin = "arrival_time" in chosen and column.name == chosen["arrival_time"].name
    return 1.0 if twin else 0


def charge_end(column: Column, chosen: Chosen) -> float:
    name = column.name
    fits = (name.has("done") and not name.has("session")) or (name.has("charge") and name.has("end"))
    if not fits or name.has(*_NOT_TIMES) or not (column.content.timed or column.content.has("clock")):
        return 0
    # A second spelling of the departure, say in local time, is not the end of charging.
    ideas = {"charge", "done", "end", "leave", "connect"}
    return float("departure" not in chosen or name.ideas & ideas != chosen["departure"].name.ideas & ideas)


def charge_start(column: Column, chosen: Chosen) -> float:
    name = column.name
    fits = name.has("charge") and name.has("start") and not name.has(*_NOT_TIMES)
    return float(fits and "charge_end" in chosen and (column.content.timed or column.content.has("clock")))


def zone(column: Column, chosen: Chosen) -> float:
    name = column.name
    if not column.content.has("zone") or (column.content.has("number") and not name.has("zone", "utc")):
        return 0
    if column.content.has("span") and not name.has("zone", "utc"):
        return 0
    return 1 + 2 * name.has("zone") - 0.5 * name.has(*ENDS) if name.has("zone", "utc", "time") else 0


def departure_zone(column: Column, chosen: Chosen) -> float:
    return zone(column, chosen) if column.name.has(*ENDS) else 0
