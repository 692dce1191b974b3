"""A table as a network of one layer: a node for each row, and an arc for each of its allowed cells."""

import numpy as np
from scipy import sparse

from mcot_cvx.lowering.network import ChunkNetwork
from mcot_cvx.model.data import Array
from mcot_cvx.spaces.table.lowering.chunk import TableChunk
from mcot_cvx.spaces.table.lowering.operators import MarginalOperator, MatrixOperator, OneHotOperator, Operator


class TableNetwork(ChunkNetwork):
    """Copies nothing, and leaves products with the features to the chunk's own operators."""

    has_states = False

    def __init__(self, chunk: TableChunk) -> None:
        self._chunk = chunk
        self.fans = chunk.cells
        self.supply = chunk.weights
        self.cost = chunk.cost
        self.layer_starts = np.array([0, chunk.cells.rows])
        self.group = self.row_nodes = np.arange(chunk.cells.rows)

    def arrivals(self) -> sparse.csr_array:
        return sparse.csr_array((self.fans.size, self.fans.rows))

    def log_reference(self) -> Array:
        return self._chunk.log_reference()

    def log_reference_at(self, arcs: Array) -> Array:
        chunk = self._chunk
        rows, choices = self.fans.places(arcs)
        logs = chunk.choice_log_weight[choices] - chunk.row_log_norm[rows]
        return logs if chunk.cell_log_weight is None else logs + chunk.cell_log_weight[arcs]

    def factors(self) -> tuple[sparse.csr_array, sparse.csr_array]:
        return self._chunk.factors()

    def features(self, arcs: Array) -> sparse.csr_array:
        return self._chunk.features_at(arcs)

    def scores(self, coefficients: Array) -> Array:
        return self._chunk.scores(coefficients)

    def means(self, flow: Array) -> Array:
        return self._chunk.means(flow)

    def magnitudes(self, flow: Array) -> Array:
        return self._chunk.magnitudes(flow)[0]

    def choices(self) -> Array:
        return self.fans.choice_numbers()

    def indicators(self) -> tuple[Array | None, Array] | None:
        chunk = self._chunk
        numbers = np.arange(chunk.layout.size)
        if len(chunk.operators) == 1 and isinstance(chunk.operators[0], OneHotOperator):
            operator = chunk.operators[0]
            if not len(operator.code) or operator.entries > 1:
                return None
            height = operator.height[:, 0]
            if ((height != 0) & (height != 1)).any():
                return None
            code = operator.code + self.fans.from_rows(operator.groups.of_row * operator.width)
            classes = np.where(height == 1, code, operator.size).astype(np.int32)
            return classes, np.append(numbers[chunk.spans[0]], -1)
        features = np.full(self.fans.choices, -1)
        for other, span in chunk.blocks():
            code = _code_of(other)
            if code is None or (features[code >= 0] >= 0).any():
                return None
            features[code >= 0] = numbers[span][code[code >= 0]]
        return self.fans.columns, features

    def kernel(self, policy: Array) -> Array:
        return policy


def _code_of(operator: Operator) -> Array | None:
    """As `MarginalOperator.code`, if the operator's features are such."""
    if isinstance(operator, MarginalOperator):
        return operator.code
    if not isinstance(operator, MatrixOperator):
        return None
    choices, features = operator.values.nonzero()
    if (np.diff(choices) <= 0).any() or (operator.values[choices, features] != 1).any():
        return None
    code = np.full(operator.cells.choices, -1)
    code[choices] = features
    return code
