"""Block covariances on any space whose rows share their work in units that each lie within one group.

With every group's features given the same numbers, a unit's covariance is a small dense matrix.
"""

import numpy as np

from mcot_cvx.lowering.scattered import BlockCovariance, Scattered
from mcot_cvx.model.data import Array


def shared_first(members: Array, features: int) -> Array:
    """New numbers for the features: first those of no group, then each group's members together."""
    is_shared = np.ones(features, dtype=bool)
    is_shared[members] = False
    numbers = np.cumsum(is_shared) - 1
    numbers[members.ravel()] = np.arange(features - members.size, features)
    return numbers


class Folding:
    """`columns[starts[u] : starts[u + 1]]` are the features that the unit `u` has."""

    def __init__(self, members: Array, features: int, starts: Array, columns: Array) -> None:
        self._count, self._width = members.shape
        self._shared = features - members.size
        numbers = shared_first(members, features)[columns]
        group, place = np.divmod(numbers - self._shared, self._width)
        self.columns = np.where(group < 0, numbers, self._shared + place).astype(columns.dtype)
        self.size = self._shared + self._width
        of_unit = np.zeros(len(starts) - 1, dtype=np.int64)  # a unit with no member may count for any group
        np.maximum.at(of_unit, np.repeat(np.arange(len(of_unit)), np.diff(starts).astype(np.int64)), group)
        self.groups, self.of_unit = np.unique(of_unit, return_inverse=True)

    def unfold(self, matrices: Array) -> BlockCovariance:
        """From the covariance of the folded features in each of `groups`."""
        count = self._count
        width = self._width
        shared = self._shared
        return BlockCovariance(
            Scattered((count, width, width), [(self.groups, matrices[:, shared:, shared:].copy())]),
            Scattered((count, width, shared), [(self.groups, matrices[:, shared:, :shared].copy())]),
            matrices[:, :shared, :shared].sum(axis=0),
        )
