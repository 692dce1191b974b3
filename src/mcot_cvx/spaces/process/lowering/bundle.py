"""Groups that share one graph and differ only in their costs and features, such as heaters of many ratings."""

from dataclasses import dataclass, fields, replace

import numpy as np

from mcot_cvx.model.data import Array
from mcot_cvx.spaces.process.lowering.chunk import ProcessChunk
from mcot_cvx.spaces.process.lowering.features import Entries
from mcot_cvx.spaces.process.lowering.graph import Graph


@dataclass(frozen=True, eq=False)
class Bundle(ProcessChunk):
    """`graph`, `log_reference` and the pattern of `features` are those of one group.

    The features' values have a column for each group, and so has `cost` unless all share one. A pass then works on
    all groups at once, in vector registers.
    """

    def expanded(self) -> ProcessChunk:
        return self.take(np.arange(len(self.mix)))

    def take(self, groups: Array) -> ProcessChunk:
        """These groups, each with a graph of its own. The figures of the rows and the summary's stay the bundle's."""
        graph, entries, count = self.graph, self.features, len(groups)
        shifts = np.arange(count, dtype=np.uint32)[:, None]

        def continued(pointers: Array) -> Array:
            return np.append(pointers[:1], pointers[1:] + shifts * pointers[-1])

        own = Graph(
            np.tile(graph.blocks, (count, 1)),
            continued(graph.layers),
            continued(graph.fans),
            *(np.tile(part, count) for part in (graph.states, graph.pairs, graph.tails)),
        )
        arcs, columns = (entries.arcs + shifts * graph.fans[-1]).ravel(), np.tile(entries.columns, count)
        return replace(
            ProcessChunk(*(getattr(self, field.name) for field in fields(self))),
            graph=own,
            cost=self.cost.T[groups % self.cost.shape[1]].ravel(),
            mix=self.mix[groups],
            least_cost=self.least_cost[groups],
            log_reference=np.tile(self.log_reference, count),
            features=Entries(continued(entries.layers), arcs, columns, entries.values.T[groups].ravel()),
        )

    @property
    def cells(self) -> int:
        return len(self.cost) * len(self.mix)

    def next_best(self) -> tuple[Array, Array]:
        extra = np.where(self.cost > self.tie, self.cost, np.inf).min(axis=0)
        return np.broadcast_to(extra, self.weights.shape), self.weights

    def costs_at(self, spots: Array) -> Array:
        return np.broadcast_to(self.cost[(len(self.cost) * spots).astype(np.int64)].T, (len(self.mix), len(spots)))


def side_by_side(entries: Entries, groups: int) -> Entries | None:
    """The entries that several groups have on one graph, with a column of values for each, if they have one pattern."""
    steps = (len(entries.layers) - 1) // groups
    counts = np.diff(entries.layers).reshape(groups, steps)
    if (counts != counts[0]).any():
        return None
    arcs, columns, values = (part.reshape(groups, -1) for part in entries[1:])
    if (arcs != arcs[0]).any() or (columns != columns[0]).any():
        return None
    return Entries(entries.layers[: steps + 1], arcs[0].copy(), columns[0].copy(), np.ascontiguousarray(values.T))
