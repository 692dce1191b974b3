"""Recognising the penalties and sets that are sums of terms in one member each."""

from collections.abc import Iterator

import cvxpy as cp
import numpy as np
from scipy import sparse

from mcot_cvx.dual.convex.affine import Affine, Unrecognised
from mcot_cvx.dual.convex.atoms import MOMENT, Atom, Reader
from mcot_cvx.dual.convex.conjugates import Huber, Separable
from mcot_cvx.lowering.program import Limits
from mcot_cvx.model.convex import penalty_of, rules_of
from mcot_cvx.model.data import Array
from mcot_cvx.model.declaration import Requirement

_PROBES = 3  # points at which a recognised form is compared with CVXPY's own value
_AGREEMENT = 1e-9  # of the sum of the terms' sizes: far above rounding, and below any tolerance


def conjugates_of(limits: Limits) -> list[Separable] | None:
    """The terms of all of a program's sets and penalties, or None unless every one of them separates."""
    program, terms = limits.program, []
    for entry in program.declaration.requirements:
        if entry.function is not None:
            rows = np.arange(len(limits.bounds))[program.spans[entry.name]]
            usual, sizes = -limits.bounds[rows], np.abs(limits.bounds[rows]) + limits.scale[rows]
            try:
                with np.errstate(all="ignore"):
                    terms += _terms_of(entry, Reader(cp.Variable(entry.size), rows, usual, sizes))
            except Unrecognised:
                return None
    return terms


def _terms_of(entry: Requirement, reader: Reader) -> list[Separable]:
    if entry.kind == "penalty":
        _read_penalty(reader, penalty_of(entry, reader.moment))
    else:
        for rule in rules_of(entry, reader.moment):
            _read_rule(reader, rule)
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
    for point in _probes(reader):
        values = np.concatenate([[0.0], *(term.penalty(point[term.rows - reader.rows[0]]) for term in reader.terms)])
        _require_agreement(values.sum(), penalty.value, np.abs(values).sum())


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
        for point in _probes(reader):
            found, sizes = matrix @ point + form.offset, abs(matrix) @ np.abs(point) + np.abs(form.offset)
            _require_agreement(found[is_finite], np.ravel(piece.value)[is_finite], sizes[is_finite])


def _pieces(low: cp.Expression, high: cp.Expression) -> list[cp.Expression]:
    """Expressions that are all at most zero exactly when `low <= high`."""
    if isinstance(low, cp.max | cp.norm_inf) and low.axis is None and high.size == 1:
        return _pieces(low.args[0] if isinstance(low, cp.max) else cp.abs(low.args[0]), cp.sum(high))
    if isinstance(high, cp.min) and high.axis is None and low.size == 1:
        return _pieces(cp.sum(low), high.args[0])
    if isinstance(low, cp.abs):
        return _pieces(low.args[0], high) + _pieces(-low.args[0], high)
    return [low - high]


def _probes(reader: Reader) -> Iterator[Array]:
    """Points in the terms' domains, each given to the moment's variable in turn."""
    least, most = np.full(reader.moment.size, -np.inf), np.full(reader.moment.size, np.inf)
    for term in reader.terms:
        np.maximum.at(least, term.rows - reader.rows[0], term.least)
        np.minimum.at(most, term.rows - reader.rows[0], term.most)
    margin = np.clip((most - least) / 4, 0, 1e-3 * (reader.sizes + np.abs(np.clip(0, least, most))))
    for draws in np.random.default_rng(0).uniform(-1, 1, (_PROBES, reader.moment.size)):
        reader.moment.value = point = np.clip(reader.usual + reader.sizes * draws, least + margin, most - margin)
        yield point


def _require_agreement(found: Array, expected: Array, sizes: Array) -> None:
    if not (np.abs(found - expected) <= _AGREEMENT * sizes).all():
        raise Unrecognised
