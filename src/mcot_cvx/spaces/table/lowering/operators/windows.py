"""The window operator: features that are constant on a run of slots, at O(1) a cell.

A difference of two prefix sums would carry the rounding of everything before it, which drowns a slot that only
a rare agent uses. So the sums here run outward from midpoints instead. Tier `l` of a table cuts the slots into
blocks of `2**l`; every window straddles the middle of exactly one block, and is the sum of two of its entries.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from mcot_cvx.lowering.cells import Cells
from mcot_cvx.model.data import Array
from mcot_cvx.runtime import kernel
from mcot_cvx.spaces.table.lowering.operators.grouped import FeatureGroups, GroupedOperator
from mcot_cvx.spaces.table.lowering.operators.matrices import Matrix, one_per_cell, reciprocal

_REACH = 0.25  # of the slots: about how many a window covers
_PANEL = 8  # rows whose outer products are taken in one sweep
_NEGLIGIBLE = 1e-15  # of its row's mass: a cell this light is within the rounding of the row's variance


@dataclass(frozen=True, eq=False)
class WindowOperator(GroupedOperator):
    """The groups take turns at one table, which stays in the first-level cache however many there are."""

    left: Array  # uint32 places in the flattened table; their low bits are the window's first and last slot
    right: Array
    height: Array

    @classmethod
    def over(cls, cells: Cells, groups: FeatureGroups, width: int, first: Array, stop: Array, height: Array) -> Self:
        """Each cell has the value `height` in its group's features `first` to `stop - 1`. Overwrites the arrays."""
        tiers = (width - 1).bit_length()
        _place(first, stop, height, tiers, np.frexp(np.arange(1 << tiers))[1].astype(np.uint32))
        return cls(cells, groups, width, first, stop, height)

    @property
    def entries(self) -> float:
        return _REACH * self.width

    @property
    def _tiers(self) -> int:
        return (self.width - 1).bit_length()

    @property
    def _slot_bits(self) -> np.uint32:
        return np.uint32((1 << self._tiers) - 1)

    @property
    def _layout(self) -> tuple[Array, ...]:
        return self.cells.starts, self.groups.runs, self.groups.first_runs, self.left, self.right

    def _table(self) -> Array:
        # Tier 0 holds single slots, and the last line is a zero to pair them with.
        return np.zeros((self._tiers + 2, 1 << self._tiers))

    def add_scores(self, z: Array, out: Array) -> None:
        _add_scores(*self._layout, self.height, self._table(), self._by_group(z), out)

    def means(self, mass: Array) -> Array:
        return self._sums(self.height, mass)

    def _sums(self, height: Array, mass: Array) -> Array:
        sums = np.empty((len(self.groups), self.width))
        _sums(*self._layout, height, self._table(), mass, sums)
        return sums.reshape(-1)

    def magnitudes(self, mass: Array) -> Array:
        sizes = np.abs(self.height)
        return np.stack([self._sums(sizes, mass), self._sums(np.square(sizes, out=sizes), mass)])

    def _edges(self, stride: int) -> tuple[Array, Array]:
        """Each window's first slot and its stop, with `stride` numbers to a group."""
        shift = self.cells.from_rows(self.groups.of_row * stride)
        return shift + (self.left & self._slot_bits), shift + (self.right & self._slot_bits) + 1

    def factors(self) -> tuple[Matrix, Matrix]:
        rises, falls = self._edges(self.width + 1)
        edges = len(self.groups) * (self.width + 1)
        steps = one_per_cell(self.height, rises, edges) - one_per_cell(self.height, falls, edges)
        running = np.triu(np.ones((self.width + 1, self.width)))
        if len(self.groups) == 1:
            return steps, running
        return steps, sparse.kron(sparse.eye_array(len(self.groups)), sparse.coo_array(running), format="csr")

    def explicit(self) -> sparse.csr_array:
        first, stop = self._edges(self.width)
        lengths = np.where(self.height != 0, stop - first, 0)
        pointers = np.concatenate([[0], np.cumsum(lengths)])
        columns = np.repeat(first - pointers[:-1], lengths) + np.arange(pointers[-1])
        return sparse.csr_array((np.repeat(self.height, lengths), columns, pointers), shape=(len(first), self.size))

    def restricted(self, kept: Array, cells: Cells) -> Self:
        return replace(self, cells=cells, left=self.left[kept], right=self.right[kept], height=self.height[kept])

    def covariance_blocks(self, mass: Array, weights: Array) -> Array:
        blocks = np.zeros((len(self.groups), self.width, self.width))
        spans = np.zeros((self.width, self.width))
        _covariances(*self._layout, self._slot_bits, self.height, mass, weights, spans, blocks)
        return blocks

    def _squared_means(self, mass: Array, weights: Array) -> Array:
        squares = np.zeros((len(self.groups), self.width))
        windows = (self.left, self.right, self._slot_bits, self.height)
        _add_squared_means(self.cells.starts, self.groups.of_row, *windows, mass, reciprocal(weights), squares)
        return squares.reshape(-1)


@kernel
def _place(first: Array, stop: Array, height: Array, tiers: int, bit_length: Array) -> None:
    for cell in range(len(height)):
        begin = int(np.int64(first[cell]))
        last = int(np.int64(stop[cell])) - 1
        if last < begin:
            begin = 0
            last = 0
            height[cell] = 0.0
        tier = np.int64(bit_length[begin ^ last])
        first[cell] = (tier << tiers) + begin
        stop[cell] = ((tier if tier else tiers + 1) << tiers) + last


