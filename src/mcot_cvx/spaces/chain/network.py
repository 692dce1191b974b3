"""A Chain as a network: a node for each state that a group may leave at each step, and an arc for each transition.

The optimal kernel is Markov, and the divergence of one Markov chain from another is a sum over the nodes. Rows of
one group share their nodes, whatever their start.
"""

import numpy as np
from scipy import sparse

from mcot_cvx.lowering.cells import Cells
from mcot_cvx.lowering.network import ChunkNetwork, require_network_memory
from mcot_cvx.model.data import Array
from mcot_cvx.spaces.chain.lowering.chunk import ChainChunk


class ChainNetwork(ChunkNetwork):
    """An arc has the cost, the weight and the features of the state that it reaches."""

    def __init__(self, chunk: ChainChunk) -> None:
        (_, horizon, states), edges = chunk.log_weight.shape, chunk.edges
        moves = len(chunk.kind) * len(edges.targets)
        require_network_memory(moves, moves, chunk.mix.sum())
        is_used = np.concatenate([chunk.is_start[None], np.moveaxis(chunk.log_weight > -np.inf, 1, 0)])
        number = np.cumsum(is_used).reshape(is_used.shape) - 1
        layer, self.group, state = np.nonzero(is_used[:-1])
        from_step, from_state = np.divmod(edges.origins(), states)
        group, edge = np.nonzero((is_used[from_step, :, from_state] & is_used[from_step + 1, :, edges.targets]).T)
        order = np.argsort(from_step[edge], kind="stable")
        group, edge = group[order], edge[order]
        step, target = from_step[edge], edges.targets[edge]
        self._chunk, self._edge, self._reached = chunk, edge, (group, step, target)
        self._heads = number[step + 1, group, target][step < horizon - 1]
        counts = np.bincount(number[step, group, from_state[edge]])
        self.fans = Cells(np.concatenate([[0], np.cumsum(counts)]), None, 0)
        self.layer_starts = np.searchsorted(layer, np.arange(horizon + 1))
        self.supply = np.where(layer == 0, chunk.mix[self.group, state], 0.0)
        self.row_nodes = number[0, chunk.group, chunk.start]
        self.cost = self.reduced(chunk.cost[self._reached])[1]

    def arrivals(self) -> sparse.csr_array:
        count, shape = len(self._heads), (self.fans.size, self.fans.rows)
        return sparse.csr_array((np.ones(count), (np.arange(count), self._heads)), shape=shape)

    def log_reference(self) -> Array:
        chunk, first = self._chunk, self.layers[0]
        log_total, logs = self.normalised(chunk.edges.log_p[self._edge] + chunk.log_weight[self._reached])
        # A cost of +inf leaves `q` as it is, so the paths that remain may hold less than all of it.
        logs[first.arcs] += first.fans.from_rows(log_total[first.nodes] - chunk.log_norm[chunk.is_start])
        return logs

    def factors(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        (group, step, target), chunk, size = self._reached, self._chunk, self.fans.size
        places = np.ravel_multi_index((chunk.kind[group], step, target), chunk.cost.shape)
        thin = sparse.csr_array((np.ones(size), places, np.arange(size + 1)), shape=(size, chunk.features.shape[0]))
        return thin, chunk.features

    def choices(self) -> Array:
        return self._reached[2]

    def kernel(self, policy: Array) -> Array:
        kernel = np.zeros((len(self._chunk.kind), len(self._chunk.edges.targets)))
        kernel[self._reached[0], self._edge] = policy
        return kernel
