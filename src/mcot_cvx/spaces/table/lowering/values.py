"""Evaluating expressions on a chunk of rows, each part in the smallest space that holds it.

A subtree that reads only the choice is evaluated once per problem, and one that reads only the source once
per chunk. The rest is evaluated on the allowed cells alone, in batches that stay in the processor's cache.
"""

from collections.abc import Iterator
from typing import Any, NoReturn

import numpy as np

from mcot_cvx.errors import ModelError
from mcot_cvx.lowering.cells import Cells
from mcot_cvx.model import expressions as nodes
from mcot_cvx.model.data import Array
from mcot_cvx.model.evaluation import combine, evaluate, matrix_rows
from mcot_cvx.model.labels import arrange, member_text, shape_of, size_of
from mcot_cvx.model.table import Table
from mcot_cvx.model.tree import fold, walk

_BATCH = 1 << 16
_TWO = nodes.as_expression(2)


def is_mixed(node: nodes.Expr) -> bool:
    return node.source is not None and node.choice is not None


def _is_one_sided(node: nodes.Expr) -> bool:
    return not is_mixed(node)


def widest(expression: nodes.Expr) -> int:
    """The most numbers per cell that evaluating the expression holds at once."""
    return max(size_of(node.indexes) for node in walk(expression, is_leaf=_is_one_sided))


class Evaluator:
    """Values of expressions on some rows. `shared` keeps choice-only values from one chunk to the next."""

    def __init__(self, rows: Table, choice: Table, shared: dict[bytes, Array]) -> None:
        self.rows, self.choice = rows, choice
        self.is_known = rows.positions is not None  # `Expr.is_finite` says nothing about new rows
        self._shared = shared
        self._own: dict[bytes, Array] = {}

    def one_sided(self, expression: nodes.Expr) -> Array:
        """Shaped (*indexes, rows or 1, choices or 1)."""
        known = self._shared if expression.source is None else self._own
        if expression.key not in known:
            # In C order, so that NumPy's inner loops run along choices and not along a vector's few components.
            known[expression.key] = np.ascontiguousarray(evaluate(expression, self.rows, self.choice))
        return known[expression.key]

    def batches(self, expression: nodes.Expr, cells: Cells) -> Iterator[tuple[slice, Cells, Array]]:
        """For each batch: its span of cells, its layout, and values shaped (*indexes, cells)."""
        shape = shape_of(expression.indexes)
        for rows, span, part in cells.batches(max(1, _BATCH // widest(expression))):
            values = self._batch(expression, rows, part)
            if part.columns is None:
                values = np.broadcast_to(values, (*shape, part.rows, part.choices)).reshape(*shape, -1)
            else:
                values = np.broadcast_to(_spread(expression, values, part), (*shape, part.size, 1))[..., 0]
            yield span, part, values

    def on_cells(self, expression: nodes.Expr, cells: Cells) -> Array:
        """A new array shaped (cells, *indexes)."""
        result = np.empty((cells.size, *shape_of(expression.indexes)), object if expression.is_label else float)
        for span, _, values in self.batches(expression, cells):
            result[span] = np.moveaxis(values, -1, 0) if expression.indexes else values
        return result

    def refuse(
        self, what: str, expression: nodes.Expr, cells: Cells, values: Array, bad: Array, advice: str
    ) -> NoReturn:
        """Name the first cell at fault. `values` and `bad` are shaped (cells, *indexes)."""
        cell, member = divmod(int(np.argmax(bad)), size_of(expression.indexes))
        row, choice = cells.locate(cell)
        raise ModelError(
            f"{what} `{expression}` is {values.flat[np.argmax(bad)]}{member_text(expression.indexes, member)} for "
            f"{self.rows.describe(row)} and {self.choice.describe(choice)}. {advice}"
        )

    def _batch(self, expression: nodes.Expr, rows: slice, cells: Cells) -> Array:
        def rule(node: Any, *operands: Array) -> Array:
            if not is_mixed(node):
                values = self.one_sided(node)
                return values if node.source is None else values[..., rows, :]
            if isinstance(node, nodes.Matrix):
                positions = matrix_rows(self.rows)[rows]
                if cells.columns is None:
                    return np.moveaxis(node.values[positions], (0, 1), (-2, -1))
                return np.moveaxis(node.values[cells.from_rows(positions), cells.columns], 0, -1)[..., None]
            if cells.columns is not None:
                operands = tuple(_spread(*pair, cells) for pair in zip(node.children, operands, strict=True))
            return _combine(node, operands, self.is_known)

        with np.errstate(all="ignore"):
            return fold(expression, rule, is_leaf=_is_one_sided)


def _spread(node: nodes.Expr, values: Array, cells: Cells) -> Array:
    """One-sided values on sparse cells, shaped (*indexes, cells, 1) as the mixed ones are."""
    if is_mixed(node) or (node.source is None and node.choice is None):
        return values
    if node.choice is None:
        return cells.from_rows(values[..., 0], axis=-1)[..., None]
    return cells.from_choices(values[..., 0, :], axis=-1)[..., None]


def _combine(node: Any, operands: tuple[Array, ...], is_known: bool) -> Array:
    """As the definition does, but truth values stay Boolean while nothing is missing."""
    if isinstance(node, nodes.Ufunc):
        pairs = list(zip(operands, node.children, strict=True))
        is_truth = node.function in nodes.COMPARISONS or node.function in nodes.LOGICAL
        if is_truth and all((is_known and child.is_finite) or _is_complete(values) for values, child in pairs):
            return node.function(*(arrange(values, child.indexes, node.indexes) for values, child in pairs))
        if node.function is np.power and node.children[1].key == _TWO.key:
            return np.square(operands[0], dtype=float)
    return combine(node, [values.astype(float) if values.dtype == bool else values for values in operands])


def _is_complete(values: Array) -> bool:
    return values.dtype == bool or (values.dtype != object and not np.isnan(values.min(initial=0)))
