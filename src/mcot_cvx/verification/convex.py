"""Convex sets and penalties: distances, values and conjugates, each from a small CVXPY problem of its own.

The variable is always a step away from the plan's moments in units of their sizes, so it is well scaled.
"""

import warnings
from typing import Any

import cvxpy as cp
import numpy as np

from mcot_cvx.model.data import Array
from mcot_cvx.verification.moments import Measured

_FARTHEST = 1e3  # sizes. A convex problem that is optimal this far around the plan is optimal everywhere.


def nearest(moments: Measured, start: Array | None = None) -> Array:
    """The point of the set, or of the penalty's domain, nearest to the moments or to `start`. NaN if none."""
    start = moments.values[0] if start is None else start
    step, point = _step(moments, start)
    rules, _ = _terms(moments, point)
    if not rules:
        return start
    if np.isnan(_minimum(cp.norm(cp.vec(step, order="C"), 2), rules)):
        return np.full(np.shape(start), np.nan)
    return np.asarray(point.value)


def penalty_at(moments: Measured, point: Array) -> float:
    """NaN outside the penalty's domain."""
    variable = cp.Variable(np.shape(point))
    _, value = _terms(moments, variable)
    if not np.isfinite(point).all():
        return np.nan
    if any(other is not variable for other in value.variables()):
        return _minimum(value, [variable == point])
    variable.value = point
    with np.errstate(all="ignore"):
        return float(np.asarray(value.value).item())


def least_lagrangian(moments: Measured, multipliers: Array, scale: float) -> float:
    """The least of `penalty(m) - multipliers · (m - values)` over the set; `scale` is the size of the answer.

    Only moments that some plan could have are searched. The bound stays valid, and stays finite when the
    multipliers point a hair's breadth outside the dual cone.
    """
    step, point = _step(moments, moments.values[0])
    rules, value = _terms(moments, point)
    reach = np.clip(moments.widths[0] / _unit(moments), 1, _FARTHEST)
    gain = cp.sum(cp.multiply(multipliers[0] * _unit(moments), step))
    return scale * _minimum((value - gain) / scale, [*rules, step <= reach, step >= -reach])


def _unit(moments: Measured) -> Array:
    """The sizes, but never so small that a step is lost in a solver's own tolerance."""
    return np.asarray(moments.sizes[0] + 1e6 * moments.rounding[0])


def _step(moments: Measured, start: Array) -> tuple[Any, Any]:
    step = cp.Variable(np.shape(start))
    return step, start + cp.multiply(_unit(moments), step)


def _terms(moments: Measured, point: Any) -> tuple[list[Any], Any]:
    """The user's rules, or the penalty's domain; and the penalty."""
    function: Any = moments.entry.function
    result = function(point)
    if moments.entry.kind == "penalty":
        value = cp.sum(result)
        return list(value.domain), value
    return [result] if isinstance(result, cp.Constraint) else list(result), cp.Constant(0.0)


def _minimum(objective: Any, rules: list[Any]) -> float:
    """NaN if no solver settles it, which fails the check that asked."""
    tight = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}
    attempts: list[dict[str, Any]] = [
        {"solver": cp.CLARABEL, **tight, **{f"reduced_{name}": 1e-8 for name in tight}},
        {"solver": cp.CLARABEL, "max_step_fraction": 0.8, **{f"reduced_{name}": 1e-7 for name in tight}},
        {"solver": cp.SCS, "eps": 1e-9},
    ]
    problem = cp.Problem(cp.Minimize(objective), rules)
    for options in attempts:
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("ignore")  # "inaccurate" means the reduced tolerances set above
                problem.solve(**options)
        except cp.SolverError:
            continue
        if problem.status == cp.OPTIMAL or (problem.status == cp.OPTIMAL_INACCURATE and "eps" not in options):
            return float(problem.solution.opt_val)
    return np.nan
