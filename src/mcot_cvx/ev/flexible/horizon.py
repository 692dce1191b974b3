"""One look ahead: the powers of the vehicles that are here, with room kept for those that are expected."""

from dataclasses import replace

import numpy as np

from mcot_cvx.ev.checks import Array
from mcot_cvx.ev.flexible.powers import Effort, setpoints
from mcot_cvx.ev.flexible.programme import NEGLIGIBLE, Cells, Programme, best_peak
from mcot_cvx.ev.flexible.stays import Setpoints, Stays, seconds_up
from mcot_cvx.ev.flexible.supply import Supply
from mcot_cvx.ev.forecast import Forecast

LOOK_AHEAD = 24.0  # hours
# Vehicles are pooled if they arrive in the same spell of hours and their laxity is between the same two of these.
_SPELL = 3.0
_LAXITIES = (0.5, 2.0, 6.0)
# Room is kept for this many standard deviations more arrivals than are likely. More gives up savings for no energy.
_CAUTION = 1.5
_PRIOR = 5.0  # arrivals: until about this many have come, the forecast counts for more than they do


class Expected:
    def __init__(self, forecast: Forecast | None) -> None:
        self._stays = Stays.of((), (), (), ())
        self._weights = np.zeros(0)
        if forecast is not None:
            table = forecast.sessions
            self._stays = Stays.of(table["arrival"], table["departure"], forecast.energy, table["power"])
            self._weights = forecast.weights

    def last_departure(self, now: float) -> float:
        return float(min(self._stays.departure[self._is_due(now)].max(initial=now), now + LOOK_AHEAD))

    def scales(self, now: float, arrivals: Array) -> tuple[float, float]:
        """By what to multiply the forecast: for the likely arrivals, and for as many as room is kept for."""
        recent = self._weights[(self._stays.arrival <= now) & (self._stays.arrival > now - LOOK_AHEAD)].sum()
        likely = float(((arrivals > now - LOOK_AHEAD).sum() + _PRIOR) / (recent + _PRIOR))
        due = likely * self._weights[self._is_due(now)].sum()
        return likely, likely * (1 + _CAUTION / np.sqrt(max(due, 1.0)))

    def added_to(self, programme: Programme, scale: float, after: float) -> Programme:
        """Each pool has the energy of its vehicles and, in each interval, their mean power.

        They take no room before `after`: if one does come by then, the plan is made again.
        """
        edges = programme.edges
        known = len(programme.energy)
        is_due = self._is_due(edges[0]) & (self._stays.arrival < edges[-1])
        stays = self._stays[is_due]
        weights = scale * self._weights[is_due]
        kind = stays.arrival // _SPELL * (len(_LAXITIES) + 1) + np.searchsorted(_LAXITIES, stays.laxity)
        kinds, pool = np.unique(kind, return_inverse=True)
        each = Cells.of(stays, edges)
        intervals = len(edges) - 1
        each = each[edges[each.interval] >= after]
        places = pool[each.vehicle] * intervals + each.interval
        kwh = np.bincount(places, weights[each.vehicle] * each.kwh)
        used = np.flatnonzero(kwh > NEGLIGIBLE)
        vehicle, interval = np.divmod(used, intervals)
        pools = Cells(known + vehicle, interval, kwh[used] / np.diff(edges)[interval], kwh[used], np.zeros(len(used)))
        # One that stays beyond the last interval needs only its share of the energy before then.
        inside = np.minimum((edges[-1] - stays.arrival) / np.maximum(stays.departure - stays.arrival, NEGLIGIBLE), 1)
        return replace(
            programme,
            cells=programme.cells + pools,
            energy=np.append(programme.energy, np.bincount(pool, weights * inside * stays.deliverable, len(kinds))),
            is_present=np.append(programme.is_present, np.zeros(len(kinds), bool)),
        )

    def _is_due(self, now: float) -> Array:
        return (self._stays.arrival > now) & (self._stays.arrival < now + LOOK_AHEAD) & (self._weights > 0)


MOST_CELLS = 8000  # beyond this, intervals are merged, so that a step stays quick at any size
_FEWEST_INTERVALS = 12
_MOST_INTERVALS = 200
_EFFORT = Effort(tries=2, rounds=8)
_HASTE = Effort(tries=1, rounds=3)  # where intervals are merged
_BRIEF = 1 / 12  # hours
_HOLD = 1.0  # hours for which a plan is followed, unless something happens


