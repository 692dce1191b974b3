"""Compiled loops that lowering needs."""

import numpy as np

from mcot_cvx.model.data import Array
from mcot_cvx.runtime import exact_kernel, kernel


@exact_kernel
def count_below(rising: Array, shift: Array, limit: Array, is_strict: bool, counts: Array) -> None:
    """Per row, how many entries have `rising + shift` below the limit or, unless strict, equal to it."""
    for row in range(len(counts)):
        found, left = 0, len(rising)
        while left > 0:
            half = left // 2
            value = rising[found + half] + shift[row]
            is_below = (value < limit[row]) | ((value == limit[row]) & (not is_strict))
            found += is_below * (left - half)
            left = half
        counts[row] = found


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
            guess, beyond = 0, size
            while guess < beyond:
                middle = (guess + beyond) // 2
                if grid[middle] < edge:
                    guess = middle + 1
                else:
                    beyond = middle
        positions[cell] = guess
