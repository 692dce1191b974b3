"""The default policy: the paper's prices, with a margin for unforeseen load and no luck in who starts.

The prices are set against a cap that is lowered by one standard deviation of the firm load still to come. Then, in
place of independent draws, every waiting vehicle is given one provisional start, each in view of the others. A start
is charged for its delay, for the price of the room that it takes from the forecast's vehicles, and for the overload
that it can be expected to cause. Those whose start is now begin, and the rest is done again in the next slot.
"""

import numpy as np

from mcot_cvx.ev.checks import Array
from mcot_cvx.ev.slots import NOISE, Site, padded
from mcot_cvx.ev.starts.placement import UNPLACED, Placement, SlotCost
from mcot_cvx.ev.starts.pricing import Pricing, Response, Task, look_ahead
from mcot_cvx.ev.starts.situation import Outlook, Prospect, Situation

MARGIN = 1.0  # standard deviations
KAPPA_SHARE = 0.025  # of the cap
SMOOTHING = 10.0  # times epsilon. Nothing is drawn, so smoother prices add no delay, and they halve the iterations.
# In squared hours of delay per kWh over a limit: where that is to be expected, and where it is certain.
RISK_PRICE = 15.0
SURE_PRICE = 1e4
RAMP_RISK_PRICE = 3.0
RAMP_SURE_PRICE = 100.0
# How fast a price climbs as load passes what was planned: by this much per kWh, for the whole cap.
LEVEL_STIFFNESS = 13.0
CHANGE_STIFFNESS = 200.0
_SWEEPS = 3  # over the waiting vehicles in one slot. The next slot goes on from where they end
_MOST_REBUILT = 12  # vehicles that are tried in other orders: the order matters only among few
_REBUILDS = 12  # orders that are tried


class Guarded:
    def __init__(self, site: Site, outlook: Outlook, epsilon: float, kappa: float | None) -> None:
        self._site = site
        self._outlook = outlook
        self._epsilon = SMOOTHING * epsilon
        self._pricing = Pricing(KAPPA_SHARE * site.cap if kappa is None else kappa)
        self._provisional: dict[int, int] = {}  # by ticket, the start from midnight

    def choose(self, situation: Situation) -> Array:
        waiting = situation.waiting
        starts = self._provisional_starts(situation) if waiting.latest.any() else waiting.latest
        starting = np.flatnonzero(starts == 0)
        # Under a hard cap, serving the smallest first turns the fewest away.
        return starting[np.lexsort(((waiting.need * waiting.power)[starting], waiting.latest[starting]))]

    def _provisional_starts(self, situation: Situation) -> Array:
        site = self._site
        waiting = situation.waiting
        now = situation.now
        tickets = situation.tickets.tolist()
        prospect = self._outlook.after(now, look_ahead(site))
        response = self._pricing.respond(Task.of(situation, prospect, site, self._epsilon, MARGIN), now)
        level, change = _costs(situation, prospect, response)
        placement = Placement(waiting, situation.committed, site.slot, level, change, situation.before)
        held = np.array([self._provisional.get(ticket, now + UNPLACED) - now for ticket in tickets])
        held = np.where(waiting.latest == 0, 0, np.maximum(held, UNPLACED))
        placement.reset(held)
        planned = response.mean_start[: len(waiting)]
        order = np.lexsort((planned, held != UNPLACED))
        placement.settle(order[waiting.latest[order] > 0].tolist(), _SWEEPS)
        if (waiting.arrival == 0).any():
            _untangle(placement, situation, site)
        self._provisional = dict(zip(tickets, (now + placement.starts).tolist(), strict=True))
        return placement.starts


def _untangle(placement: Placement, situation: Situation, site: Site) -> None:
    """Where a few vehicles overload the site, try them in other orders: there, one order can fit and the rest not."""
    waiting = situation.waiting
    slots = len(situation.committed)
    movers = np.flatnonzero(waiting.latest > 0)
    if not 2 <= len(movers) <= _MOST_REBUILT:
        return
    firm = situation.committed + waiting.from_now().firm_load_at(np.arange(slots))
    unavoidable = site.over_cap(firm).sum()
    rng = np.random.default_rng(0)
    keys = [waiting.latest, waiting.departure, -waiting.power, *rng.random((_REBUILDS - 3, len(waiting)))]
    for key in keys[: 2 if len(movers) == 2 else None]:
        if site.over_cap(placement.load).sum() <= unavoidable + NOISE:
            break
        placement.rebuild(movers[np.argsort(key[movers], kind="stable")], _SWEEPS)


def _costs(situation: Situation, prospect: Prospect, response: Response) -> tuple[SlotCost, SlotCost | None]:
    """What the load of the vehicles that are here costs in each slot, and what its change costs.

    The quadratic terms are an augmented Lagrangian: their slope is the slot's price when the load is as planned.
    """
    task = response.task
    slots = len(situation.committed)
    site = task.site
    prices = response.prices
    to_come = prospect.firm + prospect.correction + response.load(from_row=len(situation.waiting))
    stiffness = LEVEL_STIFFNESS * site.slot / site.cap
    free = site.cap - padded(site.cap - task.ceiling + to_come + prices["cap"] / stiffness, slots)
    room = site.cap - padded(prospect.firm, slots)
    scale = _softplus_scale(prospect.spread, slots)

    def level(load: Array) -> Array:
        n = load.shape[1]
        risk = RISK_PRICE * _expected_excess(load - room[:n], scale[:n]) + SURE_PRICE * np.maximum(load - site.cap, 0)
        return site.slot * risk + stiffness / 2 * np.maximum(load - free[:n], 0) ** 2

    step = site.step
    if step is None:
        return level, None
    change_stiffness = CHANGE_STIFFNESS * site.slot / site.cap
    drift = padded(np.diff(to_come, prepend=0), slots)
    change_scale = _softplus_scale(prospect.change_spread, slots)
    # While more vehicles are due, holding to the ramp limit at any price only stores up a steeper change.
    is_sure = np.arange(slots) >= len(np.trim_zeros(np.abs(to_come) > NOISE, "b"))
    penalty = site.slot * np.where(is_sure, RAMP_SURE_PRICE, RAMP_RISK_PRICE)
    top = step - padded(prices["rise"], slots) / change_stiffness
    bottom = padded(prices["fall"], slots) / change_stiffness - step

    def change(changes: Array) -> Array:
        n = changes.shape[1]
        whole = changes + drift[:n]
        excess = _expected_excess(np.abs(whole) - step, change_scale[:n])
        priced = np.maximum(whole - top[:n], 0) ** 2 + np.maximum(bottom[:n] - whole, 0) ** 2
        return penalty[:n] * excess + change_stiffness / 2 * priced

    return level, change


def _softplus_scale(deviation: Array, slots: int) -> Array:
    return np.maximum(padded(deviation, slots) / (np.sqrt(2 * np.pi) * np.log(2)), 1e-9)


def _expected_excess(mean: Array, scale: Array) -> Array:
    """Close to the mean positive part of a normal variable: a softplus, whose scale makes them agree at zero."""
    return scale * np.logaddexp(0, mean / scale)
