"""The Hessian in a form that a sparse cone solver can afford: whole, by blocks, or diagonal plus low rank.

For the last, the Hessian is scaled to a unit diagonal, and Lanczos's method finds the eigenvalues `s_k` that lie
furthest from the bulk of the spectrum. With one number `b` for all the others,

    H ≈ b I + sum over k of (s_k - b) v_k v_k'.

A block BFGS update then makes that exact on the last few steps.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import eigh_tridiagonal

from mcot_cvx.dual.hessian import Hessian, add_to_diagonal
from mcot_cvx.model.data import Array

# The sizes by which the form is chosen.
_SMALL = 200  # rows, up to which the whole Hessian costs the cone solver less than any search for a simpler one
_LARGEST_BLOCK = 300  # rows of a group, or of the border that all groups share
_MOST_WHOLE = 1500  # rows; the cone solver's time grows as their cube
_LEAST_RANK = 10
_LOW_RANK = 0.1  # of the rows: a higher rank costs as much as the whole
_WORK = 5e6  # rows × rank², which is about the flops of one of the cone solver's iterations

_WIDE = 4.0  # a ratio of the eigenvalues left out, at which steps gain less than a digit in three
_NEAR = 0.1  # an eigenvalue this near the bulk slows a step by less than a digit
_INDEPENDENT = 1e-6  # the squared sine of the least angle at which a step adds to the others
_EXHAUSTED = 1e-10  # what is left of a unit vector once the Krylov space holds it


@dataclass(frozen=True, eq=False)
class Metric:
    """`base - minus' minus + plus' plus`, which is positive definite."""

    name: str
    base: sparse.coo_array  # its upper triangle
    minus: sparse.coo_array
    plus: sparse.coo_array

    @classmethod
    def of_matrix(cls, name: str, base: sparse.coo_array) -> "Metric":
        nothing = sparse.coo_array((0, base.shape[1]))
        return cls(name, base, nothing, nothing)


def metric_of(hessian: Hessian, recent: Sequence[Array]) -> Metric:
    """The Hessian, or a matrix that agrees with it on the `recent` steps and where it is least like its diagonal."""
    size = len(hessian.damping)
    if size <= _SMALL:
        return _whole(hessian)
    groups = hessian.covariance.groups
    if groups is not None:
        is_constant = (groups < 0) & (hessian.covariance.diagonal == 0)  # such a row is a group of its own
        groups = np.where(is_constant, groups.max() + np.cumsum(is_constant), groups)
        if np.bincount(groups + 1).max() <= _LARGEST_BLOCK:
            return _by_blocks(hessian, groups)
    rank = max(int(min(np.sqrt(_WORK / size), _LOW_RANK * size)), _LEAST_RANK)
    widest = _WIDE if size <= _MOST_WHOLE else np.inf
    return _low_rank(hessian, rank, widest, recent) or _whole(hessian)


def _whole(hessian: Hessian) -> Metric:
    dense = hessian.dense()
    add_to_diagonal(dense, np.full(len(dense), -2 * min(dense.diagonal().min(), 0.0)))  # rounding can leave it negative
    return Metric.of_matrix("whole Hessian", sparse.coo_array(np.triu(dense)))


def _by_blocks(hessian: Hessian, groups: Array) -> Metric:
    """Groups do not meet, so one product gives a column of every group's block. Group -1 is the border."""
    size = len(groups)
    everywhere = np.arange(size)
    order = np.argsort(groups, kind="stable")
    counts = np.bincount(groups + 1)
    border, grouped = np.split(order, [counts[0]])
    first_of_group = (np.cumsum(counts) - counts)[groups[grouped] + 1]  # as a place in `order`
    place_in_group = np.arange(counts[0], size) - first_of_group
    entries = []
    for place in range(counts[1:].max(initial=0)):
        product = hessian.times(np.bincount(grouped[place_in_group == place], minlength=size).astype(float))
        is_later = place_in_group >= place
        entries.append((grouped[is_later], order[first_of_group[is_later] + place], product[grouped[is_later]]))
    for column in border:
        product = hessian.times((everywhere == column).astype(float))
        rows = everywhere[(groups >= 0) | (everywhere >= column)]
        entries.append((rows, np.full(len(rows), column), product[rows]))
    rows, columns, values = (np.concatenate(part) for part in zip(*entries, strict=True))
    values = np.where(rows == columns, np.maximum(values, hessian.damping[rows]), values)  # rounding may leave less
    base = sparse.coo_array((values, (np.minimum(rows, columns), np.maximum(rows, columns))), shape=(size, size))
    base.eliminate_zeros()
    return Metric.of_matrix("blocks", base)


