"""How far one inequality can be tightened: the least slack, of either sign, that its members share."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from mcot_cvx.errors import ModelError
from mcot_cvx.linear.feasibility.explain import analyse, analysis_options
from mcot_cvx.linear.feasibility.problems import least_slack
from mcot_cvx.linear.feasibility.ratios import least_ratio_excess
from mcot_cvx.linear.feasibility.relaxation import least_share
from mcot_cvx.linear.feasibility.rows import OneSidedRows
from mcot_cvx.lowering.program import Limits
from mcot_cvx.model.constraints import Requirement, Soft
from mcot_cvx.model.data import Array, suggestion
from mcot_cvx.model.declaration import Declaration
from mcot_cvx.model.labels import arrange, labelled, shape_of
from mcot_cvx.model.moment_values import constant_term
from mcot_cvx.model.moments import Constraint, Known, Moment
from mcot_cvx.model.parameters import Values
from mcot_cvx.model.ratios import denominator_of
from mcot_cvx.model.tree import rewritten
from mcot_cvx.runtime import serial_blas

_ROUNDING = 1e-14  # relative: what a few operations in float64 leave in a bound


def tightest_bound(
    limits: Limits,
    name: str,
    constraints: Mapping[str, object],
    parameter_values: Mapping[str, object],
    kl_budget: float | None,
) -> float | pd.Series:
    """See `Problem.tightest_bound`. The bound is the constant part of the inequality's right side."""
    program = limits.program
    declaration = program.declaration
    entry, constraint = _inequality(declaration, name, constraints)
    direction = -1.0 if constraint.relation == ">=" else 1.0
    if denominator_of(entry.sides) is not None:
        return _tightest_ratio(declaration, entry, constraint, parameter_values, kl_budget)
    left = _constant(declaration, constraint.bounded, entry, parameter_values)
    # `left * 0 + right` spreads a plain bound over the family in the way that the comparison did.
    right = _constant(declaration, constraint.bounded * 0 + constraint.right, entry, parameter_values)
    is_shared = bool((right == right[0]).all())
    if is_shared:  # start from zero, so that the present bound, even an infinite one, has no bearing on the answer
        limits = _with_constants(limits, name, np.concatenate([direction * left, -left][: len(entry.sides)]))
    with serial_blas():
        rows = OneSidedRows.of(limits, analysis_options(), also=name)
        shift = direction * _least_shift(rows, declaration.requirements.index(entry), kl_budget)
    if is_shared:
        return shift + 0.0  # adding zero turns -0.0 into 0.0
    return labelled(right + shift, entry.indexes, name)


def _tightest_ratio(
    declaration: Declaration, entry: Requirement, constraint: Constraint, values: Values, kl_budget: float | None
) -> float | pd.Series:
    if kl_budget is not None:
        raise ModelError(
            f"tightest_bound() cannot move a ratio, as in {entry.title}, under a kl_budget. Ask the problem with an "
            "epsilon in its place, or sweep() a Parameter as the bound."
        )
    direction = -1.0 if constraint.relation == ">=" else 1.0
    nothing = Known(np.zeros(shape_of(entry.indexes)), entry.indexes)
    right = constant_term(nothing + constraint.right, values).ravel()
    is_shared = bool((right == right[0]).all())

    def finite(leaf: Moment) -> Moment:
        if not isinstance(leaf, Known):
            return leaf
        value = constant_term(leaf, values)
        return Known(np.where(np.isinf(value), 0.0, value), leaf.indexes)

    if is_shared and np.isinf(right[0]):  # start from zero, which is what the rows hold in its place
        entry = replace(entry, sides=tuple(rewritten(side, finite) for side in entry.sides))
        right = np.zeros(len(right))
    with serial_blas():
        bounds = right + direction * least_ratio_excess(declaration, entry, values).shift
    return float(bounds[0]) if is_shared else labelled(bounds, entry.indexes, entry.name)


def _with_constants(limits: Limits, name: str, constants: Array) -> Limits:
    """The limits, where the rows of one constraint have these constant terms."""
    program = limits.program
    span = program.spans[name]
    bounds = limits.bounds.copy()
    bounds[span] = -(constants + program.constants[span])
    rounding = limits.rounding.copy()
    rounding[span] = _ROUNDING * (np.abs(np.nan_to_num(constants, neginf=0)) + program.constant_sizes[span])
    return replace(limits, bounds=bounds, rounding=rounding)


def _least_shift(rows: OneSidedRows, owner: int, kl_budget: float | None) -> float:
    moves = rows.owner == owner
    others = analyse(rows.take(~moves), kl_budget)
    if not isinstance(others, OneSidedRows):
        raise others
    if not moves.any():
        raise ModelError(f"The {rows.requirements[owner].title} has an infinite term, so it holds with any bound.")
    bounds = rows.bounds.copy()
    bounds[~moves] = others.bounds
    rows = replace(rows, bounds=bounds)
    optimum = least_slack(rows, moves - 1, rows.units, lowest=-np.inf)
    shift = float((optimum.excess + optimum.margin)[moves].max())
    if kl_budget is not None:
        room = np.where(moves, shift, np.maximum(optimum.excess, 0))
        share, plan = least_share(rows.loosened(room), moves.astype(float), kl_budget)
        shift += share + float(10 * plan.margin[moves].max() if share else 0.0)
    return shift


def _inequality(
    declaration: Declaration, name: str, constraints: Mapping[str, object]
) -> tuple[Requirement, Constraint]:
    entries = {entry.name: entry for entry in declaration.requirements}
    if not isinstance(name, str) or name not in entries:
        known = [entry.name for entry in entries.values() if entry.kind == "inequality"]
        raise ModelError(
            f"There is no constraint {name!r}.{suggestion(name, list(entries))} The inequalities are {known or 'none'}."
        )
    reasons = {
        "equality": "is an equality. Declare it with <= and then with >= to find the range of its right side",
        "convex": "is a Convex set, which has no single bound. Declare the bound with <= or >=",
        "penalty": "has no bound",
    }
    entry = entries[name]
    if entry.kind in reasons:
        raise ModelError(f"tightest_bound() needs an inequality, but {entry.title} {reasons[entry.kind]}.")
    given = constraints[name]
    assert isinstance(given, Soft | Constraint)
    return entry, given.constraint if isinstance(given, Soft) else given


def _constant(declaration: Declaration, moment: Moment, entry: Requirement, values: Mapping[str, object]) -> Array:
    """The constant part of one side, for each member of the constraint."""
    moment = declaration.stating(entry.name).bind(moment, entry.title)
    constant = arrange(constant_term(moment, values), moment.indexes, entry.indexes)
    return np.broadcast_to(constant, shape_of(entry.indexes)).ravel()
