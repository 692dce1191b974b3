"""Costs in groups of like size. People ban a cell with 1e12 or the largest float, which says nothing of the others.

One rule tells a ban from an ordinary cost, for every solver. Sort the costs by size: wherever one is over `APART`
times the last, a new *scale* begins. A solver starts on the lowest scale, and takes in a higher one only if the
constraints need it. `bans` deals with the plans that then pay a huge cost.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from mcot_cvx.lowering.chunk import Chunk, Summary
from mcot_cvx.lowering.population import Population
from mcot_cvx.model.data import Array

APART = 2.0**17  # about 1e5: beside such a cost, a tolerance of 1e-6 leaves the ones below it a single digit

_WHOLLY_APART = 1e9  # multipliers that are this many times the value round away a tolerance of 1e-8
_USUAL_UNIT = 100.0  # people choose units in which an ordinary cost is seldom far above this
_LEAST_EXPONENT = 1075  # of a float64, negated
_LEAST_NORMAL = 54  # the place of the least normal number. Those below it count as zero
_EXPONENTS = 2048  # that the bits of a float64 hold: the first is that of zero, and the last that of infinity
_MOST_EXPONENT = 1023
_SMALL = 1e-3  # of the typical cost
_CHEAP_SHARE = 0.25  # of the rows' weight: those with the cheapest moves tell which scale is the ordinary one
_ROUNDING = 1e-12  # of a small cost: a least cost below this is zero but for rounding


class CostScale(NamedTuple):
    least: float
    typical: float
    largest: float
    members: float = 0.0  # how many costs it holds, where they were counted


def count_sizes(values: Array, weights: Array | None = None) -> Array:
    """A histogram of the binary exponents of those values that are finite and not zero."""
    by_bits = np.bincount(np.asarray(values, dtype=float).ravel().view(np.int64) >> 52 & 0x7FF, weights, _EXPONENTS)
    counts = np.zeros(2 * _LEAST_EXPONENT, dtype=by_bits.dtype)
    counts[_LEAST_NORMAL : _LEAST_NORMAL + _EXPONENTS - 2] = by_bits[1:-1]
    return counts


def scales_in(counts: Array) -> list[CostScale]:
    """The scales in such a histogram, from the smallest up, each widened to powers of two."""
    used = (counts != 0).nonzero()[0]
    if not len(used):
        return []
    starts = (used[1:] - used[:-1] > np.log2(APART)).nonzero()[0] + 1
    scales = []
    for begin, end in pairwise([0, *starts, len(used)]):
        places = used[begin:end]
        members = float(counts[places].sum())
        typical = _power((places * counts[places]).sum() / members)
        scales.append(CostScale(_power(places[0] - 1), typical, _power(places[-1]), members))
    return scales


def is_all_banned(cost: float, other: float = _USUAL_UNIT) -> bool:
    """Whether the lowest scale, at `cost`, holds bans too, beside something else in the objective of size `other`.

    No gap among the costs shows that, so it takes a wider one. By default the other size is that of a usual unit.
    """
    return cost / _WHOLLY_APART > other


@dataclass(frozen=True, eq=False)
class CostSizes:
    """The sizes of what the moves away from each row's cheapest cell cost. Each is counted on first use."""

    population: Population
    summary: Summary

    @cached_property
    def scales(self) -> list[CostScale]:
        """From the smallest up. There is always one."""
        scales = scales_in(self.population.sum(_count_costs))
        if len(scales) > 1:
            return scales
        return [CostScale(scales[0].least if scales else 0.0, self.summary.typical_cost, self.summary.largest_cost)]

    def scales_beside(self, epsilon: float) -> list[CostScale]:
        """The same, where epsilon counts as a cost. No pass is made if no cost is far above it."""
        summary = self.summary
        if summary.largest_cost / APART <= epsilon:
            return [CostScale(0.0, summary.typical_cost, summary.largest_cost)]
        if is_all_banned(self.scales[0].least, min(epsilon, _USUAL_UNIT)):
            return [CostScale(0.0, 0.0, epsilon), *self.scales]
        return self.scales

    @cached_property
    def typical(self) -> float:
        """What an ordinary move costs, whatever bans there are. It is a ban's cost only if every move is banned."""
        scale = next((scale for scale in self.scales if scale.largest >= self._cheap_move), self.scales[-1])
        if is_all_banned(scale.typical):
            scale = self.scales[0]
        return min(scale.typical, self.summary.typical_cost) or self._cheap_move

    @cached_property
    def small(self) -> float:
        """An amount that is small beside the costs that matter, even if all moves cost a forbidding 1e12."""
        if not self._cheap_move:
            return _SMALL * (self.summary.largest_cost or min(abs(self.summary.least_cost), 1.0) or 1.0)
        if is_all_banned(self.typical):
            return 1.0
        return min(_SMALL * self.typical, self._cheap_move)

    @property
    def cheap(self) -> float:
        """The difference in cost among a row's cheapest moves, near ties too."""
        return self.small / _SMALL

    @cached_property
    def usual(self) -> float:
        """The difference in cost that the multipliers must usually make up.

        Rows prefer their cheapest moves, unless those are far below the typical one: such moves are near ties.
        """
        if is_all_banned(self.typical):
            return self.cheap
        return max(self.cheap, _SMALL * self.typical)

    @cached_property
    def least_value(self) -> float:
        """Without epsilon, the error of a smaller value is measured against this.

        Where most moves are banned, the value may be made of the few cheap ones, or of the least cost alone.
        """
        small = self.small
        fixed = abs(self.summary.least_cost)
        if len(scales := scales_in(self._next_best)) > 1:
            small = min(small, 2 * scales[0].least)
        return fixed if _ROUNDING * small < fixed < small else small

    @cached_property
    def _next_best(self) -> Array:
        return self.population.sum(_count_next_best)

    @cached_property
    def _cheap_move(self) -> float:
        """A low quantile of what the rows' second-best cells cost extra, or zero if no row has one."""
        shares = np.cumsum(self._next_best)
        return _power(int(np.searchsorted(shares, _CHEAP_SHARE * shares[-1]))) if shares[-1] else 0.0


def _power(place: float) -> float:
    """The size of the numbers at this place in a histogram of exponents."""
    return 2.0 ** min(float(place) - _LEAST_EXPONENT, _MOST_EXPONENT)


def _count_costs(chunk: Chunk) -> Array:
    return count_sizes(chunk.cost)


def _count_next_best(chunk: Chunk) -> Array:
    extra, weights = chunk.next_best()
    return count_sizes(extra, weights)
