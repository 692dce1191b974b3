"""Proximal steps for a norm ball, a norm and a sum of the largest entries, with no cone solver.

Each separates over its entries once one number is known: a curvature, or the height of a peak. So its step is a few
of the engine's own quadratic steps, whatever the structure of the Hessian.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mcot_cvx.dual.hessian import Covariance, Hessian, Solver
from mcot_cvx.dual.quadratic import box_minimum
from mcot_cvx.model.data import Array

_MOST_TRIALS = 30
_WIDEN = 100  # a parameter, until its root is bracketed
_INEXACT = 1e-2  # of the step: an error in a radius that still leaves each Newton step two digits to gain
_RADIUS_ROUNDING = 2e-15
_SUM_ROUNDING = 1e-13
_RIGID = 1e6  # times the largest curvature: holds a sum all but fixed, and leaves ten digits
_LEAST_DAMPING = 1e-10  # likewise: the rank-one formula loses as many digits as the Hessian is singular


class Trial(NamedTuple):
    parameter: float
    miss: float  # the radius over the length that was found, less 1
    allowed: float
    move: Array


@dataclass(frozen=True, eq=False)
class Quadratic:
    """The model `gradient · d + d' hessian d / (2 epsilon)` on a box, where the atom's own rows have no box yet.

    The atom's argument is `scale * (moments - centre)` on `rows`, and its multipliers are the rows' over `scale`.
    """

    hessian: Hessian
    epsilon: float
    gradient: Array
    lower: Array
    upper: Array
    rows: Array
    scale: Array
    multipliers: Array  # the atom's

    def spread(self, values: Array) -> Array:
        return np.bincount(self.rows, values, len(self.gradient))

    def minimum(self, gradient: Array, curvature: float = 0.0, box: tuple[Array, Array] | None = None) -> Array:
        """The best move, with this gradient and curvature added for the atom's multipliers, and a box on their move."""
        lower, upper = self.lower / self.epsilon, self.upper / self.epsilon
        if box is not None:
            lower[self.rows], upper[self.rows] = np.sort(np.array(box) * self.scale / self.epsilon, axis=0)
        hessian = self.hessian.shifted(self.spread(self.epsilon * curvature / self.scale**2))
        return self.epsilon * box_minimum(hessian, self.gradient + self.spread(gradient / self.scale), lower, upper)

    def after(self, move: Array) -> tuple[Array, Array]:
        """The atom's multipliers, and its argument by the model."""
        gradient = self.gradient + self.hessian.times(move) / self.epsilon
        return self.multipliers + move[self.rows] / self.scale, -self.scale * gradient[self.rows]

    def moved(self, change: Array) -> "Quadratic":
        """The same model about other multipliers of the atom."""
        gradient = self.gradient + self.hessian.times(self.spread(change * self.scale)) / self.epsilon
        return replace(self, gradient=gradient, multipliers=self.multipliers + change)


class NormLike(ABC):
    """A convex function `f` of a vector `a`, with multipliers `y`."""

    name: str
    radius: float = np.inf  # of its domain
    weight: float = 0.0

    @abstractmethod
    def penalty(self, a: Array) -> float: ...

    @abstractmethod
    def conjugate(self, y: Array) -> float: ...

    @abstractmethod
    def step(self, model: Quadratic) -> tuple[Array, Array]:
        """The move that minimises the model plus the conjugate, and an `a` at which the conjugate is then attained."""


