"""A sparse factor of `C = Q - S'S` whose size stays in proportion to that of `S`.

`S` is a graph: each entry joins a source row to a feature. A forest is factorised with no fill, and a graph that lies
in a plane with little. But where rows list their choices at random, `k` edges beyond a spanning forest leave a dense
block whose order grows with `k`. Which of these holds is learnt by trying: the edges that close cycles are let in by
degrees, strongest first, for as long as the fill stays small.
"""

from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from mcot_cvx.model.data import Array

if TYPE_CHECKING:
    from scipy.sparse.linalg import SuperLU

_SMALL_ORDER = 2000  # of a dense block that SuperLU factorises in about a second
_FIRST_CYCLES = 2000  # too few to leave a larger block
_DENSE = 10  # times the root of the edges, as in the AMD ordering
_FILL = 3  # entries that the factor may add, for each one of the matrix
_GROWTH = 2  # of the cycles from one trial to the next
_WORTH_A_TRIAL = 1.4  # less growth waits for the next factor


class FillLimit:
    """How many edges beyond a spanning forest a factor can afford. It lasts for a solve."""

    def __init__(self, features: int, cells: int) -> None:
        is_small = features <= _SMALL_ORDER or features**2 <= cells  # even a full factor then costs little
        self._cycles = np.inf if is_small else float(_FIRST_CYCLES)

    def thinned(self, means: sparse.csr_array, strength: Array) -> sparse.csr_array:
        """`means` itself if it is affordable. Otherwise its strongest spanning forest and its strongest other edges."""
        if means.nnz <= self._cycles:
            return means
        from scipy.sparse.csgraph import minimum_spanning_tree

        rows, features = means.shape
        order = np.argsort(-strength)
        ranks = np.empty(len(order))
        ranks[order] = np.arange(1, len(order) + 1)
        starts = np.concatenate([np.zeros(features, np.int32), means.indptr], dtype=np.int32)
        graph = sparse.csr_array((ranks, means.indices.astype(np.int32), starts), shape=(features + rows,) * 2)
        closes_cycle = np.ones(len(order), dtype=bool)  # by rank
        closes_cycle[minimum_spanning_tree(graph).data.astype(int) - 1] = False
        dropped = order[closes_cycle][int(self._cycles) :]
        return without_entries(means, dropped) if len(dropped) else means

    def learn(self, entries: int, factor_entries: int, was_thinned: bool) -> bool:
        """Take note of a factor's size. Returns whether a fuller one is worth a trial at once."""
        room = np.sqrt(_FILL * entries / max(factor_entries - entries, 1))  # a dense block's fill is a square
        if was_thinned or room < 1:
            self._cycles = max(self._cycles * min(room, _GROWTH), _FIRST_CYCLES)
        return bool(was_thinned and room >= _WORTH_A_TRIAL)


def dense_rows(matrix: sparse.csr_array, means: sparse.csr_array) -> Array:
    """Whether each constraint row is joined to so many source rows that ordering would take quadratic time."""
    degrees = np.bincount(means.indices, minlength=means.shape[1])
    return np.asarray((matrix != 0) @ degrees > _DENSE * np.sqrt(means.nnz))


def without_entries(matrix: sparse.csr_array, numbers: Array) -> sparse.csr_array:
    thinner = matrix.copy()
    thinner.data[numbers] = 0
    thinner.eliminate_zeros()
    return thinner


def bordered(second: sparse.csr_array, means: sparse.csr_array) -> sparse.csc_array:
    """`[[Q, S'], [S, I]]`. Eliminating the source rows from it gives `Q - S'S`, but SuperLU picks a better order."""
    means = means[np.diff(means.indptr) > 0]
    return sparse.block_array([[second, means.T], [means, sparse.eye_array(means.shape[0])]], format="csc")


def symmetric_factor(matrix: sparse.csc_array) -> "SuperLU | None":
    """None if rounding has made it singular."""
    from scipy.sparse.linalg import splu  # slow to load, and few solves need it

    try:
        return splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    except RuntimeError:
        return None
