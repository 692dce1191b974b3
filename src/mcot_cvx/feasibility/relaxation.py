"""The least loosening that makes all the rows feasible."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from mcot_cvx.errors import NotConvergedError
from mcot_cvx.feasibility.conflict import Conflict, decide, nearest_plan, overspends
from mcot_cvx.feasibility.question import TIE_BREAK, Finding, Question
from mcot_cvx.feasibility.rows import Rows
from mcot_cvx.feasibility.search import solve
from mcot_cvx.model.data import Array

_ROOM = 3e-7  # of a row's size
_TRIFLE = 1e-9  # of a row's size: well inside what the solvers forgive


@dataclass(frozen=True, eq=False)
class Relaxation:
    amounts: Array  # per row
    kl_budget: float = 0.0
    multipliers: Array | None = None  # per row, of the uniform loosening


def relax(rows: Rows, conflict: Conflict) -> Relaxation:
    """Loosen the other constraints only as far as they need among themselves, then those in the conflict."""
    amounts, is_blamed = np.zeros(len(rows)), rows.belongs_to(conflict.owners)
    others = rows.take(~is_blamed)
    verdict = decide(others, 0.0)
    if isinstance(verdict, Conflict):
        amounts[~is_blamed] = _cover(least_uniform(others, others.owners))
    else:
        amounts[~is_blamed] = np.maximum(verdict.excess, 0)
    finding = least_uniform(rows.loosened(amounts), conflict.owners)
    amounts += _cover(finding)
    least = _fewest(rows, amounts, finding)
    return Relaxation(least, 0.0, finding.proof.multipliers)


def relax_within(rows: Rows, conflict: Conflict, kl_budget: float) -> Relaxation:
    """As `relax`, under a budget. That is raised if it is in the conflict, or too small even without the conflict."""
    if conflict.kl_budget is not None:
        return Relaxation(np.zeros(len(rows)), _raise(_feasible_plan(rows), kl_budget))
    relaxation, is_blamed = relax(rows, conflict), rows.belongs_to(conflict.owners)
    amounts = relaxation.amounts
    nearest = _feasible_plan(rows.loosened(amounts))
    if not overspends(nearest, kl_budget):
        return relaxation
    if overspends(_feasible_plan(rows.loosened(amounts).take(~is_blamed)), kl_budget):
        return Relaxation(amounts, _raise(nearest, kl_budget), relaxation.multipliers)
    # The budget needs more room than the least: first for more members, and if that is not enough for all of them.
    uniform = np.where(is_blamed, rows.by_owner(amounts), amounts)
    if overspends(_feasible_plan(rows.loosened(uniform)), kl_budget):
        amounts, direction = uniform, is_blamed * rows.units
    else:
        direction = uniform - amounts
    _, plan = least_share(nearest.question.rows.loosened(amounts - relaxation.amounts), direction, kl_budget)
    excess = plan.excess + (plan.question.rows.bounds - rows.bounds)
    return Relaxation(np.where(is_blamed, _needed(rows, excess, plan), amounts), 0.0, relaxation.multipliers)


def least_share(rows: Rows, direction: Array, kl_budget: float) -> tuple[float, Finding]:
    """The least multiple of `direction` that, added to the bounds, brings a plan within the budget, and that plan.

    The rows must be feasible, and within the budget without those that move.
    """
    from scipy.optimize import brentq

    moves, plans = direction > 0, {0.0: nearest_plan(rows)}
    if not overspends(plans[0.0], kl_budget):
        return 0.0, plans[0.0]

    def overspent(share: float) -> float:
        if share not in plans:
            start = plans[max((known for known in plans if known), default=0.0, key=lambda known: -abs(known - share))]
            plans[share] = nearest_plan(rows.loosened(share * direction), start.multipliers if len(plans) > 1 else None)
        return plans[share].least_kl - kl_budget

    # The best plan for the rows that stay shows how much room is ample for those that move.
    excess = plans[0.0].excess + rows.matrix @ (nearest_plan(rows.take(~moves)).means - plans[0.0].means)
    ample = max(float((excess[moves] / direction[moves]).max()), 0.0)
    if overspent(ample) < 0:
        brentq(overspent, 0.0, ample, xtol=plans[0.0].accuracy * ample, disp=False)
    share = min((share for share, plan in plans.items() if not overspends(plan, kl_budget)), default=ample)
    return share, plans[share]


def _feasible_plan(rows: Rows) -> Finding:
    """`nearest_plan` for rows that may be feasible only up to rounding."""
    verdict = decide(rows, 0.0)
    return nearest_plan(rows.loosened(np.maximum(verdict.excess, 0)) if isinstance(verdict, Finding) else rows)


def _raise(nearest: Finding, kl_budget: float) -> float:
    missing = nearest.least_kl - kl_budget
    return missing + min(1e3 * nearest.accuracy * nearest.least_kl, 1e-4 * missing)


def least_uniform(rows: Rows, owners: Collection[int]) -> Finding:
    """One slack for each of these constraints. Their sum is least when each counts in its constraint's usual size."""
    group = np.where(rows.belongs_to(owners), np.searchsorted(sorted(owners), rows.owner), -1)
    return solve(Question.shared(rows, group, rows.units))


