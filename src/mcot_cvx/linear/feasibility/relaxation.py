"""The least loosening that makes all the rows feasible.

First each constraint of the conflict gets the least amount that is the same for all its members (`least_uniform`).
Within those amounts the sum over the members is then minimised (`_least_total`). Under a KL budget, the divergence of
the nearest plan falls as the bounds loosen, and a root search finds where it meets the budget (`least_share`).
"""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from mcot_cvx.errors import NotConvergedError
from mcot_cvx.linear.feasibility.conflict import Conflict, detect, overspends
from mcot_cvx.linear.feasibility.problems import Optimum, least_overrun, least_slack, nearest_plan, tie_breaking
from mcot_cvx.linear.feasibility.rows import OneSidedRows
from mcot_cvx.model.data import Array

# Each is relative to a row's size.
_FORGIVEN = 1e-9  # well inside the solvers' tolerance: an excess this small beside the others needs no amount
_MARGIN = 5e-9  # added to an amount, so that the loosened problem has an interior
_ROOM = 3e-7  # added below a family's largest amount: the least total is a vertex, which a cone solver hardly reaches

_BINDS = 1e-6  # of the largest multiplier: a smaller one may be an interior-point method's zero


@dataclass(frozen=True, eq=False)
class Relaxation:
    amounts: Array  # per row
    kl_budget: float = 0.0
    uniform: Optimum | None = None  # of the loosening by one amount for each constraint in the conflict


def relax(rows: OneSidedRows, conflict: Conflict, kl_budget: float | None) -> Relaxation:
    """Loosen the other constraints only as far as they need among themselves, then those in the conflict.

    A budget is raised if it is in the conflict, or too small even without the conflict.
    """
    amounts = np.zeros(len(rows))
    if conflict.kl_budget is not None:
        return Relaxation(amounts, _raised(_nearest(rows), conflict.kl_budget))
    is_blamed = rows.belongs_to(conflict.rows.owners)
    others = rows.take(~is_blamed)
    feasible = detect(others)
    if isinstance(feasible, OneSidedRows):
        amounts[~is_blamed] = feasible.bounds - others.bounds
    else:
        amounts[~is_blamed] = _cover(least_uniform(others, others.owners), np.ones(len(others), dtype=bool))
    uniform = least_uniform(rows.loosened(amounts), conflict.rows.owners)
    least = _least_total(rows, amounts + _cover(uniform, is_blamed), uniform)
    if kl_budget is None:
        return Relaxation(least, 0.0, uniform)

    nearest = _nearest(rows.loosened(least))
    if not overspends(nearest, kl_budget):
        return Relaxation(least, 0.0, uniform)
    if overspends(_nearest(rows.loosened(least).take(~is_blamed)), kl_budget):
        return Relaxation(least, _raised(nearest, kl_budget), uniform)
    # The budget needs more room than the least: first for more members, and if that is not enough for all of them.
    even = np.where(is_blamed, rows.by_owner(least), least)
    if overspends(_nearest(rows.loosened(even)), kl_budget):
        base = even
        direction = is_blamed * rows.units
    else:
        base = least
        direction = even - least
    _, plan = least_share(nearest.rows.loosened(base - least), direction, kl_budget)
    return Relaxation(np.where(is_blamed, _needed(rows, plan), base), 0.0, uniform)


def least_uniform(rows: OneSidedRows, owners: Collection[int]) -> Optimum:
    """One slack for each of these constraints. Their sum is least when each counts in its constraint's usual size."""
    group = np.where(rows.belongs_to(owners), np.searchsorted(sorted(owners), rows.owner), -1)
    return least_slack(rows, group, rows.units)


