"""Finding the times and the value among the columns of a series."""

import re

from mcot_cvx import ModelError
from mcot_cvx.ev.reading.calendar_words import is_weekday
from mcot_cvx.ev.reading.cells import LONGEST_VALUE, Cell, fold, listed, show
from mcot_cvx.ev.reading.columns import Overrides, choose, find_column, prepare
from mcot_cvx.ev.reading.content import Content, describe
from mcot_cvx.ev.reading.grid import Grid
from mcot_cvx.ev.reading.job import Job
from mcot_cvx.ev.reading.names import read_name
from mcot_cvx.ev.reading.options import ROLES, spell
from mcot_cvx.ev.reading.result import Note
from mcot_cvx.ev.reading.series.values import CLEAR_FIT, fit_of_name, parse_value
from mcot_cvx.ev.reading.vocabulary import PART_WORDS

# A step starts and ends as a stay does, so it borrows those roles under names of its own.
LABELS = {"arrival": "start", "arrival_time": "start_time", "departure": "end", "departure_time": "end_time"}
# Without spaces, a dash after a date and time begins an offset.
_RANGE = re.compile(
    r"(?i)(.*\d[:.]\d\d.*?)(?: (?:-|to|bis|tot) | ?[–—] ?)(.*\d[:.]\d\d.*)|([\d:]{4,8}) ?- ?([\d:]{4,8})"
    r"|(\d\d?) ?[-–] ?(\d\d?)|([\d:]+ ?[ap]m) ?[-–] ?([\d:]+ ?[ap]m)"
)
_KIND_OF_DAY = re.compile("week(?:day|end)|wochenende|werk[td]ag|holiday|s[ou]mmer|winter")
_CALENDAR = re.compile("(?:week|wochen)?(?:day|dag|tage?)s?(?:.of.week|.type)?|jours?|months?|monat|s(?:ea|ai)son")


def assign_columns(grid: Grid, quantity: str, columns: Overrides) -> tuple[dict[str, int], bool]:
    """The position of each role's column, and whether the times have no date."""
    calendar = [title for place, title in enumerate(grid.names) if _holds_days(grid, place)]
    _split_ranges(grid)
    given = {
        role: columns[label] for role in (*LABELS, "zone", "value") if (label := LABELS.get(role, role)) in columns
    }
    unused = dict.fromkeys(role for role in ROLES if role not in (*LABELS, "zone", "departure_zone"))
    roles, _ = choose(prepare(grid, given), unused | given)
    if (name := given.get("value")) is not None:
        roles["value"] = find_column(grid, "value", name)
    contents = [describe(grid.sample(place)) for place in range(len(grid.names))]
    for place, content in enumerate(contents):
        # With no durations to mistake it for, a number under "time" may count from 1970.
        if content.timed and read_name(grid.names[place]).has("time") and place not in roles.values():
            roles.setdefault("arrival", place)
    # Ends alone are read as starts would be, and `only_ends` tells them apart.
    if "arrival" not in roles and "departure" in roles.keys() - given and contents[roles["departure"]].has("date"):
        roles["arrival"] = roles.pop("departure")
    daily = "arrival" not in roles or not contents[roles["arrival"]].has("date")
    if daily and "departure" not in given:
        roles.pop("departure", None)
    free = [place for place in range(len(grid.names)) if place not in roles.values()]
    if daily or ("arrival_time" not in roles and not contents[roles["arrival"]].timed):
        clocks = [place for place in free if _holds_times(grid, place, contents[place])]
        clocks.sort(key=lambda place: read_name(grid.names[place]).has("end", "to"))
        for role in ("arrival", "departure") if daily else ("arrival_time",):
            if clocks and role not in roles and role not in given:
                free.remove(roles.setdefault(role, clocks.pop(0)))
        for role in {"departure", "departure_time"} & roles.keys() - given:
            if not (daily or "arrival_time" in roles or contents[roles[role]].has("date")):
                roles["arrival_time"] = roles.pop(role)
    if "arrival" not in roles:
        raise ModelError(
            f"No column was recognised as the time. Name one of {listed(grid.names)} with "
            f"{spell('columns', key='start')}."
        )
    if "value" not in roles:
        roles["value"] = _value_column(grid, quantity, free)
    if daily and (titles := [title for title in calendar if title != grid.names[roles["value"]]]):
        raise ModelError(
            f"Column {show(titles[0])} tells days apart, but times of day repeat on every day. Keep the rows of one "
            "kind of day, or give full timestamps."
        )
    return roles, daily


