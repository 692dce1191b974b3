"""Reading a plan of trajectories off the lowered chunks, only when it is asked for."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Generic, NoReturn, TypeVar, cast

import numpy as np
import pandas as pd
from scipy import sparse

from mcot_cvx.config import require_memory
from mcot_cvx.errors import ModelError
from mcot_cvx.lowering.chunk import Chunk
from mcot_cvx.lowering.population import LocalPopulation
from mcot_cvx.model.data import Array
from mcot_cvx.model.moments import Moment
from mcot_cvx.model.table import Table, read_table
from mcot_cvx.results.plan import Columns, Plan, joined_frame
from mcot_cvx.spaces.stepwise.lowering.features import StepwiseFeatures
from mcot_cvx.spaces.stepwise.lowering.recipe import StepwiseChunk, StepwiseRecipe
from mcot_cvx.spaces.stepwise.results.policy import StepwisePolicy, columns_of

C = TypeVar("C", bound=StepwiseChunk)
Item = TypeVar("Item")


class StepwisePlan(Plan, Generic[C, Item]):
    @abstractmethod
    def _policy(
        self, population: LocalPopulation, kernel: Callable[[Chunk], Array], rows: Table
    ) -> StepwisePolicy[C, Item]: ...

    @abstractmethod
    def _feature_means(self, chunk: C, features: StepwiseFeatures) -> Array:
        """The features may read columns on which the rows of a group differ."""

    @abstractmethod
    def _visits(self, chunk: C) -> dict[str, Array]:
        """Where each `row` of a chunk can be at each `step`, by number, and the `probability` of that."""

    @abstractmethod
    def _most_visits(self, chunk: C) -> int:
        """At most how many lines `_visits` gives."""

    @abstractmethod
    def _mass_by_step(self, chunk: C) -> Array:
        """The chunk's mass on steps × the rows of `_cases`."""

    @property
    def _cases(self) -> Table:
        """All that can happen at a step."""
        return self._recipe.states

    @property
    def _recipe(self) -> StepwiseRecipe:
        return cast(StepwiseRecipe, self.program.recipe)

    def _means_of(self, moment: Moment) -> tuple[StepwiseFeatures, Array]:
        features = StepwiseFeatures({f"`{moment}`": [moment]})
        return features, self.program.population.sum(self._feature_means, features)

    def joint(self) -> NoReturn:
        raise ModelError(
            f"A {self._recipe.states.kind} has a choice for every path, so there is no rows × choices plan. Use "
            "policy() for how agents move, to_frame() for each row's states step by step, sample() or evaluate()."
        )

    def policy(self, rows: Table | None = None) -> StepwisePolicy[C, Item]:
        if rows is None:
            population = cast(LocalPopulation, self.program.population)
            return self._policy(population, self.kernel, self.program.declaration.source)
        population = LocalPopulation(self._recipe, rows, rows.total_weight)
        population.map(lambda chunk: None)  # so that a fault in the rows shows here
        return self._policy(population, partial(self.tilted_kernel, tilt=self.tilt), rows)

    def sample(self, rng: np.random.Generator, rows: Table | None = None) -> pd.DataFrame:
        return self.policy(rows).sample(rng)

    def frame(self) -> pd.DataFrame:
        source, states = self.program.declaration.source, self._recipe.states
        most, over = self.program.population.sum(self._most_visits), states.over
        needed = 8 * most * (10 + len(source.columns) + len(states.columns))
        require_memory(needed, f"A table of up to {most:,} lines", "use evaluate(), policy() or sample()")
        parts = self.program.population.map(self._visits)
        order = np.argsort(np.concatenate([part["row"] for part in parts]), kind="stable")
        met = {name: np.concatenate([part[name] for part in parts])[order] for name in parts[0]}
        row, step = met.pop("row"), met.pop("step")
        own: Columns = {"row": source.labels.to_flat_index()[row]}
        own["step" if over.name in ("row", "mass", *met) else over.name] = over.labels[step]
        own.update(met.items(), mass=met["probability"] * source.weights[row] / source.total_weight)
        ours: Columns = {name: column[row] for name, column in source.columns.items() if column.ndim == 1}
        return joined_frame(own, ours, columns_of(states, met))

    def heat_map(self) -> tuple[sparse.csr_array, Table, Table]:
        over, cases = self._recipe.states.over, self._cases
        mass = sparse.csr_array(self.program.population.sum(self._mass_by_step))
        labels = cases.labels.to_flat_index().rename(cases.labels.name or "state")
        return mass, read_table("x", pd.DataFrame(index=over.labels)), replace(cases, labels=labels)
