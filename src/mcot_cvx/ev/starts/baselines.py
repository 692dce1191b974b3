"""The policies that `guarded` is measured against: the paper's own, and two that use no forecast."""

import numpy as np

from mcot_cvx.ev.checks import Array
from mcot_cvx.ev.slots import NOISE, Fleet, Site, window_sums
from mcot_cvx.ev.starts.pricing import Pricing, Task, look_ahead
from mcot_cvx.ev.starts.situation import UNPLACED, Outlook, Situation

KAPPA = 10.0  # kW


class Paper:
    """Each waiting vehicle draws its start from the optimal kernel, independently and afresh in every slot."""

    def __init__(self, site: Site, outlook: Outlook, epsilon: float, kappa: float | None, seed: int) -> None:
        self._site = site
        self._outlook = outlook
        self._epsilon = epsilon
        self._pricing = Pricing(KAPPA if kappa is None else kappa)
        # A stream of its own, unrelated to the one that picks the test days from the same seed.
        self._rng = np.random.default_rng([seed, 1])

    def choose(self, situation: Situation) -> Array:
        waiting = situation.waiting
        if not waiting.latest.any():
            return np.arange(len(waiting))
        prospect = self._outlook.after(situation.now, look_ahead(self._site))
        response = self._pricing.respond(Task.of(situation, prospect, self._site, self._epsilon), situation.now)
        chance_now = response.chances[: len(waiting), :1].toarray().ravel()
        drawn = np.flatnonzero(self._rng.random(len(waiting)) < chance_now)
        return drawn[np.argsort(waiting.latest[drawn], kind="stable")]


class OnArrival:
    """Every vehicle starts as it arrives."""

    def choose(self, situation: Situation) -> Array:
        return np.arange(len(situation.waiting))


class Iocs:
    """IOCS with start times as the only control and equal values, written after the published description.

    Alinia, Hajiesmaili, Lee, Crespi and Mallada, IEEE Transactions on Sustainable Computing, 2022. Each slot has
    two plans: one keeps the reservations and adds the new arrivals, the other admits everyone present afresh.
    The second wins only if it admits more.
    """

    def __init__(self, site: Site, reject: bool) -> None:
        self._site = site
        self._reject = reject
        self._reserved: dict[int, int] = {}  # by ticket, the start from midnight

    def choose(self, situation: Situation) -> Array:
        waiting = situation.waiting
        now = situation.now
        tickets = situation.tickets.tolist()
        held = np.array([self._reserved.get(ticket, now + UNPLACED) - now for ticket in tickets])
        starts = self._admit(situation, held, waiting.arrival == 0)
        if (starts == UNPLACED).any():
            afresh = self._admit(situation, np.full(len(waiting), UNPLACED), np.ones(len(waiting), bool))
            if (afresh == UNPLACED).sum() < (starts == UNPLACED).sum():
                starts = afresh
        self._reserved = {ticket: now + start for ticket, start in zip(tickets, starts, strict=True) if start > 0}
        if not self._reject:
            starts = self._squeeze_in(situation, starts)
        return np.flatnonzero(starts == 0)

    def _admit(self, situation: Situation, starts: Array, is_candidate: Array) -> Array:
        """Give each candidate the earliest start that fits, in order of value per kWh: the least energy first."""
        waiting = situation.waiting
        starts = starts.copy()
        load = _reserved_load(situation, starts)
        for i in np.argsort(waiting.need * waiting.power, kind="stable"):
            if not is_candidate[i]:
                continue
            fits = np.flatnonzero(added_overload(waiting, i, load, self._site) <= NOISE)
            if len(fits):
                starts[i] = fits[0]
                load[fits[0] : fits[0] + waiting.need[i]] += waiting.power[i]
        return starts

    def _squeeze_in(self, situation: Situation, starts: Array) -> Array:
        """Where no one may be turned away, a vehicle that was not admitted takes the start that overloads least."""
        waiting = situation.waiting
        starts = starts.copy()
        load = _reserved_load(situation, starts)
        for i in np.flatnonzero(starts == UNPLACED).tolist():
            starts[i] = added_overload(waiting, i, load, self._site).round(6).argmin()
            load[starts[i] : starts[i] + waiting.need[i]] += waiting.power[i]
        return starts


def added_overload(waiting: Fleet, i: int, load: Array, site: Site) -> Array:
    """For each start left to a vehicle, what it would add above the cap, in kW × slots."""
    need = waiting.need[i]
    power = waiting.power[i]
    return window_sums(np.minimum(np.maximum(load[: waiting.latest[i] + need] + (power - site.cap), 0), power), need)


def _reserved_load(situation: Situation, starts: Array) -> Array:
    is_placed = starts != UNPLACED
    return situation.committed + situation.waiting[is_placed].load(starts[is_placed], len(situation.committed))
