"""Steps on CSR matrices without SciPy's checks, which take far longer than the arithmetic of a small one."""

from copy import copy

import numpy as np
from scipy import sparse

from mcot_cvx.model.data import Array
from mcot_cvx.runtime import exact_kernel


def with_entries(matrix: sparse.csr_array, entries: Array) -> sparse.csr_array:
    """Other numbers in the same places, which are shared."""
    twin = copy(matrix)
    twin.data = entries
    return twin


def times(matrix: sparse.csr_array, vector: Array, entries: Array | None = None) -> Array:
    """`matrix @ vector`, perhaps with other `entries` in the matrix."""
    rows, columns = matrix.shape
    if vector.shape != (columns,):
        raise ValueError(f"A matrix of {columns} columns cannot take a vector of shape {vector.shape}.")
    result = np.empty(rows)
    vector = np.array(vector, dtype=float)  # so that the kernel is compiled for one type of array only
    _times(matrix.indptr, matrix.indices, matrix.data if entries is None else entries, vector, result)
    return result


@exact_kernel
def _times(starts: Array, columns: Array, entries: Array, vector: Array, result: Array) -> None:
    for row in range(len(result)):
        total = 0.0
        for entry in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            total += entries[entry] * vector[np.uint64(columns[entry])]
        result[row] = total
