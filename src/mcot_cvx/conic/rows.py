"""The scaled rows, with what the conic method changes in them from one attempt to the next."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mcot_cvx.lowering.rows import ScaledRows
from mcot_cvx.model.data import Array

_FAR = 100  # spreads; no plan comes near a bound that is further away
_SMALL = 1e-2  # a row that is held to a smaller share of its scale is scaled anew


@dataclass(frozen=True, eq=False)
class Rows(ScaledRows):
    """Each row's left side is `matrix[r] @ means - shift[r]`."""

    moved: Array | float = 0.0  # in the user's units. Zero, unless the rows can be met only to within the tolerance
    most_price: float = np.inf  # if finite, hard linear rows are soft at this price

    @cached_property
    def shift(self) -> Array:
        return self.moved / self.scale

    @cached_property
    def price(self) -> Array:
        price = super().price
        return np.where(self.is_linear & (price == np.inf), self.most_price, price)

    @cached_property
    def is_hard(self) -> Array:
        return self.is_linear & (self.price == np.inf)

    @cached_property
    def weights(self) -> Array:
        """Factors that keep a far bound, such as 1e15 written for none, from setting the solver's tolerances."""
        return 1 / np.where(self.is_linear, np.maximum(np.abs(self.bounds) / _FAR, 1), 1)

    def refitted(self, magnitudes: Array) -> "Rows":
        """With a smaller scale for the rows whose spread comes from cells that a plan avoids."""
        sizes = self.sizes(magnitudes)
        return replace(self, scale=self.scale * np.where(sizes < _SMALL, sizes, 1.0))
