"""The Hessian of the dual function in the multipliers, times epsilon: a covariance plus a diagonal.

Each way to hold the covariance, and to solve with it, is a module of `hessians`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from mcot_cvx.model.data import Array

Solver = Callable[[Array], Array]

_BOOSTS = (0.0, *(10.0**power for power in range(-15, 30, 2)))  # of a matrix's diagonal, until it has a factor


class Covariance(ABC):
    """`A C A'`: the covariance of the constraint rows `A`, from that of the features, `C`."""

    name: str  # of Newton's method with it, for `stats.details`

    diagonal: Array  # or an estimate of it, for rows that combine features
    groups: Array | None = None  # per row; rows of different groups do not covary, and -1 covaries with all
    rounding = 1e-15  # of a row's squared mean: the error of its variance

    @abstractmethod
    def times(self, vector: Array) -> Array: ...

    @abstractmethod
    def solver(self, rows: Array, damping: Array) -> Solver:
        """Solves with these rows and columns of `self + diag(damping)`."""

    def part(self, rows: Array) -> Array:
        """These rows and columns, as a new dense matrix."""
        everywhere = np.arange(len(self.diagonal))
        return np.array([self.times((everywhere == row).astype(float))[rows] for row in rows]).reshape(len(rows), -1)


@dataclass(frozen=True)
class Hessian:
    """A covariance with damping on its diagonal, which makes it positive definite."""

    covariance: Covariance
    damping: Array

    @property
    def diagonal(self) -> Array:
        return self.covariance.diagonal + self.damping

    def times(self, vector: Array) -> Array:
        return self.covariance.times(vector) + self.damping * vector

    def shifted(self, diagonal: Array) -> "Hessian":
        return Hessian(self.covariance, self.damping + diagonal)

    def solver(self, rows: Array) -> Solver:
        return self.covariance.solver(rows, self.damping)

    def dense(self) -> Array:
        return add_to_diagonal(self.covariance.part(np.arange(len(self.damping))), self.damping)


def add_to_diagonal(matrix: Array, diagonal: Array | float) -> Array:
    """In place."""
    np.einsum("ii->i", matrix)[:] += diagonal
    return matrix


def cholesky_solver(matrix: Array) -> Solver:
    """Where rounding has left the matrix indefinite, its diagonal is raised until it is not."""
    for boost in _BOOSTS:
        raised = add_to_diagonal(matrix.copy(), boost * np.abs(matrix).max(axis=1)) if boost else matrix
        factor, fault = lapack.dpotrf(raised.T, lower=1, clean=0)
        if not fault:
            return lambda right: lapack.dpotrs(factor, right, lower=1)[0]
    raise FloatingPointError("The covariance of the features is not finite.")
