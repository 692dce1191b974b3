"""The transport in CVXPY: a flow and an exponential cone for each arc of the network.

The mass that leaves a node is the mass that reaches it, and the divergence is the sum over arcs of
`rel_entr(flow, q * mass of the node)`. On a table each node's mass is 1, and the flow is the kernel.
"""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
from scipy import sparse

from mcot_cvx.conic.transport import Transport
from mcot_cvx.model.data import Array

_OUTSIZED = 1e3  # an arc whose cost or entry in a row is more times the usual gets a smaller unit of flow
_BATCH = 10_000_000  # entries of a product that are held at once
_FEW_ENTRIES = 20_000  # a solver does not notice this many more in its matrix


@dataclass(frozen=True)
class Scaling:
    """How a programme is put to a solver. The default is the user's own units, and every row and arc.

    Attributes
    ----------
    unit
        The expected size of the optimal value.
    cutoff
        Arcs that cost more are left out. The lower bound is taken over all arcs, so it shows if they were needed.
    """

    unit: float | None = None
    cutoff: float = np.inf


class Flows:
    """The variables, each in a unit that makes its usual value about 1, and what is made of them.

    Parameters
    ----------
    supply, cost
        In place of the network's own.

    Attributes
    ----------
    cost
        It leaves out `Summary.least_cost`, and is divided by the unit.
    rows
        `matrix @ means`.
    weight
        A factor that brings a usual coefficient in `cost` and in the divergence to about 1.
    """

    def __init__(
        self,
        transport: Transport,
        matrix: sparse.csr_array,
        scaling: Scaling,
        has_cones: bool,
        supply: Array | None = None,
        cost: Array | None = None,
    ) -> None:
        network, self._transport = transport.network, transport
        supply, cost = network.supply if supply is None else supply, network.cost if cost is None else cost
        self._is_open = cost <= scaling.cutoff
        is_reached = transport.reachable(transport.is_start if scaling.unit is None else supply > 0, self._is_open)
        arcs = np.flatnonzero(self._is_open & is_reached[transport.tails])
        self._arcs = arcs = arcs if network.has_states else transport.in_source_order(arcs)
        nodes, self._tails = np.flatnonzero(is_reached), (np.cumsum(is_reached) - 1)[transport.tails[arcs]]
        # A node's mass counts in even shares of its group's layer, and a flow in that of the node that it leaves.
        layer = np.searchsorted(network.layer_starts, nodes, side="right") - 1
        place = network.group[nodes] * len(network.layer_starts) + layer
        share, weights = 1 / np.bincount(place)[place], transport.group_weights(supply)[nodes]
        thin, outer = transport.thin[arcs], sparse.csr_array(matrix @ transport.basis.T)
        cost, self._shrink = cost[arcs] / (scaling.unit or 1.0), np.ones(len(arcs))
        if scaling.unit is not None:
            entries = _largest_entries(_scaled(thin, weights[self._tails], 1.0), outer)
            self._shrink /= np.maximum(cost / _OUTSIZED, np.where(entries > _OUTSIZED, entries, 1))
        self._node_units = weights * share
        self._units, self._even = (
            self._node_units[self._tails] * self._shrink,
            1 / np.bincount(self._tails)[self._tails],
        )
        self._flow = cp.Variable(len(arcs), name="flow" if network.has_states else "kernel", nonneg=not has_cones)
        self._mass = cp.Variable(len(nodes), name="mass") if network.has_states else np.ones(len(nodes))
        leaving = sparse.csr_array((self._shrink, (self._tails, np.arange(len(arcs)))))
        self.constraints = [leaving @ self._flow == self._mass]
        if network.has_states:
            supply = np.divide(supply[nodes], self._node_units, out=1.0 * (layer == 0), where=weights > 0)
            arriving = _scaled(transport.arrivals[arcs][:, nodes].T, 1 / share, share[self._tails] * self._shrink)
            self.constraints.append(arriving @ self._flow + supply == self._mass)
        self.cost, self.weight = (
            (self._units * cost) @ self._flow,
            1 / float(np.average(self._node_units, weights=self._node_units)),
        )
        self.rows = self._product(outer, _scaled(thin.T, 1.0, self._units)) if matrix.shape[0] else cp.Constant(0)

    def _product(self, outer: sparse.csr_array, thin: sparse.csr_array) -> cp.Expression:
        used = np.flatnonzero(abs(outer).sum(axis=0) * abs(thin).sum(axis=1))
        thin, outer = thin[used], outer[:, used]
        if np.diff(outer.tocsc().indptr) @ np.diff(thin.indptr) <= 2 * thin.nnz + _FEW_ENTRIES:
            return (outer @ thin) @ self._flow
        # Much sparser with variables for the sums, such as a window's steps or the choices' marginal.
        sizes, sums = abs(thin) @ self._even, cp.Variable(len(used), name="sums")
        self.constraints.append(_scaled(thin, 1 / sizes, 1.0) @ self._flow == sums)
        return _scaled(outer, 1.0, sizes) @ sums

    def _shares(self, probabilities: Array) -> cp.Expression | Array:
        """Per arc, its node's mass times a probability."""
        return sparse.csr_array((probabilities, (np.arange(len(self._arcs)), self._tails))) @ self._mass

    def divergence(self) -> cp.Expression:
        """The divergence from the reference. This adds the exponential cones to `constraints`."""
        entropy = cp.Variable(len(self._arcs), name="entropy")
        self.constraints.append(cp.ExpCone(entropy, self._flow, self._shares(self._even)))
        # The reference is in the linear term, where a Gaussian tail is a modest number.
        logs = np.log(self._even * self._shrink) - self._transport.log_reference[self._arcs]
        return (self._units * logs) @ self._flow - self._units @ entropy

    def small_divergence(self, size: float) -> cp.Expression:
        """What the divergence exceeds its least by, divided by `size`, as half of Pearson's chi-square.

        The two agree to a share of about `sqrt(size)`, which exponential cones cannot resolve if that is tiny.
        """
        transport, arcs = self._transport, self._arcs
        usual, deviation = transport.network.flow(transport.reference)[arcs], cp.Variable(len(arcs), name="deviation")
        steps = np.divide(np.sqrt(size * usual), self._units, out=np.zeros(len(arcs)), where=self._units > 0)
        centre = self._shares(transport.reference[arcs] / self._shrink)
        self.constraints += [self._flow == centre + cp.multiply(steps, deviation), self._flow >= 0]
        return cp.quad_over_lin(deviation, 2)

    def policy(self) -> Array:
        """The solver's own point, clipped at zero and scaled to sum to 1 at each node."""
        flow = np.zeros(len(self._is_open))
        flow[self._arcs] = self._shrink * self._flow.value
        return self._transport.normalised(flow, self._is_open)


def _scaled(matrix: sparse.sparray, rows: Array | float, columns: Array | float) -> sparse.csr_array:
    left, right = (
        sparse.diags_array(np.broadcast_to(*pair)) for pair in zip((rows, columns), matrix.shape, strict=True)
    )
    return sparse.csr_array(left @ matrix @ right)


def _largest_entries(thin: sparse.csr_array, outer: sparse.csr_array) -> Array:
    """Per arc, a bound on its largest entry in any row. It is exact where it is outsized, since terms may cancel."""
    if not min(outer.shape):
        return np.zeros(thin.shape[0])
    entries = abs(thin) @ abs(outer).max(axis=0).toarray().ravel()
    if len(arcs := np.flatnonzero(entries > _OUTSIZED)):
        for batch in np.array_split(arcs, min(len(arcs), 1 + len(arcs) * outer.shape[0] // _BATCH)):
            entries[batch] = abs(thin[batch] @ outer.T).max(axis=1).toarray().ravel()
    return entries
