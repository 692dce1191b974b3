"""The graph of what agents can do, and the compiled recursions over it that need no multipliers.

In a state an agent picks a *move*, and nature draws the next state. On a Process a move is an action. On a Chain it
is one of the declared transitions, which leaves nature no choice.

Each group of rows has a *layer* for each step, whose *nodes* are the states that the group can be in. A node's *arcs*
are its viable moves. Nodes and arcs are numbered by group, step, state and move. Where an arc leads is not stored with
it, since all groups share the `Dynamics`. Indices are unsigned, which spares Numba its test for negative ones.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from mcot_cvx.model.data import Array
from mcot_cvx.runtime import exact_kernel

LEAST_MASS = 1e-150  # less is dropped, so that no product with a probability becomes subnormal
LARGEST = float(np.finfo(float).max)

_ROUNDING = 2e-15  # relative: costs to go that are this close are a tie


class Dynamics(NamedTuple):
    """All declared moves, in *blocks* of which one applies at a step, and nature's answers as a CSR matrix."""

    fans: Array  # the first move of each state of each block, and then the number of moves
    pointers: Array  # of moves × next states
    targets: Array
    probabilities: Array
    states: int
    widest: int  # the most moves in a block
    is_chain: bool  # then each move has one target, and the same number as its entry

    def matrix(self) -> sparse.csr_array:
        parts = (self.probabilities, self.targets.astype(np.int64), self.pointers.astype(np.int64))
        return sparse.csr_array(parts, shape=(len(self.pointers) - 1, self.states))


class Graph(NamedTuple):
    steps: int
    layers: Array  # the first node of each layer, and then the number of nodes
    fans: Array  # the first arc of each node, and then the number of arcs
    states: Array  # per node
    moves: Array  # per arc
    tails: Array  # per arc: the node that it leaves, counted from the first of its layer

    def layer_arcs(self) -> Array:
        """The first arc of each layer, and then the number of arcs."""
        return self.fans[self.layers].astype(np.int64)

    def group_arcs(self) -> Array:
        """The first arc of each group, and then the number of arcs."""
        return self.fans[self.layers[:: self.steps]].astype(np.int64)

    def arc_layers(self) -> Array:
        return np.repeat(np.arange(len(self.layers) - 1), np.diff(self.layer_arcs()))

    def nodes_at(self, step: int | Array, groups: Array, states: Array) -> Array:
        """The node of each group and state at a step, or -1."""
        layers = groups * self.steps + step
        first = self.layers[layers].astype(np.int64)
        beyond = self.layers[layers + 1].astype(np.int64)
        return _search(self.states, first, beyond, states.astype(np.int64))

    def find(self, part: "Graph", parents: Array) -> Array:
        """The numbers here of the arcs of a part of this graph. Each of its groups lies within one of `parents`."""
        group, step = np.divmod(part.arc_layers(), self.steps)
        layers = parents[group] * self.steps + step
        ends = self.layer_arcs()
        return _search(self.moves, ends[layers], ends[layers + 1], part.moves.astype(np.int64))


class Entries(NamedTuple):
    """The features, as a places × features matrix in coordinate form, layer by layer.

    On a Process a *place* is an arc. On a Chain it is a state that a layer reaches, numbered `layer * states + state`,
    so that a dense chain holds a feature once for each state, and not for each transition.
    """

    layers: Array  # the first entry of each layer, and then the number of entries
    places: Array
    columns: Array
    values: Array


def place_count(graph: Graph, dynamics: Dynamics) -> int:
    if dynamics.is_chain:
        return (len(graph.layers) - 1) * dynamics.states
    return len(graph.moves)


def arc_places(graph: Graph, dynamics: Dynamics) -> Array:
    """The place of each arc's features."""
    if dynamics.is_chain:
        return graph.arc_layers() * dynamics.states + dynamics.targets[graph.moves]
    return np.arange(len(graph.moves))


def feature_sums(graph: Graph, dynamics: Dynamics, entries: Entries, flow: Array, features: int) -> Array:
    """The sum of each feature under this mass on the arcs."""
    mass = np.bincount(arc_places(graph, dynamics), flow, place_count(graph, dynamics))
    return np.bincount(entries.columns, entries.values * mass[entries.places], features)


@exact_kernel
def _search(values: Array, firsts: Array, beyonds: Array, wanted: Array) -> Array:
    """Where each wanted value stands in its own sorted range of `values`, or -1."""
    found = np.full(len(wanted), -1)
    for i in range(len(wanted)):
        low = firsts[i]
        high = beyonds[i]
        while low < high:
            middle = (low + high) // 2
            if values[middle] < wanted[i]:
                low = middle + 1
            else:
                high = middle
        if low < beyonds[i] and values[low] == wanted[i]:
            found[i] = low
    return found


