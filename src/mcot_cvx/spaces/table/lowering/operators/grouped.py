"""Features of which each group of rows has its own, as with `by=`. A chunk holds only those of its own groups."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from mcot_cvx.lowering.cells import Cells
from mcot_cvx.model.data import Array
from mcot_cvx.runtime import kernel
from mcot_cvx.spaces.table.lowering.operators.base import Operator
from mcot_cvx.spaces.table.lowering.operators.matrices import (
    DENSE_ABOVE,
    Matrix,
    bytes_of,
    dense,
    gram,
    identity,
    one_per_cell,
    reciprocal,
    scale_rows,
)

SHORT_VECTOR = 6  # up to this length, a loop over the cells for each component beats one over the components
_WORTH_A_CALL = 5000  # multiplications in a group's own matrix product, to outweigh Python's time


@dataclass(frozen=True, eq=False)
class FeatureGroups:
    """The groups that a chunk's rows are in, counted from 0 within the chunk."""

    numbers: Array  # of each among all groups, rising
    of_row: Array
    runs: Array  # the first row and the stop of each run of rows in one group, group by group
    first_runs: Array  # where each group's runs begin, and the last one's end

    @classmethod
    def of(cls, numbers: Array, held: Array | None = None) -> "FeatureGroups":
        """From the number of each row's group. The chunk holds the groups in `held`, by default those that it has."""
        edges = np.flatnonzero(np.concatenate([[True], numbers[1:] != numbers[:-1], [True]]))
        held = np.unique(numbers[edges[:-1]]) if held is None else held
        of_run = np.searchsorted(held, numbers[edges[:-1]])
        order = np.argsort(of_run, kind="stable")
        first_runs = np.searchsorted(of_run[order], np.arange(len(held) + 1))
        return cls(held, np.repeat(of_run, np.diff(edges)), np.stack([edges[order], edges[order + 1]], 1), first_runs)

    def __len__(self) -> int:
        return len(self.numbers)

    def sums(self, values: Matrix) -> Array:
        """Rows × anything, added up within each group."""
        return dense(one_per_cell(np.ones(len(self.of_row)), self.of_row, len(self)).T @ values)

    def rows(self) -> list[Array]:
        counts = np.bincount(self.of_row, minlength=len(self))
        return np.split(np.argsort(self.of_row, kind="stable"), np.cumsum(counts)[:-1])


@dataclass(frozen=True, eq=False)
class GroupedOperator(Operator):
    """Each group has `width` features in a row, which are zero on the cells of other groups."""

    groups: FeatureGroups
    width: int

    @property
    def size(self) -> int:
        return len(self.groups) * self.width

    @abstractmethod
    def add_scores(self, z: Array, out: Array) -> None: ...

    @abstractmethod
    def covariance_blocks(self, mass: Array, weights: Array) -> Array:
        """Each group's covariance: groups × width × width."""

    def _by_group(self, z: Array) -> Array:
        """A copy, so that the kernels are compiled for one type of array only."""
        return np.array(z, dtype=float).reshape(-1, self.width)

    def scores(self, z: Array) -> Array:
        scores = np.zeros(self.cells.size)
        self.add_scores(z, scores)
        return scores

    def covariance(self, mass: Array, weights: Array) -> Array:
        blocks = self.covariance_blocks(mass, weights)
        count = len(self.groups)
        if count == 1:
            return blocks[0]
        result = np.zeros((count, self.width, count, self.width))
        each = np.arange(count)
        result[each, :, each] = blocks
        return result.reshape(self.size, self.size)

    @property
    def nbytes(self) -> int:
        return super().nbytes + bytes_of(*vars(self.groups).values())


