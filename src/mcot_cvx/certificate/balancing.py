"""Changes of units that leave a product of cones as it is, chosen so that a programme's numbers are all near 1.

A solver's tolerances are absolute, so a rule about quantities of 1e-12 would otherwise hold for anything. And CVXPY
writes `x² <= t` as the cone `(1 + t, 1 - t, 2x)`, which has no digits left unless `x` is near 1.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from mcot_cvx.backends.clarabel import Cones
from mcot_cvx.model.data import Array


class Balancer:
    """Every cone can be scaled as a whole. A curved one can also be *stretched*, in one more way:

    ============  ======================  =======================================================
    second order  `u w >= |x|²`           `u` and `w`, the sum and difference of its first two rows
    power         `x^a y^(1 - a) >= |z|`  `x` up and `y` down
    exponential   `y exp(x / y) <= z`     `z` up, with a multiple of `y` added to `x`
    ============  ======================  =======================================================
    """

    def __init__(self, dims: Cones) -> None:
        flat, powers = dims.zero + dims.nonneg, np.array(dims.power, dtype=float)
        lengths = np.array(
            [1] * flat + list(dims.soc) + [n * (n + 1) // 2 for n in dims.psd] + [3] * (dims.exp + len(powers)),
            dtype=int,
        )
        self._cone, self._cones = np.repeat(np.arange(len(lengths)), lengths), len(lengths)
        kinds = np.cumsum([flat, len(dims.soc), len(dims.psd), dims.exp])
        _, second, _, self._exponential, power = np.split(np.cumsum(lengths) - lengths, kinds)
        self._second = second = second[np.array(dims.soc, dtype=int) > 1]
        rows = len(self._cone)
        self._stretch = np.zeros(rows)  # of each row, for a unit of its cone's stretch
        self._stretch[second], self._stretch[second + 1], self._stretch[self._exponential + 2] = 1, -1, 1
        self._stretch[power], self._stretch[power + 1] = 1 - powers, -powers
        self._fixes_unit = self._stretch != 0  # if it is a constant, such as the 1 in `x² <= 1 t`
        self._fixes_unit[np.r_[self._exponential + 1, power + 2, second[lengths[self._cone[second]] == 3] + 2]] = True
        diagonal = np.ones(rows)
        diagonal[second + 1] = -1
        pairs = _entries(np.r_[second, second + 1], np.r_[second + 1, second], np.ones(2 * len(second)), rows)
        self._mixing = sparse.csr_array(pairs + sparse.diags_array(diagonal))  # its square doubles those two rows

    def balanced(self, matrix: sparse.sparray, room: Array, fixed: int) -> tuple[sparse.csr_array, Array, Array]:
        """The same cones on `room - matrix @ x` in other units: the matrix, the room, and the unit of each variable.

        The first `fixed` variables keep theirs. This is least squares on the logarithms (Curtis and Reid, 1972).
        """
        count = matrix.shape[1]
        matrix = sparse.coo_array(self._mixing @ matrix)
        room = self._mixing @ room
        matrix.eliminate_zeros()
        constant = np.flatnonzero(self._fixes_unit & (room != 0) & (np.bincount(matrix.row, minlength=len(room)) == 0))
        rows, is_free = np.r_[matrix.row, constant], matrix.col >= fixed
        entries, exponents = np.arange(len(rows)), np.zeros(2 * self._cones + count)
        if len(rows):
            unknowns = np.r_[self._cone[rows], self._cones + self._cone[rows], 2 * self._cones + matrix.col[is_free]]
            weights = np.r_[np.ones(len(rows)), self._stretch[rows], np.ones(is_free.sum())]
            places = np.r_[entries, entries, np.flatnonzero(is_free)], unknowns
            incidence = sparse.csr_array((weights, places), shape=(len(rows), len(exponents)))
            exponents = np.round(lsqr(incidence, -np.log2(np.abs(np.r_[matrix.data, room[constant]])))[0])
        whole, stretch, units = exponents[self._cone], exponents[self._cones + self._cone], 2.0 ** exponents[-count:]
        factors = 2.0 ** (whole + stretch * self._stretch)
        factors[np.r_[self._second, self._second + 1]] /= 2
        shear = _entries(self._exponential, self._exponential + 1, np.log(2) * stretch[self._exponential], len(room))
        change = (self._mixing + shear) @ sparse.diags_array(factors)
        room = change @ room
        largest = np.ones(self._cones)
        np.maximum.at(largest, self._cone, np.abs(room))  # a bound of 1e15 would swamp the others in a solver's norms
        scaled = sparse.diags_array(1 / largest[self._cone]) @ change @ matrix @ sparse.diags_array(units)
        return sparse.csr_array(scaled), room / largest[self._cone], units


def _entries(rows: Array, columns: Array, values: Array, size: int) -> sparse.csr_array:
    return sparse.csr_array((values, (rows, columns)), shape=(size, size))