@kernel
def _add_scores(
    starts: Array,
    runs: Array,
    first_runs: Array,
    left: Array,
    right: Array,
    height: Array,
    table: Array,
    z: Array,
    out: Array,
) -> None:
    flat = table.reshape(-1)
    for group in range(len(z)):
        for slot in range(z.shape[1]):
            table[0, slot] = z[group, slot]
        for tier in range(1, len(table) - 1):
            half = 1 << (tier - 1)
            for middle in range(half, z.shape[1], 2 * half):
                before = 0.0
                after = 0.0
                for step in range(half):
                    before += table[0, middle - 1 - step]
                    after += table[0, middle + step]
                    table[tier, middle - 1 - step] = before
                    table[tier, middle + step] = after
        for run in range(first_runs[group], first_runs[group + 1]):
            for cell in range(np.uint64(starts[runs[run, 0]]), np.uint64(starts[runs[run, 1]])):
                out[cell] += height[cell] * (flat[left[cell]] + flat[right[cell]])


@kernel
def _sums(
    starts: Array,
    runs: Array,
    first_runs: Array,
    left: Array,
    right: Array,
    height: Array,
    table: Array,
    mass: Array,
    sums: Array,
) -> None:
    """The transpose of `_add_scores`."""
    flat = table.reshape(-1)
    for group in range(len(sums)):
        for place in range(len(flat)):
            flat[place] = 0.0
        for run in range(first_runs[group], first_runs[group + 1]):
            for cell in range(np.uint64(starts[runs[run, 0]]), np.uint64(starts[runs[run, 1]])):
                amount = mass[cell] * height[cell]
                flat[left[cell]] += amount
                flat[right[cell]] += amount
        for tier in range(1, len(table) - 1):
            half = 1 << (tier - 1)
            for middle in range(half, sums.shape[1], 2 * half):
                before = 0.0
                after = 0.0
                for step in range(half - 1, -1, -1):
                    before += table[tier, middle - 1 - step]
                    after += table[tier, middle + step]
                    table[0, middle - 1 - step] += before
                    table[0, middle + step] += after
        for slot in range(sums.shape[1]):
            sums[group, slot] = table[0, slot]


@kernel
def _covariances(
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
    steps = np.zeros(slots + 1)
    count = slots // _PANEL + 1
    panels = np.zeros((count, _PANEL, slots))
    waiting = np.zeros(count, np.int64)
    reach = np.zeros(count, np.int64)
    for group in range(len(blocks)):
        block = blocks[group]
        band = 0
        for run in range(first_runs[group], first_runs[group + 1]):
            for row in range(runs[run, 0], runs[run, 1]):
                begin = np.uint64(starts[row])
                end = np.uint64(starts[row + 1])
                negligible = _NEGLIGIBLE * weights[row]
                kept = 0
                for cell in range(begin, end):
                    kept += mass[cell] > negligible
                if kept < 2:  # a row that has made up its mind has no variance
                    continue
                low = np.int64(slots)
                high = np.int64(0)
                for cell in range(begin, end):
                    if mass[cell] > negligible and height[cell] != 0:
                        first = left[cell] & slot_bits
                        last = right[cell] & slot_bits
                        amount = mass[cell] * height[cell]
                        spans[first, last] += amount * height[cell]
                        steps[first] += amount
                        steps[np.uint64(last + 1)] -= amount
                        low = min(low, np.int64(first))
                        high = max(high, np.int64(last) + 1)
                panel = low // _PANEL
                total = 0.0
                root = 1 / np.sqrt(weights[row])
                for slot in range(np.uint64(low), np.uint64(high)):
                    total += steps[slot]
                    steps[slot] = 0.0
                    panels[panel, waiting[panel], slot] = total * root
                steps[high] = 0.0
                band = max(band, int(high - low))
                reach[panel] = max(reach[panel], high)
                waiting[panel] += 1
                if waiting[panel] == _PANEL:
                    _subtract_panel(panels[panel], panel * _PANEL, reach[panel], block)
                    waiting[panel] = 0
                    reach[panel] = 0
        for number in range(count):
            _subtract_panel(panels[number], number * _PANEL, reach[number], block)
            waiting[number] = 0
            reach[number] = 0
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
        p0 = panel[0, a]
        p1 = panel[1, a]
        p2 = panel[2, a]
        p3 = panel[3, a]
        p4 = panel[4, a]
        p5 = panel[5, a]
        p6 = panel[6, a]
        p7 = panel[7, a]
        for b in range(a, np.uint64(high)):
            near = p0 * panel[0, b] + p1 * panel[1, b] + p2 * panel[2, b] + p3 * panel[3, b]
            result[a, b] -= near + p4 * panel[4, b] + p5 * panel[5, b] + p6 * panel[6, b] + p7 * panel[7, b]
    for line in range(_PANEL):
        for a in range(np.uint64(low), np.uint64(high)):
            panel[line, a] = 0.0


@kernel
def _add_squared_means(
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
        low = np.int64(len(steps))
        high = np.int64(0)
        for cell in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            if height[cell] != 0:
                first = np.int64(left[cell] & slot_bits)
                stop = np.int64(right[cell] & slot_bits) + 1
                steps[first] += mass[cell] * height[cell]
                steps[stop] -= mass[cell] * height[cell]
                low = min(low, first)
                high = max(high, stop)
        total = 0.0
        for slot in range(np.uint64(low), np.uint64(high)):
            total += steps[slot]
            steps[slot] = 0.0
            squares[group_of_row[row], slot] += total * (total * inverse_weights[row])
        steps[high] = 0.0
