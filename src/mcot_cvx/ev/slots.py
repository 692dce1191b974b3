"""Vehicles and loads on the grid of slots. Users speak in hours; everything behind this module counts slots."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mcot_cvx import ModelError
from mcot_cvx.ev.checks import Array, amounts, positive, require_columns

NOISE = 1e-6  # in slots or kW: a difference this small comes from floating point
_DECIMALS = 7  # to which instants are told apart: finer than NOISE
LONGEST = 24 * 366  # hours after midnight by which every stay must end


def slot_hours(slot_minutes: float) -> float:
    if not 1 <= positive(slot_minutes, "The slot length", "minutes") <= 1440:
        raise ModelError(f"The slot length must be from 1 to 1440 minutes, not {slot_minutes:g}.")
    return float(slot_minutes) / 60


def slots_down(hours: ArrayLike, slot: float) -> Array:
    return np.floor(np.asarray(hours) / slot + NOISE).astype(int)


def slots_up(hours: ArrayLike, slot: float) -> Array:
    return np.ceil(np.asarray(hours) / slot - NOISE).astype(int)


def load_at(instants: Array, begin: Array, end: Array, power: Array) -> Array:
    """The load at each of the sorted instants, from charges that run from `begin` up to `end`."""
    first = np.searchsorted(instants, begin - NOISE)
    beyond = np.searchsorted(instants, end - NOISE)
    return load_of(first, np.maximum(beyond - first, 0), power, len(instants))


def load_of(start: Array, need: Array, power: Array, slots: int) -> Array:
    """The load in slots 0 to `slots` - 1. Charging outside them is left out."""
    first = np.clip(start, 0, slots)
    beyond = np.clip(start + need, 0, slots)
    steps = np.bincount(first, power, slots + 1) - np.bincount(beyond, power, slots + 1)
    # Rounding clears what the running sum leaves behind, and adding zero clears the sign of -0.
    return np.cumsum(steps)[:slots].round(9) + 0.0


def instants_of(slots: int, *times: Array) -> Array:
    """The edges of the slots from 0 to `slots` - 1, and the distinct `times` within them, in order."""
    instants = np.unique(np.concatenate([np.arange(slots), *times]).round(_DECIMALS))
    return instants[instants < slots]


def padded(load: Array, slots: int) -> Array:
    """A copy with exactly this many slots."""
    result = np.zeros(slots)
    result[: len(load)] = load[:slots]
    return result


def window_sums(values: Array, need: int) -> Array:
    """For each start that fits, the sum of `values` over the `need` slots from it."""
    running = np.zeros(len(values) + 1)
    np.cumsum(values, out=running[1:])
    return running[need:] - running[:-need]


@dataclass(frozen=True)
class Fleet:
    """Vehicles that each charge for `need` slots at `power` kW, from a start between `arrival` and `latest`.

    One that plugs in late in its first slot may run into one more slot if it starts at once. Its `extra` is then 1.
    """

    arrival: Array
    latest: Array
    need: Array
    power: Array
    extra: Array

    @classmethod
    def empty(cls) -> "Fleet":
        return cls(np.zeros(0, int), np.zeros(0, int), np.zeros(0, int), np.zeros(0), np.zeros(0, int))

    @classmethod
    def from_hours(cls, table: pd.DataFrame, slot: float, what: str) -> "Fleet":
        """Arrive in the slot that holds the arrival; round the stay and the need half up, to 1 <= need <= stay."""
        require_columns(table, ("arrival", "departure", "need", "power"), what)
        arrival, departure, need = (
            amounts(table[name], f"{what}'s {name!r}", "hours (from midnight, for times)")
            for name in ("arrival", "departure", "need")
        )
        power = amounts(table["power"], f"{what}'s 'power'", "kW")
        for is_wrong, fault in (
            (departure < arrival, "leaves before it arrives"),
            (departure > LONGEST, "leaves over a year after midnight"),
            (need > departure - arrival + slot + NOISE, "needs longer than it stays"),
        ):
            if is_wrong.any():
                raise ModelError(f"{what}'s row {table.index[is_wrong.argmax()]} {fault}. Mend or remove it.")
        first = slots_down(arrival, slot)
        stay = np.maximum(slots_down(departure - arrival + slot / 2, slot), 1)
        length = np.clip(slots_down(need + slot / 2, slot), 1, stay)
        return cls(first, first + stay - length, length, power, np.zeros_like(first))

    @classmethod
    def covering(cls, arrival: Array, departure: Array, hours: Array, power: Array, slot: float) -> "Fleet":
        """Slots that hold the whole of a charge of `hours`, which begins at the arrival or on the edge of a slot."""
        first = slots_down(arrival, slot)
        latest = np.maximum(slots_down(departure - hours, slot), first)
        fleet = cls(first, latest, np.maximum(slots_up(hours, slot), 1), power, np.zeros_like(first))
        return fleet.full_at(arrival + hours, slot)

    def full_at(self, hours: Array, slot: float) -> "Fleet":
        """With the `extra` slot of those that, if they start on arrival, are full only at these `hours`."""
        extra = np.clip(slots_up(hours, slot) - self.arrival - self.need, 0, 1)
        can_wait = self.latest > self.arrival
        return replace(self, need=self.need + extra * ~can_wait, extra=extra * can_wait)

    def __len__(self) -> int:
        return len(self.arrival)

    def __getitem__(self, rows: Array | slice) -> Self:
        return type(self)(*(column[rows] for column in vars(self).values()))

    def __add__(self, other: "Fleet") -> "Fleet":
        return Fleet(*map(np.concatenate, zip(vars(self).values(), vars(other).values(), strict=True)))

    @property
    def departure(self) -> Array:
        return self.latest + self.need

    def shifted(self, slots: int) -> "Fleet":
        return replace(self, arrival=self.arrival + slots, latest=self.latest + slots)

    def in_whole_slots(self) -> "Fleet":
        return Fleet(self.arrival, self.latest, self.need, self.power, self.extra)

    def from_now(self) -> "Fleet":
        """Without the starts before slot 0, which have passed."""
        return replace(self, arrival=np.maximum(self.arrival, 0))

    def held(self, start: Array | int) -> Array:
        """How many slots each vehicle holds from this start."""
        return self.need + self.extra * (start == self.arrival)

    def load(self, start: Array, slots: int) -> Array:
        return load_of(start, self.held(start), self.power, slots)

    def begin(self, start: Array) -> Array:
        """When each vehicle begins to draw power from this start, in slots."""
        return start

    def end(self, start: Array) -> Array:
        return start + self.held(start)

    def load_at(self, instants: Array, start: Array) -> Array:
        return load_at(instants, self.begin(start), self.end(start), self.power)

    def firm_load_at(self, instants: Array) -> Array:
        """The load of the vehicles that charge at an instant whether they start at their earliest or their latest."""
        return load_at(instants, self.begin(self.latest), self.end(self.arrival), self.power)

    def merged(self, weights: Array) -> tuple[Self, Array, Array]:
        """The distinct kinds in order of arrival, the weight of each, and each vehicle's kind."""
        rows = np.column_stack([self.arrival, self.need * self.power, self.need, *vars(self).values()])
        _, first, kind = np.unique(rows, axis=0, return_index=True, return_inverse=True)
        return self[first], np.bincount(kind.ravel(), weights, len(first)), kind.ravel()


