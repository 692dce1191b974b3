"""The online scheduler of start times: who waits, who has started, and the load that is committed."""

from collections.abc import Hashable

import numpy as np

from mcot_cvx import ModelError
from mcot_cvx.ev.checks import Array, positive, whole
from mcot_cvx.ev.control import Arrivals, Decision, on_the_grid, read_vehicles
from mcot_cvx.ev.forecast import Forecast
from mcot_cvx.ev.schedule import Schedule
from mcot_cvx.ev.slots import NOISE, Fleet, Site, padded
from mcot_cvx.ev.starts.baselines import Iocs, OnArrival, Paper, added_overload
from mcot_cvx.ev.starts.guarded import Guarded
from mcot_cvx.ev.starts.situation import Outlook, Policy, Situation

POLICIES = ("guarded", "paper", "on-arrival", "iocs")


class Starting:
    """The arguments are those of `Scheduler`."""

    def __init__(
        self,
        forecast: Forecast | None,
        site: Site,
        base: Array,
        policy: str,
        reject: bool,
        epsilon: float,
        kappa: float | None,
        seed: int,
    ) -> None:
        if policy not in POLICIES:
            raise ModelError(f"The policy must be one of {', '.join(POLICIES)}, not {policy!r}.")
        epsilon = positive(epsilon, "epsilon")
        seed = whole(seed, "The seed")
        kappa = None if kappa is None else positive(kappa, "kappa", "kW")
        self._policy: Policy
        if policy in ("guarded", "paper"):
            outlook = Outlook(Fleet.empty(), np.zeros(0), site.slot)
            if forecast is not None:
                fleet = Fleet.from_hours(forecast.sessions, site.slot, "The forecast")
                outlook = Outlook(fleet, forecast.weights, site.slot)
            shared = (site, outlook, epsilon, kappa)
            self._policy = Guarded(*shared) if policy == "guarded" else Paper(*shared, seed)
        else:
            self._policy = Iocs(site, reject) if policy == "iocs" else OnArrival()
        self._site = site
        self._reject = bool(reject)
        self._may_wait = policy != "on-arrival"
        self._base = base
        self._load = base.copy()
        self._now = 0
        self._fleet = Fleet.empty()
        self._starts = np.zeros(0)  # everyone so far; NaN until a vehicle starts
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
        vehicles = read_vehicles(arrivals, self.time, site.slot, self.sessions)
        sessions = [vehicle.session for vehicle in vehicles]
        arrived = on_the_grid(vehicles, now, site.slot)
        fleet = self._fleet + arrived
        tickets = np.concatenate([self._waiting, np.arange(len(self._fleet), len(fleet))])
        waiting = fleet[tickets].shifted(-now)
        ahead = padded(self._load[now:], max(len(self._load) - now, waiting.departure.max(initial=0) + 1))
        before = float(self._load[now - 1]) if now else None
        started = self._start(Situation(now, waiting, tickets, ahead.copy(), before), ahead)
        left = np.setdiff1d(np.arange(len(waiting)), started)
        is_lost = np.array([self._reject and self._is_lost(waiting, i, ahead) for i in left.tolist()], np.bool_)

        self._fleet = fleet
        self._waiting = tickets[left[~is_lost]]
        self._now = now + 1
        self._load = np.concatenate([self._load[:now], ahead])
        self._starts = np.concatenate([self._starts, np.full(len(arrived), np.nan)])
        self._starts[tickets[started]] = now
        self._names += sessions
        self.sessions.update(sessions)
        recent = self._load[max(now - 1, 0) : now + 1]
        return Decision(
            time=now * site.slot,
            started=self._named(tickets[started]),
            rejected=self._named(tickets[left[is_lost]]),
            load=float(ahead[0]),
            over_cap=float(site.over_cap(recent)[-1]),
            over_ramp=float(site.over_step(recent).sum() / site.slot),
        )

    def finish(self) -> Schedule:
        while len(self._waiting):
            self.step(())
        return Schedule.build(self._names, self._fleet, self._starts, self._base, self._site)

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
