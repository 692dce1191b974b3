"""The plan of a problem with a sampler: what has a meaning without a list of rows or choices, and refusals."""

from typing import NoReturn

import numpy as np
import pandas as pd
from scipy import sparse

from mcot_cvx.model.data import Array
from mcot_cvx.model.declaration import Declaration
from mcot_cvx.model.moment_values import means_in
from mcot_cvx.model.moments import Moment
from mcot_cvx.model.table import Table
from mcot_cvx.runtime import parallel_map
from mcot_cvx.sampled.batches import Batches, Piece, require_known_groups
from mcot_cvx.sampled.draws import by_resampling
from mcot_cvx.sampled.estimate import Estimate
from mcot_cvx.sampled.model import Sampler
from mcot_cvx.spaces.table.lowering.features import TableFeatures
from mcot_cvx.spaces.table.results import TablePlan, feature_means


class EstimatedPlan(TablePlan):
    def __init__(self, declaration: Declaration, estimate: Estimate) -> None:
        super().__init__(estimate.limits.program, estimate.answer)
        self._declaration, self._tilt = declaration, estimate.tilt

    def linear_part(self, moment: Moment) -> Array:
        """Estimated on the sample that gave the multipliers."""
        batches, declared, rows = self.program.population, self._declaration.source, self.program.declaration.source
        assert isinstance(batches, Batches)
        titled = {f"`{moment}`": [moment]}
        if isinstance(declared, Sampler):
            for mean in means_in(moment):
                if mean.by is not None:
                    require_known_groups(mean.by.name, declared.groups(mean.by.name), rows.groups(mean.by.name))
                if mean.is_total:
                    rows = rows.reweighted(np.full(len(rows), declared.total_weight / len(rows)))
        else:  # a group's mean is over the rows drawn from it
            drawn = [piece.rows for piece in batches.pieces]
            positions, weights = (
                np.concatenate([getattr(part, n) for part in drawn]) for n in ("positions", "weights")
            )
            rows = rows.reweighted(np.bincount(positions, weights, len(rows)) * (rows.total_weight / weights.sum()))

        def means(piece: Piece) -> Array:
            return feature_means(batches.chunk(piece), self.answer.kernel, piece.recipe, TableFeatures(titled))

        return TableFeatures(titled).values(moment, rows, np.sum(parallel_map(means, batches.pieces), axis=0))

    def joint(self) -> NoReturn:
        self._refuse("plan()")

    def frame(self) -> NoReturn:
        self._refuse("to_frame()")

    def _refuse(self, use: str) -> NoReturn:
        sampler = self._declaration.choice if self._declaration.source.has_rows else self._declaration.source
        assert isinstance(sampler, Sampler)
        sampler.require_rows(use, "Use evaluate() for moments, or sample(rng, rows=...) to draw choices.")

    def policy(self, rows: Table | None = None) -> sparse.csr_array:
        if rows is None:
            self._refuse("kernel()")
        self._declaration.choice.require_rows("policy()", "Use sample(rng, rows=...) to draw choices.")
        return super().policy(rows)

    def sample(self, rng: np.random.Generator, rows: Table | None = None) -> pd.DataFrame:
        if rows is None:
            rows = self._declaration.source
            rows.require_rows("sample()", "Give the rows to draw choices for: sample(rng, rows=...).")
        if self._declaration.choice.has_rows:
            return super().sample(rng, rows)
        return by_resampling(self._declaration, self._tilt, self.answer.details["choices_per_batch"], rows, rng)
