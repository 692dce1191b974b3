"""Pricing: one pass over all arcs, which measures the present plan and finds the columns that would improve it.

At multipliers `y`, an arc `a` that leaves node `n` has the reduced cost

    r(a) = cost(a) + y · A features(a) + E[V(next node)] - V(n),

where the value to go, `V(n)`, makes the least of these zero. A plan is optimal for `y` if all its mass takes arcs of
zero reduced cost.

The columns of the restricted master are the *core*. Every node has a *default* arc. A node with core arcs is *open*,
and splits its mass among those; the others send all of theirs along their default. Nothing is kept per cell, so a
core is small enough to travel to Dask's workers.
"""

import time
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mcot_cvx.config import require_memory
from mcot_cvx.lowering.chunk import Chunk
from mcot_cvx.lowering.network import Network, chunks_at_once, key_of
from mcot_cvx.lowering.population import Population
from mcot_cvx.model.data import Array
from mcot_cvx.spaces.kinds import network_of

_NEAR_PER_IMPROVING = 2  # arcs that nearly improve join too, since the next multipliers may well need them
_RELATIVE_ERROR = 1e-12  # of a reduced cost, beside its terms
_LEAST_MASS = float(np.sqrt(np.finfo(float).tiny))  # as the unit of a column, which is divided by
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
class PricingPass:
    """What one pass is told."""

    coefficients: Array  # `y · A`
    has_cost: bool
    noise: float  # a reduced cost below this counts as zero
    negligible: float  # a mass that changes no row
    quota: float = 0.0  # the share of its arcs that a chunk may add
    margin: float = 0.0  # an arc this close to improving may be added
    needs_magnitudes: bool = False
    may_be_last: bool = False  # a chunk that is optimal then traces no columns through its steps
    deadline: float = np.inf  # by `time.time`, which workers share. After it no columns are traced through the steps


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
    columns: Columns | None  # None after the deadline, and where they may not be needed
    cost: float
    means: Array
    magnitudes: Array
    reduced_cost: float  # the chunk's share of the duality gap
    is_optimal: bool  # whether all mass takes arcs of least reduced cost
    improving: int  # arcs outside the core that were better than those in use
    added: int  # of those


@dataclass(frozen=True, eq=False)
class VertexKernel:
    """An `Answer.kernel` that stores one arc a node, and the few that share a node."""

    cores: Cores
    pricing: PricingPass

    def __call__(self, chunk: Chunk) -> Array:
        network = network_of(chunk)
        return network.kernel(final_policy(network, self.cores[key_of(chunk)], self.pricing))

    def divergence(self, population: Population) -> float:
        return max(population.sum(_divergence, self.cores), 0.0)

    def whole_choices(self, population: Population) -> Array | None:
        """On a table, each row's choice in the source's order. None if a row is split."""
        if any((core.policy % 1).any() for core in self.cores.values()):
            return None
        positions, choices = map(np.concatenate, zip(*population.map(_choices, self), strict=True))
        return choices[np.argsort(positions)]


def _choices(chunk: Chunk, vertex: VertexKernel) -> tuple[Array | None, Array]:
    """The positions of a chunk's rows, and their choices."""
    network = network_of(chunk)
    core = vertex.cores[key_of(chunk)]
    arcs = core.default
    if len(core.arcs) or (network.supply <= vertex.pricing.negligible).any():
        arcs = best_arcs(network, 1 - final_policy(network, core, vertex.pricing))
    return chunk.rows.positions, network.choices()[arcs]


def _divergence(chunk: Chunk, cores: Cores) -> float:
    network = network_of(chunk)
    core = cores[key_of(chunk)]
    is_closed = np.ones(network.fans.rows, dtype=bool)
    is_closed[_nodes_of(network, core.arcs)] = False
    is_used = core.policy > 0
    arcs = np.concatenate([core.default[is_closed], core.arcs[is_used]])
    policy = np.concatenate([np.ones(is_closed.sum()), core.policy[is_used]])
    mass = network.supply if len(network.layers) == 1 else network.masses(core.full_policy(network.fans.size))
    return float((mass[_nodes_of(network, arcs)] * policy) @ (np.log(policy) - network.log_reference_at(arcs)))


