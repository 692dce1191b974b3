"""Building operators from terms, for one chunk of rows: the common steps, and the blocks that hold numbers per cell.

A block gathers terms of one kind and builds one operator for them. Those that work on the choices once for all chunks
are in `choice_blocks`.

A feature whose values all lie on one side of zero is centred: `f = (f - c) + c`, with `c` the value nearest zero. So a
large constant part, such as a time stamp, costs no digits. The mean of `c` comes back as the block's `offset`.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import reduce

import numpy as np
import pandas as pd
from scipy import sparse

from mcot_cvx.lowering.cells import Cells
from mcot_cvx.lowering.chunk import with_sizes
from mcot_cvx.model.data import Array, read_only_in
from mcot_cvx.model.evaluation import evaluate
from mcot_cvx.model.expressions import Column, Expr, Index
from mcot_cvx.model.labels import arrange, shape_of, size_of
from mcot_cvx.model.table import Table
from mcot_cvx.spaces.table.lowering import kernels, operators
from mcot_cvx.spaces.table.lowering.operators import FeatureGroups, Operator
from mcot_cvx.spaces.table.lowering.operators.grouped import SHORT_VECTOR
from mcot_cvx.spaces.table.lowering.operators.matrices import Matrix, dense, sample_of
from mcot_cvx.spaces.table.lowering.terms import FeatureTerm, Selector
from mcot_cvx.spaces.table.lowering.values import ChunkEvaluator, is_mixed, widest

MANY_MEMBERS = 256  # of groups; with fewer features than this, every chunk can afford to hold them all
_BAND = 2048  # lines of a matrix that stay in the cache while it is filled column by column
_SPARSE_BELOW = 0.1  # the share of entries filled under which a matrix is stored sparse


class NotFinite(Exception):
    """A term is NaN or infinite on an allowed cell. The caller knows which constraint to blame."""

    def __init__(self, term: FeatureTerm) -> None:
        self.term = term


@dataclass(frozen=True, eq=False)
class BlockInput:
    """What a block is built from: a chunk's evaluator, its cells and its rows' shares of the total weight."""

    values: ChunkEvaluator
    cells: Cells
    weights: Array
    centres_rows: bool = True  # if not, only a centre that all rows share is taken off
    _groups: dict[bytes, tuple[FeatureGroups, Array]] = field(default_factory=dict, init=False)

    def groups(self, term: FeatureTerm) -> tuple[FeatureGroups, Array]:
        """The rows' groups, which terms that group alike share, and whether each row is in one."""
        if term.grouping not in self._groups:
            numbers = self._group_numbers(term)
            is_member = numbers >= 0
            count = None if size_of(term.indexes) >= MANY_MEMBERS else term.groups
            groups = FeatureGroups.of(np.where(is_member, numbers, max(numbers.max(), 0)), count)
            self._groups[term.grouping] = groups, is_member
        return self._groups[term.grouping]

    def _group_numbers(self, term: FeatureTerm) -> Array:
        if not term.row_selectors:
            return np.zeros(self.cells.rows, dtype=int)
        members, is_missing, levels = members_by_level(
            term.row_selectors,
            self.values.rows,
            lambda value: one_sided_lines(self.values, value, (), self.cells.rows)[:, 0],
        )
        require(term, not (is_missing.any() and at_levels(is_missing, levels).any()))
        return at_levels(members, levels)

    def require_unused(self, term: FeatureTerm, is_bad: Array) -> None:
        """No allowed cell may have one of these choices."""
        require(term, not (is_bad.any() and self.cells.from_choices(is_bad).any()))


class FeatureBlock(ABC):
    """Terms that share one operator."""

    def __init__(self, terms: Sequence[FeatureTerm]) -> None:
        self.terms = tuple(terms)
        self.size = sum(size_of(term.indexes) for term in terms)

    def prepare(self, choice: Table) -> None:  # noqa: B027  (most blocks have nothing to do)
        """Do, once, the work that all chunks share."""

    @abstractmethod
    def build(self, chunk: BlockInput) -> tuple[Operator, Array]:
        """The operator and, for its features, the chunk's share of `Summary.offset`."""

    def numbering(self, term: FeatureTerm) -> Array:
        """Where each member of a term's family stands among that term's features."""
        return np.arange(size_of(term.indexes)).reshape(shape_of(term.indexes))

    def numbers_per_cell(self) -> int:
        """For sizing chunks: how many float64 the block may hold per cell."""
        return max(widest(term.height) for term in self.terms) + 1

    def numbers_per_row(self) -> int:
        return self.size


def require(term: FeatureTerm, is_finite: bool | np.bool_) -> None:
    if not is_finite:
        raise NotFinite(term)


def as_lines(values: Array, have: Sequence[Index], indexes: Sequence[Index], length: int) -> Array:
    """A one-sided expression's values as (rows or choices) × members of `indexes`: a view, where that can be."""
    found = arrange(values, have, indexes)
    found = found.reshape(*found.shape[:-2], -1)
    return read_only_in(found, (*shape_of(indexes), length)).reshape(-1, length).T


