"""Minimising a convex quadratic over a box."""

import numpy as np

from mcot_cvx.dual.hessian import Hessian
from mcot_cvx.model.data import Array

_MOST_SWAPS = 12  # more than this, and they are going round in circles
_SLOPE_ROUNDING = 1e-15
_MOST_INTERIOR_STEPS = 50
_INTERIOR_GAP = 1e-6  # of the gain: a Newton step needs no more
_TO_THE_EDGE = 0.995  # the usual share of the way that an interior step goes
_TINY = 1e-100
_ON_THE_EDGE = 1e-3  # room, against its multiplier, below which a bound is taken to hold


def box_minimum(hessian: Hessian, gradient: Array, lower: Array, upper: Array) -> Array:
    """The step `d` in a box around 0 that minimises `gradient · d + d' H d / 2`. The box may be unbounded."""
    # Guess which bounds hold, solve, and swap every wrong guess. Near the optimum the first guess is right.
    at_lower, at_upper = (lower >= 0) & (gradient >= 0), (upper <= 0) & (gradient <= 0)
    ever_free = np.zeros(len(gradient), dtype=bool)
    for _ in range(_MOST_SWAPS):
        step = np.where(at_lower, lower, np.where(at_upper, upper, 0.0))
        if len(rows := (~(at_lower | at_upper)).nonzero()[0]):
            ever_free[rows] = True
            step[rows] = -hessian.solver(rows)((gradient + hessian.times(step) if step.any() else gradient)[rows])
        slope = gradient + hessian.times(step) if len(rows) < len(step) else gradient
        now_lower = (step < lower) | (at_lower & (slope >= -_SLOPE_ROUNDING))
        now_upper = (step > upper) | (at_upper & (slope <= _SLOPE_ROUNDING))
        if not ((now_lower ^ at_lower) | (now_upper ^ at_upper)).any():
            return step
        at_lower, at_upper = now_lower, now_upper
    rows, step = (ever_free & (lower < upper)).nonzero()[0], np.zeros(len(gradient))
    step[rows] = _interior_minimum(hessian, rows, gradient[rows], lower[rows], upper[rows])
    return step


def _interior_minimum(hessian: Hessian, rows: Array, gradient: Array, lower: Array, upper: Array) -> Array:
    """Mehrotra's predictor-corrector method on some rows, for when swapping goes round in circles."""
    size, unit = len(rows), np.sqrt(hessian.diagonal[rows])
    length = np.sqrt(np.mean(np.clip(-gradient / unit, lower * unit, upper * unit) ** 2)) + _TINY

    def everywhere(values: Array) -> Array:
        return np.bincount(rows, values, len(hessian.damping))

    # In these variables the matrix has a unit diagonal and the step is of order 1.
    gradient, low, high = gradient / (unit * length), lower * unit / length, upper * unit / length
    below, above = np.flatnonzero(low > -np.inf), np.flatnonzero(high < np.inf)
    where, sign = np.concatenate([below, above]), np.repeat([1.0, -1.0], [len(below), len(above)])
    edge = np.concatenate([low[below], high[above]])
    margin = np.minimum(1, (high - low) / 2)
    step = np.clip(0, low + margin, high - margin)
    room = np.maximum(sign * (step[where] - edge), _TINY)
    push = np.maximum(sign * gradient[where], 1 / room)
    for _ in range(_MOST_INTERIOR_STEPS):
        slope, duality = gradient + hessian.times(everywhere(step / unit))[rows] / unit, room @ push
        unbalanced = slope - np.bincount(where, sign * push, size)
        if duality + np.abs(unbalanced * step).sum() <= -_INTERIOR_GAP * (step @ (gradient + slope)):
            break
        solve = hessian.shifted(everywhere(np.bincount(where, push / room, size) * unit**2)).solver(rows)
        wanted = np.zeros(len(where))
        for is_corrector in (False, True):
            move = unit * solve(unit * (np.bincount(where, sign * wanted / room, size) - slope))
            widening = sign * move[where]
            change = (wanted - push * widening) / room - push
            share = _TO_THE_EDGE / max(_TO_THE_EDGE, (-widening / room).max(), (-change / push).max())
            if not is_corrector:
                reached = (room + share * widening) @ (push + share * change)
                wanted = (reached / duality) ** 3 * duality / len(where) - widening * change
        step, room, push = step + share * move, room + share * widening, push + share * change
        room, push = np.maximum(room, _TINY), np.maximum(push, _TINY)
    step *= length / unit
    is_held = room < _ON_THE_EDGE * np.minimum(push, margin[where])
    step[where[is_held]] = np.concatenate([lower[below], upper[above]])[is_held]
    return np.clip(step, lower, upper)
