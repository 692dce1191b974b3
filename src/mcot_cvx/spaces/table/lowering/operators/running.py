"""The running sums of another operator's features: `F U`, where `U` is a triangle of ones that is never stored."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from mcot_cvx.config import require_memory
from mcot_cvx.lowering.cells import Cells
from mcot_cvx.model.data import Array
from mcot_cvx.spaces.table.lowering.operators.base import Operator
from mcot_cvx.spaces.table.lowering.operators.matrices import Matrix, dense

_ENTRY_BYTES = 64  # of a matrix that is written out, in the few copies made on the way to a sparse one


@dataclass(frozen=True, eq=False)
class RunningOperator(Operator):
    """On each cell, all of `inner`'s features have one sign."""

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
