"""Dates, times and durations that are spread over columns: year, month and day, or hour, minute and second."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial

from mcot_cvx.ev.reading.calendar_words import letters, month_of
from mcot_cvx.ev.reading.cells import Cell, Coded, fold, listed, show
from mcot_cvx.ev.reading.content import describe
from mcot_cvx.ev.reading.grid import Grid
from mcot_cvx.ev.reading.names import read_name
from mcot_cvx.ev.reading.numbers import plain_number
from mcot_cvx.ev.reading.options import spell
from mcot_cvx.ev.reading.result import Note
from mcot_cvx.ev.reading.vocabulary import PART_WORDS

_MOMENT = {"start", "arrive", "from", "end", "leave", "done", "to"}
_QUALIFIERS = _MOMENT | {"connect", "charge", "session", "total", "duration", "date", "time", "utc", "local", "filler"}
_HIGHEST = {"year": 2099, "month": 12, "day": 31, "hour": 999, "minute": 59, "second": 59}
_LONGEST_FIRST = sorted(PART_WORDS, key=len, reverse=True)

Spelling = Callable[[Sequence[Cell]], str | None]


def join_parts(grid: Grid, reserved: set[int]) -> None:
    """Add a column for each set of parts, and empty the parts. The columns in `reserved` are left alone."""
    for title, places, spelling in list(_joins(grid, reserved)):
        parts = Coded.of(zip(*(grid.column(place).map(lambda cell: cell, object) for place in places), strict=True))
        grid.put(len(grid.names), parts.apply(partial(_join, spelling)))
        grid.names.append(title)
        for place in places:
            grid.put(place, None)
        sources = listed([grid.names[place] for place in places])
        grid.notes.append(Note("columns", f"{show(title)} is put together from {sources}", spell("columns")))


def _join(spelling: Spelling, cells: Sequence[Cell]) -> Cell:
    if all(cell is None for cell in cells):
        return None
    return spelling(cells) or " | ".join("?" if cell is None else str(cell) for cell in cells)


def _joins(grid: Grid, reserved: set[int]) -> Iterator[tuple[str, list[int], Spelling]]:
    groups = [(name, parts) for name, parts in _groups(grid, reserved) if len(parts) > 1]
    if not groups:
        return
    # Beside whole dates or times, parts are only there for pivot tables.
    contents = [describe(grid.sample(place)) for place in range(len(grid.names))]
    dates = [content for content in contents if content.has("date") and not content.has("number")]
    for qualifier, parts in groups:
        dated = {"year", "month", "day"} <= parts.keys()
        if dated and not dates:
            yield f"{qualifier} date".strip(), [parts["year"], parts["month"], parts["day"]], _date
        if not {"hour", "minute"} <= parts.keys():
            continue
        places = [parts[part] for part in ("hour", "minute", "second") if part in parts]
        name = read_name(qualifier)
        # "Hour" is when, and "Hours" how long.
        plural = fold(grid.names[places[0]]).strip().endswith(("s", "n"))
        if name.has(*_MOMENT) or dated or not (plural or name.has("duration", "connect", "charge", "total")):
            if not any(content.timed for content in dates):
                yield f"{qualifier} time".strip(), places, _clock
        # Under two hours, the columns could be one duration in two units.
        elif any((_whole(cell) or 0) > 1 for cell in grid.sample(places[0])):
            yield (qualifier if name.has("duration") else f"{qualifier} duration".strip()), places, _clock


def _groups(grid: Grid, reserved: set[int]) -> list[tuple[str, dict[str, int]]]:
    """The position of each part, by the rest of its name. A name that comes again starts another group."""
    groups: dict[tuple[frozenset[str], int], dict[str, int]] = defaultdict(dict)
    qualifiers: dict[frozenset[str], str] = {}
    seen: Counter[tuple[frozenset[str], str]] = Counter()
    for place, title in enumerate(grid.names):
        if place in reserved or (found := _split(title)) is None or not _holds(found[0], grid.sample(place)):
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
    return _whole(cell) or month_of(letters(str(cell)))


def _date(cells: Sequence[Cell]) -> str | None:
    year, month, day = _whole(cells[0]), _month(cells[1]), _whole(cells[2])
    if year is None or month is None or day is None:
        return None
    return f"{year + 2000 * (year < 70)}-{month:02}-{day:02}"


def _clock(cells: Sequence[Cell]) -> str | None:
    numbers = [_whole(cell) for cell in cells]
    return None if None in numbers else ":".join(f"{number:02}" for number in [*numbers, 0][:3])
