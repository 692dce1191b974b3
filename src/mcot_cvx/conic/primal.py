"""The primal in CVXPY: a transport's variables, tied to the constraint rows."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from mcot_cvx.conic.cells import CellTransport
from mcot_cvx.conic.rows import Rows
from mcot_cvx.conic.transport import Terms, Transport
from mcot_cvx.lowering.program import Limits, Program
from mcot_cvx.model.data import Array

# Maps the scaled rows of convex sets and penalties to their objective and constraints.
Inline = Callable[[Any], tuple[Any, list[Any]]]


def transport_of(program: Program) -> Transport:
    return CellTransport(program)


def to_cvxpy(limits: Limits, *, epsilon: float | None, kl_budget: float | None) -> Any:
    """The primal in the user's units, so that its optimal value is the problem's."""
    rows = Rows.of(limits)
    terms = transport_of(limits.program).formulate(rows.matrix, epsilon, whole=True)
    primal = Primal.of(terms, rows, kl_budget, None)
    constraints = [*primal.constraints, *([cp.Constant(1) <= 0] if limits.is_hopeless() else [])]
    return cp.Problem(cp.Minimize(primal.objective + limits.program.summary.least_cost), constraints)


@dataclass(frozen=True, eq=False)
class Primal:
    """An objective and its constraints, with the handles that give the multipliers after a solve."""

    objective: Any
    constraints: list[Any]
    ties: list[tuple[Array, Any]]  # which rows each constraint prices
    budget: Any
    rows: Rows

    @classmethod
    def of(cls, terms: Terms, rows: Rows, kl_budget: float | None, inline: Inline | None) -> "Primal":
        objective, constraints, ties = terms.objective, list(terms.constraints), []
        is_soft = rows.price < np.inf
        for kind in (rows.is_equality, rows.is_linear & ~rows.is_equality):
            for chosen in (np.flatnonzero(kind & ~is_soft), np.flatnonzero(kind & is_soft)):
                if not len(chosen):
                    continue
                difference, is_equality = terms.rows[chosen] - rows.bounds[chosen], rows.is_equality[chosen[0]]
                if is_soft[chosen[0]]:
                    for sign in (1, -1) if is_equality else (1,):
                        excess = cp.Variable(len(chosen), nonneg=True)
                        objective, difference = objective + rows.price[chosen] @ excess, difference - sign * excess
                ties.append((chosen, difference == 0 if is_equality else difference <= 0))
        if inline is not None:
            chosen = np.flatnonzero(~rows.is_linear)
            moments = cp.Variable(len(chosen), name="moments")
            penalty, rules = inline(moments)
            objective, constraints = objective + penalty, constraints + rules
            ties.append((chosen, terms.rows[chosen] - moments == 0))
        budget = None if kl_budget is None else terms.kl <= kl_budget
        constraints += [tie for _, tie in ties] + ([] if budget is None else [budget])
        return cls(objective, constraints, ties, budget, rows)

    def multipliers(self) -> Array:
        multipliers = np.zeros(len(self.rows))
        for chosen, tie in self.ties:
            multipliers[chosen] = tie.dual_value
        return multipliers
