"""Vehicles at their true times, and the power that they draw."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from mcot_cvx.ev.checks import Array

SECOND = 1 / 3600
_ROUNDING = 1e-4  # seconds: an error this small comes from floating point


def seconds_down(hours: ArrayLike) -> Array:
    """Hours on a whole second. Equal instants then are equal floats, and timestamps need no fractions."""
    return np.floor(np.asarray(hours, float) * 3600 + _ROUNDING) / 3600


def seconds_up(hours: ArrayLike) -> Array:
    return 0.0 - seconds_down(-np.asarray(hours, float))


@dataclass(frozen=True)
class Setpoints:
    """Each entry has a vehicle draw `kw` from `start` to `end`."""

    vehicle: Array
    start: Array
    end: Array
    kw: Array

    @classmethod
    def joined(cls, *parts: "Setpoints") -> "Setpoints":
        none = (np.zeros(0, int), *np.zeros((3, 0)))
        return cls(*map(np.concatenate, zip(none, *(vars(part).values() for part in parts), strict=True)))

    def between(self, start: float, end: float) -> "Setpoints":
        cut = Setpoints(self.vehicle, np.maximum(self.start, start), np.minimum(self.end, end), self.kw)
        return cut[(cut.start < cut.end) & (cut.kw > 0)]

    def __getitem__(self, rows: Array) -> "Setpoints":
        return Setpoints(*(column[rows] for column in vars(self).values()))

    def energy(self, vehicles: int) -> Array:
        return np.bincount(self.vehicle, self.kw * (self.end - self.start), vehicles).astype(float)

    def load(self, times: Array) -> Array:
        """The kW at each of these ascending instants."""
        on, off = (
            np.bincount(np.searchsorted(times, edge), self.kw, len(times) + 1) for edge in (self.start, self.end)
        )
        return np.cumsum(on - off)[:-1].round(9) + 0.0

    def merged(self) -> "Setpoints":
        """By vehicle and time, with one entry for as long as a power stays the same."""
        rows = self[np.lexsort((self.start, self.vehicle))]
        kw = rows.kw.round(10)
        is_new = np.ones(len(rows.kw), bool)
        is_new[1:] = (np.diff(rows.vehicle) != 0) | (rows.start[1:] != rows.end[:-1]) | (np.diff(kw) != 0)
        return Setpoints(rows.vehicle[is_new], rows.start[is_new], rows.end[np.roll(is_new, -1)], kw[is_new])


@dataclass(frozen=True)
class Stays:
    """Vehicles that each need `energy` kWh, at up to `power` kW, between `arrival` and `departure`."""

    arrival: Array
    departure: Array
    energy: Array
    power: Array

    @classmethod
    def of(cls, arrival: ArrayLike, departure: ArrayLike, energy: ArrayLike, power: ArrayLike) -> "Stays":
        """Times move inwards to whole seconds."""
        first = seconds_up(arrival)
        return cls(first, np.maximum(seconds_down(departure), first), np.array(energy, float), np.array(power, float))

    def __len__(self) -> int:
        return len(self.arrival)

    def __getitem__(self, rows: Array) -> "Stays":
        return Stays(*(column[rows] for column in vars(self).values()))

    def __add__(self, other: "Stays") -> "Stays":
        return Stays(*map(np.concatenate, zip(vars(self).values(), vars(other).values(), strict=True)))

    @property
    def deliverable(self) -> Array:
        """The part of the energy that a vehicle's own power and stay leave room for."""
        return np.minimum(self.energy, self.power * (self.departure - self.arrival))

    @property
    def need(self) -> Array:
        """Hours at full power."""
        return np.divide(self.deliverable, self.power, out=np.zeros(len(self)), where=self.power > 0)

    @property
    def laxity(self) -> Array:
        """The hours for which a vehicle can pause and still be filled."""
        return self.departure - self.arrival - self.need

    def on_arrival(self) -> Setpoints:
        end = np.minimum(self.arrival + self.need, self.departure)
        return Setpoints(np.arange(len(self)), self.arrival, end, self.power).between(0, np.inf)
