"""Compiled loops for masks, costs and windows."""

import numpy as np

from mcot_cvx.model.data import Array
from mcot_cvx.runtime import kernel


@kernel
def compress_mask(mask: Array, counts: Array, columns: Array) -> int:
    """List the true cells of a rows × choices mask. `columns` needs one spare entry."""
    found = 0
    for row in range(mask.shape[0]):
        before = found
        for column in range(mask.shape[1]):
            columns[np.uint64(found)] = column
            found += mask[row, column]
        counts[row] = found - before
    return found


@kernel
def subtract_row_minimum(starts: Array, values: Array, minima: Array) -> None:
    for row in range(len(minima)):
        begin, end = np.uint64(starts[row]), np.uint64(starts[row + 1])
        least = values[begin]
        for cell in range(begin, end):
            least = min(least, values[cell])
        for cell in range(begin, end):
            values[cell] -= least
        minima[row] = least


@kernel
def first_at_or_after(grid: Array, edges: Array, slack: float, positions: Array) -> None:
    """How many points of a sorted grid lie before each `edge - slack`. O(1) each on an even grid."""
    size = len(grid)
    density = (size - 1) / (grid[-1] - grid[0]) if grid[-1] > grid[0] else 0.0
    for cell in range(len(edges)):
        edge = edges[cell] - slack
        guess = int(min(max(np.ceil((edge - grid[0]) * density), 0.0), size))
        if (guess < size and grid[guess] < edge) or (guess > 0 and grid[guess - 1] >= edge):
            guess, beyond = 0, size
            while guess < beyond:
                middle = (guess + beyond) // 2
                if grid[middle] < edge:
                    guess = middle + 1
                else:
                    beyond = middle
        positions[cell] = guess


@kernel
def window_scores(first: Array, stop: Array, height: Array, prefix: Array, scores: Array) -> None:
    for cell in range(len(scores)):
        scores[cell] = height[cell] * (prefix[stop[cell]] - prefix[first[cell]])


@kernel
def window_edges(first: Array, stop: Array, height: Array, mass: Array, rises: Array, falls: Array) -> None:
    for cell in range(len(mass)):
        amount = mass[cell] * height[cell]
        rises[first[cell]] += amount
        falls[stop[cell]] += amount


@kernel
def window_magnitudes(first: Array, stop: Array, height: Array, mass: Array, steps: Array) -> None:
    """Steps, per slot, in the mean of |f|, the mean of f² and the number of windows that are open."""
    for cell in range(len(mass)):
        amount = mass[cell] * abs(height[cell])
        if amount > 0 and stop[cell] > first[cell]:
            square = amount * abs(height[cell])
            steps[first[cell], 0] += amount
            steps[first[cell], 1] += square
            steps[first[cell], 2] += 1
            steps[stop[cell], 0] -= amount
            steps[stop[cell], 1] -= square
            steps[stop[cell], 2] -= 1


@kernel
def window_covariance(
    starts: Array,
    first: Array,
    stop: Array,
    height: Array,
    mass: Array,
    weights: Array,
    spans: Array,
    result: Array,
) -> None:
    """Fill `result` (slots × slots, zeros) using `spans` (slots + 1 squared, zeros) as scratch."""
    slots = len(result)
    steps, mean = np.zeros(slots + 1), np.zeros(slots)
    for row in range(len(weights)):
        low, high, kept = np.uint32(slots), np.uint32(0), 0
        negligible = 1e-15 * weights[row]
        begin, end = np.uint64(starts[row]), np.uint64(starts[row + 1])
        for cell in range(begin, end):
            kept += mass[cell] > negligible
        if kept < 2:  # a row that has made up its mind has no variance
            continue
        for cell in range(begin, end):
            if mass[cell] > negligible:
                amount = mass[cell] * height[cell]
                spans[first[cell], stop[cell]] += amount * height[cell]
                steps[first[cell]] += amount
                steps[stop[cell]] -= amount
                low, high = min(low, first[cell]), max(high, stop[cell])
        level = 0.0
        for slot in range(np.uint64(low), np.uint64(high)):
            level += steps[slot]
            steps[slot] = 0.0
            mean[slot] = level
        steps[high] = 0.0
        for slot in range(np.uint64(low), np.uint64(high)):
            factor = mean[slot] / weights[row]
            for other in range(slot, np.uint64(high)):
                result[slot, other] -= factor * mean[other]
    # Slots a <= b share the windows with first <= a and stop > b: a two-dimensional prefix sum.
    steps[:] = 0.0
    for a in range(slots):
        level = 0.0
        for b in range(slots - 1, a - 1, -1):
            steps[b + 1] += spans[a, b + 1]
            level += steps[b + 1]
            result[a, b] += level
            result[b, a] = result[a, b]
