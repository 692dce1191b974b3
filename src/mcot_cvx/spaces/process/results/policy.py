"""The policy of a solution on a Process: each agent's probability of each action, by step and state."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from mcot_cvx.config import memory_budget
from mcot_cvx.errors import ModelError
from mcot_cvx.lowering.gibbs import Tilt
from mcot_cvx.lowering.population import LocalPopulation
from mcot_cvx.model.data import Array
from mcot_cvx.model.table import Table
from mcot_cvx.spaces.process.dual.gibbs import ProcessGibbs
from mcot_cvx.spaces.process.lowering.chunk import ProcessChunk
from mcot_cvx.spaces.process.lowering.graph import Graph, flows
from mcot_cvx.spaces.process.lowering.groups import Groups
from mcot_cvx.spaces.process.lowering.recipe import ProcessRecipe
from mcot_cvx.spaces.stepwise.lowering.groups import firsts
from mcot_cvx.spaces.stepwise.results.policy import StepwisePolicy, pick

_GROUPS_AT_ONCE = 16  # since rows are mostly asked for in turn, and lowering one costs as much as a few


class ProcessPolicy(StepwisePolicy[ProcessChunk, Array]):
    """How each of some rows acts: `policy[i][t, s, a]` is the probability that row number `i`, if it is in state
    `s` at step `t`, takes action `a`.

    It sums to 1 over the actions wherever a state has a viable action, and is zero elsewhere. In states that the
    plan cannot reach, it is the best response to the solution's multipliers; if the problem's data are missing
    there, it is zero too.
    """

    _recipe: ProcessRecipe

    def __init__(
        self,
        population: LocalPopulation,
        kernel: Callable[[ProcessChunk], Array],
        rows: Table,
        recipe: ProcessRecipe,
        tilt: Tilt,
    ) -> None:
        super().__init__(population, kernel, rows, recipe)
        self._tilt = tilt
        self._arrays: dict[int, Array] = {}

    def __getitem__(self, row: int) -> Array:
        chunk, probabilities, place = self._find(row)
        if (found := self._arrays.get(self._groups[row])) is None:
            group, members = chunk.group[place], self._population.members[self._places[0, row]]
            heads = firsts(chunk.group)[group : group + min(_GROUPS_AT_ONCE, self._recipe.groups_at_once())]
            arrays = self._responses(chunk, heads)
            if (len(self._arrays) + len(arrays)) * arrays[0].nbytes > memory_budget() / 16:
                self._arrays.clear()
            for head, array in zip(heads, arrays, strict=False):
                _spread(array, chunk.graph, chunk.group[head], probabilities)
                self._arrays[self._groups[members][head]] = array
            found = arrays[0]
        return found.copy()

    def _responses(self, chunk: ProcessChunk, heads: Array) -> Array:
        """In every viable state, for these rows of a chunk; or for the first alone, if one has missing data."""
        process = self._recipe.process
        arrays = np.zeros((len(heads), len(process.over), len(process.states), len(process.actions)))
        groups = Groups(self._recipe, chunk.rows.take(heads), np.arange(len(heads)), chunk.start[heads], True)
        try:
            whole = self._recipe.lowered(groups, 1.0)
        except ModelError:
            return arrays if len(heads) == 1 else self._responses(chunk, heads[:1])
        probabilities = ProcessGibbs(whole, self._tilt).kernel()
        for number, array in enumerate(arrays):
            _spread(array, whole.graph, number, probabilities)
        return arrays

    def marginals(self, row: int) -> pd.DataFrame:
        """The probability that a row is in each state (columns) at each step (rows).

        Parameters
        ----------
        row
            The row's number.
        """
        (chunk, probabilities, place), process = self._find(row), self._recipe.process
        mix, mass = np.zeros(chunk.mix.shape), np.zeros((len(process.over), len(process.states), len(process.actions)))
        mix[chunk.group[place], chunk.start[place]] = 1
        _spread(mass, chunk.graph, chunk.group[place], flows(chunk.graph, chunk.nature, mix, probabilities))
        return pd.DataFrame(mass.sum(axis=2), index=process.over.labels, columns=process.labels)

    def _chunk(self, number: int) -> ProcessChunk:
        return super()._chunk(number).expanded()

    def _walk(self, chunk: ProcessChunk, probabilities: Array, draws: Array) -> dict[str, Array]:
        graph, nature = chunk.graph, chunk.nature
        states, actions = np.empty((len(draws), draws.shape[1] + 1), np.int64), np.empty(draws.shape[:2], np.int64)
        states[:, 0] = chunk.start
        for t in range(draws.shape[1]):
            node = graph.nodes_at(t, chunk.group, states[:, t])
            pair = graph.pairs[pick(probabilities, graph.fans[node], graph.fans[node + 1], draws[:, t, 0])]
            row = graph.blocks[chunk.group, t] + pair
            entry = pick(nature.probabilities, nature.pointers[row], nature.pointers[row + 1], draws[:, t, 1])
            actions[:, t], states[:, t + 1] = pair % nature.actions, nature.targets[entry]
        return {"state": states[:, :-1], "action": actions, "next_state": states[:, 1:]}


def _spread(into: Array, graph: Graph, group: int, values: Array) -> None:
    """Write the values of one group's arcs into an array of steps × states × actions."""
    steps = len(into)
    ends = graph.fans[graph.layers[group * steps : (group + 1) * steps + 1]]
    arcs = slice(ends[0], ends[-1])
    into.reshape(steps, -1)[np.repeat(np.arange(steps), np.diff(ends)), graph.pairs[arcs]] = values[arcs]
