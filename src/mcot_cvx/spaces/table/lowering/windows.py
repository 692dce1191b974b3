"""The window operator: features that are constant on a run of slots, at O(1) a cell.

A difference of two prefix sums would carry the rounding of everything before it, which drowns a slot that only
a rare agent uses. So the sums here run outward from midpoints instead. Level `l` of a table cuts the slots into
blocks of `2**l`; every window straddles the middle of exactly one block, and is the sum of two of its entries.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mcot_cvx.lowering.cells import Cells
from mcot_cvx.model.data import Array
from mcot_cvx.runtime import kernel
from mcot_cvx.spaces.table.lowering.operators import Operator, one_per_cell

_PANEL = 8


@dataclass(frozen=True, eq=False)
class WindowOperator(Operator):
    left: Array  # uint32 places in the flattened table; their low bits are the window's first and last slot
    right: Array
    height: Array
    features: int

    @classmethod
    def over(cls, cells: Cells, first: Array, stop: Array, height: Array, features: int) -> "WindowOperator":
        """Each cell has the value `height` in features `first` to `stop - 1`. The arrays are overwritten."""
        levels = (features - 1).bit_length()
        _place(first, stop, height, levels, np.frexp(np.arange(1 << levels))[1].astype(np.uint32))
        return cls(cells, first, stop, height, features)

    @property
    def size(self) -> int:
        return self.features

    @property
    def _levels(self) -> int:
        return (self.size - 1).bit_length()

    def _table(self) -> Array:
        # Level 0 holds single slots, and the last line is a zero to pair them with.
        return np.zeros((self._levels + 2, 1 << self._levels))

    def scores(self, z: Array) -> Array:
        table, scores = self._table(), np.empty(self.cells.size)
        table[0, : self.size] = z
        _scores(self.left, self.right, self.height, table, scores)
        return scores

    def means(self, mass: Array) -> Array:
        return self._sums(self.height, mass)

    def _sums(self, height: Array, mass: Array) -> Array:
        table = self._table()
        _means(self.left, self.right, height, mass, table)
        return table[0, : self.size]

    def magnitudes(self, mass: Array) -> Array:
        sizes = np.abs(self.height)
        return np.stack([self._sums(sizes, mass), self._sums(np.square(sizes, out=sizes), mass)])

    def factors(self) -> tuple[Any, Any]:
        edges, slot = self.size + 1, np.uint32((1 << self._levels) - 1)
        rises, falls = self.left & slot, (self.right & slot) + 1
        steps = one_per_cell(self.height, rises, edges) - one_per_cell(self.height, falls, edges)
        return steps, np.triu(np.ones((edges, self.size)))

    def covariance(self, mass: Array, weights: Array) -> Array:
        spans, result = np.zeros((self.size, self.size)), np.zeros((self.size, self.size))
        slot = np.uint32((1 << self._levels) - 1)
        _covariance(self.cells.starts, self.left, self.right, slot, self.height, mass, weights, spans, result)
        return result


@kernel
def _place(first: Array, stop: Array, height: Array, levels: int, bit_length: Array) -> None:
    for cell in range(len(height)):
        begin: Any = np.int64(first[cell])
        last: Any = np.int64(stop[cell]) - 1
        if last < begin:
            begin, last, height[cell] = 0, 0, 0.0
        level = np.int64(bit_length[begin ^ last])
        first[cell] = (level << levels) + begin
        stop[cell] = ((level if level else levels + 1) << levels) + last


@kernel
def _scores(left: Array, right: Array, height: Array, table: Array, scores: Array) -> None:
    for level in range(1, len(table) - 1):
        half = 1 << (level - 1)
        for middle in range(half, table.shape[1], 2 * half):
            before, after = 0.0, 0.0
            for step in range(half):
                before, after = before + table[0, middle - 1 - step], after + table[0, middle + step]
                table[level, middle - 1 - step], table[level, middle + step] = before, after
    flat = table.reshape(-1)
    for cell in range(len(scores)):
        scores[cell] = height[cell] * (flat[left[cell]] + flat[right[cell]])


@kernel
def _means(left: Array, right: Array, height: Array, mass: Array, table: Array) -> None:
    """The transpose of `_scores`. The result is the table's first line."""
    flat = table.reshape(-1)
    for cell in range(len(mass)):
        amount = mass[cell] * height[cell]
        flat[left[cell]] += amount
        flat[right[cell]] += amount
    for level in range(1, len(table) - 1):
        half = 1 << (level - 1)
        for middle in range(half, table.shape[1], 2 * half):
            before, after = 0.0, 0.0
            for step in range(half - 1, -1, -1):
                before, after = before + table[level, middle - 1 - step], after + table[level, middle + step]
                table[0, middle - 1 - step] += before
                table[0, middle + step] += after


@kernel
def _covariance(
    starts: Array,
    left: Array,
    right: Array,
    slot_bits: Any,
    height: Array,
    mass: Array,
    weights: Array,
    spans: Array,
    result: Array,
) -> None:
    """Fill `result`, using `spans` as scratch. Both are slots × slots of zeros.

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
        low: Any = slots
        high: Any = 0
        for cell in range(begin, end):
            if mass[cell] > negligible and height[cell] != 0:
                first, last, amount = left[cell] & slot_bits, right[cell] & slot_bits, mass[cell] * height[cell]
                spans[first, last] += amount * height[cell]
                steps[first] += amount
                steps[np.uint64(last + 1)] -= amount
                low, high = min(low, np.int64(first)), max(high, np.int64(last) + 1)
        group, level, root = low // _PANEL, 0.0, 1 / np.sqrt(weights[row])
        for slot in range(np.uint64(low), np.uint64(high)):
            level += steps[slot]
            steps[slot] = 0.0
            panels[group, waiting[group], slot] = level * root
        steps[high] = 0.0
        band, reach[group] = max(band, high - low), max(reach[group], high)
        waiting[group] += 1
        if waiting[group] == _PANEL:
            _subtract_panel(panels[group], group * _PANEL, reach[group], result)
            waiting[group], reach[group] = 0, 0
    for group in range(groups):
        _subtract_panel(panels[group], group * _PANEL, reach[group], result)
    # Slots a <= b share the windows with first <= a and last >= b: a two-dimensional prefix sum.
    for a in range(slots):
        level = 0.0
        for b in range(min(slots, a + band) - 1, a - 1, -1):
            steps[b] += spans[a, b]
            level += steps[b]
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
