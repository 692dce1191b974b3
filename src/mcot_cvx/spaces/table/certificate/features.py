"""The sums of one feature over some cells."""

from collections.abc import Hashable
from functools import reduce
from operator import mul
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from mcot_cvx.certificate.sums import MeanSums, check_deadline, outlier_cuts
from mcot_cvx.model.data import Array
from mcot_cvx.model.evaluation import evaluate
from mcot_cvx.model.expressions import ColumnLeaf, Constant, Expr, Matrix, Ufunc, Where, as_expression
from mcot_cvx.model.labels import size_of
from mcot_cvx.model.moments import Mean
from mcot_cvx.model.table import Table
from mcot_cvx.model.tree import walk
from mcot_cvx.spaces.table.certificate.cells import Cells, widest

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


def _add_hits(
    total: Array, hits: "Hits", places: Array, cells: Cells, kernel: Array, even: Array, share: Array
) -> Array:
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


_ONE_HOT_FROM = 32  # fewer are evaluated as fast in the plain way


class Hits(NamedTuple):
    """The cells on which a feature is not zero, with the member and the value."""

    cells: Array
    members: Array
    values: Array


def hits_of(feature: Expr, cells: Cells) -> Hits | None:
    """None unless the feature has that form, with distinct labels and nothing missing."""
    if size_of(feature.indexes) < _ONE_HOT_FROM:
        return None
    parts = _parts(feature)
    if parts is None:
        return None
    height, key, labels = parts
    if labels.source is not None or labels.choice is not None or widest(height, key) > 1:
        return None
    known = pd.Index(evaluate(labels).ravel())
    keys = cells.values(key)[0]
    heights = cells.values(height)[0]
    if not known.is_unique or known.hasnans or pd.isna(keys).any() or not np.isfinite(heights).all():
        return None
    members = known.get_indexer(pd.Index(keys))
    hit = np.flatnonzero((members >= 0) & (heights != 0))
    return Hits(hit, members[hit], heights[hit])


def _parts(feature: Expr) -> tuple[Expr, Expr, Expr] | None:
    """The height, the key and the labels. Only the labels have indexes."""
    height = as_expression(1.0)
    node = feature
    while True:
        indexed = [child for child in node.children if child.indexes]
        others = [child for child in node.children if not child.indexes]
        if len(indexed) != 1:
            return None
        function = node.function if isinstance(node, Ufunc) else None
        is_first = indexed[0] is node.children[0]
        if function is np.equal:
            return height, others[0], indexed[0]
        if function is np.multiply:
            height = height * others[0]
        elif function is np.divide and is_first:
            height = height / others[0]
        elif function is np.negative:
            height = -height
        elif isinstance(node, Where) and is_first and _is_equality(indexed[0]) and _is_zero(others[1]):
            height = height * others[0]
        else:
            return None
        node = indexed[0]


def _is_equality(node: Expr) -> bool:
    return isinstance(node, Ufunc) and node.function is np.equal


def _is_zero(node: Expr) -> bool:
    return isinstance(node, Constant) and not node.values.any()


_MANY_MEMBERS = 16  # a sum with fewer stays whole, so that offsets in its parts cancel cell by cell
_ONE = as_expression(1.0)


class Term(NamedTuple):
    factor: Expr  # reads no choice and has no index
    core: Expr

    @property
    def columns(self) -> frozenset[Hashable] | None:
        """Those of the source that the core reads, or None if it tells every row apart."""
        leaves = [node for node in walk(self.core) if node.source is not None and not node.children]
        if any(isinstance(node, Matrix) for node in leaves):
            return None
        return frozenset(node.name for node in leaves if isinstance(node, ColumnLeaf))