def reduced_costs(network: Network, coefficients: Array, has_cost: bool = True) -> tuple[Array, Array]:
    """The value to go from each node, and the reduced cost of each arc."""
    values = network.scores(coefficients)
    with np.errstate(over="ignore"):  # a ban near the largest float may well become infinite
        return network.reduced(values + network.cost if has_cost else values)


def best_arcs(network: Network, reduced: Array) -> Array:
    """Per node, its first arc of zero reduced cost."""
    zeros = np.flatnonzero(reduced == 0)
    return zeros[np.searchsorted(zeros, network.fans.starts[:-1])]


def price(chunk: Chunk, cores: Cores, pricing: PricingPass) -> Priced:
    """Measure the plan on a chunk's core, and add the arcs that would improve it.

    A chunk that has no core yet starts on its best arcs.
    """
    network = network_of(chunk)
    key = key_of(chunk)
    reduced, best, noise = _reduced(network, pricing)
    core = cores.get(key) or Core(best, best[:0], np.zeros(0))
    core = _completed(network, core, best, pricing.negligible)

    policy = core.full_policy(network.fans.size)
    mass = network.masses(policy)
    used = np.flatnonzero(policy > 0)
    node = _nodes_of(network, used)
    regret = np.bincount(node, policy[used] * reduced[used], network.fans.rows)  # of each node's own policy
    flow = policy  # in place: it has a number for each cell
    flow[used] *= mass[node]
    means = network.means(flow)

    candidates, losses, improving = _candidates(network, core, reduced, regret, noise, pricing)
    quota = share_of(pricing.quota, network.fans.size)
    count = quota
    if key in cores:
        count = min(quota, (1 + _NEAR_PER_IMPROVING) * improving)
    core = _extended(network, core, candidates[smallest(losses, count)])
    is_optimal = not ((regret > noise) & (mass > pricing.negligible)).any()
    columns = None
    if not (is_optimal and pricing.may_be_last and len(network.layers) > 1):
        columns = _columns(network, core, mass, reduced, noise, pricing.deadline)
    return Priced(
        key,
        core,
        columns,
        cost=float(flow[used] @ network.cost[used]),
        means=means,
        magnitudes=network.magnitudes(flow) if pricing.needs_magnitudes else np.abs(means),
        reduced_cost=float(mass[mass > 0] @ regret[mass > 0]),
        is_optimal=is_optimal,
        improving=improving,
        added=min(improving, quota),
    )


def columns_of(chunk: Chunk, cores: Cores, pricing: PricingPass) -> Columns | None:
    """Those that `price` left out, if the chunk has one of these cores."""
    core = cores.get(key_of(chunk))
    if core is None:
        return None
    network = network_of(chunk)
    reduced, _, noise = _reduced(network, pricing)
    mass = network.masses(core.full_policy(network.fans.size))
    return _columns(network, core, mass, reduced, noise, pricing.deadline)


def _reduced(network: Network, pricing: PricingPass) -> tuple[Array, Array, Array]:
    """Each arc's reduced cost. Per node, its best arc, and the reduced cost that counts as zero there."""
    to_go, reduced = reduced_costs(network, pricing.coefficients, pricing.has_cost)
    best = best_arcs(network, reduced)
    noise = pricing.noise + _RELATIVE_ERROR * (np.abs(to_go) + network.cost[best] * pricing.has_cost)
    return reduced, best, noise


def final_policy(network: Network, core: Core, pricing: PricingPass) -> Array:
    """The plan on a core, with the best arc wherever too little mass arrives for the rows to tell."""
    policy = core.full_policy(network.fans.size)
    is_light = network.masses(policy) <= pricing.negligible
    if is_light.any():
        _, reduced = reduced_costs(network, pricing.coefficients, pricing.has_cost)
        policy[network.fans.from_rows(is_light)] = 0.0
        policy[best_arcs(network, reduced)[is_light]] = 1.0
    return policy


