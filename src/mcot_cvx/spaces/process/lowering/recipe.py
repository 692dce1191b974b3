"""Lowering rows on a Process into chunks."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from mcot_cvx.errors import ModelError
from mcot_cvx.lowering.chunk import Chunk
from mcot_cvx.model.data import Array
from mcot_cvx.model.table import Table
from mcot_cvx.spaces.process.lowering import kernels
from mcot_cvx.spaces.process.lowering.bundle import Bundle, side_by_side
from mcot_cvx.spaces.process.lowering.chunk import ProcessChunk
from mcot_cvx.spaces.process.lowering.graph import reduce
from mcot_cvx.spaces.process.lowering.groups import Groups, Setting
from mcot_cvx.spaces.stepwise.lowering.recipe import Footprint, chunk_bytes

_LARGEST_VALUE = 1e280  # a larger one may hold a sum of costs that stopped at the largest float
_LARGEST = np.finfo(float).max
_LEAST_BUNDLE = 8  # groups: a vector register of floats
_BYTES_AN_ARC = 12  # on average over all pairs, few of which are usually in reach


class ProcessRecipe(Setting):
    def grouped(self, rows: Table) -> tuple[Array, Array]:
        """Groups with the same graph are numbered together, so that they meet in a chunk."""
        group = self.reading.numbers(rows, self.features.reading.numbers(rows, self.shape.numbers(rows)))
        return group, np.arange(group.max() + 1)

    def footprint(self) -> Footprint:
        parts = [(self.pieces[name], expression.indexes) for name, expression in self.arguments.items()]
        parts += [(family.pieces, family.mean.expression.indexes) for family in self.features.families.values()]
        numbers = sum(self.evaluator.numbers([p for p in pieces if p.expression.source], i) for pieces, i in parts)
        arcs = len(self.process.over) * self.process.pairs
        return Footprint(arcs, _BYTES_AN_ARC * arcs + 16 * numbers, 0)

    def cost_terms(self, chunk: Chunk) -> Iterable[Array]:
        assert isinstance(chunk, ProcessChunk)
        return [Groups(self, chunk.rows, chunk.group, chunk.start).terms("cost").values]

    def groups_at_once(self) -> int:
        return max(1, int(chunk_bytes() // self.footprint().group_bytes))

    def lower(self, rows: Table, total_weight: float) -> ProcessChunk:
        groups = Groups(self, rows, self.grouped(rows)[0], self.process.starts(rows))
        chunk: ProcessChunk | None = None
        with suppress(ModelError):  # which may be about a state that only other groups can reach
            chunk = self._bundled(groups, total_weight)
        chunk = chunk or self.lowered(groups, total_weight)
        if (is_huge := ~(np.abs(chunk.least_cost[groups.group, groups.start]) < _LARGEST_VALUE)).any():
            raise ModelError(
                f"Even at best, the cost `{self.declaration.cost}` is beyond {_LARGEST_VALUE:g} in size for "
                f"{rows.describe(int(is_huge.argmax()))}. If it stands for a ban, no policy keeps clear of it."
            )
        return chunk

    def lowered(self, groups: Groups, total_weight: float) -> ProcessChunk:
        graph, log_reference, cost = groups.arcs()
        mix = groups.mix(groups.rows.weights / total_weight)
        entries, sums = groups.on_arcs(self.features, graph, mix)
        least = reduce(graph, self.nature, cost)
        own = (graph, self.nature, mix, least, log_reference, entries, sums[2:])
        return ProcessChunk(groups.rows, cost, sums[:2], groups.group, groups.start, *own)

    def _bundled(self, groups: Groups, total_weight: float) -> Bundle | None:
        """The groups on one graph, if there are enough of them and only their costs and features differ."""
        heads = groups.heads
        if len(heads) < _LEAST_BUNDLE or self.shape.numbers(heads).any():
            return None
        terms = groups.terms("cost")
        if terms.strides.any() and np.isposinf(terms.values).any():
            return None
        graph, log_reference, _ = replace(groups, group=np.zeros_like(groups.group)).arcs()
        distinct = range(len(heads) if terms.strides.any() else 1)
        costs = [np.minimum(kernels.summed(graph, self.nature, terms.of_group(g)), _LARGEST) for g in distinct]
        mix = groups.mix(groups.rows.weights / total_weight)
        found, sums = groups.on_arcs(self.features, graph, mix)
        if (entries := side_by_side(found, len(heads))) is None or not all(np.isfinite(each).all() for each in costs):
            return None
        least = np.broadcast_to(np.vstack([reduce(graph, self.nature, each) for each in costs]), mix.shape)
        own = (graph, self.nature, mix, least, log_reference, entries, sums[2:])
        by_group = np.ascontiguousarray(np.transpose(costs))
        return Bundle(groups.rows, by_group, sums[:2], groups.group, groups.start, *own)
