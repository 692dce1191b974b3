"""The primal in CVXPY: the transport's flows, tied to the constraint rows.

minimise    cost + epsilon * kl + price · excess + h(v)
subject to  rows <= bounds + excess, or ==    for the linear rows; only a soft one has an excess
            rows == v                         for the rows of the convex terms `h`
            kl <= kl_budget                   in place of the term in epsilon
"""

from collections.abc import Callable

import cvxpy as cp
import numpy as np

from mcot_cvx.conic.flows import Flows
from mcot_cvx.conic.instance import ConicRows
from mcot_cvx.conic.transport import Transport
from mcot_cvx.lowering.convex.terms import convex_entries
from mcot_cvx.lowering.program import Limits
from mcot_cvx.model.convex import state
from mcot_cvx.model.data import Array

# Maps `v` to the objective and the constraints of the convex terms.
Inline = Callable[[cp.Expression], tuple[cp.Expression, list[cp.Constraint]]]


def to_cvxpy(limits: Limits, *, epsilon: float | None, kl_budget: float | None) -> cp.Problem:
    """The primal in the user's units, so that its optimal value is the problem's."""
    rows = ConicRows.of(limits)
    flows = Flows(Transport(limits.program), rows.matrix, has_cones=epsilon != 0)
    is_convex = ~rows.is_linear

    def inline(scaled: cp.Expression) -> tuple[cp.Expression, list[cp.Constraint]]:
        stated = state(convex_entries(limits))
        tie = stated.moments / rows.scale[is_convex] == scaled - rows.bounds[is_convex]
        return stated.penalty, [*stated.rules, tie]

    primal = Primal(flows, rows, inline if is_convex.any() else None)
    objective = flows.cost + primal.penalty + limits.program.summary.least_cost
    if kl_budget is not None:
        primal.limit_divergence(flows.divergence() - kl_budget, flows.weight)
    elif epsilon:
        objective += epsilon * flows.divergence()
    if limits.is_hopeless():
        flows.constraints.append(cp.Constant(1) <= 0)
    return primal.minimising(objective)


class Primal:
    """The constraints on some flows, with the handles that give the multipliers after a solve.

    Parameters
    ----------
    misses
        What the rows may be off by.

    Attributes
    ----------
    penalty
        Of the soft rows and the convex functions.
    """

    def __init__(self, flows: Flows, rows: ConicRows, inline: Inline | None, misses: cp.Expression | float = 0) -> None:
        self.penalty = cp.Constant(0)
        self._flows = flows
        self._rows = rows
        self._rules: list[cp.Constraint] = []
        self._ties: list[tuple[Array, cp.Constraint]] = []  # each constraint, after the rows that it stands for
        self._budget: cp.Constraint | None = None
        self._budget_factor = 0.0  # by which its constraint was multiplied
        if not len(rows):
            return
        sides = flows.rows - misses - rows.shift
        for is_equality in (True, False):
            for is_soft in (False, True):
                self._tie_linear(sides, is_equality, is_soft)
        if inline is not None:
            chosen = np.flatnonzero(~rows.is_linear)
            moments = cp.Variable(len(chosen), name="scaled moments")
            penalty, self._rules = inline(moments)
            self.penalty += penalty
            self._ties.append((chosen, sides[chosen] - moments == 0))

    def _tie_linear(self, sides: cp.Expression, is_equality: bool, is_soft: bool) -> None:
        """One constraint for all the linear rows of one kind."""
        rows = self._rows
        is_chosen = rows.is_linear & (rows.is_equality == is_equality) & ((rows.price < np.inf) == is_soft)
        chosen = np.flatnonzero(is_chosen)
        if not len(chosen):
            return
        difference = cp.multiply(rows.weights[chosen], sides[chosen] - rows.bounds[chosen])
        if is_soft:
            price = rows.price[chosen] / rows.weights[chosen]
            for sign in (1, -1) if is_equality else (1,):
                excess = cp.Variable(len(chosen), nonneg=True)
                self.penalty += price @ excess
                difference -= sign * excess
        self._ties.append((chosen, difference == 0 if is_equality else difference <= 0))

    def limit_divergence(self, excess: cp.Expression, weight: float, size: float = 1.0) -> None:
        """Require `weight * excess <= 0`, where `size * excess` is the divergence less its budget."""
        self._budget = weight * excess <= 0
        self._budget_factor = weight / size

    def minimising(self, objective: cp.Expression) -> cp.Problem:
        constraints = [*self._flows.constraints, *self._rules, *(tie for _, tie in self._ties)]
        if self._budget is not None:
            constraints.append(self._budget)
        return cp.Problem(cp.Minimize(objective), constraints)

    def budget_multiplier(self) -> float:
        if self._budget is None:
            return 0.0
        return self._budget_factor * max(float(np.sum(self._budget.dual_value)), 0.0)

    def multipliers(self) -> Array:
        multipliers = np.zeros(len(self._rows))
        for chosen, tie in self._ties:
            multipliers[chosen] = tie.dual_value
        return multipliers * self._rows.weights