def _low_rank(hessian: Hessian, rank: int, widest: float, recent: Sequence[Array]) -> Metric | None:
    """None if the eigenvalues that are left out span a ratio of more than `widest`."""
    roots = np.sqrt(hessian.diagonal)

    def times(vector: Array) -> Array:
        return hessian.times(vector / roots) / roots

    values, vectors, shares = _ritz_pairs(times, len(roots), 2 * rank)
    furthest_first = np.argsort(-np.abs(np.log(values) - shares @ np.log(values)))
    left_out = values[furthest_first[min(rank, len(values) - 1) :]]
    if left_out.max() > widest * left_out.min():
        return None
    bulk = (left_out.min() + left_out.max()) / 2
    kept = furthest_first[:rank]
    kept = kept[np.abs(values[kept] / bulk - 1) > _NEAR]
    sizes = values[kept] - bulk
    vectors = vectors[kept]
    if len(recent) and np.ptp(left_out) > _NEAR * bulk:
        sizes, vectors = _exact_on(np.array(recent) * roots, times, bulk, sizes, vectors)
    factors = vectors * roots * np.sqrt(np.abs(sizes))[:, None]
    return Metric(
        "low rank",
        base=sparse.diags_array(bulk * roots**2, format="coo"),
        minus=sparse.coo_array(factors[sizes < 0]),
        plus=sparse.coo_array(factors[sizes > 0]),
    )


def _exact_on(
    steps: Array, times: Callable[[Array], Array], bulk: float, sizes: Array, vectors: Array
) -> tuple[Array, Array]:
    """The block BFGS update of `B = bulk + vectors' diag(sizes) vectors`, as new sizes and vectors.

    With the steps as the columns of `S`, it is `B + H S (S' H S)⁻¹ S' H - B S (S' B S)⁻¹ S' B`.
    """
    true = np.array([times(step) for step in steps])
    modelled = bulk * steps + (steps @ vectors.T * sizes) @ vectors
    # Independent mixtures of the steps, for which `S' H S` is the identity.
    scale = 1 / np.sqrt(np.einsum("ij,ij->i", steps, true))
    lengths, mixtures = np.linalg.eigh(steps @ true.T * np.outer(scale, scale))
    is_kept = lengths > _INDEPENDENT
    mixing = (mixtures[:, is_kept] / np.sqrt(lengths[is_kept])).T * scale
    added = mixing @ true
    modelled = mixing @ modelled
    removed = np.linalg.solve(np.linalg.cholesky(mixing @ steps @ modelled.T), modelled)
    # The cone solver needs the negative part alone to leave the matrix positive, so the vectors are made orthogonal.
    frame, weights = np.linalg.qr(np.vstack([vectors, added, removed]).T)
    signed = np.append(sizes, np.repeat([1.0, -1.0], len(added)))
    sizes, mixtures = np.linalg.eigh(weights * signed @ weights.T)
    return sizes, (frame @ mixtures).T


def _ritz_pairs(times: Callable[[Array], Array], size: int, steps: int) -> tuple[Array, Array, Array]:
    """Lanczos's eigenvalues and eigenvectors, and the share of the whole spectrum that each stands for."""
    vector = np.random.default_rng(0).standard_normal(size)
    basis = np.empty((steps, size))
    diagonal = []
    off_diagonal = []
    for step in range(steps):
        basis[step] = vector / np.linalg.norm(vector)
        vector = times(basis[step])
        diagonal.append(vector @ basis[step])
        for _ in range(2):  # orthogonalising once leaves rounding that grows
            vector -= (basis[: step + 1] @ vector) @ basis[: step + 1]
        off_diagonal.append(np.linalg.norm(vector))
        if off_diagonal[-1] < _EXHAUSTED:
            break
    values, mixtures = eigh_tridiagonal(np.array(diagonal), np.array(off_diagonal[:-1]))
    return np.maximum(values, _EXHAUSTED), mixtures.T @ basis[: len(diagonal)], mixtures[0] ** 2
