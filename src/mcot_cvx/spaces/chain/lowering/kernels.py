"""Sweeps over the steps of a chain that need no coefficients, compiled.

The transitions of all steps are one CSR matrix: those from state `s` into step `t` are the entries from
`pointers[t * states + s]`. Arrays over nodes are shaped (groups, steps, states). Infinities mark the nodes that no
path uses, so these kernels do without fast arithmetic.
"""

import numpy as np

from mcot_cvx.model.data import Array
from mcot_cvx.runtime import exact_kernel
from mcot_cvx.spaces.stepwise.lowering.recipe import TIE


@exact_kernel
def trim(pointers: Array, targets: Array, is_start: Array, is_open: Array) -> None:
    """Close the nodes and the starts that lie on no whole path of open nodes."""
    groups, steps, states = is_open.shape
    reached = np.empty(states, dtype=np.bool_)
    for g in range(groups):
        for t in range(steps):
            before = is_open[g, t - 1] if t else is_start[g]
            reached[:] = False
            for s in range(states):
                if before[s]:
                    for edge in range(pointers[t * states + s], pointers[t * states + s + 1]):
                        reached[targets[edge]] = True
            for s in range(states):
                is_open[g, t, s] &= reached[s]
        for t in range(steps - 1, -1, -1):
            before = is_open[g, t - 1] if t else is_start[g]
            for s in range(states):
                goes_on = False
                for edge in range(pointers[t * states + s], pointers[t * states + s + 1]):
                    goes_on |= is_open[g, t, targets[edge]]
                before[s] &= goes_on


@exact_kernel
def log_norms(pointers: Array, targets: Array, log_p: Array, log_weight: Array) -> Array:
    """From each start, the log of the chain's mean of the product of the weights along the path."""
    groups, steps, states = log_weight.shape
    result, ahead = np.zeros((groups, states)), np.empty(states)
    for g in range(groups):
        for t in range(steps - 1, -1, -1):
            for s in range(states):
                ahead[s] = log_weight[g, t, s] + result[g, s]
            for s in range(states):
                first, beyond = pointers[t * states + s], pointers[t * states + s + 1]
                top, total = -np.inf, 0.0
                if t == 0 or log_weight[g, t - 1, s] > -np.inf:
                    for edge in range(first, beyond):
                        top = max(top, log_p[edge] + ahead[targets[edge]])
                if top > -np.inf:
                    for edge in range(first, beyond):
                        total += np.exp(log_p[edge] + ahead[targets[edge]] - top)
                    top += np.log(total)
                result[g, s] = top
    return result


@exact_kernel
def least_sums(
    pointers: Array, targets: Array, is_start: Array, log_weight: Array, values: Array, which: Array, moves: Array
) -> Array:
    """Bellman's recursion: from each start, the least sum of `values[which[group]]` along a path; elsewhere 0.

    Unless `moves` is empty it gets, per group: the number of transitions in use, how many of them cost more than
    the best from their state, the sum of the log of that extra cost, and the least of it.
    """
    groups, steps, states = log_weight.shape
    result, ahead = np.zeros((groups, states)), np.empty(states)
    for g in range(groups):
        for t in range(steps - 1, -1, -1):
            for s in range(states):
                ahead[s] = values[which[g], t, s] + result[g, s] if log_weight[g, t, s] > -np.inf else np.inf
            for s in range(states):
                result[g, s] = 0.0
                if not (log_weight[g, t - 1, s] > -np.inf if t else is_start[g, s]):
                    continue
                first, beyond = pointers[t * states + s], pointers[t * states + s + 1]
                best = np.inf
                for edge in range(first, beyond):
                    best = min(best, ahead[targets[edge]])
                result[g, s] = best
                for edge in range(first, beyond if len(moves) else first):
                    extra = ahead[targets[edge]] - best
                    if extra < np.inf:
                        moves[g, 0] += 1
                        if extra > TIE * abs(best):
                            moves[g, 1] += 1
                            moves[g, 2] += np.log(extra)
                            moves[g, 3] = min(moves[g, 3], extra)
    return result
