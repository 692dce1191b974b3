"""A penalty that is a sum over its moment's members, minimised member by member from its values alone.

For `h(u) = sum_k h_k(u_k)`, the least of `h(u) - λ · u` is the sum of the least `h_k(u_k) - λ_k u_k`. Each is a convex
function of one number, which is minimised on finer and finer grids. No cone solver resolves `1e9 * kl_div`, and none
is quick on many thousands of members. This does both.
"""

from collections.abc import Callable
from typing import TypeAlias

import cvxpy as cp
import numpy as np
from scipy import sparse
from scipy.special import kl_div

from mcot_cvx.backends.cvxpy import (
    AddExpression,
    DivExpression,
    Elementwise,
    MulExpression,
    NegExpression,
    Sum,
    domain_of,
)
from mcot_cvx.certificate.checks import ACCURACY, Minimum
from mcot_cvx.model.data import Array

ByMember: TypeAlias = Callable[[Array], Array]  # from points × members to each member's value at each point

_ZOOM = 16  # grid points on each side of the best one; the next grid spans one of their steps
_GRID = np.linspace(-1, 1, 2 * _ZOOM + 1)[:, None]
_FEWEST_GRIDS = 7  # at the edge of a domain one side says nothing, so look this closely whatever the other says
_MOST_GRIDS = 18  # by then the steps are below the rounding of a member far smaller than its reach
_NEAR = 0.5  # within this relative difference of its arguments, `kl_div` cancels digits


class _Coupled(Exception):
    """The expression ties members together, or has an atom that is not known to separate."""


class SeparablePenalty:
    """The terms of such a penalty. Each is infinite outside its domain."""

    def __init__(self, penalty: cp.Expression, size: int) -> None:
        self._terms = _summed(penalty, size)
        self._domain = [_elementwise(rule.expr, size) for rule in domain_of(penalty) if rule.variables()]

    @classmethod
    def of(cls, penalty: cp.Expression, moments: cp.Variable) -> "SeparablePenalty | None":
        """None unless the penalty, whose only variable is `moments`, separates."""
        try:
            return cls(penalty, moments.size)
        except _Coupled:
            return None

    def terms(self, points: Array) -> Array:
        with np.errstate(all="ignore"):
            values = np.broadcast_to(self._terms(points), points.shape)
            is_inside = np.isfinite(values)
            for excess in self._domain:
                is_inside &= excess(points) <= 0
        return np.where(is_inside, values, np.inf)

    def inside(self, point: Array) -> Array | None:
        """The point, with zero for any member outside the domain, which is where most domains end."""
        moved = np.where(self.terms(point[None])[0] < np.inf, point, 0.0)
        return moved if (self.terms(moved[None]) < np.inf).all() else None

    def minimum(self, start: Array, reach: Array, multipliers: Array, scale: float) -> Minimum:
        """As `MomentProgramme.minimum`, on finer and finer grids. `start` must have a point `inside`."""
        best = self.inside(start)
        if best is None:
            return Minimum()
        reach = np.maximum(reach, np.abs(best - start))
        members = np.arange(len(start))
        radius = 2 * reach
        for grids in range(1, _MOST_GRIDS + 1):
            points = np.clip(best + radius * _GRID, start - reach, start + reach)
            points[_ZOOM] = best
            with np.errstate(all="ignore"):
                values = self.terms(points) - multipliers * (points - start)
                at = values.argmin(axis=0)
                best = points[at, members]
                least = values[at, members]
                radius = radius / _ZOOM
                # A convex function falls no further between two grid points than it rises towards the next.
                beside = values[np.clip([at - 1, at + 1], 0, 2 * _ZOOM), members]
                rise = float(np.where(beside < np.inf, beside - least, 0).max(axis=0).sum())
            if grids >= _FEWEST_GRIDS and rise <= ACCURACY * scale:
                break
        return Minimum(float(least.sum()) - rise, float(least.sum()), best)


def _summed(node: cp.Expression, size: int) -> ByMember:
    """For a scalar expression."""
    if node.is_constant():
        return _fixed(_constant(node, node.shape) / size)
    if size == 1:
        return _elementwise(node, size)
    first = node.args[0]
    last = node.args[-1]
    if isinstance(node, AddExpression | NegExpression | cp.reshape):
        return _applied(node, [_summed(argument, size) for argument in node.args])
    if isinstance(node, MulExpression | DivExpression):
        inner = last if first.is_constant() else first
        if inner.size == 1 and first.size == last.size:
            return _applied(node, [_summed(a, size) if a is inner else _elementwise(a, 1) for a in node.args])
        return _applied(node, [_elementwise(argument, size) for argument in node.args])  # a dot product
    return _elementwise(node, size)


def _elementwise(node: cp.Expression, size: int) -> ByMember:
    """For an expression with an entry for each member, or a sum of such entries."""
    if node.is_constant():
        return _fixed(_constant(node, node.shape))
    if isinstance(node, cp.Variable):
        return lambda points: points
    is_total = node.size == 1 and isinstance(node, Sum | cp.norm1 | cp.quad_over_lin)
    is_local = isinstance(node, Elementwise | AddExpression | NegExpression | cp.multiply | DivExpression)
    is_renumbering = isinstance(node, cp.reshape) and (node.order == "C" or max(node.shape, default=1) == size)
    if not (is_total or is_local or is_renumbering):
        raise _Coupled
    variable = [argument for argument in node.args if not argument.is_constant()]
    if any(argument.size != size for argument in variable):
        raise _Coupled
    if is_local and (node.size != size or any(argument.shape != node.shape for argument in variable)):
        raise _Coupled
    if isinstance(node, cp.quad_over_lin) and not node.args[1].is_constant():
        raise _Coupled

    def part(argument: cp.Expression) -> ByMember:
        if is_local and argument.is_constant():
            return _fixed(_constant(argument, node.shape))
        return _elementwise(argument, size)

    return _applied(node, [part(argument) for argument in node.args])


def _applied(node: cp.Expression, parts: list[ByMember]) -> ByMember:
    own: dict[type, Callable[..., Array]] = {
        cp.reshape: np.positive,
        Sum: np.positive,
        cp.norm1: np.abs,
        cp.quad_over_lin: lambda x, divisor: x * x / divisor,
        MulExpression: np.multiply,
        cp.kl_div: _kl_div,
        cp.rel_entr: lambda x, y: _kl_div(x, y) + (x - y),
    }
    function = own.get(type(node), lambda *values: node.numeric(list(values)))
    return lambda points: function(*(part(points) for part in parts))


def _fixed(values: Array) -> ByMember:
    return lambda points: values


def _constant(node: cp.Expression, shape: tuple[int, ...]) -> Array:
    value = node.value
    return np.broadcast_to(value.toarray() if sparse.issparse(value) else value, shape).ravel().astype(float)


def _kl_div(x: Array, y: Array) -> Array:
    ratio = (x - y) / y
    return np.where(np.abs(ratio) < _NEAR, x * np.log1p(ratio) - (x - y), kl_div(x, y))
