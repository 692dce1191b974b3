"""The policy of a solution on a Chain: each agent's twisted transition matrices."""

import numpy as np
import pandas as pd
from scipy import sparse

from mcot_cvx.model.data import Array
from mcot_cvx.spaces.chain.lowering.chunk import ChainChunk
from mcot_cvx.spaces.stepwise.results.policy import StepwisePolicy, pick


class ChainPolicy(StepwisePolicy[ChainChunk, list[sparse.csr_array]]):
    """How each of some rows moves: `policy[i]` lists the transition matrices of row number `i`, one per step.

    They are SciPy sparse arrays of states × states, and the first leads from the start to the first step. The row
    of a state that the agent can be in sums to 1. That of another state may be empty.
    """

    def __getitem__(self, row: int) -> list[sparse.csr_array]:
        stacked, states = self.stacked(row), len(self._recipe.states)
        return [stacked[first : first + states] for first in range(0, stacked.shape[0], states)]

    def stacked(self, row: int) -> sparse.csr_array:
        """One row's matrices, one below the other.

        Parameters
        ----------
        row
            The row's number.
        """
        chunk, probabilities, place = self._find(row)
        (pointers, targets, _), states = chunk.edges, len(self._recipe.states)
        entries = (probabilities[chunk.group[place]], targets, pointers)
        matrix = sparse.csr_array(entries, shape=(len(pointers) - 1, states), copy=True)
        matrix.eliminate_zeros()
        return matrix

    def marginals(self, row: int) -> pd.DataFrame:
        """The probability that a row is in each state (columns) at each step (rows).

        Parameters
        ----------
        row
            The row's number.
        """
        (chunk, probabilities, place), chain = self._find(row), self._recipe.states
        mass = occupancy(chunk, probabilities, np.arange(len(chain))[None] == chunk.start[place], chunk.group[[place]])
        return pd.DataFrame(mass[0], index=chain.over.labels, columns=chain.labels)

    def _walk(self, chunk: ChainChunk, probabilities: Array, draws: Array) -> dict[str, Array]:
        (_, horizon, states), (pointers, targets, _) = chunk.cost.shape, chunk.edges
        state, paths, shift = chunk.start, np.empty(draws.shape[:2], dtype=np.int64), chunk.group * len(targets)
        for t in range(horizon):
            first, beyond = (shift + pointers[t * states + state + end] for end in (0, 1))
            paths[:, t] = state = targets[pick(probabilities.ravel(), first, beyond, draws[:, t, 0]) - shift]
        return {"state": paths}


def occupancy(chunk: ChainChunk, probabilities: Array, mix: Array, groups: Array) -> Array:
    """The mass on (mixes, steps, states), from each mix of starts under the probabilities of its group."""
    (_, horizon, states), (pointers, targets, _) = chunk.cost.shape, chunk.edges
    origins, mass = chunk.edges.origins() % states, np.empty((len(mix), horizon, states))
    cells = states * np.arange(len(mix))[:, None]
    for t in range(horizon):
        span = slice(pointers[t * states], pointers[(t + 1) * states])
        flows = (mass[:, t - 1] if t else mix)[:, origins[span]] * probabilities[groups, span]
        mass[:, t] = np.bincount((cells + targets[span]).ravel(), flows.ravel(), mix.size).reshape(mix.shape)
    return mass
