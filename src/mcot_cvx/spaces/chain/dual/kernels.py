"""The backward and forward recursions of a twisted chain, compiled.

The backward recursion is the paper's `g_{i-1} = P_i (exp(L_i) g_i)`, in logs. Arrays are laid out as in
`lowering.kernels`; `probability` holds one group's twisted transitions, in the order of the chain's own.
"""

import numba
import numpy as np

from mcot_cvx.model.data import Array
from mcot_cvx.runtime import exact_kernel

_CUTOFF = -300.0  # below this a probability is zero
_LEAST_MASS = 1e-160  # of a group, so that no product with a probability becomes subnormal
_HUGE = 1e300  # bans are cut to this, in cost and in logits, over all steps together
_SLIGHT = 1e-40  # a node with less of its group's mass is left out of the covariance

_inner = numba.njit(nogil=True, error_model="numpy")


@exact_kernel
def sweep(
    edges: tuple[Array, Array, Array],
    nodes: tuple[Array, Array, Array, Array, Array, Array],
    features: tuple[Array, Array, Array],
    group_of_kind: Array,
    tilt: tuple[Array, Array, float],
    outputs: tuple[Array, Array, Array, Array, Array],
) -> float:
    """Twist every group's chain. Returns the expected cost above the least, and fills the outputs that are not empty.

    `tilt` holds each kind's absorbed scores, its logits, and 1 / epsilon. The outputs are, from each
    start, the least cost and the log of the partition function; each kind's mass on the nodes; the covariance of
    the features, one for each number in `group_of_kind`; and every group's probabilities.
    """
    kind, weights, is_start, mix, log_weight, cost = nodes
    absorbed, logits, inverse_epsilon = tilt
    least, log_sums, occupancy, covariance, probabilities = outputs
    groups, steps, states = cost.shape
    scratch, spent, mass = np.zeros(len(edges[1])), np.zeros((steps, states)), np.zeros((steps + 1, states))
    slots, order, active = np.empty(covariance.shape[1], np.int64), np.empty(0, np.int64), np.empty(steps, np.int64)
    half, later = np.empty((0, 0)), np.empty((2, states, 0))
    total = 0.0
    for g in range(groups):
        k = kind[g]
        probability = probabilities[g] if len(probabilities) else scratch
        values = (is_start[g], log_weight[g], cost[g], absorbed[k], logits[k])
        _backward(edges, values, inverse_epsilon, probability, spent, least[g], log_sums[g])
        if not len(occupancy):
            continue
        weight = weights[g]
        for s in range(states):
            mass[0, s] = mix[g, s] / weight if weight > 0 else 0.0
        total += weight * _forward(edges, probability, spent, mass, weight, occupancy[k])
        if covariance.size:
            own = (features[0][k * steps * states :], features[1], features[2])
            if g == 0 or k != kind[g - 1]:
                order = _number_by_last_step(own, states, slots, active)
                half, later = np.zeros((len(order), len(order))), np.zeros((2, states, len(order)))
            _add_covariance(edges, own, slots, active, probability, mass, weight, later, half)
            if g == groups - 1 or k != kind[g + 1]:
                for a in range(len(order)):
                    for b in range(len(order)):
                        covariance[group_of_kind[k], order[a], order[b]] += half[a, b] + half[b, a]
    return total


@_inner
def _backward(
    edges: tuple[Array, Array, Array],
    values: tuple[Array, Array, Array, Array, Array],
    inverse_epsilon: float,
    probability: Array,
    spent: Array,
    least: Array,
    log_sum: Array,
) -> None:
    """Bellman's recursion runs alongside, and each transition is charged only what it costs above the best one.

    That difference is rounded alike on every pass, so a huge `inverse_epsilon` cannot amplify rounding into noise.
    """
    pointers, targets, log_p = edges
    is_start, log_weight, cost, absorbed, logits = values
    steps, states = cost.shape
    to_go, ahead = np.empty(states), np.empty(states)
    least[:], log_sum[:], ban = 0.0, 0.0, _HUGE / (steps * max(inverse_epsilon, 1.0))
    lowered, lifted = 0.0, 0.0  # what was taken off both recursions to keep their numbers small
    for t in range(steps - 1, -1, -1):
        low, high = np.inf, -np.inf
        for s in range(states):
            to_go[s] = min(cost[t, s], ban) + absorbed[t, s] + least[s] if log_weight[t, s] > -np.inf else np.inf
            ahead[s] = log_weight[t, s] + logits[t, s] + log_sum[s]
            low, high = min(low, to_go[s]), max(high, ahead[s])
        lowered, lifted = lowered + low, lifted + high
        for s in range(states):
            least[s], log_sum[s] = 0.0, 0.0
            if not (log_weight[t - 1, s] > -np.inf if t else is_start[s]):
                continue
            first, beyond = np.uint64(pointers[t * states + s]), np.uint64(pointers[t * states + s + 1])
            best, top, total, paid = np.inf, -np.inf, 0.0, 0.0
            for edge in range(first, beyond):
                best = min(best, to_go[np.uint32(targets[edge])])
            for edge in range(first, beyond):
                target = np.uint32(targets[edge])
                probability[edge] = log_p[edge] + (ahead[target] - high) - inverse_epsilon * (to_go[target] - best)
                top = max(top, probability[edge])
            for edge in range(first, beyond):
                logit, value = probability[edge] - top, 0.0
                if logit > _CUTOFF:
                    value = np.exp(logit) if logit < 0 else 1.0
                    total += value
                    paid += value * (to_go[np.uint32(targets[edge])] - best)
                probability[edge] = value
            share = 1 / total
            for edge in range(first, beyond):
                probability[edge] *= share
            least[s], log_sum[s], spent[t, s] = best - low, top + np.log(total), paid * share
    for s in range(states):
        least[s], log_sum[s] = least[s] + lowered, log_sum[s] + lifted


