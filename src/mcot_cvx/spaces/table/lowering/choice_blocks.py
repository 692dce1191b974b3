"""Blocks whose choice side is built once, for all chunks: features `g(y)`, and products `f(x) g(y)`.

A feature may be missing at a choice that no row is allowed. So each block notes those choices, and puts a harmless
value in their place. A chunk then checks that it uses none of them.
"""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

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
    MANY_MEMBERS,
    BlockInput,
    FeatureBlock,
    as_lines,
    at_levels,
    centre_of,
    members_by_level,
    one_sided_lines,
    require,
    side_by_side,
    sorted_with_ranks,
)
from mcot_cvx.spaces.table.lowering.operators.marginals import TabulatedOperator
from mcot_cvx.spaces.table.lowering.operators.matrices import Matrix, sample_of
from mcot_cvx.spaces.table.lowering.terms import FeatureTerm, as_threshold, product

_SMALL = 4096  # entries of a matrix whose dense product takes less time than a call to SciPy's sparse one
_LARGE = 1_000_000  # entries of a matrix whose copy would be felt
_HARMLESS_CENTRE = 30  # times a feature's spread: taking it off after a product, not before, costs under two digits


class OnChoices(NamedTuple):
    """The part of a `ChoiceBlock` that all chunks share."""

    operator: operators.ChoiceOperator  # on no rows
    centre: Array
    not_finite: list[Array]  # for each term, whether each choice makes it so


class ChoiceBlock(FeatureBlock):
    """Features that read only the choice."""

    _built: OnChoices | None = None

    @abstractmethod
    def _on_choices(self, choice: Table, no_cells: Cells) -> OnChoices: ...

    def numbers_per_cell(self) -> int:
        return 0

    def numbers_per_row(self) -> int:
        return 0

    def prepare(self, choice: Table) -> None:
        self._prepared(choice)

    def _prepared(self, choice: Table) -> OnChoices:
        if self._built is None:
            self._built = self._on_choices(choice, Cells.dense(0, len(choice)))
        return self._built

    def build(self, chunk: BlockInput) -> tuple[operators.Operator, Array]:
        operator, centre, not_finite = self._prepared(chunk.values.choice)
        for term, is_bad in zip(self.terms, not_finite, strict=True):
            chunk.require_unused(term, is_bad)
        return replace(operator, cells=chunk.cells), with_sizes(centre * chunk.weights.sum())


class MatrixBlock(ChoiceBlock):
    """Any terms of the choice, as a choices × features matrix."""

    def numbers_per_cell(self) -> int:
        """A row's sums of a large and sparse matrix are sparse too, so they go by its cells."""
        entries = sum(size_of(term.height.indexes) for term in self.terms)
        return entries if self.size > MANY_MEMBERS * entries else 0

    def numbers_per_row(self) -> int:
        return 0 if self.numbers_per_cell() else self.size

    def _on_choices(self, choice: Table, no_cells: Cells) -> OnChoices:
        needed = len(choice) * sum(map(_bytes_per_choice, self.terms))
        require_memory(needed, f"A table of {self.size:,} features for {len(choice):,} choices")
        is_small = len(choice) * self.size <= _SMALL
        parts, centres, not_finite = zip(*(_matrix_of(term, choice, is_small) for term in self.terms), strict=True)
        centre = np.concatenate(centres)
        if is_small:
            values: Matrix = np.ascontiguousarray(np.concatenate(parts, axis=1) - centre)
            return OnChoices(operators.MatrixOperator(no_cells, values), centre, list(not_finite))
        values = side_by_side(parts)
        remaining = centre
        if centre.any() and not (_is_large(values) and _may_centre_later(values, centre)):
            values = side_by_side([part - own if own.any() else part for part, own in zip(parts, centres, strict=True)])
            remaining = np.zeros(self.size)
        if _is_large(values):
            tall = operators.TallOperator(no_cells, np.ascontiguousarray(values), remaining)
            return OnChoices(tall, centre, list(not_finite))
        return OnChoices(operators.MatrixOperator(no_cells, values), centre, list(not_finite))


class MarginalBlock(ChoiceBlock):
    """One term that has selectors and nothing else."""

    def _on_choices(self, choice: Table, no_cells: Cells) -> OnChoices:
        code, is_bad = _code_of(self.terms[0], choice)
        return OnChoices(operators.MarginalOperator(no_cells, code, self.size), np.zeros(self.size), [is_bad])


