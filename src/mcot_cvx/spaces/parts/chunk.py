"""A part's chunk, as one of the joint problem.

A part is lowered as if it were alone, with weights that sum to 1. In the joint problem its rows weigh `share` times
that, and its features stand among the others', which are zero on its cells. So coefficients are cut down to the part's
own on the way in, and every sum is scaled and moved to its place on the way out.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from mcot_cvx.lowering.chunk import Chunk, Summary
from mcot_cvx.lowering.gibbs import Gibbs, Tilt
from mcot_cvx.lowering.network import ChunkNetwork
from mcot_cvx.lowering.scattered import Scattered, Span
from mcot_cvx.model.data import Array
from mcot_cvx.spaces.interfaces import Kind
from mcot_cvx.spaces.parts.layout import Slot


@dataclass(frozen=True, eq=False)
class Place:
    """Where one part stands in the joint program. It is small, and travels to Dask's workers."""

    name: str
    share: float
    first_row: int
    features: slice
    width: int  # the number of joint features
    slot: Slot  # in a block covariance
    has_products: bool  # whether every part can multiply by its covariance
    kind_of: Callable[[str], Kind]

    def gibbs(self, chunk: Chunk, tilt: Tilt) -> Gibbs:
        """That of one of the part's own chunks."""
        return self.kind_of(chunk.space).gibbs(chunk, tilt)

    def network(self, chunk: Chunk) -> ChunkNetwork:
        return self.kind_of(chunk.space).network(chunk)

    def wrapped(self, chunk: Chunk) -> "PartChunk":
        rows = chunk.rows
        if rows.positions is not None and self.first_row:
            rows = replace(rows, positions=rows.positions + self.first_row)
        return PartChunk(rows, chunk.cost, chunk.offset, chunk, self)

    def own_tilt(self, tilt: Tilt) -> Tilt:
        absorbed = None if tilt.absorbed is None else tilt.absorbed[self.features]
        return Tilt(tilt.coefficients[self.features], tilt.epsilon, absorbed)

    def padded(self, values: Array) -> Array:
        """Values whose last axis runs over the part's features, with zeros for all others."""
        whole = np.zeros((*values.shape[:-1], self.width))
        whole[..., self.features] = values
        return whole

    def padded_columns(self, matrix: sparse.csr_array) -> sparse.csr_array:
        matrix = sparse.csr_array(matrix)
        entries = (matrix.data, matrix.indices + self.features.start, matrix.indptr)
        return sparse.csr_array(entries, shape=(matrix.shape[0], self.width))

    def joint_sums(self, sums: Scattered) -> Scattered:
        """Sums by feature, under the joint weights."""
        return Scattered((self.width,), [(self._moved(span), self.share * values) for span, values in sums.parts])

    def joint_summary(self, own: Summary) -> Summary:
        share = self.share
        return Summary(
            cells=own.cells,
            offset=self.padded(share * own.offset),
            magnitudes=self.padded(share * own.magnitudes),
            least_cost=share * own.least_cost,
            largest_cost=own.largest_cost,
            log_costs=share * own.log_costs,
        )

    def _moved(self, span: Span) -> Span:
        first = self.features.start
        if isinstance(span, slice):
            start, stop, step = span.indices(self.features.stop - first)
            return slice(first + start, first + stop, step)
        return span + first


@dataclass(frozen=True, eq=False)
class PartChunk(Chunk):
    """Made afresh for each pass. Its rows' positions count in the joint source, and `offset` is the part's own."""

    space = "parts"

    lowered: Chunk
    place: Place

    @cached_property
    def own(self) -> Chunk:
        """The part's own chunk, with the cost that a solver may have put in place of this one's."""
        return self.lowered if self.cost is self.lowered.cost else replace(self.lowered, cost=self.cost)

    @property
    def stored(self) -> Chunk:
        return self.own

    def summary(self, picks: int = 1) -> Summary:
        return self.place.joint_summary(self.own.summary(picks))

    def next_best(self) -> tuple[Array, Array]:
        extra, weights = self.own.next_best()
        return extra, self.place.share * weights

    def least_score(self, coefficients: Array) -> float:
        return self.place.share * self.own.least_score(coefficients[self.place.features])

    @property
    def nbytes(self) -> int:
        return self.own.nbytes


@dataclass(frozen=True, eq=False)
class PartKernel:
    """A joint `Answer.kernel`, for the chunks of one part."""

    joint: Callable[[Chunk], Array]
    place: Place

    def __call__(self, chunk: Chunk) -> Array:
        return self.joint(self.place.wrapped(chunk))
