"""Detecting that rows cannot hold together, and finding the constraints that are to blame."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from mcot_cvx.errors import NotConvergedError
from mcot_cvx.linear.exact.master import convex_terms
from mcot_cvx.linear.exact.start import WHOLE_BELOW
from mcot_cvx.linear.feasibility.costless import costless
from mcot_cvx.linear.feasibility.problems import Optimum, least_slack, nearest_plan, nearest_plan_if_any
from mcot_cvx.linear.feasibility.rows import Rows
from mcot_cvx.lowering.answer import Infeasible
from mcot_cvx.model.data import Array

_CLEAR = 1e-8  # of a row's size: the solvers' default tolerance. A conflict beyond it is never traded for one within
_NOISES = (1e-4, 1e-7, 0.0)  # of the largest multiplier. Smaller ones are dropped if the proof holds without them
_SMALL_BUDGET = 1e-3  # overspending is measured against the budget, or against this if that is more
_KL_ROUNDING = 1e-14
_FEW = 3  # constraints
_CLEAR_CASE = 50  # iterations of the dual, which needs more only at the very edge of what can be met


@dataclass(frozen=True, eq=False)
class Conflict:
    """Rows that cannot hold together, within the KL budget if there is one, and the multipliers that prove it."""

    rows: Rows
    multipliers: Array
    kl_budget: float | None = None
    is_clear: bool = False


def proved(rows: Rows, multipliers: Array, optimum: Optimum | None, kl_budget: float | None = None) -> Conflict | None:
    """The conflict, if every plan has a positive sum of excesses with these weights. Idle constraints are left out.

    `optimum` is the problem's that gave the weights, if one did.
    """
    weights, sizes = multipliers * rows.spread, rows.spread if optimum is None else optimum.sizes
    best: Conflict | None = None
    for noise in _NOISES:
        is_noise = (weights > 0) & (weights <= noise * weights.max(initial=0))
        kept, most = _bounded_by_sets(rows, np.where(is_noise, 0.0, multipliers), optimum)
        least = rows.least_sum(kept, float(kl_budget is not None)) - (kl_budget or 0.0)
        shortfall = least - kept @ (rows.bounds + rows.rounding) - most
        if shortfall > (0.0 if optimum is None or kl_budget is not None else 0.5 * kept @ optimum.margin):
            is_used, is_clear = rows.belongs_to(rows.owner[kept > 0]), bool(shortfall > 0.5 * _CLEAR * kept @ sizes)
            if best is None or is_clear:
                best = Conflict(rows.take(is_used), kept[is_used], kl_budget, is_clear)
        if not is_noise.any() or (best is not None and best.is_clear):
            break
    return best


def _bounded_by_sets(rows: Rows, multipliers: Array, optimum: Optimum | None) -> tuple[Array, float]:
    """Nearby multipliers along which the sets are bounded, and the most that the sets add to the weighted bounds."""
    if not multipliers[rows.is_convex].any():
        return multipliers, 0.0
    sets = rows.take(rows.is_convex)
    limits, to_rows = costless(sets.loosened(-sets.bounds))
    terms, bent = convex_terms(limits, rows.options), multipliers.copy()
    assert terms is not None
    points = np.zeros(len(rows)) if optimum is None else rows.matrix @ optimum.means - rows.bounds - optimum.excess
    centre = (points[rows.is_convex] @ to_rows) / to_rows.power(2).sum(axis=0) / limits.scale
    normal, most = terms.normal((multipliers[rows.is_convex] @ to_rows) * limits.scale, centre)
    bent[rows.is_convex] = np.maximum(to_rows @ (normal / limits.scale), 0)
    return bent, most


def empty_sets(rows: Rows) -> list[int]:
    """Convex constraints that no moment at all satisfies: one, unless some share a variable. Usually none."""

    def are_empty(owners: list[int]) -> bool:
        try:
            convex_terms(costless(rows.take(rows.belongs_to(owners)))[0], rows.options)
        except Infeasible:
            return True
        return False

    owners = rows.take(rows.is_convex).owners
    if not (owners and are_empty(owners)):
        return []
    for owner in owners.copy():
        if are_empty(rest := [other for other in owners if other != owner]):
            owners = rest
    return owners


def detect(rows: Rows, kl_budget: float | None = None, hint: Array | None = None) -> Conflict | Rows:
    """A conflict or, if there is none, the rows made exactly feasible.

    The budget is blamed only if the constraints can be met without it. `hint` holds weights that may be a proof.
    """
    is_broken = rows.is_constant & (-rows.bounds > rows.rounding)
    if is_broken.any():
        own = rows.owner == rows.owner[is_broken.argmax()]
        return Conflict(rows.take(own), is_broken[own].astype(float), is_clear=True)
    found = _by_the_dual(rows, hint) if len(rows) else rows
    if found is None:
        optimum = least_slack(rows, np.zeros(len(rows), dtype=int), rows.spread + rows.rounding / _CLEAR)
        is_missed = (optimum.excess > optimum.margin).any()
        found = (proved(rows, optimum.multipliers, optimum) if is_missed else None) or optimum.widened()
    return found if isinstance(found, Conflict) or kl_budget is None else _overspent(found, kl_budget) or found


def _by_the_dual(rows: Rows, hint: Array | None) -> Conflict | Rows | None:
    """On many cells the dual decides a clear case far sooner. Its proofs are diffuse, and so suit few constraints."""
    if rows.limits.program.summary.cells < WHOLE_BELOW or len(rows.owners) > _FEW:
        return None
    if hint is None:
        try:
            return nearest_plan_if_any(rows, max_iter=_CLEAR_CASE).widened()
        except Infeasible as proof:
            hint = proof.direction
        except NotConvergedError:
            return None
    conflict = None if hint is None else proved(rows, hint, None)
    return conflict if conflict is not None and conflict.is_clear else None


def _overspent(rows: Rows, kl_budget: float) -> Conflict | None:
    nearest = nearest_plan(rows)
    if overspends(nearest, kl_budget) and (conflict := proved(rows, nearest.multipliers, nearest, kl_budget)):
        is_clear = nearest.kl - kl_budget > _CLEAR * max(kl_budget, _SMALL_BUDGET)
        return Conflict(conflict.rows, conflict.multipliers, kl_budget, is_clear)
    return None


def overspends(nearest: Optimum, kl_budget: float) -> bool:
    noise = nearest.multipliers @ nearest.rows.rounding + 0.1 * nearest.accuracy * nearest.kl + _KL_ROUNDING
    return bool(nearest.kl - kl_budget > noise)


def narrowed(conflict: Conflict) -> Iterator[Conflict]:
    """Smaller conflicts, down to an irreducible one: each constraint is left out, for good if the rest conflict."""
    for owner in reversed(conflict.rows.owners):
        rows, budget = conflict.rows.take(conflict.rows.owner != owner), conflict.kl_budget
        if len(rows) < len(conflict.rows):
            smaller = detect(rows) if budget is None else _overspent(rows, budget)
            if isinstance(smaller, Conflict) and smaller.is_clear >= conflict.is_clear:
                yield (conflict := smaller)
