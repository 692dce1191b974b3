"""The linear programme of flexible charging, declared as a transport problem.

A *cell* is one vehicle in one interval. The cells are the source, and each chooses between off and full power, so its
mean power is the schedule. Moments grouped by interval meet the cap, and moments grouped by vehicle its energy.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse import csgraph

import mcot_cvx as mc
from mcot_cvx.ev.checks import Array
from mcot_cvx.ev.flexible.stays import SECOND, Stays
from mcot_cvx.ev.flexible.supply import Supply
from mcot_cvx.ev.schedule import ROUNDING

NEGLIGIBLE = 1e-7  # kW or kWh: HiGHS meets its rows no more closely than this
# As shares of the step from one price to the next: what the last interval costs more than the first, and what
# preferred power costs less.
_EARLINESS = 0.05
_PREFERENCE = 0.2


@dataclass(frozen=True)
class Cells:
    """At full power, a cell takes `kw` of its interval's room and gives its vehicle `kwh`.

    At equal prices, the share `preferred` of its power goes before any other.
    """

    vehicle: Array
    interval: Array
    kw: Array
    kwh: Array
    preferred: Array

    @classmethod
    def of(cls, stays: Stays, edges: Array) -> "Cells":
        """A vehicle that is there for part of an interval takes its power from the room of all of it."""
        first = np.searchsorted(edges, stays.arrival, side="right") - 1
        counts = np.minimum(np.searchsorted(edges, stays.departure), len(edges) - 1) - first
        counts = np.where(stays.deliverable > NEGLIGIBLE, np.maximum(counts, 0), 0)
        vehicle = np.repeat(np.arange(len(stays)), counts)
        interval = np.arange(len(vehicle)) + np.repeat(first - (np.cumsum(counts) - counts), counts)
        own = stays[vehicle]
        hours = np.minimum(edges[interval + 1], own.departure) - np.maximum(edges[interval], own.arrival)
        return cls(vehicle, interval, own.power, own.power * hours, np.zeros(len(hours)))

    def scaled(self, shares: Array) -> "Cells":
        return replace(self, kw=shares * self.kw, kwh=shares * self.kwh)

    def __len__(self) -> int:
        return len(self.vehicle)

    def __getitem__(self, rows: Array) -> "Cells":
        return Cells(*(column[rows] for column in vars(self).values()))

    def __add__(self, other: "Cells") -> "Cells":
        return Cells(*map(np.concatenate, zip(vars(self).values(), vars(other).values(), strict=True)))


@dataclass(frozen=True)
class Programme:
    """Its answers are *shares*: the part of each cell's full power that is drawn."""

    cells: Cells
    # By interval:
    edges: Array
    room: Array  # the kW left for the vehicles throughout
    base: Array  # the highest other load
    price: Array
    # By vehicle:
    energy: Array
    is_present: Array  # the others are only expected, and go short first

    @classmethod
    def of(cls, stays: Stays, edges: Array, supply: Supply) -> "Programme":
        all_edges = np.union1d(edges, supply.changes(edges[0], edges[-1]))
        site = supply.at(all_edges[:-1])
        first = np.searchsorted(all_edges, edges[:-1])
        # Rounded, so that equal prices stay equal whatever the intervals' lengths.
        price = (np.add.reduceat(site.price * np.diff(all_edges), first) / np.diff(edges)).round(10)
        room = np.minimum.reduceat(site.room, first)
        base = np.maximum.reduceat(site.base, first)
        everyone = np.ones(len(stays), bool)
        return cls(Cells.of(stays, edges), edges, room, base, price, stays.deliverable, everyone)

    def load(self, shares: Array) -> Array:
        return np.bincount(self.cells.interval, shares * self.cells.kw, len(self.room))

    def delivered(self, shares: Array) -> Array:
        return np.bincount(self.cells.vehicle, shares * self.cells.kwh, len(self.energy))

    def under(self, peak: float) -> "Programme":
        return replace(self, room=np.clip(peak - self.base, 0, self.room))


