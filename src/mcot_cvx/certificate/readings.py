"""The other ways to read a solution, each called as a user calls it and held against the plan that is certified.

Rows of no weight and new rows are no part of the plan. They must respond best to its multipliers. With `c` the
coefficients that those put on the features `f`, such a row's kernel `T` should minimise

    L(T) = sum_j T_j (cost_j + c · f_j) + epsilon * KL(T, q).

Its *regret* is `L(T) - min L`, which for a positive epsilon is `epsilon * KL(T, the Gibbs kernel)`.
"""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np

from mcot_cvx.certificate.checks import Check, Error
from mcot_cvx.certificate.moments import ROUNDING
from mcot_cvx.certificate.optimality import Certificate
from mcot_cvx.certificate.part_figures import over_parts
from mcot_cvx.certificate.sums import key_of, shares_of
from mcot_cvx.certificate.views import SAME, Views, by_label, mismatch, spread_rows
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
    tol = certificate.tol
    if certificate.statement.parts:
        checks = over_parts(certificate, lambda part: reading_checks(part, method, in_full))
        if in_full:
            checks += [error.check(method, name, tol) for name, error in _new_moment(certificate)]
        return checks
    source = certificate.statement.declaration.source
    checks = []
    with np.errstate(all="ignore"):
        is_stored = not callable(certificate.plan)
        kernel = _unless_refused(certificate.solution.kernel) if is_stored else None
        if kernel is not None:
            views = certificate.statement.space.views(certificate.plan, kernel)
            checks.append(views.kernel_error(kernel).check(method, "kernel()", min(tol, SAME)))
            if checks[0].outcome != "proved":
                return checks
            if not source.weights.all():
                weightless = source.reweighted(1.0 * (source.weights == 0))
                checks.append(_regret(certificate, weightless, kernel).check(method, "rows of no weight", tol))
            if in_full and views.lines <= MOST_LINES:
                checks += [error.check(method, name, min(tol, SAME)) for name, error in _derived(certificate, views)]
        if in_full:
            errors = [*_new_rows(certificate), *_new_moment(certificate)]
            checks += [error.check(method, name, tol) for name, error in errors]
    return checks


def _derived(certificate: Certificate, views: Views[object]) -> Iterator[tuple[str, Error]]:
    solution = certificate.solution
    policy = _unless_refused(solution.policy)
    if policy is not None:
        yield "policy()", views.kernel_error(policy)
    frame = _unless_refused(solution.to_frame) if views.can_check_frame else None
    if frame is not None:
        yield "to_frame()", views.frame_error(frame)
    drawn = _unless_refused(lambda: solution.sample(0))
    if drawn is not None:
        yield "sample()", views.sample_error(drawn)


def _new_rows(certificate: Certificate) -> Iterator[tuple[str, Error]]:
    solution = certificate.solution
    source = certificate.statement.declaration.source
    if policy_needs_a_solve(solution):
        return
    rows = source.take(spread_rows(len(source), _NEW_ROWS)[::-1])  # in another order than the source's own
    policy = _unless_refused(lambda: solution.policy(dict(rows.columns)))
    if policy is None:
        return
    count = policy.shape[0] if hasattr(policy, "shape") else len(policy)
    if count != len(rows):
        yield "policy(new rows)", mismatch(f"it has {count:,} rows for {len(rows):,}")
        return
    rows = replace(rows, weights=np.ones(len(rows)), positions=np.arange(len(rows)))
    yield "policy(new rows)", _regret(certificate, rows, policy, _OF_EPSILON * certificate.epsilon)


def _new_moment(certificate: Certificate) -> Iterator[tuple[str, Error]]:
    """A moment that the problem does not have is evaluated from the plan, and not taken from the solver."""
    errors = []
    for probe in certificate.statement.probes:
        shown = _unless_refused(partial(certificate.solution.evaluate, probe))
        if shown is not None:
            sums = certificate.sums.means[key_of(probe)]
            figure = np.abs(by_label(shown, probe.indexes) - sums.base - sums.rest).max()
            errors.append(Error.exact(float(figure), f"in {probe}"))
    if errors:
        yield "evaluate(new moment)", Error.worst(errors)


def _unless_refused(read: Callable[[], T]) -> T | None:
    try:
        return read()
    except (ModelError, TooLargeError):
        return None


def _regret(certificate: Certificate, rows: Table, kernel: object, unit: float | None = None) -> Error:
    """The mean regret of `rows`, by their weights, or what is wrong with their kernel's sums or support.

    The regret is relative to `unit`, by default the size of the problem's value or of the rows' own.
    """
    statement = certificate.statement
    epsilon = certificate.epsilon
    space = statement.space_of(replace(statement.declaration, source=rows))
    totals, coefficients = _on_totals(certificate, float(rows.weights.sum()))
    sums = space.sums(totals, space.plan_from(kernel), coefficients, epsilon)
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
    if unit is None:
        unit = max(certificate.unit, value)
    figure = abs(regret) / (unit + ROUNDING * terms / certificate.tol)
    return Error.exact(figure, f"at these multipliers another kernel is better by {regret:.3g}")


def _on_totals(certificate: Certificate, weight: float) -> tuple[list[Mean], dict[Hashable, Array]]:
    """The coefficients, moved to totals over other rows of this weight, so that each such row meets the same prices."""
    source = certificate.statement.declaration.source
    totals: dict[Hashable, Mean] = {}
    coefficients: dict[Hashable, Array] = {}
    for mean, given in certificate.priced_means:
        coefficient = given / weight
        if mean.is_total:
            coefficient = coefficient * source.weights.sum()
        elif mean.by is not None:
            group, _ = shares_of(mean, source)
            coefficient = (coefficient.T * source.weights.sum() / np.bincount(group, source.weights)).T
        total = Mean(mean.expression, mean.by, True)
        totals[key_of(total)] = total
        coefficients[key_of(total)] = coefficients.get(key_of(total), 0.0) + coefficient
    return list(totals.values()), coefficients
