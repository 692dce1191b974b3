"""Blocks whose choice side is built once, for all chunks."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from mcot_cvx.config import require_memory
from mcot_cvx.lowering.cells import Cells
from mcot_cvx.lowering.chunk import with_sizes
from mcot_cvx.model.data import Array
from mcot_cvx.model.evaluation import evaluate
from mcot_cvx.model.expressions import Column, Expr, Index, Take
from mcot_cvx.model.labels import size_of
from mcot_cvx.model.table import Table
from mcot_cvx.spaces.table.lowering import operators
from mcot_cvx.spaces.table.lowering.blocks import (
    Block,
    Site,
    as_lines,
    centre_of,
    member_numbers,
    require,
    side,
    side_by_side,
    sorted_with_ranks,
)
from mcot_cvx.spaces.table.lowering.operators.matrices import Matrix, sample_of
from mcot_cvx.spaces.table.lowering.terms import Term, as_threshold, product

_LARGE = 1_000_000  # entries of a matrix whose copy would be felt
_HARMLESS_CENTRE = 30  # times a feature's spread: taking it off after a product, not before, costs under two digits

Built = tuple[operators.ChoiceOperator, Array, list[Array]]  # on no rows; its centre; each term's bad choices


class ChoiceBlock(Block):
    """Features that read only the choice."""

    _built: Built | None = None

    @abstractmethod
    def _on_choices(self, choice: Table, no_cells: Cells) -> Built: ...

    def numbers_per_cell(self) -> int:
        return 0

    def numbers_per_row(self) -> int:
        return 0

    def prepare(self, choice: Table) -> None:
        self._prepared(choice)

    def _prepared(self, choice: Table) -> Built:
        if self._built is None:
            self._built = self._on_choices(choice, Cells.dense(0, len(choice)))
        return self._built

    def build(self, site: Site) -> tuple[operators.Operator, Array]:
        operator, centre, faults = self._prepared(site.values.choice)
        for term, is_bad in zip(self.terms, faults, strict=True):
            site.require_unused(term, is_bad)
        return replace(operator, cells=site.cells), with_sizes(centre * site.weights.sum())


class MatrixBlock(ChoiceBlock):
    def numbers_per_row(self) -> int:
        return self.size

    def _on_choices(self, choice: Table, no_cells: Cells) -> Built:
        # A column is at hand, and is copied at most once.
        needed = len(choice) * sum(
            (16 if _column(t.height) is None else 8) * size_of(t.height.indexes) for t in self.terms
        )
        require_memory(needed, f"A table of {self.size:,} features for {len(choice):,} choices")
        parts, centres, faults = zip(*(_matrix_of(term, choice) for term in self.terms), strict=True)
        values, centre = side_by_side(parts), np.concatenate(centres)
        remaining = centre
        if centre.any() and not (_is_large(values) and _may_wait(values, centre)):
            values = side_by_side([part - c if c.any() else part for part, c in zip(parts, centres, strict=True)])
            remaining = np.zeros(self.size)
        if _is_large(values):
            return operators.TallOperator(no_cells, np.ascontiguousarray(values), remaining), centre, list(faults)
        return operators.MatrixOperator(no_cells, values), centre, list(faults)


class MarginalBlock(ChoiceBlock):
    """One term that has selectors and nothing else."""

    def _on_choices(self, choice: Table, no_cells: Cells) -> Built:
        code, is_bad = _code_of(self.terms[0], choice)
        return operators.MarginalOperator(no_cells, code, self.size), np.zeros(self.size), [is_bad]


class ThresholdBlock(ChoiceBlock):
    """One term that `as_threshold` recognises. Its features follow the thresholds in rising order."""

    def __init__(self, terms: Sequence[Term]) -> None:
        super().__init__(terms)
        threshold = as_threshold(terms[0])
        assert threshold is not None
        self._threshold, grid = threshold, threshold.sign * evaluate(threshold.grid)[:, 0, 0]
        self._grid, self._ranks = sorted_with_ranks(grid)

    def numbering(self, term: Term) -> Array:
        return self._ranks

    def _on_choices(self, choice: Table, no_cells: Cells) -> Built:
        threshold, grid = self._threshold, self._grid
        value = threshold.sign * _lines_of(threshold.value, (), choice)[:, 0]
        is_bad = ~(value < np.inf) if threshold.is_hinge else np.isnan(value)
        least = value.min(initial=np.inf, where=~is_bad)
        value[is_bad] = least
        if not threshold.is_hinge:
            passed = np.searchsorted(grid, value, "left" if threshold.is_strict else "right")
            steps = passed, (passed > 0).astype(float), np.zeros(self.size), int(passed.min())
            return operators.ThresholdOperator(no_cells, *steps), 1.0 * (np.arange(self.size) < passed.min()), [is_bad]
        raised = np.maximum(grid, least)  # below every value a hinge is a constant plus the hinge at the least value
        passed = np.searchsorted(raised, value)
        hinges = passed, np.maximum(value - raised[np.maximum(passed - 1, 0)], 0), np.diff(raised, append=raised[-1]), 0
        return operators.ThresholdOperator(no_cells, *hinges), raised - grid, [is_bad]


class ProductBlock(Block):
    """Features that are a factor of the source times a factor of the choice."""

    _built: tuple[Array, Array, list[Array]] | None = None

    def numbers_per_cell(self) -> int:
        return 1 if self._shares(0) else self.size

    @cached_property
    def _sides(self) -> list[tuple[Expr, Expr]]:
        return [
            (
                product([f for f in term.factors if f.source is not None]),
                product([f for f in term.factors if f.source is None]),
            )
            for term in self.terms
        ]

    def _shares(self, which: int) -> bool:
        """Whether the source's (0) or else the choice's (1) factor is the same for every feature."""
        factors = [pair[which] for pair in self._sides]
        is_same = not factors[0].indexes and all(factor.key == factors[0].key for factor in factors)
        return is_same and not (which and self._shares(0))

    def _factors(self, which: int) -> list[tuple[Term, Expr, tuple[Index, ...]]]:
        factors = [(term, pair[which], term.indexes) for term, pair in zip(self.terms, self._sides, strict=True)]
        return [(*factors[0][:2], ())] if self._shares(which) else factors

    def prepare(self, choice: Table) -> None:
        self._prepared(choice)

    def _prepared(self, choice: Table) -> tuple[Array, Array, list[Array]]:
        if self._built is None:
            parts = [_finite(factor, indexes, choice) for _, factor, indexes in self._factors(1)]
            right = np.concatenate([values - centre for values, centre, _ in parts], axis=1)
            self._built = np.ascontiguousarray(right), np.concatenate([p[1] for p in parts]), [p[2] for p in parts]
        return self._built

    def build(self, site: Site) -> tuple[operators.Operator, Array]:
        right, centre, faults = self._prepared(site.values.choice)
        for (term, *_), is_bad in zip(self._factors(1), faults, strict=True):
            site.require_unused(term, is_bad)
        lefts = []
        for term, factor, indexes in self._factors(0):
            lefts.append(side(site.values, factor, indexes, site.cells.rows))
            require(term, np.isfinite(lefts[-1]).all())
        left = np.hstack(lefts)
        return operators.ProductOperator(site.cells, left, right), site.weights @ with_sizes(left) * with_sizes(centre)


def _column(expression: Expr) -> Column | None:
    """The column that the expression is, perhaps with its components named by another index."""
    if isinstance(expression, Take) and expression.into is not None:
        is_whole = np.array_equal(expression.positions, np.arange(size_of(expression.children[0].indexes)))
        expression = expression.children[0] if is_whole else expression
    return expression if isinstance(expression, Column) else None


def _lines_of(expression: Expr, indexes: Sequence[Index], choice: Table) -> Array:
    values = evaluate(expression if (column := _column(expression)) is None else column, None, choice)
    return as_lines(values, expression.indexes, indexes, len(choice))


def _finite(expression: Expr, indexes: Sequence[Index], choice: Table) -> tuple[Array, Array, Array]:
    """Choices × members, their centre, and the choices on which any is not finite, whose lines become the centre."""
    values, column = _lines_of(expression, indexes, choice), _column(expression)
    if (column is not None and choice.is_finite(column.name)) or np.isfinite(values.sum()):
        return values, centre_of(values), np.zeros(0, dtype=bool)
    is_bad = np.asarray(~np.isfinite(values).all(axis=1))
    centre = centre_of(values[~is_bad])
    return np.where(is_bad[:, None], centre, values), centre, is_bad


def _code_of(term: Term, choice: Table) -> tuple[Array, Array]:
    """The member that each choice picks, and whether what should pick it is missing."""
    picked = [_lines_of(selector.value, (), choice)[:, 0] for selector in term.selectors]
    return member_numbers(term.selectors, picked), np.asarray(np.any([pd.isna(v) for v in picked], axis=0))


def _matrix_of(term: Term, choice: Table) -> tuple[Matrix, Array, Array]:
    height, centre, is_bad = _finite(term.height, term.height.indexes, choice)
    if not term.selectors:
        return height, centre, is_bad
    code, is_missing = _code_of(term, choice)
    matrix = operators.one_per_cell(height * (code >= 0)[:, None], np.maximum(code, 0), size_of(term.indexes))
    return matrix, np.zeros(matrix.shape[1]), is_missing | is_bad if len(is_bad) else is_missing


def _is_large(values: Matrix) -> bool:
    return isinstance(values, np.ndarray) and values.size >= _LARGE


def _may_wait(values: Array, centre: Array) -> bool:
    """Whether the centre can be taken off after each product with the values, which spares a copy of them."""
    far = np.flatnonzero(np.abs(centre) > _HARMLESS_CENTRE * np.abs(sample_of(values) - centre).mean(axis=0))
    return all((values[:, k] == centre[k]).all() for k in far)  # a constant feature gets no coefficient
