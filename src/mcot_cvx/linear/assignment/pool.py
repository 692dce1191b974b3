"""The pool: the arcs of least reduced cost, from all chunks, as one graph in which every row takes one path.

An assignment that uses an arc costs at least the linear programme's bound plus that arc's *loss*,

    loss = the lightest weight that can take it × (its reduced cost + the least reduced cost of a way to it),

so the arcs of small loss are the ones worth a search (reduced-cost fixing). On a table a path is one arc.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from mcot_cvx.certificate.sums import check_deadline
from mcot_cvx.config import memory_budget, require_memory
from mcot_cvx.linear.exact.master import Master
from mcot_cvx.linear.exact.pricing import VertexKernel, best_arcs, final_policy, reduced_costs, share_of, smallest
from mcot_cvx.lowering.chunk import Chunk
from mcot_cvx.lowering.network import Network, key_of
from mcot_cvx.model.data import Array
from mcot_cvx.spaces.kinds import network_of

_MOST_ARCS = 100_000  # besides each node's best: several times what a search gets through
_ARCS_A_CONSTRAINT = 30  # and as many more for each constraint row
_MEMORY_SHARE = 0.5  # of the budget, for the arcs besides each node's best
_BYTES_AN_ARC = 200
_BYTES_AN_ENTRY = 50  # with the copies that the search makes
_SAMPLE = 32  # arcs of a chunk whose entries are counted
_END = -1  # the head of an arc in the last layer
_FLOAT_ERROR = 2e-13  # of a row's size: well inside what the certificate excuses as the rounding of a sum
_EXCUSED = 0.2  # of the rounding that lowering allows a bound, since the certificate allows a quarter of it


@dataclass(frozen=True, eq=False)
class Pool:
    """The arcs of a node come in order of loss. `paths` is always rows × steps of arc numbers.

    Where a row has fewer steps than the longest, the rest of its path holds its best first arc, and does not count.

    Attributes
    ----------
    weights, origins
        Per row of the source, its share of the weight and the node where it starts.
    starts, groups, layers
        Per node: its first arc, its group (see `Network.group`) and its step.
    heads, choices, costs, losses, policy
        Per arc: the node that it leads to, the user's number for it, its cost at unit weight, its loss for the
        lightest row that can take it, and its probability in the linear programme.
    ranks
        Per arc, its place among all in order of loss, with ties at random. A node's best arc has -1.
    entries, constants
        Arcs × constraint rows at unit weight, and what the constraint rows hold whatever is chosen.
    constant_sizes
        The size of the terms of `constants`, which may cancel.
    radius
        The least loss of an arc that was left out.
    """

    weights: Array
    origins: Array
    starts: Array
    groups: Array
    layers: Array
    heads: Array
    choices: Array
    costs: Array
    losses: Array
    policy: Array
    ranks: Array
    entries: sparse.csr_array
    constants: Array
    constant_sizes: Array
    radius: float

    @classmethod
    def of(cls, master: Master, vertex: VertexKernel | None, coefficients: Array, rng: np.random.Generator) -> "Pool":
        """`coefficients` give the reduced costs. The arcs of the vertex, if there is one, are always in the pool."""
        program = master.program
        source = program.declaration.source
        share = (_MOST_ARCS + _ARCS_A_CONSTRAINT * len(master)) / program.summary.cells
        room = memory_budget() / program.summary.cells
        arguments = (master.matrix, vertex, coefficients, share, room, source.total_weight, int(rng.integers(2**32)))
        positions, parts = zip(*program.population.map(_part, *arguments), strict=True)

        def joined(name: str, firsts: Array | None = None) -> Array:
            arrays = [getattr(part, name) for part in parts]
            if firsts is not None:
                arrays = [np.where(a == _END, _END, a + first) for a, first in zip(arrays, firsts, strict=False)]
            return np.concatenate(arrays)

        nodes = np.cumsum([0, *(len(part.groups) for part in parts)])
        starts = np.concatenate([[0], np.cumsum(np.concatenate([np.diff(part.starts) for part in parts]))])
        losses = joined("losses")
        return cls(
            source.weights / source.total_weight,
            joined("origins", nodes)[np.argsort(np.concatenate(positions))],
            starts,
            joined("groups", nodes),
            joined("layers"),
            joined("heads", nodes),
            joined("choices"),
            joined("costs"),
            losses,
            joined("policy"),
            _ranks(starts, losses, rng),
            sparse.csr_array(sparse.vstack([part.entries for part in parts], format="csr")),
            np.sum([part.constants for part in parts], axis=0),
            np.sum([part.constant_sizes for part in parts], axis=0),
            min(part.radius for part in parts),
        )

    @cached_property
    def tails(self) -> Array:
        """Per arc, the node that it leaves."""
        return np.repeat(np.arange(len(self.groups)), np.diff(self.starts))

    @property
    def steps(self) -> int:
        return int(self.layers.max()) + 1

    @cached_property
    def is_taken(self) -> Array:
        """Rows × steps: whether the row has that step."""
        last = np.zeros(len(self.groups), dtype=int)
        np.maximum.at(last, self.groups, self.layers)
        return np.arange(self.steps) <= last[self.groups[self.origins], None]

    def flow(self, paths: Array, rows: Array | slice = slice(None)) -> Array:
        """The weight that some rows put on each arc."""
        weights = self.weights[rows, None] * self.is_taken[rows]
        return np.bincount(paths[rows].ravel(), weights.ravel(), len(self.heads))

    def totals(self, paths: Array) -> Array:
        """The left side of each constraint row."""
        return self.constants + self.flow(paths) @ self.entries

    def plan_totals(self) -> Array:
        """The left side of each constraint row under the linear programme's plan."""
        mass = np.bincount(self.origins, self.weights, len(self.groups))
        flow = np.zeros(len(self.heads))
        for step in range(self.steps):
            arcs = np.flatnonzero(self.layers[self.tails] == step)
            flow[arcs] = mass[self.tails[arcs]] * self.policy[arcs]
            mass = np.bincount(self.heads[arcs] + 1, flow[arcs], len(self.groups) + 1)[1:]
        return self.constants + flow @ self.entries

    def rounded(self) -> Array:
        """Paths near the linear programme's plan: the rows at a node share out its arcs by their weight."""
        paths = np.repeat(self.starts[self.origins, None], self.steps, axis=1).astype(np.int64)
        nodes = self.origins
        running = np.concatenate([[0], np.cumsum(self.policy)])
        for step in range(self.steps):
            order = np.argsort(nodes, kind="stable")
            order = order[self.is_taken[order, step]]
            at = nodes[order]
            weights = self.weights[order]
            mass = np.bincount(at, weights)[at]
            shares = np.divide(weights, mass, out=np.zeros(len(at)), where=mass > 0)
            before = np.cumsum(shares) - shares
            targets = running[self.starts[at]] + before - before[np.searchsorted(at, at)] + shares / 2
            arcs = np.searchsorted(running, targets, side="right") - 1
            arcs = np.clip(arcs, self.starts[at], self.starts[at + 1] - 1)
            paths[order, step] = np.where(weights > 0, arcs, self.starts[at])
            nodes = self.heads[paths[:, step]]
        return paths


