"""From a programme to setpoints, also where a vehicle draws either nothing or at least some power.

A cell whose mean power is below the least draws the least for part of its interval. It then takes that much room, so
where room is scarce, such cells are switched on or off for good and the programme is solved again around them.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from mcot_cvx.ev.checks import Array
from mcot_cvx.ev.flexible.programme import NEGLIGIBLE, Programme, cheapest
from mcot_cvx.ev.flexible.stays import Setpoints, Stays, seconds_down
from mcot_cvx.ev.flexible.supply import Supply

_OFF = -1
_FREE = 0
_ON = 1
_RISES = np.append(0, 2.0 ** np.arange(-1, 12))  # of the peak, in least powers
_DECIMALS = 4  # of a kWh, to which two schedules deliver the same
_TIGHT = 0.8  # of its stay: a vehicle that must charge for more can hardly pause


class Effort(NamedTuple):
    """How often the search begins afresh, and how often it solves again in each try."""

    tries: int
    rounds: int


def setpoints(
    programme: Programme, stays: Stays, supply: Supply, peak: float, effort: Effort, until: float = np.inf
) -> Setpoints:
    """The powers of the vehicles in `stays`, which are the programme's first, in the intervals before `until`.

    The site's load stays under `peak`, unless the least power makes a higher one worth its price.
    """
    cells = programme.cells
    least = supply.min_power
    is_own = (cells.vehicle < len(stays)) & (programme.edges[cells.interval] < until)
    chosen = programme.under(peak)
    relaxed = cheapest(chosen)
    shares = relaxed
    best = (np.inf, np.inf)
    kwh = cells.kwh * (cells.vehicle < len(stays))
    for rise in least * _RISES if least else ():
        # The programme's own optimum bounds what any higher peak can gain.
        if best <= (0, supply.peak_price * rise):
            break
        limited = programme.under(peak + rise)
        found = _searched(limited, relaxed, is_own, least, effort)
        lost = max(round((relaxed - found) @ kwh, _DECIMALS), 0)
        extra = (found - relaxed) @ (kwh * programme.price[cells.interval]) + supply.peak_price * rise
        if (lost, extra) < best:
            best = (lost, extra)
            shares = found
            chosen = limited
        if np.array_equal(limited.room, programme.room):
            break
    used = np.flatnonzero(is_own & (shares > 0))
    cells = cells[used]
    kw = shares[used] * cells.kw
    start = np.maximum(programme.edges[cells.interval], stays.arrival[cells.vehicle])
    end = np.minimum(programme.edges[cells.interval + 1], stays.departure[cells.vehicle])
    means = Setpoints(cells.vehicle, start, end, kw)
    return _in_bursts(means, least, cells.kw, cells.interval, chosen.room) if least else means


def _searched(programme: Programme, relaxed: Array, is_own: Array, least: float, effort: Effort) -> Array:
    """The best of a few tries. Each protects the vehicles that can hardly pause, and those left short before."""
    cells = programme.cells
    wanted = programme.delivered(relaxed)
    is_protected = wanted > _TIGHT * programme.delivered(np.ones(len(cells)))
    tries = []
    for _ in range(effort.tries):
        tries.append(_switched(programme, relaxed, is_own, is_protected[cells.vehicle], least, effort.rounds))
        is_short = (wanted - programme.delivered(tries[-1])).round(_DECIMALS) > 0
        if not is_short.any() or np.array_equal(is_short, is_protected):
            break
        # If all who are short were protected, it is the other protected ones that are in their way.
        is_protected = is_short | (is_protected & (is_short & ~is_protected).any())
    return max(tries, key=lambda shares: shares[is_own] @ cells.kwh[is_own])


def _switched(
    programme: Programme, shares: Array, is_own: Array, is_protected: Array, least: float, rounds: int
) -> Array:
    """Shares near these, such that every interval has room for the least power of each vehicle that draws in it."""
    cells = programme.cells
    state = np.full(len(shares), _FREE)
    room = programme.room[cells.interval]
    places = np.floor(room / least + NEGLIGIBLE)  # how many can be on at once
    state[is_own & (places == 0)] = _OFF
    for number in range(rounds):
        kw = shares * cells.kw
        is_drawing = is_own & (kw > 0)
        taken = np.where(is_drawing, np.maximum(kw, least), kw)
        is_crowded = is_own & (np.bincount(cells.interval, taken)[cells.interval] > room + NEGLIGIBLE)
        is_idle = (state == _ON) & ~is_drawing
        if not (is_crowded.any() or is_idle.any()):
            break
        # Places go to the protected first, who keep their power. The others can be throttled to the least.
        order = np.lexsort((-kw, ~is_protected, ~is_drawing, cells.interval))
        kept = np.where(is_protected, taken, least) * is_drawing
        fits = _running(order, cells.interval, kept) <= room + NEGLIGIBLE
        has_place = is_drawing & (fits | is_protected) & (_running(order, cells.interval, is_drawing) <= places)
        state[is_idle] = _OFF
        state[is_crowded & has_place & (kw < least)] = _ON
        # Where too many want to draw, the next in line would only take the place of one that is switched off.
        is_closed = is_own & np.isin(cells.interval, cells.interval[is_crowded & is_drawing & ~has_place])
        is_closed = is_own if number == rounds - 1 else is_closed & (is_drawing | ~is_protected)
        state[is_closed] = np.where(has_place, _ON, _OFF)[is_closed]
        shares = _solved(programme, state, least)
    return shares


def _solved(programme: Programme, state: Array, least: float) -> Array:
    """A cell that is on has the least power set aside for it, and competes only for the rest."""
    cells = programme.cells
    is_on = state == _ON
    part = np.where(is_on, np.minimum(least / cells.kw, 1), 0.0)
    has_rest = (state != _OFF) & (part < 1)
    aside = replace(cells.scaled(part), kw=np.zeros(len(cells)))[is_on]
    rest = cells.scaled(1 - part)[has_rest]
    found = cheapest(replace(programme, cells=aside + rest, room=np.maximum(programme.room - programme.load(part), 0)))
    shares = np.zeros(len(cells))
    shares[is_on] = part[is_on] * found[: len(aside)]
    shares[has_rest] += (1 - part[has_rest]) * found[len(aside) :]
    return shares


def _running(order: Array, group: Array, values: Array) -> Array:
    """Cumulative sums within each group, taken in this order."""
    return pd.Series(values[order], order).groupby(group[order]).cumsum().sort_index().to_numpy()


def _in_bursts(means: Setpoints, least: float, most: Array, interval: Array, room: Array) -> Setpoints:
    """A burst ends on a whole second. A little more power makes up for the fraction, where there is room for it."""
    energy = means.kw * (means.end - means.start)
    kw = np.maximum(means.kw, least)
    end = np.minimum(seconds_down(means.start + energy / kw), means.end)
    exact = np.clip(np.divide(energy, end - means.start, out=kw.copy(), where=end > means.start), kw, most)
    fits = (np.bincount(interval, exact, len(room)) <= room)[interval]
    return Setpoints(means.vehicle, means.start, end, np.where(fits, exact, kw)).between(0, np.inf)
