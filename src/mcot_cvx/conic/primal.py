"""The primal in CVXPY: a transport's variables, tied to the constraint rows."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from mcot_cvx.conic.rows import Rows
from mcot_cvx.conic.transport import Terms, transport_of
from mcot_cvx.lowering.program import Limits
from mcot_cvx.model.convex import state
from mcot_cvx.model.data import Array

# Maps the scaled rows of convex sets and penalties to their objective and constraints.
Inline = Callable[[Any], tuple[Any, list[Any]]]


def to_cvxpy(limits: Limits, *, epsilon: float | None, kl_budget: float | None) -> Any:
    """The primal in the user's units, so that its optimal value is the problem's."""
    rows, program = Rows.of(limits), limits.program
    terms = transport_of(program).formulate(rows.matrix, epsilon)

    def inline(scaled: Any) -> tuple[Any, list[Any]]:
        stated = state([entry for entry in program.declaration.requirements if entry.function is not None])
        scale, bounds = rows.scale[~rows.is_linear], rows.bounds[~rows.is_linear]
        return stated.penalty, [*stated.rules, stated.moments / scale == scaled - bounds]

    primal = Primal.of(terms, rows, kl_budget, None if rows.is_linear.all() else inline)
    constraints = [*primal.constraints, *([cp.Constant(1) <= 0] if limits.is_hopeless() else [])]
    return cp.Problem(cp.Minimize(primal.objective + program.summary.least_cost), constraints)


@dataclass(frozen=True, eq=False)
class Primal:
    """An objective and its constraints, with the handles that give the multipliers after a solve."""

    objective: Any
    constraints: list[Any]
    ties: list[tuple[Array, Any]]  # which rows each constraint prices
    budget: Any
    weight: float  # on the budget
    rows: Rows

    @classmethod
    def of(cls, terms: Terms, rows: Rows, kl_budget: float | None, inline: Inline | None, misses: Any = 0) -> "Primal":
        """`misses` is an expression that the rows, and then the budget if there is one, may be off by."""
        objective, constraints, ties = terms.objective, list(terms.constraints), []
        misses = misses + np.zeros(len(rows) + 1)
        is_soft = rows.price < np.inf
        for kind in (rows.is_equality, rows.is_linear & ~rows.is_equality):
            for chosen in (np.flatnonzero(kind & ~is_soft), np.flatnonzero(kind & is_soft)):
                if not len(chosen):
                    continue
                difference = terms.rows[chosen] - misses[chosen] - (rows.bounds + rows.shift)[chosen]
                is_equality = rows.is_equality[chosen[0]]
                if is_soft[chosen[0]]:
                    for sign in (1, -1) if is_equality else (1,):
                        excess = cp.Variable(len(chosen), nonneg=True)
                        objective, difference = objective + rows.price[chosen] @ excess, difference - sign * excess
                difference = cp.multiply(rows.weights[chosen], difference)
                ties.append((chosen, difference == 0 if is_equality else difference <= 0))
        if inline is not None:
            chosen = np.flatnonzero(~rows.is_linear)
            moments = cp.Variable(len(chosen), name="scaled moments")
            penalty, rules = inline(moments)
            objective, constraints = objective + penalty, constraints + rules
            ties.append((chosen, terms.rows[chosen] - misses[chosen] - rows.shift[chosen] - moments == 0))
        budget = None if kl_budget is None else terms.weight * (terms.kl - misses[-1] - kl_budget) <= 0
        constraints += [tie for _, tie in ties] + ([] if budget is None else [budget])
        return cls(objective, constraints, ties, budget, terms.weight, rows)

    def budget_multiplier(self) -> float:
        return 0.0 if self.budget is None else self.weight * max(float(self.budget.dual_value), 0.0)

    def multipliers(self) -> Array:
        multipliers = np.zeros(len(self.rows))
        for chosen, tie in self.ties:
            multipliers[chosen] = tie.dual_value
        return multipliers * self.rows.weights
