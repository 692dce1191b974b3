"""Listing the allowed cells of some rows.

A condition such as `y.start + x.need <= x.departure` on a sorted column allows each row a run of choices, whose
end bisection finds. Only the other conditions are evaluated cell by cell, and only inside those runs. A sparse
matrix among the conditions, or as the reference, lists the cells itself.
"""

from dataclasses import dataclass
from functools import partial, reduce

import numpy as np

from mcot_cvx.lowering.cells import Cells
from mcot_cvx.model.data import Array, SparseValues
from mcot_cvx.model.evaluation import evaluate, matrix_rows
from mcot_cvx.model.expressions import COMPARISONS, Expr, Matrix, Ufunc, as_expression, elementwise
from mcot_cvx.model.table import Table
from mcot_cvx.spaces.table.lowering import kernels
from mcot_cvx.spaces.table.lowering.listed import listed_cells
from mcot_cvx.spaces.table.lowering.terms import ORDERS
from mcot_cvx.spaces.table.lowering.values import ChunkEvaluator

_MOST_CONJUNCTS = 16  # more are left joined: a tree that reuses its parts can have exponentially many


@dataclass(frozen=True, eq=False)
class _SortedCondition:
    """The condition `sign * (column + shift) <= sign * limit`, or `<`, where `sign * column` never falls."""

    rising: Array  # sign * column
    sign: float
    shift: Expr
    limit: Expr
    is_strict: bool
    is_upper: bool  # the run ends where the condition stops holding; otherwise it begins where the opposite does


class Support:
    """Lists the cells that `allowed`, the choices' weights and a sparse reference leave open."""

    def __init__(self, allowed: Expr | None, choice: Table, reference: Expr | None = None) -> None:
        self._allowed = allowed
        self._is_offered = choice.weights > 0
        self._runs = []
        rest = []
        for condition in [] if allowed is None else _conjuncts(allowed):
            run = _as_run(condition, choice)
            if run is None:
                rest.append(condition)
            else:
                self._runs.append(run)
        self._rest = reduce(partial(elementwise, np.logical_and), rest) if rest else None
        if self._runs and len(rest) == 1:  # still a truth value, as it was under `&`
            self._rest = elementwise(np.logical_and, self._rest, True)
        patterns = [pattern for pattern in map(_pattern_of, (*rest, reference)) if pattern is not None]
        self.pattern = min(patterns, key=lambda pattern: pattern.entries.nnz, default=None)
        is_pattern = isinstance(allowed, Matrix) and allowed.values is self.pattern
        # Then it is true on all its entries, as it stores no zeros.
        self._is_pattern_alone = is_pattern and self.pattern is not None and self.pattern.data.dtype == bool

    def cells(self, values: ChunkEvaluator) -> Cells:
        rows = len(values.rows)
        choices = len(self._is_offered)
        uses_runs = bool(self._runs) and values.is_known and self.pattern is None
        if self.pattern is not None:
            cells, _ = listed_cells(self.pattern, matrix_rows(values.rows))
        elif uses_runs:
            cells = self._runs_of(values)
        else:
            cells = Cells.dense(rows, choices)
        if not self._is_offered.all():
            cells = cells.keep(cells.from_choices(self._is_offered))
        condition = self._rest if uses_runs else self._allowed
        if condition is None or self._is_pattern_alone or not cells.size:
            return cells
        kept = np.empty(cells.size, dtype=bool)
        for _, span, _, found in values.batches(condition, cells):
            if found.dtype != bool and ((found != 0) & (found != 1)).any():
                everywhere = values.on_cells(condition, cells)
                advice = "It must be true or false: mend missing data, and put weights in reference=."
                values.refuse("allowed=", condition, cells, everywhere, (everywhere != 0) & (everywhere != 1), advice)
            kept[span] = found
        return cells if kept.all() else cells.keep(kept)

    def _runs_of(self, values: ChunkEvaluator) -> Cells:
        rows = len(values.rows)
        choices = len(self._is_offered)
        first = np.zeros(rows, dtype=np.int64)
        stop = np.full(rows, choices)
        for run in self._runs:
            shift = np.full(rows, run.sign * values.one_sided(run.shift)[:, 0])
            limit = np.full(rows, run.sign * values.one_sided(run.limit)[:, 0])
            edge = np.empty(rows, dtype=np.int64)
            kernels.count_below(run.rising, shift, limit, run.is_strict, edge)
            if run.is_upper:
                stop = np.minimum(stop, edge)
            else:
                first = np.maximum(first, edge)
        counts = np.maximum(stop - first, 0)
        if counts.min() == choices:
            return Cells.dense(rows, choices)
        columns = np.repeat((first + counts - np.cumsum(counts)).astype(np.int32), counts)
        columns += np.arange(len(columns), dtype=np.int32)
        return Cells.from_counts(counts, columns, choices)


def _pattern_of(condition: Expr | None) -> SparseValues | None:
    """A sparse matrix outside whose entries the condition is false: the matrix itself, or a test that 0 fails."""
    if isinstance(condition, Ufunc) and condition.function in COMPARISONS and isinstance(condition.children[0], Matrix):
        limit = condition.children[1]
        if not limit.is_known or condition.function(0.0, evaluate(limit)).any():
            return None
        condition = condition.children[0]
    return condition.values if isinstance(condition, Matrix) and isinstance(condition.values, SparseValues) else None


def _conjuncts(condition: Expr) -> list[Expr]:
    """The conditions that `&` joins."""
    parts: list[Expr] = []
    pending = [condition]
    while pending:
        node = pending.pop()
        if isinstance(node, Ufunc) and node.function is np.logical_and and len(parts) + len(pending) < _MOST_CONJUNCTS:
            pending.extend(reversed(node.children))
        else:
            parts.append(node)
    return parts


def _as_run(condition: Expr, choice: Table) -> _SortedCondition | None:
    if not (isinstance(condition, Ufunc) and condition.function in ORDERS and condition.is_finite):
        return None
    is_below, is_strict = ORDERS[condition.function]
    moving, limit = condition.children
    if limit.choice is not None:
        limit, moving = condition.children
        is_below = not is_below
    if moving.is_label or limit.is_label or limit.choice is not None or moving.choice is None:
        return None
    parts = _split(moving)
    if parts is None:
        return None
    of_choice, shift = parts
    column = evaluate(of_choice, None, choice)[0]
    sign = 1.0 if column[-1] >= column[0] else -1.0
    if (np.diff(sign * column) < 0).any():
        return None
    is_upper = is_below == (sign > 0)
    if not is_upper:  # the opposite of a strict condition is not strict
        is_strict = not is_strict
    return _SortedCondition(sign * column, sign, shift, limit, is_strict, is_upper)


def _split(side: Expr) -> tuple[Expr, Expr] | None:
    """The side as a choice-only part plus a source-only part, with the very same rounding."""
    if side.source is None:
        return side, as_expression(0.0)
    if isinstance(side, Ufunc) and side.function in (np.add, np.subtract):
        first, second = side.children
        if side.function is np.subtract:
            second = -second
        for of_choice, of_source in ((first, second), (second, first)):
            if of_choice.source is None and of_source.choice is None:
                return of_choice, of_source
    return None
