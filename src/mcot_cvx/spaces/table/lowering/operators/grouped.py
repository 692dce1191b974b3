"""Features of which each group of rows has its own, as with `by=`. A chunk holds only those of its own groups."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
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
_LEAST_WEIGHT = float(np.finfo(float).tiny)  # of a row; a lighter one counts for nothing


@dataclass(frozen=True, eq=False)
class FeatureGroups:
    """The groups that a chunk's rows are in, counted from 0 within the chunk."""

    numbers: Array  # of each among all groups, rising
    of_row: Array

    @classmethod
    def of(cls, numbers: Array, count: int | None = None) -> "FeatureGroups":
        """From the number of each row's group. The chunk holds the first `count`, by default those that it has."""
        if count is not None:
            return cls(np.arange(count), numbers.astype(np.intp))
        edges = _edges_of_runs(numbers)
        held, of_run = np.unique(numbers[edges[:-1]], return_inverse=True)
        return cls(held, np.repeat(of_run, np.diff(edges)))

    @cached_property
    def runs(self) -> Array:
        """The first row and the stop of each run of rows in one group, group by group."""
        edges = _edges_of_runs(self.of_row)
        order = self._order(self.of_row[edges[:-1]])
        return np.stack([edges[order], edges[order + 1]], 1)

    @cached_property
    def first_runs(self) -> Array:
        """Where each group's runs begin, and the last one's end."""
        return np.searchsorted(self.of_row[self.runs[:, 0]], np.arange(len(self) + 1))

    def _order(self, groups: Array) -> Array:
        return np.argsort(groups.astype(np.min_scalar_type(len(self))), kind="stable")  # in linear time, if short

    def __len__(self) -> int:
        return len(self.numbers)

    def sums(self, values: Matrix) -> Array:
        """Rows × anything, added up within each group."""
        return dense(one_per_cell(np.ones(len(self.of_row)), self.of_row, len(self)).T @ values)

    @cached_property
    def rows(self) -> list[Array]:
        counts = np.bincount(self.of_row, minlength=len(self))
        return np.split(self._order(self.of_row), np.cumsum(counts)[:-1])


def _edges_of_runs(numbers: Array) -> Array:
    return np.flatnonzero(np.concatenate([[True], numbers[1:] != numbers[:-1], [True]]))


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

    def sums_by(self, groups: FeatureGroups, mass: Array) -> Array:
        """`row_sums`, added up within any groups of the rows."""
        pairs = groups.of_row * len(self.groups) + self.groups.of_row
        return self._sums(self.height, mass, pairs, len(groups) * len(self.groups)).reshape(len(groups), -1)

    def _own_row_sums(self, mass: Array) -> Array | None:
        """Each row's sums of its own group's features, rows × width, unless most of them would be zero."""
        rows = self.cells.rows
        is_dense = self.height.size > DENSE_ABOVE * rows * self.width
        return self._sums(self.height, mass, np.arange(rows), rows) if is_dense else None

    def variances(self, mass: Array, weights: Array) -> Array:
        if self.width > 1:
            return super().variances(mass, weights)
        variances = np.zeros(self.size)
        _add_variances(self.cells.starts, self.groups.of_row, self.height.reshape(-1), mass, weights, variances)
        return np.maximum(variances, 0)

    def row_sums(self, mass: Array) -> Matrix:
        sums = self._own_row_sums(mass)
        if sums is None:
            entries = self.explicit()
            values = (self.height * mass[:, None]).reshape(-1)
            arrays = (values, entries.indices, entries.indptr[self.cells.starts])
            by_row = sparse.csr_array(arrays, shape=(self.cells.rows, self.size))
            by_row.sum_duplicates()
            return by_row
        if len(self.groups) == 1:
            return sums
        return one_per_cell(sums, self.groups.of_row, self.size)

    def covariance_blocks(self, mass: Array, weights: Array) -> Array:
        count = len(self.groups)
        width = self.width
        if width == 1:
            return self.variances(mass, weights).reshape(count, 1, 1)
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
            for block, rows in zip(blocks, self.groups.rows, strict=True):
                block -= gram(sums.take(rows, axis=0), inverse.take(rows))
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
def _add_variances(starts: Array, line_of_row: Array, height: Array, mass: Array, weights: Array, sums: Array) -> None:
    for row in range(len(line_of_row)):
        first = 0.0
        second = 0.0
        for cell in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            first += mass[cell] * height[cell]
            second += mass[cell] * height[cell] * height[cell]
        if weights[row] >= _LEAST_WEIGHT:
            sums[line_of_row[row]] += second - first * (first / weights[row])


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
