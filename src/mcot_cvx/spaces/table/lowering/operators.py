"""Feature blocks as linear operators over a chunk's cells.

With `F` the cells × features matrix, a solver needs `F @ z`, `F.T @ mass` and a covariance. Each operator
gives them without storing `F`. `mass` is the plan on the chunk's cells, so each row's sums to its weight.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from mcot_cvx.lowering.cells import Cells
from mcot_cvx.model.data import Array


@dataclass(frozen=True, eq=False)
class Operator(ABC):
    cells: Cells

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of features."""

    @abstractmethod
    def scores(self, z: Array) -> Array:
        """`F @ z`, as a new array."""

    @abstractmethod
    def means(self, mass: Array) -> Array:
        """`F.T @ mass`."""

    @abstractmethod
    def magnitudes(self, mass: Array) -> Array:
        """`abs(F).T @ mass` and `(F ** 2).T @ mass`, stacked."""

    @abstractmethod
    def factors(self) -> tuple[Any, Any]:
        """A thin matrix over the cells and a small one, dense or sparse, whose product is `F`."""

    def row_sums(self, mass: Array) -> Any:
        """Each row's share of `means`: rows × features, dense or sparse."""
        thin, basis = self.factors()
        return (self.cells.summation(mass) @ thin) @ basis

    def second_moments(self, mass: Array) -> Array:
        return _cross_moments(self.factors(), self.factors(), mass)

    def covariance(self, mass: Array, weights: Array) -> Array:
        """The weighted sum of the rows' own covariances of the features."""
        sums = _scale_rows(self.row_sums(mass), _inverse_root(weights))
        return self.second_moments(mass) - dense(sums.T @ sums)


@dataclass(frozen=True, eq=False)
class GeneralOperator(Operator):
    """The fallback: `F` itself."""

    matrix: Any  # cells × features, dense or CSR

    @property
    def size(self) -> int:
        return self.matrix.shape[1]

    def scores(self, z: Array) -> Array:
        return self.matrix @ z

    def means(self, mass: Array) -> Array:
        return mass @ self.matrix

    def magnitudes(self, mass: Array) -> Array:
        return np.stack([mass @ abs(self.matrix), mass @ self.matrix**2])

    def factors(self) -> tuple[Any, Any]:
        return self.matrix, _identity(self.size)

    def row_sums(self, mass: Array) -> Any:
        return self.cells.summation(mass) @ self.matrix

    def second_moments(self, mass: Array) -> Array:
        # A sharp plan leaves most cells too light to change any digit.
        kept = np.flatnonzero(mass > 1e-20 * self.cells.from_rows(self.cells.by_row(np.add, mass)))
        return _gram(self.matrix[kept], mass[kept]) if len(kept) < 0.8 * len(mass) else _gram(self.matrix, mass)


@dataclass(frozen=True, eq=False)
class ChoiceOperator(Operator):
    """TableFeatures that read only the choice. The dual's kernel applies them per choice, never per cell."""

    matrix: Any  # choices × features, dense or CSR

    @property
    def size(self) -> int:
        return self.matrix.shape[1]

    def scores(self, z: Array) -> Array:
        return self.cells.from_choices(self.matrix @ z)

    def means(self, mass: Array) -> Array:
        return self.cells.by_choice(mass) @ self.matrix

    def magnitudes(self, mass: Array) -> Array:
        marginal = self.cells.by_choice(mass)
        return np.stack([marginal @ abs(self.matrix), marginal @ self.matrix**2])

    def factors(self) -> tuple[Any, Any]:
        return one_per_cell(np.ones(self.cells.size), self.cells.choice_numbers(), self.cells.choices), self.matrix

    def row_sums(self, mass: Array) -> Any:
        return self.cells.grid(mass) @ self.matrix

    def second_moments(self, mass: Array) -> Array:
        return _gram(self.matrix, self.cells.by_choice(mass))

    def covariance(self, mass: Array, weights: Array) -> Array:
        if self.cells.columns is not None or 2 * self.size < self.cells.choices or not sparse.issparse(self.matrix):
            return super().covariance(mass, weights)
        # Nearly as many features as choices: work among the choices, on rows that stay in the cache.
        grid, roots, among = self.cells.grid(mass), _inverse_root(weights), np.diag(self.cells.by_choice(mass))
        for first in range(0, len(grid), 256):
            rows = _scale_rows(grid[first : first + 256], roots[first : first + 256])
            among -= rows.T @ rows
        return self.matrix.T @ among @ self.matrix


