"""When each vehicle came and left and how it charged: what the file states, checked against itself and completed."""

from dataclasses import dataclass
from datetime import tzinfo
from zoneinfo import ZoneInfo

import numpy as np

from mcot_cvx import ModelError
from mcot_cvx.ev.reading.cells import show
from mcot_cvx.ev.reading.clocks import read_clocks
from mcot_cvx.ev.reading.names import read_name
from mcot_cvx.ev.reading.options import MAX_ENERGY, MAX_POWER
from mcot_cvx.ev.reading.table import Job
from mcot_cvx.ev.reading.timeline import Timeline
from mcot_cvx.ev.reading.units import BEYOND_DOUBT, MINUTE, read_measurements, rounding
from mcot_cvx.ev.reading.zones import DAY, to_instants, to_timestamps

# One phase at 32 A, the commonest AC charger.
_DEFAULT_POWER = 7.4
# A stated power is sampled or nominal, so the energy may pass power × time a little without being wrong.
_METER_ERROR = 1.05
# A duration is the charge time if the energy is usually this share of power × duration. Charging tapers at its end.
_FULL_POWER = 0.8
_LONGEST_STAY = 366 * 24
# Real vehicles are often full before they leave. In a column that is the stay, only a few bad rows differ from it.
_NEARLY_ALL = 0.95
_FEWEST_ROWS = 3
# A column means something other than it seemed to if this share of the rows says so.
_OFTEN = 0.3
# Clocks change with one of these in Europe and North America.
_SEASONAL = (ZoneInfo("Europe/Brussels"), ZoneInfo("America/New_York"))
# Elsewhere, and in files whose years were moved, they change on other nights of these months.
_CHANGING_MONTHS = (3, 4, 9, 10, 11)


@dataclass
class Stays:
    # Seconds from 1970: in UTC if there is a zone, otherwise on the clock as it was at arrival.
    arrival: np.ndarray
    departure: np.ndarray
    zone: tzinfo | None
    # In hours, kWh and kW.
    connected: np.ndarray
    need: np.ndarray
    energy: np.ndarray
    power: np.ndarray

    @property
    def hours(self) -> np.ndarray:
        return (self.departure - self.arrival) / 3600


def read_stays(job: Job) -> Stays:
    clocks = read_clocks(job)
    timeline = Timeline(job, clocks)
    times = {role: timeline.locate(role) for role in clocks}
    for role, instants in times.items():
        is_skipped = np.isfinite(clocks[role].seconds) & np.isnan(instants[0])
        _skip_cell(job, role, is_skipped, "is in the hour that clocks skip")
    unknown = np.array([job.unknown()] * 2)
    shown = (times.get("departure", unknown)[0] - times["arrival"][0]) / 3600
    undated = clocks["departure"].undated if "departure" in clocks else np.zeros(job.size, dtype=bool)
    stated = read_measurements(job, shown, undated)
    if _is_charge_time(job, stated, shown):
        stated |= {"need": stated["connected"], "connected": job.unknown()}
    elif _is_charge_end(job, stated["connected"], shown):
        times["charge_end"] = times.pop("departure")
    connected = stated["connected"]
    if "departure" in times and undated.any():
        days = np.round((connected - shown) / 24)
        later = undated & (days > 0) & (np.abs(connected - shown - 24 * days) < 1.1)
        times["departure"] = timeline.locate("departure", np.where(later, days * DAY, 0))
        job.note("dates", "the date of departure follows from the stated duration", where=later)
        message = "the departure has no date, so the stay is under 24 h"
        job.note("stay", message, where=undated & np.isnan(connected), guess=True)
    arrival, departure = _choose_hours(job, times["arrival"], times.get("departure", unknown), connected)
    if timeline.zone is None:
        departure = _undo_clock_changes(job, arrival, departure, connected)

    need = stated["need"]
    if "charge_end" in times:
        begun = times.get("charge_start", unknown)[0]
        timed = (times["charge_end"][0] - np.where(np.isnan(begun), arrival, begun)) / 3600
        need = _fill(job, need, timed, f"need is the time until {show(job.name('charge_end'))}")
    departure = _fill_departures(job, arrival, departure, connected, need)
    stay = (departure - arrival) / 3600
    job.skip(np.isnan(stay), "departure is missing")
    job.skip(stay < 0, lambda i: f"departure is before arrival: by {-stay[i]:.2f} h")
    job.skip(stay == 0, "departure is at the same time as arrival")
    job.skip(stay > _LONGEST_STAY, lambda i: f"stay is over a year: {stay[i] / 24:.0f} days")
    job.note("stay", "the stay is over 14 days", where=stay > 14 * 24, warning=True)
    if "idle" in job.roles:
        job.skip(stated["idle"] < 0, lambda i: f"idle time is negative: {stated['idle'][i]:g} h")
        need = _fill(job, need, stay - stated["idle"], f"need is the stay less {show(job.name('idle'))}")
    connected = _check_connected(job, connected, stay)
    stays = Stays(arrival, departure, timeline.zone, connected, need, stated["energy"], stated["power"])
    slack = MINUTE + rounding(stated["need"])
    _refuse_whole_stay(job, stays, slack)
    _complete(job, stays, slack)
    return stays


