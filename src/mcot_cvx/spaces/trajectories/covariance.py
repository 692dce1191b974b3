"""The derivative `H` of the features' means in their coefficients in the logits, compiled.

With `F(node)` and `F(arc)` the features that an agent expects from there on, an arc's *advantage* is
`A = F(arc) - F(its node)`, and

    H = sum over arcs of flow * A A'.

Nature's randomness adds to the variance of the features, but not to `H`. The outer products are never formed. On a
Process, a backward pass finds `A`, and a forward pass carries the change of mass that each coefficient causes:

    d flow(arc) = flow(arc) A(arc) + policy(arc) d mass(its node),        H = sum of features * d flow.

Where nature has no part, the advantages along a path telescope, and `H` is the covariance of the path's features given
its start. The backward pass alone then gives it, with no memory for each arc, which a dense Chain could not spare.
"""

from collections.abc import Callable, Sequence

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.core.typing import Context, Signature
from numba.extending import intrinsic

from mcot_cvx.model.data import Array
from mcot_cvx.runtime import kernel
from mcot_cvx.spaces.trajectories.graph import Dynamics, Entries, Graph

_SLIGHT = 1e-40  # an arc with less of its group's mass is left out
_LANES = 16  # features that are carried at once: two cache lines

_inner = numba.njit(nogil=True, fastmath=True, error_model="numpy")


@kernel
def process_covariance(
    graph: Graph,
    dynamics: Dynamics,
    features: Entries,
    policy: Array,
    flows: Array,
    weights: Array,
    totals_of: Array,
    count: int,
) -> Array:
    """Matrices that give `H` when each is added to its transpose, one for each number in `totals_of`.

    Each group counts by its entry of `weights`, and has a mass of 1 in `flows`.

    A group numbers its own features from the one that ends last, and takes `_LANES` of them at a time. The passes
    then need only go up to the step at which the first of those ends, and they give the lower triangle.
    """
    steps = graph.steps
    ends = graph.fans[graph.layers[::steps]]
    total = np.zeros((totals_of.max() + 1, count, count))
    widest = np.max(ends[1:] - ends[:-1])
    slots = np.full(count, -1)
    order = np.empty(count, np.int64)
    last_steps = np.empty(count, np.int64)
    half = _aligned(count)
    advantages = _aligned(widest)
    by_state = _aligned(dynamics.states)
    by_node = _aligned(dynamics.states)
    for g in np.flatnonzero(weights):
        size = _number_by_last_step(features, g * steps, steps, slots, order, last_steps)
        first = 0
        nodes = graph.layers[g * steps :]
        arcs = slice(ends[g], ends[g + 1])
        while first < steps and graph.fans[nodes[first + 1]] - ends[g] == nodes[first + 1] - nodes[0]:
            first += 1  # there is no choice yet
        for low in range(0, size, _LANES):
            if last_steps[low] < first:
                break
            span = (g, first, last_steps[low] + 1)
            state = (policy[arcs], flows[arcs], advantages, by_state, by_node)
            half[low:size] = 0.0
            _advantages(graph, dynamics, features, span, slots, low, state)
            _changes(graph, dynamics, features, span, slots, state, half)
            for a in range(low, size):
                for b in range(low, min(a + 1, low + _LANES)):
                    total[totals_of[g], order[a], order[b]] += weights[g] * half[a, b - low] * (0.5 if a == b else 1.0)
        for slot in range(size):
            slots[order[slot]] = -1
    return total