@_inner
def _forward(
    edges: tuple[Array, Array, Array], probability: Array, spent: Array, mass: Array, weight: float, occupancy: Array
) -> float:
    """Carry `mass[0]` through the steps, and return the cost that it pays."""
    pointers, targets, _ = edges
    steps, states = spent.shape
    total = 0.0
    for t in range(steps):
        mass[t + 1] = 0.0
        for s in range(states):
            if mass[t, s] > _LEAST_MASS:
                total += mass[t, s] * spent[t, s]
                for edge in range(np.uint64(pointers[t * states + s]), np.uint64(pointers[t * states + s + 1])):
                    mass[t + 1, np.uint32(targets[edge])] += mass[t, s] * probability[edge]
        for s in range(states):
            occupancy[t, s] += weight * mass[t + 1, s]
    return total


@_inner
def _number_by_last_step(features: tuple[Array, Array, Array], states: int, slots: Array, active: Array) -> Array:
    """Give slots to one kind's features, so that the first `active[t]` are those with a term at step t or later."""
    pointers, columns, _ = features
    order, count = np.empty(len(slots), np.int64), 0
    slots[:] = -1
    for t in range(len(active) - 1, -1, -1):
        for entry in range(pointers[t * states], pointers[(t + 1) * states]):
            if slots[columns[entry]] < 0:
                slots[columns[entry]], order[count] = count, columns[entry]
                count += 1
        active[t] = count
    return order[:count]


@_inner
def _add_covariance(
    edges: tuple[Array, Array, Array],
    features: tuple[Array, Array, Array],
    slots: Array,
    active: Array,
    probability: Array,
    mass: Array,
    weight: float,
    later: Array,
    half: Array,
) -> None:
    """Add to `half` a matrix whose sum with its transpose is the features' covariance given the start.

    One backward sweep carries E[later features | state], which meets each term of a feature once.
    """
    pointers, targets, _ = edges
    starts, columns, values = features
    steps, states = len(active), mass.shape[1]
    here, before = later[0], later[1]
    here[:] = 0.0
    for t in range(steps - 1, -1, -1):
        count, width = active[t], active[max(t - 1, 0)]
        for s in range(states):
            if mass[t + 1, s] > _SLIGHT:
                for entry in range(starts[t * states + s], starts[t * states + s + 1]):
                    slot, term = slots[columns[entry]], weight * mass[t + 1, s] * values[entry]
                    _add_multiple(half[slot], term, here[s], count)
                    half[slot, slot] += term * values[entry] / 2
                    here[s, slot] += values[entry]
        for s in range(states):
            before[s, :width] = 0.0
            if mass[t, s] > _SLIGHT:
                for edge in range(pointers[t * states + s], pointers[t * states + s + 1]):
                    if mass[t + 1, targets[edge]] > _SLIGHT and probability[edge] > _SLIGHT:
                        _add_multiple(before[s], probability[edge], here[targets[edge]], count)
        here, before = before, here
    for s in range(states):
        if mass[0, s] > _SLIGHT:
            for slot in range(len(half)):
                _add_multiple(half[slot], -weight * mass[0, s] * here[s, slot] / 2, here[s], len(half))


@numba.njit(inline="always")
def _add_multiple(total: Array, factor: float, more: Array, count: int) -> None:
    for i in range(count):
        total[i] += factor * more[i]
