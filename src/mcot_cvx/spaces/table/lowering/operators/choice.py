"""Features that read only the choice. They are applied per choice, never per cell, and all chunks share them."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from mcot_cvx.config import require_memory
from mcot_cvx.lowering.cells import Cells
from mcot_cvx.model.data import Array
from mcot_cvx.spaces.table.lowering.operators.base import Operator
from mcot_cvx.spaces.table.lowering.operators.matrices import Matrix, gram, magnitudes_of, one_per_cell, reciprocal

_SMALL_GRID = 10_000  # entries: a dense array of so few is made faster than any sparse one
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
        if self.cells.rows == 1:
            return self.means(mass)[None]
        return self._grid(mass) @ self.matrix

    def _grid(self, mass: Array) -> Matrix:
        """Rows × choices."""
        cells = self.cells
        if cells.columns is None or cells.rows * cells.choices > _SMALL_GRID:
            return cells.grid(mass)
        grid = np.zeros((cells.rows, cells.choices))
        grid[cells.row_numbers(), cells.columns] = mass
        return grid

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
        return self.values.dot(z)

    def choice_means(self, marginal: Array) -> Array:
        return marginal @ self.values

    def choice_magnitudes(self, marginal: Array) -> Array:
        return magnitudes_of(self.values, marginal)

    def choice_second_moments(self, marginal: Array) -> Array:
        return gram(self.values, marginal)

    def _squared_means(self, mass: Array, weights: Array) -> Array:
        is_cheap = self.size <= _FEW_FEATURES or sparse.issparse(self.values)
        if is_cheap:
            return super()._squared_means(mass, weights)
        return self._pooled_squared_means(mass, weights)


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

    @cached_property
    def _is_in_order(self) -> bool:
        """Whether choice `j` has feature `j`."""
        return self.size == len(self.code) and not np.count_nonzero(self.code != np.arange(self.size))

    def choice_scores(self, z: Array) -> Array:
        return z.copy() if self._is_in_order else np.append(z, 0.0)[self.code]

    def choice_means(self, marginal: Array) -> Array:
        if self._is_in_order:
            return marginal.copy()
        return np.bincount(self.code + 1, marginal, self.size + 1)[1:]

    def choice_magnitudes(self, marginal: Array) -> Array:
        means = self.choice_means(marginal)
        return np.array([means, means])

    def choice_second_moments(self, marginal: Array) -> Array:
        return np.diag(self.choice_means(marginal))

    def row_sums(self, mass: Array) -> Matrix:
        cells = self.cells
        if self._is_in_order:
            return self._grid(mass)
        width = self.size + 1
        if cells.rows * width > _SMALL_GRID:
            return super().row_sums(mass)
        places = width * cells.row_numbers() + cells.from_choices(self.code + 1)
        return np.bincount(places, mass, cells.rows * width).reshape(-1, width)[:, 1:]

    def covariance(self, mass: Array, weights: Array) -> Array:
        result = gram(self.row_sums(mass), reciprocal(weights))
        result *= -1
        result.flat[:: self.size + 1] += self.means(mass)
        return result


@dataclass(frozen=True, eq=False)
class ThresholdOperator(ChoiceOperator):
    """A value of the choice against many thresholds, as in a CVaR view or stochastic dominance, at O(1) a choice.

    Choice `j` exceeds the first `passed[j]` thresholds. On those its feature is `height[j]` plus the gaps down to the
    threshold: a hinge `max(value - threshold, 0)` or, with heights of 1 and no gaps, a step `value > threshold`.
    Every running sum here adds numbers of one sign, so a far tail keeps its digits.
    """

    passed: Array
    height: Array  # the feature of the last threshold that each choice exceeds
    gaps: Array  # from each threshold to the next; zero for the last
    constant: int  # the first so many features are the same for every choice, and are left out

    @property
    def size(self) -> int:
        return len(self.gaps)

    @property
    def matrix(self) -> Array:
        return self.lines(np.arange(len(self.passed)))

    def lines(self, choices: Array) -> Array:
        require_memory(
            24.0 * len(choices) * self.size, f"A table of {self.size:,} thresholds × {len(choices):,} choices"
        )
        last = self.passed[choices, None] - 1
        numbers = np.arange(self.size)
        rises = np.where(numbers == last, self.height[choices, None], self.gaps * (numbers < last))
        return _from_the_end(rises.T).T * (numbers >= self.constant)

    def choice_scores(self, z: Array) -> Array:
        slopes = np.cumsum(np.concatenate([np.zeros(self.constant + 1), z[self.constant :]]))
        values = np.cumsum(np.concatenate([[0.0, 0.0], slopes[1:-1] * self.gaps[:-1]]))
        return values[self.passed] + slopes[self.passed] * self.height

    def choice_means(self, marginal: Array) -> Array:
        return self._kept(self._means(marginal, self._beyond(marginal)))

    def choice_magnitudes(self, marginal: Array) -> Array:
        beyond = self._beyond(marginal)
        means = self._means(marginal, beyond)
        growth = self.gaps * (2 * np.append(means[1:], 0) + self.gaps * beyond)
        return np.stack(
            [self._kept(means), self._kept(_from_the_end(self._ending(marginal * self.height**2) + growth))]
        )

    def choice_second_moments(self, marginal: Array) -> Array:
        # For k <= l, f_k f_l = f_l² + (the gaps from k to l) f_l.
        means, squares = self.choice_magnitudes(marginal)
        result = np.empty((self.size, self.size))
        for k in range(self.size):
            distances = np.concatenate([[0.0], np.cumsum(self.gaps[k:-1])])
            result[k, k:] = result[k:, k] = (squares[k:] + distances * means[k:]) * (k >= self.constant)
        return result

    def _squared_means(self, mass: Array, weights: Array) -> Array:
        return self._pooled_squared_means(mass, weights)

    def _ending(self, amounts: Array) -> Array:
        """Per threshold, the sum over the choices for which it is the last exceeded."""
        return np.bincount(self.passed, amounts, self.size + 1)[1:]

    def _beyond(self, marginal: Array) -> Array:
        """Per threshold, the mass that exceeds the next."""
        return np.append(_from_the_end(self._ending(marginal))[1:], 0)

    def _means(self, marginal: Array, beyond: Array) -> Array:
        return _from_the_end(self._ending(marginal * self.height) + self.gaps * beyond)

    def _kept(self, values: Array) -> Array:
        return np.where(np.arange(self.size) >= self.constant, values, 0.0)


def _from_the_end(values: Array) -> Array:
    return np.cumsum(values[::-1], axis=0)[::-1]
