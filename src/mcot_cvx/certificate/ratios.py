"""The checks that make a proof about `N - b D <= 0` one about `N / D <= b`.

`D` must be negative on no open cell, which the mean of its negative part shows: that is zero at its base and has no
width. It must be positive under the plan, and the excess must be small against it. A denominator that reads only the
source was worked out by the model, and is summed again here. So is a row that the model fused into `E((f - b) c)`:
the terms that were declared must come to the same.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from mcot_cvx.certificate.checks import Error
from mcot_cvx.certificate.moments import ROUNDING, Measured, magnitudes, under_plan
from mcot_cvx.certificate.statement import Statement
from mcot_cvx.certificate.sums import PlanSums
from mcot_cvx.model.fusing import Fused
from mcot_cvx.model.labels import member_text, size_of

_LONG_SUM = 50 * ROUNDING  # of terms that all have one sign, over any number of rows


def ratio_errors(
    statement: Statement, moments: Sequence[Measured], sums: PlanSums, tol: float
) -> Iterator[tuple[str, Error]]:
    for moment in moments:
        entry = moment.entry
        if moment.denominators is not None:
            base_size, *_, width, _ = np.moveaxis(magnitudes(statement.negative_parts[entry.name], sums), -1, 0)
            yield f"denominator of {entry.title}", _sign_error(moment, base_size + width)
            yield f"ratio in {entry.title}", _ratio_error(moment, tol)
        sides = zip(entry.sides, moment.largest_sizes, strict=True)
        errors = [_fusing_error(side, sizes, sums) for side, sizes in sides if isinstance(side, Fused)]
        if errors:
            yield f"terms of {entry.title}", Error.worst(errors)
    errors = []
    for node, denominator in statement.divided:
        base_size, *_ = np.moveaxis(magnitudes(denominator, sums), -1, 0)
        summed = under_plan(denominator, sums)
        difference = np.abs(1 / node.factor - summed) - ROUNDING * base_size
        errors.append(Error.exact(float(np.max(np.maximum(difference, 0) / np.abs(summed))), f"in {node}"))
    if errors:
        yield "denominators of the source", Error.worst(errors)


def _fusing_error(side: Fused, sizes: np.ndarray, sums: PlanSums) -> Error:
    base_size, rest_size, usual, *_ = np.moveaxis(magnitudes(side.declared_terms, sums), -1, 0)
    difference = np.abs(under_plan(side.terms, sums) - under_plan(side.declared_terms, sums))
    unexplained = np.maximum(difference - _LONG_SUM * (base_size + rest_size + usual), 0)
    return Error.exact(float(np.max(unexplained / sizes)), f"their sum is off by {difference.max():.3g}")


def _sign_error(moment: Measured, negative: np.ndarray) -> Error:
    member = int(np.argmax(negative))
    if negative.flat[member] == 0:
        return Error.exact(0.0)
    return Error.exact(np.inf, f"it is negative on an open cell{member_text(moment.entry.indexes, member)}")


def _ratio_error(moment: Measured, tol: float) -> Error:
    """The rows' errors, magnified by as much as the plan has shrunk the denominator."""
    assert moment.denominators is not None
    values, usual = moment.denominators
    indexes = moment.entry.indexes
    is_empty = np.isfinite(moment.values) & ~(values > 0)
    if is_empty.any():
        where = member_text(indexes, int(is_empty.argmax()) % size_of(indexes))
        return Error.exact(np.inf, f"its denominator is zero{where}, so it has no value")
    growth = np.where(values > 0, np.maximum(usual / values, 1), 1)
    error = moment.error(moment.distance * growth, tol)
    excess = np.nan_to_num(moment.distance / values, nan=0.0)
    member = int(excess.argmax())
    return error._replace(detail=f"off by {excess.flat[member]:.3g}{member_text(indexes, member % size_of(indexes))}")
