"""The Hessian of the dual function, and the forms of it that are written out.

With `A` the constraint rows and `C` the covariance of the features under the plan, epsilon times the Hessian is

    A C A' + diag(damping).

A `Covariance` multiplies by `A C A'` and solves with some of its rows and columns. `blocks` and `products` hold the
forms for thousands of features.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from mcot_cvx.model.data import Array
from mcot_cvx.runtime import kernel

Solver = Callable[[Array], Array]
CsrArrays = tuple[Array, Array, Array]

_BOOSTS = (0.0, *(10.0**power for power in range(-15, 30, 2)))  # of a matrix's diagonal, until it has a factor
_THIN = 4  # entries a row; a fuller matrix of rows is multiplied out
_FULL = 0.1  # share of entries from which a dense product is faster than a sparse one


class Covariance(ABC):
    """`A C A'`: the covariance of the constraint rows."""

    name: str  # of Newton's method with it, for `stats.details`

    diagonal: Array  # or an estimate of it, for rows that combine features
    groups: Array | None = None  # per row; rows of different groups do not covary, and -1 covaries with all
    rounding = 1e-15  # of a row's squared mean: the error of its variance
    accuracy = 0.0  # the relative residual that a solve may leave; zero where it is as good as a factorisation

    @abstractmethod
    def times(self, vector: Array) -> Array: ...

    @abstractmethod
    def solver(self, rows: Array, damping: Array) -> Solver:
        """Solves with these rows and columns of `self + diag(damping)`."""

    def inexact_solver(self, rows: Array, damping: Array, accuracy: float) -> Solver:
        """The same, to this relative residual if that is cheaper."""
        return self.solver(rows, damping)

    def part(self, rows: Array) -> Array:
        """These rows and columns, as a new dense matrix."""
        result = np.empty((len(rows), len(rows)))
        for place, row in enumerate(rows):
            unit = np.zeros(len(self.diagonal))
            unit[row] = 1
            result[place] = self.times(unit)[rows]
        return result


@dataclass(slots=True)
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

    def written_out(self, rows: Array) -> "Hessian":
        """These rows and columns alone, in dense form."""
        identity = sparse.eye_array(len(rows), format="csr")
        return Hessian(DenseCovariance(identity, self.covariance.part(rows)), self.damping[rows])


class DenseCovariance(Covariance):
    """`C` is a dense matrix. It is kept beside `A`, because only a few of the rows are ever needed."""

    name = "dense Newton"

    def __init__(self, matrix: sparse.csr_array, covariance: Array, arrays: CsrArrays | None = None) -> None:
        """`arrays` are the matrix's `csr_arrays`, if they are at hand."""
        starts, columns, entries = arrays or csr_arrays(matrix)
        size = len(starts) - 1
        if len(entries) > _THIN * size:
            rows = matrix.toarray() if len(entries) > _FULL * size * len(covariance) else matrix
            covariance = rows @ np.ascontiguousarray((rows @ covariance).T)
            starts = np.arange(size + 1, dtype=np.uint64)
            columns = np.arange(size, dtype=np.uint64)
            entries = np.ones(size)
        self._arrays = (starts, columns, entries, np.ascontiguousarray(covariance))
        self.diagonal = np.empty(size)
        _diagonal(*self._arrays, self.diagonal)

    def times(self, vector: Array) -> Array:
        result = np.empty(len(vector))
        _times(*self._arrays, vector, result)
        return result

    def part(self, rows: Array) -> Array:
        return self._damped_part(rows, np.zeros(len(self.diagonal)))

    def solver(self, rows: Array, damping: Array) -> Solver:
        return cholesky_solver(self._damped_part(rows, damping))

    def _damped_part(self, rows: Array, damping: Array) -> Array:
        result = np.empty((len(rows), len(rows)))
        _part(*self._arrays, rows, damping, result)
        return result


