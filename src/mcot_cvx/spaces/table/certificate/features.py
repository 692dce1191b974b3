"""The sums of one feature over some cells."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from mcot_cvx.certificate.deadline import check_deadline
from mcot_cvx.certificate.sums import MeanSums, outlier_cuts
from mcot_cvx.model.data import Array
from mcot_cvx.model.expressions import Expr
from mcot_cvx.model.labels import size_of
from mcot_cvx.model.moments import Mean
from mcot_cvx.model.table import Table
from mcot_cvx.spaces.table.certificate.cells import Cells
from mcot_cvx.spaces.table.certificate.one_hot import Hits, hits_of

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
    hits = hits_of(feature, cells)
    if hits is not None:
        places = cells.spread(shares.group)[hits.cells] * members + hits.members
        rest = _add_hits(total, hits, places, cells, kernel[hits.cells], even[hits.cells], shares.share)
        if coefficient is not None:
            scores[hits.cells] = coefficient.ravel()[places] * rest
        return scores
    for rows, pieces in cells.runs(feature):
        check_deadline()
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


def _add_hits(total: Array, hits: Hits, places: Array, cells: Cells, kernel: Array, even: Array, share: Array) -> Array:
    """The same sums, for a feature that is zero but for hits at these `places` of `total`. Returns their rest."""
    rows = cells.spread(np.arange(len(cells.rows)))[hits.cells]
    _, firsts, pairs, counts = np.unique(
        rows * (hits.members.max(initial=0) + 1) + hits.members,
        return_index=True,
        return_inverse=True,
        return_counts=True,
    )
    has_zero = counts < cells.counts[rows[firsts]]  # for each pair of a row and a member
    lowest = np.where(has_zero, 0.0, np.inf)
    highest = -lowest
    np.minimum.at(lowest, pairs, hits.values)
    np.maximum.at(highest, pairs, hits.values)
    base = np.clip(0, lowest, highest)
    rest = hits.values - base[pairs]
    sizes = np.abs(rest)
    weighted = [rest * kernel, sizes * kernel, *(cut * even for cut in _cut_by_member(sizes, hits.members))]
    sums = [np.bincount(pairs, part, len(base)) for part in weighted]
    by_pair = MeanSums(base, sums[0], np.abs(base), sums[1], sums[2], sums[3], highest - lowest)
    own = share[rows[firsts]]
    for field, values, is_signed in zip(total, by_pair, _IS_SIGNED, strict=True):
        np.add.at(field, places[firsts], values * (own if is_signed else np.abs(own)))
    return rest


def _cut_by_member(sizes: Array, members: Array) -> Array:
    """Two copies of the sizes, cut down to the `outlier_cuts` of their own members."""
    cut = np.stack([sizes, sizes])
    if not len(sizes) or sizes.min() == sizes.max():
        return cut
    order = np.argsort(members, kind="stable")
    _, starts, counts = np.unique(members[order], return_index=True, return_counts=True)
    widths = 2 ** np.ceil(np.log2(counts)).astype(int)  # members of like width are taken together, padded with zeros
    for width in np.unique(widths):
        is_hit = np.arange(width) < counts[widths == width, None]
        taken = order[(starts[widths == width, None] + np.arange(width))[is_hit]]
        padded = np.zeros(is_hit.shape)
        padded[is_hit] = sizes[taken]
        cut[:, taken] = [np.minimum(padded, limit)[is_hit] for limit in outlier_cuts(padded)]
    return cut
