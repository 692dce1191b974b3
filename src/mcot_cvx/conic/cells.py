"""Transport over a grid of choices: one variable and one exponential cone for each allowed cell."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse, special

from mcot_cvx.config import require_memory
from mcot_cvx.conic.transport import Figures, Terms
from mcot_cvx.lowering.cells import Cells
from mcot_cvx.lowering.chunk import Chunk
from mcot_cvx.lowering.program import Program
from mcot_cvx.model.data import Array

_BYTES_A_CELL, _BYTES_AN_ENTRY = 4000, 250  # CVXPY's copies and the solver's factors together
_WAY_OUT = "use method='dual' with a positive epsilon, which needs far less"


class CellTransport:
    """A `Transport` whose plan is the kernel: each row's probabilities over its cells, row after row."""

    def __init__(self, program: Program) -> None:
        self.size, (rows, features) = int(program.summary.cells), program.matrix.shape
        work = f"The conic form of {self.size:,} cells"
        require_memory(_BYTES_A_CELL * self.size, work, _WAY_OUT)
        entries = program.population.sum(_count_entries) + min(rows, self.size) * features
        require_memory(_BYTES_A_CELL * self.size + _BYTES_AN_ENTRY * entries, work, _WAY_OUT)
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
        self.weight = float(1 / (self._weights @ self._weights))

    def formulate(self, matrix: Any, epsilon: float | None, ceiling: float = np.inf, whole: bool = False) -> Terms:
        cells, weights = self._cells, self._cell_weights
        kernel = cp.Variable(self.size, name="kernel", nonneg=epsilon == 0)
        constraints = [cells.summation(np.ones(self.size)) @ kernel == 1]
        cost, kl = self._cost, None
        if epsilon != 0:
            even = cells.from_rows(1 / cells.counts)
            entropy = cp.Variable(self.size, name="entropy")
            constraints.append(cp.ExpCone(entropy, kernel, even))
            surprise = np.log(even) - self._log_reference
            kl = (weights * surprise) @ kernel - weights @ entropy
            cost = cost + (epsilon or 0.0) * surprise
        if ceiling < np.inf:
            cost = np.minimum(cost - cells.from_rows(cells.by_row(np.minimum, cost)), ceiling)
        objective = (weights * cost) @ kernel
        if epsilon:
            objective -= (epsilon * weights) @ entropy
        rows = self._rows(matrix, kernel, constraints) if matrix.shape[0] else None
        return Terms(objective, kl, rows, constraints, lambda: self._normalised(kernel.value))

    def _rows(self, matrix: Any, kernel: Any, constraints: list[Any]) -> Any:
        """`matrix @ means`. Sums over the thin factor get variables of their own where that is much sparser."""
        thin = (sparse.diags_array(self._cell_weights) @ self._thin).T.tocsr()
        outer = sparse.csr_array(matrix @ self._basis.T)
        used = np.flatnonzero(abs(outer).sum(axis=0) * abs(thin).sum(axis=1))
        thin, outer = thin[used], outer[:, used]
        if np.diff(outer.tocsc().indptr) @ np.diff(thin.indptr) <= 2 * thin.nnz + 20_000:
            return (outer @ thin) @ kernel
        sizes = abs(thin) @ self._cells.from_rows(1 / self._cells.counts)
        sums = cp.Variable(len(used), name="sums")
        constraints.append((sparse.diags_array(1 / sizes) @ thin) @ kernel == sums)
        return (outer @ sparse.diags_array(sizes)) @ sums

    def _normalised(self, values: Array) -> Array:
        values = np.clip(values, 1e-300, 1e100)
        return values / self._cells.from_rows(self._cells.by_row(np.add, values))

    def usual_cost(self, epsilon: float) -> float:
        cells, cost = self._cells, self._cost
        nearest = cells.by_row(np.minimum, np.where(cost > 0, cost, np.inf))
        nearest = nearest[(nearest < np.inf) & (self._weights > 0)]
        if not len(nearest):
            return epsilon or 1.0
        share = self._cell_weights / cells.from_rows(cells.counts)
        is_usual = (cost > 0) & (share > 0) & (cost <= 1e6 * np.median(nearest))
        return epsilon + float(np.exp(np.average(np.log(cost[is_usual]), weights=share[is_usual])))

    def measure(self, plan: Array) -> Figures:
        mass = plan * self._cell_weights
        kl = self._cell_weights @ special.xlogy(plan, plan) - mass @ self._log_reference
        return Figures(float(mass @ self._cost), max(float(kl), 0.0), (mass @ self._thin) @ self._basis)

    def magnitudes(self, plan: Array) -> Array:
        masses = np.split(plan * self._cell_weights, self._edges[1:-1])
        return np.sum([chunk.magnitudes(mass)[0] for chunk, mass in zip(self._chunks, masses, strict=True)], axis=0)

    def respond(self, prices: Array, epsilon: float) -> tuple[float, Array]:
        cells = self._cells
        scores = self._cost + self._thin @ (self._basis @ prices)
        least = cells.by_row(np.minimum, scores)
        extra = scores - cells.from_rows(least)
        logits = self._log_reference - (extra / epsilon if epsilon else np.where(extra > 0, np.inf, 0))
        top = cells.by_row(np.maximum, logits)
        plan = np.exp(logits - cells.from_rows(top))
        totals = cells.by_row(np.add, plan)
        return float(self._weights @ (least - epsilon * (top + np.log(totals)))), plan / cells.from_rows(totals)

    def least_score(self, prices: Array) -> float:
        return float(self._weights @ self._cells.by_row(np.minimum, self._thin @ (self._basis @ prices)))

    def reference(self) -> Array:
        return self._normalised(np.exp(self._log_reference))

    def mend(self, plan: Array, response: Array, allowance: float) -> Array:
        cells = self._cells
        # A solver leaves dust on every cell, which counts where the cost is huge.
        is_dust = (response < 1e-3 * plan) & _smallest(plan * self._cell_weights, allowance)
        plan = self._normalised(np.where(is_dust, response, plan))
        moved = self._weights * cells.by_row(np.add, np.abs(plan - response))
        return np.where(cells.from_rows(_smallest(moved, allowance)), response, plan)

    def kernel(self, plan: Array) -> Callable[[Chunk], Array]:
        firsts = (int(chunk.rows.positions[0]) for chunk in self._chunks)
        return _StoredKernel(dict(zip(firsts, np.split(plan, self._edges[1:-1]), strict=True)))


