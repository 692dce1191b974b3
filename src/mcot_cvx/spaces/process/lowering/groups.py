"""The arcs that some groups of rows can take, with the reference, cost and features of each."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from mcot_cvx.errors import ModelError
from mcot_cvx.model.data import Array
from mcot_cvx.model.declaration import Declaration
from mcot_cvx.model.expressions import Column
from mcot_cvx.model.table import Table
from mcot_cvx.spaces.process.lowering import kernels
from mcot_cvx.spaces.process.lowering.dead_ends import dead_end
from mcot_cvx.spaces.process.lowering.features import Entries, on_arcs
from mcot_cvx.spaces.process.lowering.graph import Graph, Nature, normalise, reduce
from mcot_cvx.spaces.process.lowering.terms import Evaluator, Terms
from mcot_cvx.spaces.process.model.table import ProcessTable
from mcot_cvx.spaces.stepwise.lowering.features import StepwiseFeatures
from mcot_cvx.spaces.stepwise.lowering.groups import Reading, firsts
from mcot_cvx.spaces.stepwise.lowering.recipe import StepwiseRecipe, others_text
from mcot_cvx.spaces.stepwise.model.table import name_of


class Setting(StepwiseRecipe):
    """What all rows on a Process have in common."""

    def __init__(self, declaration: Declaration, features: StepwiseFeatures) -> None:
        self.process = process = cast(ProcessTable, declaration.choice)
        by = None if process.by is None else Column(declaration.source, name_of(process.by))
        super().__init__(declaration, features, by)
        matrix, sizes = process.transitions, (len(process.states), len(process.actions))
        self.nature = Nature(matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32), matrix.data, *sizes)
        self.evaluator = Evaluator(process)
        self.shape = Reading([by, declaration.allowed, declaration.reference])  # what a group's graph depends on


@dataclass(frozen=True, eq=False)
class Groups:
    """Some rows, each with its group and its start. The rows of a group must agree on all that is asked of them."""

    recipe: Setting
    rows: Table
    group: Array
    start: Array
    is_everywhere: bool = False  # states that no start leads to are kept too

    @cached_property
    def heads(self) -> Table:
        return self.rows.take(firsts(self.group))

    def mix(self, weights: Array) -> Array:
        """The rows' weights, added up by group and start."""
        states = len(self.recipe.process)
        return np.bincount(self.group * states + self.start, weights, len(self.heads) * states).reshape(-1, states)

    def arcs(self) -> tuple[Graph, Array, Array]:
        """The graph of the viable actions of finite cost, with each arc's log reference and expected cost."""
        recipe, allowed = self.recipe, self.terms("allowed")
        graph = self._viable(bars := self._bars())
        log_reference = self._log_reference(graph)
        if not ((allowed.values == 0) | (allowed.values == 1)).all():
            self._refuse(graph, self._summed(graph, allowed.changed(lambda values: values != 1)) > 0, "allowed")
        cost = self._summed(graph, terms := self.terms("cost"))
        if (cost == np.inf).any():  # which forbids an action, and leaves the reference as it is
            bars[f"the cost `{recipe.declaration.cost}` is +inf"] = terms.changed(lambda values: values == np.inf)
            whole, graph = graph, self._viable(bars)
            kept = whole.find(graph, np.arange(len(self.heads)), recipe.process.pairs)
            log_reference, cost = log_reference[kept], np.minimum(cost[kept], np.finfo(float).max)
        self._refuse(graph, ~np.isfinite(cost), "cost")
        return graph, log_reference, cost

    def on_arcs(self, features: StepwiseFeatures, graph: Graph, mix: Array) -> tuple[Entries, Array]:
        recipe, weights = self.recipe, mix.sum(axis=1)
        return on_arcs(features, recipe.evaluator, graph, recipe.nature, self.heads, weights, self._place(graph))

    @cached_property
    def _evaluated(self) -> dict[str, Terms]:
        return {}

    def terms(self, name: str) -> Terms:
        if name not in self._evaluated:
            recipe = self.recipe
            parts = [(piece, recipe.arguments[name].indexes, 0) for piece in recipe.pieces.get(name, [])]
            self._evaluated[name] = recipe.evaluator.terms(parts, self.heads, keeps_zeros=name != "cost")
        return self._evaluated[name]

    def _bars(self) -> dict[str, Terms]:
        """What rules an action out, by the words for it."""
        recipe, bars = self.recipe, {}
        for name, verb in (("allowed", "is false"), ("reference", "is zero")):
            if name in recipe.arguments:
                bars[f"{name}=`{recipe.arguments[name]}` {verb}"] = self.terms(name).changed(lambda values: values == 0)
        if not (weights := recipe.process.actions.weights).all():
            bars["the action's weight is zero"] = recipe.evaluator.on_actions(weights == 0)
        return bars

    def _summed(self, graph: Graph, terms: Terms) -> Array:
        return kernels.summed(graph, self.recipe.nature, terms)

    def _explore(self, bars: list[Terms], is_strict: bool = True) -> Graph:
        recipe, is_start = self.recipe, self.mix(np.ones(len(self.start))) > 0
        blocks = recipe.process.blocks[recipe.process.blocks_of(self.heads)].astype(np.uint64)
        barred = recipe.evaluator.joined(bars)
        return Graph(blocks, *kernels.explore(recipe.nature, blocks, is_start, barred, is_strict, self.is_everywhere))

    def _viable(self, bars: dict[str, Terms]) -> Graph:
        graph = self._explore(list(bars.values()))
        if len(stuck := np.flatnonzero(graph.nodes_at(0, self.group, self.start) < 0)):
            raise self._stuck(stuck, bars)
        return graph

    def _log_reference(self, graph: Graph) -> Array:
        recipe, weights = self.recipe, self.recipe.process.actions.weights
        if "reference" not in recipe.arguments and len(set(weights[weights > 0])) == 1:
            counts = np.diff(graph.fans)
            return np.repeat(-np.log(np.arange(1, len(weights) + 1))[counts - 1], counts)
        with np.errstate(all="ignore"):
            terms = recipe.evaluator.joined([self.terms("reference"), recipe.evaluator.on_actions(weights)])
            logs = self._summed(graph, terms.changed(np.log))
        self._refuse(graph, ~np.isfinite(logs), "reference")
        normalise(graph.fans, logs)
        return logs

    def _refuse(self, graph: Graph, is_bad: Array, name: str) -> None:
        if is_bad.any():
            raise self.recipe.fault(name, self._place(graph)(int(is_bad.argmax())))

    def _place(self, graph: Graph) -> Callable[[int], str]:
        def place(arc: int) -> str:
            """Name a row that can get there, since the rows of a group start from different states."""
            process, values = self.recipe.process, np.zeros(len(graph.pairs))
            group, step = divmod(int(graph.arc_layers()[arc]), len(process.over))
            values[arc] = -1
            can_reach = reduce(graph, self.recipe.nature, values)[self.group % len(graph.blocks), self.start] < 0
            row = int((can_reach if can_reach.any() else self.group == group).argmax())
            return f"{self.rows.describe(row)} in {process.describe_pair(step, graph.pairs[arc])}"

        return place

    def _stuck(self, stuck: Array, bars: dict[str, Terms]) -> ModelError:
        row, one = int(stuck[0]), stuck[:1]
        alone = replace(self, rows=self.rows.take(one), group=np.zeros(1, dtype=np.int64), start=self.start[one])
        graph, group = alone._explore([], is_strict=False), int(self.group[row])
        barred = {reason: self._summed(graph, terms.of_group(group)) > 0 for reason, terms in bars.items()}
        return ModelError(
            f"There is no viable action for {self.rows.describe(row)}: {dead_end(self.recipe.process, graph, barred)}."
            f"{others_text(stuck)} Remove the row, or allow it a way out."
        )