class Ball(NormLike):
    """`norm(a) <= radius`. On its edge `y = weight * a`, which is a squared penalty."""

    name = "norm ball"

    def __init__(self, radius: float) -> None:
        self.radius, self._weight = radius, 0.0

    def penalty(self, a: Array) -> float:
        return 0.0

    def conjugate(self, y: Array) -> float:
        return self.radius * _norm(y)

    def step(self, model: Quadratic) -> tuple[Array, Array]:
        y, now = model.multipliers, model.after(0 * model.gradient)[1]
        move = model.moved(-y).minimum(0 * y, box=(0 * y, 0 * y)) - model.spread(y * model.scale)
        if _norm(slack := model.after(move)[1]) <= self.radius:
            return move, slack

        def trial(weight: float) -> Trial:
            move = model.minimum(y / weight, 1 / weight)
            a = (y + move[model.rows] / model.scale) / weight
            allowed = np.clip(_INEXACT * _norm(a - now) / self.radius, _RADIUS_ROUNDING, _INEXACT)
            return Trial(weight, self.radius / (_norm(a) or 1.0) - 1, allowed, move)

        guess = self._weight or model.epsilon / np.max(model.hessian.diagonal[model.rows] * model.scale**2)
        self._weight, _, _, move = _root(trial, self.radius / _norm(slack) - 1, guess)
        y = y + move[model.rows] / model.scale
        return move, y * (self.radius / (_norm(y) or 1.0))


class Norm(NormLike):
    """`weight * norm(a)`. Its multipliers lie in a ball, and on the edge of that `a = compliance * y`."""

    name = "norm"

    def __init__(self, weight: float) -> None:
        self.weight, self._compliance = weight, 0.0

    def penalty(self, a: Array) -> float:
        return self.weight * _norm(a)

    def conjugate(self, y: Array) -> float:
        return 0.0 if _norm(y) <= self.weight * (1 + _SUM_ROUNDING) else np.inf

    def step(self, model: Quadratic) -> tuple[Array, Array]:
        y, now = model.after(0 * model.gradient)
        # A multiplier 1e12 times epsilon has no digits to spare, so its distance from the edge is kept by changes.
        excess = (_norm(y) / self.weight) ** 2 - 1
        excess = excess if abs(excess) > _SUM_ROUNDING else 0.0
        stiffness = _norm(model.after(model.spread(y * model.scale))[1] - now)

        def trial(compliance: float) -> Trial:
            move = model.minimum(compliance * y, compliance)
            change = move[model.rows] / model.scale
            with np.errstate(divide="ignore"):
                miss = np.expm1(-np.log1p(max(excess + change @ (2 * y + change) / self.weight**2, -1)) / 2)
            # Stretching the multipliers onto the edge must change neither them nor the moments by much of the step.
            step = min(_norm(change) / self.weight, _norm(compliance * (y + change) - now) / (stiffness or np.inf) or 1)
            return Trial(compliance, miss, np.clip(_INEXACT * step, _RADIUS_ROUNDING, _INEXACT), move)

        if (inside := trial(0.0)).miss >= 0:
            return inside.move, 0 * y
        self._compliance, miss, _, move = _root(trial, inside.miss, self._compliance or (_norm(now) or 1) / self.weight)
        y = y + move[model.rows] / model.scale
        stretch = miss if abs(miss) > _SUM_ROUNDING / 10 else 0.0
        return move + model.spread(stretch * y * model.scale), self._compliance * y


