"""Recognising the penalties and sets that are sums of terms in one member each.

Such a function is `sum over k of f_k(scale_k * m[j_k] + shift_k)`, and so its conjugate is a sum of the closed forms in
`conjugates`. The user's expression is read as an affine map of CVXPY's elementwise atoms. A table gives the terms of
each atom, once the map has given its weights. What was read is then compared with CVXPY's own value at a few points.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy import sparse

from mcot_cvx.backends import cvxpy as classes
from mcot_cvx.dual.convex.affine import Affine, Unrecognised, affine_of, constant_of
from mcot_cvx.dual.convex.conjugates import ClosedForm, Divergence, Exponential, Huber, Logarithm, ReverseDivergence
from mcot_cvx.lowering.convex.terms import convex_entries
from mcot_cvx.lowering.program import Limits
from mcot_cvx.model.constraints import Requirement
from mcot_cvx.model.convex import penalty_of, rules_of
from mcot_cvx.model.data import Array

MOMENT = "moment"  # the key of the moment's part in an `Affine`
_PROBES = 3  # points at which a recognised form is compared with CVXPY's own value
_INSIDE = 1e-3  # of a member's size: how far a probe keeps from the edge of a domain
_AGREEMENT = 1e-9  # of the sum of the terms' sizes: far above rounding, and below any tolerance


def conjugates_of(limits: Limits) -> list[ClosedForm] | None:
    """The terms of all of a program's sets and penalties, or None unless every one of them separates."""
    terms = []
    for entry in convex_entries(limits):
        own = terms_of(limits, entry)
        if own is None:
            return None
        terms += own
    return terms


def terms_of(limits: Limits, entry: Requirement) -> list[ClosedForm] | None:
    """The terms of one set or penalty, or None if it does not separate."""
    reader = TermReader(limits, entry)
    try:
        with np.errstate(all="ignore"):
            if entry.kind == "penalty":
                _read_penalty(reader, penalty_of(entry, reader.moment))
            else:
                for rule in rules_of(entry, reader.moment):
                    _read_rule(reader, rule)
    except Unrecognised:
        return None
    return reader.terms


