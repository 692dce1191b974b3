"""The features of moments of a trajectory, and which rows are alike as far as some expressions can tell."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from mcot_cvx.errors import ModelError
from mcot_cvx.lowering.features import Features, Form, scale_of
from mcot_cvx.model.data import Array
from mcot_cvx.model.evaluation import matrix_rows
from mcot_cvx.model.expressions import ColumnLeaf, Expr, Index, Matrix
from mcot_cvx.model.fusing import fused
from mcot_cvx.model.labels import member_text, shape_of, size_of
from mcot_cvx.model.moment_values import means_in
from mcot_cvx.model.moments import Mean, Moment
from mcot_cvx.model.table import Table
from mcot_cvx.model.tree import children_first, walk
from mcot_cvx.spaces.trajectories.steps import Piece, summands


class FeatureReading:
    """The source columns that some expressions read."""

    def __init__(self, expressions: Iterable[Expr | None]) -> None:
        nodes = walk(*(expression for expression in expressions if expression is not None))
        columns = (node.name for node in nodes if isinstance(node, ColumnLeaf) and node.source is not None)
        self._names: list[Hashable] = list(dict.fromkeys(columns))
        self._has_matrix = any(isinstance(node, Matrix) for node in nodes)

    def numbers(self, rows: Table, within: Array | None = None) -> Array:
        """A number from 0 for each row, equal for rows that agree. It rises with `within`, and refines it."""
        numbers = np.zeros(len(rows), dtype=np.int64) if within is None else within
        columns = [rows.exact(name) for name in self._names] + ([matrix_rows(rows)] if self._has_matrix else [])
        for column in columns:
            codes = _codes(column)
            numbers = pd.factorize(numbers * (codes.max() + 1) + codes, sort=True)[0]
        return numbers


def firsts(numbers: Array) -> Array:
    """The first row that has each number."""
    found = np.empty(numbers.max() + 1, dtype=np.int64)
    found[numbers[::-1]] = np.arange(len(numbers))[::-1]
    return found


def _codes(column: Array) -> Array:
    if column.dtype == object:
        codes = (pd.factorize(column.ravel())[0] + 1).reshape(column.shape)
        return codes if codes.ndim == 1 else _codes(codes)
    if column.ndim == 1:
        return pd.factorize(column.view(np.int64), sort=True)[0]  # so that a chunk holds neighbouring values
    seen: dict[bytes, int] = {}
    return np.array([seen.setdefault(row.tobytes(), len(seen)) for row in column])


def members_of(numbers: Array) -> list[Array]:
    """The rows that have each of the numbers in use, in order."""
    order = np.argsort(numbers, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1)


class Family(NamedTuple):
    """The features of one mean, which are numbered from `first`."""

    title: str
    mean: Mean
    pieces: list[Piece]
    first: int

    def firsts(self, rows: Table) -> Array:
        """The number of the first feature that each row adds to: with `by=`, each group has its own."""
        mean = self.mean
        if mean.by is None:
            return np.full(len(rows), self.first)
        numbers = mean.by.numbers(rows)
        if (numbers < 0).any():
            raise ModelError(f"`{mean}` has no group for {rows.describe(int(numbers.argmin()))}.")
        return self.first + numbers * size_of(mean.expression.indexes)

    def not_finite(self, value: float, member: int, place: str) -> ModelError:
        expression = self.mean.expression
        return ModelError(
            f"In {self.title}, `{expression}` is {value}{member_text(expression.indexes, member)} for {place}. A "
            "feature must be finite on every allowed path: mend the data, or forbid the state with allowed=."
        )


class TrajectoryFeatures(Features):
    """One feature for each member of each distinct mean. A trajectory's value is the sum over its steps."""

    def __init__(self, moments: Mapping[str, Sequence[Moment]]) -> None:
        self.size = 0
        self.families: dict[object, Family] = {}
        for title, sides in moments.items():
            for mean in means_in(*map(fused, sides)):
                if mean.key not in self.families:
                    self.families[mean.key] = Family(title, mean, summands(mean.expression, title), self.size)
                    self.size += size_of(mean.indexes)
        families = self.families.values()
        self.members = _members(list(families))
        self.reading = FeatureReading(part for family in families for part in (family.mean.expression, family.mean.by))
        self.terms = sum(terms_in(family.pieces, family.mean.expression.indexes) for family in families)

    def __reduce__(self) -> tuple[object, ...]:
        pieces = [piece.expression for family in self.families.values() for piece in family.pieces]
        return children_first(self, [*(family.mean.expression for family in self.families.values()), *pieces])

    def covers(self, moment: Moment) -> bool:
        return all(mean.key in self.families for mean in means_in(fused(moment)))

    def linear_map(self, moments: Sequence[Moment], source: Table) -> sparse.csr_array:
        return super().linear_map([fused(moment) for moment in moments], source)

    def values(self, moment: Moment, source: Table, means: Array) -> Array:
        return super().values(fused(moment), source, means)

    def form_of(self, mean: Mean, source: Table) -> Form:
        columns = self.families[mean.key].first + np.arange(size_of(mean.indexes)).reshape(shape_of(mean.indexes))
        return Form(columns[..., None], np.broadcast_to(scale_of(mean, source), columns.shape)[..., None])


def _members(families: Sequence[Family]) -> Array:
    """See `Features.members`."""
    parts: dict[object, list[Array]] = {}
    for _, mean, _, first in families:
        if mean.by is not None:
            numbers = first + np.arange(size_of(mean.indexes)).reshape(size_of(mean.indexes[:1]), -1)
            parts.setdefault((mean.by.key, mean.indexes[0].key), []).append(numbers)
    return max((np.hstack(each) for each in parts.values()), key=np.size, default=Features.members)


def terms_in(pieces: Sequence[Piece], indexes: Sequence[Index]) -> int:
    """About how many numbers per row and state it takes to evaluate the pieces."""
    below = walk(*(piece.expression for piece in pieces))
    widest = max(size_of(node.indexes) for node in below)
    return max(widest, sum(size_of((*indexes, *piece.inner)) for piece in pieces))