def _candidates(
    network: Network, core: Core, reduced: Array, regret: Array, noise: Array, pricing: PricingPass
) -> tuple[Array, Array, int]:
    """The arcs outside the core that beat their node's policy or nearly do, what each loses, and how many gain."""
    is_reached = _most_mass(network, core) > pricing.negligible
    is_candidate = reduced <= network.fans.from_rows(np.where(is_reached, regret + pricing.margin, -1.0))
    is_candidate[core.default] = False
    is_candidate[core.arcs] = False
    candidates = np.flatnonzero(is_candidate)
    counts = np.diff(np.searchsorted(candidates, network.fans.starts))
    losses = reduced[candidates] - np.repeat(regret, counts)
    noises = np.repeat(noise, counts)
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
    is_free = _most_mass(network, Core(core.default, arcs, policy)) <= negligible
    is_free[node] = False
    return Core(np.where(is_free, best, core.default), arcs, policy)


def _most_mass(network: Network, core: Core) -> Array:
    """Per node, a bound on the mass that any plan on the core can bring there."""
    if len(network.layers) == 1:
        return network.supply
    everywhere = Core(core.default, core.arcs, np.ones(len(core.arcs))).full_policy(network.fans.size)
    with np.errstate(over="ignore", invalid="ignore"):  # this counts paths, and there may be more than any float
        return np.fmin(network.masses(everywhere), group_supply(network))


def _columns(
    network: Network, core: Core, mass: Array, reduced: Array, noise: Array, deadline: float
) -> Columns | None:
    units = np.maximum(_most_mass(network, core), _LEAST_MASS)
    arcs = core.arcs
    count = len(arcs)
    tails = _nodes_of(network, arcs)
    values = core.policy * (mass / units)[tails]
    opened, node = np.unique(tails, return_inverse=True)
    balance = sparse.csr_array((np.ones(count), (node, np.arange(count))), shape=(len(opened), count))
    flows = sparse.diags_array(units[tails], format="csr")  # columns × `arcs`
    if len(network.layers) > 1 and count:
        onward = _visits(network, core, opened, deadline)
        if onward is None:
            return None
        visits = flows @ onward
        balance = balance - sparse.diags_array(1 / units[opened]) @ visits[:, opened].T
        is_passed = np.zeros(network.fans.rows, dtype=bool)
        is_passed[visits.indices] = True
        is_passed[opened] = False
        closed = np.flatnonzero(is_passed)
        arcs = np.concatenate([arcs, core.default[closed]])
        tails = np.concatenate([tails, closed])
        flows = sparse.hstack([flows, visits[:, closed]], format="csr")
    costs = flows @ np.where(reduced[arcs] > noise[tails], reduced[arcs], 0.0)
    return Columns(node, values, costs, sparse.csr_array(flows @ network.features(arcs)), sparse.csr_array(balance))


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
        if time.time() > deadline:
            return None
        entries += fronts[-1].nnz
        require_core_memory(bytes_an_entry * entries)
        fronts.append(fronts[-1] @ step)
    total = sparse.hstack([sparse.eye_array(len(core.arcs), format="csr")] * len(fronts), format="csr")
    return sparse.csr_array(total @ sparse.vstack(fronts, format="csr"))


def _nodes_of(network: Network, arcs: Array) -> Array:
    return np.searchsorted(network.fans.starts, arcs, side="right") - 1


def require_core_memory(size: float) -> None:
    require_memory(size, "The core of the linear programme", "use a positive epsilon")


def group_supply(network: Network) -> Array:
    """Per node, the mass that starts anywhere in its group."""
    return np.bincount(network.group, network.supply)[network.group]


def share_of(share: float, size: int) -> int:
    return int(np.ceil(min(share, 1.0) * size))


def smallest(values: Array, count: int) -> Array:
    """The positions of so many of the smallest values, in any order."""
    if count >= len(values):
        return np.arange(len(values))
    return np.argpartition(values, count)[:count]
