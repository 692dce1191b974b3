"""Judging a solver's iterate by the plan and the multipliers alone, whatever status came with it."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from mcot_cvx.conic.rows import Rows
from mcot_cvx.conic.transport import Figures, Transport
from mcot_cvx.lowering.answer import Answer, relative_gap
from mcot_cvx.lowering.convex.terms import ConvexTerms
from mcot_cvx.model.data import Array

_SMALL_BUDGET = 1e-3  # overspending is measured against the budget, or against this if that is more


@dataclass(frozen=True, eq=False)
class Bound:
    """Multipliers, the lower bound on the value that they prove, and the plan that is optimal at their prices."""

    multipliers: Array
    epsilon: float  # the problem's, or the budget's multiplier
    value: float
    response: Array


@dataclass(frozen=True, eq=False)
class Verdict:
    answer: Answer
    plan: Array
    size: float  # of the part of the value that the plan can change

    @property
    def error(self) -> float:
        return float(np.nan_to_num(np.max([self.answer.gap, self.answer.violation]), nan=np.inf))


@dataclass(frozen=True, eq=False)
class Judge:
    """One problem, and the plain arithmetic that says how good an answer to it is."""

    transport: Transport
    rows: Rows
    convex: ConvexTerms | None
    epsilon: float | None
    kl_budget: float | None
    usual_cost: float

    @property
    def budget_scale(self) -> float:
        return max(self.kl_budget or 0.0, _SMALL_BUDGET)

    def moments(self, figures: Figures) -> Array:
        return self.rows.matrix @ figures.means - self.rows.shift

    def bound(self, multipliers: Array, epsilon: float, near: Array | None = None) -> Bound:
        """`near` is a plan close to the optimum, by default the response to these multipliers."""
        rows = self.rows
        multipliers = np.clip(multipliers, rows.floor, rows.price)
        value, response = self.transport.respond(rows.matrix.T @ multipliers, epsilon)
        value -= multipliers @ (np.where(rows.is_linear, rows.bounds, 0) + rows.shift)
        if self.convex is not None:
            centre = self.moments(self.transport.measure(response if near is None else near))
            value -= self.convex.conjugate(multipliers[~rows.is_linear], centre[~rows.is_linear])
        return Bound(multipliers, epsilon, float(value) - epsilon * (self.kl_budget or 0.0), response)

    def verdict(self, plan: Array, bound: Bound) -> Verdict:
        rows, limits, figures = self.rows, self.rows.limits, self.transport.measure(plan)
        penalty = limits.soft_penalty(figures.means)
        violation = limits.violation(figures.means, partial(self.transport.magnitudes, plan))
        if self.kl_budget is not None:
            violation = max(violation, (figures.kl - self.kl_budget) / self.budget_scale)
        if self.convex is not None:
            point = (rows.matrix @ figures.means)[~rows.is_linear]
            violation, penalty = max(violation, self.convex.distance(point)), penalty + self.convex.value(point)
        transport = figures.cost + (self.epsilon or 0.0) * figures.kl
        size = max(transport + abs(penalty), 1e-3 * (self.epsilon or self.usual_cost))
        gap = relative_gap(limits.program, transport + penalty, bound.value, self.epsilon or 0.0, penalty)
        answer = Answer(
            epsilon=bound.epsilon,
            multipliers=rows.in_user_units(bound.multipliers),
            means=figures.means,
            transport_cost=limits.program.summary.least_cost + figures.cost,
            kl=figures.kl,
            penalty=penalty,
            # The second measure is the stricter where most costs are prohibitive.
            gap=min(max(gap, abs(transport + penalty - bound.value) / size), np.finfo(float).max),
            violation=violation,
            kernel=self.transport.kernel(plan),
            iterations=0,
        )
        return Verdict(answer, plan, size)

    def unsettled(self, verdict: Verdict, bound: Bound) -> float:
        """The error, with slack under a multiplier counted in logits: on light rows it hardly shows in the gap."""
        rows, slack = self.rows, self.rows.bounds + self.rows.shift - self.rows.matrix @ verdict.answer.means
        squares = rows.matrix.power(2) @ rows.limits.program.summary.magnitudes[1]
        unearned = np.minimum(slack, bound.multipliers * squares / bound.epsilon)[rows.is_hard & ~rows.is_equality]
        return max(verdict.error, float(unearned.max(initial=0)))

    def refutes(self, direction: Array, epsilon: float, plan: Array, tol: float) -> bool:
        """Whether every plan misses the hard constraints, combined with these weights, by more than `tol`.

        `epsilon` is the weight of the budget, and `plan` one that comes near to meeting them.
        """
        rows, is_convex = self.rows, ~self.rows.is_linear
        direction = np.where(rows.price == np.inf, np.maximum(direction, rows.floor), 0.0)
        reach = direction[rows.is_hard] @ rows.bounds[rows.is_hard] + epsilon * (self.kl_budget or 0.0)
        if self.convex is not None:
            centre = self.moments(self.transport.measure(plan))[is_convex]
            direction[is_convex], more = self.convex.normal(direction[is_convex], centre)
            reach += more
        allowance = np.abs(direction) @ (tol + rows.limits.rounding[rows.live] / rows.scale)
        shortfall = self.transport.least_score(rows.matrix.T @ direction, epsilon) - reach
        return bool(shortfall > allowance + epsilon * tol * self.budget_scale)
