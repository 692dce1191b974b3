"""What a live controller reports to its scheduler, and what it is told."""

from collections.abc import Container, Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from mcot_cvx import ModelError
from mcot_cvx.arrow import from_arrow
from mcot_cvx.ev.checks import Array, positive
from mcot_cvx.ev.slots import LONGEST, NOISE, Fleet, slots_down, slots_up


class Vehicle(NamedTuple):
    """An arrival: a name, the departure in hours from the scheduler's midnight, hours of charging, and kW.

    With flexible charging it needs ``need * power`` kWh, and `power` is the most that it can draw.
    """

    session: Hashable
    departure: float
    need: float
    power: float


Arrivals: TypeAlias = Iterable[Vehicle | Mapping[str, object]] | pd.DataFrame


def read_vehicles(
    arrivals: Arrivals, time: float, slot: float, known: Container[Hashable], flexible: bool = False
) -> tuple[list[Vehicle], Array]:
    """Checked, and when each plugs in. A flexible vehicle may ask for more than its stay allows, and is then short."""
    vehicles: dict[Hashable, Vehicle] = {}
    plug_ins = []
    too_late = time + slot * (NOISE if flexible else 1 - NOISE)
    for entry in _entries(arrivals):
        session = entry["session"]
        if not isinstance(session, Hashable):
            raise ModelError(f"A session's name must be text or a number, not {session!r}.")
        if session in known or session in vehicles:
            raise ModelError(f"Session {session!r} has arrived before. Report each vehicle once, by a name of its own.")
        label = f"Session {session!r}:"
        arrival = entry.get("arrival")
        plug_in = max(time, float(arrival)) if isinstance(arrival, int | float | np.number) else time
        if plug_in >= too_late:
            raise ModelError(
                f"Session {session!r} arrives at {arrival:g} h, after this slot at {time:g} h. "
                + ("Report it with at=, or in the next step." if flexible else "Report it in the step of its own slot.")
            )
        departure = positive(entry["departure"], f"{label} the departure", "hours from midnight")
        power = positive(entry["power"], f"{label} the power", "kW")
        if "energy" in entry and (flexible or "need" not in entry):
            need = positive(entry["energy"], f"{label} the energy", "kWh") / power
        else:
            need = positive(entry["need"], f"{label} the need", "hours")
        if departure > time + LONGEST:
            raise ModelError(f"{label} it leaves at {departure:g} h, over a year away. Give hours from midnight.")
        earliest_departure = time if flexible else time + need
        if earliest_departure > departure + NOISE * slot:
            raise ModelError(
                f"{label} it needs {need:g} h, but it is {time:g} h now and it leaves at {departure:g} h. "
                "Give the departure in hours from midnight (past 24 for tomorrow), and a need that fits the stay."
            )
        vehicles[session] = Vehicle(session, departure, need, power)
        plug_ins.append(plug_in)
    return list(vehicles.values()), np.array(plug_ins)


def on_the_grid(vehicles: list[Vehicle], plug_ins: Array, now: int, slot: float) -> Fleet:
    """The need is rounded up and the departure down, so that a vehicle is full when it leaves."""
    departures, needs, powers = np.array([vehicle[1:] for vehicle in vehicles]).reshape(-1, 3).T
    length = np.maximum(slots_up(needs, slot), 1)
    latest = np.maximum(slots_down(departures, slot) - length, now)
    fleet = Fleet(np.full(len(vehicles), now), latest, length, powers, np.zeros_like(length))
    return fleet.full_at(np.minimum(plug_ins + needs, departures), slot)


def _entries(arrivals: Arrivals) -> Iterable[Mapping[str, object]]:
    arrivals = from_arrow(arrivals)
    if isinstance(arrivals, Vehicle | Mapping | str) or not isinstance(arrivals, Iterable):
        raise ModelError(f"step() takes a list of Vehicles or a DataFrame, not one {type(arrivals).__name__}.")
    for given in arrivals.to_dict("records") if isinstance(arrivals, pd.DataFrame) else arrivals:
        entry = given._asdict() if isinstance(given, Vehicle) else given
        fields = {"need" if name == "energy" else name for name in entry} if isinstance(entry, Mapping) else set()
        if missing := [name for name in Vehicle._fields if name not in fields]:
            raise ModelError(
                "An arrival is a Vehicle or a mapping with session, departure, need (or energy) and power, "
                f"but {given!r} lacks {', '.join(missing)}."
            )
        yield {str(name): value for name, value in entry.items()}


class Setpoint(NamedTuple):
    """A session draws `kw` from `start` to `end`, in hours from the scheduler's midnight."""

    session: Hashable
    start: float
    end: float
    kw: float


@dataclass(frozen=True)
class Decision:
    """What happens in one slot.

    Attributes
    ----------
    time
        When it takes effect, in hours from midnight.
    started, rejected
        The sessions that begin to charge in this slot, and those that are turned away.
    load
        The site's kW at `time`, with the vehicles that started earlier and the base load.
    over_cap, over_ramp
        How far the load is above the cap (kW), and its change above the ramp limit (kW/h). Otherwise 0.
    setpoints
        With flexible charging, what to draw until the slot ends. A session draws nothing outside its setpoints.
    power
        With flexible charging, the kW at `time` of every session that is plugged in. The setpoints may change it
        within the slot.
    """

    time: float
    started: tuple[Hashable, ...]
    rejected: tuple[Hashable, ...]
    load: float
    over_cap: float
    over_ramp: float
    power: Mapping[Hashable, float] = field(default_factory=dict, hash=False)
    setpoints: tuple[Setpoint, ...] = ()
