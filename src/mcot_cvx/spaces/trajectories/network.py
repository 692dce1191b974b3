"""A chunk of trajectories as a `Network`: the same nodes and arcs, numbered by step first."""

import numpy as np
from scipy import sparse

from mcot_cvx.lowering.cells import Cells
from mcot_cvx.lowering.network import ChunkNetwork, require_network_memory
from mcot_cvx.model.data import Array
from mcot_cvx.spaces.trajectories.chunk import TrajectoryChunk
from mcot_cvx.spaces.trajectories.graph import arc_places, place_count


class TrajectoryNetwork(ChunkNetwork):
    def __init__(self, chunk: TrajectoryChunk) -> None:
        arrivals = chunk.cells * len(chunk.dynamics.targets) // (len(chunk.dynamics.pointers) - 1)
        require_network_memory(chunk.cells, arrivals, chunk.mix.sum())
        self._chunk = chunk = chunk.expanded()
        graph = chunk.graph
        group, step = np.divmod(np.repeat(np.arange(len(graph.layers) - 1), np.diff(graph.layers)), graph.steps)
        # The chunk's own numbers of the nodes and the arcs, in their order here, and the reverse.
        nodes = np.argsort(step, kind="stable")
        self._arcs = np.argsort(graph.arc_layers() % graph.steps, kind="stable")
        self._node_numbers = _inverse(nodes)
        self._arc_numbers = _inverse(self._arcs)
        self.fans = Cells(np.concatenate([[0], np.cumsum(np.diff(graph.fans)[nodes], dtype=np.int64)]), None, 0)
        self.layer_starts = np.searchsorted(step[nodes], np.arange(graph.steps + 1))
        self.group = group[nodes]
        self.cost = chunk.cost[self._arcs]
        self.supply = np.where(step == 0, chunk.mix[group, graph.states], 0.0)[nodes]
        self.row_nodes = self._node_numbers[graph.nodes_at(0, chunk.group, chunk.start)]

    def arrivals(self) -> sparse.csr_array:
        graph = self._chunk.graph
        arcs = self._arcs[: self.fans.starts[self.layer_starts[-2]]]  # of all steps but the last
        group, step = np.divmod(graph.arc_layers()[arcs], graph.steps)
        answers = self._chunk.dynamics.matrix()[graph.moves[arcs].astype(np.int64)]
        counts = np.diff(answers.indptr)
        heads = graph.nodes_at(np.repeat(step + 1, counts), np.repeat(group, counts), answers.indices)
        pointers = np.pad(answers.indptr, (0, len(self._arcs) - len(arcs)), mode="edge")
        return sparse.csr_array((answers.data, self._node_numbers[heads], pointers), (self.fans.size, self.fans.rows))

    def log_reference(self) -> Array:
        return self._chunk.log_reference[self._arcs]

    def factors(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        chunk = self._chunk
        _, places, columns, values = chunk.features
        shape = (place_count(chunk.graph, chunk.dynamics), chunk.offset.shape[1])
        features = sparse.csr_array((values, (places.astype(np.int64), columns.astype(np.int64))), shape)
        if not chunk.dynamics.is_chain:
            return features[self._arcs], sparse.eye_array(shape[1], format="csr")
        arcs = self.fans.size
        own = arc_places(chunk.graph, chunk.dynamics)[self._arcs]
        return sparse.csr_array((np.ones(arcs), own, np.arange(arcs + 1)), (arcs, shape[0])), features

    def choices(self) -> Array:
        return self._chunk.dynamics.targets[self._chunk.graph.moves[self._arcs]].astype(np.int32)

    def kernel(self, policy: Array) -> Array:
        return policy[self._arc_numbers]


def _inverse(order: Array) -> Array:
    numbers = np.empty_like(order)
    numbers[order] = np.arange(len(order))
    return numbers
