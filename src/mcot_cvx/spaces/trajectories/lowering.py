"""Lowering rows on a Chain or a Process: rows that are alike form a group, and whole groups form chunks."""

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from typing import Self

import numpy as np

from mcot_cvx.config import memory_budget, require_memory, settings, thread_count
from mcot_cvx.errors import ModelError, TooLargeError
from mcot_cvx.lowering.chunk import CHUNK_BYTES, Chunk, Recipe
from mcot_cvx.model.data import Array
from mcot_cvx.model.declaration import Declaration
from mcot_cvx.model.expressions import Expr
from mcot_cvx.model.table import Table
from mcot_cvx.spaces.trajectories.chunk import Bundle, TrajectoryChunk, side_by_side
from mcot_cvx.spaces.trajectories.features import FeatureReading, TrajectoryFeatures, members_of
from mcot_cvx.spaces.trajectories.graph import LARGEST, bellman
from mcot_cvx.spaces.trajectories.groups import Groups, Rules
from mcot_cvx.spaces.trajectories.steps import changed_sum
from mcot_cvx.spaces.trajectories.terms import summed

_LARGEST_VALUE = 1e280  # a larger one may hold a sum of costs that stopped at the largest float
_LEAST_BUNDLE = 8  # groups: a vector register of floats
_BYTES_A_MOVE = 12  # of a group, on average, since many are out of reach or shared in a bundle
_BYTES_A_TRANSITION = 48  # of a Chain, while one group with all of them in reach is lowered
_WORTH_A_THREAD = 40_000  # cells


class TrajectoryRecipe(Recipe):
    shares_work = True
    features: TrajectoryFeatures

    def __init__(self, declaration: Declaration) -> None:
        self.declaration = declaration
        self.features = TrajectoryFeatures({entry.title: entry.sides for entry in declaration.requirements})
        self.rules = Rules(declaration)
        self.table = self.rules.table
        self._shape = FeatureReading(
            [self.table.by_column(declaration.source), declaration.allowed, declaration.reference]
        )
        self._cost = FeatureReading([declaration.cost])

    @classmethod
    def of(cls, declaration: Declaration) -> Self:
        return cls(declaration)

    def grouped(self, rows: Table) -> Array:
        """Each row's group. Groups with the same graph are numbered together, so that they meet in a chunk."""
        return self._cost.numbers(rows, self.features.reading.numbers(rows, self._shape.numbers(rows)))

    def group_bytes(self, features: TrajectoryFeatures) -> float:
        """About what one group takes, with these features."""
        rules = self.rules
        parts = [(rules.pieces[name], expression.indexes) for name, expression in rules.arguments.items()]
        parts += [(family.pieces, family.mean.expression.indexes) for family in features.families.values()]
        numbers = sum(rules.evaluator.numbers([p for p in pieces if p.expression.source], i) for pieces, i in parts)
        if rules.dynamics.is_chain:
            numbers += features.terms * len(self.table)
        return _BYTES_A_MOVE * rules.most_moves + 16 * numbers

    def groups_at_once(self, features: TrajectoryFeatures) -> int:
        return max(1, int(_chunk_bytes() // self.group_bytes(features)))

    def partition(self, rows: Table) -> list[Array]:
        """Chunks of whole groups: enough of them to keep each one small and every thread busy."""
        self.table.starts(rows)
        group = self.grouped(rows)
        groups = int(group.max()) + 1
        moves = self.rules.most_moves
        size = f"{groups:,} distinct rows on a {self.table.kind} of {moves:,} moves in all"
        if groups * moves > settings.max_cells:
            raise TooLargeError(
                f"{size} is {groups * moves:.3g} cells, over the limit of {settings.max_cells:.3g}. Round the columns "
                "that the cost and the moments read, so that more rows are alike, or raise mcot_cvx.settings.max_cells."
            )
        each = self.group_bytes(self.features)
        require_memory(max(each, _BYTES_A_TRANSITION * moves * self.rules.dynamics.is_chain), f"Even one of {size}")
        threads = thread_count()
        count = max(int(np.ceil(groups * each / _chunk_bytes())), min(threads, groups * moves // _WORTH_A_THREAD))
        if count > threads:
            count += -count % threads
        return members_of(((group + 0.5) * (count / groups)).astype(np.int64))

    def cost_terms(self, chunk: Chunk) -> Iterable[Array]:
        assert isinstance(chunk, TrajectoryChunk)
        return [Groups(self.rules, chunk.rows, chunk.group, chunk.start).terms("cost").values]

    def changed_cost(self, change: Callable[[Array], Array]) -> Expr:
        return changed_sum(self.rules.pieces["cost"], change)

    def lower(self, rows: Table, total_weight: float) -> TrajectoryChunk:
        groups = Groups(self.rules, rows, self.grouped(rows), self.table.starts(rows))
        chunk: TrajectoryChunk | None = None
        with suppress(ModelError):  # which may be about a state that only other groups can reach
            chunk = self._bundled(groups, total_weight)
        chunk = chunk or self.lowered(groups, total_weight)
        is_huge = ~(np.abs(chunk.least_cost[groups.group, groups.start]) < _LARGEST_VALUE)
        if is_huge.any():
            raise ModelError(
                f"Even at best, the cost `{self.declaration.cost}` is beyond {_LARGEST_VALUE:g} in size for "
                f"{rows.describe(int(is_huge.argmax()))}. If it stands for a ban, no policy keeps clear of it."
            )
        return chunk

    def lowered(self, groups: Groups, total_weight: float) -> TrajectoryChunk:
        """With a graph for each group."""
        dynamics = self.rules.dynamics
        graph, log_reference, cost = groups.arcs()
        mix = groups.mix(groups.rows.weights / total_weight)
        entries, sums = groups.entries(self.features, graph, mix)
        least = bellman(graph, dynamics, cost, False)
        own = (graph, dynamics, mix, least, log_reference, entries, sums[2:])
        return TrajectoryChunk(groups.rows, cost, sums[:2], groups.group, groups.start, *own)

    def _bundled(self, groups: Groups, total_weight: float) -> Bundle | None:
        """The groups on one graph, if there are enough of them and only their costs and features differ."""
        dynamics = self.rules.dynamics
        count = len(groups.heads)
        if count < _LEAST_BUNDLE or self._shape.numbers(groups.heads).any():
            return None
        terms = groups.terms("cost")
        has_own_costs = terms.strides.any()
        if has_own_costs and np.isposinf(terms.values).any():
            return None
        graph, log_reference, _ = replace(groups, group=np.zeros_like(groups.group)).arcs()
        costs = np.array([summed(graph, dynamics, terms.of_group(g)) for g in range(count if has_own_costs else 1)])
        np.minimum(costs, LARGEST, out=costs)
        mix = groups.mix(groups.rows.weights / total_weight)
        found, sums = groups.entries(self.features, graph, mix)
        entries = side_by_side(found, count)
        if entries is None or not np.isfinite(costs).all():
            return None
        least = np.broadcast_to(np.vstack([bellman(graph, dynamics, each, False) for each in costs]), mix.shape)
        own = (graph, dynamics, mix, least, log_reference, entries, sums[2:])
        return Bundle(groups.rows, np.ascontiguousarray(costs.T), sums[:2], groups.group, groups.start, *own)


def _chunk_bytes() -> float:
    return min(2 * CHUNK_BYTES, memory_budget() / (16 * thread_count()))
