"""Deciding whether rows can hold together and, if not, which constraints are to blame."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from mcot_cvx.dual.gibbs import Tilt
from mcot_cvx.feasibility.question import Finding, Proof, Question
from mcot_cvx.feasibility.rows import Rows
from mcot_cvx.feasibility.search import solve
from mcot_cvx.model.data import Array

# A conflict that the solvers' default tolerance would forgive is named only if there is no clearer one.
_ALLOWANCES = (1e-8, 0.0)
_SMALL_BUDGET = 1e-3


@dataclass(frozen=True, eq=False)
class Conflict:
    """Rows that cannot hold together, within the KL budget if there is one, and the multipliers that prove it."""

    rows: Rows
    multipliers: Array
    kl_budget: float | None = None

    @property
    def owners(self) -> list[int]:
        return self.rows.owners

    def without_idle_constraints(self) -> "Conflict":
        kept = self.rows.belongs_to(self.rows.owner[self.multipliers > 0])
        return replace(self, rows=self.rows.take(kept), multipliers=self.multipliers[kept])

    def is_proved(self) -> bool:
        """Whether every plan has a positive weighted sum of excesses. The rows must be linear."""
        rows, multipliers = self.rows, self.multipliers
        prices, allowed = rows.matrix.T @ multipliers, multipliers @ (rows.bounds + rows.rounding)
        if self.kl_budget is None:
            return bool(rows.plans.least(prices) > allowed)
        return bool(-rows.plans.sums(Tilt(prices, 1.0)).log_partition > allowed + self.kl_budget)

    def tidied(self) -> "Conflict | None":
        """The same proof, checked, with what is only noise in its multipliers set to zero. None if it fails."""
        if self.rows.is_convex.any():  # the search has checked it against the sets' support function
            return self
        weights = self.multipliers * self.rows.spread
        for noise in (1e-4, 1e-7, 0.0):
            kept = np.where(weights > noise * weights.max(initial=0), self.multipliers, 0.0)
            if (conflict := replace(self, multipliers=kept)).is_proved():
                return conflict
        return None


def decide(rows: Rows, allowance: float, thorough: bool = False) -> Conflict | Finding:
    """A conflict, or else a plan that meets the rows to this share of their sizes.

    A `thorough` search goes on to the best proof, which usually involves the fewest rows.
    """
    is_broken = rows.is_constant & (-rows.bounds > rows.rounding)
    if is_broken.any():
        is_broken &= rows.owner == rows.owner[is_broken.argmax()]
        return Conflict(rows, is_broken.astype(float)).without_idle_constraints()

    def is_refuted(finding: Finding) -> bool:
        return finding.refutes(0.5 * max(allowance, finding.accuracy))

    def is_enough(finding: Finding) -> bool:
        return finding.holds(allowance) or (is_refuted(finding) and (not thorough or finding.is_optimal(1e-7)))

    finding = solve(Question.shared(rows, np.zeros(len(rows), dtype=int), rows.spread), is_enough)
    if not is_refuted(finding):
        return finding
    conflict = Conflict(rows, finding.proof.multipliers)
    tidied = conflict.tidied() or conflict
    is_as_clear = tidied is conflict or finding.refutes(0.5 * allowance, _proof(rows, tidied.multipliers))
    return (tidied if is_as_clear else conflict).without_idle_constraints()


def _proof(rows: Rows, multipliers: Array) -> Proof:
    return Proof(multipliers, rows.plans.least(rows.matrix.T @ multipliers) - float(multipliers @ rows.bounds))


def nearest_plan(rows: Rows, start: Array | None = None) -> Finding:
    """The plan of least divergence that meets rows which can be met."""
    return solve(Question.strict(rows), start=None if rows.is_convex.any() else start)


def overspends(finding: Finding, kl_budget: float, allowance: float = 0.0) -> bool:
    noise = finding.multipliers @ finding.question.rows.rounding + 0.1 * finding.accuracy * finding.kl + 1e-14
    return bool(finding.least_kl - kl_budget > allowance * max(kl_budget, _SMALL_BUDGET) + noise)


def widened(finding: Finding) -> Rows:
    """The rows of a finding, loosened by the errors of its plan so that they can truly be met."""
    return finding.question.rows.loosened(np.maximum(finding.excess, 0))


def find_conflict(rows: Rows, kl_budget: float | None) -> Conflict | Rows:
    """An irreducible conflict or, if there is none, the rows made exactly feasible.

    The budget is blamed only if the constraints can be met without it.
    """
    for allowance in _ALLOWANCES:
        verdict = decide(rows, allowance, thorough=len(rows.owners) > 3)
        if isinstance(verdict, Conflict):
            return _irreducible(verdict, lambda part, allowance=allowance: decide(part, allowance))  # type: ignore[misc]
        feasible = verdict
    rows = widened(feasible)
    if kl_budget is None:
        return rows
    nearest = nearest_plan(rows)
    for allowance in _ALLOWANCES:

        def judge(finding: Finding, allowance: float = allowance) -> Conflict | Finding:
            if not overspends(finding, kl_budget, allowance):
                return finding
            return Conflict(finding.question.rows, finding.multipliers, kl_budget).without_idle_constraints()

        if isinstance(verdict := judge(nearest), Conflict):
            return _irreducible(verdict, lambda part: judge(nearest_plan(part)))
    return rows


def _irreducible(conflict: Conflict, judge: Callable[[Rows], Conflict | Finding]) -> Conflict:
    """Leave out each constraint in turn, for good if the rest still conflict."""
    for owner in reversed(conflict.owners):
        rest = conflict.rows.owner != owner
        if not rest.all() and (rest.any() or conflict.kl_budget is not None):
            verdict = judge(conflict.rows.take(rest))
            conflict = verdict if isinstance(verdict, Conflict) else conflict
    return conflict
