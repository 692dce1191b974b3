"""The features of moments of a trajectory: their numbers, and the pieces that they are sums of."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mcot_cvx.errors import ModelError
from mcot_cvx.lowering.features import Features, Form, scale_of
from mcot_cvx.model.data import Array
from mcot_cvx.model.expressions import Index
from mcot_cvx.model.labels import member_text, shape_of, size_of
from mcot_cvx.model.moment_values import means_in
from mcot_cvx.model.moments import Mean, Moment
from mcot_cvx.model.table import Table
from mcot_cvx.model.tree import children_first, walk
from mcot_cvx.spaces.stepwise.lowering.groups import Reading
from mcot_cvx.spaces.stepwise.model.steps import Piece, summands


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
        numbers = mean.indexes[0].labels.get_indexer(rows.raw(mean.by.name))
        if (numbers < 0).any():
            raise ModelError(f"`{mean}` has no group for {rows.describe(int(numbers.argmin()))}.")
        return self.first + numbers * size_of(mean.expression.indexes)

    def not_finite(self, value: float, member: int, place: str) -> ModelError:
        expression = self.mean.expression
        return ModelError(
            f"In {self.title}, `{expression}` is {value}{member_text(expression.indexes, member)} for {place}. A "
            "feature must be finite on every allowed path: mend the data, or forbid the state with allowed=."
        )


class StepwiseFeatures(Features):
    """One feature for each member of each distinct mean. A trajectory's value is the sum over its steps."""

    def __init__(self, moments: Mapping[str, Sequence[Moment]]) -> None:
        self.size = 0
        self.families: dict[object, Family] = {}
        for title, sides in moments.items():
            for mean in means_in(*sides):
                if mean.key not in self.families:
                    self.families[mean.key] = Family(title, mean, summands(mean.expression, title), self.size)
                    self.size += size_of(mean.indexes)
        families = self.families.values()
        self.members = _members(list(families))
        self.reading = Reading(part for family in families for part in (family.mean.expression, family.mean.by))
        self.terms = sum(terms_in(family.pieces, family.mean.expression.indexes) for family in families)

    def __reduce__(self) -> tuple[object, ...]:
        pieces = [piece.expression for family in self.families.values() for piece in family.pieces]
        return children_first(self, [*(family.mean.expression for family in self.families.values()), *pieces])

    def covers(self, moment: Moment) -> bool:
        return all(mean.key in self.families for mean in means_in(moment))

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
