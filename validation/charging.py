"""What flexible charging is measured against: a linear programme and least laxity first, in continuous time.

Neither shares code with the package. A table of vehicles has `arrival` and `departure` in hours, `energy` in kWh and
`power` in kW.
"""

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.optimize import linprog

from mcot_cvx import ev
from validation.real_data import data_file

# Per kWh, from each hour of the day on: with an evening peak, and with an afternoon peak as on ACN's campuses.
EVENING_PEAK = {0: 0.10, 7: 0.20, 16: 0.40, 21: 0.20, 23: 0.10}
AFTERNOON_PEAK = {0: 0.06, 8: 0.10, 12: 0.27, 18: 0.10, 23: 0.06}


def tariff_until(hours, daily=EVENING_PEAK):
    """A daily tariff, repeated, as a mapping from hours to prices."""
    return {24 * day + hour: price for day in range(int(hours // 24) + 1) for hour, price in daily.items()}


def value_at(steps, times):
    """Of a mapping from hours to the value that holds from then on, or of a number."""
    steps = pd.Series(steps if isinstance(steps, dict) else {0: steps}, dtype=float).sort_index()
    return steps.to_numpy()[np.searchsorted(steps.index, np.asarray(times) + 1e-9) - 1]


def edges_of(vehicles, *series):
    changes = [hour for steps in series if isinstance(steps, dict) for hour in steps if hour < vehicles.departure.max()]
    return np.unique(np.round([0, *vehicles.arrival, *vehicles.departure, *changes], 9))


def optimum(vehicles, goal, cap=np.inf, base=0.0, tariff=0.0, peak_price=0.0, energy=None):
    """The lowest "cap" that fills everyone, the most "energy", or the least "bill" for this much `energy`.

    The variables are each vehicle's kWh in each interval between events, and the site's peak.
    """
    edges = edges_of(vehicles, cap, base, tariff)
    hours, middle, other = np.diff(edges), edges[:-1] + np.diff(edges) / 2, value_at(base, edges[:-1])
    who, when = np.nonzero((vehicles[["arrival"]].to_numpy() < middle) & (middle < vehicles[["departure"]].to_numpy()))
    cells, ones = np.arange(len(who)), np.ones(len(who))
    each = sparse.csr_array((ones, (who, cells)), (len(vehicles), len(cells)))
    during = sparse.csr_array((ones, (when, cells)), (len(hours), len(cells)))
    need = np.minimum(vehicles.energy, vehicles.power * (vehicles.departure - vehicles.arrival)).to_numpy()
    least = 0.0 if goal == "energy" else need.sum() if energy is None else energy
    room = np.minimum(np.maximum(value_at(cap, middle) - other, 0), vehicles.power.sum())
    rows = sparse.block_array([[each, None], [during, None], [during, -hours[:, None]], [-ones[None], None]])
    limits = np.concatenate([need, room * hours, -other * hours, [1e-7 - least]])
    costs = {"cap": (0 * ones, 1), "energy": (-ones, 0), "bill": (value_at(tariff, middle)[when], peak_price)}[goal]
    most = np.append(vehicles.power.to_numpy()[who] * hours[when], np.inf)
    found = linprog(np.append(*costs), rows, limits, bounds=[(0, kwh) for kwh in most])
    if not found.success:
        raise AssertionError(f"the reference programme failed: {found.message}")
    return -found.fun if goal == "energy" else found.fun


def least_laxity_first(vehicles, cap, base=0.0, tariff=0.0, minutes=5):
    """Its energy and bill, if it decides afresh at every event and at least every few minutes."""
    arrival, departure, power = (vehicles[name].to_numpy() for name in ("arrival", "departure", "power"))
    edges = np.union1d(edges_of(vehicles, cap, base, tariff), np.arange(0, departure.max(), minutes / 60).round(9))
    rooms, prices = np.maximum(value_at(cap, edges) - value_at(base, edges), 0), value_at(tariff, edges)
    lacking, bill = vehicles.energy.to_numpy().copy(), 0.0
    for now, hours, room, price in zip(edges, np.diff(edges), rooms, prices, strict=False):
        here = np.flatnonzero((arrival <= now + 1e-8) & (departure > now + 1e-8) & (lacking > 0))
        here = here[np.argsort(departure[here] - lacking[here] / power[here], kind="stable")]
        wanted = np.minimum(power[here] * hours, lacking[here])
        given = np.clip(room * hours - (np.cumsum(wanted) - wanted), 0, wanted)
        lacking[here] -= given
        bill += price * given.sum()
    return vehicles.energy.sum() - lacking.sum(), bill


def vehicles_of(day):
    """A real day's records, in hours from its midnight."""
    table, hour = day.sessions, pd.Timedelta(hours=1)
    times = {"arrival": (table.plug_in - day.midnight) / hour, "departure": (table.unplug - day.midnight) / hour}
    return pd.DataFrame(times | {"energy": table.energy, "power": table.max_power})


def peak_on_arrival(vehicles):
    start, now = vehicles.arrival.to_numpy(), vehicles[["arrival"]].to_numpy()
    end = np.minimum(vehicles.arrival + vehicles.energy / vehicles.power, vehicles.departure).to_numpy()
    return float((((start <= now) & (now < end)) @ vehicles.power.to_numpy()).max())


def busiest_days(name, count, slot_minutes=15):
    sessions = ev.read_sessions(data_file(name))
    arrivals = sessions.table["arrival"].dt.date.value_counts().sort_index().sort_values(ascending=False, kind="stable")
    return [ev.real_day(sessions, date, slot_minutes=slot_minutes) for date in arrivals.index[:count]]
