"""The plan of a problem with a sampler: what has a meaning without a list of rows or choices, and refusals."""

from typing import Any

import numpy as np
import pandas as pd

from mcot_cvx.lowering.features import Features
from mcot_cvx.model.data import Array
from mcot_cvx.model.declaration import Declaration
from mcot_cvx.model.moment_values import means_in
from mcot_cvx.model.moments import Moment
from mcot_cvx.model.samplers import Sampler, require_rows
from mcot_cvx.model.table import Table
from mcot_cvx.results.draws import by_resampling
from mcot_cvx.results.plan import Plan, feature_means
from mcot_cvx.runtime import parallel_map
from mcot_cvx.sampled.batches import Batches, Piece, require_known_groups
from mcot_cvx.sampled.estimate import Estimate


class EstimatedPlan(Plan):
    def __init__(self, declaration: Declaration, estimate: Estimate) -> None:
        super().__init__(estimate.limits.program, estimate.answer)
        self._declaration, self._tilt = declaration, estimate.tilt

    def linear_part(self, moment: Moment) -> Array:
        """Estimated on the sample that gave the multipliers."""
        batches, declared, rows = self._program.population, self._declaration.source, self._program.declaration.source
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
            return feature_means(batches.chunk(piece), self._answer.kernel, piece.recipe, Features(titled))

        return Features(titled).linear_map([moment], rows) @ np.sum(parallel_map(means, batches.pieces), axis=0)

    def matrix(self, weighted: bool) -> Any:
        self._refuse("plan()" if weighted else "kernel()")

    def frame(self) -> pd.DataFrame:
        self._refuse("to_frame()")

    def _refuse(self, use: str) -> None:
        way_out = "Use evaluate() for moments, or sample(rng, rows=...) to draw choices."
        require_rows(use, self._declaration.source, self._declaration.choice, way_out=way_out)

    def policy(self, rows: Table) -> Any:
        require_rows("policy()", self._declaration.choice, way_out="Use sample(rng, rows=...) to draw choices.")
        return super().policy(rows)

    def sample(self, rng: np.random.Generator) -> pd.DataFrame:
        source = self._declaration.source
        require_rows("sample()", source, way_out="Give the rows to draw choices for: sample(rng, rows=...).")
        return self.resample(source, rng)

    def resample(self, rows: Table, rng: np.random.Generator) -> pd.DataFrame:
        return by_resampling(self._declaration, self._tilt, self._answer.details["choices_per_batch"], rows, rng)
