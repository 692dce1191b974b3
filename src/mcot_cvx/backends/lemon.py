"""Minimum-cost flows by LEMON's network simplex, which the package reaches through this module alone.

It computes in whole numbers, so it has no tolerances and needs no cap on its iterations. A run cannot be stopped, so
callers keep each one short. POT has the same algorithm, but importing it imports scikit-learn and PyTorch.
"""

import numpy as np
from numpy.typing import NDArray

Integers = NDArray[np.int64]

_ARTIFICIAL_COST = 2**62  # of LEMON's own first arcs. No path may cost as much


def largest_cost(nodes: int) -> int:
    """A power of two below which no potential of so many nodes can overflow."""
    return _ARTIFICIAL_COST >> (nodes.bit_length() + 1)


def min_cost_flow(
    supply: Integers, tails: Integers, heads: Integers, capacities: Integers, costs: Integers
) -> tuple[Integers, Integers]:
    """Each arc's flow, and potentials `p` at which an arc's reduced cost is `cost + p[tail] - p[head]`.

    Arcs are sorted by tail and then by head, and no cost is negative. There must be a flow that meets the supplies.
    """
    from pylmcf import Graph  # few solves need it

    graph = Graph(len(supply), tails, heads)
    graph.set_node_supply(supply)
    graph.set_edge_capacities(capacities)
    graph.set_edge_costs(costs)
    graph.solve()
    return graph.result(), graph.potentials()
