"""Compiled loops that put `Terms` on the arcs of a `Graph`, and that find the graph itself."""

import numba
import numpy as np

from mcot_cvx.model.data import Array
from mcot_cvx.runtime import exact_kernel
from mcot_cvx.spaces.process.lowering.graph import Graph, Nature
from mcot_cvx.spaces.process.lowering.terms import NEXT, Terms


@numba.njit(inline="always")
def _add_term(
    terms: Terms, k: int, g: int, nature: Nature, block: int, pairs: Array, span: tuple[int, int], total: Array
) -> None:
    """Add a term's expectation on the arcs in `span` to `total`, which counts from the first of them."""
    offset, support = np.uint64(terms.offsets[k] + g * terms.strides[k]), terms.supports[k]
    first, beyond = np.uint64(span[0]), np.uint64(span[1])
    if support < NEXT:
        for arc in range(first, beyond):
            total[arc - first] += terms.values[offset + terms.by_pair[np.uint64(support), pairs[arc]]]
        return
    for arc in range(first, beyond):
        row, mean, is_same = np.uint64(block + pairs[arc]), 0.0, True
        entry = nature.pointers[row]
        some = terms.values[offset + (nature.targets[entry] if support == NEXT else terms.by_transition[entry])]
        for entry in range(nature.pointers[row], nature.pointers[row + np.uint64(1)]):
            value = terms.values[offset + (nature.targets[entry] if support == NEXT else terms.by_transition[entry])]
            mean += nature.probabilities[entry] * value
            is_same &= value == some
        total[arc - first] += some if is_same else mean  # a constant must not pick up rounding


@exact_kernel
def explore(
    nature: Nature, blocks: Array, is_start: Array, barred: Terms, is_strict: bool, is_everywhere: bool
) -> tuple[Array, ...]:
    """The other fields of the `Graph` of all that can follow these starts, where no term of `barred` is positive.

    Unless `is_strict`, actions that can lead to a dead end are kept. A start with no arc has no node.
    With `is_everywhere`, every state at every step counts as a start.
    """
    pointers, targets, _, count, actions = nature
    groups, steps = blocks.shape
    # The memory beyond what is used is never touched.
    layers, fans = np.zeros(groups * steps + 1, np.uint32), np.empty(groups * steps * count + 1, np.uint32)
    states, pairs = np.empty(len(fans), np.uint32), np.empty(len(fans) * actions, np.uint32)
    tails = np.empty(len(pairs), np.uint32)
    found, ends = np.empty(steps * count * actions, np.uint32), np.zeros(steps + 1, np.int64)
    origins, is_open = np.empty(len(found), np.uint32), np.empty(len(found), np.bool_)
    is_reached, is_viable = np.empty((steps + 1, count), np.bool_), np.empty((steps + 1, count), np.bool_)
    bars, nodes, arcs = np.empty(count * actions), 0, 0
    for g in range(groups):
        is_reached[:], is_viable[:], is_viable[steps] = is_everywhere, False, True
        is_reached[0] |= is_start[g]
        for t in range(steps):  # what allowed actions can reach
            first = beyond = kept = ends[t]
            for state in range(count):
                if is_reached[t, state]:
                    for action in range(actions):
                        found[beyond], origins[beyond], bars[beyond - first] = state * actions + action, state, 0.0
                        beyond += 1
            for k in range(barred.steps[t], barred.steps[t + 1]):
                _add_term(barred, k, g, nature, blocks[g, t], found, (first, beyond), bars)
            for arc in range(first, beyond):
                if bars[arc - first] == 0:
                    found[kept], origins[kept], row = found[arc], origins[arc], blocks[g, t] + found[arc]
                    kept += 1
                    for entry in range(pointers[row], pointers[row + 1]):
                        is_reached[t + 1, targets[entry]] = True
            ends[t + 1] = kept
        is_whole = True
        for t in range(steps - 1, -1, -1):  # which of them are viable
            for arc in range(ends[t], ends[t + 1]):
                row, goes_on = blocks[g, t] + found[arc], True
                for entry in range(pointers[row], pointers[row + 1] if is_strict else pointers[row]):
                    goes_on &= is_viable[t + 1, targets[entry]]
                is_open[arc], is_whole = goes_on, is_whole and goes_on
                is_viable[t, origins[arc]] |= goes_on
        if not is_whole:
            is_reached[1:] = is_everywhere
        for t in range(steps):  # what the viable ones can reach
            last = -1
            for arc in range(ends[t], ends[t + 1]):
                if is_open[arc] and is_reached[t, origins[arc]]:
                    if origins[arc] != last:
                        last = origins[arc]
                        states[nodes], fans[nodes] = last, arcs
                        nodes += 1
                    pairs[arcs], row = found[arc], blocks[g, t] + found[arc]
                    tails[arcs] = nodes - 1 - layers[g * steps + t]
                    arcs += 1
                    for entry in range(pointers[row], pointers[row] if is_whole else pointers[row + 1]):
                        is_reached[t + 1, targets[entry]] = True
            layers[g * steps + t + 1] = nodes
    fans[nodes] = arcs
    return layers, fans[: nodes + 1].copy(), states[:nodes].copy(), pairs[:arcs].copy(), tails[:arcs].copy()


