"""From clock readings to instants, and the zone in which the table shows them."""

from collections import Counter
from dataclasses import dataclass
from datetime import UTC, timezone, tzinfo

import numpy as np
import pandas as pd

from mcot_cvx import ModelError
from mcot_cvx.ev.reading.cells import show
from mcot_cvx.ev.reading.clocks import Readings
from mcot_cvx.ev.reading.job import Job
from mcot_cvx.ev.reading.names import read_name
from mcot_cvx.ev.reading.options import spell
from mcot_cvx.ev.reading.stamps import DAY
from mcot_cvx.ev.reading.zones import ALL_YEAR, REGIONS, SUMMER, find_zone, fixed, mentioned_zone, site_zone

Zones = list[tzinfo | None]


@dataclass
class Instants:
    """Seconds from 1970. The two differ only in the hour that occurs twice when clocks go back."""

    early: np.ndarray
    late: np.ndarray


def to_timestamps(seconds: np.ndarray, zone: tzinfo | None = None) -> pd.DatetimeIndex:
    stamps = pd.DatetimeIndex(np.round(seconds * 1e3).astype("int64").astype("datetime64[ms]")).as_unit("us")
    return stamps if zone is None else stamps.tz_localize(UTC).tz_convert(zone)


class Timeline:
    """The zone of every reading, and the zone of the table (None if nothing names one)."""

    def __init__(self, job: Job, readings: dict[str, Readings]) -> None:
        self._job = job
        self._readings = readings
        labels = {role: self._labels(role) for role in readings}
        words = {word for role in readings for word in {*labels[role], *readings[role].zones} if word}
        # Where summer time is named, its winter twin means winter time; otherwise it means the region.
        loose = {} if any(word.upper() in SUMMER for word in words) else ALL_YEAR
        lookup = {word: loose.get(word.upper()) or find_zone(word) for word in words}
        for word in sorted(word for word in words if word.upper() in loose):
            job.note("zone", f"{word} is taken as {lookup[word]}, with its summer time", spell("timezone"), guess=True)
        self._sites = {role: [lookup[word] if word else None for word in labels[role]] for role in readings}
        self._zones: dict[str, Zones] = {}
        for role, reading in readings.items():
            written = self._written_in(role)
            self._zones[role] = [
                lookup[own] if own else written or site
                for own, site in zip(reading.zones, self._sites[role], strict=True)
            ]
        self.zone = self._table_zone()
        self._follow_clock_changes()
        self._fill_gaps()

    def instants(self, role: str) -> Instants:
        seconds = self._readings[role].seconds
        found = _localise(seconds, self._zones[role])
        self._job.skip(
            np.isfinite(seconds) & np.isnan(found.early),
            lambda i: f"{role.replace('_', ' ')} is in the hour that clocks skip: {show(self._job.cells(role)[i])}",
        )
        return found

    def shift_days(self, role: str, days: np.ndarray) -> None:
        self._readings[role].seconds += days * DAY

    def rename(self, role: str, other: str) -> None:
        self._readings[other], self._zones[other] = self._readings.pop(role), self._zones.pop(role)

    def _labels(self, role: str) -> list[str | None]:
        """The cells of the zone column that goes with a moment."""
        job = self._job
        column = "departure_zone" if role == "departure" and "departure_zone" in job.roles else "zone"
        if column not in job.roles:
            return [None] * job.size
        labels = [None if cell is None else str(cell) for cell in job.cells(column)]
        unknown = [bool(label and find_zone(label) is None) for label in labels]
        bare = np.array([zone is None for zone in self._readings[role].zones])
        job.skip(np.array(unknown) & bare, lambda i: f"time zone is not known: {show(labels[i])}")
        return [None if bad else label for label, bad in zip(labels, unknown, strict=True)]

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
        source = self._sites if any(self._sites["arrival"]) else self._zones
        counts = Counter(zone for zones in source.values() for zone in zones if zone)
        if not counts:
            job.note("zone", "the file names no time zone, so times are its clock readings", option, guess=True)
            return None
        zone = counts.most_common(1)[0][0]
        if len(counts) == 1:
            zone = self._typed_zone() or zone
            job.note("zone", f"times are shown in {zone}, the file's zone", option)
        elif region := self._typed_zone() or self._region(source["arrival"], counts):
            zone = region
            job.note("zone", f"times are shown in {zone}, whose clock agrees with the file's offsets", option)
        else:
            zone = UTC
            job.note("zone", "the file has several time zones, so times are shown in UTC", option, warning=True)
        return zone

    def _typed_zone(self) -> tzinfo | None:
        """The region that a Parquet column of timestamps carries."""
        first = next(filter(None, self._job.cells("arrival")), None)
        name = str(getattr(first, "tzinfo", None))
        return find_zone(name) if "/" in name and "zone" not in self._job.roles else None

    def _region(self, zones: Zones, counts: Counter[tzinfo]) -> tzinfo | None:
        """A region whose clock shows each arrival as the file does."""
        moments = _localise(self._readings["arrival"].seconds, self._zones["arrival"]).early
        known = np.isfinite(moments) & np.array([zone is not None for zone in zones])
        shown = np.full(len(zones), np.nan)
        for zone in counts:
            where = known & np.array([each == zone for each in zones])
            shown[where] = _clock(moments[where], zone)
        named = [zone for zone, _ in counts.most_common() if not isinstance(zone, timezone)]
        offsets = set(np.round(shown[known] - moments[known]).tolist())
        for region in (*named, *REGIONS):
            if known.any() and np.mean(_clock(moments[known], region) == shown[known]) >= 0.99:
                return region
        return fixed(offsets.pop()) if len(offsets) == 1 else None

    def _follow_clock_changes(self) -> None:
        """A row's one offset is that of its arrival. If offsets follow the site's seasons, so do its later times."""
        job, sites = self._job, self._sites["arrival"]
        offsets = {site for site in sites if isinstance(site, timezone)}
        if len(offsets) < 2 or self.zone is None or isinstance(self.zone, timezone):
            return
        clock = self._readings["arrival"].seconds
        moments = _localise(clock, sites).early
        agrees = np.isfinite(moments)
        agrees[agrees] = np.abs(_clock(moments[agrees], self.zone) - clock[agrees]) < 1
        for role, reading in self._readings.items():
            if role == "arrival" or (role == "departure" and "departure_zone" in job.roles) or self._written_in(role):
                continue
            for i in np.flatnonzero(agrees).tolist():
                if sites[i] in offsets and not reading.zones[i]:
                    self._zones[role][i] = self.zone

    def _fill_gaps(self) -> None:
        """Readings that name no zone are on the table's clock."""
        job = self._job
        if self.zone is None:
            return
        for role, zones in self._zones.items():
            bare = np.array([zone is None for zone in zones]) & np.isfinite(self._readings[role].seconds)
            if bare.any() and job.options.timezone is None:
                if self.zone is UTC and read_name(job.name(role)).has("local"):
                    raise ModelError(
                        f"Column {show(job.name(role))} is in local time, but other times are in UTC. "
                        f"Give the local zone with {spell('timezone')}."
                    )
                message = f"{role.replace('_', ' ')} names no zone, and is taken as {self.zone}"
                job.note("zone", message, spell("file_timezone"), where=bare, warning=True)
            self._zones[role] = [zone or self.zone for zone in zones]


def _localise(seconds: np.ndarray, zones: Zones) -> Instants:
    found = Instants(seconds.copy(), seconds.copy())
    groups: dict[tzinfo, list[int]] = {}
    for position in np.flatnonzero(np.isfinite(seconds)).tolist():
        if (zone := zones[position]) is not None:
            groups.setdefault(zone, []).append(position)
    for zone, positions in groups.items():
        readings = to_timestamps(seconds[positions])
        both = [
            _seconds(readings.tz_localize(zone, ambiguous=np.full(len(readings), summer), nonexistent="NaT"))
            for summer in (True, False)
        ]
        found.early[positions], found.late[positions] = np.minimum(*both), np.maximum(*both)
    return found


def _seconds(stamps: pd.DatetimeIndex) -> np.ndarray:
    return np.asarray((stamps - pd.Timestamp(0, tz=stamps.tz)).total_seconds(), dtype=float)


def _clock(seconds: np.ndarray, zone: tzinfo) -> np.ndarray:
    return _seconds(to_timestamps(seconds, zone).tz_localize(None))
