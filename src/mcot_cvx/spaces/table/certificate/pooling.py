"""Rows that a feature cannot tell apart, taken together.

A feature is written as a sum of terms, each a number for the row times a *core*. Rows that agree on the columns
which the core reads are one row to it, whose kernel is their mixture. So a pinned marginal is evaluated on
choices × members once, and a fleet's load once for each length of charge.
"""

from collections.abc import Hashable
from functools import reduce
from operator import mul
from typing import NamedTuple

import numpy as np
import pandas as pd

from mcot_cvx.model.data import Array
from mcot_cvx.model.evaluation import evaluate
from mcot_cvx.model.expressions import ColumnLeaf, Expr, Matrix, Ufunc, as_expression
from mcot_cvx.model.labels import size_of
from mcot_cvx.model.table import Table
from mcot_cvx.model.tree import walk
from mcot_cvx.spaces.table.certificate.cells import Cells
from mcot_cvx.spaces.table.certificate.features import Shares, add_feature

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
