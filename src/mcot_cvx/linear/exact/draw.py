"""The first core: one draw from the Gibbs kernel as the defaults, and the arcs that came closest to being drawn.

Gumbel noise on the logits ranks a node's arcs as draws without replacement would. Where arcs tie, the defaults thus
keep the kernel's proportions, and meet the constraints up to sampling error.
"""

import numpy as np
from scipy import sparse

from mcot_cvx.linear.exact.core import Core, Pricing, group_supply, reduced_costs, share_of, smallest
from mcot_cvx.lowering.chunk import Chunk
from mcot_cvx.lowering.network import Network, key_of
from mcot_cvx.model.data import Array
from mcot_cvx.runtime import kernel
from mcot_cvx.spaces.kinds import network_of

_UNSEEN = 25.0  # an arc whose log probability is below minus this is never drawn
_UNDECIDED = 2.0  # logits below a node's likeliest arc, within which another is still in the running
_SWAPS_AN_ARC = 30  # nodes that balancing may swap, for each arc of the core: a swap costs HiGHS's time for one entry
_WARMEST = 1e-3  # of the largest term from a step on: the most that its epsilon may be
_SWEEPS = 4  # over those nodes. Later ones change little


def drawn_core(chunk: Chunk, pricing: Pricing, epsilon: float, squares: Array) -> tuple[int, Core, int]:
    """A chunk's key, its core, and how many arcs are still in the running. `squares` are the features' means of f²."""
    network, key = network_of(chunk), key_of(chunk)
    fans, extra = network.fans, reduced_costs(network, pricing.coefficients, pricing.has_cost)[1]
    with np.errstate(over="ignore", invalid="ignore"):
        logs = network.normalised(network.log_reference() - extra / _temperatures(network, pricing, epsilon))[1]
    seen = np.flatnonzero(logs > -_UNSEEN)
    firsts, logs, quota = np.searchsorted(seen, fans.starts[:-1]), logs[seen], share_of(pricing.quota, fans.size)
    node, policy = np.repeat(np.arange(fans.rows), np.diff(firsts, append=len(seen))), np.zeros(fans.size)
    policy[seen] = np.exp(logs)
    rarity = np.zeros(fans.rows)
    if len(network.layers) > 1:  # a node that the kernel seldom visits comes last
        visits = network.masses(policy) / np.maximum(group_supply(network), np.finfo(float).tiny)
        rarity = -np.log(np.maximum(visits, np.exp(-_UNSEEN)))
    is_running = (logs > np.maximum.reduceat(logs, firsts)[node] - _UNDECIDED) & (rarity[node] < _UNSEEN / 2)
    running = int(is_running.sum() - (rarity < _UNSEEN / 2).sum())

    draws = logs + np.random.default_rng(key).gumbel(size=len(seen))
    is_winner = draws == np.maximum.reduceat(draws, firsts)[node]
    winners, others = np.flatnonzero(is_winner), np.flatnonzero(~is_winner)
    default = seen[winners[np.searchsorted(winners, firsts)]]
    chosen = others[smallest((rarity[node] - draws)[others], quota)]
    arcs = np.union1d(seen[chosen], default[node[chosen]])
    if running > quota and len(network.layers) == 1:
        rivals = others[is_running[others] & ~np.isin(node[others], node[chosen], kind="table")]
        rivals = rivals[smallest(-draws[rivals], _SWAPS_AN_ARC * quota)]
        rivals = rivals[np.unique(node[rivals], return_index=True)[1]]
        default = _balanced(network, policy, default, node[rivals], seen[rivals], squares)
    return key, Core(default, arcs, np.isin(arcs, default[node[chosen]]).astype(float)), running


def _temperatures(network: Network, pricing: Pricing, epsilon: float) -> Array | float:
    """Per arc, the epsilon of its draw: less at the steps from which on all terms are small, as under a discount.

    Their arcs are all within epsilon of each other, and yet do not tie. Drawn at random, they would fill the core.
    """
    if len(network.layers) == 1:
        return epsilon
    starts = network.fans.starts[network.layer_starts]
    terms = np.maximum.reduceat(network.cost + np.abs(network.scores(pricing.coefficients)), starts[:-1])
    ahead = np.maximum.accumulate(terms[::-1])[::-1]
    return np.repeat(np.where(ahead > 0, np.minimum(_WARMEST * ahead, epsilon), epsilon), np.diff(starts))


def _balanced(network: Network, policy: Array, default: Array, nodes: Array, rivals: Array, squares: Array) -> Array:
    """The defaults, with rivals swapped in wherever that brings the means nearer to the kernel's."""
    scale, difference = 1 / np.sqrt(np.where(squares > 0, squares, np.inf)), -policy
    difference[default] += 1
    error = scale * network.means(network.flow(difference))
    changes = network.features(rivals) - network.features(default[nodes])
    changes = sparse.csr_array(sparse.diags_array(network.supply[nodes]) @ changes @ sparse.diags_array(scale))
    is_swapped = _descend(changes.indptr.astype(np.int64), changes.indices.astype(np.int64), changes.data, error)
    default = default.copy()
    default[nodes[is_swapped]] = rivals[is_swapped]
    return default


@kernel
def _descend(starts: Array, columns: Array, entries: Array, error: Array) -> Array:
    """Which rows of a CSR matrix to add to `error` to shorten it, by coordinate descent."""
    is_added = np.zeros(len(starts) - 1, dtype=np.bool_)
    for _ in range(_SWEEPS):
        for row in range(len(is_added)):
            sign, change = -1.0 if is_added[row] else 1.0, 0.0
            for entry in range(starts[row], starts[row + 1]):
                change += entries[entry] * (2 * sign * error[columns[entry]] + entries[entry])
            if change < 0:
                is_added[row] = not is_added[row]
                for entry in range(starts[row], starts[row + 1]):
                    error[columns[entry]] += sign * entries[entry]
    return is_added