def one_sided_lines(values: ChunkEvaluator, expression: Expr, indexes: Sequence[Index], length: int) -> Array:
    """`as_lines` of an expression that reads one table, as a new array."""
    return np.array(as_lines(values.one_sided(expression), expression.indexes, indexes, length), order="C")


def member_numbers(selectors: Sequence[Selector], values: Sequence[Array]) -> Array:
    """The member that the selectors pick at these values, or -1."""
    return joined(selectors, [selector.positions(v) for selector, v in zip(selectors, values, strict=True)])


def members_by_level(
    selectors: Sequence[Selector], table: Table, values_of: Callable[[Expr], Array]
) -> tuple[Array, Array, Array | None]:
    """The member that selectors of one table pick at each level, whether a value is missing, and each row's level.

    A level is a combination of those of coded columns. Where there are none, it is a row, and the last result is None.
    """
    names = [selector.value.name for selector in selectors if isinstance(selector.value, Column)]
    columns = [coded for coded in map(table.coded, names) if coded is not None]
    counts = [len(column.levels) for column in columns]
    levels = None
    if len(columns) == len(selectors) and math.prod(counts) <= len(table):
        places = np.unravel_index(np.arange(math.prod(counts)), counts)
        picked = [table.levels(name)[1][place] for name, place in zip(names, places, strict=True)]
        levels = columns[0].codes
        for column in columns[1:]:
            levels = levels.astype(np.intp) * len(column.levels) + column.codes
    else:
        picked = [values_of(selector.value) for selector in selectors]
    return member_numbers(selectors, picked), reduce(np.logical_or, map(pd.isna, picked)), levels


def at_levels(values: Array, levels: Array | None) -> Array:
    return values if levels is None else values.take(levels, mode="clip")  # clipping is the fastest mode


def joined(selectors: Sequence[Selector], positions: Sequence[Array]) -> Array:
    """One number for a position along each selector's index, or -1 if any of them is."""
    numbers = positions[0]
    for selector, more in zip(selectors[1:], positions[1:], strict=True):
        numbers = np.where((numbers < 0) | (more < 0), -1, numbers.astype(np.int64) * len(selector.index) + more)
    return numbers


def centre_of(values: Array) -> Array:
    """Per column, the number nearest zero within its range. A sample usually shows that this is zero."""
    if not len(values):
        return np.zeros(values.shape[1])
    sample = sample_of(values)
    centre = _nearest_zero(sample)
    return _nearest_zero(values) if len(sample) < len(values) and centre.any() else centre


def _nearest_zero(values: Array) -> Array:
    return np.minimum(np.maximum(0.0, values.min(axis=0)), values.max(axis=0))


def is_sparse_enough(parts: Sequence[Matrix]) -> bool:
    samples = [sample_of(part) if isinstance(part, np.ndarray) else part for part in parts]
    filled = sum((sample != 0).sum() / sample.shape[0] for sample in samples)
    return bool(filled < _SPARSE_BELOW * sum(part.shape[1] for part in parts))


def side_by_side(parts: Sequence[Matrix]) -> Matrix:
    """One matrix, sparse if that pays. A single dense part is not copied."""
    if is_sparse_enough(parts):
        return sparse.hstack([sparse.csr_array(part) for part in parts], format="csr")
    arrays = [dense(part) for part in parts]
    if len(arrays) == 1:
        return arrays[0]
    whole = np.empty((len(arrays[0]), sum(array.shape[1] for array in arrays)))
    for first in range(0, len(whole), _BAND):
        np.concatenate([array[first : first + _BAND] for array in arrays], axis=1, out=whole[first : first + _BAND])
    return whole


def sorted_with_ranks(grid: Array) -> tuple[Array, Array]:
    """The points in rising order, and where each stands in that order."""
    order = np.argsort(grid, kind="stable")
    return grid[order], np.argsort(order)


