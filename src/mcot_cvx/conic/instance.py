"""The problem as the conic method holds it, and how good a solver's point is, whatever status came with it.

A policy is measured by its own value and violation. Any multipliers `u` give a lower bound on the optimal value,

    min over all policies of [cost + u · rows + epsilon * kl]  -  u · bounds  -  h*(u)  -  epsilon * kl_budget,

where `h*` is the conjugate of the convex terms. The gap is the distance to that bound. Nothing here changes the policy.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mcot_cvx.conic.transport import FlowFigures, Transport
from mcot_cvx.lowering.answer import Answer, relative_gap
from mcot_cvx.lowering.convex.terms import ConvexTerms
from mcot_cvx.lowering.rows import ScaledRows
from mcot_cvx.model.data import Array

_FAR = 100  # spreads; no plan comes near a bound that is further away
_SMALL_ROW = 1e-2  # a row that is held to a smaller share of its scale is scaled anew
_SMALL_BUDGET = 1e-3  # overspending is measured against the budget, or against this if that is more
_SMALL_VALUE = 1e-3  # a value below this share of epsilon, or of the usual cost, is measured against that


@dataclass(frozen=True, eq=False)
class ConicRows(ScaledRows):
    """The scaled rows, with what changes between attempts. A left side is `matrix[r] @ means - shift[r]`."""

    moved: Array | float = 0.0  # in the user's units. Zero, unless the rows can be met only to within the tolerance
    most_price: float = np.inf  # if finite, hard linear rows are soft at this price

    @cached_property
    def shift(self) -> Array:
        return self.moved / self.scale

    @cached_property
    def price(self) -> Array:
        price = super().price
        return np.where(self.is_linear & (price == np.inf), self.most_price, price)

    @cached_property
    def is_hard(self) -> Array:
        return self.is_linear & (self.price == np.inf)

    @cached_property
    def weights(self) -> Array:
        """Factors that keep a far bound, such as 1e15 written for none, from setting the solver's tolerances."""
        return 1 / np.where(self.is_linear, np.maximum(np.abs(self.bounds) / _FAR, 1), 1)

    def refitted(self, magnitudes: Array) -> "ConicRows":
        """With a smaller scale for the rows whose spread comes from cells that a plan avoids."""
        sizes = self.sizes(magnitudes)
        return replace(self, scale=self.scale * np.where(sizes < _SMALL_ROW, sizes, 1.0))


@dataclass(frozen=True, eq=False)
class MeasuredPoint:
    """A solver's point, measured. `size` is that of the part of the value that the plan can change."""

    answer: Answer
    figures: FlowFigures
    size: float

    @property
    def error(self) -> float:
        """The larger of the gap and the violation. Infinite if any figure is not finite."""
        answer = self.answer
        if not np.isfinite([answer.gap, answer.violation, self.size, *answer.multipliers]).all():
            return np.inf
        return max(answer.gap, answer.violation)


@dataclass(frozen=True, eq=False)
class Instance:
    """Exactly one of `epsilon` and `kl_budget` is None. `usual_cost` is a first guess at the optimal value."""

    transport: Transport
    rows: ConicRows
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
        of_penalties = self.convex.steepness if self.convex else 0.0
        return float(prices[prices < np.inf].max(initial=of_penalties))

    def convex_rows(self, figures: FlowFigures) -> Array:
        """The argument of the convex terms."""
        return (self.rows.matrix @ figures.means)[~self.rows.is_linear]

    def violation(self, figures: FlowFigures) -> float:
        violation = self.rows.limits.violation(figures.means, lambda: self.transport.network.magnitudes(figures.flow))
        if self.kl_budget is not None:
            violation = max(violation, (figures.kl - self.kl_budget) / self.budget_scale)
        if self.convex is not None:
            violation = max(violation, self.convex.distance(self.convex_rows(figures)))
        return violation

    def measure(
        self, policy: Array, multipliers: Array, epsilon: float, conjugate: float | None = None
    ) -> MeasuredPoint:
        """`epsilon` is the problem's, or the multiplier of its budget. `conjugate` is the penalties', if known."""
        rows = self.rows
        program = rows.limits.program
        figures = self.transport.measure(policy)
        multipliers = np.clip(multipliers, rows.floor, rows.price)

        penalty = rows.limits.soft_penalty(figures.means)
        bound = self._least(self.transport.network.cost, multipliers, epsilon) - epsilon * (self.kl_budget or 0.0)
        bound -= multipliers @ (np.where(rows.is_linear, rows.bounds, 0) + rows.shift)
        if self.convex is not None:
            point = self.convex_rows(figures)
            penalty += self.convex.value(point)
            if conjugate is None:
                conjugate = self.convex.conjugate(multipliers[~rows.is_linear], point - rows.shift[~rows.is_linear])
            bound -= conjugate

        transport = figures.cost + (self.epsilon or 0.0) * figures.kl
        value = transport + penalty
        size = max(transport + abs(penalty), self._least_size)
        gaps = [
            relative_gap(program, value, bound, self.epsilon or 0.0, penalty),
            abs(value - bound) / size,  # the stricter where most costs are prohibitive
        ]
        if self.epsilon == 0:  # at a vertex, huge multipliers that cancel in the bound can hide in its gap
            misses = np.abs(rows.matrix @ figures.means - rows.shift - rows.bounds) - rows.rounding
            gaps.append(np.max(np.abs(multipliers) * misses, initial=0, where=rows.is_hard) / size)
        answer = Answer(
            epsilon=epsilon,
            multipliers=rows.in_user_units(multipliers),
            means=figures.means,
            transport_cost=program.summary.least_cost + figures.cost,
            kl=figures.kl,
            penalty=penalty,
            gap=float(np.minimum(np.max(gaps), np.finfo(float).max)),
            violation=self.violation(figures),
            kernel=self.transport.network.kernel(policy),
            iterations=0,
        )
        return MeasuredPoint(answer, figures, size)

    def proves_infeasible(self, direction: Array, epsilon: float, policy: Array, tol: float) -> bool:
        """Whether every plan misses the hard constraints, combined with these weights, by more than `tol`.

        This is Farkas's lemma. `epsilon` is the weight of the budget, and `policy` one that comes near to meeting them.
        """
        rows = self.rows
        direction = np.where(rows.price == np.inf, np.maximum(direction, rows.floor), 0.0)
        support = direction[rows.is_hard] @ rows.bounds[rows.is_hard] + epsilon * (self.kl_budget or 0.0)
        if self.convex is not None:
            centre = self.convex_rows(self.transport.measure(policy))
            normal, of_sets = self.convex.normal(direction[~rows.is_linear], centre)
            direction[~rows.is_linear] = normal
            support += of_sets
        allowance = np.abs(direction) @ (tol + rows.rounding) + epsilon * tol * self.budget_scale
        return bool(self._least(0.0, direction, epsilon) - support > allowance)

    @property
    def _least_size(self) -> float:
        """The error of a smaller value is measured against this."""
        if self.epsilon:
            return _SMALL_VALUE * self.epsilon
        usual = min(self.usual_cost, self.steepness or np.inf)  # if every move is banned, only penalties are left
        return min(_SMALL_VALUE * usual, self.rows.limits.program.least_value)

    def _least(self, cost: Array | float, multipliers: Array, epsilon: float) -> float:
        """The least of `cost + multipliers · rows + epsilon * kl`, over all policies on all arcs."""
        network = self.transport.network
        scores = cost + network.scores(multipliers @ self.rows.matrix)
        return float(network.supply @ network.soft_minimum(scores, epsilon))
