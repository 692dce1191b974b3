"""The constraint rows as every solver sees them.

Row `r` is divided by `Limits.scale[r]`, the usual size of what a plan can change in it. Its entries and its excess
are then free of the user's units, and its multiplier is a cost. How closely it must hold is another matter: see
`held_sizes`.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy import sparse

from mcot_cvx.lowering.csr import with_entries
from mcot_cvx.lowering.program import Limits, held_sizes
from mcot_cvx.model.data import Array


@dataclass(frozen=True, eq=False)
class ScaledRows:
    """A linear row reads `matrix[r] @ means <= bounds[r]`, or `==`. Its multiplier lies between `floor` and `price`.

    For any other, `matrix[r] @ means - bounds[r]` is an argument of a convex set or of a penalty.
    """

    limits: Limits
    positions: Array  # among the program's rows
    scale: Array

    @classmethod
    def of(cls, limits: Limits, positions: Array | None = None) -> Self:
        """By default the rows that need a multiplier."""
        if positions is None:
            positions = np.flatnonzero(limits.is_live)
        return cls(limits, positions, limits.scale[positions])

    def __len__(self) -> int:
        return len(self.positions)

    @cached_property
    def matrix(self) -> sparse.csr_array:
        matrix = self.limits.program.scaled_matrix
        if len(self) != matrix.shape[0] or np.count_nonzero(self.positions != np.arange(len(self))):
            matrix = matrix[self.positions]
        if np.count_nonzero(self._stretch != 1):
            matrix = with_entries(matrix, matrix.data * self._stretch.repeat(np.diff(matrix.indptr)))
        return matrix

    @cached_property
    def bounds(self) -> Array:
        return self.limits.bounds[self.positions] / self.scale

    @cached_property
    def rounding(self) -> Array:
        """The error that each bound carries from the user's numbers."""
        return self.limits.rounding[self.positions] / self.scale

    @cached_property
    def least_size(self) -> Array:
        return self.limits.least_size[self.positions] * self._stretch

    @cached_property
    def is_linear(self) -> Array:
        return self.limits.program.is_linear[self.positions]

    @cached_property
    def is_equality(self) -> Array:
        return self.limits.program.is_equality[self.positions]

    @cached_property
    def price(self) -> Array:
        return self.limits.program.prices[self.positions] * self.scale

    @cached_property
    def floor(self) -> Array:
        return np.where(self.is_linear & ~self.is_equality, 0.0, -self.price)

    def sizes(self, magnitudes: Array) -> Array:
        """What each row's excess is measured against, under a plan with these means of each |feature|."""
        return held_sizes(self.least_size, abs(self.matrix) @ magnitudes)

    def from_user_units(self, multipliers: Array) -> Array:
        """The multipliers of these rows, given those of each row of the program."""
        return multipliers[self.positions] * self.scale

    def in_user_units(self, multipliers: Array) -> Array:
        """For each row of the program. A row that is here twice gets the sum."""
        return np.bincount(self.positions, multipliers / self.scale, len(self.limits.bounds)).astype(float)

    @cached_property
    def _stretch(self) -> Array:
        """1, unless a solver has chosen a scale of its own."""
        return self.limits.scale[self.positions] / self.scale
