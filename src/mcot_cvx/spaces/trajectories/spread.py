"""The variance of a moment when each row draws one trajectory, independently.

With `F(node)` the sum that an agent expects from a node on, the surprises `f + F(next node) - F(node)` of its steps are
uncorrelated, and add up to its sum less the mean. So one backward pass gives

    variance = Σ over transitions of mass × (f + F(next node) - F(node))²,

where the mass flows from starts that have the rows' squared weights. A transition is a move with one of nature's
answers: unlike the dual's covariance, this counts nature's randomness, and takes `f` on the state that is reached.
"""

import numpy as np
from scipy import sparse

from mcot_cvx.lowering.chunk import chunk_bytes
from mcot_cvx.model.data import Array
from mcot_cvx.runtime import exact_kernel
from mcot_cvx.spaces.trajectories.features import TrajectoryFeatures
from mcot_cvx.spaces.trajectories.graph import Dynamics, Graph
from mcot_cvx.spaces.trajectories.groups import Groups
from mcot_cvx.spaces.trajectories.terms import NEXT, StepTerms


def member_variances(
    groups: Groups, graph: Graph, flow: Array, features: TrajectoryFeatures, matrix: sparse.csr_array
) -> Array:
    """`matrix` is members × features, and `flow` the mass on each arc."""
    dynamics = groups.rules.dynamics
    terms, shifts = groups.feature_terms(features)
    variances = np.zeros(matrix.shape[0])
    width = max(1, int(chunk_bytes() // (16 * dynamics.states)))  # members whose `F` is held for two steps
    for first in range(0, len(variances), width):
        block = matrix[first : first + width].tocsc()
        columns = (block.indptr.astype(np.int64), block.indices.astype(np.int64), block.data)
        _add_variances(graph, dynamics, terms, shifts, columns, flow, variances[first : first + width])
    return variances


@exact_kernel
def _add_variances(
    graph: Graph,
    dynamics: Dynamics,
    terms: StepTerms,
    shifts: tuple[Array, Array],
    columns: tuple[Array, Array, Array],
    flow: Array,
    variances: Array,
) -> None:
    """A group gives a member a slot when it first meets it, so it carries only those with a term at or after a step.

    A node's mean and squared surprises are added up together, by West's update, which never cancels.
    """
    steps, layers, fans, states, moves, _ = graph
    family, by_group = shifts
    starts, members, factors = columns
    slots = np.full(len(variances), -1)
    order = np.empty(len(variances), np.int64)
    here = np.empty((dynamics.states, len(variances)))
    ahead = np.empty((dynamics.states, len(variances)))
    values = np.empty(len(variances))
    squares = np.zeros(len(variances))
    for g in range((len(layers) - 1) // steps):
        width = 0
        for t in range(steps - 1, -1, -1):
            for k in range(terms.steps[t], terms.steps[t + 1]):
                column = terms.members[k] + by_group[family[k], g]
                for entry in range(starts[column], starts[column + 1]):
                    if slots[members[entry]] < 0:
                        slots[members[entry]] = width
                        order[width] = members[entry]
                        for state in range(dynamics.states):
                            here[state, width] = ahead[state, width] = 0.0
                        width += 1
            for node in range(layers[g * steps + t], layers[g * steps + t + 1]):
                mean = here[states[node]]
                for slot in range(width):
                    mean[slot] = 0.0
                seen = 0.0
                for arc in range(fans[node], fans[node + 1]):
                    move = moves[arc]
                    for transition in range(dynamics.pointers[move], dynamics.pointers[move + 1]):
                        mass = flow[arc] * dynamics.probabilities[transition]
                        if mass == 0:
                            continue
                        target = dynamics.targets[transition]
                        for slot in range(width):
                            values[slot] = ahead[target, slot]
                        for k in range(terms.steps[t], terms.steps[t + 1]):
                            if terms.supports[k] < NEXT:
                                case = terms.by_move[terms.supports[k], move]
                            elif terms.supports[k] == NEXT:
                                case = target
                            else:
                                case = terms.by_transition[transition]
                            value = terms.values[terms.offsets[k] + g * terms.strides[k] + case]
                            column = terms.members[k] + by_group[family[k], g]
                            for entry in range(starts[column], starts[column + 1]):
                                values[slots[members[entry]]] += factors[entry] * value
                        share = mass / (seen + mass)
                        for slot in range(width):
                            surprise = values[slot] - mean[slot]
                            mean[slot] += share * surprise
                            squares[slot] += seen * share * surprise * surprise
                        seen += mass
            here, ahead = ahead, here
        for slot in range(width):
            variances[order[slot]] += squares[slot]
            squares[slot] = 0.0
            slots[order[slot]] = -1
