"""Proximal steps for a norm ball, a norm and a sum of the largest entries, with no cone solver.

Each separates over its entries once one number is known: a curvature, or the height of a peak. So its step is a few
of the engine's own quadratic steps, whatever the structure of the Hessian.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from mcot_cvx.dual.hessian import Covariance, Hessian, Solver
from mcot_cvx.dual.quadratic import box_minimum
from mcot_cvx.model.data import Array

_MOST_TRIALS = 30
_INEXACT = 1e-2  # of the step: an error in a radius that still leaves each Newton step two digits to gain
_RADIUS_ROUNDING = 2e-15
_SUM_ROUNDING = 1e-13
_RIGID = 1e6  # times the largest curvature: holds a sum all but fixed, and leaves ten digits
_LEAST_DAMPING = 1e-10  # of the diagonal: the rank-one formula loses as many digits as the Hessian is singular

T = TypeVar("T")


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

        def trial(weight: float) -> tuple[float, float, Array]:
            move = model.minimum(y / weight, 1 / weight)
            a = (y + move[model.rows] / model.scale) / weight
            return _norm(a), _norm(a - now), move

        guess = self._weight or model.epsilon / np.max(model.hessian.diagonal[model.rows] * model.scale**2)
        self._weight, move = _shrunk_to(self.radius, trial, _norm(slack), guess)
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
        y = model.multipliers

        def trial(compliance: float) -> tuple[float, float, Array]:
            move = model.minimum(compliance * y, compliance)
            change = move[model.rows] / model.scale
            return _norm(y + change), _norm(change), move

        size, _, move = trial(0.0)
        if size <= self.weight:
            return move, 0 * y
        guess = self._compliance or _norm(model.after(0 * move)[1]) / self.weight or 1 / size
        self._compliance, move = _shrunk_to(self.weight, trial, size, guess)
        y = y + move[model.rows] / model.scale
        if abs(stretch := self.weight / _norm(y) - 1) > _RADIUS_ROUNDING:
            move = move + model.spread(stretch * y * model.scale)
        return move, self._compliance * y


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
        rigidity = _RIGID * float(np.max(hessian.diagonal[model.rows] * model.scale**2))
        covariance = _WithLine(hessian.covariance, model.spread(1 / model.scale), rigidity)
        held = replace(model, hessian=Hessian(covariance, hessian.damping + _LEAST_DAMPING * hessian.diagonal))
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


def _shrunk_to(
    radius: float, trial: Callable[[float], tuple[float, float, T]], size: float, guess: float
) -> tuple[float, T]:
    """The parameter at which a vector's length, `size` at 0, has fallen to `radius`; and the trial's result there.

    `trial` gives that length and the length of the step. As in a trust region, one over the length is nearly linear
    in the parameter, which suits the secant method.
    """
    low, high, before, miss_before = 0.0, np.inf, 0.0, radius / size - 1
    tried = []
    for _ in range(_MOST_TRIALS):
        size, step, result = trial(guess)
        miss = radius / size - 1 if size else np.inf
        tried.append((abs(miss), guess, result))
        if abs(miss) <= np.clip(_INEXACT * step / radius, _RADIUS_ROUNDING, _INEXACT):
            break
        low, high = (guess, high) if miss < 0 else (low, guess)
        following = guess - miss * (guess - before) / (miss - miss_before) if miss != miss_before else np.nan
        if not low < following < high:
            following = 100 * low if high == np.inf else np.sqrt(low * high) or high / 100
        before, miss_before, guess = guess, miss, following
    return min(tried, key=lambda each: each[0])[1:]
