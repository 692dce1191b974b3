"""Reading a plan of trajectories off the lowered chunks, only when it is asked for."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NoReturn, cast

import numpy as np
import pandas as pd
from scipy import sparse

from mcot_cvx.config import require_memory
from mcot_cvx.errors import ModelError
from mcot_cvx.lowering.chunk import Chunk, Recipe
from mcot_cvx.lowering.gibbs import Tilt
from mcot_cvx.lowering.population import LocalPopulation
from mcot_cvx.model.data import Array
from mcot_cvx.model.evaluation import matrix_rows
from mcot_cvx.model.moments import Moment
from mcot_cvx.model.table import Table, read_table
from mcot_cvx.results.plan import Columns, Plan, Response, joined_frame
from mcot_cvx.spaces.trajectories.chunk import TrajectoryChunk
from mcot_cvx.spaces.trajectories.dual import TrajectoryGibbs
from mcot_cvx.spaces.trajectories.features import TrajectoryFeatures, firsts, members_of
from mcot_cvx.spaces.trajectories.graph import Graph, feature_sums, flows
from mcot_cvx.spaces.trajectories.groups import Groups
from mcot_cvx.spaces.trajectories.lowering import TrajectoryRecipe
from mcot_cvx.spaces.trajectories.network import TrajectoryNetwork
from mcot_cvx.spaces.trajectories.policy import ChainPolicy, ProcessPolicy, columns_of, occupancy
from mcot_cvx.spaces.trajectories.spread import member_variances
from mcot_cvx.spaces.trajectories.tables import ProcessTable

_TIE_BREAKING = 1e-6  # of a small cost: the epsilon at which states out of reach respond to a linear programme


class TrajectoryResponse(Response):
    def __init__(self, recipe: Recipe, rows: Table) -> None:
        super().__init__(recipe, rows)
        self.population.map(lambda chunk: None)  # so that a fault in the rows shows here

    def policy(self, tilt: Tilt) -> ChainPolicy | ProcessPolicy:
        kernel = partial(TrajectoryPlan.tilted_kernel, tilt=tilt)
        return _policy(self.population, kernel, self.rows, cast(TrajectoryRecipe, self.recipe), tilt)


class TrajectoryPlan(Plan):
    gibbs = TrajectoryGibbs
    network = TrajectoryNetwork

    @property
    def _recipe(self) -> TrajectoryRecipe:
        return cast(TrajectoryRecipe, self.program.recipe)

    def _means_of(self, moment: Moment) -> tuple[TrajectoryFeatures, Array]:
        features = TrajectoryFeatures({f"`{moment}`": [moment]})
        return features, self.program.population.sum(self._feature_means, features)

    def variances(self, moment: Moment) -> Array:
        features = TrajectoryFeatures({f"`{moment}`": [moment]})
        matrix = features.linear_map([moment], self.program.declaration.source)
        return self.program.population.sum(self._variances, features, matrix)

    def joint(self) -> NoReturn:
        raise ModelError(
            f"A {self._recipe.table.kind} has a choice for every path, so there is no rows × choices plan. Use "
            "policy() for how agents move, to_frame() for each row's states step by step, sample() or evaluate()."
        )

    def policy(self, rows: Table | None = None) -> ChainPolicy | ProcessPolicy:
        if rows is not None:
            return TrajectoryResponse(self._recipe, rows).policy(self.tilt)
        population = cast(LocalPopulation, self.program.population)
        tilt = replace(self.tilt, epsilon=self.tilt.epsilon or _TIE_BREAKING * self.program.small_cost)
        return _policy(population, self.kernel, self.program.declaration.source, self._recipe, tilt)

    def sample(self, rng: np.random.Generator, rows: Table | None = None) -> pd.DataFrame:
        return self.policy(rows).sample(rng)

    def frame(self) -> pd.DataFrame:
        source = self.program.declaration.source
        states = self._recipe.table
        most = self.program.population.sum(self._most_visits)
        over = states.over
        needed = 8 * most * (10 + len(source.columns) + len(states.columns))
        require_memory(needed, f"A table of up to {most:,} lines", "use evaluate(), policy() or sample()")
        parts = self.program.population.map(self._visits)
        order = np.argsort(np.concatenate([part["row"] for part in parts]), kind="stable")
        met = {name: np.concatenate([part[name] for part in parts])[order] for name in parts[0]}
        row = met.pop("row")
        step = met.pop("step")
        own: Columns = {"row": source.labels.to_flat_index()[row]}
        own["step" if over.name in ("row", "mass", *met) else over.name] = over.labels[step]
        own.update(met.items(), mass=met["probability"] * source.weights[row] / source.total_weight)
        ours: Columns = {name: column[row] for name, column in source.columns.items() if column.ndim == 1}
        return joined_frame(own, ours, columns_of(states, met))

    def heat_map(self) -> tuple[sparse.csr_array, Table, Table]:
        over = self._recipe.table.over
        cases = self._recipe.table.outcomes[0]
        mass = sparse.csr_array(self.program.population.sum(self._mass_by_step))
        labels = cases.labels.to_flat_index().rename(cases.labels.name or "state")
        return mass, read_table("x", pd.DataFrame(index=over.labels)), replace(cases, labels=labels)

    def _most_visits(self, chunk: TrajectoryChunk) -> int:
        """At most how many lines `_visits` gives."""
        if chunk.dynamics.is_chain:
            return len(chunk.rows) * chunk.graph.steps * chunk.dynamics.states
        return int(np.resize(np.diff(chunk.graph.group_arcs()), len(chunk.mix))[chunk.group].sum())

    def _visits(self, chunk: TrajectoryChunk) -> dict[str, Array]:
        """Where each `row` of a chunk can be at each `step`, by number, and the `probability` of that."""
        chunk = chunk.expanded()
        policy = self.kernel(chunk)
        positions = matrix_rows(chunk.rows)
        is_start = np.zeros(chunk.mix.shape, dtype=bool)
        is_start[chunk.group, chunk.start] = True
        parts = []
        # Each round follows one start of every group.
        for rows in members_of(is_start.cumsum(axis=1)[chunk.group, chunk.start]):
            mix = np.zeros(chunk.mix.shape)
            mix[chunk.group[rows], chunk.start[rows]] = 1
            met = occupancy(chunk, self._recipe.table, mix, policy)
            ends = np.searchsorted(met.pop("group"), np.arange(len(mix) + 1))
            counts = np.diff(ends)[chunk.group[rows]]
            lines = np.arange(counts.sum()) + np.repeat(ends[chunk.group[rows] + 1] - counts.cumsum(), counts)
            parts.append({"row": np.repeat(positions[rows], counts)} | {name: met[name][lines] for name in met})
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def _feature_means(self, chunk: TrajectoryChunk, features: TrajectoryFeatures) -> Array:
        means = np.zeros(features.size)
        for groups, graph, policy in self._finer_groups(chunk, features):
            mix = groups.mix(groups.rows.weights / self.program.declaration.source.total_weight)
            entries, sums = groups.entries(features, graph, mix)
            flow = flows(graph, chunk.dynamics, mix, policy)
            means += sums[0] + feature_sums(graph, chunk.dynamics, entries, flow, features.size)
        return means

    def _variances(self, chunk: TrajectoryChunk, features: TrajectoryFeatures, matrix: sparse.csr_array) -> Array:
        variances = np.zeros(matrix.shape[0])
        for groups, graph, policy in self._finer_groups(chunk, features):
            mix = groups.mix((groups.rows.weights / self.program.declaration.source.total_weight) ** 2)
            variances += member_variances(groups, graph, flows(graph, chunk.dynamics, mix, policy), features, matrix)
            if not np.isfinite(variances).all():
                groups.entries(features, graph, mix)  # which names the value at fault
        return variances

    def _finer_groups(
        self, chunk: TrajectoryChunk, features: TrajectoryFeatures
    ) -> Iterator[tuple[Groups, Graph, Array]]:
        """Batches of groups, with their graph and policy. They are split by the columns that the features read."""
        recipe = self._recipe
        chunk = chunk.expanded()
        policy = self.kernel(chunk)
        finer = features.reading.numbers(chunk.rows, within=chunk.group)
        for rows in members_of(finer // recipe.groups_at_once(features)):
            groups = Groups(recipe.rules, chunk.rows.take(rows), finer[rows] - finer[rows].min(), chunk.start[rows])
            if len(rows) == len(finer) and finer.max() == chunk.group.max():
                yield groups, chunk.graph, policy
            else:
                graph = groups.arcs()[0]
                yield groups, graph, policy[chunk.graph.find(graph, chunk.group[rows][firsts(groups.group)])]

    def _mass_by_step(self, chunk: TrajectoryChunk) -> Array:
        """The chunk's mass on steps × the table's outcomes."""
        chunk = chunk.expanded()
        graph = chunk.graph
        answers = chunk.dynamics.matrix()
        cases, outcome = self._recipe.table.outcomes
        flow = flows(graph, chunk.dynamics, chunk.mix, self.kernel(chunk))
        places = (graph.arc_layers() % graph.steps, graph.moves.astype(np.int64))
        by_move = sparse.csr_array((flow, places), (graph.steps, answers.shape[0]))
        to_cases = sparse.csr_array((answers.data, outcome, answers.indptr), (answers.shape[0], len(cases)))
        return (by_move @ to_cases).toarray()


def _policy(
    population: LocalPopulation, kernel: Callable[[Chunk], Array], rows: Table, recipe: TrajectoryRecipe, tilt: Tilt
) -> ChainPolicy | ProcessPolicy:
    if isinstance(recipe.table, ProcessTable):
        return ProcessPolicy(population, kernel, rows, recipe, tilt)
    return ChainPolicy(population, kernel, rows, recipe)
