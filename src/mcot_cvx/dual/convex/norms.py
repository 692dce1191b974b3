"""Proximal Newton steps for a norm ball, a norm and a sum of the largest entries, with no cone solver.

For such a function `f` of a vector `a`, with multipliers `y`, the step `d` minimises

    gradient · d + d' H d / (2 epsilon) + f*(y + d).

Each `f*` separates over the entries once one number is known: a curvature, or the height of a peak. So the step is a
few quadratic programmes on a box, whatever the structure of `H`, and a search for that number.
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
_WIDEN = 100  # the factor by which a parameter moves, until its root is bracketed
_INEXACT = 1e-2  # of the step: an error in a radius that still leaves each Newton step two digits to gain
_RADIUS_ROUNDING = 2e-15  # relative, of a norm
_SUM_ROUNDING = 1e-13  # relative, of a sum of many multipliers
_RIGID = 1e6  # times the largest curvature: holds a sum all but fixed, and leaves ten digits
_LEAST_DAMPING = 1e-10  # likewise: the rank-one formula loses as many digits as the Hessian is singular


@dataclass(frozen=True, eq=False)
class NormModel:
    """The model `gradient · d + d' hessian d / (2 epsilon)` on a box, where the atom's own rows have no box yet.

    The atom's argument is `scale * (moments - centre)` on `rows`, and its multipliers are the rows' over `scale`.
    A *move* is a step `d` in the multipliers of all rows, and a *change* is one in the atom's.
    """

    hessian: Hessian
    epsilon: float
    gradient: Array
    lower: Array
    upper: Array
    rows: Array
    scale: Array
    multipliers: Array  # the atom's

    @property
    def argument(self) -> Array:
        """The atom's argument before any move."""
        return -self.scale * self.gradient[self.rows]

    @property
    def largest_curvature(self) -> float:
        """The largest diagonal entry of the Hessian, in the atom's multipliers."""
        return float(np.max(self.hessian.diagonal[self.rows] * self.scale**2))

    def spread(self, values: Array) -> Array:
        """Values for the atom's rows, with zeros for the others."""
        return np.bincount(self.rows, values, len(self.gradient))

    def move_of(self, change: Array) -> Array:
        return self.spread(change * self.scale)

    def change_of(self, move: Array) -> Array:
        return move[self.rows] / self.scale

    def minimum(self, gradient: Array, curvature: float = 0.0, box: tuple[Array, Array] | None = None) -> Array:
        """The best move, with a gradient and curvature added for the atom's multipliers, and a box on their change."""
        lower = self.lower / self.epsilon
        upper = self.upper / self.epsilon
        if box is not None:
            lower[self.rows], upper[self.rows] = np.sort(np.array(box) * self.scale / self.epsilon, axis=0)
        hessian = self.hessian.shifted(self.spread(self.epsilon * curvature / self.scale**2))
        return self.epsilon * box_minimum(hessian, self.gradient + self.spread(gradient / self.scale), lower, upper)

    def argument_after(self, move: Array) -> Array:
        gradient = self.gradient + self.hessian.times(move) / self.epsilon
        return -self.scale * gradient[self.rows]

    def moved(self, change: Array) -> "NormModel":
        """The same model about other multipliers of the atom."""
        gradient = self.gradient + self.hessian.times(self.move_of(change)) / self.epsilon
        return replace(self, gradient=gradient, multipliers=self.multipliers + change)


class _Trial(NamedTuple):
    """The step at one value of the number that is searched for."""

    parameter: float
    miss: float  # the radius over the length that was found, less 1
    tolerance: float  # of the miss
    move: Array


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
    def step(self, model: NormModel) -> tuple[Array, Array]:
        """The move that minimises the model plus the conjugate, and an `a` at which the conjugate is then attained."""


