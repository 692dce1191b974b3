"""From a programme to setpoints, also where a vehicle draws either nothing or at least a least power.

A cell whose mean power is below the least draws the least for part of its interval. It then takes that much room, so
where room is scarce, such cells are switched on or off for good and the programme is solved again around them.
"""

from dataclasses import replace

import numpy as np

from mcot_cvx.ev.checks import Array
from mcot_cvx.ev.flexible.programme import NEGLIGIBLE, Programme, cheapest
from mcot_cvx.ev.flexible.stays import Setpoints, Stays, seconds_down

_OFF, _FREE, _ON = -1, 0, 1


def setpoints(
    programme: Programme, stays: Stays, least: float, peak: float, rounds: int, until: float = np.inf
) -> Setpoints:
    """The powers of the vehicles in `stays`, which are the programme's first, in the intervals before `until`.

    The site's load stays under `peak`, unless the least power would then cost energy.
    """
    cells = programme.cells
    is_own = (cells.vehicle < len(stays)) & (programme.edges[cells.interval] < until)
    shares = relaxed = cheapest(limited := programme.under(peak))
    rise = least
    while least:
        shares = _switched(limited, relaxed, is_own, least, rounds)
        lost = ((relaxed - shares) * cells.kwh)[cells.vehicle < len(stays)].sum()
        if lost <= NEGLIGIBLE * len(stays) or np.array_equal(limited.room, programme.room):
            break
        limited, rise = programme.under(peak + rise), 2 * rise
    used = np.flatnonzero(is_own & (shares > 0))
    cells, kw = cells[used], (shares * cells.kw)[used]
    start = np.maximum(programme.edges[cells.interval], stays.arrival[cells.vehicle])
    end = np.minimum(programme.edges[cells.interval + 1], stays.departure[cells.vehicle])
    found = Setpoints(cells.vehicle, start, end, kw)
    return _in_bursts(found, least, cells.kw, cells.interval, limited.room) if least else found


def _switched(programme: Programme, shares: Array, is_own: Array, least: float, rounds: int) -> Array:
    """Shares near these, such that every interval has room for the least power of each vehicle that draws in it."""
    cells, state = programme.cells, np.full(len(shares), _FREE)
    places = np.floor(programme.room / least + NEGLIGIBLE)[cells.interval]  # how many can be on at once
    state[is_own & (places == 0)] = _OFF
    for number in range(rounds):
        kw = shares * cells.kw
        is_drawing = is_own & (kw > 0)
        taken = np.bincount(cells.interval, np.where(is_drawing, np.maximum(kw, least), kw), len(programme.room))
        is_crowded = is_own & (taken > programme.room + NEGLIGIBLE)[cells.interval]
        is_idle = (state == _ON) & ~is_drawing
        if not (is_crowded.any() or is_idle.any()):
            break
        has_place = is_drawing & (_ranks(cells.interval, -kw * is_own) < places)
        state[is_idle] = _OFF
        state[is_crowded & has_place & (kw < least)] = _ON
        # Where too many want to draw, the next in line would only take the place of one that is switched off.
        is_closed = is_own & np.isin(cells.interval, cells.interval[is_drawing & ~has_place])
        if number == rounds - 1:
            is_closed = is_own
        state[is_closed] = np.where(has_place, _ON, _OFF)[is_closed]
        shares = _solved(programme, state, least)
    return shares


def _solved(programme: Programme, state: Array, least: float) -> Array:
    """A cell that is on has the least power set aside for it, and competes only for the rest."""
    cells, is_on = programme.cells, state == _ON
    part = np.where(is_on, np.minimum(least / cells.kw, 1), 0.0)
    has_rest = (state != _OFF) & (part < 1)
    aside = replace(cells.scaled(part), kw=np.zeros(len(cells)))[is_on]
    rest = cells.scaled(1 - part)[has_rest]
    found = cheapest(replace(programme, cells=aside + rest, room=np.maximum(programme.room - programme.load(part), 0)))
    shares = np.zeros(len(cells))
    shares[is_on] = part[is_on] * found[: len(aside)]
    shares[has_rest] += (1 - part[has_rest]) * found[len(aside) :]
    return shares


def _ranks(group: Array, key: Array) -> Array:
    order, ranks = np.lexsort((key, group)), np.empty(len(group), int)
    ranks[order] = np.arange(len(group)) - np.searchsorted(group[order], group[order])
    return ranks


def _in_bursts(means: Setpoints, least: float, most: Array, interval: Array, room: Array) -> Setpoints:
    """A burst ends on a whole second. A little more power makes up for the fraction, where there is room for it."""
    energy, kw = means.kw * (means.end - means.start), np.maximum(means.kw, least)
    end = np.minimum(seconds_down(means.start + energy / kw), means.end)
    exact = np.clip(np.divide(energy, end - means.start, out=kw.copy(), where=end > means.start), kw, most)
    fits = (np.bincount(interval, exact, len(room)) <= room)[interval]
    return Setpoints(means.vehicle, means.start, end, np.where(fits, exact, kw)).between(0, np.inf)
