"""The Gibbs kernel of a part's chunk: the part's own, with its sums scaled by its share and moved to its features.

Features of different parts have no covariance, so a part fills one diagonal block of the joint one.
"""

from dataclasses import dataclass
from typing import cast

import numpy as np
from scipy import sparse

from mcot_cvx.lowering.chunk import Chunk
from mcot_cvx.lowering.gibbs import Gibbs, KeptPlan, Sparsity, Sums, Tilt
from mcot_cvx.lowering.scattered import BlockCovariance, Scattered
from mcot_cvx.model.data import Array
from mcot_cvx.spaces.parts.chunk import PartChunk

_NOTHING = np.empty(0)


class PartGibbs(Gibbs):
    chunk: PartChunk

    def __init__(self, chunk: PartChunk, tilt: Tilt) -> None:
        super().__init__(chunk, tilt)
        self._place = chunk.place
        self._own = chunk.place.gibbs(chunk.own, chunk.place.own_tilt(tilt))

    def sums(self, with_covariance: bool) -> Sums:
        return self._dense(self._own.sums(with_covariance))

    def approximate_sums(self) -> Sums:
        return self._dense(self._own.approximate_sums())

    def local_sums(self) -> Sums:
        return self._local(self._own.local_sums(), None)

    def kernel(self) -> Array:
        return self._own.kernel()

    def magnitudes(self) -> Array:
        return self._place.padded(self._place.share * self._own.magnitudes())

    def block_sums(self, members: Array) -> Sums:
        own = self._place.slot.members
        if len(own) > 1:
            sums = self._own.block_sums(own)
            blocks = cast(BlockCovariance, sums.structured)
            return self._local(sums, self._among_blocks(members, blocks))
        sums, covariance = self._with_covariance()
        if len(own):  # the whole part is one block
            within = Scattered((1, *covariance.shape), [(slice(None), covariance[None])])
            blocks = BlockCovariance(within, Scattered((1, own.size, 0), []), np.zeros((0, 0)))
        else:
            blocks = BlockCovariance(Scattered((0, 0, 0), []), Scattered((0, 0, len(covariance)), []), covariance)
        return self._local(sums, self._among_blocks(members, blocks))

    def sparsity(self) -> Sparsity | None:
        """Where one part offers products, those that do not stand in for them with their covariance."""
        own = self._own.sparsity() if self._place.has_products else None
        return None if own is None else Sparsity(own.entries, own.is_marginal and self._place.share == 1)

    def root_sums(self) -> Sums:
        if self._own.sparsity() is None:
            sums, covariance = self._with_covariance()
            variances, directions = np.linalg.eigh(covariance)
            roots: tuple[Array, ...] = ((directions * np.sqrt(np.maximum(variances, 0))).T,)
        else:
            sums = self._own.root_sums()
            roots = cast("tuple[Array, ...]", sums.structured)
        return self._local(sums, tuple(self._place.padded(np.sqrt(self._place.share) * root) for root in roots))

    def keep(self, spare: KeptPlan | None) -> tuple[Sums, KeptPlan]:
        kept: KeptPlan
        if self._own.sparsity() is None:
            sums, covariance = self._with_covariance()
            kept = _KeptCovariance(covariance)
            counts: object = np.zeros(1)  # it adds no cells to any
        else:
            sums, kept = self._own.keep(spare.own if isinstance(spare, _PartPlan) else None)
            counts = sums.structured
        return self._local(sums, counts), _PartPlan(kept)

    def _with_covariance(self) -> tuple[Sums, Array]:
        sums = self._own.sums(True)
        assert sums.covariance is not None
        return sums, sums.covariance

    def _dense(self, own: Sums) -> Sums:
        place = self._place
        covariance = None
        if own.covariance is not None:
            covariance = np.zeros((place.width, place.width))
            covariance[place.features, place.features] = place.share * own.covariance
        return Sums(*self._totals(own), place.padded(place.share * own.whole().means), covariance)

    def _local(self, own: Sums, structured: object) -> Sums:
        means = _scattered(own.means) if own.scattered is None else own.scattered
        return Sums(*self._totals(own), _NOTHING, None, structured, self._place.joint_sums(means))

    def _totals(self, own: Sums) -> tuple[float, float, float]:
        share = self._place.share
        return share * own.log_partition, share * own.cost, share * own.absorbed_cost

    def _among_blocks(self, members: Array, own: BlockCovariance) -> BlockCovariance:
        place = self._place
        slot = place.slot
        count, width = members.shape
        shared = place.width - members.size
        columns = slice(slot.column, slot.column + slot.members.shape[1])
        outside = slice(slot.first_shared, slot.first_shared + len(own.shared))

        def moved(blocks: Scattered, size: int, last: slice) -> Scattered:
            parts = []
            for span, values in blocks.parts:
                padded = np.zeros((len(values), width, size))
                padded[:, columns, last] = place.share * values
                parts.append((slot.groups[span], padded))
            return Scattered((count, width, size), parts)

        among_shared = np.zeros((shared, shared))
        among_shared[outside, outside] = place.share * own.shared
        return BlockCovariance(moved(own.within, width, columns), moved(own.across, shared, outside), among_shared)


def _scattered(values: Array) -> Scattered:
    return Scattered(values.shape, [(slice(None), values)])


@dataclass(frozen=True, eq=False)
class _PartPlan:
    """A `KeptPlan` of a part's chunk."""

    own: KeptPlan

    def variances(self, chunk: PartChunk) -> Scattered:
        return chunk.place.joint_sums(self.own.variances(chunk.own))

    def covariance_times(self, chunk: PartChunk, vector: Array) -> Scattered:
        return chunk.place.joint_sums(self.own.covariance_times(chunk.own, vector[chunk.place.features]))

    def scaled_means(self, chunk: PartChunk, logits: Array) -> Array:
        place = chunk.place
        return place.padded(place.share * self.own.scaled_means(chunk.own, logits[place.features]))

    def sparse_factors(self, chunk: PartChunk, least: float, means: Array) -> tuple[sparse.csr_array, sparse.csr_array]:
        place = chunk.place
        second, first = self.own.sparse_factors(chunk.own, least, means[place.features] / place.share)
        second = place.padded_columns(place.padded_columns(second).T)  # it is symmetric
        return place.share * second, np.sqrt(place.share) * place.padded_columns(first)


@dataclass(frozen=True, eq=False)
class _KeptCovariance:
    """A `KeptPlan` of a kind of choice that keeps none."""

    covariance: Array

    def variances(self, chunk: Chunk) -> Scattered:
        return _scattered(self.covariance.diagonal())

    def covariance_times(self, chunk: Chunk, vector: Array) -> Scattered:
        return _scattered(self.covariance @ vector)

    def scaled_means(self, chunk: Chunk, logits: Array) -> Array:
        raise TypeError("Only a table has a marginal.")

    def sparse_factors(self, chunk: Chunk, least: float, means: Array) -> tuple[sparse.csr_array, sparse.csr_array]:
        return sparse.csr_array(self.covariance), sparse.csr_array((0, len(means)))
