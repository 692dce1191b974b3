"""Convex functions of one moment whose conjugates have closed forms.

Each class holds many terms `f(a)` of one kind, with `a = scale * g + shift` for the moment `g` of a row. A subclass
works in `a` and its multiplier `y`; the base class gives the dual's `Conjugate`, in `g` and `u = scale * y`.
With a weight `w`, and `f*(y) = max over a of y a - f(a)`:

=================== ============================= ==========================
class               f(a)                          f*(y)
=================== ============================= ==========================
`Huber`             a² / (2 c), then straight     c y² / 2, on an interval
`Divergence`        w (a log(a / b) - a + b)      w b (exp(y / w) - 1)
`Exponential`       w exp(a)                      y log(y / w) - y
`Logarithm`         -w log(a)                     -w (1 + log(-y / w))
`ReverseDivergence` w (log(b / a) - 1 + a / b)    -w log(1 - y b / w)
=================== ============================= ==========================
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import exprel, rel_entr, wrightomega

from mcot_cvx.model.data import Array

_TINY = 1e-150  # stands in for zero at the open end of a domain; its square is still a float64
_LARGEST_EXPONENT = 300.0  # keeps a slope, and products with it, finite where the value overflows
_BELOW_ONE = 1 - 1e-15


@dataclass(frozen=True, eq=False)
class ClosedForm(ABC):
    """Terms of one kind. Their multipliers lie between `lower` and `upper`, and their moments `least` and `most`."""

    rows: Array
    scale: Array  # never zero
    shift: Array

    @cached_property
    def lower(self) -> Array:
        return np.minimum(*(self.scale * edge for edge in self._box()))

    @cached_property
    def upper(self) -> Array:
        return np.maximum(*(self.scale * edge for edge in self._box()))

    @cached_property
    def least(self) -> Array:
        return np.minimum(*((edge - self.shift) / self.scale for edge in self._domain()))

    @cached_property
    def most(self) -> Array:
        return np.maximum(*((edge - self.shift) / self.scale for edge in self._domain()))

    @property
    def start(self) -> Array:
        return np.clip(self.scale * self._start(), self.lower, self.upper)

    @np.errstate(all="ignore")
    def value(self, u: Array) -> Array:
        return self._conjugate(u / self.scale) - u / self.scale * self.shift

    @np.errstate(all="ignore")
    def slope(self, u: Array) -> Array:
        return (self._slope(u / self.scale) - self.shift) / self.scale

    @np.errstate(all="ignore")
    def curvature(self, u: Array) -> Array:
        return self._secant(u / self.scale, u / self.scale) / self.scale**2

    @np.errstate(all="ignore")
    def prox(self, u: Array, g: Array, diagonal: Array) -> Array:
        """The `v` in the box that minimises `value(v) - g v + diagonal (v - u)² / 2`."""
        y = self._prox(u / self.scale, self.scale * g + self.shift, np.maximum(diagonal * self.scale**2, _TINY))
        return np.clip(self.scale * y, self.lower, self.upper)

    @np.errstate(all="ignore")
    def secant(self, u: Array, g: Array, diagonal: Array) -> Array:
        """The mean curvature between `u` and its `prox`, with which a Newton step on one row is exact."""
        return self._secant(u / self.scale, self.prox(u, g, diagonal) / self.scale) / self.scale**2

    @np.errstate(all="ignore")
    def penalty(self, g: Array) -> Array:
        return self._function(self._argument(g))

    @np.errstate(all="ignore")
    def gap(self, u: Array, g: Array) -> Array:
        return np.maximum(self._gap(u / self.scale, self._argument(g)), 0.0)

    def _argument(self, g: Array) -> Array:
        return np.clip(self.scale * g + self.shift, *self._domain())

    def _box(self) -> tuple[Array | float, Array | float]:
        """Where `f*` is finite."""
        return -np.inf, np.inf

    def _domain(self) -> tuple[Array | float, Array | float]:
        """Where `f` is finite."""
        return -np.inf, np.inf

    def _start(self) -> Array | float:
        return 0.0

    @abstractmethod
    def _function(self, a: Array) -> Array:
        """`f(a)`."""

    @abstractmethod
    def _conjugate(self, y: Array) -> Array:
        """`f*(y)`."""

    @abstractmethod
    def _slope(self, y: Array) -> Array:
        """The derivative of `f*`, which is the `a` that attains it."""

    @abstractmethod
    def _secant(self, y: Array, other: Array) -> Array:
        """`(slope(other) - slope(y)) / (other - y)`, also where the two meet."""

    @abstractmethod
    def _prox(self, y: Array, a: Array, diagonal: Array) -> Array:
        """The `v` that solves `slope(v) - a + diagonal (v - y) = 0`."""

    @abstractmethod
    def _gap(self, y: Array, a: Array) -> Array:
        """`f(a) + f*(y) - y a`, without cancellation."""


@dataclass(frozen=True, eq=False)
class Huber(ClosedForm):
    """`constant + a² / (2 compliance)`, continued in straight lines once its slope is `falling` or `rising`.

    With no compliance it is a kink: L1, a hinge, a linear term or, with an infinite slope, a hard bound.
    """

    compliance: Array
    falling: Array
    rising: Array
    constant: Array

    def _box(self) -> tuple[Array, Array]:
        return self.falling, self.rising

    def _domain(self) -> tuple[Array, Array]:
        is_kink = self.compliance == 0
        least = np.where(is_kink & np.isinf(self.falling), 0.0, -np.inf)
        most = np.where(is_kink & np.isinf(self.rising), 0.0, np.inf)
        return least, most

    def _derivative(self, a: Array) -> Array:
        return np.clip(np.where(a == 0, 0.0, a / self.compliance), *self._box())

    def _function(self, a: Array) -> Array:
        slope = self._derivative(a)
        return slope * a - self._conjugate(slope)

    def _conjugate(self, y: Array) -> Array:
        return self.compliance * y * y / 2 - self.constant

    def _slope(self, y: Array) -> Array:
        return self.compliance * y

    def _secant(self, y: Array, other: Array) -> Array:
        return self.compliance

    def _prox(self, y: Array, a: Array, diagonal: Array) -> Array:
        return y + (a - self.compliance * y) / (diagonal + self.compliance)

    def _gap(self, y: Array, a: Array) -> Array:
        slope = self._derivative(a)
        return (slope - y) * (a - self.compliance * (slope + y) / 2)


@dataclass(frozen=True, eq=False)
class Divergence(ClosedForm):
    """`weight * kl_div(a, target)`."""

    weight: Array
    target: Array

    def _domain(self) -> tuple[float, float]:
        return 0.0, np.inf

    def _function(self, a: Array) -> Array:
        return self.weight * divergence(a, self.target)

    def _conjugate(self, y: Array) -> Array:
        return self.weight * self.target * np.expm1(y / self.weight)

    def _slope(self, y: Array) -> Array:
        return self.target * np.exp(np.minimum(y / self.weight, _LARGEST_EXPONENT))

    def _secant(self, y: Array, other: Array) -> Array:
        return self._slope(np.maximum(y, other)) / self.weight * exprel(-np.abs(y - other) / self.weight)

    def _prox(self, y: Array, a: Array, diagonal: Array) -> Array:
        # Wright's omega solves `omega + log(omega) = z`. Each branch below is the one that does not cancel.
        linear = y + a / diagonal
        log_ratio = np.log(self.target / (self.weight * diagonal))
        omega = wrightomega(linear / self.weight + log_ratio)
        return np.where(omega > 1, self.weight * (np.log(omega) - log_ratio), linear - self.weight * omega)

    def _gap(self, y: Array, a: Array) -> Array:
        slope = self._slope(y)
        underflown = rel_entr(a, self.target) - a * (y / self.weight + 1)
        return self.weight * np.where(slope > _TINY, divergence(a, slope), underflown)


@dataclass(frozen=True, eq=False)
class Exponential(ClosedForm):
    """`weight * exp(a)`."""

    weight: Array
    usual: Array  # a value of `a`, at which to start

    def _box(self) -> tuple[Array, float]:
        return _TINY * self.weight, np.inf

    def _start(self) -> Array:
        return self._function(np.minimum(self.usual, 0.0))

    def _function(self, a: Array) -> Array:
        return self.weight * np.exp(a)

    def _conjugate(self, y: Array) -> Array:
        return y * (self._slope(y) - 1)

    def _slope(self, y: Array) -> Array:
        return np.log(y / self.weight)

    def _secant(self, y: Array, other: Array) -> Array:
        return 1 / (np.maximum(y, other) * exprel(-np.abs(np.log(other / y))))

    def _prox(self, y: Array, a: Array, diagonal: Array) -> Array:
        return wrightomega(a + diagonal * y + np.log(self.weight * diagonal)) / diagonal

    def _gap(self, y: Array, a: Array) -> Array:
        return divergence(y, np.maximum(self._function(a), _TINY * self.weight))


@dataclass(frozen=True, eq=False)
class Logarithm(ClosedForm):
    """`-weight * log(a)`."""

    weight: Array
    usual: Array  # a positive value of `a`, at which to start

    @property
    def _pole(self) -> Array | float:
        """The multiplier at which the conjugate is infinite."""
        return 0.0

    def _box(self) -> tuple[float, Array]:
        return -np.inf, _BELOW_ONE * self._pole - _TINY * self.weight

    def _domain(self) -> tuple[float, float]:
        return _TINY, np.inf

    def _start(self) -> Array:
        return self._pole - self.weight / self.usual

    def _function(self, a: Array) -> Array:
        return -self.weight * np.log(a)

    def _conjugate(self, y: Array) -> Array:
        return -self.weight * (1 + np.log(-y / self.weight))

    def _slope(self, y: Array) -> Array:
        return self.weight / (self._pole - y)

    def _secant(self, y: Array, other: Array) -> Array:
        return self._slope(y) * self._slope(other) / self.weight

    def _prox(self, y: Array, a: Array, diagonal: Array) -> Array:
        # The distance `z` to the pole solves `diagonal z² + middle z = weight`.
        middle = a - diagonal * (self._pole - y)
        root = np.hypot(middle, 2 * np.sqrt(diagonal * self.weight))
        return self._pole - np.where(middle > 0, 2 * self.weight / (root + middle), (root - middle) / (2 * diagonal))

    def _gap(self, y: Array, a: Array) -> Array:
        return self.weight * divergence(np.ones_like(a), a / self._slope(y))


class ReverseDivergence(Logarithm):
    """`weight / usual * kl_div(usual, a)`: the logarithm less its tangent, so that a heavy weight cancels nothing."""

    @property
    def _pole(self) -> Array:
        return self.weight / self.usual

    def _function(self, a: Array) -> Array:
        return self._pole * divergence(self.usual, a)

    def _conjugate(self, y: Array) -> Array:
        return -self.weight * np.log1p(-y / self._pole)


def divergence(a: Array, b: Array) -> Array:
    """`a log(a / b) - a + b`, with its digits where `a` is close to `b`."""
    excess = (a - b) / b
    near = a * np.log1p(excess) - (a - b)
    return np.where(np.abs(excess) < 0.5, near, np.where(b < np.inf, rel_entr(a, b) - a + b, np.inf))
