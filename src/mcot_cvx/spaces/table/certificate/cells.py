"""A list of cells, and declared expressions on it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
from scipy import sparse

from mcot_cvx.certificate.sums import Totals, check_deadline, most_numbers
from mcot_cvx.model.data import Array
from mcot_cvx.model.declaration import Declaration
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


# The joint plan or, if that would not fit in memory, a function that gives the kernel of some rows.
Joint: TypeAlias = Array | sparse.csr_array | Callable[[Table], sparse.csr_array]

LIGHTEST = 1e-290  # stands in for a weight of zero, beside which any mass is a fault


class Block:
    """Some consecutive rows, and the open cells of those that have weight."""

    def __init__(self, declaration: Declaration, span: slice, total_weight: float) -> None:
        check_deadline()
        source, choice = declaration.source, declaration.choice
        self.span, self.rows = span, source.take(span)
        self.weights = self.rows.weights / total_weight

        def grid(expression: Expr) -> Array:
            return np.broadcast_to(evaluate(expression, self.rows, choice), (len(self.rows), len(choice)))

        cost, is_allowed = grid(declaration.cost), choice.weights > 0
        if declaration.allowed is not None:
            is_allowed = is_allowed & (grid(declaration.allowed) == 1)
        logs = np.log(choice.weights)
        if declaration.reference is not None:
            is_allowed = is_allowed & ((reference := grid(declaration.reference)) != 0)
            logs = logs + np.log(reference)
        self.is_open = is_allowed & (cost != np.inf)
        self._cost, self._logs, self._is_allowed = cost, logs, is_allowed
        self.is_used = (self.weights > 0) & self.is_open.any(axis=1)
        self._is_cell = self.is_open & self.is_used[:, None]
        self._tables = source, choice

    @cached_property
    def cells(self) -> Cells:
        return Cells.where(*self._tables, self.span.start + np.flatnonzero(self.is_used), self.is_open[self.is_used])

    @cached_property
    def cost(self) -> Array:
        return self._cost[self._is_cell]

    @cached_property
    def log_reference(self) -> Array:
        """A cell of infinite cost still counts in the sum that scales `q`."""
        logs = np.where(self._is_allowed, self._logs, -np.inf)
        logs -= logs.max(axis=-1, keepdims=True)
        logs -= np.log(np.exp(logs).sum(axis=-1, keepdims=True))
        return np.broadcast_to(logs, self.is_open.shape)[self._is_cell]

    @cached_property
    def even(self) -> Array:
        return self.cells.spread(1 / self.cells.counts)

    def mass(self, plan: Joint) -> Array:
        """Rows × choices."""
        if callable(plan):
            counted = self.rows.reweighted(np.ones(len(self.rows)))  # these rows may have no weight at all
            return plan(counted).toarray() * self.weights[:, None]
        return plan[self.span] if isinstance(plan, np.ndarray) else plan[self.span].toarray()

    def kernel(self, plan: Joint | None, totals: Totals) -> Array:
        """The plan's probabilities on the cells. What else it holds goes to `totals` as a fault."""
        if plan is None:
            kept = np.exp(self.log_reference)
        else:
            mass, unit = self.mass(plan), np.maximum(self.weights, LIGHTEST)  # each row is held to its own weight
            stray = np.abs(np.where(self.is_open & (mass >= 0), 0, mass)).sum(axis=1)
            totals.add_faults((np.abs(mass.sum(axis=1) - self.weights) / unit).max(), (stray / unit).max())
            kept = np.fmax(mass[self._is_cell], 0)
        return kept / self.cells.spread(np.maximum(self.cells.by_row(np.add, kept), np.finfo(float).tiny))
