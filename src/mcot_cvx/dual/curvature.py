"""The Hessian in the multipliers, `A C A'`, kept as its factors because only a few rows of it are ever needed."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mcot_cvx.model.data import Array
from mcot_cvx.runtime import kernel

_THIN = 4  # entries a row; a fuller `A` is multiplied out


class RowCovariance:
    """The covariance of the constraint rows `A`, a CSR matrix, from that of the features, `C`."""

    def __init__(self, matrix: Any, covariance: Array) -> None:
        size, (starts, columns, entries) = matrix.shape[0], (matrix.indptr, matrix.indices, matrix.data)
        if len(entries) > _THIN * size:
            rows = matrix.toarray() if len(entries) > 0.1 * size * len(covariance) else matrix
            covariance = rows @ np.ascontiguousarray((rows @ covariance).T)
            starts, columns, entries = np.arange(size + 1), np.arange(size), np.ones(size)
        self._factors = starts.astype(np.uint64), columns.astype(np.uint64), entries, np.ascontiguousarray(covariance)
        self.diagonal = _diagonal(*self._factors)


@dataclass(frozen=True)
class Curvature:
    """A row covariance with damping on its diagonal, which makes it positive definite."""

    covariance: RowCovariance
    damping: Array

    def times(self, vector: Array) -> Array:
        return _times(*self.covariance._factors, self.damping, vector)

    def part(self, rows: Array) -> Array:
        return _part(*self.covariance._factors, self.damping, rows)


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
def _times(starts: Array, columns: Array, entries: Array, inner: Array, damping: Array, vector: Array) -> Array:
    middle, result = np.zeros(len(inner)), np.empty(len(vector))
    for row in range(len(vector)):
        if vector[row] != 0:
            for entry in range(starts[row], starts[row + 1]):
                factor, column = entries[entry] * vector[row], columns[entry]
                for k in range(len(middle)):
                    middle[k] += factor * inner[column, k]
    for row in range(len(vector)):
        total = damping[row] * vector[row]
        for entry in range(starts[row], starts[row + 1]):
            total += entries[entry] * middle[columns[entry]]
        result[row] = total
    return result


@kernel
def _part(starts: Array, columns: Array, entries: Array, inner: Array, damping: Array, rows: Array) -> Array:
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
        result[a, a] += damping[rows[a]]
    return result
