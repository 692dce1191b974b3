"""Reading a time series: a tariff, a load, a cap or solar output."""

import os
import re
from collections.abc import Mapping
from datetime import tzinfo
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from mcot_cvx import ModelError
from mcot_cvx.ev.reading.cells import Coded, plain_number, show
from mcot_cvx.ev.reading.clocks import read_clocks, skip_totals, times_of_day
from mcot_cvx.ev.reading.loading import load
from mcot_cvx.ev.reading.names import read_name
from mcot_cvx.ev.reading.options import Layout, Options
from mcot_cvx.ev.reading.result import WEEK, TimeSeries
from mcot_cvx.ev.reading.series_columns import (
    find_sign,
    lack,
    names_end,
    parse_days,
    read_values,
    time_columns,
    value_column,
)
from mcot_cvx.ev.reading.table import Job, Table
from mcot_cvx.ev.reading.timeline import Timeline
from mcot_cvx.ev.reading.zones import DAY, mentioned_zone, site_zone, to_clock, to_timestamps

# By quantity, the flag that takes such a file.
_FLAGS = {"price": "tariff", "power": "base", "solar": "solar", "cap": "cap-file"}
# A series is regular if this share of its steps, or of its day, is in steps of one length.
_REGULAR_SHARE = 2 / 3
# A wait this near to several steps, in steps, has rows missing. Days and months differ in length by less.
_NEAR = 0.15
# An end such as 06:59 or 06:59:59 is the last minute or second before the next step.
_INCLUSIVE = (60, 1)
# Of five minutes, in a day of 25 hours. Times written as hhmm go higher.
_MOST_STEPS = 300
# Fewer rows than this are a schedule that someone typed, not a meter's log.
_FEWEST_READINGS = 4
# No load rises in each of this many steps on end, as a meter's total does.
_RISING_STEPS = 24