def normalised(graph: Graph, dynamics: Dynamics, log_weights: Array) -> Array:
    """The log of each arc's reference probability `q`, given its node.

    On a Process, `q` is the weight `w` scaled to sum to 1 at each node. On a Chain it is the whole paths from a start
    that must sum to 1. That law is Markov too, by Doob's transform:

        q_t(s' | s) = w_t(s, s') h_t+1(s') / h_t(s),        h_t(s) = sum_s' w_t(s, s') h_t+1(s')

    where `-log h` follows the soft Bellman recursion. From here on, a Chain is a Process.
    """
    if not dynamics.is_chain:  # nothing that lies ahead counts
        dynamics = dynamics._replace(probabilities=np.zeros_like(dynamics.probabilities))
    values = -log_weights
    bellman(graph, dynamics, values, True)
    return np.negative(values, out=values)


@exact_kernel
def bellman(graph: Graph, dynamics: Dynamics, values: Array, is_soft: bool) -> Array:
    """Bellman's recursion. Returns `V` at the first step, shaped (groups, states), and makes each value `Q - V`:

        Q(arc) = value(arc) + E[V(next node)],      V(node) = min Q,  or if `is_soft`, -log sum exp(-Q)

    Numbers of one sign count from the one nearest to zero in their layer, so that a constant costs no digits, and
    sums stop at the largest float.
    """
    steps, layers, fans, states, moves, _ = graph
    _, pointers, targets, probabilities, count, _, _ = dynamics
    least = np.zeros(((len(layers) - 1) // steps, count))
    here = np.zeros(count)
    ahead = np.zeros(count)
    for g in range(len(least)):
        ahead[:] = 0.0
        fixed = 0.0
        for layer in range((g + 1) * steps - 1, g * steps - 1, -1):
            first = layers[layer]
            beyond = layers[layer + 1]
            low = np.inf
            high = -np.inf
            for arc in range(fans[first], fans[beyond]):
                low = min(low, values[arc])
                high = max(high, values[arc])
            base = min(max(0.0, low), high)
            low = np.inf
            high = -np.inf
            for node in range(first, beyond):
                best = np.inf
                for arc in range(fans[node], fans[node + 1]):
                    total = values[arc] - base
                    for entry in range(pointers[moves[arc]], pointers[moves[arc] + 1]):
                        total += probabilities[entry] * ahead[targets[entry]]
                    values[arc] = min(total, LARGEST)
                    best = min(best, values[arc])
                tie = 0.0 if is_soft else _ROUNDING * abs(best)
                for arc in range(fans[node], fans[node + 1]):
                    extra = values[arc] - best
                    values[arc] = extra if extra > tie else 0.0
                if is_soft:
                    total = 0.0
                    for arc in range(fans[node], fans[node + 1]):
                        total += np.exp(-values[arc]) if values[arc] else 1.0
                    log_total = np.log(total)
                    best -= log_total
                    for arc in range(fans[node], fans[node + 1]):
                        values[arc] += log_total
                here[states[node]] = best
                low = min(low, best)
                high = max(high, best)
            shared = min(max(0.0, low), high)
            for node in range(first, beyond):
                ahead[states[node]] = here[states[node]] - shared
            fixed += base + shared
        for node in range(layers[g * steps], layers[g * steps + 1]):
            least[g, states[node]] = ahead[states[node]] + fixed
    return least


@exact_kernel
def flows(graph: Graph, dynamics: Dynamics, mix: Array, policy: Array) -> Array:
    """The mass on each arc, from `mix` on (groups, states) at the first step."""
    steps, layers, fans, states, moves, _ = graph
    _, pointers, targets, probabilities, count, _, _ = dynamics
    flow = np.zeros(len(moves))
    arriving = np.zeros(count)
    for g in range(len(mix)):
        if not mix[g].any():
            continue
        for state in range(count):
            arriving[state] = mix[g, state]
        for layer in range(g * steps, (g + 1) * steps):
            for node in range(layers[layer], layers[layer + 1]):
                mass = arriving[states[node]]
                arriving[states[node]] = 0.0
                if mass > LEAST_MASS:
                    for arc in range(fans[node], fans[node + 1]):
                        flow[arc] = mass * policy[arc]
            for arc in range(fans[layers[layer]], fans[layers[layer + 1]]):
                for entry in range(pointers[moves[arc]], pointers[moves[arc] + 1]):
                    arriving[targets[entry]] += flow[arc] * probabilities[entry]
    return flow
