"""Drawing the rows of a source that is a table."""

import numpy as np

from mcot_cvx.model.data import Array
from mcot_cvx.model.declaration import Declaration
from mcot_cvx.model.expressions import Column
from mcot_cvx.model.moment_values import means_in
from mcot_cvx.model.table import Table


def group_columns(declaration: Declaration) -> list[Column]:
    """The columns that constraints group by."""
    means = means_in(*(side for entry in declaration.requirements for side in entry.sides))
    return list({mean.by.name: mean.by for mean in means if mean.by is not None}.values())


class Strata:
    """Draws rows with replacement, in proportion to their weights, from each group of `by=` separately.

    So every group is in every draw with its exact weight, however rare it is.
    """

    def __init__(self, declaration: Declaration) -> None:
        source = self._source = declaration.source
        rows = np.flatnonzero(source.weights > 0)
        codes = np.zeros(len(rows), dtype=np.int64)
        for column in group_columns(declaration):
            groups = source.groups(column.name)
            codes = codes * len(groups) + groups.get_indexer(source.raw(column.name))[rows]
            codes = np.unique(codes, return_inverse=True)[1]
        order = np.argsort(codes, kind="stable")
        self._rows, self._codes = rows[order], codes[order]
        shares = source.weights[self._rows] / source.total_weight
        self._shares = np.bincount(self._codes, shares)
        self._chances = shares / self._shares[self._codes]
        self._running = np.cumsum(self._chances)
        self._starts = np.searchsorted(self._codes, np.arange(len(self._shares) + 1))

    def __len__(self) -> int:
        return len(self._shares)

    def draw(self, rng: np.random.Generator, count: int) -> Table:
        """About `count` draws. A row drawn twice appears once, and the weights sum to 1."""
        quotas = np.ceil(count * self._shares * (1 - 1e-12)).astype(np.int64)
        counts = self._counts(rng, quotas)
        picked = np.flatnonzero(counts)
        weights = counts[picked] * (self._shares / quotas)[self._codes[picked]]
        return self._source.take(self._rows[picked]).reweighted(weights)

    def _counts(self, rng: np.random.Generator, quotas: Array) -> Array:
        if quotas.sum() > len(self._rows) + 200 * len(quotas):
            parts = zip(quotas, np.split(self._chances, self._starts[1:-1]), strict=True)
            return np.concatenate([rng.multinomial(quota, chances / chances.sum()) for quota, chances in parts])
        codes = np.repeat(np.arange(len(quotas)), quotas)
        found = np.searchsorted(self._running, np.sort(codes + rng.random(len(codes))), side="right")
        return np.bincount(np.clip(found, self._starts[codes], self._starts[codes + 1] - 1), minlength=len(self._rows))
