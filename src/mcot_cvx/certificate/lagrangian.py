"""The primal value of a plan and the dual function of some multipliers, from the declaration alone."""

from collections.abc import Callable, Iterable, Mapping
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from mcot_cvx.certificate.checks import Check, Error, Minimum
from mcot_cvx.certificate.feasibility import FARTHEST, Curved
from mcot_cvx.certificate.moments import Measured, coefficients_of, measure
from mcot_cvx.certificate.statement import Statement
from mcot_cvx.model.constraints import Requirement
from mcot_cvx.model.convex import with_domains
from mcot_cvx.model.data import Array
from mcot_cvx.model.labels import align, shape_of
from mcot_cvx.model.moment_values import constant_term
from mcot_cvx.model.parameters import Values

_SMALL = 1e-3  # of epsilon or of the usual cost: a value counts as no smaller, since zero has no relative error
_FORBIDDING = 1e8  # no amount this large is small: every move is banned, and the unit of the costs stands in
_OF_CARRIED = 1e-8  # of a cost that every path pays at some step: a tolerance of 1e-6 then just covers its rounding
_ARITHMETIC = 4e-15  # the error of the dual function as it is computed here, relative to the size of its terms


class Lagrangian:
    """A plan and some multipliers, evaluated on the declaration. Values count from the least possible cost.

    Multipliers are first moved to where the dual function is finite, so that `bound` always is a bound.
    Convex sets are searched up to `farthest` sizes from the plan's moments.
    """

    def __init__(
        self,
        statement: Statement,
        plan: object,
        multipliers: Mapping[str, Array],
        epsilon: float,
        *,
        with_cost: bool = True,
        farthest: float = FARTHEST,
    ) -> None:
        self.statement, self.plan, self.epsilon, self._farthest = statement, plan, epsilon, farthest
        entries, parameters = statement.declaration.requirements, statement.parameters
        self.multipliers = {e.name: _admissible(e, multipliers.get(e.name), parameters) for e in entries}
        with np.errstate(all="ignore"):
            coefficients = coefficients_of(entries, self.multipliers)
            self.sums = statement.space.sums(statement.means, plan, coefficients, epsilon, with_cost=with_cost)
            self.moments = [measure(entry, self.sums, parameters) for entry in entries]
        self.curved = [Curved(block, {m.entry.name: m for m in self.moments}) for block in statement.blocks]

    @cached_property
    def small_value(self) -> float:
        """An amount that is small beside the costs that matter, even if most cells are banned by a huge one."""
        return max(self._small_cost, _OF_CARRIED * self.sums.carried_cost)

    @property
    def _small_cost(self) -> float:
        if self.statement.epsilon:
            return _SMALL * self.statement.epsilon
        amounts = [_SMALL * m.entry.price * float(m.sizes.max()) for m in self.moments]
        if len(moves := self.sums.next_best[self.sums.next_best < np.inf]):
            amounts += [_SMALL * self.sums.usual_cost, np.sort(moves)[len(moves) // 4], moves.min() / _SMALL]
        least = float(min((amount for amount in amounts if 0 < amount < np.inf), default=_SMALL))
        return least if least < _FORBIDDING else 1.0

    @cached_property
    def soft_penalty(self) -> float:
        return sum(float(m.payment.sum()) for m in self.moments)

    @property
    def linear_value(self) -> float:
        """The value without the convex penalties."""
        return self.sums.extra_cost + (self.statement.epsilon or 0.0) * self.sums.kl + self.soft_penalty

    @cached_property
    def _penalties(self) -> list[tuple[Minimum, float]]:
        return [part.penalty(self._conditioning) for part in self.curved]

    @cached_property
    def curved_penalty(self) -> Minimum:
        return _total(found for found, _ in self._penalties)

    @cached_property
    def penalty_noise(self) -> float:
        """How much more the penalties and soft constraints can be, at moments that differ by their rounding."""
        soft = (
            m.entry.price * m.rounding[m.distance > -m.rounding].sum() for m in self.moments if m.entry.price < np.inf
        )
        return sum(noise for _, noise in self._penalties) + float(sum(soft))

    @property
    def value(self) -> float:
        return self.linear_value + self.curved_penalty.upper

    @cached_property
    def least_penalty(self) -> Minimum:
        """The part of the convex penalties that no plan can avoid, such as a constant in one."""
        return _total(part.least_penalty(self._conditioning) for part in self.curved)

    @cached_property
    def curved_floor(self) -> Minimum:
        """The least that `penalty(m) - multipliers · (m - values)` can be within the convex sets."""
        return _total(part.floor(self.multipliers, self._conditioning, self._farthest) for part in self.curved)

    @cached_property
    def dual(self) -> Minimum:
        """Where the dual function lies, but for the `arithmetic_error`. Nothing is known of it if it overflows."""
        linear = self.sums.soft_minimum - (self.epsilon * budget if (budget := self.statement.kl_budget) else 0.0)
        linear += self.weighted(lambda m: m.bases if m.entry.function is None else m.bases - m.values, np.positive)
        floor = self.curved_floor
        return Minimum(linear + floor.lower, linear + floor.upper) if np.isfinite(linear) else Minimum()

    @property
    def bound(self) -> float:
        """No feasible plan has a lower value."""
        return self.dual.lower

    @cached_property
    def arithmetic_error(self) -> float:
        """The error that float64 may have left in the dual function. It grows with the multipliers."""
        return _ARITHMETIC * (self.weighted(lambda m: m.terms) + (self.epsilon if self.epsilon < np.inf else 0.0))

    def weighted(self, field: Callable[[Measured], Array], change: Callable[[Array], Array] = np.abs) -> float:
        """The sum of `change(multiplier) * field`. A member with no bound has the value -inf, and the multiplier 0."""
        with np.errstate(all="ignore"):
            pairs = ((self.multipliers[m.entry.name], field(m)) for m in self.moments)
            return sum(float(change(weights[weights != 0]) @ values[weights != 0]) for weights, values in pairs)

    @cached_property
    def _conditioning(self) -> float:
        """About the size of the value. It tells small minimisations when to stop, and is no tolerance."""
        return float(np.fmax(self.small_value, min(self.linear_value, self.weighted(lambda m: m.sizes) or np.inf)))


def shaped(entry: Requirement, multipliers: Array | None) -> Array:
    """Zeros for a constraint that the solution does not know: any multipliers give a valid bound."""
    shape = (len(entry.sides), *shape_of(entry.indexes))
    return np.zeros(shape) if multipliers is None or np.shape(multipliers) != shape else np.asarray(multipliers)


def _admissible(entry: Requirement, multipliers: Array | None, parameters: Values) -> Array:
    has_bound = np.isfinite([constant_term(side, parameters) for side in entry.sides])
    lowest = 0.0 if entry.kind == "inequality" else -entry.price
    return np.where(has_bound, np.clip(np.nan_to_num(shaped(entry, multipliers)), lowest, entry.price), 0.0)


def _total(parts: Iterable[Minimum]) -> Minimum:
    lower, upper = 0.0, 0.0
    for part in parts:
        if part.lower == np.inf:  # an empty set, whatever the others are
            return part
        lower, upper = lower + part.lower, upper + part.upper
    return Minimum(float(lower), float(upper))


def farkas_check(statement: Statement, certificate: Mapping[str, ArrayLike], method: str) -> Check:
    """The figure is the most slack that any plan has on the combination, over its size. It must be negative.

    A convex set that no plan's moments can reach, such as one whose rules contradict each other, is proof by itself.
    """
    hard = tuple(
        entry
        for entry in with_domains(statement.declaration.requirements)
        if entry.name in certificate and entry.kind != "penalty" and entry.price == np.inf
    )
    multipliers = {entry.name: _by_side(entry, certificate[entry.name], statement.parameters) for entry in hard}
    epsilon = 0.0 if statement.kl_budget is None else max(float(np.asarray(certificate.get("kl_budget", 0.0))), 0.0)
    proof = Lagrangian(statement.restricted_to(hard), None, multipliers, epsilon, with_cost=False, farthest=np.inf)
    names = [repr(entry.name) for entry in hard] + (["the KL budget"] if epsilon else [])
    detail, why = (
        f"combines {', '.join(names) or 'nothing'}",
        "the constraints conflict by too little to show in float64",
    )
    size = proof.weighted(lambda m: m.largest_sizes) + (epsilon if epsilon < np.inf else 0.0)
    noise = proof.arithmetic_error + proof.weighted(lambda m: m.rounding)
    if proof.bound == np.inf:
        most, least, detail = -1.0, -1.0, f"no plan's moments meet the rules of {', '.join(names)}"
    elif size > 0:
        most, least = (noise - proof.dual.lower) / size, (-noise - proof.dual.upper) / size
    else:
        most, least = np.inf, np.inf if proof.dual.upper < np.inf else 0.0
    if not proof.dual.upper - proof.dual.lower <= noise and proof.curved:
        why = "a small cone programme, for the convex sets, was not solved accurately enough"
    return Error(most, most, least, detail, why, is_always_shown=True).check(method, "proof of infeasibility", 0.0)


def _by_side(entry: Requirement, signed: ArrayLike, parameters: Values) -> Array:
    weights = np.asarray(align(signed, entry.indexes, f"The certificate of {entry.title}"), dtype=float)
    if len(entry.sides) == 1:
        return weights[None]
    # In abs(m) <= b a negative b is impossible whatever m is, which takes both sides to show.
    is_empty = sum(constant_term(side, parameters) for side in entry.sides) > 0
    return np.where(is_empty, np.abs(weights).max() or 1.0, np.maximum([weights, -weights], 0))
