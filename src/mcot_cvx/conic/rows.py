"""The constraint rows that need a multiplier, each divided by a scale."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from mcot_cvx.lowering.program import Limits
from mcot_cvx.model.data import Array

_FAR = 100  # spreads; no plan comes near a bound that is further away
_ZERO = 1e-14  # a smaller bound is zero but for rounding, and says nothing of its row's size
_ZERO_SIZE = 1e-2  # the size of such a row, in spreads
_SMALL = 1e-3  # a row that is a smaller share of its spread is scaled anew


@dataclass(frozen=True, eq=False)
class Rows:
    """A linear row reads `matrix[r] @ means - shift[r] <= bounds[r]`, or `==`. The left side of the others is
    the argument of `ConvexTerms`. A multiplier lies between `floor` and `price`.
    """

    limits: Limits
    live: Array  # positions among the program's rows
    scale: Array
    shift: Array  # zero, unless the constraints can be met only to within the tolerance
    most_price: float = np.inf  # if finite, hard linear rows are soft at this price

    @classmethod
    def of(cls, limits: Limits) -> "Rows":
        live = np.flatnonzero(limits.is_live)
        return cls(limits, live, limits.scale[live], np.zeros(len(live)))

    def __len__(self) -> int:
        return len(self.live)

    @cached_property
    def bounds(self) -> Array:
        return self.limits.bounds[self.live] / self.scale

    @cached_property
    def matrix(self) -> sparse.csr_array:
        return sparse.csr_array(self.limits.program.matrix[self.live].multiply(1 / self.scale[:, None]))

    @cached_property
    def is_linear(self) -> Array:
        return self.limits.program.is_linear[self.live]

    @cached_property
    def is_equality(self) -> Array:
        return self.limits.program.is_equality[self.live]

    @cached_property
    def is_hard(self) -> Array:
        return self.is_linear & (self.price == np.inf)

    @cached_property
    def price(self) -> Array:
        price = self.limits.program.prices[self.live] * self.scale
        return np.where(self.is_linear & (price == np.inf), self.most_price, price)

    @cached_property
    def floor(self) -> Array:
        return np.where(self.is_linear & ~self.is_equality, 0.0, -self.price)

    @cached_property
    def weights(self) -> Array:
        """Factors that keep a far bound, such as 1e15 written for none, from setting the solver's tolerances."""
        return 1 / np.where(self.is_linear, np.maximum(np.abs(self.bounds) / _FAR, 1), 1)

    @property
    def rounding(self) -> Array:
        return self.limits.rounding[self.live] / self.scale

    def sizes(self, magnitudes: Array) -> Array:
        """The size of each row's bound and terms, at most 1, under a plan with these means of each |feature|."""
        bounds = np.abs(self.bounds)
        sizes = np.maximum(abs(self.matrix) @ magnitudes, np.where(bounds > _ZERO, bounds, _ZERO_SIZE))
        return np.where(self.is_linear, np.minimum(sizes, 1.0), 1.0)

    def refitted(self, magnitudes: Array) -> "Rows":
        """With a smaller scale for the linear rows whose spread comes from cells that a plan avoids."""
        sizes = self.sizes(magnitudes)
        change = np.where(sizes < _SMALL, sizes, 1.0)
        return replace(self, scale=self.scale * change, shift=self.shift / change)

    def in_user_units(self, multipliers: Array) -> Array:
        everywhere = np.zeros(len(self.limits.bounds))
        everywhere[self.live] = multipliers / self.scale
        return everywhere