def least_share(rows: OneSidedRows, direction: Array, kl_budget: float) -> tuple[float, Optimum]:
    """The least multiple of `direction` that, added to the bounds, brings a plan within the budget, and that plan.

    The rows must be feasible, and within the budget without those that move.
    """
    from scipy.optimize import brentq

    moves = direction > 0
    plans = {0.0: nearest_plan(rows)}
    if not overspends(plans[0.0], kl_budget):
        return 0.0, plans[0.0]

    def overspent(share: float) -> float:
        if share not in plans:
            closest = min((known for known in plans if known), default=None, key=lambda known: abs(known - share))
            start = None if closest is None else plans[closest].multipliers
            plans[share] = nearest_plan(rows.loosened(share * direction), start)
        return plans[share].kl - kl_budget

    # The best plan for the rows that stay shows how much room is ample for those that move.
    excess = plans[0.0].excess + rows.matrix @ (nearest_plan(rows.take(~moves)).means - plans[0.0].means)
    ample = max(float((excess[moves] / direction[moves]).max()), 0.0)
    if overspent(ample) < 0:
        brentq(overspent, 0.0, ample, xtol=plans[0.0].accuracy * ample, disp=False)
    share = min((share for share, plan in plans.items() if not overspends(plan, kl_budget)), default=ample)
    return share, plans[share]


def _nearest(rows: OneSidedRows) -> Optimum:
    """`nearest_plan` for rows that may be feasible only up to rounding."""
    found = detect(rows)
    return nearest_plan(rows if isinstance(found, Conflict) else found)


def _raised(nearest: Optimum, kl_budget: float) -> float:
    """What the budget lacks, with a margin that outweighs the error of the divergence and is small beside the lack."""
    missing = nearest.kl - kl_budget
    return missing + min(1e3 * nearest.accuracy * nearest.kl, 1e-4 * missing)


def _cover(optimum: Optimum, is_shared: Array) -> Array:
    """Per row, the loosening that the plan needs: where `is_shared`, the most of any row of the constraint."""
    excess = np.nextafter(np.maximum(optimum.excess, 0), np.inf) * (optimum.excess > 0)
    return np.where(is_shared, optimum.rows.by_owner(excess), excess)


def _least_total(rows: OneSidedRows, most: Array, uniform: Optimum) -> Array:
    """The least total over the members, with no row loosened by more than `most`. A tie goes to few members."""
    amounts = _needed(rows, uniform)
    is_loosened = rows.by_owner(amounts) > 0
    # A row with a multiplier needs all of `most` under every plan, so only the others can need less.
    weights = uniform.multipliers * rows.scale
    is_free = is_loosened & (weights <= _BINDS * weights.max()) & ~rows.is_constant
    if not (is_free & (amounts > 0) & (rows.by_owner(rows.member) > 0)).any():
        return amounts
    loosened = np.flatnonzero(is_free)
    both = rows.take(np.concatenate([np.arange(len(rows)), loosened]))
    prices = np.concatenate([np.full(len(rows), np.inf), tie_breaking(len(loosened)) / rows.units[loosened]])
    padding = (0, len(loosened))
    both = both.loosened(np.pad(most, padding))
    reach = np.pad(is_loosened * rows.units, padding)
    try:
        optimum = least_overrun(both, prices, reach, np.pad(uniform.multipliers, padding))
    except NotConvergedError:
        if rows.options.seconds_left() <= 0:
            raise
        return amounts  # a curved set can leave a single plan, which is then the one at hand
    least = _needed(rows, optimum) * is_loosened
    room = np.where(rows.is_constant, 0.0, np.minimum(_ROOM * uniform.sizes, 1e-3 * least))
    return np.minimum(least + room, rows.by_owner(least))


def _needed(rows: OneSidedRows, optimum: Optimum) -> Array:
    """The excesses over these rows, which are the optimum's first, that are more than errors; with a margin."""
    count = len(rows)
    is_constant = rows.is_constant
    accuracy = optimum.accuracy
    excess = optimum.excess[:count] + (optimum.rows.bounds[:count] - rows.bounds)
    sizes = optimum.sizes[:count]
    shares = np.where(is_constant, 0.0, (excess - rows.rounding) / sizes)
    noise = max(2 * accuracy, min(_FORGIVEN, 1e-3 * shares.max(initial=0)))
    is_needed = np.where(is_constant, excess > rows.rounding, shares > noise)
    ignored = shares[~is_needed].max(initial=0)
    margin = np.minimum(max(_MARGIN, 5 * accuracy), 5e-5 * shares)  # a tiny amount keeps four digits
    margin = np.maximum(margin, max(2 * ignored, 0.5 * accuracy)) * sizes * ~is_constant
    return np.where(is_needed, excess + margin, 0.0)
