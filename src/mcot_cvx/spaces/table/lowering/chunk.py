"""Some rows on a table, lowered: their allowed cells, reference, cost and feature operators."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mcot_cvx.lowering.cells import Cells
from mcot_cvx.lowering.chunk import Chunk, Summary
from mcot_cvx.model.data import Array
from mcot_cvx.spaces.table.lowering.operators import Operator

_GOLDEN = (5**0.5 - 1) / 2  # its multiples spread evenly over [0, 1)


@dataclass(frozen=True, eq=False)
class TableChunk(Chunk):
    """On a cell, the declared cost is `cost + row_cost` and the log of the reference `q` is
    `cell_log_weight + choice_log_weight - row_log_norm`.
    """

    space = "table"

    cells: Cells
    weights: Array  # shares of the whole source's weight
    row_cost: Array
    cell_log_weight: Array | None
    choice_log_weight: Array
    row_log_norm: Array
    operators: list[Operator]

    def blocks(self) -> Iterator[tuple[Operator, slice]]:
        """Each operator, and the features that it covers."""
        first = 0
        for operator in self.operators:
            yield operator, slice(first, first + operator.size)
            first += operator.size

    def log_reference(self) -> Array:
        logs = self.cells.from_choices(self.choice_log_weight) - self.cells.from_rows(self.row_log_norm)
        return logs if self.cell_log_weight is None else logs + self.cell_log_weight

    def scores(self, coefficients: Array) -> Array:
        """Per cell, the features weighted by `coefficients`."""
        return sum((operator.scores(coefficients[span]) for operator, span in self.blocks()), np.zeros(self.cells.size))

    def means(self, mass: Array) -> Array:
        return np.concatenate([np.zeros(0), *(operator.means(mass) for operator in self.operators)])

    def factors(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """A thin matrix over the cells and a small one, whose product is cells × features."""
        pairs = [operator.factors() for operator in self.operators]
        thin = [sparse.csr_array((self.cells.size, 0)), *(sparse.csr_array(pair[0]) for pair in pairs)]
        bases = [sparse.csr_array((0, 0)), *(sparse.csr_array(pair[1]) for pair in pairs)]
        return sparse.hstack(thin, format="csr"), sparse.csr_array(sparse.block_diag(bases))

    def magnitudes(self, mass: Array) -> Array:
        """The means of |f| and of f², stacked."""
        with np.errstate(over="ignore", invalid="ignore"):
            return np.hstack([np.zeros((2, 0)), *(operator.magnitudes(mass) for operator in self.operators)])

    def summary(self, picks: int = 1) -> Summary:
        cells, positions = self.cells, self.rows.positions
        counts, positions = cells.counts, np.arange(cells.rows) if positions is None else positions
        places = np.modf((positions * picks + np.arange(picks)[:, None]) * _GOLDEN + 0.5)[0]
        cost = self.cost[cells.starts[:-1] + (places * counts).astype(np.int64)]
        share = self.weights * (cost > 0)
        return Summary(
            cells=cells.size,
            offset=self.offset,
            magnitudes=self.magnitudes(cells.from_rows(self.weights / counts)),
            least_cost=float(self.weights @ self.row_cost),
            largest_cost=float(self.cost.max()),
            log_costs=np.array([np.vdot(share, np.log(np.where(cost > 0, cost, 1))), share.sum()]),
        )

    def next_best(self) -> tuple[Array, Array]:
        is_move = self.cost > 1e-12 * self.cells.from_rows(np.abs(self.row_cost))
        return self.cells.by_row(np.minimum, np.where(is_move, self.cost, np.inf)), self.weights

    def least_score(self, coefficients: Array) -> float:
        return float(self.weights @ self.cells.by_row(np.minimum, self.scores(coefficients)))

    @property
    def nbytes(self) -> int:
        parts = [part for owner in (self, self.cells, *self.operators) for part in vars(owner).values()]
        return sum(12 * part.nnz if sparse.issparse(part) else getattr(part, "nbytes", 0) for part in parts)
