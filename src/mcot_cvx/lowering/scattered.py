"""Sums over chunks that each touch few of the features, at a cost that follows what they touch."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np

from mcot_cvx.model.data import Array

Span: TypeAlias = slice | Array  # distinct positions


@dataclass(eq=False)  # never changed, but made on every pass, and freezing takes time
class Scattered:
    """An array that is the sum of its parts, each of which covers some positions along the first axis."""

    shape: tuple[int, ...]
    parts: Sequence[tuple[Span, Array]]

    def __add__(self, other: "Scattered") -> "Scattered":
        total = Scattered(self.shape, [*self.parts, *other.parts])
        if sum(len(values) for _, values in total.parts) <= 2 * self.shape[0]:
            return total
        # Merging this rarely costs no more than making the parts did, and it bounds their memory.
        return Scattered(self.shape, [(slice(None), total.dense())])

    def dense(self) -> Array:
        if len(self.parts) == 1 and isinstance(self.parts[0][0], slice) and self.parts[0][1].shape == self.shape:
            return self.parts[0][1]
        whole = np.zeros(self.shape)
        for span, values in self.parts:
            whole[span] += values
        return whole


@dataclass(frozen=True, eq=False)
class BlockCovariance:
    """The covariance of features of which most belong to one group of rows each: see `Features.members`.

    Features of different groups have no covariance. The first `len(shared)` features belong to no group.
    """

    within: Scattered  # groups × width × width
    across: Scattered  # groups × width × shared features
    shared: Array

    def __add__(self, other: "BlockCovariance") -> "BlockCovariance":
        return BlockCovariance(self.within + other.within, self.across + other.across, self.shared + other.shared)

    @cached_property
    def blocks(self) -> Array:
        return self.within.dense()

    @cached_property
    def cross(self) -> Array:
        return self.across.dense()


def span_of(positions: Array) -> Span:
    """Rising positions, as a slice if they have no gaps."""
    if len(positions) and positions[-1] - positions[0] == len(positions) - 1:
        return slice(int(positions[0]), int(positions[-1]) + 1)
    return positions


def positions_in(spans: Sequence[Span]) -> Array:
    parts = [np.arange(span.start, span.stop) if isinstance(span, slice) else span for span in spans]
    return np.concatenate([np.zeros(0, dtype=int), *parts])
