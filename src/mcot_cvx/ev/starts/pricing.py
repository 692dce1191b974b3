"""The inner solve of the paper's Algorithm 2: a price for each slot ahead, kept from one slot to the next."""

import warnings
from dataclasses import dataclass, field

import numpy as np

import mcot_cvx as mc
from mcot_cvx.ev.checks import Array
from mcot_cvx.ev.slots import Fleet, Site, padded
from mcot_cvx.ev.starts.situation import Prospect, Situation

LOOK_AHEAD = 24.0  # hours
# What passing a limit costs, in squared hours of delay per kWh. Limits are soft because firm load can break them.
OVERLOAD_PRICE = 100.0
RAMP_PRICE = 10.0

Prices = dict[str, Array]  # by limit ("cap", "rise", "fall"), squared hours of delay per kW in each slot ahead


def look_ahead(site: Site) -> int:
    return max(2, round(LOOK_AHEAD / site.slot))


@dataclass(frozen=True)
class Task:
    """One slot's problem. Times count from now; a start at `slots` stands for any beyond the look-ahead."""

    site: Site
    epsilon: float
    fleet: Fleet  # the waiting vehicles, then the forecast's kinds
    counts: Array
    fixed: Array  # kW that no decision moves
    ceiling: Array  # the cap, less any margin
    before: float | None

    @classmethod
    def of(cls, situation: Situation, prospect: Prospect, site: Site, epsilon: float, margin: float = 0.0) -> "Task":
        """`margin` lowers the cap by that many standard deviations of the firm load still to come."""
        fleet = situation.waiting + prospect.flexible
        counts = np.concatenate([np.ones(len(situation.waiting)), prospect.counts])
        fixed = padded(situation.committed, len(prospect.firm)) + prospect.firm + prospect.correction
        return cls(site, epsilon, fleet, counts, fixed, site.cap - margin * prospect.spread, situation.before)

    @property
    def slots(self) -> int:
        return len(self.fixed)

    def highest_prices(self) -> dict[str, float]:
        ramp = {} if self.site.step is None else dict.fromkeys(("rise", "fall"), RAMP_PRICE * self.site.slot)
        return {"cap": OVERLOAD_PRICE * self.site.slot, **ramp}

    def excess(self, load: Array) -> dict[str, Array]:
        """By limit, how far a whole load is above it in each slot: negative where there is room."""
        if self.site.step is None:
            return {"cap": load - self.ceiling}
        change = np.diff(load, prepend=load[0] if self.before is None else self.before)
        return {"cap": load - self.ceiling, "rise": change - self.site.step, "fall": -change - self.site.step}


@dataclass(frozen=True)
class Response:
    """How the vehicles of a task answer prices. A cell is one start of one vehicle, earliest first."""

    task: Task
    prices: Prices
    first: Array  # each vehicle's first cell
    row: Array
    start: Array
    chance: Array

    @classmethod
    def to(cls, prices: Prices, task: Task) -> "Response":
        """The optimal kernel at given multipliers, which need not be the task's own."""
        fleet = task.fleet
        earliest = np.maximum(task.fleet.arrival, 0)
        sizes = np.minimum(fleet.latest, task.slots) - earliest + 1
        first = np.cumsum(sizes) - sizes
        row = np.repeat(np.arange(len(fleet)), sizes)
        start = np.arange(len(row)) + (earliest - first)[row]
        ramp = prices["rise"] - prices["fall"] if "rise" in prices else np.zeros(task.slots)
        paid = np.concatenate([[0], np.cumsum(prices["cap"] - np.diff(ramp, append=0))])
        cost = ((start - fleet.arrival[row]) * task.site.slot) ** 2
        cost += fleet.power[row] * (paid[np.minimum(start + fleet.need[row], task.slots)] - paid[start])
        weight = np.exp(np.maximum((np.minimum.reduceat(cost, first)[row] - cost) / task.epsilon, -700))
        return cls(task, prices, first, row, start, weight / np.add.reduceat(weight, first)[row])

    def load(self, from_row: int = 0) -> Array:
        """The mean load of the vehicles from this one on."""
        task = self.task
        cells = slice(np.searchsorted(self.row, from_row), None)
        row = self.row[cells]
        start = self.start[cells]
        power = self.chance[cells] * (task.counts * task.fleet.power)[row]
        stop = np.minimum(start + task.fleet.need[row], task.slots)
        return np.cumsum(np.bincount(start, power, task.slots + 1) - np.bincount(stop, power, task.slots + 1))[:-1]

    def errors(self) -> tuple[float, float]:
        """In kW, the largest excess that a higher price could cut, and the most room left where there is a price."""
        violation = room = 0.0
        highest = self.task.highest_prices()
        for name, excess in self.task.excess(self.task.fixed + self.load()).items():
            share = self.prices[name] / highest[name]
            violation = max(violation, excess[share < 1 - 1e-9].max(initial=0))
            room = max(room, -excess[share > 1e-9].min(initial=0))
        return float(violation), float(room)


