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
from mcot_cvx.spaces.table.lowering.terms import ORDERS
from mcot_cvx.spaces.table.lowering.values import Evaluator


@dataclass(frozen=True, eq=False)
class _Run:
    """The condition `sign * (column + shift) <= sign * limit`, or `<`, where `sign * column` never falls."""

    rising: Array  # sign * column
    sign: float
    shift: Expr
    limit: Expr
    is_strict: bool
    is_upper: bool  # the run ends where the condition stops holding; otherwise it begins where the opposite does


class Support:
    def __init__(self, allowed: Expr | None, choice: Table, reference: Expr | None = None) -> None:
        self._allowed, self._is_offered = allowed, choice.weights > 0
        found = [(part, _as_run(part, choice)) for part in ([] if allowed is None else _conjuncts(allowed))]
        self._runs = [run for _, run in found if run is not None]
        rest = [part for part, run in found if run is None]
        self._rest = reduce(partial(elementwise, np.logical_and), rest) if rest else None
        if len(found) > 1 and len(rest) == 1:  # still a truth value, as it was under `&`
            self._rest = elementwise(np.logical_and, self._rest, True)
        patterns = [pattern for part in (*rest, reference) if (pattern := _pattern_of(part)) is not None]
        self.pattern = min(patterns, key=lambda pattern: pattern.entries.nnz, default=None)

    def cells(self, values: Evaluator) -> Cells:
        rows, choices = len(values.rows), len(self._is_offered)
        uses_runs = bool(self._runs) and values.is_known and self.pattern is None
        if self.pattern is not None:
            entries = self.pattern.entries[matrix_rows(values.rows)]
            cells = Cells.from_counts(np.diff(entries.indptr), entries.indices.astype(np.int32), choices)
        elif uses_runs:
            cells = self._runs_of(values)
        else:
            cells = Cells.dense(rows, choices)
        if not self._is_offered.all():
            cells = cells.keep(cells.from_choices(self._is_offered))
        condition = self._rest if uses_runs else self._allowed
        if condition is None or not cells.size:
            return cells
        kept = np.empty(cells.size, dtype=bool)
        for _, span, _, found in values.batches(condition, cells):
            if found.dtype != bool and ((found != 0) & (found != 1)).any():
                everywhere = values.on_cells(condition, cells)
                advice = "It must be true or false: mend missing data, and put weights in reference=."
                values.refuse("allowed=", condition, cells, everywhere, (everywhere != 0) & (everywhere != 1), advice)
            kept[span] = found
        return cells.keep(kept)

    def _runs_of(self, values: Evaluator) -> Cells:
        rows, choices = len(values.rows), len(self._is_offered)
        first, stop = np.zeros(rows, dtype=np.int64), np.full(rows, choices)
        for run in self._runs:
            shift, limit = (run.sign * np.broadcast_to(values.one_sided(e)[:, 0], rows) for e in (run.shift, run.limit))
            edge = np.empty(rows, dtype=np.int64)
            kernels.count_below(run.rising, shift, limit, run.is_strict, edge)
            first, stop = (first, np.minimum(stop, edge)) if run.is_upper else (np.maximum(first, edge), stop)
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


def _conjuncts(condition: Expr, most: int = 16) -> list[Expr]:
    parts: list[Expr] = []
    pending = [condition]
    while pending:
        node = pending.pop()
        if isinstance(node, Ufunc) and node.function is np.logical_and and len(parts) + len(pending) < most:
            pending.extend(reversed(node.children))
        else:
            parts.append(node)
    return parts


def _as_run(condition: Expr, choice: Table) -> _Run | None:
    if not (isinstance(condition, Ufunc) and condition.function in ORDERS and condition.is_finite):
        return None
    is_below, is_strict = ORDERS[condition.function]
    moving, limit = condition.children
    if moving.is_label or limit.is_label:
        return None
    if limit.choice is not None:
        moving, limit, is_below = limit, moving, not is_below
    if limit.choice is not None or moving.choice is None or (parts := _split(moving)) is None:
        return None
    column = evaluate(parts[0], None, choice)[0]
    sign = 1.0 if column[-1] >= column[0] else -1.0
    if (np.diff(sign * column) < 0).any():
        return None
    is_upper = is_below == (sign > 0)
    return _Run(sign * column, sign, parts[1], limit, is_strict if is_upper else not is_strict, is_upper)


def _split(side: Expr) -> tuple[Expr, Expr] | None:
    """The side as a choice-only part plus a source-only part, with the very same rounding."""
    if side.source is None:
        return side, as_expression(0.0)
    if isinstance(side, Ufunc) and side.function in (np.add, np.subtract):
        first, second = side.children
        second = second if side.function is np.add else -second
        for of_choice, of_source in ((first, second), (second, first)):
            if of_choice.source is None and of_source.choice is None:
                return of_choice, of_source
    return None
