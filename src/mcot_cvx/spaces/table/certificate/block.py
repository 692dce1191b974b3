"""A block of rows: its open cells, with their cost, their reference and a plan's mass."""

from collections.abc import Callable
from functools import cached_property
from typing import TypeAlias

import numpy as np
from scipy import sparse

from mcot_cvx.certificate.deadline import check_deadline
from mcot_cvx.certificate.sums import Totals
from mcot_cvx.model.data import Array
from mcot_cvx.model.declaration import Declaration
from mcot_cvx.model.evaluation import evaluate
from mcot_cvx.model.expressions import Expr
from mcot_cvx.model.table import Table
from mcot_cvx.spaces.table.certificate.cells import Cells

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
