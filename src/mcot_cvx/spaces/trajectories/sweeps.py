"""The soft Bellman recursion and the forward pass, compiled. See `graph` for the layout.

With `logit = log q - (cost + coefficients · features) / epsilon` on each arc, the backward pass is

    L(arc) = logit(arc) + E[L(next node)],      L(node) = log sum exp L(arc),      policy = exp(L(arc) - L(node)).

On a Chain this is `g_{i-1} = P_i (exp(L_i) g_i)` of Le Corre, Bušić and Meyn, in logs. The forward pass carries the
mass from the starts, and adds up the cost and the features. So that exponentials and logarithms run in vector
registers, the inner loops run over a layer's arcs in `sweep`, and over the groups of a `Bundle` in `sweep_bundle`.
"""

import math
from typing import NamedTuple

import numba
import numpy as np

from mcot_cvx.model.data import Array
from mcot_cvx.runtime import kernel
from mcot_cvx.spaces.table.dual.kernels import exp_of_negative
from mcot_cvx.spaces.trajectories.graph import LEAST_MASS, Dynamics, Entries, Graph

_LARGEST_LOGIT = 1e280  # at which a cost is capped, so that all stays finite
_ODD_INVERSES = tuple(2 / k for k in range(21, 0, -2))  # of the series of 2 artanh
_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_LOG_2 = math.log(2)

_inner = numba.njit(nogil=True, fastmath=True, error_model="numpy")


class Logits(NamedTuple):
    """An arc's own logit is `log_reference - inverse * cost + coefficients · features`."""

    log_reference: Array
    cost: Array
    inverse: float
    coefficients: Array


@kernel
def sweep(
    graph: Graph, dynamics: Dynamics, features: Entries, mix: Array, logits: Logits, means: Array, kept: Array
) -> tuple[float, float]:
    """Returns the weighted log of the partition function and the expected cost.

    Each group adds its share of the means to its own row of `means`, or to the only row. Unless `kept` is empty it
    gets the policy.
    """
    ends = graph.fans[graph.layers[:: graph.steps]]
    scratch = np.empty(0 if len(kept) else np.max(ends[1:] - ends[:-1]))
    by_state = np.zeros((3, dynamics.states))
    by_arc = np.zeros(dynamics.widest)
    log_partition = spent = 0.0
    for g in range(len(mix)):
        policy = kept[ends[g] : ends[g + 1]] if len(kept) else scratch
        log_partition += _backward(graph, dynamics, features, g, mix[g], logits, policy, by_state)
        own = means[min(g, len(means) - 1)]
        spent += _forward(graph, dynamics, features, g, mix[g], logits.cost, policy, own, by_state, by_arc)
    return log_partition, spent


@_inner
def _backward(
    graph: Graph, dynamics: Dynamics, features: Entries, g: int, mix: Array, logits: Logits, policy: Array, work: Array
) -> float:
    """Fill one group's policy, which counts from its first arc. Returns its weighted log of the partition function."""
    steps, layers, fans, states, moves, tails = graph
    _, pointers, targets, probabilities, size, _, is_chain = dynamics
    starts, places, columns, values = features
    log_reference, cost, inverse, coefficients = logits
    most = _LARGEST_LOGIT / inverse
    origin = np.uint64(fans[layers[g * steps]])
    ahead = work[0]
    tops = work[1]
    totals = work[2]
    ahead[:] = 0.0
    lifted = 0.0  # what was taken off the logs to keep them small
    for layer in range((g + 1) * steps - 1, g * steps - 1, -1):
        node = np.uint64(layers[layer])
        count = np.uint64(layers[layer + 1] - layers[layer])
        first = np.uint64(fans[node])
        beyond = np.uint64(fans[node + count])
        if is_chain:
            for entry in range(np.uint64(starts[layer]), np.uint64(starts[layer + 1])):
                ahead[places[entry] - np.uint64(layer * size)] += coefficients[columns[entry]] * values[entry]
        for arc in range(first, beyond):
            move = np.uint64(moves[arc])
            total = log_reference[arc] - inverse * min(cost[arc], most)
            for entry in range(pointers[move], pointers[move + np.uint64(1)]):
                total += probabilities[entry] * ahead[targets[entry]]
            policy[arc - origin] = total
        if not is_chain:
            for entry in range(np.uint64(starts[layer]), np.uint64(starts[layer + 1])):
                policy[places[entry] - origin] += coefficients[columns[entry]] * values[entry]
        if beyond - first == 1:  # as for an agent that has yet to come, or has left
            lifted += policy[first - origin]
            policy[first - origin] = 1.0
            ahead[states[node]] = 0.0
            continue
        for i in range(count):
            tops[i] = -2 * _LARGEST_LOGIT
            totals[i] = 0.0
        for arc in range(first, beyond):
            tops[tails[arc]] = max(tops[tails[arc]], policy[arc - origin])
        for arc in range(first, beyond):
            policy[arc - origin] -= tops[tails[arc]]
        for arc in range(first - origin, beyond - origin):
            policy[arc] = exp_of_negative(policy[arc])
        for arc in range(first, beyond):
            totals[tails[arc]] += policy[arc - origin]
        for i in range(count):
            tops[i] += _log_of_positive(totals[i])
            totals[i] = 1 / totals[i]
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


