"""Energy, power and need: completing those that a file leaves out, and refusing those that cannot be."""

import numpy as np

from mcot_cvx.ev.reading.job import Job
from mcot_cvx.ev.reading.options import MAX_ENERGY, MAX_POWER, spell
from mcot_cvx.ev.reading.stays import Stays

# One phase at 32 A, the commonest AC charger.
DEFAULT_POWER = 7.4
# A stated power is sampled or nominal, so the energy may pass power × time a little without being wrong.
_METER_ERROR = 1.05
_BEYOND_DOUBT = 1.5


def complete(
    job: Job, stays: Stays, energy: np.ndarray, power: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Energy, power and need for every row that is kept. Stated values are never changed."""
    stay, need = stays.hours, stays.need
    if job.roles.keys().isdisjoint({"energy", "meter_start"}):
        job.note("charging", "energy is power × need", spell("columns", key="energy"), warning=True)
        energy = power * need
    _skip_impossible(job, stays, energy, power)
    kept = job.kept()
    stay, need, energy, power = (np.where(kept, values, np.nan) for values in (stay, need, energy, power))
    job.note(
        "charging",
        "the charge time passes the stay by no more than the file's rounding, and is kept as stated",
        where=need > stay + 1e-6,
    )
    job.note(
        "charging",
        "the energy is over 5% more than power × need; all three are kept as stated",
        where=energy > _METER_ERROR * power * (need + stays.slack),
    )

    from_need = np.isnan(power) & np.isfinite(need)
    job.note("charging", "power is energy / need", spell("columns", key="power"), where=from_need)
    from_power = np.isfinite(power) & np.isnan(need)
    job.note("charging", "need is energy / power", spell("columns", key="need"), where=from_power)
    job.note(
        "charging",
        "energy / power passes the stay within the meter's error, so need is the whole stay",
        where=from_power & (energy / power > stay + 1e-6),
    )
    power = _assume_power(job, np.where(from_need, energy / need, power), energy / stay)
    job.skip(power > MAX_POWER, lambda i: f"energy takes an impossible power: {power[i]:.0f} kW")
    return energy, power, np.where(np.isnan(need), np.minimum(energy / power, stay), need)


def _skip_impossible(job: Job, stays: Stays, energy: np.ndarray, power: np.ndarray) -> None:
    stay, need = stays.hours, stays.need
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
        need > stay + stays.slack,
        lambda i: f"charge time is longer than the stay: {need[i]:.2f} h in {stay[i]:.2f} h",
    )
    # Without a charge time the need comes from the power, which must then really fit the stay.
    allowance = np.where(np.isnan(need), _METER_ERROR, _BEYOND_DOUBT)
    job.skip(
        energy > allowance * power * (stay + stays.slack),
        lambda i: f"energy cannot be delivered in the stay: {energy[i]:g} kWh at {power[i]:g} kW in {stay[i]:.2f} h",
    )


def _assume_power(job: Job, power: np.ndarray, least: np.ndarray) -> np.ndarray:
    """Give a power to the rows that have neither one nor a charge time."""
    unknown = np.isnan(power)
    if job.options.default_power is not None:
        assumed, source = float(job.options.default_power), "as asked"
    elif unknown.all():
        assumed, source = DEFAULT_POWER, "the default"
    else:
        assumed, source = float(np.median(power[~unknown])), "the median of the other rows"
    option = spell("default_power")
    job.note(
        "charging",
        f"with no power or charge time, power is taken as {assumed:.3g} kW ({source}) and need follows",
        option,
        where=unknown & (least <= assumed),
        warning=job.options.default_power is None,
    )
    job.note(
        "charging",
        f"an assumed {assumed:.3g} kW would not deliver the energy in time, so power is energy / stay",
        option,
        where=unknown & (least > assumed),
        guess=True,
    )
    return np.where(unknown, np.maximum(assumed, least), power)
