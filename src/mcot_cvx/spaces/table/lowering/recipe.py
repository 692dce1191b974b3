"""Lowering rows on a table, in chunks that suit the cache and the memory budget."""

import math
from collections.abc import Callable, Iterable
from copy import copy
from functools import cached_property
from itertools import pairwise
from typing import Self

import numpy as np

from mcot_cvx.config import require_memory, settings, thread_count
from mcot_cvx.errors import ModelError, TooLargeError
from mcot_cvx.lowering.cells import Cells
from mcot_cvx.lowering.chunk import Chunk, Recipe, chunk_bytes
from mcot_cvx.model.data import Array
from mcot_cvx.model.declaration import Declaration
from mcot_cvx.model.dtypes import FLOAT, ValueType
from mcot_cvx.model.expressions import Apply, Expr
from mcot_cvx.model.table import Table
from mcot_cvx.spaces.table.lowering import kernels
from mcot_cvx.spaces.table.lowering.blocks import MANY_MEMBERS, BlockInput
from mcot_cvx.spaces.table.lowering.chunk import TableChunk
from mcot_cvx.spaces.table.lowering.features import TableFeatures
from mcot_cvx.spaces.table.lowering.support import Support
from mcot_cvx.spaces.table.lowering.values import ChoiceCache, ChunkEvaluator, widest

_WORTH_A_THREAD = 20_000  # cells
_CELLS_A_CHOICE = 16  # in a chunk, if memory allows
_NUMBERS_A_CELL = 10  # of features, for each cell that `settings.max_cells` allows
_CACHED_ROWS = 2000  # the cells of fewer stay in the cache, in whatever order they are visited


class NoChoiceError(ModelError):
    """A row has no allowed choice."""


