"""The derivative of the features' means in their coefficients in the logits, compiled.

With `F(node)` and `F(arc)` the features that an agent expects from there on, an arc's *advantage* is
`A = F(arc) - F(its node)`, and the derivative is

    H = sum over arcs of flow * A A'.

Nature's randomness adds to the variance of the features, but not to `H`. The outer products are never formed. A
backward pass finds `F`, and a forward pass carries the change of mass that each coefficient causes,

    d flow(arc) = flow(arc) A(arc) + policy(arc) d mass(its node),        H = sum of features * d flow,

so the work on each feature is linear in the number of transitions. Both passes take a *block* of features at once.
"""

from typing import NamedTuple

import numba
import numpy as np

from mcot_cvx.model.data import Array
from mcot_cvx.runtime import kernel
from mcot_cvx.spaces.trajectories.graph import Dynamics, Entries, Graph

_SLIGHT = 1e-40  # an arc with less of its group's mass is left out
_STRIDE = 16  # floats that a vectorised loop takes in one turn. Widths are multiples of it, to leave no remainder.
_BLOCK_FLOATS = 1_000_000  # of `F` on all steps and states, so that it stays in the cache

_inner = numba.njit(nogil=True, fastmath=True, error_model="numpy")


class _Block(NamedTuple):
    """Some features of one group, which numbers them in *slots*, from the one that ends last."""

    layer: int  # the group's first
    slots: Array  # per feature
    first: int  # slot
    widths: Array  # at each step up to the block's last, how many of its slots have not ended


