"""How good a solver's point is, from its policy and its multipliers alone, whatever status came with it.

The multipliers only give a lower bound to measure the policy against. Nothing here changes the policy.
"""

from dataclasses import dataclass

import numpy as np

from mcot_cvx.conic.rows import Rows
from mcot_cvx.conic.transport import Figures, Transport
from mcot_cvx.lowering.answer import Answer, relative_gap
from mcot_cvx.lowering.convex.terms import ConvexTerms
from mcot_cvx.model.data import Array

_SMALL_BUDGET = 1e-3  # overspending is measured against the budget, or against this if that is more
_SMALL_VALUE = 1e-3  # a value below this share of epsilon, or of the usual cost, is measured against that


@dataclass(frozen=True, eq=False)
class Candidate:
    """A solver's point, measured. `size` is that of the part of the value that the plan can change."""

    answer: Answer
    figures: Figures
    size: float

    @property
    def error(self) -> float:
        """Infinite if any figure is not finite."""
        is_finite = np.isfinite([self.answer.gap, self.answer.violation, self.size, *self.answer.multipliers]).all()
        return max(self.answer.gap, self.answer.violation) if is_finite else np.inf


@dataclass(frozen=True, eq=False)
class Instance:
    """The problem as the conic compiler holds it. Exactly one of `epsilon` and `kl_budget` is None."""

    transport: Transport
    rows: Rows
    convex: ConvexTerms | None
    epsilon: float | None
    kl_budget: float | None
    usual_cost: float

    @property
    def budget_scale(self) -> float:
        return max(self.kl_budget or 0.0, _SMALL_BUDGET)

    @property
    def steepness(self) -> float:
        """The most that a penalty or a soft row charges for a spread."""
        prices = self.rows.price
        return float(prices[prices < np.inf].max(initial=self.convex.steepness if self.convex else 0.0))

    def violation(self, figures: Figures) -> float:
        violation = self.rows.limits.violation(figures.means, lambda: self.transport.network.magnitudes(figures.flow))
        if self.kl_budget is not None:
            violation = max(violation, (figures.kl - self.kl_budget) / self.budget_scale)
        return violation if self.convex is None else max(violation, self.convex.distance(self.convex_rows(figures)))

    def candidate(self, policy: Array, multipliers: Array, epsilon: float, conjugate: float | None = None) -> Candidate:
        """`epsilon` is the problem's, or the multiplier of its budget. `conjugate` is the penalties', if known."""
        rows, limits, figures = self.rows, self.rows.limits, self.transport.measure(policy)
        multipliers, penalty = np.clip(multipliers, rows.floor, rows.price), limits.soft_penalty(figures.means)
        bound = self._least(self.transport.network.cost, multipliers, epsilon) - epsilon * (self.kl_budget or 0.0)
        bound -= multipliers @ (np.where(rows.is_linear, rows.bounds, 0) + rows.shift)
        if self.convex is not None:
            point, is_convex = self.convex_rows(figures), ~rows.is_linear
            penalty += self.convex.value(point)
            if conjugate is None:
                conjugate = self.convex.conjugate(multipliers[is_convex], point - rows.shift[is_convex])
            bound -= conjugate
        transport = figures.cost + (self.epsilon or 0.0) * figures.kl
        usual = min(self.usual_cost, self.steepness or np.inf)  # if every move is banned, only penalties are left
        least = _SMALL_VALUE * self.epsilon if self.epsilon else min(_SMALL_VALUE * usual, limits.program.least_value)
        size = max(transport + abs(penalty), least)
        gap = relative_gap(limits.program, transport + penalty, bound, self.epsilon or 0.0, penalty)
        if self.epsilon == 0:  # at a vertex, huge multipliers that cancel in the bound can hide in its gap
            misses = np.abs(rows.matrix @ figures.means - rows.shift - rows.bounds) - rows.rounding
            gap = max(gap, np.max(np.abs(multipliers) * misses, initial=0, where=rows.is_hard) / size)
        answer = Answer(
            epsilon=epsilon,
            multipliers=rows.in_user_units(multipliers),
            means=figures.means,
            transport_cost=limits.program.summary.least_cost + figures.cost,
            kl=figures.kl,
            penalty=penalty,
            # The second measure is the stricter where most costs are prohibitive.
            gap=float(np.minimum(np.maximum(gap, abs(transport + penalty - bound) / size), np.finfo(float).max)),
            violation=self.violation(figures),
            kernel=self.transport.network.kernel(policy),
            iterations=0,
        )
        return Candidate(answer, figures, size)

    def proves_infeasible(self, direction: Array, epsilon: float, policy: Array, tol: float) -> bool:
        """Whether every plan misses the hard constraints, combined with these weights, by more than `tol`.

        `epsilon` is the weight of the budget, and `policy` one that comes near to meeting them.
        """
        rows, is_convex = self.rows, ~self.rows.is_linear
        direction = np.where(rows.price == np.inf, np.maximum(direction, rows.floor), 0.0)
        support = direction[rows.is_hard] @ rows.bounds[rows.is_hard] + epsilon * (self.kl_budget or 0.0)
        if self.convex is not None:
            centre = self.convex_rows(self.transport.measure(policy))
            direction[is_convex], more = self.convex.normal(direction[is_convex], centre)
            support += more
        allowance = np.abs(direction) @ (tol + rows.rounding) + epsilon * tol * self.budget_scale
        return bool(self._least(0.0, direction, epsilon) - support > allowance)

    def _least(self, cost: Array | float, multipliers: Array, epsilon: float) -> float:
        """The least of `cost + multipliers · rows + epsilon * kl`, over all policies on all arcs."""
        network = self.transport.network
        return float(
            network.supply @ network.soft_minimum(cost + network.scores(multipliers @ self.rows.matrix), epsilon)
        )

    def convex_rows(self, figures: Figures) -> Array:
        return (self.rows.matrix @ figures.means)[~self.rows.is_linear]