class TermReader:
    """Gathers the terms of one requirement. Raises `Unrecognised` at anything that does not separate."""

    def __init__(self, limits: Limits, entry: Requirement) -> None:
        self.moment = cp.Variable(entry.size)
        self.rows = np.arange(len(limits.bounds))[limits.program.spans[entry.name]]  # of the program, for each member
        self.usual = -limits.bounds[self.rows]  # a value of each member
        self.sizes = np.abs(self.usual) + limits.scale[self.rows]  # about how large each member is
        self.terms: list[ClosedForm] = []
        self.constant = 0.0  # of the penalty, beside the terms

    def affine(self, expression: cp.Expression) -> Affine:
        """An expression that is affine in the moment."""
        if not expression.is_affine():
            raise Unrecognised
        return self.convex(expression)

    def convex(self, expression: cp.Expression) -> Affine:
        """An expression that is affine in the moment and in atoms."""
        return affine_of(expression, self._leaf)

    def argument(self, atom: cp.Expression, number: int = 0) -> Affine:
        """One of an elementwise atom's arguments, broadcast to its shape."""
        argument = atom.args[number]
        return self.affine(argument).broadcast(argument.shape, atom.shape)

    def add(self, kind: type[ClosedForm], argument: Affine, chosen: Array, *data: Array | float) -> None:
        """Record a term for each `chosen` entry of `argument`, which may each read only one member."""
        matrix = sparse.csr_array(argument.parts.get(MOMENT, (len(chosen), 1)), copy=True)
        matrix.eliminate_zeros()
        members_read = np.diff(matrix.indptr)
        shift = argument.offset
        is_finite = np.isfinite(matrix.data).all() and np.isfinite(shift[chosen]).all()
        if (members_read[chosen] > 1).any() or not is_finite:
            raise Unrecognised
        columns = [np.broadcast_to(np.asarray(column, dtype=float), chosen.shape) for column in data]

        def terms_at(places: Array, rows: Array, scale: Array) -> ClosedForm:
            return kind(rows, scale, shift[places], *(column[places] for column in columns))

        varying = np.flatnonzero(chosen & (members_read == 1))
        if len(varying):
            entries = matrix.indptr[varying]
            self.terms.append(terms_at(varying, self.rows[matrix.indices[entries]], matrix.data[entries]))
        masked = np.flatnonzero(chosen & (members_read == 0))  # a factor of zero has left these entries constant
        if len(masked):
            zeros = np.zeros(len(masked))
            fixed = terms_at(masked, zeros, np.ones(len(masked)))
            if (fixed.least > 0).any() or (fixed.most < 0).any():
                raise Unrecognised
            self.constant += float(fixed.penalty(zeros).sum())

    def add_bound(self, argument: Affine, chosen: Array, least: float, most: float) -> None:
        """Record that the argument is at least 0, at most 0 or both; the other limit is infinite."""
        falling = -np.inf if least == 0 else 0.0
        rising = np.inf if most == 0 else 0.0
        self.add(Huber, argument, chosen, 0.0, falling, rising, 0.0)

    def size_of(self, argument: Affine) -> Array:
        """A positive number of the argument's own size."""
        return np.maximum(abs(argument.parts[MOMENT]) @ self.sizes + np.abs(argument.offset), np.finfo(float).tiny)

    def probes(self) -> Iterator[Array]:
        """Points in the terms' domains, each given to the moment's variable in turn."""
        least = np.full(len(self.rows), -np.inf)
        most = np.full(len(self.rows), np.inf)
        for term in self.terms:
            np.maximum.at(least, term.rows - self.rows[0], term.least)
            np.minimum.at(most, term.rows - self.rows[0], term.most)
        margin = np.clip((most - least) / 4, 0, _INSIDE * (self.sizes + np.abs(np.clip(0, least, most))))
        for draws in np.random.default_rng(0).uniform(-1, 1, (_PROBES, len(self.rows))):
            point = np.clip(self.usual + self.sizes * draws, least + margin, most - margin)
            self.moment.value = point
            yield point

    def _leaf(self, expression: cp.Expression) -> Affine:
        if expression is self.moment:
            return Affine.of_part(MOMENT, expression.size)
        for kind, read in _READERS.items():
            if isinstance(expression, kind):
                return read(self, expression)
        raise Unrecognised


def require_agreement(found: Array | float, expected: Array | float, sizes: Array | float) -> None:
    if not np.all(np.abs(found - expected) <= _AGREEMENT * sizes):
        raise Unrecognised


def _read_penalty(reader: TermReader, penalty: cp.Expression) -> None:
    form = reader.convex(penalty)
    size = reader.moment.size
    weights = {key: matrix.toarray()[0] for key, matrix in form.parts.items()}
    if not all(np.isfinite(part).all() for part in (form.offset, *weights.values())):
        raise Unrecognised
    slopes = weights.pop(MOMENT, np.zeros(size))
    for atom, weight in weights.items():
        if not isinstance(atom, _Atom) or (weight < 0).any():
            raise Unrecognised
        atom.add(weight)
    # What is left is linear, and one of its terms carries the constant.
    constants = np.zeros(size)
    constants[np.abs(slopes).argmax()] = form.offset[0] + reader.constant
    reader.add(Huber, Affine.of_part(MOMENT, size), (slopes != 0) | (constants != 0), 0.0, slopes, slopes, constants)
    for point in reader.probes():
        values = np.concatenate([[0.0], *(term.penalty(point[term.rows - reader.rows[0]]) for term in reader.terms)])
        require_agreement(values.sum(), penalty.value, np.abs(values).sum())


