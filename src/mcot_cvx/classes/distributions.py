"""The distribution of what is chosen: its histogram, its marginal, its distance from a sample, and its tails."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

import mcot_cvx as mc
from mcot_cvx.classes._arguments import (
    Bound,
    Keys,
    Numbers,
    by_label,
    matched,
    number,
    numbers,
    read_level,
    read_shares,
    read_weights,
    require_between,
    require_expression,
    require_one_side,
    values_of,
)

_MOST_FEATURES = 1000  # of `mmd`, each of which takes a number for every cell


def histogram(value: mc.Expr, edges: ArrayLike, shares: Numbers, *, within: Bound = 0) -> mc.Constraint:
    """Each bin holds its share of the population, give or take `within`. Members are labelled by left edge.

    Bins are NumPy's: each includes its left edge, and the last its right edge too. Outer edges may be infinite.
    Shares that sum to less than 1 leave the rest outside the bins.

    Parameters
    ----------
    value
        An expression of the columns.
    edges
        Two or more numbers that rise.
    shares
        Shares of the population, which sum to at most 1.
    within
        How far from its target each member may be: a number, an array, a Series or a Parameter.
    """
    require_expression(value, "The value of histogram()", scalar=True)
    cuts = numbers(edges, "edges", infinite=True)
    if cuts.ndim != 1 or len(cuts) < 2 or not (cuts[1:] > cuts[:-1]).all():
        raise mc.ModelError("edges must be a list of two or more numbers that rise.")
    left = mc.Index("bin", cuts[:-1])
    right = mc.array(np.r_[cuts[1:-1], np.nextafter(cuts[-1], np.inf)], left)
    return matched(mc.E((value >= left) & (value < right)), read_shares(shares, len(left), "bins"), within)


def marginal(column: mc.Expr, shares: Numbers, *, within: Bound = 0) -> mc.Constraint:
    """Each value of a column of the Choice has its share of the population, give or take `within`.

    `shares` is a Series or a mapping by value, or an array with an entry per choice. With every choice pinned, this
    is classical optimal transport.

    Parameters
    ----------
    column
        A column of the Choice.
    shares
        Shares of the population, which sum to at most 1.
    within
        How far from its target each member may be: a number, an array, a Series or a Parameter.
    """
    require_expression(column, "The column of marginal()", scalar=True)
    wanted = by_label(shares)
    values = values_of(column, "marginal()", every_row=wanted is None)
    if wanted is not None:
        wanted = pd.Series(read_shares(wanted, len(wanted), "labels"), wanted.index)
        unknown = wanted.index[~wanted.index.isin(values) & (wanted > 0)]
        if len(unknown):
            raise mc.ModelError(
                f"shares has the label {unknown.tolist()[0]!r}, but `{column}` never takes that value. Labels are "
                "matched by value: pass a NumPy array to match by position."
            )
    else:
        given = read_shares(shares, len(values), "choices")
        wanted = pd.Series(given, dtype=float).groupby(values, sort=False).sum().astype(given.dtype)
    label = mc.Index(str(column.name), wanted.index)  # type: ignore[attr-defined]
    return matched(mc.E(column == label), wanted.to_numpy(), within)


def mmd(
    column: mc.Expr, sample: ArrayLike, radius: float, *, bandwidth: float, weights: ArrayLike | None = None
) -> mc.Convex:
    """The distribution of a column of the Choice is within `radius` of a sample, in maximum mean discrepancy.

    The kernel is `exp(-|a - b|² / (2 bandwidth²))`, and the column holds numbers or vectors. The features are a
    factor of the kernel matrix, cut short where what is left out adds under 1e-7 of `radius` to the distance.

    Parameters
    ----------
    column
        A column of the Choice.
    sample
        Points like the column's.
    radius
        The largest distance allowed.
    bandwidth
        Of the Gaussian kernel, in the column's units.
    weights
        Of the sample's points. The default is equal weights.
    """
    import cvxpy as cp

    radius = number(radius, "radius", positive=True)
    bandwidth = number(bandwidth, "bandwidth", positive=True)
    choices = numbers(values_of(column, "mmd()"), f"`{column}`")
    points = numbers(sample, "sample")
    if points.ndim != choices.ndim or points.shape[1:] != choices.shape[1:]:
        raise mc.ModelError(f"sample has shape {points.shape}, which is not a list of points like `{column}`.")
    choices = np.unique(choices.reshape(len(choices), -1), axis=0)
    features = _kernel_factor(np.vstack([choices, points.reshape(len(points), -1)]) / bandwidth, 1e-4 * radius)
    target = read_weights(weights, len(points)) @ features[len(choices) :]
    tree = KDTree(choices)
    k = mc.Index("feature", range(features.shape[1]))

    def kernel_feature(value: np.ndarray, k: np.ndarray) -> np.ndarray:
        return features[tree.query(value.reshape(len(k), -1))[1], k.astype(int)]

    def ball(difference: cp.Expression) -> list[cp.Constraint]:
        return [cp.norm(difference) <= radius]

    return mc.Convex(mc.E(mc.apply(kernel_feature, column, k)) - target, ball)


def _kernel_factor(points: np.ndarray, error: float) -> np.ndarray:
    """A pivoted Cholesky factor `L` of the kernel matrix `K`, with no diagonal entry of `K - L L'` over `error²`."""
    factor = np.zeros((len(points), 0))
    residual = np.ones(len(points))  # that diagonal
    while residual.max() > max(error**2, 1e-14):
        pivot = residual.argmax()
        if factor.shape[1] == _MOST_FEATURES:
            raise mc.TooLargeError(f"mmd() would need over {_MOST_FEATURES:,} features. Use a wider bandwidth.")
        kernel = np.exp(-((points - points[pivot]) ** 2).sum(axis=1) / 2)
        column = (kernel - factor @ factor[pivot]) / np.sqrt(residual[pivot])
        factor = np.column_stack([factor, column])
        residual -= column**2
    if not factor.shape[1]:
        raise mc.ModelError("radius is too large to mean anything: no distance under this kernel exceeds 1.42.")
    return factor


def chance(
    event: mc.Expr, *, at_most: Bound | None = None, at_least: Bound | None = None, by: Keys | None = None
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
    by: Keys | None = None,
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
    sample = numbers(benchmark, "benchmark")
    if sample.ndim != 1:
        raise mc.ModelError(f"benchmark must be a flat list of numbers, but has shape {sample.shape}.")
    if order not in (1, 2):
        raise mc.ModelError(f"order is 1 or 2, not {order!r}.")
    atoms, places = np.unique(sample, return_inverse=True)
    below = np.cumsum(np.bincount(places, read_weights(weights, len(sample))))[:-1]
    t = mc.Index("threshold", atoms)
    if order == 1:
        return mc.E(value < t) <= np.r_[0, below]
    return mc.E(np.maximum(t - value, 0)) <= np.r_[0, np.cumsum(below * np.diff(atoms))]
