"""The core: the few arcs of a chunk among which mass may still move, and the pricing pass that adds to them.

Every node has a *default* arc. A node with core arcs is *open*, and splits its mass among those; the others send all
of theirs along their default. Nothing here is kept per cell, so a core is small enough to travel to Dask's workers.
"""

import time
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mcot_cvx.config import require_memory
from mcot_cvx.lowering.chunk import Chunk
from mcot_cvx.lowering.network import Network, chunks_at_once, key_of
from mcot_cvx.model.data import Array
from mcot_cvx.spaces.kinds import network_of

CORE = "The core of the linear programme"
WAY_OUT = "use a positive epsilon"

_NEAR_PER_IMPROVING = 2  # arcs that nearly improve join too, since the next multipliers may well need them
_RELATIVE_ERROR = 1e-12  # of a reduced cost, beside its terms
_BYTES_A_VISIT = 80  # with the copies that are made of it


@dataclass(frozen=True, eq=False)
class Core:
    """One chunk's part of the core, and the plan on it."""

    default: Array  # per node, an arc
    arcs: Array  # ascending, and with the default of each open node among them
    policy: Array  # of those arcs. At a node that no mass reaches it may be all zeros

    def full_policy(self, size: int) -> Array:
        policy = np.zeros(size)
        policy[self.default] = 1.0
        policy[self.arcs] = self.policy
        return policy


Cores = Mapping[int, Core]  # by `key_of`


@dataclass(frozen=True, eq=False)
class Pricing:
    """What one pass is told."""

    coefficients: Array
    has_cost: bool
    noise: float  # a reduced cost below this counts as zero
    negligible: float  # a mass that changes no row
    quota: float = 0.0  # the share of its arcs that a chunk may add
    margin: float = 0.0  # an arc this close to improving may be added
    needs_magnitudes: bool = False
    deadline: float = np.inf  # by `time.perf_counter`. After it no columns are traced through the steps


@dataclass(frozen=True, eq=False)
class Columns:
    """The core's arcs as columns of a linear programme. One unit of a column is the most mass that can take it.

    A column runs on through closed nodes, and so includes their costs and features.
    """

    node: Array  # the position of its node among the open ones
    values: Array  # under the present plan
    costs: Array  # reduced
    features: sparse.csr_array  # columns × features
    balance: sparse.csr_array  # open nodes × columns: what leaves, less what arrives, in each node's own unit


@dataclass(frozen=True, eq=False)
class Priced:
    """One chunk after a pass. The sums are those of the present plan."""

    key: int
    core: Core
    columns: Columns | None  # None after the deadline
    cost: float
    means: Array
    magnitudes: Array
    reduced_cost: float  # the chunk's share of the duality gap
    is_optimal: bool  # whether all mass takes arcs of least reduced cost
    improving: int  # arcs outside the core that were better than those in use
    added: int  # of those


def reduced_costs(network: Network, coefficients: Array, has_cost: bool = True) -> tuple[Array, Array]:
    """The least of `cost + coefficients · features` from each node, and what each arc adds to that."""
    values = network.scores(coefficients)
    with np.errstate(over="ignore"):  # a ban near the largest float may well become infinite
        return network.reduced(values + network.cost if has_cost else values)


def price(chunk: Chunk, cores: Cores, pricing: Pricing) -> Priced:
    """Measure the plan on a chunk's core, and add the arcs that would improve it.

    A chunk that has no core yet starts on its best arcs.
    """
    network, key = network_of(chunk), key_of(chunk)
    fans, (least, extra) = network.fans, reduced_costs(network, pricing.coefficients, pricing.has_cost)
    best = _best_arcs(network, extra)
    core = _completed(network, cores.get(key) or Core(best, best[:0], np.zeros(0)), best, pricing.negligible)
    policy = core.full_policy(fans.size)
    used = np.flatnonzero(policy > 0)
    node, mass = _nodes_of(network, used), network.masses(policy)
    shares, flow = policy[used], policy
    flow[used] *= mass[node]
    noise = pricing.noise + _RELATIVE_ERROR * (np.abs(least) + network.cost[best] * pricing.has_cost)
    regret = np.bincount(node, shares * extra[used], fans.rows)  # the reduced cost of each node's own policy
    quota = share_of(pricing.quota, fans.size)
    candidates, losses, improving = _candidates(network, core, extra, regret, noise, pricing)
    count = quota if key not in cores else min(quota, (1 + _NEAR_PER_IMPROVING) * improving)
    core = _extended(network, core, candidates[smallest(losses, count)])
    means, carried = network.means(flow), flow[used]
    return Priced(
        key,
        core,
        _columns(network, core, mass, extra, noise, pricing.deadline),
        cost=float(carried @ network.cost[used]),
        means=means,
        magnitudes=network.magnitudes(flow) if pricing.needs_magnitudes else np.abs(means),
        reduced_cost=float(mass[mass > 0] @ regret[mass > 0]),
        is_optimal=not ((regret > noise) & (mass > pricing.negligible)).any(),
        improving=improving,
        added=min(improving, quota),
    )


def final_policy(network: Network, core: Core, pricing: Pricing) -> Array:
    """The plan on a core, with the best arc wherever too little mass arrives for the rows to tell."""
    policy = core.full_policy(network.fans.size)
    if (is_light := network.masses(policy) <= pricing.negligible).any():
        best = _best_arcs(network, reduced_costs(network, pricing.coefficients, pricing.has_cost)[1])
        policy[network.fans.from_rows(is_light)] = 0.0
        policy[best[is_light]] = 1.0
    return policy


