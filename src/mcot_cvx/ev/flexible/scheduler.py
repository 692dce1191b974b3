"""The online scheduler of flexible charging: who is here, what each has had, and the plan that is being followed."""

from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from mcot_cvx import ModelError
from mcot_cvx.ev.checks import Array, amounts
from mcot_cvx.ev.control import Arrivals, Decision, Setpoint, read_vehicles
from mcot_cvx.ev.flexible.horizon import Expected, look_ahead
from mcot_cvx.ev.flexible.outcome import schedule_of
from mcot_cvx.ev.flexible.programme import NEGLIGIBLE
from mcot_cvx.ev.flexible.stays import SECOND, Setpoints, Stays, seconds_down, seconds_up
from mcot_cvx.ev.flexible.supply import Supply
from mcot_cvx.ev.forecast import Forecast
from mcot_cvx.ev.schedule import Schedule
from mcot_cvx.ev.slots import NOISE

_METER = 1e-3  # kWh: a reading this close to our own figure is no reason to plan again


class FlexibleScheduler:
    """Vehicles are known by their number, in order of arrival."""

    def __init__(self, forecast: Forecast | None, supply: Supply) -> None:
        self._supply = supply
        self._expected = Expected(forecast)
        self.sessions: dict[Hashable, int] = {}
        self._names: list[Hashable] = []
        self._stays = Stays.of((), (), (), ())
        self._had = np.zeros(0)  # kWh, by the last decision
        self._done: list[Setpoints] = []
        self._plan = Setpoints.joined()
        self._holds_until = 0.0
        self._decided = 0.0  # when the last decision was made
        self.time = 0.0  # when its slot ends
        self._peak = 0.0

    @property
    def waiting(self) -> tuple[Hashable, ...]:
        had = self._had + self._plan.between(self._decided, self.time).energy(len(self._had))
        return tuple(self._names[i] for i in self._unfilled(self._stays, had, self.time))

    def step(
        self, arrivals: Arrivals, at: float | None, unplugged: Iterable[Hashable], metered: Mapping[Hashable, float]
    ) -> Decision:
        now = self.time if at is None else float(seconds_up(amounts([at], "at", "hours from midnight"))[0])
        if not self._decided <= now <= self.time:
            raise ModelError(f"at must be in the last step's slot, {self._decided:g} to {self.time:g} h, not {at:g}.")
        vehicles, _ = read_vehicles(arrivals, now, self._supply.slot, self.sessions, flexible=True)
        departure, need, power = np.array([vehicle[1:] for vehicle in vehicles]).reshape(-1, 3).T
        arrived = Stays.of(np.full(len(vehicles), now), departure, need * power, power)
        readings = amounts(list(metered.values()), "The metered energy", "kWh")
        self._advance(now, arrived, self._numbers(unplugged), self._numbers(metered), readings)
        self._names += [vehicle.session for vehicle in vehicles]
        self.sessions |= {vehicle.session: len(self.sessions) + i for i, vehicle in enumerate(vehicles)}
        return self._decision(now)

    def finish(self) -> Schedule:
        while self.waiting:
            self.step((), None, (), {})
        labels = pd.DataFrame({"session": self._names})
        return schedule_of(labels, self._stays, self._so_far(), self._supply)

    def replay(self, stays: Stays, progress: Callable[[int, int], None] | None) -> Setpoints:
        """Meet each vehicle at the instant that it plugs in, and none before."""
        order = np.argsort(stays.arrival, kind="stable")
        queue = stays[order]
        seen = 0
        none = np.zeros(0, int)
        while seen < len(queue) or len(self._unfilled(self._stays, self._had, self._decided)):
            now = float(queue.arrival[seen:].min(initial=self.time))
            due = int(np.searchsorted(queue.arrival, now, side="right"))
            self._advance(now, queue[np.arange(seen, due)], none, none, np.zeros(0))
            seen = due
            if progress is not None:
                progress(seen - len(self._unfilled(self._stays, self._had, now)), len(queue))
        found = self._so_far()
        return replace(found, vehicle=order[found.vehicle])

    def _advance(self, now: float, arrived: Stays, unplugged: Array, metered: Array, readings: Array) -> None:
        """Record what was drawn since the last decision, and plan again if need be. An error changes nothing."""
        supply = self._supply
        drawn = self._plan.between(self._decided, now)
        stays = self._stays + arrived
        had = np.append(self._had, np.zeros(len(arrived))) + drawn.energy(len(stays))
        is_news = len(arrived) or len(unplugged) or (np.abs(had[metered] - readings) > _METER).any()
        had[metered] = readings
        stays.departure[unplugged] = np.minimum(stays.departure[unplugged], now)
        slot_end = float(seconds_down(supply.slot * (np.floor((now + SECOND * (1 - NOISE)) / supply.slot) + 1)))
        peak = self._peak
        if supply.peak_price and now > self._decided:
            times = np.unique([self._decided, *drawn.start, *supply.changes(self._decided, now)])
            peak = float(np.fmax.reduce(supply.at(times).base + drawn.load(times), initial=peak))
        plan = self._plan
        holds_until = self._holds_until
        if is_news or now >= holds_until:
            plan = Setpoints.joined()
            holds_until = np.inf
            supply.require(now, float(arrived.departure.max(initial=now)))
            here = self._unfilled(stays, had, now)
            if len(here):
                lacking = replace(stays, arrival=np.full(len(stays), now), energy=stays.energy - had)[here]
                plan, holds_until = look_ahead(lacking, slot_end, supply, self._expected, stays.arrival, peak)
                plan = replace(plan, vehicle=here[plan.vehicle])
        if len(drawn.kw):
            self._done.append(drawn)
        self._stays = stays
        self._had = had
        self._peak = peak
        self._plan = plan
        self._holds_until = holds_until
        self._decided = now
        self.time = slot_end

    def _unfilled(self, stays: Stays, had: Array, now: float) -> Array:
        least = self._supply.min_power
        is_short = stays.energy - had > max(10 * NEGLIGIBLE, least * SECOND)
        return np.flatnonzero(is_short & (stays.departure > now) & (stays.power >= max(least, NEGLIGIBLE)))

    def _so_far(self) -> Setpoints:
        return Setpoints.joined(*self._done, self._plan.between(self._decided, self.time))

    def _numbers(self, sessions: Iterable[Hashable]) -> Array:
        if isinstance(sessions, str):
            raise ModelError(f"Give a list of sessions, as in [{sessions!r}].")
        sessions = list(sessions)
        if unknown := [session for session in sessions if session not in self.sessions]:
            raise ModelError(f"Session {unknown[0]!r} was not reported as an arrival in an earlier step.")
        return np.array([self.sessions[session] for session in sessions], int)

    def _decision(self, now: float) -> Decision:
        slot = self._plan.between(now, self.time).merged()
        site = self._supply.at(np.array([now]))
        rows = zip(*(column.tolist() for column in vars(slot).values()), strict=True)
        setpoints = tuple(Setpoint(self._names[vehicle], *rest) for vehicle, *rest in rows)
        power = {self._names[i]: 0.0 for i in np.flatnonzero(self._stays.departure > now)}
        power |= {point.session: point.kw for point in setpoints if point.start == now}
        load = float(np.nan_to_num(site.base[0])) + sum(power.values())
        started = tuple(self._names[i] for i in np.unique(slot.vehicle) if self._had[i] == 0)
        over = float(load - site.cap[0])
        return Decision(now, started, (), load, over if over > NOISE else 0.0, 0.0, power, setpoints)
