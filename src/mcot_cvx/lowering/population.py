"""The source as lowered chunks of rows. Everything a solver needs is a sum over them."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from mcot_cvx.config import memory_budget, thread_count
from mcot_cvx.lowering.chunk import Chunk, Recipe
from mcot_cvx.model.table import Table
from mcot_cvx.runtime import parallel_map

T = TypeVar("T")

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
        self.members = recipe.partition(rows)  # each chunk's rows
        self._parts = [rows] if len(self.members) == 1 else [rows.take(members) for members in self.members]
        self._kept: dict[int, Chunk] = {}
        self._room = _KEPT_SHARE * memory_budget()
        self._lock = threading.Lock()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "_lock"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _lock=threading.Lock())

    def __sizeof__(self) -> int:
        return sum(chunk.nbytes for chunk in self._kept.values())

    def chunk(self, number: int) -> Chunk:
        if number in self._kept:
            return self._kept[number]
        chunk = self._recipe.lower(self._parts[number], self._total_weight)
        with self._lock:
            if chunk.nbytes <= self._room:
                self._room -= chunk.nbytes
                self._kept[number] = chunk
        return chunk

    def map(self, function: Callable[..., T], *arguments: Any) -> list[T]:
        return parallel_map(lambda number: function(self.chunk(number), *arguments), range(len(self._parts)))

    def sum(self, function: Callable[..., Any], *arguments: Any) -> Any:
        # In batches, so that only a few covariances are held at once.
        total, batch = None, 8 * thread_count()
        for first in range(0, len(self._parts), batch):
            numbers = range(first, min(first + batch, len(self._parts)))
            for result in parallel_map(lambda number: function(self.chunk(number), *arguments), numbers):
                total = result if total is None else total + result
        return total

    def thinned(self, rows: int) -> Population | None:
        if self._recipe.shares_work:
            return None
        # One seeded draw from each equal slice of the weight.
        draws = (np.arange(rows) + np.random.default_rng(0).random(rows)) * (self._rows.total_weight / rows)
        picked, counts = np.unique(
            np.searchsorted(np.cumsum(self._rows.weights)[:-1], draws, "right"), return_counts=True
        )
        return LocalPopulation(self._recipe, self._rows.take(picked).reweighted(counts.astype(float)), rows)