@dataclass(frozen=True, eq=False)
class RowLimits:
    """`lower <= Pool.totals <= upper`, on the master's rows. The rows of convex terms have no limits.

    Attributes
    ----------
    prices
        What a unit beyond a limit costs: infinite for a hard row.
    multipliers
        The linear programme's.
    allowances
        What each limit may be off by, through rounding. Those of a hard row are widened by it.
    units
        How much a row usually changes when one agent chooses otherwise. The search measures misses in these.
    is_convex, is_tied
        The rows of convex terms, and those among them that their terms still apply to.
    """

    lower: Array
    upper: Array
    prices: Array
    multipliers: Array
    allowances: Array
    units: Array
    is_convex: Array
    is_tied: Array

    @classmethod
    def of(cls, master: Master, multipliers: Array, pool: Pool) -> "RowLimits":
        is_convex = master.is_tied
        allowance = _EXCUSED * master.rounding + _FLOAT_ERROR * np.minimum(master.least_size, 1)
        allowance[~master.is_hard] = 0.0
        lower = np.where(is_convex | (master.floor == 0), -np.inf, master.bounds - allowance)
        upper = np.where(is_convex, np.inf, master.bounds + allowance)
        allowances = np.where(master.is_hard, allowance, master.rounding)
        return cls(lower, upper, master.price, multipliers, allowances, _usual_changes(pool), is_convex, is_convex)

    def without(self, is_dropped: Array) -> "RowLimits":
        """With no limits on some rows."""
        lower = np.where(is_dropped, -np.inf, self.lower)
        upper = np.where(is_dropped, np.inf, self.upper)
        return replace(self, lower=lower, upper=upper, is_tied=self.is_tied & ~is_dropped)

    def is_broken(self, totals: Array) -> Array:
        """Per row, whether it is hard and beyond a limit."""
        return ((totals > self.upper) | (totals < self.lower)) & (self.prices == np.inf)


