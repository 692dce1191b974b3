"""A dense covariance of the features, kept beside the rows because only a few of those are ever needed."""

import numpy as np
from scipy import sparse

from mcot_cvx.dual.hessian import Covariance, Solver, add_to_diagonal, cholesky_solver
from mcot_cvx.model.data import Array
from mcot_cvx.runtime import kernel

_THIN = 4  # entries a row; a fuller matrix of rows is multiplied out
_FULL = 0.1  # share of entries from which a dense product is faster than a sparse one


class DenseCovariance(Covariance):
    name = "dense Newton"

    def __init__(self, matrix: sparse.csr_array, covariance: Array) -> None:
        size, (starts, columns, entries) = matrix.shape[0], (matrix.indptr, matrix.indices, matrix.data)
        if len(entries) > _THIN * size:
            rows = matrix.toarray() if len(entries) > _FULL * size * len(covariance) else matrix
            covariance = rows @ np.ascontiguousarray((rows @ covariance).T)
            starts, columns, entries = np.arange(size + 1), np.arange(size), np.ones(size)
        self._arrays = starts.astype(np.uint64), columns.astype(np.uint64), entries, np.ascontiguousarray(covariance)
        self.diagonal = _diagonal(*self._arrays)

    def times(self, vector: Array) -> Array:
        return _times(*self._arrays, vector)

    def part(self, rows: Array) -> Array:
        return _part(*self._arrays, rows)

    def solver(self, rows: Array, damping: Array) -> Solver:
        return cholesky_solver(add_to_diagonal(self.part(rows), damping[rows]))


@kernel
def _diagonal(starts: Array, columns: Array, entries: Array, inner: Array) -> Array:
    result = np.empty(len(starts) - 1)
    for row in range(len(result)):
        total = 0.0
        for a in range(starts[row], starts[row + 1]):
            for b in range(starts[row], starts[row + 1]):
                total += entries[a] * entries[b] * inner[columns[a], columns[b]]
        result[row] = max(total, 0.0)
    return result


@kernel
def _times(starts: Array, columns: Array, entries: Array, inner: Array, vector: Array) -> Array:
    middle, result = np.zeros(len(inner)), np.empty(len(vector))
    for row in range(len(vector)):
        if vector[row] != 0:
            for entry in range(starts[row], starts[row + 1]):
                factor, column = entries[entry] * vector[row], columns[entry]
                for k in range(len(middle)):
                    middle[k] += factor * inner[column, k]
    for row in range(len(vector)):
        total = 0.0
        for entry in range(starts[row], starts[row + 1]):
            total += entries[entry] * middle[columns[entry]]
        result[row] = total
    return result


@kernel
def _part(starts: Array, columns: Array, entries: Array, inner: Array, rows: Array) -> Array:
    middle, result = np.empty(len(inner)), np.empty((len(rows), len(rows)))
    for a in range(len(rows)):
        middle[:] = 0.0
        for entry in range(starts[rows[a]], starts[rows[a] + 1]):
            factor, column = entries[entry], columns[entry]
            for k in range(len(middle)):
                middle[k] += factor * inner[column, k]
        for b in range(a + 1):
            total = 0.0
            for entry in range(starts[rows[b]], starts[rows[b] + 1]):
                total += entries[entry] * middle[columns[entry]]
            result[a, b] = result[b, a] = total
    return result
