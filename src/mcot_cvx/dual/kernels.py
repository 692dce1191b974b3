"""What each iteration works out for every constraint row, compiled: in NumPy it took longer than a small pass.

The rows `A` come as their CSR arrays. Bounds may be infinite, and a NaN must show, so arithmetic is exact.
"""

import numpy as np

from mcot_cvx.dual.terms import MOMENT_ROUNDING
from mcot_cvx.model.data import Array
from mcot_cvx.runtime import exact_kernel

_CANCELLATION = 1e3  # a moment is seldom smaller than its terms by more than this
_BOUND_ROUNDING = 1e-14  # the most of a bound's own rounding that the gap forgives
_VARIANCE_ROUNDING = 10  # times that of a squared mean


@exact_kernel
def add_transposed(starts: Array, columns: Array, entries: Array, vector: Array, result: Array) -> None:
    """`result += A' vector`."""
    for row in range(len(vector)):
        for entry in range(starts[row], starts[row + 1]):
            result[columns[entry]] += entries[entry] * vector[row]


@exact_kernel
def measure_rows(
    starts: Array,
    columns: Array,
    entries: Array,
    means: Array,
    multipliers: Array,
    slopes: Array,
    lower: Array,
    upper: Array,
    mean_square: Array,
    epsilon: float,
    result: Array,
) -> tuple[float, float, float]:
    """Writes a `Point`'s moments, gradient, residuals and sizes to the lines of `result`.

    Returns the largest residual, the largest score, and `Σ |multiplier| (1 + |slope|)`.
    """
    largest_residual = 0.0
    largest_score = 0.0
    terms = 0.0
    for row in range(len(multipliers)):
        moment = 0.0
        for entry in range(starts[row], starts[row + 1]):
            moment += entries[entry] * means[columns[entry]]
        multiplier = multipliers[row]
        gradient = slopes[row] - moment
        curvature = mean_square[row] / epsilon
        projected = np.minimum(gradient, (multiplier - lower[row]) * curvature)
        residual = abs(np.maximum(projected, (multiplier - upper[row]) * curvature))
        size = np.maximum(abs(moment), abs(slopes[row]))
        result[0, row] = moment
        result[1, row] = gradient
        result[2, row] = residual
        result[3, row] = np.minimum(1 + size, _CANCELLATION * size)
        largest_residual = np.maximum(largest_residual, residual)
        largest_score = np.maximum(largest_score, abs(multiplier) * np.sqrt(mean_square[row]))
        terms += abs(multiplier) * (1 + abs(slopes[row]))
    return largest_residual, largest_score, terms


@exact_kernel
def slackness(
    absorbed: Array,
    multipliers: Array,
    gradient: Array,
    sizes: Array,
    rounding: Array,
    lower: Array,
    upper: Array,
    is_linear: Array,
) -> tuple[float, float, float, float]:
    """`Σ |u| |gradient|` beyond rounding, over the linear rows and over the others; what the soft rows' excess costs;
    and `Σ |u| size` over the hard rows.
    """
    linear = 0.0
    others = 0.0
    soft_penalty = 0.0
    hard_terms = 0.0
    for row in range(len(multipliers)):
        origin = absorbed[row]
        if is_linear[row] and upper[row] < np.inf:
            # A soft row's excess is paid for at its price, which stands in for zero as the multiplier's bound.
            price = upper[row] if gradient[row] < 0 else lower[row]
            origin -= price
            soft_penalty -= price * gradient[row]
        elif is_linear[row]:
            hard_terms += abs(origin + multipliers[row]) * sizes[row]
        forgiven = MOMENT_ROUNDING * sizes[row] + np.minimum(rounding[row], _BOUND_ROUNDING * sizes[row])
        product = abs(origin + multipliers[row]) * np.maximum(abs(gradient[row]) - forgiven, 0.0)
        if is_linear[row]:
            linear += product
        else:
            others += product
    return linear, others, soft_penalty, hard_terms


@exact_kernel
def add_secants(
    damping: Array, variances: Array, residuals: Array, mean_square: Array, reach: float, share: float
) -> None:
    """If any row's own step is over `reach` logits, adds a `share` of the damping that cuts each `s` to log(1 + s)."""
    is_far = False
    for row in range(len(damping)):
        is_far |= residuals[row] * mean_square[row] > reach * (variances[row] + damping[row])
    for row in range(len(damping) if is_far else 0):
        curvature = variances[row] + damping[row]
        step = residuals[row] * mean_square[row] / curvature
        if 0 < step < np.inf:
            damping[row] += share * curvature * max(step / np.log1p(step) - 1, 0.0)


@exact_kernel
def add_rounding(
    damping: Array, variances: Array, moments: Array, mean_square: Array, share: float, near: float
) -> bool:
    """Adds the error of each variance to the damping. Returns whether any was under `near` times that error."""
    is_rounded = False
    for row in range(len(damping)):
        square = moments[row] * moments[row] * np.maximum(mean_square[row], 1.0)
        rounding = share * (_VARIANCE_ROUNDING * variances[row] + square)
        is_rounded |= damping[row] < near * rounding
        damping[row] += rounding
    return is_rounded
