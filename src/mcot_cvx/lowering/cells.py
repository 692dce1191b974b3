"""Which pairs of a row and a choice are allowed, and how flat arrays over them are laid out."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy import sparse

from mcot_cvx.model.data import Array
from mcot_cvx.runtime import exact_kernel

_WORTH_A_KERNEL = 20_000  # cells. NumPy first copies their choices to wider integers, which is most of its time

# NumPy takes as long to begin a row as to reduce this many cells, so many shorter rows are reduced choice by choice.
_SHORT_ROW = 8
_MANY_ROWS = 1000


_FEW_CELLS = 2000  # BLAS adds up more than these faster than NumPy does


@dataclass(frozen=True, eq=False)
class Cells:
    """The allowed cells of some rows, row by row, as in a CSR matrix."""

    starts: Array  # (rows + 1,) int64
    columns: Array | None  # (cells,) int32; None when every cell is allowed
    choices: int

    @classmethod
    def dense(cls, rows: int, choices: int) -> "Cells":
        return cls(np.arange(rows + 1) * choices, None, choices)

    @classmethod
    def from_counts(cls, counts: Array, columns: Array, choices: int) -> "Cells":
        starts = np.zeros(len(counts) + 1, dtype=np.int64)
        np.cumsum(counts, out=starts[1:])
        return cls(starts, None if len(columns) == len(counts) * choices else columns, choices)

    @property
    def rows(self) -> int:
        return len(self.starts) - 1

    @property
    def size(self) -> int:
        return int(self.starts[-1])

    @property
    def counts(self) -> Array:
        return self.starts[1:] - self.starts[:-1]

    def row_numbers(self) -> Array:
        return self.from_rows(np.arange(self.rows))

    def choice_numbers(self) -> Array:
        return np.tile(np.arange(self.choices, dtype=np.int32), self.rows) if self.columns is None else self.columns

    def locate(self, cell: int) -> tuple[int, int]:
        row = int(np.searchsorted(self.starts, cell, side="right")) - 1
        return row, int(cell % self.choices if self.columns is None else self.columns[cell])

    def places(self, cells: Array) -> tuple[Array, Array]:
        """The row and the choice of each of some cells."""
        if self.columns is None:
            return np.divmod(cells, self.choices)
        return np.searchsorted(self.starts, cells, side="right") - 1, self.columns[cells]

    def from_rows(self, values: Array, axis: int = 0) -> Array:
        return np.asarray(values).repeat(self.counts, axis)

    def from_choices(self, values: Array, axis: int = 0) -> Array:
        if self.columns is None and values.ndim == 1:
            return values[None].repeat(self.rows, 0).reshape(-1)
        return np.take(values, self.choice_numbers(), axis=axis, mode="clip")  # clipping is the fastest mode

    def from_grid(self, grid: Array) -> Array:
        return grid.reshape(-1) if self.columns is None else grid[self.row_numbers(), self.columns]

    def by_row(self, reduction: np.ufunc, values: Array) -> Array:
        """Reduce each row's cells. No row may be empty."""
        is_short = self.columns is None and 1 < self.choices <= _SHORT_ROW
        if is_short and self.rows >= _MANY_ROWS and values.dtype == float:
            return reduce(reduction, (values[first :: self.choices] for first in range(self.choices)))
        return reduction.reduceat(values, self.starts[:-1], axis=0)

    def by_choice(self, values: Array) -> Array:
        if self.columns is None and self.rows == 1:
            return np.asarray(values, dtype=float)
        if self.columns is None:
            grid = values.reshape(self.rows, self.choices)
            return np.ones(self.rows) @ grid if len(values) > _FEW_CELLS else np.add.reduce(grid, dtype=float)
        if self.size < _WORTH_A_KERNEL:
            return np.bincount(self.columns, values, self.choices)
        sums = np.zeros(self.choices)
        _add_by_choice(self.columns, np.require(values, float, ["C", "W"]), sums)
        return sums

    def grid(self, values: Array) -> Array | sparse.csr_array:
        """Cell values as a rows × choices array, dense or sparse, without a copy."""
        if self.columns is None:
            return values.reshape(self.rows, self.choices)
        return sparse.csr_array((values, self.columns, self.starts.astype(np.int32)), shape=(self.rows, self.choices))

    def summation(self, values: Array) -> sparse.csr_array:
        """The rows × cells matrix that adds up each row's cells, weighted by `values`."""
        return sparse.csr_array((values, np.arange(self.size), self.starts), shape=(self.rows, self.size))

    def keep(self, kept: Array) -> "Cells":
        return self.subset(np.flatnonzero(kept))

    def subset(self, numbers: Array) -> "Cells":
        """The cells with these numbers, which rise."""
        counts = np.diff(np.searchsorted(numbers, self.starts))
        if self.columns is not None:
            return Cells.from_counts(counts, self.columns[numbers], self.choices)
        return Cells.from_counts(counts, (numbers - np.repeat(self.starts[:-1], counts)).astype(np.int32), self.choices)

    def batches(self, most: int) -> Iterator[tuple[slice, slice, "Cells"]]:
        """Runs of whole rows with about `most` cells each: their rows, their cells and their layout."""
        step = max(1, most * self.rows // max(self.size, 1))
        if step >= self.rows > 0:
            yield slice(0, self.rows), slice(0, self.size), self
            return
        for first in range(0, self.rows, step):
            starts = self.starts[first : first + step + 1]
            span = slice(int(starts[0]), int(starts[-1]))
            columns = None if self.columns is None else self.columns[span]
            yield slice(first, first + step), span, Cells(starts - starts[0], columns, self.choices)


@exact_kernel
def _add_by_choice(columns: Array, values: Array, sums: Array) -> None:
    for cell in range(len(columns)):
        sums[np.uint32(columns[cell])] += values[cell]
