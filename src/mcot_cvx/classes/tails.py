"""Tails: probabilities, quantiles, conditional value at risk and stochastic dominance."""

from collections.abc import Hashable

import numpy as np
from numpy.typing import ArrayLike

import mcot_cvx as mc
from mcot_cvx.classes._arguments import (
    Bound,
    number,
    numbers,
    read_level,
    read_weights,
    require_between,
    require_expression,
    require_one_side,
    values_of,
)


def chance(
    event: mc.Expr, *, at_most: Bound | None = None, at_least: Bound | None = None, by: mc.Expr | Hashable | None = None
) -> mc.Constraint:
    """The probability of a condition, such as `y.p > 0.9`, is bounded; in each group, with `by`.

    Parameters
    ----------
    event
        A condition.
    at_most, at_least
        The bound. Give exactly one.
    by
        A column of the Source, or its name, to state it within each group.
    """
    require_expression(event, "The event of chance()")
    require_one_side(at_most, at_least, "chance()")
    require_between(at_least if at_most is None else at_most, "The probability", most=1)
    probability = mc.E(event != 0, by=by)
    if at_most is not None:
        return probability <= at_most
    assert at_least is not None
    return probability >= at_least


def quantile(
    value: mc.Expr,
    level: float,
    *,
    at_most: float | None = None,
    at_least: float | None = None,
    by: mc.Expr | Hashable | None = None,
) -> mc.Constraint:
    """A quantile at `level` is bounded. That is exactly a chance constraint.

    Where the distribution function is flat at `level`, as when the constraint binds, a whole interval of numbers
    are quantiles. `at_most` bounds the lowest of them, and `at_least` the highest.

    Parameters
    ----------
    value
        An expression of the columns.
    level
        A probability strictly between 0 and 1.
    at_most, at_least
        The bound. Give exactly one.
    by
        A column of the Source, or its name, to state it within each group.
    """
    require_expression(value, "The value of quantile()")
    require_one_side(at_most, at_least, "quantile()")
    if at_most is None:
        return mc.E(value < number(at_least, "at_least"), by=by) <= read_level(level)
    return mc.E(value <= number(at_most, "at_most"), by=by) >= read_level(level)


def cvar_at_most(value: mc.Expr, level: float, bound: Bound, *, threshold: float) -> mc.Constraint:
    """Guarantees that the mean of the highest `1 - level` of `value` is at most `bound`.

    CVaR is the least over `t` of `t + E(max(value - t, 0)) / (1 - level)`. It is concave in the plan, so the plans
    that obey an upper bound are a union of half-spaces, which is not convex. This is the half-space of
    `t = threshold`. It is always safe, and its left side is the CVaR itself exactly when `threshold` is a quantile
    at `level` of the solved plan. The best plan of all is the best over thresholds among the values of `value`.

    Parameters
    ----------
    value
        An expression of the columns.
    level
        A probability strictly between 0 and 1.
    bound
        A number or a Parameter.
    threshold
        Where the tail is taken to begin.
    """
    require_expression(value, "The value of cvar_at_most()")
    threshold = number(threshold, "threshold")
    return threshold + mc.E(np.maximum(value - threshold, 0)) / (1 - read_level(level)) <= bound


def cvar_at_least(value: mc.Expr, level: float, bound: Bound, *, support: ArrayLike | None = None) -> mc.Constraint:
    """The mean of the highest `1 - level` of `value` is at least `bound`. This is the convex direction.

    It has a member for each threshold in `support`, and is exact if that lists every value that `value` can take.
    That is the default for a column of the Choice. With fewer thresholds the bound is not guaranteed.

    Parameters
    ----------
    value
        An expression of the columns.
    level
        A probability strictly between 0 and 1.
    bound
        A number or a Parameter.
    support
        The thresholds.
    """
    require_expression(value, "The value of cvar_at_least()", scalar=True)
    if support is None:
        support = values_of(value, "Without support=, cvar_at_least()")
    t = mc.Index("threshold", np.unique(numbers(support, "support")))
    return mc.E(np.maximum(value - t, 0)) / (1 - read_level(level)) + t >= bound


def dominance(
    value: mc.Expr, benchmark: ArrayLike, *, weights: ArrayLike | None = None, order: int = 1
) -> mc.Constraint:
    """`value` stochastically dominates a sample, `benchmark`. More is better: for a loss, negate both.

    Order 1 says `P(value < t) <= P(benchmark < t)`, and order 2 says the same of the mean shortfall below `t`.
    There is a member for each distinct value of the benchmark, which is enough to make it hold for every `t`.

    Parameters
    ----------
    value
        An expression of the columns.
    benchmark
        A flat list of numbers.
    weights
        Of the sample's points. The default is equal weights.
    order
        1 or 2.
    """
    require_expression(value, "The value of dominance()", scalar=True)
    if (sample := numbers(benchmark, "benchmark")).ndim != 1:
        raise mc.ModelError(f"benchmark must be a flat list of numbers, but has shape {sample.shape}.")
    if order not in (1, 2):
        raise mc.ModelError(f"order is 1 or 2, not {order!r}.")
    atoms, places = np.unique(sample, return_inverse=True)
    below = np.cumsum(np.bincount(places, read_weights(weights, len(sample))))[:-1]
    t = mc.Index("threshold", atoms)
    if order == 1:
        return mc.E(value < t) <= np.r_[0, below]
    return mc.E(np.maximum(t - value, 0)) <= np.r_[0, np.cumsum(below * np.diff(atoms))]
