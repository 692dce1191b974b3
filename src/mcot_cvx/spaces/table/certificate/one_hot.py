"""Features of the form `height * (key == labels)`, which are zero on each cell in all members but one.

Their sums take time in proportion to the cells, however many members there are.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from mcot_cvx.model.data import Array
from mcot_cvx.model.evaluation import evaluate
from mcot_cvx.model.expressions import Constant, Expr, Ufunc, Where, as_expression
from mcot_cvx.model.labels import size_of
from mcot_cvx.spaces.table.certificate.cells import Cells, widest

_MANY_MEMBERS = 32  # fewer are evaluated as fast in the plain way


class Hits(NamedTuple):
    """The cells on which a feature is not zero, with the member and the value."""

    cells: Array
    members: Array
    values: Array


def hits_of(feature: Expr, cells: Cells) -> Hits | None:
    """None unless the feature has that form, with distinct labels and nothing missing."""
    if size_of(feature.indexes) < _MANY_MEMBERS:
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