class Largest(NormLike):
    """`weight * sum_largest(a, count)`. Its multipliers lie between 0 and `weight`, and have a fixed sum."""

    name = "largest entries"

    def __init__(self, weight: float, count: float) -> None:
        self.weight, self._count = weight, count

    def penalty(self, a: Array) -> float:
        return self.weight * float(np.sort(a)[::-1] @ np.clip(self._count - np.arange(len(a)), 0, 1))

    def conjugate(self, y: Array) -> float:
        shares = y / self.weight
        outside = max(-shares.min(), shares.max() - 1, abs(shares.sum() / self._count - 1))
        return 0.0 if outside <= 10 * _SUM_ROUNDING else np.inf

    def step(self, model: Quadratic) -> tuple[Array, Array]:
        first = self._repair(model.multipliers)
        model, hessian = model.moved(first), model.hessian
        y, now = model.after(0 * model.gradient)
        largest = float(np.max(hessian.diagonal[model.rows] * model.scale**2))
        covariance = _WithLine(hessian.covariance, model.spread(1 / model.scale), _RIGID * largest)
        damping = hessian.damping + model.spread(_LEAST_DAMPING * largest / model.scale**2)
        held = replace(model, hessian=Hessian(covariance, damping))
        highest = self.weight if self._count > 1 else np.inf  # else the sum sees to it
        box = np.minimum(-y, 0), np.maximum(highest - y, 0)
        move = held.minimum(np.full(len(y), self._height(y, now)), box=box)
        move += model.spread(self._repair(y + move[model.rows] / model.scale) * model.scale)
        y, a = model.after(move)
        height, near = self._height(y, a), _SUM_ROUNDING * self.weight
        a = np.clip(a, np.where(y > near, height, -np.inf), np.where(y < self.weight - near, height, np.inf))
        return move + model.spread(first * model.scale), a

    def _height(self, y: Array, a: Array) -> float:
        """That of the entries which share the last place: those whose multipliers are off their bounds."""
        room = np.minimum(y, self.weight - y) - _SUM_ROUNDING * self.weight
        return float(np.average(a, weights=np.maximum(room, 0)) if room.max() > 0 else a[y > self.weight / 2].min())

    def _repair(self, y: Array) -> Array:
        """A change that takes multipliers into their set, leaving those on a bound alone if it can."""
        if not self.conjugate(y) and abs(y.sum() / (self.weight * self._count) - 1) <= _SUM_ROUNDING:
            return 0 * y
        inside = np.clip(y, 0, self.weight)
        missing, room = self.weight * self._count - inside.sum(), np.minimum(inside, self.weight - inside)
        if room.sum() < abs(missing):
            room = self.weight - inside if missing > 0 else inside
        return inside - y + missing * room / (room.sum() or 1.0)


class _WithLine(Covariance):
    """A covariance plus `weight * line line'`. The diagonal leaves that out, as it only gives sizes."""

    def __init__(self, covariance: Covariance, line: Array, weight: float) -> None:
        self._covariance, self._line, self._weight = covariance, line, weight
        self.diagonal = covariance.diagonal

    def times(self, vector: Array) -> Array:
        return self._covariance.times(vector) + self._weight * (self._line @ vector) * self._line

    def solver(self, rows: Array, damping: Array) -> Solver:
        solve, line = self._covariance.solver(rows, damping), self._line[rows]
        if not line.any():
            return solve
        along = solve(line)
        along /= 1 + self._weight * (line @ along)

        def with_line(right: Array) -> Array:
            # Sherman and Morrison's formula. The large part of `right` is kept from a solver that may be rough.
            share = line @ right / (line @ line)
            rest = solve(right - share * line)
            return rest + (share - self._weight * (line @ rest)) * along

        return with_line


def _norm(vector: Array) -> float:
    return float(np.linalg.norm(vector))


def _root(trial: Callable[[float], Trial], first_miss: float, guess: float) -> Trial:
    """Where a miss that is negative at 0 has risen to zero. As in a trust region, it is nearly a straight line."""
    low, high, before, miss_before, tried = 0.0, np.inf, 0.0, first_miss, []
    for _ in range(_MOST_TRIALS):
        tried.append(last := trial(guess))
        if abs(miss := last.miss) <= last.allowed:
            break
        low, high = (guess, high) if miss < 0 else (low, guess)
        following = guess - miss * (guess - before) / (miss - miss_before) if miss_before != miss < np.inf else np.nan
        if high <= low * (1 + _RADIUS_ROUNDING) or following == guess:
            break
        if not low < following < high:
            following = _WIDEN * low if high == np.inf else np.sqrt(low * high) or high / _WIDEN
        before, miss_before, guess = guess, miss, following
    return min(tried, key=lambda each: abs(each.miss))
