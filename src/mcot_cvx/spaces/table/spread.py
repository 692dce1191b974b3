"""The variance of a moment when each row of a table draws once, independently.

With `A` the map from the features to the moment's members, member `r` has the variance

    Σ_i w_i² Var_i(A_r · f) = A_r C A_r',

where `C` is the operators' covariance under the squared weights. That is used where `C` is small. Otherwise, and for
members whose digits it loses, the values on the cells are found: in a pass for each member if they are few, or else
as a sparse matrix, a batch of cells at a time. There each row's values count from those of its likeliest cell, which
keeps them sparse, and keeps `E[d²] - E[d]²` from cancelling.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from mcot_cvx.lowering.cells import Cells
from mcot_cvx.lowering.chunk import chunk_bytes
from mcot_cvx.model.data import Array
from mcot_cvx.spaces.table.lowering.operators import Operator, joint_covariance

MOST_DENSE = 512  # features, whose covariance then takes 2 MB
_CANCELLED = 1e-6  # of a member's mean square: a smaller variance keeps fewer than ten digits in `C`
_ENTRY_BYTES = 48  # of a sparse matrix, in the few copies that a batch makes
_PASSES_AN_ENTRY = 4  # passes over the cells that take as long as writing out one feature on each
_GROWTH = 4  # of one batch over the last, whose number of entries is only a guide


def member_variances(
    operators: Sequence[Operator], matrix: sparse.csr_array, probabilities: Array, weights: Array
) -> Array:
    """`matrix` is members × the operators' features, and `weights` are the rows' own."""
    cells = operators[0].cells
    squares = weights**2
    variances = np.zeros(matrix.shape[0])
    members = np.flatnonzero(np.diff(matrix.indptr))
    if matrix.shape[1] <= MOST_DENSE:
        mass = probabilities * cells.from_rows(squares)
        covariance = joint_covariance(operators, mass, squares)
        for batch in np.array_split(members, 1 + len(members) // MOST_DENSE):
            lines = matrix[batch].toarray()
            variances[batch] = np.einsum("rk,rk->r", lines @ covariance, lines)
        mean_squares = np.concatenate([operator.magnitudes(mass)[1] for operator in operators])
        sizes = (abs(matrix) @ np.sqrt(np.abs(mean_squares))) ** 2
        variances[sizes == 0] = 0
        members = np.flatnonzero(variances < _CANCELLED * sizes)
    if len(members) > _PASSES_AN_ENTRY * sum(operator.entries for operator in operators):
        variances[members] = _from_cells(operators, cells, matrix[members].T.tocsr(), probabilities, squares)
    else:
        for member in members:
            variances[member] = _in_one_pass(operators, matrix[[member]].toarray()[0], probabilities, squares)
    return variances


def _in_one_pass(operators: Sequence[Operator], coefficients: Array, probabilities: Array, squares: Array) -> float:
    cells = operators[0].cells
    values = np.zeros(cells.size)
    ends = np.cumsum([operator.size for operator in operators])
    for operator, own in zip(operators, np.split(coefficients, ends[:-1]), strict=True):
        operator.add_scores(own, values)
    for _ in range(2):  # the second takes off what is left of the mean because probabilities are rounded
        values -= cells.from_rows(cells.by_row(np.add, probabilities * values))
    return float(squares @ cells.by_row(np.add, probabilities * values**2))


def _from_cells(
    operators: Sequence[Operator], cells: Cells, matrix: sparse.csr_array, probabilities: Array, squares: Array
) -> Array:
    """`matrix` is features × members. A batch may end inside a row, whose mean so far is carried to the next."""
    row_of = cells.row_numbers()
    tops = np.flatnonzero(probabilities == cells.from_rows(cells.by_row(np.maximum, probabilities)))
    likeliest = tops[np.searchsorted(tops, cells.starts[:-1])]
    room = chunk_bytes() / _ENTRY_BYTES
    variances = np.zeros(matrix.shape[1])
    carried = sparse.csr_array((1, matrix.shape[1]))
    count = 1 + int(room / sum(matrix.shape))
    first = 0
    while first < cells.size:
        batch = np.arange(first, min(first + count, cells.size))
        rows = np.arange(row_of[first], row_of[batch[-1]] + 1)
        own_row = row_of[batch] - rows[0]
        features = _features_at(operators, cells, batch)
        deviations = features @ matrix - (_features_at(operators, cells, likeliest[rows]) @ matrix)[own_row]
        variances += (probabilities[batch] * squares[row_of[batch]]) @ deviations.power(2)

        means = sparse.csr_array((probabilities[batch], (own_row, batch - first))) @ deviations
        means = means + sparse.eye_array(len(rows), 1, format="csr") @ carried
        first += len(batch)
        is_finished = cells.starts[rows + 1] <= first
        variances -= (squares[rows] * is_finished) @ means.power(2)
        carried = means[[-1]] * float(not is_finished[-1])
        carried.eliminate_zeros()
        count = 1 + int(len(batch) * min(_GROWTH, room / (len(batch) + features.nnz + deviations.nnz)))
    return np.maximum(variances, 0)


def _features_at(operators: Sequence[Operator], cells: Cells, numbers: Array) -> sparse.csr_array:
    kept = cells.subset(numbers)
    return sparse.hstack([operator.restricted(numbers, kept).explicit() for operator in operators], format="csr")
