"""The zone of each clock reading, and the zone in which the result is shown."""

from datetime import UTC, timezone, tzinfo

import numpy as np
import pandas as pd

from mcot_cvx import ModelError
from mcot_cvx.ev.reading.cells import Coded, show
from mcot_cvx.ev.reading.clocks import Clock
from mcot_cvx.ev.reading.names import read_name
from mcot_cvx.ev.reading.table import Job
from mcot_cvx.ev.reading.zones import (
    ALL_YEAR,
    REGIONS,
    SUMMER,
    abbreviations,
    find_zone,
    mentioned_zone,
    site_zone,
    to_clock,
    to_instants,
)

# A region must show this share of the arrivals as the file does. The rest are a charger's clock set late.
_AGREEMENT = 0.99


class Timeline:
    """A reading is in the zone of its own cell, or else of `file_timezone`, the header, the zone column or the site.

    A row's zone is held as its place in a list of the file's zones, where 0 is none.
    """

    def __init__(self, job: Job, clocks: dict[str, Clock]) -> None:
        self._job = job
        self._clocks = clocks
        self._known: list[tzinfo | None] = [None]
        labels = {role: self._labels(role) for role in clocks}
        columns = (*labels.values(), *(clock.zones for clock in clocks.values()))
        self._names_summer = any(str(word).upper() in SUMMER for column in columns for word in column.distinct)
        # The zones of the zone column, and those that the readings are in.
        self._sites = {role: labels[role].map(self._look_up, int) for role in clocks}
        self._zones = {}
        for role, clock in clocks.items():
            stated = self._place(site_zone(job.options.file_timezone))
            header = self._header_zone(role)
            self._zones[role] = clock.zones.map(self._look_up, int)
            bare = self._zones[role] == 0
            self._zones[role][bare] = stated or self._look_up(header) or self._sites[role][bare]
            if not stated and not self._names_summer:
                self._refuse_winter_in_summer(role, clock.zones, ~bare)
                self._refuse_winter_in_summer(
                    role, Coded([header], np.zeros(job.size, int)) if header else labels[role], bare
                )
        # None if nothing names one.
        self.zone = site_zone(job.options.timezone) or self._file_zone()
        self._follow_clock_changes()
        self._fill_gaps()

    def locate(self, role: str, shift: np.ndarray | float = 0) -> np.ndarray:
        """2 × rows: the instants of a moment, as `to_instants` gives them, after `shift` seconds on its clock."""
        return self._localise(self._clocks[role].seconds + shift, self._zones[role])

    def _place(self, zone: tzinfo | None) -> int:
        if zone not in self._known:
            self._known.append(zone)
        return self._known.index(zone)

    def _look_up(self, word: str | None) -> int:
        if word is None:
            return 0
        options = self._job.options
        written = site_zone(options.file_timezone)
        given = written or site_zone(options.timezone)
        own = abbreviations(given).get(word) if given else None
        if own and own != find_zone(word):
            return self._place(own)  # in Shanghai, CST is not Chicago's
        if word.upper() in ALL_YEAR and not self._names_summer:
            return self._place(written or ALL_YEAR[word.upper()])
        return self._place(find_zone(word))

    def _labels(self, role: str) -> Coded[str | None]:
        """The known zones in the column that goes with a moment."""
        job = self._job
        cells = job.cells("departure_zone" if role == "departure" and "departure_zone" in job.roles else "zone")
        labels = cells.apply(lambda cell: str(cell) if find_zone(str(cell)) else None)
        unknown = cells.filled() & ~labels.filled() & ~self._clocks[role].zones.filled()
        job.skip(unknown, lambda i: f"time zone is not known: {show(cells[i])}")
        return labels

    def _header_zone(self, role: str) -> str | None:
        """The zone in the name of a column, or else in that of the arrival."""
        job = self._job
        for source in filter(job.roles.__contains__, (role, f"{role}_time", "arrival", "arrival_time")):
            if word := mentioned_zone(job.name(source)):
                job.note("zone", f"the header gives the zone as {word}", job.options.spell("file_timezone"))
                return word
            if read_name(job.name(source)).has("local"):
                break
        return None

    def _refuse_winter_in_summer(self, role: str, words: Coded[str | None], where: np.ndarray) -> None:
        """In July, "CET" is the local clock to a person, and winter time to a meter."""
        job = self._job
        for word in filter(None, set(words.distinct)):
            region = ALL_YEAR.get(word.upper())
            if region is None or self._known[self._look_up(word)] != region:
                continue
            winter = next(iter(abbreviations(region).values()))
            is_named = words.map(lambda other: other, object) == word
            clock = np.where(where & is_named & job.kept(), self._clocks[role].seconds, np.nan)
            in_summer = np.abs(to_instants(clock, region)[1] - to_instants(clock, winter)[1]) > 0
            if in_summer.any():
                raise ModelError(
                    f"{job.cite(role, in_summer.argmax())} is in summer, so {word} may be the local clock or winter "
                    f"time all year. Give {job.options.either('file_timezone', region.key, str(winter))}."
                )

    def _file_zone(self) -> tzinfo | None:
        job = self._job
        option = job.options.spell("timezone")
        source = self._sites if self._sites["arrival"].any() else self._zones
        counts = pd.Series(np.concatenate([places[job.wanted] for places in source.values()])).value_counts()
        zones = [zone for place in counts.index if (zone := self._known[place])]
        if not zones:
            job.note("zone", "the file names no time zone, so times are its clock readings", option, guess=True)
            return None
        zone = zones[0] if len(zones) == 1 else self._region(source["arrival"], zones)
        if zone is None:
            job.note("zone", "the file has several time zones, so times are shown in UTC", option, warning=True)
            return UTC
        job.note("zone", f"times are shown in {zone}, whose clock agrees with the file's", option)
        return zone

    def _region(self, places: np.ndarray, zones: list[tzinfo]) -> tzinfo | None:
        """A region whose clock shows each arrival as the file does."""
        moments = self.locate("arrival")[0]
        known = np.isfinite(moments) & (places > 0) & self._job.wanted
        shown = moments.copy()
        for zone in zones:
            where = places == self._place(zone)
            shown[where] = to_clock(moments[where], zone)
        for region in (*(zone for zone in zones if not isinstance(zone, timezone)), *REGIONS, *zones):
            if known.any() and np.mean(to_clock(moments[known], region) == shown[known]) >= _AGREEMENT:
                return region
        return None

    def _follow_clock_changes(self) -> None:
        """A row's one offset is that of its arrival. If offsets follow the site's seasons, so do its later times."""
        job = self._job
        sites = self._sites["arrival"]
        offsets = [place for place in np.unique(sites) if isinstance(self._known[place], timezone)]
        if len(offsets) < 2 or self.zone is None or isinstance(self.zone, timezone) or job.options.file_timezone:
            return
        seconds = self._clocks["arrival"].seconds
        shown = to_clock(self._localise(seconds, sites)[0], self.zone)
        agrees = np.isin(sites, offsets) & (np.abs(shown - seconds) < 1)
        for role, clock in self._clocks.items():
            if role != "arrival" and f"{role}_zone" not in job.roles and not self._header_zone(role):
                self._zones[role][agrees & ~clock.zones.filled()] = self._place(self.zone)

    def _fill_gaps(self) -> None:
        """Readings that name no zone are on the site's clock, which only the user or a region in the file can give."""
        job = self._job
        is_site = job.options.timezone is not None or not isinstance(self.zone, timezone)
        for role, places in self._zones.items():
            bare = (places == 0) & np.isfinite(self._clocks[role].seconds) & job.kept()
            if bare.any() and not is_site:
                raise ModelError(
                    f"{job.cite(role, bare.argmax())} names no zone, but other times are in {self.zone}. "
                    f"Give the local zone with {job.options.spell('timezone')}."
                )
            places[places == 0] = self._place(self.zone)

    def _localise(self, seconds: np.ndarray, places: np.ndarray) -> np.ndarray:
        instants = np.array([seconds, seconds])
        for place, zone in enumerate(self._known):
            if zone is not None and zone is not UTC:
                instants[:, places == place] = to_instants(seconds[places == place], zone)
        return instants
