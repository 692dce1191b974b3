"""The entry point for series."""

import os
import re
from collections.abc import Mapping
from datetime import tzinfo
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from mcot_cvx import ModelError
from mcot_cvx.ev.reading.cells import show
from mcot_cvx.ev.reading.clocks import read_clocks, skip_totals, times_of_day
from mcot_cvx.ev.reading.formats import load
from mcot_cvx.ev.reading.instants import Timeline, to_timestamps
from mcot_cvx.ev.reading.job import Job
from mcot_cvx.ev.reading.numbers import plain_number
from mcot_cvx.ev.reading.options import Layout, Options
from mcot_cvx.ev.reading.series.columns import LABELS, assign_columns, fitness, only_ends
from mcot_cvx.ev.reading.series.steps import TimeSeries
from mcot_cvx.ev.reading.series.values import read_values
from mcot_cvx.ev.reading.stamps import DAY
from mcot_cvx.ev.reading.zones import mentioned_zone, site_zone

_UNITS = {"price": "per kWh", "power": "kW"}
# A series is regular if this share of its steps, or of its day, is in steps of one length.
_REGULAR_SHARE = 2 / 3
# A wait this near to several steps, in steps, has rows missing. Days and months differ in length by less.
_NEAR = 0.15
# An end such as 06:59 or 06:59:59 is the last minute or second before the next step.
_INCLUSIVE = (60, 1)
# Of five minutes, in a day of 25 hours. Times written as hhmm go higher.
_MOST_STEPS = 300


