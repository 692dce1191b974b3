"""Compiled loops for masks, costs and windows."""

import numpy as np

from mcot_cvx.model.data import Array
from mcot_cvx.runtime import exact_kernel, kernel

_PANEL = 8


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
    starts: Array, first: Array, stop: Array, height: Array, mass: Array, weights: Array, spans: Array, result: Array
) -> None:
    """Fill `result` (slots × slots, zeros) using `spans` (slots + 1 squared, zeros) as scratch.

    Each row subtracts the outer product of its mean. Rows whose windows begin near each other wait in a
    panel, so that one sweep over `result` serves several of them.
    """
    slots, band = len(result), 0
    steps, groups = np.zeros(slots + 1), slots // _PANEL + 1
    panels, waiting, reach = np.zeros((groups, _PANEL, slots)), np.zeros(groups, np.int64), np.zeros(groups, np.int64)
    for row in range(len(weights)):
        begin, end = np.uint64(starts[row]), np.uint64(starts[row + 1])
        negligible, kept = 1e-15 * weights[row], 0
        for cell in range(begin, end):
            kept += mass[cell] > negligible
        if kept < 2:  # a row that has made up its mind has no variance
            continue
        low, high = np.uint32(slots), np.uint32(0)
        for cell in range(begin, end):
            if mass[cell] > negligible:
                amount = mass[cell] * height[cell]
                spans[first[cell], stop[cell]] += amount * height[cell]
                steps[first[cell]] += amount
                steps[stop[cell]] -= amount
                low, high = min(low, first[cell]), max(high, stop[cell])
        group, level, root = int(low) // _PANEL, 0.0, 1 / np.sqrt(weights[row])
        for slot in range(np.uint64(low), np.uint64(high)):
            level += steps[slot]
            steps[slot] = 0.0
            panels[group, waiting[group], slot] = level * root
        steps[high] = 0.0
        band, reach[group] = max(band, int(high) - int(low)), max(reach[group], int(high))
        waiting[group] += 1
        if waiting[group] == _PANEL:
            _subtract_panel(panels[group], group * _PANEL, reach[group], result)
            waiting[group], reach[group] = 0, 0
    for group in range(groups):
        _subtract_panel(panels[group], group * _PANEL, reach[group], result)
    # Slots a <= b share the windows with first <= a and stop > b: a two-dimensional prefix sum.
    for a in range(slots):
        level = 0.0
        for b in range(min(slots, a + band) - 1, a - 1, -1):
            steps[b + 1] += spans[a, b + 1]
            level += steps[b + 1]
            result[a, b] += level
            result[b, a] = result[a, b]


@kernel
def _subtract_panel(panel: Array, low: int, high: int, result: Array) -> None:
    """Take `panel.T @ panel` from the upper triangle of `result`, and empty the panel."""
    for a in range(np.uint64(low), np.uint64(high)):
        p0, p1, p2, p3 = panel[0, a], panel[1, a], panel[2, a], panel[3, a]
        p4, p5, p6, p7 = panel[4, a], panel[5, a], panel[6, a], panel[7, a]
        for b in range(a, np.uint64(high)):
            near = p0 * panel[0, b] + p1 * panel[1, b] + p2 * panel[2, b] + p3 * panel[3, b]
            result[a, b] -= near + p4 * panel[4, b] + p5 * panel[5, b] + p6 * panel[6, b] + p7 * panel[7, b]
    for line in range(_PANEL):
        for a in range(np.uint64(low), np.uint64(high)):
            panel[line, a] = 0.0
