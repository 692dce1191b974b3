"""Recognising a lone norm, ball or peak, and handing its closed-form step to the engine."""

import cvxpy as cp
import numpy as np
from scipy import sparse

from mcot_cvx.dual.convex.affine import Affine, Unrecognised, affine_of, constant_of
from mcot_cvx.dual.convex.atoms import MOMENT, Reader, require_agreement
from mcot_cvx.dual.convex.norms import Ball, Largest, Norm, NormLike, Quadratic
from mcot_cvx.dual.hessian import Hessian
from mcot_cvx.dual.terms import MOMENT_ROUNDING, Terms
from mcot_cvx.lowering.program import Limits
from mcot_cvx.model.constraints import Requirement
from mcot_cvx.model.convex import penalty_of, rules_of
from mcot_cvx.model.data import Array


class NormStep:
    """The engine's `ProximalStep` for one `NormLike` atom, each entry of whose argument reads a member of its own."""

    def __init__(self, terms: Terms, limits: Limits, entry: Requirement) -> None:
        reader = Reader.of(limits, entry)
        if entry.kind == "penalty":
            expression = penalty_of(entry, reader.moment)
        elif len(rules := rules_of(entry, reader.moment)) == 1 and isinstance(rules[0], cp.constraints.Inequality):
            expression = rules[0].expr
        else:
            raise Unrecognised
        atom, weight, constant = _only_atom(expression)
        self._atom, inner = _penalty(atom, weight) if entry.kind == "penalty" else _ball(atom, -constant / weight)
        argument = reader.affine(inner)
        matrix = sparse.csr_array(argument.parts[MOMENT], copy=True)
        matrix.eliminate_zeros()
        is_diagonal = (np.diff(matrix.indptr) == 1).all() and len(np.unique(matrix.indices)) == inner.size
        if not (is_diagonal and np.isfinite([matrix.data, argument.offset]).all()):
            raise Unrecognised
        for point in reader.probes():
            a = matrix @ point + argument.offset
            if entry.kind == "penalty":
                found, size = self._atom.penalty(a), self._atom.weight * np.abs(a).sum()
            else:
                found = size = weight * np.linalg.norm(a) ** (1 if isinstance(atom, cp.Pnorm) else 2)
            require_agreement(found + constant, expression.value, size + abs(constant))
        self._terms = terms
        self._rows = np.searchsorted(terms.rows, reader.rows[matrix.indices])
        self._scale, self._constant = matrix.data * terms.scale[self._rows], constant * (entry.kind == "penalty")
        self._centre = terms.bounds.copy()
        self._centre[self._rows] -= argument.offset / self._scale
        self._is_unread = ~terms.is_linear
        self._is_unread[self._rows] = False
        self.steepness = self._atom.weight * float(np.abs(self._scale).max())
        self.details: dict[str, object] = {"convex step": self._atom.name}

    def propose(
        self, multipliers: Array, moments: Array, hessian: Hessian, epsilon: float, absorbed: Array
    ) -> tuple[Array, Array, float, float, float]:
        terms, rows, scale, is_unread = self._terms, self._rows, self._scale, self._is_unread
        lower, upper = (np.where(is_unread, 0.0, edge) - absorbed for edge in (terms.lower, terms.upper))
        inside = np.clip(multipliers, lower, upper)
        gradient = self._centre - moments + hessian.times(inside - multipliers) / epsilon
        y = (absorbed + inside)[rows] / scale
        move, a = self._atom.step(Quadratic(hessian, epsilon, gradient, lower - inside, upper - inside, rows, scale, y))
        following = np.clip(inside + move, lower, upper)
        slopes = self._centre - is_unread * (gradient + hessian.times(move) / epsilon)
        slopes[rows] += a / scale
        penalty = self._atom.penalty(a) + self._constant
        conjugate = following @ slopes + absorbed @ (slopes - terms.bounds) - penalty
        noise = MOMENT_ROUNDING * (np.abs(absorbed + following)[rows] @ (1 + np.abs(slopes[rows])) + abs(penalty))
        return following, slopes, float(conjugate), penalty, float(noise)

    def check(self, multipliers: Array, moments: Array) -> tuple[float, float]:
        rows, scale = self._rows, self._scale
        y, a = multipliers[rows] / scale, scale * (moments - self._centre)[rows]
        rounding = 4 * MOMENT_ROUNDING * np.abs(scale) * (1 + np.abs(moments) + np.abs(self._centre))[rows]
        if np.linalg.norm(a) <= np.linalg.norm(rounding):  # a heavy weight would charge for rounding alone
            a = 0 * a
        penalty = self._atom.penalty(a)
        gap = abs(penalty + self._atom.conjugate(y) - y @ a) + np.abs(multipliers[self._is_unread]).sum()
        return penalty + self._constant, max(float(gap - np.abs(y) @ rounding), 0.0)

    def normal(self, direction: Array, moments: Array) -> tuple[Array, float]:
        own = np.zeros(len(direction))
        if self._atom.radius < np.inf:
            own[self._rows] = direction[self._rows]
        reach = own @ self._centre + (self._atom.conjugate(own[self._rows] / self._scale) if own.any() else 0.0)
        return np.where(self._terms.is_linear, direction, own), float(reach)


def _only_atom(expression: cp.Expression) -> tuple[cp.Expression, float, float]:
    """A scalar as `weight * atom + constant`."""
    form = affine_of(expression, lambda atom: Affine.of_part(atom, atom.size))
    if expression.size != 1 or len(form.parts) != 1:
        raise Unrecognised
    ((atom, weights),) = form.parts.items()
    weight, constant = float(weights.sum()), float(form.offset[0])
    if not (isinstance(atom, cp.Expression) and atom.size == 1 and weight and np.isfinite(weight + constant)):
        raise Unrecognised
    return atom, weight, constant


def _penalty(atom: cp.Expression, weight: float) -> tuple[NormLike, cp.Expression]:
    if isinstance(atom, cp.Pnorm) and atom.p == 2:
        return Norm(weight), atom.args[0]
    if isinstance(atom, cp.max | cp.min):
        return Largest(abs(weight), 1.0), np.sign(weight) * atom.args[0]
    if isinstance(atom, cp.sum_largest) and atom.k < atom.args[0].size:
        return Largest(weight, atom.k), atom.args[0]
    raise Unrecognised


def _ball(atom: cp.Expression, bound: float) -> tuple[NormLike, cp.Expression]:
    if bound > 0 and isinstance(atom, cp.Pnorm) and atom.p == 2:
        return Ball(bound), atom.args[0]
    if bound > 0 and isinstance(atom, cp.quad_over_lin) and constant_of(atom.args[1])[0] == 1:
        return Ball(np.sqrt(bound)), atom.args[0]
    raise Unrecognised