class Ball(NormLike):
    """`norm(a) <= radius`. On its edge `y = stiffness * a`, as for a squared penalty, so that is searched for."""

    name = "norm ball"

    def __init__(self, radius: float) -> None:
        self.radius = radius
        self._stiffness = 0.0  # of the last step, from which the next search starts

    def penalty(self, a: Array) -> float:
        return 0.0

    def conjugate(self, y: Array) -> float:
        return self.radius * _norm(y)

    def step(self, model: NormModel) -> tuple[Array, Array]:
        y = model.multipliers
        zeros = np.zeros(len(y))
        release = model.moved(-y).minimum(zeros, box=(zeros, zeros)) - model.move_of(y)
        released = model.argument_after(release)
        if _norm(released) <= self.radius:  # the ball is slack, and its multipliers go to zero
            return release, released

        def trial(stiffness: float) -> _Trial:
            move = model.minimum(y / stiffness, 1 / stiffness)
            a = (y + model.change_of(move)) / stiffness
            tolerance = np.clip(_INEXACT * _norm(a - model.argument) / self.radius, _RADIUS_ROUNDING, _INEXACT)
            return _Trial(stiffness, self.radius / (_norm(a) or 1.0) - 1, tolerance, move)

        guess = self._stiffness or model.epsilon / model.largest_curvature
        best = _find_root(trial, self.radius / _norm(released) - 1, guess)
        self._stiffness = best.parameter
        y = y + model.change_of(best.move)
        return best.move, y * (self.radius / (_norm(y) or 1.0))


class Norm(NormLike):
    """`weight * norm(a)`. Its multipliers lie in a ball, on whose edge `a = compliance * y`: that is searched for."""

    name = "norm"

    def __init__(self, weight: float) -> None:
        self.weight = weight
        self._compliance = 0.0  # of the last step, from which the next search starts

    def penalty(self, a: Array) -> float:
        return self.weight * _norm(a)

    def conjugate(self, y: Array) -> float:
        return 0.0 if _norm(y) <= self.weight * (1 + _SUM_ROUNDING) else np.inf

    def step(self, model: NormModel) -> tuple[Array, Array]:
        y = model.multipliers
        a = model.argument
        # A multiplier 1e12 times epsilon has no digits to spare, so its distance from the edge is kept by changes.
        excess = (_norm(y) / self.weight) ** 2 - 1
        if abs(excess) <= _SUM_ROUNDING:
            excess = 0.0
        sensitivity = _norm(model.argument_after(model.move_of(y)) - a)  # of `a` to a stretch of `y`

        def trial(compliance: float) -> _Trial:
            move = model.minimum(compliance * y, compliance)
            change = model.change_of(move)
            new_excess = max(excess + change @ (2 * y + change) / self.weight**2, -1)
            with np.errstate(divide="ignore"):
                miss = np.expm1(-np.log1p(new_excess) / 2)
            # Stretching the multipliers onto the edge must change neither them nor the moments by much of the step.
            step_in_y = _norm(change) / self.weight
            step_in_a = _norm(compliance * (y + change) - a) / (sensitivity or np.inf)
            tolerance = np.clip(_INEXACT * min(step_in_y, step_in_a or 1), _RADIUS_ROUNDING, _INEXACT)
            return _Trial(compliance, miss, tolerance, move)

        at_kink = trial(0.0)
        if at_kink.miss >= 0:
            return at_kink.move, np.zeros(len(y))
        best = _find_root(trial, at_kink.miss, self._compliance or (_norm(a) or 1) / self.weight)
        self._compliance = best.parameter
        reached = y + model.change_of(best.move)
        stretch = best.miss if abs(best.miss) > _SUM_ROUNDING / 10 else 0.0
        return best.move + model.move_of(stretch * reached), best.parameter * reached


