"""The `MeanSums` of a feature over some cells, in three ways that give the same mean.

- *Plainly*, in time cells × members.
- *By hits*: `key == labels` and a short window are zero on each cell in all members but a few. So are their sums and
  multiples, which thus take time in proportion to the cells alone.
- *Pooled*: the feature is written as a sum of terms, each a number for the row times a *core*. Rows that agree on the
  columns which the core reads are one row to it, whose kernel is their mixture. So a fleet's load is evaluated once
  for each length of charge.
"""

from collections.abc import Callable, Hashable
from functools import cached_property, reduce
from operator import mul
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from mcot_cvx.certificate.sums import MeanSums, check_deadline, outlier_cuts
from mcot_cvx.model.data import Array
from mcot_cvx.model.evaluation import evaluate
from mcot_cvx.model.expressions import ColumnLeaf, Constant, Expr, Matrix, Ufunc, Where, Window, as_expression
from mcot_cvx.model.labels import size_of
from mcot_cvx.model.table import Table
from mcot_cvx.model.tree import walk
from mcot_cvx.spaces.table.certificate.cells import CellList, widest
from mcot_cvx.spaces.table.certificate.dense import DenseBlock

_HITS_FROM = 32  # members for each hit. Fewer are evaluated as fast in the plain way.
_MOST_HITS = 8  # of a window, for each cell, so that they fit in memory
_TERMS_FROM = 16  # members. A sum with fewer stays whole, so that offsets in its parts cancel cell by cell.
_ONE = as_expression(1.0)


class Shares(NamedTuple):
    """For each of some rows, its group and how much it counts towards that group's mean or total."""

    group: Array
    share: Array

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
    total: Array, feature: Expr, cells: CellList, kernel: Array, even: Array, shares: Shares, coefficient: Array | None
) -> Array:
    """Add these rows to a mean's fields of `MeanSums`. Returns `coefficient · rest` on each cell.

    `kernel` is the plan's probability of each cell, and `even` that of the plan which favours no open cell.
    """
    members = size_of(feature.indexes)
    scores = np.zeros(len(kernel))
    hits = hits_of(feature, cells)
    if hits is not None:
        places = cells.spread(shares.group)[hits.cells] * members + hits.members
        rest = _add_hits(total, hits, places, cells, kernel[hits.cells], even[hits.cells], shares.share)
        if coefficient is not None:
            scores += np.bincount(hits.cells, coefficient.ravel()[places] * rest, len(scores))
        return scores

    for rows, pieces in cells.runs(feature):
        check_deadline()
        own = shares.take(rows)
        lowest = np.array(np.inf)
        highest = np.array(-np.inf)
        for _, piece in pieces:
            values = piece.values(feature)
            lowest = np.minimum(lowest, piece.by_row(np.minimum, values))
            highest = np.maximum(highest, piece.by_row(np.maximum, values))
        base = np.clip(0, lowest, highest)

        sums = np.zeros((4, *base.shape))
        for span, piece in pieces:
            rest = values if len(pieces) == 1 else piece.values(feature)
            if base.any():
                rest = rest - piece.spread(base)
            sizes = np.abs(rest)
            weighted = [rest * kernel[span], sizes * kernel[span]]
            weighted += [np.minimum(sizes, cut) * even[span] for cut in outlier_cuts(sizes)]
            sums += [piece.by_row(np.add, part) for part in weighted]
            if coefficient is not None:
                by_cell = piece.spread(coefficient.reshape(-1, members)[own.group].T)
                scores[span] = np.einsum("mc,mc->c", by_cell, rest)
        by_row = _fields(base, highest - lowest, sums, own.share)
        Shares(own.group, np.abs(own.share)).add_to(total.reshape(len(total), -1, members), by_row)
    return scores


def _fields(base: Array, width: Array, sums: Array, share: Array) -> Array:
    """Those of `MeanSums`, to be weighted by `|share|`. A pooled row's share can be negative, and a size cannot."""
    rest, rest_size, usual, ceiling = sums
    sign = np.sign(share)
    return np.array(MeanSums(sign * base, sign * rest, np.abs(base), rest_size, usual, ceiling, width))


# Features that are zero in most members


class Hits(NamedTuple):
    """The pairs of a cell and a member at which a feature is not zero, each once, and its values there."""

    cells: Array
    members: Array
    values: Array


