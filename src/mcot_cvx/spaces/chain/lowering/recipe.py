"""Lowering rows on a Chain: the nodes that their paths may use, with the reference and the cost of each."""

from collections.abc import Callable, Iterable
from typing import cast

import numpy as np
from scipy import sparse

from mcot_cvx.errors import ModelError
from mcot_cvx.lowering.chunk import Chunk
from mcot_cvx.model.data import Array
from mcot_cvx.model.declaration import Declaration
from mcot_cvx.model.labels import member_text
from mcot_cvx.model.table import Table
from mcot_cvx.spaces.chain.lowering import kernels
from mcot_cvx.spaces.chain.lowering.chunk import ChainChunk, Edges
from mcot_cvx.spaces.chain.lowering.features import BYTES_A_TERM, on_nodes
from mcot_cvx.spaces.chain.model.chain import ChainTable
from mcot_cvx.spaces.stepwise.lowering.features import StepwiseFeatures, terms_in
from mcot_cvx.spaces.stepwise.lowering.groups import firsts
from mcot_cvx.spaces.stepwise.lowering.recipe import Footprint, StepwiseRecipe, others_text
from mcot_cvx.spaces.stepwise.model.steps import entries


class ChainRecipe(StepwiseRecipe):
    def __init__(self, declaration: Declaration, features: StepwiseFeatures) -> None:
        super().__init__(declaration, features)
        self.chain = cast(ChainTable, declaration.choice)
        stacked = self.chain.stacked
        self.edges = Edges(stacked.indptr.astype(np.int64), stacked.indices.astype(np.int32), np.log(stacked.data))

    def footprint(self) -> Footprint:
        edges, states = len(self.edges.targets), len(self.chain)
        terms = max(terms_in(self.pieces[name], expression.indexes) for name, expression in self.arguments.items())
        a_group = 8 * (edges + states * (3 * len(self.chain.over) + 2 * terms))
        return Footprint(edges, a_group, BYTES_A_TERM * states * self.features.terms)

    def cost_terms(self, chunk: Chunk) -> Iterable[Array]:
        assert isinstance(chunk, ChainChunk)
        heads = chunk.rows.take(firsts(chunk.group))
        return (values for *_, values in entries(self.pieces["cost"], (), heads, self.chain))

    def lower(self, rows: Table, total_weight: float) -> ChainChunk:
        start, (group, kind) = self.chain.starts(rows), self.grouped(rows)
        nodes = _Nodes(self, rows, group, start)
        with np.errstate(all="ignore"):
            log_weight = self._log_weights(nodes)
            log_norm = np.where(nodes.is_start, kernels.log_norms(*self.edges, log_weight), 0.0)
            cost = self._summed("cost", nodes)
            nodes.close(cost == np.inf, f"the cost `{self.declaration.cost}` is +inf on all that are left")
            nodes.refuse(~np.isfinite(cost), "cost")
            is_used = nodes.is_open
            fixed = np.where(is_used, cost, np.inf).min(axis=2, keepdims=True)
            cost = np.where(is_used, cost - fixed, 0.0)
            mix: Array = np.bincount(group * len(self.chain) + start, rows.weights / total_weight, log_norm.size)
            mix, heads = mix.reshape(log_norm.shape), firsts(kind)
            features, offset = on_nodes(
                self.features,
                nodes.heads.take(heads),
                self.chain,
                np.logical_or.reduceat(is_used, heads),
                np.add.reduceat(mix.sum(axis=1), heads),
            )
        log_weight[~is_used] = -np.inf
        parts = (log_norm, log_weight, fixed.sum(axis=(1, 2)), features)
        return ChainChunk(rows, cost, offset, group, start, self.edges, kind, nodes.is_start, mix, *parts)

    def _log_weights(self, nodes: "_Nodes") -> Array:
        """The log of each node's weight. Whatever a node holds is harmless if no allowed path goes through it."""
        allowed, reference = self.declaration.allowed, self.declaration.reference
        is_barred = allowed is not None and self._summed("allowed", nodes, lambda values: values == 0) > 0
        nodes.close(is_barred, f"allowed=`{allowed}` holds on none that the chain can take from its start")
        log_weight = np.zeros(())
        if reference is not None:
            is_zero = self._summed("reference", nodes, lambda values: values == 0) > 0
            nodes.close(is_zero, f"reference=`{reference}` is zero on all that are left")
            log_weight = self._summed("reference", nodes, np.log)
            nodes.refuse(~np.isfinite(log_weight), "reference")
            log_weight = log_weight - np.where(nodes.is_open, log_weight, -np.inf).max(axis=2, keepdims=True)
        if allowed is not None:
            nodes.refuse(self._summed("allowed", nodes, lambda values: values != 1) > 0, "allowed")
        return np.ascontiguousarray(np.where(nodes.is_open, log_weight, -np.inf))

    def _summed(self, name: str, nodes: "_Nodes", change: Callable[[Array], Array] = np.asarray) -> Array:
        """The terms of an argument, changed and then added up at each node: (groups or 1, steps, states)."""
        horizon, total = len(self.chain.over), np.zeros(())
        indexes = self.arguments[name].indexes
        for _, steps, values in entries(self.pieces[name], indexes, nodes.heads, self.chain):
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

    def close(self, closed: Array | bool, reason: str) -> None:
        if np.any(closed):
            self.is_open &= np.logical_not(closed)
        elif self._is_trimmed:
            return
        kernels.trim(*self._recipe.edges[:2], self.is_start, self.is_open)
        self._is_trimmed = True
        if len(stuck := np.flatnonzero(~self.is_start[self._group, self._start])):
            raise ModelError(
                f"There is no allowed path for {self._rows.describe(int(stuck[0]))}: {reason}.{others_text(stuck)} "
                "Remove the row or allow it a path."
            )

    def refuse(self, is_bad: Array, name: str) -> None:
        if not (is_bad := is_bad & self.is_open).any():
            return
        group, step, state = np.unravel_index(is_bad.argmax(), is_bad.shape)
        chain, members = self._recipe.chain, np.flatnonzero(self._group == group)
        # Name a row that can get there: the group's rows start from different states.
        through, can_start = self.is_open[[group]], self.is_start[[group]]
        through[0, step] = np.arange(len(chain)) == state
        kernels.trim(*self._recipe.edges[:2], can_start, through)
        row = int(members[can_start[0, self._start[members]].argmax()])
        place = f"{self._rows.describe(row)} in {chain.describe(int(state))}{member_text(chain.axes, int(step))}"
        raise self._recipe.fault(name, place)
