"""Reading a plan on a product grid one axis at a time. What cannot be read so is read off the cells, as on any table.

A row's mean of a summand `f(x) g(y) h(x, y)`, where `h` depends on one axis, takes one application of the kernel. That
serves moves, costs and their products with any column, `by=` any groups.
"""

from functools import cached_property

import numpy as np
import pandas as pd

from mcot_cvx.config import memory_budget, settings
from mcot_cvx.lowering.answer import Answer, TiltedKernel
from mcot_cvx.lowering.features import scale_of
from mcot_cvx.lowering.gibbs import Tilt
from mcot_cvx.lowering.program import Program
from mcot_cvx.model.data import Array
from mcot_cvx.model.labels import shape_of, size_of
from mcot_cvx.model.moment_values import linear_value
from mcot_cvx.model.moments import Mean, Moment
from mcot_cvx.model.table import Table
from mcot_cvx.results.plan import columns_at
from mcot_cvx.runtime import serial_blas
from mcot_cvx.spaces.table.dual.grid import GridGibbs, KeptAxes
from mcot_cvx.spaces.table.lowering.axes import Tables
from mcot_cvx.spaces.table.lowering.blocks import BlockInput
from mcot_cvx.spaces.table.lowering.features import TableFeatures
from mcot_cvx.spaces.table.lowering.grid import GridChunk, GridPopulation
from mcot_cvx.spaces.table.lowering.summands import Factor, Inseparable, Summand, summands_of
from mcot_cvx.spaces.table.lowering.values import is_mixed
from mcot_cvx.spaces.table.results import TablePlan

_BYTES_A_VALUE = 32  # of a member on a row or a choice, in the few copies that evaluating it makes
_CELLS_WORK = 100  # multiplications of a matrix product in the time that it takes to read a feature off a cell


def table_plan(program: Program, answer: Answer) -> TablePlan:
    """A `GridPlan` if the answer is a Gibbs kernel on a product grid."""
    population = program.population
    if isinstance(population, GridPopulation) and isinstance(answer.kernel, TiltedKernel):
        tilt = answer.kernel.tilt
        if population.goes_by_axes(tilt.epsilon):
            return GridPlan(program, answer, population.whole, tilt)
    return TablePlan(program, answer)


class GridPlan(TablePlan):
    def __init__(self, program: Program, answer: Answer, chunk: GridChunk, tilt: Tilt) -> None:
        super().__init__(program, answer)
        self._chunk = chunk
        self._own_tilt = tilt

    @cached_property
    def _axes(self) -> KeptAxes:
        return GridGibbs(self._chunk, self._own_tilt).evaluated[1]

    def linear_part(self, moment: Moment) -> Array:
        if self.program.recipe.features.covers(moment):
            return super().linear_part(moment)
        with serial_blas():
            return linear_value(moment, self._mean).ravel()

    def sample(self, rng: np.random.Generator, rows: Table | None = None) -> pd.DataFrame:
        if rows is not None:
            return super().sample(rng, rows)
        chunk = self._chunk
        choice_at = chunk.grid.placed(chunk.row.cells.choice_numbers(), -1)
        picked = choice_at[self._axes.kernel.draw(chunk.grid.row_places, rng)]
        return pd.DataFrame(columns_at(self.program.declaration.choice, picked), index=chunk.rows.labels)

    def _mean(self, mean: Mean) -> Array:
        try:
            is_of_choice = mean.by is None and mean.expression.source is None
            found = self._mean_of_choice(mean) if is_of_choice else self._mean_over_rows(mean)
        except Inseparable:
            found = super().linear_part(mean)
        return found.reshape(shape_of(mean.indexes))

    def _mean_of_choice(self, mean: Mean) -> Array:
        row = self._chunk.row
        features = TableFeatures({f"`{mean}`": [mean]})
        operators, _, offset = features.build(
            BlockInput(self._chunk.recipe.evaluator(row.rows), row.cells, row.weights)
        )
        means = offset[0] + np.concatenate([operator.means(self._axes.marginal) for operator in operators])
        return features.values(mean, self._chunk.rows, means)

    def _mean_over_rows(self, mean: Mean) -> Array:
        chunk = self._chunk
        source = chunk.rows
        choice = self.program.declaration.choice
        indexes = mean.expression.indexes
        members = size_of(indexes)
        if members * chunk.grid.work > min(settings.max_cells, _CELLS_WORK * self.program.summary.cells):
            raise Inseparable
        if _BYTES_A_VALUE * members * (len(source) + len(choice)) > memory_budget():
            raise Inseparable
        groups = np.zeros(len(source), dtype=int)
        if mean.by is not None:
            groups = mean.by.numbers(source)
        tables = Tables(source, choice.take(chunk.row.cells.choice_numbers()))
        found = np.empty((size_of(mean.indexes) // members, members))
        for member, positions in enumerate(np.ndindex(shape_of(indexes))):
            places = {index.name: position for index, position in zip(indexes, positions, strict=True)}
            with np.errstate(all="ignore"):
                means = sum(self._row_means(part, tables) for part in summands_of(Factor(mean.expression, places)))
            if not np.isfinite(means).all():  # the cells name the one at fault
                raise Inseparable
            found[:, member] = np.bincount(groups, chunk.weights * means, len(found))
        return found.reshape(shape_of(mean.indexes)) * scale_of(mean, source)

    def _row_means(self, summand: Summand, tables: Tables) -> Array:
        grid = self._chunk.grid
        of_row = tables.product([factor for factor in summand if factor.node.choice is None])
        if all(factor.node.choice is None for factor in summand):
            return of_row
        of_choice = tables.product([f for f in summand if f.node.source is None and f.node.choice is not None])
        values = grid.placed(of_choice, 0.0)
        mixed = tuple(factor for factor in summand if is_mixed(factor.node))
        if not mixed:
            return of_row * self._axes.kernel.mean(values)[grid.row_places]
        own = tables.axis_of(mixed)
        for number, axis in enumerate(grid.axes):
            if axis.determines(own):
                return of_row * self._axes.kernel.mean(values, number, tables.along(axis, [mixed]))[grid.row_places]
        raise Inseparable