class TableRecipe(Recipe):
    features: TableFeatures

    def __init__(self, declaration: Declaration, features: TableFeatures) -> None:
        self.declaration = declaration
        self.features = features
        self.support = Support(declaration.allowed, declaration.choice, declaration.reference)
        self._shared = ChoiceCache()

    @cached_property
    def _choice_weight(self) -> Array:
        weights = self.declaration.choice.weights
        return weights / weights.max()

    @cached_property
    def _choice_log_weight(self) -> Array:
        is_unequal = (self.declaration.choice.weights > 0) & (self._choice_weight < 1)
        return np.log(self._choice_weight, out=np.zeros(len(is_unequal)), where=is_unequal)

    @classmethod
    def of(cls, declaration: Declaration) -> Self:
        return cls(declaration, TableFeatures({entry.title: entry.sides for entry in declaration.requirements}))

    def revised(self, declaration: Declaration) -> Recipe | None:
        twin = copy(self)
        twin.declaration = declaration
        twin._shared = ChoiceCache()  # which would otherwise keep the values of every earlier cost
        if (
            declaration.allowed is not self.declaration.allowed
            or declaration.reference is not self.declaration.reference
        ):
            twin.support = Support(declaration.allowed, declaration.choice, declaration.reference)
        return twin

    def with_new_cost(self, chunk: Chunk, total_weight: float) -> Chunk | None:
        assert isinstance(chunk, TableChunk)
        values = self.evaluator(chunk.rows)
        cells = chunk.cells
        if chunk.cells_before_cost is not None:
            found = values.on_cells(self.declaration.cost, chunk.cells_before_cost)
            cells = chunk.cells_before_cost.keep(found != np.inf)
            is_same = np.array_equal(cells.starts, chunk.cells.starts)
            if not (is_same and np.array_equal(cells.choice_numbers(), chunk.cells.choice_numbers())):
                return None
        cost, row_cost, largest = _split_rows(values.batches(self.declaration.cost, cells), cells)
        if largest == np.inf:
            return None
        return chunk.with_cost(cost, row_cost, largest)

    def partition(self, rows: Table) -> list[slice | Array]:
        """Runs of rows or, where groups have many features, of the rows sorted by group."""
        count = _chunk_count(self, rows)
        edges = [len(rows) * number // count for number in range(count + 1)]
        runs = [slice(*pair) for pair in pairwise(edges)]
        self.features.prepare(self.declaration.choice)
        if (len(runs) == 1 and len(rows) < _CACHED_ROWS) or self.features.members.size < MANY_MEMBERS:
            return list(runs)
        numbers = self.features.group_numbers(rows)
        if (numbers[1:] >= numbers[:-1]).all():
            return list(runs)
        # NumPy sorts short integers in linear time.
        order = np.argsort((numbers + 1).astype(np.min_scalar_type(len(self.features.members))), kind="stable")
        return [order[run] for run in runs]

    def estimated_cells(self) -> float:
        source = self.declaration.source
        sample = source.specimen.evenly_spaced(8 + 100_000 // len(self.declaration.choice))
        chunk = TableRecipe(self.declaration, TableFeatures({})).lower(sample, 1.0)
        return len(source) * chunk.cells.size / len(sample)

    def cost_terms(self, chunk: Chunk) -> Iterable[Array]:
        assert isinstance(chunk, TableChunk)
        return (values for *_, values in self.evaluator(chunk.rows).batches(self.declaration.cost, chunk.cells))

    def changed_cost(self, change: Callable[[Array], Array]) -> Expr:
        return Apply(change, (self.declaration.cost,), None, ValueType(FLOAT))

    def evaluator(self, rows: Table) -> ChunkEvaluator:
        return ChunkEvaluator(rows, self.declaration.choice, self._shared)

    def lower(self, rows: Table, total_weight: float) -> TableChunk:
        values = self.evaluator(rows)
        cells = self.support.cells(values)
        if self.declaration.allowed is None:  # then only a sparse reference can leave a row empty
            _require_a_choice(rows, cells, "reference=`{}` is zero on all that are left", self.declaration.reference)
        else:
            reason = "allowed=`{}` holds for no choice of positive weight"
            _require_a_choice(rows, cells, reason, self.declaration.allowed)
        cells, cell_log_weight, row_log_norm = self._reference(values, cells)
        cost, row_cost, largest = _split_rows(values.batches(self.declaration.cost, cells), cells)
        cells_before_cost = None
        if largest == np.inf:  # a cost of +inf forbids its cell, and leaves the reference as it is
            cost = values.on_cells(self.declaration.cost, cells)
            bad = ~(cost > -np.inf)
            if bad.any():
                advice = "Mend the data, or forbid the cell with allowed= or a cost of +inf."
                values.refuse("The cost", self.declaration.cost, cells, cost, bad, advice)
            kept = np.flatnonzero(cost < np.inf)
            cells_before_cost = cells
            cells = cells.subset(kept)
            if cell_log_weight is not None:
                cell_log_weight = cell_log_weight[kept]
            _require_a_choice(rows, cells, "the cost `{}` is +inf on all that are left", self.declaration.cost)
            cost, row_cost, largest = _split_rows([(slice(None), slice(None), cells, cost[kept])], cells)
        weights = rows.weights / total_weight
        operators, spans, offset = self.features.build(BlockInput(values, cells, weights))
        return TableChunk(
            rows=rows,
            cost=cost,
            offset=offset,
            cells=cells,
            weights=weights,
            row_cost=row_cost,
            largest_cost=largest,
            cell_log_weight=cell_log_weight,
            choice_log_weight=self._choice_log_weight,
            row_log_norm=row_log_norm,
            operators=operators,
            spans=spans,
            layout=self.features.layout,
            cells_before_cost=cells_before_cost,
        )

    def _reference(self, values: ChunkEvaluator, cells: Cells) -> tuple[Cells, Array | None, Array]:
        """The cells where the reference is positive, the log of `reference=` on them, and of each row's sum."""
        reference = self.declaration.reference
        if reference is None:
            if cells.columns is None:
                return cells, None, np.full(cells.rows, np.log(self._choice_weight.sum()))
            if not np.count_nonzero(self._choice_log_weight):
                return cells, None, np.log(cells.counts)
            return cells, None, np.log(cells.grid(np.ones(cells.size)) @ self._choice_weight)
        weight = values.on_cells(reference, cells)
        bad = ~(np.isfinite(weight) & (weight >= 0))
        if bad.any():
            values.refuse("reference=", reference, cells, weight, bad, "It must be finite and not negative.")
        if not weight.all():
            cells = cells.keep(weight > 0)
            weight = weight[weight > 0]
            _require_a_choice(values.rows, cells, "reference=`{}` is zero on all that are left", reference)
        log_weight = np.log(weight)
        logs = log_weight + cells.from_choices(self._choice_log_weight)
        top = cells.by_row(np.maximum, logs)
        return cells, log_weight, top + np.log(cells.by_row(np.add, np.exp(logs - cells.from_rows(top))))


def _split_rows(batches: Iterable[tuple[slice, slice, Cells, Array]], cells: Cells) -> tuple[Array, Array, float]:
    """Costs above each row's least, those least costs, and the largest excess: infinity if a cost is not finite."""
    excess = np.empty(cells.size)
    minima = np.empty(cells.rows)
    largest = 0.0
    for rows, span, part, values in batches:
        values = np.ascontiguousarray(values, dtype=float).view()
        values.flags.writeable = False  # so that the kernel is compiled for one type of array only
        largest = max(largest, kernels.above_row_minimum(part.starts, values, excess[span], minima[rows]))
        if largest == np.inf:
            break
    return excess, minima, largest


def _require_a_choice(rows: Table, cells: Cells, reason: str, culprit: object) -> None:
    empty = (cells.counts == 0).nonzero()[0]
    if len(empty):
        others = f" The same holds for at least {len(empty) - 1:,} more." if len(empty) > 1 else ""
        raise NoChoiceError(
            f"There is no allowed choice for {rows.describe(int(empty[0]))}: {reason.format(culprit)}.{others} "
            "Remove the row or allow it a choice."
        )


def cells_per_row(recipe: TableRecipe, rows: Table) -> int:
    """About how many choices a row is allowed, from a sample."""
    choices = len(recipe.declaration.choice)
    pattern = recipe.support.pattern
    if pattern is not None:
        return max(1, pattern.entries.nnz // pattern.shape[0])
    if recipe.declaration.allowed is None:
        return choices
    sample = rows.evenly_spaced(16 + 4000 // choices)
    return max(1, recipe.support.cells(recipe.evaluator(sample)).size // len(sample))


def _chunk_count(recipe: TableRecipe, rows: Table) -> int:
    """Enough chunks to keep each one small and every thread busy. Refuses what cannot be done at all."""
    declaration = recipe.declaration
    blocks = recipe.features.blocks
    choices = len(declaration.choice)
    size = f"{len(rows):,} rows × {choices:,} choices"
    cell_bytes = 8 * (2 + (declaration.reference is not None) + sum(block.numbers_per_cell() for block in blocks))
    listed = choices if recipe.support.pattern is None else cells_per_row(recipe, rows)  # a row, before any is left out
    pairs = float(len(rows)) * listed
    if pairs > settings.max_cells:
        raise TooLargeError(
            f"{size} is {pairs:.3g} cells, up to {pairs * cell_bytes / 1e9:,.0f} GB of memory, over the limit of "
            f"{settings.max_cells:.3g} cells. Raise mcot_cvx.settings.max_cells to go on: what does not fit in "
            "mcot_cvx.settings.memory_limit is then recomputed on every pass, which is slow."
        )
    parts = [part for part in (declaration.cost, declaration.allowed, declaration.reference) if part is not None]
    width = max(map(widest, parts))
    row_bytes = 8 * (sum(block.numbers_per_row() for block in blocks) + width)
    require_memory(choices * (cell_bytes + 8 * width) + row_bytes, f"Even one row of {size}")
    is_small = declaration.allowed is not None and pairs < 5 * _WORTH_A_THREAD  # not worth a sample of its cells
    cells = listed if is_small else cells_per_row(recipe, rows)
    numbers = float(len(rows)) * cells * cell_bytes / 8
    if numbers > _NUMBERS_A_CELL * settings.max_cells:
        raise TooLargeError(
            f"The features of {size} are {numbers:.3g} numbers, {8 * numbers / 1e9:,.0f} GB of memory, over "
            f"{_NUMBERS_A_CELL} times mcot_cvx.settings.max_cells. Raise that to have them recomputed on every pass."
        )
    threads = thread_count()
    # Each pass does some work on all choices for each chunk, which must not outgrow that on its short lists.
    wanted = 0 if recipe.support.pattern is None else _CELLS_A_CHOICE * choices * cell_bytes
    count = math.ceil(len(rows) * (cells * cell_bytes + row_bytes + listed) / chunk_bytes(wanted))
    if not is_small:
        count = max(count, min(threads, len(rows) * cells // _WORTH_A_THREAD))
    if count > threads:  # the same number for each thread
        count = threads * math.ceil(count / threads)
    return min(len(rows), count)
