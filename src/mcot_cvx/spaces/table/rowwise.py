"""Each row's own figures on a table, and on a product grid."""

from dataclasses import replace
from functools import cached_property
from typing import NoReturn

import numpy as np
from scipy import sparse

from mcot_cvx.lowering.gibbs import Tilt
from mcot_cvx.lowering.rowwise import RowWise
from mcot_cvx.lowering.scattered import positions_in
from mcot_cvx.model.data import Array
from mcot_cvx.spaces.table.dual.gibbs import TableGibbs
from mcot_cvx.spaces.table.dual.grid import GridGibbs
from mcot_cvx.spaces.table.lowering.blocks import BlockInput
from mcot_cvx.spaces.table.lowering.chunk import TableChunk
from mcot_cvx.spaces.table.lowering.grid import GridChunk
from mcot_cvx.spaces.table.lowering.operators.matrices import Matrix
from mcot_cvx.spaces.table.lowering.recipe import TableRecipe
from mcot_cvx.spaces.table.network import TableNetwork

_FEW_COLUMNS = 4  # a pass for each of so many takes no longer than writing out the rows' means


class TableRowWise(RowWise):
    def __init__(self, recipe: TableRecipe, chunk: TableChunk, tilt: Tilt) -> None:
        self._chunk = chunk
        self._tilt = tilt
        site = BlockInput(recipe.evaluator(chunk.rows), chunk.cells, chunk.weights, centres_rows=False)
        operators, spans, _ = recipe.features.build(site)
        self._uncentred = replace(chunk, operators=operators, spans=spans)

    def soft_minima(self) -> Array:
        chunk = self._uncentred
        values = chunk.cost + chunk.scores(self._tilt.coefficients)
        return chunk.row_cost + TableNetwork(chunk).soft_minimum(values, self._tilt.epsilon)

    def means(self) -> Matrix:
        return self._means

    def scores(self, coefficients: Array) -> Array:
        if coefficients.shape[1] > _FEW_COLUMNS:
            return self._means @ coefficients
        chunk = self._uncentred
        columns = np.ascontiguousarray(coefficients.T)
        return np.column_stack([chunk.cells.by_row(np.add, self._kernel * chunk.scores(each)) for each in columns])

    @cached_property
    def _kernel(self) -> Array:
        return TableGibbs(self._chunk, self._tilt).kernel()

    @cached_property
    def _means(self) -> Matrix:
        chunk = self._uncentred
        rows = chunk.cells.rows
        parts = [np.zeros((rows, 0)), *(operator.row_sums(self._kernel) for operator in chunk.operators)]
        numbers = positions_in(chunk.spans)
        if len(numbers) == chunk.layout.size and all(isinstance(part, np.ndarray) for part in parts):
            return np.hstack(parts)
        own = sparse.hstack([sparse.csr_array(part) for part in parts], format="csr")
        return sparse.csr_array((own.data, numbers[own.indices], own.indptr), shape=(rows, chunk.layout.size))


class GridRowWise(RowWise):
    """Its features read only the choice, so all rows have the same centres."""

    def __init__(self, recipe: TableRecipe, chunk: GridChunk, tilt: Tilt) -> None:
        self._chunk = chunk
        self._epsilon = tilt.epsilon
        self._kernel = GridGibbs(chunk, tilt).evaluated[1].kernel

    def soft_minima(self) -> Array:
        grid = self._chunk.grid
        return grid.of_row - self._epsilon * self._kernel.log_sums[grid.row_places]

    def means(self) -> NoReturn:
        raise NotImplementedError("The cells have the rows' means as a matrix.")

    def scores(self, coefficients: Array) -> Array:
        grid = self._chunk.grid
        by_choice = map(self._chunk.scores, np.ascontiguousarray(coefficients.T))
        return np.column_stack([self._kernel.mean(grid.placed(each, 0.0))[grid.row_places] for each in by_choice])
