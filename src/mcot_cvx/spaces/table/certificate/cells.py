"""The open cells of a table, a block of rows at a time, and declared expressions on them.

A cell is *allowed* if its choice has weight, `allowed=` holds and `reference=` is not zero. It is *open* if its cost
is finite too. The reference `q` is the choice's weight times `reference=`, scaled to sum to 1 over a row's allowed
cells. Where a sparse matrix lists the cells that can be allowed, no other cell is visited.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from mcot_cvx.certificate.sums import Totals, check_deadline, most_numbers
from mcot_cvx.model.data import Array, SparseValues
from mcot_cvx.model.declaration import Declaration
from mcot_cvx.model.evaluation import combine, evaluate
from mcot_cvx.model.expressions import Apply, Expr, Matrix, Ufunc
from mcot_cvx.model.labels import shape_of, size_of
from mcot_cvx.model.table import Table
from mcot_cvx.model.tree import fold, walk

# The joint plan or, if that would not fit in memory, a function that gives the kernel of some rows.
Joint: TypeAlias = Array | sparse.csr_array | Callable[[Table], sparse.csr_array]

CHUNK_BYTES = 32e6  # with more, the temporary arrays fall out of the cache
LIGHTEST = 1e-290  # stands in for a weight of zero, beside which any mass is a fault


@dataclass(frozen=True, eq=False)
class CellList:
    """Some cells of the declared tables, row after row. Each of the rows has at least one."""

    source: Table
    choice: Table
    rows: Array  # positions in the source
    counts: Array  # of each row's cells
    columns: Array  # each cell's position in the choice

    @classmethod
    def one_each(cls, source: Table, choice: Table, rows: Array, columns: Array) -> "CellList":
        return cls(source, choice, rows, np.ones(len(rows), dtype=int), columns)

    @cached_property
    def starts(self) -> Array:
        return self.counts.cumsum() - self.counts

    def by_row(self, reduction: np.ufunc, values: Array) -> Array:
        return reduction.reduceat(values, self.starts, axis=-1)

    def spread(self, values: Array) -> Array:
        """From rows to cells."""
        return values.repeat(self.counts, axis=-1)

    def values(self, expression: Expr) -> Array:
        """Members × cells. A subtree that reads only one table is evaluated on that table alone."""

        def rule(node: Expr, *operands: Array) -> Array:
            if not operands:
                return self._leaf(node)
            if isinstance(node, Apply) and len(self.columns) > 1:
                # In two calls, so that a function which is not pointwise shows as a disagreement with the solver.
                whole = (np.broadcast_to(values, (*values.shape[:-1], len(self.columns))) for values in operands)
                halves = zip(*(np.array_split(values, 2, axis=-1) for values in whole), strict=True)
                return np.concatenate([combine(node, half) for half in halves], axis=-1)
            return combine(node, operands)

        with np.errstate(all="ignore"):
            values = fold(expression, rule, is_leaf=lambda node: node.source is None or node.choice is None)
        values = values.reshape(size_of(expression.indexes), -1)
        return np.broadcast_to(values, (len(values), len(self.columns)))

    def single_values(self, expression: Expr) -> Array:
        """Of an expression with no index, in pieces that fit in memory."""
        values = np.empty(len(self.columns))
        for _, pieces in self.runs(expression):
            for span, piece in pieces:
                values[span] = piece.values(expression)[0]
        return values

    def runs(self, expression: Expr) -> Iterator[tuple[slice, list[tuple[slice, "CellList"]]]]:
        """Runs of whole rows, each in pieces small enough to evaluate at once. Only a single row has several."""
        most = max(1, most_numbers(CHUNK_BYTES) // widest(expression))
        if 0 < len(self.columns) <= most:
            yield slice(None), [(slice(None), self)]
            return
        for rows in spans_of(self.counts, most):
            counts = self.counts[rows]
            start = self.starts[rows.start]
            stop = start + counts.sum()
            pieces = []
            for low in range(start, stop, most):
                span = slice(low, min(low + most, stop))
                own_counts = np.minimum(counts, span.stop - low)
                pieces.append(
                    (span, CellList(self.source, self.choice, self.rows[rows], own_counts, self.columns[span]))
                )
            yield rows, pieces

    def _leaf(self, node: Expr) -> Array:
        """Shaped (*indexes, 1, cells), or with a last axis of length 1 if it reads no table."""
        if isinstance(node, Matrix):
            return np.moveaxis(node.values[self.spread(self.rows), self.columns], 0, -1)[..., None, :]
        if node.source is not None:
            return self.spread(evaluate(node, self._own_rows)[..., 0])[..., None, :]
        if node.choice is None:
            return evaluate(node)
        if len(self.columns) < len(self.choice):
            return evaluate(node, None, self._own_choices)
        return evaluate(node, None, self.choice).take(self.columns, axis=-1)

    @cached_property
    def _own_rows(self) -> Table:
        return self.source.take(self.rows)

    @cached_property
    def _own_choices(self) -> Table:
        return self.choice.take(self.columns)


def widest(*expressions: Expr) -> int:
    """The most numbers that one cell needs at any step of the evaluation."""
    per_cell = [node for node in walk(*expressions) if node.source is not None or node.choice is not None]
    return max((size_of(node.indexes) for node in (*expressions, *per_cell)), default=1)


def spans_of(counts: Array, most: int) -> Iterator[slice]:
    """Consecutive rows with at most so many cells together, or a single row that has more."""
    ends = counts.cumsum()
    first = 0
    while first < len(counts):
        limit = ends[first] - counts[first] + most
        stop = max(first + 1, int(np.searchsorted(ends, limit, side="right")))
        yield slice(first, stop)
        first = stop


def listed_cells(declaration: Declaration) -> sparse.csr_array | None:
    """The smallest sparse matrix in the declaration outside whose entries no cell is allowed, if there is one."""
    pending = [part for part in (declaration.allowed, declaration.reference) if part is not None]
    patterns = []
    while pending:
        condition = pending.pop()
        if isinstance(condition, Ufunc) and condition.function is np.logical_and:
            pending += condition.children
            continue
        leaves = [node for node in walk(condition) if not node.children and not node.is_known]
        if len(leaves) != 1 or not isinstance(leaves[0], Matrix) or not isinstance(leaves[0].values, SparseValues):
            continue
        if not _at_zero(condition).any():
            patterns.append(leaves[0].values.entries)
    return min(patterns, key=lambda pattern: pattern.nnz, default=None)


def _at_zero(expression: Expr) -> Array:
    """Its value on a cell where its one matrix has no entry."""

    def rule(node: Expr, *operands: Array) -> Array:
        if operands:
            return combine(node, operands)
        return np.zeros((*shape_of(node.indexes), 1, 1)) if isinstance(node, Matrix) else evaluate(node)

    with np.errstate(all="ignore"):
        return fold(expression, rule)


class CellSetting(NamedTuple):
    """What a declaration says of some cells. The arrays have one shape."""

    is_allowed: Array
    cost: Array
    reference: Array | None

    @classmethod
    def of(cls, declaration: Declaration, values: Callable[[Expr], Array], has_weight: Array) -> "CellSetting":
        """`values` evaluates an expression on those cells, and `has_weight` is true where their choice has."""
        cost = values(declaration.cost)
        is_allowed = np.broadcast_to(has_weight, cost.shape)
        if declaration.allowed is not None:
            is_allowed = is_allowed & (values(declaration.allowed) == 1)
        reference = None
        if declaration.reference is not None:
            reference = values(declaration.reference)
            is_allowed = is_allowed & (reference != 0)
        return cls(is_allowed, cost, reference)

    @classmethod
    def on(cls, declaration: Declaration, cells: CellList) -> "CellSetting":
        return cls.of(declaration, cells.single_values, declaration.choice.weights[cells.columns] > 0)

    @property
    def is_open(self) -> Array:
        return self.is_allowed & (self.cost != np.inf)


class RowBlock:
    """Some consecutive rows. `listed` is what `listed_cells` gives.

    Attributes
    ----------
    places
        `row * choices + column` of each open cell, in order. Rows count from the block's first.
    cells, weights
        The open cells of the rows that have weight, and those rows' shares of the source.
    cost, log_reference
        On `cells`.
    """

    def __init__(
        self, declaration: Declaration, listed: sparse.csr_array | None, span: slice, total_weight: float
    ) -> None:
        check_deadline()
        source = declaration.source
        choice = declaration.choice
        self._source = source
        self._span = span
        self._width = len(choice)
        self._row_weights = source.weights[span] / total_weight
        count = len(self._row_weights)

        if listed is None:
            setting = on_every_cell(declaration, span)
            places = np.flatnonzero(setting.is_allowed)
        else:
            pattern = rows_of(listed, span)
            counts = np.diff(pattern.indptr)
            present = np.flatnonzero(counts)
            candidates = CellList(source, choice, span.start + present, counts[present], pattern.indices)
            setting = CellSetting.on(declaration, candidates)
            places = _places_of(pattern)[setting.is_allowed]

        # From here on, arrays go over the allowed cells.
        row_starts = self._width * np.arange(count + 1)
        counts = np.diff(places.searchsorted(row_starts))
        columns = places - row_starts[:-1].repeat(counts)
        cost = setting.cost[setting.is_allowed]
        log_weights = np.log(choice.weights)[columns]
        if setting.reference is not None:
            log_weights += np.log(setting.reference[setting.is_allowed])
        present = np.flatnonzero(counts)
        allowed = CellList(source, choice, span.start + present, counts[present], columns)
        log_reference = log_weights - allowed.spread(log_sum_exp(allowed, log_weights))

        is_open = cost != np.inf
        is_kept = is_open & (self._row_weights > 0).repeat(counts)
        kept_counts = np.diff(places[is_kept].searchsorted(row_starts))
        used = np.flatnonzero(kept_counts)
        self.places = places[is_open]
        self.cells = CellList(source, choice, span.start + used, kept_counts[used], columns[is_kept])
        self.weights = self._row_weights[used]
        self.cost = cost[is_kept]
        self.log_reference = log_reference[is_kept]
        self._has_weight = is_kept[is_open]

    @cached_property
    def even(self) -> Array:
        """The kernel that favours no open cell."""
        return self.cells.spread(1 / self.cells.counts)

    def find(self, places: Array) -> tuple[Array, Array]:
        """Where some places are among the open ones, and whether they are there at all."""
        if np.array_equal(places, self.places):  # as they are for most plans at a positive epsilon
            return np.arange(len(places)), np.ones(len(places), dtype=bool)
        positions = self.places.searchsorted(places)
        if not len(self.places):
            return positions, np.zeros(len(places), dtype=bool)
        return positions, self.places.take(positions, mode="clip") == places

    def mass(self, plan: Joint) -> sparse.csr_array:
        """These rows of the plan."""
        if not callable(plan):
            return rows_of(plan, self._span)
        rows = self._source.take(self._span)
        kernel = plan(rows.reweighted(np.ones(len(rows))))  # these rows may have no weight at all
        return rows_scaled(kernel, self._row_weights)

    def kernel(self, plan: Joint | None, totals: Totals) -> Array:
        """The plan's probabilities on the cells. What else it holds goes to `totals` as a fault."""
        if plan is None:
            kept = np.exp(self.log_reference)
        else:
            mass = self.mass(plan)
            positions, is_open = self.find(_places_of(mass))
            is_valid = is_open & (mass.data >= 0)
            missing = np.abs(row_sums(mass, mass.data) - self._row_weights)
            stray = row_sums(mass, np.where(is_valid, 0, np.abs(mass.data)))
            unit = np.maximum(self._row_weights, LIGHTEST)  # each row is held to its own weight
            totals.add_faults((missing / unit).max(), (stray / unit).max())
            kept = np.bincount(positions[is_valid], mass.data[is_valid], len(self.places))[self._has_weight]
        return kept / self.cells.spread(np.maximum(self.cells.by_row(np.add, kept), np.finfo(float).tiny))


