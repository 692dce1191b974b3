"""Minimising a convex quadratic over a box, which is what a Newton step under inequalities comes to:

    minimise  g · d + d' H d / 2   subject to  lower <= d <= upper.

It is the primal-dual active-set method: guess which bounds hold, solve for the other entries, and swap every wrong
guess. Near the optimum of the dual the first guess is right. The swaps can cycle, and then an interior-point method
finishes. Solves by conjugate gradients are too inexact and too slow for that. So each of those is followed by a search
back into the box, which makes the value fall in every round, and the rounds may stop at any time.
"""

import numpy as np

from mcot_cvx.dual.hessian import Hessian
from mcot_cvx.model.data import Array
from mcot_cvx.runtime import exact_kernel

_MOST_SWAPS = 12  # rounds; any more, and they are cycling
_SLOPE_ROUNDING = 1e-15
_SUFFICIENT = 0.1  # of the fall that the slope promises
_MOST_HALVINGS = 30
_WHILE_UNSETTLED = 0.2  # the accuracy of an inexact solve, while the guess is still changing

_COLLINEAR = 30  # times the diagonal's curvature: the violated rows then mostly say the same thing
_FEWEST_ENTERING = 8
_FEW_ROWS = 40  # a product for each gives their whole Hessian, for about what conjugate gradients would take
_MOST_COLLINEAR_ROWS = 400  # the same, where conjugate gradients would converge slowly

_MOST_INTERIOR_STEPS = 50
_INTERIOR_GAP = 1e-6  # of the gain: a Newton step needs no more
_TO_THE_EDGE = 0.995  # the usual share of the way that an interior step goes
_ON_THE_EDGE = 1e-3  # a slack, against its multiplier, below which a bound is taken to hold
_TINY = 1e-100


def box_minimum(hessian: Hessian, gradient: Array, lower: Array, upper: Array) -> Array:
    """The step `d`. The box holds 0, and may be unbounded. The step is as accurate as the Hessian's solves."""
    if not hessian.covariance.accuracy:
        return _active_set(hessian, gradient, lower, upper)
    if np.isinf(lower).all() and np.isinf(upper).all() and len(gradient) > _FEW_ROWS:
        return free_minimum(hessian, gradient)
    # Each solve takes many passes, so only the rows that matter most may move.
    is_working, is_collinear = _working_set(hessian, gradient, lower, upper)
    rows = np.flatnonzero(is_working)
    if len(rows) <= (_MOST_COLLINEAR_ROWS if is_collinear else _FEW_ROWS):
        step = np.zeros(len(gradient))
        if len(rows):
            step[rows] = _active_set(hessian.written_out(rows), gradient[rows], lower[rows], upper[rows])
        return step
    if is_collinear:
        lower = np.where(is_working, lower, 0)
        upper = np.where(is_working, upper, 0)
    return _inexact_active_set(hessian, gradient, lower, upper)


def free_minimum(hessian: Hessian, gradient: Array) -> Array:
    """The step where there is no box."""
    return -hessian.solver(np.arange(len(gradient)))(gradient)


def _active_set(hessian: Hessian, gradient: Array, lower: Array, upper: Array) -> Array:
    """With exact solves, each of which begins afresh."""
    size = len(gradient)
    guess = (lower, upper, lower >= 0, upper <= 0)
    is_free = np.empty(size, dtype=bool)
    was_free = np.zeros(size, dtype=bool)
    held = np.zeros(size)
    _swap(held, gradient, 0.0, *guess, is_free, held)
    for _ in range(_MOST_SWAPS):
        step = held.copy()
        slope = gradient + hessian.times(step) if np.count_nonzero(step) else gradient
        rows = is_free.nonzero()[0]
        if len(rows):
            step[rows] = -hessian.solver(rows)(slope[rows])
        if 0 < len(rows) < size:  # only a row at a bound needs its slope
            slope = gradient + hessian.times(step)
        was_free |= is_free
        if not _swap(step, slope, _SLOPE_ROUNDING, *guess, is_free, held):
            return step
    rows = (was_free & (lower < upper)).nonzero()[0]
    step = np.zeros(size)
    step[rows] = _interior_point(hessian, rows, gradient[rows], lower[rows], upper[rows])
    return step


@exact_kernel
def _swap(
    step: Array,
    slope: Array,
    rounding: float,
    lower: Array,
    upper: Array,
    at_lower: Array,
    at_upper: Array,
    is_free: Array,
    held: Array,
) -> bool:
    """Mends the guess in the last four, and returns whether it was wrong. `held` is zero on the free rows."""
    was_wrong = False
    for row in range(len(step)):
        now_lower = step[row] < lower[row] or (at_lower[row] and slope[row] >= -rounding)
        now_upper = step[row] > upper[row] or (at_upper[row] and slope[row] <= rounding)
        was_wrong |= now_lower != at_lower[row] or now_upper != at_upper[row]
        at_lower[row] = now_lower
        at_upper[row] = now_upper
        is_free[row] = not (now_lower or now_upper)
        held[row] = 0.0
        if now_lower:
            held[row] = lower[row]
        elif now_upper:
            held[row] = upper[row]
    return was_wrong