@_inner
def _forward(
    graph: Graph,
    dynamics: Dynamics,
    features: Entries,
    g: int,
    mix: Array,
    cost: Array,
    policy: Array,
    means: Array,
    work: Array,
    flow: Array,
) -> float:
    """Add one group's share to `means`. Returns its weighted cost."""
    steps, layers, fans, states, moves, tails = graph
    _, pointers, targets, probabilities, size, _, is_chain = dynamics
    starts, places, columns, values = features
    weight = mix.sum()
    if not weight > 0:
        return 0.0
    origin = np.uint64(fans[layers[g * steps]])
    by_state = work[0]
    by_node = work[1]
    by_place = by_state if is_chain else flow
    for state in range(size):
        by_state[state] = mix[state] / weight
    spent = 0.0
    for layer in range(g * steps, (g + 1) * steps):
        node = np.uint64(layers[layer])
        count = np.uint64(layers[layer + 1] - layers[layer])
        first = np.uint64(fans[node])
        for i in range(count):
            mass = by_state[states[node + i]]
            by_state[states[node + i]] = 0.0
            by_node[i] = mass if mass > LEAST_MASS else 0.0
        for arc in range(first, np.uint64(fans[node + count])):
            move = np.uint64(moves[arc])
            share = by_node[tails[arc]] * policy[arc - origin]
            flow[arc - first] = share
            spent += share * cost[arc]
            for entry in range(pointers[move], pointers[move + np.uint64(1)]):
                by_state[targets[entry]] += share * probabilities[entry]
        first_place = np.uint64(layer * size) if is_chain else first
        column = np.uint32(0)
        total = 0.0
        for entry in range(np.uint64(starts[layer]), np.uint64(starts[layer + 1])):
            if columns[entry] != column:
                means[column] += weight * total
                column = columns[entry]
                total = 0.0
            total += by_place[places[entry] - first_place] * values[entry]
        if total:
            means[column] += weight * total
    return weight * spent


