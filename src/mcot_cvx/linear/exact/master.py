"""The master problem of column generation: the linear programme over all plans.

    minimise    cost(plan) + slack_costs · s + h(v)
    subject to  A means(plan) <= b + S s + T v

The rows are those of `ScaledRows`. The slacks `s` loosen them at a cost, and `h` stands for the convex sets and the
penalties, whose argument `v` is tied to their rows by `T`. Each multiplier lies between a floor and a price: the floor
of an inequality is zero, that of an equality is minus its price, and the price of a hard row is infinite.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np
from scipy import sparse

from mcot_cvx.lowering.program import Limits, Program, held_sizes
from mcot_cvx.lowering.rows import ScaledRows
from mcot_cvx.model.data import Array
from mcot_cvx.options import Options

if TYPE_CHECKING:
    from mcot_cvx.lowering.convex.terms import ConvexTerms

LINEAR_ACCURACY = 1e-11  # of rows and reduced costs, beside their sizes: a little above what a simplex basis gives
CONIC_ACCURACY = 1e-8  # the same for an interior-point method

_FLOAT_ERROR = 1e-14  # of a sum in float64, relative to its terms


def convex_terms(limits: Limits, options: Options) -> "ConvexTerms | None":
    """The sets and penalties, if there are any. Raises `Infeasible` if the sets are empty."""
    if limits.program.is_linear.all():
        return None
    from mcot_cvx.lowering.convex.terms import ConvexTerms  # loads CVXPY

    return ConvexTerms.of(limits, options)


@dataclass(frozen=True, eq=False)
class Slacks:
    """Variables that loosen rows at a cost. Each lies between `lowest` and infinity."""

    columns: sparse.csr_array  # `S`, rows × slacks: what one unit of each adds to the bounds
    costs: Array
    lowest: float = 0.0

    @classmethod
    def none(cls, rows: int) -> Self:
        return cls(sparse.csr_array((rows, 0)), np.zeros(0))

    @property
    def is_loosened(self) -> Array:
        """Per row, whether it has a slack."""
        return np.diff(self.columns.indptr) > 0

    def covering(self, excess: Array) -> Array:
        """The least values that take up these excesses. No row may have two slacks."""
        entries = self.columns.tocoo()
        values = np.full(len(self.costs), self.lowest)
        np.maximum.at(values, entries.col, excess[entries.row] / entries.data)
        return values


@dataclass(frozen=True, eq=False)
class Position:
    """The master's multipliers, and its variables other than the plan."""

    multipliers: Array
    slacks: Array  # `s`
    point: Array  # `v`


@dataclass(frozen=True, eq=False)
class Master:
    """Without `has_cost`, both the transport's cost and the penalties in `h` are left out."""

    program: Program
    matrix: sparse.csr_array  # `A`
    bounds: Array  # `b`
    rounding: Array  # the error that each bound carries from the user's numbers
    least_size: Array  # see `Limits.least_size`
    floor: Array
    price: Array
    slacks: Slacks
    convex: "ConvexTerms | None"  # `h`
    tie: sparse.csr_array  # `T`
    has_cost: bool

    @classmethod
    def of(cls, rows: ScaledRows, options: Options) -> Self:
        """The problem as it was declared. Raises `Infeasible` if its convex sets are empty."""
        return cls(
            program=rows.limits.program,
            matrix=rows.matrix,
            bounds=np.where(rows.is_linear, rows.bounds, 0.0),
            rounding=rows.rounding,
            least_size=rows.least_size,
            floor=rows.floor,
            price=rows.price,
            slacks=Slacks.none(len(rows)),
            convex=convex_terms(rows.limits, options),
            tie=sparse.csr_array(sparse.eye_array(len(rows), format="csc")[:, ~rows.is_linear]),
            has_cost=True,
        )

    def __len__(self) -> int:
        return len(self.bounds)

    @property
    def accuracy(self) -> float:
        return LINEAR_ACCURACY if self.convex is None else CONIC_ACCURACY

    @property
    def is_hard(self) -> Array:
        return self.price == np.inf

    @property
    def is_tied(self) -> Array:
        """Per row, whether it gives an argument of the convex terms."""
        return np.diff(self.tie.indptr) > 0

    @cached_property
    def feature_sizes(self) -> Array:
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
        error = _FLOAT_ERROR * (np.abs(self.bounds) + np.abs(given))
        return np.where(np.abs(excess) > error, excess, 0.0)

    def misses(self, excess: Array) -> Array:
        """Per row, how far a hard one is broken."""
        beyond = np.where(self.floor < 0, np.abs(excess), np.maximum(excess, 0))
        return np.where(self.is_hard, beyond, 0.0)

    def moved_to_meet(self, excess: Array) -> Self:
        """With each hard bound moved by as much as a plan with these excesses misses it."""
        return replace(self, bounds=self.bounds + np.sign(excess) * self.misses(excess))

    def phase_one(self, allowance: Array) -> tuple[Self, sparse.csr_array]:
        """The least multiple of `allowance` by which the hard rows can be missed, and the map from our rows to its."""
        rows = sparse.eye_array(len(self), format="csr")
        sides = sparse.csr_array(sparse.vstack([rows[self.is_hard], -rows[self.is_hard & (self.floor < 0)]]))
        picks = abs(sides)
        master = replace(
            self,
            matrix=sides @ self.matrix,
            bounds=sides @ self.bounds,
            rounding=picks @ self.rounding,
            least_size=picks @ self.least_size,
            floor=np.zeros(sides.shape[0]),
            price=np.full(sides.shape[0], np.inf),
            slacks=Slacks(sparse.csr_array((picks @ allowance)[:, None]), np.ones(1)),
            tie=sides @ self.tie,
            has_cost=False,
        )
        return master, sides
