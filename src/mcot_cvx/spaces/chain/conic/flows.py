"""Transport on a Chain: one flow and one exponential cone for each transition in use, at each step.

The optimal kernel is Markov, and the divergence of one Markov chain from another is the sum over nodes of the
divergence of the flows that leave them. Rows of one group share their flows, whatever their start.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse, special

from mcot_cvx.config import require_memory
from mcot_cvx.conic.transport import BYTES_AN_ENTRY, MOST_PRODUCTS, OUTSIZED, WAY_OUT, Figures, Terms, smallest
from mcot_cvx.lowering.program import Program
from mcot_cvx.model.data import Array
from mcot_cvx.spaces.chain.conic.graph import Graph
from mcot_cvx.spaces.chain.lowering.chunk import ChainChunk

_BYTES_A_FLOW = 5000  # CVXPY's copies and the solver's factors together


class ChainTransport:
    """A `Transport` whose plan is each edge's probability, given the node that it leaves."""

    def __init__(self, program: Program) -> None:
        cells = int(program.summary.cells)
        work = f"The conic form of {cells:,} transitions"
        require_memory(_BYTES_A_FLOW * cells, work, WAY_OUT)
        entries = program.population.sum(_count_entries)
        require_memory(_BYTES_A_FLOW * cells + BYTES_AN_ENTRY * entries, work, WAY_OUT)
        self._chunks = program.population.map(lambda chunk: chunk)
        self._graph = Graph(self._chunks)

    def formulate(self, matrix: Any, epsilon: float | None, unit: float | None = None) -> Terms:
        graph, fans = self._graph, self._graph.fans
        outer = sparse.csr_array(matrix @ graph.features.T)  # rows × nodes
        # A node's mass counts in even shares of its layer, and a flow in that of the node that it leaves.
        share = 1 / graph.layer_sizes
        shrink = np.ones(graph.size) if unit is None else self._shrinkage(outer, unit)
        size = share[graph.tail] * shrink
        weights, even = graph.weights[graph.group] * size, fans.from_rows(1 / fans.counts)
        flow, mass = cp.Variable(graph.size, name="flow", nonneg=epsilon == 0), cp.Variable(graph.nodes, name="mass")
        arrivals = sparse.csr_array((size / share[graph.head], (graph.head, np.arange(graph.size))))
        supply = np.zeros(graph.nodes)
        supply[graph.starts] = graph.start_shares / share[graph.starts]
        constraints = [arrivals @ flow + supply == mass, fans.summation(shrink) @ flow == mass[: fans.rows]]
        objective, kl = (weights * graph.cost) @ flow, None
        if epsilon != 0:
            entropy = cp.Variable(graph.size, name="entropy")
            spread = sparse.csr_array((even, (np.arange(graph.size), graph.tail)), shape=(graph.size, graph.nodes))
            constraints.append(cp.ExpCone(entropy, flow, spread @ mass))
            kl = (weights * (np.log(even * shrink) - graph.log_reference)) @ flow - weights @ entropy
            objective = objective + epsilon * kl if epsilon else objective
        node_weights = graph.weights[graph.node_group] * share
        rows = (outer @ sparse.diags_array(node_weights)) @ mass if matrix.shape[0] else None
        weight = float(node_weights.sum() / (node_weights @ node_weights))
        return Terms(objective, kl, weight, rows, constraints, lambda: self._normalised(shrink * flow.value))

    def _shrinkage(self, outer: Any, unit: float) -> Array:
        """The unit of each edge's flow: small where a usual one would wreck the value or a row."""
        graph = self._graph
        entries = abs(outer).max(axis=0).toarray().ravel()[graph.head] if outer.shape[0] else 0.0
        return 1 / np.maximum(np.maximum(graph.cost / unit, graph.weights[graph.group] * entries) / OUTSIZED, 1)

    def _normalised(self, values: Array) -> Array:
        fans, values = self._graph.fans, np.clip(values, 1e-300, 1e100)
        return values / fans.from_rows(fans.by_row(np.add, values))

    def usual_cost(self, epsilon: float) -> float:
        graph, cost = self._graph, self._graph.cost
        share = graph.weights[graph.group] / graph.layer_sizes[graph.tail]
        is_move = (cost > 1e-9 * graph.least[graph.tail]) & (share > 0)
        if not is_move.any():
            return epsilon or 1.0
        is_usual = is_move & (cost <= 1e6 * np.quantile(cost[is_move], 0.1, method="lower"))
        return epsilon + float(np.exp(np.average(np.log(cost[is_usual]), weights=share[is_usual])))

    def measure(self, plan: Array) -> Figures:
        graph = self._graph
        mass = graph.masses(plan)
        kl = mass[graph.tail] @ (special.xlogy(plan, plan) - plan * graph.log_reference)
        return Figures(float(mass[graph.tail] @ (plan * graph.cost)), max(float(kl), 0.0), mass @ graph.features)

    def magnitudes(self, plan: Array) -> Array:
        return self._graph.masses(plan) @ abs(self._graph.features)

    def respond(self, coefficients: Array, epsilon: float) -> tuple[float, Array]:
        graph = self._graph
        return self._soft_minimum(graph.cost + (graph.features @ coefficients)[graph.head], epsilon)

    def least_score(self, coefficients: Array, epsilon: float) -> float:
        return self._soft_minimum((self._graph.features @ coefficients)[self._graph.head], epsilon)[0]

    def _soft_minimum(self, scores: Array, epsilon: float) -> tuple[float, Array]:
        graph = self._graph
        least, extra = graph.reduced(scores)
        logits = graph.log_reference - (extra / epsilon if epsilon else np.where(extra > 0, np.inf, 0))
        log_total, log_plan = graph.normalised(logits)
        return float(graph.start_mass @ (least - epsilon * log_total)[graph.starts]), np.exp(log_plan)

    def covariance(self, plan: Array, matrix: Any, with_kl: bool) -> Array | None:
        """The sum over nodes of the covariance, over the next edge, of all that is still expected."""
        graph, count = self._graph, matrix.shape[0] + with_kl
        if graph.size * count**2 > MOST_PRODUCTS or graph.nodes * count > 1e8:
            return None
        expected = np.zeros((graph.nodes, count))
        expected[:, : matrix.shape[0]] = (graph.features @ matrix.T).toarray()
        mass, total = graph.masses(plan), np.zeros((count, count))
        for edges, nodes, fans in reversed(graph.layers):
            values = expected[graph.head[edges]]
            if with_kl:
                values[:, -1] += np.log(np.maximum(plan[edges], 1e-300)) - graph.log_reference[edges]
            later = fans.summation(plan[edges]) @ values
            expected[nodes] += later
            values = (values - fans.from_rows(later)) * np.sqrt(plan[edges] * mass[graph.tail[edges]])[:, None]
            total += values.T @ values
        return total

    def reference(self) -> Array:
        return self._soft_minimum(np.zeros(self._graph.size), 1.0)[1]

    def mend(self, plan: Array, response: Array, allowance: float) -> Array:
        graph, fans = self._graph, self._graph.fans
        # A solver leaves dust on every edge, which counts where the cost is huge.
        is_dust = (response < 1e-3 * plan) & smallest(plan * graph.masses(plan)[graph.tail], allowance)
        plan = self._normalised(np.where(is_dust, response, plan))
        moved = graph.masses(plan)[: fans.rows] * fans.by_row(np.add, np.abs(plan - response))
        return np.where(fans.from_rows(smallest(moved, allowance)), response, plan)

    def kernel(self, plan: Array) -> Callable[[Any], Array]:
        graph, chunks = self._graph, self._chunks
        shape = (len(graph.weights), len(chunks[0].edges.targets))
        ends = np.cumsum([0, *(len(chunk.kind) for chunk in chunks)])
        spans = {int(chunk.rows.positions[0]): slice(*ends[i : i + 2]) for i, chunk in enumerate(chunks)}
        return _StoredKernel(sparse.csr_array((plan, (graph.group, graph.place)), shape=shape), spans)


@dataclass(frozen=True, eq=False)
class _StoredKernel:
    probabilities: Any  # groups × the chain's transitions
    by_first_row: dict[int, slice]

    def __call__(self, chunk: Any) -> Array:
        return self.probabilities[self.by_first_row[int(chunk.rows.positions[0])]].toarray()


def _count_entries(chunk: ChainChunk) -> int:
    per_kind = np.diff(chunk.features.indptr[:: chunk.cost[0].size])
    return int(per_kind[chunk.kind].sum())
