"""Reading a plan on a Chain off the lowered chunks."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import sparse

from mcot_cvx.config import memory_budget, require_memory
from mcot_cvx.lowering.chunk import Chunk
from mcot_cvx.lowering.population import LocalPopulation
from mcot_cvx.model.data import Array
from mcot_cvx.model.evaluation import matrix_rows
from mcot_cvx.model.table import Table
from mcot_cvx.spaces.chain.dual.gibbs import ChainGibbs
from mcot_cvx.spaces.chain.lowering.chunk import ChainChunk
from mcot_cvx.spaces.chain.lowering.features import BYTES_A_TERM, on_nodes
from mcot_cvx.spaces.chain.lowering.kernels import trim
from mcot_cvx.spaces.chain.network import ChainNetwork
from mcot_cvx.spaces.chain.results.policy import ChainPolicy, occupancy
from mcot_cvx.spaces.stepwise.lowering.features import StepwiseFeatures
from mcot_cvx.spaces.stepwise.lowering.groups import firsts
from mcot_cvx.spaces.stepwise.results.plan import StepwisePlan

_BATCH_BYTES = 64e6  # of the groups whose features are evaluated at once


class ChainPlan(StepwisePlan[ChainChunk, list[sparse.csr_array]]):
    gibbs = ChainGibbs
    network = ChainNetwork

    def _policy(self, population: LocalPopulation, kernel: Callable[[Chunk], Array], rows: Table) -> ChainPolicy:
        return ChainPolicy(population, kernel, rows, self._recipe)

    def _most_visits(self, chunk: ChainChunk) -> int:
        return len(chunk.rows) * chunk.cost[0].size

    def _visits(self, chunk: ChainChunk) -> dict[str, Array]:
        is_start = np.arange(chunk.mix.shape[1]) == chunk.start[:, None]
        mass = occupancy(chunk, self.kernel(chunk), is_start, chunk.group)
        row, step, state = np.nonzero(mass)
        return {"row": matrix_rows(chunk.rows)[row], "step": step, "state": state, "probability": mass[mass != 0]}

    def _mass_by_step(self, chunk: ChainChunk) -> Array:
        return occupancy(chunk, self.kernel(chunk), chunk.mix, np.arange(len(chunk.mix))).sum(axis=0)

    def _feature_means(self, chunk: ChainChunk, features: StepwiseFeatures) -> Array:
        chain, total_weight = self._recipe.states, self.program.declaration.source.total_weight
        probabilities, states = self.kernel(chunk), len(chain)
        kinds = features.reading.numbers(chunk.rows)
        pairs = pd.factorize(kinds * len(chunk.kind) + chunk.group, sort=True)[0]
        heads, means = firsts(pairs), np.zeros(features.size)
        order = np.argsort(pairs, kind="stable")
        per_pair = BYTES_A_TERM * states * features.terms + 16 * len(chunk.edges.targets)
        require_memory(per_pair, "Evaluating this moment")
        step = max(1, int(min(_BATCH_BYTES, memory_budget() / 8) // per_pair))
        for first in range(0, len(heads), step):
            batch = heads[first : first + step]
            rows = order[slice(*np.searchsorted(pairs, [first, first + step], sorter=order))]
            places, size = (pairs[rows] - first) * states + chunk.start[rows], len(batch) * states
            mix = np.bincount(places, chunk.rows.weights[rows] / total_weight, size).reshape(-1, states)
            is_start, groups = np.bincount(places, minlength=size).reshape(-1, states) > 0, chunk.group[batch]
            is_used = chunk.log_weight[groups] > -np.inf
            trim(*chunk.edges[:2], is_start, is_used)
            alike = np.flatnonzero(np.diff(kinds[batch], prepend=-1))
            weights, is_used = np.add.reduceat(mix.sum(axis=1), alike), np.logical_or.reduceat(is_used, alike)
            with np.errstate(all="ignore"):
                matrix, offset = on_nodes(features, chunk.rows.take(batch[alike]), chain, is_used, weights)
            mass = np.add.reduceat(occupancy(chunk, probabilities, mix, groups), alike)
            means += offset[0] + mass.ravel() @ matrix
        return means
