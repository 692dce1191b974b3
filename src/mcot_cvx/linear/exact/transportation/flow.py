"""The restricted master as a minimum-cost flow in whole numbers: rows → destinations → one sink.

The multipliers are kept within a `radius` of the present ones, `y`: a destination may miss a limit at the price that
the edge of this box sets. It has three arcs to the sink, for the mass below its lower limit, between the two, and
above the upper one. Cells enter at their reduced costs, and those that no multipliers in the box
would make the best are left out. So no cost
is far above the radius, which is what the costs are rounded against, and a narrower box gains digits.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from mcot_cvx.backends.lemon import largest_cost, min_cost_flow
from mcot_cvx.linear.exact.transportation.destinations import Destinations
from mcot_cvx.model.data import Array

_UNITS = 2.0**60  # in the whole mass, at most. Sums of flows then stay inside int64
_BALANCED = 1e-14  # of the whole mass
_SUM_ERROR = 1e-15  # of the whole mass: what float64 leaves in the sum of the weights


@dataclass(frozen=True, eq=False)
class Amounts:
    """Masses in whole units. Where weights and limits are multiples of the lightest weight, a vertex splits none."""

    supply: Array
    lower: Array
    upper: Array
    rounding: Array  # a limit that is missed by no more is met

    @classmethod
    def of(cls, weights: Array, destinations: Destinations) -> Self:
        masses = np.concatenate([weights, np.clip(destinations.lower, 0, 1), np.clip(destinations.upper, 0, 1)])
        errors = _SUM_ERROR * masses + np.concatenate([_SUM_ERROR * weights, *[destinations.rounding] * 2])
        lightest = max(weights[weights > 0].min(), 1 / _UNITS)
        parts = 2.0 ** np.floor(np.log2(lightest * _UNITS))  # units in the lightest weight
        multiples = masses / lightest
        whole = np.rint(multiples)
        is_whole = np.abs(multiples - whole) <= errors / lightest
        units = np.rint((whole if is_whole.all() else multiples) * parts).astype(np.int64)
        supply = units[: len(weights)]
        lower, upper = units[len(weights) :].reshape(2, -1)
        # Limits that add up to the whole mass must do so in units too.
        total = supply.sum()
        for limit in (lower, upper):
            if abs(limit.sum(dtype=float) - total) <= _BALANCED * total:
                limit[limit.argmax()] += total - limit.sum()
        upper = np.maximum(lower, upper)
        return cls(supply, lower, upper, (destinations.rounding + _SUM_ERROR) * (parts / lightest))


class Flow(NamedTuple):
    amounts: Array  # per cell
    multipliers: Array
    cells: int  # among which it chose
    resolution: float  # costs were rounded to multiples of this
    missed: float  # the share of the mass by which limits are missed, because the box holds their multipliers back


def best_flow(
    amounts: Amounts,
    limits: Destinations,
    rows: Array,
    targets: Array,
    reduced: Array,
    centre: Array,
    radius: float,
    most_nodes: float,
) -> Flow | None:
    """On cells that are sorted by their `rows`, and then by the destinations that are their `targets`.

    A row with one usable cell needs no node. None if the others are too many.
    """
    count = len(limits)
    supply = amounts.supply
    total = supply.sum()
    low = np.maximum(centre - radius, limits.floor)
    high = np.minimum(centre + radius, limits.price)
    usable = np.flatnonzero(reduced <= (radius + (centre - low))[targets])
    is_open = (np.bincount(rows[usable], minlength=len(supply)) > 1) & (supply > 0)
    closed = usable[~is_open[rows[usable]]]
    usable = usable[is_open[rows[usable]]]
    by_cell = np.zeros(len(rows), dtype=np.int64)
    by_cell[closed] = supply[rows[closed]]
    settled = np.zeros(count, dtype=np.int64)
    np.add.at(settled, targets[closed], by_cell[closed])
    first_target = int(is_open.sum())
    sink = first_target + count
    if sink > most_nodes:
        return None

    resolution = 2.0 ** np.ceil(np.log2(2 * radius / min(largest_cost(sink + 1), 2**53)))
    slopes = np.stack([low, np.clip(0, low, high), high], axis=1)
    steps = np.rint((slopes - centre[:, None]) / resolution).astype(np.int64)
    shift = -steps.min()  # all mass pays it once, and no cost is then negative
    widths = np.stack([amounts.lower, amounts.upper - amounts.lower, np.full(count, total + 1)], axis=1)

    flows, potentials = min_cost_flow(
        np.concatenate([supply[is_open], settled, [-total]]),
        np.concatenate([np.cumsum(is_open)[rows[usable]] - 1, np.repeat(np.arange(first_target, sink), 3)]),
        np.concatenate([first_target + targets[usable], np.full(3 * count, sink)]),
        np.concatenate([np.full(len(usable), total + 1), widths.ravel()]),
        np.concatenate([np.rint(reduced[usable] / resolution).astype(np.int64), steps.ravel() + shift]),
    )
    by_cell[usable] = flows[: len(usable)]
    arrived = flows[len(usable) :].reshape(count, 3).sum(axis=1)

    changes = np.maximum(potentials[sink] - potentials[first_target:sink] - shift, steps[:, 0])
    multipliers = centre + changes * resolution
    for side in (0, 2, 1):  # on a kink, and not a rounding away from it
        multipliers = np.where(changes == steps[:, side], slopes[:, side], multipliers)
    least = np.where(multipliers > 0, amounts.upper, np.where(multipliers > limits.floor, amounts.lower, 0))
    most = np.where(multipliers < 0, amounts.lower, np.where(multipliers < limits.price, amounts.upper, total))
    misses = np.maximum(least - arrived, arrived - most)
    return Flow(
        by_cell, multipliers, len(usable), resolution, float(misses[misses > amounts.rounding].sum(dtype=float) / total)
    )
