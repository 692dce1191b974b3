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
from mcot_cvx.spaces.table.lowering.operators import window_spread
from mcot_cvx.spaces.table.lowering.operators.grouped import GroupedOperator, Groups
from mcot_cvx.spaces.table.lowering.operators.matrices import Matrix, one_per_cell, reciprocal

_REACH = 0.25  # of the slots: about how many a window covers


@dataclass(frozen=True, eq=False)
class WindowOperator(GroupedOperator):
    """The groups take turns at one table, which stays in the first-level cache however many there are."""

    left: Array  # uint32 places in the flattened table; their low bits are the window's first and last slot
    right: Array
    height: Array

    @classmethod
    def over(cls, cells: Cells, groups: Groups, width: int, first: Array, stop: Array, height: Array) -> Self:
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
        (rises, falls), edges = self._edges(self.width + 1), len(self.groups) * (self.width + 1)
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
        blocks, spans = np.zeros((len(self.groups), self.width, self.width)), np.zeros((self.width, self.width))
        window_spread.covariances(*self._layout, self._slot_bits, self.height, mass, weights, spans, blocks)
        return blocks

    def _squared_means(self, mass: Array, weights: Array) -> Array:
        squares, windows = (
            np.zeros((len(self.groups), self.width)),
            (self.left, self.right, self._slot_bits, self.height),
        )
        window_spread.add_squared_means(
            self.cells.starts, self.groups.of_row, *windows, mass, reciprocal(weights), squares
        )
        return squares.reshape(-1)


@kernel
def _place(first: Array, stop: Array, height: Array, tiers: int, bit_length: Array) -> None:
    for cell in range(len(height)):
        begin, last = int(np.int64(first[cell])), int(np.int64(stop[cell])) - 1
        if last < begin:
            begin, last, height[cell] = 0, 0, 0.0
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
                before, after = 0.0, 0.0
                for step in range(half):
                    before, after = before + table[0, middle - 1 - step], after + table[0, middle + step]
                    table[tier, middle - 1 - step], table[tier, middle + step] = before, after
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
                before, after = 0.0, 0.0
                for step in range(half - 1, -1, -1):
                    before, after = before + table[tier, middle - 1 - step], after + table[tier, middle + step]
                    table[0, middle - 1 - step] += before
                    table[0, middle + step] += after
        for slot in range(sums.shape[1]):
            sums[group, slot] = table[0, slot]
