"""Reading a plan on a table off the lowered chunks, only when it is asked for."""

from collections.abc import Callable, Iterator
from typing import cast

import numpy as np
import pandas as pd
from scipy import sparse

from mcot_cvx.config import require_memory
from mcot_cvx.lowering.answer import TiltedKernel
from mcot_cvx.lowering.chunk import Recipe, chunk_bytes
from mcot_cvx.lowering.gibbs import Tilt
from mcot_cvx.lowering.merging import MergedProgram
from mcot_cvx.lowering.scattered import Scattered, positions_in
from mcot_cvx.model.data import Array
from mcot_cvx.model.moments import Moment
from mcot_cvx.model.table import Table
from mcot_cvx.results.plan import Columns, Plan, Response, columns_at, joined_frame
from mcot_cvx.spaces.table.dual.gibbs import TableGibbs
from mcot_cvx.spaces.table.lowering.blocks import BlockInput
from mcot_cvx.spaces.table.lowering.chunk import TableChunk
from mcot_cvx.spaces.table.lowering.features import TableFeatures
from mcot_cvx.spaces.table.lowering.operators import Operator
from mcot_cvx.spaces.table.lowering.recipe import TableRecipe, cells_per_row
from mcot_cvx.spaces.table.network import TableNetwork
from mcot_cvx.spaces.table.spread import MOST_DENSE, member_variances

Kernel = Callable[[TableChunk], Array]


class TableResponse(Response):
    def __init__(self, recipe: Recipe, rows: Table) -> None:
        cells = len(rows) * len(recipe.declaration.choice)
        if 30 * cells > chunk_bytes():  # below that, counting the allowed cells takes as long as listing them
            cells = len(rows) * cells_per_row(cast(TableRecipe, recipe), rows)
        require_memory(30 * cells, f"A policy of about {cells:,} cells", "ask for fewer rows at a time")
        super().__init__(recipe, rows)

    def policy(self, tilt: Tilt) -> sparse.csr_array:
        parts = self.population.map(_rows, lambda chunk: TablePlan.tilted_kernel(chunk, tilt), False)
        positions = np.arange(len(self.rows))
        members = self.population.members
        return _in_order([(positions[own], part) for own, part in zip(members, parts, strict=True)])


class TablePlan(Plan):
    gibbs = TableGibbs
    network = TableNetwork

    def _means_of(self, moment: Moment) -> tuple[TableFeatures, Array]:
        program = self.program
        features = TableFeatures({f"`{moment}`": [moment]})
        features.prepare(program.declaration.choice)
        return features, program.population.sum(_local_means, self.kernel, program.recipe, features).dense()

    def variances(self, moment: Moment) -> Array:
        program = self.program
        features = TableFeatures({f"`{moment}`": [moment]})
        features.prepare(program.declaration.choice)
        matrix = features.linear_map([moment], program.declaration.source).tocsc()
        return program.population.sum(_local_variances, self.kernel, program.recipe, features, matrix)

    def joint(self) -> sparse.csr_array:
        return self._matrix(weighted=True)

    def dense(self) -> Array:
        declaration = self.program.declaration
        shape = (len(declaration.source), len(declaration.choice))
        require_memory(16.0 * shape[0] * shape[1], f"A dense plan of {shape[0]:,} × {shape[1]:,}", "ask for moments")
        if isinstance(self.program, MergedProgram):
            return super().dense()
        plan = np.empty(shape)
        for positions, lines in self.program.population.map(_dense_rows, self.kernel):
            plan[positions] = lines
        return plan

    def _matrix(self, weighted: bool) -> sparse.csr_array:
        cells = self.program.summary.cells
        require_memory(30 * cells, f"The plan of {cells:,} cells", "use evaluate() or sample(), which do not build it")
        program = self.program
        if isinstance(program, MergedProgram) and isinstance(self.answer.kernel, TiltedKernel):
            source = program.declaration.source
            if program.merged.declaration.choice is program.declaration.choice:  # each row has its kind's kernel
                kernel = TablePlan(program.merged, self.answer).policy()[program.rows.places()]
                if weighted:
                    kernel.data *= np.repeat(source.weights / source.total_weight, np.diff(kernel.indptr))
                    kernel.eliminate_zeros()
                return kernel
        return _in_order(program.population.map(_placed_rows, self.kernel, weighted))

    def frame(self) -> pd.DataFrame:
        program = self.program
        source = program.declaration.source
        choice = program.declaration.choice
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
        picked = np.empty(len(draws), dtype=int)
        for positions, choices in self.program.population.map(_draw, self.kernel, draws):
            picked[positions] = choices
        return pd.DataFrame(columns_at(declaration.choice, picked), index=declaration.source.labels)

    def policy(self, rows: Table | None = None) -> sparse.csr_array:
        if rows is None:
            return self._matrix(weighted=False)
        return TableResponse(self.program.recipe, rows).policy(self.tilt)


