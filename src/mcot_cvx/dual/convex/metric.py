"""The Hessian in a form that a sparse cone solver can afford: whole, by blocks, or diagonal plus low rank."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import eigh_tridiagonal

from mcot_cvx.dual.hessian import Hessian, add_to_diagonal
from mcot_cvx.model.data import Array

_SMALL = 200  # rows, up to which the whole Hessian costs the cone solver less than any search for a simpler one
_MOST_WHOLE = 1500  # rows; the cone solver's time grows as their cube
_LARGEST_BLOCK = 300  # rows of a group, or of the border that all groups share
_LOW_RANK = 0.1  # of the rows: a higher rank costs as much as the whole
_WIDE = 4.0  # a ratio of the eigenvalues left out, at which steps gain less than a digit in three
_WORK = 5e6  # rows × rank², which is about the flops of one of the cone solver's iterations
_LEAST_RANK = 10
_INDEPENDENT = 1e-6  # the squared sine of the least angle at which a step adds to the others
_NEAR = 0.1  # an eigenvalue this near the bulk slows a step by less than a digit
_EXHAUSTED = 1e-10  # what is left of a unit vector once the Krylov space holds it


@dataclass(frozen=True, eq=False)
class Metric:
    """`base - minus' minus + plus' plus`, which is positive definite."""

    name: str
    base: sparse.coo_array  # its upper triangle
    minus: sparse.coo_array
    plus: sparse.coo_array


def metric_of(hessian: Hessian, recent: Sequence[Array]) -> Metric:
    """The Hessian, or a matrix that agrees with it on the `recent` steps and where it is least like its diagonal."""
    if (size := len(hessian.damping)) <= _SMALL:
        return _whole(hessian)
    if (groups := hessian.covariance.groups) is not None:
        is_constant = (groups < 0) & (hessian.covariance.diagonal == 0)  # such a row is a group of its own
        groups = np.where(is_constant, groups.max() + np.cumsum(is_constant), groups)
        if np.bincount(groups + 1).max() <= _LARGEST_BLOCK:
            return _by_blocks(hessian, groups)
    rank, roots = max(int(min(np.sqrt(_WORK / size), _LOW_RANK * size)), _LEAST_RANK), np.sqrt(hessian.diagonal)

    def times(vector: Array) -> Array:
        return hessian.times(vector / roots) / roots

    values, vectors, shares = _ritz_pairs(times, size, 2 * rank)
    order = np.argsort(-np.abs(np.log(values) - shares @ np.log(values)))
    rest = values[order[min(rank, len(order) - 1) :]]
    if rest.max() > _WIDE * rest.min() and size <= _MOST_WHOLE:
        return _whole(hessian)
    bulk = (rest.min() + rest.max()) / 2  # the best single number for the eigenvalues that are left out
    kept = order[:rank][np.abs(values[order[:rank]] / bulk - 1) > _NEAR]
    sizes, vectors = values[kept] - bulk, vectors[kept]
    if len(recent) and np.ptp(rest) > _NEAR * bulk:
        sizes, vectors = _exact_on(np.array(recent) * roots, times, bulk, sizes, vectors)
    lines = vectors * roots * np.sqrt(np.abs(sizes))[:, None]
    minus, plus = sparse.coo_array(lines[sizes < 0]), sparse.coo_array(lines[sizes > 0])
    return Metric("low rank", sparse.diags_array(bulk * roots**2, format="coo"), minus, plus)


def _whole(hessian: Hessian) -> Metric:
    dense = hessian.dense()
    add_to_diagonal(dense, np.full(len(dense), -2 * min(dense.diagonal().min(), 0.0)))  # rounding can leave it negative
    nothing = sparse.coo_array((0, len(dense)))
    return Metric("whole Hessian", sparse.coo_array(np.triu(dense)), nothing, nothing)


def _by_blocks(hessian: Hessian, groups: Array) -> Metric:
    """Groups do not meet, so one product gives a column of every group's block."""
    size, everywhere, entries = len(groups), np.arange(len(groups)), []
    order, counts = np.argsort(groups, kind="stable"), np.bincount(groups + 1)
    firsts, local = np.cumsum(counts) - counts, order[counts[0] :]
    first_of_own = firsts[groups[local] + 1]
    place = np.arange(counts[0], size) - first_of_own
    for column in range(counts[1:].max(initial=0)):
        product, later = hessian.times(np.bincount(local[place == column], minlength=size) * 1.0), place >= column
        entries.append((local[later], order[first_of_own[later] + column], product[local[later]]))
    for column in order[: counts[0]]:
        rows = everywhere[(groups >= 0) | (everywhere >= column)]
        entries.append((rows, np.full(len(rows), column), hessian.times((everywhere == column) * 1.0)[rows]))
    rows, columns, values = (np.concatenate(part) for part in zip(*entries, strict=True))
    values = np.where(rows == columns, np.maximum(values, hessian.damping[rows]), values)  # rounding may leave less
    base = sparse.coo_array((values, (np.minimum(rows, columns), np.maximum(rows, columns))), shape=(size, size))
    base.eliminate_zeros()
    return Metric("blocks", base, sparse.coo_array((0, size)), sparse.coo_array((0, size)))


def _exact_on(
    steps: Array, times: Callable[[Array], Array], bulk: float, sizes: Array, vectors: Array
) -> tuple[Array, Array]:
    """The block BFGS update of `bulk + vectors' diag(sizes) vectors`, which conjugates steps as CG would."""
    true, modelled = np.array([times(step) for step in steps]), bulk * steps + (steps @ vectors.T * sizes) @ vectors
    scale = 1 / np.sqrt(np.einsum("ij,ij->i", steps, true))
    lengths, mixtures = np.linalg.eigh(steps @ true.T * np.outer(scale, scale))
    mixed = (mixtures[:, lengths > _INDEPENDENT] / np.sqrt(lengths[lengths > _INDEPENDENT])).T * scale
    steps, true, modelled = mixed @ steps, mixed @ true, mixed @ modelled
    removed = np.linalg.solve(np.linalg.cholesky(steps @ modelled.T), modelled)
    # The cone solver needs the negative part alone to leave the matrix positive, so the vectors are made orthogonal.
    frame, weights = np.linalg.qr(np.vstack([vectors, true, removed]).T)
    sizes, mixtures = np.linalg.eigh(weights * np.append(sizes, np.repeat([1.0, -1.0], len(steps))) @ weights.T)
    return sizes, (frame @ mixtures).T


def _ritz_pairs(times: Callable[[Array], Array], size: int, steps: int) -> tuple[Array, Array, Array]:
    """Lanczos's eigenvalues and eigenvectors, and the share of the whole spectrum that each stands for."""
    vector = np.random.default_rng(0).standard_normal(size)
    basis, diagonal, beside = np.empty((steps, size)), [], []
    for step in range(steps):
        basis[step] = vector / np.linalg.norm(vector)
        vector = times(basis[step])
        diagonal.append(vector @ basis[step])
        for _ in range(2):  # once leaves rounding that grows
            vector -= (basis[: step + 1] @ vector) @ basis[: step + 1]
        beside.append(np.linalg.norm(vector))
        if beside[-1] < _EXHAUSTED:
            break
    values, mixtures = eigh_tridiagonal(np.array(diagonal), np.array(beside[:-1]))
    return np.maximum(values, _EXHAUSTED), mixtures.T @ basis[: len(diagonal)], mixtures[0] ** 2
