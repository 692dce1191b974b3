"""The default policy: the paper's prices, with a margin for unforeseen load and no luck in who starts.

The prices are set against a cap that is lowered by one standard deviation of the firm load still to come. Then, in
place of independent draws, every waiting vehicle is given one provisional start, each in view of the others. A start
is charged for its delay, for the price of the room that it takes from the forecast's vehicles, and for the overload
that it can be expected to cause. Those whose start is now begin, and the rest is done again in the next slot.
"""

from collections.abc import Callable, Iterable

import numpy as np

from mcot_cvx.ev.checks import Array
from mcot_cvx.ev.slots import NOISE, Fleet, Site, padded, window_sums
from mcot_cvx.ev.starts.pricing import Pricing, Response, Task, look_ahead
from mcot_cvx.ev.starts.situation import UNPLACED, Outlook, Prospect, Situation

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


# Maps rows of values, one column a slot from slot 0, to what each value costs.
SlotCost = Callable[[Array], Array]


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


class Placement:
    """Starts that lower the squared delay in hours, plus a cost on each slot's load and on its change.

    `load` is what the fleet comes on top of. It reaches at least one slot past the last departure. `before` is
    the load before slot 0, if that step counts. No vehicle starts before slot 0, even if it arrived earlier.
    """

    def __init__(
        self,
        fleet: Fleet,
        load: Array,
        slot: float,
        level_cost: SlotCost,
        change_cost: SlotCost | None = None,
        before: float | None = None,
    ) -> None:
        self.fleet = fleet
        self.load = load.copy()
        self.starts = np.full(len(fleet), UNPLACED)
        self._level_cost = level_cost
        self._change_cost = change_cost
        self._before = before
        self._slot = slot
        self._base = load
        self._delay_cost = (np.arange((fleet.latest - fleet.arrival).max(initial=0) + 1) * slot) ** 2
        columns = (fleet.arrival, fleet.latest, fleet.need, fleet.power)
        self._vehicles = list(zip(*(column.tolist() for column in columns), strict=True))

    def reset(self, starts: Array) -> None:
        is_placed = starts != UNPLACED
        self.starts = starts.copy()
        self.load = self._base + self.fleet[is_placed].load(starts[is_placed], len(self._base))

    def cost(self) -> float:
        delay = self._delay_cost[self.starts - self.fleet.arrival].sum()
        change = 0.0 if self._change_cost is None else self._change_cost(self._changes(len(self.load))[None]).sum()
        return float(delay + self._level_cost(self.load[None]).sum() + change)

    def move(self, i: int) -> bool:
        """Give a vehicle its best start. Returns whether that is a new one."""
        arrival, latest, need, power = self._vehicles[i]
        old = self.starts[i]
        earliest = max(arrival, 0)
        departure = latest + need
        if old != UNPLACED:
            self.load[old : old + need] -= power
        without, with_it = self._level_cost(self.load[:departure] + np.array([[0.0], [power]]))
        costs = window_sums((with_it - without)[earliest:], need)
        costs += self._delay_cost[earliest - arrival : latest - arrival + 1]
        if self._change_cost is not None:
            same, up, down = self._change_cost(self._changes(departure + 1) + np.array([[0.0], [power], [-power]]))
            if self._before is None:
                up[0] = same[0]
            costs += (up - same)[earliest : latest + 1] + (down - same)[earliest + need :]
        new = earliest + costs.argmin()
        if old != UNPLACED and costs[new - earliest] > costs[old - earliest] - 1e-7:
            new = old
        self.starts[i] = new
        self.load[new : new + need] += power
        return bool(new != old)

    def settle(self, order: Iterable[int], sweeps: int) -> None:
        """Move these vehicles in turn, until none gains by moving or the sweeps run out."""
        order = list(order)
        still = 0
        for i in order * sweeps:
            still = 1 if self.move(i) else still + 1
            if still == len(order):
                break

    def rebuild(self, order: Array, sweeps: int) -> None:
        """Take these vehicles out and put them back in this order, unless that is no better.

        This escapes where one vehicle can only gain if another gives way.
        """
        kept = self.starts.copy()
        cost = self.cost()
        starts = kept.copy()
        starts[order] = UNPLACED
        self.reset(starts)
        self.settle(order.tolist(), sweeps)
        if self.cost() > cost - 1e-7:
            self.reset(kept)

    def _changes(self, slots: int) -> Array:
        changes = self.load[:slots].copy()
        changes[1:] -= self.load[: slots - 1]
        changes[0] = 0.0 if self._before is None else changes[0] - self._before
        return changes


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
