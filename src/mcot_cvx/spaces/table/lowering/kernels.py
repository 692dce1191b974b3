"""Compiled loops that lowering needs."""

import numpy as np

from mcot_cvx.model.data import Array
from mcot_cvx.runtime import exact_kernel, kernel

_MAGNITUDE = 2**63 - 1  # every bit of a float but its sign
_CANCELLED = 1e-2  # of the squared norms: a product that comes out smaller has lost digits, and is redone
_LARGEST = float(np.finfo(float).max)


@exact_kernel
def count_below(rising: Array, shift: Array, limit: Array, is_strict: bool, counts: Array) -> None:
    """Per row, how many entries have `rising + shift` below the limit or, unless strict, equal to it."""
    for row in range(len(counts)):
        found = 0
        left = len(rising)
        while left > 0:
            half = left // 2
            value = rising[found + half] + shift[row]
            is_below = (value < limit[row]) | ((value == limit[row]) & (not is_strict))
            found += is_below * (left - half)
            left = half
        counts[row] = found


@exact_kernel
def above_row_minimum(starts: Array, values: Array, excess: Array, minima: Array) -> float:
    """Split values into each row's least and the excess over it, which stops at the largest float.

    Returns the largest excess or, at once if any value is not finite, infinity.
    """
    bits = values.view(np.int64)
    largest = 0.0
    for row in range(len(minima)):
        begin = np.uint64(starts[row])
        end = np.uint64(starts[row + 1])
        # Floats order as their bits do once negative ones are flipped, and integer extremes vectorise.
        low = np.int64(_MAGNITUDE)
        high = np.int64(~_MAGNITUDE)
        for cell in range(begin, end):
            key = bits[cell] ^ ((bits[cell] >> 63) & _MAGNITUDE)
            low = min(low, key)
            high = max(high, key)
        least = np.int64(low ^ ((low >> 63) & _MAGNITUDE)).view(np.float64)
        most = np.int64(high ^ ((high >> 63) & _MAGNITUDE)).view(np.float64)
        if not (least >= -_LARGEST and most <= _LARGEST):
            return np.inf
        for cell in range(begin, end):
            difference = values[cell] - least
            excess[cell] = difference if difference < _LARGEST else _LARGEST
        minima[row] = least
        largest = max(largest, min(float(most - least), _LARGEST))
    return largest


@kernel
def weigh_deviations(starts: Array, mass: Array, scores: Array) -> None:
    """Replace each score by its cell's mass times its distance from the mean score of its row."""
    for row in range(len(starts) - 1):
        begin = np.uint64(starts[row])
        end = np.uint64(starts[row + 1])
        weight = 0.0
        total = 0.0
        for cell in range(begin, end):
            weight += mass[cell]
            total += mass[cell] * scores[cell]
        mean = total / weight if weight > 0 else 0.0
        for cell in range(begin, end):
            scores[cell] = mass[cell] * (scores[cell] - mean)


@exact_kernel
def first_at_or_after(grid: Array, edges: Array, slack: float, positions: Array) -> None:
    """How many points of a sorted grid lie before each `edge - slack`. O(1) each on an even grid."""
    size = len(grid)
    density = (size - 1) / (grid[-1] - grid[0]) if grid[-1] > grid[0] else 0.0
    for cell in range(len(edges)):
        edge = edges[cell] - slack
        guess = int(np.ceil((min(max(edge, grid[0]), grid[-1]) - grid[0]) * density)) + (edge > grid[-1])
        guess = min(guess, size)
        if (guess < size and grid[guess] < edge) or (guess > 0 and grid[guess - 1] >= edge):
            guess = 0
            beyond = size
            while guess < beyond:
                middle = (guess + beyond) // 2
                if grid[middle] < edge:
                    guess = middle + 1
                else:
                    beyond = middle
        positions[cell] = guess


@exact_kernel
def distances_on_grid(points: Array, vectors: Array, result: Array) -> None:
    """Squared distances from rows × components to components × choices."""
    for row in range(len(points)):
        at = points[row, 0]
        for j in range(result.shape[1]):
            result[row, j] = (at - vectors[0, j]) ** 2
        for k in range(1, len(vectors)):
            at = points[row, k]
            for j in range(result.shape[1]):
                result[row, j] += (at - vectors[k, j]) ** 2


@exact_kernel
def pairs_on_cells(
    points: Array, lines: Array, starts: Array, columns: Array, is_distance: bool, result: Array
) -> None:
    """Squared distances, or inner products, on sparse cells. `lines` is choices × components."""
    for row in range(len(points)):
        for cell in range(starts[row], starts[row + 1]):
            total = 0.0
            for k in range(points.shape[1]):
                ours = points[row, k]
                theirs = lines[columns[cell], k]
                total += (ours - theirs) ** 2 if is_distance else ours * theirs
            result[cell] = total


@exact_kernel
def distances_from_products(points: Array, lines: Array, row_norms: Array, choice_norms: Array, result: Array) -> None:
    """Turn the inner products in `result` into squared distances. One that has lost digits is summed afresh."""
    for row in range(len(points)):
        for j in range(len(lines)):
            norms = row_norms[row] + choice_norms[j]
            total = norms - 2 * result[row, j]
            if not _CANCELLED * norms < total < np.inf:
                total = 0.0
                for k in range(points.shape[1]):
                    total += (points[row, k] - lines[j, k]) ** 2
            result[row, j] = total
