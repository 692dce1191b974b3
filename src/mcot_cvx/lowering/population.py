"""The source as lowered chunks of rows. Everything a solver needs is a sum over them."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from mcot_cvx.config import memory_budget, require_memory, settings, thread_count
from mcot_cvx.errors import TooLargeError
from mcot_cvx.lowering.chunk import Chunk, Recipe
from mcot_cvx.lowering.values import widest
from mcot_cvx.model.table import Table
from mcot_cvx.runtime import parallel_map

T = TypeVar("T")

_WORTH_A_THREAD = 20_000  # cells
_CHUNK_BYTES = 16e6
_NUMBERS_A_CELL = 10
_KEPT_SHARE = 0.6  # of the memory budget; the rest is working space


class Population(ABC):
    @abstractmethod
    def map(self, function: Callable[..., T], *arguments: Any) -> list[T]:
        """`function(chunk, *arguments)` for each chunk, in the order of the rows."""

    def sum(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """The sum of the results of `map`, which are arrays or support `+`."""
        first, *others = self.map(function, *arguments)
        return sum(others, first)

    def thinned(self, rows: int) -> "Population | None":
        """About this many of the rows, with weights that sum to 1, if such a sample can be had cheaply."""
        return None


class LocalPopulation(Population):
    """Chunks in this process. Those that do not fit in the memory budget are lowered afresh on each pass."""

    def __init__(self, recipe: Recipe, rows: Table, total_weight: float) -> None:
        self._recipe, self._rows, self._total_weight = recipe, rows, total_weight
        count = _chunk_count(recipe, rows)
        edges = np.linspace(0, len(rows), count + 1).astype(int)
        self._parts = [rows] if count == 1 else [rows.take(slice(*edges[i : i + 2])) for i in range(count)]
        self._kept: dict[int, Chunk] = {}
        self._room = _KEPT_SHARE * memory_budget()
        self._lock = threading.Lock()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "_lock"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _lock=threading.Lock())

    def __sizeof__(self) -> int:
        return sum(chunk.nbytes for chunk in self._kept.values())

    def _chunk(self, number: int) -> Chunk:
        if number in self._kept:
            return self._kept[number]
        chunk = self._recipe.lower(self._parts[number], self._total_weight)
        with self._lock:
            if chunk.nbytes <= self._room:
                self._room -= chunk.nbytes
                self._kept[number] = chunk
        return chunk

    def map(self, function: Callable[..., T], *arguments: Any) -> list[T]:
        return parallel_map(lambda number: function(self._chunk(number), *arguments), range(len(self._parts)))

    def sum(self, function: Callable[..., Any], *arguments: Any) -> Any:
        # In batches, so that only a few covariances are held at once.
        total, batch = None, 8 * thread_count()
        for first in range(0, len(self._parts), batch):
            numbers = range(first, min(first + batch, len(self._parts)))
            for result in parallel_map(lambda number: function(self._chunk(number), *arguments), numbers):
                total = result if total is None else total + result
        return total

    def thinned(self, rows: int) -> Population | None:
        # One seeded draw from each equal slice of the weight.
        draws = (np.arange(rows) + np.random.default_rng(0).random(rows)) * (self._rows.total_weight / rows)
        picked, counts = np.unique(
            np.searchsorted(np.cumsum(self._rows.weights)[:-1], draws, "right"), return_counts=True
        )
        return LocalPopulation(self._recipe, self._rows.take(picked).reweighted(counts.astype(float)), rows)


def cells_per_row(recipe: Recipe, rows: Table) -> int:
    """About how many choices a row is allowed, from a sample."""
    choices = len(recipe.declaration.choice)
    if recipe.declaration.allowed is None:
        return choices
    sample = rows.take(np.linspace(0, len(rows) - 1, min(len(rows), 16 + 4000 // choices)).astype(int))
    return max(1, recipe.support.cells(recipe.evaluator(sample)).size // len(sample))


def _chunk_count(recipe: Recipe, rows: Table) -> int:
    """Enough chunks to keep each one small and every thread busy. Refuses what cannot be done at all."""
    declaration, blocks = recipe.declaration, recipe.features.blocks
    choices = len(declaration.choice)
    size = f"{len(rows):,} rows × {choices:,} choices"
    per_cell = 8 * (2 + (declaration.reference is not None) + sum(block.numbers_per_cell() for block in blocks))
    if (pairs := float(len(rows)) * choices) > settings.max_cells:
        raise TooLargeError(
            f"{size} is {pairs:.3g} cells, up to {pairs * per_cell / 1e9:,.0f} GB of memory, over the limit of "
            f"{settings.max_cells:.3g} cells. Raise mcot_cvx.settings.max_cells to go on: what does not fit in "
            "mcot_cvx.settings.memory_limit is then recomputed on every pass, which is slow."
        )
    parts = [part for part in (declaration.cost, declaration.allowed, declaration.reference) if part is not None]
    width = max(map(widest, parts))
    per_row = 8 * (sum(block.numbers_per_row() for block in blocks) + width)
    require_memory(choices * (per_cell + 8 * width) + per_row, f"Even one row of {size}")
    cells, is_small = choices, declaration.allowed is not None and pairs < 5 * _WORTH_A_THREAD
    if not is_small:
        cells = cells_per_row(recipe, rows)
    if (numbers := float(len(rows)) * cells * per_cell / 8) > _NUMBERS_A_CELL * settings.max_cells:
        raise TooLargeError(
            f"The features of {size} are {numbers:.3g} numbers, {8 * numbers / 1e9:,.0f} GB of memory, over "
            f"{_NUMBERS_A_CELL} times mcot_cvx.settings.max_cells. Raise that to have them recomputed on every pass."
        )
    threads = thread_count()
    most_bytes = min(_CHUNK_BYTES, memory_budget() / (16 * threads))
    count = int(np.ceil(len(rows) * (cells * per_cell + per_row + choices) / most_bytes))
    if not is_small:
        count = max(count, min(threads, len(rows) * cells // _WORTH_A_THREAD))
    return min(len(rows), count if count < threads else -(-count // threads) * threads)
