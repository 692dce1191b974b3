"""`solution.parts`, held against the plan and the multipliers that are proved for the whole Joint.

A part is the Problem that the user declared, at the Joint's multipliers over the part's share. It reports that
problem's own figures, and its rows answer to its own multipliers and to the shared ones. Nothing is summed again.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property

import numpy as np

from mcot_cvx.certificate.checks import Check
from mcot_cvx.certificate.lagrangian import Lagrangian
from mcot_cvx.certificate.moments import Measured, measure
from mcot_cvx.certificate.optimality import Certificate, PricedMeans
from mcot_cvx.certificate.statement import ConstantTerms
from mcot_cvx.certificate.sums import key_of
from mcot_cvx.model.constraints import Requirement
from mcot_cvx.model.labels import shape_of
from mcot_cvx.model.moment_values import means_in
from mcot_cvx.model.parts import qualified

_GRAVITY = ("proved", "could not tell", "refuted")


class PartCertificate(Certificate):
    """It has the part's figures and readings. Its own dual function bounds nothing, as it lacks the shared terms."""

    def __init__(self, whole: Certificate, name: str) -> None:
        statement = whole.statement.parts[name]
        self._whole = whole
        self._name = name
        self._share = whole.statement.shares[name]
        self.solution = whole.solution.parts[name]
        self.tol = whole.tol
        multipliers = {
            entry.name: whole.given_multipliers[qualified(name, entry.name)] / self._share
            for entry in statement.declaration.requirements
        }
        plan = whole.plan[name]  # type: ignore[index]
        Lagrangian.__init__(self, statement, plan, multipliers, whole.epsilon, sums=whole.sums.parts[name])

    @cached_property
    def priced_means(self) -> PricedMeans:
        priced = self._whole.priced_means
        return [(mean, coefficient / self._share) for mean, coefficient in priced if mean.part == self._name]

    @cached_property
    def unit(self) -> float:
        return min(self._with_rounding(self._plan_size), self._whole.unit / self._share)

    @property
    def _shown_moments(self) -> list[Measured]:
        """Its own constraints' and, one by one, its means in the shared ones."""
        seen = {key_of(mean) for mean in self.statement.means}
        moments = list(self.moments)
        for entry in self._whole.statement.declaration.requirements:
            for mean in means_in(*entry.sides):
                if mean.part == self._name and key_of(mean) not in seen:
                    seen.add(key_of(mean))
                    zeros = np.zeros((1, *shape_of(mean.indexes)))
                    alone = Requirement(entry.name, entry.kind, (mean,))
                    moments.append(measure(alone, self.sums, ConstantTerms(zeros, zeros)))
        return moments


def part_checks(certificate: Certificate, method: str) -> list[Check]:
    """Of the figures that the parts report. A Problem has none."""
    return over_parts(certificate, lambda part: (e.check(method, name, part.tol) for name, e in part.reported()))


def over_parts(certificate: Certificate, checks_of: Callable[[Certificate], Iterable[Check]]) -> list[Check]:
    """One row for each kind of check, however many parts there are: that of the part which does worst in it."""
    by_name: dict[str, list[Check]] = {}
    for name in certificate.statement.parts:
        with np.errstate(all="ignore"):
            checks = list(checks_of(PartCertificate(certificate, name)))
        for check in checks:
            detail = "" if check.outcome == "proved" else f"in part {name!r}: {check.detail}".strip(": ")
            by_name.setdefault(check.name, []).append(replace(check, name=f"parts: {check.name}", detail=detail))
    return [max(checks, key=lambda c: (_GRAVITY.index(c.outcome), c.figure)) for checks in by_name.values()]
