"""The primal value `P` of a plan, the dual function `D` of some multipliers, and Farkas's proof of infeasibility.

Let row `i` have weight `w_i`, and let the multipliers `λ` add `s_ij` to the cost of its choice `j`. Then

    P = E[cost] + epsilon * KL + soft constraints + convex penalties,
    D = sum_i w_i softmin_i + λ · m_0 + min over u in C of (h(u) - λ · u),
    softmin_i = -epsilon log sum_j q_ij exp(-(cost_ij + s_ij) / epsilon),

where `m_0` is the part of the moments that no plan changes. For a linear constraint the last minimum is 0, provided
that `λ >= 0` for an inequality and `|λ| <= price` for a soft constraint. Under a KL budget, epsilon is one more
multiplier, and `D` has the further term `-epsilon * budget`.

Without the cost and the penalties every feasible plan has `P = 0`. So `D > 0` then proves that there is none, which
is Farkas's lemma.
"""

from collections.abc import Callable, Iterable, Mapping
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from mcot_cvx.certificate.checks import Check, Error, Minimum
from mcot_cvx.certificate.feasibility import FARTHEST, MeasuredBlock
from mcot_cvx.certificate.moments import Measured, coefficients_of, measure
from mcot_cvx.certificate.statement import Statement
from mcot_cvx.certificate.sums import PlanSums
from mcot_cvx.model.constraints import Requirement
from mcot_cvx.model.convex import with_domains
from mcot_cvx.model.data import Array
from mcot_cvx.model.labels import align, shape_of

_SMALL = 1e-3  # of epsilon or of the usual cost: a value counts as no smaller, since zero has no relative error
_FORBIDDING = 1e8  # no amount this large is small: every move is banned, and the unit of the costs stands in
_OF_CARRIED = 1e-8  # of a cost that every path pays at some step: a tolerance of 1e-6 then just covers its rounding
_ARITHMETIC = 4e-15  # the error of the dual function as it is computed here, relative to the size of its terms


