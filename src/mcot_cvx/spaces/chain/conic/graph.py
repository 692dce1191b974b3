"""The transitions that a problem on a Chain may use, as one layered graph over all groups of rows."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mcot_cvx.lowering.cells import Cells
from mcot_cvx.model.data import Array
from mcot_cvx.spaces.chain.lowering.chunk import ChainChunk


class Layer(NamedTuple):
    """The edges of one step, the nodes that they leave, and which edges leave which node."""

    edges: slice
    nodes: slice
    fans: Cells


class Graph:
    """Nodes are numbered layer by layer, the starts first, and edges by the node that they leave.

    Attributes
    ----------
    cost, log_reference
        Per edge: what it costs above the best way on from its node, and the log of the reference's probability of
        it given that node. Their sums along a path are the path's extra cost and the log of its `q`.
    start_shares
        Per start, its share of its group's weight.
    """

    def __init__(self, chunks: list[ChainChunk]) -> None:
        def joined(name: str) -> Array:
            return np.concatenate([getattr(chunk, name) for chunk in chunks])

        log_weight, mix, self.weights = joined("log_weight"), joined("mix"), joined("weights")
        (_, horizon, states), edges = log_weight.shape, chunks[0].edges
        is_node = np.concatenate([joined("is_start")[None], np.moveaxis(log_weight > -np.inf, 1, 0)])
        number = np.cumsum(is_node).reshape(is_node.shape) - 1
        layer, self.node_group, state = np.nonzero(is_node)
        from_step, from_state = np.divmod(edges.origins(), states)
        is_edge = is_node[from_step, :, from_state] & is_node[from_step + 1, :, edges.targets]
        self.group, self.place = np.nonzero(is_edge.T)  # `place` is among the chain's transitions
        order = np.argsort(from_step[self.place], kind="stable")
        self.group, self.place = self.group[order], self.place[order]
        step, to_state = from_step[self.place], edges.targets[self.place]
        self.tail, self.head = number[step, self.group, from_state[self.place]], number[step + 1, self.group, to_state]
        self.nodes, self.size = len(layer), len(step)
        self.fans = _fans(np.bincount(self.tail))
        self._node_ends = np.searchsorted(layer, np.arange(horizon + 1))
        self.layers = list(self._layers())
        self.starts = self.layers[0].nodes
        self.layer_sizes = is_node.sum(axis=2)[layer, self.node_group]  # per node, of its group's layer
        owner, counts = self.node_group[self.starts], self.layer_sizes[self.starts]
        self.start_mass, total = mix[owner, state[self.starts]], self.weights[owner]
        self.start_shares = np.where(total > 0, self.start_mass / np.where(total > 0, total, 1), 1 / counts)
        arrival = (self.group, step, to_state)
        self.least, self.cost = self.reduced(joined("cost")[arrival])
        # A cost of +inf leaves `q` as it is, so the paths that remain may hold less than all of it.
        log_total, self.log_reference = self.normalised(edges.log_p[self.place] + log_weight[arrival])
        kept = log_total[self.starts] - joined("log_norm")[owner, state[self.starts]]
        self.log_reference[self.layers[0].edges] += self.layers[0].fans.from_rows(kept)
        kinds = np.cumsum([0, *(chunk.kind[-1] + 1 for chunk in chunks)])
        kind = np.concatenate([chunk.kind + first for chunk, first in zip(chunks, kinds, strict=False)])
        features = sparse.vstack([chunk.features for chunk in chunks], format="csr")
        rows = ((kind[self.node_group] * horizon + layer - 1) * states + state)[self.starts.stop :]
        blank = sparse.csr_array((self.starts.stop, features.shape[1]))
        self.features = sparse.vstack([blank, features[rows]], format="csr")  # nodes × features

    def _layers(self) -> Iterator[Layer]:
        for first, beyond in zip(self._node_ends, self._node_ends[1:], strict=False):
            starts = self.fans.starts[first : beyond + 1]
            yield Layer(slice(starts[0], starts[-1]), slice(first, beyond), _fans(np.diff(starts)))

    def reduced(self, values: Array) -> tuple[Array, Array]:
        """Bellman's recursion: the least sum of edge values from each node, and what each edge adds to that."""
        least, extra = np.zeros(self.nodes), np.empty(self.size)
        for edges, nodes, fans in reversed(self.layers):
            to_go = values[edges] + least[self.head[edges]]
            least[nodes] = fans.by_row(np.minimum, to_go)
            extra[edges] = to_go - fans.from_rows(least[nodes])
        return least, extra

    def normalised(self, logits: Array) -> tuple[Array, Array]:
        """With paths weighted by exp(sum of logits): the log of the total from each node, and of each edge's share."""
        log_total, log_share = np.zeros(self.nodes), np.empty(self.size)
        for edges, nodes, fans in reversed(self.layers):
            ahead = logits[edges] + log_total[self.head[edges]]
            top = fans.by_row(np.maximum, ahead)
            ahead -= fans.from_rows(top)
            rest = np.log(fans.by_row(np.add, np.exp(ahead)))
            log_total[nodes], log_share[edges] = top + rest, ahead - fans.from_rows(rest)
        return log_total, log_share

    def masses(self, plan: Array) -> Array:
        """The mass on each node when every edge has this probability."""
        mass = np.zeros(self.nodes)
        mass[self.starts] = self.start_mass
        for edges, _, _ in self.layers:
            np.add.at(mass, self.head[edges], mass[self.tail[edges]] * plan[edges])
        return mass


def _fans(counts: Array) -> Cells:
    return Cells(np.concatenate([[0], np.cumsum(counts)]), None, 0)
