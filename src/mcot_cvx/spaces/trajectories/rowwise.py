"""Each row's own figures on a Chain or a Process. Rows of one group and one start share them.

A backward pass gives one score's mean from every start. A forward pass gives every feature's mean from one start of
each group. Whichever takes fewer passes is used.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from mcot_cvx.lowering.gibbs import Tilt
from mcot_cvx.lowering.network import Layer
from mcot_cvx.lowering.rowwise import RowWise
from mcot_cvx.model.data import Array
from mcot_cvx.model.labels import size_of
from mcot_cvx.spaces.trajectories.chunk import TrajectoryChunk
from mcot_cvx.spaces.trajectories.dual import TrajectoryGibbs
from mcot_cvx.spaces.trajectories.graph import arc_places, bellman, flows, place_count
from mcot_cvx.spaces.trajectories.groups import Groups
from mcot_cvx.spaces.trajectories.lowering import TrajectoryRecipe
from mcot_cvx.spaces.trajectories.network import TrajectoryNetwork
from mcot_cvx.spaces.trajectories.terms import centred

_FORWARD_A_BACKWARD = 4  # passes: the forward one is compiled


class TrajectoryRowWise(RowWise):
    def __init__(self, recipe: TrajectoryRecipe, chunk: TrajectoryChunk, tilt: Tilt) -> None:
        self._chunk = chunk = chunk.expanded()
        self._tilt = tilt
        self._centres = _centres(recipe, chunk)
        self._is_start = np.zeros(chunk.mix.shape, dtype=bool)
        self._is_start[chunk.group, chunk.start] = True
        self._rounds = int(self._is_start.sum(axis=1).max())

    def soft_minima(self) -> Array:
        chunk = self._chunk
        epsilon = self._tilt.epsilon
        values = chunk.cost + chunk.scores(self._tilt.coefficients)
        least = chunk.least_cost + bellman(chunk.graph, chunk.dynamics, values, False)
        if epsilon:  # `values` are now what each arc adds to that
            with np.errstate(over="ignore"):
                least += epsilon * bellman(chunk.graph, chunk.dynamics, values / epsilon - chunk.log_reference, True)
        return least[chunk.group, chunk.start] + (self._centres @ self._tilt.coefficients)[chunk.group]

    def means(self) -> sparse.csr_array:
        lines, line_of_row = self._means_by_start
        return lines[line_of_row]

    def scores(self, coefficients: Array) -> Array:
        if self._rounds <= _FORWARD_A_BACKWARD * coefficients.shape[1]:
            lines, line_of_row = self._means_by_start
            return (lines @ coefficients)[line_of_row]
        network = TrajectoryNetwork(self._chunk)
        policy = np.empty(len(self._policy))
        policy[network.kernel(np.arange(len(policy)))] = self._policy

        def expected(layer: Layer, to_go: Array) -> Array:
            return layer.fans.by_row(np.add, policy[layer.arcs] * to_go)

        columns = [network.backward(network.scores(each), expected)[0][network.row_nodes] for each in coefficients.T]
        return np.column_stack(columns) + (self._centres @ coefficients)[self._chunk.group]

    @cached_property
    def _policy(self) -> Array:
        return TrajectoryGibbs(self._chunk, self._tilt).kernel()

    @cached_property
    def _means_by_start(self) -> tuple[sparse.csr_array, Array]:
        """The features' means, a line for each round and group, and each row's line."""
        chunk = self._chunk
        graph = chunk.graph
        entries = chunk.features
        places = arc_places(graph, chunk.dynamics)
        group_starts = entries.layers[:: graph.steps].astype(np.int64)
        columns = entries.columns.astype(np.int64)
        round_of = self._is_start.cumsum(axis=1) - 1
        lines = []
        for number in range(self._rounds):
            flow = flows(graph, chunk.dynamics, 1.0 * (self._is_start & (round_of == number)), self._policy)
            mass = np.bincount(places, flow, place_count(graph, chunk.dynamics))
            terms = sparse.csr_array(
                (entries.values * mass[entries.places], columns, group_starts), self._centres.shape
            )
            lines.append(terms + self._centres)  # which adds up a feature's repeated entries
        return sparse.vstack(lines, format="csr"), round_of[chunk.group, chunk.start] * len(chunk.mix) + chunk.group


def _centres(recipe: TrajectoryRecipe, chunk: TrajectoryChunk) -> sparse.csr_array:
    """Groups × features: what centring took off. The features are centred again, each group's under other numbers."""
    count = len(chunk.mix)
    features = recipe.features
    families = list(features.families.values())
    if not families:
        return sparse.csr_array((count, 0))
    groups = Groups(recipe.rules, chunk.rows, chunk.group, chunk.start)
    terms, (family_of_term, _) = groups.feature_terms(features)
    sizes = [size_of(family.mean.expression.indexes) for family in families]
    width = sum(sizes)
    within_group = np.cumsum([0, *sizes[:-1]]) - [family.first for family in families]
    shifts = within_group[:, None] + width * np.arange(count)
    sums = np.zeros((4, count * width))
    centred(chunk.graph, chunk.dynamics, terms, (family_of_term, shifts), np.ones(count), sums, 0)
    columns = [each.firsts(groups.heads)[:, None] + np.arange(size) for each, size in zip(families, sizes, strict=True)]
    return sparse.csr_array((sums[0], np.hstack(columns).ravel(), width * np.arange(count + 1)), (count, features.size))
