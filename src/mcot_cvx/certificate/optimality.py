"""The proof that a plan is optimal: it is feasible, and its multipliers bound every other plan from below.

Every check has two yardsticks. An error is *proved* small against a size that the declaration caps, so no answer
can widen its own tolerance. It is *refuted* only if it is large by the most lenient reading as well. In between,
and wherever rounding or a small minimisation leaves too much open, the check could not tell.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from mcot_cvx.certificate.checks import Check, Error, Minimum
from mcot_cvx.certificate.feasibility import violations
from mcot_cvx.certificate.lagrangian import Lagrangian, shaped
from mcot_cvx.certificate.moments import ROUNDING
from mcot_cvx.certificate.statement import Statement
from mcot_cvx.certificate.views import by_label
from mcot_cvx.model.constraints import Requirement
from mcot_cvx.model.data import Array
from mcot_cvx.model.labels import member_text, size_of
from mcot_cvx.model.parameters import is_equal
from mcot_cvx.results.solution import Solution, record_of

_SMALL_KL = 1e-3  # a divergence has no units, and errors in a smaller one are measured against this
_MARGINAL_TOL = 1e-9  # rows are normalised, not iterated on, so they need not wait for a solver's tolerance
_SENSITIVITY = 100  # the value is excused at most this many times the relative rounding of a declared bound
_COARSEST = 1e-3  # and never more than this share of itself
_OF_A_CONSTANT = 1e-10  # of the penalty that no plan avoids: the most that its moments' rounding may excuse


class Certificate(Lagrangian):
    """The checks of one solution."""

    def __init__(self, statement: Statement, solution: Solution, tol: float) -> None:
        epsilon = max(solution.epsilon, 0.0) if statement.epsilon is None else statement.epsilon
        super().__init__(statement, statement.space.plan_of(solution), record_of(solution).multipliers, epsilon)
        self.solution, self.tol = solution, tol

    @cached_property
    def has_its_parameters(self) -> bool:
        """Whether the solution shows the values of the Parameters that it is checked at."""
        shown = self.solution.parameters
        return all(is_equal(shown.get(name), value) for name, value in self.statement.parameters.items())

    @cached_property
    def given_multipliers(self) -> dict[str, Array]:
        """As the solution has them, before they are moved to where the dual function is finite."""
        given = record_of(self.solution).multipliers
        return {m.entry.name: shaped(m.entry, given.get(m.entry.name)) for m in self.moments}

    @cached_property
    def unit(self) -> float:
        """What an error in the value must be small against: the part of the optimum that a plan can change.

        The dual bound stands in for the optimum, which no multipliers can make it exceed.
        """
        proved = self.bound - self.arithmetic_error - min(self.least_penalty.upper, self.curved_penalty.upper)
        return self._with_rounding(min(proved, self._plan_size))

    @cached_property
    def largest_unit(self) -> float:
        """The same by the plan's own value. It is the yardstick for refuting, never for proving."""
        return max(self._with_rounding(self._plan_size), self.unit)

    @property
    def value_unit(self) -> float:
        """The `unit` of a whole value, which carries the rounding of the least cost too."""
        return self.unit + ROUNDING * self.sums.least_cost_size / self.tol

    @cached_property
    def _plan_size(self) -> float:
        """A constant in a penalty is left out. What it charges for moments that no plan can change is not."""
        penalty = self.curved_penalty.upper if self.curved_penalty.upper < np.inf else 0.0
        varying = penalty - self.least_penalty.lower + self.weighted(lambda m: m.terms * (m.widths == 0))
        return self.linear_value + max(0.0, min(abs(penalty), varying))

    def _with_rounding(self, size: float) -> float:
        """A declared bound with an offset of 1e9, or in float32, fixes the value only so far."""
        size = float(np.fmax(size, self.small_value))
        ratios = [(m.rounding / m.sizes)[(m.widths > 0) & (self.multipliers[m.entry.name] != 0)] for m in self.moments]
        share = min(_SENSITIVITY * max((ratio.max(initial=0) for ratio in ratios), default=0), _COARSEST)
        constant = min(abs(self.least_penalty.upper), abs(self.curved_penalty.upper))
        constant = constant if constant < np.inf else 0.0
        excused = min(share * size, self.weighted(lambda m: m.rounding))
        excused += ROUNDING * constant + min(self.penalty_noise, _OF_A_CONSTANT * constant)
        return size + float(excused) / self.tol

    def checks(self, method: str) -> list[Check]:
        sums = self.sums
        rows = [
            Check(method, "marginal", sums.marginal_error, min(self.tol, _MARGINAL_TOL)),
            Check(method, "support", sums.stray_mass, 0.0),
        ]
        with np.errstate(all="ignore"):
            errors = violations(self.moments, self.curved, self.tol)
            found = [(_title(m.entry), errors[m.entry.name]) for m in self.moments if m.entry.name in errors]
            found += [*self._budget(), *self._reported(), *self._multipliers(), ("duality gap", self._gap())]
        return rows + [error.check(method, name, self.tol) for name, error in found]

    def _budget(self) -> Iterator[tuple[str, Error]]:
        if (budget := self.statement.kl_budget) is not None:
            figure = np.maximum(self.sums.kl - budget, 0) / max(budget, _SMALL_KL)
            yield "KL budget", Error.exact(figure, f"{self.sums.kl:.9g} of {budget:.9g}", is_always_shown=True)

    def _reported(self) -> Iterator[tuple[str, Error]]:
        solution, sums, errors = self.solution, self.sums, []
        written = self.statement.written if self.has_its_parameters else {}
        for m in self.moments:
            sides = written.get(m.entry.name, m.entry.sides)
            told = np.array([by_label(solution.evaluate(side), m.entry.indexes) for side in sides])
            difference = np.where(told == m.values, 0, np.abs(told - m.values))
            errors.append(m.error(difference, self.tol, m.running, f"{m.entry.title} is "))
        yield "reported moments", Error.worst(errors)
        fixed, curved, noise = ROUNDING * sums.least_cost_size / self.tol, self.curved_penalty, self.penalty_noise
        yield "reported value", self._told(solution.value, sums.least_cost + self.linear_value, curved, noise, fixed)
        cost = sums.least_cost + sums.extra_cost
        yield "reported cost", self._told(solution.transport_cost, cost, Minimum(0.0, 0.0), 0.0, fixed)
        figure = abs(solution.kl - sums.kl) / max(sums.kl, _SMALL_KL)
        yield "reported KL", Error.exact(figure, f"{solution.kl:.12g}, but is {sums.kl:.12g}")
        if solution.penalty or self.soft_penalty or curved.upper:
            yield "reported penalty", self._told(solution.penalty, self.soft_penalty, curved, noise, 0.0)
        yield "reported duals", self._duals()

    def _duals(self) -> Error:
        """`duals` must show, under the right labels, the very multipliers that are certified."""
        known = record_of(self.solution).multipliers
        entries = [m.entry for m in self.moments if np.shape(known.get(m.entry.name, ())) == m.sizes.shape]
        duals = self.solution.duals if entries else {}
        errors = []
        for entry in entries:
            certified = self.given_multipliers[entry.name].sum(axis=0)  # `abs(m) <= b` has one for each side
            shown = by_label(duals.get(entry.name), entry.indexes)
            off = np.where(shown == certified, 0.0, np.abs(shown / certified - 1))
            member = int(np.argmax(off))  # a NaN counts as the largest
            where = f"{entry.title}{member_text(entry.indexes, member)}"
            detail = f"{shown.flat[member]:.9g} for {where}, but is {certified.flat[member]:.9g}"
            errors.append(Error.exact(off.flat[member], detail))
        return Error.worst(errors)

    def _told(self, reported: float, linear: float, curved: Minimum, noise: float, fixed: float) -> Error:
        """A reported amount, against `linear + curved`. `fixed` is added to the unit."""
        low, high = linear + curved.lower - reported, linear + curved.upper - reported
        most = np.maximum(abs(low), abs(high)) / (self.unit + fixed)
        least = (np.maximum(low, -high) - noise) / (self.largest_unit + fixed)
        detail = f"{reported:.12g}, but is {linear + curved.upper:.12g}"
        return Error(most, most, least if np.isfinite(reported) else np.inf, detail, self._why(high - low, noise))

    def _multipliers(self) -> Iterator[tuple[str, Error]]:
        signs, slack = [], []
        for m in self.moments:
            entry, used = m.entry, self.multipliers[m.entry.name]
            given = self.given_multipliers[entry.name]
            signs.append(self._by_member(entry, np.abs(given - used) * m.sizes, np.zeros(used.shape)))
            if entry.function is None:
                unpaid = np.abs(m.payment - np.where(used != 0, used * m.values, 0))
                slack.append(
                    self._by_member(
                        entry, unpaid, np.where(used != 0, np.abs(used) * (m.rounding + ROUNDING * m.terms), 0)
                    )
                )
        if self.curved:
            slack.append(self._apart(0.0, self.curved_floor, "worst in the convex sets and penalties"))
        if (budget := self.statement.kl_budget) is not None:
            wrong_sign, where = np.maximum(-self.solution.epsilon, 0) * max(budget, _SMALL_KL), "worst in the KL budget"
            signs.append(self._amount(wrong_sign, 0.0, where))
            if budget and self.epsilon:
                slack.append(self._amount(self.epsilon * abs(budget - self.sums.kl), ROUNDING * self.epsilon, where))
        yield "multiplier signs", Error.worst(signs)
        yield "complementary slackness", Error.worst(slack)

    def _gap(self) -> Error:
        least = self.sums.least_cost
        error = self._apart(
            self.linear_value, self.dual, f"value {least + self.value:.9g}, bound {least + self.bound:.9g}"
        )
        return error._replace(is_always_shown=True)

    def _apart(self, linear: float, dual: Minimum, detail: str) -> Error:
        """How far a value, `linear` and the convex penalties, is from a bound on it."""
        low, high = linear + self.curved_penalty.lower, linear + self.curved_penalty.upper
        gap = abs(high - dual.lower) if high < np.inf else np.inf
        noise = self.arithmetic_error + self.weighted(lambda m: m.rounding) + self.penalty_noise
        least = np.fmax(np.fmax(low - dual.upper, dual.lower - high) - noise, 0) / self.largest_unit
        why = self._why(np.fmax(high - low, dual.upper - dual.lower), noise)
        return Error(gap / self.unit, (gap + self.arithmetic_error) / self.unit, least, detail, why)

    def _by_member(self, entry: Requirement, amounts: Array, noise: Array) -> Error:
        member = int(np.argmax(amounts))  # a NaN counts as the largest
        where = f"worst in {entry.title}{member_text(entry.indexes, member % size_of(entry.indexes))}"
        return self._amount(amounts.flat[member], noise.flat[member], where)

    def _amount(self, amount: float, noise: float, detail: str) -> Error:
        """An error that is in the units of the value."""
        least = 0.0 if noise == np.inf else (amount - noise) / self.largest_unit
        return Error(amount / self.unit, amount / self.unit, least, detail, self._why(0.0, noise))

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


def _title(entry: Requirement) -> str:
    return f"domain of {entry.title}" if entry.kind == "penalty" else entry.title
