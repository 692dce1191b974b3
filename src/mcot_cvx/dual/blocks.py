"""Block elimination, for moments that are taken `by=` group.

Groups share no rows of the source, so a constraint on one group's features meets no other group's. The remaining
constraints are the border. With `H_g = L_g L_g'` a group's own block and `B_g` its covariance with the border, the
border's Schur complement is

    H_border - Σ_g (L_g⁻¹ B_g)' (L_g⁻¹ B_g).

So time and memory are linear in the groups.
"""

import numba
import numpy as np
from scipy import sparse

from mcot_cvx.dual.hessian import Covariance, DenseCovariance, Solver, add_to_diagonal, cholesky_solver
from mcot_cvx.lowering.folding import shared_first
from mcot_cvx.lowering.scattered import BlockCovariance
from mcot_cvx.model.data import Array
from mcot_cvx.runtime import kernel

_LEAST_PIVOT = 1e-14  # of its diagonal entry; anything less is rounding

Csr = tuple[Array, Array, Array]


class GroupedRows:
    """Constraint rows over the features renumbered: first the shared ones, then each group's members together."""

    def __init__(self, matrix: sparse.csr_array, members: Array) -> None:
        features = matrix.shape[1]
        self.members = members
        self.groups, self.width = members.shape
        self.shared = features - members.size
        number = shared_first(members, features)
        self.matrix = sparse.csr_array((matrix.data, number[matrix.indices], matrix.indptr), shape=matrix.shape)
        self.transposed = self.matrix.T
        self.squares = self.matrix.power(2)
        self.group = _group_of_rows(*_arrays(self.matrix)[:2], self.shared, self.width)  # -1 on the border
        self.border = np.flatnonzero(self.group < 0)
        self.local = np.argsort(self.group, kind="stable")[len(self.border) :]
        border = self.matrix[self.border]
        self.border_on_shared = border[:, : self.shared]
        self.arrays = _arrays(self.matrix), _arrays(self.border_on_shared), _arrays(border.T.tocsr()[self.shared :])


class GroupedCovariance(Covariance):
    name = "block Newton"

    def __init__(self, rows: GroupedRows, covariance: BlockCovariance) -> None:
        self._rows = rows
        self._blocks = covariance.blocks
        self._cross = covariance.cross
        self._shared = covariance.shared
        variances = np.concatenate([self._shared.diagonal(), np.einsum("gii->gi", self._blocks).ravel()])
        self.diagonal = rows.squares @ np.maximum(variances, 0)
        self.groups = rows.group
        self._among_shared = DenseCovariance(rows.border_on_shared, self._shared) if rows.shared else None

    def times(self, vector: Array) -> Array:
        shared, own = np.split(self._rows.transposed @ vector, [self._rows.shared])
        cross = self._cross.reshape(len(own), len(shared))
        on_own = cross @ shared if len(shared) else np.zeros(len(own))
        _add_block_products(self._blocks, own, on_own)
        return self._rows.matrix @ np.concatenate([self._shared @ shared + own @ cross, on_own])

    def solver(self, rows: Array, damping: Array) -> Solver:
        layout = self._rows
        place = np.full(len(damping), -1)
        place[rows] = np.arange(len(rows))
        local = layout.local[place[layout.local] >= 0]
        border = np.flatnonzero(place[layout.border] >= 0)
        counts = np.bincount(layout.group[local], minlength=layout.groups)
        factors = np.empty(counts @ counts)
        coupling = np.empty((len(local), len(border)))
        half = np.zeros((len(border), len(border)))
        chosen = (local, counts, border, len(layout.border))
        _eliminate(*layout.arrays, (self._blocks, self._cross), chosen, damping, factors, coupling, half)
        on_local = place[local]
        on_border = place[layout.border[border]]
        if len(border):
            schur = coupling.T @ coupling
            np.subtract(self._among_shared.part(border) if self._among_shared else 0.0, schur, out=schur)
            if len(layout.arrays[2][2]):
                schur += half + half.T
            solve_border = cholesky_solver(add_to_diagonal(schur, damping[layout.border[border]]))

        def solve(right: Array) -> Array:
            result = np.empty(len(right))
            inner = right[on_local]
            _substitute(factors, counts, inner, False)
            if len(border):
                result[on_border] = outer = solve_border(right[on_border] - inner @ coupling)
                inner -= coupling @ outer
            _substitute(factors, counts, inner, True)
            result[on_local] = inner
            return result

        return solve


def _arrays(matrix: sparse.csr_array) -> Csr:
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64), matrix.data


