"""Means: of the population, of its powers, within groups, and over a family such as a load over time."""

from collections.abc import Hashable, Mapping, Sequence
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

import mcot_cvx as mc
from mcot_cvx.classes._arguments import (
    Bound,
    as_given,
    by_label,
    matched,
    number,
    numbers,
    require_between,
    require_expression,
    require_moment,
    rounding,
)


def mean(value: mc.Expr, target: Bound, *, within: Bound = 0, by: mc.Expr | Hashable | None = None) -> mc.Constraint:
    """The mean of a number, a vector or a family is `target`, give or take `within`; in each group, with `by`.

    Parameters
    ----------
    value
        An expression of the columns.
    target
        A number, an array, a Series or a Parameter.
    within
        How far from its target each member may be: a number, an array, a Series or a Parameter.
    by
        A column of the Source, or its name, to state it within each group.
    """
    require_expression(value, "The value of mean()")
    return matched(mc.E(value, by=by), target, within)


def mean_and_covariance(value: mc.Expr | Sequence[mc.Expr], mean: ArrayLike, covariance: ArrayLike) -> mc.Constraint:
    """A number, a vector or a list of numbers has this mean and this covariance, both given by position.

    The covariance alone is not linear in the plan. With the mean pinned it is a second moment about a known point.
    The members are labelled "mean[i]" and "cov[i, j]", for `i <= j`.

    Parameters
    ----------
    value
        An expression of the columns.
    mean
        A number for each component.
    covariance
        A symmetric matrix with no negative eigenvalue.
    """
    parts = _components(value)
    centre = np.atleast_1d(as_given(mean, "mean"))
    spread = np.atleast_2d(as_given(covariance, "covariance"))
    _require_covariance(len(parts), centre, spread)
    features = {f"mean[{i}]": part for i, part in enumerate(parts)}
    targets = list(centre)
    for i, j in zip(*np.triu_indices(len(parts)), strict=True):
        features[f"cov[{i}, {j}]"] = (parts[i] - centre[i]) * (parts[j] - centre[j])
        targets.append(spread[i, j])
    return mc.stack({label: mc.E(feature) for label, feature in features.items()}, "term") == targets


def raw_moments(
    value: mc.Expr, targets: Sequence[float] | Mapping[float, float], *, within: Bound = 0
) -> mc.Constraint:
    """`E(value ** k)` is `targets[k]`. A list stands for the orders 1, 2, ...; a mapping or a Series names them.

    Parameters
    ----------
    value
        An expression of the columns.
    targets
        A list, or a mapping by order.
    within
        How far from its target each member may be: a number, an array, a Series or a Parameter.
    """
    require_expression(value, "The value of raw_moments()", scalar=True)
    named = by_label(targets)
    wanted = as_given(targets if named is None else named, "targets")
    orders = np.arange(1, wanted.size + 1) if named is None else named.index
    if wanted.ndim != 1 or not numbers(orders, "The orders of targets").all():
        raise mc.ModelError("targets is a list for the orders 1, 2, ..., or maps orders other than 0 to numbers.")
    return matched(mc.E(value ** mc.Index("order", orders)), wanted, within)


def parity(value: mc.Expr, by: mc.Expr | Hashable, *, within: Bound = 0) -> mc.Constraint:
    """Each group's mean is the whole population's, give or take `within`.

    Two groups then differ by at most twice `within`. For demographic parity, `value` is a condition.

    Parameters
    ----------
    value
        An expression of the columns.
    by
        The column of the Source, or its name, that holds the groups.
    within
        How far from its target each member may be: a number, an array, a Series or a Parameter.
    """
    require_expression(value, "The value of parity()")
    if by is None:
        raise mc.ModelError("parity() needs the column of the Source that holds the groups, such as x.group.")
    return matched(mc.E(value, by=by) - mc.E(value), 0, within)


def martingale(before: mc.Expr, after: mc.Expr, *, by: mc.Expr | Hashable | None = None) -> mc.Constraint:
    """`E(after | by) == E(before | by)`. By default `by` is `before`, which must then be a column of the Source.

    For vectors, or to condition on a history, `by` is a column that labels each state. Each group's member is a
    total, so that a group may have no weight. If the source's weights sum to 1, the multipliers are the hedge.

    Parameters
    ----------
    before
        What is known: an expression of the Source.
    after
        The outcome.
    by
        The column of the Source, or its name, to condition on.
    """
    require_expression(before, "before")
    require_expression(after, "after")
    if before.choice is not None:
        raise mc.ModelError(f"martingale() takes what is known first, then the outcome, but `{before}` is chosen.")
    if by is None and (before.indexes or not hasattr(before, "name")):
        raise mc.ModelError(f"`{before}` is not a plain column, so martingale() needs by=, a column of states.")
    return mc.total(after - before, by=before if by is None else by) == 0


def _components(value: object) -> list[mc.Expr]:
    if isinstance(value, mc.Expr) and len(value.indexes) == 1:
        value = [value.sel(**{value.indexes[0].name: label}) for label in value.indexes[0].labels]
    parts: list[object] = list(value) if isinstance(value, list | tuple) and value else [value]
    for part in parts:
        require_expression(part, "Each component in mean_and_covariance()", scalar=True)
    return cast(list[mc.Expr], parts)


def _require_covariance(size: int, centre: np.ndarray, spread: np.ndarray) -> None:
    if centre.shape != (size,) or spread.shape != (size, size):
        raise mc.ModelError(
            f"For {size} components the mean has shape {(size,)} and the covariance {(size, size)}, "
            f"not {centre.shape} and {spread.shape}."
        )
    deviations = np.sqrt(np.abs(np.diag(spread)), dtype=float)
    deviations[deviations == 0] = deviations.max() or 1.0
    correlation = spread / np.outer(deviations, deviations)
    noise = size * rounding(spread)
    if np.abs(correlation - correlation.T).max() > noise or np.linalg.eigvalsh(correlation)[0] < -noise:
        raise mc.ModelError("The covariance must be symmetric and have no negative eigenvalue.")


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
