"""Recognising the penalties and sets that are sums of terms in one member each."""

import cvxpy as cp
import numpy as np
from scipy import sparse

from mcot_cvx.dual.convex.affine import Affine, Unrecognised
from mcot_cvx.dual.convex.atoms import MOMENT, Atom, Reader, require_agreement
from mcot_cvx.dual.convex.conjugates import Huber, Separable
from mcot_cvx.lowering.convex.terms import convex_entries
from mcot_cvx.lowering.program import Limits
from mcot_cvx.model.convex import penalty_of, rules_of
from mcot_cvx.model.declaration import Requirement


def conjugates_of(limits: Limits) -> list[Separable] | None:
    """The terms of all of a program's sets and penalties, or None unless every one of them separates."""
    terms = []
    for entry in convex_entries(limits):
        if (own := terms_of(limits, entry)) is None:
            return None
        terms += own
    return terms


def terms_of(limits: Limits, entry: Requirement) -> list[Separable] | None:
    reader = Reader.of(limits, entry)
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


def _read_penalty(reader: Reader, penalty: cp.Expression) -> None:
    form, size = reader.convex(penalty), reader.moment.size
    weights = {key: matrix.toarray()[0] for key, matrix in form.parts.items()}
    if not all(np.isfinite(part).all() for part in (form.offset, *weights.values())):
        raise Unrecognised
    slopes = weights.pop(MOMENT, np.zeros(size))
    for atom, weight in weights.items():
        if not isinstance(atom, Atom) or (weight < 0).any():
            raise Unrecognised
        atom.add(weight)
    constants = np.zeros(size)
    constants[np.abs(slopes).argmax()] = form.offset[0] + reader.constant
    reader.add(Huber, Affine.of_part(MOMENT, size), (slopes != 0) | (constants != 0), 0.0, slopes, slopes, constants)
    for point in reader.probes():
        values = np.concatenate([[0.0], *(term.penalty(point[term.rows - reader.rows[0]]) for term in reader.terms)])
        require_agreement(values.sum(), penalty.value, np.abs(values).sum())


def _read_rule(reader: Reader, rule: cp.Constraint) -> None:
    if isinstance(rule, cp.constraints.Equality | cp.Zero):
        least, pieces = 0.0, [rule.expr]
    elif isinstance(rule, cp.constraints.Inequality | cp.NonNeg):
        least, pieces = -np.inf, [-rule.expr] if isinstance(rule, cp.NonNeg) else _pieces(*rule.args)
    else:
        raise Unrecognised
    for piece in pieces:
        form = reader.affine(piece)
        is_finite = (form.offset != -np.inf) | (least == 0)  # `add_bound` refuses any other infinity
        reader.add_bound(form, is_finite, least, 0.0)
        matrix = form.parts.get(MOMENT, sparse.csr_array((piece.size, reader.moment.size)))
        for point in reader.probes():
            found, sizes = matrix @ point + form.offset, abs(matrix) @ np.abs(point) + np.abs(form.offset)
            require_agreement(found[is_finite], np.ravel(piece.value)[is_finite], sizes[is_finite])


def _pieces(low: cp.Expression, high: cp.Expression) -> list[cp.Expression]:
    """Expressions that are all at most zero exactly when `low <= high`."""
    if isinstance(low, cp.max | cp.norm_inf) and low.axis is None and high.size == 1:
        return _pieces(low.args[0] if isinstance(low, cp.max) else cp.abs(low.args[0]), cp.sum(high))
    if isinstance(high, cp.min) and high.axis is None and low.size == 1:
        return _pieces(cp.sum(low), high.args[0])
    if isinstance(low, cp.abs):
        return _pieces(low.args[0], high) + _pieces(-low.args[0], high)
    return [low - high]