def _inexact_active_set(hessian: Hessian, gradient: Array, lower: Array, upper: Array) -> Array:
    """With iterative solves, each of which goes on from the last step."""
    is_held = ((lower >= 0) & (gradient >= 0)) | ((upper <= 0) & (gradient <= 0))
    step = np.zeros(len(gradient))
    slope = gradient
    left = _projected_norm(hessian, gradient, lower, upper)
    enough = hessian.covariance.accuracy * left
    is_unsettled = bool((((lower >= 0) | (upper <= 0)) & ~is_held).any())
    for _ in range(_MOST_SWAPS):
        if left <= enough:
            break
        rows = (~is_held).nonzero()[0]
        move = np.zeros(len(step))
        wanted = max(enough / left, _WHILE_UNSETTLED * is_unsettled)
        move[rows] = -hessian.covariance.inexact_solver(rows, hessian.damping, wanted)(slope[rows])
        is_unsettled = bool(((step + move < lower) | (step + move > upper)).any())
        step, slope = _search(hessian, step, slope, move, lower, upper)
        left = _projected_norm(hessian, slope, lower - step, upper - step)
        is_held = ((step <= lower) & (slope >= 0)) | ((step >= upper) & (slope <= 0))
    return step


def _search(
    hessian: Hessian, step: Array, slope: Array, move: Array, lower: Array, upper: Array
) -> tuple[Array, Array]:
    """The step and the slope after as much of `move`, clipped to the box, as makes the quadratic fall."""
    for halvings in range(_MOST_HALVINGS):
        trial = np.clip(step + move / 2**halvings, lower, upper)
        promised = slope @ (trial - step)
        if promised < 0:
            change = hessian.times(trial - step)
            if promised + change @ (trial - step) / 2 <= _SUFFICIENT * promised:
                return trial, slope + change
    return step, slope


def _projected_norm(hessian: Hessian, gradient: Array, lower: Array, upper: Array) -> float:
    """The size of the gradient at 0, without the entries that a bound holds back."""
    is_free = np.where(gradient > 0, lower < 0, upper > 0)
    return float(np.sqrt(gradient @ (is_free * gradient / hessian.diagonal)))


def _working_set(hessian: Hessian, gradient: Array, lower: Array, upper: Array) -> tuple[Array, bool]:
    """The rows that may move, and whether the violated ones are nearly collinear. Then only a few of them come in."""
    is_inside = (lower < 0) & (upper > 0)
    is_entering = ~is_inside & np.where(gradient < 0, upper > 0, (lower < 0) & (gradient > 0))
    entering = int(is_entering.sum())
    if entering <= _FEWEST_ENTERING:
        return is_inside | is_entering, False
    alone = is_entering * gradient / hessian.diagonal  # each row's step if there were no others
    overlap = alone @ hessian.times(alone) / (alone @ gradient)
    if not overlap > _COLLINEAR:
        return is_inside | is_entering, False
    count = min(max(_FEWEST_ENTERING, int(entering / overlap), int(is_inside.sum()) // 2), int(entering))
    # The worst, and others spread over the rest, since the worst are often each other's neighbours.
    ranked = np.argsort(-alone * gradient)[:entering]
    is_inside[ranked[np.geomspace(1, entering, 2 * count).astype(int) - 1]] = True
    return is_inside, True


def _interior_point(hessian: Hessian, rows: Array, gradient: Array, lower: Array, upper: Array) -> Array:
    """Mehrotra's predictor-corrector method on some rows. Each finite bound has a slack and a multiplier."""
    size = len(rows)

    def everywhere(values: Array) -> Array:
        return np.bincount(rows, values, len(hessian.damping))

    # In these units the matrix has a unit diagonal and the step is of order 1.
    unit = np.sqrt(hessian.diagonal[rows])
    length = np.sqrt(np.mean(np.clip(-gradient / unit, lower * unit, upper * unit) ** 2)) + _TINY
    gradient = gradient / (unit * length)
    low = lower * unit / length
    high = upper * unit / length

    below = np.flatnonzero(low > -np.inf)
    above = np.flatnonzero(high < np.inf)
    entry = np.concatenate([below, above])  # that each bound is on
    sign = np.repeat([1.0, -1.0], [len(below), len(above)])
    bound = np.concatenate([low[below], high[above]])

    margin = np.minimum(1, (high - low) / 2)
    step = np.clip(0, low + margin, high - margin)
    slack = np.maximum(sign * (step[entry] - bound), _TINY)
    multiplier = np.maximum(sign * gradient[entry], 1 / slack)
    for _ in range(_MOST_INTERIOR_STEPS):
        slope = gradient + hessian.times(everywhere(step / unit))[rows] / unit
        gap = slack @ multiplier
        residual = slope - np.bincount(entry, sign * multiplier, size)
        if gap + np.abs(residual * step).sum() <= -_INTERIOR_GAP * (step @ (gradient + slope)):
            break
        barrier = np.bincount(entry, multiplier / slack, size)
        solve = hessian.shifted(everywhere(barrier * unit**2)).solver(rows)
        target = np.zeros(len(entry))  # for each slack times its multiplier
        for is_corrector in (False, True):
            move = unit * solve(unit * (np.bincount(entry, sign * target / slack, size) - slope))
            slack_move = sign * move[entry]
            multiplier_move = (target - multiplier * slack_move) / slack - multiplier
            overshoot = max((-slack_move / slack).max(), (-multiplier_move / multiplier).max())
            share = _TO_THE_EDGE / max(_TO_THE_EDGE, overshoot)
            if not is_corrector:
                predicted_gap = (slack + share * slack_move) @ (multiplier + share * multiplier_move)
                target = (predicted_gap / gap) ** 3 * gap / len(entry) - slack_move * multiplier_move
        step = step + share * move
        slack = np.maximum(slack + share * slack_move, _TINY)
        multiplier = np.maximum(multiplier + share * multiplier_move, _TINY)
    step *= length / unit
    is_held = slack < _ON_THE_EDGE * np.minimum(multiplier, margin[entry])
    step[entry[is_held]] = np.concatenate([lower[below], upper[above]])[is_held]
    return np.clip(step, lower, upper)
