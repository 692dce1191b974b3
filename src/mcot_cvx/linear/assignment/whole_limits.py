"""Rows of one weight bring whole numbers to each destination of a transportation problem, so its limits can be rounded.

The vertices of the rounded problem are whole, so its optimum is the best assignment. For multipliers `y` of the limits
`b`, rounded to `r`, no assignment costs less than the certificate's bound at `y` plus `y · (b - r)`.
"""

from dataclasses import replace

import numpy as np

from mcot_cvx.certificate.lagrangian import Lagrangian
from mcot_cvx.certificate.statement import Statement
from mcot_cvx.linear.assignment.bounds import by_name
from mcot_cvx.linear.exact.pricing import VertexKernel
from mcot_cvx.linear.exact.solve import solve_exact
from mcot_cvx.linear.exact.transportation.destinations import Destinations
from mcot_cvx.linear.exact.transportation.pricing import has_indicators
from mcot_cvx.lowering.answer import Infeasible
from mcot_cvx.lowering.program import Limits
from mcot_cvx.lowering.rows import ScaledRows
from mcot_cvx.model.data import Array
from mcot_cvx.options import Options

_NEARLY_WHOLE = 1e-6  # of a row: the certificate's rounding lets a whole number meet a limit that is this close


def whole_optimum(limits: Limits, statement: Statement, options: Options) -> tuple[Array, float, float] | None:
    """Choices, a bound on the cost of any others, and the error taken off that bound. None for any other problem."""
    rounded = _rounded(limits, options)
    if rounded is None:
        return None
    try:
        answer = solve_exact(rounded, replace(options, report=None))
    except Infeasible:
        return None
    assert isinstance(answer.kernel, VertexKernel)
    choices = None if answer.failure else answer.kernel.whole_choices(limits.program.population)
    if choices is None:
        return None
    rows = ScaledRows.of(limits)
    multipliers = np.maximum(rows.from_user_units(answer.multipliers), rows.floor)
    lagrangian = Lagrangian(statement, None, by_name(rows, multipliers), 0.0)
    gain = float(multipliers @ (rows.bounds - rounded.bounds[rows.positions] / rows.scale))
    error = lagrangian.arithmetic_error
    return choices, lagrangian.sums.least_cost + lagrangian.bound + gain - error, error


def _rounded(limits: Limits, options: Options) -> Limits | None:
    program = limits.program
    weights = program.declaration.source.weights
    weights = weights[weights > 0]
    if (weights != weights[0]).any() or (program.prices < np.inf).any():
        return None
    destinations = Destinations.of(limits, options.tol)
    if destinations is None or not all(program.population.map(has_indicators)):
        return None
    steps = np.abs(destinations.factors) / len(weights)  # what one row adds to a constraint, or takes from it
    bounds = np.floor((limits.bounds + limits.rounding) / steps + _NEARLY_WHOLE) * steps
    return replace(limits, bounds=np.where(limits.is_live & ~program.is_equality, bounds, limits.bounds))
