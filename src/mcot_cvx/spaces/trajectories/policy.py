"""A policy for each row, computed chunk by chunk when it is asked for, and trajectories drawn from it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Generic, TypeVar, cast

import numpy as np
import pandas as pd
from scipy import sparse

from mcot_cvx.config import memory_budget, require_memory
from mcot_cvx.errors import ModelError
from mcot_cvx.lowering.gibbs import Tilt
from mcot_cvx.lowering.population import LocalPopulation
from mcot_cvx.model.data import Array
from mcot_cvx.model.table import Table
from mcot_cvx.results.plan import Columns, columns_at
from mcot_cvx.runtime import parallel_map
from mcot_cvx.spaces.trajectories.chunk import TrajectoryChunk
from mcot_cvx.spaces.trajectories.dual import TrajectoryGibbs
from mcot_cvx.spaces.trajectories.features import firsts
from mcot_cvx.spaces.trajectories.graph import Graph, flows
from mcot_cvx.spaces.trajectories.groups import Groups
from mcot_cvx.spaces.trajectories.lowering import TrajectoryRecipe
from mcot_cvx.spaces.trajectories.tables import ProcessTable, TrajectoryTable

Item = TypeVar("Item")

_GROUPS_AT_ONCE = 16  # since rows are mostly asked for in turn, and lowering one costs as much as a few


class Policy(ABC, Generic[Item]):
    """Only as many chunks' probabilities are kept as the memory budget allows."""

    def __init__(
        self,
        population: LocalPopulation,
        kernel: Callable[[TrajectoryChunk], Array],
        rows: Table,
        recipe: TrajectoryRecipe,
    ):
        self._population = population
        self._kernel = kernel
        self._rows = rows
        self._recipe = recipe
        self._groups = recipe.grouped(rows)
        self._recent: dict[int, tuple[TrajectoryChunk, Array]] = {}

    @abstractmethod
    def __getitem__(self, row: int) -> Item: ...

    def __len__(self) -> int:
        return len(self._rows)

    def __iter__(self) -> Iterator[Item]:
        return map(self.__getitem__, range(len(self)))

    def __repr__(self) -> str:
        size = f"{len(self):,} rows in {self._groups.max() + 1:,} groups, {self._recipe.table.size_text}"
        return f"{type(self).__name__}({size})"

    @property
    def groups(self) -> Array:
        """A number for each row. Rows with the same number have the same policy."""
        return pd.factorize(self._groups)[0]

    def marginals(self, row: int) -> pd.DataFrame:
        """The probability that a row is in each state (columns) at each step (rows).

        Parameters
        ----------
        row
            The row's number.
        """
        chunk, probabilities, place = self._find(row)
        table = self._recipe.table
        mix = np.zeros(chunk.mix.shape)
        mix[chunk.group[place], chunk.start[place]] = 1
        met = occupancy(chunk, table, mix, probabilities)
        mass = np.bincount(met["step"] * len(table) + met["state"], met["probability"], len(table.over) * len(table))
        return pd.DataFrame(mass.reshape(-1, len(table)), index=table.over.labels, columns=table.labels)

    def sample(self, rng: np.random.Generator | int | None = None) -> pd.DataFrame:
        """One independent trajectory for each row, with a line per row and step.

        Parameters
        ----------
        rng
            A NumPy Generator or a seed.
        """
        rows = self._rows
        states = self._recipe.table
        members = self._population.members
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
        return pd.DataFrame(own, index=pd.MultiIndex.from_product([labels, states.over.labels]), copy=False)

    def _walk(self, chunk: TrajectoryChunk, probabilities: Array, draws: Array) -> dict[str, Array]:
        """What each row meets at each step, given uniform draws shaped (rows, steps, 2): its own and nature's."""
        graph = chunk.graph
        _, pointers, targets, chances, *_ = chunk.dynamics
        moves = np.empty(draws.shape[:2], np.int64)
        states = np.empty((len(draws), graph.steps + 1), np.int64)
        states[:, 0] = chunk.start
        for t in range(graph.steps):
            node = graph.nodes_at(t, chunk.group, states[:, t])
            move = graph.moves[_pick(probabilities, graph.fans[node], graph.fans[node + 1], draws[:, t, 0])]
            moves[:, t] = move
            states[:, t + 1] = targets[_pick(chances, pointers[move], pointers[move + 1], draws[:, t, 1])]
        table = self._recipe.table
        if isinstance(table, ProcessTable):
            return {"state": states[:, :-1], "action": moves % len(table.actions), "next_state": states[:, 1:]}
        return {"state": states[:, 1:]}

    def _chunk(self, number: int) -> TrajectoryChunk:
        return cast(TrajectoryChunk, self._population.chunk(number)).expanded()

    @cached_property
    def _places(self) -> Array:
        """For each row: its chunk, and its place there."""
        places = np.empty((2, len(self)), dtype=np.int64)
        for number, members in enumerate(self._population.members):
            places[1, members] = np.arange(places[1, members].size)
            places[0, members] = number
        return places

    def _find(self, row: int) -> tuple[TrajectoryChunk, Array, int]:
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


