"""Any kind of choice as a layered graph of decisions, on which the conic and the linear programmes are written.

A node splits the mass that reaches it among its arcs, and an arc passes its mass on to nodes of the next layer, with
fixed probabilities. A table is one layer, with a node for each row; on a chain each arc leads to one node.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mcot_cvx.config import require_memory, thread_count
from mcot_cvx.lowering.cells import Cells
from mcot_cvx.lowering.chunk import Chunk
from mcot_cvx.model.data import Array

_BYTES_AN_ARC = 120  # its numbers, its features, and the working arrays of a pass
_BYTES_AN_ARRIVAL = 50  # while the matrix is made


class Layer(NamedTuple):
    """The nodes of one step, their arcs, which arcs leave which node, and where they lead (None at the end)."""

    nodes: slice
    arcs: slice
    fans: Cells
    arrivals: sparse.csr_array | None  # these arcs × the next layer's nodes


class Network(ABC):
    """Nodes are numbered layer by layer, and arcs by the node that they leave. Every node has an arc.

    A *policy* is each arc's probability, given its node. A *flow* is the mass on each arc.

    Attributes
    ----------
    has_states
        False where each row makes one choice, so that its node's mass is known.
    fans
        The arcs of each node.
    layer_starts
        The first node of each layer, and then the number of nodes.
    group
        Per node. No arc leads out of a group: it is one row, or rows that differ only in where they start.
    supply
        Per node, the share of the whole source's weight that starts there. It is zero beyond the first layer.
    cost
        Per arc, what it costs above the best way on from its node, so `flow @ cost` leaves out `Summary.least_cost`.
    """

    has_states: bool = True
    fans: Cells
    layer_starts: Array
    group: Array
    supply: Array
    cost: Array

    @abstractmethod
    def arrivals(self) -> sparse.csr_array:
        """Arcs × nodes: the probability of each next node. The last layer's rows are empty."""

    @abstractmethod
    def log_reference(self) -> Array:
        """Per arc, the log of `q`. The divergence of a policy is `flow @ (log(policy) - log_reference())`."""

    def log_reference_at(self, arcs: Array) -> Array:
        return self.log_reference()[arcs]

    @abstractmethod
    def factors(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        """`thin` and `basis`, whose product is arcs × centred features. Not kept, so keep it if you need it again."""

    def features(self, arcs: Array) -> sparse.csr_array:
        """The centred features of some arcs, a row for each."""
        thin, basis = self._factors
        return thin[arcs] @ basis

    def scores(self, coefficients: Array) -> Array:
        """Per arc, its features weighted by `coefficients`."""
        thin, basis = self._factors
        return thin @ (basis @ coefficients)

    def means(self, flow: Array) -> Array:
        """The mean of each centred feature."""
        thin, basis = self._factors
        return (flow @ thin) @ basis

    def magnitudes(self, flow: Array) -> Array:
        """The mean of each |feature|. This serves where each arc has one entry in `thin`, or `basis` is diagonal."""
        thin, basis = self._factors
        return (flow @ abs(thin)) @ abs(basis)

    @cached_property
    def _factors(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        return self.factors()

    @cached_property
    def kept_arrivals(self) -> sparse.csr_array:
        """`arrivals`, made once."""
        return self.arrivals()

    @cached_property
    def layers(self) -> list[Layer]:
        spans = [slice(*pair) for pair in pairwise(self.layer_starts.tolist())]
        layers = []
        for nodes, ahead in zip(spans, [*spans[1:], None], strict=True):
            starts = self.fans.starts[nodes.start : nodes.stop + 1]
            arcs = slice(int(starts[0]), int(starts[-1]))
            onward = None if ahead is None else _block(self.kept_arrivals, arcs, ahead)
            layers.append(Layer(nodes, arcs, Cells(starts - starts[0], None, 0), onward))
        return layers

    def backward(self, values: Array, combine: Callable[[Layer, Array], Array]) -> tuple[Array, Array]:
        """Bellman's recursion, where `combine` makes the value of a layer's nodes from that of their arcs.

        Returns the value to go from each node, and from each arc: its own value and the mean of its next nodes'.
        """
        by_node = np.empty(self.fans.rows)
        by_arc = np.array(values, dtype=float)
        ahead = np.empty(0)
        for layer in reversed(self.layers):
            if layer.arrivals is not None:
                by_arc[layer.arcs] += layer.arrivals @ ahead
            by_node[layer.nodes] = ahead = combine(layer, by_arc[layer.arcs])
        return by_node, by_arc

    def reduced(self, values: Array) -> tuple[Array, Array]:
        """The least expected sum of the arcs' values from each node, and what each arc adds to that."""

        def minimum(layer: Layer, to_go: Array) -> Array:
            if layer.arrivals is not None:  # two bans in a row may overflow
                np.minimum(to_go, np.finfo(float).max, out=to_go)
            return layer.fans.by_row(np.minimum, to_go)

        with np.errstate(over="ignore"):
            least, to_go = self.backward(values, minimum)
        return least, np.subtract(to_go, self.fans.from_rows(least), out=to_go)

    def normalised(self, logits: Array) -> tuple[Array, Array]:
        """The soft maximum of the expected sum of logits from each node, and the log of the policy that has it."""

        def log_sum(layer: Layer, to_go: Array) -> Array:
            top = layer.fans.by_row(np.maximum, to_go)
            return top + np.log(layer.fans.by_row(np.add, np.exp(to_go - layer.fans.from_rows(top))))

        log_total, to_go = self.backward(logits, log_sum)
        return log_total, to_go - self.fans.from_rows(log_total)

    def soft_minimum(self, values: Array, epsilon: float) -> Array:
        """From each node, the least that a policy can make of the expected sum of values plus `epsilon * kl`."""
        least, extra = self.reduced(values)
        if epsilon == 0:
            return least
        with np.errstate(over="ignore"):  # an arc that is infinitely worse than another has no weight
            return least - epsilon * self.normalised(self.log_reference() - extra / epsilon)[0]

    def masses(self, policy: Array, supply: Array | None = None) -> Array:
        """The mass that reaches each node, from the network's own supply unless another is given."""
        mass = np.array(self.supply if supply is None else supply, dtype=float)
        for (layer, ahead), onward in zip(pairwise(self.layers), self._onward, strict=True):
            mass[ahead.nodes] += onward @ (layer.fans.from_rows(mass[layer.nodes]) * policy[layer.arcs])
        return mass

    @cached_property
    def _onward(self) -> list[sparse.csc_array]:
        """Each layer's arrivals, transposed. SciPy would otherwise make that anew for each product."""
        return [layer.arrivals.T for layer in self.layers if layer.arrivals is not None]

    def flow(self, policy: Array) -> Array:
        """The mass on each arc."""
        return self.fans.from_rows(self.masses(policy)) * policy


class ChunkNetwork(Network):
    """The network of one chunk. A kind of choice implements this, as its `network` part.

    Attributes
    ----------
    row_nodes
        Per row of the chunk, the node where it starts.
    """

    row_nodes: Array

    @abstractmethod
    def __init__(self, chunk: Chunk) -> None: ...

    @abstractmethod
    def kernel(self, policy: Array) -> Array:
        """A policy in the layout of `Answer.kernel`."""

    def choices(self) -> Array:
        """Per arc, the number of the choice or the state that it stands for. Only where chance has no part."""
        raise NotImplementedError

    def indicators(self) -> tuple[Array | None, Array] | None:
        """If no arc has more than one feature, and that is 1: each arc's class, and each class's feature or -1.

        The classes are laid out as `Cells.columns`, so None stands for every class in turn.
        """
        return None


class JoinedNetwork(Network):
    """The networks of several chunks as one.

    Attributes
    ----------
    nodes, arcs
        For each chunk, the numbers here of its own nodes and arcs.
    """

    def __init__(self, chunks: Sequence[Chunk], network_of: Callable[[Chunk], ChunkNetwork]) -> None:
        self._network_of = network_of
        self._parts = [network_of(chunk) for chunk in chunks]
        self._keys = [key_of(chunk) for chunk in chunks]
        parts = self._parts
        self.has_states = any(each.has_states for each in parts)
        self._node_order, self.nodes = _interleave([each.layer_starts for each in parts])
        self._arc_order, self.arcs = _interleave([each.fans.starts[each.layer_starts] for each in parts])
        counts = np.concatenate([each.fans.counts for each in parts])[self._node_order]
        self.fans = Cells(np.concatenate([[0], np.cumsum(counts)]), None, 0)
        depth = max(len(each.layer_starts) for each in parts)  # the parts of a Joint may take unlike numbers of steps
        starts = [each.layer_starts.take(np.arange(depth), mode="clip") for each in parts]
        self.layer_starts = np.sum(starts, axis=0)
        firsts = np.cumsum([0, *(each.group.max() + 1 for each in parts[:-1])])
        groups = [each.group + first for each, first in zip(parts, firsts, strict=True)]
        self.group = np.concatenate(groups)[self._node_order]
        self.supply = np.concatenate([each.supply for each in parts])[self._node_order]
        self.cost = np.concatenate([each.cost for each in parts])[self._arc_order]

    def arrivals(self) -> sparse.csr_array:
        blocks = sparse.block_diag([each.arrivals() for each in self._parts], format="csr")
        return sparse.csr_array(blocks)[self._arc_order][:, self._node_order]

    def log_reference(self) -> Array:
        return np.concatenate([each.log_reference() for each in self._parts])[self._arc_order]

    def factors(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        thins, bases = zip(*(each.factors() for each in self._parts), strict=True)
        if all(basis.shape == bases[0].shape and not (basis != bases[0]).nnz for basis in bases[1:]):
            return sparse.csr_array(sparse.vstack(thins))[self._arc_order], bases[0]
        return sparse.csr_array(sparse.block_diag(thins))[self._arc_order], sparse.csr_array(sparse.vstack(bases))

    def magnitudes(self, flow: Array) -> Array:
        return np.sum([each.magnitudes(own) for each, own in zip(self._parts, self._split(flow), strict=True)], axis=0)

    def kernel(self, policy: Array) -> "StoredKernel":
        """A policy as `Answer.kernel`."""
        return StoredKernel(dict(zip(self._keys, self._split(policy), strict=True)), self._network_of)

    def _split(self, values: Array) -> Iterator[Array]:
        return (values[arcs] for arcs in self.arcs)


@dataclass(frozen=True, eq=False)
class StoredKernel:
    """An `Answer.kernel` that holds each chunk's policy, by the position of its first row in the source."""

    policies: dict[int, Array]
    network_of: Callable[[Chunk], ChunkNetwork]

    def __call__(self, chunk: Chunk) -> Array:
        return self.network_of(chunk).kernel(self.policies[key_of(chunk)].copy())


def key_of(chunk: Chunk) -> int:
    """The position of the chunk's first row in the source."""
    assert chunk.rows.positions is not None, "only the source's own rows have a key"
    return int(chunk.rows.positions[0])


def _block(arrivals: sparse.csr_array, arcs: slice, ahead: slice) -> sparse.csr_array:
    """`arrivals[arcs, ahead]`, where those arcs lead nowhere else. It shares their probabilities."""
    pointers = arrivals.indptr[arcs.start : arcs.stop + 1]
    entries = slice(pointers[0], pointers[-1])
    parts = arrivals.data[entries], arrivals.indices[entries] - ahead.start, pointers - pointers[0]
    return sparse.csr_array(parts, shape=(arcs.stop - arcs.start, ahead.stop - ahead.start))


def chunks_at_once(share: float) -> float:
    """About how many chunks are worked on at one time, if one has this share of the source's weight."""
    return 1 / max(share, 1 / thread_count())


def require_network_memory(arcs: int, arrivals: int, share: float) -> None:
    """Refuse the network of a chunk with this share of the weight, if it would not fit beside the other threads'."""
    needed = chunks_at_once(share) * (_BYTES_AN_ARC * arcs + _BYTES_AN_ARRIVAL * arrivals)
    require_memory(needed, f"The network of {arcs:,} moves", "use method='dual' with a positive epsilon")


def _interleave(starts: Sequence[Array]) -> tuple[Array, list[Array]]:
    """The order that sorts several layered lists, end to end, by layer; and where each list's members then stand."""
    layer = np.concatenate([np.repeat(np.arange(len(each) - 1), np.diff(each)) for each in starts])
    order = np.argsort(layer, kind="stable")
    return order, np.split(np.argsort(order, kind="stable"), np.cumsum([each[-1] for each in starts[:-1]], dtype=int))
