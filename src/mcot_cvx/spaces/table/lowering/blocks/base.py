"""What every block offers, and the steps that they share."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import sparse

from mcot_cvx.lowering.cells import Cells
from mcot_cvx.model.data import Array
from mcot_cvx.model.expressions import Expr, Index
from mcot_cvx.model.labels import arrange, shape_of, size_of
from mcot_cvx.model.table import Table
from mcot_cvx.spaces.table.lowering.operators import Groups, Operator
from mcot_cvx.spaces.table.lowering.operators.matrices import Matrix, dense, sample_of
from mcot_cvx.spaces.table.lowering.terms import Selector, Term
from mcot_cvx.spaces.table.lowering.values import Evaluator, widest

MANY_MEMBERS = 256  # of groups; with fewer features than this, every chunk can afford to hold them all
_BAND = 2048  # lines of a matrix that stay in the cache while it is filled column by column
_SPARSE_BELOW = 0.1  # the share of entries filled under which a matrix is stored sparse


class NotFinite(Exception):
    """A term is NaN or infinite on an allowed cell. The caller knows which constraint to blame."""

    def __init__(self, term: Term) -> None:
        self.term = term


@dataclass(frozen=True, eq=False)
class Site:
    """Where a block is built: a chunk's evaluator, its cells and its rows' shares of the total weight."""

    values: Evaluator
    cells: Cells
    weights: Array
    _groups: dict[bytes, tuple[Groups, Array]] = field(default_factory=dict, init=False)

    def groups(self, term: Term) -> tuple[Groups, Array]:
        """The rows' groups, which terms that group alike share, and whether each row is in one."""
        if term.grouping not in self._groups:
            picked = [side(self.values, selector.value, (), self.cells.rows)[:, 0] for selector in term.row_selectors]
            require(term, not any(pd.isna(values).any() for values in picked))
            numbers = member_numbers(term.row_selectors, picked) if picked else np.zeros(self.cells.rows, dtype=int)
            is_member = numbers >= 0
            held = None if size_of(term.indexes) >= MANY_MEMBERS else np.arange(term.groups)
            groups = Groups.of(np.where(is_member, numbers, max(numbers.max(), 0)), held)
            self._groups[term.grouping] = groups, is_member
        return self._groups[term.grouping]

    def require_unused(self, term: Term, is_bad: Array) -> None:
        """No allowed cell may have one of these choices."""
        require(term, not (is_bad.any() and self.cells.from_choices(is_bad).any()))


class Block(ABC):
    def __init__(self, terms: Sequence[Term]) -> None:
        self.terms = tuple(terms)
        self.size = sum(size_of(term.indexes) for term in terms)

    def prepare(self, choice: Table) -> None:  # noqa: B027  (most blocks have nothing to do)
        """Do, once, the work that all chunks share."""

    @abstractmethod
    def build(self, site: Site) -> tuple[Operator, Array]:
        """The operator and, for its features, the chunk's share of `Summary.offset`."""

    def numbering(self, term: Term) -> Array:
        """Where each member of a term's family stands among that term's features."""
        return np.arange(size_of(term.indexes)).reshape(shape_of(term.indexes))

    def numbers_per_cell(self) -> int:
        """For sizing chunks: how many float64 the block may hold per cell."""
        return max(widest(term.height) for term in self.terms) + 1

    def numbers_per_row(self) -> int:
        return self.size


def require(term: Term, is_finite: bool | np.bool_) -> None:
    if not is_finite:
        raise NotFinite(term)


def as_lines(values: Array, have: Sequence[Index], indexes: Sequence[Index], length: int) -> Array:
    """A one-sided expression's values as (rows or choices) × members of `indexes`: a view, where that can be."""
    found = arrange(values, have, indexes)
    found = found.reshape(*found.shape[:-2], -1)
    return np.broadcast_to(found, (*shape_of(indexes), length)).reshape(-1, length).T


def side(values: Evaluator, expression: Expr, indexes: Sequence[Index], length: int) -> Array:
    return np.array(as_lines(values.one_sided(expression), expression.indexes, indexes, length), order="C")


def member_numbers(selectors: Sequence[Selector], values: Sequence[Array]) -> Array:
    """The member that the selectors pick at these values, or -1."""
    return joined(selectors, [selector.positions(v) for selector, v in zip(selectors, values, strict=True)])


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
    centre = np.clip(0, sample.min(axis=0), sample.max(axis=0))
    return np.clip(0, values.min(axis=0), values.max(axis=0)) if centre.any() else centre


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