def feature_means(chunk: TableChunk, kernel: Kernel, recipe: TableRecipe, features: TableFeatures) -> Array:
    return _local_means(chunk, kernel, recipe, features).dense()


def _local_means(chunk: TableChunk, kernel: Kernel, recipe: TableRecipe, features: TableFeatures) -> Scattered:
    mass = kernel(chunk) * chunk.cells.from_rows(chunk.weights)
    means = Scattered((features.size,), [])
    for _, span, operators, numbers, offset in _built(chunk, recipe, features):
        local = offset[0] + np.concatenate([operator.means(mass[span]) for operator in operators])
        means += Scattered(means.shape, [(numbers, local)])
    return means


def _local_variances(
    chunk: TableChunk, kernel: Kernel, recipe: TableRecipe, features: TableFeatures, matrix: sparse.csc_array
) -> Array:
    probabilities = kernel(chunk)
    variances = np.zeros(matrix.shape[0])
    for rows, span, operators, numbers, _ in _built(chunk, recipe, features, min(features.size, MOST_DENSE)):
        variances += member_variances(operators, matrix[:, numbers].tocsr(), probabilities[span], chunk.weights[rows])
    return variances


def _built(
    chunk: TableChunk, recipe: TableRecipe, features: TableFeatures, numbers_per_row: int = 0
) -> Iterator[tuple[slice, slice, list[Operator], Array, Array]]:
    """Other features than the chunk's, batch by batch: its rows and cells, and their operators, numbers and offset."""
    per_cell = 1 + sum(block.numbers_per_cell() for block in features.blocks)
    per_cell += numbers_per_row * chunk.cells.rows // chunk.cells.size
    for rows, span, cells in chunk.cells.batches(max(1, int(chunk_bytes() // (8 * per_cell)))):
        site = BlockInput(recipe.evaluator(chunk.rows.take(rows)), cells, chunk.weights[rows])
        operators, spans, offset = features.build(site)
        yield rows, span, operators, positions_in(spans), offset


def _in_order(parts: list[tuple[Array, sparse.csr_array]]) -> sparse.csr_array:
    """The chunks' lines stacked in the user's order, given each one's positions in it."""
    positions = np.concatenate([where for where, _ in parts])
    blocks = [lines for _, lines in parts]
    matrix = blocks[0] if len(blocks) == 1 else sparse.vstack(blocks, format="csr")
    return matrix if (np.diff(positions) > 0).all() else matrix[np.argsort(positions)]


def _positions(chunk: TableChunk) -> Array:
    assert chunk.rows.positions is not None, "only the source's own rows have positions"
    return chunk.rows.positions


def _placed_rows(chunk: TableChunk, kernel: Kernel, weighted: bool) -> tuple[Array, sparse.csr_array]:
    return _positions(chunk), _rows(chunk, kernel, weighted)


def _dense_rows(chunk: TableChunk, kernel: Kernel) -> tuple[Array, Array]:
    lines = chunk.cells.grid(kernel(chunk))
    return _positions(chunk), (lines if isinstance(lines, np.ndarray) else lines.toarray()) * chunk.weights[:, None]


def _rows(chunk: TableChunk, kernel: Kernel, weighted: bool) -> sparse.csr_array:
    cells = chunk.cells
    values = kernel(chunk) * (cells.from_rows(chunk.weights) if weighted else 1.0)
    entries = (values, cells.choice_numbers().copy(), cells.starts.astype(np.int32))
    matrix = sparse.csr_array(entries, shape=(cells.rows, cells.choices))
    matrix.eliminate_zeros()
    return matrix


def _draw(chunk: TableChunk, kernel: Kernel, draws: Array) -> tuple[Array, Array]:
    """One choice a row, by inverting each row's distribution at that row's uniform draw."""
    rows = _rows(chunk, kernel, weighted=False)
    running = np.concatenate([[0], np.cumsum(rows.data)])
    first = rows.indptr[:-1]
    beyond = rows.indptr[1:]
    targets = running[first] + draws[chunk.rows.positions] * (running[beyond] - running[first])
    picked = np.clip(np.searchsorted(running, targets, side="right") - 1, first, beyond - 1)
    return _positions(chunk), rows.indices[picked]


def draw_cells(probabilities: Array, starts: Array, rng: np.random.Generator) -> Array:
    """One cell a row. The cell whose exponential clock rings first has the right distribution."""
    scores = probabilities / rng.standard_exponential(len(probabilities))
    winners = np.flatnonzero(scores == np.repeat(np.maximum.reduceat(scores, starts[:-1]), np.diff(starts)))
    return winners[np.searchsorted(winners, starts[:-1])]
