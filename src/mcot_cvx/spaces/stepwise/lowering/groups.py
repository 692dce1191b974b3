"""Which rows are alike, as far as some expressions can tell."""

from collections.abc import Hashable, Iterable

import numpy as np
import pandas as pd

from mcot_cvx.model.data import Array
from mcot_cvx.model.evaluation import matrix_rows
from mcot_cvx.model.expressions import ColumnLeaf, Expr, Matrix
from mcot_cvx.model.table import Table
from mcot_cvx.model.tree import walk


class Reading:
    """The source columns that some expressions read."""

    def __init__(self, expressions: Iterable[Expr | None]) -> None:
        nodes = walk(*(expression for expression in expressions if expression is not None))
        columns = (node.name for node in nodes if isinstance(node, ColumnLeaf) and node.source is not None)
        self._names: list[Hashable] = list(dict.fromkeys(columns))
        self._has_matrix = any(isinstance(node, Matrix) for node in nodes)

    def numbers(self, rows: Table, within: Array | None = None) -> Array:
        """A number from 0 for each row, equal for rows that agree. It rises with `within`, and refines it."""
        numbers = np.zeros(len(rows), dtype=np.int64) if within is None else within
        columns = [rows.exact(name) for name in self._names] + ([matrix_rows(rows)] if self._has_matrix else [])
        for column in columns:
            codes = _codes(column)
            numbers = pd.factorize(numbers * (codes.max() + 1) + codes, sort=True)[0]
        return numbers


def firsts(numbers: Array) -> Array:
    """The first row that has each number."""
    found = np.empty(numbers.max() + 1, dtype=np.int64)
    found[numbers[::-1]] = np.arange(len(numbers))[::-1]
    return found


def _codes(column: Array) -> Array:
    if column.dtype == object:
        codes = (pd.factorize(column.ravel())[0] + 1).reshape(column.shape)
        return codes if codes.ndim == 1 else _codes(codes)
    if column.ndim == 1:
        return pd.factorize(column.view(np.int64), sort=True)[0]  # so that a chunk holds neighbouring values
    seen: dict[bytes, int] = {}
    return np.array([seen.setdefault(row.tobytes(), len(seen)) for row in column])


def members_of(numbers: Array) -> list[Array]:
    """The rows that have each of the numbers in use, in order."""
    order = np.argsort(numbers, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1)
