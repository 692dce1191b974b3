"""Convex sets and penalties to first order, as linear rows that give way like springs.

Let `h` be their sum, on the rows' values `v`. Its multipliers `λ ∈ ∂h(v)` move with `v` along orthogonal directions
`b`, as `b · dv = k b · dλ`. A direction normal to a set, or to a kink of a penalty, has `k = 0` and is an equality. One
along which `h` is straight has no row. They are the eigenvectors of the Jacobian of `h`'s proximal map, whose
eigenvalues are `k / (1 + k)` in the map's own units.

A sum of terms in one row each has `k` in closed form, as the curvature of their conjugates. For any other,
that Jacobian comes from the cone form of `h`. At the optimum each cone is slack, pinned at its tip, or a smooth
constraint `φ(s) <= 0` with a multiplier `η`. The last adds the row `∇φ · ds = 0` and the curvature `η ∇²φ`. A cone that
is between two of these may be a kink, so the springs are then found twice: with all such cones slack, and pinned.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from mcot_cvx.backends.clarabel import Cone
from mcot_cvx.config import require_memory
from mcot_cvx.dual.convex.separable import conjugates_of
from mcot_cvx.dual.terms import Separable, Terms
from mcot_cvx.errors import ModelError
from mcot_cvx.lowering.answer import Answer
from mcot_cvx.lowering.convex.cones import ConeForm
from mcot_cvx.lowering.convex.terms import ConvexTerms, convex_entries
from mcot_cvx.lowering.program import Limits
from mcot_cvx.model.data import Array

_NEAR = 1e-7  # of a row's scale: a term this close to its kink is at it
_ACCURATE = 1e-7  # the most error of the cone solve
_DECIDED = 1e3  # times the one, that the other of a slack and its multiplier must be
_SMALL = 1e-6  # in the balanced form: where both vanish, an interior-point solver leaves about this much of each
_REGULARISATION = 1e-13  # for auxiliary variables that are free, and rows that repeat
_STRAIGHT = 1e-11  # a curvature that is lost in that


class Springs(NamedTuple):
    directions: sparse.csr_array  # springs × all rows: see `Optimum`
    compliance: Array  # epsilon times `k`
    slack: Array  # what the solver left, where that is known


class _Local(NamedTuple):
    """One cone to second order, in the change of its slack."""

    curvature: Array
    pinned: Array  # rows that stay zero
    undecided: Array  # rows that do so on one side of a kink


def springs_of(limits: Limits, answer: Answer, moments: Array, variances: Array) -> list[Springs]:
    """One set of springs or, at what may be a kink, two. Each constraint row has this value and this variance."""
    conjugates = conjugates_of(limits)
    if conjugates is None:
        return _of_cones(limits, answer, moments)
    terms = Terms(limits, conjugates)
    multipliers = Separable(terms, conjugates).shared_out(answer.multipliers) / terms.scale
    rows = terms.rows[~terms.is_linear]
    ends = np.cumsum([len(each.rows) for each in conjugates], dtype=int)
    figures = [np.zeros((4, 0))]
    with np.errstate(all="ignore"):
        for each, own in zip(conjugates, np.split(multipliers[~terms.is_linear], ends), strict=False):
            room = np.minimum(own - each.lower, each.upper - own)
            figures.append(np.array([each.slope(own), each.curvature(own), room, each.upper - each.lower]))
        slope, curvature, room, width = np.hstack(figures)
        slack = slope - moments[rows]
        near = _NEAR * limits.scale[rows]
        # How far each row would move if its multiplier alone went to the nearer end of its range.
        reach = room * (curvature + np.maximum(variances[rows], near**2) / answer.epsilon)
    is_curved = (curvature < np.inf) & (width > 0)
    is_held = is_curved & (reach > np.maximum(near, np.abs(slack)))
    is_weak = is_curved & ~is_held & (np.abs(slack) <= near)
    springs = []
    for kept in [is_held, is_held | is_weak][: 1 + is_weak.any()]:
        directions = _on_rows(limits, rows[kept], np.ones(kept.sum()))
        springs.append(Springs(directions, answer.epsilon * curvature[kept], np.where(is_held, slack, 0.0)[kept]))
    return springs


def _on_rows(limits: Limits, rows: Array, weights: Array) -> sparse.csr_array:
    return sparse.csr_array((weights, rows, np.arange(len(rows) + 1)), (len(rows), len(limits.bounds) + 1))


def _of_cones(limits: Limits, answer: Answer, moments: Array) -> list[Springs]:
    entries = convex_entries(limits)
    rows = np.flatnonzero(~limits.program.is_linear)
    terms = ConvexTerms(limits, None, entries)
    scale = limits.scale[rows]
    point = (moments + limits.bounds)[rows] / scale
    multipliers = answer.multipliers[rows] * scale
    unit = np.abs(multipliers).max() + answer.epsilon
    form = terms.form
    pull = sparse.diags_array(terms.padded(np.ones(terms.size)))
    linear = form.linear / unit - terms.padded(multipliers / unit + point)
    form = replace(form, quadratic=sparse.csr_array(form.quadratic / unit + pull), linear=linear)
    found = terms.solve(form)
    if not found.error <= _ACCURATE:
        raise ModelError(
            f"The curvature of {' and '.join(entry.title for entry in entries)} cannot be found: the cone solver "
            f"stops at an error of {found.error:.1e}. Take differences along a sweep()."
        )
    curvature, pinned, undecided = _local_form(form, form.offsets - form.matrix @ found.x, found.z)
    hessian = form.quadratic + form.matrix.T @ curvature @ form.matrix
    springs = []
    for own in [pinned, sparse.vstack([pinned, undecided])][: 1 + bool(undecided.shape[0])]:
        shares, axes = _eigenvectors(_proximal_jacobian(hessian, own @ form.matrix, terms.size))
        is_curved = shares < 1 - _STRAIGHT
        shares = np.where(shares > _STRAIGHT, shares, 0.0)[is_curved]
        directions = axes[is_curved] @ _on_rows(limits, rows, 1 / scale)
        springs.append(Springs(directions, answer.epsilon / unit * shares / (1 - shares), np.zeros(len(shares))))
    return springs


def _proximal_jacobian(hessian: sparse.sparray, pinned: sparse.sparray, size: int) -> Array:
    """How the first `size` variables move with a force on them, under this curvature and these equalities."""
    rows, variables = pinned.shape
    require_memory(24.0 * size * (rows + variables), f"The curvature of a function of {size:,} moments")
    signs = np.repeat([0.0, 1.0, -1.0], [size, variables - size, rows])
    system = sparse.block_array([[hessian, pinned.T], [pinned, None]]) + sparse.diags_array(_REGULARISATION * signs)
    jacobian = splu(sparse.csc_array(system)).solve(np.eye(rows + variables, size))[:size]
    return (jacobian + jacobian.T) / 2


def _eigenvectors(matrix: Array) -> tuple[Array, sparse.csr_array]:
    """The eigenvalues and a line for each eigenvector, block by block, so that what separates stays apart."""
    _, blocks = connected_components(sparse.csr_array(np.abs(matrix) > _REGULARISATION), directed=False)
    values = matrix.diagonal().copy()
    vectors = np.eye(len(matrix))
    for block in np.flatnonzero(np.bincount(blocks) > 1):
        own = np.flatnonzero(blocks == block)
        values[own], axes = np.linalg.eigh(matrix[np.ix_(own, own)])
        vectors[np.ix_(own, own)] = axes.T
    return values, sparse.csr_array(vectors)


def _local_form(form: ConeForm, slacks: Array, duals: Array) -> Iterator[sparse.csr_array]:
    """The fields of `_Local`, for all cones together."""
    parts = [_Local(*[sparse.csr_array((0, 0))] * 3)]  # type: ignore[arg-type]
    parts += [_local(cone, slacks[span], duals[span]) for cone, span in form.spans() if cone.size]
    for blocks in zip(*parts, strict=True):
        yield sparse.csr_array(sparse.block_diag([sparse.coo_array(block) for block in blocks]))


def _exceeds(first: Array | np.floating | float, second: Array | np.floating | float) -> Array:
    return np.asarray(first > np.maximum(_SMALL, _DECIDED * np.abs(second)))


def _local(cone: Cone, slack: Array, dual: Array) -> _Local:
    each = sparse.eye_array(cone.size, format="csr")
    straight = sparse.csr_array((cone.size, cone.size))
    if cone.kind == "zero":
        return _Local(straight, each, each[:0])
    if cone.kind == "nonneg":
        is_pinned = _exceeds(dual, slack)
        return _Local(straight, each[is_pinned], each[~is_pinned & ~_exceeds(slack, dual)])
    if cone.kind == "psd":
        return _semidefinite(cone.order, slack, dual)
    with np.errstate(all="ignore"):
        room, dual_room = _rooms(cone, slack, dual)
        if _exceeds(room, np.linalg.norm(dual)):
            return _Local(straight, each[:0], each[:0])
        if _exceeds(dual_room, np.linalg.norm(slack)):
            return _Local(straight, each, each[:0])
        normal, curvature = _boundary(cone, slack)
    is_on_boundary = _exceeds(np.linalg.norm(slack), dual_room) and _exceeds(np.linalg.norm(dual), room)
    if not (is_on_boundary and np.isfinite(curvature).all() and np.isfinite(normal).all()):
        return _Local(straight, each[:0], each)
    length = np.linalg.norm(normal)
    return _Local(np.linalg.norm(dual) / length * curvature, normal[None] / length, each[:0])


def _rooms(cone: Cone, slack: Array, dual: Array) -> tuple[float, float]:
    """About how far inside the cone the slack is, and the multiplier inside the dual cone."""
    if cone.kind == "soc":
        return slack[0] - np.linalg.norm(slack[1:]), dual[0] - np.linalg.norm(dual[1:])
    if cone.kind == "exp":
        mirrored = np.array([dual[0] - dual[1], -dual[0], dual[2]])
    else:
        mirrored = dual / np.array([*cone.powers, 1.0])

    def room(point: Array) -> float:
        x, y, z = point
        if cone.kind == "exp":
            excess = x - y * np.log(z / y)
            least = min(y, z)
        else:
            excess = abs(z) - x ** cone.powers[0] * y ** cone.powers[1]
            least = min(x, y)
        return float(np.nan_to_num(min(least, -excess / np.linalg.norm(_boundary(cone, point)[0]))))

    return room(slack), room(mirrored)


def _boundary(cone: Cone, slack: Array) -> tuple[Array, Array]:
    """The gradient and the Hessian of `φ`."""
    curvature = np.zeros((cone.size, cone.size))
    if cone.kind == "soc":
        length = np.linalg.norm(slack[1:])
        direction = slack[1:] / length
        curvature[1:, 1:] = (np.eye(cone.size - 1) - np.outer(direction, direction)) / length
        return np.append(-1.0, direction), curvature
    x, y, z = slack
    if cone.kind == "exp":  # φ = x - y log(z / y)
        curvature[1:, 1:] = y * np.outer([1 / y, -1 / z], [1 / y, -1 / z])
        return np.array([1.0, 1 - np.log(z / y), -y / z]), curvature
    a, b = cone.powers  # φ = |z| - x^a y^b
    mean = x**a * y**b
    curvature[:2, :2] = a * b * mean * np.outer([1 / x, -1 / y], [1 / x, -1 / y])
    return np.array([-a * mean / x, -b * mean / y, np.sign(z)]), curvature


def _semidefinite(order: int, slack: Array, dual: Array) -> _Local:
    """The slack and its multiplier share their eigenvectors, each pair of which gives one coordinate."""
    rows, columns = np.tril_indices(order)
    weights = np.where(rows == columns, 1, np.sqrt(2))
    matrices = np.zeros((2, order, order))
    matrices[:, rows, columns] = matrices[:, columns, rows] = np.array([slack, dual]) / weights
    axes = np.linalg.eigh(matrices[0] - matrices[1])[1]
    own, theirs = np.einsum("ik,mij,jk->mk", axes, matrices, axes)
    products = axes[rows][:, rows] * axes[columns][:, columns] + axes[columns][:, rows] * axes[rows][:, columns]
    coordinates = (products * np.outer(weights, weights) / 2).T
    is_slack = _exceeds(own, theirs)
    is_pinned = _exceeds(theirs, own)
    ratios = np.outer(np.where(is_pinned, theirs, 0.0), is_slack / np.where(is_slack, own, 1.0))
    bends = (ratios + ratios.T)[rows, columns]
    stays = is_pinned[rows] & is_pinned[columns]
    may_stay = ~is_slack[rows] & ~is_slack[columns] & ~stays
    return _Local(coordinates.T @ (bends[:, None] * coordinates), coordinates[stays], coordinates[may_stay])
