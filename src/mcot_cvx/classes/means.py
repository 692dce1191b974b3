"""Means: of the population, of its powers, within groups, and over a family such as a load over time."""

from collections.abc import Callable, Mapping, Sequence
from itertools import chain
from typing import cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

import mcot_cvx as mc
from mcot_cvx.classes._arguments import (
    Bound,
    Keys,
    as_given,
    by_label,
    matched,
    middle_of,
    number,
    numbers,
    read_path,
    require_between,
    require_expression,
    require_moment,
    require_one_side,
    rounding,
)


def mean(value: mc.Expr, target: Bound, *, within: Bound = 0, by: Keys | None = None) -> mc.Constraint:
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
    parts = _components(value, "mean_and_covariance()")
    centre = np.atleast_1d(as_given(mean, "mean"))
    spread = np.atleast_2d(as_given(covariance, "covariance"))
    _require_covariance(len(parts), centre, spread)
    features = {f"mean[{i}]": part for i, part in enumerate(parts)}
    targets = list(centre)
    for i, j in zip(*np.triu_indices(len(parts)), strict=True):
        features[f"cov[{i}, {j}]"] = (parts[i] - centre[i]) * (parts[j] - centre[j])
        targets.append(spread[i, j])
    return mc.stack({label: mc.E(feature) for label, feature in features.items()}, "term") == targets


def covariance(
    value: mc.Expr | Sequence[mc.Expr],
    *,
    at_least: ArrayLike | None = None,
    at_most: ArrayLike | None = None,
    near: ArrayLike | None = None,
) -> mc.Convex:
    """The covariance of a number, a vector or a list of numbers is at least a matrix, whatever the mean.

    With the mean `m` and the second moment `S`, the covariance `S - m m'` is concave in the plan: mixing two plans adds
    the spread between their means. So a floor `B` is convex: `[[S - B, m], [m', 1]]` has no negative eigenvalue. A
    ceiling is not, and is refused. `duals` has a part for `m` and one for `S`, whose negative prices `B`.

    Parameters
    ----------
    value
        An expression of the columns.
    at_least
        A symmetric matrix with no negative eigenvalue, by position. In every direction the variance is at least its.
    at_most
        Refused, with the ways out.
    near
        A rough value of the mean, within some tens of standard deviations. `m` and `S` are taken about it, so that
        `S - m m'` keeps its digits. For columns of the Choice the default is the middle of their range.
    """
    require_one_side(at_most, at_least, "covariance()")
    if at_least is None:
        raise mc.ModelError(
            "An upper bound on a covariance is not convex while the mean is free: two plans with no spread at all mix "
            "to one with much. Pin the mean with mean_and_covariance(), or bound the second moment about a point c, "
            "which is safe for any c: Convex(E((v[i] - c[i]) * (v[j] - c[j])), lambda m: [m << bound])."
        )
    import cvxpy as cp

    parts = _components(value, "covariance()")
    centre = middle_of(value, "Without near=, a rough value of the mean, covariance()") if near is None else near
    centre = np.atleast_1d(numbers(centre, "near"))
    centre = centre.repeat(len(parts)) if centre.shape == (1,) else centre
    floor = np.atleast_2d(numbers(at_least, "at_least"))
    _require_covariance(len(parts), centre, np.atleast_2d(as_given(at_least, "at_least")))
    parts = [part - float(middle) for part, middle in zip(parts, centre, strict=True)]
    axes = range(len(parts))
    second = mc.stack([mc.stack([mc.E(parts[min(i, j)] * parts[max(i, j)]) for i in axes], "i") for j in axes], "j")

    def floor_on_covariance(mean: cp.Expression, square: cp.Expression) -> list[cp.Constraint]:
        column = cp.reshape(mean, (len(parts), 1), order="C")
        return [cp.bmat([[square - floor, column], [column.T, np.ones((1, 1))]]) >> 0]

    return mc.Convex((mc.stack([mc.E(part) for part in parts], "i"), second), floor_on_covariance)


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


def parity(value: mc.Expr, by: Keys, *, within: Bound = 0) -> mc.Constraint:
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


def equalised_odds(decision: mc.Expr, outcome: mc.Expr, by: Keys, *, within: Bound = 0) -> mc.Constraint:
    """Among those with each outcome, each group's rate of the decision is the whole population's.

    With two outcomes, the groups then share their true and their false positive rates, give or take `within`. There is
    a member for each pair of a group and an outcome that occurs.

    Parameters
    ----------
    decision
        A condition on the choice, or any score.
    outcome
        The true label: a column or an expression of the Source.
    by
        The column of the Source, or its name, that holds the groups; or a list of them.
    within
        How far from the population's each rate may be: a number, an array, a Series or a Parameter.
    """
    _require_classifier(decision, outcome, by, "equalised_odds()")
    keys = by if isinstance(by, list) else [by]
    return matched(mc.E(decision, by=[*keys, outcome]) - mc.E(decision, by=outcome), 0, within)