@kernel
def sweep_bundle(
    graph: Graph, dynamics: Dynamics, features: Entries, mix: Array, logits: Logits, means: Array
) -> tuple[float, float]:
    """As `sweep`, where `means` has a row for each group."""
    steps, layers, fans, states, moves, _ = graph
    _, pointers, targets, probabilities, size, _, is_chain = dynamics
    starts, places, columns, values = features
    log_reference, cost, inverse, coefficients = logits
    groups = len(mix)
    most = _LARGEST_LOGIT / inverse
    is_shared = cost.shape[1] == 1
    policy = np.empty((len(moves), groups))
    ahead = np.zeros((size, groups))
    top = np.empty(groups)
    total = np.empty(groups)
    lifted = np.zeros(groups)
    for t in range(steps - 1, -1, -1):
        if is_chain:
            _add_scores(features, t, coefficients, ahead, t * size)
        for arc in range(fans[layers[t]], fans[layers[t + 1]]):
            base = log_reference[arc]
            if is_shared:
                base -= inverse * min(cost[arc, 0], most)
                for g in range(groups):
                    policy[arc, g] = base
            else:
                for g in range(groups):
                    policy[arc, g] = base - inverse * min(cost[arc, g], most)
            for entry in range(pointers[moves[arc]], pointers[moves[arc] + 1]):
                probability = probabilities[entry]
                target = targets[entry]
                for g in range(groups):
                    policy[arc, g] += probability * ahead[target, g]
        if not is_chain:
            _add_scores(features, t, coefficients, policy, 0)
        for node in range(layers[t], layers[t + 1]):
            state = states[node]
            for g in range(groups):
                top[g] = -2 * _LARGEST_LOGIT
                total[g] = 0.0
            for arc in range(fans[node], fans[node + 1]):
                for g in range(groups):
                    top[g] = max(top[g], policy[arc, g])
            for arc in range(fans[node], fans[node + 1]):
                for g in range(groups):
                    policy[arc, g] = exp_of_negative(policy[arc, g] - top[g])
                    total[g] += policy[arc, g]
            for g in range(groups):
                ahead[state, g] = top[g] + _log_of_positive(total[g])
                total[g] = 1 / total[g]
            for arc in range(fans[node], fans[node + 1]):
                for g in range(groups):
                    policy[arc, g] *= total[g]
        for g in range(groups):
            top[g] = ahead[states[layers[t]], g]
            lifted[g] += top[g]
        for state in states[layers[t] : layers[t + 1]]:
            for g in range(groups):
                ahead[state, g] -= top[g]

    weights = mix.sum(axis=1)
    here = np.zeros((size, groups))
    log_partition = 0.0
    for state in states[: layers[1]]:
        for g in range(groups):
            log_partition += mix[g, state] * (ahead[state, g] + lifted[g])
            here[state, g] = mix[g, state] / weights[g] if weights[g] > 0 else 0.0
    spent = np.zeros(groups)
    by_feature = np.zeros((len(coefficients), groups))
    ahead[:] = 0.0
    for t in range(steps):  # `policy` becomes the flow
        for node in range(layers[t], layers[t + 1]):
            state = states[node]
            for g in range(groups):
                top[g] = here[state, g] if here[state, g] > LEAST_MASS else 0.0
                here[state, g] = 0.0
            for arc in range(fans[node], fans[node + 1]):
                paid = cost[arc, 0]
                for g in range(groups):
                    policy[arc, g] *= top[g]
                    spent[g] += policy[arc, g] * (paid if is_shared else cost[arc, g])
                for entry in range(pointers[moves[arc]], pointers[moves[arc] + 1]):
                    probability = probabilities[entry]
                    target = targets[entry]
                    for g in range(groups):
                        ahead[target, g] += probability * policy[arc, g]
        by_place = ahead if is_chain else policy
        first_place = t * size if is_chain else 0
        for entry in range(starts[t], starts[t + 1]):
            column = columns[entry]
            place = places[entry] - first_place
            for g in range(groups):
                by_feature[column, g] += by_place[place, g] * values[entry, g]
        here, ahead = ahead, here
    total_cost = 0.0
    for g in range(groups):
        total_cost += weights[g] * spent[g]
        for column in range(len(coefficients)):
            means[g, column] = weights[g] * by_feature[column, g]
    return log_partition, total_cost


@_inner
def _add_scores(features: Entries, step: int, coefficients: Array, by_place: Array, first_place: int) -> None:
    """Add `coefficients · features` of one step of a bundle to the rows of their places."""
    starts, places, columns, values = features
    for entry in range(starts[step], starts[step + 1]):
        coefficient = coefficients[columns[entry]]
        place = places[entry] - first_place
        for g in range(by_place.shape[1]):
            by_place[place, g] += coefficient * values[entry, g]


@numba.njit(inline="always", fastmath=True, error_model="numpy")
def _log_of_positive(x: float) -> float:
    """log(x) for a positive x. Unlike the library's, this series vectorises."""
    bits = np.float64(x).view(np.int64)
    power = (bits - _ROOT_HALF_BITS) >> 52
    rest = np.int64(bits - (power << 52)).view(np.float64)  # between the roots of 1/2 and of 2
    z = (rest - 1) / (rest + 1)
    s = z * z
    c = _ODD_INVERSES
    high = ((((c[0] * s + c[1]) * s + c[2]) * s + c[3]) * s + c[4]) * s + c[5]
    return z * (((((high * s + c[6]) * s + c[7]) * s + c[8]) * s + c[9]) * s + c[10]) + np.int32(power) * _LOG_2