class RootCovariance(Covariance):
    """`C = R'R`, and only `R` is formed: for rows so nearly dependent that squaring would lose their difference."""

    name = "square-root Newton"
    rounding = 1e-22  # the root is good to 1e-16, but rounding in the gradient must not send a step too far

    def __init__(self, matrix: sparse.csr_array, roots: tuple[Array, ...]) -> None:
        """`roots` has a matrix for each chunk, and `C` is the sum of their squares."""
        root = np.linalg.qr(np.vstack(roots), mode="r")
        self._root = (matrix @ np.transpose(root)).T
        self.diagonal = np.square(self._root).sum(axis=0)

    def times(self, vector: Array) -> Array:
        return (self._root @ vector) @ self._root

    def part(self, rows: Array) -> Array:
        return self._root[:, rows].T @ self._root[:, rows]

    def solver(self, rows: Array, damping: Array) -> Solver:
        stacked = np.vstack([self._root[:, rows], np.diag(np.sqrt(damping[rows]))])
        factor = np.linalg.qr(stacked, mode="r")
        return lambda right: lapack.dpotrs(factor, right, lower=0)[0]


def csr_arrays(matrix: sparse.csr_array) -> CsrArrays:
    """Where each row starts, the columns and the entries, in the one set of types that the kernels are compiled for."""
    return matrix.indptr.astype(np.uint64), matrix.indices.astype(np.uint64), matrix.data


def add_to_diagonal(matrix: Array, diagonal: Array | float) -> Array:
    """In place."""
    matrix.flat[:: len(matrix) + 1] += diagonal
    return matrix


def cholesky_solver(matrix: Array) -> Solver:
    """Where rounding has left the matrix indefinite, its diagonal is raised until it is not."""
    for boost in _BOOSTS:
        raised = add_to_diagonal(matrix.copy(), boost * np.abs(matrix).max(axis=1)) if boost else matrix
        factor, fault = lapack.dpotrf(raised.T, lower=1, clean=0)
        if not fault:
            return lambda right: lapack.dpotrs(factor, right, lower=1)[0]
    raise FloatingPointError("The covariance of the features is not finite.")


# The kernels take `A` by its CSR arrays, and `C` as `inner`. They write to `result`: Numba is slow to return an array.


@kernel
def _diagonal(starts: Array, columns: Array, entries: Array, inner: Array, result: Array) -> None:
    for row in range(len(result)):
        total = 0.0
        for a in range(starts[row], starts[row + 1]):
            for b in range(starts[row], starts[row + 1]):
                total += entries[a] * entries[b] * inner[columns[a], columns[b]]
        result[row] = max(total, 0.0)


@kernel
def _times(starts: Array, columns: Array, entries: Array, inner: Array, vector: Array, result: Array) -> None:
    middle = np.zeros(len(inner))
    for row in range(len(vector)):
        if vector[row] != 0:
            for entry in range(starts[row], starts[row + 1]):
                factor = entries[entry] * vector[row]
                column = columns[entry]
                for k in range(len(middle)):
                    middle[k] += factor * inner[column, k]
    for row in range(len(vector)):
        total = 0.0
        for entry in range(starts[row], starts[row + 1]):
            total += entries[entry] * middle[columns[entry]]
        result[row] = total


@kernel
def _part(
    starts: Array, columns: Array, entries: Array, inner: Array, rows: Array, damping: Array, result: Array
) -> None:
    middle = np.empty(len(inner))
    for a in range(len(rows)):
        middle[:] = 0.0
        for entry in range(starts[rows[a]], starts[rows[a] + 1]):
            factor = entries[entry]
            column = columns[entry]
            for k in range(len(middle)):
                middle[k] += factor * inner[column, k]
        for b in range(a + 1):
            row = np.uint64(rows[b])
            entry = starts[row]
            stop = starts[row + np.uint64(1)]
            total = 0.0
            while entry < stop:  # rows are too short to repay a vectorised loop
                total += entries[entry] * middle[columns[entry]]
                entry += np.uint64(1)
            result[a, b] = result[b, a] = total
        result[a, a] += damping[rows[a]]
