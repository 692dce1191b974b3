"""Giving each role its column."""

import re
from collections.abc import Mapping
from contextlib import suppress

from mcot_cvx import ModelError
from mcot_cvx.ev.reading.cells import fold, listed, show
from mcot_cvx.ev.reading.content import Column, describe
from mcot_cvx.ev.reading.grid import Grid
from mcot_cvx.ev.reading.names import read_name
from mcot_cvx.ev.reading.offsets import spell_offsets
from mcot_cvx.ev.reading.options import ROLES, spell
from mcot_cvx.ev.reading.parts import join_parts
from mcot_cvx.ev.reading.result import Note
from mcot_cvx.ev.reading.roles.rules import RULES, suitability

Overrides = Mapping[str, str | int | None]


def prepare(grid: Grid, overrides: Overrides) -> Grid:
    """The grid with each date, time and offset in one cell that can be read by itself."""
    places = {}
    for role, name in overrides.items():
        # The name may be that of a column that is yet to be put together.
        with suppress(ModelError):
            if name is not None:
                places[role] = find_column(grid, role, name)
    reserved = set(places.values())
    if overrides.get("zone", "") is not None:
        spell_offsets(grid, {place for role, place in places.items() if role.endswith("zone")}, reserved)
    join_parts(grid, reserved)
    return grid


def assign_columns(grid: Grid, overrides: Overrides) -> tuple[dict[str, int], dict[str, Note]]:
    """The position of each role's column, and a note for each choice."""
    roles, notes = choose(grid, overrides)
    if missing := _missing(roles):
        role, what = missing[0]
        raise ModelError(
            f"No column was recognised as {what}. The columns are {listed(grid.names)}. Name it with "
            f"{spell('columns', key=role)}, or, if those are not the names, give {spell('header_row')} "
            f"or {spell('separator')}."
        )
    return roles, notes


def fitness(grid: Grid, overrides: Overrides) -> tuple[int, int]:
    """How much a table looks like sessions, to choose among sheets and lists. (0, n) if it would be read."""
    try:
        roles, _ = choose(prepare(grid, overrides), overrides)
    except ModelError:
        return -len(ROLES), 0
    return -len(_missing(roles)), len(roles)


def choose(grid: Grid, overrides: Overrides) -> tuple[dict[str, int], dict[str, Note]]:
    """As `assign_columns`, whether or not the roles make a session."""
    columns = [
        Column(place, title, read_name(title), describe(grid.sample(place))) for place, title in enumerate(grid.names)
    ]
    chosen = {role: columns[find_column(grid, role, name)] for role, name in overrides.items() if name is not None}
    notes = {}
    for role in RULES:
        if role in overrides:
            continue
        # A charger may be named as its own site.
        taken = {column.place for other, column in chosen.items() if other != "site"}
        free = [column for column in columns if column.place not in taken and column.content.distinct]
        scores = [suitability(role, column, chosen) for column in free]
        if not any(scores):
            continue
        best = max(scores)
        rivals = [column for column, score in zip(free, scores, strict=True) if score > max(best - 0.05, 0)]
        if role == "arrival" and best <= 1:
            rivals.sort(key=lambda column: column.content.middle)
        if role in ("energy", "need"):
            # A wrong one of these would not show, so a near miss is worth a mention too.
            near = (column for column, score in zip(free, scores, strict=True) if score > max(best - 0.4, 0))
            rivals += [column for column in near if column not in rivals]
        chosen[role] = rivals[0]
        notes[role] = _note(role, rivals, by_content=role in ("arrival", "departure") and best <= 1)
    if ("meter_start" in chosen) != ("meter_end" in chosen):
        chosen = {role: column for role, column in chosen.items() if not role.startswith("meter")}
    return {role: chosen[role].place for role in ROLES if role in chosen}, notes


def _note(role: str, rivals: list[Column], *, by_content: bool) -> Note:
    message = f"{role} is {show(rivals[0].title)}"
    if by_content:
        message += ", judged by its content alone"
    elif len(rivals) > 1:
        message += f", though {' and '.join(show(rival.title) for rival in rivals[1:4])} would fit as well"
    return Note(
        "columns", message, spell("columns", key=role), warning=by_content or (len(rivals) > 1 and role != "charger")
    )


def _missing(roles: Mapping[str, int]) -> list[tuple[str, str]]:
    missing = []
    if "arrival" not in roles:
        missing.append(("arrival", "the date of arrival"))
    if roles.keys().isdisjoint({"departure", "departure_time", "connected", "need", "charge_end"}):
        missing.append(("departure", "the departure or the length of the stay"))
    if not any(way <= roles.keys() for way in ({"energy"}, {"meter_start", "meter_end"}, {"power", "need"})):
        missing.append(("energy", "the energy"))
    return missing


def find_column(grid: Grid, role: str, wanted: str | int) -> int:
    """A column by its name, by its name give or take case and punctuation, or by its position from 1."""
    text = str(wanted)
    if isinstance(wanted, str):
        for key in (str, lambda name: re.sub(r"[\W_]", "", fold(name))):
            places = [place for place, name in enumerate(grid.names) if key(name) == key(text)]
            if len(places) == 1:
                return places[0]
            if places:
                raise ModelError(
                    f"Columns {' and '.join(str(place + 1) for place in places)} are all named {show(text)}. "
                    f"Give the position in {spell('columns', key=role)}."
                )
    if text.isdecimal() and 1 <= int(text) <= len(grid.names):
        return int(text) - 1
    raise ModelError(f"There is no column {show(text)} for {spell('columns', key=role)}, only {listed(grid.names)}.")
