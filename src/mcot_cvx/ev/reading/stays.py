"""When each vehicle came and left, with the times and the stated durations checked against each other."""

from dataclasses import dataclass
from datetime import tzinfo

import numpy as np

from mcot_cvx.ev.reading.cells import show
from mcot_cvx.ev.reading.clock_changes import near_clock_change, over_clock_change
from mcot_cvx.ev.reading.clocks import Readings, read_clocks
from mcot_cvx.ev.reading.durations import Durations, read_durations
from mcot_cvx.ev.reading.instants import Instants, Timeline
from mcot_cvx.ev.reading.job import Job
from mcot_cvx.ev.reading.names import read_name
from mcot_cvx.ev.reading.options import spell

# Times are often cut to the minute, and a charger's clocks differ by as much. The excess absorbs float noise.
_MINUTE = 1 / 60 + 1e-6
_LONGEST_STAY = 366 * 24
# Real vehicles are often full before they leave. In a column that is the stay, only a few bad rows differ from it.
_NEARLY_ALL = 0.95
_FEWEST_ROWS = 3


@dataclass
class Stays:
    # Seconds from 1970: in UTC if there is a zone, otherwise on the clock as it was at arrival.
    arrival: np.ndarray
    departure: np.ndarray
    zone: tzinfo | None
    # The rest are hours.
    connected: np.ndarray
    # The charge time that the file gives, directly or not.
    need: np.ndarray
    # By how much rounding can make a charge time pass the stay.
    slack: float

    @property
    def hours(self) -> np.ndarray:
        return (self.departure - self.arrival) / 3600


def read_stays(job: Job, energy: np.ndarray) -> Stays:
    readings = read_clocks(job)
    timeline = Timeline(job, readings)
    start = timeline.instants("arrival")
    end = Instants(job.unknown(), job.unknown())
    shown = job.unknown()
    if "departure" in readings:
        shown = (timeline.instants("departure").early - start.early) / 3600
    connected = read_durations(job, "connected", shown, energy)
    need = read_durations(job, "need", np.where(np.isnan(shown), connected.hours, shown), energy)
    if _is_charge_time(job, connected, shown):
        connected, need = Durations(job.unknown(), 0.0), connected
    elif _is_charge_end(job, connected, shown):
        timeline.rename("departure", "charge_end")
    if "departure" in readings:
        _add_whole_days(job, timeline, readings["departure"], shown, connected)
        end = timeline.instants("departure")
    arrival, departure = _choose_hours(job, start, end, connected.hours)
    if timeline.zone is None:
        departure = _undo_clock_changes(job, arrival, departure, connected)

    charged, sources = need.hours, {}
    if "charge_end" in readings:
        begun = timeline.instants("charge_start").early if "charge_start" in readings else arrival
        timed = (timeline.instants("charge_end").early - np.where(np.isnan(begun), arrival, begun)) / 3600
        derived = np.isnan(charged) & np.isfinite(timed)
        sources[f"need is the time until {show(job.name('charge_end'))}"] = derived
        charged = np.where(derived, timed, charged)
    departure = _fill_departures(job, arrival, departure, connected.hours, charged)
    stay = (departure - arrival) / 3600
    job.skip(np.isnan(stay), "departure is missing")
    job.skip(stay < 0, lambda i: f"departure is before arrival: by {-stay[i]:.2f} h")
    job.skip(stay == 0, "departure is at the same time as arrival")
    job.skip(stay > _LONGEST_STAY, lambda i: f"stay is over a year: {stay[i] / 24:.0f} days")
    job.skip(connected.hours < 0, lambda i: f"connected time is negative: {connected.hours[i]:g} h")
    job.note("stay", "the stay is over 14 days", where=stay > 14 * 24, warning=True)

    agrees = np.abs(connected.hours - stay) <= _MINUTE + max(connected.rounding, 0.005)
    if "connected" in job.roles:
        message = f"{show(job.name('connected'))} disagrees with the arrival and departure, which are kept"
        differs = np.isfinite(connected.hours) & ~agrees
        job.note("stay", message, spell("columns", key="departure"), where=differs, warning=True)
    if "idle" in job.roles:
        idle = read_durations(job, "idle", stay, energy).hours
        job.skip(idle < 0, lambda i: f"idle time is negative: {idle[i]:g} h")
        derived = np.isnan(charged) & np.isfinite(idle)
        sources[f"need is the stay less {show(job.name('idle'))}"] = derived
        charged = np.where(derived, stay - idle, charged)
    charged = _unless_whole_stay(job, charged, stay, _MINUTE + need.rounding)
    for message, derived in sources.items():
        job.note("charging", message, where=derived & np.isfinite(charged))
    stated = np.where(agrees & (connected.hours > 0), connected.hours, stay)
    return Stays(arrival, departure, timeline.zone, stated, charged, _MINUTE + need.rounding)


def _unless_whole_stay(job: Job, charged: np.ndarray, stay: np.ndarray, margin: float) -> np.ndarray:
    """Some exports call the stay a charging time. Taken at their word, no vehicle could ever wait."""
    known = np.isfinite(charged) & job.kept()
    if known.sum() < _FEWEST_ROWS or job.roles.keys().isdisjoint({"departure", "connected"}):
        return charged
    if np.mean(np.abs(charged - stay)[known] <= margin) < _NEARLY_ALL:
        return charged
    role = next(role for role in ("need", "charge_end", "idle") if role in job.roles)
    # Without a metered energy, power × this time is all that there is.
    asked = role in job.options.columns or job.roles.keys().isdisjoint({"energy", "meter_start"})
    message = f"{show(job.name(role))} only repeats the stay and is not a charging time, "
    message += "so no vehicle can wait" if asked else "so it is not used"
    job.note("charging", message, job.option(role), warning=True)
    if asked:
        return charged
    del job.roles[role]
    return job.unknown()