@dataclass(frozen=True, eq=False)
class _StoredKernel:
    by_first_row: dict[int, Array]

    def __call__(self, chunk: Chunk) -> Array:
        return self.by_first_row[int(chunk.rows.positions[0])].copy()


def _smallest(values: Array, total: float) -> Array:
    """Marks the smallest values, as many as sum to at most `total`."""
    order, marks = np.argsort(values), np.zeros(len(values), dtype=bool)
    marks[order] = np.cumsum(values[order]) <= total
    return marks


def _count_entries(chunk: Chunk) -> int:
    return sum(operator.factors()[0].size for operator in chunk.operators)


def _factors(chunks: list[Chunk]) -> tuple[Any, Any]:
    """Two sparse matrices whose product is all cells × all features."""
    thins, bases = [sparse.csr_array((sum(chunk.cells.size for chunk in chunks), 0))], [sparse.csr_array((0, 0))]
    for operators in zip(*(chunk.operators for chunk in chunks), strict=True):
        pairs = [[sparse.csr_array(factor, dtype=float) for factor in operator.factors()] for operator in operators]
        parts, own = zip(*pairs, strict=True)
        is_shared = all(basis.shape == own[0].shape and not (basis != own[0]).nnz for basis in own)
        thins.append(sparse.vstack(parts) if is_shared else sparse.block_diag(parts))
        bases.append(own[0] if is_shared else sparse.vstack(own))
    return sparse.hstack(thins, format="csr"), sparse.block_diag(bases, format="csr")
