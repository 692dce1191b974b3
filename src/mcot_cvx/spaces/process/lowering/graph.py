"""The graph of a Process, and the compiled sweeps over it that need no coefficients.

Each group of rows has a *layer* for each step, whose *nodes* are the states that the group can be in. A node's
*arcs* are its viable actions. Nodes and arcs are numbered by group, step, state and action. Where an arc leads is
not stored with it, since all groups share nature's matrices. Indices are unsigned, which spares Numba its test for
negative ones.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from mcot_cvx.model.data import Array
from mcot_cvx.runtime import exact_kernel

LEAST_MASS = 1e-150  # less is dropped, so that no product with a probability becomes subnormal

_LARGEST = float(np.finfo(float).max)
_ROUNDING = 2e-15  # relative: costs to go that are this close are a tie


class Nature(NamedTuple):
    """`ProcessTable.transitions`, as the three arrays of a CSR matrix."""

    pointers: Array
    targets: Array
    probabilities: Array
    states: int
    actions: int

    def matrix(self) -> sparse.csr_array:
        parts = (self.probabilities, self.targets.astype(np.int64), self.pointers.astype(np.int64))
        return sparse.csr_array(parts, shape=(len(self.pointers) - 1, self.states))


class Graph(NamedTuple):
    blocks: Array  # (groups, steps): an arc's row in `Nature` is its layer's block plus its pair
    layers: Array  # the first node of each layer, and then the number of nodes
    fans: Array  # the first arc of each node, and then the number of arcs
    states: Array  # per node
    pairs: Array  # per arc
    tails: Array  # per arc: the node that it leaves, counted from the first of its layer

    def arc_layers(self) -> Array:
        return np.repeat(np.arange(self.blocks.size), np.diff(self.fans[self.layers]))

    def arc_rows(self) -> Array:
        """Each arc's row in `Nature`."""
        return (self.blocks.ravel()[self.arc_layers()] + self.pairs).astype(np.int64)

    def group_arcs(self) -> Array:
        """The first arc of each group, and then the number of arcs."""
        return self.fans[self.layers[:: self.blocks.shape[1]]].astype(np.int64)

    def nodes_at(self, step: int | Array, groups: Array, states: Array) -> Array:
        """The node of each group and state at a step, or -1."""
        layers = groups * self.blocks.shape[1] + step
        low, high = self.layers[layers].astype(np.int64), self.layers[layers + 1].astype(np.int64)
        return _search(self.states, low, high, states.astype(np.int64))

    def find(self, other: "Graph", parents: Array, pairs: int) -> Array:
        """The numbers here of the arcs of a part of this graph, whose groups lie within `parents`."""
        steps = self.blocks.shape[1]
        group, step = np.divmod(other.arc_layers(), steps)
        return np.searchsorted(
            self.arc_layers() * pairs + self.pairs, (parents[group] * steps + step) * pairs + other.pairs
        )


@exact_kernel
def _search(values: Array, low: Array, high: Array, wanted: Array) -> Array:
    """Where each wanted value stands in its own sorted range of `values`, or -1."""
    found = np.full(len(wanted), -1)
    for i in range(len(wanted)):
        first, beyond = low[i], high[i]
        while first < beyond:
            middle = (first + beyond) // 2
            first, beyond = (middle + 1, beyond) if values[middle] < wanted[i] else (first, middle)
        if first < high[i] and values[first] == wanted[i]:
            found[i] = first
    return found


@exact_kernel
def normalise(fans: Array, logs: Array) -> None:
    """Shift the logs of each node's weights, so that the weights sum to 1."""
    for node in range(len(fans) - 1):
        top, total = -np.inf, 0.0
        for arc in range(fans[node], fans[node + 1]):
            top = max(top, logs[arc])
        for arc in range(fans[node], fans[node + 1]):
            logs[arc] -= top
            total += np.exp(logs[arc]) if logs[arc] < 0 else 1.0
        total = np.log(total)
        for arc in range(fans[node], fans[node + 1]):
            logs[arc] -= total


@exact_kernel
def reduce(graph: Graph, nature: Nature, values: Array) -> Array:
    """Bellman's recursion. Returns the least expected sum of `values` from each start, shaped (groups, states).

    Each value becomes the arc's advantage: what it adds to the least from its node. Numbers of one sign count from
    the one nearest to zero in their layer, so that a constant costs no digits, and sums stop at the largest float.
    """
    blocks, layers, fans, states, pairs, _ = graph
    pointers, targets, probabilities, count, _ = nature
    groups, steps = blocks.shape
    least, here, ahead = np.zeros((groups, count)), np.zeros(count), np.zeros(count)
    for g in range(groups):
        ahead[:] = 0.0
        fixed = 0.0
        for t in range(steps - 1, -1, -1):
            first, beyond, block = layers[g * steps + t], layers[g * steps + t + 1], blocks[g, t]
            low, high = np.inf, -np.inf
            for arc in range(fans[first], fans[beyond]):
                low, high = min(low, values[arc]), max(high, values[arc])
            base, low, high = min(max(0.0, low), high), np.inf, -np.inf
            for node in range(first, beyond):
                best = np.inf
                for arc in range(fans[node], fans[node + 1]):
                    row, total = block + pairs[arc], values[arc] - base
                    for entry in range(pointers[row], pointers[row + 1]):
                        total += probabilities[entry] * ahead[targets[entry]]
                    values[arc] = min(total, _LARGEST)
                    best = min(best, values[arc])
                for arc in range(fans[node], fans[node + 1]):
                    extra = values[arc] - best
                    values[arc] = extra if extra > _ROUNDING * abs(best) else 0.0
                here[states[node]], low, high = best, min(low, best), max(high, best)
            shared = min(max(0.0, low), high)
            for node in range(first, beyond):
                ahead[states[node]] = here[states[node]] - shared
            fixed += base + shared
        for node in range(layers[g * steps], layers[g * steps + 1]):
            least[g, states[node]] = ahead[states[node]] + fixed
    return least


@exact_kernel
def flows(graph: Graph, nature: Nature, mix: Array, policy: Array) -> Array:
    """The mass on each arc, from `mix` on (groups, states) at the first step."""
    blocks, layers, fans, states, pairs, _ = graph
    pointers, targets, probabilities, count, _ = nature
    groups, steps = blocks.shape
    result, here, ahead = np.zeros(len(pairs)), np.zeros(count), np.zeros(count)
    for g in range(groups):
        here[:] = mix[g]
        for t in range(steps if here.any() else 0):
            for node in range(layers[g * steps + t], layers[g * steps + t + 1]):
                mass, here[states[node]] = here[states[node]] if here[states[node]] > LEAST_MASS else 0.0, 0.0
                for arc in range(fans[node], fans[node + 1]):
                    row, result[arc] = blocks[g, t] + pairs[arc], mass * policy[arc]
                    for entry in range(pointers[row], pointers[row + 1]):
                        ahead[targets[entry]] += result[arc] * probabilities[entry]
            here, ahead = ahead, here
    return result
