"""The proof that a plan is optimal: it is feasible, and the duality gap `P - D` is zero to the tolerance.

With `m` the plan's moments and `T_λ` the best kernel at the multipliers, the gap is a sum of terms that are never
negative for a feasible plan:

    P - D = epsilon * KL(T, T_λ) + (payments - λ · m) + the same for the convex terms and the KL budget.

All but the first are also checked one by one, as *complementary slackness*, so that a failure names its constraint.

An error in the value has two units. It is proved small against `unit`, which the declaration caps, so that no answer
can widen its own tolerance. It is refuted only if it is large against `largest_unit` as well, and beyond what rounding
or a small minimisation leaves open.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import TypeAlias

import numpy as np

from mcot_cvx.certificate.checks import Check, Error, Minimum
from mcot_cvx.certificate.feasibility import violations
from mcot_cvx.certificate.lagrangian import Lagrangian, finite_or_zero
from mcot_cvx.certificate.moments import ROUNDING, Measured, coefficients_of
from mcot_cvx.certificate.ratios import ratio_errors
from mcot_cvx.certificate.statement import Statement
from mcot_cvx.certificate.sums import key_of
from mcot_cvx.certificate.views import by_label
from mcot_cvx.model.constraints import Requirement
from mcot_cvx.model.data import Array
from mcot_cvx.model.labels import member_text, size_of
from mcot_cvx.model.moments import Mean
from mcot_cvx.model.parameters import is_equal
from mcot_cvx.results.solution import Solution, record_of

PricedMeans: TypeAlias = list[tuple[Mean, Array]]  # each distinct mean, with its coefficients

_SMALL_KL = 1e-3  # a divergence has no units, and errors in a smaller one are measured against this
_MARGINAL_TOL = 1e-9  # rows are normalised, not iterated on, so they need not wait for a solver's tolerance
_SENSITIVITY = 100  # the value is excused at most this many times the relative rounding of a declared bound
_COARSEST = 1e-3  # and never more than this share of itself
_OF_A_CONSTANT = 1e-10  # of the penalty that no plan avoids: the most that its moments' rounding may excuse
_IN_BUDGET = "worst in the KL budget"


def feasibility_errors(found: Lagrangian, tol: float) -> Iterator[tuple[str, Error]]:
    """Primal feasibility: each hard constraint, each penalty's domain and the KL budget, under its title."""
    errors = violations(found.moments, found.convex_blocks, tol)
    for entry in found.statement.declaration.requirements:
        if entry.kind == "penalty":
            yield f"domain of {entry.title}", errors[entry.name]
        elif entry.name in errors:
            yield entry.title, errors[entry.name]
    yield from ratio_errors(found.statement, found.moments, found.sums, tol)
    budget = found.statement.kl_budget
    if budget is not None:
        figure = np.maximum(found.sums.kl - budget, 0) / max(budget, _SMALL_KL)
        yield "KL budget", Error.exact(figure, f"{found.sums.kl:.9g} of {budget:.9g}", is_always_shown=True)


