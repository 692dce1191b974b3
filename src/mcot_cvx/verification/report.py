"""The outcome of a verification, as data, text and HTML."""

import json
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from html import escape
from typing import Literal, TypedDict

import pandas as pd

from mcot_cvx.certificate.checks import Check, Outcome
from mcot_cvx.errors import InfeasibleError
from mcot_cvx.results.solution import Solution

_COLUMNS = ["method", "check", "figure", "tolerance", "verdict", "detail"]  # of the text; data adds "outcome"
_MOST_SHOWN = 60  # rows; beyond this, the constraints that hold are summed up in one line
_MOST_NAMED = 5  # failed checks, in a summary


class ReportData(TypedDict):
    """A report as plain data."""

    problem: str
    ok: bool
    status: str
    outcome: Outcome
    reason: str
    values: dict[str, float | None]
    checks: list[dict[str, str | float | None]]


@dataclass(frozen=True, eq=False, repr=False)
class Report:
    """What `verify` found. It is true if `ok`, and iterates over its checks.

    Attributes
    ----------
    title
        The problem's size and regularisation.
    checks
        One for each row of the report.
    solutions
        By method, the solutions that were checked.
    infeasibility
        The `InfeasibleError`, with its conflict and relaxation, if a method raised one.
    """

    title: str
    checks: tuple[Check, ...]
    solutions: Mapping[str, Solution] = field(default_factory=dict)
    infeasibility: InfeasibleError | None = None

    @property
    def ok(self) -> bool:
        """Whether an optimum is proved: every check that was run has passed."""
        return not self.failures and any(check.verdict == "ok" for check in self.checks)

    @property
    def failures(self) -> tuple[Check, ...]:
        """The checks that were run and are refuted or could not tell."""
        return tuple(check for check in self.checks if check.verdict == "FAILED")

    @property
    def status(self) -> Literal["verified", "infeasible", "failed"]:
        """It is "infeasible" only if that was proved and no method claimed otherwise."""
        if self.ok:
            return "verified"
        only_infeasible = all(check.name == "feasible" for check in self.failures)
        return "infeasible" if self.infeasibility is not None and only_infeasible and not self.solutions else "failed"

    @property
    def outcome(self) -> Outcome:
        """It is "proved" for a verified optimum or for infeasibility, and "refuted" if any answer is shown wrong."""
        if self.status != "failed":
            return "proved"
        return "refuted" if self._refuted else "could not tell"

    @property
    def reason(self) -> str:
        """The first check behind an outcome other than "proved", in words. Otherwise it is empty."""
        if self.status != "failed":
            return ""
        blamed = self._refuted or [check for check in self.failures if not check.is_decided]
        first = next(iter(blamed), None)
        return "nothing was checked" if first is None else f"{first.method}, {first.name}: {first.detail}".strip(": ")

    @property
    def _refuted(self) -> list[Check]:
        """A proof of infeasibility refutes "feasible", which is no fault unless a plan was returned as well."""
        return [c for c in self.checks if c.outcome == "refuted" and (c.name != "feasible" or self.solutions)]

    def __bool__(self) -> bool:
        return self.ok

    def __iter__(self) -> Iterator[Check]:
        return iter(self.checks)

    def to_frame(self) -> pd.DataFrame:
        """One row per check: method, check, figure, tolerance, verdict, detail and outcome."""
        return pd.DataFrame([_fields(check) for check in self.checks], columns=[*_COLUMNS, "outcome"]).astype(
            {"figure": float}
        )

    def to_dict(self) -> ReportData:
        """Plain data for JSON. A figure that is missing or not finite is None."""
        return {
            "problem": self.title,
            "ok": self.ok,
            "status": self.status,
            "outcome": self.outcome,
            "reason": self.reason,
            "values": {method: _finite(solution.value) for method, solution in self.solutions.items()},
            "checks": [_fields(check) | {"figure": _finite(check.figure)} for check in self.checks],
        }

    def to_json(self, indent: int | None = 2) -> str:
        """`to_dict()` as JSON text.

        Parameters
        ----------
        indent
            As for `json.dumps`.
        """
        return json.dumps(self.to_dict(), indent=indent, allow_nan=False)

    def __repr__(self) -> str:
        rows = [_COLUMNS, *self._shown()]
        widths = [max(len(row[column]) for row in rows) for column in range(len(_COLUMNS))]
        lines = ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        return "\n".join([self.title, *lines, self._summary()])

    def _repr_html_(self) -> str:
        def line(cells: list[str], tag: str) -> str:
            style = "text-align:left" + (";color:#c62828;font-weight:bold" if cells[4].isupper() else "")
            return "<tr>" + "".join(f'<{tag} style="{style}">{escape(cell)}</{tag}>' for cell in cells) + "</tr>"

        body = "".join(line(cells, "td") for cells in self._shown())
        table = f"<table><thead>{line(_COLUMNS, 'th')}</thead><tbody>{body}</tbody></table>"
        return f"<div><p>{escape(self.title)}</p>{table}<p><strong>{escape(self._summary())}</strong></p></div>"

    def _shown(self) -> list[list[str]]:
        checks = self.checks if len(self.checks) <= _MOST_SHOWN else self._condensed()
        return [[c.method, c.name, *_numbers(c), _shown_verdict(c), " ".join(c.detail.split())] for c in checks]

    def _condensed(self) -> list[Check]:
        """With one check for all the constraints that a method's answer meets."""
        checks = list(self.checks)
        for method in dict.fromkeys(check.method for check in checks):
            held = [c for c in checks if c.method == method and c.name.startswith("constraint") and c.verdict == "ok"]
            if len(held) > 1:
                worst = max(check.figure or 0.0 for check in held)
                hidden = {id(check) for check in held}
                checks[checks.index(held[0])] = Check(method, f"{len(held):,} constraints", worst, held[0].tolerance)
                checks = [check for check in checks if id(check) not in hidden]
        return checks

    def _summary(self) -> str:
        run = sum(check.verdict != "skipped" for check in self.checks)
        skipped = f", {len(self.checks) - run} skipped" if run < len(self.checks) else ""
        if self.status == "infeasible":
            return f"INFEASIBLE: no plan meets the constraints, and the proof of that holds{skipped}."
        if self.ok:
            return f"Verified: all {run} checks passed{skipped}."
        if self.outcome == "could not tell":
            return f"COULD NOT TELL ({' '.join(self.reason.split())})"
        return f"FAILED: {len(self.failures)} of {run} checks{skipped}."


