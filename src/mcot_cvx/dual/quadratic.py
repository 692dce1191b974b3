"""Minimising a convex quadratic over a box."""

import numpy as np
from scipy.linalg import lapack

from mcot_cvx.dual.curvature import Curvature
from mcot_cvx.model.data import Array

_MOST_SWAPS = 12
_BOOSTS = (0.0, *(10.0**power for power in range(-15, 30, 2)))


def _factor(matrix: Array) -> Array:
    """Cholesky. Where rounding has left the matrix indefinite, its diagonal is raised until it is not."""
    for boost in _BOOSTS:
        raised = matrix + boost * np.diag(np.abs(matrix).max(axis=1)) if boost else matrix
        factor, fault = lapack.dpotrf(raised.T, lower=1, clean=0)
        if not fault:
            return factor
    raise FloatingPointError("The covariance of the features is not finite.")


def _solve(factor: Array, right: Array) -> Array:
    return lapack.dpotrs(factor, right, lower=1)[0]


def box_minimum(curvature: Curvature, gradient: Array, lowest: Array, highest: Array) -> Array:
    """The step `d` in a box around 0 that minimises `gradient · d + d' H d / 2`. The box may be unbounded."""
    # Guess which bounds hold, solve, and swap every wrong guess. Near the optimum the first guess is right.
    at_lowest, at_highest = (lowest >= 0) & (gradient >= 0), (highest <= 0) & (gradient <= 0)
    ever_free = np.zeros(len(gradient), dtype=bool)
    for _ in range(_MOST_SWAPS):
        step = np.where(at_lowest, lowest, np.where(at_highest, highest, 0.0))
        if len(rows := (~(at_lowest | at_highest)).nonzero()[0]):
            ever_free[rows] = True
            step[rows] = -_solve(_factor(curvature.part(rows)), (gradient + curvature.times(step))[rows])
        slope = gradient + curvature.times(step)
        now_lowest = (step < lowest) | (at_lowest & (slope >= -1e-15))
        now_highest = (step > highest) | (at_highest & (slope <= 1e-15))
        if not ((now_lowest ^ at_lowest) | (now_highest ^ at_highest)).any():
            return step
        at_lowest, at_highest = now_lowest, now_highest
    rows, step = ever_free.nonzero()[0], np.zeros(len(gradient))
    step[rows] = _interior_minimum(curvature.part(rows), gradient[rows], lowest[rows], highest[rows])
    return step


def _interior_minimum(matrix: Array, gradient: Array, lowest: Array, highest: Array) -> Array:
    """Mehrotra's predictor-corrector method, for when swapping goes round in circles."""
    size, unit = len(gradient), np.sqrt(np.diag(matrix))
    reach = np.sqrt(np.mean(np.clip(-gradient / unit, lowest * unit, highest * unit) ** 2)) + 1e-150
    # In these variables the matrix has a unit diagonal and the step is of order 1.
    matrix, gradient = matrix / np.outer(unit, unit), gradient / (unit * reach)
    low, high = lowest * unit / reach, highest * unit / reach
    below, above = np.flatnonzero(low > -np.inf), np.flatnonzero(high < np.inf)
    where, sign = np.concatenate([below, above]), np.repeat([1.0, -1.0], [len(below), len(above)])
    edge = np.concatenate([low[below], high[above]])
    margin = np.minimum(1, (high - low) / 2)
    step = np.clip(0, low + margin, high - margin)
    room = sign * (step[where] - edge)
    push = np.maximum(sign * gradient[where], 1 / room)
    for _ in range(50):
        slope, duality = gradient + matrix @ step, room @ push
        unbalanced = slope - np.bincount(where, sign * push, size)
        if duality + np.abs(unbalanced * step).sum() <= -1e-6 * (step @ (gradient + slope)):
            break
        factor, wanted = (
            _factor(matrix + np.diag(np.bincount(where, push / room, size))),
            np.zeros(len(where)),
        )
        for is_corrector in (False, True):
            move = _solve(factor, np.bincount(where, sign * wanted / room, size) - slope)
            widening = sign * move[where]
            change = (wanted - push * widening) / room - push
            length = 0.995 / max(0.995, (-widening / room).max(), (-change / push).max())
            if not is_corrector:
                reached = (room + length * widening) @ (push + length * change)
                wanted = (reached / duality) ** 3 * duality / len(where) - widening * change
        step, room, push = step + length * move, room + length * widening, push + length * change
    step *= reach / unit
    is_held = room < 1e-3 * np.minimum(push, margin[where])
    step[where[is_held]] = np.concatenate([lowest[below], highest[above]])[is_held]
    return np.clip(step, lowest, highest)
