"""A day that is known in advance."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from mcot_cvx.ev.checks import Array
from mcot_cvx.ev.clock import clock_text
from mcot_cvx.ev.flexible.outcome import schedule_of, span_of, unnoticed
from mcot_cvx.ev.flexible.powers import Effort, setpoints
from mcot_cvx.ev.flexible.programme import NEGLIGIBLE, Programme, best_peak, least_rise
from mcot_cvx.ev.flexible.stays import Setpoints, Stays
from mcot_cvx.ev.flexible.supply import Supply
from mcot_cvx.ev.schedule import LimitsError, Schedule

_SLOTTED_HOURS = 48  # after the last arrival. Slots only serve to charge early, and a parked car need not add more
MOST_CELLS = 100_000  # a day. The simplex method's time grows much faster than the cells
_EFFORT = Effort(tries=5, rounds=12)
_RISES = 2.0 ** np.arange(-4, 12)  # in least powers: what is tried above the lowest cap of the linear programme


def plan_powers(
    labels: pd.DataFrame, stays: Stays, supply: Supply, soft: bool, tell: Callable[[str], None]
) -> Schedule:
    """Every arrival, departure and change of the supply bounds an interval, so the cap holds at every instant."""
    start, end = span_of(stays, supply)
    slots = supply.slot_edges(start, min(end, stays.arrival.max(initial=0) + _SLOTTED_HOURS))
    edges = np.unique(np.concatenate([[start, end], stays.arrival, stays.departure, slots, supply.changes(start, end)]))
    is_weak = (stays.power < supply.min_power) & (stays.deliverable > 0)
    if is_weak.any() and not soft:
        weakest = np.flatnonzero(is_weak)[stays.power[is_weak].argmin()]
        raise _error(
            f"At any cap, {is_weak.sum():,} of the vehicles cannot draw the least power of {supply.min_power:g} kW: "
            f"session {labels['session'].tolist()[weakest]!r} takes at most {stays.power[weakest]:g} kW.",
            None,
        )
    able = Stays(stays.arrival, stays.departure, stays.energy * ~is_weak, stays.power)
    tell("Planning")
    for grid in _grids(edges, able, supply):
        programme = Programme.of(able, grid, supply)
        peak = best_peak(programme, supply.peak_price) if supply.peak_price else np.inf
        found = setpoints(programme, able, supply, peak, _EFFORT)
        if soft or _fills(found, able, supply):
            break
    schedule = schedule_of(labels, stays, found, supply)
    if not soft and not (schedule.summary.within_limits and _fills(found, able, supply)):
        tell("Looking for the lowest feasible cap")
        raise _explain(programme, able, supply, found)
    return schedule


def _grids(edges: Array, stays: Stays, supply: Supply) -> list[Array]:
    """The edges to try in turn. A very large day first keeps only every few of its arrivals and departures."""
    cells = (np.searchsorted(edges, stays.departure) - np.searchsorted(edges, stays.arrival)).sum()
    # Days in a row touch only at their nights, so the time grows with their number and no faster.
    most = MOST_CELLS * max(math.ceil(stays.arrival.max(initial=0) / 24), 1)
    if cells <= most:
        return [edges]
    fixed = np.append(supply.changes(edges[0], edges[-1]), edges[-1])
    return [np.union1d(edges[:: math.ceil(cells / most)], fixed), edges]


def _fills(found: Setpoints, stays: Stays, supply: Supply) -> bool:
    return bool((stays.deliverable - found.energy(len(stays)) <= unnoticed(supply)).all())


def _explain(programme: Programme, stays: Stays, supply: Supply, found: Setpoints) -> LimitsError:
    site = supply.at(programme.edges[:-1])
    headroom = site.cap - site.base
    excess = -headroom
    rise = least_rise(programme, headroom)
    is_proved = rise > 0
    top = float(site.cap.max())
    bound = _rounded_up(top + rise)
    cap = bound
    for extra in supply.min_power * np.append(0, _RISES) if supply.min_power else ():
        cap = _rounded_up(bound + extra)
        raised = replace(programme, room=np.maximum(headroom + cap - top, 0))
        if _fills(setpoints(raised, stays, supply, np.inf, _EFFORT), stays, supply):
            break
    if excess.max() > NEGLIGIBLE:
        when = clock_text(programme.edges[excess.argmax()], supply.midnight)
        cause = f"The base load alone is {excess.max():,.4g} kW above the cap at {when}."
    else:
        short = (stays.deliverable - found.energy(len(stays))).sum()
        cause = "The energy does not fit under the cap" if is_proved else "No schedule with the least power was found"
        cause += f": {short:,.4g} kWh of {stays.deliverable.sum():,.1f} would be missing."
    remedy = (
        f"The lowest feasible cap is {cap:.10g} kW" if np.ptp(site.cap) == 0 else f"It must rise by {cap - top:.6g} kW"
    )
    if cap > bound:
        remedy += ", as far as the search could find"
    return _error(f"{cause} {remedy}.", cap)


def _rounded_up(kw: float) -> float:
    return math.ceil(100 * kw - NEGLIGIBLE) / 100


def _error(message: str, cap: float | None) -> LimitsError:
    error = LimitsError(message, frozenset({"cap"}))
    error.cap = cap
    error.ramp = None
    return error
