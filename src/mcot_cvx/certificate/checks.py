"""Verdicts. A quantity is known only to lie in an interval, so a check has three outcomes.

An error that lies between `least` and `most` is *proved* small if `most <= tol`, and the claim is *refuted* if
`least > tol`. Otherwise the check *could not tell*.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from mcot_cvx.model.data import Array

Outcome: TypeAlias = Literal["proved", "refuted", "could not tell"]

ACCURACY = 1e-9  # of the value's size: a small minimisation stops there, far below what `verify` accepts by default


@dataclass(frozen=True)
class Check:
    """One row of a report. It passes if it is decided and `figure <= tolerance`, which NaN never is.

    Attributes
    ----------
    method
        Whose answer was checked: "dual", "conic", or "both" where they are held against each other.
    name
        What was checked.
    figure, tolerance
        An error, relative to the size of the quantity, and the most that is accepted. None for a check that was
        not run.
    detail
        Where the error is, or why the check was skipped or could not tell.
    is_decided
        False if the figure is too uncertain to prove or to refute anything.
    """

    method: str
    name: str
    figure: float | None
    tolerance: float
    detail: str = ""
    is_decided: bool = True

    @property
    def outcome(self) -> Outcome:
        """Whether the check is "proved" or "refuted". A skipped one "could not tell", as does an undecided one."""
        if self.figure is None or not self.is_decided:
            return "could not tell"
        return "proved" if self.figure <= self.tolerance else "refuted"

    @property
    def verdict(self) -> Literal["ok", "FAILED", "skipped"]:
        """A check that was run and did not prove its claim has "FAILED", whichever its `outcome`."""
        if self.figure is None:
            return "skipped"
        return "ok" if self.outcome == "proved" else "FAILED"


class Error(NamedTuple):
    """A relative error as it was measured, and the most and the least that it can really be."""

    figure: float
    most: float
    least: float
    detail: str = ""
    why: str = ""  # what keeps `most` and `least` apart
    is_always_shown: bool = False  # the detail is of interest even if the check passes

    @classmethod
    def exact(cls, figure: float, detail: str = "", is_always_shown: bool = False) -> "Error":
        return cls(figure, figure, figure, detail, "", is_always_shown)

    @classmethod
    def worst(cls, errors: Sequence["Error"]) -> "Error":
        """A NaN counts as the worst."""
        if not errors:
            return cls.exact(0.0)
        worst = errors[int(np.argmax([error.most for error in errors]))]
        return worst._replace(least=float(np.max([error.least for error in errors])))

    def check(self, method: str, name: str, tol: float) -> Check:
        if self.most <= tol:
            return Check(method, name, float(self.figure), tol, self.detail if self.is_always_shown else "")
        if self.least <= tol:
            detail = f"{self.detail}: {self.why}" if self.detail else self.why
            return Check(method, name, float(self.figure), tol, detail, is_decided=False)
        return Check(method, name, float(np.maximum(self.figure, self.least)), tol, self.detail)


class Minimum(NamedTuple):
    """The least value lies between `lower` and `upper`. By default nothing is known."""

    lower: float = -np.inf
    upper: float = np.inf
    point: Array | None = None  # where `upper` is attained
