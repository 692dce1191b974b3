"""A chunk of a Process as a `Network`: the same nodes and arcs, numbered by step first."""

import numpy as np
from scipy import sparse

from mcot_cvx.lowering.cells import Cells
from mcot_cvx.lowering.network import ChunkNetwork, require_network_memory
from mcot_cvx.model.data import Array
from mcot_cvx.spaces.process.lowering.chunk import ProcessChunk


class ProcessNetwork(ChunkNetwork):
    def __init__(self, chunk: ProcessChunk) -> None:
        arrivals = chunk.cells * len(chunk.nature.targets) // (len(chunk.nature.pointers) - 1)
        require_network_memory(chunk.cells, arrivals, chunk.mix.sum())
        self._chunk = chunk = chunk.expanded()
        graph, steps = chunk.graph, chunk.graph.blocks.shape[1]
        group, step = np.divmod(np.repeat(np.arange(graph.blocks.size), np.diff(graph.layers)), steps)
        # The chunk's own numbers of the nodes and the arcs, in their order here, and the reverse.
        nodes, self._arcs = np.argsort(step, kind="stable"), np.argsort(graph.arc_layers() % steps, kind="stable")
        self._node_numbers, self._arc_numbers = _inverse(nodes), _inverse(self._arcs)
        self.fans = Cells(np.concatenate([[0], np.cumsum(np.diff(graph.fans)[nodes], dtype=np.int64)]), None, 0)
        self.layer_starts = np.searchsorted(step[nodes], np.arange(steps + 1))
        self.group, self.cost = group[nodes], chunk.cost[self._arcs]
        self.supply = np.where(step == 0, chunk.mix[group, graph.states], 0.0)[nodes]
        self.row_nodes = self._node_numbers[graph.nodes_at(0, chunk.group, chunk.start)]

    def arrivals(self) -> sparse.csr_array:
        graph, before_last = self._chunk.graph, self.fans.starts[self.layer_starts[-2]]
        arcs = self._arcs[:before_last]
        group, step = np.divmod(graph.arc_layers()[arcs], graph.blocks.shape[1])
        moves = self._chunk.nature.matrix()[graph.arc_rows()[arcs]]
        counts = np.diff(moves.indptr)
        heads = graph.nodes_at(np.repeat(step + 1, counts), np.repeat(group, counts), moves.indices)
        pointers = np.pad(moves.indptr, (0, len(self._arcs) - len(arcs)), mode="edge")
        return sparse.csr_array((moves.data, self._node_numbers[heads], pointers), (self.fans.size, self.fans.rows))

    def log_reference(self) -> Array:
        return self._chunk.log_reference[self._arcs]

    def factors(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        (_, arcs, columns, values), size = self._chunk.features, self._chunk.offset.shape[1]
        thin = sparse.csr_array((values, (self._arc_numbers[arcs], columns.astype(np.int64))), (self.fans.size, size))
        return thin, sparse.eye_array(size, format="csr")

    def kernel(self, policy: Array) -> Array:
        return policy[self._arc_numbers]


def _inverse(order: Array) -> Array:
    numbers = np.empty_like(order)
    numbers[order] = np.arange(len(order))
    return numbers
