"""Features that read only the choice. They are applied per choice, never per cell, and all chunks share them."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from mcot_cvx.config import thread_count
from mcot_cvx.lowering.cells import Cells
from mcot_cvx.model.data import Array
from mcot_cvx.runtime import parallel_map
from mcot_cvx.spaces.table.lowering.operators.base import Operator
from mcot_cvx.spaces.table.lowering.operators.matrices import Matrix, gram, one_per_cell

_WORTH_A_THREAD = 500_000  # entries of a matrix
_BAND = 1 << 16  # entries of a matrix that stay in the second-level cache
_LEAST_BAND = 512  # choices, below which a band's matrix product runs short of full speed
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
    """`M = values - centre`. The values may be the Choice's own column, and a large one is never copied."""

    values: Matrix  # choices × features
    centre: Array  # zeros, if the values are sparse

    @property
    def size(self) -> int:
        return self.values.shape[1]

    @property
    def matrix(self) -> Matrix:
        return self._centred(self.values)

    def lines(self, choices: Array) -> Matrix:
        return self._centred(self.values[choices])

    def _centred(self, values: Matrix) -> Matrix:
        return values - self.centre if self.centre.any() else values

    def choice_scores(self, z: Array) -> Array:
        return np.concatenate(self._on_threads(lambda values, _: values @ z)) - self.centre @ z

    def choice_means(self, marginal: Array) -> Array:
        return sum(self._on_threads(lambda values, span: marginal[span] @ values), -marginal.sum() * self.centre)

    def choice_magnitudes(self, marginal: Array) -> Array:
        def magnitudes(band: Matrix, shares: Array) -> Array:
            sizes = abs(band)
            first = shares @ sizes
            sizes *= sizes
            return np.stack([first, shares @ sizes])

        return self._over_bands(magnitudes, marginal)

    def choice_second_moments(self, marginal: Array) -> Array:
        return self._over_bands(gram, marginal)

    def _squared_means(self, mass: Array, weights: Array) -> Array:
        is_cheap = self.size <= _FEW_FEATURES or sparse.issparse(self.values)
        return super()._squared_means(mass, weights) if is_cheap else self._pooled_squared_means(mass, weights)

    def _on_threads(self, function: Callable[[Matrix, slice], Array]) -> list[Array]:
        """`function` of each thread's choices. With few rows there are too few chunks to keep the threads busy."""
        count = min(thread_count(), self.values.size // _WORTH_A_THREAD)
        if count < 2 or sparse.issparse(self.values):
            return [function(self.values, slice(None))]
        step = -(-len(self.values) // count)
        spans = [slice(first, first + step) for first in range(0, len(self.values), step)]
        return parallel_map(lambda span: function(self.values[span], span), spans)

    def _over_bands(self, function: Callable[[Matrix, Array], Array], marginal: Array) -> Array:
        """The sum of `function(M[band], marginal[band])` over bands of choices that stay in the cache."""
        if sparse.issparse(self.values):
            return function(self.values, marginal)
        step = max(_BAND // self.size, _LEAST_BAND, self.size)

        def share(values: Matrix, span: slice) -> Array:
            shares = marginal[span]
            total = function(self._centred(values[:step]), shares[:step])
            for first in range(step, len(values), step):
                total += function(self._centred(values[first : first + step]), shares[first : first + step])
            return total

        first, *others = self._on_threads(share)
        return sum(others, first)


@dataclass(frozen=True, eq=False)
class MarginalOperator(ChoiceOperator):
    """The feature numbered `code[j]` is 1 on choice `j`, and the others are 0. A code of -1 picks none."""

    code: Array
    features: int

    @property
    def size(self) -> int:
        return self.features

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
