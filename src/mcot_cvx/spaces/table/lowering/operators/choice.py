"""Features that read only the choice. They are applied per choice, never per cell, and all chunks share them."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from mcot_cvx.lowering.cells import Cells
from mcot_cvx.model.data import Array
from mcot_cvx.spaces.table.lowering.operators.base import Operator
from mcot_cvx.spaces.table.lowering.operators.matrices import Matrix, gram, magnitudes_of, one_per_cell

_FEW_FEATURES = 64  # BLAS forms the rows' means of this many in the time of a few passes


@dataclass(frozen=True, eq=False)
class ChoiceOperator(Operator):
    """`F[(i, j), k] = M[j, k]`. A `marginal` is a mass summed over the rows."""

    @property
    @abstractmethod
    def matrix(self) -> Matrix:
        """`M`, which may have to be built."""

    @abstractmethod
    def choice_scores(self, z: Array) -> Array:
        """`M @ z`, as a new array."""

    @abstractmethod
    def choice_means(self, marginal: Array) -> Array:
        """`marginal @ M`."""

    @abstractmethod
    def choice_magnitudes(self, marginal: Array) -> Array: ...

    @abstractmethod
    def choice_second_moments(self, marginal: Array) -> Array: ...

    def lines(self, choices: Array) -> Matrix:
        """`M[choices]`."""
        return self.matrix[choices]

    def scores(self, z: Array) -> Array:
        return self.cells.from_choices(self.choice_scores(z))

    def add_scores(self, z: Array, out: Array) -> None:
        if self.cells.columns is None:
            self.cells.grid(out)[...] += self.choice_scores(z)
        else:
            out += self.scores(z)

    def means(self, mass: Array) -> Array:
        return self.choice_means(self.cells.by_choice(mass))

    def magnitudes(self, mass: Array) -> Array:
        return self.choice_magnitudes(self.cells.by_choice(mass))

    def second_moments(self, mass: Array) -> Array:
        return self.choice_second_moments(self.cells.by_choice(mass))

    def factors(self) -> tuple[Matrix, Matrix]:
        return one_per_cell(np.ones(self.cells.size), self.cells.choice_numbers(), self.cells.choices), self.matrix

    def explicit(self) -> sparse.csr_array:
        return sparse.csr_array(self.lines(self.cells.choice_numbers()))

    def restricted(self, kept: Array, cells: Cells) -> Self:
        return replace(self, cells=cells)

    def row_sums(self, mass: Array) -> Matrix:
        return self.means(mass)[None] if self.cells.rows == 1 else self.cells.grid(mass) @ self.matrix

    @property
    def nbytes(self) -> int:
        return 0


@dataclass(frozen=True, eq=False)
class MatrixOperator(ChoiceOperator):
    values: Matrix  # `M` itself

    @property
    def size(self) -> int:
        return self.values.shape[1]

    @property
    def entries(self) -> float:
        return self.values.size / self.values.shape[0]  # the size of a sparse matrix is what it stores

    @property
    def matrix(self) -> Matrix:
        return self.values

    def choice_scores(self, z: Array) -> Array:
        return self.values @ z

    def choice_means(self, marginal: Array) -> Array:
        return marginal @ self.values

    def choice_magnitudes(self, marginal: Array) -> Array:
        return magnitudes_of(self.values, marginal)

    def choice_second_moments(self, marginal: Array) -> Array:
        return gram(self.values, marginal)

    def _squared_means(self, mass: Array, weights: Array) -> Array:
        is_cheap = self.size <= _FEW_FEATURES or sparse.issparse(self.values)
        return super()._squared_means(mass, weights) if is_cheap else self._pooled_squared_means(mass, weights)


@dataclass(frozen=True, eq=False)
class MarginalOperator(ChoiceOperator):
    """The feature numbered `code[j]` is 1 on choice `j`, and the others are 0. A code of -1 picks none."""

    code: Array
    features: int

    @property
    def size(self) -> int:
        return self.features

    @property
    def entries(self) -> float:
        return 1

    @property
    def matrix(self) -> sparse.csr_array:
        is_picked = self.code >= 0
        entries = np.ones(is_picked.sum()), self.code[is_picked], np.concatenate([[0], np.cumsum(is_picked)])
        return sparse.csr_array(entries, shape=(len(self.code), self.size))

    def choice_scores(self, z: Array) -> Array:
        return np.append(z, 0.0)[self.code]

    def choice_means(self, marginal: Array) -> Array:
        return np.bincount(self.code + 1, marginal, self.size + 1)[1:]

    def choice_magnitudes(self, marginal: Array) -> Array:
        return np.tile(self.choice_means(marginal), (2, 1))

    def choice_second_moments(self, marginal: Array) -> Array:
        return np.diag(self.choice_means(marginal))

    def row_sums(self, mass: Array) -> Matrix:
        is_in_order = self.size == len(self.code) and np.array_equal(self.code, np.arange(self.size))
        return self.cells.grid(mass) if is_in_order else super().row_sums(mass)