def read_series(
    path: str | os.PathLike[str],
    quantity: str,
    *,
    timezone: str | None = None,
    columns: Mapping[str, str | int | None] | None = None,
    unit: str | None = None,
    stamps: str | None = None,
    sign: str | None = None,
    year: int | None = None,
    date_order: str | None = None,
    file_timezone: str | None = None,
    layout: Layout | None = None,
    name: str | None = None,
) -> TimeSeries:
    """Read a tariff, a building's load, solar output or a cap over time, in any format that `read_sessions` takes.

    Each row is a step. Its time is a timestamp, or a time of day if the series repeats daily or by weekday. Without a
    column of ends, it lasts until the next one.

    Parameters
    ----------
    path
        The file. Its content decides the format.
    quantity
        ``"price"``, which is converted to whole currency units per kWh. Or, converted to kW: ``"power"`` for a load,
        ``"cap"``, or ``"solar"`` for generation, which comes back as a negative load.
    timezone
        The site's zone, as `Sessions.timezone` gives it. Times are read in it unless the file gives them a zone.
    columns
        By role, a column's name or its position from 1, or None to leave the role empty. The roles are ``value``,
        ``time`` (if a row has only one), ``start``, ``start_time``, ``end``, ``end_time``, ``days`` and ``zone``.
    unit
        In place of the file's: such as ``"ct/kWh"``, ``"EUR/MWh"``, ``"W"``, or ``"kWh"`` for the energy of a step.
    stamps
        Whether a row's one time is the ``"start"`` or the ``"end"`` of its step.
    sign
        Whether the positive values of a power are ``"load"`` or ``"generation"``.
    year
        For a file with columns of months and days alone.
    date_order, file_timezone, layout
        As for `read_sessions`.
    name
        What messages call the series in the flags that they name. By default that of its quantity, such as ``tariff``.

    Returns
    -------
    TimeSeries

    Raises
    ------
    ModelError
        If the file is ambiguous, a row cannot be read, or two rows disagree. The message names the file.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "tariff.csv")
    ...     _ = path.write_text("From;ct/kWh\\n07:00;30\\n23:00;10")
    ...     tariff = read_series(path, "price")
    >>> tariff.mean([pd.Timestamp("2024-05-14 06:00")], [pd.Timestamp("2024-05-14 08:00")])
    array([0.2])
    """
    if quantity not in _FLAGS:
        raise ModelError(f"The quantity must be one of {', '.join(map(repr, _FLAGS))}, not {quantity!r}.")
    options = Options(
        columns={} if columns is None else columns,
        date_order=date_order,
        timezone=timezone,
        file_timezone=file_timezone,
        layout=Layout() if layout is None else layout,
        series=name or _FLAGS[quantity],
    )
    options.check("stamps", stamps, "start", "end")
    options.check("sign", sign, "load", "generation")
    if year is not None and not isinstance(year, int):
        raise ModelError(f"{options.spell('year')} must be a whole number, not {year!r}.")
    has_sign = quantity in ("power", "solar")
    if sign is not None and not has_sign:
        raise ModelError(f"{options.spell('sign')} is for a load or solar output, not for a {quantity}.")
    source = Path(path).name
    try:
        table = _without_legend(load(Path(path), options, partial(lack, options, year)))
        roles = time_columns(table, options, year)
        _refuse_another_clock(table, roles, options)
        if "value" not in roles:
            roles |= value_column(table, roles, quantity, options)
        job = Job(table, roles, options)
        repeats = not table.describe()[roles["arrival"]].holds("date")
        values, energies = read_values(job, quantity, unit)
        if has_sign and (sign or find_sign(job, values, quantity, source)) == "generation":
            job.note("series", f"{show(job.name('value'))} is generation, and counts as a negative load")
            values = 0.0 - values
        stamps = stamps or _named_stamps(job, "arrival_time" if "arrival_time" in roles else "arrival")
        start, end, zone = _daily_times(job) if repeats else _dated_times(job, stamps, values)
        rows = _usable(job, pd.DataFrame({"start": start, "end": end, "value": values, "energy": energies}))
        if unit is None:
            _refuse_totals(job, rows)
        if stamps is None and "departure" not in roles:
            _refuse_open_stamps(job, rows, zone, repeats=repeats, is_measured=has_sign)
        only_ends = stamps == "end" and "departure" not in roles
        if "days" in roles:
            steps = _weekly_steps(job, rows, only_ends)
        else:
            steps = _steps(job, rows, DAY if repeats else None, only_ends)
    except ModelError as error:
        raise ModelError(str(error) if repr(source) in str(error) else f"In {source!r}: {error}") from error
    for side in ("start", "end"):
        seconds = steps[side].to_numpy()
        steps[side] = pd.to_timedelta(seconds, unit="s") if repeats else to_timestamps(seconds, zone)
    unit = "per kWh" if quantity == "price" else "kW"
    return TimeSeries(steps, unit, zone, source, job.report(), weekly="days" in roles)


def _without_legend(table: Table) -> Table:
    """Drop the lines of prose below the data."""
    size = len(table.frame)
    while size > 1 and len(table.names) > 1 and not any(table.frame.iloc[size - 1, 1:]):
        if not re.match(r"\W*[^\W\d]", str(table.frame.iloc[size - 1, 0])):
            break
        size -= 1
    table.frame = table.frame.iloc[:size].copy()
    table.faults = {position: fault for position, fault in table.faults.items() if position < size}
    return table


def _refuse_another_clock(table: Table, roles: dict[str, int], options: Options) -> None:
    """A title may speak of a zone. And a model of the sun for a latitude keeps UTC or winter time, not the site's."""
    time = table.describe()[roles["arrival"]]
    if options.file_timezone or "zone" in roles or time.zoned or mentioned_zone(time.title) or time.name.has("local"):
        return
    for line in table.preamble:
        if re.search(r"(?i)\blat(itude)?\b", line) or (mentioned_zone(line) and not re.search(r"\d:\d\d", line)):
            raise ModelError(
                f"Column {show(time.title)} names no time zone, and {show(line)} above it suggests that it is not on "
                f"the site's clock. Give its zone, such as {options.spell('file_timezone', 'UTC')}."
            )


def _hours_from_one(job: Job) -> bool:
    """Whether a column numbers the hours from 1 to 24. Hour 1, or the hour ending at 1, starts at 00:00."""
    role = "arrival_time" if "arrival_time" in job.roles else "arrival"
    numbers = set(map(plain_number, job.cells(role).distinct)) - {None}
    if numbers >= set(range(1, 26)) and max(filter(None, numbers)) <= _MOST_STEPS:
        raise ModelError(f"Column {show(job.name(role))} numbers the steps of a day. Give the time of each instead.")
    return "departure" not in job.roles and numbers == set(range(1, 25))


