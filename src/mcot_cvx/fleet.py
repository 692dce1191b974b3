"""A generated fleet of electric vehicles and its charging problem, for the demo, examples and benchmarks."""

from __future__ import annotations

from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

import mcot_cvx as mc
from mcot_cvx.arrow import from_arrow

__all__ = ["charging_problem", "generate_sessions", "load_on_arrival", "usual_limits"]

Bound: TypeAlias = ArrayLike | pd.Series | mc.Parameter


def generate_sessions(vehicles: int, seed: int = 0, slots: int = 96) -> pd.DataFrame:
    """A day with a morning and an evening peak: `arrival`, `departure` and `need` in slots, `power` in kW.

    Vehicles need 1 to 4 hours and can wait up to 6, which is about 12 starts each at 96 slots a day.
    No two have the same power.

    Parameters
    ----------
    vehicles
        How many rows.
    seed
        Of the random numbers.
    slots
        In a day.
    """
    rng = np.random.default_rng(seed)
    per_hour = slots / 24
    hour = np.where(rng.random(vehicles) < 0.5, rng.normal(8.5, 1.5, vehicles), rng.normal(18, 2, vehicles))
    arrival = np.clip(hour * per_hour, 0, slots - 1).astype(int)
    need = np.ceil(rng.uniform(1, 4, vehicles) * per_hour).astype(int)
    slack = (rng.uniform(0, 6, vehicles) * per_hour).astype(int)
    power = rng.uniform(3, 12, vehicles)
    return pd.DataFrame({"arrival": arrival, "departure": arrival + need + slack, "need": need, "power": power})


def load_on_arrival(sessions: pd.DataFrame, slots: int = 96) -> np.ndarray:
    """The load in each slot if every vehicle starts charging as it arrives.

    Parameters
    ----------
    sessions, slots
        As `generate_sessions` gives and takes them.
    """
    sessions = from_arrow(sessions)
    start = sessions.arrival.to_numpy(dtype=int)
    stop = np.minimum(start + sessions.need.to_numpy(dtype=int), slots)
    steps = np.bincount(start, sessions.power, slots + 1) - np.bincount(stop, sessions.power, slots + 1)
    return np.cumsum(steps)[:slots]


def usual_limits(sessions: pd.DataFrame, slots: int = 96) -> tuple[float, float]:
    """A cap at 75% of the plug-on-arrival peak, and a ramp limit at 50% of its steepest step.

    Parameters
    ----------
    sessions, slots
        As `generate_sessions` gives and takes them.
    """
    load = load_on_arrival(sessions, slots)
    return 0.75 * float(load.max()), 0.5 * float(np.abs(np.diff(load)).max())


def charging_problem(
    sessions: pd.DataFrame, cap: Bound, ramp: Bound | None = None, epsilon: float = 0.1, slots: int = 96
) -> tuple[mc.Problem, mc.Moment]:
    """Delay each start as little as a cap and a ramp limit allow. Returns the problem and its load.

    Parameters
    ----------
    sessions, slots
        As `generate_sessions` gives and takes them.
    cap, ramp
        The most that the load may be, and by which it may change from slot to slot, in kW.
    epsilon
        As for `Problem`.
    """
    x = mc.Source(sessions)
    y = mc.Choice({"start": np.arange(slots)})
    t = mc.Index("t", np.arange(slots))
    load = mc.total(x.power * mc.window(t, y.start, y.start + x.need))
    constraints = {"cap": load <= cap}
    if ramp is not None:
        constraints["ramp"] = abs(load.diff(t)) <= ramp
    problem = mc.Problem(
        x,
        y,
        cost=((y.start - x.arrival) / (slots / 24)) ** 2,
        allowed=(y.start >= x.arrival) & (y.start + x.need <= x.departure),
        constraints=constraints,
        epsilon=epsilon,
    )
    return problem, load
