"""Finding the columns that the user names, and making each date, time and offset one cell that can be read alone."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial

from mcot_cvx import ModelError
from mcot_cvx.ev.reading.cells import Cell, Coded, fold, listed, plain_number, show
from mcot_cvx.ev.reading.names import read_name
from mcot_cvx.ev.reading.options import Options
from mcot_cvx.ev.reading.result import Note
from mcot_cvx.ev.reading.stamps import month_of
from mcot_cvx.ev.reading.table import Table
from mcot_cvx.ev.reading.vocabulary import PART_WORDS
from mcot_cvx.ev.reading.zones import WIDEST_OFFSET

_MOMENT = {"start", "arrive", "from", "end", "leave", "done", "to"}
_QUALIFIERS = _MOMENT | {"connect", "charge", "session", "total", "duration", "date", "time", "utc", "local", "filler"}
_HIGHEST = {"year": 2099, "month": 12, "day": 31, "hour": 999, "minute": 59, "second": 59}
_LONGEST_FIRST = sorted(PART_WORDS, key=len, reverse=True)

Spelling = Callable[[Sequence[Cell]], str | None]


def prepare(table: Table, options: Options, year: int | None = None) -> dict[str, int | None]:
    """Put parts together in `table`, and return the position of each column that the user names."""
    # A name may be that of a column that is yet to be put together.
    named = {role: _matches(table, name) for role, name in options.columns.items() if name is not None}
    reserved = {place for places in named.values() for place in places}
    zones = {place for role in named if role.endswith("zone") for place in named[role]}
    for place, title in enumerate(table.names):
        if place in zones or (place not in reserved and "zone" not in options.columns and _names_offset(title)):
            _spell_offsets(table, place, options, is_named=place in zones)
    for title, places, spelling in list(_joins(table, reserved, options, year)):
        parts = Coded.of(zip(*(table.cells(place).map(lambda cell: cell, object) for place in places), strict=True))
        table.put(len(table.names), title, parts.apply(partial(_join, spelling)))
        for place in places:
            table.put(place, table.names[place], None)
        sources = listed([table.names[place] for place in places])
        table.notes.append(Note("columns", f"{show(title)} is put together from {sources}"))
    return {role: None if name is None else _find(table, role, name, options) for role, name in options.columns.items()}


def _matches(table: Table, wanted: str | int) -> list[int]:
    """Columns by their name, by their name give or take case and punctuation, or by their position from 1."""
    text = str(wanted)
    if isinstance(wanted, str):
        for key in (str, lambda name: re.sub(r"[\W_]", "", fold(name))):
            if places := [place for place, name in enumerate(table.names) if key(name) == key(text)]:
                return places
    return [int(text) - 1] if text.isdecimal() and 1 <= int(text) <= len(table.names) else []


def _find(table: Table, role: str, wanted: str | int, options: Options) -> int:
    places = _matches(table, wanted)
    option = options.spell("columns", key=role)
    if not places:
        raise ModelError(f"There is no column {show(wanted)} for {option}, only {listed(table.names)}.")
    if len(places) > 1:
        positions = " and ".join(str(place + 1) for place in places)
        raise ModelError(f"Columns {positions} are all named {show(wanted)}. Give the position in {option}.")
    return places[0]


def handle(table: Table, place: int) -> str | int:
    """How the user can name a column."""
    title = table.names[place]
    return title if title and table.names.count(title) == 1 else place + 1


def _names_offset(title: str) -> bool:
    name = read_name(title)
    # A plain "Zone 2" is a part of a car park.
    of_time = name.has("utc", "time") or re.search("offset|tz|(time|tijd|zeit|tids) ?[zs]on|fuseau", fold(title))
    return bool(name.has("zone") and of_time and not name.unknown and name.ideas <= {*_QUALIFIERS, "zone", "thing"})


def _spell_offsets(table: Table, place: int, options: Options, *, is_named: bool) -> None:
    """Rewrite 1, 60 or 3600 as +01:00. No offset but zero is a whole number of quarters in two of these units."""
    title = table.names[place]

    def spell(cell: Cell) -> Cell:
        number = plain_number(str(cell).lstrip("+-"))
        if number is None or re.fullmatch(r"[+-](0\d|1[0-4])(00|30|45)", str(cell)):
            return cell
        unit = next((unit for unit in (3600, 60, 1, 1e-3) if number * unit <= WIDEST_OFFSET), 1)
        if unit == 60 and not (is_named or read_name(title).has("utc")):
            raise ModelError(
                f"Column {show(title)} gives minutes, which some programs count ahead of UTC and others behind. "
                f"If they are ahead, give {options.spell('columns', title, key='zone')}. Otherwise give "
                f"{options.spell('columns', None, key='zone')} and {options.spell('timezone')}."
            )
        hours, minutes = divmod(round(number * unit / 60), 60)
        if minutes % 15 or hours > 14:
            raise ModelError(
                f"{show(cell)} in column {show(title)} is no offset from UTC. Leave the column out with "
                f"{options.spell('columns', None, key='zone')}."
            )
        return f"{'-' if str(cell).startswith('-') else '+'}{hours:02}:{minutes:02}"

    table.put(place, title, table.cells(place).apply(spell))


def _join(spelling: Spelling, cells: Sequence[Cell]) -> Cell:
    if all(cell is None for cell in cells):
        return None
    return spelling(cells) or " | ".join("?" if cell is None else str(cell) for cell in cells)


def _joins(
    table: Table, reserved: set[int], options: Options, year: int | None
) -> Iterator[tuple[str, list[int], Spelling]]:
    groups = [(name, parts) for name, parts in _groups(table, reserved) if len(parts) > 1]
    if not groups:
        return
    # Beside whole dates or times, parts are only there for pivot tables.
    dates = [column for column in table.describe() if column.holds("date") and not column.holds("number")]
    for qualifier, parts in groups:
        dated = {"month", "day"} <= parts.keys()
        if dated and not dates:
            places = [parts[part] for part in ("month", "day", "year") if part in parts]
            if "year" not in parts and year is None:
                way_out = f"Give it with {options.spell('year')}" if options.series else "Add a column for it"
                raise ModelError(f"Columns {listed([table.names[place] for place in places])} give no year. {way_out}.")
            yield f"{qualifier} date".strip(), places, partial(_date, year)
        if not {"hour", "minute"} <= parts.keys():
            continue
        places = [parts[part] for part in ("hour", "minute", "second") if part in parts]
        name = read_name(qualifier)
        # "Hour" is when, and "Hours" how long.
        plural = fold(table.names[places[0]]).strip().endswith(("s", "n"))
        if name.has(*_MOMENT) or dated or not (plural or name.has("duration", "connect", "charge", "total")):
            if not any(column.timed for column in dates):
                yield f"{qualifier} time".strip(), places, _clock
        # Under two hours, the columns could be one duration in two units.
        elif any((_whole(cell) or 0) > 1 for cell in table.sample(places[0])):
            yield (qualifier if name.has("duration") else f"{qualifier} duration".strip()), places, _clock


def _groups(table: Table, reserved: set[int]) -> list[tuple[str, dict[str, int]]]:
    """The position of each part, by the rest of its name. A name that comes again starts another group."""
    groups: dict[tuple[frozenset[str], int], dict[str, int]] = defaultdict(dict)
    qualifiers: dict[frozenset[str], str] = {}
    seen: Counter[tuple[frozenset[str], str]] = Counter()
    for place, title in enumerate(table.names):
        if place in reserved or (found := _split(title)) is None or not _holds(found[0], table.sample(place)):
            continue
        part, qualifier = found
        ideas = read_name(qualifier).ideas - {"filler", "date", "time"}
        qualifiers.setdefault(ideas, qualifier)
        groups[ideas, seen[ideas, part]][part] = place
        seen[ideas, part] += 1
    return [(qualifiers[ideas], parts) for (ideas, _), parts in groups.items()]


def _split(title: str) -> tuple[str, str] | None:
    """The part that a name begins or ends with, and the rest: "Startjahr" is the year of the start."""
    text = " ".join(re.findall("[a-z]+", fold(title[:200])))
    text = re.sub("day ?of ?(the )?month", "day", text)
    for word in _LONGEST_FIRST:
        for rest in (text.removesuffix(word), text.removeprefix(word)):
            if rest != text:
                rest = re.sub(r"^(de|d|du|di|of) ", "", rest.strip())
                name = read_name(rest)
                if not name.unknown and not name.units and name.ideas <= _QUALIFIERS:
                    return PART_WORDS[word], rest
    return None


def _holds(part: str, cells: list[Cell]) -> bool:
    numbers = [_month(cell) if part == "month" else _whole(cell) for cell in cells]
    fitting = [number for number in numbers if number is not None and number <= _HIGHEST[part]]
    # Fractions or 90 minutes mean a measurement, whereas a word or two is a bad row.
    measured = sum(plain_number(cell) is not None for cell in cells) - len(fitting)
    return 2 * len(fitting) > len(cells) and 10 * measured <= len(cells)


def _whole(cell: Cell) -> int | None:
    number = plain_number(cell)
    return int(number) if number is not None and number >= 0 and number.is_integer() else None


def _month(cell: Cell) -> int | None:
    return _whole(cell) or month_of(str(cell))


def _date(year: int | None, cells: Sequence[Cell]) -> str | None:
    month = _month(cells[0])
    day = _whole(cells[1])
    year = _whole(cells[2]) if len(cells) > 2 else year
    if year is None or month is None or day is None:
        return None
    return f"{year + 2000 * (year < 70)}-{month:02}-{day:02}"


def _clock(cells: Sequence[Cell]) -> str | None:
    numbers = [_whole(cell) for cell in cells]
    return None if None in numbers else ":".join(f"{number:02}" for number in [*numbers, 0][:3])