def _read_rule(reader: TermReader, rule: cp.Constraint) -> None:
    is_equality = isinstance(rule, cp.constraints.Equality | cp.Zero)
    if is_equality:
        pieces = [rule.expr]
    elif isinstance(rule, cp.NonNeg):
        pieces = [-rule.expr]
    elif isinstance(rule, cp.constraints.Inequality):
        pieces = _pieces(*rule.args)
    else:
        raise Unrecognised
    for piece in pieces:
        form = reader.affine(piece)
        can_bind = (form.offset != -np.inf) | is_equality  # `add_bound` refuses any other infinity
        reader.add_bound(form, can_bind, 0.0 if is_equality else -np.inf, 0.0)
        matrix = form.parts.get(MOMENT, sparse.csr_array((piece.size, reader.moment.size)))
        for point in reader.probes():
            found = matrix @ point + form.offset
            sizes = abs(matrix) @ np.abs(point) + np.abs(form.offset)
            require_agreement(found[can_bind], np.ravel(piece.value)[can_bind], sizes[can_bind])


def _pieces(low: cp.Expression, high: cp.Expression) -> list[cp.Expression]:
    """Expressions that are all at most zero exactly when `low <= high`."""
    if isinstance(low, cp.max | cp.norm_inf) and low.axis is None and high.size == 1:
        entries = low.args[0] if isinstance(low, cp.max) else cp.abs(low.args[0])
        return _pieces(entries, cp.sum(high))
    if isinstance(high, cp.min) and high.axis is None and low.size == 1:
        return _pieces(cp.sum(low), high.args[0])
    if isinstance(low, cp.abs):
        return _pieces(low.args[0], high) + _pieces(-low.args[0], high)
    return [low - high]


# The readers of atoms. In each, `a` is the atom's argument and `w` the weights of its entries in the penalty.


@dataclass(frozen=True, eq=False)
class _Atom:
    """Entries of a convex function. `add(weights)` records their terms, once their weights are known."""

    add: Callable[[Array], None]


def _atom(argument: Affine, add: Callable[[Array], None]) -> Affine:
    return Affine.of_part(_Atom(add), len(argument.offset))


def _kink(reader: TermReader, a: Affine, falling: float, rising: float) -> Affine:
    """`max(falling * a, rising * a)`."""
    return _atom(a, lambda w: reader.add(Huber, a, w > 0, 0.0, falling * w, rising * w, 0.0))


def _abs(reader: TermReader, atom: cp.Expression) -> Affine:
    return _kink(reader, reader.affine(atom.args[0]), -1.0, 1.0)


def _norm1(reader: TermReader, atom: cp.norm1) -> Affine:
    return _abs(reader, atom).summed(atom.args[0].shape, atom.axis)


def _extreme(reader: TermReader, atom: cp.Expression) -> Affine:
    """`maximum(a, b) = b + pos(a - b)`, and `minimum(a, b) = b - pos(b - a)`. If one is constant, that is `b`."""
    if len(atom.args) != 2:
        raise Unrecognised
    place_of_b = 0 if atom.args[0].is_constant() else 1
    sign = 1.0 if isinstance(atom, cp.maximum) else -1.0
    b = reader.argument(atom, place_of_b)
    a = reader.argument(atom, 1 - place_of_b)
    return b + _kink(reader, (a - b).times(sign), 0.0, 1.0).times(sign)


def _squared(reader: TermReader, inner: cp.Expression, knee: float = np.inf) -> Affine:
    """The square of each entry, which grows linearly beyond `knee`. It may be that of an `abs`, `pos` or `neg`."""
    if isinstance(inner, cp.abs):
        inner = inner.args[0]
    if isinstance(inner, classes.NegExpression) and isinstance(inner.args[0], cp.minimum):
        inner = cp.maximum(*(-argument for argument in inner.args[0].args))
    is_hinge = False
    if isinstance(inner, cp.maximum):
        nonzero = [argument for argument in inner.args if not argument.is_zero()]
        is_hinge = len(nonzero) == 1 and nonzero[0].size == inner.size
    a = reader.affine(nonzero[0] if is_hinge else inner)

    def add(w: Array) -> None:
        rising = 2 * knee * w
        falling = 0.0 if is_hinge else -rising
        reader.add(Huber, a, w > 0, 1 / (2 * w), falling, rising, 0.0)

    return _atom(a, add)


def _huber(reader: TermReader, atom: cp.Expression) -> Affine:
    return _squared(reader, atom.args[0], knee=constant_of(atom.M)[0])