@_inner
def _aligned(rows: int) -> Array:
    """Zeros, of which no row straddles more cache lines than it must."""
    flat = np.zeros((rows + 1) * _LANES)
    skipped = -np.int64(flat.ctypes.data // 8) % 8
    return flat[skipped : skipped + rows * _LANES].reshape((np.int64(rows), _LANES))


@_inner
def _number_by_last_step(features: Entries, layer: int, steps: int, slots: Array, order: Array, last: Array) -> int:
    size = 0
    for t in range(steps - 1, -1, -1):
        for entry in range(np.uint64(features.layers[layer + t]), np.uint64(features.layers[layer + t + 1])):
            column = features.columns[entry]
            if slots[column] < 0:
                slots[column] = size
                order[size] = column
                last[size] = t
                size += 1
    return size


@_inner
def _advantages(
    graph: Graph,
    dynamics: Dynamics,
    features: Entries,
    span: tuple[int, int, int],
    slots: Array,
    low: int,
    state: tuple[Array, Array, Array, Array, Array],
) -> None:
    """For each arc, how much more of the features it expects from here on than its node does."""
    steps, layers, fans, states, moves, tails = graph
    _, pointers, targets, probabilities, _, _, _ = dynamics
    starts, arcs, columns, values = features
    g, first_step, beyond_step = span
    policy, flows, advantages, by_state, by_node = state
    origin = np.uint64(fans[layers[g * steps]])
    by_state[:] = 0.0
    for t in range(beyond_step - 1, first_step - 1, -1):
        layer = g * steps + t
        node = np.uint64(layers[layer])
        count = np.uint64(layers[layer + 1] - layers[layer])
        first = np.uint64(fans[node])
        beyond = np.uint64(fans[node + count])
        for arc in range(first, beyond):
            own = arc - origin
            if flows[own] > _SLIGHT:
                row = np.uint64(moves[arc])
                some = np.uint64(pointers[row])
                end = np.uint64(pointers[row + np.uint64(1)])
                _blend(advantages, own, probabilities[some], by_state, targets[some], 0.0, by_state, 0)
                for later in range(some + np.uint64(1), end):
                    _blend(advantages, own, probabilities[later], by_state, targets[later], 1.0, advantages, own)
        for entry in range(np.uint64(starts[layer]), np.uint64(starts[layer + 1])):
            lane = np.uint64(slots[columns[entry]] - low)
            if lane < _LANES:
                advantages[arcs[entry] - origin, lane] += values[entry]
        for i in range(count):
            _blend(by_node, i, 0.0, by_state, 0, 0.0, by_state, 0)
        for arc in range(first, beyond):
            own = arc - origin
            if flows[own] > _SLIGHT:
                _blend(by_node, tails[arc], policy[own], advantages, own, 1.0, by_node, tails[arc])
        for arc in range(first, beyond):
            _blend(advantages, arc - origin, 1.0, advantages, arc - origin, -1.0, by_node, tails[arc])
        for i in range(count):
            _blend(by_state, states[node + i], 1.0, by_node, i, 0.0, by_node, i)


@_inner
def _changes(
    graph: Graph,
    dynamics: Dynamics,
    features: Entries,
    span: tuple[int, int, int],
    slots: Array,
    state: tuple[Array, Array, Array, Array, Array],
    half: Array,
) -> None:
    """Turn the advantages into the change of each arc's mass, and add up the change of each feature in `half`."""
    steps, layers, fans, states, moves, tails = graph
    _, pointers, targets, probabilities, _, _, _ = dynamics
    starts, arcs, columns, values = features
    g, first_step, beyond_step = span
    policy, flows, changes, by_state, by_node = state
    origin = np.uint64(fans[layers[g * steps]])
    by_state[:] = 0.0
    for t in range(first_step, beyond_step):
        layer = g * steps + t
        node = np.uint64(layers[layer])
        count = np.uint64(layers[layer + 1] - layers[layer])
        for i in range(count):
            _blend(by_node, i, 1.0, by_state, states[node + i], 0.0, by_node, i)
            _blend(by_state, states[node + i], 0.0, by_node, i, 0.0, by_node, i)
        for arc in range(np.uint64(fans[node]), np.uint64(fans[node + count])):
            own = arc - origin
            if flows[own] > _SLIGHT:
                row = np.uint64(moves[arc])
                _blend(changes, own, flows[own], changes, own, policy[own], by_node, tails[arc])
                for entry in range(pointers[row], pointers[row + np.uint64(1)]):
                    _blend(by_state, targets[entry], probabilities[entry], changes, own, 1.0, by_state, targets[entry])
        for entry in range(np.uint64(starts[layer]), np.uint64(starts[layer + 1])):
            own = arcs[entry] - origin
            if flows[own] > _SLIGHT:
                _blend(half, slots[columns[entry]], values[entry], changes, own, 1.0, half, slots[columns[entry]])


@kernel
def chain_covariance(
    graph: Graph,
    dynamics: Dynamics,
    features: Entries,
    policy: Array,
    flows: Array,
    weights: Array,
    totals_of: Array,
    count: int,
) -> Array:
    """As `process_covariance`. Each term of a feature meets `F`, the expectation of all the terms after it, once."""
    steps, layers, fans, states, moves, _ = graph
    starts, places, columns, values = features
    targets = dynamics.targets
    total = np.zeros((totals_of.max() + 1, count, count))
    slots = np.full(count, -1)
    order = np.empty(count, np.int64)
    last_steps = np.empty(count, np.int64)
    mass = np.empty(dynamics.states)
    for g in np.flatnonzero(weights):
        size = _number_by_last_step(features, g * steps, steps, slots, order, last_steps)
        half = np.zeros((size, size))
        here = np.zeros((dynamics.states, size))
        ahead = np.zeros((dynamics.states, size))
        width = 0  # the slots with a term at this step or later. The others are still zero.
        for layer in range((g + 1) * steps - 1, g * steps - 1, -1):
            while width < size and g * steps + last_steps[width] >= layer:
                width += 1
            mass[:] = 0.0
            for arc in range(fans[layers[layer]], fans[layers[layer + 1]]):
                mass[targets[moves[arc]]] += flows[arc]
            for entry in range(starts[layer], starts[layer + 1]):
                state = places[entry] - layer * dynamics.states
                if mass[state] > _SLIGHT:
                    slot = slots[columns[entry]]
                    term = mass[state] * values[entry]
                    for k in range(width):
                        half[slot, k] += term * ahead[state, k]
                    half[slot, slot] += term * values[entry] / 2
                    ahead[state, slot] += values[entry]
            for node in range(layers[layer], layers[layer + 1]):
                origin = states[node]
                for k in range(width):
                    here[origin, k] = 0.0
                for arc in range(fans[node], fans[node + 1]):
                    if flows[arc] > _SLIGHT:
                        chance = policy[arc]
                        target = targets[moves[arc]]
                        for k in range(width):
                            here[origin, k] += chance * ahead[target, k]
            here, ahead = ahead, here
        for node in range(layers[g * steps], layers[g * steps + 1]):  # less the outer product of each start's means
            origin = states[node]
            share = flows[fans[node] : fans[node + 1]].sum()
            for a in range(size if share > _SLIGHT else 0):
                term = share * ahead[origin, a] / 2
                for k in range(size):
                    half[a, k] -= term * ahead[origin, k]
        for a in range(size):
            slots[order[a]] = -1
            for b in range(size):
                total[totals_of[g], order[a], order[b]] += weights[g] * half[a, b]
    return total


@intrinsic
def _blend(
    typing: Context,
    result: types.Array,
    place: types.Integer,
    a: types.Float,
    first: types.Array,
    i: types.Integer,
    b: types.Float,
    second: types.Array,
    j: types.Integer,
) -> tuple[Signature, Callable[..., None]]:
    """`result[place] = a * first[i] + b * second[j]`, for contiguous arrays of floats with `_LANES` columns.

    It is one vector instruction for LLVM. With Numba's own loops, which check for overlap and for remainders, the
    benchmark's processes take a third to a half longer.
    """
    signature = types.void(result, types.intp, types.float64, first, types.intp, types.float64, second, types.intp)
    vector = ir.VectorType(ir.DoubleType(), _LANES)
    fast = ["fast"]

    def generate(context: BaseContext, builder: ir.IRBuilder, _: Signature, arguments: Sequence[ir.Value]) -> None:
        def row(number: int) -> ir.Value:
            data = context.make_array(signature.args[number])(context, builder, arguments[number]).data
            return builder.gep(builder.bitcast(data, vector.as_pointer()), [arguments[number + 1]])

        def scaled(number: int) -> ir.Value:
            factor = builder.insert_element(vector(ir.Undefined), arguments[number], ir.IntType(32)(0))
            factors = builder.shuffle_vector(factor, factor, ir.VectorType(ir.IntType(32), _LANES)(None))
            return builder.fmul(factors, builder.load(row(number + 1), align=8), flags=fast)

        builder.store(builder.fadd(scaled(2), scaled(5), flags=fast), row(0), align=8)

    return signature, generate
