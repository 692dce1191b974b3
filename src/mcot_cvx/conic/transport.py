"""The transport part of a problem in numbers: one network for all rows, and the part of it that a solver is shown."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse, special

from mcot_cvx.config import memory_budget, require_memory
from mcot_cvx.lowering.chunk import Chunk
from mcot_cvx.lowering.network import JoinedNetwork
from mcot_cvx.lowering.program import Program
from mcot_cvx.model.data import Array
from mcot_cvx.model.declaration import Declaration
from mcot_cvx.spaces.kinds import network_of, recipe_for

# CVXPY's copies and the solver's factors together.
_BYTES_A_CELL = 5000
_BYTES_AN_ENTRY = 250
_WAY_OUT = "use method='dual', which needs far less"


def require_room(declaration: Declaration) -> None:
    """Refuse before lowering, which would itself take long, what is clearly too large."""
    if _BYTES_A_CELL * float(len(declaration.source)) * len(declaration.choice) > memory_budget():
        cells = recipe_for(declaration).estimated_cells()
        if _BYTES_A_CELL * cells > 2 * memory_budget():
            require_memory(_BYTES_A_CELL * cells, f"The conic form of about {cells:,.0f} cells", _WAY_OUT)


@dataclass(frozen=True, eq=False)
class FlowFigures:
    """A policy, measured. The cost leaves out `Summary.least_cost`."""

    policy: Array
    flow: Array
    cost: float
    kl: float
    means: Array


class Transport:
    """The network of all rows, with what the compiler reads of it again and again."""

    def __init__(self, program: Program) -> None:
        cells = int(program.summary.cells)
        rows, features = program.matrix.shape
        work = f"The conic form of {cells:,} cells"
        require_memory(_BYTES_A_CELL * cells, work, _WAY_OUT)
        entries = program.population.sum(_count_entries)
        require_memory(_BYTES_A_CELL * cells + _BYTES_AN_ENTRY * entries, work, _WAY_OUT)
        self._chunks = program.population.map(lambda chunk: chunk)
        self.network = network = JoinedNetwork(self._chunks, network_of)
        self.log_reference = network.log_reference()
        self.arrivals = network.kept_arrivals
        self.tails = network.fans.row_numbers()  # per arc, the node that it leaves
        self.thin, self.basis = network.factors()
        # The constraints' rows are matrix @ basis.T, which is sparse where each reads a few groups of many.
        uses = np.bincount(sparse.csr_array(self.basis).indices, minlength=features)
        entries += min(min(rows, cells) * features, int(uses[sparse.csr_array(program.matrix).indices].sum()))
        require_memory(_BYTES_A_CELL * cells + _BYTES_AN_ENTRY * entries, work, _WAY_OUT)
        self.is_start = np.arange(network.fans.rows) < network.layer_starts[1]

    def group_weights(self, supply: Array) -> Array:
        """Per node, the supply of its whole group."""
        return np.bincount(self.network.group, supply)[self.network.group]

    def in_source_order(self, arcs: Array) -> Array:
        """Some cells of a table, row after row as the user gave them. Chunks may hold the rows in another order."""
        positions = np.concatenate([np.asarray(chunk.rows.positions) for chunk in self._chunks])
        return arcs[np.argsort(positions[self.tails[arcs]], kind="stable")]

    def reachable(self, is_start: Array, is_open: Array) -> Array:
        """Marks the nodes that can be reached from the marked ones, along the marked arcs."""
        is_reached = is_start.copy()
        for layer, ahead in pairwise(self.network.layers):
            is_taken = is_open[layer.arcs] & is_reached[self.tails[layer.arcs]]
            is_reached[ahead.nodes] |= is_taken @ layer.arrivals > 0
        return is_reached

    def normalised(self, flow: Array, is_open: Array) -> Array:
        """The policy of a solver's flow, clipped at zero. A node that has no flow splits evenly among its open arcs."""
        fans = self.network.fans
        flow = np.maximum(flow, 0)
        flow = np.where(fans.from_rows(fans.by_row(np.add, flow)) > 0, flow, is_open)
        return flow / fans.from_rows(fans.by_row(np.add, flow))

    def measure(self, policy: Array) -> FlowFigures:
        flow = self.network.flow(policy)
        kl = special.xlogy(flow, np.where(flow > 0, policy, 1)).sum() - flow @ self.log_reference
        return FlowFigures(policy, flow, float(flow @ self.network.cost), max(float(kl), 0.0), self.network.means(flow))

    @cached_property
    def reference(self) -> Array:
        """The policy of least divergence, which is not zero if a cost of +inf took some of the reference away."""
        return np.exp(self.network.normalised(self.log_reference)[1])


def _count_entries(chunk: Chunk) -> int:
    network = network_of(chunk)
    return network.factors()[0].nnz + network.arrivals().nnz
