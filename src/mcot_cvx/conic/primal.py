"""The primal in CVXPY: the transport's flows, tied to the constraint rows."""

from collections.abc import Callable

import cvxpy as cp
import numpy as np

from mcot_cvx.conic.flows import Flows, Scaling
from mcot_cvx.conic.rows import Rows
from mcot_cvx.conic.transport import Transport
from mcot_cvx.lowering.program import Limits
from mcot_cvx.model.convex import state
from mcot_cvx.model.data import Array

# Maps the scaled rows of convex sets and penalties to their objective and constraints.
Inline = Callable[[cp.Expression], tuple[cp.Expression, list[cp.Constraint]]]


def to_cvxpy(limits: Limits, *, epsilon: float | None, kl_budget: float | None) -> cp.Problem:
    """The primal in the user's units, so that its optimal value is the problem's."""
    rows, program = Rows.of(limits), limits.program
    flows = Flows(Transport(program), rows.matrix, Scaling(), has_cones=epsilon != 0)

    def inline(scaled: cp.Expression) -> tuple[cp.Expression, list[cp.Constraint]]:
        stated = state([entry for entry in program.declaration.requirements if entry.function is not None])
        scale, bounds = rows.scale[~rows.is_linear], rows.bounds[~rows.is_linear]
        return stated.penalty, [*stated.rules, stated.moments / scale == scaled - bounds]

    primal = Primal(flows, rows, None if rows.is_linear.all() else inline)
    objective = flows.cost + primal.penalty + program.summary.least_cost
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

    def __init__(self, flows: Flows, rows: Rows, inline: Inline | None, misses: cp.Expression | float = 0) -> None:
        self._flows, self._rows, self.penalty = flows, rows, cp.Constant(0)
        self._rules: list[cp.Constraint] = []
        self._ties: list[tuple[Array, cp.Constraint]] = []  # each constraint, after the rows that it stands for
        self._budget: tuple[cp.Constraint, float] | None = None
        if not len(rows):
            return
        sides, is_soft = flows.rows - misses - rows.shift, rows.price < np.inf
        for kind in (rows.is_equality, rows.is_linear & ~rows.is_equality):
            for chosen in (np.flatnonzero(kind & ~is_soft), np.flatnonzero(kind & is_soft)):
                if len(chosen):
                    self._tie_linear(chosen, sides[chosen] - rows.bounds[chosen])
        if inline is not None:
            chosen = np.flatnonzero(~rows.is_linear)
            moments = cp.Variable(len(chosen), name="scaled moments")
            penalty, self._rules = inline(moments)
            self.penalty += penalty
            self._ties.append((chosen, sides[chosen] - moments == 0))

    def _tie_linear(self, chosen: Array, difference: cp.Expression) -> None:
        rows, is_equality = self._rows, self._rows.is_equality[chosen[0]]
        difference, price = cp.multiply(rows.weights[chosen], difference), (rows.price / rows.weights)[chosen]
        if rows.price[chosen[0]] < np.inf:
            for sign in (1, -1) if is_equality else (1,):
                excess = cp.Variable(len(chosen), nonneg=True)
                self.penalty, difference = self.penalty + price @ excess, difference - sign * excess
        self._ties.append((chosen, difference == 0 if is_equality else difference <= 0))

    def limit_divergence(self, excess: cp.Expression, weight: float, size: float = 1.0) -> None:
        """Require `weight * excess <= 0`, where `size * excess` is the divergence less its budget."""
        self._budget = weight * excess <= 0, weight / size

    def minimising(self, objective: cp.Expression) -> cp.Problem:
        ties = [tie for _, tie in self._ties] + ([] if self._budget is None else [self._budget[0]])
        return cp.Problem(cp.Minimize(objective), [*self._flows.constraints, *self._rules, *ties])

    def budget_multiplier(self) -> float:
        return 0.0 if self._budget is None else self._budget[1] * max(float(np.sum(self._budget[0].dual_value)), 0.0)

    def multipliers(self) -> Array:
        multipliers = np.zeros(len(self._rows))
        for chosen, tie in self._ties:
            multipliers[chosen] = tie.dual_value
        return multipliers * self._rows.weights