class Lagrangian:
    """A plan and some multipliers, evaluated on the declaration. Values count from the least possible cost.

    Multipliers are first moved to where the dual function is finite, so that `bound` always is a bound.
    Convex sets are searched up to `farthest` sizes from the plan's moments. `sums` saves the pass, if it was made.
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
        sums: PlanSums | None = None,
    ) -> None:
        entries = statement.declaration.requirements
        constants = statement.constants
        self.statement = statement
        self.plan = plan
        self.epsilon = epsilon
        self._farthest = farthest
        self.given_multipliers = {entry.name: _shaped(entry, multipliers.get(entry.name)) for entry in entries}
        self.multipliers = {
            entry.name: _admissible(entry, self.given_multipliers[entry.name], constants[entry.name].values)
            for entry in entries
        }
        with np.errstate(all="ignore"):
            if sums is None:
                coefficients = coefficients_of(entries, self.multipliers)
                sums = statement.space.sums(statement.means, plan, coefficients, epsilon, with_cost=with_cost)
            self.sums = sums
            self.moments = [measure(entry, self.sums, constants[entry.name]) for entry in entries]
        by_name = {moment.entry.name: moment for moment in self.moments}
        self.convex_blocks = [MeasuredBlock(block, by_name) for block in statement.blocks]

    # The primal value

    @property
    def value(self) -> float:
        return self.linear_value + self.convex_penalty.upper

    @property
    def linear_value(self) -> float:
        """The value without the convex penalties."""
        return self.sums.extra_cost + (self.statement.epsilon or 0.0) * self.sums.kl + self.soft_penalty

    @cached_property
    def soft_penalty(self) -> float:
        return sum(float(moment.payment.sum()) for moment in self._soft_moments)

    @cached_property
    def convex_penalty(self) -> Minimum:
        return _total(found for found, _ in self._penalties)

    @cached_property
    def least_penalty(self) -> Minimum:
        """The part of the convex penalties that no plan can avoid, such as a constant in one."""
        return _total(part.least_penalty(self._value_scale) for part in self.convex_blocks)

    @cached_property
    def penalty_noise(self) -> float:
        """How much more the penalties and soft constraints can be, at moments that differ by their rounding."""
        total = sum(noise for _, noise in self._penalties)
        for moment in self._soft_moments:
            may_be_paid = moment.distance > -moment.rounding
            total += moment.entry.price * moment.rounding[may_be_paid].sum()
        return float(total)

    @property
    def _soft_moments(self) -> list[Measured]:
        return [moment for moment in self.moments if moment.entry.price < np.inf]

    @cached_property
    def _penalties(self) -> list[tuple[Minimum, float]]:
        return [part.penalty(self._value_scale) for part in self.convex_blocks]

    # The dual function

    @property
    def bound(self) -> float:
        """No feasible plan has a lower value."""
        return self.dual.lower

    @cached_property
    def dual(self) -> Minimum:
        """Where the dual function lies, but for the `arithmetic_error`. Nothing is known of it if it overflows."""
        linear = self.sums.soft_minimum
        if self.statement.kl_budget:
            linear -= self.epsilon * self.statement.kl_budget
        linear += self.weighted(_fixed_part, np.positive)
        if not np.isfinite(linear):
            return Minimum()
        return Minimum(linear + self.convex_floor.lower, linear + self.convex_floor.upper)

    @cached_property
    def convex_floor(self) -> Minimum:
        """The least that `h(u) - λ · (u - m)` can be within the convex sets, where `m` are the plan's moments."""
        return _total(part.floor(self.multipliers, self._value_scale, self._farthest) for part in self.convex_blocks)

    @cached_property
    def arithmetic_error(self) -> float:
        """The error that float64 may have left in the dual function. It grows with the multipliers."""
        return _ARITHMETIC * (self.weighted(lambda moment: moment.terms) + finite_or_zero(self.epsilon))

    @cached_property
    def declared_rounding(self) -> float:
        """How much the rounding of the declared numbers can change the dual function."""
        return self.weighted(lambda moment: moment.rounding)

    def weighted(self, field: Callable[[Measured], Array], change: Callable[[Array], Array] = np.abs) -> float:
        """The sum of `change(multiplier) * field`. A member with no bound has the value -inf, and the multiplier 0."""
        total = 0.0
        with np.errstate(all="ignore"):
            for moment in self.moments:
                multipliers = self.multipliers[moment.entry.name]
                is_priced = multipliers != 0
                total += float(change(multipliers[is_priced]) @ field(moment)[is_priced])
        return total

    # Scales

    @cached_property
    def small_value(self) -> float:
        """An amount that is small beside the costs that matter, even if most cells are banned by a huge one."""
        return max(self._small_cost(), _OF_CARRIED * self.sums.carried_cost)

    def _small_cost(self) -> float:
        if self.statement.epsilon:
            return _SMALL * self.statement.epsilon
        amounts = [_SMALL * moment.entry.price * float(moment.sizes.max()) for moment in self._soft_moments]
        moves = np.sort(self.sums.next_best[self.sums.next_best < np.inf])
        if len(moves):
            amounts += [_SMALL * self.sums.usual_cost, moves[len(moves) // 4], moves[0] / _SMALL]
        least = float(min((amount for amount in amounts if 0 < amount < np.inf), default=_SMALL))
        return least if least < _FORBIDDING else 1.0

    @cached_property
    def _value_scale(self) -> float:
        """About the size of the value. It tells small minimisations when to stop, and is no tolerance."""
        priced = self.weighted(lambda moment: moment.sizes) or np.inf
        return float(np.fmax(self.small_value, min(self.linear_value, priced)))


def finite_or_zero(amount: float) -> float:
    """Of an amount that is never -inf."""
    return amount if amount < np.inf else 0.0


def _fixed_part(moment: Measured) -> Array:
    """`m_0`. The floor of a convex term counts from the plan's moments, so those are taken off here."""
    return moment.bases if moment.entry.function is None else moment.bases - moment.values


def _shaped(entry: Requirement, multipliers: Array | None) -> Array:
    """Zeros for a constraint that the solution does not know: any multipliers give a valid bound."""
    shape = (len(entry.sides), *shape_of(entry.indexes))
    if multipliers is None or np.shape(multipliers) != shape:
        return np.zeros(shape)
    return np.asarray(multipliers)


def _admissible(entry: Requirement, multipliers: Array, constants: Array) -> Array:
    lowest = 0.0 if entry.kind == "inequality" else -entry.price
    return np.where(np.isfinite(constants), np.nan_to_num(multipliers).clip(lowest, entry.price), 0.0)


def _total(parts: Iterable[Minimum]) -> Minimum:
    lower = 0.0
    upper = 0.0
    for part in parts:
        if part.lower == np.inf:  # an empty set, whatever the others are
            return part
        lower += part.lower
        upper += part.upper
    return Minimum(float(lower), float(upper))


def farkas_check(statement: Statement, certificate: Mapping[str, ArrayLike], method: str) -> Check:
    """Whether `D > 0` at the multipliers of an `InfeasibleError`. The figure is `-D` over the size of its terms.

    A convex set that no plan's moments can reach, such as one whose rules contradict each other, is proof by itself.
    """
    if not certificate and statement.negative_parts:
        detail = "a ratio's row can be met by a denominator of zero, so no multipliers prove it"
        return Check(method, "proof of infeasibility", np.inf, 0.0, detail, is_decided=False)
    hard = tuple(
        entry
        for entry in with_domains(statement.declaration.requirements)
        if entry.name in certificate and entry.kind != "penalty" and entry.price == np.inf
    )
    statement = statement.restricted_to(hard)
    multipliers = {entry.name: _by_side(statement, entry, certificate[entry.name]) for entry in hard}
    names = [repr(entry.name) for entry in hard]
    epsilon = 0.0
    if statement.kl_budget is not None:
        epsilon = max(float(np.asarray(certificate.get("kl_budget", 0.0))), 0.0)
    if epsilon:
        names.append("the KL budget")

    proof = Lagrangian(statement, None, multipliers, epsilon, with_cost=False, farthest=np.inf)
    dual = proof.dual
    size = proof.weighted(lambda moment: moment.largest_sizes) + finite_or_zero(epsilon)
    noise = proof.arithmetic_error + proof.declared_rounding
    detail = f"combines {', '.join(names) or 'nothing'}"
    if dual.lower == np.inf:
        most = least = -1.0
        detail = f"no plan's moments meet the rules of {', '.join(names)}"
    elif size > 0:
        most = (noise - dual.lower) / size
        least = (-noise - dual.upper) / size
    else:
        most = np.inf
        least = np.inf if dual.upper < np.inf else 0.0

    why = "the constraints conflict by too little to show in float64"
    if proof.convex_blocks and not dual.upper - dual.lower <= noise:
        why = "a small cone programme, for the convex sets, was not solved accurately enough"
    return Error(most, most, least, detail, why, is_always_shown=True).check(method, "proof of infeasibility", 0.0)


def _by_side(statement: Statement, entry: Requirement, signed: ArrayLike) -> Array:
    """From one signed multiplier a member to one for each side of `abs(m) <= b`."""
    weights = np.asarray(align(signed, entry.indexes, f"The certificate of {entry.title}"), dtype=float)
    if len(entry.sides) == 1:
        return weights[None]
    # A negative b is impossible whatever m is, which takes both sides to show.
    is_empty = statement.constants[entry.name].values.sum(axis=0) > 0
    return np.where(is_empty, np.abs(weights).max() or 1.0, np.maximum([weights, -weights], 0))
