"""Taking cotangents on a table's cells back through an expression, in batches that stay in the cache."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from mcot_cvx.lowering.cells import Cells
from mcot_cvx.lowering.sites import Sites, Term
from mcot_cvx.model.data import Array
from mcot_cvx.model.differentiation import Points, Share, has_conditions, moving_nodes, pulled_back
from mcot_cvx.model.evaluation import evaluate, matrix_rows
from mcot_cvx.model.expressions import Expr
from mcot_cvx.model.labels import shape_of, size_of
from mcot_cvx.model.table import Table
from mcot_cvx.spaces.table.lowering.chunk import TableChunk
from mcot_cvx.spaces.table.lowering.recipe import TableRecipe
from mcot_cvx.spaces.table.lowering.values import ChoiceCache, ChunkEvaluator, is_mixed

_BATCH = 1 << 17  # numbers in an intermediate array


class TableSites(Sites):
    def __init__(self, recipe: TableRecipe, chunk: TableChunk) -> None:
        self._recipe = recipe
        self._chunk = chunk
        self._choice = recipe.declaration.choice
        self._cache = ChoiceCache()

    def of_term(self, term: Term, flows: list[Array]) -> Iterator[Share]:
        chunk = self._chunk
        order = moving_nodes(term.mean.expression)
        if term.mean.expression.source is None and term.mean.by is None:  # only the marginals count
            cotangent = np.tensordot(term.weights, [[chunk.cells.by_choice(flow)] for flow in flows], (0, 0))
            yield from pulled_back(order, cotangent, Points(partial(evaluate, choice=self._choice)))
            return
        if chunk.cells_before_cost is not None and has_conditions(order):  # a ban may be about to be lifted
            for rows, _, cells in self._batches(order, chunk.cells_before_cost):
                nothing = _laid_out(np.zeros((*shape_of(order[-1].indexes), cells.size)), cells)
                yield from pulled_back(order, nothing, self._points(rows, cells))
        for rows, span, cells in self._batches(order, chunk.cells):
            weights = term.weights_of(rows)
            if cells.columns is not None and weights.shape[-1] > 1:
                weights = cells.from_rows(weights, axis=-1)
            parts = (own[..., None] * _laid_out(flow[span], cells) for own, flow in zip(weights, flows, strict=True))
            yield from pulled_back(order, sum(parts, next(parts)), self._points(rows, cells))

    def of_reference(self, reference: Expr, flow: Array, total: float) -> Iterator[Share]:
        """`q` is scaled over all allowed cells, among them those of infinite cost. A zero in it cannot fall."""
        chunk = self._chunk
        values = self._recipe.evaluator(chunk.rows)
        allowed = self._recipe.support.cells(values)
        assert self._recipe.declaration.reference is not None
        weight = values.on_cells(self._recipe.declaration.reference, allowed)
        prior = weight * allowed.from_choices(self._choice.weights)
        cotangent = prior * allowed.from_rows(-total * chunk.weights / allowed.by_row(np.add, prior))
        cotangent[np.searchsorted(_numbers(allowed), _numbers(chunk.cells))] += flow
        with np.errstate(all="ignore"):
            cotangent = np.where(allowed.from_rows(chunk.weights) > 0, cotangent / weight, 0.0)
        order = moving_nodes(reference)
        for rows, span, cells in self._batches(order, allowed):
            yield from pulled_back(order, _laid_out(cotangent[span], cells), self._points(rows, cells))

    def on_arcs(self, score: Term | Array) -> Array:
        cells = self._chunk.cells
        rows = self._chunk.rows
        if not isinstance(score, Term):
            positions = matrix_rows(rows)
            if cells.columns is None:
                return score[positions].ravel()
            return score[cells.from_rows(positions), cells.columns]
        weights = score.weights_of(rows)[0]
        weights = weights.reshape(-1, weights.shape[-1])
        found = np.empty(cells.size)
        evaluator = ChunkEvaluator(rows, self._choice, self._cache)
        for own, span, part, values in evaluator.batches(score.mean.expression, cells):
            factors = weights if weights.shape[1] == 1 else part.from_rows(weights[:, own], axis=1)
            np.einsum("kc,kc->c", factors, values.reshape(len(weights), -1), out=found[span])
        return found

    def _batches(self, order: list[Expr], cells: Cells) -> Iterator[tuple[Table, slice, Cells]]:
        rows = self._chunk.rows
        on_cells = [node for node in order if is_mixed(node) or cells.columns is not None or node is order[-1]]
        widest = max(size_of(node.indexes) for node in on_cells)
        for own, span, part in cells.batches(max(1, _BATCH // widest)):
            yield (rows if part is cells else rows.take(own)), span, part

    def _points(self, rows: Table, cells: Cells) -> Points:
        evaluator = ChunkEvaluator(rows, self._choice, self._cache)
        positions = np.arange(len(rows)) if rows.positions is None else rows.positions

        def values(expression: Expr) -> Array:
            is_constant = expression.source is None and expression.choice is None
            if is_constant or (cells.columns is None and not is_mixed(expression)):
                return evaluator.one_sided(expression)
            return _laid_out(np.moveaxis(evaluator.on_cells(expression, cells), 0, -1), cells)

        if cells.columns is not None:
            return Points(values, (cells.from_rows(positions)[:, None], cells.columns[:, None]), is_listed=True)
        is_run = not np.count_nonzero(positions[1:] - positions[:-1] != 1)
        return Points(values, (slice(positions[0], positions[-1] + 1) if is_run else positions,))


def _laid_out(values: Array, cells: Cells) -> Array:
    """Values whose last axis runs over the cells, on the two axes of `Points`."""
    return values.reshape(*values.shape[:-1], cells.rows, -1) if cells.columns is None else values[..., None]


def _numbers(cells: Cells) -> Array:
    return cells.row_numbers() * cells.choices + cells.choice_numbers()
