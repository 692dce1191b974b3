"""The soft Bellman recursion, the forward pass and their derivative, compiled. See `lowering.graph` for the layout."""

import numba
import numpy as np

from mcot_cvx.model.data import Array
from mcot_cvx.runtime import exact_kernel, kernel
from mcot_cvx.spaces.process.lowering.features import Entries
from mcot_cvx.spaces.process.lowering.graph import Graph, Nature

_CUTOFF = -300.0  # below this logit a probability is zero
_LEAST_MASS = 1e-150  # of a group, so that no product with a probability becomes subnormal
_SLIGHT = 1e-30  # an arc with less of its group's mass is left out of the covariance
_BLOCK_NUMBERS = 2_000_000  # advantages held at once, which should stay in the cache


@exact_kernel
def sweep(
    graph: Graph,
    nature: Nature,
    features: Entries,
    mix: Array,
    logits: tuple[Array, Array, float, Array],
    outputs: tuple[Array, Array, Array],
) -> tuple[float, float]:
    """Returns the weighted log of the partition function and the expected cost. Fills means, policy and masses.

    `logits` holds each arc's log reference and cost, 1 / epsilon, and what a unit of each feature adds to a logit.
    """
    blocks, layers, fans, states, pairs = graph
    pointers, targets, probabilities, count, _ = nature
    starts, arcs, columns, values = features
    log_reference, cost, inverse, coefficients = logits
    means, policy, masses = outputs
    groups, steps = blocks.shape
    here, ahead, flow = np.zeros(count), np.zeros(count), np.zeros(count * nature.actions)
    log_partition, spent = 0.0, 0.0
    for g in range(groups):
        ahead[:] = 0.0
        lifted, weight = 0.0, mix[g].sum()  # `lifted` was taken off the logs to keep them small
        for t in range(steps - 1, -1, -1):
            layer, block, highest = g * steps + t, blocks[g, t], -np.inf
            first, beyond = layers[layer], layers[layer + 1]
            for arc in range(fans[first], fans[beyond]):
                row, total = block + pairs[arc], log_reference[arc] - inverse * cost[arc]
                for entry in range(pointers[row], pointers[row + np.uint64(1)]):
                    total += probabilities[entry] * ahead[targets[entry]]
                policy[arc] = total
            for entry in range(np.uint64(starts[layer]), np.uint64(starts[layer + 1])):
                policy[arcs[entry]] += coefficients[columns[entry]] * values[entry]
            for node in range(first, beyond):
                here[states[node]] = _soft_maximum(policy, fans[node], fans[node + np.uint64(1)])
                highest = max(highest, here[states[node]])
            for node in range(first, beyond):
                ahead[states[node]] = here[states[node]] - highest
            lifted += highest
        here[:] = 0.0
        for node in range(layers[g * steps], layers[g * steps + 1]):
            if mix[g, states[node]] > 0:
                log_partition += mix[g, states[node]] * (ahead[states[node]] + lifted)
                here[states[node]] = mix[g, states[node]] / weight
        ahead[:] = 0.0
        for t in range(steps):
            layer, block, paid = g * steps + t, blocks[g, t], 0.0
            origin = np.uint64(fans[layers[layer]])
            for node in range(layers[layer], layers[layer + 1]):
                mass = masses[node] = here[states[node]] if here[states[node]] > _LEAST_MASS else 0.0
                here[states[node]] = 0.0
                for arc in range(fans[node], fans[node + np.uint64(1)]):
                    share = flow[arc - origin] = mass * policy[arc]
                    row, paid = block + pairs[arc], paid + share * cost[arc]
                    for entry in range(pointers[row], pointers[row + np.uint64(1)]):
                        ahead[targets[entry]] += share * probabilities[entry]
            for entry in range(np.uint64(starts[layer]), np.uint64(starts[layer + 1])):
                means[columns[entry]] += weight * flow[arcs[entry] - origin] * values[entry]
            spent += weight * paid
            here, ahead = ahead, here
    return log_partition, spent


@numba.njit(inline="always", error_model="numpy")
def _soft_maximum(logits: Array, first: int, beyond: int) -> float:
    """The log of the sum of the exponentials of some logits, which become probabilities."""
    top, total = logits[first], 0.0
    for arc in range(first, beyond):
        top = max(top, logits[arc])
    for arc in range(first, beyond):
        logit = logits[arc] - top
        logits[arc] = 1.0 if logit == 0 else np.exp(logit) if logit > _CUTOFF else 0.0
        total += logits[arc]
    if total == 1:
        return top
    for arc in range(first, beyond):
        logits[arc] /= total
    return top + np.log(total)