def _power(reader: TermReader, atom: cp.Power) -> Affine:
    inner = atom.args[0]
    power = constant_of(atom.p)[0]
    if power == 1:
        return reader.convex(inner)
    if power != 2:
        raise Unrecognised
    if isinstance(inner, cp.Pnorm) and inner.p == 2:
        return _squared(reader, inner.args[0]).summed(inner.args[0].shape, inner.axis)
    return _squared(reader, inner)


def _sum_squares(reader: TermReader, atom: cp.quad_over_lin) -> Affine:
    inner, divisor = atom.args
    return _squared(reader, inner).summed(inner.shape, getattr(atom, "axis", None)).times(1 / constant_of(divisor))


def _quad_form(reader: TermReader, atom: cp.QuadForm) -> Affine:
    inner, matrix = atom.args
    if not matrix.is_constant():
        raise Unrecognised
    weights = sparse.coo_array(matrix.value)
    if weights.nnz > np.count_nonzero(weights.diagonal()):
        raise Unrecognised
    return _squared(reader, inner).times(weights.diagonal()).summed(inner.shape)


def _divergence(reader: TermReader, a: Affine, target: Array) -> Affine:
    """`kl_div(a, target)`. As in the exponential cone, a zero target allows only zero."""

    def add(w: Array) -> None:
        reader.add(Divergence, a, (w > 0) & (target > 0), w, target)
        reader.add_bound(a, (w == 0) & (target > 0), 0.0, np.inf)
        reader.add_bound(a, target == 0, 0.0, 0.0)

    return _atom(a, add)


def _reverse_divergence(reader: TermReader, target: Array, a: Affine) -> Affine:
    """`kl_div(target, a)`, which is `a` where the target is zero."""

    def add(w: Array) -> None:
        reader.add(ReverseDivergence, a, w * target > 0, w * target, target)
        reader.add_bound(a, w * target == 0, 0.0, np.inf)

    return _atom(a, add) + a.times((target == 0).astype(float))


def _relative_entropy(reader: TermReader, atom: cp.Expression) -> Affine:
    """`kl_div(a, b)`, or `rel_entr(a, b) = kl_div(a, b) + a - b`, where one of the two is a constant."""
    first = reader.argument(atom, 0)
    second = reader.argument(atom, 1)
    target = second.offset if first.parts else first.offset
    if (first.parts and second.parts) or not (np.isfinite(target) & (target >= 0)).all():
        raise Unrecognised
    divergence = _divergence(reader, first, target) if first.parts else _reverse_divergence(reader, target, second)
    if isinstance(atom, cp.kl_div):
        return divergence
    return divergence + first - second


def _entropy(reader: TermReader, atom: cp.Expression) -> Affine:
    """`-entr(a) = kl_div(a, b) + (1 + log b) a - b` for any `b`; one of the size of `a` cancels the least."""
    a = reader.argument(atom)
    b = reader.size_of(a)
    return (_divergence(reader, a, b) + a.times(1 + np.log(b)).plus(-b)).times(-1.0)


def _exp(reader: TermReader, atom: cp.Expression) -> Affine:
    a = reader.argument(atom)
    return _atom(a, lambda w: reader.add(Exponential, a, w > 0, w, a.parts[MOMENT] @ reader.usual + a.offset))


def _log(reader: TermReader, atom: cp.Expression) -> Affine:
    a = reader.argument(atom)
    if isinstance(atom, cp.log1p):
        a = a.plus(1.0)

    def add(w: Array) -> None:
        reader.add(Logarithm, a, w > 0, w, reader.size_of(a))
        reader.add_bound(a, w == 0, 0.0, np.inf)

    return _atom(a, add).times(-1.0)


_READERS: dict[type, Callable[..., Affine]] = {
    cp.abs: _abs,
    cp.norm1: _norm1,
    cp.maximum: _extreme,
    cp.minimum: _extreme,
    cp.Power: _power,
    cp.quad_over_lin: _sum_squares,
    cp.QuadForm: _quad_form,
    classes.Huber: _huber,
    cp.kl_div: _relative_entropy,
    cp.rel_entr: _relative_entropy,
    cp.entr: _entropy,
    cp.exp: _exp,
    cp.log: _log,
}
