"""The constraint rows that need a multiplier, each divided by a scale."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from mcot_cvx.lowering.program import Limits
from mcot_cvx.model.data import Array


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
    def matrix(self) -> Any:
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
        return 1 / np.where(self.is_linear, np.maximum(np.abs(self.bounds) / 100, 1), 1)

    def refitted(self, magnitudes: Array) -> "Rows":
        """With a smaller scale for the linear rows whose spread comes from cells that a plan avoids."""
        bounds = np.abs(self.bounds)
        sizes = np.maximum(abs(self.matrix) @ magnitudes, np.where(bounds > 1e-14, bounds, 1e-2))
        change = np.where(self.is_linear & (sizes < 1e-3), sizes, 1.0)
        return replace(self, scale=self.scale * change, shift=self.shift / change)

    def in_user_units(self, multipliers: Array) -> Array:
        everywhere = np.zeros(len(self.limits.bounds))
        everywhere[self.live] = multipliers / self.scale
        return everywhere