class OneHotBlock(FeatureBlock):
    """One term with selectors: each cell has a height in one member, or in one vector of them, and 0 in the rest."""

    def numbers_per_row(self) -> int:
        return 0

    def build(self, chunk: BlockInput) -> tuple[operators.Operator, Array]:
        (term,) = self.terms
        groups, height, code = _selected(term, chunk)
        operator = operators.OneHotOperator(chunk.cells, groups, self.size // term.groups, code, height)
        centre = None if len(code) else _centre_rows(height, chunk)
        if centre is None or not centre.any():
            return operator, np.zeros((2, operator.size))
        centres = with_sizes(chunk.weights[:, None] * centre)
        return operator, np.stack([groups.sums(line).reshape(-1) for line in centres])


class WindowBlock(FeatureBlock):
    """One term that is a height times a window. Its features follow the window's index in rising order."""

    def __init__(self, terms: Sequence[FeatureTerm]) -> None:
        super().__init__(terms)
        assert terms[0].window is not None
        self._window = terms[0].window
        self._grid, self._ranks = sorted_with_ranks(evaluate(self._window.children[0])[:, 0, 0])

    def numbering(self, term: FeatureTerm) -> Array:
        return super().numbering(term)[..., self._ranks]

    def numbers_per_row(self) -> int:
        return 0

    def build(self, chunk: BlockInput) -> tuple[operators.Operator, Array]:
        (term,) = self.terms
        first = self._edge(self._window.children[1], chunk)
        stop = self._edge(self._window.children[2], chunk)
        groups, height, code = _selected(term, chunk)
        if len(code):
            shift = code * np.uint32(len(self._grid))
            first = first + shift
            stop = stop + shift
        operator = operators.WindowOperator.over(
            chunk.cells, groups, self.size // term.groups, first, stop, height[:, 0]
        )
        return operator, np.zeros((2, operator.size))

    def _edge(self, edge: Expr, chunk: BlockInput) -> Array:
        """Per cell, how many slots lie before the window's start or its stop."""
        cells = chunk.cells
        if not is_mixed(edge) and np.isfinite(chunk.values.one_sided(edge)).all():
            values = chunk.values.one_sided(edge)
            if edge.source is None:
                return cells.from_choices(self._slots_before(np.resize(values, cells.choices)))
            return cells.from_rows(self._slots_before(values[:, 0].copy()))
        positions = np.empty(cells.size, dtype=np.uint32)
        for _, span, _, values in chunk.values.batches(edge, cells):
            require(self.terms[0], (edge.is_finite and chunk.values.is_known) or not np.isnan(values).any())
            positions[span] = self._slots_before(np.array(values, dtype=float))
        return positions

    def _slots_before(self, edges: Array) -> Array:
        positions = np.empty(len(edges), dtype=np.uint32)
        kernels.first_at_or_after(self._grid, np.asarray(edges, dtype=float), self._window.slack, positions)
        return positions


class GeneralBlock(FeatureBlock):
    """Terms with no structure, which are stored as a cells × features matrix."""

    def numbers_per_cell(self) -> int:
        return self.size + super().numbers_per_cell()

    def build(self, chunk: BlockInput) -> tuple[operators.Operator, Array]:
        parts = [_heights(term, chunk) for term in self.terms]
        centres = with_sizes(np.hstack([_centre_rows(part, chunk) for part in parts]))
        return operators.GeneralOperator(chunk.cells, side_by_side(parts)), chunk.weights @ centres


def _heights(term: FeatureTerm, chunk: BlockInput) -> Array:
    """A new array of the term's other factors, cells × their members."""
    height = term.height
    cells = chunk.cells
    if height.choice is None:
        values = one_sided_lines(chunk.values, height, height.indexes, cells.rows).astype(float)
        require(term, np.isfinite(values).all())
        return cells.from_rows(values.ravel())[:, None] if values.shape[1] == 1 else cells.from_rows(values)
    if height.source is None and not height.indexes:
        values = one_sided_lines(chunk.values, height, (), cells.choices).astype(float).ravel()
        chunk.require_unused(term, ~np.isfinite(values))
        return cells.from_choices(values)[:, None]
    values = chunk.values.on_cells(height, cells).reshape(cells.size, -1)
    require(term, np.isfinite(values).all())
    return values


def _selected(term: FeatureTerm, chunk: BlockInput) -> tuple[operators.FeatureGroups, Array, Array]:
    """The rows' groups; the heights, zero where a selector picks nothing; and each cell's code, if it has one.

    The code is the member that the selectors which read the choice pick together.
    """
    groups, is_member = chunk.groups(term)
    height = _heights(term, chunk)
    if not is_member.all():
        height[chunk.cells.from_rows(~is_member)] = 0
    selectors = term.selectors[len(term.row_selectors) :]
    if not selectors:
        return groups, height, np.zeros(0, dtype=np.uint32)
    code = joined(selectors, [_positions_on_cells(selector, term, chunk) for selector in selectors])
    if code.min() < 0:
        height[code < 0] = 0
        code = np.maximum(code, 0)
    return groups, height, code.astype(np.uint32)


def _positions_on_cells(selector: Selector, term: FeatureTerm, chunk: BlockInput) -> Array:
    if selector.value.source is None:
        values = one_sided_lines(chunk.values, selector.value, (), chunk.cells.choices)[:, 0]
        chunk.require_unused(term, pd.isna(values))
        return chunk.cells.from_choices(selector.positions(values))
    values = chunk.values.on_cells(selector.value, chunk.cells)
    require(term, not pd.isna(values).any())
    return selector.positions(values)


def _centre_rows(values: Array, chunk: BlockInput) -> Array:
    """Centre cells × features in place, row by row. Returns rows × features."""
    cells = chunk.cells
    centre = np.zeros((cells.rows, values.shape[1]))
    if not chunk.centres_rows:
        return centre
    in_turn: Sequence[int | slice] = range(values.shape[1]) if values.shape[1] <= SHORT_VECTOR else [slice(None)]
    for columns in in_turn:
        part = values[:, columns]
        centre[:, columns] = np.minimum(np.maximum(cells.by_row(np.minimum, part), 0), cells.by_row(np.maximum, part))
        if centre[:, columns].any():
            part -= cells.from_rows(centre[:, columns])
    return centre