@kernel
def _group_of_rows(starts: Array, columns: Array, shared: int, width: int) -> Array:
    group = np.full(len(starts) - 1, -1)
    for row in range(len(group)):
        for entry in range(starts[row], starts[row + 1]):
            found = (columns[entry] - shared) // width
            if found < 0 or (entry > starts[row] and found != group[row]):
                group[row] = -1
                break
            group[row] = found
    return group


@kernel
def _add_block_products(blocks: Array, vector: Array, result: Array) -> None:
    width = np.uint64(blocks.shape[1])
    for group in range(len(blocks)):
        first = np.uint64(group) * width
        for a in range(width):
            factor = vector[first + a]
            if factor != 0:
                for b in range(width):
                    result[first + b] += factor * blocks[group, a, b]


@kernel
def _eliminate(
    matrix: Csr,
    border_on_shared: Csr,
    members_on_border: Csr,
    covariance: tuple[Array, Array],
    chosen: tuple[Array, Array, Array, int],
    damping: Array,
    factors: Array,
    coupling: Array,
    half: Array,
) -> None:
    """Factor each group's block as `L L'`, and fill `coupling` with its covariance with the border, divided by `L`.

    `half + half.T` becomes the border's own covariance, but for the part between shared features.
    """
    starts, columns, entries = matrix
    blocks, cross = covariance
    local, counts, border, borders = chosen
    width = blocks.shape[1]
    size = len(border)
    slot = np.full(borders, -1)
    for r in range(size):
        slot[border[r]] = r
    reach = np.empty((width, size))  # the covariance of a group's members with the border
    line = np.empty(width)  # and with one row
    first = used = 0
    for group in range(len(blocks)):
        block = blocks[group]
        count = counts[group]
        base = cross.shape[2] + group * width
        if size:
            _reach_border(border_on_shared, members_on_border, block, cross[group], group, border, slot, reach, half)
        factor = factors[used : used + count * count].reshape(count, count)
        for a in range(count):
            row = local[first + a]
            own = coupling[first + a]
            line[:] = 0.0
            own[:] = 0.0
            for entry in range(starts[row], starts[row + 1]):
                _add_multiple(line, entries[entry], block[columns[entry] - base])
                _add_multiple(own, entries[entry], reach[columns[entry] - base])
            for b in range(a + 1):
                total = damping[row] if a == b else 0.0
                for entry in range(starts[local[first + b]], starts[local[first + b] + 1]):
                    total += entries[entry] * line[columns[entry] - base]
                least = max(_LEAST_PIVOT * total, damping[row])
                for k in range(np.uint64(b)):
                    total -= factor[a, k] * factor[b, k]
                if b < a:
                    factor[a, b] = total * factor[b, b]
                    _add_multiple(own, -factor[a, b], coupling[first + b])
                else:
                    factor[a, a] = 1 / np.sqrt(max(total, least))  # the diagonal is kept as its reciprocal
            for r in range(size):
                own[r] *= factor[a, a]
        first += count
        used += count * count


@kernel
def _reach_border(
    on_shared: Csr,
    members: Csr,
    block: Array,
    cross: Array,
    group: int,
    border: Array,
    slot: Array,
    reach: Array,
    half: Array,
) -> None:
    """Fill `reach` with the covariance of one group's members with the border, and add the group's share to `half`."""
    width = len(block)
    reach[:] = 0.0
    for place in range(len(border)):
        for entry in range(on_shared[0][border[place]], on_shared[0][border[place] + 1]):
            for a in range(width):
                reach[a, place] += on_shared[2][entry] * cross[a, on_shared[1][entry]]
    # The covariance of the border's members with its shared features counts twice, and with its members once.
    for stage in range(0 if cross.shape[1] else 1, 3):
        for a in range(width):
            for entry in range(members[0][group * width + a], members[0][group * width + a + 1]):
                r = slot[members[1][entry]]
                if r < 0:
                    continue
                if stage == 1:
                    for b in range(width):
                        reach[b, r] += members[2][entry] * block[a, b]
                else:
                    _add_multiple(half[r], members[2][entry] / 2, reach[a])


@numba.njit(inline="always")
def _add_multiple(total: Array, factor: float, more: Array) -> None:
    for k in range(len(total)):
        total[k] += factor * more[k]


@kernel
def _substitute(factors: Array, counts: Array, vector: Array, is_transposed: bool) -> None:
    """Divide each group's part of the vector by its `L`, or by `L'`."""
    first = used = 0
    for count in counts:
        factor = factors[used : used + count * count].reshape(count, count)
        part = vector[first : first + count]
        for step in range(count):
            if is_transposed:
                a = count - 1 - step
                part[a] *= factor[a, a]
                _add_multiple(part[:a], -part[a], factor[a])
            else:
                total = part[step]
                for k in range(step):
                    total -= factor[step, k] * part[k]
                part[step] = total * factor[step, step]
        first += count
        used += count * count
