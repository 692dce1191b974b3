"""The proof that a plan is optimal: it is feasible, and its multipliers bound every other plan from below."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from mcot_cvx.model.data import Array
from mcot_cvx.model.declaration import Requirement
from mcot_cvx.model.labels import member_text, size_of
from mcot_cvx.results.solution import record_of
from mcot_cvx.verification.lagrangian import Lagrangian, Statement, shaped
from mcot_cvx.verification.moments import ROUNDING
from mcot_cvx.verification.report import Check

_SMALL_KL = 1e-3  # a divergence has no units, and errors in a smaller one are measured against this
_MARGINAL_TOL = 1e-9  # rows are normalised, not iterated on, so they need not wait for a solver's tolerance


class Certificate(Lagrangian):
    """The checks of one solution."""

    def __init__(self, statement: Statement, solution: Any, tol: float) -> None:
        epsilon = max(solution.epsilon, 0.0) if statement.epsilon is None else statement.epsilon
        super().__init__(statement, statement.space.plan_of(solution), record_of(solution).multipliers, epsilon)
        self.solution, self.tol = solution, tol

    @property
    def unit(self) -> float:
        """What errors in the gap are measured against."""
        return self.scale + self.rounding / self.tol

    @property
    def value_unit(self) -> float:
        """The same for a whole value, which carries the rounding of the least cost too."""
        return self.unit + ROUNDING * self.sums.least_cost_size / self.tol

    def checks(self, method: str) -> list[Check]:
        sums, least = self.sums, self.sums.least_cost
        rows = [
            Check(method, "marginal", sums.marginal_error, min(self.tol, _MARGINAL_TOL)),
            Check(method, "support", sums.stray_mass, 0.0),
        ]
        with np.errstate(all="ignore"):
            gap = abs(self.value - self.bound) / self.unit
            found = [*self._feasibility(), *self._reported(), *self._multipliers()]
        found.append(("duality gap", gap, f"value {least + self.value:.9g}, bound {least + self.bound:.9g}"))
        return rows + [Check(method, name, float(figure), self.tol, detail) for name, figure, detail in found]

    def _feasibility(self) -> Iterator[tuple[str, float, str]]:
        outside = {} if self.curved is None else self.curved.by_name(np.abs(self.curved.values - self.nearest))
        for moments in self.moments:
            entry = moments.entry
            if entry.price == np.inf:
                excess = outside.get(entry.name, moments.excess).reshape(moments.values.shape)
                figure, member, where = _worst(entry, moments.relative(excess, self.tol))
                title = f"domain of {entry.title}" if entry.kind == "penalty" else entry.title
                yield title, figure, "" if figure <= self.tol else f"off by {excess.flat[member]:.3g}{where}"
        if (budget := self.statement.kl_budget) is not None:
            excess = np.maximum(self.sums.kl - budget, 0)
            yield "KL budget", excess / max(budget, _SMALL_KL), f"{self.sums.kl:.9g} of {budget:.9g}"

    def _reported(self) -> Iterator[tuple[str, float, str]]:
        solution, sums, errors = self.solution, self.sums, []
        for moments in self.moments:
            told = np.reshape(
                [np.asarray(solution.evaluate(side)) for side in moments.entry.sides], moments.sizes.shape
            )
            error = np.where(told == moments.values, 0, np.abs(told - moments.values))
            unit = moments.sizes + (moments.rounding + moments.running) / self.tol
            errors.append(_named(moments.entry, error / unit))
        yield self._largest("reported moments", errors)
        figures = [
            ("value", solution.value, sums.least_cost + self.value, self.value_unit),
            ("cost", solution.transport_cost, sums.least_cost + sums.extra_cost, self.value_unit),
            ("KL", solution.kl, sums.kl, max(sums.kl, _SMALL_KL)),
        ]
        if solution.penalty or self.penalty:
            figures.append(("penalty", solution.penalty, self.penalty, self.unit))
        for name, reported, found, unit in figures:
            figure = abs(reported - found) / unit
            yield f"reported {name}", figure, "" if figure <= self.tol else f"{reported:.12g}, but is {found:.12g}"

    def _multipliers(self) -> Iterator[tuple[str, float, str]]:
        signs, slack = [], []
        for moments in self.moments:
            entry = moments.entry
            used = self.multipliers[entry.name]
            given = shaped(entry, record_of(self.solution).multipliers.get(entry.name))
            signs.append(_named(entry, np.abs(given - used) * moments.sizes / self.unit))
            if entry.function is None:
                paid = entry.price * moments.excess if entry.price < np.inf else 0.0
                slack.append(_named(entry, np.abs(paid - np.where(used != 0, used * moments.values, 0)) / self.unit))
        if self.curved is not None:
            slack.append((abs(self.curved_penalty - self.curved_floor) / self.unit, "the convex sets and penalties"))
        if (budget := self.statement.kl_budget) is not None:
            signs.append((np.maximum(-self.solution.epsilon, 0) * max(budget, _SMALL_KL) / self.unit, "the KL budget"))
            if budget and self.epsilon:
                slack.append((self.epsilon * abs(budget - self.sums.kl) / self.unit, "the KL budget"))
        yield self._largest("multiplier signs", signs)
        yield self._largest("complementary slackness", slack)

    def _largest(self, name: str, errors: list[tuple[float, str]]) -> tuple[str, float, str]:
        figure, where = errors[int(np.argmax([error for error, _ in errors]))] if errors else (0.0, "")
        return name, figure, "" if figure <= self.tol else f"worst in {where}"


def _worst(entry: Requirement, errors: Array) -> tuple[float, int, str]:
    member = int(np.argmax(errors))  # a NaN counts as the largest
    return float(errors.flat[member]), member, member_text(entry.indexes, member % size_of(entry.indexes))


def _named(entry: Requirement, errors: Array) -> tuple[float, str]:
    figure, _, where = _worst(entry, errors)
    return figure, entry.title + where
