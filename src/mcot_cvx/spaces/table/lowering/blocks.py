"""Building each kind of operator from its terms, for one chunk of rows.

TableFeatures are centred where they all lie on one side of zero, so that a large constant part (a timestamp,
say) costs no digits. What was taken off comes back as the block's `offset`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from mcot_cvx.config import require_memory
from mcot_cvx.lowering.cells import Cells
from mcot_cvx.model.data import Array
from mcot_cvx.model.evaluation import evaluate
from mcot_cvx.model.expressions import Expr, Index
from mcot_cvx.model.labels import arrange, shape_of, size_of
from mcot_cvx.spaces.table.lowering import kernels, operators
from mcot_cvx.spaces.table.lowering.terms import Term, product
from mcot_cvx.spaces.table.lowering.values import Evaluator, is_mixed, widest
from mcot_cvx.spaces.table.lowering.windows import WindowOperator


@dataclass(frozen=True, eq=False)
class Site:
    """Where a block is built: a chunk's evaluator, its cells and its rows' shares of the total weight."""

    values: Evaluator
    cells: Cells
    weights: Array


class NotFinite(Exception):
    """A term is NaN or infinite on an allowed cell. The caller knows which constraint to blame."""

    def __init__(self, term: Term) -> None:
        self.term = term


class Block(ABC):
    def __init__(self, terms: Sequence[Term]) -> None:
        self.terms = tuple(terms)
        self.size = sum(size_of(term.indexes) for term in terms)

    @abstractmethod
    def build(self, site: Site) -> tuple[operators.Operator, Array]:
        """The operator, and the chunk's share of the constant that centring removed from the means."""

    def numbering(self, term: Term) -> Array:
        """Where each member of a term's family stands among that term's features."""
        return np.arange(size_of(term.indexes)).reshape(shape_of(term.indexes))

    def numbers_per_cell(self) -> int:
        """For sizing chunks: how many float64 the block may hold per cell."""
        return max(widest(term.height) for term in self.terms) + 1

    def numbers_per_row(self) -> int:
        return self.size


class ChoiceBlock(Block):
    _built: tuple[Any, Array, list[tuple[Term, Array]]] | None = None

    def numbers_per_cell(self) -> int:
        return 0

    def build(self, site: Site) -> tuple[operators.Operator, Array]:
        if self._built is None:
            self._built = self._choice_matrix(site.values)
        matrix, centre, faults = self._built
        for term, is_bad in faults:
            _require(term, not site.cells.from_choices(is_bad).any())
        return operators.ChoiceOperator(site.cells, matrix), centre * site.weights.sum()

    def _choice_matrix(self, values: Evaluator) -> tuple[Any, Array, list[tuple[Term, Array]]]:
        choices = len(values.choice)
        needed = 16 * choices * sum(size_of(term.height.indexes) for term in self.terms)
        require_memory(needed, f"A table of {self.size:,} features for {choices:,} choices")
        parts, centres, faults = [], [], []
        for term in self.terms:
            height = _side(values, term.height, term.height.indexes, choices)
            codes = [_side(values, selector.value, (), choices)[:, 0] for selector in term.selectors]
            is_bad: Any = ~np.isfinite(height).all(axis=1) | np.any([pd.isna(code) for code in codes], axis=0)
            if is_bad.any():
                faults.append((term, is_bad))
            centre = _centre(height[~is_bad]) * (not term.selectors)
            height = np.where(is_bad[:, None], 0.0, height - centre)
            parts.append(_scatter(term, *_code(term, codes), height) if term.selectors else height)
            centres.append(np.resize(centre, size_of(term.indexes)))
        return _side_by_side(parts), np.concatenate(centres), faults


