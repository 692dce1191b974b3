"""The covariance of window features, compiled. The arguments are the fields of a `WindowOperator`."""

import numpy as np

from mcot_cvx.model.data import Array
from mcot_cvx.runtime import kernel

_PANEL = 8  # rows whose outer products are taken in one sweep
_NEGLIGIBLE = 1e-15  # of its row's mass: a cell this light is within the rounding of the row's variance


@kernel
def covariances(
    starts: Array,
    runs: Array,
    first_runs: Array,
    left: Array,
    right: Array,
    slot_bits: np.uint32,
    height: Array,
    mass: Array,
    weights: Array,
    spans: Array,
    blocks: Array,
) -> None:
    """Fill `blocks`, a slots × slots array of zeros for each group. `spans` is one more, as scratch.

    Each row subtracts the outer product of its mean. Rows whose windows begin near each other wait in a
    panel, so that one sweep over the block serves several of them.
    """
    slots = len(spans)
    steps, count = np.zeros(slots + 1), slots // _PANEL + 1
    panels, waiting, reach = np.zeros((count, _PANEL, slots)), np.zeros(count, np.int64), np.zeros(count, np.int64)
    for group in range(len(blocks)):
        block, band = blocks[group], 0
        for run in range(first_runs[group], first_runs[group + 1]):
            for row in range(runs[run, 0], runs[run, 1]):
                begin, end = np.uint64(starts[row]), np.uint64(starts[row + 1])
                negligible, kept = _NEGLIGIBLE * weights[row], 0
                for cell in range(begin, end):
                    kept += mass[cell] > negligible
                if kept < 2:  # a row that has made up its mind has no variance
                    continue
                low, high = np.int64(slots), np.int64(0)
                for cell in range(begin, end):
                    if mass[cell] > negligible and height[cell] != 0:
                        first, last = left[cell] & slot_bits, right[cell] & slot_bits
                        amount = mass[cell] * height[cell]
                        spans[first, last] += amount * height[cell]
                        steps[first] += amount
                        steps[np.uint64(last + 1)] -= amount
                        low, high = min(low, np.int64(first)), max(high, np.int64(last) + 1)
                panel, total, root = low // _PANEL, 0.0, 1 / np.sqrt(weights[row])
                for slot in range(np.uint64(low), np.uint64(high)):
                    total += steps[slot]
                    steps[slot] = 0.0
                    panels[panel, waiting[panel], slot] = total * root
                steps[high] = 0.0
                band, reach[panel] = max(band, int(high - low)), max(reach[panel], high)
                waiting[panel] += 1
                if waiting[panel] == _PANEL:
                    _subtract_panel(panels[panel], panel * _PANEL, reach[panel], block)
                    waiting[panel], reach[panel] = 0, 0
        for number in range(count):
            _subtract_panel(panels[number], number * _PANEL, reach[number], block)
            waiting[number], reach[number] = 0, 0
        # Slots a <= b share the windows with first <= a and last >= b: a two-dimensional prefix sum.
        for a in range(slots):
            total = 0.0
            for b in range(min(slots, a + band) - 1, a - 1, -1):
                steps[b] += spans[a, b]
                spans[a, b] = 0.0
                total += steps[b]
                block[a, b] += total
                block[b, a] = block[a, b]
        for a in range(slots):
            steps[a] = 0.0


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


@kernel
def add_squared_means(
    starts: Array,
    group_of_row: Array,
    left: Array,
    right: Array,
    slot_bits: np.uint32,
    height: Array,
    mass: Array,
    inverse_weights: Array,
    squares: Array,
) -> None:
    """Add each row's weight times the square of its mean to its group's line of `squares`."""
    steps = np.zeros(squares.shape[1] + 1)
    for row in range(len(group_of_row)):
        low, high = np.int64(len(steps)), np.int64(0)
        for cell in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            if height[cell] != 0:
                first, stop = np.int64(left[cell] & slot_bits), np.int64(right[cell] & slot_bits) + 1
                steps[first] += mass[cell] * height[cell]
                steps[stop] -= mass[cell] * height[cell]
                low, high = min(low, first), max(high, stop)
        total = 0.0
        for slot in range(np.uint64(low), np.uint64(high)):
            total += steps[slot]
            steps[slot] = 0.0
            squares[group_of_row[row], slot] += total * (total * inverse_weights[row])
        steps[high] = 0.0
