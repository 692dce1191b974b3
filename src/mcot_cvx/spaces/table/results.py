"""Reading a plan on a table off the lowered chunks, only when it is asked for."""

from collections.abc import Callable
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy import sparse

from mcot_cvx.config import require_memory
from mcot_cvx.dual.gibbs import tilted_kernel
from mcot_cvx.lowering.population import LocalPopulation
from mcot_cvx.model.data import Array
from mcot_cvx.model.moments import Moment
from mcot_cvx.model.table import Table
from mcot_cvx.results.plan import Columns, Plan, columns_at, joined_frame
from mcot_cvx.spaces.table.lowering.blocks import Site
from mcot_cvx.spaces.table.lowering.chunk import TableChunk
from mcot_cvx.spaces.table.lowering.features import TableFeatures
from mcot_cvx.spaces.table.lowering.recipe import TableRecipe, cells_per_row

Kernel = Callable[[TableChunk], Array]


class TablePlan(Plan):
    def _means_of(self, moment: Moment) -> tuple[TableFeatures, Array]:
        program, features = self.program, TableFeatures({f"`{moment}`": [moment]})
        return features, program.population.sum(feature_means, self.answer.kernel, program.recipe, features)

    def joint(self) -> sparse.csr_array:
        return self._matrix(weighted=True)

    def _matrix(self, weighted: bool) -> sparse.csr_array:
        cells = self.program.summary.cells
        require_memory(30 * cells, f"The plan of {cells:,} cells", "use evaluate() or sample(), which do not build it")
        return sparse.vstack(self.program.population.map(_rows, self.answer.kernel, weighted), format="csr")

    def frame(self) -> pd.DataFrame:
        program = self.program
        source, choice = program.declaration.source, program.declaration.choice
        cells = program.summary.cells
        require_memory(8 * cells * (8 + len(source.columns) + len(choice.columns)), f"A table of {cells:,} cells")
        kernel = self._matrix(weighted=False).tocoo()
        own: Columns = {
            "row": source.labels.to_flat_index()[kernel.row],
            "choice": choice.labels.to_flat_index()[kernel.col],
            "probability": kernel.data,
            "mass": kernel.data * source.weights[kernel.row] / source.total_weight,
        }
        return joined_frame(own, columns_at(source, kernel.row), columns_at(choice, kernel.col))

    def sample(self, rng: np.random.Generator, rows: Table | None = None) -> pd.DataFrame:
        declaration = self.program.declaration
        if rows is not None:
            kernel = self.policy(rows)
            picked = kernel.indices[draw_cells(kernel.data, kernel.indptr, rng)]
            return pd.DataFrame(columns_at(declaration.choice, picked), index=rows.labels)
        draws = rng.random(len(declaration.source))
        picked = np.concatenate(self.program.population.map(_draw, self.answer.kernel, draws))
        return pd.DataFrame(columns_at(declaration.choice, picked), index=declaration.source.labels)

    def policy(self, rows: Table | None = None) -> sparse.csr_array:
        if rows is None:
            return self._matrix(weighted=False)
        recipe, tilt = cast(TableRecipe, self.program.recipe), self.tilt
        cells = len(rows) * cells_per_row(recipe, rows)
        require_memory(30 * cells, f"A policy of about {cells:,} cells", "ask for fewer rows at a time")
        parts = LocalPopulation(recipe, rows, rows.total_weight).map(
            _rows, lambda chunk: tilted_kernel(chunk, tilt), False
        )
        return sparse.vstack(parts, format="csr")


def feature_means(chunk: TableChunk, kernel: Kernel, recipe: TableRecipe, features: TableFeatures) -> Array:
    mass, means = kernel(chunk) * chunk.cells.from_rows(chunk.weights), np.zeros(features.size)
    per_cell = 1 + sum(block.numbers_per_cell() for block in features.blocks)
    for rows, span, cells in chunk.cells.batches(max(1, 2_000_000 // per_cell)):
        operators, offset = features.build(Site(recipe.evaluator(chunk.rows.take(rows)), cells, chunk.weights[rows]))
        means += offset + np.concatenate([operator.means(mass[span]) for operator in operators])
    return means


def _rows(chunk: TableChunk, kernel: Kernel, weighted: bool) -> Any:
    cells = chunk.cells
    values = kernel(chunk) * (cells.from_rows(chunk.weights) if weighted else 1.0)
    entries = (values, cells.choice_numbers().copy(), cells.starts.astype(np.int32))
    matrix = sparse.csr_array(entries, shape=(cells.rows, cells.choices))
    matrix.eliminate_zeros()
    return matrix


def _draw(chunk: TableChunk, kernel: Kernel, draws: Array) -> Array:
    """One choice a row, by inverting each row's distribution at that row's uniform draw."""
    rows = _rows(chunk, kernel, weighted=False)
    running = np.concatenate([[0], np.cumsum(rows.data)])
    first, beyond = rows.indptr[:-1], rows.indptr[1:]
    targets = running[first] + draws[chunk.rows.positions] * (running[beyond] - running[first])
    return rows.indices[np.clip(np.searchsorted(running, targets, side="right") - 1, first, beyond - 1)]


def draw_cells(probabilities: Array, starts: Array, rng: np.random.Generator) -> Array:
    """One cell a row. The cell whose exponential clock rings first has the right distribution."""
    scores = probabilities / rng.standard_exponential(len(probabilities))
    winners = np.flatnonzero(scores == np.repeat(np.maximum.reduceat(scores, starts[:-1]), np.diff(starts)))
    return winners[np.searchsorted(winners, starts[:-1])]


PART = TablePlan
