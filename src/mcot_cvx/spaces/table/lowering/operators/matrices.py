"""Small steps that work on dense and sparse matrices alike."""

from typing import TypeAlias

import numpy as np
from scipy import sparse

from mcot_cvx.model.data import Array

Matrix: TypeAlias = Array | sparse.csr_array

DENSE_ABOVE = 1 / 16  # the share of entries filled from which dense products beat sparse ones
_TINY = float(np.finfo(float).tiny)
_SAMPLE = 512  # lines of a matrix, from which its fill and its spread are estimated


def dense(matrix: Matrix) -> Array:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def scale_rows(matrix: Matrix, factors: Array) -> Matrix:
    if isinstance(matrix, np.ndarray):
        return matrix * factors[:, None]
    matrix = matrix.tocsr()
    values = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return sparse.csr_array((values, matrix.indices, matrix.indptr), shape=matrix.shape)


def gram(matrix: Matrix, weights: Array) -> Array:
    """`matrix.T @ diag(weights) @ matrix`, for weights that are not negative."""
    scaled = scale_rows(matrix, np.sqrt(weights))
    if isinstance(scaled, np.ndarray):
        return scaled.T.dot(scaled)
    if scaled.nnz > DENSE_ABOVE * scaled.shape[0] * scaled.shape[1]:
        scaled = scaled.toarray()
    return dense(scaled.T @ scaled)


def magnitudes_of(matrix: Matrix, weights: Array) -> Array:
    """The weighted sums of each column's absolute values and of its squares."""
    sizes = abs(matrix)
    first = weights @ sizes
    sizes *= sizes
    return np.array([first, weights @ sizes])


def sample_of(lines: Array) -> Array:
    # An odd step keeps out of time with most grids.
    return lines[:: len(lines) // _SAMPLE | 1]


def reciprocal(weights: Array) -> Array:
    """One over each weight, or zero for one too small to invert, whose row counts for nothing."""
    return (weights >= _TINY) / np.maximum(weights, _TINY)


def one_per_cell(values: Array, columns: Array, width: int) -> sparse.csr_array:
    """Each line holds its value, or its vector of `k` values, from column `k * columns[line]` on."""
    length = values.size // max(len(values), 1) or 1
    kind = np.int32 if max(width, values.size) < 2**31 else np.int64
    if length > 1:
        columns = columns[:, None] * length + np.arange(length)
    columns = columns.astype(kind)
    pointers = np.arange(0, values.size + 1, length, dtype=kind)
    return sparse.csr_array((values.reshape(-1), columns.reshape(-1), pointers), shape=(len(values), width))


def identity(size: int) -> sparse.csr_array:
    return one_per_cell(np.ones(size), np.arange(size), size)


def bytes_of(*parts: object) -> int:
    """The memory of those parts that are matrices."""
    total = 0
    for part in parts:
        if isinstance(part, np.ndarray):
            total += part.nbytes
        elif isinstance(part, sparse.csr_array):
            total += part.data.nbytes + part.indices.nbytes
    return total