def look_ahead(
    stays: Stays, slot_end: float, supply: Supply, expected: Expected, arrivals: Array, paid: float
) -> tuple[Setpoints, float]:
    """Setpoints for vehicles whose `arrival` is now and whose `energy` is what they lack, and until when they hold.

    `arrivals` are the times of all so far, and `paid` is the site's peak so far.
    """
    now = float(stays.arrival[0])
    last = float(stays.departure.max())
    end = supply.known_until(now, max(last, expected.last_departure(now)))
    hold = max(round(_HOLD / supply.slot), 1)
    slot_end = min(slot_end, end)
    until = float(supply.slot_edges(now, end, hold).min(initial=end))
    # An arrival can cut an interval short, so the first ones are brief, and end where a vehicle could be full.
    soon = seconds_up([*np.arange(np.ceil(now / _BRIEF), until / _BRIEF) * _BRIEF, *(now + stays.need)])
    later = np.arange(np.ceil(until), min(end, now + LOOK_AHEAD))
    events = (stays.departure, supply.changes(now, end), soon[(soon > now) & (soon < until)], later)
    edges = np.unique(np.concatenate([[now, slot_end, until, end], *events]))
    is_large = np.searchsorted(edges, stays.departure).sum() > MOST_CELLS or len(edges) > _MOST_INTERVALS
    if is_large:
        edges = _thinned(edges, stays, slot_end, supply)
        until = slot_end
    programme = Programme.of(stays, edges, supply)
    until = max(float(edges[:-1][programme.price != programme.price[0]].min(initial=until)), slot_end)
    likely, cautious = expected.scales(now, arrivals)
    peak = np.inf
    if supply.peak_price:
        peak = best_peak(expected.added_to(programme, likely, now), supply.peak_price, paid)
    cells = replace(programme.cells, preferred=_least_lax_first(programme.under(peak), stays, until))
    programme = expected.added_to(replace(programme, cells=cells), cautious, until)
    if is_large:
        return setpoints(programme, stays, supply, peak, _HASTE, until), until
    return setpoints(programme, stays, supply, peak, _EFFORT), until


def _least_lax_first(programme: Programme, stays: Stays, until: float) -> Array:
    """Shares before `until` that fill each interval's room so as to raise the least laxity as far as it goes.

    Of schedules that are equally good for the vehicles in view, this leaves the most choice when others come.
    Hours that cost more than the present one do not count as laxity.
    """
    cells = programme.cells
    lacking = stays.deliverable
    shares = np.zeros(len(cells))
    is_costlier = programme.price[cells.interval] > programme.price[0]
    costly_hours = np.bincount(cells.vehicle, is_costlier * cells.kwh / cells.kw, len(stays))
    for interval in np.flatnonzero(programme.edges[:-1] < until):
        here = np.flatnonzero(cells.interval == interval)
        own = cells[here]
        if not own:
            break
        hours = own.kwh / own.kw
        need = lacking[own.vehicle] / own.kw
        # Each vehicle charges for as long as puts its latest start off to a common time, if it can.
        latest = np.maximum(stays.departure[own.vehicle] - need, programme.edges[interval])
        most = np.minimum(hours, need)
        latest = latest - costly_hours[own.vehicle]
        knots = np.concatenate([latest, latest + most])
        order = np.argsort(knots)
        slopes = np.maximum(np.cumsum(np.concatenate([own.kw / hours, -own.kw / hours])[order])[:-1], 0)
        common = np.interp(
            programme.room[interval], np.append(0, np.cumsum(slopes * np.diff(knots[order]))), knots[order]
        )
        shares[here] = np.clip(common - latest, 0, most) / hours
        lacking[own.vehicle] = np.maximum(lacking[own.vehicle] - shares[here] * own.kwh, 0)
    return shares.round(9)


def _thinned(edges: Array, stays: Stays, slot_end: float, supply: Supply) -> Array:
    """Fewer edges, further apart the later they are. Of those that are close, the sharpest change is kept."""
    before = supply.at(edges[:-2])
    after = supply.at(edges[1:-1])
    change = sum(
        np.abs(new - old) / (np.ptp(np.append(old, new)) or 1)
        for old, new in ((before.price, after.price), (before.room, after.room))
    )
    distance = np.log1p((edges[1:-1] - edges[0]) / supply.slot) / np.log1p((edges[-1] - edges[0]) / supply.slot)
    count = _MOST_INTERVALS
    while True:
        spell = (count * distance).astype(int)
        order = np.lexsort((-change, spell))
        kept = np.union1d(
            edges[1:-1][order[np.unique(spell[order], return_index=True)[1]]], [*edges[[0, -1]], slot_end]
        )
        if count <= _FEWEST_INTERVALS or np.searchsorted(kept, stays.departure).sum() <= MOST_CELLS:
            return kept
        count = 3 * count // 4
