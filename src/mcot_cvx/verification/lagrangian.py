"""The primal value of a plan and the dual function of some multipliers, from the declaration alone."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mcot_cvx.model.data import Array
from mcot_cvx.model.declaration import Declaration, Requirement
from mcot_cvx.model.labels import shape_of
from mcot_cvx.model.moment_values import constant_term, means_in
from mcot_cvx.model.space import part
from mcot_cvx.problem import declaration_of
from mcot_cvx.verification.moments import ROUNDING, coefficients_of, measure
from mcot_cvx.verification.sums import Space


@dataclass(frozen=True, eq=False)
class Statement:
    """A problem with its Parameters' values filled in. Exactly one of `epsilon` and `kl_budget` is None."""

    declaration: Declaration
    parameters: Mapping[str, Any]
    epsilon: float | None
    kl_budget: float | None

    @classmethod
    def of(cls, problem: Any, parameters: Mapping[Any, Any] | None = None) -> "Statement":
        declaration = declaration_of(problem)
        return cls(declaration, declaration.parameter_values(parameters), problem.epsilon, problem.kl_budget)

    def restricted_to(self, requirements: tuple[Requirement, ...]) -> "Statement":
        return replace(self, declaration=replace(self.declaration, requirements=requirements))

    @cached_property
    def space(self) -> Space:
        return part(self.declaration.choice.space, "certificate")(self.declaration)


class Lagrangian:
    """A plan and some multipliers, evaluated on the declaration. Values count from the least possible cost.

    Multipliers are first moved to where the dual function is finite, so that `bound` always is a bound.
    """

    def __init__(
        self, statement: Statement, plan: Any, multipliers: Mapping[str, Array], epsilon: float, with_cost: bool = True
    ) -> None:
        self.statement, self.plan, self.epsilon = statement, plan, epsilon
        entries, parameters = statement.declaration.requirements, statement.parameters
        self.multipliers = {
            entry.name: _admissible(entry, multipliers.get(entry.name), parameters) for entry in entries
        }
        means = means_in(*(side for entry in entries for side in entry.sides))
        coefficients = coefficients_of(entries, self.multipliers)
        self.sums = statement.space.sums(means, plan, coefficients, epsilon, with_cost=with_cost)
        self.moments = [measure(entry, self.sums, parameters) for entry in entries]

    @cached_property
    def curved(self) -> Any:
        """The convex sets and penalties, if there are any. A linear problem is certified without CVXPY."""
        if not (moments := [found for found in self.moments if found.entry.function is not None]):
            return None
        from mcot_cvx.verification.convex import Curved

        return Curved(moments)

    @cached_property
    def nearest(self) -> Array:
        """The point of the convex sets, and of the penalties' domains, that is nearest to the plan's moments."""
        return self.curved.nearest(self.curved.values)

    @cached_property
    def soft_penalty(self) -> float:
        return sum(float(m.entry.price * m.excess.sum()) for m in self.moments if m.entry.price < np.inf)

    @cached_property
    def curved_penalty(self) -> float:
        return 0.0 if self.curved is None else self.curved.penalty(self.nearest, self._linear_scale)

    @property
    def penalty(self) -> float:
        return self.soft_penalty + self.curved_penalty

    @property
    def value(self) -> float:
        return self.sums.extra_cost + (self.statement.epsilon or 0.0) * self.sums.kl + self.penalty

    @property
    def _linear_scale(self) -> float:
        sums, epsilon = self.sums, self.statement.epsilon or 0.0
        parts = sums.extra_cost + epsilon * abs(sums.kl) + self.soft_penalty
        return max(parts, 1e-3 * (epsilon or sums.usual_cost or 1.0))

    @cached_property
    def scale(self) -> float:
        """The part of the value that the plan can change, or a small share of the usual cost if that is nil."""
        # A penalty counts only as far as its slope can move it, which leaves out any constant in it.
        curved = (m for m in self.moments if m.entry.function is not None)
        movable = sum(float((np.abs(self.multipliers[m.entry.name]) * m.widths).sum()) for m in curved)
        return self._linear_scale + float(np.fmin(abs(self.curved_penalty), movable))

    @cached_property
    def rounding(self) -> float:
        """The error that float64 leaves in the duality gap."""
        priced = sum(float((np.abs(self.multipliers[m.entry.name]) * m.rounding).sum()) for m in self.moments)
        return (
            priced
            + ROUNDING * float(np.nan_to_num(abs(self.penalty)))
            + (ROUNDING * self.epsilon if self.epsilon < np.inf else 0.0)
        )

    @cached_property
    def curved_floor(self) -> float:
        """The least that `penalty(m) - multipliers · (m - values)` can be within the convex sets."""
        return 0.0 if self.curved is None else self.curved.floor(self.multipliers, self.nearest, self.scale)

    @cached_property
    def bound(self) -> float:
        """The dual function: no feasible plan has a lower value."""
        bound = self.sums.soft_minimum + self.curved_floor
        for found in self.moments:
            rest = found.bases if found.entry.function is None else found.bases - found.values
            bound += _dot(self.multipliers[found.entry.name], rest)
        return bound - (self.epsilon * budget if (budget := self.statement.kl_budget) else 0.0)


def shaped(entry: Requirement, multipliers: Array | None) -> Array:
    """Zeros for a constraint that the solution does not know: any multipliers give a valid bound."""
    shape = (len(entry.sides), *shape_of(entry.indexes))
    return np.zeros(shape) if multipliers is None or np.shape(multipliers) != shape else np.asarray(multipliers)


def _admissible(entry: Requirement, multipliers: Array | None, parameters: Mapping[str, Any]) -> Array:
    has_bound = np.isfinite([constant_term(side, parameters) for side in entry.sides])
    lowest = 0.0 if entry.kind == "inequality" else -entry.price
    return np.where(has_bound, np.clip(np.nan_to_num(shaped(entry, multipliers)), lowest, entry.price), 0.0)


def _dot(multipliers: Array, values: Array) -> float:
    """A member with no bound has the value -inf and the multiplier 0."""
    return float(multipliers[multipliers != 0] @ values[multipliers != 0])