def read_series(
    path: str | os.PathLike[str],
    quantity: str,
    *,
    timezone: str | None = None,
    columns: Mapping[str, str | int | None] | None = None,
    unit: str | None = None,
    date_order: str | None = None,
    file_timezone: str | None = None,
    layout: Layout | None = None,
) -> TimeSeries:
    """Read a tariff, a building's load or a cap over time, in any format that `read_sessions` takes.

    Each row is a step. Its start is a timestamp, or a time of day if the series repeats daily. Without a column of
    ends, it lasts until the next one.

    Parameters
    ----------
    path
        The file. Its content decides the format.
    quantity
        ``"price"``, which is converted to whole currency units per kWh, or ``"power"``, which is converted to kW.
    timezone
        The site's zone, as `Sessions.timezone` gives it. Times are read in it unless the file gives them a zone.
    columns
        By role, a column's name or its position from 1, or None to leave the role empty. The roles are ``start``,
        ``start_time``, ``end``, ``end_time``, ``zone`` and ``value``.
    unit
        In place of the file's: such as ``"ct/kWh"``, ``"EUR/MWh"``, ``"W"``, or ``"kWh"`` for the energy of a step.
    date_order, file_timezone, layout
        As for `read_sessions`.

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
    if quantity not in _UNITS:
        raise ModelError(f"The quantity must be 'price' or 'power', not {quantity!r}.")
    options = Options(
        columns={} if columns is None else columns,
        units={},
        date_order=date_order,
        timezone=timezone,
        file_timezone=file_timezone,
        layout=Layout() if layout is None else layout,
        roles=(*LABELS.values(), "zone", "value"),
    )
    source = Path(path).name
    try:
        grid = load(Path(path), options.layout, partial(fitness, quantity=quantity, columns=options.columns))
        roles, daily = assign_columns(grid, quantity, options.columns)
        job = Job(grid, roles, options, LABELS)
        for role in roles:
            job.note("columns", f"{job.label(role)} is {show(job.name(role))}", job.option(role))
        start, end, zone = _daily_times(job) if daily else _dated_times(job)
        values, energies = read_values(job, quantity, unit)
        table = _steps(job, pd.DataFrame({"start": start, "end": end, "value": values, "energy": energies}), daily)
    except ModelError as error:
        # The command line's flags for columns and layout are those of the sessions' file.
        message = re.sub(r" \(--(?!timezone|date-order)[^)]*\)", "", str(error))
        raise ModelError(message if repr(source) in message else f"In {source!r}: {message}") from error
    for side in ("start", "end"):
        seconds = table[side].to_numpy()
        table[side] = pd.to_timedelta(seconds, unit="s") if daily else to_timestamps(seconds, zone)
    return TimeSeries(table, _UNITS[quantity], zone, source, (*grid.notes, *job.notes()))


def _dated_times(job: Job) -> tuple[np.ndarray, np.ndarray, tzinfo | None]:
    readings = read_clocks(job, need_times=False)
    readings["arrival"].seconds -= 3600 * _counts_hours(job, "arrival_time")
    timeline = Timeline(job, readings)
    first = timeline.locate("arrival")
    # Of two rows in the hour that occurs twice, the one further along the file's direction is the later.
    forward = np.nansum(np.sign(np.diff(first.early))) >= 0
    start = np.where(pd.Series(first.early).duplicated("first" if forward else "last"), first.late, first.early)
    if "departure" not in readings:
        return start, job.unknown(), timeline.zone
    last = timeline.locate("departure")
    end = np.where(last.early > start, last.early, last.late)
    # A step of an hour from 02:00 ends at the second 02:00, though the file writes 03:00.
    twice = (start < first.late) & np.isin(first.late, start)
    end = np.where(twice & (end > first.late), end - (first.late - start), end)
    return start, end, timeline.zone


def _daily_times(job: Job) -> tuple[np.ndarray, np.ndarray, tzinfo | None]:
    clocks, names = {"departure": job.unknown()}, set()
    for role in filter(job.roles.__contains__, ("arrival", "departure")):
        stamps = times_of_day(job, role)
        skip_totals(job, stamps)
        job.skip_unreadable(role, stamps.clock, "a time of day")
        clocks[role] = stamps.clock
        names |= {form.zone for form in stamps.forms.distinct if form.zone}
    job.skip(np.isnan(clocks["arrival"]), "start is missing")
    options = job.options
    names |= {str(cell) for cell in job.cells("zone").distinct if cell is not None}
    if len(names) > 1 or None in map(site_zone, names):
        raise ModelError(f"Times of day need one known time zone, not {' and '.join(map(show, sorted(names)))}.")
    zone = site_zone(str(next(iter(names), options.file_timezone))) or mentioned_zone(job.name("arrival"))
    start = (clocks["arrival"] - 3600 * _counts_hours(job, "arrival")) % DAY
    # A step may run over midnight, or round the whole clock.
    end = start + DAY - (start - clocks["departure"]) % DAY
    return start, end, zone or site_zone(str(options.timezone))


def _counts_hours(job: Job, role: str) -> bool:
    """Whether a column numbers the hours from 1 to 24, and so is an hour ahead of their starts."""
    numbers = set(map(plain_number, job.cells(role).distinct)) - {None}
    if numbers >= set(range(1, 26)) and max(filter(None, numbers)) <= _MOST_STEPS:
        raise ModelError(f"Column {show(job.name(role))} numbers the steps of a day. Give the time of each instead.")
    if "departure" in job.roles or numbers != set(range(1, 25)):
        return False
    job.note("dates", f"{show(job.name(role))} counts from 1 to 24, so hour 1 is taken to start at 00:00", warning=True)
    return True


def _steps(job: Job, table: pd.DataFrame, daily: bool) -> pd.DataFrame:
    """The rows in order, each with an end, and none overlapping another."""
    for position, reason in sorted(job.reasons.items()):
        if reason not in ("repeats the header", "a row of totals"):
            raise ModelError(f"Row {job.grid.rows[position]} cannot be used: {reason}.")
    message = "the row starts in the hour that clocks skip, and is left out"
    job.note("series", message, where=table["start"].isna().to_numpy(), warning=True)
    table = table.assign(row=job.grid.rows)[job.kept()].dropna(subset="start").sort_values("start", kind="stable")
    table = table.drop_duplicates(["start", "end", "value"])
    if table["value"].isna().all():
        raise ModelError(f"Column {show(job.name('value'))} has no values.")
    start, end = table["start"].to_numpy(), table["end"].to_numpy()
    if only_ends(job) and not _counts_hours(job, "arrival" if daily else "arrival_time"):
        job.note("series", "the times are named as ends, so each value holds up to its time", guess=True)
        end = start + next((unit for unit in _INCLUSIVE if ((start + unit) % 300 == 0).all()), 0)
        start = -_implied_ends(job, -end, daily)  # backwards in time, ends are starts
        start, end = (start % DAY, start % DAY + end - start) if daily else (start, end)
    else:
        end = np.where(np.isnan(end), _implied_ends(job, start, daily), end)
    if (bad := ~(end > start)).any():
        raise ModelError(f"Row {table['row'].to_numpy()[bad][0]} needs an end that is after its start.")
    for unit in _INCLUSIVE:
        end = np.where(((end + unit) % 300 == 0) & (end - start > unit) & ~np.isin(end, start), end + unit, end)
    hours = np.where(table["energy"], (end - start) / 3600, 1)
    table = table.assign(start=start, end=end, value=table["value"] / hours)
    if daily:
        after_midnight = table[table["end"] > DAY].assign(start=0.0, end=table["end"] - DAY)
        table = pd.concat([after_midnight, table.assign(end=np.minimum(end, DAY))])
    table = table.dropna(subset="value").sort_values("start", kind="stable", ignore_index=True)

    reach = table["end"].cummax().shift(fill_value=-np.inf)
    for _, step in table[table["start"] < reach].iterrows():
        rivals = table[(table["start"] <= step["start"]) & (table["end"] > step["start"])]
        if rivals["value"].nunique() > 1:
            pairs = rivals.drop_duplicates("value")[["value", "row"]].to_numpy()[:2]
            one, other = (f"{value:g} in row {row:.0f}" for value, row in pairs)
            raise ModelError(f"Two rows are for the same time and disagree: {one} and {other}.")
    if (gaps := (table["start"] > reach)[1:]).any():
        job.note(
            "series", f"there is a gap before row {table['row'][gaps.idxmax()]}, of {gaps.sum()} in all", warning=True
        )
    table["start"] = np.maximum(table["start"], reach)
    return table.loc[table["start"] < table["end"], ["start", "end", "value"]].reset_index(drop=True)


def _implied_ends(job: Job, starts: np.ndarray, daily: bool) -> np.ndarray:
    """The next start. In a regular series, a longer wait is a gap, and the last step is as long as the others."""
    starts, places = np.unique(starts, return_inverse=True)
    lengths = np.diff(np.append(starts, starts[0] + DAY) if daily else starts)
    if not len(lengths):
        return np.full(len(places), np.nan)
    distinct, counts = np.unique(np.round(lengths), return_counts=True)
    usual = distinct[counts.argmax()]
    # A daily tariff may change at even times and then stay. Only most of a day, hour by hour, lists every step.
    share = (usual <= 3600) * counts.max() * usual / DAY if daily else counts.max() / len(lengths)
    if regular := bool(share >= _REGULAR_SHARE):
        steps = np.round(lengths / usual)
        lengths = np.where((steps > 1) & (np.abs(lengths / usual - steps) < _NEAR), usual, lengths)
    if not daily:
        lengths = np.append(lengths, usual if regular else lengths[-1])
        if "departure" not in job.roles:
            which = "first" if only_ends(job) else "last"
            job.note("series", f"the {which} value is taken to hold for {lengths[-1] / 3600:g} h", guess=not regular)
    return (starts + lengths)[places]
