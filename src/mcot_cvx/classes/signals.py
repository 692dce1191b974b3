"""Limits on a family of moments, such as a load over time."""

from typing import Any

import numpy as np

import mcot_cvx as mc
from mcot_cvx.classes._arguments import matched, number, require_between, require_moment


def cap(moment: mc.Moment, limit: Any) -> mc.Constraint:
    """No member exceeds `limit`: a number, an array, a Series or a Parameter."""
    require_moment(moment, "cap()")
    return moment <= limit


def ramp(moment: mc.Moment, limit: Any, *, over: mc.Index | str | None = None) -> mc.Constraint:
    """No member differs from the one before it by more than `limit`. `over` names the index, if there are several."""
    require_moment(moment, "ramp()")
    require_between(limit, "The limit of ramp()")
    return abs(moment.diff(over)) <= limit


def tracking(moment: mc.Moment, signal: Any, *, within: Any = 0, norm: float = np.inf) -> mc.Constraint | mc.Convex:
    """The moment is no further than `within` from `signal`, in the 1-norm, the 2-norm or, by default, each member."""
    require_moment(moment, "tracking()")
    if norm not in (1, 2, np.inf):
        raise mc.ModelError(f"norm is 1, 2 or numpy.inf, not {norm!r}.")
    if norm == np.inf or number(within, f"In the {norm}-norm, within") <= 0:
        return matched(moment, signal, within)
    import cvxpy as cp

    def ball(error: Any) -> list[Any]:
        return [cp.norm(cp.vec(error, order="C"), int(norm)) <= within]

    return mc.Convex(moment - signal, ball)
