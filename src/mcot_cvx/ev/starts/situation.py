"""What a policy is shown in each slot: the vehicles that wait, and the arrivals that are still expected."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from mcot_cvx.ev.checks import Array
from mcot_cvx.ev.slots import Fleet, load_of

UNPLACED = -1  # the start of a vehicle that has none yet


@dataclass(frozen=True)
class Situation:
    """All that is known in slot `now`. Other times count from it, so 0 is now and arrivals are 0 or less."""

    now: int
    waiting: Fleet
    tickets: Array  # a number for each waiting vehicle that stays the same from slot to slot
    committed: Array  # kW from vehicles that have started, at least until after the last waiting one leaves
    before: float | None  # kW in the last slot, if there was one


class Policy(Protocol):
    def choose(self, situation: Situation) -> Array:
        """The positions of the waiting vehicles to start now, the first having priority under a hard cap.

        Unless vehicles may be turned away, they include all that can wait no longer.
        """
        ...


MOST_KINDS = 600  # of flexible vehicle in a day's forecast


@dataclass(frozen=True)
class Prospect:
    """The arrivals expected after now. Times count from now, and loads are in kW a slot."""

    flexible: Fleet  # kinds of vehicle that can wait
    counts: Array  # how many of each
    firm: Array  # the mean load of vehicles that cannot wait
    spread: Array  # its standard deviation
    change_spread: Array  # the standard deviation of its change from the slot before
    correction: Array  # the load on arrival that the flexible kinds miss, where they are a sample


class Outlook:
    def __init__(self, fleet: Fleet, weights: Array, slot: float) -> None:
        kinds, counts, _ = fleet.merged(weights)
        can_wait = kinds.latest > kinds.arrival
        days = max(1, round((kinds.arrival.max(initial=0) + 1) * slot / 24))
        sampled = np.zeros(len(kinds))
        sampled[can_wait] = _thinned(counts[can_wait], MOST_KINDS * days)
        self._kinds = kinds
        self._sampled = sampled
        self._firm = counts * ~can_wait
        self._missed = counts * can_wait - sampled

    def after(self, now: int, slots: int) -> Prospect:
        rows = slice(*np.searchsorted(self._kinds.arrival, [now + 1, now + slots]))
        kinds = self._kinds[rows].shifted(-now)
        firm = self._firm[rows]
        sampled = self._sampled[rows]

        def load(per_kind: Array) -> Array:
            return load_of(kinds.arrival, kinds.need, per_kind * kinds.power, slots)

        # Arrivals are taken as a Poisson process, whose variance adds each count times its power squared.
        spread = np.sqrt(np.maximum(load(firm * kinds.power), 0))
        switches = np.concatenate([kinds.arrival, kinds.arrival + kinds.need])
        change_spread = np.sqrt(np.bincount(switches, np.tile(firm * kinds.power**2, 2), slots)[:slots])
        return Prospect(
            kinds[sampled > 0], sampled[sampled > 0], load(firm), spread, change_spread, load(self._missed[rows])
        )


def _thinned(counts: Array, most: int) -> Array:
    """Counts with the same sum on at most `most` rows: an evenly spaced sample, so every hour keeps its share."""
    if len(counts) <= most:
        return counts
    running = np.cumsum(counts)
    share = running[-1] / most
    return share * np.bincount(np.searchsorted(running, share * (np.arange(most) + 0.5)), minlength=len(counts))