class PlanReportData(ReportData):
    """The same for a plan."""

    feasible: bool
    value: float | None
    bound: float | None
    gap: float | None
    distance: float | None


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PlanReport(Report):
    """What `verify` found of a plan from another algorithm. It is `ok` if the plan is proved feasible and optimal.

    Attributes
    ----------
    title, checks, solutions, infeasibility
        As for `Report`. The solution is the one whose multipliers give the bound.
    feasible
        Whether the plan is proved to meet the rows' weights, the hard limits and the constraints, to `tol`.
    value
        Its objective, with the divergence, soft constraints and penalties, once each row is scaled to its weight.
        It is infinite with mass on a forbidden cell, and NaN with an entry that is negative or not finite.
    bound
        No feasible plan has a lower value.
    gap
        The distance from `value` to `bound`. It is infinite unless the plan is feasible.
    distance
        The total variation from the optimal plan. None unless that is known to be unique, as it is at a
        positive epsilon or under a KL budget that binds.
    """

    feasible: bool
    value: float
    bound: float
    gap: float
    distance: float | None

    def to_dict(self) -> PlanReportData:
        """Plain data for JSON. A figure that is missing or not finite is None."""
        return {
            **super().to_dict(),
            "feasible": self.feasible,
            "value": _finite(self.value),
            "bound": _finite(self.bound),
            "gap": _finite(self.gap),
            "distance": _finite(self.distance),
        }

    def _summary(self) -> str:
        if self.ok:
            text = f"Verified: the plan is feasible and optimal, with value {self.value:.9g}."
        elif self.outcome == "could not tell":
            text = super()._summary()
        elif self.feasible:
            text = (
                f"NOT OPTIMAL: the plan is feasible, and its value is {self.gap:.3g} from the bound {self.bound:.9g}."
            )
        else:
            names = ", ".join(check.name for check in self._refuted[:_MOST_NAMED])
            text = f"NOT FEASIBLE ({names}), so its value of {self.value:.9g} proves nothing."
        if self.distance is not None:
            text += f" Total variation from the optimal plan: {self.distance:.2g}."
        return text


def _fields(check: Check) -> dict[str, str | float | None]:
    fields = check.method, check.name, check.figure, check.tolerance, check.verdict, check.detail
    return {**dict(zip(_COLUMNS, fields, strict=True)), "outcome": check.outcome}


def _shown_verdict(check: Check) -> str:
    return "COULD NOT TELL" if check.verdict == "FAILED" and not check.is_decided else check.verdict


def _numbers(check: Check) -> tuple[str, str]:
    if check.figure is None:
        return "", ""
    return f"{check.figure:.1e}" if check.figure else "0", f"{check.tolerance:.2g}"


def _finite(number: float | None) -> float | None:
    return float(number) if number is not None and math.isfinite(number) else None
