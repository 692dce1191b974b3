"""The variance of a moment when each row of a table draws once, independently.

With `A` the map from the features to the moment's members, member `r` has the variance

    Σ_i w_i² Var_i(A_r · f) = A_r C A_r',

where `C` is the operators' covariance under the squared weights. That is used where `C` is small, or sparser than the
members' values. Otherwise, and for members whose digits it loses, the values on the cells are found: in a pass for each
member if they are few, or else as a sparse matrix, a batch of cells at a time. There each row's values count from those
of its likeliest cell, which keeps them sparse, and keeps `E[d²] - E[d]²` from cancelling.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse

from mcot_cvx.lowering.cells import Cells
from mcot_cvx.lowering.chunk import chunk_bytes
from mcot_cvx.model.data import Array
from mcot_cvx.spaces.table.lowering.operators import GroupedOperator, Operator, joint_covariance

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
    mass = probabilities * cells.from_rows(squares)
    covariance: Array | sparse.csr_array | None = None
    if matrix.shape[1] <= MOST_DENSE:
        covariance = joint_covariance(operators, mass, squares)
    elif _shares_features_of_groups(operators, matrix):
        identity = sparse.eye_array(matrix.shape[1], format="csr")
        parts = _deviations(operators, identity, probabilities, squares)
        covariance = sum((lines.T @ (lines * factors[:, None]) for factors, lines in parts), 0 * identity).tocsr()
    if covariance is not None:
        for batch in np.array_split(members, 1 + int(len(members) * matrix.shape[1] * _ENTRY_BYTES / chunk_bytes())):
            lines = matrix[batch]
            variances[batch] = lines.multiply(lines @ covariance).sum(axis=1)
        mean_squares = np.concatenate([operator.magnitudes(mass)[1] for operator in operators])
        sizes = (abs(matrix) @ np.sqrt(np.abs(mean_squares))) ** 2
        variances[sizes == 0] = 0
        members = np.flatnonzero(variances < _CANCELLED * sizes)
    if len(members) > _PASSES_AN_ENTRY * sum(operator.entries for operator in operators):
        parts = _deviations(operators, matrix[members].T.tocsr(), probabilities, squares)
        variances[members] = np.maximum(sum(factors @ lines.power(2) for factors, lines in parts), 0)
    else:
        for member in members:
            variances[member] = _in_one_pass(operators, matrix[[member]].toarray()[0], probabilities, squares)
    return variances


def _shares_features_of_groups(operators: Sequence[Operator], matrix: sparse.csr_array) -> bool:
    """Whether `C` is sparse and the members' values are not, as for `E(f, by=g) - E(f)` with many groups."""
    in_a_row = sum(each.width if isinstance(each, GroupedOperator) else each.size for each in operators)
    return in_a_row < int(np.bincount(matrix.indices, minlength=1).max()) and in_a_row <= MOST_DENSE


def _in_one_pass(operators: Sequence[Operator], coefficients: Array, probabilities: Array, squares: Array) -> float:
    cells = operators[0].cells
    values = np.zeros(cells.size)
    ends = np.cumsum([operator.size for operator in operators])
    for operator, own in zip(operators, np.split(coefficients, ends[:-1]), strict=True):
        operator.add_scores(own, values)
    for _ in range(2):  # the second takes off what is left of the mean because probabilities are rounded
        values -= cells.from_rows(cells.by_row(np.add, probabilities * values))
    return float(squares @ cells.by_row(np.add, probabilities * values**2))


def _deviations(
    operators: Sequence[Operator], matrix: sparse.csr_array, probabilities: Array, squares: Array
) -> Iterator[tuple[Array, sparse.csr_array]]:
    """Factors and lines, such that the sum of `factor × line' line` is the covariance of `features @ matrix`.

    They are the cells' deviations, and then the rows' means of those. A batch may end inside a row, whose mean so far
    is carried to the next.
    """
    cells = operators[0].cells
    row_of = cells.row_numbers()
    tops = np.flatnonzero(probabilities == cells.from_rows(cells.by_row(np.maximum, probabilities)))
    likeliest = tops[np.searchsorted(tops, cells.starts[:-1])]
    room = chunk_bytes() / _ENTRY_BYTES
    carried = sparse.csr_array((1, matrix.shape[1]))
    count = 1 + int(room / sum(matrix.shape))
    first = 0
    while first < cells.size:
        batch = np.arange(first, min(first + count, cells.size))
        rows = np.arange(row_of[first], row_of[batch[-1]] + 1)
        own_row = row_of[batch] - rows[0]
        features = _features_at(operators, cells, batch)
        deviations = features @ matrix - (_features_at(operators, cells, likeliest[rows]) @ matrix)[own_row]
        yield probabilities[batch] * squares[row_of[batch]], deviations

        means = sparse.csr_array((probabilities[batch], (own_row, batch - first))) @ deviations
        means = means + sparse.eye_array(len(rows), 1, format="csr") @ carried
        first += len(batch)
        is_finished = cells.starts[rows + 1] <= first
        yield -squares[rows] * is_finished, means
        carried = means[[-1]] * float(not is_finished[-1])
        carried.eliminate_zeros()
        count = 1 + int(len(batch) * min(_GROWTH, room / (len(batch) + features.nnz + deviations.nnz)))


def _features_at(operators: Sequence[Operator], cells: Cells, numbers: Array) -> sparse.csr_array:
    kept = cells.subset(numbers)
    return sparse.hstack([operator.restricted(numbers, kept).explicit() for operator in operators], format="csr")
