"""The constraint rows as a search sees them."""

from dataclasses import dataclass, replace

import numpy as np

from mcot_cvx.linear.assignment.pool import Pool
from mcot_cvx.linear.exact.master import Master
from mcot_cvx.model.data import Array

_FLOAT_ERROR = 2e-13  # of a row's size: well inside what the certificate excuses as the rounding of a sum
_EXCUSED = 0.2  # of the rounding that lowering allows a bound, since the certificate allows a quarter of it


@dataclass(frozen=True, eq=False)
class Rows:
    """`lower <= Pool.totals <= upper`, in the units of `Master`. The rows of convex terms have no limits.

    Attributes
    ----------
    prices
        What a unit beyond a limit costs: infinite for a hard row.
    multipliers
        The linear programme's.
    allowances
        What each limit may be off by, through rounding. Those of a hard row are widened by it.
    grains
        How much a row usually changes when one agent chooses otherwise.
    is_convex, is_tied
        The rows of convex terms, and those among them that their terms still apply to.
    """

    lower: Array
    upper: Array
    prices: Array
    multipliers: Array
    allowances: Array
    grains: Array
    is_convex: Array
    is_tied: Array

    @classmethod
    def of(cls, master: Master, multipliers: Array, pool: Pool) -> "Rows":
        is_convex = np.diff(master.tie.indptr) > 0
        allowance = _EXCUSED * master.rounding + _FLOAT_ERROR * np.minimum(master.least_size, 1)
        allowance[master.price < np.inf] = 0.0
        lower = np.where(is_convex | (master.floor == 0), -np.inf, master.bounds - allowance)
        upper = np.where(is_convex, np.inf, master.bounds + allowance)
        allowances = np.where(master.price < np.inf, master.rounding, allowance)
        return cls(lower, upper, master.price, multipliers, allowances, _grains(pool), is_convex, is_convex)

    def without(self, is_dropped: Array) -> "Rows":
        """With no limits on some rows."""
        lower, upper = np.where(is_dropped, -np.inf, self.lower), np.where(is_dropped, np.inf, self.upper)
        return replace(self, lower=lower, upper=upper, is_tied=self.is_tied & ~is_dropped)

    def is_broken(self, totals: Array) -> Array:
        """Per row, whether it is hard and beyond a limit."""
        return ((totals > self.upper) | (totals < self.lower)) & (self.prices == np.inf)


def _grains(pool: Pool) -> Array:
    """Geometric means, which a few outsized entries hardly move."""
    groups, entries = pool.groups[pool.origins], pool.entries.tocoo()
    heaviest = np.zeros(len(pool.groups))
    np.maximum.at(heaviest, groups, pool.weights)
    sizes, count = np.abs(entries.data) * heaviest[pool.groups[pool.tails[entries.row]]], entries.shape[1]
    columns, logs = entries.col[sizes > 0], np.log(sizes[sizes > 0])
    return np.exp(np.bincount(columns, logs, count) / np.maximum(np.bincount(columns, minlength=count), 1))
