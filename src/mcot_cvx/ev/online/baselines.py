"""The policies that use no forecast."""

import numpy as np

from mcot_cvx.ev.checks import Array
from mcot_cvx.ev.online.situation import Situation
from mcot_cvx.ev.placement import UNPLACED
from mcot_cvx.ev.slots import NOISE, Fleet, Site, window_sums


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
        self._site, self._reject = site, reject
        self._reserved: dict[int, int] = {}  # by ticket, the start from midnight

    def choose(self, situation: Situation) -> Array:
        waiting, now, tickets = situation.waiting, situation.now, situation.tickets.tolist()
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
        waiting, starts, load = situation.waiting, starts.copy(), _reserved_load(situation, starts)
        for i in np.argsort(waiting.need * waiting.power, kind="stable"):
            if is_candidate[i] and len(fits := np.flatnonzero(added_overload(waiting, i, load, self._site) <= NOISE)):
                starts[i] = fits[0]
                load[fits[0] : fits[0] + waiting.need[i]] += waiting.power[i]
        return starts

    def _squeeze_in(self, situation: Situation, starts: Array) -> Array:
        """Where no one may be turned away, a vehicle that was not admitted takes the start that overloads least."""
        waiting, starts, load = situation.waiting, starts.copy(), _reserved_load(situation, starts)
        for i in np.flatnonzero(starts == UNPLACED).tolist():
            starts[i] = added_overload(waiting, i, load, self._site).round(6).argmin()
            load[starts[i] : starts[i] + waiting.need[i]] += waiting.power[i]
        return starts


def added_overload(waiting: Fleet, i: int, load: Array, site: Site) -> Array:
    """For each start left to a vehicle, what it would add above the cap, in kW × slots."""
    need, power = waiting.need[i], waiting.power[i]
    return window_sums(np.minimum(np.maximum(load[: waiting.latest[i] + need] + (power - site.cap), 0), power), need)


def _reserved_load(situation: Situation, starts: Array) -> Array:
    is_placed = starts != UNPLACED
    return situation.committed + situation.waiting[is_placed].load(starts[is_placed], len(situation.committed))
