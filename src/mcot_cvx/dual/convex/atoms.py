"""CVXPY's elementwise atoms, each as terms with closed-form conjugates and an affine remainder."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import cvxpy as cp
import numpy as np
from scipy import sparse

from mcot_cvx.backends import cvxpy as classes
from mcot_cvx.dual.convex.affine import Affine, Unrecognised, affine_of, constant_of
from mcot_cvx.dual.convex.conjugates import Divergence, Exponential, Huber, Logarithm, ReverseDivergence, Separable
from mcot_cvx.lowering.program import Limits
from mcot_cvx.model.constraints import Requirement
from mcot_cvx.model.data import Array

MOMENT = "moment"  # the key of the moment's part in an `Affine`
_PROBES = 3  # points at which a recognised form is compared with CVXPY's own value
_INSIDE = 1e-3  # of a member's size: how far a probe keeps from the edge of a domain
_AGREEMENT = 1e-9  # of the sum of the terms' sizes: far above rounding, and below any tolerance


@dataclass(frozen=True, eq=False)
class Atom:
    """Entries of a convex function. `add(weights)` records their terms, once their weights are known."""

    add: Callable[[Array], None]


@dataclass(eq=False)
class Reader:
    """Gathers the terms of one requirement. Raises `Unrecognised` at anything that does not separate."""

    moment: cp.Variable
    rows: Array  # of the program, for each member
    usual: Array  # a value of each member
    sizes: Array  # about how large each member is
    terms: list[Separable] = field(default_factory=list)
    constant: float = 0.0  # of the penalty, beside the terms

    @classmethod
    def of(cls, limits: Limits, entry: Requirement) -> "Reader":
        rows = np.arange(len(limits.bounds))[limits.program.spans[entry.name]]
        return cls(
            cp.Variable(entry.size), rows, -limits.bounds[rows], np.abs(limits.bounds[rows]) + limits.scale[rows]
        )

    def affine(self, expression: cp.Expression) -> Affine:
        """An expression that is affine in the moment."""
        if not expression.is_affine():
            raise Unrecognised
        return self.convex(expression)

    def convex(self, expression: cp.Expression) -> Affine:
        """An expression that is affine in the moment and in `Atom`s."""
        return affine_of(expression, self._leaf)

    def add(self, kind: type[Separable], argument: Affine, chosen: Array, *data: Array | float) -> None:
        """Record a term for each `chosen` entry of `argument`, which may each read only one member."""
        matrix = sparse.csr_array(argument.parts.get(MOMENT, (len(chosen), 1)), copy=True)
        matrix.eliminate_zeros()
        counts, firsts, shift = np.diff(matrix.indptr), matrix.indptr[:-1], argument.offset
        columns = [np.broadcast_to(np.asarray(column, dtype=float), chosen.shape) for column in data]
        if (counts[chosen] > 1).any() or not (np.isfinite(matrix.data).all() and np.isfinite(shift[chosen]).all()):
            raise Unrecognised
        if (at := chosen & (counts == 1)).any():
            rows, scale = self.rows[matrix.indices[firsts[at]]], matrix.data[firsts[at]]
            self.terms.append(kind(rows, scale, shift[at], *(column[at] for column in columns)))
        if (at := chosen & (counts == 0)).any():  # a mask has left these entries constant
            zeros = np.zeros(at.sum())
            fixed = kind(zeros, zeros + 1, shift[at], *(column[at] for column in columns))
            if (fixed.least > 0).any() or (fixed.most < 0).any():
                raise Unrecognised
            self.constant += float(fixed.penalty(zeros).sum())

    def add_bound(self, argument: Affine, chosen: Array, least: float, most: float) -> None:
        """Record that the argument is at least 0, at most 0 or both; the other limit is infinite."""
        self.add(Huber, argument, chosen, 0.0, -np.inf if least == 0 else 0.0, np.inf if most == 0 else 0.0, 0.0)

    def _leaf(self, expression: cp.Expression) -> Affine:
        if expression is self.moment:
            return Affine.of_part(MOMENT, expression.size)
        for kind, read in _READERS.items():
            if isinstance(expression, kind):
                return read(self, expression)
        raise Unrecognised

    def argument(self, atom: cp.Expression, number: int = 0) -> Affine:
        """One of an elementwise atom's arguments, broadcast to its shape."""
        argument = atom.args[number]
        places = np.broadcast_to(np.arange(argument.size).reshape(argument.shape), atom.shape)
        return self.affine(argument).take(places.ravel())

    def size_of(self, argument: Affine) -> Array:
        """A positive number of the argument's own size."""
        return np.maximum(abs(argument.parts[MOMENT]) @ self.sizes + np.abs(argument.offset), np.finfo(float).tiny)

    def probes(self) -> Iterator[Array]:
        """Points in the terms' domains, each given to the moment's variable in turn."""
        least, most = np.full(len(self.rows), -np.inf), np.full(len(self.rows), np.inf)
        for term in self.terms:
            np.maximum.at(least, term.rows - self.rows[0], term.least)
            np.minimum.at(most, term.rows - self.rows[0], term.most)
        margin = np.clip((most - least) / 4, 0, _INSIDE * (self.sizes + np.abs(np.clip(0, least, most))))
        for draws in np.random.default_rng(0).uniform(-1, 1, (_PROBES, len(self.rows))):
            self.moment.value = point = np.clip(self.usual + self.sizes * draws, least + margin, most - margin)
            yield point


