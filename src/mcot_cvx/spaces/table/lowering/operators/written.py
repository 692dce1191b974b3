"""A few features on a few cells, written out, so that their covariance takes one compiled call.

    C = Σ_ij mass_ij d_ij d_ij',        d_ij = f_ij - (row i's mean of f).

The operators' own forms save arithmetic, but take dozens of calls for each pair of them.
"""

from collections.abc import Sequence

import numpy as np

from mcot_cvx.model.data import Array
from mcot_cvx.runtime import kernel
from mcot_cvx.spaces.table.lowering.operators.base import Operator

_MOST_FEATURES = 16  # each takes a few calls to write out
_MOST_PRODUCTS = 200_000  # cells × features², which take about as long as one operator's own form
_LEAST_WEIGHT = float(np.finfo(float).tiny)  # a lighter row counts for nothing


def written_out(operators: Sequence[Operator], cells: int) -> Array | None:
    """Features × cells, or None if they are too many."""
    size = sum(operator.size for operator in operators)
    if not 0 < size <= _MOST_FEATURES or cells * size**2 > _MOST_PRODUCTS:
        return None
    return np.array([operator.scores(unit) for operator in operators for unit in np.eye(operator.size)], dtype=float)


def written_covariance(features: Array, starts: Array, mass: Array, weights: Array) -> Array:
    result = np.empty((len(features), len(features)))
    _covariance(features, starts, mass, weights, result)
    return result


@kernel
def _covariance(features: Array, starts: Array, mass: Array, weights: Array, result: Array) -> None:
    size, cells = features.shape
    deviations = np.empty((size, cells))
    for row in range(len(weights)):
        begin = np.uint64(starts[row])
        end = np.uint64(starts[row + 1])
        scale = 1 / weights[row] if weights[row] >= _LEAST_WEIGHT else 0.0
        for a in range(size):
            mean = 0.0
            for cell in range(begin, end):
                mean += mass[cell] * features[a, cell]
            mean *= scale
            for cell in range(begin, end):
                deviations[a, cell] = features[a, cell] - mean
    for a in range(size):
        for b in range(a + 1):
            total = 0.0
            for cell in range(cells):
                total += mass[cell] * deviations[a, cell] * deviations[b, cell]
            result[a, b] = total
            result[b, a] = total