@dataclass(frozen=True)
class TimedFleet(Fleet):
    """Vehicles that draw power only for their true `length`, from their `plug_in` or the edge of a later slot.

    Both are in slots. So one can take over from another within a slot.
    """

    plug_in: Array
    length: Array

    def shifted(self, slots: int) -> "TimedFleet":
        return replace(self, arrival=self.arrival + slots, latest=self.latest + slots, plug_in=self.plug_in + slots)

    def begin(self, start: Array) -> Array:
        return np.maximum(start, self.plug_in)

    def end(self, start: Array) -> Array:
        return self.begin(start) + self.length


@dataclass(frozen=True)
class Site:
    """The limits of a connection: `cap` in kW, and `step` in kW from one slot of `slot` hours to the next."""

    cap: float
    step: float | None
    slot: float

    @classmethod
    def checked(cls, cap: object, ramp: object, slot_minutes: float) -> "Site":
        slot = slot_hours(slot_minutes)
        step = None if ramp is None else positive(ramp, "The ramp limit", "kW/h") * slot
        return cls(positive(cap, "The cap", "kW"), step, slot)

    def over_cap(self, load: Array) -> Array:
        return _excess(load - self.cap)

    def over_step(self, load: Array) -> Array:
        return _excess(np.abs(np.diff(load)) - (np.inf if self.step is None else self.step))

    def admits(self, load: Array) -> bool:
        return not (self.over_cap(load).any() or self.over_step(load).any())


def _excess(difference: Array) -> Array:
    return np.where(difference > NOISE, difference, 0.0)