def require_agreement(found: Array | float, expected: Array | float, sizes: Array | float) -> None:
    if not np.all(np.abs(found - expected) <= _AGREEMENT * sizes):
        raise Unrecognised


def _atom(argument: Affine, add: Callable[[Array], None]) -> Affine:
    return Affine.of_part(Atom(add), len(argument.offset))


def _kink(reader: Reader, a: Affine, falling: float, rising: float) -> Affine:
    return _atom(a, lambda w: reader.add(Huber, a, w > 0, 0.0, falling * w, rising * w, 0.0))


def _abs(reader: Reader, atom: cp.Expression) -> Affine:
    return _kink(reader, reader.affine(atom.args[0]), -1.0, 1.0)


def _extreme(reader: Reader, atom: cp.Expression) -> Affine:
    """`maximum(a, b) = b + pos(a - b)`, and `minimum(a, b) = b - pos(b - a)`."""
    if len(atom.args) != 2:
        raise Unrecognised
    other, sign = int(not atom.args[0].is_constant()), 1.0 if isinstance(atom, cp.maximum) else -1.0
    base = reader.argument(atom, other)
    return base + _kink(reader, (reader.argument(atom, 1 - other) - base).times(sign), 0.0, 1.0).times(sign)


def _squared(reader: Reader, inner: cp.Expression, knee: float = np.inf) -> Affine:
    """The square of each entry, which grows linearly beyond `knee`. It may be that of an `abs`, `pos` or `neg`."""
    is_hinge = False
    if isinstance(inner, cp.abs):
        inner = inner.args[0]
    if isinstance(inner, classes.NegExpression) and isinstance(inner.args[0], cp.minimum):
        inner = cp.maximum(*(-argument for argument in inner.args[0].args))
    if isinstance(inner, cp.maximum) and [a.size for a in inner.args if not a.is_zero()] == [inner.size]:
        inner, is_hinge = next(a for a in inner.args if not a.is_zero()), True
    a = reader.affine(inner)

    def add(w: Array) -> None:
        reader.add(Huber, a, w > 0, 1 / (2 * w), 0.0 if is_hinge else -2 * knee * w, 2 * knee * w, 0.0)

    return _atom(a, add)