def _skip_cell(job: Job, role: str, where: np.ndarray, fault: str) -> None:
    job.skip(where, lambda i: f"{job.label(role)} {fault}: {show(job.cells(role)[i])}")


def _fill(job: Job, values: np.ndarray, derived: np.ndarray, message: str) -> np.ndarray:
    where = np.isnan(values) & np.isfinite(derived)
    job.note("charging", message, where=where)
    return np.where(where, derived, values)


def _is_at_full_power(energy: np.ndarray, power: np.ndarray, hours: np.ndarray) -> bool:
    known = (energy > 0) & (power * hours > 0)
    return bool(known.any() and np.median(energy[known] / (power * hours)[known]) >= _FULL_POWER)


def _is_charge_time(job: Job, stated: dict[str, np.ndarray], stay: np.ndarray) -> bool:
    """Whether a plain "Duration" that often falls short of the stay is how long the vehicle charged."""
    if "connected" not in job.roles or not job.options.columns.keys().isdisjoint({"connected", "need"}):
        return False
    title = job.name("connected")
    is_named = read_name(title).has("connect", "park", "arrive", "total", "session")
    if is_named or not job.roles.keys().isdisjoint({"need", "charge_end", "idle"}):
        return False
    hours = stated["connected"]
    gap = (stay - hours)[(stay > 0) & np.isfinite(hours)]
    margin = MINUTE + rounding(hours)
    short = (gap > margin) & (np.abs(gap - 1) > margin)
    if short.sum() < 2 or short.mean() < _OFTEN or np.mean(gap < -margin) > 0.1:
        return False
    if not _is_at_full_power(stated["energy"], stated["power"], hours):
        raise ModelError(
            f"Column {show(title)} is often shorter than the stay. If it is the charge time, give "
            f"{job.option('need', title)}. Otherwise leave it out with {job.option('connected', None)}."
        )
    job.note("columns", f"{show(title)} is the charge time, as energy and power agree", job.option("connected"))
    job.roles["need"] = job.roles.pop("connected")
    return True


def _is_charge_end(job: Job, connected: np.ndarray, stay: np.ndarray) -> bool:
    """Whether a "Charge end" that the stated duration often outlasts means what it says, and is not the departure."""
    if "departure" not in job.roles or "departure" in job.options.columns or "charge_end" in job.roles:
        return False
    name = read_name(job.name("departure"))
    if not (name.has("charge") and name.has("end", "done")) or "departure_time" in job.roles:
        return False
    gap = (connected - stay)[np.isfinite(connected - stay)]
    margin = MINUTE + rounding(connected)
    # A clock change adds an hour, and a departure without a date loses whole days.
    longer = (gap > margin) & (np.abs(gap - 1) > margin) & (np.abs(gap - 24 * np.round(gap / 24)) > margin)
    if not longer.any() or longer.mean() < _OFTEN:
        return False
    message = f"stays outlast {show(job.name('departure'))}, so it is the end of charging"
    job.note("columns", message, job.option("departure"))
    job.roles["charge_end"] = job.roles.pop("departure")
    return True


