"""From a plan that splits vehicles to one start each, within the limits if local moves can get there."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mcot_cvx.ev.ahead.relaxed import Job
from mcot_cvx.ev.checks import Array
from mcot_cvx.ev.placement import Placement
from mcot_cvx.ev.slots import NOISE

_ROUNDS = 150
_PATIENCE = 40  # rounds without a better schedule
_GROWTH = 1.5
_FORBIDDEN = 1e7  # squared hours of delay per kW over a limit


def balanced_starts(kernel: Any) -> Array:
    """One start from each row of a sparse kernel. The quantiles are spread evenly, so errors in the load cancel."""
    quantiles = (0.5 + np.arange(kernel.shape[0]) * (np.sqrt(5) - 1) / 2) % 1
    running = np.concatenate([[0], np.cumsum(kernel.data)])
    first, beyond = kernel.indptr[:-1], kernel.indptr[1:]
    cells = np.searchsorted(running, running[first] + quantiles, side="right") - 1
    return kernel.indices[np.clip(cells, first, beyond - 1)].astype(int)


def repair(job: Job, starts: Array, prices: Mapping[str, Array]) -> Array:
    """Move vehicles until the limits hold. Returns the schedule that came closest.

    Each move weighs delay against the plan's prices and a fine on each broken limit. A fine grows for as long as
    its slot stays broken, which pushes the excess on to slots that can pass it to another vehicle.
    """
    site, slots = job.site, len(job.base)
    power = float(job.fleet.power.mean())
    fines = {name: np.full(slots, 0.1 * site.slot / power) for name in ("cap", "ramp")}
    step = np.inf if site.step is None else site.step

    def charge(name: str, excess: Array) -> Array:
        # A price counts only within a vehicle's power of its limit: further below, there is room to spare.
        n = excess.shape[1]
        near = np.maximum(excess + power, 0)
        priced = np.minimum(near, power) ** 2 / (2 * power) + np.maximum(excess, 0)
        return prices[name][:n] * priced + fines["cap" if name == "cap" else "ramp"][:n] * np.maximum(excess, 0)

    placement = Placement(
        job.fleet,
        job.base,
        site.slot,
        lambda load: charge("cap", load - site.cap),
        None if site.step is None else lambda change: charge("rise", change - step) + charge("fall", -change - step),
    )
    placement.reset(starts)
    fleet, rng = job.fleet, np.random.default_rng(0)
    movers = can_move = np.flatnonzero(fleet.latest > fleet.arrival)
    best, least, last_gain = starts, _excess(job, starts), 0
    for round_ in range(_ROUNDS):
        placement.settle(rng.permutation(movers).tolist(), sweeps=1 if round_ else 3)
        if (excess := _excess(job, placement.starts)) < least or not any(excess):
            best, least, last_gain = placement.starts.copy(), excess, round_
        if not any(least) or round_ - last_gain > _PATIENCE:
            break
        broken = {
            "cap": site.over_cap(placement.load) > 0,
            "ramp": np.append(False, site.over_step(placement.load) > 0),
        }
        for name, is_broken in broken.items():
            fines[name][is_broken] = np.minimum(_GROWTH * fines[name][is_broken], _FORBIDDEN)
        seen = np.concatenate([[0], np.cumsum(broken["cap"] | broken["ramp"])])
        is_near = seen[fleet.departure[can_move] + 1] > seen[fleet.arrival[can_move]]
        movers = can_move[is_near] if round_ % 4 else can_move
    return best


def hasten(job: Job, starts: Array) -> Array:
    """Cut the delay wherever one vehicle can start earlier without more excess over a limit."""
    site, step = job.site, job.site.step
    placement = Placement(
        job.fleet,
        job.base,
        site.slot,
        lambda load: _FORBIDDEN * _beyond(load - site.cap),
        None if step is None else lambda change: _FORBIDDEN / 100 * _beyond(np.abs(change) - step),
    )
    placement.reset(starts)
    order = np.argsort(job.fleet.arrival - starts, kind="stable")
    placement.settle(order[(job.fleet.latest > job.fleet.arrival)[order]].tolist(), sweeps=10)
    return placement.starts if _excess(job, placement.starts) <= _excess(job, starts) else starts


def _beyond(excess: Array) -> Array:
    """The excess, with a jump at zero so that no saving in delay can pay for a tiny one."""
    return np.where(excess > NOISE, excess + 1e-2, 0.0)


def _excess(job: Job, starts: Array) -> tuple[float, float]:
    """Over the cap, then over the ramp limit: compared in that order."""
    load = job.load(starts)
    return round(float(job.site.over_cap(load).sum()), 7), round(float(job.site.over_step(load).sum()), 7)