def _candidates(
    network: Network, core: Core, extra: Array, regret: Array, noise: Array, pricing: Pricing
) -> tuple[Array, Array, int]:
    """The arcs outside the core that beat their node's policy or nearly do, what each loses, and how many gain."""
    fans, is_reached = network.fans, _reach(network, core) > pricing.negligible
    is_candidate = extra <= fans.from_rows(np.where(is_reached, regret + pricing.margin, -1.0))
    is_candidate[core.default] = is_candidate[core.arcs] = False
    candidates = np.flatnonzero(is_candidate)
    counts = np.diff(np.searchsorted(candidates, fans.starts))
    losses, noises = extra[candidates] - np.repeat(regret, counts), np.repeat(noise, counts)
    jitter = noises * np.random.default_rng(0).random(len(losses))  # so that ties fall at random, not to the first rows
    return candidates, losses + jitter, int((losses < -noises).sum())


def _extended(network: Network, core: Core, entering: Array) -> Core:
    """The same plan, on a core that has these arcs too."""
    defaults = core.default[_nodes_of(network, entering)]
    arcs = np.unique(np.concatenate([core.arcs, entering, defaults]))
    policy = np.isin(arcs, defaults).astype(float)
    policy[np.searchsorted(arcs, core.arcs)] = core.policy
    return Core(core.default, arcs, policy)


def _completed(network: Network, core: Core, best: Array, negligible: float) -> Core:
    """The same plan, with the best arc at the open nodes that have no policy and the closed ones out of reach."""
    node = _nodes_of(network, core.arcs)
    idle = np.setdiff1d(node, node[core.policy > 0])
    arcs = np.union1d(core.arcs, best[idle])
    policy = np.isin(arcs, best[idle]).astype(float)
    policy[np.searchsorted(arcs, core.arcs)] += core.policy
    is_free = _reach(network, Core(core.default, arcs, policy)) <= negligible
    is_free[node] = False
    return Core(np.where(is_free, best, core.default), arcs, policy)


def _reach(network: Network, core: Core) -> Array:
    """Per node, a bound on the mass that any plan on the core can bring there."""
    if len(network.layers) == 1:
        return network.supply
    everywhere = Core(core.default, core.arcs, np.ones(len(core.arcs))).full_policy(network.fans.size)
    with np.errstate(over="ignore", invalid="ignore"):  # this counts paths, and there may be more than any float
        return np.fmin(network.masses(everywhere), group_supply(network))


def _columns(network: Network, core: Core, mass: Array, extra: Array, noise: Array, deadline: float) -> Columns | None:
    tails, reach = _nodes_of(network, core.arcs), np.maximum(_reach(network, core), np.sqrt(np.finfo(float).tiny))
    (opened, node), count = np.unique(tails, return_inverse=True), len(tails)
    balance = sparse.csr_array((np.ones(count), (node, np.arange(count))), shape=(len(opened), count))
    arcs, paths = core.arcs, sparse.diags_array(reach[tails], format="csr")
    if len(network.layers) > 1 and count:
        if (onward := _visits(network, core, opened, deadline)) is None:
            return None
        visits = paths @ onward
        balance = balance - sparse.diags_array(1 / reach[opened]) @ visits[:, opened].T
        is_passed = np.zeros(network.fans.rows, dtype=bool)
        is_passed[visits.indices] = True
        is_passed[opened] = False
        closed = np.flatnonzero(is_passed)
        arcs, tails = np.concatenate([arcs, core.default[closed]]), np.concatenate([tails, closed])
        paths = sparse.hstack([paths, visits[:, closed]], format="csr")
    costs = paths @ np.where(extra[arcs] > noise[tails], extra[arcs], 0.0)
    values = core.policy * (mass / reach)[tails[:count]]
    return Columns(node, values, costs, sparse.csr_array(paths @ network.features(arcs)), sparse.csr_array(balance))


def _visits(network: Network, core: Core, opened: Array, deadline: float) -> sparse.csr_array | None:
    """Core arcs × nodes: the probability of each later node, up to and including the first that is open.

    It can be dense, and so is held to the limits on memory and time as it grows. None if time runs out.
    """
    arrivals = network.kept_arrivals
    is_closed = np.ones(network.fans.rows)
    is_closed[opened] = 0.0
    step = sparse.diags_array(is_closed) @ arrivals[core.default]
    fronts = [arrivals[core.arcs]]
    entries = 0
    bytes_an_entry = _BYTES_A_VISIT * chunks_at_once(network.supply.sum())
    while fronts[-1].nnz:
        if time.perf_counter() > deadline:
            return None
        entries += fronts[-1].nnz
        require_memory(bytes_an_entry * entries, CORE, WAY_OUT)
        fronts.append(fronts[-1] @ step)
    total = sparse.hstack([sparse.eye_array(len(core.arcs), format="csr")] * len(fronts), format="csr")
    return sparse.csr_array(total @ sparse.vstack(fronts, format="csr"))


def _best_arcs(network: Network, extra: Array) -> Array:
    least = np.flatnonzero(extra == 0)
    return least[np.searchsorted(least, network.fans.starts[:-1])]


def _nodes_of(network: Network, arcs: Array) -> Array:
    return np.searchsorted(network.fans.starts, arcs, side="right") - 1


def group_supply(network: Network) -> Array:
    return np.bincount(network.group, network.supply)[network.group]


def share_of(share: float, size: int) -> int:
    return int(np.ceil(min(share, 1.0) * size))


def smallest(values: Array, count: int) -> Array:
    return np.arange(len(values)) if count >= len(values) else np.argpartition(values, count)[:count]