@dataclass
class Pricing:
    """Keeps the last prices while they are right to within `kappa` kW, and otherwise solves again from them."""

    kappa: float
    _solution: mc.Solution | None = None
    _solved_at: int = 0
    _prices: Prices = field(default_factory=dict)

    def held(self, task: Task, now: int) -> Prices:
        """The last prices, for the slots from `now` on."""
        gone = now - self._solved_at
        return {name: padded(self._prices.get(name, np.zeros(0))[gone:], task.slots) for name in task.highest_prices()}

    def respond(self, task: Task, now: int) -> Response:
        response = Response.to(self.held(task, now), task)
        # The paper stops on the violation alone, which would keep the price of a peak that never came.
        if max(response.errors()) <= self.kappa:
            return response
        try:
            tol = min(max(self.kappa / task.site.cap, 1e-8), 0.025)
            self._solution = declare(task, now).solve(tol=tol, warm_start=self._solution, progress=False)
        except mc.NotConvergedError as error:
            # Vehicles must be told something in this slot, and any prices give starts that they can keep.
            time = now * task.site.slot
            warnings.warn(f"The slot at {time:g} h keeps the last prices. {error}", RuntimeWarning, stacklevel=1)
            self._solution = None
            return response
        self._prices = {name: duals.to_numpy() for name, duals in self._solution.duals.items()}
        if task.before is None:
            self._prices = {name: np.pad(p, (task.slots - len(p), 0)) for name, p in self._prices.items()}
        self._solved_at = now
        return Response.to(self._prices, task)


def declare(task: Task, now: int) -> mc.Problem:
    """The task as a Problem. Slots are labelled from midnight, so that a warm start finds each one's price."""
    site = task.site
    vehicles = float(task.counts.sum())
    x = mc.Source(vars(task.fleet.shifted(now)), weights=task.counts)
    y = mc.Choice({"start": now + np.arange(task.slots + 1)})
    past = [] if site.step is None or task.before is None else [task.before]  # the step into now counts too
    t = mc.Index("t", now + np.arange(-len(past), task.slots))
    load = mc.total(x.power * mc.window(t, y.start, y.start + x.need))
    limits = {"cap": (load[1:] if past else load) <= task.ceiling - task.fixed}
    if site.step is not None:
        change = load.diff(t)
        known = np.diff(task.fixed, prepend=past)
        limits |= {"rise": change <= site.step - known, "fall": change >= -site.step - known}
    # The value is a sum over vehicles, not a mean, so that prices keep their scale as the vehicles grow fewer.
    return mc.Problem(
        x,
        y,
        cost=vehicles * site.slot**2 * (y.start - x.arrival) ** 2,
        allowed=(y.start >= x.arrival) & (y.start <= x.latest),
        constraints={name: mc.Soft(limits[name], price=price) for name, price in task.highest_prices().items()},
        epsilon=vehicles * task.epsilon,
    )
