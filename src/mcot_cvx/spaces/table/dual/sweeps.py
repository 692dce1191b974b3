"""Compiled loops over a kept plan. They read float32 and add in float64. Empty `columns` stand for all choices."""

import numpy as np

from mcot_cvx.model.data import Array
from mcot_cvx.runtime import kernel
from mcot_cvx.spaces.table.dual.kernels import LEAST_KEPT

_LEAST_SUM = 1e-300


@kernel
def keep_probabilities(starts: Array, mass: Array, weights: Array, kept: Array) -> None:
    for row in range(len(weights)):
        begin, end = np.uint64(starts[row]), np.uint64(starts[row + 1])
        scale = 1 / max(weights[row], _LEAST_SUM)
        for cell in range(begin, end):
            probability = mass[cell] * scale
            kept[cell] = probability if probability > LEAST_KEPT else 0.0
        if weights[row] < _LEAST_SUM:  # any kernel will do for a row with no weight, but it must have one
            kept[begin] = 1.0


@kernel
def kept_sums(
    starts: Array, columns: Array, kept: Array, weights: Array, totals: Array, marginal: Array, squares: Array
) -> None:
    """Each row's sum and, with the rows scaled to sum to 1, each choice's weighted sum and sum of squares."""
    for row in range(len(weights)):
        line, total = kept[starts[row] : starts[row + 1]], 0.0
        for k in range(len(line)):
            total += np.float64(line[k])
        totals[row], first, second = total, weights[row] / total, weights[row] / total**2
        if len(columns):
            for k in range(len(line)):
                value, j = np.float64(line[k]), np.uint32(columns[starts[row] + k])
                marginal[j] += first * value
                squares[j] += second * value * value
        else:
            for k in range(len(line)):
                value = np.float64(line[k])
                marginal[k] += first * value
                squares[k] += second * value * value


@kernel
def sweep_dense(kept: Array, vector: Array, factors: Array, divides: bool, result: Array) -> None:
    """Add each row to `result`, times its factor and times, or over, its product with `vector`.

    Four rows go at once, so that the two vectors are read a quarter as often and the rows stay in the cache.
    """
    rows, choices = kept.shape
    for row in range(0, rows, 4):
        a, b, c, d = kept[row], kept[min(row + 1, rows - 1)], kept[min(row + 2, rows - 1)], kept[min(row + 3, rows - 1)]
        p, q, r, s = 0.0, 0.0, 0.0, 0.0
        for j in range(choices):
            value = vector[j]
            p, q, r, s = p + a[j] * value, q + b[j] * value, r + c[j] * value, s + d[j] * value
        if divides:
            p, q, r, s = 1 / p, 1 / q, 1 / r, 1 / s
        p *= factors[row]
        q *= factors[row + 1] if row + 1 < rows else 0.0
        r *= factors[row + 2] if row + 2 < rows else 0.0
        s *= factors[row + 3] if row + 3 < rows else 0.0
        for j in range(choices):
            result[j] += p * a[j] + q * b[j] + r * c[j] + s * d[j]


@kernel
def sweep_sparse(
    starts: Array, columns: Array, kept: Array, vector: Array, factors: Array, divides: bool, result: Array
) -> None:
    for row in range(len(factors)):
        begin, end, total = np.uint64(starts[row]), np.uint64(starts[row + 1]), 0.0
        for cell in range(begin, end):
            total += kept[cell] * vector[np.uint32(columns[cell])]
        total = factors[row] / total if divides else factors[row] * total
        for cell in range(begin, end):
            result[np.uint32(columns[cell])] += total * kept[cell]


@kernel
def weigh_kept_deviations(
    starts: Array, columns: Array, kept: Array, weights: Array, by_choice: Array, scores: Array, marginal: Array
) -> None:
    """Replace each score by its cell's mass times its distance from the mean score of its row.

    Unless they are empty, `by_choice` is added to the scores first, and the results are added to `marginal`.
    """
    is_dense, is_sparse = len(by_choice) and not len(columns), len(by_choice) and len(columns)
    for row in range(len(weights)):
        begin, count, total, mean = np.uint64(starts[row]), np.uint64(starts[row + 1] - starts[row]), 0.0, 0.0
        for k in range(count if is_dense else np.uint64(0)):
            scores[begin + k] += by_choice[k]
        for k in range(count if is_sparse else np.uint64(0)):
            scores[begin + k] += by_choice[np.uint32(columns[begin + k])]
        for cell in range(begin, begin + count):
            total += np.float64(kept[cell])
            mean += kept[cell] * scores[cell]
        share, mean = weights[row] / total, mean / total
        for cell in range(begin, begin + count):
            scores[cell] = share * kept[cell] * (scores[cell] - mean)
        for k in range(count if is_dense else np.uint64(0)):
            marginal[k] += scores[begin + k]
        for k in range(count if is_sparse else np.uint64(0)):
            marginal[np.uint32(columns[begin + k])] += scores[begin + k]


@kernel
def likely_cells(
    starts: Array, columns: Array, kept: Array, weights: Array, marginal: Array, least: float
) -> tuple[Array, Array, Array, Array]:
    """The cells with more than the share `least` of their row or of their choice, in rows that have two such.

    Returns where each row's begin, their numbers, their choices, and their probabilities scaled to sum to 1.
    """
    firsts = np.zeros(len(weights) + 1, np.int32)
    numbers, count = np.empty(len(kept) + 1, np.int32), np.uint64(0)  # memory that is not written costs nothing
    flags = np.zeros(len(marginal) + 8, np.uint8)
    words = flags[: len(flags) // 8 * 8].view(np.uint64)
    for row in range(len(weights)):
        begin, before = starts[row], count
        line, floor = kept[begin : starts[row + 1]], np.float32(least)
        scale = np.float32(min(least / max(weights[row], _LEAST_SUM), 1e30))
        if len(columns):
            for k in range(len(line)):
                numbers[count] = begin + k
                count += np.uint64(line[k] > min(floor, scale * marginal[columns[begin + k]]))
        else:
            for k in range(len(line)):  # this loop vectorises, and the next skips eight cells at a time
                flags[k] = line[k] > min(floor, scale * marginal[k])
            for word in range(len(words)):
                if words[word]:
                    for k in range(8 * word, 8 * word + 8):
                        numbers[count] = begin + k
                        count += np.uint64(flags[np.uint64(k)])
        count = count if count > before + np.uint64(1) else before
        firsts[row + 1] = count
    choices, shares = np.empty(count, np.int32), np.empty(count)
    for row in range(len(weights)):
        first, stop, total = np.uint64(firsts[row]), np.uint64(firsts[row + 1]), 0.0
        for k in range(first, stop):
            cell = np.uint32(numbers[k])
            choices[k], shares[k] = columns[cell] if len(columns) else cell - starts[row], kept[cell]
            total += shares[k]
        for k in range(first, stop):
            shares[k] *= 1 / total
    return firsts, numbers[:count].copy(), choices, shares
