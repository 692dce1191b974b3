"""Limits on a family of moments, such as a load over time."""

import numpy as np

import mcot_cvx as mc
from mcot_cvx.classes._arguments import Bound, matched, number, require_between, require_moment


def cap(moment: mc.Moment, limit: Bound) -> mc.Constraint:
    """No member exceeds `limit`.

    Parameters
    ----------
    moment
        Any moment.
    limit
        A number, an array, a Series or a Parameter.
    """
    require_moment(moment, "cap()")
    return moment <= limit


def ramp(moment: mc.Moment, limit: Bound, *, over: mc.Index | str | None = None) -> mc.Constraint:
    """No member differs from the one before it by more than `limit`.

    Parameters
    ----------
    moment
        Any moment.
    limit
        A number, an array, a Series or a Parameter.
    over
        The index along which it changes, if there are several.
    """
    require_moment(moment, "ramp()")
    require_between(limit, "The limit of ramp()")
    return abs(moment.diff(over)) <= limit


def tracking(moment: mc.Moment, signal: Bound, *, within: Bound = 0, norm: float = np.inf) -> mc.Constraint | mc.Convex:
    """The moment is no further than `within` from `signal`, in the 1-norm, the 2-norm or, by default, each member.

    Parameters
    ----------
    moment
        Any moment.
    signal
        An array, a Series or a Parameter.
    within
        The largest distance allowed.
    norm
        1, 2 or `numpy.inf`.
    """
    require_moment(moment, "tracking()")
    if norm not in (1, 2, np.inf):
        raise mc.ModelError(f"norm is 1, 2 or numpy.inf, not {norm!r}.")
    if norm == np.inf or number(within, f"In the {norm}-norm, within") <= 0:
        return matched(moment, signal, within)
    import cvxpy as cp

    def ball(error: cp.Expression) -> list[cp.Constraint]:
        return [cp.norm(cp.vec(error, order="C"), int(norm)) <= within]

    return mc.Convex(moment - signal, ball)
