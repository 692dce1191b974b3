"""The linear programme over all plans: the master problem of column generation."""

from dataclasses import dataclass, replace
from functools import cached_property
from pkgutil import resolve_name
from typing import TYPE_CHECKING, Self

import numpy as np
from scipy import sparse

from mcot_cvx.lowering.program import Limits, Program, held_sizes
from mcot_cvx.lowering.rows import ScaledRows
from mcot_cvx.model.data import Array
from mcot_cvx.options import Options

if TYPE_CHECKING:
    from mcot_cvx.lowering.convex.terms import ConvexTerms

_CONVEX_TERMS = "mcot_cvx.lowering.convex.terms:ConvexTerms"  # imported on use, because it loads CVXPY
_FLOAT_ERROR = 1e-14  # of a sum in float64, relative to its terms


def convex_terms(limits: Limits, options: Options) -> "ConvexTerms | None":
    """The sets and penalties, if there are any. Raises `Infeasible` if the sets are empty."""
    return None if limits.program.is_linear.all() else resolve_name(_CONVEX_TERMS).of(limits, options)


@dataclass(frozen=True, eq=False)
class Slacks:
    """Variables that loosen rows at a cost. Each lies between its `lowest` and infinity."""

    columns: sparse.csr_array  # rows × slacks: what one unit of each adds to the bounds
    costs: Array
    lowest: float = 0.0

    def covering(self, excess: Array) -> Array:
        """The least values that take up these excesses. No row may have two slacks."""
        entries, values = self.columns.tocoo(), np.full(len(self.costs), self.lowest)
        np.maximum.at(values, entries.col, excess[entries.row] / entries.data)
        return values


@dataclass(frozen=True, eq=False)
class Master:
    """Minimise `cost + slacks.costs · s + h(v)` over plans, with `matrix @ means <= bounds + columns @ s + tie @ v`.

    Each row is divided by its usual size, and its multiplier lies between `floor` and `price`: an inequality has a
    floor of zero, an equality one of minus its price, and a hard row an infinite price. `h` is `convex`.
    Without `has_cost`, both the transport's cost and the penalties in `h` are left out.
    """

    program: Program
    matrix: sparse.csr_array
    bounds: Array
    rounding: Array  # the error that each bound carries from the user's numbers
    least_size: Array  # see `Limits.least_size`
    floor: Array
    price: Array
    slacks: Slacks
    convex: "ConvexTerms | None"
    tie: sparse.csr_array
    has_cost: bool

    @classmethod
    def of(cls, limits: Limits, options: Options) -> Self:
        """The problem as it was declared, over the live rows. Raises `Infeasible` if its convex sets are empty."""
        rows = ScaledRows.of(limits)
        return cls(
            limits.program,
            rows.matrix,
            np.where(rows.is_linear, rows.bounds, 0.0),
            rows.rounding,
            rows.least_size,
            rows.floor,
            rows.price,
            Slacks(sparse.csr_array((len(rows), 0)), np.zeros(0)),
            convex_terms(limits, options),
            sparse.csr_array(sparse.eye_array(len(rows), format="csc")[:, ~rows.is_linear]),
            has_cost=True,
        )

    def __len__(self) -> int:
        return len(self.bounds)

    @cached_property
    def heights(self) -> Array:
        """Per row, the usual size of its feature where that is not zero: what a unit of multiplier adds to a cell."""
        squares = self.matrix.power(2) @ self.program.summary.magnitudes[1]
        return np.where(squares > 0, squares, 1.0)

    @cached_property
    def _absolute_matrix(self) -> sparse.csr_array:
        return abs(self.matrix)

    def sizes(self, magnitudes: Array) -> Array:
        """What each row's errors are measured against, given the mean of each |feature| under a plan."""
        return held_sizes(self.least_size, self._absolute_matrix @ magnitudes)

    def excess(self, means: Array, slacks: Array, point: Array) -> Array:
        """Per row, the left side less the right. It is zero where only float64's error tells them apart."""
        given = self.slacks.columns @ slacks + self.tie @ point
        excess = self.matrix @ means - self.bounds - given
        return np.where(np.abs(excess) > _FLOAT_ERROR * (np.abs(self.bounds) + np.abs(given)), excess, 0.0)

    def misses(self, excess: Array) -> Array:
        """Per row, how far a hard one is broken."""
        return np.where(self.price == np.inf, np.where(self.floor < 0, np.abs(excess), np.maximum(excess, 0)), 0.0)

    def phase_one(self, allowance: Array) -> tuple[Self, sparse.csr_array]:
        """The least multiple of `allowance` by which the hard rows can be missed, and the map from our rows to its."""
        is_hard, rows = self.price == np.inf, sparse.eye_array(len(self), format="csr")
        sides = sparse.csr_array(sparse.vstack([rows[is_hard], -rows[is_hard & (self.floor < 0)]]))
        count, picks = sides.shape[0], abs(sides)
        master = replace(
            self,
            matrix=sides @ self.matrix,
            bounds=sides @ self.bounds,
            rounding=picks @ self.rounding,
            least_size=picks @ self.least_size,
            floor=np.zeros(count),
            price=np.full(count, np.inf),
            slacks=Slacks(sparse.csr_array((picks @ allowance)[:, None]), np.ones(1)),
            tie=sides @ self.tie,
            has_cost=False,
        )
        return master, sides