@dataclass(frozen=True, eq=False)
class ProductOperator(Operator):
    """`F[(i, j), k] = left[i, k] * right[j, k]`. A factor with one column is the same for every k."""

    left: Array
    right: Array

    @property
    def size(self) -> int:
        return max(self.left.shape[1], self.right.shape[1])

    def scores(self, z: Array) -> Array:
        if self.left.shape[1] == 1:
            return self.cells.from_rows(self.left[:, 0]) * self.cells.from_choices(self.right @ z)
        if self.right.shape[1] == 1:
            return self.cells.from_rows(self.left @ z) * self.cells.from_choices(self.right[:, 0])
        return self.cells.from_grid((self.left * z) @ self.right.T)

    def means(self, mass: Array) -> Array:
        return self._means(mass, self.left, self.right)

    def _means(self, mass: Array, left: Array, right: Array) -> Array:
        if left.shape[1] == 1:
            return (left[:, 0] @ self.cells.grid(mass)) @ right
        return (left * (self.cells.grid(mass) @ right)).sum(axis=0)

    def magnitudes(self, mass: Array) -> Array:
        return np.stack([self._means(mass, f(self.left), f(self.right)) for f in (np.abs, np.square)])

    def factors(self) -> tuple[Any, Any]:
        if self.left.shape[1] == 1 < self.size:
            heights = self.cells.from_rows(self.left[:, 0])
            return one_per_cell(heights, self.cells.choice_numbers(), self.cells.choices), self.right
        return self.cells.from_rows(self.left) * self.cells.from_choices(self.right), _identity(self.size)

    def row_sums(self, mass: Array) -> Any:
        return self.left * (self.cells.grid(mass) @ self.right)

    def second_moments(self, mass: Array) -> Array:
        if self.left.shape[1] == 1:
            return _gram(self.right, self.left[:, 0] ** 2 @ self.cells.grid(mass))
        if self.right.shape[1] == 1:
            return _gram(self.left, self.cells.grid(mass) @ self.right[:, 0] ** 2)
        total = np.zeros((self.size, self.size))
        for rows, span, part in self.cells.batches(max(256, (1 << 18) // self.size)):
            total += _gram(part.from_rows(self.left[rows]) * part.from_choices(self.right), mass[span])
        return total


@dataclass(frozen=True, eq=False)
class OneHotOperator(Operator):
    """Each cell has the value `height` in the feature numbered `code`, and zero in the others."""

    code: Array
    height: Array
    features: int

    @property
    def size(self) -> int:
        return self.features

    def scores(self, z: Array) -> Array:
        return self.height * z[self.code]

    def means(self, mass: Array) -> Array:
        return np.bincount(self.code, mass * self.height, self.size)

    def magnitudes(self, mass: Array) -> Array:
        return np.stack([self.means(mass * np.sign(self.height)), self.means(mass * self.height)])

    def factors(self) -> tuple[Any, Any]:
        return one_per_cell(self.height, self.code, self.size), _identity(self.size)

    def row_sums(self, mass: Array) -> Any:
        sums = self.cells.summation(mass) @ self.factors()[0]
        return sums.toarray() if 8 * sums.nnz > self.cells.rows * self.size else sums

    def second_moments(self, mass: Array) -> Array:
        return np.diag(self.means(mass * self.height))


def joint_covariance(operators: Sequence[Operator], mass: Array, weights: Array) -> Array:
    """The covariance of several blocks side by side."""
    if len(operators) < 2:
        return operators[0].covariance(mass, weights) if operators else np.zeros((0, 0))
    factors = [operator.factors() for operator in operators]
    sums = [_scale_rows(operator.row_sums(mass), _inverse_root(weights)) for operator in operators]
    blocks: list[list[Any]] = [[None] * len(operators) for _ in operators]
    for a, operator in enumerate(operators):
        blocks[a][a] = operator.covariance(mass, weights)
        for b in range(a):
            blocks[a][b] = _cross_moments(factors[a], factors[b], mass) - dense(sums[a].T @ sums[b])
            blocks[b][a] = blocks[a][b].T
    return np.block(blocks)


def dense(matrix: Any) -> Array:
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def _cross_moments(first: tuple[Any, Any], second: tuple[Any, Any], mass: Array) -> Array:
    return dense(first[1].T @ (first[0].T @ _scale_rows(second[0], mass)) @ second[1])


def _gram(matrix: Any, mass: Array) -> Array:
    scaled = _scale_rows(matrix, np.sqrt(mass))
    return dense(scaled.T @ scaled)


def _scale_rows(matrix: Any, factors: Array) -> Any:
    if not sparse.issparse(matrix):
        return matrix * factors[:, None]
    matrix = matrix.tocsr()
    values = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return sparse.csr_array((values, matrix.indices, matrix.indptr), shape=matrix.shape)


def _inverse_root(weights: Array) -> Array:
    return np.divide(1, np.sqrt(weights), out=np.zeros(len(weights)), where=weights > 0)


def one_per_cell(values: Array, columns: Array, width: int) -> Any:
    pointers = np.arange(len(values) + 1, dtype=np.int32)
    return sparse.csr_array((values, columns.astype(np.int32), pointers), shape=(len(values), width))


def _identity(size: int) -> Any:
    return one_per_cell(np.ones(size), np.arange(size), size)
