"""Chunks that live on the workers of a Dask cluster. A pass sends coefficients out and gets sums back."""

import pickle
from collections.abc import Callable
from typing import TypeVar

from mcot_cvx.lowering.chunk import Chunk, Recipe
from mcot_cvx.lowering.population import LocalPopulation, Population
from mcot_cvx.model.partitioned import PartitionedTable
from mcot_cvx.model.table import Table
from mcot_cvx.runtime import Total, one_thread

T = TypeVar("T")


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
