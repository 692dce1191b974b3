"""Passes over tables with one very short side: many rows with a few choices, or one row with a few features.

A loop along the short side cannot vectorise. So a band of the long side is turned on its side in the first-level cache,
where all loops run along it, and the second moments are gathered while it is there. Logits are as in `kernels`.
"""

import math

import numba
import numpy as np

from mcot_cvx.model.data import Array
from mcot_cvx.runtime import kernel, parallel_map
from mcot_cvx.spaces.table.dual.kernels import ban_at, exp_of_negative, largest_of
from mcot_cvx.spaces.table.lowering.operators.tall import TallOperator, shares_of

NARROW = 16  # choices, or features: with more, the second moments are faster by BLAS
LONG = 2000  # rows: fewer do not repay another compiled loop
_BAND = 256
_HALVINGS = (16.0, 4.0, 2.0)  # which bring a number from 1 to 180 between the roots of 1/2 and of 2
_ATANH = tuple(2 / k for k in range(21, 0, -2))


@numba.njit(inline="always", fastmath=True, error_model="numpy")
def _log_of_sum(x: float) -> float:
    """log(x) for 1 <= x <= 180, as `2 atanh((x - 1) / (x + 1))`. Unlike the library's, this vectorises."""
    whole = 0.0
    for factor in _HALVINGS:
        is_large = x > factor / math.sqrt(2)
        whole += math.log(factor) if is_large else 0.0
        x = x / factor if is_large else x
    ratio = (x - 1) / (x + 1)
    series = 0.0
    for coefficient in _ATANH:
        series = series * ratio * ratio + coefficient
    return whole + ratio * series


@numba.njit(inline="always", fastmath=True, error_model="numpy")
def _add_products(lines: Array, factors: Array, count: int, sums: Array, products: Array) -> None:
    """Add the lines' weighted sums and, unless `products` is empty, the lower triangle of their weighted products."""
    for j in range(len(lines)):
        total = 0.0
        for i in range(count):
            total += factors[i] * lines[j, i]
        sums[j] += total
        for k in range(min(j + 1, len(products))):
            total = 0.0
            for i in range(count):
                total += factors[i] * lines[j, i] * lines[k, i]
            products[j, k] += total


@kernel
def normalise_short_rows(
    cost: Array,
    inverse_epsilon: float,
    by_choice: Array,
    by_cell: Array,
    weights: Array,
    mass: Array,
    marginal: Array,
    products: Array,
) -> tuple[float, float]:
    """As `normalise_dense`. Unless it is empty, `products` gets the lower triangle of `Σ_i w_i T_i T_i'`."""
    choices = np.uint64(len(by_choice))
    ban = ban_at(inverse_epsilon)
    work = np.empty((len(by_choice), _BAND))
    costs = np.empty((len(by_choice), _BAND))
    tops = np.empty(_BAND)
    totals = np.empty(_BAND)
    log_sums = 0.0
    expected_cost = 0.0
    for row in range(0, len(weights), _BAND):
        shares = weights[row : row + _BAND]
        count = np.uint64(len(shares))
        first = np.uint64(row) * choices
        for j in range(choices):
            for i in range(count):
                costs[j, i] = cost[first + i * choices + j]
            for i in range(count):
                work[j, i] = by_choice[j] - inverse_epsilon * min(costs[j, i], ban)
            for i in range(count if len(by_cell) else np.uint64(0)):
                work[j, i] += by_cell[first + i * choices + j]
        for i in range(count):
            tops[i] = work[0, i]
            totals[i] = 0.0
        for j in range(choices):
            for i in range(count):
                tops[i] = max(tops[i], work[j, i])
        for j in range(choices):
            for i in range(count):
                work[j, i] = exp_of_negative(work[j, i] - tops[i])
                totals[i] += work[j, i]
        for i in range(count):
            log_sums += shares[i] * (tops[i] + _log_of_sum(totals[i]))
            totals[i] = 1 / totals[i]
        for j in range(choices):
            for i in range(count):
                work[j, i] *= totals[i]
            for i in range(count):
                expected_cost += shares[i] * work[j, i] * costs[j, i]
            for i in range(count if len(mass) else np.uint64(0)):
                mass[first + i * choices + j] = shares[i] * work[j, i]
        _add_products(work, shares, count, marginal, products)
    return log_sums, expected_cost


def tilted_row(
    tall: TallOperator, z: Array, log_weight: Array, cost: Array, inverse_epsilon: float
) -> tuple[float, Array, Array]:
    """The largest logit and, under the weights that it leaves at most 1, two arrays of sums.

    The first is of the features, the cost and 1. The second is of the features' products, as a lower triangle.
    """

    def of_share(share: slice) -> tuple[float, Array, Array]:
        return _row_sums(tall.values[share], tall.centre, z, log_weight[share], cost[share], inverse_epsilon)

    tops, sums, products = map(np.array, zip(*parallel_map(of_share, shares_of(len(cost))), strict=True))
    factors = np.exp(tops - tops.max())
    return tops.max(), factors @ sums, np.tensordot(factors, products, 1)


@kernel
def _row_sums(
    values: Array, centre: Array, z: Array, log_weight: Array, cost: Array, inverse_epsilon: float
) -> tuple[float, Array, Array]:
    width = len(z)
    ban = ban_at(inverse_epsilon)
    lines = np.empty((width, _BAND))
    work = np.empty(_BAND)
    sums = np.zeros(width + 2)
    products = np.zeros((width, width))
    top = 0.0
    for first in range(0, len(values), _BAND):
        band = values[first : first + _BAND]
        costs = cost[first : first + _BAND]
        logs = log_weight[first : first + _BAND]
        count = len(band)
        for i in range(count):
            work[i] = logs[i] - inverse_epsilon * min(costs[i], ban)
        for k in range(width):
            for i in range(count):
                lines[k, i] = band[i, k] - centre[k]
            for i in range(count):
                work[i] += z[k] * lines[k, i]
        largest = largest_of(work[:count])
        if first == 0 or largest > top:
            shrink = exp_of_negative(min(top - largest, 0.0))
            top = largest
            for k in range(width + 2):
                sums[k] *= shrink
            for j in range(width):
                for k in range(width):
                    products[j, k] *= shrink
        spent = 0.0
        total = 0.0
        for i in range(count):
            work[i] = exp_of_negative(work[i] - top)
            spent += work[i] * costs[i]
            total += work[i]
        sums[width] += spent
        sums[width + 1] += total
        _add_products(lines, work, count, sums, products)
    return top, sums, products
