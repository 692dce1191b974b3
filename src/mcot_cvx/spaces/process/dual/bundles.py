"""The soft Bellman recursion and the forward pass for a `Bundle`, compiled. Every inner loop runs over its groups."""

import numpy as np

from mcot_cvx.model.data import Array
from mcot_cvx.runtime import kernel
from mcot_cvx.spaces.process.dual.kernels import LARGEST_LOGIT, Logits, log_of_positive
from mcot_cvx.spaces.process.lowering.features import Entries
from mcot_cvx.spaces.process.lowering.graph import LEAST_MASS, Graph, Nature
from mcot_cvx.spaces.table.dual.kernels import exp_of_negative


@kernel
def sweep_bundle(
    graph: Graph, nature: Nature, features: Entries, mix: Array, logits: Logits, means: Array
) -> tuple[float, float]:
    """As `kernels.sweep`, where `means` has a row for each group."""
    blocks, layers, fans, states, pairs, _ = graph
    pointers, targets, probabilities, count, _ = nature
    starts, arcs, columns, values = features
    log_reference, cost, inverse, coefficients = logits
    steps, groups, most = blocks.shape[1], len(mix), LARGEST_LOGIT / inverse
    policy, ahead, here = np.empty((len(pairs), groups)), np.zeros((count, groups)), np.zeros((count, groups))
    top, total, lifted, is_shared = np.empty(groups), np.empty(groups), np.zeros(groups), cost.shape[1] == 1
    for t in range(steps - 1, -1, -1):
        for arc in range(fans[layers[t]], fans[layers[t + 1]]):
            row, base = blocks[0, t] + pairs[arc], log_reference[arc]
            if is_shared:
                base -= inverse * min(cost[arc, 0], most)
                for g in range(groups):
                    policy[arc, g] = base
            else:
                for g in range(groups):
                    policy[arc, g] = base - inverse * min(cost[arc, g], most)
            for entry in range(pointers[row], pointers[row + np.uint64(1)]):
                probability, target = probabilities[entry], targets[entry]
                for g in range(groups):
                    policy[arc, g] += probability * ahead[target, g]
        for entry in range(starts[t], starts[t + 1]):
            coefficient, own = coefficients[columns[entry]], arcs[entry]
            for g in range(groups):
                policy[own, g] += coefficient * values[entry, g]
        for node in range(layers[t], layers[t + 1]):
            state = states[node]
            for g in range(groups):
                top[g], total[g] = -2 * LARGEST_LOGIT, 0.0
            for arc in range(fans[node], fans[node + 1]):
                for g in range(groups):
                    top[g] = max(top[g], policy[arc, g])
            for arc in range(fans[node], fans[node + 1]):
                for g in range(groups):
                    policy[arc, g] = exp_of_negative(policy[arc, g] - top[g])
                    total[g] += policy[arc, g]
            for g in range(groups):
                ahead[state, g], total[g] = top[g] + log_of_positive(total[g]), 1 / total[g]
            for arc in range(fans[node], fans[node + 1]):
                for g in range(groups):
                    policy[arc, g] *= total[g]
        top[:] = ahead[states[layers[t]]]
        lifted += top
        for state in states[layers[t] : layers[t + 1]]:
            for g in range(groups):
                ahead[state, g] -= top[g]
    weights, log_partition, spent = mix.sum(axis=1), 0.0, np.zeros(groups)
    for state in states[: layers[1]]:
        for g in range(groups):
            log_partition += mix[g, state] * (ahead[state, g] + lifted[g])
            here[state, g] = mix[g, state] / weights[g] if weights[g] > 0 else 0.0
    by_feature = np.zeros((len(coefficients), groups))
    ahead[:] = 0.0
    for t in range(steps):  # `policy` becomes the flow
        for node in range(layers[t], layers[t + 1]):
            state = states[node]
            for g in range(groups):
                top[g], here[state, g] = here[state, g] if here[state, g] > LEAST_MASS else 0.0, 0.0
            for arc in range(fans[node], fans[node + 1]):
                row, paid = blocks[0, t] + pairs[arc], cost[arc, 0]
                for g in range(groups):
                    policy[arc, g] *= top[g]
                    spent[g] += policy[arc, g] * (paid if is_shared else cost[arc, g])
                for entry in range(pointers[row], pointers[row + np.uint64(1)]):
                    probability, target = probabilities[entry], targets[entry]
                    for g in range(groups):
                        ahead[target, g] += probability * policy[arc, g]
        for entry in range(starts[t], starts[t + 1]):
            column, own = columns[entry], arcs[entry]
            for g in range(groups):
                by_feature[column, g] += policy[own, g] * values[entry, g]
        here, ahead = ahead, here
    for g in range(groups):
        for column in range(len(coefficients)):
            means[g, column] = weights[g] * by_feature[column, g]
    return log_partition, (weights * spent).sum()
