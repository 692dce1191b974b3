"""Lowering rows on a Chain: the nodes that their paths may use, with the reference and the cost of each."""

from collections.abc import Callable
from typing import Any, Self, cast

import numpy as np
from scipy import sparse

from mcot_cvx.config import memory_budget, require_memory, settings, thread_count
from mcot_cvx.errors import ModelError, TooLargeError
from mcot_cvx.lowering.chunk import CHUNK_BYTES, Recipe
from mcot_cvx.model.data import Array
from mcot_cvx.model.declaration import Declaration
from mcot_cvx.model.labels import member_text
from mcot_cvx.model.table import Table
from mcot_cvx.spaces.chain.lowering import kernels
from mcot_cvx.spaces.chain.lowering.chunk import ChainChunk, Edges
from mcot_cvx.spaces.chain.lowering.features import ChainFeatures, terms_in
from mcot_cvx.spaces.chain.lowering.groups import Reading, firsts
from mcot_cvx.spaces.chain.model.chain import ChainTable
from mcot_cvx.spaces.chain.model.steps import entries, factors, summands

_WORTH_A_THREAD = 40_000  # transitions
_ADVICE = {
    "allowed": "It must be true or false: mend missing data, and put weights in reference=.",
    "reference": "It must be finite and not negative.",
    "cost": "Mend the data, or forbid the state with allowed= or a cost of +inf.",
}


class ChainRecipe(Recipe):
    shares_work = True
    features: ChainFeatures

    def __init__(self, declaration: Declaration, features: ChainFeatures) -> None:
        self.declaration, self.features = declaration, features
        self.chain = cast(ChainTable, declaration.choice)
        stacked = self.chain.stacked
        self.edges = Edges(stacked.indptr.astype(np.int64), stacked.indices.astype(np.int32), np.log(stacked.data))
        self._pieces = {"cost": summands(declaration.cost, "cost=")}
        for name in ("allowed", "reference"):
            if (given := getattr(declaration, name)) is not None:
                self._pieces[name] = factors(given, f"{name}=", is_condition=name == "allowed")
        self.terms = max(terms_in(self._pieces[name], getattr(declaration, name).indexes) for name in self._pieces)
        self._reading = Reading([declaration.cost, declaration.allowed, declaration.reference])

    @classmethod
    def of(cls, declaration: Declaration) -> Self:
        return cls(declaration, ChainFeatures({entry.title: entry.sides for entry in declaration.requirements}))

    def partition(self, rows: Table) -> list[Array]:
        """Chunks of whole groups."""
        self.chain.starts(rows)
        group, kind = self.grouped(rows)
        part = _parts(self, kind)[group]
        order = np.argsort(part, kind="stable")
        return np.split(order, np.flatnonzero(np.diff(part[order])) + 1)

    def grouped(self, rows: Table) -> tuple[Array, Array]:
        """Each row's group, and each group's kind."""
        kinds = self.features.reading.numbers(rows)
        group = self._reading.numbers(rows, within=kinds)
        return group, kinds[firsts(group)]

    def lower(self, rows: Table, total_weight: float) -> ChainChunk:
        start, (group, kind) = self.chain.starts(rows), self.grouped(rows)
        nodes = _Nodes(self, rows, group, start)
        with np.errstate(all="ignore"):
            log_weight = self._log_weights(nodes)
            log_norm = np.where(nodes.is_start, kernels.log_norms(*self.edges, log_weight), 0.0)
            cost = self._summed("cost", nodes)
            nodes.close(cost == np.inf, f"the cost `{self.declaration.cost}` is +inf on all that are left")
            nodes.refuse(~np.isfinite(cost), "cost", "is NaN or -inf")
            is_used = nodes.is_open
            fixed = np.where(is_used, cost, np.inf).min(axis=2, keepdims=True)
            cost = np.where(is_used, cost - fixed, 0.0)
            mix: Array = np.bincount(group * len(self.chain) + start, rows.weights / total_weight, log_norm.size)
            mix, heads = mix.reshape(log_norm.shape), firsts(kind)
            features, offset = self.features.on_nodes(
                nodes.heads.take(heads),
                self.chain,
                np.logical_or.reduceat(is_used, heads),
                np.add.reduceat(mix.sum(axis=1), heads),
            )
        log_weight[~is_used] = -np.inf
        parts = (log_norm, log_weight, fixed.sum(axis=(1, 2)), features)
        return ChainChunk(rows, cost, offset, self.edges, group, start, kind, nodes.is_start, mix, *parts)

    def _log_weights(self, nodes: "_Nodes") -> Array:
        """The log of each node's weight. Whatever a node holds is harmless if no allowed path goes through it."""
        allowed, reference = self.declaration.allowed, self.declaration.reference
        is_barred = allowed is not None and self._summed("allowed", nodes, lambda values: values == 0) > 0
        nodes.close(is_barred, f"allowed=`{allowed}` holds on none that the chain can take from its start")
        log_weight: Any = 0.0
        if reference is not None:
            is_zero = self._summed("reference", nodes, lambda values: values == 0) > 0
            nodes.close(is_zero, f"reference=`{reference}` is zero on all that are left")
            log_weight = self._summed("reference", nodes, np.log)
            nodes.refuse(~np.isfinite(log_weight), "reference", "is negative, infinite or NaN")
            log_weight = log_weight - np.where(nodes.is_open, log_weight, -np.inf).max(axis=2, keepdims=True)
        if allowed is not None:
            nodes.refuse(self._summed("allowed", nodes, lambda values: values != 1) > 0, "allowed", "is not 0 or 1")
        return np.ascontiguousarray(np.where(nodes.is_open, log_weight, -np.inf))

    def _summed(self, name: str, nodes: "_Nodes", change: Callable[[Array], Array] = np.asarray) -> Array:
        """The terms of an argument, changed and then added up at each node: (groups or 1, steps, states)."""
        horizon, total = len(self.chain.over), np.zeros(())
        indexes = getattr(self.declaration, name).indexes
        for _, steps, values in entries(self._pieces[name], indexes, nodes.heads, self.chain):
            at_step = sparse.csr_array((np.ones(len(steps)), (steps, np.arange(len(steps)))), (horizon, len(steps)))
            total = total + (at_step @ change(values).reshape(len(steps), -1)).reshape(horizon, *values.shape[1:])
        return np.ascontiguousarray(np.moveaxis(total, 1, 0))