def _named_stamps(job: Job, role: str) -> str | None:
    """Which end of its step a row's time is, if its column says so."""
    if _hours_from_one(job):
        return "end"
    if job.label(role).replace(" ", "_") in job.options.columns or read_name(job.name(role)).has("start", "from"):
        return "start"
    return "end" if names_end(job.name(role)) else None


def _dated_times(job: Job, stamps: str | None, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, tzinfo | None]:
    clocks = read_clocks(job)
    seconds = clocks["arrival"].seconds
    moves = np.diff(seconds, prepend=np.nan)
    if stamps == "end" and np.nansum(np.sign(moves)) > 0:
        # The last step of a day may end at the "00:00" of its own date.
        seconds[(seconds % DAY == 0) & (moves < 0) & (moves > -DAY)] += DAY
    timeline = Timeline(job, clocks)
    first = timeline.locate("arrival")
    if stamps == "end":
        # A step may end at the moment when clocks skip.
        first = np.where(np.isnan(first), timeline.locate("arrival", -1) + 1, first)
    skipped = np.isnan(first[0]) & job.kept() & (np.abs(values) > 0)
    if skipped.any():
        raise ModelError(
            f"{job.cite('arrival', skipped.argmax())} is in the hour that clocks skip in {timeline.zone}, so the file "
            f"keeps another clock. Give its zone, such as UTC or +01:00, with {job.options.spell('file_timezone')}."
        )
    # Of two rows in the hour that occurs twice, the one further along the file's direction is the later.
    forward = np.nansum(np.sign(np.diff(first[0]))) >= 0
    start = np.where(pd.Series(first[0]).duplicated("first" if forward else "last"), first[1], first[0])
    if "departure" not in job.roles:
        return start, job.unknown(), timeline.zone
    last = timeline.locate("departure")
    last = np.where(np.isnan(last), timeline.locate("departure", -1) + 1, last)
    end = np.where(last[0] > start, last[0], last[1])
    # A step of an hour from 02:00 ends at the second 02:00, though the file writes 03:00.
    twice = (start < first[1]) & np.isin(first[1], start)
    return start, np.where(twice & (end > first[1]), end - (first[1] - start), end), timeline.zone


def _daily_times(job: Job) -> tuple[np.ndarray, np.ndarray, tzinfo | None]:
    clocks = {"departure": job.unknown()}
    names = {str(cell) for cell in job.cells("zone").distinct if cell is not None}
    for role in filter(job.roles.__contains__, ("arrival", "departure")):
        times = times_of_day(job, role)
        skip_totals(job, times)
        job.skip_unreadable(role, times.clock, "a time of day")
        clocks[role] = np.where(np.isinf(times.clock), np.nan, times.clock)
        names |= {form.zone for form in times.forms.distinct if form.zone}
    job.skip(np.isnan(clocks["arrival"]), "start is missing")
    if len(names) > 1 or None in map(site_zone, names):
        raise ModelError(f"Times of day need one known time zone, not {' and '.join(map(show, sorted(names)))}.")
    zone = next(iter(names), job.options.file_timezone) or mentioned_zone(job.name("arrival")) or job.options.timezone
    start = clocks["arrival"] % DAY
    # A step may run over midnight, or round the whole clock.
    return start, start + DAY - (start - clocks["departure"]) % DAY, site_zone(zone)


def _usable(job: Job, rows: pd.DataFrame) -> pd.DataFrame:
    """The rows with a time, in file order and indexed by their position."""
    for position, reason in sorted(job.reasons.items()):
        if reason not in ("repeats the header", "a row of totals"):
            raise ModelError(f"Row {job.table.rows[position]} cannot be used: {reason}.")
    rows = rows.assign(row=job.table.rows)[job.kept()].dropna(subset="start")
    if rows["value"].isna().all():
        raise ModelError(f"Column {show(job.name('value'))} has no values.")
    return rows


def _refuse_totals(job: Job, rows: pd.DataFrame) -> None:
    """A meter's running total is no energy of a step."""
    rises = np.diff(rows[rows["energy"]].dropna(subset="value").sort_values("start")["value"].abs())
    fewest = 1 if read_name(job.name("value")).has("meter", "total") else _RISING_STEPS
    if (rises >= 0).all() and (rises > 0).sum() > fewest:
        raise ModelError(
            f"Column {show(job.name('value'))} never falls, so it may be a meter's running total. Give its differences "
            f"instead or, if it is the energy of each step, its unit with {job.options.spell('unit')}."
        )