def predictive_parity(
    decision: mc.Expr, outcome: mc.Expr, by: Keys, precision: Bound, *, within: Bound = 0
) -> mc.Constraint:
    """In each group, the mean outcome of those who get the decision is `precision`, give or take `within`.

    Equal precisions at a level that the plan may choose are not a convex set. To find the best level, make it a
    Parameter and `sweep` it.

    Parameters
    ----------
    decision
        A condition on the choice.
    outcome
        The true label, 0 or 1, or its probability: a column or an expression of the Source.
    by
        The column of the Source, or its name, that holds the groups; or a list of them.
    precision
        A number or a Parameter.
    within
        How far from it each group may be: a number, an array, a Series or a Parameter.
    """
    _require_classifier(decision, outcome, by, "predictive_parity()")
    return matched(mc.E(outcome, by=by, given=decision), precision, within)


def _require_classifier(decision: mc.Expr, outcome: mc.Expr, by: object, what: str) -> None:
    require_expression(decision, f"The decision of {what}")
    require_expression(outcome, f"The outcome of {what}", scalar=True)
    if decision.choice is None or outcome.choice is not None:
        raise mc.ModelError(
            f"{what} takes the decision, which reads the choice, and then the true outcome, which does not; "
            f"got `{decision}` and `{outcome}`."
        )
    if by is None:
        raise mc.ModelError(f"{what} needs the column of the Source that holds the groups, such as x.group.")


def martingale(before: mc.Expr, after: mc.Expr, *, by: Keys | None = None) -> mc.Constraint:
    """`E(after | by) == E(before | by)`. By default `by` is `before`.

    Each group's member is a total, so that a group may have no weight. If the source's weights sum to 1, the
    multipliers are the hedge.

    Parameters
    ----------
    before
        What is known: an expression of the Source.
    after
        The outcome.
    by
        What to condition on, as for `E`.
    """
    require_expression(before, "before")
    require_expression(after, "after")
    if before.choice is not None:
        raise mc.ModelError(f"martingale() takes what is known first, then the outcome, but `{before}` is chosen.")
    return mc.total(after - before, by=_components(before, "martingale()") if by is None else by) == 0


def martingale_path(start: mc.Expr, path: mc.Expr | Sequence[mc.Expr], *, by: Keys | None = None) -> mc.Constraint:
    """A martingale over several periods: given the whole past, each step of the chosen path has mean zero.

    There is a member for each group and each *past*: the values before some step, of a path that can be chosen. The
    first step's past is `()`. Members are totals, as in `martingale`, so a past may have no mass.

    Parameters
    ----------
    start
        The value now: an expression of the Source.
    path
        The later values: a list of columns of the Choice, or for one asset a vector column.
    by
        What is known now, as for `E`. The default is `start`.
    """
    require_expression(start, "start")
    if start.choice is not None:
        raise mc.ModelError(f"martingale_path() takes what is known first, then the path, but `{start}` is chosen.")
    steps, values = read_path(start, path)
    by = _components(start, "martingale_path()") if by is None else by
    pasts = [_side_by_side(values[:t]).unique().sort_values() for t in range(1, len(steps))]
    past = mc.Index("past", [(), *chain(*pasts)])
    number = mc.array(np.arange(len(past)), past)
    gains = mc.total(steps[0] - start, by=by) * (number == 0)
    first = 1
    for t, known in enumerate(pasts, start=1):
        has_past = first + mc.apply(_place_among(known), *steps[:t]) == number
        gains = gains + mc.total((steps[t] - steps[t - 1]) * has_past, by=by)
        first += len(known)
    return gains == 0


def _side_by_side(values: Sequence[np.ndarray]) -> pd.MultiIndex:
    return pd.MultiIndex.from_arrays(list(np.column_stack(values).T))


def _place_among(pasts: pd.MultiIndex) -> Callable[..., np.ndarray]:
    def place_of_past(*values: np.ndarray) -> np.ndarray:
        return pasts.get_indexer(_side_by_side(values))

    return place_of_past


def _components(value: object, owner: str) -> list[mc.Expr]:
    if isinstance(value, mc.Expr) and len(value.indexes) == 1:
        value = [value.sel(**{value.indexes[0].name: label}) for label in value.indexes[0].labels]
    parts: list[object] = list(value) if isinstance(value, list | tuple) and value else [value]
    for part in parts:
        require_expression(part, f"Each component in {owner}", scalar=True)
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
