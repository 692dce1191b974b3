"""The sums of one feature over some cells."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from mcot_cvx.model.data import Array
from mcot_cvx.model.expressions import Expr
from mcot_cvx.model.labels import size_of
from mcot_cvx.model.moments import Mean
from mcot_cvx.model.table import Table
from mcot_cvx.spaces.table.certificate.cells import Cells
from mcot_cvx.verification.sums import MeanSums, outlier_cuts

_IS_SIGNED = np.isin(MeanSums._fields, ("base", "rest"))  # the other fields are sizes


class Shares(NamedTuple):
    """For each of some rows, its group and how much it counts towards that group's mean or total."""

    group: Array
    share: Array

    @classmethod
    def of(cls, mean: Mean, source: Table) -> "Shares":
        group = np.zeros(len(source), dtype=int)
        if mean.by is not None:
            group = mean.indexes[0].labels.get_indexer(source.raw(mean.by.name))
        if mean.is_total:
            return cls(group, source.weights)
        with np.errstate(invalid="ignore"):
            return cls(group, source.weights / np.bincount(group, source.weights)[group])

    def take(self, rows: slice | Array) -> "Shares":
        return Shares(self.group[rows], self.share[rows])

    def add_to(self, total: Array, by_row: Array) -> None:
        """Add values shaped (..., members, rows) to a total shaped (..., groups, members)."""
        if total.shape[-2] == 1:
            total[..., 0, :] += by_row @ self.share
            return
        present, place = np.unique(self.group, return_inverse=True)
        membership = sparse.csr_array((self.share, (place, np.arange(len(place)))))
        added = membership @ by_row.reshape(-1, len(place)).T
        total[..., present, :] += np.moveaxis(added.reshape(len(present), *by_row.shape[:-1]), 0, -2)


def add_feature(
    total: Array, feature: Expr, cells: Cells, kernel: Array, even: Array, shares: Shares, coefficient: Array | None
) -> Array:
    """Add these rows to a mean's fields of `MeanSums`. Returns `coefficient · rest` on each cell.

    `kernel` is the plan's probability of each cell, and `even` that of the plan which favours no open cell.
    """
    members, scores = size_of(feature.indexes), np.zeros(len(kernel))
    for rows, pieces in cells.runs(feature):
        lowest, highest, own = np.array(np.inf), np.array(-np.inf), shares.take(rows)
        for _, piece in pieces:
            values = piece.values(feature)
            lowest = np.minimum(lowest, piece.by_row(np.minimum, values))
            highest = np.maximum(highest, piece.by_row(np.maximum, values))
        base, sums = np.clip(0, lowest, highest), np.zeros((4, *lowest.shape))
        for span, piece in pieces:
            rest = values if len(pieces) == 1 else piece.values(feature)
            rest = rest - piece.spread(base) if base.any() else rest
            sizes = np.abs(rest)
            weighted = [rest * kernel[span], sizes * kernel[span]]
            weighted += [np.minimum(sizes, cut) * even[span] for cut in outlier_cuts(sizes)]
            sums += [piece.by_row(np.add, part) for part in weighted]
            if coefficient is not None:
                scores[span] = np.einsum("mc,mc->c", piece.spread(coefficient.reshape(-1, members)[own.group].T), rest)
        by_row = np.array(MeanSums(base, sums[0], np.abs(base), sums[1], sums[2], sums[3], highest - lowest))
        by_row[_IS_SIGNED] *= np.sign(own.share)
        Shares(own.group, np.abs(own.share)).add_to(total.reshape(len(total), -1, members), by_row)
    return scores