def terms_of(feature: Expr) -> list[Term]:
    """Terms that add up to the feature. Every core has the feature's indexes, in its order."""
    terms, pending = [], [Term(_ONE, feature)]
    while pending:
        factor, core = _factored(pending.pop())
        is_sum = isinstance(core, Ufunc) and core.function in (np.add, np.subtract)
        if is_sum and core.source is not None and size_of(core.indexes) >= _MANY_MEMBERS:
            sign = 1 if getattr(core, "function", None) is np.add else -1
            pending += [Term(factor, core.children[0]), Term(sign * factor, core.children[1])]
        elif [index.name for index in core.indexes] == [index.name for index in feature.indexes]:
            terms.append(Term(factor, core))
        else:
            ones = reduce(mul, (index == index for index in feature.indexes))
            terms.append(Term(factor, ones * core))
    return terms


def _factored(term: Term) -> Term:
    """Move what reads only the row from a product in the core to the factor."""
    factor, kept, pending = term.factor, [], [term.core]
    while pending:
        node = pending.pop()
        function = node.function if isinstance(node, Ufunc) else None
        if _is_per_row(node):
            factor = factor * node
        elif function is np.multiply and node.source is not None:
            pending += reversed(node.children)
        elif function is np.divide and _is_per_row(node.children[1]):
            factor = factor / node.children[1]
            pending.append(node.children[0])
        elif function in (np.positive, np.negative):
            factor = factor if function is np.positive else -factor
            pending.append(node.children[0])
        else:
            kept.append(node)
    return Term(factor, reduce(mul, kept) if kept else _ONE)


def _is_per_row(node: Expr) -> bool:
    return node.choice is None and not node.indexes


class Pool:
    """The source with its rows merged, for all terms that have this factor and read these columns.

    `gather` every row's kernel, then `add` the terms, then read off the `scores`.
    """

    def __init__(self, source: Table, choice: Table, shares: Shares, factor: Expr, columns: frozenset[Hashable]):
        self._source, self._choice = source, choice
        share = np.where(source.weights > 0, shares.share * evaluate(factor, source.take(slice(None))).ravel(), 0.0)
        self._share, self._merged = share, pd.factorize(3 * shares.group + np.sign(share), use_na_sentinel=False)[0]
        for name in columns:
            for values in source.exact(name).reshape(len(source), -1).T:
                codes, distinct = pd.factorize(values, use_na_sentinel=False)
                self._merged = pd.factorize(self._merged * len(distinct) + codes)[0]
        self._heads = np.unique(self._merged, return_index=True)[1]
        self._shares = Shares(shares.group[self._heads], np.bincount(self._merged, share))
        self.size = len(self._heads) * len(choice)
        self._mixtures, self._scores = np.zeros((2, 0)), np.zeros(0)

    def gather(self, cells: Cells, kernel: Array, even: Array) -> None:
        if not self._scores.size:  # not before, since a pool that is too large is never used
            self._mixtures, self._scores = np.zeros((2, self.size)), np.zeros(self.size)
        places, sizes = self._places(cells), cells.spread(np.abs(self._share[cells.rows]))
        for mixture, probabilities in zip(self._mixtures, (kernel, even), strict=True):
            np.add.at(mixture, places, sizes * probabilities)

    def add(self, total: Array, core: Expr, coefficient: Array | None) -> None:
        """As `add_feature`, for all rows at once."""
        is_open = self._mixtures[1].reshape(len(self._heads), -1) != 0
        used = is_open.any(axis=1)
        cells, shares = (
            Cells.where(self._source, self._choice, self._heads[used], is_open[used]),
            self._shares.take(used),
        )
        kernel, even = self._mixtures[:, is_open.ravel()] / cells.spread(np.abs(shares.share))
        self._scores[is_open.ravel()] += add_feature(total, core, cells, kernel, even, shares, coefficient)

    def scores(self, cells: Cells) -> Array:
        """What the terms' coefficients add to each cell, times its row's weight."""
        return self._scores[self._places(cells)] * cells.spread(self._share[cells.rows])

    def _places(self, cells: Cells) -> Array:
        return cells.spread(self._merged[cells.rows] * len(self._choice)) + cells.columns
