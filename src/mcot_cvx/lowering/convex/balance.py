"""Taking the user's units out of a cone form.

CVXPY writes `sum_squares(m) <= r` as a cone with `1 + t` and `1 - t` in it. In watts `t` is 1e12 and the 1 is
lost, which no scaling of whole cones mends. But each cone has more symmetries than that: `p q >= |w|²` keeps its
meaning when `p` and `q` get units of their own. So the units of all rows and auxiliary variables are fitted
together, by least squares on the logs of the entries, among those that leave every cone as it is.
"""

from dataclasses import replace
from itertools import groupby

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr, spsolve

from mcot_cvx.backends.clarabel import Cone
from mcot_cvx.lowering.convex.cones import ConeForm
from mcot_cvx.model.data import Array

_WEAK = 1e-3  # the weight of a preference that only decides what the entries leave open
_BARE_LIMIT = 0.3  # the weight of a limit on an auxiliary variable alone, which may be far from what it limits
_DOMINANT = 30  # a constant this many times all else in its rows would cost the solver digits


def balanced(form: ConeForm, known: int) -> ConeForm:
    """The same problem with entries near 1. The first `known` variables are of size 1 already, and stay."""
    if not form.cones:
        return form
    form = _centred(_on_faces(form), known)
    table = sparse.hstack([form.matrix, sparse.csr_array(form.offsets[:, None])], format="csr")
    table.eliminate_zeros()
    spans = [(cone, span, _is_rotated(cone, span, table)) for cone, span in form.spans()]
    turn = _turning([span.start for _, span, is_rotated in spans if is_rotated], table.shape[0])
    table = sparse.csr_array(turn @ table / 2)
    table.eliminate_zeros()
    row_logs, column_logs = _fit(table, known, spans)
    columns = sparse.diags_array(np.exp(np.concatenate([np.zeros(known), column_logs, [0.0]])))
    halfway = sparse.diags_array(np.exp(-row_logs / 2))  # the inverse of a subnormal constant is no float
    table = halfway @ (halfway @ table) @ columns
    # y exp(x / y) <= z holds in other units of z if x moves by a multiple of y.
    firsts = np.array([span.start for cone, span, _ in spans if cone.kind == "exp"], dtype=int)
    shear = sparse.csr_array((row_logs[firsts] - row_logs[firsts + 2], (firsts, firsts + 1)), shape=turn.shape)
    table = sparse.csr_array(turn @ (table + shear @ table))
    largest = abs(table).max(axis=1).toarray().ravel()
    for cone, span, _ in spans:
        if cone.kind not in ("zero", "nonneg"):
            largest[span] = largest[span].max()
    table = sparse.csr_array(sparse.diags_array(1 / np.where(largest > 0, largest, 1)) @ table)
    offsets = table[:, [-1]].toarray().ravel()
    return replace(form.in_units(columns.diagonal()[:-1]), matrix=table[:, :-1], offsets=offsets)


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
    cones = [*(cone for cone, _ in kept), Cone("zero", len(flat)), Cone("nonneg", len(flat))]
    return replace(
        form, matrix=sparse.diags_array(signs) @ matrix[rows], offsets=signs * form.offsets[rows], cones=cones
    )


def _centred(form: ConeForm, known: int) -> ConeForm:
    """Count auxiliary variables from a large constant that they only follow, as a peak follows a base load."""
    follows = (abs(form.matrix[:, :known]).sum(axis=1) > 0) & (abs(form.matrix[:, known:]).sum(axis=1) > 0)
    if not follows.any():
        return form
    matrix, offsets = form.matrix[follows][:, known:], form.offsets[follows]
    origin = lsqr(matrix, offsets, atol=1e-14, btol=1e-14)[0]
    rest = max(np.abs(offsets - matrix @ origin).max(), abs(form.matrix[follows][:, :known]).max())
    if np.abs(offsets).max() <= _DOMINANT * rest:
        return form
    return form.counted_from(np.concatenate([np.zeros(known), origin]))


def _is_rotated(cone: Cone, span: slice, table: sparse.csr_array) -> bool:
    """Whether a second-order cone starts with `p + q` and `p - q`."""
    if cone.kind != "soc" or cone.size < 3:
        return False
    first, second = (table.indices[table.indptr[row] : table.indptr[row + 1]] for row in (span.start, span.start + 1))
    return bool(set(first.tolist()).intersection(second.tolist()) - {table.shape[1] - 1})


def _turning(firsts: list[int], size: int) -> sparse.csr_array:
    """Maps `(p, q)` to `(p + q, p - q)` at each of `firsts`. Applied twice, it doubles every row."""
    at, diagonal = np.array(firsts, dtype=int), np.full(size, np.sqrt(2))
    diagonal[at], diagonal[at + 1] = 1, -1
    across = sparse.csr_array((np.ones(len(at)), (at, at + 1)), shape=(size, size))
    return sparse.diags_array(diagonal) + across + across.T


def _freedom(cone: Cone, is_rotated: bool) -> Array | sparse.sparray:
    """The log of each row's unit, as a linear function of the cone's free parameters."""
    if cone.kind in ("zero", "nonneg"):
        return sparse.eye_array(cone.size)
    if is_rotated:
        return np.vstack([np.eye(2), np.full((cone.size - 2, 2), 0.5)])
    if cone.kind == "psd":
        first, second = np.tril_indices(cone.order)
        return (np.eye(first[-1] + 1)[first] + np.eye(first[-1] + 1)[second]) / 2
    if cone.kind == "power":
        return np.vstack([np.eye(cone.size - 1), cone.powers])
    return np.array([[1.0, 0.0], [1.0, 0.0], [1.0, 1.0]]) if cone.kind == "exp" else np.ones((cone.size, 1))


def _fit(table: sparse.csr_array, known: int, spans: list[tuple[Cone, slice, bool]]) -> tuple[Array, Array]:
    """The logs of the units of the rows and of the auxiliary variables."""
    sizes = abs(table[:, :known]).max(axis=1).toarray().ravel()
    weights = np.ones(len(sizes))
    for cone, span, _ in spans:
        if cone.kind == "nonneg":
            weights[span] = np.where(sizes[span] > 0, 1, _BARE_LIMIT)
    sizes = np.maximum(sizes, np.abs(table[:, [-1]].toarray().ravel()))
    for cone, span, is_rotated in spans:
        if cone.kind == "soc":  # a norm is as large as its largest terms
            body = slice(span.start + 1 + is_rotated, span.stop)
            sizes[body] = sizes[body].max(initial=0)
    runs = groupby((cone, is_rotated) for cone, _, is_rotated in spans)
    blocks = [sparse.kron(sparse.eye_array(len(list(run))), _freedom(*kind), format="coo") for kind, run in runs]
    freedom = sparse.block_diag(blocks, format="csr")
    entries, sized = table[:, known:-1].tocoo(), np.flatnonzero(sizes)
    count = len(entries.data)
    own = sparse.csr_array(
        (-np.ones(count), (np.arange(count), entries.col)), shape=(count + len(sized), entries.shape[1])
    )
    weights = np.concatenate([np.ones(count), weights[sized]])
    design = sparse.diags_array(weights) @ sparse.hstack([freedom[np.concatenate([entries.row, sized])], own])
    logs = weights * np.log(np.concatenate([np.abs(entries.data), sizes[sized]]))
    fitted = np.atleast_1d(
        spsolve((design.T @ design + _WEAK**2 * sparse.eye_array(design.shape[1])).tocsc(), design.T @ logs)
    )
    return freedom @ fitted[: freedom.shape[1]], fitted[freedom.shape[1] :]
