"""The soft Bellman recursion and the forward pass for one group, compiled. See `lowering.graph` for the layout.

Each stage of a step is one flat loop over the layer, so that exponentials and logarithms run in vector registers.
"""

import math
from typing import NamedTuple

import numba
import numpy as np

from mcot_cvx.model.data import Array
from mcot_cvx.runtime import kernel
from mcot_cvx.spaces.process.lowering.features import Entries
from mcot_cvx.spaces.process.lowering.graph import LEAST_MASS, Graph, Nature
from mcot_cvx.spaces.table.dual.kernels import exp_of_negative

LARGEST_LOGIT = 1e280  # at which a cost is capped, so that all stays finite
_ODD_INVERSES = tuple(2 / k for k in range(21, 0, -2))  # of the series of 2 artanh
_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_LOG_2 = math.log(2)


class Logits(NamedTuple):
    """An arc's own logit is `log_reference - inverse * cost + coefficients · features`."""

    log_reference: Array
    cost: Array
    inverse: float
    coefficients: Array


@kernel
def sweep(
    graph: Graph, nature: Nature, features: Entries, mix: Array, logits: Logits, means: Array, kept: Array
) -> tuple[float, float]:
    """Returns the weighted log of the partition function and the expected cost.

    Each group adds its share of the means to its own row of `means`, or to the only row. Unless `kept` is empty it
    gets the policy.
    """
    ends = graph.fans[graph.layers[:: graph.blocks.shape[1]]]
    scratch = np.empty(0 if len(kept) else np.max(ends[1:] - ends[:-1]))
    by_state, by_arc = np.zeros((3, nature.states)), np.zeros(nature.states * nature.actions)
    log_partition, spent = 0.0, 0.0
    for g in range(len(mix)):
        policy = kept[ends[g] : ends[g + 1]] if len(kept) else scratch
        log_partition += _backward(graph, nature, features, g, mix[g], logits, policy, by_state)
        weight = mix[g].sum()
        if weight > 0:
            own = means[min(g, len(means) - 1)]
            spent += _forward(graph, nature, features, g, mix[g], weight, logits.cost, policy, own, by_state, by_arc)
    return log_partition, spent


@numba.njit(nogil=True, fastmath=True, error_model="numpy")
def _backward(
    graph: Graph, nature: Nature, features: Entries, g: int, mix: Array, logits: Logits, policy: Array, work: Array
) -> float:
    """Fill one group's policy, which counts from its first arc. Returns its weighted log of the partition function."""
    blocks, layers, fans, states, pairs, tails = graph
    pointers, targets, probabilities, _, _ = nature
    starts, arcs, columns, values = features
    log_reference, cost, inverse, coefficients = logits
    steps, most = blocks.shape[1], LARGEST_LOGIT / inverse
    ahead, tops, totals, origin = work[0], work[1], work[2], np.uint64(fans[layers[g * steps]])
    ahead[:] = 0.0
    lifted = 0.0  # what was taken off the logs to keep them small
    for t in range(steps - 1, -1, -1):
        layer, block = g * steps + t, blocks[g, t]
        node, count = np.uint64(layers[layer]), np.uint64(layers[layer + 1] - layers[layer])
        first, beyond = np.uint64(fans[node]), np.uint64(fans[node + count])
        for arc in range(first, beyond):
            row = block + pairs[arc]
            total = log_reference[arc] - inverse * min(cost[arc], most)
            for entry in range(pointers[row], pointers[row + np.uint64(1)]):
                total += probabilities[entry] * ahead[targets[entry]]
            policy[arc - origin] = total
        for entry in range(np.uint64(starts[layer]), np.uint64(starts[layer + 1])):
            policy[arcs[entry] - origin] += coefficients[columns[entry]] * values[entry]
        if beyond - first == 1:  # as for an agent that has yet to come, or has left
            lifted, policy[first - origin], ahead[states[node]] = lifted + policy[first - origin], 1.0, 0.0
            continue
        for i in range(count):
            tops[i], totals[i] = -2 * LARGEST_LOGIT, 0.0
        for arc in range(first, beyond):
            tops[tails[arc]] = max(tops[tails[arc]], policy[arc - origin])
        for arc in range(first, beyond):
            policy[arc - origin] -= tops[tails[arc]]
        for arc in range(first - origin, beyond - origin):
            policy[arc] = exp_of_negative(policy[arc])
        for arc in range(first, beyond):
            totals[tails[arc]] += policy[arc - origin]
        for i in range(count):
            tops[i], totals[i] = tops[i] + log_of_positive(totals[i]), 1 / totals[i]
        for arc in range(first, beyond):
            policy[arc - origin] *= totals[tails[arc]]
        highest = tops[0]
        for i in range(count):
            highest = max(highest, tops[i])
        for i in range(count):
            ahead[states[node + i]] = tops[i] - highest
        lifted += highest
    total = 0.0
    for state in states[layers[g * steps] : layers[g * steps + 1]]:
        total += mix[state] * (ahead[state] + lifted)
    return total


@numba.njit(nogil=True, fastmath=True, error_model="numpy")
def _forward(
    graph: Graph,
    nature: Nature,
    features: Entries,
    g: int,
    mix: Array,
    weight: float,
    cost: Array,
    policy: Array,
    means: Array,
    work: Array,
    flow: Array,
) -> float:
    blocks, layers, fans, states, pairs, tails = graph
    pointers, targets, probabilities, _, _ = nature
    starts, arcs, columns, values = features
    steps, spent = blocks.shape[1], 0.0
    by_state, by_node, origin = work[0], work[1], np.uint64(fans[layers[g * steps]])
    for state in range(len(mix)):
        by_state[state] = mix[state] / weight
    for t in range(steps):
        layer, block = g * steps + t, blocks[g, t]
        node, count = np.uint64(layers[layer]), np.uint64(layers[layer + 1] - layers[layer])
        first, beyond = np.uint64(fans[node]), np.uint64(fans[node + count])
        for i in range(count):
            mass, by_state[states[node + i]] = by_state[states[node + i]], 0.0
            by_node[i] = mass if mass > LEAST_MASS else 0.0
        for arc in range(first, beyond):
            row, share = block + pairs[arc], by_node[tails[arc]] * policy[arc - origin]
            flow[arc - first], spent = share, spent + share * cost[arc]
            for entry in range(pointers[row], pointers[row + np.uint64(1)]):
                by_state[targets[entry]] += share * probabilities[entry]
        column, total = np.uint32(0), 0.0
        for entry in range(np.uint64(starts[layer]), np.uint64(starts[layer + 1])):
            if columns[entry] != column:
                means[column] += weight * total
                column, total = columns[entry], 0.0
            total += flow[arcs[entry] - first] * values[entry]
        if total:
            means[column] += weight * total
    return weight * spent


@numba.njit(inline="always", fastmath=True, error_model="numpy")
def log_of_positive(x: float) -> float:
    """log(x) for a positive x. Unlike the library's, this series vectorises."""
    bits = np.float64(x).view(np.int64)
    power = (bits - _ROOT_HALF_BITS) >> 52
    rest = np.int64(bits - (power << 52)).view(np.float64)  # between the roots of 1/2 and of 2
    z = (rest - 1) / (rest + 1)
    s, c = z * z, _ODD_INVERSES
    high = ((((c[0] * s + c[1]) * s + c[2]) * s + c[3]) * s + c[4]) * s + c[5]
    return z * (((((high * s + c[6]) * s + c[7]) * s + c[8]) * s + c[9]) * s + c[10]) + np.int32(power) * _LOG_2
