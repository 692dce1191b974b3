"""The online scheduler of start times: who waits, who has started, and the load that is committed."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mcot_cvx import ModelError
from mcot_cvx.ev.checks import EPSILON, Array, positive, whole
from mcot_cvx.ev.control import Arrivals, Decision, on_the_grid, read_vehicles
from mcot_cvx.ev.forecast import Forecast
from mcot_cvx.ev.schedule import Schedule
from mcot_cvx.ev.slots import NOISE, Fleet, Site, padded
from mcot_cvx.ev.starts.baselines import Iocs, OnArrival, Paper, added_overload
from mcot_cvx.ev.starts.guarded import Guarded
from mcot_cvx.ev.starts.outcome import schedule_of
from mcot_cvx.ev.starts.situation import Outlook, Policy, Situation

POLICIES = ("guarded", "paper", "on-arrival", "iocs")


class StartOptions(NamedTuple):
    """The options that only start times have, None where they are not given. `Scheduler` says what they mean."""

    ramp: float | None = None
    policy: str | None = None
    reject: bool = False
    epsilon: float | None = None
    kappa: float | None = None
    seed: int | None = None

    def refuse(self) -> None:
        """For flexible charging: raise if any is given."""
        for name, value in self._asdict().items():
            if value is not None and value is not False:
                raise ModelError(f"{name} is for choosing start times, and flexible charging cannot honour it.")


def _new_policy(forecast: Forecast | None, site: Site, options: StartOptions) -> Policy:
    name = "guarded" if options.policy is None else options.policy
    if name not in POLICIES:
        raise ModelError(f"The policy must be one of {', '.join(POLICIES)}, not {name!r}.")
    seed = 0 if options.seed is None else whole(options.seed, "The seed")
    if name in ("on-arrival", "iocs"):
        for option in ("epsilon", "kappa"):
            if getattr(options, option) is not None:
                raise ModelError(f"{option} is for the prices of guarded and paper, and {name} has no prices.")
        return Iocs(site, options.reject) if name == "iocs" else OnArrival()
    epsilon = EPSILON if options.epsilon is None else positive(options.epsilon, "epsilon")
    kappa = None if options.kappa is None else positive(options.kappa, "kappa", "kW")
    outlook = Outlook(Fleet.empty(), np.zeros(0), site.slot)
    if forecast is not None:
        outlook = Outlook(Fleet.from_hours(forecast.sessions, site.slot, "The forecast"), forecast.weights, site.slot)
    return Guarded(site, outlook, epsilon, kappa) if name == "guarded" else Paper(site, outlook, epsilon, kappa, seed)


class StartScheduler:
    """Vehicles are known by their ticket, which is their number in order of arrival."""

    def __init__(self, forecast: Forecast | None, site: Site, base: Array, options: StartOptions) -> None:
        self._policy = _new_policy(forecast, site, options)
        self._site = site
        self._reject = bool(options.reject)
        self._may_wait = options.policy != "on-arrival"
        self._base = base
        self._load = base.copy()
        self._now = 0
        self._fleet = Fleet.empty()  # everyone so far
        self._starts = np.zeros(0)  # NaN until a vehicle starts
        self._names: list[Hashable] = []
        self.sessions: set[Hashable] = set()
        self._waiting = np.zeros(0, int)

    @property
    def time(self) -> float:
        return self._now * self._site.slot

    @property
    def waiting(self) -> tuple[Hashable, ...]:
        return self._named(self._waiting)

    def step(self, arrivals: Arrivals) -> Decision:
        site = self._site
        now = self._now
        vehicles, plug_ins = read_vehicles(arrivals, self.time, site.slot, self.sessions)
        started, rejected = self._advance(on_the_grid(vehicles, plug_ins, now, site.slot))
        sessions = [vehicle.session for vehicle in vehicles]
        self._names += sessions
        self.sessions.update(sessions)
        recent = self._load[max(now - 1, 0) : now + 1]
        return Decision(
            time=now * site.slot,
            started=self._named(started),
            rejected=self._named(rejected),
            load=float(recent[-1]),
            over_cap=float(site.over_cap(recent)[-1]),
            over_ramp=float(site.over_step(recent).sum() / site.slot),
        )

    def finish(self) -> Schedule:
        while len(self._waiting):
            self.step(())
        return schedule_of(self._names, self._fleet, self._starts, self._base, self._site)

    def replay(self, fleet: Fleet, is_running: Array, progress: Callable[[int, int], None] | None) -> Array:
        """Each vehicle's start, having met it in the slot of its arrival. A running charge is not ours to stop."""
        running = fleet[is_running]
        slots = max(len(self._load), running.need.max(initial=0))
        self._load = padded(self._load, slots) + running.load(running.arrival, slots)
        order = np.flatnonzero(~is_running)
        order = order[np.argsort(fleet.arrival[order], kind="stable")]
        queue = fleet[order].in_whole_slots()
        while len(self._fleet) < len(queue) or len(self._waiting):
            due = np.searchsorted(queue.arrival, self._now, side="right")
            self._advance(queue[len(self._fleet) : due])
            if progress is not None:
                progress(len(running) + len(self._fleet) - len(self._waiting), len(fleet))
        starts = np.zeros(len(fleet))
        starts[order] = self._starts
        return starts

    def _advance(self, arrived: Fleet) -> tuple[Array, Array]:
        """Decide this slot. Returns the tickets that start and those turned away. An error changes nothing."""
        now = self._now
        fleet = self._fleet + arrived
        tickets = np.concatenate([self._waiting, np.arange(len(self._fleet), len(fleet))])
        waiting = fleet[tickets].shifted(-now)
        # A policy sees one need for each vehicle, which is that of a start now. A later one needs no more.
        shown = replace(waiting, need=waiting.held(0), extra=np.zeros_like(waiting.extra))
        ahead = padded(self._load[now:], max(len(self._load) - now, shown.departure.max(initial=0) + 1))
        before = float(self._load[now - 1]) if now else None
        started = self._start(Situation(now, shown, tickets, ahead.copy(), before), ahead)
        left = np.setdiff1d(np.arange(len(waiting)), started)
        is_lost = np.array([self._reject and self._is_lost(waiting, i, ahead) for i in left.tolist()], np.bool_)

        self._fleet = fleet
        self._waiting = tickets[left[~is_lost]]
        self._now = now + 1
        self._load = np.concatenate([self._load[:now], ahead])
        self._starts = np.concatenate([self._starts, np.full(len(arrived), np.nan)])
        self._starts[tickets[started]] = now
        return tickets[started], tickets[left[is_lost]]

    def _start(self, situation: Situation, load: Array) -> Array:
        """The positions of the vehicles that start now. Their power is added to `load`."""
        waiting = situation.waiting
        started = []
        for i in self._policy.choose(situation).tolist() if len(waiting) else ():
            need = waiting.need[i]
            power = waiting.power[i]
            if not self._reject or load[:need].max() + power <= self._site.cap + NOISE / 100:
                load[:need] += power
                started.append(i)
        return np.array(started, int)

    def _is_lost(self, waiting: Fleet, i: int, load: Array) -> bool:
        """Whether no later start fits. Committed load only grows, so the driver can be told at once."""
        return not (self._may_wait and (added_overload(waiting, i, load, self._site)[1:] <= NOISE).any())

    def _named(self, tickets: Array) -> tuple[Hashable, ...]:
        return tuple(self._names[ticket] for ticket in tickets)