class MarginalsBlock(ChoiceBlock):
    """Several such terms."""

    def _on_choices(self, choice: Table, no_cells: Cells) -> OnChoices:
        edges = np.cumsum([0, *(size_of(term.indexes) for term in self.terms)])
        codes = np.empty((len(self.terms), len(choice)), np.uint16 if self.size < 1 << 16 else np.uint32)
        not_finite = []
        for number, term in enumerate(self.terms):
            members, is_missing, levels = _members_by_level(term, choice)
            features = np.where(members < 0, self.size, members + edges[number]).astype(codes.dtype)
            codes[number] = at_levels(features, levels)
            not_finite.append(at_levels(is_missing, levels) if is_missing.any() else np.zeros(0, dtype=bool))
        operator = TabulatedOperator.of(operators.MarginalsOperator(no_cells, codes, edges))
        return OnChoices(operator, np.zeros(self.size), not_finite)


class ThresholdBlock(ChoiceBlock):
    """One term that `as_threshold` recognises. Its features follow the thresholds in rising order."""

    def __init__(self, terms: Sequence[FeatureTerm]) -> None:
        super().__init__(terms)
        threshold = as_threshold(terms[0])
        assert threshold is not None
        self._threshold = threshold
        grid = threshold.sign * evaluate(threshold.grid)[:, 0, 0]
        self._grid, self._ranks = sorted_with_ranks(grid)

    def numbering(self, term: FeatureTerm) -> Array:
        return self._ranks

    def _on_choices(self, choice: Table, no_cells: Cells) -> OnChoices:
        threshold = self._threshold
        value = threshold.sign * _lines_of(threshold.value, (), choice)[:, 0]
        is_bad = ~(value < np.inf) if threshold.is_hinge else np.isnan(value)
        value[is_bad] = value.min(initial=np.inf, where=~is_bad)
        operator, centre = self._hinges(value, no_cells) if threshold.is_hinge else self._steps(value, no_cells)
        return OnChoices(operator, centre, [is_bad])

    def _steps(self, value: Array, no_cells: Cells) -> tuple[operators.ThresholdOperator, Array]:
        """A step that every choice has passed is the constant 1."""
        passed = np.searchsorted(self._grid, value, "left" if self._threshold.is_strict else "right")
        always = int(passed.min())
        operator = operators.ThresholdOperator(
            no_cells, passed, (passed > 0).astype(float), np.zeros(self.size), always
        )
        return operator, (np.arange(self.size) < always).astype(float)

    def _hinges(self, value: Array, no_cells: Cells) -> tuple[operators.ThresholdOperator, Array]:
        """A hinge below every value is a constant plus the hinge at the least value."""
        raised = np.maximum(self._grid, value.min())
        passed = np.searchsorted(raised, value)
        beyond_last = np.maximum(value - raised[np.maximum(passed - 1, 0)], 0)
        gaps = np.diff(raised, append=raised[-1])
        return operators.ThresholdOperator(no_cells, passed, beyond_last, gaps, 0), raised - self._grid


class _Factor(NamedTuple):
    """One table's side of a product, and the members that it is written out for."""

    term: FeatureTerm
    expression: Expr
    indexes: tuple[Index, ...]


class ProductBlock(FeatureBlock):
    """Features that are a factor of the source times a factor of the choice. One that all share is kept once."""

    _built: tuple[Array, Array, list[Array]] | None = None

    def __init__(self, terms: Sequence[FeatureTerm]) -> None:
        super().__init__(terms)
        self._of_source = []
        self._of_choice = []
        for term in terms:
            of_source = product([factor for factor in term.factors if factor.source is not None])
            of_choice = product([factor for factor in term.factors if factor.source is None])
            self._of_source.append(_Factor(term, of_source, term.indexes))
            self._of_choice.append(_Factor(term, of_choice, term.indexes))
        self._shares_source = _are_one_number(self._of_source)
        if self._shares_source:
            self._of_source = [self._of_source[0]._replace(indexes=())]
        elif _are_one_number(self._of_choice):
            self._of_choice = [self._of_choice[0]._replace(indexes=())]

    def numbers_per_cell(self) -> int:
        return 1 if self._shares_source else self.size

    def prepare(self, choice: Table) -> None:
        self._prepared(choice)

    def _prepared(self, choice: Table) -> tuple[Array, Array, list[Array]]:
        """The centred factors of the choice, their centre, and the choices at which each is not finite."""
        if self._built is None:
            found = [_finite(factor.expression, factor.indexes, choice) for factor in self._of_choice]
            parts, centres, not_finite = zip(*found, strict=True)
            centre = np.concatenate(centres)
            right = np.ascontiguousarray(np.concatenate(parts, axis=1))
            right -= centre
            self._built = right, centre, list(not_finite)
        return self._built

    def build(self, chunk: BlockInput) -> tuple[operators.Operator, Array]:
        right, centre, not_finite = self._prepared(chunk.values.choice)
        for factor, is_bad in zip(self._of_choice, not_finite, strict=True):
            chunk.require_unused(factor.term, is_bad)
        lefts = []
        for factor in self._of_source:
            lefts.append(one_sided_lines(chunk.values, factor.expression, factor.indexes, chunk.cells.rows))
            require(factor.term, np.isfinite(lefts[-1]).all())
        left = np.hstack(lefts)
        if not chunk.centres_rows:
            right = right + centre
            centre = np.zeros_like(centre)
        return operators.ProductOperator(chunk.cells, left, right), chunk.weights @ with_sizes(left) * with_sizes(
            centre
        )


