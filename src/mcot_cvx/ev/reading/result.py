"""What the readers return: sessions, a time series, and the notes on how a file was understood."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime, tzinfo
from typing import TypeAlias

import numpy as np
import pandas as pd

from mcot_cvx import ModelError
from mcot_cvx.ev.reading.options import spell
from mcot_cvx.ev.reading.zones import DAY, to_clock, to_seconds, to_timestamps

Times: TypeAlias = pd.DatetimeIndex | pd.Series | np.ndarray | Sequence[datetime]

# Clocks change only on these marks, in seconds of UTC.
_QUARTER_HOUR = 900
WEEK = 7 * DAY
# The first Monday of 1970.
_MONDAY = 4 * DAY


@dataclass(frozen=True)
class Note:
    """One decision in reading a file.

    Attributes
    ----------
    topic
        ``"file"``, ``"columns"``, ``"numbers"``, ``"units"``, ``"dates"``, ``"zone"``, ``"stay"``,
        ``"charging"``, ``"session"``, ``"charger"``, ``"site"`` or ``"series"``.
    message
        What was decided, and on what evidence.
    option
        The override in its Python and command-line spelling, if there is one.
    rows
        The kept rows that it concerns, numbered as in `Sessions.skipped`. Empty if it concerns the file.
    warning
        Whether the file lacks something or contradicts itself, so that a person should look.
    guess
        Whether it supplies a figure that the file leaves out, such as a power.
    """

    topic: str
    message: str
    option: str | None = None
    rows: tuple[int, ...] = ()
    warning: bool = False
    guess: bool = False

    @property
    def summary(self) -> str:
        """The message with the number of rows and the first few of them."""
        if not self.rows:
            return self.message
        listed = ", ".join(map(str, self.rows[:3]))
        if len(self.rows) > 3:
            return f"{self.message} ({len(self.rows):,} rows: {listed}, ...)"
        return f"{self.message} (row{'s' * (len(self.rows) > 1)} {listed})"

    def __str__(self) -> str:
        override = f"; see {self.option}" if self.option else ""
        return f"{self.topic}{' (check)' * self.warning}: {self.summary}{override}"


@dataclass(frozen=True, eq=False, repr=False)
class Sessions:
    """Charging sessions, and how their file was understood.

    Attributes
    ----------
    table
        In file order: ``session`` (unique text), ``arrival`` and ``departure`` (timestamps whose difference
        is the true stay), ``energy`` (kWh), ``power`` (kW) and ``need`` (hours of charging).
    skipped
        ``row`` and ``reason`` for each row that is not in `table`. Rows count from 1: the line of a text
        file, the row of a sheet, the record of a JSON or Parquet file.
    report
        Every decision and assumption.
    columns
        By role, the file's column that was used.
    connected
        Hours plugged in, aligned with `table`: the file's own figure where it states one that agrees with
        its times to within their rounding, otherwise ``departure - arrival``.
    rows
        The row of the file that each session came from, aligned with `table`.
    charger, site
        The names of each session's charger and site, aligned with `table`. None where the file gives none.
    """

    table: pd.DataFrame
    skipped: pd.DataFrame
    report: tuple[Note, ...]
    columns: Mapping[str, str]
    connected: pd.Series
    rows: pd.Series
    charger: pd.Series = field(default_factory=pd.Series)
    site: pd.Series = field(default_factory=pd.Series)

    @property
    def timezone(self) -> str | None:
        """The zone of the table's timestamps. None if they are the file's clock readings, in no zone."""
        zone = self.table["arrival"].dt.tz
        return None if zone is None else str(zone)

    def __repr__(self) -> str:
        return f"<Sessions: {len(self.table):,} read, {len(self.skipped):,} skipped>"

    def __str__(self) -> str:
        head = f"Sessions: {len(self.table):,} read, {len(self.skipped):,} skipped"
        return "\n".join([head, *map(str, self.report)])


@dataclass(frozen=True, eq=False, repr=False)
class TimeSeries:
    """A quantity that is constant over each of its steps.

    Its methods take intervals, each from an entry of `starts` up to that of `ends`. They raise `ModelError` if the
    series has no value for some part of one.

    Attributes
    ----------
    table
        In order of time: ``start``, ``end`` and ``value``. The times are timestamps or, if the series repeats, the
        time on the clock since midnight or since the start of Monday, as a `pandas.Timedelta`.
    unit
        ``"kW"`` or ``"per kWh"``.
    timezone
        The zone of its clock. With None, a series that repeats follows the clock of the intervals that it is given.
    source
        The name of the file, for messages.
    report
        Every decision and assumption.
    weekly
        Whether it repeats every week, as a tariff that differs by weekday does.
    """

    table: pd.DataFrame
    unit: str
    timezone: tzinfo | None
    source: str
    report: tuple[Note, ...] = ()
    weekly: bool = False

    @property
    def daily(self) -> bool:
        """Whether it repeats every day."""
        return self._repeats and not self.weekly

    @property
    def _repeats(self) -> bool:
        return self.table["start"].dtype.kind == "m"

    def mean(self, starts: Times, ends: Times) -> np.ndarray:
        """The average over time in each interval.

        Parameters
        ----------
        starts, ends
            Timestamps, as many of one as of the other.
        """
        return np.array([values @ (lengths / lengths.sum()) for values, lengths in self._pieces(starts, ends)])

    def minimum(self, starts: Times, ends: Times) -> np.ndarray:
        """The least value in each interval, such as the cap that holds throughout.

        Parameters
        ----------
        starts, ends
            Timestamps, as many of one as of the other.
        """
        return np.array([values.min() for values, _ in self._pieces(starts, ends)])

    def maximum(self, starts: Times, ends: Times) -> np.ndarray:
        """The greatest value in each interval, such as the load to leave room for.

        Parameters
        ----------
        starts, ends
            Timestamps, as many of one as of the other.
        """
        return np.array([values.max() for values, _ in self._pieces(starts, ends)])

    def changes(self, start: datetime, end: datetime) -> pd.DatetimeIndex:
        """The instants strictly between two at which the value changes.

        Parameters
        ----------
        start, end
            Timestamps. The result is in their zone.
        """
        ((values, lengths),) = self._pieces([start], [end])
        first = pd.DatetimeIndex([start])
        edges = to_seconds(first)[0] + np.cumsum(lengths)[:-1]
        return to_timestamps(edges[np.diff(values) != 0], first.tz)

    def steps(self, start: datetime, end: datetime) -> pd.Series:
        """The values between two instants, each by the time at which it takes over. NaN where there is none.

        Parameters
        ----------
        start, end
            Timestamps. The result's are in their zone.
        """
        first = pd.DatetimeIndex([start])
        (begin,), (finish,), edges, values = self._enclosing(first, pd.DatetimeIndex([end]))
        is_inside = (edges[1:] > begin) & (edges[:-1] < finish)
        return pd.Series(values[is_inside], to_timestamps(np.maximum(edges[:-1][is_inside], begin), first.tz))

    def __repr__(self) -> str:
        period = " a day" * self.daily + " a week" * self.weekly
        return f"<TimeSeries: {len(self.table):,} steps{period}, {self.unit}, from {self.source!r}>"

    def _pieces(self, starts: Times, ends: Times) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each interval, the values that it meets and for how many seconds."""
        first = pd.DatetimeIndex(starts)
        last = pd.DatetimeIndex(ends)
        if not len(first) and not len(last):
            return
        begin, finish, edges, values = self._enclosing(first, last)
        lows = np.searchsorted(edges, begin, side="right") - 1
        highs = np.searchsorted(edges, finish)
        for start, end, low, high in zip(begin, finish, lows, highs, strict=True):
            cuts = np.clip(edges[low : high + 1], start, end)
            if (missing := np.isnan(values[low:high])).any():
                place = low + missing.argmax()
                raise self._uncovered(edges[place : place + 2], cuts[place - low : place - low + 2], first.tz)
            yield values[low:high], np.diff(cuts)

    def _enclosing(self, first: pd.DatetimeIndex, last: pd.DatetimeIndex) -> tuple[np.ndarray, ...]:
        """The intervals' starts and ends in seconds, and the `_steps` around them all."""
        if len(first) != len(last) or (first.tz is None) != (last.tz is None) or not (first < last).all():
            raise ModelError("Each start needs a later end, and both have a time zone or neither has.")
        if (first.tz is None) != (self.timezone is None) and not (self._repeats and self.timezone is None):
            raise ModelError(
                f"Of the times in {self.source!r} and those asked of it, only one kind has a time zone. "
                f"Read both the sessions and the series with the site's {spell('timezone')}."
            )
        begin = to_seconds(first)
        finish = to_seconds(last)
        return begin, finish, *self._steps(begin.min(), finish.max(), self.timezone or first.tz)

    def _steps(self, begin: float, finish: float, zone: tzinfo | None) -> tuple[np.ndarray, np.ndarray]:
        """Edges in seconds from 1970 that enclose a span, and the value between each two. NaN where there is none."""
        start, end = (
            self.table[side].dt.total_seconds().to_numpy()
            if self._repeats
            else to_seconds(pd.DatetimeIndex(self.table[side]))
            for side in ("start", "end")
        )
        edges = np.unique([-np.inf, *start, *end, np.inf])
        readings = edges[:-1]
        if self._repeats:
            # Every offset is a whole number of quarters, so the clock's steps fall at these places in each of them.
            quarters = np.arange(begin // _QUARTER_HOUR, finish // _QUARTER_HOUR + 2) * _QUARTER_HOUR
            edges = np.add.outer(quarters, np.unique(np.r_[0, start, end] % _QUARTER_HOUR)).ravel()
            readings = (to_clock(edges[:-1], zone) - _MONDAY) % (WEEK if self.weekly else DAY)
        step = np.searchsorted(start, readings, side="right") - 1
        return edges, np.where((step >= 0) & (readings < end[step]), self.table["value"].to_numpy()[step], np.nan)

    def _uncovered(self, gap: np.ndarray, asked: np.ndarray, zone: tzinfo | None) -> ModelError:
        start, end = to_timestamps(gap if np.isfinite(gap).all() else asked, zone)
        if self._repeats:
            day = start.day_name() if self.weekly else "day"
            return ModelError(f"{self.source!r} has a gap at {start:%H:%M} of each {day}. Add a row for it.")
        if np.isfinite(gap).all():
            return ModelError(
                f"{self.source!r} has a gap from {start} to {end}. Add the missing values or, if each value is meant "
                "to hold until the next, a column of ends."
            )
        return ModelError(
            f"{self.source!r} runs from {self.table['start'].iloc[0]} to {self.table['end'].iloc[-1]}, so it does not "
            f"cover {start} to {end}. Extend it, or give times of day that repeat daily."
        )