class _Nodes:
    """The nodes that are still open to each group, as one argument after another closes some."""

    def __init__(self, recipe: ChainRecipe, rows: Table, group: Array, start: Array) -> None:
        self._recipe, self._rows, self._group, self._start = recipe, rows, group, start
        self.heads = rows.take(firsts(group))
        self.is_start = np.zeros((len(self.heads), len(recipe.chain)), dtype=bool)
        self.is_start[group, start] = True
        self.is_open = np.ones((len(self.heads), len(recipe.chain.over), len(recipe.chain)), dtype=bool)
        self._is_trimmed = False

    def close(self, closed: Any, reason: str) -> None:
        if np.any(closed):
            self.is_open &= ~closed
        elif self._is_trimmed:
            return
        kernels.trim(*self._recipe.edges[:2], self.is_start, self.is_open)
        self._is_trimmed = True
        if len(stuck := np.flatnonzero(~self.is_start[self._group, self._start])):
            others = f" The same holds for at least {len(stuck) - 1:,} more." if len(stuck) > 1 else ""
            raise ModelError(
                f"There is no allowed path for {self._rows.describe(int(stuck[0]))}: {reason}.{others} "
                "Remove the row or allow it a path."
            )

    def refuse(self, is_bad: Array, name: str, fault: str) -> None:
        if not (is_bad := is_bad & self.is_open).any():
            return
        group, step, state = np.unravel_index(is_bad.argmax(), is_bad.shape)
        chain, members = self._recipe.chain, np.flatnonzero(self._group == group)
        # Name a row that can get there: the group's rows start from different states.
        through, can_start = self.is_open[[group]], self.is_start[[group]]
        through[0, step] = np.arange(len(chain)) == state
        kernels.trim(*self._recipe.edges[:2], can_start, through)
        row = int(members[can_start[0, self._start[members]].argmax()])
        raise ModelError(
            f"{name}=`{getattr(self._recipe.declaration, name)}` {fault} for {self._rows.describe(row)} in "
            f"{chain.describe(int(state))}{member_text(chain.axes, int(step))}. {_ADVICE[name]}"
        )


def _parts(recipe: ChainRecipe, kind: Array) -> Array:
    """Each group's chunk: enough of them to keep each one small and every thread busy."""
    groups, edges = len(kind), len(recipe.edges.targets)
    horizon, states = len(recipe.chain.over), len(recipe.chain)
    size = f"{groups:,} distinct rows on a chain of {edges:,} transitions in all"
    if float(groups) * edges > settings.max_cells:
        raise TooLargeError(
            f"{size} is {float(groups) * edges:.3g} cells, over the limit of {settings.max_cells:.3g}. Round the "
            "columns that the cost and the moments read, so that more rows are alike, or raise "
            "mcot_cvx.settings.max_cells."
        )
    a_group, a_kind = 8 * (edges + states * (3 * horizon + 2 * recipe.terms)), 48 * states * recipe.features.terms
    require_memory(a_group + a_kind, f"Even one of {size}")
    ends = np.cumsum(a_group + a_kind * (np.diff(kind, prepend=-1) > 0))
    threads = thread_count()
    # A chunk holds at least one kind, so splitting a kind finer than its own size would only repeat it.
    count = int(np.ceil(ends[-1] / max(min(2 * CHUNK_BYTES, memory_budget() / (16 * threads)), a_kind)))
    count = max(count, min(threads, groups * edges // _WORTH_A_THREAD))
    count = count if count < threads else -(-count // threads) * threads
    middles = ends - np.diff(ends, prepend=0) / 2
    return (middles * (count / ends[-1])).astype(np.int64)