def _refuse_open_stamps(job: Job, rows: pd.DataFrame, zone: tzinfo | None, *, repeats: bool, is_measured: bool) -> None:
    """A schedule gives starts, but a meter may stamp either end. Days that begin at midnight show that it is starts.

    A power is also a reading at its time. An energy is only of a step, so a log of energies must be of whole days.
    """
    times = rows["start"].to_numpy()
    if len(np.unique(times)) < 2:
        return
    step, is_regular = _usual_step(np.diff(np.unique(times)), repeats=repeats)
    is_log = is_regular and len(times) >= _FEWEST_READINGS and step < DAY - 3600
    if repeats:
        is_open = is_log and times[0] == step and times[-1] == 0
    else:
        first = to_clock(np.array([times.min()]), zone)[0] % DAY
        if first == step and is_log and not is_measured:
            is_open = times.min() % DAY != 0  # a market may keep days of UTC
        elif first == step:
            is_open = is_log or rows["energy"].any()
        else:
            starts_a_day = _is_midnight(times.min(), zone)
            is_whole_days = starts_a_day and _is_midnight(times.max() + step, zone)
            if rows["energy"].any():
                is_open = not starts_a_day or (is_log and not is_whole_days)
            else:
                is_open = is_measured and is_log and not starts_a_day
    if is_open:
        role = "arrival_time" if "arrival_time" in job.roles else "arrival"
        raise ModelError(
            f"Column {show(job.name(role))} does not say whether a time, such as {job.cite(role, rows.index[0])}, "
            f"is the start or the end of its step. Give {job.options.either('stamps', 'start', 'end')}."
        )
    if is_measured and is_log:
        message = "each time is the start of its step, the default of --series-stamps for days that begin at 00:00"
        job.note("series", message, job.options.spell("stamps"), guess=True)


def _is_midnight(instant: float, zone: tzinfo | None) -> bool:
    """On the site's clock, or in UTC."""
    return bool(to_clock(np.array([instant]), zone)[0] % DAY == 0 or instant % DAY == 0)


def _weekly_steps(job: Job, rows: pd.DataFrame, only_ends: bool) -> pd.DataFrame:
    """The steps of a week. A night may belong to the day on which it begins, or be cut at midnight."""
    cells = job.cells("days")
    days = Coded(parse_days(cells.distinct), cells.codes)
    for position in rows.index:
        if not days[position]:
            raise ModelError(
                f"Column {show(job.name('days'))} tells days apart, but {job.cite('days', position)} is no weekday or "
                "range of them, such as Mon-Fri. For holidays and seasons, give full timestamps."
            )
    by_day = {day * DAY: rows[[day in days[position] for position in rows.index]] for day in range(7)}
    by_day = {midnight: each for midnight, each in by_day.items() if len(each)}

    def week(parts: Mapping[float, pd.DataFrame]) -> pd.DataFrame:
        moved = [each.assign(start=each["start"] + at, end=each["end"] + at) for at, each in parts.items()]
        return pd.concat(moved, ignore_index=True)

    readings = []
    errors = []
    # With a day left out, the night before it cannot be said to run on.
    for is_cut in (True, False) if len(by_day) == 7 and not only_ends else (True,):
        try:
            if is_cut:
                readings.append(week({at: _steps(job, each, DAY, only_ends) for at, each in by_day.items()}))
            else:
                readings.append(_steps(job, week(by_day), WEEK, only_ends))
        except ModelError as error:
            errors.append(error)
    if not readings:
        raise errors[0]
    whole = [each for each in readings if (each["end"] - each["start"]).sum() == WEEK] or readings[:1]
    edges = np.unique(np.concatenate([each["start"] for each in whole]))
    one, other = (
        each["value"].to_numpy()[np.searchsorted(each["start"], edges, "right") - 1] for each in (whole[0], whole[-1])
    )
    if (one != other).any():
        when = pd.Timestamp("2024-01-01") + pd.Timedelta(seconds=edges[(one != other).argmax()])
        raise ModelError(
            f"On {when.day_name()} from {when:%H:%M}, the value may be that day's own or that of the night that began "
            "the day before. Give each day a row from 00:00, and let none run past midnight."
        )
    return whole[0]


