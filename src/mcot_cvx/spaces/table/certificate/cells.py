"""A list of cells, and declared expressions on it."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mcot_cvx.certificate.sums import most_numbers
from mcot_cvx.model.data import Array
from mcot_cvx.model.evaluation import combine, evaluate
from mcot_cvx.model.expressions import Apply, Expr, Matrix
from mcot_cvx.model.labels import size_of
from mcot_cvx.model.table import Table
from mcot_cvx.model.tree import fold, walk

CHUNK_BYTES = 32e6  # with more, the temporary arrays fall out of the cache


@dataclass(frozen=True, eq=False)
class Cells:
    """Some cells of the declared tables, row after row. Each of the rows has at least one."""

    source: Table
    choice: Table
    rows: Array  # positions in the source
    counts: Array  # of each row's cells
    columns: Array  # each cell's position in the choice

    @classmethod
    def where(cls, source: Table, choice: Table, rows: Array, is_open: Array) -> "Cells":
        """The cells marked in a rows × choices array."""
        columns = np.broadcast_to(np.arange(len(choice)), is_open.shape)[is_open]
        return cls(source, choice, rows, is_open.sum(axis=1), columns)

    @cached_property
    def starts(self) -> Array:
        return np.cumsum(self.counts) - self.counts

    def by_row(self, reduction: np.ufunc, values: Array) -> Array:
        return reduction.reduceat(values, self.starts, axis=-1)

    def spread(self, values: Array) -> Array:
        """From rows to cells."""
        return np.repeat(values, self.counts, axis=-1)

    def values(self, expression: Expr) -> Array:
        """Members × cells. A subtree that reads only one table is evaluated on that table alone."""
        rows = self.source.take(self.rows) if expression.source is not None else None
        is_few = len(self.columns) < len(self.choice)
        choices = self.choice.take(self.columns) if is_few and expression.choice is not None else self.choice

        def rule(node: Expr, *operands: Array) -> Array:
            if isinstance(node, Apply) and operands and len(self.columns) > 1:
                # In two calls, so that a function which is not pointwise shows as a disagreement with the solver.
                whole = (np.broadcast_to(values, (*values.shape[:-1], len(self.columns))) for values in operands)
                halves = zip(*(np.array_split(values, 2, axis=-1) for values in whole), strict=True)
                return np.concatenate([combine(node, half) for half in halves], axis=-1)
            if operands:
                return combine(node, operands)
            if isinstance(node, Matrix):
                return np.moveaxis(node.values[self.spread(self.rows), self.columns], 0, -1)[..., None, :]
            values = evaluate(node, rows, choices)
            if node.source is not None:
                return self.spread(values[..., 0])[..., None, :]
            return values if is_few or node.choice is None else values.take(self.columns, axis=-1)

        with np.errstate(all="ignore"):
            values = fold(expression, rule, is_leaf=lambda node: node.source is None or node.choice is None)
        values = values.reshape(size_of(expression.indexes), -1)
        return np.broadcast_to(values, (len(values), len(self.columns)))

    def runs(self, expression: Expr) -> Iterator[tuple[slice, list[tuple[slice, "Cells"]]]]:
        """Runs of whole rows, each in pieces small enough to evaluate at once. Only a single row has several."""
        most, ends, first = max(1, most_numbers(CHUNK_BYTES) // widest(expression)), self.starts + self.counts, 0
        while first < len(self.rows):
            start = self.starts[first]
            rows = slice(first, max(first + 1, int(np.searchsorted(ends, start + most, side="right"))))
            pieces = []
            for low in range(start, stop := ends[rows.stop - 1], most):
                span = slice(low, min(low + most, stop))
                counts = np.minimum(self.counts[rows], span.stop - low)
                pieces.append((span, Cells(self.source, self.choice, self.rows[rows], counts, self.columns[span])))
            yield rows, pieces
            first = rows.stop


def widest(*expressions: Expr) -> int:
    """The most numbers that one cell needs at any step of the evaluation."""
    per_cell = [node for node in walk(*expressions) if node.source is not None or node.choice is not None]
    return max((size_of(node.indexes) for node in (*expressions, *per_cell)), default=1)
