"""What every operator offers, and three that any space of cells can use: a matrix, a product and a running sum."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from mcot_cvx.config import require_memory
from mcot_cvx.lowering.cells import Cells
from mcot_cvx.model.data import Array
from mcot_cvx.spaces.table.lowering.operators.matrices import (
    Matrix,
    bytes_of,
    dense,
    gram,
    identity,
    magnitudes_of,
    one_per_cell,
    reciprocal,
    scale_rows,
)

_WEIGHTLESS = 1e-20  # of its row's mass: a cell this light changes no digit of a second moment
_WORTH_PICKING = 0.8  # with more of the cells left than this, picking them out costs more than it saves
_CACHED_NUMBERS = 1 << 18
_ENTRY_BYTES = 64  # of a matrix that is written out, in the few copies made on the way to a sparse one


@dataclass(frozen=True, eq=False)
class Operator(ABC):
    cells: Cells

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of features that this chunk has of the block."""

    @property
    def entries(self) -> float:
        """About how many of them are not zero on a cell."""
        return self.size

    @abstractmethod
    def scores(self, z: Array) -> Array:
        """`F @ z`, as a new array."""

    def add_scores(self, z: Array, out: Array) -> None:
        out += self.scores(z)

    @abstractmethod
    def means(self, mass: Array) -> Array:
        """`F.T @ mass`."""

    @abstractmethod
    def magnitudes(self, mass: Array) -> Array:
        """`abs(F).T @ mass` and `(F ** 2).T @ mass`, stacked."""

    @abstractmethod
    def factors(self) -> tuple[Matrix, Matrix]:
        """A thin matrix over the cells and a small one, whose product is `F`."""

    @abstractmethod
    def restricted(self, kept: Array, cells: Cells) -> Self:
        """The operator on the cells numbered `kept`, whose layout is `cells`."""

    def explicit(self) -> sparse.csr_array:
        """`F` itself."""
        thin, basis = self.factors()
        return sparse.csr_array(thin @ basis)

    def row_sums(self, mass: Array) -> Matrix:
        """Each row's share of `means`: rows × features."""
        thin, basis = self.factors()
        return (self.cells.summation(mass) @ thin) @ basis

    def second_moments(self, mass: Array) -> Array:
        return gram(self.explicit(), mass)

    def covariance(self, mass: Array, weights: Array) -> Array:
        """The weighted sum of the rows' own covariances of the features."""
        result = self.second_moments(mass)
        result -= gram(self.row_sums(mass), reciprocal(weights))
        return result

    def variances(self, mass: Array, weights: Array) -> Array:
        """The diagonal of `covariance` or, where that would cost many passes, an upper bound on it."""
        return np.maximum(self.magnitudes(mass)[1] - self._squared_means(mass, weights), 0)

    def _squared_means(self, mass: Array, weights: Array) -> Array:
        """The weighted sum of the squares of the rows' means."""
        sums = self.row_sums(mass)
        if isinstance(sums, np.ndarray):
            return np.einsum("ik,ik->k", scale_rows(sums, reciprocal(weights)), sums)
        sums = sums.tocsr()
        return reciprocal(weights) @ sparse.csr_array((sums.data**2, sums.indices, sums.indptr), shape=sums.shape)

    def _pooled_squared_means(self, mass: Array, weights: Array) -> Array:
        """A lower bound on `_squared_means` from one pass, which is exact for one row."""
        means = self.means(mass)
        return means * (means * reciprocal(weights.sum(keepdims=True)))

    @property
    def nbytes(self) -> int:
        """The memory that it does not share with other chunks."""
        return bytes_of(*vars(self).values())


@dataclass(frozen=True, eq=False)
class GeneralOperator(Operator):
    """The fallback: `F` itself."""

    matrix: Matrix  # cells × features

    @property
    def size(self) -> int:
        return self.matrix.shape[1]

    @property
    def entries(self) -> float:
        return self.matrix.size / self.matrix.shape[0]  # the size of a sparse matrix is what it stores

    def scores(self, z: Array) -> Array:
        if self.size == 1 and isinstance(self.matrix, np.ndarray):  # BLAS is slow on a single column
            return self.matrix[:, 0] * z[0]
        return self.matrix @ z

    def means(self, mass: Array) -> Array:
        return mass @ self.matrix

    def magnitudes(self, mass: Array) -> Array:
        return magnitudes_of(self.matrix, mass)

    def factors(self) -> tuple[Matrix, Matrix]:
        return self.matrix, identity(self.size)

    def restricted(self, kept: Array, cells: Cells) -> Self:
        return replace(self, cells=cells, matrix=self.matrix[kept])

    def row_sums(self, mass: Array) -> Matrix:
        return self.cells.summation(mass) @ self.matrix

    def second_moments(self, mass: Array) -> Array:
        kept = np.flatnonzero(mass > _WEIGHTLESS * self.cells.from_rows(self.cells.by_row(np.add, mass)))
        is_sharp = len(kept) < _WORTH_PICKING * len(mass)
        return gram(self.matrix[kept], mass[kept]) if is_sharp else gram(self.matrix, mass)


