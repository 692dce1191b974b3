"""The other ways to read a solution, each called as a user calls it and held against the plan that is certified."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import replace
from typing import TypeVar, cast

import numpy as np

from mcot_cvx.certificate.checks import Check, Error
from mcot_cvx.certificate.moments import ROUNDING, coefficients_of
from mcot_cvx.certificate.optimality import Certificate
from mcot_cvx.certificate.sums import key_of
from mcot_cvx.certificate.views import SAME, Viewable, Views, by_label, mismatch, spread_rows
from mcot_cvx.errors import ModelError, TooLargeError
from mcot_cvx.model.data import Array
from mcot_cvx.model.moments import Mean
from mcot_cvx.model.table import Table
from mcot_cvx.results.solution import policy_needs_a_solve

T = TypeVar("T")

MOST_LINES = 250_000  # a larger `to_frame()` would take more time and memory than the proof
_NEW_ROWS = 16  # of the source's own, that are offered to `policy` as new ones
_OF_EPSILON = 1e-3  # the unit of a policy's regret. It is second order: a tilt that is 0.1% off gives 1e-6 epsilon.


def reading_checks(certificate: Certificate, method: str, in_full: bool) -> list[Check]:
    """The kernel and, `in_full`, the readings that are derived from it by the same code for every method.

    A reading that the solution refuses, as too large or as undefined for new rows, misleads nobody and has no check.
    """
    solution, tol = certificate.solution, certificate.tol
    source = certificate.statement.declaration.source
    same = min(tol, SAME)
    checks = []
    with np.errstate(all="ignore"):
        kernel = None if callable(certificate.plan) else _unless_refused(solution.kernel)
        if kernel is not None:
            views = cast(Viewable, certificate.statement.space).views(certificate.plan, kernel)
            checks.append(views.kernel_error(kernel).check(method, "kernel()", same))
            if checks[0].outcome != "proved":
                return checks
            if not source.weights.all():
                error = response_error(certificate, source.reweighted(1.0 * (source.weights == 0)), kernel)
                checks.append(error.check(method, "rows of no weight", tol))
            if in_full and views.lines <= MOST_LINES:
                checks += [error.check(method, name, same) for name, error in _derived(certificate, views)]
        if in_full:
            found = [*_new_rows(certificate), *_new_moment(certificate)]
            checks += [error.check(method, name, tol) for name, error in found]
    return checks


def _derived(certificate: Certificate, views: Views[object]) -> Iterator[tuple[str, Error]]:
    solution = certificate.solution
    if (policy := _unless_refused(solution.policy)) is not None:
        yield "policy()", views.kernel_error(policy)
    if views.can_check_frame and (frame := _unless_refused(solution.to_frame)) is not None:
        yield "to_frame()", views.frame_error(frame)
    if (drawn := _unless_refused(lambda: solution.sample(0))) is not None:
        yield "sample()", views.sample_error(drawn)


def _new_rows(certificate: Certificate) -> Iterator[tuple[str, Error]]:
    solution, source = certificate.solution, certificate.statement.declaration.source
    if policy_needs_a_solve(solution):
        return
    rows = source.take(spread_rows(len(source), _NEW_ROWS)[::-1])  # in another order than the source's own
    if (policy := _unless_refused(lambda: solution.policy(dict(rows.columns)))) is None:
        return
    count = policy.shape[0] if hasattr(policy, "shape") else len(policy)
    if count != len(rows):
        yield "policy(new rows)", mismatch(f"it has {count:,} rows for {len(rows):,}")
        return
    rows = replace(rows, weights=np.ones(len(rows)), positions=np.arange(len(rows)))
    yield "policy(new rows)", response_error(certificate, rows, policy, _OF_EPSILON * certificate.epsilon)


def _new_moment(certificate: Certificate) -> Iterator[tuple[str, Error]]:
    """A moment that the problem does not have is evaluated from the plan, and not taken from the solver."""
    probe = certificate.statement.probe
    if probe is None or (shown := _unless_refused(lambda: certificate.solution.evaluate(probe))) is None:
        return
    sums = certificate.sums.means[key_of(probe)]
    figure = np.abs(by_label(shown, probe.indexes) - sums.base - sums.rest).max()
    yield "evaluate(new moment)", Error.exact(float(figure), f"in {probe}")


def _unless_refused(read: Callable[[], T]) -> T | None:
    try:
        return read()
    except (ModelError, TooLargeError):
        return None


def response_error(certificate: Certificate, rows: Table, kernel: object, unit: float | None = None) -> Error:
    """The mean regret of `rows`, by their weights, or what is wrong with their kernel's sums or support.

    The regret is relative to `unit`, by default the size of the problem's value or of the rows' own.
    """
    statement, epsilon = certificate.statement, certificate.epsilon
    space = replace(statement, declaration=replace(statement.declaration, source=rows)).space
    totals, coefficients = _on_totals(certificate, float(rows.weights.sum()))
    sums = space.sums(totals, cast(Viewable, space).plan_from(kernel), coefficients, epsilon)
    if sums.stray_mass:
        return Error.exact(np.inf, "some mass is negative or on a forbidden choice")
    if not sums.marginal_error <= certificate.tol:
        return Error.exact(sums.marginal_error, "the probabilities do not sum to 1")
    if epsilon == np.inf:
        return Error.exact(abs(sums.kl), "the kernel is not the reference")
    value = sums.extra_cost + epsilon * sums.kl
    charged = 0.0
    terms = sums.least_cost_size + value + epsilon
    for key, coefficient in coefficients.items():
        mean = sums.means[key]
        charged += float(np.sum(coefficient * mean.rest))
        terms += float(np.sum(np.abs(coefficient) * (mean.base_size + mean.width)))
    regret = value + charged - sums.soft_minimum
    size = max(certificate.unit, value) if unit is None else unit
    figure = abs(regret) / (size + ROUNDING * terms / certificate.tol)
    return Error.exact(figure, f"at these multipliers another kernel is better by {regret:.3g}")


def _on_totals(certificate: Certificate, weight: float) -> tuple[list[Mean], dict[Hashable, Array]]:
    """The coefficients, moved to totals over other rows of this weight, so that each such row meets the same prices."""
    statement = certificate.statement
    source = statement.declaration.source
    given = coefficients_of(statement.declaration.requirements, certificate.given_multipliers)
    totals: dict[Hashable, Mean] = {}
    coefficients: dict[Hashable, Array] = {}
    for key, mean in {key_of(mean): mean for mean in statement.means if key_of(mean) in given}.items():
        coefficient = given[key] / weight
        if mean.is_total:
            coefficient = coefficient * source.weights.sum()
        elif mean.by is not None:
            groups = mean.indexes[0].labels.get_indexer(source.raw(mean.by.name))
            coefficient = (coefficient.T * source.weights.sum() / np.bincount(groups, source.weights)).T
        total = mean if mean.is_total else Mean(mean.expression, mean.by, True)
        totals[key_of(total)] = total
        coefficients[key_of(total)] = coefficients.get(key_of(total), 0.0) + coefficient
    return list(totals.values()), coefficients
