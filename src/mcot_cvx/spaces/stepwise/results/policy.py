"""A policy for each row, computed chunk by chunk when it is asked for, and trajectories drawn from it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Generic, TypeVar, cast

import numpy as np
import pandas as pd

from mcot_cvx.config import memory_budget, require_memory
from mcot_cvx.errors import ModelError
from mcot_cvx.lowering.population import LocalPopulation
from mcot_cvx.model.data import Array
from mcot_cvx.model.table import Table
from mcot_cvx.results.plan import Columns, columns_at
from mcot_cvx.runtime import parallel_map
from mcot_cvx.spaces.stepwise.lowering.recipe import StepwiseChunk, StepwiseRecipe
from mcot_cvx.spaces.stepwise.model.table import StepwiseTable

C = TypeVar("C", bound=StepwiseChunk)
Item = TypeVar("Item")


class StepwisePolicy(ABC, Generic[C, Item]):
    """Only as many chunks' probabilities are kept as the memory budget allows."""

    def __init__(self, population: LocalPopulation, kernel: Callable[[C], Array], rows: Table, recipe: StepwiseRecipe):
        self._population, self._kernel, self._rows, self._recipe = population, kernel, rows, recipe
        self._groups = recipe.grouped(rows)[0]
        self._recent: dict[int, tuple[C, Array]] = {}

    @abstractmethod
    def __getitem__(self, row: int) -> Item: ...

    @abstractmethod
    def _walk(self, chunk: C, probabilities: Array, draws: Array) -> dict[str, Array]:
        """What each row meets at each step, given uniform draws shaped (rows, steps, 2)."""

    def __len__(self) -> int:
        return len(self._rows)

    def __iter__(self) -> Iterator[Item]:
        return map(self.__getitem__, range(len(self)))

    def __repr__(self) -> str:
        size = f"{len(self):,} rows in {self._groups.max() + 1:,} groups, {self._recipe.states.size_text}"
        return f"{type(self).__name__}({size})"

    @property
    def groups(self) -> Array:
        """A number for each row. Rows with the same number have the same policy."""
        return pd.factorize(self._groups)[0]

    def sample(self, rng: np.random.Generator | int | None = None) -> pd.DataFrame:
        """One independent trajectory for each row, with a line per row and step.

        Parameters
        ----------
        rng
            A NumPy Generator or a seed.
        """
        rows, states, members = self._rows, self._recipe.states, self._population.members
        lines = len(rows) * len(states.over)
        require_memory(8.0 * lines * (10 + len(states.columns)), f"A path for each of {len(rows):,} rows")
        draws = np.random.default_rng(rng).random((len(rows), len(states.over), 2))

        def walk(number: int) -> dict[str, Array]:
            chunk = self._chunk(number)
            return self._walk(chunk, self._kernel(chunk), draws[members[number]])

        parts = parallel_map(walk, range(len(members)))
        order = np.argsort(np.lexsort(self._places[::-1]))
        met = {name: np.concatenate([part[name] for part in parts])[order].ravel() for name in parts[0]}
        own: Columns = dict(met.items())
        own |= {f"y.{name}" if name in met else name: column for name, column in columns_of(states, met).items()}
        labels = pd.Index(rows.labels.to_flat_index(), name=rows.labels.name or "row")
        return pd.DataFrame(own, index=pd.MultiIndex.from_product([labels, states.over.labels]))

    def _chunk(self, number: int) -> C:
        return cast(C, self._population.chunk(number))

    @cached_property
    def _places(self) -> Array:
        """For each row: its chunk, and its place there."""
        places = np.empty((2, len(self)), dtype=np.int64)
        for number, members in enumerate(self._population.members):
            places[0, members], places[1, members] = number, np.arange(places[1, members].size)
        return places

    def _find(self, row: int) -> tuple[C, Array, int]:
        """A row's chunk, the chunk's probabilities, and the row's place in the chunk."""
        if isinstance(row, bool) or not isinstance(row, int | np.integer) or not -len(self) <= row < len(self):
            raise ModelError(f"A policy takes the number of a row, from 0 to {len(self) - 1:,}, not {row!r}.")
        number, place = self._places[:, row]
        if (found := self._recent.get(number)) is None:
            chunk = self._chunk(number)
            found = chunk, self._kernel(chunk)
            if len(self._recent) * (chunk.nbytes + found[1].nbytes) > memory_budget() / 8:
                self._recent.clear()
            self._recent[number] = found
        return (*found, int(place))


def columns_of(states: StepwiseTable, met: dict[str, Array]) -> Columns:
    """The user's columns that describe the states, and any actions, with these numbers."""
    return {
        name: column for part, table in states.parts.items() for name, column in columns_at(table, met[part]).items()
    }


def pick(probabilities: Array, first: Array, beyond: Array, draws: Array) -> Array:
    """From each range of `probabilities`, the entry at which its distribution passes a uniform draw."""
    picked, entry, left = first.copy(), first.copy(), draws.copy()
    waiting = np.arange(len(first))
    while len(waiting):
        mass = probabilities[entry[waiting]]
        picked[waiting[mass > 0]] = entry[waiting[mass > 0]]  # so that rounding never leaves an impossible one
        left[waiting] -= mass
        entry[waiting] += 1
        waiting = waiting[(left[waiting] >= 0) & (entry[waiting] < beyond[waiting])]
    return picked
