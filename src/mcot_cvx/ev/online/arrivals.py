"""The vehicles that a live controller reports."""

from collections.abc import Container, Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mcot_cvx import ModelError
from mcot_cvx.ev.checks import positive, require_columns
from mcot_cvx.ev.slots import LONGEST, NOISE, Fleet, slots_down, slots_up


class Vehicle(NamedTuple):
    """An arrival: a name, the departure in hours from the scheduler's midnight, hours of charging, and kW."""

    session: Hashable
    departure: float
    need: float
    power: float


def read_arrivals(arrivals: Any, now: int, slot: float, known: Container[Hashable]) -> tuple[list[Hashable], Fleet]:
    """Names and slots. The need is rounded up and the departure down, so that a vehicle is full when it leaves."""
    vehicles: dict[Hashable, tuple[float, float, float]] = {}
    for entry in _entries(arrivals):
        session, departure, need, power = _vehicle(entry, now * slot, slot)
        if not isinstance(session, Hashable):
            raise ModelError(f"A session's name must be text or a number, not {session!r}.")
        if session in known or session in vehicles:
            raise ModelError(f"Session {session!r} has arrived before. Report each vehicle once, by a name of its own.")
        label = f"Session {session!r}:"
        departure = positive(departure, f"{label} the departure", "hours from midnight")
        need, power = positive(need, f"{label} the need", "hours"), positive(power, f"{label} the power", "kW")
        if departure > now * slot + LONGEST:
            raise ModelError(f"{label} it leaves at {departure:g} h, over a year away. Give hours from midnight.")
        if now * slot + need > departure + NOISE * slot:
            raise ModelError(
                f"{label} it needs {need:g} h, but it is {now * slot:g} h now and it leaves at {departure:g} h. "
                "Give the departure in hours from midnight (past 24 for tomorrow), and a need that fits the stay."
            )
        vehicles[session] = departure, need, power
    departures, needs, powers = np.array(list(vehicles.values())).reshape(-1, 3).T
    length = np.maximum(slots_up(needs, slot), 1)
    latest = np.maximum(slots_down(departures, slot) - length, now)
    return list(vehicles), Fleet(np.full(len(vehicles), now), latest, length, powers)


def _entries(arrivals: Any) -> Iterable[Any]:
    if isinstance(arrivals, pd.DataFrame):
        if len(arrivals):
            require_columns(arrivals, Vehicle._fields, "The table of arrivals")
        return arrivals.to_dict("records")
    if isinstance(arrivals, Vehicle | Mapping | str) or not isinstance(arrivals, Iterable):
        raise ModelError(f"step() takes a list of Vehicles or a DataFrame, not one {type(arrivals).__name__}.")
    return arrivals


def _vehicle(entry: Any, time: float, slot: float) -> Vehicle:
    if isinstance(entry, Vehicle):
        return entry
    if not isinstance(entry, Mapping) or any(name not in entry for name in Vehicle._fields):
        raise ModelError(f"An arrival is a Vehicle or a mapping with {', '.join(Vehicle._fields)}, not {entry!r}.")
    arrival = entry.get("arrival")
    if isinstance(arrival, int | float | np.number) and arrival >= time + slot * (1 - NOISE):
        raise ModelError(
            f"Session {entry['session']!r} arrives at {arrival:g} h, after this slot at {time:g} h. "
            "Report it in the step of its own slot."
        )
    return Vehicle(*(entry[name] for name in Vehicle._fields))
