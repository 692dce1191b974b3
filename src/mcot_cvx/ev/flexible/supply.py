"""What the site offers over time: its cap, its other load and its prices."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from numbers import Real
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from mcot_cvx import ModelError
from mcot_cvx.ev.checks import Array, positive
from mcot_cvx.ev.clock import HOUR, timestamps
from mcot_cvx.ev.flexible.stays import seconds_down
from mcot_cvx.ev.reading.result import TimeSeries

# A constant; a file's series; or values by the hour from midnight at which each takes over.
Varying: TypeAlias = float | TimeSeries | pd.Series | Mapping[float, float]
Caps: TypeAlias = Varying | Sequence[Varying]

_ANY_MIDNIGHT = pd.Timestamp("2001-01-01")  # for a series that repeats daily, on a day that has no date
_FIRST_SPAN = 96.0  # hours of the series that are laid out at first


class FlexibleOptions(NamedTuple):
    """The options that only flexible charging has. `Scheduler` says what they mean."""

    min_power: float
    tariff: Varying | None
    base: Varying | Sequence[Varying] | None
    peak_price: float

    @property
    def loads(self) -> list[Varying]:
        """The base loads, which add up."""
        if self.base is None:
            return []
        return list(self.base) if isinstance(self.base, Sequence) else [self.base]

    def refuse(self, cap: Caps) -> None:
        """For start times: raise if any is given."""
        refuse_flexible(
            {
                "min_power": self.min_power != 0,
                "tariff": self.tariff is not None,
                "base": self.base is not None,
                "peak_price": self.peak_price != 0,
                "A cap that varies": isinstance(cap, TimeSeries | pd.Series | Mapping),
                "A list of caps": isinstance(cap, list | tuple),
            }
        )


def refuse_flexible(is_given: Mapping[str, bool]) -> None:
    for name, given in is_given.items():
        if given:
            raise ModelError(f"{name} needs flexible charging: give flexible=True.")


class Profile:
    """A step function of the hours from midnight, which is NaN where it is not known."""

    def __init__(self, given: object, name: str, unit: str, midnight: pd.Timestamp | None) -> None:
        self.name = name
        self._midnight = _ANY_MIDNIGHT if midnight is None else midnight
        if isinstance(given, TimeSeries):
            if given.unit != unit:
                raise ModelError(f"{name} must be {unit}, but {given.source!r} was read as {given.unit}.")
            if midnight is None and not given.daily:
                raise ModelError(f"{name} in {given.source!r} has dates, so it needs a real day, or its midnight=.")
            if midnight is None and given.timezone is not None:
                self._midnight = _ANY_MIDNIGHT.tz_localize(given.timezone)
        self._given = given if isinstance(given, TimeSeries) else _by_hour(given, name)

    def steps(self, until: float) -> tuple[Array, Array]:
        """When each step begins, and its value."""
        if isinstance(self._given, pd.Series):
            return seconds_down(self._given.index), self._given.to_numpy(float)
        steps = self._given.steps(self._midnight, self._midnight + until * HOUR)
        return seconds_down((pd.DatetimeIndex(steps.index) - self._midnight) / HOUR), steps.to_numpy()

    def require(self, start: float, end: float) -> None:
        if isinstance(self._given, TimeSeries):
            self._given.mean(timestamps([start], self._midnight), timestamps([end], self._midnight))
        elif start < self._given.index[0]:
            raise ModelError(f"{self.name} begins at {self._given.index[0]:g} h, but is needed from {start:g} h.")


def _by_hour(given: object, name: str) -> pd.Series:
    if isinstance(given, Real) and not isinstance(given, bool):
        given = {0.0: given}
    steps = pd.Series(given) if isinstance(given, Mapping | pd.Series) else pd.Series()
    if not (
        len(steps)
        and steps.index.is_unique
        and all(part.dtype.kind in "iuf" and np.isfinite(part).all() for part in (steps, steps.index))
    ):
        raise ModelError(
            f"{name} must be a finite number, a series from read_series(), or a mapping from hours after midnight "
            f"to the finite number that holds from then on; not {given!r}."
        )
    return steps.sort_index()


def per_slot(values: Array, slot: float) -> Mapping[float, float]:
    """A load for each slot from midnight, and none after them."""
    return dict(zip(slot * np.arange(len(values) + 1), [*values, 0.0], strict=True))


@dataclass(frozen=True)
class Conditions:
    """The site in each of some intervals, in kW and per kWh."""

    cap: Array
    base: Array  # all load but the vehicles'
    price: Array

    @property
    def room(self) -> Array:
        return np.maximum(self.cap - self.base, 0)

    @property
    def is_known(self) -> Array:
        return ~np.isnan(self.cap + self.base + self.price)


class Supply:
    """A site's limits and prices, checked. The arguments are those of `Scheduler`."""

    def __init__(self, cap: Caps, options: FlexibleOptions, slot: float, midnight: datetime | None) -> None:
        min_power, tariff, _, peak_price = options
        if not isinstance(midnight, datetime | None) or midnight is pd.NaT:
            raise ModelError(f"midnight must be a timestamp, not {midnight!r}.")
        self.midnight = None if midnight is None else pd.Timestamp(midnight)
        self.slot = slot
        self.has_tariff = tariff is not None
        self.peak_price = 0.0 if peak_price == 0 else positive(peak_price, "The peak price")
        self.min_power = 0.0 if min_power == 0 else positive(min_power, "The least power", "kW")
        caps = list(cap) if isinstance(cap, list | tuple) and cap else [cap]
        if sum(isinstance(each, Real) for each in caps) > 1:
            raise ModelError("A list of caps holds limits that all apply. For a cap over time, map hours to kW.")
        caps = [positive(each, "The cap", "kW") if isinstance(each, Real | None) else each for each in caps]
        if sum(isinstance(each, Real) for each in options.loads) > 1:
            raise ModelError("A list of base loads holds loads that add up. For a load over time, map hours to kW.")
        self._caps = [Profile(each, "The cap", "kW", self.midnight) for each in caps]
        self._loads = [Profile(each, "The base load", "kW", self.midnight) for each in options.loads]
        self._tariff = Profile(0.0 if tariff is None else tariff, "The tariff", "per kWh", self.midnight)
        self._lay_out(_FIRST_SPAN)

    def changes(self, start: float, end: float) -> Array:
        """The instants strictly between two at which anything changes."""
        self._reach(end)
        return self._starts[(self._starts > start) & (self._starts < end)]

    def at(self, times: Array) -> Conditions:
        self._reach(times.max(initial=0))
        return Conditions(*self._values[:, np.searchsorted(self._starts, times, side="right") - 1])

    def known_until(self, start: float, end: float) -> float:
        """The first instant from `start` on at which a series has no value, or else `end`."""
        times = np.append(start, self.changes(start, end))
        return float(times[~self.at(times).is_known].min(initial=end))

    def require(self, start: float, end: float) -> None:
        if self.known_until(start, end) < end:
            for profile in (*self._loads, self._tariff, *self._caps):
                profile.require(start, end)

    def slot_edges(self, start: float, end: float, every: int = 1) -> Array:
        length = every * self.slot
        edges = seconds_down(length * np.arange(math.floor(start / length), math.ceil(end / length) + 1))
        return edges[(edges > start) & (edges < end)]

    def _reach(self, end: float) -> None:
        if end >= self._span:
            self._lay_out(2 * end)

    def _lay_out(self, span: float) -> None:
        """The instants at which anything changes before `span`, and the cap, base load and price from each on."""
        steps = [profile.steps(span) for profile in (*self._caps, *self._loads, self._tariff)]
        starts = np.unique(np.concatenate([[0.0], *(begins for begins, _ in steps)]))
        each = np.array(
            [np.append(np.nan, value)[np.searchsorted(begins, starts, side="right")] for begins, value in steps]
        )
        caps, loads, prices = np.split(each, [len(self._caps), len(each) - 1])
        if (caps < 0).any():
            raise ModelError(f"The cap cannot be negative, but it falls to {np.nanmin(caps):g} kW.")
        values = np.array([caps.min(axis=0), loads.sum(axis=0), prices[0]])
        is_new = np.append(True, np.diff(values).any(axis=0))
        self._starts = starts[is_new]
        self._values = values[:, is_new]
        self._span = span
