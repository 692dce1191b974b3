"""Recognising a lone norm, ball or peak, and handing its step from `norms` to Newton's method.

The atom's argument must be `a = scale * (moments - centre)`, entry by entry, on some of the requirement's members.
"""

import cvxpy as cp
import numpy as np
from scipy import sparse

from mcot_cvx.dual.convex.affine import Affine, Unrecognised, affine_of, constant_of
from mcot_cvx.dual.convex.norms import Ball, Largest, Norm, NormLike, NormModel
from mcot_cvx.dual.convex.separable import MOMENT, TermReader, require_agreement
from mcot_cvx.dual.hessian import Hessian
from mcot_cvx.dual.terms import MOMENT_ROUNDING, Terms
from mcot_cvx.lowering.program import Limits
from mcot_cvx.model.constraints import Requirement
from mcot_cvx.model.convex import penalty_of, rules_of
from mcot_cvx.model.data import Array


class NormStep:
    """The `ProximalStep` for one `NormLike` atom. Raises `Unrecognised` if the requirement is anything else."""

    def __init__(self, terms: Terms, limits: Limits, entry: Requirement) -> None:
        reader = TermReader(limits, entry)
        read = _read_penalty if entry.kind == "penalty" else _read_ball
        self._atom, matrix, offset, self._constant = read(reader, entry)
        self._terms = terms
        self._rows = np.searchsorted(terms.rows, reader.rows[matrix.indices])
        self._scale = matrix.data * terms.scale[self._rows]
        self._centre = terms.bounds.copy()
        self._centre[self._rows] -= offset / self._scale
        self._is_unread = ~terms.is_linear  # members that the atom leaves out, whose multipliers must be zero
        self._is_unread[self._rows] = False
        self.steepness = self._atom.weight * float(np.abs(self._scale).max())
        self.details: dict[str, object] = {"convex step": self._atom.name}

    def propose(
        self, multipliers: Array, moments: Array, hessian: Hessian, epsilon: float, absorbed: Array
    ) -> tuple[Array, Array, float, float, float]:
        terms = self._terms
        rows = self._rows
        lower = np.where(self._is_unread, 0.0, terms.lower) - absorbed
        upper = np.where(self._is_unread, 0.0, terms.upper) - absorbed
        inside = np.clip(multipliers, lower, upper)
        gradient = self._centre - moments + hessian.times(inside - multipliers) / epsilon
        y = (absorbed + inside)[rows] / self._scale
        model = NormModel(hessian, epsilon, gradient, lower - inside, upper - inside, rows, self._scale, y)
        move, a = self._atom.step(model)

        following = np.clip(inside + move, lower, upper)
        slopes = self._centre - self._is_unread * (gradient + hessian.times(move) / epsilon)
        slopes[rows] += a / self._scale
        penalty = self._atom.penalty(a) + self._constant
        conjugate = following @ slopes + absorbed @ (slopes - terms.bounds) - penalty
        noise = MOMENT_ROUNDING * (np.abs(absorbed + following)[rows] @ (1 + np.abs(slopes[rows])) + abs(penalty))
        return following, slopes, float(conjugate), penalty, float(noise)

    def check(self, multipliers: Array, moments: Array) -> tuple[float, float]:
        rows = self._rows
        y = multipliers[rows] / self._scale
        a = self._scale * (moments - self._centre)[rows]
        rounding = 4 * MOMENT_ROUNDING * np.abs(self._scale) * (1 + np.abs(moments) + np.abs(self._centre))[rows]
        if np.linalg.norm(a) <= np.linalg.norm(rounding):  # a heavy weight would charge for rounding alone
            a = np.zeros(len(a))
        penalty = self._atom.penalty(a)
        gap = abs(penalty + self._atom.conjugate(y) - y @ a) + np.abs(multipliers[self._is_unread]).sum()
        return penalty + self._constant, max(float(gap - np.abs(y) @ rounding), 0.0)

    def normal(self, direction: Array, moments: Array) -> tuple[Array, float]:
        own = np.zeros(len(direction))
        if self._atom.radius < np.inf:
            own[self._rows] = direction[self._rows]
        reach = own @ self._centre
        if own.any():
            reach += self._atom.conjugate(own[self._rows] / self._scale)
        return np.where(self._terms.is_linear, direction, own), float(reach)


Reading = tuple[NormLike, sparse.csr_array, Array, float]  # `f`, the `matrix @ m + offset` in it, and a constant


def _read_penalty(reader: TermReader, entry: Requirement) -> Reading:
    expression = penalty_of(entry, reader.moment)
    atom, weight, constant = _only_atom(expression)
    function: NormLike
    if isinstance(atom, cp.Pnorm) and atom.p == 2:
        function = Norm(weight)
    elif isinstance(atom, cp.max | cp.min):
        function = Largest(abs(weight), 1.0)
    elif isinstance(atom, cp.sum_largest) and atom.k < atom.args[0].size:
        function = Largest(weight, atom.k)
    else:
        raise Unrecognised
    matrix, offset = _diagonal_map(reader, -atom.args[0] if isinstance(atom, cp.min) else atom.args[0])
    for point in reader.probes():
        a = matrix @ point + offset
        size = function.weight * np.abs(a).sum() + abs(constant)
        require_agreement(function.penalty(a) + constant, expression.value, size)
    return function, matrix, offset, constant


def _read_ball(reader: TermReader, entry: Requirement) -> Reading:
    rules = rules_of(entry, reader.moment)
    if len(rules) != 1 or not isinstance(rules[0], cp.constraints.Inequality):
        raise Unrecognised
    expression = rules[0].expr
    atom, weight, constant = _only_atom(expression)
    if isinstance(atom, cp.Pnorm) and atom.p == 2:
        power = 1
    elif isinstance(atom, cp.quad_over_lin) and constant_of(atom.args[1])[0] == 1:
        power = 2
    else:
        raise Unrecognised
    bound = -constant / weight
    if not bound > 0:
        raise Unrecognised
    matrix, offset = _diagonal_map(reader, atom.args[0])
    for point in reader.probes():
        found = weight * np.linalg.norm(matrix @ point + offset) ** power
        require_agreement(found + constant, expression.value, found + abs(constant))
    return Ball(bound ** (1 / power)), matrix, offset, 0.0


def _only_atom(expression: cp.Expression) -> tuple[cp.Expression, float, float]:
    """A scalar as `weight * atom + constant`."""
    form = affine_of(expression, lambda atom: Affine.of_part(atom, atom.size))
    if expression.size != 1 or len(form.parts) != 1:
        raise Unrecognised
    ((atom, weights),) = form.parts.items()
    weight = float(weights.sum())
    constant = float(form.offset[0])
    if not (isinstance(atom, cp.Expression) and atom.size == 1 and weight and np.isfinite(weight + constant)):
        raise Unrecognised
    return atom, weight, constant


def _diagonal_map(reader: TermReader, argument: cp.Expression) -> tuple[sparse.csr_array, Array]:
    """The argument as `matrix @ m + offset`, where each entry must read a member of its own."""
    form = reader.affine(argument)
    matrix = sparse.csr_array(form.parts[MOMENT], copy=True)
    matrix.eliminate_zeros()
    is_diagonal = (np.diff(matrix.indptr) == 1).all() and len(np.unique(matrix.indices)) == argument.size
    if not (is_diagonal and np.isfinite([matrix.data, form.offset]).all()):
        raise Unrecognised
    return matrix, form.offset