class Largest(NormLike):
    """`weight * sum_largest(a, count)`. Its multipliers lie between 0 and `weight`, and add up to `weight * count`.

    The step keeps that sum by a stiff quadratic term. The sum's own multiplier is the height of the peak.
    """

    name = "largest entries"

    def __init__(self, weight: float, count: float) -> None:
        self.weight = weight
        self._count = count

    def penalty(self, a: Array) -> float:
        shares = np.clip(self._count - np.arange(len(a)), 0, 1)
        return self.weight * float(np.sort(a)[::-1] @ shares)

    def conjugate(self, y: Array) -> float:
        shares = y / self.weight
        outside = max(-shares.min(), shares.max() - 1, abs(shares.sum() / self._count - 1))
        return 0.0 if outside <= 10 * _SUM_ROUNDING else np.inf

    def step(self, model: NormModel) -> tuple[Array, Array]:
        first_repair = self._repair(model.multipliers)
        model = model.moved(first_repair)
        y = model.multipliers

        largest = model.largest_curvature
        covariance = _RankOneUpdate(model.hessian.covariance, model.spread(1 / model.scale), _RIGID * largest)
        damping = model.hessian.damping + model.spread(_LEAST_DAMPING * largest / model.scale**2)
        with_fixed_sum = replace(model, hessian=Hessian(covariance, damping))
        highest = self.weight if self._count > 1 else np.inf  # else the sum sees to it
        box = (np.minimum(-y, 0), np.maximum(highest - y, 0))
        move = with_fixed_sum.minimum(np.full(len(y), self._height(y, model.argument)), box=box)
        move += model.move_of(self._repair(y + model.change_of(move)))

        # An entry with a positive multiplier is at least at the height, and one below the full weight at most.
        y = y + model.change_of(move)
        a = model.argument_after(move)
        height = self._height(y, a)
        rounding = _SUM_ROUNDING * self.weight
        least = np.where(y > rounding, height, -np.inf)
        most = np.where(y < self.weight - rounding, height, np.inf)
        return move + model.move_of(first_repair), np.clip(a, least, most)

    def _height(self, y: Array, a: Array) -> float:
        """That of the entries which share the last place: those whose multipliers are off their bounds."""
        room = np.minimum(y, self.weight - y) - _SUM_ROUNDING * self.weight
        if room.max() > 0:
            return float(np.average(a, weights=np.maximum(room, 0)))
        return float(a[y > self.weight / 2].min())

    def _repair(self, y: Array) -> Array:
        """A change that takes multipliers into their set, leaving those on a bound alone if it can."""
        total = self.weight * self._count
        if self.conjugate(y) == 0 and abs(y.sum() / total - 1) <= _SUM_ROUNDING:
            return np.zeros(len(y))
        inside = np.clip(y, 0, self.weight)
        missing = total - inside.sum()
        room = np.minimum(inside, self.weight - inside)
        if room.sum() < abs(missing):
            room = self.weight - inside if missing > 0 else inside
        return inside - y + missing * room / (room.sum() or 1.0)


class _RankOneUpdate(Covariance):
    """A covariance plus `weight * v v'`. The diagonal leaves that out, as it only gives sizes."""

    def __init__(self, covariance: Covariance, v: Array, weight: float) -> None:
        self._covariance = covariance
        self._v = v
        self._weight = weight
        self.diagonal = covariance.diagonal

    def times(self, vector: Array) -> Array:
        return self._covariance.times(vector) + self._weight * (self._v @ vector) * self._v

    def solver(self, rows: Array, damping: Array) -> Solver:
        solve = self._covariance.solver(rows, damping)
        v = self._v[rows]
        if not v.any():
            return solve
        along = solve(v)
        along /= 1 + self._weight * (v @ along)

        def solve_updated(right: Array) -> Array:
            # Sherman and Morrison's formula. The large part of `right` is kept from a solver that may be iterative.
            share = v @ right / (v @ v)
            rest = solve(right - share * v)
            return rest + (share - self._weight * (v @ rest)) * along

        return solve_updated


def _norm(vector: Array) -> float:
    return float(np.linalg.norm(vector))


def _find_root(trial: Callable[[float], _Trial], miss_at_zero: float, guess: float) -> _Trial:
    """The trial at which a miss that is negative at 0 has risen to zero, by the secant method within a bracket.

    As in the secular equation of a trust region, `radius / length - 1` is nearly a straight line.
    """
    low = 0.0
    high = np.inf
    previous = 0.0
    previous_miss = miss_at_zero
    trials = []
    for _ in range(_MOST_TRIALS):
        trials.append(trial(guess))
        miss = trials[-1].miss
        if abs(miss) <= trials[-1].tolerance:
            break
        if miss < 0:
            low = guess
        else:
            high = guess
        following = np.nan
        if miss != previous_miss and miss < np.inf:
            following = guess - miss * (guess - previous) / (miss - previous_miss)
        if high <= low * (1 + _RADIUS_ROUNDING) or following == guess:
            break
        previous = guess
        previous_miss = miss
        guess = following if low < following < high else _inside(low, high)
    return min(trials, key=lambda each: abs(each.miss))


def _inside(low: float, high: float) -> float:
    """The geometric middle of a bracket, or a step into it if one end is open."""
    if high == np.inf:
        return _WIDEN * low
    return np.sqrt(low * high) or high / _WIDEN
