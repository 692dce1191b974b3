"""The source as lowered chunks of rows. Everything a solver needs is a sum over them.

The chunks are in this process or on the workers of a Dask cluster, where a pass sends coefficients out and gets
sums back.
"""

import pickle
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from copy import copy
from functools import cached_property
from typing import TypeVar

import numpy as np

from mcot_cvx.config import memory_budget
from mcot_cvx.lowering.chunk import Chunk, Recipe
from mcot_cvx.model.partitioned import PartitionedTable
from mcot_cvx.model.table import Table
from mcot_cvx.runtime import Total, one_thread, parallel_map, parallel_sum

T = TypeVar("T")

_KEPT_SHARE = 0.6  # of the memory budget; the rest is working space

_taken: ContextVar[float] = ContextVar("taken", default=0.0)  # bytes of that share, see `beside`


class Population(ABC):
    @abstractmethod
    def map(self, function: Callable[..., T], *arguments: object) -> list[T]:
        """`function(chunk, *arguments)` for each chunk, always in the same order. `chunk.rows.positions`
        tells which rows a chunk has.
        """

    def sum(self, function: Callable[..., Total], *arguments: object) -> Total:
        """The sum of the results of `map`, which are arrays or support `+`."""
        first, *others = self.map(function, *arguments)
        return sum(others, first)

    def thinned(self, rows: int) -> "Population | None":
        """About this many of the rows, with weights that sum to 1, if such a sample can be had cheaply."""
        return None

    def with_cost_of(self, recipe: Recipe) -> "Population | None":
        """The same chunks with another cost, if they are at hand and keep their cells. See `Recipe.with_new_cost`."""
        return None

    def for_passes(self, epsilon: float) -> "Population":
        """The same rows, perhaps in a form that offers only `Gibbs` sums, at this epsilon or more, and least scores."""
        return self


class LocalPopulation(Population):
    """Chunks in this process. Those that do not fit in the memory budget are lowered afresh on each pass."""

    def __init__(self, recipe: Recipe, rows: Table, total_weight: float) -> None:
        self._recipe = recipe
        self._rows = rows
        self._total_weight = total_weight
        self.members = recipe.partition(rows)  # each chunk's rows
        is_whole = len(self.members) == 1 and isinstance(self.members[0], slice)
        self._parts = [rows] if is_whole else parallel_map(rows.take, self.members)
        self._kept: dict[int, Chunk] = {}
        self._claims: dict[int, int] = {}  # the bytes of each chunk lowered so far; none for one that is not kept
        self._room = _KEPT_SHARE * memory_budget() - _taken.get()

    def __sizeof__(self) -> int:
        return sum(chunk.nbytes for chunk in self._kept.values())

    def chunk(self, number: int) -> Chunk:
        if number in self._kept:
            return self._kept[number]
        chunk = self._recipe.lower(self._parts[number], self._total_weight)
        if number not in self._claims:
            # Claiming first and checking after needs no lock, which a fork could leave held.
            self._claims[number] = chunk.nbytes
            if sum(self._claims.copy().values()) <= self._room:
                self._kept[number] = chunk
            else:
                self._claims[number] = 0
        return chunk

    def map(self, function: Callable[..., T], *arguments: object) -> list[T]:
        return parallel_map(lambda number: function(self.chunk(number), *arguments), range(len(self._parts)))

    def sum(self, function: Callable[..., Total], *arguments: object) -> Total:
        if len(self._parts) == 1:
            return function(self.chunk(0), *arguments)
        return parallel_sum(lambda number: function(self.chunk(number), *arguments), range(len(self._parts)))

    def thinned(self, rows: int) -> Population | None:
        if self._recipe.shares_work:
            return None
        # One seeded draw from each equal slice of the weight.
        draws = (np.arange(rows) + np.random.default_rng(0).random(rows)) * (self._rows.total_weight / rows)
        positions = np.searchsorted(np.cumsum(self._rows.weights)[:-1], draws, "right")
        picked, counts = np.unique(positions, return_counts=True)
        sample = self._rows.take(picked).reweighted(counts.astype(float))
        return LocalPopulation(self._recipe, sample, rows)

    def with_cost_of(self, recipe: Recipe) -> Population | None:
        if len(self._kept) < len(self._parts) or sum(self._claims.values()) > _KEPT_SHARE * memory_budget():
            return None
        chunks = self.map(recipe.with_new_cost, self._total_weight)
        twin = copy(self)
        twin._recipe = recipe
        twin._kept = {number: chunk for number, chunk in enumerate(chunks) if chunk is not None}
        return twin if len(twin._kept) == len(chunks) else None


class DeferredPopulation(Population):
    """The recipe's whole source, whose chunks are made on first use."""

    def __init__(self, recipe: Recipe) -> None:
        self._recipe = recipe

    def lowered(self) -> LocalPopulation:
        source = self._recipe.declaration.source
        return LocalPopulation(self._recipe, source, source.total_weight)

    @cached_property
    def _chunks(self) -> LocalPopulation:
        return self.lowered()

    def map(self, function: Callable[..., T], *arguments: object) -> list[T]:
        return self._chunks.map(function, *arguments)

    def sum(self, function: Callable[..., Total], *arguments: object) -> Total:
        return self._chunks.sum(function, *arguments)

    def thinned(self, rows: int) -> Population | None:
        return self._chunks.thinned(rows)


@contextmanager
def beside(taken: float) -> Iterator[None]:
    """Populations that are made meanwhile keep only as many chunks as fit beside so many bytes of others."""
    before = _taken.set(taken)
    try:
        yield
    finally:
        _taken.reset(before)


class RemotePopulation(Population):
    """Each partition is lowered once, where it is. If its worker is lost, Dask lowers it again on another."""

    def __init__(self, recipe: Recipe, source: PartitionedTable) -> None:
        from cloudpickle import dumps

        self._source = source
        source.ask(len, [])  # fails clearly if the client has gone
        # A task, unlike scattered data, can be run again after a loss.
        shared = source.client.submit(pickle.loads, dumps(recipe), pure=False)
        self._parts = source.client.map(
            _lower, source.partitions, recipe=shared, total_weight=source.total_weight, pure=False
        )

    def map(self, function: Callable[..., T], *arguments: object) -> list[T]:
        return [result for part in self._source.ask(_map, self._parts, function, arguments) for result in part]

    def sum(self, function: Callable[..., Total], *arguments: object) -> Total:
        first, *others = self._source.ask(_sum, self._parts, function, arguments)
        return sum(others, first)


def _lower(rows: Table, recipe: Recipe, total_weight: float) -> LocalPopulation:
    with one_thread():
        population = LocalPopulation(recipe, rows, total_weight)
        population.map(_nothing)  # lowers the chunks now, so that Dask sees how much it would cost to move them
    return population


def _nothing(chunk: Chunk) -> None:
    pass


def _map(population: LocalPopulation, function: Callable[..., T], arguments: tuple[object, ...]) -> list[T]:
    with one_thread():
        return population.map(function, *arguments)


def _sum(population: LocalPopulation, function: Callable[..., Total], arguments: tuple[object, ...]) -> Total:
    with one_thread():
        return population.sum(function, *arguments)