@kernel
def add_covariance(
    graph: Graph, nature: Nature, features: Entries, weights: Array, policy: Array, masses: Array, total: Array
) -> None:
    """Add the derivative of the means in the logits' coefficients.

    A backward pass finds each arc's advantage in the features that are still to come. A forward pass carries the
    change of mass that follows, and meets each term of a feature once. Each group numbers its own features from the
    one that ends last, so only the first `active[t]` matter at step t, and the passes give the lower triangle.
    """
    blocks, layers, fans, states, pairs = graph
    pointers, targets, probabilities, count, _ = nature
    starts, arcs, columns, values = features
    steps, slots = blocks.shape[1], np.full(len(total), -1)
    order, active, advantages = np.empty(len(total), np.int64), np.zeros(steps + 1, np.int64), np.empty(0)
    for g in range(len(blocks)):
        size = 0
        for t in range(steps - 1, -1, -1):
            for entry in range(starts[g * steps + t], starts[g * steps + t + 1]):
                if slots[columns[entry]] < 0:
                    slots[columns[entry]], order[size] = size, columns[entry]
                    size += 1
            active[t] = size
        origin = int(fans[layers[g * steps]])
        own = int(fans[layers[(g + 1) * steps]]) - origin
        wide = max(1, min(size, max(8, _BLOCK_NUMBERS // own)))
        if len(advantages) < own * wide:
            advantages = np.empty(own * wide)
        for low in range(0, size, wide):
            here, ahead, half = np.zeros(count * wide), np.zeros(count * wide), np.zeros((size - low) * wide)
            for t in range(steps - 1, -1, -1):
                layer, width, later = g * steps + t, min(active[t] - low, wide), min(active[t + 1] - low, wide)
                if width <= 0:
                    continue
                for node in range(layers[layer], layers[layer + 1]):
                    for arc in range(fans[node], fans[node + 1]):
                        place, row = (arc - origin) * wide, blocks[g, t] + pairs[arc]
                        if masses[node] * policy[arc] > _SLIGHT:
                            _clear(advantages, place, width)
                            for entry in range(pointers[row], pointers[row + np.uint64(1)]):
                                _add(advantages, place, probabilities[entry], ahead, targets[entry] * wide, later)
                for entry in range(starts[layer], starts[layer + 1]):
                    slot = slots[columns[entry]] - low
                    if slot >= 0 and slot < wide:
                        advantages[(arcs[entry] - origin) * wide + slot] += values[entry]
                for node in range(layers[layer], layers[layer + 1]):
                    _clear(here, states[node] * wide, width)
                    for arc in range(fans[node], fans[node + 1]):
                        if masses[node] * policy[arc] > _SLIGHT:
                            _add(here, states[node] * wide, policy[arc], advantages, (arc - origin) * wide, width)
                    for arc in range(fans[node], fans[node + 1]):
                        if masses[node] * policy[arc] > _SLIGHT:
                            _add(advantages, (arc - origin) * wide, -1.0, here, states[node] * wide, width)
                here, ahead = ahead, here
            here[:], ahead[:] = 0.0, 0.0
            for t in range(steps):  # now `here` is the change in each state's mass, and `advantages` in each arc's
                layer, width, later = g * steps + t, min(active[t] - low, wide), min(active[t + 1] - low, wide)
                if width <= 0:
                    break
                for node in range(layers[layer], layers[layer + 1]):
                    for arc in range(fans[node], fans[node + 1]):
                        place, row, flow = (arc - origin) * wide, blocks[g, t] + pairs[arc], masses[node] * policy[arc]
                        if flow <= _SLIGHT:
                            _clear(advantages, place, width)
                            continue
                        mine, state = np.uint64(place), np.uint64(states[node] * wide)
                        for i in range(np.uint64(width)):
                            advantages[mine + i] = flow * advantages[mine + i] + policy[arc] * here[state + i]
                        for entry in range(pointers[row], pointers[row + np.uint64(1)]):
                            _add(ahead, targets[entry] * wide, probabilities[entry], advantages, place, later)
                    _clear(here, states[node] * wide, width)
                for entry in range(starts[layer], starts[layer + 1]):
                    slot, place = slots[columns[entry]] - low, (arcs[entry] - origin) * wide
                    _add(half, slot * wide, values[entry], advantages, place, min(slot + 1, width))
                here, ahead = ahead, here
            for a in range(size - low):
                for b in range(min(a + 1, wide)):
                    total[order[low + a], order[low + b]] += weights[g] * half[a * wide + b]
                    total[order[low + b], order[low + a]] += weights[g] * half[a * wide + b] * (a != b)
        slots[order[:size]] = -1


@numba.njit(inline="always")
def _add(total: Array, first: int, factor: float, more: Array, other: int, count: int) -> None:
    for i in range(np.uint64(max(count, 0))):
        total[np.uint64(first) + i] += factor * more[np.uint64(other) + i]


@numba.njit(inline="always")
def _clear(values: Array, first: int, count: int) -> None:
    for i in range(np.uint64(count)):
        values[np.uint64(first) + i] = 0.0
