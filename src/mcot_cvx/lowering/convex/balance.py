"""Taking the user's units out of a cone programme.

CVXPY writes `sum_squares(m) <= r` as a cone with `1 + t` and `1 - t` in it. In watts `t` is 1e12 and the 1 is
lost, which no scaling of whole cones mends. But each cone has more symmetries than that: `p q >= |w|²` keeps its
meaning when `p` and `q` get units of their own. So row `i` gets the unit `exp(r_i)`, and auxiliary variable `j` the
unit `exp(c_j)`, where `r` and `c` minimise

    sum over the entries of A of  (log |A_ij| - r_i + c_j)²

among the `r` that leave every cone as it is. This is the scaling of Curtis and Reid, extended to cones.
"""

from dataclasses import replace
from itertools import groupby
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr, spsolve

from mcot_cvx.backends.clarabel import Cone
from mcot_cvx.lowering.convex.cones import ConeForm
from mcot_cvx.model.data import Array

_RIDGE = 1e-3  # the weight of a pull towards units of 1, which only decides what the entries leave open
_BARE_LIMIT = 0.3  # the weight of a limit on an auxiliary variable alone, which may be far from what it limits
_DOMINANT = 30  # a constant this many times all else in its rows would cost the solver digits


class _PlacedCone(NamedTuple):
    cone: Cone
    rows: slice
    is_rotated: bool  # a second-order cone whose first two rows are `p + q` and `p - q`


def balanced(form: ConeForm, known: int) -> ConeForm:
    """The same problem with entries near 1. The first `known` variables are of size 1 already, and stay."""
    if not form.cones:
        return form
    form = _centred(_on_faces(form), known)
    table = sparse.hstack([form.matrix, sparse.csr_array(form.offsets[:, None])], format="csr")  # [A b]
    table.eliminate_zeros()
    cones = [_PlacedCone(cone, rows, _is_rotated(cone, rows, table)) for cone, rows in form.spans()]

    # While the units are fitted and applied, a rotated cone has the rows `p` and `q` themselves.
    rotation = _rotation([each.rows.start for each in cones if each.is_rotated], table.shape[0])
    table = sparse.csr_array(rotation @ table / 2)
    table.eliminate_zeros()
    row_logs, column_logs = _fit_units(table, known, cones)
    column_units = np.exp(np.concatenate([np.zeros(known), column_logs, [0.0]]))
    halfway = sparse.diags_array(np.exp(-row_logs / 2))  # the inverse of a subnormal constant is no float
    table = halfway @ (halfway @ table) @ sparse.diags_array(column_units)

    # y exp(x / y) <= z holds in other units of z if x moves by a multiple of y.
    firsts = np.array([each.rows.start for each in cones if each.cone.kind == "exp"], dtype=int)
    shear = sparse.csr_array((row_logs[firsts] - row_logs[firsts + 2], (firsts, firsts + 1)), shape=rotation.shape)
    table = _with_largest_entry_one(sparse.csr_array(rotation @ (table + shear @ table)), cones)
    return replace(form.in_units(column_units[:-1]), matrix=table[:, :-1], offsets=table[:, [-1]].toarray().ravel())


def _with_largest_entry_one(table: sparse.csr_array, cones: list[_PlacedCone]) -> sparse.csr_array:
    """Each linear row, and each curved cone as a whole, divided by its largest entry."""
    largest = abs(table).max(axis=1).toarray().ravel()
    for cone, rows, _ in cones:
        if cone.kind not in ("zero", "nonneg"):
            largest[rows] = largest[rows].max()
    return sparse.csr_array(sparse.diags_array(1 / np.where(largest > 0, largest, 1)) @ table)


def _on_faces(form: ConeForm) -> ConeForm:
    """Write `y exp(x / y) <= 0`, as in a divergence from an empty bin, as `y == 0` and `x <= 0`.

    The cone has no interior there, and within a solver's tolerance any `y` would do at a finite price.
    """
    firsts = np.array([span.start for cone, span in form.spans() if cone.kind == "exp"], dtype=int)
    if not len(firsts):
        return form
    matrix = sparse.csr_array(form.matrix)
    is_empty = (abs(matrix).sum(axis=1) == 0) & (form.offsets == 0)
    flat = firsts[is_empty[firsts + 2]]
    if not len(flat):
        return form
    kept = [(cone, span) for cone, span in form.spans() if span.start not in flat]
    rows = np.r_[(*(span for _, span in kept), flat + 1, flat)]
    signs = np.where(np.isin(rows, flat), -1.0, 1.0)
    return replace(
        form,
        matrix=sparse.diags_array(signs) @ matrix[rows],
        offsets=signs * form.offsets[rows],
        cones=[*(cone for cone, _ in kept), Cone("zero", len(flat)), Cone("nonneg", len(flat))],
    )