@dataclass(frozen=True, eq=False)
class ProductOperator(Operator):
    """`F[(i, j), k] = left[i, k] * right[j, k]`. A factor with one column is the same for every k."""

    left: Array
    right: Array

    @property
    def size(self) -> int:
        return max(self.left.shape[1], self.right.shape[1])

    def scores(self, z: Array) -> Array:
        cells = self.cells
        if self.left.shape[1] == 1:
            return cells.from_rows(self.left[:, 0]) * cells.from_choices(self.right @ z)
        if self.right.shape[1] == 1:
            return cells.from_rows(self.left @ z) * cells.from_choices(self.right[:, 0])
        if cells.size * self.size < cells.rows * cells.choices:  # so few cells that the whole grid would cost more
            return np.einsum("ck,ck->c", cells.from_rows(self.left * z), cells.from_choices(self.right))
        return cells.from_grid((self.left * z) @ self.right.T)

    def means(self, mass: Array) -> Array:
        return self._means(mass, self.left, self.right)

    def _means(self, mass: Array, left: Array, right: Array) -> Array:
        if left.shape[1] == 1:
            return (left[:, 0] @ self.cells.grid(mass)) @ right
        return (left * (self.cells.grid(mass) @ right)).sum(axis=0)

    def magnitudes(self, mass: Array) -> Array:
        return np.stack([self._means(mass, f(self.left), f(self.right)) for f in (np.abs, np.square)])

    def factors(self) -> tuple[Matrix, Matrix]:
        if self.left.shape[1] == 1 < self.size:
            heights = self.cells.from_rows(self.left[:, 0])
            return one_per_cell(heights, self.cells.choice_numbers(), self.cells.choices), self.right
        return self.cells.from_rows(self.left) * self.cells.from_choices(self.right), identity(self.size)

    def restricted(self, kept: Array, cells: Cells) -> Self:
        return replace(self, cells=cells)

    def row_sums(self, mass: Array) -> Matrix:
        return self.left * (self.cells.grid(mass) @ self.right)

    def second_moments(self, mass: Array) -> Array:
        if self.left.shape[1] == 1:
            return gram(self.right, self.left[:, 0] ** 2 @ self.cells.grid(mass))
        if self.right.shape[1] == 1:
            return gram(self.left, self.cells.grid(mass) @ self.right[:, 0] ** 2)
        total = np.zeros((self.size, self.size))
        for rows, span, part in self.cells.batches(max(256, _CACHED_NUMBERS // self.size)):
            total += gram(part.from_rows(self.left[rows]) * part.from_choices(self.right), mass[span])
        return total

    @property
    def nbytes(self) -> int:
        return self.left.nbytes


@dataclass(frozen=True, eq=False)
class RunningOperator(Operator):
    """The running sums of another operator's features: `F U`, where `U` is a triangle of ones that is never stored.

    On each cell, all of `inner`'s features have one sign.
    """

    inner: Operator
    numbers: Array  # of the inner features, with an axis for each index
    axis: int

    @property
    def size(self) -> int:
        return self.numbers.size

    def _summed(self, values: Array) -> Array:
        """`values @ U`."""
        sums = np.cumsum(values[..., self.numbers], axis=values.ndim - 1 + self.axis)
        return sums.reshape(values.shape)

    def _written_out(self, matrix: Matrix) -> Array:
        self._require_room(matrix.shape[0])
        return self._summed(dense(matrix))

    def _require_room(self, lines: int) -> None:
        work = f"Writing out {lines:,} lines of {self.size:,} running sums"
        require_memory(_ENTRY_BYTES * lines * self.size, work, "use method='dual' with a positive epsilon")

    def scores(self, z: Array) -> Array:
        backwards = np.flip(z.reshape(self.numbers.shape), self.axis)
        pulled = np.empty(self.size)
        pulled[self.numbers] = np.flip(backwards.cumsum(axis=self.axis), self.axis)
        return self.inner.scores(pulled)

    def means(self, mass: Array) -> Array:
        return self._summed(self.inner.means(mass))

    def magnitudes(self, mass: Array) -> Array:
        """The square of a running sum counts as that sum times the last, which is more only inside a window."""
        last = self.inner.scores(np.ones(self.size))
        return self._summed(np.stack([self.inner.means(mass * np.sign(last)), self.inner.means(mass * last)]))

    def factors(self) -> tuple[Matrix, Matrix]:
        self._require_room(self.size)
        thin, basis = self.inner.factors()
        return thin, self._written_out(basis)

    def explicit(self) -> sparse.csr_array:
        return sparse.csr_array(self._written_out(self.inner.explicit()))

    def restricted(self, kept: Array, cells: Cells) -> Self:
        return replace(self, cells=cells, inner=self.inner.restricted(kept, cells))

    def row_sums(self, mass: Array) -> Matrix:
        self._require_room(self.cells.rows)
        return self._written_out(self.inner.row_sums(mass))

    def covariance(self, mass: Array, weights: Array) -> Array:
        return self._summed(self._summed(self.inner.covariance(mass, weights)).T)

    def _squared_means(self, mass: Array, weights: Array) -> Array:
        return self._pooled_squared_means(mass, weights)

    @property
    def nbytes(self) -> int:
        return self.inner.nbytes
