"""The whole distribution of what is chosen: in bins, exactly, or within a kernel distance."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

import mcot_cvx as mc
from mcot_cvx.classes._arguments import (
    Bound,
    Numbers,
    by_label,
    matched,
    number,
    numbers,
    read_shares,
    read_weights,
    require_expression,
    values_of,
)

_MOST_FEATURES = 1000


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
    values = values_of(column, "marginal()")
    wanted = by_label(shares)
    if wanted is not None:
        wanted = pd.Series(read_shares(wanted, len(wanted), "labels"), wanted.index)
        if len(unknown := wanted.index[~wanted.index.isin(values) & (wanted > 0)]):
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

    radius, bandwidth = number(radius, "radius", positive=True), number(bandwidth, "bandwidth", positive=True)
    choices, points = numbers(values_of(column, "mmd()"), f"`{column}`"), numbers(sample, "sample")
    if points.ndim != choices.ndim or points.shape[1:] != choices.shape[1:]:
        raise mc.ModelError(f"sample has shape {points.shape}, which is not a list of points like `{column}`.")
    choices = np.unique(choices.reshape(len(choices), -1), axis=0)
    features = _kernel_factor(np.vstack([choices, points.reshape(len(points), -1)]) / bandwidth, 1e-4 * radius)
    target = read_weights(weights, len(points)) @ features[len(choices) :]
    tree, k = KDTree(choices), mc.Index("feature", range(features.shape[1]))

    def kernel_feature(value: np.ndarray, k: np.ndarray) -> np.ndarray:
        return features[tree.query(value.reshape(len(k), -1))[1], k.astype(int)]

    def ball(difference: cp.Expression) -> list[cp.Constraint]:
        return [cp.norm(difference) <= radius]

    return mc.Convex(mc.E(mc.apply(kernel_feature, column, k)) - target, ball)


def _kernel_factor(points: np.ndarray, error: float) -> np.ndarray:
    """Pivoted Cholesky: a row per point, whose inner products are the kernel. None lacks more than `error`."""
    factor, left = np.zeros((len(points), 0)), np.ones(len(points))
    while left[pivot := left.argmax()] > max(error**2, 1e-14):
        if factor.shape[1] == _MOST_FEATURES:
            raise mc.TooLargeError(f"mmd() would need over {_MOST_FEATURES:,} features. Use a wider bandwidth.")
        kernel = np.exp(-((points - points[pivot]) ** 2).sum(axis=1) / 2)
        factor = np.c_[factor, (kernel - factor @ factor[pivot]) / np.sqrt(left[pivot])]
        left -= factor[:, -1] ** 2
    if not factor.shape[1]:
        raise mc.ModelError("radius is too large to mean anything: no distance under this kernel exceeds 1.42.")
    return factor
