"""From clock readings to instants, and the zone in which the table shows them."""

from dataclasses import dataclass
from datetime import UTC, timezone, tzinfo

import numpy as np
import pandas as pd

from mcot_cvx import ModelError
from mcot_cvx.ev.reading.cells import Coded, show
from mcot_cvx.ev.reading.clocks import Readings
from mcot_cvx.ev.reading.job import Job
from mcot_cvx.ev.reading.names import read_name
from mcot_cvx.ev.reading.options import spell
from mcot_cvx.ev.reading.stamps import DAY
from mcot_cvx.ev.reading.zones import (
    ALL_YEAR,
    REGIONS,
    SUMMER,
    find_zone,
    fixed,
    mentioned_zone,
    site_zone,
)

# A region must show this share of the arrivals as the file does. The rest are a charger's clock set late.
_AGREEMENT = 0.99


@dataclass
class Instants:
    """Seconds from 1970. The two differ only in the hour that occurs twice when clocks go back."""

    early: np.ndarray
    late: np.ndarray


def to_timestamps(seconds: np.ndarray, zone: tzinfo | None = None) -> pd.DatetimeIndex:
    stamps = pd.DatetimeIndex(np.round(seconds * 1e3).astype("int64").astype("datetime64[ms]")).as_unit("us")
    return stamps if zone is None else stamps.tz_localize(UTC).tz_convert(zone)


