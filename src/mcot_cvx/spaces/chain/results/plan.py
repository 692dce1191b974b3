"""Reading a plan on a Chain off the lowered chunks, only when it is asked for."""

from functools import partial
from typing import Any, NoReturn, cast

import numpy as np
import pandas as pd

from mcot_cvx.config import memory_budget, require_memory
from mcot_cvx.dual.gibbs import tilted_kernel
from mcot_cvx.errors import ModelError
from mcot_cvx.lowering.population import LocalPopulation
from mcot_cvx.model.data import Array
from mcot_cvx.model.moments import Moment
from mcot_cvx.model.table import Table
from mcot_cvx.results.plan import Plan, columns_at, joined_frame
from mcot_cvx.spaces.chain.lowering.chunk import ChainChunk
from mcot_cvx.spaces.chain.lowering.features import ChainFeatures
from mcot_cvx.spaces.chain.lowering.groups import firsts
from mcot_cvx.spaces.chain.lowering.kernels import trim
from mcot_cvx.spaces.chain.lowering.recipe import ChainRecipe
from mcot_cvx.spaces.chain.results.policy import ChainPolicy, occupancy

_BATCH_BYTES = 64e6


class ChainPlan(Plan):
    @property
    def _recipe(self) -> ChainRecipe:
        return cast(ChainRecipe, self.program.recipe)

    def _means_of(self, moment: Moment) -> tuple[ChainFeatures, Array]:
        features, declaration = ChainFeatures({f"`{moment}`": [moment]}), self.program.declaration
        require_memory(48 * len(declaration.choice) * features.terms, f"Evaluating `{moment}`")
        arguments = (self.answer.kernel, features, declaration.choice, declaration.source.total_weight)
        return features, self.program.population.sum(_feature_means, *arguments)

    def joint(self) -> NoReturn:
        raise ModelError(
            "A Chain has a choice for every path, so there is no rows × choices plan. Use policy() for the "
            "transition matrices, to_frame() for each row's states step by step, sample() or evaluate()."
        )

    def policy(self, rows: Table | None = None) -> ChainPolicy:
        if rows is None:
            population = cast(LocalPopulation, self.program.population)
            return ChainPolicy(population, self.answer.kernel, self.program.declaration.source, self._recipe)
        population = LocalPopulation(self._recipe, rows, rows.total_weight)
        population.map(lambda chunk: None)  # so that a fault in the rows shows here
        return ChainPolicy(population, partial(tilted_kernel, tilt=self.tilt), rows, self._recipe)

    def sample(self, rng: np.random.Generator, rows: Table | None = None) -> pd.DataFrame:
        return self.policy(rows).sample(rng)

    def frame(self) -> pd.DataFrame:
        source, chain = self.program.declaration.source, self._recipe.chain
        most = len(source) * len(chain.over) * len(chain)
        needed = 8 * most * (10 + len(source.columns) + len(chain.columns))
        require_memory(needed, f"A table of up to {most:,} lines", "use evaluate(), policy() or sample()")
        parts = self.program.population.map(_visits, self.answer.kernel)
        row, step, state, probability = map(np.concatenate, zip(*parts, strict=True))
        order = np.argsort(row, kind="stable")
        row, step, state, probability = row[order], step[order], state[order], probability[order]
        own: dict[Any, Any] = {"row": source.labels.to_flat_index()[row]}
        is_free = chain.over.name not in ("row", "state", "probability", "mass")
        own[chain.over.name if is_free else "step"] = chain.over.labels[step]
        own |= {"state": state, "probability": probability}
        own["mass"] = probability * source.weights[row] / source.total_weight
        ours = {name: column[row] for name, column in source.columns.items() if column.ndim == 1}
        return joined_frame(own, ours, columns_at(chain, state))


def _visits(chunk: ChainChunk, kernel: Any) -> tuple[Array, ...]:
    mass = occupancy(chunk, kernel(chunk), np.arange(chunk.mix.shape[1]) == chunk.start[:, None], chunk.group)
    row, step, state = np.nonzero(mass)
    return chunk.rows.positions[row], step, state, mass[row, step, state]  # type: ignore[index]


def _feature_means(chunk: ChainChunk, kernel: Any, features: ChainFeatures, chain: Table, total_weight: float) -> Array:
    """The moment may read columns on which a group's rows differ, so groups are split by those."""
    probabilities, states = kernel(chunk), len(chain)
    kinds = features.reading.numbers(chunk.rows)
    pairs = pd.factorize(kinds * len(chunk.kind) + chunk.group, sort=True)[0]
    heads, means = firsts(pairs), np.zeros(features.size)
    order = np.argsort(pairs, kind="stable")
    per_pair = 48 * states * features.terms + 16 * len(chunk.edges.targets)
    step = max(1, int(min(_BATCH_BYTES, memory_budget() / 8) // per_pair))
    for first in range(0, len(heads), step):
        batch = heads[first : first + step]
        rows = order[slice(*np.searchsorted(pairs, [first, first + step], sorter=order))]
        places, size = (pairs[rows] - first) * states + chunk.start[rows], len(batch) * states
        mix = np.bincount(places, chunk.rows.weights[rows] / total_weight, size).reshape(-1, states)
        is_start, groups = np.bincount(places, minlength=size).reshape(-1, states) > 0, chunk.group[batch]
        is_used = chunk.log_weight[groups] > -np.inf
        trim(*chunk.edges[:2], is_start, is_used)
        alike = np.flatnonzero(np.diff(kinds[batch], prepend=-1))
        weights, is_used = np.add.reduceat(mix.sum(axis=1), alike), np.logical_or.reduceat(is_used, alike)
        with np.errstate(all="ignore"):
            matrix, offset = features.on_nodes(chunk.rows.take(batch[alike]), chain, is_used, weights)
        means += offset + np.add.reduceat(occupancy(chunk, probabilities, mix, groups), alike).ravel() @ matrix
    return means
