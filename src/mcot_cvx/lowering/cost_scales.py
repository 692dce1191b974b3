"""Costs in groups of like size. People ban a cell with 1e12 or the largest float, which says nothing of the others."""

from typing import NamedTuple

import numpy as np

from mcot_cvx.lowering.chunk import Chunk, Summary
from mcot_cvx.lowering.population import Population

LEAST_EXPONENT = 1075  # of a float64, negated
MOST_EXPONENT = 1023
APART = 17  # powers of two, about 1e5, with no cost in between


class CostScale(NamedTuple):
    least: float
    typical: float
    largest: float


def cost_scales(population: Population, summary: Summary) -> list[CostScale]:
    """From the smallest up. There is always one."""
    counts = population.sum(_count_exponents)
    used = np.flatnonzero(counts)
    groups = np.split(used, np.flatnonzero(np.diff(used) > APART) + 1)
    if len(groups) == 1:
        return [CostScale(power(used[0] - 1) if len(used) else 0.0, summary.typical_cost, summary.largest_cost)]
    return [
        CostScale(power(each[0] - 1), power(np.average(each, weights=counts[each])), power(each[-1])) for each in groups
    ]


def power(place: float) -> float:
    """The size of the numbers at this place in a histogram of exponents."""
    return 2.0 ** min(float(place) - LEAST_EXPONENT, MOST_EXPONENT)


def _count_exponents(chunk: Chunk) -> np.ndarray:
    return np.bincount(np.frexp(chunk.cost[chunk.cost != 0])[1] + LEAST_EXPONENT, minlength=2 * LEAST_EXPONENT)
