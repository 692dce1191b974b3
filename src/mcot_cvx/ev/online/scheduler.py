"""The scheduler that a live controller drives."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mcot_cvx import ModelError
from mcot_cvx.ev.checks import Array, amounts, positive, whole
from mcot_cvx.ev.forecast import Forecast
from mcot_cvx.ev.online.arrivals import Vehicle, read_arrivals
from mcot_cvx.ev.online.baselines import Iocs, OnArrival, added_overload
from mcot_cvx.ev.online.guarded import Guarded
from mcot_cvx.ev.online.outlook import Outlook
from mcot_cvx.ev.online.paper import Paper
from mcot_cvx.ev.online.situation import Policy, Situation
from mcot_cvx.ev.schedule import Schedule
from mcot_cvx.ev.slots import NOISE, Fleet, Site, padded

POLICIES = ("guarded", "paper", "on-arrival", "iocs")


@dataclass(frozen=True)
class Decision:
    """What happens in one slot.

    Attributes
    ----------
    time
        When the slot begins, in hours from midnight.
    started, rejected
        The sessions to switch on now, and those that are turned away.
    load
        The site's kW in this slot, with the vehicles that started earlier and the carry-over.
    over_cap, over_ramp
        How far the load is above the cap (kW), and its change above the ramp limit (kW/h). Otherwise 0.
    """

    time: float
    started: tuple[Hashable, ...]
    rejected: tuple[Hashable, ...]
    load: float
    over_cap: float
    over_ramp: float


class Scheduler:
    """Decides in each slot, from midnight on, which vehicles start charging.

    A vehicle charges without a break once it starts, and every vehicle that starts is full before it leaves.

    Parameters
    ----------
    forecast
        The arrivals to expect, or None to expect none.
    cap, ramp
        The most load in kW, and its fastest rise or fall in kW/h.
    policy
        "guarded", "paper" (Algorithm 2 as published), or a baseline that ignores the forecast and the ramp
        limit: "on-arrival" or "iocs".
    reject
        Whether to turn vehicles away rather than pass the cap.
    base
        kW in each slot from midnight that cannot be moved, such as vehicles still charging from the day before.
    epsilon
        The weight of the divergence, beside the squared delay in hours. "guarded" prices at ten times this.
    kappa
        Prices are kept while they are right to within this many kW: by default 10 for "paper", and 2.5% of the
        cap for "guarded".
    seed
        For the draws of "paper". The other policies draw nothing.
    """

    def __init__(
        self,
        forecast: Forecast | None = None,
        *,
        cap: float,
        ramp: float | None = None,
        policy: str = "guarded",
        reject: bool = False,
        base: Any = (),
        slot_minutes: float = 15,
        epsilon: float = 0.1,
        kappa: float | None = None,
        seed: int = 0,
    ) -> None:
        self._site = site = Site.checked(cap, ramp, slot_minutes)
        if not isinstance(forecast, Forecast | None):
            raise ModelError(f"The forecast must be a Forecast or None, not {type(forecast).__name__}.")
        if policy not in POLICIES:
            raise ModelError(f"The policy must be one of {', '.join(POLICIES)}, not {policy!r}.")
        epsilon, seed = positive(epsilon, "epsilon"), whole(seed, "The seed")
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
        self._reject, self._may_wait = bool(reject), policy != "on-arrival"
        self._base = amounts(base, "The base load", "kW")
        self._load, self._now = self._base.copy(), 0
        self._fleet, self._starts = Fleet.empty(), np.zeros(0)  # everyone so far; NaN until a vehicle starts
        self._sessions: list[Hashable] = []
        self._known: set[Hashable] = set()
        self._waiting = np.zeros(0, int)

    @property
    def time(self) -> float:
        """When the slot of the next `step` begins, in hours from midnight."""
        return self._now * self._site.slot

    @property
    def waiting(self) -> tuple[Hashable, ...]:
        """The sessions that have arrived, and have neither started nor been turned away."""
        return self._named(self._waiting)

    def step(self, arrivals: Iterable[Vehicle | Mapping[str, Any]] | pd.DataFrame = ()) -> Decision:
        """Take the vehicles that arrive in this slot, decide who starts in it, and move on to the next.

        Call it once for every slot, with or without arrivals. If it raises, the slot has not passed and none of
        the arrivals has been taken.
        """
        site, now = self._site, self._now
        sessions, arrived = read_arrivals(arrivals, now, site.slot, self._known)
        fleet = self._fleet + arrived
        tickets = np.concatenate([self._waiting, np.arange(len(self._fleet), len(fleet))])
        waiting = fleet[tickets].shifted(-now)
        ahead = padded(self._load[now:], max(len(self._load) - now, waiting.departure.max(initial=0) + 1))
        before = float(self._load[now - 1]) if now else None
        started = self._start(Situation(now, waiting, tickets, ahead.copy(), before), ahead)
        left = np.setdiff1d(np.arange(len(waiting)), started)
        is_lost = np.array([self._reject and self._is_lost(waiting, i, ahead) for i in left.tolist()], np.bool_)

        self._fleet, self._waiting, self._now = fleet, tickets[left[~is_lost]], now + 1
        self._load = np.concatenate([self._load[:now], ahead])
        self._starts = np.concatenate([self._starts, np.full(len(arrived), np.nan)])
        self._starts[tickets[started]] = now
        self._sessions += sessions
        self._known.update(sessions)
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
        """Step on with no arrivals until no one is waiting, and return the schedule of everyone so far."""
        while len(self._waiting):
            self.step()
        return Schedule.build(self._sessions, self._fleet, self._starts, self._base, self._site)

    def __repr__(self) -> str:
        return f"<Scheduler at {self.time:g} h: {len(self._fleet):,} arrived, {len(self._waiting):,} waiting>"

    def _start(self, situation: Situation, load: Array) -> Array:
        """The positions of the vehicles that start now. Their power is added to `load`."""
        waiting, started = situation.waiting, []
        for i in self._policy.choose(situation).tolist() if len(waiting) else ():
            need, power = waiting.need[i], waiting.power[i]
            if not self._reject or load[:need].max() + power <= self._site.cap + NOISE / 100:
                load[:need] += power
                started.append(i)
        return np.array(started, int)

    def _is_lost(self, waiting: Fleet, i: int, load: Array) -> bool:
        """Whether no later start fits. Committed load only grows, so the driver can be told at once."""
        return not (self._may_wait and (added_overload(waiting, i, load, self._site)[1:] <= NOISE).any())

    def _named(self, tickets: Array) -> tuple[Hashable, ...]:
        return tuple(self._sessions[ticket] for ticket in tickets)
