"""Detecting that rows cannot hold together, and finding the constraints that are to blame.

By Farkas's lemma the rows conflict exactly if some multipliers `y >= 0` give

    min over plans of y · (matrix @ means)  >  y · bounds,

to whose sides a KL budget adds `kl` and the budget. Solvers only propose such multipliers: `proved` checks them, by one
pass over all cells. A deletion filter then makes the conflict irreducible.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from mcot_cvx.errors import NotConvergedError
from mcot_cvx.linear.exact.master import convex_terms
from mcot_cvx.linear.exact.start import has_few_cells
from mcot_cvx.linear.feasibility.costless import costless
from mcot_cvx.linear.feasibility.problems import Optimum, least_slack, nearest_plan, nearest_plan_if_any
from mcot_cvx.linear.feasibility.rows import OneSidedRows
from mcot_cvx.lowering.answer import Infeasible
from mcot_cvx.model.data import Array

_CLEAR = 1e-8  # of a row's size: the solvers' default tolerance. A conflict beyond it is never traded for one within
_NOISES = (1e-4, 1e-7, 0.0)  # of the largest multiplier. Smaller ones are dropped if the proof holds without them
_SMALL_BUDGET = 1e-3  # overspending is measured against the budget, or against this if that is more
_KL_ROUNDING = 1e-14
_FEW_CONSTRAINTS = 3  # the dual's proofs weigh all constraints, and each then takes a solve to rule out
_CLEAR_CASE = 50  # iterations of the dual, which needs more only at the very edge of what can be met


@dataclass(frozen=True, eq=False)
class Conflict:
    """Rows that cannot hold together, within the KL budget if there is one, and the multipliers that prove it."""

    rows: OneSidedRows
    multipliers: Array
    kl_budget: float | None = None
    is_clear: bool = False  # whether they are missed by more than a solver would accept


def detect(rows: OneSidedRows, kl_budget: float | None = None, hint: Array | None = None) -> Conflict | OneSidedRows:
    """A conflict or, if there is none, the rows made exactly feasible.

    The budget is blamed only if the constraints can be met without it. `hint` holds weights that may be a proof.
    """
    is_broken = rows.is_constant & (-rows.bounds > rows.rounding)
    if is_broken.any():
        is_own = rows.owner == rows.owner[is_broken.argmax()]
        return Conflict(rows.take(is_own), is_broken[is_own].astype(float), is_clear=True)
    found = _detect_by_dual(rows, hint) if len(rows) else rows
    if found is None:
        found = _detect_by_slack(rows)
    if isinstance(found, Conflict) or kl_budget is None:
        return found
    return _overspent(found, kl_budget) or found


def narrowed(conflict: Conflict) -> Iterator[Conflict]:
    """Smaller conflicts, down to an irreducible one: each constraint is left out, for good if the rest conflict."""
    for owner in reversed(conflict.rows.owners):
        rows = conflict.rows.take(conflict.rows.owner != owner)
        if len(rows) == len(conflict.rows):
            continue
        smaller = detect(rows) if conflict.kl_budget is None else _overspent(rows, conflict.kl_budget)
        if isinstance(smaller, Conflict) and smaller.is_clear >= conflict.is_clear:
            conflict = smaller
            yield conflict


def proved(
    rows: OneSidedRows, multipliers: Array, optimum: Optimum | None, kl_budget: float | None = None
) -> Conflict | None:
    """The conflict, if every plan has a positive sum of excesses with these weights. Idle constraints are left out.

    `optimum` is the problem's that gave the weights, if one did.
    """
    weights = multipliers * rows.scale
    sizes = rows.scale if optimum is None else optimum.sizes
    margin = np.zeros(len(rows))
    if optimum is not None and kl_budget is None:
        margin = optimum.margin
    best = None
    for noise in _NOISES:
        is_noise = (weights > 0) & (weights <= noise * weights.max(initial=0))
        kept, support = _bounded_by_sets(rows, np.where(is_noise, 0.0, multipliers), optimum)
        least = rows.least_sum(kept, float(kl_budget is not None)) - (kl_budget or 0.0)
        shortfall = least - kept @ (rows.bounds + rows.rounding) - support
        if shortfall > 0.5 * kept @ margin:
            is_used = rows.belongs_to(rows.owner[kept > 0])
            is_clear = bool(shortfall > 0.5 * _CLEAR * kept @ sizes)
            conflict = Conflict(rows.take(is_used), kept[is_used], kl_budget, is_clear)
            if is_clear:
                return conflict
            best = best or conflict
        if not is_noise.any():
            break
    return best


def overspends(nearest: Optimum, kl_budget: float) -> bool:
    noise = nearest.multipliers @ nearest.rows.rounding + 0.1 * nearest.accuracy * nearest.kl + _KL_ROUNDING
    return bool(nearest.kl - kl_budget > noise)


def empty_sets(rows: OneSidedRows) -> list[int]:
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
        rest = [other for other in owners if other != owner]
        if are_empty(rest):
            owners = rest
    return owners


def _detect_by_dual(rows: OneSidedRows, hint: Array | None) -> Conflict | OneSidedRows | None:
    """On many cells the dual decides a clear case far sooner. None if it does not."""
    if has_few_cells(rows.limits.program.summary.cells) or len(rows.owners) > _FEW_CONSTRAINTS:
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


def _detect_by_slack(rows: OneSidedRows) -> Conflict | OneSidedRows:
    """By the least slack that all rows share. It is zero, or its multipliers are a proof."""
    optimum = least_slack(rows, np.zeros(len(rows), dtype=int), rows.scale + rows.rounding / _CLEAR)
    conflict = None
    if (optimum.excess > optimum.margin).any():
        conflict = proved(rows, optimum.multipliers, optimum)
    return conflict or optimum.widened()


def _overspent(rows: OneSidedRows, kl_budget: float) -> Conflict | None:
    nearest = nearest_plan(rows)
    if not overspends(nearest, kl_budget):
        return None
    conflict = proved(rows, nearest.multipliers, nearest, kl_budget)
    if conflict is None:
        return None
    return replace(conflict, is_clear=nearest.kl - kl_budget > _CLEAR * max(kl_budget, _SMALL_BUDGET))


def _bounded_by_sets(rows: OneSidedRows, multipliers: Array, optimum: Optimum | None) -> tuple[Array, float]:
    """Nearby multipliers along which the sets are bounded, and the sets' support function there."""
    is_convex = rows.is_convex
    if not multipliers[is_convex].any():
        return multipliers, 0.0
    sets = rows.take(is_convex)
    limits, to_rows = costless(sets.loosened(-sets.bounds))
    terms = convex_terms(limits, rows.options)
    assert terms is not None
    points = np.zeros(len(rows))
    if optimum is not None:
        points = rows.matrix @ optimum.means - rows.bounds - optimum.excess
    centre = (points[is_convex] @ to_rows) / to_rows.power(2).sum(axis=0) / limits.scale
    normal, support = terms.normal((multipliers[is_convex] @ to_rows) * limits.scale, centre)
    bounded = multipliers.copy()
    bounded[is_convex] = np.maximum(to_rows @ (normal / limits.scale), 0)
    return bounded, support
