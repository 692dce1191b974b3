"""The inner solve of the paper's Algorithm 2: a price for each slot ahead, kept from one slot to the next.

A vehicle of power p takes start s with a chance in proportion to exp(-(delay(s)² + p × the prices of the slots that s
covers) / epsilon). That is the solution's own kernel or, for vehicles that have come since, its policy.
"""

import warnings
from dataclasses import dataclass

import numpy as np
from scipy import sparse

import mcot_cvx as mc
from mcot_cvx.ev.checks import Array
from mcot_cvx.ev.slots import Fleet, Site, load_of, padded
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

    def rows(self, now: int) -> dict[str, Array]:
        """The vehicles as a source, with times from midnight."""
        fleet = self.fleet
        return {
            "arrival": now + fleet.arrival,
            "earliest": now + np.maximum(fleet.arrival, 0),
            "latest": now + np.minimum(fleet.latest, self.slots),
            "need": fleet.need,
            "power": fleet.power,
        }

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
    """How the vehicles of a task answer prices."""

    task: Task
    prices: Prices
    chances: sparse.csr_array  # vehicles × starts from now

    @property
    def mean_start(self) -> Array:
        return self.chances @ np.arange(self.chances.shape[1])

    def load(self, from_row: int = 0) -> Array:
        """The mean load of the vehicles from this one on."""
        task = self.task
        cells = slice(self.chances.indptr[from_row], None)
        row = np.repeat(np.arange(len(task.fleet)), np.diff(self.chances.indptr))[cells]
        power = self.chances.data[cells] * (task.counts * task.fleet.power)[row]
        return load_of(self.chances.indices[cells], task.fleet.need[row], power, task.slots)

    def errors(self) -> tuple[float, float]:
        """In kW, the largest excess that a higher price could cut, and the most room left where there is a price."""
        violation = 0.0
        room = 0.0
        highest = self.task.highest_prices()
        for name, excess in self.task.excess(self.task.fixed + self.load()).items():
            share = self.prices[name] / highest[name]
            violation = max(violation, excess[share < 1 - 1e-9].max(initial=0))
            room = max(room, -excess[share > 1e-9].min(initial=0))
        return float(violation), float(room)


class Pricing:
    """Keeps the last prices while they are right to within `kappa` kW, and otherwise solves again from them."""

    def __init__(self, kappa: float) -> None:
        self._kappa = kappa
        self._solution: mc.Solution | None = None  # its policy is the kernel at the last prices
        self._solved_at = 0
        self._prices: Prices = {}
        self._warm_start: mc.Solution | None = None

    def held(self, task: Task, now: int) -> Response:
        """The answer to the last prices, which need not be the task's own."""
        if self._solution is None or now - self._solved_at > task.slots:
            # No slot ahead has a price.
            self._solution = declare(task, now).replace(constraints={}).solve(progress=False)
            self._solved_at = now
            self._prices = {}
        gone = now - self._solved_at
        kernel = self._solution.policy(task.rows(now))
        prices = {
            name: padded(self._prices.get(name, np.zeros(0))[gone:], task.slots) for name in task.highest_prices()
        }
        chances = sparse.csr_array(
            (kernel.data, kernel.indices - gone, kernel.indptr), (len(task.fleet), task.slots + 1)
        )
        return Response(task, prices, chances)

    def respond(self, task: Task, now: int) -> Response:
        response = self.held(task, now)
        # The paper stops on the violation alone, which would keep the price of a peak that never came.
        if max(response.errors()) <= self._kappa:
            return response
        try:
            tol = min(max(self._kappa / task.site.cap, 1e-8), 0.025)
            solution = declare(task, now).solve(tol=tol, warm_start=self._warm_start, progress=False)
        except mc.NotConvergedError as error:
            # Vehicles must be told something in this slot, and any prices give starts that they can keep.
            time = now * task.site.slot
            warnings.warn(f"The slot at {time:g} h keeps the last prices. {error}", RuntimeWarning, stacklevel=1)
            self._warm_start = None
            return response
        self._solution = solution
        self._warm_start = solution
        self._solved_at = now
        # Where the step into now is free, the ramp limit has no price for it.
        self._prices = {name: np.pad(duals, (task.slots - len(duals), 0)) for name, duals in solution.duals.items()}
        return Response(task, self._prices, solution.kernel())


def declare(task: Task, now: int) -> mc.Problem:
    """The task as a Problem. Slots are labelled from midnight, so that a warm start finds each one's price."""
    site = task.site
    vehicles = float(task.counts.sum())
    x = mc.Source(task.rows(now), weights=task.counts)
    # The starts beyond the look-ahead are for the vehicles of later slots, who answer these prices too.
    y = mc.Choice({"start": now + np.arange(2 * task.slots + 1)})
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
        allowed=(y.start >= x.earliest) & (y.start <= x.latest),
        constraints={name: mc.Soft(limits[name], price=price) for name, price in task.highest_prices().items()},
        epsilon=vehicles * task.epsilon,
    )