def _usual_changes(pool: Pool) -> Array:
    """Geometric means, which a few outsized entries hardly move."""
    entries = pool.entries.tocoo()
    heaviest = np.zeros(len(pool.groups))
    np.maximum.at(heaviest, pool.groups[pool.origins], pool.weights)
    sizes = np.abs(entries.data) * heaviest[pool.groups[pool.tails[entries.row]]]
    count = entries.shape[1]
    columns = entries.col[sizes > 0]
    logs = np.log(sizes[sizes > 0])
    return np.exp(np.bincount(columns, logs, count) / np.maximum(np.bincount(columns, minlength=count), 1))


def _ranks(starts: Array, losses: Array, rng: np.random.Generator) -> Array:
    tails = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
    ties = rng.random(len(losses))
    ties = ties[np.lexsort((ties, tails))]  # ascending in each node, so that its ranks are too
    others = np.setdiff1d(np.arange(len(losses)), starts, assume_unique=True)
    ranks = np.full(len(losses), -1)
    ranks[others[np.lexsort((ties[others], losses[others]))]] = np.arange(len(others))
    return ranks


def _part(
    chunk: Chunk,
    matrix: sparse.csr_array,
    vertex: VertexKernel | None,
    coefficients: Array,
    share: float,
    room: float,
    total_weight: float,
    seed: int,
) -> tuple[Array, Pool]:
    """The positions of a chunk's rows, and their own pool, whose arcs are not yet ranked.

    It keeps this `share` of the arcs, or fewer if they would not fit. `room` is the memory budget for each cell.
    """
    check_deadline()
    network = network_of(chunk)
    weights = chunk.rows.weights / total_weight
    positions = chunk.rows.positions
    assert positions is not None
    fans = network.fans
    _, reduced = reduced_costs(network, coefficients)
    tails = fans.row_numbers()
    lightest = np.full(network.group.max() + 1, np.inf)
    np.minimum.at(lightest, network.group[network.row_nodes], np.where(weights > 0, weights, np.inf))
    with np.errstate(over="ignore", invalid="ignore"):
        losses = (_least_to_reach(network, network.row_nodes, reduced)[tails] + reduced) * lightest[network.group][
            tails
        ]
    losses[np.isnan(losses)] = np.inf  # only rows of no weight come here, and they keep to their best arcs

    is_best = np.zeros(fans.size, dtype=bool)
    is_best[best_arcs(network, reduced)] = True
    policy = is_best * 1.0 if vertex is None else final_policy(network, vertex.cores[key_of(chunk)], vertex.pricing)
    is_kept = is_best | (policy > 0)

    sample = np.unique(np.linspace(0, fans.size - 1, _SAMPLE).astype(np.int64))
    size = _BYTES_AN_ARC + _BYTES_AN_ENTRY * (network.features(sample) @ matrix.T).nnz / len(sample)
    needed = size * is_kept.mean() / room * memory_budget()
    require_memory(needed, "The search for an assignment", "use solve(), which recomputes what it cannot store")
    share = min(share, _MEMORY_SHARE * room / size)
    others = np.random.default_rng([seed, key_of(chunk)]).permutation(np.flatnonzero(~is_kept & (losses < np.inf)))
    is_kept[others[smallest(losses[others], share_of(share, fans.size))]] = True
    arcs = np.flatnonzero(is_kept)
    arcs = arcs[np.lexsort((losses[arcs], ~is_best[arcs], tails[arcs]))]

    entries = sparse.csr_array(network.features(arcs) @ matrix.T)
    constants = constant_sizes = np.zeros(matrix.shape[0])
    heads = np.full(len(arcs), _END)
    if len(network.layers) > 1:
        arrivals = network.arrivals()[arcs]
        heads[: arrivals.nnz] = arrivals.indices
    else:  # a neighbour of the best cell often differs from it in few entries
        best = entries[np.flatnonzero(is_best[arcs])]
        entries = sparse.csr_array(entries - best[tails[arcs]])
        constants = network.supply @ best
        constant_sizes = network.supply @ abs(best)
    return positions, Pool(
        weights,
        network.row_nodes,
        np.searchsorted(tails[arcs], np.arange(fans.rows + 1)),
        network.group,
        np.repeat(np.arange(len(network.layers)), np.diff(network.layer_starts)),
        heads,
        network.choices()[arcs],
        network.cost[arcs],
        losses[arcs],
        policy[arcs],
        np.zeros(0, dtype=int),
        entries,
        constants,
        constant_sizes,
        float(losses[~is_kept].min(initial=np.inf)),
    )


def _least_to_reach(network: Network, origins: Array, reduced: Array) -> Array:
    """Per node, the least sum of reduced costs on a way there."""
    least = np.full(network.fans.rows, np.inf)
    least[origins] = 0.0
    for layer in network.layers:
        if layer.arrivals is not None:
            through = layer.fans.from_rows(least[layer.nodes]) + reduced[layer.arcs]
            np.minimum.at(least, layer.nodes.stop + layer.arrivals.indices, through)
    return least