@exact_kernel
def summed(graph: Graph, nature: Nature, terms: Terms) -> Array:
    """On each arc, the expected sum of the terms of its step."""
    blocks, layers, fans, _, pairs, _ = graph
    total, steps = np.zeros(len(pairs)), blocks.shape[1]
    for g in range(len(blocks)):
        for t in range(steps):
            span = fans[layers[g * steps + t]], fans[layers[g * steps + t + 1]]
            for k in range(terms.steps[t], terms.steps[t + 1]):
                _add_term(terms, k, g, nature, blocks[g, t], pairs, span, total[span[0] :])
    return total


@exact_kernel
def centred(
    graph: Graph, nature: Nature, terms: Terms, shifts: tuple[Array, Array], weights: Array, sums: Array, room: int
) -> tuple[Array, Array, Array, Array]:
    """The entries of `Entries`, if there are at most `room`; otherwise only their pointers are right.

    The graph has a group for each weight, or one for all. `shifts` holds each term's family, and how far on each
    group's own features of each family are. In each layer, a feature that keeps one sign counts from its value
    nearest to zero. `sums` gets, per feature, the weighted sums of those values and their sizes, and of |rest| and
    rest² when each layer is spread evenly over its arcs.
    """
    blocks, layers, fans, _, pairs, _ = graph
    family, by_group = shifts
    steps, values, size = blocks.shape[1], np.zeros(nature.states * nature.actions), 0
    pointers, arcs = np.zeros(len(weights) * steps + 1, np.int64), np.empty(room, np.uint32)
    columns, rests = np.empty(room, np.uint32), np.empty(room)
    for g in range(len(weights)):
        own = g % len(blocks)
        for t in range(steps):
            span = fans[layers[own * steps + t]], fans[layers[own * steps + t + 1]]
            count = np.int64(span[1]) - np.int64(span[0])
            for k in range(terms.steps[t], terms.steps[t + 1]):
                _add_term(terms, k, g, nature, blocks[own, t], pairs, span, values)
                member = terms.members[k]
                if k + 1 < terms.steps[t + 1] and terms.members[k + 1] == member:
                    continue
                low, high, absolute, square = np.inf, -np.inf, 0.0, 0.0
                for i in range(count):
                    low, high = min(low, values[i]), max(high, values[i])
                base, column = min(max(0.0, low), high), member + by_group[family[k], g]
                base = base if np.isfinite(base) else 0.0
                for i in range(count):
                    rest, values[i] = values[i] - base, 0.0
                    if rest != 0:
                        if size < room:
                            arcs[size], columns[size], rests[size] = span[0] + i, column, rest
                        size, absolute, square = size + 1, absolute + abs(rest), square + rest * rest
                sums[0, column] += weights[g] * base
                sums[1, column] += weights[g] * abs(base)
                sums[2, column] += weights[g] * absolute / count
                sums[3, column] += weights[g] * square / count
            pointers[g * steps + t + 1] = size
    size = min(size, room)
    return pointers, arcs[:size].copy(), columns[:size].copy(), rests[:size].copy()
