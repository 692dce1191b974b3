"""Some rows of a problem on a Chain or a Process, lowered."""

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from mcot_cvx.lowering.chunk import Chunk, Summary
from mcot_cvx.model.data import Array
from mcot_cvx.spaces.trajectories.graph import LARGEST, Dynamics, Entries, Graph, arc_places, bellman, place_count

_TIE = 1e-11  # costs to go that are this close, relatively, differ by rounding alone
_COST_SAMPLE = 256  # arcs of each group, about, from which its typical cost is taken
_GOLDEN_RATIO = (5**0.5 - 1) / 2  # its multiples spread evenly, and fall in step with no pattern of moves


@dataclass(frozen=True, eq=False)
class TrajectoryChunk(Chunk):
    """Rows that agree on every column that the problem reads, the start apart, form a *group* and share their work.

    A cell is an arc. Its `cost` is its advantage: the expected cost that it adds to the least from its node. The
    expected cost of any policy is then that of its arcs plus `least_cost`.
    """

    space = "trajectories"

    group: Array  # per row
    start: Array  # per row
    graph: Graph
    dynamics: Dynamics
    mix: Array  # (groups, states): the share of the whole source's weight that starts there
    least_cost: Array  # (groups, states), from each start
    log_reference: Array  # per arc, given its node
    features: Entries
    magnitudes: Array  # as in `Summary`

    @cached_property
    def weights(self) -> Array:
        """Per group."""
        return self.mix.sum(axis=1)

    @property
    def cells(self) -> int:
        return len(self.cost)

    def expanded(self) -> "TrajectoryChunk":
        """With a graph for each group, which a `Bundle` lacks. Whatever reads arcs asks for this first."""
        return self

    def scores(self, coefficients: Array) -> Array:
        """Per arc, the features weighted by `coefficients`."""
        _, places, columns, values = self.features
        by_place = np.bincount(places, values * coefficients[columns], place_count(self.graph, self.dynamics))
        return by_place.astype(float, copy=False)[arc_places(self.graph, self.dynamics)]

    def least_score(self, coefficients: Array) -> float:
        chunk = self.expanded()
        return self.from_starts(bellman(chunk.graph, chunk.dynamics, chunk.scores(coefficients), False))

    def from_starts(self, values: Array) -> float:
        """The weighted sum of values on (groups, states)."""
        return float(self.mix[self.mix > 0] @ values[self.mix > 0])

    def next_best(self) -> tuple[Array, Array]:
        tie = _TIE * float(np.abs(self.least_cost[self.mix > 0]).min(initial=np.inf))
        extra = np.where(self.cost > tie, self.cost, np.inf)
        least = np.minimum.reduceat(extra, self.graph.group_arcs()[:-1]).ravel()
        return np.broadcast_to(least, self.weights.shape), self.weights

    def summary(self, picks: int = 1) -> Summary:
        """The largest cost bounds that of a whole trajectory."""
        ends = self.graph.group_arcs()
        spots = np.arange(max(picks, _COST_SAMPLE)) * _GOLDEN_RATIO % 1
        arcs = ends[:-1] + (np.diff(ends) * spots[:, None]).astype(np.int64)
        sample = self.cost[arcs].reshape(len(spots), -1)  # a column for each group, or one for all
        logs = np.log(np.where(sample > 0, sample, 1.0))
        log_costs = np.array([logs.mean(axis=0), (sample > 0).mean(axis=0)]) * self.weights
        sizes, squares = self.magnitudes
        by_layer = np.maximum.reduceat(self.cost, self.graph.layer_arcs()[:-1])
        with np.errstate(over="ignore"):
            squares = np.maximum(squares, sizes**2 / max(self.weights.sum(), 1e-300))
            largest = by_layer.reshape(len(ends) - 1, self.graph.steps, -1).sum(axis=1).max()
        return Summary(
            cells=self.cells,
            offset=self.offset,
            magnitudes=np.array([sizes, squares]),
            least_cost=self.from_starts(self.least_cost),
            largest_cost=min(float(largest), LARGEST),
            log_costs=log_costs.sum(axis=1),
        )

    @property
    def nbytes(self) -> int:
        parts = [*vars(self).values(), *self.graph, *self.features]
        return sum(part.nbytes for part in parts if isinstance(part, np.ndarray))


@dataclass(frozen=True, eq=False)
class Bundle(TrajectoryChunk):
    """Groups that share one graph and differ only in their costs and features, such as heaters of many ratings.

    `graph`, `log_reference` and the pattern of `features` are those of one group. The features' values have a column
    for each group, and so has `cost` unless all share one. A pass works on all groups at once, in vector registers.
    """

    @property
    def cells(self) -> int:
        return len(self.cost) * len(self.mix)

    def expanded(self) -> TrajectoryChunk:
        return self.take(np.arange(len(self.mix)))

    def take(self, groups: Array) -> TrajectoryChunk:
        """These groups, each with a graph of its own. The figures of the rows and the summary's stay the bundle's."""
        graph = self.graph
        entries = self.features
        count = len(groups)
        shifts = np.arange(count, dtype=np.uint32)[:, None]

        def continued(pointers: Array) -> Array:
            return np.append(pointers[:1], pointers[1:] + shifts * pointers[-1])

        repeated = (np.tile(part, count) for part in (graph.states, graph.moves, graph.tails))
        places = entries.places + shifts * np.uint32(place_count(graph, self.dynamics))
        values = entries.values.T[groups]
        return replace(
            TrajectoryChunk(*(getattr(self, field.name) for field in fields(self))),
            graph=Graph(graph.steps, continued(graph.layers), continued(graph.fans), *repeated),
            cost=self.cost.T[groups % self.cost.shape[1]].ravel(),
            mix=self.mix[groups],
            least_cost=self.least_cost[groups],
            log_reference=np.tile(self.log_reference, count),
            features=Entries(
                continued(entries.layers), places.ravel(), np.tile(entries.columns, count), values.ravel()
            ),
        )


def side_by_side(entries: Entries, groups: int) -> Entries | None:
    """The entries that several groups have on one graph, with a column of values for each, if they have one pattern."""
    steps = (len(entries.layers) - 1) // groups
    counts = np.diff(entries.layers).reshape(groups, steps)
    if (counts != counts[0]).any():
        return None
    places, columns, values = (part.reshape(groups, -1) for part in entries[1:])
    if (places != places[0]).any() or (columns != columns[0]).any():
        return None
    return Entries(entries.layers[: steps + 1], places[0].copy(), columns[0].copy(), np.ascontiguousarray(values.T))
