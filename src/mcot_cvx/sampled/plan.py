"""The plan of a problem with a sampler: what has a meaning without a list of rows or choices, and refusals.

Moments are estimated on the sample that gave the multipliers. A row draws from a `SampledChoice` by importance
resampling: of fresh candidates `y_j`, it picks one with a probability `∝ exp(-(cost + multipliers · f)(x, y_j) / ε)`.
"""

import math
from collections.abc import Iterator
from typing import NoReturn

import numpy as np
import pandas as pd
from scipy import sparse

from mcot_cvx.errors import ModelError
from mcot_cvx.model.data import Array
from mcot_cvx.model.declaration import Declaration
from mcot_cvx.model.moment_values import means_in
from mcot_cvx.model.moments import Moment
from mcot_cvx.model.table import Table
from mcot_cvx.results.plan import columns_at
from mcot_cvx.runtime import parallel_map
from mcot_cvx.sampled.batches import Batches, BatchPiece, known_groups, recipe_on, rows_per_piece
from mcot_cvx.sampled.bias import concentration
from mcot_cvx.sampled.estimate import Estimate
from mcot_cvx.sampled.model import Sampler
from mcot_cvx.spaces.kinds import tilted_kernel
from mcot_cvx.spaces.table.lowering.features import TableFeatures
from mcot_cvx.spaces.table.lowering.recipe import NoChoiceError
from mcot_cvx.spaces.table.results import TablePlan, draw_cells, feature_means

_LEAST_EFFECTIVE = 20  # candidates behind one row's draw
_MOST_CANDIDATES = 2**21
_ROWS_SHARING_CANDIDATES = 32  # few, so that their draws are nearly independent


class EstimatedPlan(TablePlan):
    def __init__(self, declaration: Declaration, estimate: Estimate) -> None:
        super().__init__(estimate.limits.program, estimate.answer)
        self._declaration = declaration
        self._tilt = estimate.tilt

    def linear_part(self, moment: Moment) -> Array:
        batches = self.program.population
        assert isinstance(batches, Batches)
        rows = self._drawn_rows(batches, moment)
        titled = {f"`{moment}`": [moment]}

        def means(piece: BatchPiece) -> Array:
            return feature_means(batches.chunk(piece), self.answer.kernel, piece.recipe, TableFeatures(titled))

        return TableFeatures(titled).values(moment, rows, np.sum(parallel_map(means, batches.pieces), axis=0))

    def joint(self) -> NoReturn:
        self._refuse("plan()")

    def frame(self) -> NoReturn:
        self._refuse("to_frame()")

    def policy(self, rows: Table | None = None) -> sparse.csr_array:
        if rows is None:
            self._refuse("kernel()")
        self._declaration.choice.require_rows("policy()", "Use sample(rng, rows=...) to draw choices.")
        return super().policy(rows)

    def sample(self, rng: np.random.Generator, rows: Table | None = None) -> pd.DataFrame:
        if rows is None:
            rows = self._declaration.source
            rows.require_rows("sample()", "Give the rows to draw choices for: sample(rng, rows=...).")
        choice = self._declaration.choice
        if isinstance(choice, Sampler):
            return self._resample(choice, rows, rng)
        return super().sample(rng, rows)

    def _refuse(self, use: str) -> NoReturn:
        sampler = self._declaration.choice if self._declaration.source.has_rows else self._declaration.source
        assert isinstance(sampler, Sampler)
        sampler.require_rows(use, "Use evaluate() for moments, or sample(rng, rows=...) to draw choices.")

    def _drawn_rows(self, batches: Batches, moment: Moment) -> Table:
        """The source with the weights that it has in the sample: a group's mean is over the rows drawn from it."""
        declared = self._declaration.source
        rows = self.program.declaration.source
        if declared.has_rows:
            positions = np.concatenate([piece.rows.positions for piece in batches.pieces])
            weights = np.concatenate([piece.rows.weights for piece in batches.pieces])
            return rows.reweighted(np.bincount(positions, weights, len(rows)) * (rows.total_weight / weights.sum()))
        for mean in means_in(moment):
            if mean.by is not None:
                known_groups(mean.by, rows)
            if mean.is_total:
                rows = rows.reweighted(np.full(len(rows), declared.total_weight / len(rows)))
        return rows

    def _resample(self, choice: Sampler, rows: Table, rng: np.random.Generator) -> pd.DataFrame:
        """A row that too few of its candidates suit tries again, with four times as many."""
        count = self.answer.details["choices_per_batch"]
        is_waiting = np.ones(len(rows), dtype=bool)
        parts = []
        while is_waiting.any():
            waiting = np.flatnonzero(is_waiting)
            if count > _MOST_CANDIDATES:
                raise ModelError(
                    f"Too few of {count // 4:,} drawn choices are allowed and likely for {rows.describe(waiting[0])}: "
                    f"its effective sample size is under {_LEAST_EFFECTIVE}. Draw choices nearer to where that row "
                    "goes."
                )
            for group in _split(waiting, _ROWS_SHARING_CANDIDATES):
                for part in self._pick(choice.draw(rng, count), rows, group, rng):
                    parts.append(part)
                    is_waiting[part.index] = False
            count *= 4
        return pd.concat(parts).sort_index().set_axis(rows.labels)

    def _pick(self, candidates: Table, rows: Table, group: Array, rng: np.random.Generator) -> Iterator[pd.DataFrame]:
        """Choices for those rows of the group that have enough candidates, indexed by the rows' numbers."""
        recipe = recipe_on(self._declaration, candidates)
        pending = _split(group, rows_per_piece(recipe))
        while pending:
            numbers = pending.pop()
            try:
                chunk = recipe.lower(rows.take(numbers), 1.0)
            except NoChoiceError:  # bisect, to leave out the rows that are allowed no candidate
                if len(numbers) > 1:
                    pending += np.array_split(numbers, 2)
                continue
            kernel = tilted_kernel(chunk, self._tilt)
            picked = chunk.cells.choice_numbers()[draw_cells(kernel, chunk.cells.starts, rng)]
            has_enough = concentration(chunk, kernel) <= 1 / _LEAST_EFFECTIVE
            if has_enough.any():
                yield pd.DataFrame(columns_at(candidates, picked[has_enough]), index=numbers[has_enough])


def _split(numbers: Array, most: int) -> list[Array]:
    return np.array_split(numbers, math.ceil(len(numbers) / most))