def cheapest(programme: Programme) -> Array:
    """The most energy; of such schedules the cheapest; and of those the preferred one, or else the earliest.

    The energies that the intervals can take form a polymatroid, over which only the order of the costs matters. So
    ranks stand in for prices, and any reward above them all delivers the most, with no large weights to round off.
    """
    # A cell is split into its preferred part and the rest.
    whole = programme.cells
    parts = np.concatenate([programme.cells.preferred, 1 - programme.cells.preferred])
    place = np.flatnonzero(parts) % len(whole)
    is_preferred = np.flatnonzero(parts) < len(whole)
    cells = whole[place].scaled(parts[parts > 0])
    split = replace(programme, cells=cells)
    rank = np.unique(programme.price, return_inverse=True)[1]
    cost = rank[cells.interval] + _EARLINESS * cells.interval / len(rank) - _PREFERENCE * is_preferred
    shares = _each_alone(split, cost)
    if (split.load(shares) > programme.room + NEGLIGIBLE).any():
        reward = (rank.max() + 1) * (1 + programme.is_present[cells.vehicle])
        table = _Declaration(split, (cost - reward) * cells.kwh)
        shares = table.solve(cap=table.load <= table.by_interval(programme.room), energy=table.within_need)[0]
    return _trimmed(programme, np.bincount(place, shares * parts[parts > 0], len(whole)))


def best_peak(programme: Programme, peak_price: float, paid: float = 0.0) -> float:
    """The site's peak in the schedule that delivers the most for the least bill, if `paid` kW are paid for already."""
    cells = programme.cells
    shares = cheapest(programme)
    lowest = max(paid, programme.base.max())
    highest = (programme.base + programme.load(shares)).max()
    if highest <= lowest + NEGLIGIBLE:
        return float(lowest)
    table = _Declaration(programme, programme.price[cells.interval] * cells.kwh, highest - lowest, peak_price)
    rise = table.solve(
        cap=table.load <= table.by_interval(programme.room),
        peak=table.load - table.rise <= table.by_interval(lowest - programme.base),
        energy=table.within_need,
        most=table.energy.sum(*table.energy.indexes) >= shares @ cells.kwh,
    )[1]
    return float(lowest + rise + NEGLIGIBLE)


def least_rise(programme: Programme, headroom: Array) -> float:
    """The kW by which the cap must rise to fill every vehicle. `headroom` is the room, negative where it is owed.

    This is Newton's method on the energy that is missing. A bottleneck that lacks E kWh over H hours needs E / H kW
    more. No vehicle outside the bottlenecks is short under a higher cap either, so each round is smaller than the last.
    """
    rise = max(-float(headroom.min()), 0.0)
    programme = replace(programme, price=np.zeros(len(headroom)))
    while True:
        programme = replace(programme, room=headroom + rise)
        shares = cheapest(programme)
        missing = programme.energy - programme.delivered(shares)
        if missing.max(initial=0) <= ROUNDING:
            return rise
        of_vehicle, of_interval = _bottlenecks(programme, shares, missing > ROUNDING)
        hours = np.bincount(of_interval, np.diff(programme.edges), of_vehicle.max() + 1)[1:]
        lacking = np.bincount(of_vehicle, missing, len(hours) + 1)[1:]
        rise += float(np.max(lacking / np.maximum(hours, SECOND)))
        is_held = of_vehicle > 0
        programme = replace(
            programme, cells=programme.cells[is_held[programme.cells.vehicle]], energy=programme.energy * is_held
        )