def _steps(job: Job, rows: pd.DataFrame, period: float | None, only_ends: bool) -> pd.DataFrame:
    """The rows in order, each with an end, and none overlapping another. With a `period`, they wrap around."""
    rows = rows.sort_values("start", kind="stable").drop_duplicates(["start", "end", "value"])
    start = rows["start"].to_numpy()
    end = rows["end"].to_numpy()
    if only_ends:
        job.note("series", "the times are ends, so each value holds up to its time", job.options.spell("stamps"))
        end = start + next((unit for unit in _INCLUSIVE if ((start + unit) % 300 == 0).all()), 0)
        start = -_implied_ends(job, -end, period, "first")  # backwards in time, ends are starts
        if period:
            end = end - start + start % period
            start = start % period
    else:
        end = np.where(np.isnan(end), _implied_ends(job, start, period, "last"), end)
    if not (end > start).all():
        raise ModelError(f"Row {rows['row'].to_numpy()[~(end > start)][0]} needs an end that is after its start.")
    for unit in _INCLUSIVE:
        end = np.where(((end + unit) % 300 == 0) & (end - start > unit) & ~np.isin(end, start), end + unit, end)
    rows = rows.assign(start=start, end=end, value=rows["value"] / np.where(rows["energy"], (end - start) / 3600, 1))
    if period:
        wrapped = rows[end > period].assign(start=0.0, end=end[end > period] - period)
        rows = pd.concat([wrapped, rows.assign(end=np.minimum(end, period))])
    rows = rows.dropna(subset="value").sort_values("start", kind="stable", ignore_index=True)

    reach = rows["end"].cummax().shift(fill_value=-np.inf)
    # The row that reaches furthest overlaps every later one that overlaps any.
    furthest = rows[["value", "row"]].where(rows["end"] > reach).ffill().shift()
    clashes = rows.index[(rows["start"] < reach) & (rows["value"] != furthest["value"])]
    if len(clashes):
        one, other = (
            f"{each['value'][clashes[0]]:g} in row {each['row'][clashes[0]]:.0f}" for each in (furthest, rows)
        )
        raise ModelError(f"Two rows are for the same time and disagree: {one} and {other}.")
    gaps = (rows["start"] > reach)[1:]
    if gaps.any() and "days" not in job.roles:
        message = f"there is a gap before row {rows['row'][gaps.idxmax()]}, of {gaps.sum()} in all"
        job.note("series", message, warning=True)
    rows["start"] = np.maximum(rows["start"], reach)
    return rows.loc[rows["start"] < rows["end"], ["start", "end", "value"]].reset_index(drop=True)


def _usual_step(lengths: np.ndarray, *, repeats: bool) -> tuple[float, bool]:
    """The commonest length of a step, and whether the series is regular."""
    distinct, counts = np.unique(np.round(lengths), return_counts=True)
    usual = distinct[counts.argmax()]
    # A daily tariff may change at even times and then stay. Only most of a day, hour by hour, lists every step.
    share = (usual <= 3600) * counts.max() * usual / DAY if repeats else counts.max() / len(lengths)
    return usual, bool(share >= _REGULAR_SHARE)


def _implied_ends(job: Job, starts: np.ndarray, period: float | None, outer: str) -> np.ndarray:
    """The next start. In a regular series, a longer wait is a gap, and the `outer` step is as long as the others."""
    starts, places = np.unique(starts, return_inverse=True)
    lengths = np.diff(np.append(starts, starts[0] + period) if period else starts)
    if not len(lengths):
        return np.full(len(places), np.nan)
    usual, is_regular = _usual_step(lengths, repeats=bool(period))
    if is_regular:
        steps = np.round(lengths / usual)
        lengths = np.where((steps > 1) & (np.abs(lengths / usual - steps) < _NEAR), usual, lengths)
    if not period:
        lengths = np.append(lengths, usual if is_regular else lengths[-1])
        if "departure" not in job.roles:
            job.note("series", f"the {outer} value holds for {lengths[-1] / 3600:g} h", guess=not is_regular)
    return (starts + lengths)[places]
