"""The transport in CVXPY: a flow and an exponential cone for each arc of the network.

With a flow `x_a` on each arc, a mass `m_n` at each node, and the reference's probability `q_a`:

    m_n = sum of x_a over the arcs that leave n = supply_n + what the arcs before it pass on to n
    cost = sum of c_a x_a
    kl   = sum of x_a log(x_a / (q_a m_n)),  where a leaves n.

On a table each node's mass is 1, and the flow is the kernel.
"""

import cvxpy as cp
import numpy as np
from scipy import sparse

from mcot_cvx.conic.transport import Transport
from mcot_cvx.lowering.cost_scales import APART, count_sizes, scales_in
from mcot_cvx.model.data import Array

_OUTSIZED = 1e3  # an arc whose cost or entry in a row is more times the usual gets a smaller unit of flow
_BATCH = 10_000_000  # entries of a product that are held at once
_FEW_ENTRIES = 20_000  # a solver does not notice this many more in its matrix


def least_ban(costs: Array, size: float) -> float:
    """Where the bans begin among the arcs' costs, beside a value of this size. Infinite if there are none."""
    scales = scales_in(count_sizes(costs[costs > 0]))
    return min((scale.least for scale in scales if scale.least / APART > size), default=np.inf)


class Flows:
    """The variables, each in a unit that makes its usual value about 1, and what is made of them.

    Parameters
    ----------
    unit
        The expected size of the optimal value. With None, the programme has the user's own units and every row.
    ban
        Arcs that cost this much are left out.
    has_cones
        Whether a divergence will be asked for, which keeps the flows from being negative.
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
        *,
        has_cones: bool,
        unit: float | None = None,
        ban: float = np.inf,
        supply: Array | None = None,
        cost: Array | None = None,
    ) -> None:
        network = transport.network
        supply = network.supply if supply is None else supply
        cost = network.cost if cost is None else cost
        self._transport = transport

        # The nodes and arcs that the solver is shown.
        self._is_open = cost < ban
        is_reached = transport.reachable(transport.is_start if unit is None else supply > 0, self._is_open)
        nodes = np.flatnonzero(is_reached)
        arcs = np.flatnonzero(self._is_open & is_reached[transport.tails])
        if not network.has_states:
            arcs = transport.in_source_order(arcs)
        self._arcs = arcs
        self._tails = (np.cumsum(is_reached) - 1)[transport.tails[arcs]]  # as places in `nodes`
        self._even = 1 / np.bincount(self._tails)[self._tails]  # the policy that splits each node's mass evenly

        # A node's mass counts in even shares of its group's layer, and a flow in that of the node that it leaves.
        layer = np.searchsorted(network.layer_starts, nodes, side="right") - 1
        place = network.group[nodes] * len(network.layer_starts) + layer
        share = 1 / np.bincount(place)[place]
        weights = transport.group_weights(supply)[nodes]
        node_units = weights * share
        thin = transport.thin[arcs]
        outer = sparse.csr_array(matrix @ transport.basis.T)
        cost = cost[arcs] / (unit or 1.0)
        self._shrink = np.ones(len(arcs))
        if unit is not None:
            entries = _largest_entries(_scaled(thin, weights[self._tails], 1.0), outer)
            self._shrink /= np.maximum(cost / _OUTSIZED, np.where(entries > _OUTSIZED, entries, 1))
        self._units = node_units[self._tails] * self._shrink

        # The balance of mass at each node.
        self._flow = cp.Variable(len(arcs), name="flow" if network.has_states else "kernel", nonneg=not has_cones)
        self._mass = cp.Variable(len(nodes), name="mass") if network.has_states else np.ones(len(nodes))
        leaving = sparse.csr_array((self._shrink, (self._tails, np.arange(len(arcs)))))
        self.constraints = [leaving @ self._flow == self._mass]
        if network.has_states:
            starting = np.divide(supply[nodes], node_units, out=1.0 * (layer == 0), where=weights > 0)
            arriving = _scaled(transport.arrivals[arcs][:, nodes].T, 1 / share, share[self._tails] * self._shrink)
            self.constraints.append(arriving @ self._flow + starting == self._mass)

        self.cost = (self._units * cost) @ self._flow
        self.weight = 1 / float(np.average(node_units, weights=node_units))
        self.rows = self._product(outer, _scaled(thin.T, 1.0, self._units)) if matrix.shape[0] else cp.Constant(0)

    def divergence(self) -> cp.Expression:
        """The divergence from the reference. This adds the exponential cones to `constraints`."""
        entropy = cp.Variable(len(self._arcs), name="entropy")
        self.constraints.append(cp.ExpCone(entropy, self._flow, self._mass_times(self._even)))
        # The reference is in the linear term, where a Gaussian tail is a modest number.
        logs = np.log(self._even * self._shrink) - self._transport.log_reference[self._arcs]
        return (self._units * logs) @ self._flow - self._units @ entropy

    def small_divergence(self, size: float) -> cp.Expression:
        """What the divergence exceeds its least by, divided by `size`, as half of Pearson's chi-square.

        The two agree to a share of about `sqrt(size)`, which exponential cones cannot resolve if that is tiny.
        """
        reference = self._transport.reference
        arcs = self._arcs
        usual = self._transport.network.flow(reference)[arcs]
        steps = np.divide(np.sqrt(size * usual), self._units, out=np.zeros(len(arcs)), where=self._units > 0)
        centre = self._mass_times(reference[arcs] / self._shrink)
        deviation = cp.Variable(len(arcs), name="deviation")
        self.constraints += [self._flow == centre + cp.multiply(steps, deviation), self._flow >= 0]
        return cp.quad_over_lin(deviation, 2)

    def policy(self) -> Array:
        """The solver's own point, clipped at zero and scaled to sum to 1 at each node."""
        flow = np.zeros(len(self._is_open))
        flow[self._arcs] = self._shrink * self._flow.value
        return self._transport.normalised(flow, self._is_open)

    def _product(self, outer: sparse.csr_array, thin: sparse.csr_array) -> cp.Expression:
        """`outer @ thin @ flow`, in the sparser of two forms."""
        used = np.flatnonzero(abs(outer).sum(axis=0) * abs(thin).sum(axis=1))
        thin = thin[used]
        outer = outer[:, used]
        entries_of_product = np.diff(outer.tocsc().indptr) @ np.diff(thin.indptr)
        if entries_of_product <= 2 * thin.nnz + _FEW_ENTRIES:
            return (outer @ thin) @ self._flow
        # With variables for the sums, such as a window's steps or the choices' marginal.
        sizes = abs(thin) @ self._even
        sums = cp.Variable(len(used), name="sums")
        self.constraints.append(_scaled(thin, 1 / sizes, 1.0) @ self._flow == sums)
        return _scaled(outer, 1.0, sizes) @ sums

    def _mass_times(self, probabilities: Array) -> cp.Expression | Array:
        """Per arc, its node's mass times a probability."""
        return sparse.csr_array((probabilities, (np.arange(len(self._arcs)), self._tails))) @ self._mass


def _scaled(matrix: sparse.sparray, rows: Array | float, columns: Array | float) -> sparse.csr_array:
    left = sparse.diags_array(np.broadcast_to(rows, matrix.shape[0]))
    right = sparse.diags_array(np.broadcast_to(columns, matrix.shape[1]))
    return sparse.csr_array(left @ matrix @ right)


def _largest_entries(thin: sparse.csr_array, outer: sparse.csr_array) -> Array:
    """Per arc, a bound on its largest entry in any row. It is exact where it is outsized, since terms may cancel."""
    if not min(outer.shape):
        return np.zeros(thin.shape[0])
    entries = abs(thin) @ abs(outer).max(axis=0).toarray().ravel()
    outsized = np.flatnonzero(entries > _OUTSIZED)
    if len(outsized):
        batches = min(len(outsized), 1 + len(outsized) * outer.shape[0] // _BATCH)
        for batch in np.array_split(outsized, batches):
            entries[batch] = abs(thin[batch] @ outer.T).max(axis=1).toarray().ravel()
    return entries
