"""The Gibbs kernel of a product grid, and its sums.

The features read only the choice, so they add one logit a choice and their means need only the marginal `m`. With `T`
the kernel, `w` the rows' weights and `s = F v` the choices' scores, a product with the covariance is

    C v = F' (m s - T' (w T s)).
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import sparse

from mcot_cvx.lowering.gibbs import Gibbs, KeptPlan, Sparsity, Sums
from mcot_cvx.lowering.scattered import Scattered
from mcot_cvx.model.data import Array
from mcot_cvx.spaces.table.dual.axes import AxisKernel
from mcot_cvx.spaces.table.dual.gibbs import TableGibbs
from mcot_cvx.spaces.table.dual.kept import counts_by_probability, exponentials
from mcot_cvx.spaces.table.lowering.grid import GridChunk

_NEVER_SPARSE = 1e30 * counts_by_probability(np.ones(1))  # so many likely cells that no sparse copy is asked for


class KeptAxes:
    """A plan on a product grid. `marginal` runs over the chunk's choices."""

    def __init__(self, kernel: AxisKernel, marginal: Array) -> None:
        self.kernel = kernel
        self.marginal = marginal

    def variances(self, chunk: GridChunk) -> Scattered:
        """Those over all rows together, which bound the rows' own."""
        variances = np.maximum(chunk.row.magnitudes(self.marginal)[1] - chunk.means(self.marginal) ** 2, 0)
        return Scattered(variances.shape, [(slice(None), variances)])

    def covariance_times(self, chunk: GridChunk, vector: Array) -> Scattered:
        grid = chunk.grid
        scores = chunk.scores(vector)
        means = self.kernel.mean(grid.placed(scores, 0.0))
        moved = grid.at_choices(self.kernel.marginal(chunk.place_weights * means))
        return Scattered(vector.shape, [(slice(None), chunk.means(self.marginal * scores - moved))])

    def scaled_means(self, chunk: GridChunk, logits: Array) -> Array:
        grid = chunk.grid
        scalings = grid.placed(exponentials(chunk.scores(logits)), 0.0)
        return chunk.means(grid.at_choices(self.kernel.scaled_marginal(chunk.place_weights, scalings)))

    def sparse_factors(self, chunk: GridChunk, least: float, means: Array) -> tuple[sparse.csr_array, sparse.csr_array]:
        raise NotImplementedError


class GridGibbs(Gibbs):
    """Absorbed coefficients count as cost, and no row's least is taken off for them."""

    chunk: GridChunk

    def sums(self, with_covariance: bool) -> Sums:
        sums, plan = self.evaluated
        if not with_covariance:
            return sums
        size = len(sums.means)
        covariance = np.empty((size, size))
        for feature in range(size):
            covariance[feature] = plan.covariance_times(self.chunk, 1.0 * (np.arange(size) == feature)).dense()
        return replace(sums, covariance=(covariance + covariance.T) / 2)

    def kernel(self) -> Array:
        raise NotImplementedError("The cells have the kernel as an array.")

    def magnitudes(self) -> Array:
        return self.chunk.row.magnitudes(self.evaluated[1].marginal)[0]

    def block_sums(self, members: Array) -> Sums:
        raise NotImplementedError("No feature belongs to a group of rows.")

    def sparsity(self) -> Sparsity:
        return TableGibbs(self.chunk.row, self.tilt).sparsity()

    def root_sums(self) -> Sums:
        """The root is taken on the cells, which are few wherever one is asked for."""
        rows = self.chunk.rows
        cells = TableGibbs(self.chunk.recipe.lower(rows, rows.total_weight), self.tilt)
        return replace(self.evaluated[0], structured=cells.root_sums().structured)

    def keep(self, spare: KeptPlan | None) -> tuple[Sums, KeptPlan]:
        sums, plan = self.evaluated
        return replace(sums, structured=_NEVER_SPARSE), plan

    @cached_property
    def evaluated(self) -> tuple[Sums, KeptAxes]:
        chunk = self.chunk
        grid = chunk.grid
        epsilon = self.tilt.epsilon
        cost = chunk.cost
        if self.tilt.absorbed is not None:
            cost = cost + chunk.scores(self.tilt.absorbed)
        logits = chunk.log_reference - (cost + chunk.scores(self.tilt.coefficients)) / epsilon
        kernel = AxisKernel(grid.costs, epsilon, grid.placed(logits, -np.inf))
        marginal, spent = kernel.marginal_and_cost(chunk.place_weights)
        marginal = grid.at_choices(marginal)
        least = float(chunk.weights @ chunk.least_costs)
        log_partition = float(chunk.place_weights @ kernel.log_sums) + least / epsilon
        sums = Sums(log_partition, spent + float(marginal @ cost) - least, 0.0, chunk.means(marginal), None)
        return sums, KeptAxes(kernel, marginal)