class ChainPolicy(Policy[list[sparse.csr_array]]):
    """How each of some rows moves: `policy[i]` lists the transition matrices of row number `i`, one per step.

    They are SciPy sparse arrays of states × states, and the first leads from the start to the first step. The row
    of a state that the agent can be in sums to 1. That of another state may be empty.
    """

    def __getitem__(self, row: int) -> list[sparse.csr_array]:
        stacked = self.stacked(row)
        states = len(self._recipe.table)
        return [stacked[first : first + states] for first in range(0, stacked.shape[0], states)]

    def stacked(self, row: int) -> sparse.csr_array:
        """One row's matrices, one below the other.

        Parameters
        ----------
        row
            The row's number.
        """
        chunk, probabilities, place = self._find(row)
        graph = chunk.graph
        states = chunk.dynamics.states
        arcs, steps = _arcs_of(graph, chunk.group[place])
        nodes = graph.layers[chunk.group[place] * graph.steps + steps] + graph.tails[arcs]
        pointers = np.searchsorted(steps * states + graph.states[nodes], np.arange(graph.steps * states + 1))
        entries = (probabilities[arcs], chunk.dynamics.targets[graph.moves[arcs]].astype(np.int64), pointers)
        matrix = sparse.csr_array(entries, shape=(graph.steps * states, states), copy=True)
        matrix.eliminate_zeros()
        return matrix


class ProcessPolicy(Policy[Array]):
    """How each of some rows acts: `policy[i][t, s, a]` is the probability that row number `i`, if it is in state
    `s` at step `t`, takes action `a`.

    It sums to 1 over the actions wherever a state has a viable action, and is zero elsewhere. In states that the
    plan cannot reach, it is the best response to the solution's multipliers; if the problem's data are missing
    there, it is zero too.
    """

    def __init__(
        self,
        population: LocalPopulation,
        kernel: Callable[[TrajectoryChunk], Array],
        rows: Table,
        recipe: TrajectoryRecipe,
        tilt: Tilt,
    ) -> None:
        super().__init__(population, kernel, rows, recipe)
        self._tilt = tilt
        self._arrays: dict[int, Array] = {}

    def __getitem__(self, row: int) -> Array:
        chunk, probabilities, place = self._find(row)
        if (found := self._arrays.get(self._groups[row])) is None:
            group = chunk.group[place]
            members = self._population.members[self._places[0, row]]
            heads = firsts(chunk.group)[
                group : group + min(_GROUPS_AT_ONCE, self._recipe.groups_at_once(self._recipe.features))
            ]
            arrays = self._responses(chunk, heads)
            if (len(self._arrays) + len(arrays)) * arrays[0].nbytes > memory_budget() / 16:
                self._arrays.clear()
            for head, array in zip(heads, arrays, strict=False):
                _spread(array, chunk.graph, chunk.group[head], probabilities)
                self._arrays[self._groups[members][head]] = array
            found = arrays[0]
        return found.copy()

    def _responses(self, chunk: TrajectoryChunk, heads: Array) -> Array:
        """In every viable state, for these rows of a chunk; or for the first alone, if one has missing data."""
        process = cast(ProcessTable, self._recipe.table)
        arrays = np.zeros((len(heads), len(process.over), len(process.states), len(process.actions)))
        groups = Groups(self._recipe.rules, chunk.rows.take(heads), np.arange(len(heads)), chunk.start[heads], True)
        try:
            whole = self._recipe.lowered(groups, 1.0)
        except ModelError:
            return arrays if len(heads) == 1 else self._responses(chunk, heads[:1])
        probabilities = TrajectoryGibbs(whole, self._tilt).kernel()
        for number, array in enumerate(arrays):
            _spread(array, whole.graph, number, probabilities)
        return arrays


def columns_of(states: TrajectoryTable, met: dict[str, Array]) -> Columns:
    """The user's columns that describe the states, and any actions, with these numbers."""
    return {
        name: column for part, table in states.parts.items() for name, column in columns_at(table, met[part]).items()
    }


def _pick(probabilities: Array, first: Array, beyond: Array, draws: Array) -> Array:
    """From each range of `probabilities`, the entry at which its distribution passes a uniform draw."""
    picked = first.copy()
    entry = first.copy()
    left = draws.copy()
    waiting = np.arange(len(first))
    while len(waiting):
        mass = probabilities[entry[waiting]]
        picked[waiting[mass > 0]] = entry[waiting[mass > 0]]  # so that rounding never leaves an impossible one
        left[waiting] -= mass
        entry[waiting] += 1
        waiting = waiting[(left[waiting] >= 0) & (entry[waiting] < beyond[waiting])]
    return picked


def occupancy(chunk: TrajectoryChunk, table: TrajectoryTable, mix: Array, probabilities: Array) -> dict[str, Array]:
    """The `probability` of each `group`, `step`, `state` and any `action` that is met from a mix of starts."""
    graph = chunk.graph
    flow = flows(graph, chunk.dynamics, mix, probabilities)
    arcs = np.flatnonzero(flow)
    layer = np.searchsorted(graph.layer_arcs(), arcs, "right") - 1
    moves = graph.moves[arcs].astype(np.int64)
    if isinstance(table, ProcessTable):
        state, action = np.divmod(moves % table.pairs, len(table.actions))
        met = {"state": state, "action": action, "probability": flow[arcs]}
    else:
        mass = np.bincount(layer * len(table) + chunk.dynamics.targets[moves], flow[arcs])
        layer, state = np.divmod(np.flatnonzero(mass), len(table))
        met = {"state": state, "probability": mass[mass != 0]}
    group, step = np.divmod(layer, graph.steps)
    return {"group": group, "step": step, **met}


def _arcs_of(graph: Graph, group: int) -> tuple[slice, Array]:
    """One group's arcs, and the step of each."""
    ends = graph.fans[graph.layers[group * graph.steps : (group + 1) * graph.steps + 1]]
    return slice(ends[0], ends[-1]), np.repeat(np.arange(graph.steps), np.diff(ends))


def _spread(into: Array, graph: Graph, group: int, values: Array) -> None:
    """Write the values of one group's arcs into an array of steps × states × actions."""
    arcs, steps = _arcs_of(graph, group)
    into.reshape(graph.steps, -1)[steps, graph.moves[arcs] % into[0].size] = values[arcs]