def _choose_hours(job: Job, start: np.ndarray, end: np.ndarray, stated: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """In the hour that occurs twice, take what fits the stated duration, or else the time that is sure to be there."""
    arrivals = start[[1, 0, 1, 0]]
    departures = end[[0, 0, 1, 1]]
    stays = (departures - arrivals) / 3600
    misfit = np.where(np.isfinite(stated), np.abs(stays - stated), stays <= 0)
    best = np.argmin(np.nan_to_num(misfit), axis=0), np.arange(job.size)
    job.note(
        "zone",
        "a time is in the hour that occurs twice when clocks go back, and the shorter stay is taken",
        where=((start[1] > start[0]) | (end[1] > end[0])) & np.isnan(stated + end[0]),
        warning=True,
    )
    return arrivals[best], departures[best]


def _undo_clock_changes(job: Job, arrival: np.ndarray, departure: np.ndarray, stated: np.ndarray) -> np.ndarray:
    """With no zone to go by, only a stated duration tells whether the clock moved during a stay."""
    option = job.options.spell("timezone")
    unsure = np.isnan(stated) & (departure > arrival) & job.kept()
    start = arrival[unsure]
    end = departure[unsure]
    lengths = [to_instants(end, region)[1] - to_instants(start, region)[0] for region in _SEASONAL]
    unsure[unsure] = (np.abs(lengths - (end - start)) > 1).any(axis=0)
    if unsure.any():
        raise ModelError(
            f"The stay from {job.cite('arrival', unsure.argmax())} spans a night when European or North American "
            f"clocks change, so its length depends on the time zone. Give the site's with {option}."
        )
    gap = stated - (departure - arrival) / 3600
    moved = np.abs(np.abs(gap) - 1) <= MINUTE + rounding(stated)
    moved &= (departure - 3600) // DAY > (arrival - 4 * 3600) // DAY  # it takes in the hours from 01:00 to 04:00
    moved &= np.isin(to_timestamps(np.where(moved, departure, 0)).month, _CHANGING_MONTHS)
    message = "the stated duration shows a clock change, so departure is given on the clock as it was at arrival"
    job.note("stay", message, option, where=moved)
    return np.where(moved, departure + 3600 * np.sign(gap), departure)


def _fill_departures(
    job: Job, arrival: np.ndarray, departure: np.ndarray, connected: np.ndarray, need: np.ndarray
) -> np.ndarray:
    option = job.option("departure")
    if job.roles.keys().isdisjoint({"departure", "connected"}):
        message = "the file gives no departure, so vehicles are taken to leave when charging ends"
        job.note("stay", message, option, warning=True)
        return arrival + np.round(need * 3600, 3)
    # A stay of some seconds vanishes from times that are cut to the minute.
    derived = (np.isnan(departure) & np.isfinite(connected)) | (
        (departure == arrival) & (connected > 0) & (connected <= MINUTE)
    )
    job.note("stay", "departure is arrival plus the stated duration", option, where=derived)
    return np.where(derived, arrival + np.round(connected * 3600, 3), departure)


def _check_connected(job: Job, connected: np.ndarray, stay: np.ndarray) -> np.ndarray:
    """The stated time plugged in where it agrees with the times, and otherwise theirs."""
    if "connected" not in job.roles:
        return stay
    job.skip(connected < 0, lambda i: f"connected time is negative: {connected[i]:g} h")
    known = np.isfinite(connected) & job.kept()
    differs = known & (np.abs(connected - stay) > MINUTE + max(rounding(connected), 0.005))
    message = f"{show(job.name('connected'))} disagrees with the arrival and departure"
    is_far = differs & (np.abs(connected - stay) > 0.1 * stay)
    if 2 * is_far.sum() > known.sum() and "departure" not in job.options.columns:
        raise ModelError(
            f"Column {message} in most rows, such as {job.cite('connected', is_far.argmax())}. Leave one out with "
            f"{job.option('connected', None)} or {job.option('departure', None)}."
        )
    job.note("stay", f"{message}, which are kept", job.option("departure"), where=differs, warning=True)
    return np.where(~differs & (connected > 0), connected, stay)


def _refuse_whole_stay(job: Job, stays: Stays, slack: float) -> None:
    """Some exports call the stay a charging time. Taken at their word, no vehicle could ever wait."""
    known = np.isfinite(stays.need) & job.kept()
    if known.sum() < _FEWEST_ROWS or job.roles.keys().isdisjoint({"departure", "connected"}):
        return
    role = next(role for role in ("need", "charge_end", "idle") if role in job.roles)
    if role in job.options.columns or np.mean(np.abs(stays.need - stays.hours)[known] <= slack) < _NEARLY_ALL:
        return
    if not _is_at_full_power(stays.energy, stays.power, stays.need):
        raise ModelError(
            f"By column {show(job.name(role))}, every vehicle charges for its whole stay. If it only repeats the "
            f"stay, leave it out with {job.option(role, None)}. If it is true, give {job.option(role, job.name(role))}."
        )


def _complete(job: Job, stays: Stays, slack: float) -> None:
    """Fill in the energy, power and need of every row that is kept. Stated values are never changed."""
    if job.roles.keys().isdisjoint({"energy", "meter_start"}):
        if read_name(job.name("power")).has("max", "thing") and "energy" not in job.options.columns:
            raise ModelError(
                f"No column was recognised as the energy, and {show(job.name('power'))} only bounds it. Name one with "
                f"{job.option('energy')}, or give {job.option('energy', None)} if it is power × charge time."
            )
        stays.energy = _fill(job, stays.energy, stays.power * stays.need, "energy is power × need")
    _skip_impossible(job, stays, slack)
    kept = job.kept()
    stay, need, energy, power = (
        np.where(kept, each, np.nan) for each in (stays.hours, stays.need, stays.energy, stays.power)
    )
    message = "the charge time passes the stay by no more than the file's rounding, and is kept as stated"
    job.note("charging", message, where=need > stay + 1e-6)
    message = "the energy is over 5% more than power × need; all three are kept as stated"
    job.note("charging", message, where=energy > _METER_ERROR * power * (need + slack))
    need = _fill(job, need, np.minimum(energy / power, stay), "need is energy / power, and at most the stay")
    power = _assume_power(job, _fill(job, power, energy / need, "power is energy / need"), energy / stay)
    job.skip(power > MAX_POWER, lambda i: f"energy takes an impossible power: {power[i]:.0f} kW")
    stays.power = power
    stays.need = np.where(np.isnan(need), np.minimum(energy / power, stay), need)


def _skip_impossible(job: Job, stays: Stays, slack: float) -> None:
    stay = stays.hours
    need = stays.need
    energy = stays.energy
    power = stays.power
    job.skip(need < 0, lambda i: f"charge time is negative: {need[i]:g} h")
    job.skip(np.isnan(energy), "energy is missing")
    job.skip(energy < 0, lambda i: f"energy is negative: {energy[i]:g} kWh")
    job.skip(energy == 0, "energy is zero")
    job.skip(energy > MAX_ENERGY, lambda i: f"energy is more than any vehicle takes: {energy[i]:g} kWh")
    job.skip(power < 0, lambda i: f"power is negative: {power[i]:g} kW")
    job.skip(power == 0, lambda i: f"power is zero, yet energy was delivered: {energy[i]:g} kWh")
    job.skip(power > MAX_POWER, lambda i: f"power is more than any charger gives: {power[i]:g} kW")
    job.skip(need == 0, lambda i: f"charge time is zero, yet energy was delivered: {energy[i]:g} kWh")
    job.skip(
        need > stay + slack,
        lambda i: f"charge time is longer than the stay: {need[i]:.2f} h in {stay[i]:.2f} h",
    )
    # Without a charge time the need comes from the power, which must then really fit the stay.
    allowance = np.where(np.isnan(need), _METER_ERROR, BEYOND_DOUBT)
    job.skip(
        energy > allowance * power * (stay + slack),
        lambda i: f"energy cannot be delivered in the stay: {energy[i]:g} kWh at {power[i]:g} kW in {stay[i]:.2f} h",
    )


def _assume_power(job: Job, power: np.ndarray, least: np.ndarray) -> np.ndarray:
    """Give a power to the rows that have neither one nor a charge time."""
    unknown = np.isnan(power)
    option = job.options.spell("default_power")
    is_default = job.options.default_power is None
    assumed = job.options.default_power or _DEFAULT_POWER
    source = "the default of --default-power" if is_default else "as asked"
    if is_default and not unknown.all():
        assumed = float(np.median(power[~unknown]))
        source = f"the median of the other rows, which is {source}"
    job.note(
        "charging",
        f"with no power or charge time, power is taken as {assumed:.3g} kW ({source}) and need follows",
        option,
        where=unknown & (least <= assumed),
        warning=is_default,
        guess=is_default,
    )
    job.note(
        "charging",
        f"an assumed {assumed:.3g} kW would not deliver the energy in time, so power is energy / stay",
        option,
        where=unknown & (least > assumed),
        guess=True,
    )
    return np.where(unknown, np.maximum(assumed, least), power)
