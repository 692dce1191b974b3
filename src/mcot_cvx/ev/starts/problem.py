"""A known day as a transport problem: the starts come from an assignment, and the prices from the split problem.

    minimise    the sum over vehicles of (start - arrival)²
    subject to  base(t) + the power of the vehicles with begin <= t < end  <=  cap,  for every instant t.

The load rises only where a vehicle begins or the base load changes: on the edge of a slot, or at a plug-in. A cap that
holds at those instants holds at all. With a ramp limit the vehicles hold whole slots, so the instants are the edges.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

import mcot_cvx as mc
from mcot_cvx.ev.checks import Array
from mcot_cvx.ev.slots import NOISE, Fleet, Site, TimedFleet, instants_of, padded, slots_up

# What passing a soft limit costs, in squared hours of delay per kWh: more than any wait within a few days.
SOFT_PRICES = {"cap": 1e4, "rise": 1e2, "fall": 1e2}


@dataclass(frozen=True)
class Job:
    """A day to plan. `base` has a value for every slot, up to one past the last departure."""

    fleet: Fleet
    base: Array
    site: Site

    @classmethod
    def of(cls, fleet: Fleet, base: Array, site: Site) -> "Job":
        day = int(slots_up(24, site.slot))
        end = _useful_end(fleet, max(day, len(base), fleet.arrival.max(initial=0)))
        fleet = replace(fleet, latest=np.minimum(fleet.latest, end - fleet.need))
        return cls(fleet, padded(base, max(day, len(base), fleet.departure.max(initial=0)) + 1), site)

    @property
    def unit(self) -> float | None:
        """The kW that every load is a multiple of, if that is 0.1 or more. It shortens the search for a limit."""
        tenths = 10 * np.concatenate([self.fleet.power, self.base])
        if np.abs(tenths - np.rint(tenths)).max() > 1e-8 or tenths.max() > 1e12:
            return None
        return float(np.gcd.reduce(np.rint(tenths).astype(np.int64))) / 10 or None

    @cached_property
    def instants(self) -> Array:
        """In slots, where the load can rise."""
        return instants_of(len(self.base), self.fleet.begin(self.fleet.arrival))

    @property
    def slots(self) -> Array:
        """The slot of each instant."""
        return self.instants.astype(int)

    @property
    def firm_peak(self) -> float:
        """The kW that the load reaches whatever the starts."""
        firm = self.base[self.slots] + self.fleet.firm_load_at(self.instants)
        return float(max(firm.max(), self.fleet.power.max(initial=0)))

    def limited(self, cap: float, step: float | None) -> "Job":
        return replace(self, site=Site(cap, step, self.site.slot))

    def load(self, starts: Array) -> Array:
        """At each instant."""
        return self.base[self.slots] + self.fleet.load_at(self.instants, starts)


def _useful_end(fleet: Fleet, settled: int) -> int:
    """A slot by which all charging can be over at no loss, so that a car parked for a month does not add a month.

    After `settled` nothing new comes. Once those still there could all charge one after another before any of
    them leaves, a later start can only add idle slots.
    """
    order = np.argsort(fleet.departure)
    departure = fleet.departure[order]
    queue = np.cumsum((fleet.need[order] + fleet.extra[order] + 1)[::-1])[::-1]
    ends = np.maximum(np.concatenate([[0], departure[:-1]]), settled)[: len(fleet)] + queue + 1
    return int(ends[ends <= departure].min(initial=departure.max(initial=0)))


def declare(job: Job, epsilon: float, soft: bool = False, is_merged: bool = True) -> tuple[mc.Problem, mc.Moment]:
    """The problem, whose value is a sum over the vehicles, and its load on the edge of each slot.

    Vehicles that are alike share a row if `is_merged`. An assignment would give them all one start.
    """
    site = job.site
    vehicles = len(job.fleet)
    kinds, counts = job.fleet.merged(np.ones(vehicles))[:2] if is_merged else (job.fleet, None)
    x = mc.Source(vars(kinds), weights=counts)
    y = mc.Choice({"start": np.arange(kinds.latest.max() + 1)})
    t = mc.Index("t", np.arange(len(job.base)))
    if isinstance(kinds, TimedFleet):
        begin = mc.where(y.start > x.plug_in, y.start, x.plug_in)
        charge = (begin - NOISE, begin + x.length - NOISE)
    elif kinds.extra.any():
        charge = (y.start, y.start + x.need + x.extra * (y.start == x.arrival))
    else:
        charge = (y.start, y.start + x.need)
    load = mc.total(x.power * mc.window(t, *charge)) + job.base
    limits = {"cap": load <= site.cap}
    if len(job.instants) > len(job.base):
        instant = mc.Index("instant", job.instants)
        limits["cap"] = mc.total(x.power * mc.window(instant, *charge)) + job.base[job.slots] <= site.cap
    if site.step is not None:
        limits |= {"rise": load.diff(t) <= site.step, "fall": load.diff(t) >= -site.step}
    problem = mc.Problem(
        x,
        y,
        cost=vehicles * site.slot**2 * (y.start - x.arrival) ** 2,
        allowed=(y.start >= x.arrival) & (y.start <= x.latest),
        constraints={
            name: mc.Soft(limit, price=SOFT_PRICES[name] * site.slot) if soft else limit
            for name, limit in limits.items()
        },
        epsilon=vehicles * epsilon,
    )
    return problem, load


_TOL = 1e-6
_ANY_GAP = 1e12  # so wide that the first schedule within the limits ends the search


class Attempt(NamedTuple):
    starts: Array | None  # within the limits
    is_impossible: bool = False  # proved so


def attempt(job: Job, is_any_enough: bool = False) -> Attempt:
    """Starts within the limits, with little squared delay unless any will do. Either way the same limits are met."""
    site = job.site
    fleet = job.fleet
    if site.admits(job.load(fleet.arrival)):
        return Attempt(fleet.arrival)
    if job.firm_peak > site.cap + NOISE:
        return Attempt(None, is_impossible=True)
    reachable = job.limited(_reachable(site.cap, job.unit), site.step and _reachable(site.step, job.unit))
    problem = declare(reachable, epsilon=0.0, is_merged=False)[0]
    try:
        return Attempt(
            np.array(problem.assign(gap=_ANY_GAP if is_any_enough else None, relax=False, progress=False).choice)
        )
    except (mc.InfeasibleError, mc.NotConvergedError) as error:
        return Attempt(None, isinstance(error, mc.InfeasibleError))


def nearest(job: Job) -> Array:
    """Starts that pass the limits by little."""
    return np.array(declare(job, epsilon=0.0, soft=True, is_merged=False)[0].assign(progress=False).choice)


def prices(job: Job, epsilon: float, soft: bool) -> dict[str, Array]:
    """By limit, squared hours of delay per kW in each slot."""
    try:
        solution = declare(job, epsilon, soft)[0].solve(tol=_TOL, progress=False)
    except (mc.InfeasibleError, mc.NotConvergedError):
        if soft:
            raise
        return prices(job, epsilon, soft=True)  # on the very edge of feasibility the prices have no bound
    # One more kW in a slot is one more at each of its instants.
    return {
        name: np.bincount(duals.index.to_numpy().astype(int), duals.to_numpy(), len(job.base))
        for name, duals in solution.duals.items()
    }


def _reachable(limit: float, unit: float | None) -> float:
    """The most that a load within a limit can be, which tightens the bound that split vehicles give."""
    return limit + NOISE / 2 if unit is None else float(np.floor((limit + NOISE / 2) / unit) * unit)