class ProductBlock(Block):
    def numbers_per_cell(self) -> int:
        return 1 if self._shared_side == "left" else self.size

    @cached_property
    def _sides(self) -> list[tuple[Expr, Expr]]:
        return [
            (
                product([f for f in term.factors if f.source is not None]),
                product([f for f in term.factors if f.source is None]),
            )
            for term in self.terms
        ]

    @cached_property
    def _shared_side(self) -> str | None:
        """The factor, if any, that is the same for every feature."""
        for name, factors in zip(("left", "right"), zip(*self._sides, strict=True), strict=True):
            if not factors[0].indexes and all(factor.key == factors[0].key for factor in factors):
                return name
        return None

    def build(self, site: Site) -> tuple[operators.Operator, Array]:
        lefts, rights = [], []
        for term, (left, right) in zip(self.terms, self._sides, strict=True):
            along = {side: () if side == self._shared_side else term.indexes for side in ("left", "right")}
            lefts.append(_side(site.values, left, along["left"], site.cells.rows))
            rights.append(_side(site.values, right, along["right"], site.cells.choices))
            is_bad: Any = ~np.isfinite(rights[-1]).all(axis=1)
            _require(
                term,
                np.isfinite(lefts[-1]).all() and not (is_bad.any() and site.cells.from_choices(is_bad).any()),
            )
            rights[-1] = np.where(is_bad[:, None], np.nan, rights[-1])
        left_values = lefts[0] if self._shared_side == "left" else np.hstack(lefts)
        right_values = rights[0] if self._shared_side == "right" else np.hstack(rights)
        is_bad = np.isnan(right_values).any(axis=1)
        centre = _centre(right_values[~is_bad])
        operator = operators.ProductOperator(
            site.cells, left_values, np.where(is_bad[:, None], 0, right_values - centre)
        )
        return operator, (site.weights @ left_values) * centre


class OneHotBlock(Block):
    def build(self, site: Site) -> tuple[operators.Operator, Array]:
        (term,), cells = self.terms, site.cells
        code, found = _cell_code(term, site)
        height = _finite_on_cells(term, term.height, site)
        offset = np.zeros(self.size)
        if all(selector.value.choice is None for selector in term.selectors):  # each row stays in one group
            centre, first = _centre_rows(height, cells), cells.starts[:-1]
            offset = site.weights @ _scatter(term, code[first], found[first], centre)
        if height.shape[1] > 1:
            return operators.GeneralOperator(cells, _scatter(term, code, found, height)), offset
        return operators.OneHotOperator(cells, code, height[:, 0] * found, self.size), offset


class WindowBlock(Block):
    """Its features follow the window's index in rising order, whatever the order of its labels."""

    def __init__(self, terms: Sequence[Term]) -> None:
        super().__init__(terms)
        assert terms[0].window is not None
        self._window = terms[0].window
        grid = evaluate(self._window.children[0])[:, 0, 0]
        self._grid, self._ranks = np.sort(grid), np.argsort(np.argsort(grid, kind="stable"))

    def numbering(self, term: Term) -> Array:
        return super().numbering(term)[..., self._ranks]

    def numbers_per_row(self) -> int:
        return 0

    def build(self, site: Site) -> tuple[operators.Operator, Array]:
        (term,) = self.terms
        first, stop = self._edge(1, site), self._edge(2, site)
        height = _finite_on_cells(term, term.height, site)[:, 0]
        if term.selectors:
            code, found = _cell_code(term, site)
            shift = (code * len(self._grid)).astype(np.uint32)
            first, stop, height = first + shift, stop + shift, height * found
        return WindowOperator.over(site.cells, first, stop, height, self.size), np.zeros(self.size)

    def _edge(self, which: int, site: Site) -> Array:
        """Per cell, how many slots lie before the window's start (1) or its stop (2)."""
        edge, cells = self._window.children[which], site.cells
        if not is_mixed(edge) and np.isfinite(values := site.values.one_sided(edge)).all():
            if edge.source is None:
                return cells.from_choices(self._slots_before(np.resize(values, cells.choices)))
            return cells.from_rows(self._slots_before(values[:, 0].copy()))
        positions = np.empty(cells.size, dtype=np.uint32)
        for span, _, values in site.values.batches(edge, cells):
            _require(self.terms[0], (edge.is_finite and site.values.is_known) or not np.isnan(values).any())
            positions[span] = self._slots_before(np.array(values, dtype=float))
        return positions

    def _slots_before(self, edges: Array) -> Array:
        positions = np.empty(len(edges), dtype=np.uint32)
        kernels.first_at_or_after(self._grid, np.asarray(edges, dtype=float), self._window.slack, positions)
        return positions


