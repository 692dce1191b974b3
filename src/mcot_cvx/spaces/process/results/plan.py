"""Reading a plan on a Process off the lowered chunks."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import cast

import numpy as np
import pandas as pd
from scipy import sparse

from mcot_cvx.lowering.chunk import Chunk
from mcot_cvx.lowering.population import LocalPopulation
from mcot_cvx.model.data import Array
from mcot_cvx.model.evaluation import matrix_rows
from mcot_cvx.model.table import Table
from mcot_cvx.spaces.process.dual.gibbs import ProcessGibbs
from mcot_cvx.spaces.process.lowering.chunk import ProcessChunk
from mcot_cvx.spaces.process.lowering.graph import Graph, flows
from mcot_cvx.spaces.process.lowering.groups import Groups
from mcot_cvx.spaces.process.lowering.recipe import ProcessRecipe
from mcot_cvx.spaces.process.network import ProcessNetwork
from mcot_cvx.spaces.process.results.policy import ProcessPolicy
from mcot_cvx.spaces.stepwise.lowering.features import StepwiseFeatures
from mcot_cvx.spaces.stepwise.lowering.groups import firsts, members_of
from mcot_cvx.spaces.stepwise.results.plan import StepwisePlan

_TIE_BREAKING = 1e-6  # of a small cost: the epsilon at which states out of reach respond to a linear programme


class ProcessPlan(StepwisePlan[ProcessChunk, Array]):
    gibbs = ProcessGibbs
    network = ProcessNetwork

    @property
    def _recipe(self) -> ProcessRecipe:
        return cast(ProcessRecipe, self.program.recipe)

    def _policy(self, population: LocalPopulation, kernel: Callable[[Chunk], Array], rows: Table) -> ProcessPolicy:
        tilt = replace(self.tilt, epsilon=self.tilt.epsilon or _TIE_BREAKING * self.program.small_cost)
        return ProcessPolicy(population, kernel, rows, self._recipe, tilt)

    def _most_visits(self, chunk: ProcessChunk) -> int:
        return int(np.resize(np.diff(chunk.graph.group_arcs()), len(chunk.mix))[chunk.group].sum())

    def _visits(self, chunk: ProcessChunk) -> dict[str, Array]:
        parts = []
        for groups, graph, policy in self._split(chunk, chunk.start, self._recipe.features):
            mass = flows(graph, chunk.nature, np.sign(groups.mix(np.ones(len(groups.rows)))), policy)
            group, step = np.divmod(graph.arc_layers(), graph.blocks.shape[1])
            used = np.flatnonzero(mass)
            # Each row gets the lines of its group.
            lines = sparse.csr_array((used + 1, (group[used], used)), (len(groups.heads), len(mass)))[groups.group]
            row, arc = np.repeat(matrix_rows(groups.rows), np.diff(lines.indptr)), lines.indices
            parts.append((row, step[arc], *np.divmod(graph.pairs[arc].astype(int), chunk.nature.actions), mass[arc]))
        names = ("row", "step", "state", "action", "probability")
        return dict(zip(names, map(np.concatenate, zip(*parts, strict=True)), strict=True))

    def _feature_means(self, chunk: ProcessChunk, features: StepwiseFeatures) -> Array:
        means, total_weight = np.zeros(features.size), self.program.declaration.source.total_weight
        for groups, graph, policy in self._split(chunk, features.reading.numbers(chunk.rows), features):
            mix = groups.mix(groups.rows.weights / total_weight)
            entries, sums = groups.on_arcs(features, graph, mix)
            means += sums[0] + entries.means(flows(graph, chunk.nature, mix, policy), features.size)
        return means

    def _split(
        self, chunk: ProcessChunk, numbers: Array, features: StepwiseFeatures
    ) -> Iterator[tuple[Groups, Graph, Array]]:
        """The chunk's groups, split so that their rows agree on `numbers`: in batches, each with its policy."""
        recipe, chunk = self._recipe, chunk.expanded()
        policy = self.kernel(chunk)
        finer = pd.factorize(chunk.group * (numbers.max() + 1) + numbers, sort=True)[0]
        for rows in members_of(finer // ProcessRecipe(recipe.declaration, features).groups_at_once()):
            if len(rows) == len(finer) and finer.max() == chunk.group.max():
                yield Groups(recipe, chunk.rows, chunk.group, chunk.start), chunk.graph, policy
                continue
            groups = Groups(recipe, chunk.rows.take(rows), finer[rows] - finer[rows].min(), chunk.start[rows])
            graph, parents = groups.arcs()[0], chunk.group[rows][firsts(groups.group)]
            yield groups, graph, policy[chunk.graph.find(graph, parents, recipe.process.pairs)]

    def _mass_by_step(self, chunk: ProcessChunk) -> Array:
        chunk = chunk.expanded()
        graph, matrix, (cases, outcome) = chunk.graph, chunk.nature.matrix(), self._recipe.process.outcomes
        steps, mass = graph.blocks.shape[1], flows(graph, chunk.nature, chunk.mix, self.kernel(chunk))
        by_row = sparse.csr_array((mass, (graph.arc_layers() % steps, graph.arc_rows())), (steps, matrix.shape[0]))
        return (
            by_row @ sparse.csr_array((matrix.data, outcome, matrix.indptr), (matrix.shape[0], len(cases)))
        ).toarray()

    @property
    def _cases(self) -> Table:
        return self._recipe.process.outcomes[0]