class Certificate(Lagrangian):
    """The checks of one solution."""

    def __init__(self, statement: Statement, solution: Solution, tol: float) -> None:
        epsilon = max(solution.epsilon, 0.0) if statement.epsilon is None else statement.epsilon
        super().__init__(statement, statement.space.plan_of(solution), record_of(solution).multipliers, epsilon)
        self.solution = solution
        self.tol = tol

    def checks(self, method: str) -> list[Check]:
        with np.errstate(all="ignore"):
            errors = [
                *feasibility_errors(self, self.tol),
                *self.reported(),
                ("multiplier signs", self._signs()),
                ("complementary slackness", self._slackness()),
                ("duality gap", self._gap()),
            ]
        return [
            Check(method, "marginal", self.sums.marginal_error, min(self.tol, _MARGINAL_TOL)),
            Check(method, "support", self.sums.stray_mass, 0.0),
            *(error.check(method, name, self.tol) for name, error in errors),
        ]

    @cached_property
    def priced_means(self) -> PricedMeans:
        """What a row answers to, at the multipliers as the solution gave them."""
        given = coefficients_of(self.statement.declaration.requirements, self.given_multipliers)
        distinct = {key_of(mean): mean for mean in self.statement.means}
        return [(mean, given[key]) for key, mean in distinct.items() if key in given]

    # Dual feasibility and the gap

    def _signs(self) -> Error:
        """How far the multipliers had to move to where the dual function is finite."""
        errors = []
        for moment in self.moments:
            name = moment.entry.name
            moved = np.abs(self.given_multipliers[name] - self.multipliers[name])
            errors.append(self._worst_member(moment.entry, moved * moment.sizes, np.zeros(moved.shape)))
        budget = self.statement.kl_budget
        if budget is not None:
            moved = np.maximum(-self.solution.epsilon, 0)
            errors.append(self._value_error(moved * max(budget, _SMALL_KL), 0.0, _IN_BUDGET))
        return Error.worst(errors)

    def _slackness(self) -> Error:
        errors = []
        for moment in self.moments:
            if moment.entry.function is not None:
                continue
            multipliers = self.multipliers[moment.entry.name]
            is_priced = multipliers != 0
            charged = np.where(is_priced, multipliers * moment.values, 0)
            noise = np.where(is_priced, np.abs(multipliers) * (moment.rounding + ROUNDING * moment.terms), 0)
            errors.append(self._worst_member(moment.entry, np.abs(moment.payment - charged), noise))
        if self.convex_blocks:
            errors.append(self._gap_error(0.0, self.convex_floor, "worst in the convex sets and penalties"))
        budget = self.statement.kl_budget
        if budget and self.epsilon:
            unused = abs(budget - self.sums.kl)
            errors.append(self._value_error(self.epsilon * unused, ROUNDING * self.epsilon, _IN_BUDGET))
        return Error.worst(errors)

    def _gap(self) -> Error:
        least_cost = self.sums.least_cost
        detail = f"value {least_cost + self.value:.9g}, bound {least_cost + self.bound:.9g}"
        return self._gap_error(self.linear_value, self.dual, detail)._replace(is_always_shown=True)

    # What the solution reports

    @cached_property
    def has_its_parameters(self) -> bool:
        """Whether the solution shows the values of the Parameters that it is checked at."""
        shown = self.solution.parameters
        return all(is_equal(shown.get(name), value) for name, value in self.statement.parameters.items())

    def reported(self) -> Iterator[tuple[str, Error]]:
        solution = self.solution
        sums = self.sums
        convex = self.convex_penalty
        noise = self.penalty_noise
        yield "reported moments", self._reported_moments()

        value = sums.least_cost + self.linear_value
        yield "reported value", self._reported_error(solution.value, value, convex, noise, self._least_cost_unit)
        cost = sums.least_cost + sums.extra_cost
        nothing = Minimum(0.0, 0.0)
        yield "reported cost", self._reported_error(solution.transport_cost, cost, nothing, 0.0, self._least_cost_unit)
        figure = abs(solution.kl - sums.kl) / max(sums.kl, _SMALL_KL)
        yield "reported KL", Error.exact(figure, f"{solution.kl:.12g}, but is {sums.kl:.12g}")
        if solution.penalty or self.soft_penalty or convex.upper:
            yield "reported penalty", self._reported_error(solution.penalty, self.soft_penalty, convex, noise, 0.0)
        yield "reported duals", self._reported_duals()

    @property
    def _shown_moments(self) -> list[Measured]:
        return self.moments

    def _reported_moments(self) -> Error:
        written = self.statement.written if self.has_its_parameters else {}
        errors = []
        for moment in self._shown_moments:
            entry = moment.entry
            sides = written.get(entry.name, entry.sides)
            shown = np.array([by_label(self.solution.evaluate(side), entry.indexes) for side in sides])
            difference = np.where(shown == moment.values, 0, np.abs(shown - moment.values))
            errors.append(moment.error(difference, self.tol, moment.running, f"{entry.title} is "))
        return Error.worst(errors)

    def _reported_duals(self) -> Error:
        """`duals` must show, under the right labels, the very multipliers that are certified."""
        known = record_of(self.solution).multipliers
        shapes = {name: np.shape(multipliers) for name, multipliers in known.items()}
        moments = [moment for moment in self.moments if shapes.get(moment.entry.name) == moment.sizes.shape]
        duals = self.solution.duals if moments else {}
        errors = []
        for moment in moments:
            entry = moment.entry
            certified = self.given_multipliers[entry.name].sum(axis=0)  # `abs(m) <= b` has one for each side
            if moment.denominators is not None:  # a unit of a ratio's bound moves its row by the denominator
                certified = certified * moment.denominators[0]
            shown = by_label(duals.get(entry.name), entry.indexes)
            relative = np.where(shown == certified, 0.0, np.abs(shown / certified - 1))
            member = int(relative.argmax())  # a NaN counts as the largest
            where = f"{entry.title}{member_text(entry.indexes, member)}"
            detail = f"{shown.flat[member]:.9g} for {where}, but is {certified.flat[member]:.9g}"
            errors.append(Error.exact(relative.flat[member], detail))
        return Error.worst(errors)

    # The units of the value

    @cached_property
    def unit(self) -> float:
        """What an error in the value must be small against: the part of the optimum that a plan can change.

        The dual bound stands in for the optimum, which no multipliers can make it exceed.
        """
        unavoidable = min(self.least_penalty.upper, self.convex_penalty.upper)
        proved = self.bound - self.arithmetic_error - unavoidable
        return self._with_rounding(min(proved, self._plan_size))

    @cached_property
    def largest_unit(self) -> float:
        """The same by the plan's own value. It is for refuting, never for proving."""
        return max(self._with_rounding(self._plan_size), self.unit)

    @property
    def value_unit(self) -> float:
        """The `unit` of a whole value, which carries the rounding of the least cost too."""
        return self.unit + self._least_cost_unit

    @property
    def _least_cost_unit(self) -> float:
        return ROUNDING * self.sums.least_cost_size / self.tol

    @cached_property
    def _plan_size(self) -> float:
        """A constant in a penalty is left out. What it charges for moments that no plan can change is not."""
        penalty = finite_or_zero(self.convex_penalty.upper)
        if not penalty:
            return self.linear_value
        immovable = self.weighted(lambda moment: moment.terms * (moment.widths == 0))
        varying = penalty - self.least_penalty.lower + immovable
        return self.linear_value + max(0.0, min(abs(penalty), varying))

    def _with_rounding(self, size: float) -> float:
        """A declared bound with an offset of 1e9, or in float32, fixes the value only so far."""
        size = float(np.fmax(size, self.small_value))
        excused = min(self._excused_share * size, self.declared_rounding)
        constant = finite_or_zero(min(abs(self.least_penalty.upper), abs(self.convex_penalty.upper)))
        excused += ROUNDING * constant + min(self.penalty_noise, _OF_A_CONSTANT * constant)
        return size + float(excused) / self.tol

    @cached_property
    def _excused_share(self) -> float:
        coarsest = 0.0
        for moment in self.moments:
            is_binding = (moment.widths > 0) & (self.multipliers[moment.entry.name] != 0)
            coarsest = max(coarsest, (moment.rounding / moment.sizes)[is_binding].max(initial=0))
        return min(_SENSITIVITY * coarsest, _COARSEST)

    # Errors in those units

    def _value_error(self, amount: float, noise: float, detail: str) -> Error:
        figure = amount / self.unit
        least = 0.0 if noise == np.inf else (amount - noise) / self.largest_unit
        return Error(figure, figure, least, detail, self._why(0.0, noise))

    def _worst_member(self, entry: Requirement, amounts: Array, noise: Array) -> Error:
        member = int(amounts.argmax())  # a NaN counts as the largest
        where = f"worst in {entry.title}{member_text(entry.indexes, member % size_of(entry.indexes))}"
        return self._value_error(amounts.flat[member], noise.flat[member], where)

    def _gap_error(self, linear: float, dual: Minimum, detail: str) -> Error:
        """How far `linear` plus the convex penalties is from a bound on it."""
        low = linear + self.convex_penalty.lower
        high = linear + self.convex_penalty.upper
        gap = abs(high - dual.lower) if high < np.inf else np.inf
        least_gap = np.fmax(low - dual.upper, dual.lower - high)
        noise = self.arithmetic_error + self.declared_rounding + self.penalty_noise
        most = (gap + self.arithmetic_error) / self.unit
        least = np.fmax(least_gap - noise, 0) / self.largest_unit
        why = self._why(np.fmax(high - low, dual.upper - dual.lower), noise)
        return Error(gap / self.unit, most, least, detail, why)

    def _reported_error(self, shown: float, linear: float, convex: Minimum, noise: float, extra_unit: float) -> Error:
        """How far an amount that the solution shows is from `linear + convex`."""
        low = linear + convex.lower - shown
        high = linear + convex.upper - shown
        most = np.maximum(abs(low), abs(high)) / (self.unit + extra_unit)
        least = (np.maximum(low, -high) - noise) / (self.largest_unit + extra_unit)
        if not np.isfinite(shown):
            least = np.inf
        detail = f"{shown:.12g}, but is {linear + convex.upper:.12g}"
        return Error(most, most, least, detail, self._why(high - low, noise))

    def _why(self, spread: float, noise: float) -> str:
        """The reason to give if a check is left undecided."""
        allowed = self.tol * self.unit
        if not noise <= allowed / 2 and not spread > noise:
            return (
                f"at these multipliers and weights float64 leaves an error of {noise:.1e}, and {allowed:.1e} is allowed"
            )
        if not spread <= allowed / 2:
            return "a small cone programme, for the convex sets or penalties, was not solved accurately enough"
        return "the error is too near its tolerance, or the dual bound is too weak to give it a scale"