def hits_of(feature: Expr, cells: CellList) -> Hits | None:
    """None unless the feature has many members, is of a form that is zero in most, and misses no value."""
    if size_of(feature.indexes) < _HITS_FROM or feature.is_known:
        return None
    function = _function_of(feature)
    children = feature.children
    if function is np.equal or isinstance(feature, Window):
        return _selected(feature, cells)
    if function in (np.add, np.subtract):
        first, second = (hits_of(child, cells) if _is_like(child, feature) else None for child in children)
        if first is None or second is None:
            return None
        return _summed(first, second._replace(values=function(0, second.values)), size_of(feature.indexes))
    if function is np.negative:
        hits = hits_of(children[0], cells)
        return None if hits is None else hits._replace(values=-hits.values)
    if function in (np.multiply, np.logical_and):
        return _scaled(children[0], children[1], cells, function) or _scaled(children[1], children[0], cells, function)
    if function is np.divide:
        return _scaled(children[0], children[1], cells, function)
    if isinstance(feature, Where) and _is_zero(children[2]):
        return _scaled(children[0], children[1], cells, lambda condition, value: (condition != 0) * value)
    return None


def _selected(feature: Expr, cells: CellList) -> Hits | None:
    """Of `key == labels`, or of a window."""
    indexed = [child for child in feature.children if child.indexes]
    others = [child for child in feature.children if not child.indexes]
    if len(indexed) != 1 or not indexed[0].is_known or widest(*others) > 1:
        return None
    labels = pd.Index(evaluate(indexed[0]).ravel())
    keys = [cells.values(other)[0] for other in others]
    if not labels.is_unique or labels.hasnans or any(pd.isna(key).any() for key in keys):
        return None
    if not isinstance(feature, Window):
        members = labels.get_indexer(pd.Index(keys[0]))
        hit = np.flatnonzero(members >= 0)
        return Hits(hit, members[hit], np.ones(len(hit)))
    if indexed[0] is not feature.children[0]:
        return None
    order = labels.argsort()
    first, stop = (np.searchsorted(labels.to_numpy()[order], edge - feature.slack) for edge in keys)
    counts = np.maximum(stop - first, 0)
    if counts.sum() > len(counts) * min(len(labels) / _HITS_FROM, _MOST_HITS):
        return None
    hit = np.repeat(np.arange(len(counts)), counts)
    places = np.arange(len(hit)) + (first - (counts.cumsum() - counts))[hit]
    return Hits(hit, order[places], np.ones(len(hit)))


def _scaled(node: Expr, factor: Expr, cells: CellList, function: Callable[[Array, Array], Array]) -> Hits | None:
    """`function(node, factor)`, where the factor is a number for each cell or for each member, and zero stays zero."""
    is_by_member = factor.is_known and _is_like(factor, node)
    hits = hits_of(node, cells) if is_by_member or (widest(factor) == 1 and not factor.indexes) else None
    if hits is None:
        return None
    factors = evaluate(factor).ravel() if is_by_member else cells.values(factor)[0]
    if not np.isfinite(factors).all() or function(np.zeros(1), factors).any():
        return None
    values = function(hits.values, factors[hits.members if is_by_member else hits.cells]).astype(float)
    kept = np.flatnonzero(values)
    return Hits(hits.cells[kept], hits.members[kept], values[kept])