@dataclass(frozen=True, eq=False)
class OneHotOperator(GroupedOperator):
    """Each cell has a vector of `k` heights, at its group's features from `k * code` on, and zero in the others."""

    code: Array  # per cell; empty if it is 0 throughout
    height: Array  # cells × k

    @property
    def entries(self) -> float:
        return self.height.shape[1]

    def add_scores(self, z: Array, out: Array) -> None:
        z = self._by_group(z)
        _add_scores(self.cells.starts, self.groups.of_row, self.code, self.height, z, out)

    def means(self, mass: Array) -> Array:
        return self._sums(self.height, mass, self.groups.of_row, len(self.groups)).reshape(-1)

    def _sums(self, height: Array, mass: Array, line_of_row: Array, lines: int) -> Array:
        sums = np.zeros((lines, self.width))
        _add_sums(self.cells.starts, line_of_row, self.code, height, mass, sums)
        return sums

    def magnitudes(self, mass: Array) -> Array:
        sizes = np.abs(self.height)
        by_group = (self.groups.of_row, len(self.groups))
        first = self._sums(sizes, mass, *by_group)
        return np.stack([first, self._sums(np.square(sizes, out=sizes), mass, *by_group)]).reshape(2, -1)

    def factors(self) -> tuple[Matrix, Matrix]:
        return self.explicit(), identity(self.size)

    def explicit(self) -> sparse.csr_array:
        places = self.cells.from_rows(self.groups.of_row * (self.width // self.height.shape[1]))
        return one_per_cell(self.height, places + self.code if len(self.code) else places, self.size)

    def restricted(self, kept: Array, cells: Cells) -> Self:
        return replace(
            self, cells=cells, code=self.code[kept] if len(self.code) else self.code, height=self.height[kept]
        )

    def _own_row_sums(self, mass: Array) -> Array | None:
        """Each row's sums of its own group's features, rows × width, unless most of them would be zero."""
        rows = self.cells.rows
        is_dense = self.height.size > DENSE_ABOVE * rows * self.width
        return self._sums(self.height, mass, np.arange(rows), rows) if is_dense else None

    def variances(self, mass: Array, weights: Array) -> Array:
        sums = self._own_row_sums(mass) if self.width == 1 else None
        if sums is None:
            return super().variances(mass, weights)
        squared_means = np.bincount(self.groups.of_row, sums[:, 0] * (sums[:, 0] * reciprocal(weights)), self.size)
        return np.maximum(self.means(mass * self.height[:, 0]) - squared_means, 0)

    def row_sums(self, mass: Array) -> Matrix:
        sums = self._own_row_sums(mass)
        if sums is None:
            return self.cells.summation(mass) @ self.explicit()
        if len(self.groups) == 1:
            return sums
        return one_per_cell(sums, self.groups.of_row, self.size)

    def covariance_blocks(self, mass: Array, weights: Array) -> Array:
        count = len(self.groups)
        width = self.width
        length = self.height.shape[1]
        inverse = reciprocal(weights)
        blocks = np.zeros((count, width, width))
        codes = np.arange(width // length)
        by_code = blocks.reshape(count, len(codes), length, len(codes), length)
        for k in range(length):  # only features of the same code meet on a cell
            products = self.means(mass * self.height[:, k]).reshape(count, len(codes), length)
            by_code[:, codes, k, codes, :] = products
        sums = self._own_row_sums(mass)
        if sums is None:
            sums = self.row_sums(mass)
            outer = sparse.coo_array(scale_rows(sums, inverse).T @ sums)
            blocks.reshape(-1, width)[outer.row, outer.col % width] -= outer.data
        elif sums.size * width > _WORTH_A_CALL * count:
            for block, rows in zip(blocks, self.groups.rows(), strict=True):
                block -= gram(sums[rows], inverse[rows])
        else:
            blocks -= (one_per_cell(sums * inverse[:, None], self.groups.of_row, self.size).T @ sums).reshape(
                blocks.shape
            )
        return blocks


@kernel
def _add_scores(starts: Array, line_of_row: Array, code: Array, height: Array, z: Array, out: Array) -> None:
    length = np.uint64(height.shape[1])
    flat = height.reshape(-1)
    for row in range(len(line_of_row)):
        begin = np.uint64(starts[row])
        end = np.uint64(starts[row + 1])
        line = line_of_row[row]
        if z.shape[1] == 1:
            coefficient = z[line, 0]
            for cell in range(begin, end):
                out[cell] += coefficient * flat[cell]
        elif length == 1:
            for cell in range(begin, end):
                out[cell] += z[line, code[cell]] * flat[cell]
        elif length <= SHORT_VECTOR and not len(code):
            for k in range(length):
                coefficient = z[line, k]
                for cell in range(begin, end):
                    out[cell] += coefficient * height[cell, k]
        else:
            for cell in range(begin, end):
                first = np.uint64(code[cell] if len(code) else 0) * length
                total = 0.0
                for k in range(length):
                    total += z[line, first + k] * height[cell, k]
                out[cell] += total


@kernel
def _add_sums(starts: Array, line_of_row: Array, code: Array, height: Array, mass: Array, sums: Array) -> None:
    """The transpose of `_add_scores`."""
    length = np.uint64(height.shape[1])
    flat = height.reshape(-1)
    for row in range(len(line_of_row)):
        begin = np.uint64(starts[row])
        end = np.uint64(starts[row + 1])
        line = line_of_row[row]
        if sums.shape[1] == 1:
            total = 0.0
            for cell in range(begin, end):
                total += mass[cell] * flat[cell]
            sums[line, 0] += total
        elif length == 1:
            for cell in range(begin, end):
                sums[line, code[cell]] += mass[cell] * flat[cell]
        elif length <= SHORT_VECTOR and not len(code):
            for k in range(length):
                total = 0.0
                for cell in range(begin, end):
                    total += mass[cell] * height[cell, k]
                sums[line, k] += total
        else:
            for cell in range(begin, end):
                first = np.uint64(code[cell] if len(code) else 0) * length
                for k in range(length):
                    sums[line, first + k] += mass[cell] * height[cell, k]
