"""Reading a plan off the lowered chunks, only when it is asked for."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from mcot_cvx.config import require_memory
from mcot_cvx.dual.gibbs import Tilt, tilted_kernel
from mcot_cvx.lowering.answer import Answer
from mcot_cvx.lowering.blocks import Site
from mcot_cvx.lowering.chunk import Chunk, Recipe
from mcot_cvx.lowering.features import Features
from mcot_cvx.lowering.population import LocalPopulation, cells_per_row
from mcot_cvx.lowering.program import Program
from mcot_cvx.model.data import Array
from mcot_cvx.model.moments import Moment
from mcot_cvx.model.table import Table

Kernel = Callable[[Chunk], Array]


class Plan:
    def __init__(self, program: Program, answer: Answer) -> None:
        self._program, self._answer = program, answer

    def spread_of(self, name: str) -> Array:
        """The usual size of each row of a constraint."""
        return self._program.spread[self._program.spans[name]]

    @property
    def size_of_value(self) -> float:
        answer = self._answer
        return abs(answer.transport_cost - self._program.summary.least_cost) + abs(answer.penalty) + answer.epsilon

    def linear_part(self, moment: Moment) -> Array:
        """A moment's members, flat, without its constant term."""
        program = self._program
        features, means = program.recipe.features, self._answer.means + program.summary.offset
        if not features.covers(moment):
            features, means = self._means_of(moment)
        return features.linear_map([moment], program.declaration.source) @ means

    def _means_of(self, moment: Moment) -> tuple[Features, Array]:
        program, features = self._program, Features({f"`{moment}`": [moment]})
        return features, program.population.sum(feature_means, self._answer.kernel, program.recipe, features)

    def matrix(self, weighted: bool) -> Any:
        cells = self._program.summary.cells
        require_memory(30 * cells, f"The plan of {cells:,} cells", "use evaluate() or sample(), which do not build it")
        return sparse.vstack(self._program.population.map(_rows, self._answer.kernel, weighted), format="csr")

    def frame(self) -> pd.DataFrame:
        program = self._program
        source, choice = program.declaration.source, program.declaration.choice
        cells = program.summary.cells
        require_memory(8 * cells * (8 + len(source.columns) + len(choice.columns)), f"A table of {cells:,} cells")
        kernel = self.matrix(weighted=False).tocoo()
        own = {
            "row": source.labels.to_flat_index()[kernel.row],
            "choice": choice.labels.to_flat_index()[kernel.col],
            "probability": kernel.data,
            "mass": kernel.data * source.weights[kernel.row] / source.total_weight,
        }
        return self._joined(own, columns_at(source, kernel.row), columns_at(choice, kernel.col))

    @staticmethod
    def _joined(own: dict[Any, Any], ours: dict[Any, Any], theirs: dict[Any, Any]) -> pd.DataFrame:
        taken = (set(ours) & set(theirs)) | set(own)
        for symbol, columns in (("x", ours), ("y", theirs)):
            own |= {f"{symbol}.{name}" if name in taken else name: column for name, column in columns.items()}
        return pd.DataFrame(own)

    def sample(self, rng: np.random.Generator) -> pd.DataFrame:
        declaration = self._program.declaration
        draws = rng.random(len(declaration.source))
        picked = np.concatenate(self._program.population.map(_draw, self._answer.kernel, draws))
        return pd.DataFrame(columns_at(declaration.choice, picked), index=declaration.source.labels)

    def policy(self, rows: Table) -> Any:
        recipe, tilt = self._program.recipe, self._tilt_for_new_rows()
        cells = len(rows) * cells_per_row(recipe, rows)
        require_memory(30 * cells, f"A policy of about {cells:,} cells", "ask for fewer rows at a time")
        parts = LocalPopulation(recipe, rows, rows.total_weight).map(
            _rows, lambda chunk: tilted_kernel(chunk, tilt), False
        )
        return sparse.vstack(parts, format="csr")

    def _tilt_for_new_rows(self) -> Tilt:
        return Tilt(self._program.matrix.T @ self._answer.multipliers, self._answer.epsilon)

    @property
    def tie_breaking_epsilon(self) -> float:
        """Too small to change the value much, and large enough for multipliers to fix the kernel."""
        return 1e-3 * self._program.small_cost


def plan_of(program: Program, answer: Answer) -> Plan:
    from mcot_cvx.results.chain_plan import ChainPlan  # which extends this module's class

    return (ChainPlan if program.declaration.choice.axes else Plan)(program, answer)


def feature_means(chunk: Chunk, kernel: Kernel, recipe: Recipe, features: Features) -> Array:
    mass, means = kernel(chunk) * chunk.cells.from_rows(chunk.weights), np.zeros(features.size)
    per_cell = 1 + sum(block.numbers_per_cell() for block in features.blocks)
    for rows, span, cells in chunk.cells.batches(max(1, 2_000_000 // per_cell)):
        operators, offset = features.build(Site(recipe.evaluator(chunk.rows.take(rows)), cells, chunk.weights[rows]))
        means += offset + np.concatenate([operator.means(mass[span]) for operator in operators])
    return means


def _rows(chunk: Chunk, kernel: Kernel, weighted: bool) -> Any:
    cells = chunk.cells
    values = kernel(chunk) * (cells.from_rows(chunk.weights) if weighted else 1.0)
    entries = (values, cells.choice_numbers().copy(), cells.starts.astype(np.int32))
    matrix = sparse.csr_array(entries, shape=(cells.rows, cells.choices))
    matrix.eliminate_zeros()
    return matrix


def _draw(chunk: Chunk, kernel: Kernel, draws: Array) -> Array:
    """One choice a row, by inverting each row's distribution at that row's uniform draw."""
    rows = _rows(chunk, kernel, weighted=False)
    running = np.concatenate([[0], np.cumsum(rows.data)])
    first, beyond = rows.indptr[:-1], rows.indptr[1:]
    targets = running[first] + draws[chunk.rows.positions] * (running[beyond] - running[first])
    return rows.indices[np.clip(np.searchsorted(running, targets, side="right") - 1, first, beyond - 1)]


def columns_at(table: Table, rows: Array) -> dict[Any, Any]:
    """A table's columns at some rows, in their own types. A vector gives one column per component."""
    columns = {}
    for name, column in table.columns.items():
        if column.ndim == 1:
            columns[name] = column[rows]
        else:
            columns |= {f"{name}[{i}]": column[rows, i] for i in range(column.shape[1])}
    return columns
