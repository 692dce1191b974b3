"""The schedule that follows from setpoints, measured at every instant."""

import numpy as np
import pandas as pd

from mcot_cvx.ev.checks import Array
from mcot_cvx.ev.clock import timestamps
from mcot_cvx.ev.flexible.stays import SECOND, Setpoints, Stays
from mcot_cvx.ev.flexible.supply import Supply
from mcot_cvx.ev.schedule import ROUNDING, Schedule, Summary, stamped
from mcot_cvx.ev.slots import NOISE

_BURST_SECONDS = 4  # a burst at the least power ends on a whole second, and a vehicle seldom has more than one


def unnoticed(supply: Supply) -> float:
    """The kWh by which a vehicle may be short and still count as filled."""
    return ROUNDING + _BURST_SECONDS * SECOND * supply.min_power


def span_of(stays: Stays, supply: Supply) -> tuple[float, float]:
    """From midnight, or the first arrival if a series begins later than midnight, until the last vehicle leaves."""
    first = float(stays.arrival.min()) if len(stays) else 0.0
    end = max(float(stays.departure.max(initial=0)), first + SECOND)
    supply.require(first, end)
    return (0.0 if supply.known_until(0.0, end) == end else first), end


def schedule_of(labels: pd.DataFrame, stays: Stays, found: Setpoints, supply: Supply) -> Schedule:
    """`labels` has each vehicle's ``session`` and, where they are known, its charger and timestamps."""
    found = found.merged()
    on_arrival = stays.on_arrival()
    steps = _steps(stays, found, on_arrival, supply)
    delivered = np.minimum(found.energy(len(stays)), stays.energy)
    shortfall = np.where(stays.energy - delivered > unnoticed(supply), stays.energy - delivered, 0.0)
    start, end = np.full((2, len(stays)), np.nan)
    np.fmin.at(start, found.vehicle, found.start)
    np.fmax.at(end, found.vehicle, found.end)
    times = {"arrival": stays.arrival, "departure": stays.departure, "need": stays.need, "power": stays.power}
    table = pd.DataFrame({"session": labels["session"].to_numpy(), **times, "start": start})
    table = stamped(table, labels.assign(charger=labels.get("charger")), end, supply.midnight)
    table = table.assign(energy=stays.energy, delivered=delivered.round(6), shortfall=shortfall.round(6))

    edges = {"from": found.start, "to": found.end}
    dated = edges if supply.midnight is None else {name: timestamps(at, supply.midnight) for name, at in edges.items()}
    names = {name: table[name].to_numpy()[found.vehicle] for name in ("session", "charger")}
    power = pd.DataFrame(names | dated | {"kw": found.kw})

    load = _by_slot(steps, supply.slot)
    delay = 60 * np.maximum(end - stays.arrival - stays.need, 0)[(shortfall == 0) & ~np.isnan(end)]
    hours = steps["to"] - steps["from"]
    over = (steps["load"] - steps["cap"]).where(lambda kw: kw > NOISE, 0.0)
    summary = Summary(
        vehicles=len(stays),
        served=int((shortfall == 0).sum()),
        rejected=0,
        energy_kwh=float(delivered.sum()),
        cap_kw=float(steps["cap"].max()),
        peak_kw=float(steps["load"].max()),
        peak_on_arrival_kw=float(steps["on_arrival"].max()),
        over_cap_kwh=float(over @ hours),
        over_cap_hours=float(hours[over > 0].sum()),
        firm_over_cap_kwh=float((steps["base"] - steps["cap"]).clip(lower=0)[over > 0] @ hours[over > 0]),
        ramp_kw_per_h=None,
        steepest_kw_per_h=float(np.abs(np.diff(load["load"])).max(initial=0) / supply.slot),
        over_ramp_slots=0,
        mean_delay_minutes=float(delay.mean()) if len(delay) else 0.0,
        longest_delay_minutes=float(delay.max(initial=0)),
        within_limits=not over.any(),
        shortfall_kwh=float(shortfall.sum()),
        unreachable_kwh=float(np.where(stays.power < supply.min_power, shortfall, _beyond(stays, shortfall)).sum()),
        energy_on_arrival_kwh=float(stays.deliverable.sum()),
        carry_over_cut_kwh=0.0,
        **_bills(steps, supply),
    )
    unmanaged = load.pop("on_arrival")
    if not supply.has_tariff:
        steps = steps.drop(columns="price")
        load = load.drop(columns="price")
    return Schedule(table, load, unmanaged, summary, 60 * supply.slot, None, power, steps, supply.midnight)


def _beyond(stays: Stays, shortfall: Array) -> Array:
    return np.minimum(stays.energy - stays.deliverable, shortfall)


def _steps(stays: Stays, found: Setpoints, on_arrival: Setpoints, supply: Supply) -> pd.DataFrame:
    """Intervals in which nothing changes, none of them across the edge of a slot."""
    start, end = span_of(stays, supply)
    changes = (supply.changes(start, end), supply.slot_edges(start, end))
    edges = np.unique(
        np.concatenate([[start, end], *changes, found.start, found.end, on_arrival.start, on_arrival.end])
    )
    times = edges[:-1]
    site = supply.at(times)
    loads = {"base": site.base, "load": site.base + found.load(times), "on_arrival": site.base + on_arrival.load(times)}
    others = {"cap": site.cap, "price": site.price}
    return pd.DataFrame({"from": times, "to": edges[1:]} | loads | others)


def _by_slot(steps: pd.DataFrame, slot: float) -> pd.DataFrame:
    number = ((steps["from"] + SECOND * (1 - NOISE)) // slot).astype(int)
    hours = steps["to"] - steps["from"]
    sums = steps[["base", "load", "on_arrival", "price"]].mul(hours, axis=0).groupby(number).sum()
    slots = steps.groupby(number)
    covered = hours.groupby(number).sum()
    # The first and last slots may be covered in part. No vehicle draws in the rest, and the base load goes on.
    base = sums["base"] / covered
    means = {name: base + (sums[name] - sums["base"]) / slot for name in ("load", "on_arrival")}
    others = {"peak": slots["load"].max(), "cap": slots["cap"].min(), "price": sums["price"] / covered}
    return pd.DataFrame({"time": slot * base.index, "base": base} | means | others).round(9).reset_index(drop=True)


def _bills(steps: pd.DataFrame, supply: Supply) -> dict[str, float]:
    """The vehicles' energy at the tariff, and the site's peak at the peak price."""
    if not (supply.has_tariff or supply.peak_price):
        return {}
    bills = {}
    per_kw = steps["price"] * (steps["to"] - steps["from"])
    for suffix, load in (("", steps["load"]), ("_on_arrival", steps["on_arrival"])):
        bills[f"peak_charge{suffix}"] = charge = supply.peak_price * max(float(load.max()), 0.0)
        bills[f"bill{suffix}"] = float(per_kw @ (load - steps["base"])) + charge
    return bills
