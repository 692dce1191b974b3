"""The Sinkhorn half: normalising each row of the Gibbs kernel, compiled.

A cell's logit is `by_choice[column] + by_cell[cell] - sharpness * cost[cell]`. An empty `by_cell` stands for
zeros. Both kernels return the weighted sums of the rows' log-sum-exp and of their expected cost.
"""

import math

import numba
import numpy as np

from mcot_cvx.model.data import Array
from mcot_cvx.runtime import kernel

_LOG2_E = math.log2(math.e)
_CUTOFF = -300.0  # below this a probability is zero, and no product of two becomes subnormal
_TAYLOR = tuple(math.log(2) ** k / math.factorial(k) for k in range(12, -1, -1))
_BLOCK = 2048  # cells worked on at once, to stay in the first-level cache


@numba.njit(inline="always", fastmath=True, error_model="numpy")
def exp_of_negative(x: float) -> float:
    """exp(x) for x <= 0. Unlike the library's, this polynomial vectorises."""
    power = max(x, _CUTOFF) * _LOG2_E
    whole = np.rint(power)
    r = power - whole
    c = _TAYLOR
    high = (((((c[0] * r + c[1]) * r + c[2]) * r + c[3]) * r + c[4]) * r + c[5]) * r + c[6]
    value = (((((high * r + c[7]) * r + c[8]) * r + c[9]) * r + c[10]) * r + c[11]) * r + c[12]
    scale = np.int64((np.int32(whole) + 1023) << 52).view(np.float64)
    return value * scale if x > _CUTOFF else 0.0


@kernel
def normalise_dense(
    cost: Array,
    sharpness: float,
    by_choice: Array,
    by_cell: Array,
    weights: Array,
    mass: Array,
    marginal: Array,
) -> tuple[float, float]:
    """Adds the plan's column sums to `marginal`, and writes the plan to `mass` unless that is empty."""
    choices = np.uint64(len(by_choice))
    work = np.empty(len(by_choice))
    log_sums, expected_cost = 0.0, 0.0
    for row in range(len(weights)):
        first = np.uint64(row) * choices
        for j in range(choices):
            work[j] = by_choice[j] - sharpness * cost[first + j]
        if len(by_cell):
            for j in range(choices):
                work[j] += by_cell[first + j]
        top = _largest(work)
        total, spent = 0.0, 0.0
        for j in range(choices):
            value = exp_of_negative(work[j] - top)
            work[j] = value
            total += value
            spent += value * cost[first + j]
        share = weights[row] / total
        for j in range(choices):
            marginal[j] += share * work[j]
        if len(mass):
            for j in range(choices):
                mass[first + j] = share * work[j]
        log_sums += weights[row] * (top + np.log(total))
        expected_cost += share * spent
    return log_sums, expected_cost


@numba.njit(inline="always")
def _largest(values: Array) -> float:
    # Floats order as their bits do once negative ones are flipped, and an integer maximum vectorises.
    bits = values.view(np.int64)
    best = np.int64(-(2**63))
    for j in range(len(bits)):
        best = max(best, bits[j] ^ ((bits[j] >> 63) & 0x7FFFFFFFFFFFFFFF))
    return np.int64(best ^ ((best >> 63) & 0x7FFFFFFFFFFFFFFF)).view(np.float64)


@kernel
def normalise_sparse(starts: Array, cost: Array, sharpness: float, weights: Array, mass: Array) -> tuple[float, float]:
    """`mass` holds the rest of each logit on entry, and the plan on return."""
    log_sums, expected_cost = 0.0, 0.0
    row = 0
    while row < len(weights):
        # Rows are short, so the exponentials run over a block of rows in one vector loop.
        last = row + 1
        while last < len(weights) and starts[last] - starts[row] < _BLOCK:
            last += 1
        block_begin, block_end = np.uint64(starts[row]), np.uint64(starts[last])
        for cell in range(block_begin, block_end):
            mass[cell] -= sharpness * cost[cell]
        for i in range(row, last):
            begin, end = np.uint64(starts[i]), np.uint64(starts[i + 1])
            top = mass[begin]
            for cell in range(begin, end):
                top = max(top, mass[cell])
            for cell in range(begin, end):
                mass[cell] -= top
            log_sums += weights[i] * top
        for cell in range(block_begin, block_end):
            mass[cell] = exp_of_negative(mass[cell])
        for i in range(row, last):
            begin, end = np.uint64(starts[i]), np.uint64(starts[i + 1])
            total = 0.0
            for cell in range(begin, end):
                total += mass[cell]
            share = weights[i] / total
            for cell in range(begin, end):
                mass[cell] *= share
            log_sums += weights[i] * np.log(total)
        for cell in range(block_begin, block_end):
            expected_cost += mass[cell] * cost[cell]
        row = last
    return log_sums, expected_cost
