"""A problem on a product grid, lowered without visiting its cells.

Where nothing but the cost reads the source, all rows have the same choices, reference and features. One row, lowered
as on any table, holds those, and `axes` holds the cost. That is all that the dual's passes need. Whatever needs the
cells themselves gets them as on any table, and they are lowered, or refused, only then.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from typing import TypeVar, cast

import numpy as np

from mcot_cvx.config import require_memory, settings
from mcot_cvx.errors import ModelError, TooLargeError
from mcot_cvx.lowering.chunk import Chunk, Recipe, Summary
from mcot_cvx.lowering.cost_scales import APART
from mcot_cvx.lowering.population import DeferredPopulation, LocalPopulation, Population
from mcot_cvx.lowering.program import Program, assemble, program_from
from mcot_cvx.lowering.scattered import Scattered
from mcot_cvx.model.data import Array
from mcot_cvx.model.expressions import as_expression
from mcot_cvx.model.partitioned import PartitionedTable
from mcot_cvx.spaces.table.lowering.axes import ProductGrid, find_grid
from mcot_cvx.spaces.table.lowering.choice_blocks import ChoiceBlock
from mcot_cvx.spaces.table.lowering.chunk import TableChunk
from mcot_cvx.spaces.table.lowering.operators import ChoiceOperator
from mcot_cvx.spaces.table.lowering.recipe import TableRecipe

T = TypeVar("T")

_LEAST_CELLS = 200_000  # a pass over fewer takes no longer than the Python around a pass along the axes
_LEAST_SIDE = 64  # rows, and choices
_COST_PICKS = 2000  # cells, from which the typical cost is taken


@dataclass(frozen=True, eq=False)
class GridChunk(Chunk):
    """All the rows, and the choices that are cells of `row`. `cost` is the part that reads only the choice."""

    space = "grid"

    recipe: TableRecipe
    grid: ProductGrid
    row: TableChunk  # any one row, with all the weight and no cost
    log_reference: Array
    weights: Array
    place_weights: Array  # of the rows at each place of their grid
    least_costs: Array  # of each row, less `grid.of_row`

    def scores(self, coefficients: Array) -> Array:
        """Per choice, the features weighted by `coefficients`."""
        parts = [
            cast(ChoiceOperator, operator).choice_scores(coefficients[span]) for operator, span in self.row.blocks()
        ]
        scores = reduce(np.add, parts) if parts else np.zeros(self.row.cells.choices)
        return scores if self.row.cells.columns is None else scores[self.row.cells.columns]

    def means(self, marginal: Array) -> Array:
        if self.row.cells.columns is not None:
            marginal = self.row.cells.by_choice(marginal)
        parts = [(span, cast(ChoiceOperator, operator).choice_means(marginal)) for operator, span in self.row.blocks()]
        return Scattered((self.row.layout.size,), parts).dense()

    def summary(self, picks: int = 1) -> Summary:
        rng = np.random.default_rng(0)
        rows = np.searchsorted(np.cumsum(self.weights)[:-1], np.sort(rng.random(_COST_PICKS)), "right")
        cost = self.grid.on_cells(rows, rng.integers(len(self.cost), size=_COST_PICKS)) - self.least_costs[rows]
        logs = np.log(cost[cost > 0])
        return replace(
            self.row.summary(),
            cells=len(self.rows) * len(self.cost),
            least_cost=float(self.weights @ (self.grid.of_row + self.least_costs)),
            largest_cost=self.grid.cost_range,
            log_costs=np.array([logs.sum(), len(logs)]),
        )

    def next_best(self) -> tuple[Array, Array]:
        raise NotImplementedError("The sizes of the costs are counted on the cells.")

    def least_score(self, coefficients: Array) -> float:
        return self.row.least_score(coefficients)

    @property
    def nbytes(self) -> int:
        return self.row.nbytes + self.place_weights.nbytes + sum(cost.nbytes for cost in self.grid.costs)


class _OneChunk(Population):
    def __init__(self, chunk: Chunk) -> None:
        self._chunk = chunk

    def map(self, function: Callable[..., T], *arguments: object) -> list[T]:
        return [function(self._chunk, *arguments)]


class GridPopulation(DeferredPopulation):
    """The chunks of any table, which are not made until they are asked for, and one `GridChunk` for passes."""

    def __init__(self, whole: GridChunk) -> None:
        super().__init__(whole.recipe)
        self.whole = whole
        # Beside a smaller one some costs may be bans, and logits have lost digits. The cells deal with both.
        self._least_epsilon = whole.grid.cost_range / APART

    def goes_by_axes(self, epsilon: float) -> bool:
        return epsilon > 0 and epsilon >= self._least_epsilon

    def for_passes(self, epsilon: float) -> Population:
        return _OneChunk(self.whole) if self.goes_by_axes(epsilon) else self

    def thinned(self, rows: int) -> None:
        """A pass along the axes takes less time than one over the cells of a sample."""

    def lowered(self) -> LocalPopulation:
        try:
            return super().lowered()
        except TooLargeError as error:
            raise TooLargeError(
                f"This needs every pair of a row and a choice. {error} A product grid does without the pairs in a "
                f"solve by the dual method at an epsilon of at least {self._least_epsilon:.2g}, in sample(), and in "
                "evaluate() of sums over its axes."
            ) from None


def table_program(recipe: Recipe) -> Program:
    """As `program_from`, but one axis at a time where the problem is on a product grid."""
    chunk = _grid_chunk(recipe) if isinstance(recipe, TableRecipe) and _may_be_grid(recipe) else None
    if chunk is None:
        return program_from(recipe)
    return assemble(recipe, GridPopulation(chunk), chunk.summary())


def _may_be_grid(recipe: TableRecipe) -> bool:
    """All that can be told without reading a column."""
    declaration = recipe.declaration
    rows = len(declaration.source)
    choices = len(declaration.choice)
    if rows * choices < _LEAST_CELLS or min(rows, choices) < _LEAST_SIDE:
        return False
    if isinstance(declaration.source, PartitionedTable):
        return False
    if any(part is not None and part.source is not None for part in (declaration.allowed, declaration.reference)):
        return False
    return all(isinstance(block, ChoiceBlock) for block in recipe.features.blocks)


def _grid_chunk(recipe: TableRecipe) -> GridChunk | None:
    declaration = recipe.declaration
    source = declaration.source
    grid = find_grid(declaration.cost, source, declaration.choice)
    if grid is None:
        return None
    size = f"A product grid of {len(source):,} rows × {len(declaration.choice):,} choices"
    if grid.work > settings.max_cells:
        raise TooLargeError(
            f"{size} takes the work of {grid.work:.3g} cells, one axis at a time, over the limit of "
            f"{settings.max_cells:.3g} cells. Raise mcot_cvx.settings.max_cells to go on."
        )
    require_memory(grid.working_bytes, size)
    costless = TableRecipe(replace(declaration, cost=as_expression(0.0)), recipe.features)
    try:
        row = costless.lower(source.take(slice(1)).reweighted(np.ones(1)), 1.0)
    except ModelError:  # which the cells report in the user's own terms
        return None
    grid = grid.restricted(row.cells.choice_numbers())
    weights = source.weights / source.total_weight
    return GridChunk(
        rows=source,
        cost=grid.of_choice,
        offset=row.offset,
        recipe=recipe,
        grid=grid,
        row=row,
        log_reference=row.log_reference(),
        weights=weights,
        place_weights=np.bincount(grid.row_places, weights, grid.row_place_count),
        least_costs=grid.least_costs(),
    )
