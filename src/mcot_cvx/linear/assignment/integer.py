"""The integer programme over some rows and some arcs of the pool. HiGHS proposes its solution.

Rows of one group and one weight are interchangeable, so a variable `x` counts how many of such a *kind* take an arc:

    minimise    costs · x + prices · misses + the outer approximation of the convex terms
    subject to  lower <= fixed totals + terms' x ± misses <= upper,  the rows of each kind are conserved at each node
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mcot_cvx.backends.highs import LinearProgram, Setting
from mcot_cvx.linear.assignment.pool import Pool, RowLimits
from mcot_cvx.model.data import Array

TOLERANCE = 1e-9  # by which HiGHS may miss a row, in its unit
_HIGHS: dict[str, Setting] = {
    "mip_feasibility_tolerance": TOLERANCE,
    "primal_feasibility_tolerance": TOLERANCE,
    "small_matrix_value": 1e-12,
    "large_matrix_value": np.inf,
    "mip_rel_gap": 0.0,
    "mip_allow_restart": False,  # each restart repeats the work at the root, which no limit on nodes counts
}
_MOST_NODES = 200_000  # however small a programme is, a node takes some time
_LARGEST_COST = 1e12  # in units of the objective. HiGHS takes far larger ones for infinite
_LARGEST_BOUND = 1e19  # in a row's unit. HiGHS refuses a lower bound of 1e20


class OuterApproximation(NamedTuple):
    """A linear model from below of the convex terms: the least `costs · z` with `matrix @ z <= upper`.

    `z` begins with the totals of their rows.
    """

    costs: Array
    matrix: sparse.csr_array
    upper: Array


NO_TERMS = OuterApproximation(np.zeros(0), sparse.csr_array((0, 0)), np.zeros(0))


class Proposal(NamedTuple):
    """The best paths that HiGHS found, and whether it says that they are the best. That proves nothing."""

    paths: Array | None
    is_finished: bool


@dataclass(frozen=True, eq=False)
class IntegerProgramme:
    """The `free` rows may take any open arcs, and the others keep to their `paths`.

    A *place* is a kind and a node. Places are numbered by kind and then by step, and columns by the place they leave.
    """

    pool: Pool
    paths: Array
    free: Array
    kinds: Array  # of the free rows
    supply: Array  # per place, how many rows start there
    place_kinds: Array
    tails: Array  # per column, the place that it leaves
    heads: Array  # and the one that it leads to, or -1
    arcs: Array

    @classmethod
    def of(cls, pool: Pool, paths: Array, free: Array, is_open: Array, kinds: Array) -> "IntegerProgramme":
        """`kinds` are those of `kinds_of`, numbered in any order. Every node must have an open arc."""
        nodes = len(pool.groups)
        opened = np.flatnonzero(is_open)
        starts = np.searchsorted(opened, pool.starts)
        origins = kinds * nodes + pool.origins[free]  # a place, as one number
        front = origins
        tails = []
        heads = []
        arcs = []
        for _ in range(pool.steps):
            front = np.unique(front)
            counts = np.diff(starts)[front % nodes]
            firsts = starts[front % nodes] - (np.cumsum(counts) - counts)
            tails.append(np.repeat(front, counts))
            arcs.append(opened[np.repeat(firsts, counts) + np.arange(counts.sum())])
            heads.append(tails[-1] // nodes * nodes + pool.heads[arcs[-1]])
            front = heads[-1][pool.heads[arcs[-1]] >= 0]
        order = np.argsort(np.concatenate(tails), kind="stable")
        places, numbers = np.unique(np.concatenate(tails)[order], return_inverse=True)
        taken = np.concatenate(arcs)[order]
        onward = np.where(pool.heads[taken] < 0, -1, np.searchsorted(places, np.concatenate(heads)[order]))
        supply = np.bincount(np.searchsorted(places, origins), minlength=len(places))
        return cls(pool, paths, free, kinds, supply, places // nodes, numbers, onward, taken)

    @cached_property
    def most(self) -> Array:
        """Per column, how many rows are of its kind."""
        return np.bincount(self.kinds)[self.place_kinds[self.tails]]

    @cached_property
    def steps(self) -> Array:
        """Per column."""
        return self.pool.layers[self.pool.tails[self.arcs]]

    @cached_property
    def _weights(self) -> Array:
        weights = np.zeros(len(self.free))
        weights[self.kinds] = self.pool.weights[self.free]
        return weights[self.place_kinds[self.tails]]

    @cached_property
    def terms(self) -> sparse.csr_array:
        """Columns × constraint rows: what one row adds to the totals."""
        return sparse.csr_array(sparse.diags_array(self._weights) @ self.pool.entries[self.arcs])

    @cached_property
    def costs(self) -> Array:
        """Per column, what one row adds to the cost."""
        return self._weights * self.pool.costs[self.arcs]

    @cached_property
    def fixed_flow(self) -> Array:
        """Per arc of the pool, the weight of the rows that are not free."""
        return self.pool.flow(self.paths, np.setdiff1d(np.arange(len(self.paths)), self.free, assume_unique=True))

    @cached_property
    def fixed_totals(self) -> Array:
        return self.pool.constants + self.fixed_flow @ self.pool.entries

    def solve(
        self,
        rows: RowLimits,
        outer: OuterApproximation | None,
        unit: float,
        gap: float,
        work: float,
        seconds: float,
        is_start: bool,
    ) -> Proposal:
        """Stop within `gap` of the optimum, or when nodes × entries reach `work`. Costs are stated in `unit`.

        With a `unit` of infinity any feasible paths will do. `is_start` says that the present ones are feasible.
        """
        outer = outer or NO_TERMS
        count = len(self.arcs)
        nodes = int(np.clip(work / (self.terms.nnz + count + outer.matrix.nnz), 1, _MOST_NODES))
        program = self.for_highs(rows, outer, unit, True, mip_max_nodes=nodes, mip_abs_gap=gap / unit)
        if is_start:
            program.start_from(self._counts())
        result = program.solve(seconds)
        paths = None if result.x is None else self.paths_of(np.rint(result.x[:count]).astype(int))
        return Proposal(paths, result.status in ("optimal", "infeasible"))

    def for_highs(
        self, rows: RowLimits, outer: OuterApproximation, unit: float, is_integer: bool, **settings: Setting
    ) -> LinearProgram:
        """Its first rows are the constraint rows, each in its unit.

        After the counts come the misses of the soft rows, and then the variables of the convex terms.
        """
        per_unit = sparse.diags_array(1 / rows.units)
        eye = sparse.eye_array(len(rows.units), format="csc")
        is_soft = rows.prices < np.inf
        misses = sparse.hstack([-eye[:, is_soft], eye[:, is_soft]])
        tie = sparse.csr_array(-per_unit @ eye[:, rows.is_convex])
        tie.resize((len(rows.units), len(outer.costs)))
        prices = np.tile((rows.prices * rows.units)[is_soft], 2)
        with np.errstate(over="ignore"):
            costs = np.concatenate([self.costs, prices, outer.costs]) / unit
        blocks = [[per_unit @ self.terms.T, misses, tie], [self._balance(), None, None], [None, None, outer.matrix]]
        return LinearProgram(
            np.clip(costs, -_LARGEST_COST, _LARGEST_COST),
            sparse.block_array(blocks),
            *self.bounds(rows, outer, self.fixed_totals, self.supply, self.most),
            np.arange(len(costs)) < len(self.arcs) * is_integer,
            **_HIGHS | settings,
        )

    def bounds(
        self, rows: RowLimits, outer: OuterApproximation, totals: Array, supply: Array, most: Array
    ) -> tuple[Array, Array, Array, Array]:
        """Those of the rows and columns of `for_highs`, where these totals are taken and this supply is left."""
        lower = (np.where(rows.is_tied, 0.0, rows.lower) - totals) / rows.units
        upper = (np.where(rows.is_tied, 0.0, rows.upper) - totals) / rows.units
        misses = 2 * np.count_nonzero(rows.prices < np.inf)
        return (
            np.concatenate([np.minimum(lower, _LARGEST_BOUND), supply, np.full(len(outer.upper), -np.inf)]),
            np.maximum(np.concatenate([upper, supply, outer.upper]), -_LARGEST_BOUND),
            np.concatenate([np.zeros(len(most) + misses), np.full(len(outer.costs), -np.inf)]),
            np.concatenate([most, np.full(misses + len(outer.costs), np.inf)]),
        )

    def paths_of(self, counts: Array) -> Array | None:
        """None unless these counts, one for each column, take every free row along a path."""
        if (counts < 0).any() or (self._balance() @ counts != self.supply).any():
            return None
        pool = self.pool
        paths = self.paths.copy()
        at = pool.origins[self.free]
        for step in range(pool.steps):
            order = np.argsort(self.kinds * len(pool.groups) + at, kind="stable")
            order = order[pool.is_taken[self.free[order], step]]
            paths[self.free[order], step] = np.repeat(self.arcs[self.steps == step], counts[self.steps == step])
            at = pool.heads[paths[self.free, step]]
        return paths

    def _balance(self) -> sparse.csr_array:
        """Per place, what leaves it less what arrives."""
        columns = np.arange(len(self.arcs))
        onward = columns[self.heads >= 0]
        signs = np.concatenate([np.ones(len(columns)), -np.ones(len(onward))])
        where = np.concatenate([self.tails, self.heads[onward]]), np.concatenate([columns, onward])
        return sparse.csr_array((signs, where), shape=(len(self.supply), len(columns)))

    def _counts(self) -> Array:
        arcs = len(self.pool.heads)
        keys = self.place_kinds[self.tails] * arcs + self.arcs
        taken = (self.kinds[:, None] * arcs + self.paths[self.free])[self.pool.is_taken[self.free]]
        return np.bincount(np.searchsorted(keys, taken), minlength=len(keys))


def kinds_of(pool: Pool, rows: Array) -> Array:
    """The number of each row's kind."""
    weights = np.unique(pool.weights[rows], return_inverse=True)[1]
    return np.unique(pool.groups[pool.origins[rows]] * len(rows) + weights, return_inverse=True)[1]
