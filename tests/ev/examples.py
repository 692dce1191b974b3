"""Small days, and checks of a schedule that share no code with the package."""

import functools
import itertools

import numpy as np
import pandas as pd

from mcot_cvx import ev
from validation.charging import edges_of, value_at

# The real files never change, and several tests use each.
read_once = functools.cache(ev.read_sessions)


def vehicles(*rows):
    """From (arrival, departure, need, power), in hours and kW."""
    return pd.DataFrame(rows, columns=["arrival", "departure", "need", "power"], dtype=float)


def random_vehicles(count, seed, firm_share=0.4):
    """On a grid of hours, with an evening peak whose stays and loads run past midnight."""
    rng = np.random.default_rng(seed)
    arrival = np.clip(np.where(rng.random(count) < 0.3, rng.normal(9, 1, count), rng.normal(21, 2, count)), 0, 23) // 1
    need = rng.integers(1, 5, count)
    slack = rng.integers(1, 9, count) * (rng.random(count) > firm_share)
    return vehicles(*zip(arrival, arrival + need + slack, need, rng.choice([4, 7.5, 12], count), strict=True))


def random_day(count, seed, firm_share=0.4):
    forecast = ev.Forecast(random_vehicles(10 * count, seed + 1000, firm_share), 0.1)
    return ev.Day(random_vehicles(count, seed, firm_share), base=[12, 8, 4], forecast=forecast, slot_minutes=60)


def records(*rows, zone=None):
    """A table like the reader's, from (arrival's timestamp, stay, need, power)."""
    table = pd.DataFrame(rows, columns=["arrival", "stay", "need", "power"])
    table["arrival"] = pd.to_datetime(table.arrival, utc=zone is not None)
    if zone is not None:
        table["arrival"] = table.arrival.dt.tz_convert(zone)
    return table.assign(
        departure=table.arrival + pd.to_timedelta(table.stay, unit="h"), energy=table.need * table.power
    )


def load_at(times, table):
    start, time = table.start.to_numpy(), np.asarray(times)[:, None] + 1e-6
    return ((start <= time) & (time < start + table.need.to_numpy())) @ table.power.to_numpy()


def assert_sound(table, load):
    """Everyone served starts after arriving and is full on leaving, and the load is all of their charging."""
    served, slot = table.dropna(subset="start"), load.time[1]
    assert (served.start >= served.arrival - 1e-9).all()
    assert (served.start + served.need <= served.departure + 1e-9).all()
    np.testing.assert_allclose(served.start / slot, (served.start / slot).round(), atol=1e-6)
    np.testing.assert_allclose(load.time, slot * np.arange(len(load)), atol=1e-9)
    np.testing.assert_allclose(load.load, load.base + load_at(load.time, served), atol=1e-6)
    np.testing.assert_allclose(slot * (load.load - load.base).sum(), served.need @ served.power, atol=1e-6)


def orders(schedule):
    """What the chargers are told: session, from, to, kw."""
    if schedule.power is not None:
        return schedule.power[["session", "from", "to", "kw"]]
    names = {"session": "session", "start_time": "from", "end_time": "to", "power": "kw"}
    return schedule.table.dropna(subset="start")[list(names)].rename(columns=names)


def peak(drawn):
    changes = pd.concat([drawn.set_index("from").kw, -drawn.set_index("to").kw])
    return changes.groupby(level=0).sum().cumsum().max()


def every_schedule(table):
    """The squared delay, peak and steepest change of every schedule of a few vehicles on a grid of hours."""
    options = [np.arange(row.arrival, row.departure - row.need + 1) for row in table.itertuples()]
    starts = np.array(list(itertools.product(*options)))
    time = np.arange(table.departure.max() + 1)[:, None, None]
    load = ((starts <= time) & (time < starts + table.need.to_numpy())) @ table.power.to_numpy()
    delay = ((starts - table.arrival.to_numpy()) ** 2).sum(axis=1)
    return pd.DataFrame({"cost": delay, "peak": load.max(axis=0), "ramp": np.abs(np.diff(load, axis=0)).max(axis=0)})


def stays(*rows):
    """From (arrival, departure, energy, power), in hours, kWh and kW."""
    return pd.DataFrame(rows, columns=["arrival", "departure", "energy", "power"], dtype=float)


def random_stays(count, seed):
    """At odd minutes, and some overnight."""
    rng = np.random.default_rng(seed)
    arrival, stay = rng.integers(7 * 60, 21 * 60, count), rng.integers(20, 14 * 60, count)
    power = rng.choice([3.7, 7.4, 11, 22], count)
    energy = np.minimum(power * stay / 60 * rng.uniform(0.1, 0.9, count), 40)
    return stays(*zip(arrival / 60, (arrival + stay) / 60, energy, power, strict=True))


def delivered_by(power, table, cap, base=0.0, min_power=0.0):
    """Each vehicle's kWh from setpoints in hours, once they are seen to keep every limit at every instant."""
    own, (start, end, kw) = table.loc[power.session], (power[name].to_numpy() for name in ("from", "to", "kw"))
    assert ((own.arrival - 1e-9 <= start) & (start < end) & (end <= own.departure + 1e-9)).all()
    assert ((min_power - 1e-9 <= kw) & (kw <= own.power + 1e-9)).all()
    edges = np.union1d(edges_of(table, cap, base), np.round([*start, *end], 9))
    middle = edges[:-1] + np.diff(edges) / 2
    is_on = (start < middle[:, None]) & (middle[:, None] < end)
    assert (is_on @ kw <= np.maximum(value_at(cap, middle) - value_at(base, middle), 0) + 1e-7).all()
    belongs = power.session.to_numpy()[:, None] == table.index.to_numpy()
    assert (is_on.astype(int) @ belongs <= 1).all()
    energy = (kw * (end - start)) @ belongs
    assert (energy <= table.energy + 1e-7).all()
    return energy