def _summed(first: Hits, second: Hits, members: int) -> Hits:
    both = Hits(*map(np.concatenate, zip(first, second, strict=True)))
    pairs, places = np.unique(both.cells * members + both.members, return_inverse=True)
    values = np.bincount(places, both.values)
    kept = np.flatnonzero(values)
    return Hits(pairs[kept] // members, pairs[kept] % members, values[kept])


def _is_like(first: Expr, second: Expr) -> bool:
    return [index.name for index in first.indexes] == [index.name for index in second.indexes]


def _function_of(node: Expr) -> np.ufunc | None:
    return node.function if isinstance(node, Ufunc) else None


def _is_zero(node: Expr) -> bool:
    return isinstance(node, Constant) and not node.values.any()


def _add_hits(
    total: Array, hits: Hits, places: Array, cells: CellList, kernel: Array, even: Array, share: Array
) -> Array:
    """As `add_feature`, for hits at these `places` of `total`. Returns their rest."""
    rows = cells.spread(np.arange(len(cells.rows)))[hits.cells]
    codes = rows * (hits.members.max(initial=0) + 1) + hits.members  # of each pair of a row and a member
    _, firsts, pairs, counts = np.unique(codes, return_index=True, return_inverse=True, return_counts=True)
    has_zero = counts < cells.counts[rows[firsts]]
    lowest = np.where(has_zero, 0.0, np.inf)
    highest = -lowest
    np.minimum.at(lowest, pairs, hits.values)
    np.maximum.at(highest, pairs, hits.values)
    base = np.clip(0, lowest, highest)

    rest = hits.values - base[pairs]
    sizes = np.abs(rest)
    weighted = [rest * kernel, sizes * kernel, *(_cut_by_member(sizes, hits.members) * even)]
    sums = np.array([np.bincount(pairs, part, len(base)) for part in weighted])
    own_share = share[rows[firsts]]
    for field, by_pair in zip(total, _fields(base, highest - lowest, sums, own_share), strict=True):
        np.add.at(field, places[firsts], by_pair * np.abs(own_share))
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


# Pooled rows


class FactoredTerm(NamedTuple):
    factor: Expr  # reads no choice and has no index
    core: Expr

    @property
    def columns(self) -> frozenset[Hashable] | None:
        """Those of the source that the core reads, or None if it tells every row apart."""
        leaves = [node for node in walk(self.core) if node.source is not None and not node.children]
        if any(isinstance(node, Matrix) for node in leaves):
            return None
        return frozenset(node.name for node in leaves if isinstance(node, ColumnLeaf))


def terms_of(feature: Expr) -> list[FactoredTerm]:
    """Terms that add up to the feature. Every core has the feature's indexes, in its order."""
    terms = []
    pending = [FactoredTerm(_ONE, feature)]
    while pending:
        factor, core = _factored(pending.pop())
        function = _function_of(core)
        if function in (np.add, np.subtract) and core.source is not None and size_of(core.indexes) >= _TERMS_FROM:
            sign = 1 if function is np.add else -1
            pending += [FactoredTerm(factor, core.children[0]), FactoredTerm(sign * factor, core.children[1])]
        elif _is_like(core, feature):
            terms.append(FactoredTerm(factor, core))
        else:
            ones = reduce(mul, (index == index for index in feature.indexes))
            terms.append(FactoredTerm(factor, ones * core))
    return terms


def _factored(term: FactoredTerm) -> FactoredTerm:
    """Move what reads only the row from a product in the core to the factor."""
    factor = term.factor
    kept = []
    pending = [term.core]
    while pending:
        node = pending.pop()
        function = _function_of(node)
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
    return FactoredTerm(factor, reduce(mul, kept) if kept else _ONE)


def _is_per_row(node: Expr) -> bool:
    return node.choice is None and not node.indexes


class RowPool:
    """The source with its rows merged, for all terms that have this factor and read these columns.

    `gather` every row's kernel, then `add` the terms, then read off the `scores`.
    """

    def __init__(self, source: Table, choice: Table, shares: Shares, factor: Expr, columns: frozenset[Hashable]):
        self._source = source
        self._choice = choice
        factors = evaluate(factor, source.take(slice(None))).ravel()
        self._share = np.where(source.weights > 0, shares.share * factors, 0.0)
        # Rows are merged only within a group and a sign of their share, so that no sizes cancel.
        self._merged = pd.factorize(3 * shares.group + np.sign(self._share), use_na_sentinel=False)[0]
        for name in columns:
            for values in source.exact(name).reshape(len(source), -1).T:
                codes, distinct = pd.factorize(values, use_na_sentinel=False)
                self._merged = pd.factorize(self._merged * len(distinct) + codes)[0]
        self._heads = np.unique(self._merged, return_index=True)[1]
        self._shares = Shares(shares.group[self._heads], np.bincount(self._merged, self._share))
        self.size = len(self._heads) * len(choice)

    def gather(self, cells: CellList, kernel: Array, even: Array) -> None:
        places = self._places(cells)
        sizes = cells.spread(np.abs(self._share[cells.rows]))
        for mixture, probabilities in zip(self._mixtures, (kernel, even), strict=True):
            np.add.at(mixture, places, sizes * probabilities)

    @property
    def is_one_row(self) -> bool:
        return len(self._heads) == 1

    def gather_dense(self, block: DenseBlock) -> None:
        self._mixtures[:] += block.mixtures(np.abs(self._share[block.rows]))

    def dense_scores(self, rows: Array, weights: Array) -> Array:
        """As `scores`, but for a unit of weight and as rows × choices, or as one line if the rows are alike."""
        factors = self._share[rows] / weights
        return self._scores * (factors[:1, None] if (factors == factors[0]).all() else factors[:, None])

    def add(self, total: Array, core: Expr, coefficient: Array | None) -> None:
        """As `add_feature`, for all rows at once."""
        places = np.flatnonzero(self._mixtures[1])
        rows, columns = np.divmod(places, len(self._choice))
        used, counts = np.unique(rows, return_counts=True)
        cells = CellList(self._source, self._choice, self._heads[used], counts, columns)
        shares = self._shares.take(used)
        kernel, even = self._mixtures[:, places] / cells.spread(np.abs(shares.share))
        self._scores[places] += add_feature(total, core, cells, kernel, even, shares, coefficient)

    def scores(self, cells: CellList) -> Array:
        """What the terms' coefficients add to each cell, times its row's weight."""
        return self._scores[self._places(cells)] * cells.spread(self._share[cells.rows])

    @cached_property
    def _mixtures(self) -> Array:
        """Of the plan's kernels and of the even ones. Made on use, since a pool that is too large is never used."""
        return np.zeros((2, self.size))

    @cached_property
    def _scores(self) -> Array:
        return np.zeros(self.size)

    def _places(self, cells: CellList) -> Array:
        return cells.spread(self._merged[cells.rows] * len(self._choice)) + cells.columns
