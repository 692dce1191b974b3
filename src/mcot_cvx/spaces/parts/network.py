"""The network of a part's chunk: its own, with the supply scaled by its share and the features in their place."""

from functools import cached_property

import numpy as np
from scipy import sparse

from mcot_cvx.lowering.network import ChunkNetwork, Layer
from mcot_cvx.model.data import Array
from mcot_cvx.spaces.parts.chunk import PartChunk


class PartNetwork(ChunkNetwork):
    def __init__(self, chunk: PartChunk) -> None:
        self._place = chunk.place
        self._own = own = chunk.place.network(chunk.own)
        self.has_states = own.has_states
        self.fans = own.fans
        self.layer_starts = own.layer_starts
        self.group = own.group
        self.supply = chunk.place.share * own.supply
        self.cost = own.cost
        self.row_nodes = own.row_nodes

    def arrivals(self) -> sparse.csr_array:
        return self._own.arrivals()

    @cached_property
    def layers(self) -> list[Layer]:
        return self._own.layers

    @cached_property
    def kept_arrivals(self) -> sparse.csr_array:
        return self._own.kept_arrivals

    def log_reference(self) -> Array:
        return self._own.log_reference()

    def log_reference_at(self, arcs: Array) -> Array:
        return self._own.log_reference_at(arcs)

    def factors(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        thin, basis = self._own.factors()
        return thin, self._place.padded_columns(basis)

    def features(self, arcs: Array) -> sparse.csr_array:
        return self._place.padded_columns(self._own.features(arcs))

    def scores(self, coefficients: Array) -> Array:
        return self._own.scores(coefficients[self._place.features])

    def means(self, flow: Array) -> Array:
        return self._place.padded(self._own.means(flow))

    def magnitudes(self, flow: Array) -> Array:
        return self._place.padded(self._own.magnitudes(flow))

    def choices(self) -> Array:
        return self._own.choices()

    def indicators(self) -> tuple[Array | None, Array] | None:
        own = self._own.indicators()
        if own is None:
            return None
        classes, features = own
        return classes, np.where(features < 0, -1, features + self._place.features.start)

    def kernel(self, policy: Array) -> Array:
        return self._own.kernel(policy)