class Timeline:
    """The zone of every reading, and the zone of the table (None if nothing names one).

    A row's zone is held as its place in a list of the file's zones, where 0 is none.
    """

    def __init__(self, job: Job, readings: dict[str, Readings]) -> None:
        self._job = job
        self._readings = readings
        self._known: list[tzinfo | None] = [None]
        labels = {role: self._labels(role) for role in readings}
        columns = (*labels.values(), *(reading.zones for reading in readings.values()))
        lookup = self._look_up({word for column in columns for word in column.distinct if word})
        # The zones of the zone column, and those that the readings are in.
        self._sites = {role: labels[role].map(lambda word: lookup.get(word or "", 0), int) for role in readings}
        self._zones = {}
        for role, reading in readings.items():
            own = reading.zones.map(lambda word: lookup.get(word or "", 0), int)
            self._zones[role] = np.where(own, own, self._place(self._written_in(role)) or self._sites[role])
        self.zone = self._table_zone()
        self._follow_clock_changes()
        self._fill_gaps()

    def locate(self, role: str) -> Instants:
        """The instants of a moment, NaN in the hour that clocks skip."""
        return self._localise(self._readings[role].seconds, self._zones[role])

    def instants(self, role: str) -> Instants:
        """As `locate`, and skip the rows in that hour."""
        job, found = self._job, self.locate(role)
        job.skip(
            np.isfinite(self._readings[role].seconds) & np.isnan(found.early),
            lambda i: f"{job.label(role)} is in the hour that clocks skip: {show(job.cells(role)[i])}",
        )
        return found

    def shift_days(self, role: str, days: np.ndarray) -> None:
        self._readings[role].seconds += days * DAY

    def rename(self, role: str, other: str) -> None:
        self._readings[other], self._zones[other] = self._readings.pop(role), self._zones.pop(role)

    def _place(self, zone: tzinfo | None) -> int:
        if zone not in self._known:
            self._known.append(zone)
        return self._known.index(zone)

    def _look_up(self, words: set[str]) -> dict[str, int]:
        # In Shanghai, CST is not Chicago's.
        own = {word: zone for word, zone in self._job.options.abbreviations.items() if zone != find_zone(word)}
        # Where summer time is named, its winter twin means winter time; otherwise it means the region.
        loose = {} if any(word.upper() in SUMMER for word in words) else ALL_YEAR
        for word in sorted(word for word in words - own.keys() if word.upper() in loose):
            message = f"{word} is taken as {loose[word.upper()]}, with its summer time"
            self._job.note("zone", message, spell("timezone"), guess=True)
        return {
            word: self._place(own.get(word) or loose.get(word.upper()) or find_zone(word)) for word in sorted(words)
        }

    def _labels(self, role: str) -> Coded[str | None]:
        """The known zones in the column that goes with a moment."""
        job = self._job
        cells = job.cells("departure_zone" if role == "departure" and "departure_zone" in job.roles else "zone")
        labels = cells.apply(lambda cell: str(cell) if find_zone(str(cell)) else None)
        unknown = cells.filled() & ~labels.filled() & ~self._readings[role].zones.filled()
        job.skip(unknown, lambda i: f"time zone is not known: {show(cells[i])}")
        return labels

    def _written_in(self, role: str) -> tzinfo | None:
        """The zone of a column's readings, from the option or from the name of the column or the arrival."""
        job = self._job
        if job.options.file_timezone is not None:
            return site_zone(str(job.options.file_timezone))
        for source in (role, f"{role}_time", "arrival", "arrival_time"):
            if source not in job.roles:
                continue
            if zone := mentioned_zone(job.name(source)):
                job.note("zone", f"times are written in {zone}, as the header says", spell("file_timezone"))
                return zone
            if read_name(job.name(source)).has("local"):
                break
        return None

    def _table_zone(self) -> tzinfo | None:
        job, option = self._job, spell("timezone")
        if job.options.timezone is not None:
            return site_zone(str(job.options.timezone))
        source = self._sites if self._sites["arrival"].any() else self._zones
        counts = pd.Series(np.concatenate([places[job.wanted] for places in source.values()])).value_counts()
        zones = [zone for place in counts.index if (zone := self._known[place])]
        if not zones:
            job.note("zone", "the file names no time zone, so times are its clock readings", option, guess=True)
            return None
        typed = find_zone(job.grid.zone) if job.grid.zone and "zone" not in job.roles else None
        if len(zones) == 1:
            job.note("zone", f"times are shown in {typed or zones[0]}, the file's zone", option)
            return typed or zones[0]
        if region := typed or self._region(source["arrival"], zones):
            job.note("zone", f"times are shown in {region}, whose clock agrees with the file's offsets", option)
            return region
        job.note("zone", "the file has several time zones, so times are shown in UTC", option, warning=True)
        return UTC

    def _region(self, places: np.ndarray, zones: list[tzinfo]) -> tzinfo | None:
        """A region whose clock shows each arrival as the file does."""
        moments = self.locate("arrival").early
        known = np.isfinite(moments) & (places > 0) & self._job.wanted
        moments, places = moments[known], places[known]
        shown = moments.copy()
        for zone in zones:
            where = places == self._place(zone)
            shown[where] = _clock(moments[where], zone)
        for region in (*(zone for zone in zones if not isinstance(zone, timezone)), *REGIONS):
            if known.any() and np.mean(_clock(moments, region) == shown) >= _AGREEMENT:
                return region
        offsets = np.unique(np.round(shown - moments))
        return fixed(offsets[0]) if len(offsets) == 1 else None

    def _follow_clock_changes(self) -> None:
        """A row's one offset is that of its arrival. If offsets follow the site's seasons, so do its later times."""
        job, sites = self._job, self._sites["arrival"]
        offsets = [place for place in np.unique(sites) if isinstance(self._known[place], timezone)]
        if len(offsets) < 2 or self.zone is None or isinstance(self.zone, timezone):
            return
        clock = self._readings["arrival"].seconds
        moments = self._localise(clock, sites).early
        agrees = np.isfinite(moments) & np.isin(sites, offsets)
        agrees[agrees] = np.abs(_clock(moments[agrees], self.zone) - clock[agrees]) < 1
        for role, reading in self._readings.items():
            if role == "arrival" or (role == "departure" and "departure_zone" in job.roles) or self._written_in(role):
                continue
            self._zones[role][agrees & ~reading.zones.filled()] = self._place(self.zone)

    def _fill_gaps(self) -> None:
        """Readings that name no zone are on the table's clock."""
        job = self._job
        if self.zone is None:
            return
        for role, places in self._zones.items():
            bare = (places == 0) & np.isfinite(self._readings[role].seconds)
            if bare.any() and job.options.timezone is None:
                if self.zone is UTC and read_name(job.name(role)).has("local"):
                    raise ModelError(
                        f"Column {show(job.name(role))} is in local time, but other times are in UTC. "
                        f"Give the local zone with {spell('timezone')}."
                    )
                message = f"{job.label(role)} names no zone, and is taken as {self.zone}"
                job.note("zone", message, spell("file_timezone"), where=bare, warning=True)
            places[places == 0] = self._place(self.zone)

    def _localise(self, seconds: np.ndarray, places: np.ndarray) -> Instants:
        found = Instants(seconds.copy(), seconds.copy())
        for place, zone in enumerate(self._known[1:], start=1):
            where = (places == place) & np.isfinite(seconds)
            readings = to_timestamps(seconds[where])
            first, second = (
                to_seconds(readings.tz_localize(zone, ambiguous=np.full(len(readings), summer), nonexistent="NaT"))
                for summer in (True, False)
            )
            found.early[where], found.late[where] = np.minimum(first, second), np.maximum(first, second)
        return found


def to_seconds(stamps: pd.DatetimeIndex) -> np.ndarray:
    return np.asarray((stamps - pd.Timestamp(0, tz=stamps.tz)).total_seconds(), dtype=float)


def _clock(seconds: np.ndarray, zone: tzinfo) -> np.ndarray:
    return to_seconds(to_timestamps(seconds, zone).tz_localize(None))
