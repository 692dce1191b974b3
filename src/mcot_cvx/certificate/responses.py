"""Whether rows that are no part of the plan respond best to its multipliers: rows of no weight, and new rows.

A row that grows light takes the multipliers as given. With `c` the coefficients that they put on the features `f`,
its kernel `T` should minimise

    L(T) = sum_j T_j (cost_j + c · f_j) + epsilon * KL(T, q).

Its *regret* is `L(T) - min L`, which for a positive epsilon is `epsilon * KL(T, the Gibbs kernel)`.
"""

from collections.abc import Hashable
from dataclasses import replace
from typing import cast

import numpy as np

from mcot_cvx.certificate.certificate import Certificate
from mcot_cvx.certificate.moments import ROUNDING, coefficients_of
from mcot_cvx.certificate.report import Error
from mcot_cvx.certificate.sums import key_of
from mcot_cvx.certificate.views import Viewable
from mcot_cvx.model.data import Array
from mcot_cvx.model.moments import Mean
from mcot_cvx.model.table import Table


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
