"""A rows × choices array that the user gave as a sparse one, and that stays so."""

from typing import TYPE_CHECKING

import numpy as np

from mcot_cvx.model.data import Array, Foreign, as_numbers
from mcot_cvx.model.dtypes import type_of

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class SparseValues:
    """Indexed as the dense array would be, by `[rows]` or `[rows, choices]`. Only what is asked for becomes dense."""

    def __init__(self, data: Foreign, what: str) -> None:
        from scipy import sparse

        given = sparse.csr_array(data, copy=True)
        given.sum_duplicates()
        self.entries: csr_array = sparse.csr_array(
            (np.array(as_numbers(given.data, what)), given.indices, given.indptr), shape=given.shape
        )
        self.value_type = type_of(given.data, self.entries.data)
        self.is_full = self.entries.nnz == given.shape[0] * given.shape[1]
        self.entries.eliminate_zeros()
        self.shape: tuple[int, ...] = given.shape  # it is the same along any further axes

    def __getitem__(self, key: slice | Array | tuple[slice | Array, Array]) -> Array:
        if not isinstance(key, tuple) or isinstance(key[0], slice):
            found = self.entries[key].toarray()
        elif len(key[0]):
            found = self.entries[key]
        else:
            found = np.zeros(0)
        further = self.shape[2:]
        return np.broadcast_to(found.reshape(found.shape + (1,) * len(further)), found.shape + further)