def _cover(finding: Finding) -> Array:
    """Per row, the loosening that the finding's plan needs: the same for all rows that share a slack."""
    excess = np.maximum(finding.excess, 0) * (1 + 1e-15)
    return np.where(finding.question.group >= 0, finding.question.rows.by_owner(excess), excess)


def _fewest(rows: Rows, most: Array, uniform: Finding) -> Array:
    """The least total over the members, with no row loosened by more than `most`."""
    excess = uniform.excess + (uniform.question.rows.bounds - rows.bounds)
    is_loosened = rows.by_owner(_needed(rows, excess, uniform)) > 0
    if not (is_loosened & (rows.by_owner(rows.member) > 0)).any():
        return _needed(rows, excess, uniform)
    loosened = np.flatnonzero(is_loosened)
    both = rows.take(np.concatenate([np.arange(len(rows)), loosened]))
    rank = np.argsort(np.argsort(-(excess / rows.units)[loosened].round(6), kind="stable")) / len(loosened)
    prices = np.concatenate([np.full(len(rows), np.inf), (1 + TIE_BREAK * rank) / rows.units[loosened]])
    question = Question.priced(both.loosened(np.concatenate([most, np.zeros(len(loosened))])), prices)
    # The amounts are read off the plan, with a larger margin, so it may overstep `most` by a trifle.
    trifle = min(_TRIFLE, 1e-5 * (most / uniform.sizes).max())

    def is_enough(finding: Finding) -> bool:
        return finding.is_optimal(max(finding.accuracy, trifle), 1e3 * finding.accuracy)

    try:
        finding = solve(question, is_enough)
    except NotConvergedError:  # a curved set can leave a single plan, which is then the one at hand
        return _needed(rows, excess, uniform)
    excess = finding.excess[: len(rows)] + most
    excess[loosened] = finding.excess[len(rows) :]
    least = _needed(rows, excess, uniform) * is_loosened
    # The least total is a vertex, which an interior-point solver hardly reaches. Below the largest there is room.
    return np.minimum(least + np.minimum(_ROOM * uniform.sizes, 1e-3 * least) * ~rows.is_constant, rows.by_owner(least))


def _needed(rows: Rows, excess: Array, finding: Finding) -> Array:
    """The excesses that are more than errors, with a margin that outweighs those and leaves an interior."""
    shares = np.where(rows.is_constant, 0.0, (excess - rows.rounding) / finding.sizes)
    noise = max(2 * finding.accuracy, min(_TRIFLE, 1e-3 * shares.max(initial=0)))
    is_needed = np.where(rows.is_constant, excess > rows.rounding, shares > noise)
    ignored = shares[~is_needed].max(initial=0)
    margin = np.maximum(np.minimum(5 * max(_TRIFLE, finding.accuracy), 5e-5 * shares), 2 * ignored)
    margin = np.maximum(margin, 0.5 * finding.accuracy) * finding.sizes * ~rows.is_constant
    return np.where(is_needed, excess + margin, 0.0)
