"""Constraint rows as limits on the mass `t` that arrives at each of some disjoint sets of choices, the *destinations*.

A destination adds the convex cost

    price × max(t - upper, 0)  +  (-floor) × max(lower - t, 0),

so its multiplier lies between `floor` and `price`. These are infinite for a hard limit, and zero where there is none.
The last destination has no limits: it holds the choices that no constraint reads.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mcot_cvx.lowering.program import Limits
from mcot_cvx.model.data import Array

_SUM_ERROR = 1e-13  # of shares that add up to 1


@dataclass(frozen=True, eq=False)
class Destinations:
    """Masses are shares of the source's weight, and multipliers are costs for a unit of that.

    Attributes
    ----------
    of_feature
        Per feature, its destination. One more entry, at -1, is for the choices that have no feature.
    lower, upper, floor, price, rounding
        Per destination. `rounding` is the error that its limits carry from the user's numbers.
    lower_row, upper_row
        Per destination, the constraint row that sets each limit, or -1.
    factors
        Per constraint row, what it makes of a unit of mass.
    is_full
        Whether the mass fills every destination. Upper limits then say it all, and the least multiplier can be zero.
    """

    of_feature: Array
    lower: Array
    upper: Array
    floor: Array
    price: Array
    rounding: Array
    lower_row: Array
    upper_row: Array
    factors: Array
    is_full: bool = False

    @classmethod
    def of(cls, limits: Limits, allowance: float) -> Self | None:
        """None unless each row is a multiple of a sum of features, and two such sums are the same or share none.

        Hard limits that the whole mass misses by less than the share `allowance` are scaled to fit it.
        """
        program = limits.program
        matrix = program.matrix
        counts = np.diff(matrix.indptr)
        rows = np.flatnonzero(limits.is_live)
        if not (len(rows) and program.is_linear.all() and counts[rows].all()):
            return None
        factors = np.ones(len(counts))
        factors[rows] = matrix.data[matrix.indptr[rows]]
        is_read = np.repeat(limits.is_live, counts)
        if (matrix.data != np.repeat(factors, counts))[is_read].any():
            return None

        features = matrix.indices[is_read]
        firsts = np.minimum.reduceat(features, np.cumsum(counts[rows]) - counts[rows])
        names, of_row = np.unique(firsts, return_inverse=True)
        of_entry = np.repeat(of_row, counts[rows])
        of_feature = np.full(matrix.shape[1] + 1, len(names))
        of_feature[features] = of_entry
        if (of_feature[features] != of_entry).any() or (np.bincount(of_feature)[of_row] != counts[rows]).any():
            return None

        setters = []
        for is_side in (factors[rows] < 0, factors[rows] > 0):
            is_side |= program.is_equality[rows]
            setter = np.full(len(names) + 1, -1)
            setter[of_row[is_side]] = rows[is_side]
            if np.count_nonzero(setter >= 0) < np.count_nonzero(is_side):  # two limits on one side
                return None
            setters.append(setter)
        lower_row, upper_row = setters
        masses = limits.bounds / factors
        prices = np.append(program.prices * np.abs(factors), 0.0)
        rounding = np.append(limits.rounding / np.abs(factors), 0.0)
        lower = np.append(masses, -np.inf)[lower_row]
        upper = np.append(masses, np.inf)[upper_row]
        if (lower > upper).any():
            return None
        rounding = np.maximum(rounding[lower_row], rounding[upper_row])
        found = cls(
            of_feature, lower, upper, -prices[lower_row], prices[upper_row], rounding, lower_row, upper_row, factors
        )
        limited = program.summary.magnitudes[0] @ (of_feature[:-1] < len(names))  # of a plan that uses every cell
        balanced = found._balanced(limited < 1 - _SUM_ERROR, allowance)
        return None if balanced is None else balanced._within_reach()

    def __len__(self) -> int:
        return len(self.lower)

    def _balanced(self, has_way_out: bool, allowance: float) -> Self | None:
        most = np.inf if has_way_out else np.where(self.price == np.inf, self.upper, np.inf)[:-1].sum()
        least = np.maximum(self.lower[self.floor == -np.inf], 0).sum()
        if most < 1 - allowance or least > 1 + allowance or (self.upper[self.price == np.inf] < -allowance).any():
            return None
        if most > 1 + _SUM_ERROR and (least < 1 or most > 1 + allowance):
            return replace(self, lower=self.lower / max(least, 1))
        upper = np.append(self.upper[:-1] / most, 0.0)
        return replace(self, lower=np.zeros(len(self)), upper=upper, floor=np.zeros(len(self)), is_full=True)

    def _within_reach(self) -> Self:
        """A limit outside [0, 1] is slack under every plan or, if it is soft, paid for under every plan."""
        price = np.where(self.upper > 1, 0.0, self.price)
        floor = np.where(self.lower < 0, 0.0, self.floor)
        price = np.where((self.lower > 1) & (floor > -np.inf), floor, price)
        floor = np.where((self.upper < 0) & (price < np.inf), price, floor)
        return replace(self, floor=floor, price=price)

    def row_multipliers(self, multipliers: Array) -> Array:
        """Those of the constraint rows, in the user's units."""
        rows = np.where(multipliers > 0, self.upper_row, self.lower_row)
        return np.bincount(rows + 1, multipliers, len(self.factors) + 1)[1:] / self.factors + 0.0

    def from_row_multipliers(self, multipliers: Array) -> Array:
        by_row = np.append(multipliers * self.factors, 0.0)
        summed = by_row[self.upper_row] + by_row[self.lower_row] * (self.lower_row != self.upper_row)
        if self.is_full:
            summed -= summed[:-1].min()
        return np.clip(summed, self.floor, self.price)

    def slackness(self, masses: Array, multipliers: Array) -> float:
        """The destinations' share of the duality gap, where these masses arrive."""
        over = masses - self.upper
        under = self.lower - masses
        gap = 0.0
        for excess, own, price in ((over, multipliers, self.price), (under, -multipliers, -self.floor)):
            paid = np.where((excess > 0) & (price < np.inf), price, 0.0)
            unpaid = np.abs(np.maximum(own, 0) - paid)
            gap += float(unpaid[unpaid > 0] @ np.abs(excess[unpaid > 0]))
        return gap
