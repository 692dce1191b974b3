"""Normalising each row of the Gibbs kernel, which is one half of Sinkhorn's iteration, compiled.

A cell's logit is `by_choice[column] + by_cell[cell] - cost[cell] / epsilon`. An empty array stands for zeros.
Both kernels return the weighted sums of the rows' log-sum-exp and of their expected cost.
"""

import math

import numba
import numpy as np

from mcot_cvx.model.data import Array
from mcot_cvx.runtime import kernel

_LOG2_E = math.log2(math.e)
_CUTOFF = -300.0  # below this a probability is zero, and no product of two becomes subnormal
_TAYLOR = tuple(math.log(2) ** k / math.factorial(k) for k in range(13))
_TO_EXPONENT = 2.0**52 + 1023  # added to a whole number, leaves its biased exponent in the lowest bits
LEAST_KEPT = 1e-30  # a probability kept in float32, which must not be subnormal
_HUGE = 1e300  # logits: a ban is cut to this, so that nothing is infinite
_BLOCK = 2048  # cells worked on at once, to stay in the first-level cache


@numba.njit(inline="always", fastmath=True, error_model="numpy")
def exp_of_negative(x: float) -> float:
    """exp(x) for x <= 0. Unlike the library's, this polynomial vectorises."""
    power = max(x, _CUTOFF) * _LOG2_E
    whole = np.rint(power)
    r = power - whole
    c = _TAYLOR
    # Estrin's scheme, whose three parts do not wait for each other.
    r2 = r * r
    r4 = r2 * r2
    low = c[0] + c[1] * r + r2 * (c[2] + c[3] * r)
    middle = c[4] + c[5] * r + r2 * (c[6] + c[7] * r)
    high = c[8] + c[9] * r + r2 * (c[10] + c[11] * r) + r4 * c[12]
    scale = np.int64(np.float64(whole + _TO_EXPONENT).view(np.int64) << 52).view(np.float64)
    return (low + r4 * (middle + r4 * high)) * scale if x > _CUTOFF else 0.0


@kernel
def normalise_dense(
    cost: Array,
    absorbed: Array,
    inverse_epsilon: float,
    by_choice: Array,
    by_cell: Array,
    weights: Array,
    mass: Array,
    kept: Array,
    marginal: Array,
) -> tuple[float, float, float]:
    """Adds the plan's column sums to `marginal`. Writes the plan to `mass` and the kernel to `kept`, unless empty.

    `absorbed` is added to each row's costs, and their least is taken off. Its weighted sum is returned last.
    """
    choices = np.uint64(len(by_choice))
    ban = ban_at(inverse_epsilon)
    work = np.empty(len(by_choice))
    shifted = np.empty(len(absorbed))
    log_sums = 0.0
    expected_cost = 0.0
    least_sum = 0.0
    for row in range(len(weights)):
        first = np.uint64(row) * choices
        line = cost[first : first + choices]
        if len(absorbed):
            for j in range(choices):
                shifted[j] = -(line[j] + absorbed[j])
            least = -largest_of(shifted)
            for j in range(choices):
                shifted[j] = -shifted[j] - least
            line = shifted
            least_sum = least_sum + weights[row] * least
        for j in range(choices):
            work[j] = by_choice[j] - inverse_epsilon * min(line[j], ban)
        if len(by_cell):
            for j in range(choices):
                work[j] += by_cell[first + j]
        top = largest_of(work)
        total = 0.0
        spent = 0.0
        for j in range(choices):
            value = exp_of_negative(work[j] - top)
            work[j] = value
            total += value
            spent += value * line[j]
        inverse = 1 / total
        share = weights[row] * inverse
        for j in range(choices):
            marginal[j] += share * work[j]
        if len(mass):
            for j in range(choices):
                mass[first + j] = share * work[j]
        if len(kept):
            for j in range(choices):
                probability = inverse * work[j]
                kept[first + j] = probability if probability > LEAST_KEPT else 0.0
        log_sums += weights[row] * (top + np.log(total))
        expected_cost += share * spent
    return log_sums, expected_cost, least_sum


@numba.njit(inline="always")
def ban_at(inverse_epsilon: float) -> float:
    return _HUGE / max(inverse_epsilon, 1e-8)


@numba.njit(inline="always")
def largest_of(values: Array) -> float:
    # Floats order as their bits do once negative ones are flipped, and an integer maximum vectorises.
    bits = values.view(np.int64)
    best = np.int64(-(2**63))
    for j in range(len(bits)):
        best = max(best, bits[j] ^ ((bits[j] >> 63) & 0x7FFFFFFFFFFFFFFF))
    return np.int64(best ^ ((best >> 63) & 0x7FFFFFFFFFFFFFFF)).view(np.float64)


@kernel
def normalise_sparse(
    starts: Array,
    columns: Array,
    cost: Array,
    inverse_epsilon: float,
    by_choice: Array,
    has_logits: bool,
    weights: Array,
    mass: Array,
    kept: Array,
    marginal: Array,
) -> tuple[float, float]:
    """Writes the plan to `mass`, which holds `by_cell` on entry if it `has_logits`.

    Unless they are empty, the kernel is written to `kept`, and the plan's column sums are added to `marginal`.
    """
    log_sums = 0.0
    expected_cost = 0.0
    row = 0
    ban = ban_at(inverse_epsilon)
    while row < len(weights):
        # Rows are short, so the exponentials run over a block of rows in one vector loop.
        last = row + 1
        while last < len(weights) and starts[last] - starts[row] < _BLOCK:
            last += 1
        block_begin = np.uint64(starts[row])
        block_end = np.uint64(starts[last])
        if not has_logits:
            for cell in range(block_begin, block_end):
                mass[cell] = 0.0
        if len(by_choice):
            for cell in range(block_begin, block_end):
                mass[cell] += by_choice[np.uint32(columns[cell])]
        for cell in range(block_begin, block_end):
            mass[cell] -= inverse_epsilon * min(cost[cell], ban)
        for i in range(row, last):
            begin = np.uint64(starts[i])
            end = np.uint64(starts[i + 1])
            top = mass[begin]
            for cell in range(begin, end):
                top = max(top, mass[cell])
            for cell in range(begin, end):
                mass[cell] -= top
            log_sums += weights[i] * top
        for cell in range(block_begin, block_end):
            mass[cell] = exp_of_negative(mass[cell])
        for i in range(row, last):
            begin = np.uint64(starts[i])
            end = np.uint64(starts[i + 1])
            total = 0.0
            for cell in range(begin, end):
                total += mass[cell]
            inverse = 1 / total
            if len(kept):
                for cell in range(begin, end):
                    probability = inverse * mass[cell]
                    kept[cell] = probability if probability > LEAST_KEPT else 0.0
            share = weights[i] * inverse
            for cell in range(begin, end):
                mass[cell] *= share
            log_sums += weights[i] * np.log(total)
        for cell in range(block_begin, block_end):
            expected_cost += mass[cell] * cost[cell]
        if len(marginal):
            for cell in range(block_begin, block_end):
                marginal[np.uint32(columns[cell])] += mass[cell]
        row = last
    return log_sums, expected_cost
