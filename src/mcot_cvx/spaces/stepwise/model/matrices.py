"""Reading transition matrices, dense or sparse, into one sparse stack."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, cast

import numpy as np
import pandas as pd

from mcot_cvx.config import require_memory
from mcot_cvx.errors import ModelError
from mcot_cvx.model.data import Array, as_numbers, is_xarray, plain, precision_of
from mcot_cvx.model.labels import matched
from mcot_cvx.model.table import Table

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_OPERATIONS = 8  # roundings, of the matrix's own dtype, that a sum and a division leave in a row's sum
_UNSEEN = 1e-9  # of a row's sum: below every method's default tolerance, whatever the dtype
BYTES_A_TRANSITION = 50  # its probability and target, and the copies made while stacking


def dimensions(value: object) -> int:
    """The number of axes of an array, or of nested lists of them."""
    if isinstance(value, list | tuple):
        return 1 + (dimensions(value[0]) if value else 0)
    return getattr(value, "ndim", int(isinstance(value, range)))


def items(value: object) -> list[object]:
    """What a list or an array holds along its first axis."""
    if isinstance(value, list | tuple):
        return list(value)
    array = cast(Array, value)
    return [array[i] for i in range(array.shape[0])]


def read_matrices(given: Sequence[object], states: Table, name: Callable[[int], str]) -> "csr_array":
    """Stochastic states × states matrices, one below the other. `name` words a matrix, by number, in an error."""
    from scipy import sparse

    parts, count = [_as_sparse(matrix, states, name, number) for number, matrix in enumerate(given)], len(states)
    size = sum(part.nnz for part in parts)
    require_memory(BYTES_A_TRANSITION * size, f"Reading {size:,} transitions", "make the transitions sparser")
    pointers = np.cumsum(np.concatenate([[0], *(part.indptr[1:] - part.indptr[:-1] for part in parts)]))
    data = np.concatenate([part.data for part in parts], dtype=np.float64)
    matrix = sparse.csr_array((data, np.concatenate([p.indices for p in parts]), pointers), (len(pointers) - 1, count))
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    origins = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    if (bad := ~(np.isfinite(matrix.data) & (matrix.data > 0))).any():
        entry = int(bad.argmax())
        number, state = divmod(int(origins[entry]), count)
        raise ModelError(
            f"{name(number)} is {plain(matrix.data[entry])} from state {state} to state {matrix.indices[entry]}. "
            "A probability must be finite and not negative."
        )
    sums = np.bincount(origins, matrix.data, matrix.shape[0])
    roundings = np.array([max(_UNSEEN, _OPERATIONS * precision_of(each)) for each in given])
    if (bad := np.abs(sums - 1) > np.repeat(roundings, count)).any():
        number, state = divmod(int(bad.argmax()), count)
        is_turned = np.abs(parts[number].sum(axis=0) - 1).max() <= roundings[number]
        way_out = "the columns sum to 1, so transpose it" if is_turned else "if it was rounded, divide it by its sum"
        raise ModelError(
            f"Row {state} of {name(number)} sums to {sums[bad][0]:.12g}, not 1. A row holds the probabilities of "
            f"leaving state{states.describe(state).removeprefix('choice')} for each next one; {way_out}."
        )
    matrix.data /= sums[origins]
    return matrix


def _as_sparse(given: object, states: Table, name: Callable[[int], str], number: int) -> "csr_array":
    from scipy import sparse

    if isinstance(given, pd.DataFrame) or (is_xarray(given) and dimensions(given) == 2):
        given = matched(given, [(None, states.labels, "the states")] * 2, name(number))
    matrix = cast("csr_array", given) if sparse.issparse(given) else as_numbers(given, name(number))
    if matrix.dtype.kind == "c":
        raise ModelError(f"{name(number)} holds complex numbers.")
    if matrix.shape != (shape := (len(states), len(states))):
        raise ModelError(f"{name(number)} has shape {matrix.shape}, but states × states is {shape}.")
    return sparse.csr_array(matrix) if isinstance(matrix, np.ndarray) else matrix.tocsr()
