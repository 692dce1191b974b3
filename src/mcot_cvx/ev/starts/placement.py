"""Whole vehicles on the grid: each in turn moves to its best start, given where the others are."""

from collections.abc import Callable, Iterable

import numpy as np

from mcot_cvx.ev.checks import Array
from mcot_cvx.ev.slots import Fleet, window_sums

# Maps rows of values, one column a slot from slot 0, to what each value costs.
SlotCost = Callable[[Array], Array]
UNPLACED = -1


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
        (arrival, latest, need, power) = self._vehicles[i]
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