def _is_charge_time(job: Job, stated: Durations, stay: np.ndarray) -> bool:
    """A plain "Duration" that mostly falls short of the stay is how long the vehicle charged."""
    if "connected" not in job.roles or "connected" in job.options.columns or "need" in job.options.columns:
        return False
    if not job.roles.keys().isdisjoint({"need", "charge_end", "idle"}):
        return False
    if read_name(job.name("connected")).has("connect", "park", "arrive", "total", "session"):
        return False
    gap = (stay - stated.hours)[(stay > 0) & np.isfinite(stated.hours)]
    margin = _MINUTE + stated.rounding
    short = (gap > margin) & (np.abs(gap - 1) > margin)
    if short.sum() < 2 or short.mean() < 0.3 or np.mean(gap < -margin) > 0.1:
        return False
    message = f"{show(job.name('connected'))} is often shorter than the stay, so it is taken as the charge time"
    job.note("columns", message, spell("columns", key="connected"), warning=True)
    job.roles["need"] = job.roles.pop("connected")
    return True


def _is_charge_end(job: Job, stated: Durations, stay: np.ndarray) -> bool:
    """A "Charge end" that the stated duration mostly outlasts is not the departure."""
    if "departure" not in job.roles or "departure" in job.options.columns or "charge_end" in job.roles:
        return False
    name = read_name(job.name("departure"))
    if not (name.has("charge") and name.has("end", "done")) or "departure_time" in job.roles:
        return False
    gap = (stated.hours - stay)[np.isfinite(stated.hours - stay)]
    margin = _MINUTE + stated.rounding
    # A clock change adds an hour, and a departure without a date loses whole days.
    longer = (gap > margin) & (np.abs(gap - 1) > margin) & (np.abs(gap - 24 * np.round(gap / 24)) > margin)
    if not longer.any() or longer.mean() < 0.3:
        return False
    message = f"stays often outlast {show(job.name('departure'))}, so it is taken as the end of charging"
    job.note("columns", message, spell("columns", key="departure"), warning=True)
    job.roles["charge_end"] = job.roles.pop("departure")
    return True


def _add_whole_days(job: Job, timeline: Timeline, end: Readings, stay: np.ndarray, stated: Durations) -> None:
    """A departure that is only a time of day gets its date from the stated duration."""
    days = np.round((stated.hours - stay) / 24)
    later = end.undated & (days > 0) & (np.abs(stated.hours - stay - 24 * days) < 1.1)
    timeline.shift_days("departure", np.where(later, days, 0))
    job.note("dates", "the date of departure follows from the stated duration", where=later)
    if end.undated.any() and "connected" not in job.roles:
        job.note("stay", "departures have no date, so every stay is taken to be under 24 h", guess=True)


def _choose_hours(job: Job, start: Instants, end: Instants, stated: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """In the hour that occurs twice, take what fits the stated duration, or else the first possible."""
    arrivals = np.array([start.early, start.early, start.late, start.late])
    departures = np.array([end.early, end.late, end.early, end.late])
    stays = (departures - arrivals) / 3600
    misfit = np.where(np.isfinite(stated), np.abs(stays - stated), stays <= 0)
    best = np.argmin(np.nan_to_num(misfit), axis=0), np.arange(job.size)
    job.note(
        "zone",
        "a time is in the hour that occurs twice when clocks go back, and the first possible one is taken",
        where=((start.late > start.early) | (end.late > end.early)) & np.isnan(stated + end.early),
        warning=True,
    )
    return arrivals[best], departures[best]


def _undo_clock_changes(job: Job, arrival: np.ndarray, departure: np.ndarray, stated: Durations) -> np.ndarray:
    """With no zone to go by, only a stated duration reveals that the clock moved during a stay."""
    gap = stated.hours - (departure - arrival) / 3600
    moved = (np.abs(np.abs(gap) - 1) <= _MINUTE + stated.rounding) & near_clock_change(arrival, departure)
    job.note(
        "stay",
        "the stated duration shows a clock change, so departure is given on the clock as it was at arrival",
        spell("timezone"),
        where=moved,
        guess=True,
    )
    job.note(
        "stay",
        "the stay spans a night when European or North American clocks change, and may be an hour out",
        spell("timezone"),
        where=np.isnan(stated.hours) & over_clock_change(arrival, departure),
        warning=True,
    )
    return np.where(moved, departure + 3600 * np.sign(gap), departure)


def _fill_departures(
    job: Job, arrival: np.ndarray, departure: np.ndarray, connected: np.ndarray, need: np.ndarray
) -> np.ndarray:
    option = spell("columns", key="departure")
    if job.roles.keys().isdisjoint({"departure", "connected"}):
        message = "the file gives no departure, so vehicles are taken to leave when charging ends"
        job.note("stay", message, option, warning=True)
        return arrival + np.round(need * 3600, 3)
    # A stay of some seconds vanishes from times that are cut to the minute.
    derived = (np.isnan(departure) & np.isfinite(connected)) | (
        (departure == arrival) & (connected > 0) & (connected <= _MINUTE)
    )
    job.note("stay", "departure is arrival plus the stated duration", option, where=derived)
    return np.where(derived, arrival + np.round(connected * 3600, 3), departure)