def _power(reader: Reader, atom: cp.Power) -> Affine:
    inner, power = atom.args[0], constant_of(atom.p)[0]
    if power == 1:
        return reader.convex(inner)
    if power != 2:
        raise Unrecognised
    if isinstance(inner, cp.Pnorm) and inner.p == 2:
        return _squared(reader, inner.args[0]).summed(inner.args[0].shape, inner.axis)
    return _squared(reader, inner)


def _sum_squares(reader: Reader, atom: cp.quad_over_lin) -> Affine:
    inner, divisor = atom.args
    return _squared(reader, inner).summed(inner.shape, getattr(atom, "axis", None)).times(1 / constant_of(divisor))


def _quad_form(reader: Reader, atom: cp.QuadForm) -> Affine:
    inner, matrix = atom.args
    if not matrix.is_constant() or (weights := sparse.coo_array(matrix.value)).nnz > np.count_nonzero(
        weights.diagonal()
    ):
        raise Unrecognised
    return _squared(reader, inner).times(weights.diagonal()).summed(inner.shape)


def _divergence(reader: Reader, a: Affine, target: Array) -> Affine:
    """`kl_div(a, target)`. As in the exponential cone, a zero target allows only zero."""

    def add(w: Array) -> None:
        reader.add(Divergence, a, (w > 0) & (target > 0), w, target)
        reader.add_bound(a, (w == 0) & (target > 0), 0.0, np.inf)
        reader.add_bound(a, target == 0, 0.0, 0.0)

    return _atom(a, add)


def _reverse_divergence(reader: Reader, target: Array, a: Affine) -> Affine:
    """`kl_div(target, a)`, which is `a` where the target is zero."""

    def add(w: Array) -> None:
        reader.add(ReverseDivergence, a, w * target > 0, w * target, target)
        reader.add_bound(a, w * target == 0, 0.0, np.inf)

    return _atom(a, add) + a.times((target == 0).astype(float))


def _relative_entropy(reader: Reader, atom: cp.Expression) -> Affine:
    first, second = reader.argument(atom, 0), reader.argument(atom, 1)
    target = (second if first.parts else first).offset
    if (first.parts and second.parts) or not (np.isfinite(target) & (target >= 0)).all():
        raise Unrecognised
    divergence = _divergence(reader, first, target) if first.parts else _reverse_divergence(reader, target, second)
    return divergence if isinstance(atom, cp.kl_div) else divergence + first - second


def _entropy(reader: Reader, atom: cp.Expression) -> Affine:
    """`-entr(a) = kl_div(a, b) + (1 + log b) a - b` for any `b`; one of the size of `a` cancels the least."""
    size = reader.size_of(a := reader.argument(atom))
    return (_divergence(reader, a, size) + a.times(1 + np.log(size)).plus(-size)).times(-1.0)


def _exp(reader: Reader, atom: cp.Expression) -> Affine:
    a = reader.argument(atom)
    return _atom(a, lambda w: reader.add(Exponential, a, w > 0, w, a.parts[MOMENT] @ reader.usual + a.offset))


def _log(reader: Reader, atom: cp.Expression) -> Affine:
    a = reader.argument(atom).plus(float(isinstance(atom, cp.log1p)))

    def add(w: Array) -> None:
        reader.add(Logarithm, a, w > 0, w, reader.size_of(a))
        reader.add_bound(a, w == 0, 0.0, np.inf)

    return _atom(a, add).times(-1.0)


_READERS: dict[type, Callable[..., Affine]] = {
    cp.abs: _abs,
    cp.norm1: lambda reader, atom: _abs(reader, atom).summed(atom.args[0].shape, atom.axis),
    cp.maximum: _extreme,
    cp.minimum: _extreme,
    cp.Power: _power,
    cp.quad_over_lin: _sum_squares,
    cp.QuadForm: _quad_form,
    classes.Huber: lambda reader, atom: _squared(reader, atom.args[0], constant_of(atom.M)[0]),
    cp.kl_div: _relative_entropy,
    cp.rel_entr: _relative_entropy,
    cp.entr: _entropy,
    cp.exp: _exp,
    cp.log: _log,
}
