"""A linear programme without a cost, solved by the dual at a vanishing epsilon rather than at a vertex.

Over many steps a great many policies tie, or nearly do, and the simplex method is slow to pick one. The analysis needs
only the means, and the dual's own plan has those. What the dual cannot hold is a slack. But a slack `s` that is in use
equals the excess of some *pivot* row `k` of its group, so it can be substituted out:

    minimise  cost × e[k] / reach[k]   subject to   e[i] - reach[i] / reach[k] × e[k] <= 0   for the group's other rows

That is the same problem if the pivot's own multiplier, `(cost - sum of y[i] reach[i]) / reach[k]`, is not negative.
Neither this nor the dual's accuracy is trusted: a result counts only if the plan's value meets the lower bound

    min over plans of y · (A means - b).
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from mcot_cvx.dual.solve import solve_dual
from mcot_cvx.linear.exact.master import Master
from mcot_cvx.linear.feasibility.costless import costless
from mcot_cvx.linear.feasibility.rows import OneSidedRows
from mcot_cvx.lowering.answer import Infeasible
from mcot_cvx.model.data import Array

_EPSILON = 1e-14  # of the usual cost. The gap is up to epsilon times the divergence, which may be in the hundreds
_TOLERANCE = 0.2  # of the master's accuracy: a substituted row has the errors of two
_MOST_STEPS = 400  # of the dual, which takes about ten for each decade of epsilon
_GUESSES = 3  # at the pivots. The first is usually right
_NEARLY_PAID = 0.8  # rough multipliers pay this much of the cost of a slack that is in use


@dataclass(frozen=True, eq=False)
class CentralPlan:
    """A plan's means, and multipliers of the master's rows."""

    means: Array
    multipliers: Array


def central_optimum(rows: OneSidedRows, master: Master, guess: Array, unit: float) -> CentralPlan | None:
    """The master's optimum, to its accuracy, or None. `guess` holds rough multipliers, and `unit` is the usual cost."""
    slacks = master.slacks
    paid = guess @ slacks.columns / slacks.costs
    is_used = paid >= _NEARLY_PAID * paid.max()
    for _ in range(_GUESSES):
        plan = _solve_on_pivots(rows, master, guess, is_used, unit)
        if plan is None:
            return None
        optimum = _proved(rows, master, plan)
        if optimum is not None:
            return optimum
        needed = replace(slacks, lowest=-np.inf).covering(master.matrix @ plan.means - master.bounds)
        should_be_used = np.where(is_used, needed > slacks.lowest, plan.multipliers @ slacks.columns > slacks.costs)
        if (should_be_used == is_used).all() and (plan.multipliers >= 0).all():
            return None
        is_used = should_be_used
        guess = np.maximum(plan.multipliers, 0)
    return None


def _solve_on_pivots(
    rows: OneSidedRows, master: Master, guess: Array, is_used: Array, unit: float
) -> CentralPlan | None:
    """Each slack in use is replaced by its row of the largest multiplier, and the others are zero."""
    substitution = sparse.eye_array(len(rows), format="lil")
    prices = master.price / rows.scale
    lowered = {}
    for slack in np.flatnonzero(is_used):
        reach = master.slacks.columns[:, [slack]].toarray().ravel()
        members = np.flatnonzero(reach)
        pivot = members[(guess * reach)[members].argmax()]
        reach *= rows.scale
        substitution[members, pivot] = -reach[members] / reach[pivot]
        substitution[pivot, pivot] = 1.0
        # A soft row that every plan exceeds is a cost.
        prices[pivot] = master.slacks.costs[slack] / reach[pivot]
        lowered[pivot] = rows.least_sum(np.eye(1, len(rows), pivot)[0]) - rows.scale[pivot]
    substitution = substitution.tocsr()
    bounds = substitution @ rows.bounds
    bounds[list(lowered)] = list(lowered.values())
    limits, _ = costless(rows, prices, unit)
    program = replace(limits.program, matrix=sparse.csr_array(substitution @ rows.matrix))
    options = replace(rows.options, tol=_TOLERANCE * master.accuracy, max_iter=_MOST_STEPS)
    try:
        answer = solve_dual(replace(limits, program=program, bounds=bounds), _EPSILON * unit, options)
    except Infeasible:
        return None
    return CentralPlan(answer.means, answer.multipliers @ substitution * rows.scale)


def _proved(rows: OneSidedRows, master: Master, plan: CentralPlan) -> CentralPlan | None:
    """The plan, with multipliers that are within their bounds, if together they close the duality gap."""
    slacks = master.slacks
    sizes = master.sizes(np.abs(plan.means))
    excess = master.matrix @ plan.means - master.bounds
    values = slacks.covering(excess)
    left = excess - slacks.columns @ values
    if not (master.misses(left) <= master.accuracy * sizes).all():
        return None
    is_soft = ~master.is_hard
    upper = slacks.costs @ values + master.price[is_soft] @ np.maximum(left[is_soft], 0)
    if upper == 0 and slacks.lowest == 0:
        return CentralPlan(plan.means, np.zeros(len(rows)))
    multipliers = np.clip(plan.multipliers, 0, master.price)
    multipliers /= (multipliers @ slacks.columns / slacks.costs).max(initial=1)
    lower = rows.least_sum(multipliers / rows.scale) - multipliers @ master.bounds
    if not upper - lower <= master.accuracy * (multipliers @ sizes):
        return None
    return CentralPlan(plan.means, multipliers)