def _are_one_number(factors: Sequence[_Factor]) -> bool:
    first = factors[0].expression
    return not first.indexes and all(factor.expression.key == first.key for factor in factors)


def _bytes_per_choice(term: FeatureTerm) -> int:
    """A column is at hand, and is copied at most once. Anything else is computed first."""
    arrays = 2 if _column(term.height) is None else 1
    return 8 * arrays * size_of(term.height.indexes)


def _column(expression: Expr) -> Column | None:
    """The column that the expression is, perhaps with its components named by another index."""
    if isinstance(expression, Take) and expression.into is not None:
        is_whole = np.array_equal(expression.positions, np.arange(size_of(expression.children[0].indexes)))
        if is_whole:
            expression = expression.children[0]
    return expression if isinstance(expression, Column) else None


def _lines_of(expression: Expr, indexes: Sequence[Index], choice: Table) -> Array:
    column = _column(expression)
    values = evaluate(expression if column is None else column, None, choice)
    return as_lines(values, expression.indexes, indexes, len(choice))


def _finite(expression: Expr, indexes: Sequence[Index], choice: Table) -> tuple[Array, Array, Array]:
    """Choices × members, their centre, and the choices on which any is not finite, whose lines become the centre."""
    values = _lines_of(expression, indexes, choice)
    column = _column(expression)
    if (column is not None and choice.is_finite(column.name)) or np.isfinite(values.sum()):
        return values, centre_of(values), np.zeros(0, dtype=bool)
    is_bad = np.asarray(~np.isfinite(values).all(axis=1))
    centre = centre_of(values[~is_bad])
    return np.where(is_bad[:, None], centre, values), centre, is_bad


def _code_of(term: FeatureTerm, choice: Table) -> tuple[Array, Array]:
    """The member that each choice picks, and whether what should pick it is missing."""
    members, is_missing, levels = _members_by_level(term, choice)
    return at_levels(members, levels), at_levels(is_missing, levels)


def _members_by_level(term: FeatureTerm, choice: Table) -> tuple[Array, Array, Array | None]:
    return members_by_level(term.selectors, choice, lambda value: _lines_of(value, (), choice)[:, 0])


def _matrix_of(term: FeatureTerm, choice: Table, is_dense: bool) -> tuple[Matrix, Array, Array]:
    """As `_finite`, for a whole term. With selectors the matrix is sparse, unless `is_dense`."""
    height, centre, is_bad = _finite(term.height, term.height.indexes, choice)
    if not term.selectors:
        return height, centre, is_bad
    code, is_missing = _code_of(term, choice)
    if len(is_bad):
        is_missing = is_missing | is_bad
    size = size_of(term.indexes)
    matrix: Matrix
    if is_dense:
        is_picked = code[:, None] == np.arange(size // height.shape[1])
        matrix = (is_picked[:, :, None] * height[:, None, :]).reshape(len(choice), size)
    else:
        matrix = operators.one_per_cell(height * (code >= 0)[:, None], np.maximum(code, 0), size)
    return matrix, np.zeros(size), is_missing


def _is_large(values: Matrix) -> bool:
    return isinstance(values, np.ndarray) and values.size >= _LARGE


def _may_centre_later(values: Array, centre: Array) -> bool:
    """Whether the centre can be taken off after each product with the values, which spares a copy of them."""
    far = np.flatnonzero(np.abs(centre) > _HARMLESS_CENTRE * np.abs(sample_of(values) - centre).mean(axis=0))
    return all((values[:, k] == centre[k]).all() for k in far)  # a constant feature gets no coefficient
