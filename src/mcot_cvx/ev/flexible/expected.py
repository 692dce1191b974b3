"""The vehicles that are still to come, as a few more rows of the programme."""

from dataclasses import replace

import numpy as np

from mcot_cvx.ev.checks import Array
from mcot_cvx.ev.flexible.programme import NEGLIGIBLE, Cells, Programme
from mcot_cvx.ev.flexible.stays import Stays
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
        self._stays, self._weights = Stays.of((), (), (), ()), np.zeros(0)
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
        edges, known = programme.edges, len(programme.energy)
        is_due = self._is_due(edges[0]) & (self._stays.arrival < edges[-1])
        stays, weights = self._stays[is_due], scale * self._weights[is_due]
        kind = stays.arrival // _SPELL * (len(_LAXITIES) + 1) + np.searchsorted(_LAXITIES, stays.laxity)
        kinds, pool = np.unique(kind, return_inverse=True)
        each, intervals = Cells.of(stays, edges), len(edges) - 1
        each = each[edges[each.interval] >= after]
        places = pool[each.vehicle] * intervals + each.interval
        kwh = np.bincount(places, weights[each.vehicle] * each.kwh)
        vehicle, interval = np.divmod(used := np.flatnonzero(kwh > NEGLIGIBLE), intervals)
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