def _centred(form: ConeForm, known: int) -> ConeForm:
    """Count auxiliary variables from a large constant that they only follow, as a peak follows a base load."""
    has_known = abs(form.matrix[:, :known]).sum(axis=1) > 0
    has_auxiliary = abs(form.matrix[:, known:]).sum(axis=1) > 0
    has_both = has_known & has_auxiliary
    if not has_both.any():
        return form
    rows = form.matrix[has_both]
    offsets = form.offsets[has_both]
    origin = lsqr(rows[:, known:], offsets, atol=1e-14, btol=1e-14)[0]
    rest = max(np.abs(offsets - rows[:, known:] @ origin).max(), abs(rows[:, :known]).max())
    if np.abs(offsets).max() <= _DOMINANT * rest:
        return form
    return form.counted_from(np.concatenate([np.zeros(known), origin]))


def _is_rotated(cone: Cone, rows: slice, table: sparse.csr_array) -> bool:
    """Whether the first two rows of a second-order cone share a variable."""
    if cone.kind != "soc" or cone.size < 3:
        return False
    start, middle, stop = table.indptr[rows.start : rows.start + 3]
    shared = set(table.indices[start:middle].tolist()) & set(table.indices[middle:stop].tolist())
    return bool(shared - {table.shape[1] - 1})


def _rotation(firsts: list[int], size: int) -> sparse.csr_array:
    """Maps `(p, q)` to `(p + q, p - q)` at each of `firsts`. Applied twice, it doubles every row."""
    at = np.array(firsts, dtype=int)
    diagonal = np.full(size, np.sqrt(2))
    diagonal[at] = 1
    diagonal[at + 1] = -1
    across = sparse.csr_array((np.ones(len(at)), (at, at + 1)), shape=(size, size))
    return sparse.diags_array(diagonal) + across + across.T


def _symmetries(cone: Cone, is_rotated: bool) -> Array | sparse.sparray:
    """The log of each row's unit, as a linear function of the cone's free parameters."""
    if cone.kind in ("zero", "nonneg"):
        return sparse.eye_array(cone.size)
    if is_rotated:
        return np.vstack([np.eye(2), np.full((cone.size - 2, 2), 0.5)])
    if cone.kind == "psd":
        rows, columns = np.tril_indices(cone.order)
        identity = np.eye(cone.order)
        return (identity[rows] + identity[columns]) / 2
    if cone.kind == "power":
        return np.vstack([np.eye(cone.size - 1), cone.powers])
    if cone.kind == "exp":
        return np.array([[1.0, 0.0], [1.0, 0.0], [1.0, 1.0]])
    return np.ones((cone.size, 1))


def _known_sizes(table: sparse.csr_array, known: int, cones: list[_PlacedCone]) -> tuple[Array, Array]:
    """Per row, the size of its constant and its known variables, and the weight of that size in the fit."""
    sizes = abs(table[:, :known]).max(axis=1).toarray().ravel()
    weights = np.ones(len(sizes))
    for cone, rows, _ in cones:
        if cone.kind == "nonneg":
            weights[rows] = np.where(sizes[rows] > 0, 1, _BARE_LIMIT)
    sizes = np.maximum(sizes, np.abs(table[:, [-1]].toarray().ravel()))
    for cone, rows, is_rotated in cones:
        if cone.kind == "soc":  # a norm is as large as its largest terms
            body = slice(rows.start + 1 + is_rotated, rows.stop)
            sizes[body] = sizes[body].max(initial=0)
    return sizes, weights


def _fit_units(table: sparse.csr_array, known: int, cones: list[_PlacedCone]) -> tuple[Array, Array]:
    """The logs of the units of the rows and of the auxiliary variables."""
    runs = groupby((cone, is_rotated) for cone, _, is_rotated in cones)
    blocks = [sparse.kron(sparse.eye_array(len(list(run))), _symmetries(*kind), format="coo") for kind, run in runs]
    symmetries = sparse.block_diag(blocks, format="csr")

    # One equation for each entry of an auxiliary variable, and one for each row that has a known size.
    entries = table[:, known:-1].tocoo()
    count = len(entries.data)
    sizes, size_weights = _known_sizes(table, known, cones)
    sized = np.flatnonzero(sizes)
    by_row = symmetries[np.concatenate([entries.row, sized])]
    by_column = sparse.csr_array(
        (-np.ones(count), (np.arange(count), entries.col)), shape=(count + len(sized), entries.shape[1])
    )
    weights = np.concatenate([np.ones(count), size_weights[sized]])
    design = sparse.diags_array(weights) @ sparse.hstack([by_row, by_column])
    logs = weights * np.log(np.concatenate([np.abs(entries.data), sizes[sized]]))

    normal_matrix = design.T @ design + _RIDGE**2 * sparse.eye_array(design.shape[1])
    fitted = np.atleast_1d(spsolve(normal_matrix.tocsc(), design.T @ logs))
    parameters, column_logs = np.split(fitted, [symmetries.shape[1]])
    return symmetries @ parameters, column_logs