def _bottlenecks(programme: Programme, shares: Array, is_short: Array) -> tuple[Array, Array]:
    """For each vehicle and for each interval, the number of its bottleneck from 1 on, or 0 if it is in none.

    A bottleneck has short vehicles, the intervals in which they could draw more, the vehicles that draw in those, and
    so on. Where the most energy is delivered, all its intervals are full.
    """
    cells = programme.cells
    vehicles = len(programme.energy)
    nodes = vehicles + len(programme.room)
    can_rise = cells[(1 - shares) * cells.kwh > NEGLIGIBLE]
    can_fall = cells[shares * cells.kwh > NEGLIGIBLE]
    tails = np.concatenate([can_rise.vehicle, vehicles + can_fall.interval]).astype(np.int32)
    heads = np.concatenate([vehicles + can_rise.interval, can_fall.vehicle]).astype(np.int32)
    graph = sparse.csr_array((np.ones(len(tails)), (tails, heads)), shape=(nodes, nodes))
    is_reached = np.isfinite(csgraph.dijkstra(graph, indices=np.flatnonzero(is_short), min_only=True))
    numbers = np.zeros(nodes, int)
    numbers[is_reached] = 1 + csgraph.connected_components(graph[is_reached][:, is_reached], directed=False)[1]
    return numbers[:vehicles], numbers[vehicles:]


class _Declaration:
    """The tables and moments. One more row stands for a rise of the limit, by up to `most` kW at `price` each."""

    def __init__(self, programme: Programme, cost: Array, most: float = 0.0, price: float = 0.0) -> None:
        cells = programme.cells
        self._most = most
        columns = vars(cells + cells[np.zeros(1, int)].scaled(np.zeros(1)))
        x = mc.Source(columns | {"cost": np.append(cost, price * most), "rise": np.append(0 * cost, most)})
        y = mc.Choice({"on": [0, 1]})
        self._x = x
        self._y = y
        self._cells = cells
        self.load = mc.total(x.kw * y.on, by=x.interval)
        self.energy = mc.total(x.kwh * y.on, by=x.vehicle)
        self.rise = mc.total(x.rise * y.on)
        self.within_need = self.energy <= self.by_vehicle(programme.energy)

    def by_interval(self, values: Array) -> pd.Series:
        return pd.Series(values).iloc[np.unique(self._cells.interval)]

    def by_vehicle(self, values: Array) -> pd.Series:
        return pd.Series(values).iloc[np.unique(self._cells.vehicle)]

    def solve(self, **constraints: mc.Constraint) -> tuple[Array, float]:
        """The shares and the rise."""
        x = self._x
        y = self._y
        problem = mc.Problem(x, y, cost=(len(self._cells) + 1) * x.cost * y.on, constraints=constraints, epsilon=0)
        # With two choices a row there is no small core for the dual to find, so the plain programme is the quicker.
        shares = problem.solve("conic", progress=False).kernel().toarray()[:, 1]
        return shares[:-1], float(shares[-1] * self._most)


def _each_alone(programme: Programme, cost: Array) -> Array:
    """Every vehicle fills its cheapest cells, as if there were no cap."""
    order = np.lexsort((cost, programme.cells.vehicle))
    cells = programme.cells[order]
    shares = np.empty(len(order))
    before = pd.Series(cells.kwh).groupby(cells.vehicle).cumsum().to_numpy() - cells.kwh
    shares[order] = np.clip((programme.energy[cells.vehicle] - before) / cells.kwh, 0, 1)
    return shares


def _trimmed(programme: Programme, shares: Array) -> Array:
    """Without the solver's rounding, so that no limit is passed by even that much."""
    cells = programme.cells
    shares = np.where(shares * np.maximum(cells.kw, cells.kwh) > NEGLIGIBLE, np.minimum(shares, 1), 0.0)
    for used, limit, group in (
        (programme.load(shares), programme.room, cells.interval),
        (programme.delivered(shares), programme.energy, cells.vehicle),
    ):
        factor = np.divide(limit, used, out=np.ones(len(used)), where=used > limit)[group]
        shares = shares * np.where((cells.kw == 0) & (group is cells.interval), 1, factor)
    return shares
