"""The derivative of the means in the coefficients of the logits, compiled.

It is the sum over nodes of their mass × the covariance of their actions' advantages in the features. Nature's
randomness adds to the variance of the features, but not to this. A backward pass finds the advantages, and a
forward pass carries the change of mass that follows from them, so the work on each feature is linear in the horizon.
"""

import numba
import numpy as np

from mcot_cvx.model.data import Array
from mcot_cvx.runtime import kernel
from mcot_cvx.spaces.process.dual.lanes import LANES, blend
from mcot_cvx.spaces.process.lowering.features import Entries
from mcot_cvx.spaces.process.lowering.graph import Graph, Nature

_SLIGHT = 1e-40  # an arc with less of its group's mass is left out

_inner = numba.njit(nogil=True, fastmath=True, error_model="numpy")


@kernel
def covariance(
    graph: Graph,
    nature: Nature,
    features: Entries,
    policy: Array,
    flows: Array,
    weights: Array,
    places: Array,
    count: int,
) -> Array:
    """The sum of each group's covariance times its entry of `weights`, where `flows` has a mass of 1 for each.
    There is one sum for each number in `places`.

    A group numbers its own features from the one that ends last, and takes `LANES` of them at a time. The passes
    then need only go up to the step at which the first of those ends, and they give the lower triangle.
    """
    steps = graph.blocks.shape[1]
    ends, total = graph.fans[graph.layers[::steps]], np.zeros((places.max() + 1, count, count))
    widest, slots = np.max(ends[1:] - ends[:-1]), np.full(count, -1)
    order, last_steps, half = np.empty(count, np.int64), np.empty(count, np.int64), _aligned(count)
    advantages, by_state, by_node = _aligned(widest), _aligned(nature.states), _aligned(nature.states)
    for g in np.flatnonzero(weights):
        size = _number_by_last_step(features, g * steps, steps, slots, order, last_steps)
        first, nodes, arcs = 0, graph.layers[g * steps :], slice(ends[g], ends[g + 1])
        while first < steps and graph.fans[nodes[first + 1]] - ends[g] == nodes[first + 1] - nodes[0]:
            first += 1  # there is no choice yet
        for low in range(0, size, LANES):
            if last_steps[low] < first:
                break
            span, state = (g, first, last_steps[low] + 1), (policy[arcs], flows[arcs], advantages, by_state, by_node)
            half[low:size] = 0.0
            _advantages(graph, nature, features, span, slots, low, state)
            _changes(graph, nature, features, span, slots, state, half)
            for a in range(low, size):
                for b in range(low, min(a + 1, low + LANES)):
                    total[places[g], order[a], order[b]] += weights[g] * half[a, b - low] * (0.5 if a == b else 1.0)
        for slot in range(size):
            slots[order[slot]] = -1
    return total


@_inner
def _aligned(rows: int) -> Array:
    """Zeros, of which no row straddles more cache lines than it must."""
    flat = np.zeros((rows + 1) * LANES)
    skipped = -np.int64(flat.ctypes.data // 8) % 8
    return flat[skipped : skipped + rows * LANES].reshape((np.int64(rows), LANES))


@_inner
def _number_by_last_step(features: Entries, layer: int, steps: int, slots: Array, order: Array, last: Array) -> int:
    size = 0
    for t in range(steps - 1, -1, -1):
        for entry in range(np.uint64(features.layers[layer + t]), np.uint64(features.layers[layer + t + 1])):
            if slots[features.columns[entry]] < 0:
                slots[features.columns[entry]], order[size], last[size] = size, features.columns[entry], t
                size += 1
    return size


@_inner
def _advantages(
    graph: Graph,
    nature: Nature,
    features: Entries,
    span: tuple[int, int, int],
    slots: Array,
    low: int,
    state: tuple[Array, Array, Array, Array, Array],
) -> None:
    """For each arc, how much more of the features it expects from here on than its node does."""
    blocks, layers, fans, states, pairs, tails = graph
    pointers, targets, probabilities, _, _ = nature
    starts, arcs, columns, values = features
    (g, first_step, beyond_step), (policy, flows, advantages, by_state, by_node) = span, state
    steps = blocks.shape[1]
    origin = np.uint64(fans[layers[g * steps]])
    by_state[:] = 0.0
    for t in range(beyond_step - 1, first_step - 1, -1):
        layer, block = g * steps + t, blocks[g, t]
        node, count = np.uint64(layers[layer]), np.uint64(layers[layer + 1] - layers[layer])
        first, beyond = np.uint64(fans[node]), np.uint64(fans[node + count])
        for arc in range(first, beyond):
            own = arc - origin
            if flows[own] > _SLIGHT:
                row = block + pairs[arc]
                some, end = np.uint64(pointers[row]), np.uint64(pointers[row + np.uint64(1)])
                blend(advantages, own, probabilities[some], by_state, targets[some], 0.0, by_state, 0)
                for later in range(some + np.uint64(1), end):
                    blend(advantages, own, probabilities[later], by_state, targets[later], 1.0, advantages, own)
        for entry in range(np.uint64(starts[layer]), np.uint64(starts[layer + 1])):
            lane = np.uint64(slots[columns[entry]] - low)
            if lane < LANES:
                advantages[arcs[entry] - origin, lane] += values[entry]
        for i in range(count):
            blend(by_node, i, 0.0, by_state, 0, 0.0, by_state, 0)
        for arc in range(first, beyond):
            own = arc - origin
            if flows[own] > _SLIGHT:
                blend(by_node, tails[arc], policy[own], advantages, own, 1.0, by_node, tails[arc])
        for arc in range(first, beyond):
            blend(advantages, arc - origin, 1.0, advantages, arc - origin, -1.0, by_node, tails[arc])
        for i in range(count):
            blend(by_state, states[node + i], 1.0, by_node, i, 0.0, by_node, i)


@_inner
def _changes(
    graph: Graph,
    nature: Nature,
    features: Entries,
    span: tuple[int, int, int],
    slots: Array,
    state: tuple[Array, Array, Array, Array, Array],
    half: Array,
) -> None:
    """Turn the advantages into the change of each arc's mass, and add up the change of each feature in `half`."""
    blocks, layers, fans, states, pairs, tails = graph
    pointers, targets, probabilities, _, _ = nature
    starts, arcs, columns, values = features
    (g, first_step, beyond_step), (policy, flows, changes, by_state, by_node) = span, state
    steps = blocks.shape[1]
    origin = np.uint64(fans[layers[g * steps]])
    by_state[:] = 0.0
    for t in range(first_step, beyond_step):
        layer, block = g * steps + t, blocks[g, t]
        node, count = np.uint64(layers[layer]), np.uint64(layers[layer + 1] - layers[layer])
        for i in range(count):
            blend(by_node, i, 1.0, by_state, states[node + i], 0.0, by_node, i)
            blend(by_state, states[node + i], 0.0, by_node, i, 0.0, by_node, i)
        for arc in range(np.uint64(fans[node]), np.uint64(fans[node + count])):
            own = arc - origin
            if flows[own] > _SLIGHT:
                row = block + pairs[arc]
                blend(changes, own, flows[own], changes, own, policy[own], by_node, tails[arc])
                for entry in range(pointers[row], pointers[row + np.uint64(1)]):
                    blend(by_state, targets[entry], probabilities[entry], changes, own, 1.0, by_state, targets[entry])
        for entry in range(np.uint64(starts[layer]), np.uint64(starts[layer + 1])):
            own = arcs[entry] - origin
            if flows[own] > _SLIGHT:
                blend(half, slots[columns[entry]], values[entry], changes, own, 1.0, half, slots[columns[entry]])