def fitness(grid: Grid, quantity: str, columns: Overrides) -> tuple[int, int]:
    """How much a table looks like a series, to choose among sheets and lists."""
    try:
        roles, _ = assign_columns(grid, quantity, columns)
    except ModelError:
        return -1, 0
    return 0, fit_of_name(grid.names[roles["value"]], quantity)


def only_ends(job: Job) -> bool:
    """Whether each row has one time, which its column's name says is the end of the step."""
    role = "arrival_time" if "arrival_time" in job.roles else "arrival"
    name, is_told = read_name(job.name(role)), LABELS[role] in job.options.columns
    return name.has("end", "to") and not (name.has("start", "from") or "departure" in job.roles or is_told)


def _holds_days(grid: Grid, place: int) -> bool:
    """Kinds of day, such as "Mon-Fri" or "winter"."""
    cells = {fold(str(cell)) for cell in grid.sample(place)}
    words = (word for cell in cells for word in re.split(r"\W+", cell))
    is_named = _CALENDAR.fullmatch(fold(grid.names[place])) or all(word[1:] and is_weekday(word) for word in words)
    return len(cells if is_named else {tuple(_KIND_OF_DAY.findall(cell)) for cell in cells}) > 1


def _holds_times(grid: Grid, place: int, content: Content) -> bool:
    """Times of day. As "7" or "0.30 EUR" may be a time or a value, they also need the name of one."""
    name = read_name(grid.names[place])
    plain = name.ideas <= {"time", "start", "from", "end", "to", "local", "utc", "filler"} and name.units <= {"h"}
    if PART_WORDS.get(fold(grid.names[place])) == "hour" or (plain and name.understood and not name.unknown):
        return content.has("clock", "number")
    return content.has("clock") and (name.has("time", "start", "end") or not _holds_values(grid, place))


def _holds_values(grid: Grid, place: int) -> bool:
    cells = grid.sample(place)
    return 2 * sum(parse_value(cell)[0] is not None for cell in cells) > len(cells)


def _value_column(grid: Grid, quantity: str, free: list[int]) -> int:
    fits = {place: fit_of_name(grid.names[place], quantity) for place in free if _holds_values(grid, place)}
    best = [place for place, fit in fits.items() if fit == max(fits.values())]
    if len(best) != 1:
        found = f"{listed([grid.names[place] for place in best])} could each be" if best else "No column of numbers is"
        raise ModelError(f"{found} the {quantity}. Keep one, or name it with {spell('columns', key='value')}.")
    if others := [grid.names[place] for place, fit in fits.items() if fit >= CLEAR_FIT and place != best[0]]:
        message = f"only {show(grid.names[best[0]])} is read, not {listed(others)}"
        grid.notes.append(Note("columns", message, spell("columns", key="value"), warning=True))
    return best[0]


def _split_ranges(grid: Grid) -> None:
    """Make two columns of one that holds "07:00-23:00"."""
    for place, title in enumerate(grid.names[:]):
        cells = grid.sample(place)
        if 2 * sum(_ends(cell)[1] is not None for cell in cells) > len(cells):
            ends = grid.column(place).apply(_ends)
            grid.put(place, ends.apply(lambda pair: pair[0]))
            grid.put(len(grid.names), ends.apply(lambda pair: pair[1]))
            zone = "".join(re.findall(r" ?[(\[].*[)\]]| UTC", title))
            grid.names[place] = f"start{zone}"
            grid.names.append(f"end{zone}")


def _ends(cell: Cell) -> tuple[Cell, Cell]:
    match = _RANGE.fullmatch(cell) if isinstance(cell, str) and len(cell) < 2 * LONGEST_VALUE else None
    start, end = filter(None, match.groups()) if match else (cell, None)
    return start, end
