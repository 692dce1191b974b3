"""Blocks that hold numbers for each cell."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from mcot_cvx.lowering.cells import Cells
from mcot_cvx.lowering.chunk import with_sizes
from mcot_cvx.model.data import Array
from mcot_cvx.model.evaluation import evaluate
from mcot_cvx.spaces.table.lowering import kernels, operators
from mcot_cvx.spaces.table.lowering.blocks import base
from mcot_cvx.spaces.table.lowering.blocks.base import Block, Site, require
from mcot_cvx.spaces.table.lowering.operators.grouped import SHORT_VECTOR
from mcot_cvx.spaces.table.lowering.terms import Term
from mcot_cvx.spaces.table.lowering.values import is_mixed


class OneHotBlock(Block):
    def numbers_per_row(self) -> int:
        return 0

    def build(self, site: Site) -> tuple[operators.Operator, Array]:
        (term,) = self.terms
        groups, height, code = _selected(term, site)
        operator = operators.OneHotOperator(site.cells, groups, self.size // term.groups, code, height)
        if len(code):
            return operator, np.zeros((2, operator.size))
        centres = with_sizes(site.weights[:, None] * _centre_rows(height, site.cells))
        return operator, np.stack([groups.sums(line).reshape(-1) for line in centres])


class WindowBlock(Block):
    """Its features follow the window's index in rising order, whatever the order of its labels."""

    def __init__(self, terms: Sequence[Term]) -> None:
        super().__init__(terms)
        assert terms[0].window is not None
        self._window = terms[0].window
        self._grid, self._ranks = base.sorted_with_ranks(evaluate(self._window.children[0])[:, 0, 0])

    def numbering(self, term: Term) -> Array:
        return super().numbering(term)[..., self._ranks]

    def numbers_per_row(self) -> int:
        return 0

    def build(self, site: Site) -> tuple[operators.Operator, Array]:
        (term,) = self.terms
        first, stop = self._edge(1, site), self._edge(2, site)
        groups, height, code = _selected(term, site)
        if len(code):
            shift = code * np.uint32(len(self._grid))
            first, stop = first + shift, stop + shift
        operator = operators.WindowOperator.over(
            site.cells, groups, self.size // term.groups, first, stop, height[:, 0]
        )
        return operator, np.zeros((2, operator.size))

    def _edge(self, which: int, site: Site) -> Array:
        """Per cell, how many slots lie before the window's start (1) or its stop (2)."""
        edge, cells = self._window.children[which], site.cells
        if not is_mixed(edge) and np.isfinite(values := site.values.one_sided(edge)).all():
            if edge.source is None:
                return cells.from_choices(self._slots_before(np.resize(values, cells.choices)))
            return cells.from_rows(self._slots_before(values[:, 0].copy()))
        positions = np.empty(cells.size, dtype=np.uint32)
        for _, span, _, values in site.values.batches(edge, cells):
            require(self.terms[0], (edge.is_finite and site.values.is_known) or not np.isnan(values).any())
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
        parts = [_heights(term, site) for term in self.terms]
        centres = with_sizes(np.hstack([_centre_rows(part, site.cells) for part in parts]))
        return operators.GeneralOperator(site.cells, base.side_by_side(parts)), site.weights @ centres


def _heights(term: Term, site: Site) -> Array:
    """A new array of the term's other factors, cells × their members."""
    height, cells = term.height, site.cells
    if height.choice is None:
        values = base.side(site.values, height, height.indexes, cells.rows).astype(float)
        require(term, np.isfinite(values).all())
        return cells.from_rows(values.ravel())[:, None] if values.shape[1] == 1 else cells.from_rows(values)
    values = site.values.on_cells(height, cells).reshape(cells.size, -1)
    require(term, np.isfinite(values).all())
    return values


def _selected(term: Term, site: Site) -> tuple[operators.Groups, Array, Array]:
    """The rows' groups; the heights, zero where a selector picks nothing; and each cell's code, if it has one."""
    (groups, is_member), height, cells = site.groups(term), _heights(term, site), site.cells
    if not is_member.all():
        height[cells.from_rows(~is_member)] = 0
    selectors, positions = term.selectors[len(term.row_selectors) :], []
    if not selectors:
        return groups, height, np.zeros(0, dtype=np.uint32)
    for selector in selectors:
        spread: Callable[[Array], Array]
        if selector.value.source is None:
            values, spread = base.side(site.values, selector.value, (), cells.choices)[:, 0], cells.from_choices
        else:
            values, spread = site.values.on_cells(selector.value, cells), np.asarray
        require(term, not (pd.isna(values).any() and spread(pd.isna(values)).any()))
        positions.append(spread(selector.positions(values)))
    if (code := base.joined(selectors, positions)).min() < 0:
        height[code < 0], code = 0, np.maximum(code, 0)
    return groups, height, code.astype(np.uint32)


def _centre_rows(values: Array, cells: Cells) -> Array:
    """Centre cells × features in place, row by row. Returns rows × features."""
    centre = np.empty((cells.rows, values.shape[1]))
    in_turn: Sequence[int | slice] = range(values.shape[1]) if values.shape[1] <= SHORT_VECTOR else [slice(None)]
    for columns in in_turn:
        part = values[:, columns]
        centre[:, columns] = np.clip(0, cells.by_row(np.minimum, part), cells.by_row(np.maximum, part))
        if centre[:, columns].any():
            part -= cells.from_rows(centre[:, columns])
    return centre
