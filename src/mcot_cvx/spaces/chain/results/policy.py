"""The policy of a solution on a Chain: each agent's twisted transition matrices."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy import sparse

from mcot_cvx.config import memory_budget, require_memory
from mcot_cvx.errors import ModelError
from mcot_cvx.lowering.population import LocalPopulation
from mcot_cvx.model.data import Array
from mcot_cvx.model.table import Table
from mcot_cvx.results.plan import Columns, columns_at
from mcot_cvx.runtime import parallel_map
from mcot_cvx.spaces.chain.lowering.chunk import ChainChunk
from mcot_cvx.spaces.chain.lowering.recipe import ChainRecipe


class ChainPolicy:
    """How each of some rows moves: `policy[i]` lists the transition matrices of row number `i`, one per step.

    They are SciPy sparse arrays of states × states, and the first leads from the start to the first step. The row
    of a state that the agent can be in sums to 1. That of another state may be empty.
    Matrices are computed when asked for, and only as many are kept as the memory budget allows.
    """

    def __init__(self, population: LocalPopulation, kernel: Callable[..., Array], rows: Table, recipe: ChainRecipe):
        self._population, self._kernel, self._rows, self._chain = population, kernel, rows, recipe.chain
        self._groups = recipe.grouped(rows)[0]
        self._recent: dict[int, tuple[ChainChunk, Array]] = {}

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, row: int) -> list[Any]:
        stacked, states = self.stacked(row), len(self._chain)
        return [stacked[first : first + states] for first in range(0, stacked.shape[0], states)]

    def __iter__(self) -> Any:
        return map(self.__getitem__, range(len(self)))

    def __repr__(self) -> str:
        shape = f"{len(self._chain.over):,} steps, {len(self._chain):,} states"
        return f"ChainPolicy({len(self):,} rows in {self.groups.max() + 1:,} groups, {shape})"

    @property
    def groups(self) -> Array:
        """A number for each row. Rows with the same number have the same matrices."""
        return self._groups.copy()

    def stacked(self, row: int) -> Any:
        """One row's matrices, one below the other."""
        chunk, probability, _ = self._find(row)
        matrix = sparse.csr_array((probability, *chunk.edges[1::-1]), shape=self._chain.stacked.shape, copy=True)
        matrix.eliminate_zeros()
        return matrix

    def marginals(self, row: int) -> pd.DataFrame:
        """The probability that row number `row` is in each state (columns) at each step (rows)."""
        chunk, probability, start = self._find(row)
        mass = occupancy(chunk, probability[None], np.arange(len(self._chain))[None] == start)[0]
        return pd.DataFrame(mass, index=self._chain.over.labels, columns=self._chain.labels)

    def sample(self, rng: np.random.Generator | int | None = None) -> pd.DataFrame:
        """One independent path for each row: a line per row and step, with the `state` number and its columns."""
        rows, chain = self._rows, self._chain
        horizon = len(chain.over)
        require_memory(8.0 * len(rows) * horizon * (6 + len(chain.columns)), f"A path for each of {len(rows):,} rows")
        draws, paths = np.random.default_rng(rng).random((len(rows), horizon)), np.empty((len(rows), horizon), int)

        def draw(number: int) -> None:
            chunk, members = self._chunk(number), self._population.members[number]
            paths[members] = _walk(chunk, self._kernel(chunk), draws[members])

        parallel_map(draw, range(len(self._population.members)))
        labels = pd.Index(rows.labels.to_flat_index(), name=rows.labels.name or "row")
        own: Columns = {"state": paths.ravel()}
        own |= {f"y.{n}" if n == "state" else n: column for n, column in columns_at(chain, paths.ravel()).items()}
        return pd.DataFrame(own, index=pd.MultiIndex.from_product([labels, chain.over.labels]))

    def _chunk(self, number: int) -> ChainChunk:
        return cast(ChainChunk, self._population.chunk(number))

    @cached_property
    def _places(self) -> Array:
        """For each row: its chunk, and its place there."""
        places = np.empty((2, len(self)), dtype=np.int64)
        for number, members in enumerate(self._population.members):
            places[0, members], places[1, members] = number, np.arange(places[1, members].size)
        return places

    def _find(self, row: int) -> tuple[ChainChunk, Array, int]:
        if isinstance(row, bool) or not isinstance(row, int | np.integer) or not -len(self) <= row < len(self):
            raise ModelError(f"A policy takes the number of a row, from 0 to {len(self) - 1:,}, not {row!r}.")
        number, place = self._places[:, row]
        if (found := self._recent.get(number)) is None:
            chunk = self._chunk(number)
            found = chunk, self._kernel(chunk)
            if len(self._recent) * (chunk.nbytes + found[1].nbytes) > memory_budget() / 8:
                self._recent.clear()
            self._recent[number] = found
        chunk, probabilities = found
        return chunk, probabilities[chunk.group[place]], chunk.start[place]


def occupancy(chunk: ChainChunk, probabilities: Array, mix: Array, groups: Array | None = None) -> Array:
    """The mass on (mixes, steps, states), from each mix of starts under the probabilities of its group."""
    (_, horizon, states), (pointers, targets, _) = chunk.cost.shape, chunk.edges
    which = slice(None) if groups is None else groups
    origins, mass = chunk.edges.origins() % states, np.empty((len(mix), horizon, states))
    cells = states * np.arange(len(mix))[:, None]
    for t in range(horizon):
        span = slice(pointers[t * states], pointers[(t + 1) * states])
        flows = (mass[:, t - 1] if t else mix)[:, origins[span]] * probabilities[which, span]
        mass[:, t] = np.bincount((cells + targets[span]).ravel(), flows.ravel(), mix.size).reshape(mix.shape)
    return mass


def _walk(chunk: ChainChunk, probabilities: Array, draws: Array) -> Array:
    """Each row's path, by inverting the distribution of each transition at that row's uniform draw."""
    (_, horizon, states), (pointers, targets, _) = chunk.cost.shape, chunk.edges
    state, paths = chunk.start, np.empty(draws.shape, dtype=np.int64)
    for t in range(horizon):
        low, high = pointers[t * states], pointers[(t + 1) * states]
        values = probabilities[:, low:high].ravel()
        possible = np.flatnonzero(values)
        running = np.concatenate([[0], np.cumsum(values[possible])])
        shift = chunk.group * (high - low) - low
        first, beyond = (np.searchsorted(possible, shift + pointers[t * states + state + end]) for end in (0, 1))
        aims = running[first] + draws[:, t] * (running[beyond] - running[first])
        picked = np.clip(np.searchsorted(running, aims, side="right") - 1, first, beyond - 1)
        paths[:, t] = state = targets[possible[picked] - shift]
    return paths