class GeneralBlock(Block):
    def numbers_per_cell(self) -> int:
        return self.size + super().numbers_per_cell()

    def build(self, site: Site) -> tuple[operators.Operator, Array]:
        parts = [_finite_on_cells(term, term.height, site) for term in self.terms]
        centres = [_centre_rows(part, site.cells) for part in parts]
        return operators.GeneralOperator(site.cells, _side_by_side(parts)), site.weights @ np.hstack(centres)


def _require(term: Term, is_finite: Any) -> None:
    if not is_finite:
        raise NotFinite(term)


def _side(values: Evaluator, expression: Expr, indexes: Sequence[Index], length: int) -> Array:
    """A one-sided expression as (rows or choices) × members of `indexes`."""
    found = arrange(values.one_sided(expression), expression.indexes, indexes)
    found = found.reshape(*found.shape[:-2], -1)
    return np.array(np.broadcast_to(found, (*shape_of(indexes), length)).reshape(-1, length).T, order="C")


def _finite_on_cells(term: Term, expression: Expr, site: Site) -> Array:
    if expression.choice is None:
        values = _side(site.values, expression, expression.indexes, site.cells.rows).astype(float)
        _require(term, np.isfinite(values).all())
        return site.cells.from_rows(values.ravel())[:, None] if values.shape[1] == 1 else site.cells.from_rows(values)
    values = site.values.on_cells(expression, site.cells).reshape(site.cells.size, -1)
    _require(term, np.isfinite(values).all())
    return values


def _centre(values: Array) -> Array:
    """Per column, the number nearest zero within its range."""
    return np.clip(0, values.min(axis=0), values.max(axis=0)) if len(values) else np.zeros(values.shape[1])


def _centre_rows(values: Array, cells: Cells) -> Array:
    """Centre cells × features in place, row by row. Returns rows × features."""
    centre = np.clip(0, cells.by_row(np.minimum, values), cells.by_row(np.maximum, values))
    if centre.any():
        values -= cells.from_rows(centre)
    return centre


def _positions(index: Index, values: Array) -> Array:
    return pd.Index(index.values, dtype=index.values.dtype, tupleize_cols=False).get_indexer(
        pd.Index(values, dtype=values.dtype, tupleize_cols=False)
    )


def _join_codes(term: Term, positions: Sequence[Array]) -> tuple[Array, Array]:
    """The number of the member that the selectors pick, and whether they pick one at all."""
    shape = shape_of([selector.index for selector in term.selectors])
    return np.ravel_multi_index(tuple(positions), shape, mode="clip"), np.min(positions, axis=0) >= 0


def _code(term: Term, values: Sequence[Array]) -> tuple[Array, Array]:
    return _join_codes(term, [_positions(s.index, v) for s, v in zip(term.selectors, values, strict=True)])


def _cell_code(term: Term, site: Site) -> tuple[Array, Array]:
    positions = []
    for selector in term.selectors:
        value, cells = selector.value, site.cells
        spread: Callable[[Array], Array]
        if value.choice is None:
            values, spread = _side(site.values, value, (), cells.rows)[:, 0], cells.from_rows
        elif value.source is None:
            values, spread = _side(site.values, value, (), cells.choices)[:, 0], cells.from_choices
        else:
            values, spread = site.values.on_cells(value, cells), np.asarray
        _require(term, not (pd.isna(values).any() and spread(pd.isna(values)).any()))
        positions.append(spread(_positions(selector.index, values)))
    return _join_codes(term, positions)


def _scatter(term: Term, code: Array, found: Array, height: Array) -> Any:
    """The sparse matrix with each line of `height` placed at the member that its code picks."""
    count, width = height.shape
    columns = code[:, None] * width + np.arange(width)
    entries = ((height * found[:, None]).ravel(), columns.ravel(), np.arange(count + 1) * width)
    return sparse.csr_array(entries, shape=(count, size_of(term.indexes)))


def _side_by_side(parts: Sequence[Any]) -> Any:
    """One matrix, sparse if that pays."""
    filled = sum(part.nnz if sparse.issparse(part) else np.count_nonzero(part) for part in parts)
    if 10 * filled < sum(np.prod(part.shape, dtype=float) for part in parts):
        return sparse.hstack([sparse.csr_array(part) for part in parts], format="csr")
    return operators.dense(parts[0]) if len(parts) == 1 else np.hstack([operators.dense(part) for part in parts])
