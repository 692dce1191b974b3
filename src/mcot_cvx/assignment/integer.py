"""The integer programme over some rows and some arcs of the pool, for HiGHS.

Rows of one group and one weight are interchangeable, so a variable counts how many of such a *kind* take an arc.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mcot_cvx.assignment.pool import Pool
from mcot_cvx.assignment.rows import Rows
from mcot_cvx.backends.highs import LinearProgram
from mcot_cvx.model.data import Array

TOLERANCE = 1e-9  # by which HiGHS may miss a row, in grains
_HIGHS = {
    "mip_feasibility_tolerance": TOLERANCE,
    "primal_feasibility_tolerance": TOLERANCE,
    "small_matrix_value": 1e-12,
    "large_matrix_value": np.inf,
    "mip_rel_gap": 0.0,
    "mip_allow_restart": False,  # each restart repeats the work at the root, which no limit on nodes counts
}
_MOST_NODES = 200_000  # however small a programme is, a node takes some time
_LARGEST_COST = 1e12  # in units of the objective. HiGHS takes far larger ones for infinite


class Outer(NamedTuple):
    """A linear model from below of the convex terms: the least `costs · z + constant` with `matrix @ z <= upper`.

    `z` begins with the totals of their rows.
    """

    costs: Array
    constant: float
    matrix: sparse.csr_array
    upper: Array


class Outcome(NamedTuple):
    """The best paths that HiGHS found, and what none in the programme beat: infinity if there are none at all."""

    paths: Array | None
    lower_bound: float  # above `Summary.least_cost`
    is_finished: bool


@dataclass(frozen=True, eq=False)
class Programme:
    """The `free` rows may take any open arcs, and the others keep to their `paths`.

    A *place* is a kind and a node, as one number. The columns are sorted by the place that they leave.
    """

    pool: Pool
    paths: Array
    free: Array
    kinds: Array  # of the free rows
    places: Array  # per column
    arcs: Array  # per column

    @classmethod
    def of(cls, pool: Pool, paths: Array, free: Array, is_open: Array) -> "Programme":
        kinds, nodes = kinds_of(pool, free), len(pool.groups)
        opened = np.flatnonzero(is_open)
        starts, front, places, arcs = np.searchsorted(opened, pool.starts), kinds * nodes + pool.origins[free], [], []
        for _ in range(pool.steps):
            front = np.unique(front)
            counts = np.diff(starts)[front % nodes]
            firsts = starts[front % nodes] - (np.cumsum(counts) - counts)
            places.append(np.repeat(front, counts))
            arcs.append(opened[np.repeat(firsts, counts) + np.arange(counts.sum())])
            front = places[-1] // nodes * nodes + pool.heads[arcs[-1]]
        order = np.argsort(np.concatenate(places), kind="stable")
        return cls(pool, paths, free, kinds, np.concatenate(places)[order], np.concatenate(arcs)[order])

    def solve(
        self, rows: Rows, outer: Outer | None, unit: float, gap: float, work: float, seconds: float, is_start: bool
    ) -> Outcome:
        """Stop within `gap` of the optimum, or when nodes × entries reach `work`. Costs are stated in `unit`.

        With a `unit` of infinity any feasible paths will do. `is_start` says that the present ones are feasible.
        """
        pool, count, kinds = self.pool, len(self.arcs), self.places // len(self.pool.groups)
        weights = np.zeros(len(self.free))
        weights[self.kinds] = pool.weights[self.free]
        fixed = pool.flow(self.paths, np.setdiff1d(np.arange(len(self.paths)), self.free, assume_unique=True))
        totals, per_grain = pool.constants + fixed @ pool.entries, sparse.diags_array(1 / rows.grains)
        terms = per_grain @ (sparse.diags_array(weights[kinds]) @ pool.entries[self.arcs]).T
        balance, supply = self._balance()
        outer = outer or Outer(np.zeros(0), 0.0, sparse.csr_array((0, 0)), np.zeros(0))

        # After the counts come the misses of the soft rows, and then the variables of the convex terms.
        eye, is_soft = sparse.eye_array(len(totals), format="csc"), rows.prices < np.inf
        misses = sparse.hstack([-eye[:, is_soft], eye[:, is_soft]])
        tie = sparse.csr_array(-per_grain @ eye[:, rows.is_convex])
        tie.resize((len(totals), len(outer.costs)))
        prices = np.tile((rows.prices * rows.grains)[is_soft], 2)
        lower, upper = ((np.where(rows.is_tied, 0.0, side) - totals) / rows.grains for side in (rows.lower, rows.upper))
        with np.errstate(over="ignore"):
            costs = np.concatenate([weights[kinds] * pool.costs[self.arcs], prices, outer.costs]) / unit
        program = LinearProgram(
            np.minimum(costs, _LARGEST_COST),
            sparse.block_array([[terms, misses, tie], [balance, None, None], [None, None, outer.matrix]]),
            np.concatenate([lower, supply, np.full(len(outer.upper), -np.inf)]),
            np.concatenate([upper, supply, outer.upper]),
            np.concatenate([np.zeros(count + len(prices)), np.full(len(outer.costs), -np.inf)]),
            np.concatenate([np.bincount(self.kinds)[kinds], np.full(len(costs) - count, np.inf)]),
            np.arange(len(costs)) < count,
            mip_max_nodes=int(np.clip(work / (terms.nnz + count + outer.matrix.nnz), 1, _MOST_NODES)),
            mip_abs_gap=gap / unit,
            **_HIGHS,
        )
        if is_start:
            program.start_from(self._counts())
        result = program.solve(seconds)
        paths = None if result.x is None else self._paths(np.rint(result.x[:count]).astype(int))
        is_finished = result.status in ("optimal", "infeasible")
        if result.status == "infeasible":
            return Outcome(None, np.inf, is_finished)
        if unit == np.inf or result.status not in ("optimal", "limit"):
            return Outcome(paths, -np.inf, is_finished)
        return Outcome(paths, result.lower_bound * unit + fixed @ pool.costs + outer.constant, is_finished)

    def _balance(self) -> tuple[sparse.csr_array, Array]:
        """Per place, what leaves it less what arrives, and how many rows start there."""
        pool, nodes, columns = self.pool, len(self.pool.groups), np.arange(len(self.arcs))
        onward = columns[pool.heads[self.arcs] >= 0]
        heads = self.places[onward] // nodes * nodes + pool.heads[self.arcs[onward]]
        origins = self.kinds * nodes + pool.origins[self.free]
        places = np.unique(np.concatenate([self.places, heads, origins]))
        signs = np.concatenate([np.ones(len(columns)), -np.ones(len(onward))])
        where = np.searchsorted(places, np.concatenate([self.places, heads])), np.concatenate([columns, onward])
        supply = np.bincount(np.searchsorted(places, origins), minlength=len(places))
        return sparse.csr_array((signs, where), shape=(len(places), len(columns))), supply

    def _counts(self) -> Array:
        arcs = len(self.pool.heads)
        keys = self.places // len(self.pool.groups) * arcs + self.arcs
        taken = (self.kinds[:, None] * arcs + self.paths[self.free]).ravel()
        return np.bincount(np.searchsorted(keys, taken), minlength=len(keys))

    def _paths(self, counts: Array) -> Array:
        pool, paths, at = self.pool, self.paths.copy(), self.pool.origins[self.free]
        layers = pool.layers[pool.tails[self.arcs]]
        for step in range(pool.steps):
            order = np.argsort(self.kinds * len(pool.groups) + at, kind="stable")
            paths[self.free[order], step] = np.repeat(self.arcs[layers == step], counts[layers == step])
            at = pool.heads[paths[self.free, step]]
        return paths


def kinds_of(pool: Pool, rows: Array) -> Array:
    """The number of each row's kind."""
    weights = np.unique(pool.weights[rows], return_inverse=True)[1]
    return np.unique(pool.groups[pool.origins[rows]] * len(rows) + weights, return_inverse=True)[1]
