"""Transport over a grid of choices: one variable and one exponential cone for each allowed cell."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse, special

from mcot_cvx.config import require_memory
from mcot_cvx.conic.transport import (
    BYTES_A_CELL,
    BYTES_AN_ENTRY,
    MOST_PRODUCTS,
    OUTSIZED,
    WAY_OUT,
    Figures,
    Terms,
    smallest,
)
from mcot_cvx.lowering.cells import Cells
from mcot_cvx.lowering.program import Program
from mcot_cvx.model.data import Array
from mcot_cvx.spaces.table.lowering.chunk import TableChunk


class CellTransport:
    """A `Transport` whose plan is the kernel: each row's probabilities over its cells, row after row."""

    def __init__(self, program: Program) -> None:
        self.size, (rows, features) = int(program.summary.cells), program.matrix.shape
        work = f"The conic form of {self.size:,} cells"
        require_memory(BYTES_A_CELL * self.size, work, WAY_OUT)
        entries = program.population.sum(_count_entries) + min(rows, self.size) * features
        require_memory(BYTES_A_CELL * self.size + BYTES_AN_ENTRY * entries, work, WAY_OUT)
        self._chunks = chunks = program.population.map(lambda chunk: chunk)
        self._edges = np.cumsum([0, *(chunk.cells.size for chunk in chunks)])
        counts = np.concatenate([chunk.cells.counts for chunk in chunks])
        columns = np.concatenate([chunk.cells.choice_numbers() for chunk in chunks])
        self._cells = Cells.from_counts(counts, columns, chunks[0].cells.choices)
        self._weights = np.concatenate([chunk.weights for chunk in chunks])
        self._cell_weights = self._cells.from_rows(self._weights)
        self._cost = np.concatenate([chunk.cost for chunk in chunks])
        self._log_reference = np.concatenate([chunk.log_reference() for chunk in chunks])
        self._thin, self._basis = _factors(chunks)

    def formulate(self, matrix: Any, epsilon: float | None, unit: float | None = None) -> Terms:
        cells, outer = self._cells, sparse.csr_array(matrix @ self._basis.T)
        shrink = np.ones(self.size) if unit is None else self._shrinkage(outer, unit)
        weights, even = self._cell_weights * shrink, cells.from_rows(1 / cells.counts)
        kernel = cp.Variable(self.size, name="kernel", nonneg=epsilon == 0)
        constraints = [cells.summation(shrink) @ kernel == 1]
        objective, kl = (weights * self._cost) @ kernel, None
        if epsilon != 0:
            # The reference is in the linear term, where a Gaussian tail is a modest number.
            entropy = cp.Variable(self.size, name="entropy")
            constraints.append(cp.ExpCone(entropy, kernel, even))
            kl = (weights * (np.log(even * shrink) - self._log_reference)) @ kernel - weights @ entropy
            objective = objective + epsilon * kl if epsilon else objective
        thin = (sparse.diags_array(weights) @ self._thin).T.tocsr()
        used = np.flatnonzero(abs(outer).sum(axis=0) * abs(thin).sum(axis=1))
        thin, outer = thin[used], outer[:, used]
        if np.diff(outer.tocsc().indptr) @ np.diff(thin.indptr) <= 2 * thin.nnz + 20_000:
            rows = (outer @ thin) @ kernel if matrix.shape[0] else None
        else:  # much sparser with variables for the sums, such as a window's steps or the choices' marginal
            sizes, sums = abs(thin) @ even, cp.Variable(len(used), name="sums")
            constraints.append((sparse.diags_array(1 / sizes) @ thin) @ kernel == sums)
            rows = (outer @ sparse.diags_array(sizes)) @ sums
        weight = float(1 / (self._weights @ self._weights))
        return Terms(objective, kl, weight, rows, constraints, lambda: self._normalised(shrink * kernel.value))

    def _shrinkage(self, outer: Any, unit: float) -> Array:
        """The unit of each cell's probability: small where a usual one would wreck the value or a row."""
        entries = abs(self._thin) @ abs(outer).max(axis=0).toarray().ravel() if min(outer.shape) else 0.0
        return 1 / np.maximum(np.maximum(self._cost / unit, self._cell_weights * entries) / OUTSIZED, 1)

    def _normalised(self, values: Array) -> Array:
        values = np.clip(values, 1e-300, 1e100)
        return values / self._cells.from_rows(self._cells.by_row(np.add, values))

    def usual_cost(self, epsilon: float) -> float:
        cells, cost = self._cells, self._cost
        least = np.abs(np.concatenate([chunk.row_cost for chunk in self._chunks]))
        tie = 1e-9 * np.minimum(least, cells.by_row(np.maximum, cost))  # below this, only rounding tells costs apart
        share = self._cell_weights / cells.from_rows(cells.counts)
        is_move = (cost > cells.from_rows(tie)) & (share > 0)
        if not is_move.any():
            return epsilon or 1.0
        nearest = cells.by_row(np.minimum, np.where(is_move, cost, np.inf))
        is_usual = is_move & (cost <= 1e6 * np.quantile(nearest[nearest < np.inf], 0.1, method="lower"))
        return epsilon + float(np.exp(np.average(np.log(cost[is_usual]), weights=share[is_usual])))

    def measure(self, plan: Array) -> Figures:
        mass = plan * self._cell_weights
        kl = self._cell_weights @ special.xlogy(plan, plan) - mass @ self._log_reference
        return Figures(float(mass @ self._cost), max(float(kl), 0.0), (mass @ self._thin) @ self._basis)

    def magnitudes(self, plan: Array) -> Array:
        masses = np.split(plan * self._cell_weights, self._edges[1:-1])
        return np.sum([chunk.magnitudes(mass)[0] for chunk, mass in zip(self._chunks, masses, strict=True)], axis=0)

    def respond(self, coefficients: Array, epsilon: float) -> tuple[float, Array]:
        return self._soft_minimum(self._cost + self._thin @ (self._basis @ coefficients), epsilon)

    def least_score(self, coefficients: Array, epsilon: float) -> float:
        return self._soft_minimum(self._thin @ (self._basis @ coefficients), epsilon)[0]

    def _soft_minimum(self, scores: Array, epsilon: float) -> tuple[float, Array]:
        cells = self._cells
        least = cells.by_row(np.minimum, scores)
        extra = scores - cells.from_rows(least)
        logits = self._log_reference - (extra / epsilon if epsilon else np.where(extra > 0, np.inf, 0))
        top = cells.by_row(np.maximum, logits)
        plan = np.exp(logits - cells.from_rows(top))
        totals = cells.by_row(np.add, plan)
        return float(self._weights @ (least - epsilon * (top + np.log(totals)))), plan / cells.from_rows(totals)

    def covariance(self, plan: Array, matrix: Any, with_kl: bool) -> Array | None:
        count = matrix.shape[0] + with_kl
        if self.size * count**2 > MOST_PRODUCTS:
            return None
        outer, total = (self._basis @ matrix.T).toarray(), np.zeros((count, count))
        for _, span, cells in self._cells.batches(1 + 2_000_000 // count):
            values = self._thin[span] @ outer
            if with_kl:
                values = np.column_stack([values, np.log(np.maximum(plan[span], 1e-300)) - self._log_reference[span]])
            values -= cells.from_rows(cells.summation(plan[span]) @ values)
            values *= np.sqrt(plan[span] * self._cell_weights[span])[:, None]
            total += values.T @ values
        return total

    def reference(self) -> Array:
        return self._soft_minimum(np.zeros(self.size), 1.0)[1]

    def mend(self, plan: Array, response: Array, allowance: float) -> Array:
        cells = self._cells
        # A solver leaves dust on every cell, which counts where the cost is huge.
        is_dust = (response < 1e-3 * plan) & smallest(plan * self._cell_weights, allowance)
        plan = self._normalised(np.where(is_dust, response, plan))
        moved = self._weights * cells.by_row(np.add, np.abs(plan - response))
        return np.where(cells.from_rows(smallest(moved, allowance)), response, plan)

    def kernel(self, plan: Array) -> Callable[[TableChunk], Array]:
        firsts = map(_first_row, self._chunks)
        return _StoredKernel(dict(zip(firsts, np.split(plan, self._edges[1:-1]), strict=True)))


@dataclass(frozen=True, eq=False)
class _StoredKernel:
    by_first_row: dict[int, Array]

    def __call__(self, chunk: TableChunk) -> Array:
        return self.by_first_row[_first_row(chunk)].copy()


def _first_row(chunk: TableChunk) -> int:
    assert chunk.rows.positions is not None, "a stored kernel has only the source's own rows"
    return int(chunk.rows.positions[0])


def _count_entries(chunk: TableChunk) -> int:
    return sum(operator.factors()[0].size for operator in chunk.operators)


def _factors(chunks: list[TableChunk]) -> tuple[Any, Any]:
    """Two sparse matrices whose product is all cells × all features."""
    thins, bases = [sparse.csr_array((sum(chunk.cells.size for chunk in chunks), 0))], [sparse.csr_array((0, 0))]
    for operators in zip(*(chunk.operators for chunk in chunks), strict=True):
        pairs = [[sparse.csr_array(factor, dtype=float) for factor in operator.factors()] for operator in operators]
        parts, own = zip(*pairs, strict=True)
        is_shared = all(basis.shape == own[0].shape and not (basis != own[0]).nnz for basis in own)
        thins.append(sparse.vstack(parts) if is_shared else sparse.block_diag(parts))
        bases.append(own[0] if is_shared else sparse.vstack(own))
    return sparse.hstack(thins, format="csr"), sparse.block_diag(bases, format="csr")


PART = CellTransport