def on_every_cell(declaration: Declaration, span: slice) -> CellSetting:
    rows = declaration.source.take(span)
    choice = declaration.choice

    def values(expression: Expr) -> Array:
        return np.broadcast_to(evaluate(expression, rows, choice), (len(rows), len(choice)))

    return CellSetting.of(declaration, values, choice.weights > 0)


def log_sum_exp(cells: CellList, logits: Array) -> Array:
    """For each row."""
    top = cells.by_row(np.maximum, logits)
    return top + np.log(cells.by_row(np.add, np.exp(logits - cells.spread(top))))


def rows_of(matrix: Array | sparse.csr_array, span: slice) -> sparse.csr_array:
    if isinstance(matrix, np.ndarray):
        return sparse.csr_array(matrix[span])
    if span.start == 0 and span.stop >= matrix.shape[0]:
        return matrix
    starts = matrix.indptr[span.start : span.stop + 1]  # SciPy's own slicing tests each entry's column, and is slower
    entries = slice(starts[0], starts[-1])
    shape = (len(starts) - 1, matrix.shape[1])
    return sparse.csr_array((matrix.data[entries], matrix.indices[entries], starts - starts[0]), shape=shape)


def rows_scaled(matrix: sparse.csr_array, factors: Array) -> sparse.csr_array:
    data = matrix.data * to_entries(matrix, factors)
    return sparse.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)


def to_entries(matrix: sparse.csr_array, by_row: Array) -> Array:
    """From a value for each row to one for each entry."""
    return by_row.repeat(matrix.indptr[1:] - matrix.indptr[:-1])


def row_sums(matrix: sparse.csr_array, values: Array) -> Array:
    """Of a value for each entry."""
    starts = matrix.indptr[:-1]
    has_entries = matrix.indptr[1:] > starts
    sums = np.zeros(len(starts))
    sums[has_entries] = np.add.reduceat(values, starts[has_entries])
    return sums


def _places_of(matrix: sparse.csr_array) -> Array:
    return to_entries(matrix, matrix.shape[1] * np.arange(matrix.shape[0])) + matrix.indices