@kernel
def covariance(
    graph: Graph,
    dynamics: Dynamics,
    features: Entries,
    policy: Array,
    flow: Array,
    weights: Array,
    totals_of: Array,
    count: int,
) -> Array:
    """Matrices that give `H` when each is added to its transpose, one for each number in `totals_of`.

    Each group counts by its entry of `weights`, and has a mass of 1 in `flow`.
    """
    steps = graph.steps
    places = (steps + 1) * dynamics.states
    width = _rounded_up(max(1, min(count, _BLOCK_FLOATS // places)))
    totals = np.zeros((totals_of.max() + 1, count, count))
    slots = np.full(count, -1)
    order = np.empty(count, np.int64)
    last_steps = np.empty(count, np.int64)
    expected = np.empty((places, width))
    by_state = np.empty((2, dynamics.states, width))
    by_arc = np.empty((0 if dynamics.is_chain else dynamics.widest, width))
    changes = np.empty((count, width))
    for g in np.flatnonzero(weights):
        size = _number_by_last_step(features, g * steps, steps, slots, order, last_steps)
        for first in range(0, size, width):
            beyond = min(first + width, size)
            # Only the lower triangle is needed, so the passes stop where the block's first slot ends.
            widths = np.empty(last_steps[first] + 1, np.uint64)
            live = beyond
            for t in range(len(widths)):
                while last_steps[live - 1] < t:
                    live -= 1
                widths[t] = _rounded_up(live - first)
            block = _Block(g * steps, slots, first, widths)
            changes[first:size, : widths[0]] = 0.0
            by_state[:, :, : widths[0]] = 0.0
            _expect(graph, dynamics, features, policy, flow, block, expected)
            if dynamics.is_chain:
                _carry_on_chain(graph, dynamics, features, policy, flow, block, expected, by_state, changes)
            else:
                _carry(graph, dynamics, features, policy, flow, block, expected, by_state, by_arc, changes)
            for a in range(first, size):
                for b in range(first, min(a + 1, beyond)):
                    share = 0.5 if a == b else 1.0
                    totals[totals_of[g], order[a], order[b]] += share * weights[g] * changes[a, b - first]
        for slot in range(size):
            slots[order[slot]] = -1
    return totals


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
def _expect(
    graph: Graph, dynamics: Dynamics, features: Entries, policy: Array, flow: Array, block: _Block, expected: Array
) -> None:
    """Row `step * states + state` of `expected` gets `F`. On a Chain, that includes the state's own features."""
    _, layers, fans, states, moves, tails = graph
    _, pointers, targets, probabilities, count, _, is_chain = dynamics
    starts, places, columns, values = features
    steps = len(block.widths)
    expected[steps * count : (steps + 1) * count, : block.widths[-1]] = 0.0
    for t in range(steps - 1, -1, -1):
        layer = block.layer + t
        width = block.widths[t]
        for node in range(layers[layer], layers[layer + 1]):
            _clear(expected, t * count + states[node], block.widths[max(t - 1, 0)])
        for entry in range(starts[layer], starts[layer + 1]):
            lane = block.slots[columns[entry]] - block.first
            place = places[entry]
            if not 0 <= lane < np.int64(width):
                continue
            if is_chain:
                expected[place - (block.layer - 1) * count, lane] += values[entry]
            else:
                expected[t * count + states[layers[layer] + tails[place]], lane] += policy[place] * values[entry]
        for node in range(layers[layer], layers[layer + 1]):
            row = t * count + states[node]
            for arc in range(fans[node], fans[node + 1]):
                if flow[arc] > _SLIGHT:
                    for entry in range(pointers[moves[arc]], pointers[moves[arc] + 1]):
                        chance = policy[arc] * probabilities[entry]
                        _add(expected, row, chance, expected, (t + 1) * count + targets[entry], width)


@_inner
def _carry(
    graph: Graph,
    dynamics: Dynamics,
    features: Entries,
    policy: Array,
    flow: Array,
    block: _Block,
    expected: Array,
    by_state: Array,
    by_arc: Array,
    changes: Array,
) -> None:
    """The forward pass. It adds the change of each feature's mean to its slot's row of `changes`."""
    _, layers, fans, states, moves, _ = graph
    _, pointers, targets, probabilities, count, _, _ = dynamics
    starts, places, columns, values = features
    for t in range(len(block.widths)):
        layer = block.layer + t
        width = block.widths[t]
        here = by_state[t % 2]
        ahead = by_state[1 - t % 2]
        first = np.int64(fans[layers[layer]])
        for arc in range(first, fans[layers[layer + 1]]):
            _clear(by_arc, arc - first, width)
        for entry in range(starts[layer], starts[layer + 1]):
            lane = block.slots[columns[entry]] - block.first
            if 0 <= lane < np.int64(width):
                by_arc[places[entry] - first, lane] += values[entry]
        for node in range(layers[layer], layers[layer + 1]):
            state = states[node]
            row = np.uint64(t * count + state)
            for arc in range(fans[node], fans[node + 1]):
                mass = flow[arc]
                if mass > _SLIGHT:
                    own = np.uint64(np.int64(arc) - first)
                    chance = policy[arc]
                    for entry in range(pointers[moves[arc]], pointers[moves[arc] + 1]):
                        _add(by_arc, own, probabilities[entry], expected, (t + 1) * count + targets[entry], width)
                    for k in range(width):
                        by_arc[own, k] = mass * (by_arc[own, k] - expected[row, k]) + chance * here[state, k]
                    for entry in range(pointers[moves[arc]], pointers[moves[arc] + 1]):
                        _add(ahead, targets[entry], probabilities[entry], by_arc, own, width)
            _clear(here, state, width)
        for entry in range(starts[layer], starts[layer + 1]):
            slot = block.slots[columns[entry]]
            if slot >= block.first and flow[places[entry]] > _SLIGHT:
                _add(changes, slot, values[entry], by_arc, places[entry] - first, width)


@_inner
def _carry_on_chain(
    graph: Graph,
    dynamics: Dynamics,
    features: Entries,
    policy: Array,
    flow: Array,
    block: _Block,
    expected: Array,
    by_state: Array,
    changes: Array,
) -> None:
    """As `_carry`. Where nature has no part the advantages along a path telescope, so no arc needs a row of its own:

    d mass(node) = mass(node) * (E[the features on the way there - F(start)] + F(node))

    The first of these two terms is what is carried.
    """
    _, layers, fans, states, moves, _ = graph
    starts, places, columns, values = features
    count = dynamics.states
    mass = np.zeros(count)
    for node in range(layers[block.layer], layers[block.layer + 1]):
        for arc in range(fans[node], fans[node + 1]):
            _add(by_state[0], states[node], -flow[arc], expected, states[node], block.widths[0])
    for t in range(len(block.widths)):
        layer = block.layer + t
        width = block.widths[t]
        here = by_state[t % 2]
        ahead = by_state[1 - t % 2]
        mass[:] = 0.0
        for node in range(layers[layer], layers[layer + 1]):
            for arc in range(fans[node], fans[node + 1]):
                if flow[arc] > _SLIGHT:
                    target = dynamics.targets[moves[arc]]
                    mass[target] += flow[arc]
                    _add(ahead, target, policy[arc], here, states[node], width)
            _clear(here, states[node], width)
        for entry in range(starts[layer], starts[layer + 1]):
            slot = block.slots[columns[entry]]
            state = places[entry] - layer * count
            if slot >= block.first and mass[state] > 0:
                _add(changes, slot, values[entry], ahead, state, width)
                _add(changes, slot, values[entry] * mass[state], expected, (t + 1) * count + state, width)
        for entry in range(starts[layer], starts[layer + 1]):
            lane = block.slots[columns[entry]] - block.first
            state = places[entry] - layer * count
            if 0 <= lane < np.int64(width):
                ahead[state, lane] += mass[state] * values[entry]


@numba.njit(inline="always")
def _rounded_up(width: int) -> int:
    return (width + _STRIDE - 1) // _STRIDE * _STRIDE


@_inner
def _clear(rows: Array, row: int, width: int) -> None:
    for k in range(width):
        rows[np.uint64(row), k] = 0.0


@_inner
def _add(totals: Array, row: int, factor: float, more: Array, other: int, width: int) -> None:
    for k in range(width):
        totals[np.uint64(row), k] += factor * more[np.uint64(other), k]
