"""The search for paths in the pool. Its work is limited by counts, so that a seed always gives the same answer."""

from dataclasses import replace
from itertools import count

import numpy as np

from mcot_cvx.assignment.incumbent import Incumbent
from mcot_cvx.assignment.integer import TOLERANCE, Programme, kinds_of
from mcot_cvx.assignment.pool import Pool
from mcot_cvx.assignment.rows import Rows
from mcot_cvx.model.data import Array

_COLUMNS = 1500  # of an integer programme at the first effort
_WORK = 2e7  # nodes × entries of an integer programme at the first effort
_MOST_NODES = 100_000
_RESOLUTION = 1e-6  # of the distance to the bound: costs that differ by less are not told apart
_MOST_CUTS = 40  # solves of one programme, each without the last answer, which the certificate saw otherwise


class Search:
    def __init__(self, pool: Pool, rows: Rows, best: Incumbent, rng: np.random.Generator) -> None:
        self._pool, self._rows, self._best, self._rng = pool, rows, best, rng
        self._start = pool.rounded()

    def run(self, rounds: int) -> None:
        best = self._best
        best.offer(self._start)
        for number in count():
            if best.is_enough or not best.has_time or (number >= rounds and not best.is_worth_all_time):
                return
            effort = 2**number
            self._solve_core(_COLUMNS * effort, _WORK * effort)

    def _solve_core(self, columns: int, work: float) -> None:
        pool, best = self._pool, self._best
        is_open = pool.losses <= best.reach
        free, size = self._movable(is_open)
        is_whole = size <= columns and best.reach <= pool.radius
        if size > columns:
            is_open &= pool.ranks < columns // 2
            free = self._movable(is_open)[0]
        self._solve(free, is_open, work, is_whole)

    @property
    def _paths(self) -> Array:
        return self._start if self._best.paths is None else self._best.paths

    def _movable(self, is_open: Array) -> tuple[Array, int]:
        """The rows that these arcs, the best ones and their own give a choice, and the size of their programme."""
        pool = self._pool
        is_open = self._completed(is_open)
        arcs, groups = np.bincount(pool.groups[pool.tails[is_open]], minlength=len(pool.groups)), pool.groups
        has_choice = arcs > np.bincount(groups, minlength=len(groups))
        free = np.flatnonzero(has_choice[groups[pool.origins]] & (pool.weights > 0))
        firsts = free[np.unique(kinds_of(pool, free), return_index=True)[1]]
        return free, int(arcs[groups[pool.origins[firsts]]].sum())

    def _completed(self, is_open: Array) -> Array:
        is_open = is_open | (self._pool.ranks < 0)
        is_open[self._paths] = True
        return is_open

    def _solve(self, free: Array, is_open: Array, work: float, is_whole: bool) -> None:
        """`is_whole` says that the programme holds every assignment that could be better, so its bound is proved."""
        pool, best = self._pool, self._best
        if not len(free):
            if is_whole:
                best.prove(best.cost)
            return
        programme = Programme.of(pool, self._paths, free, self._completed(is_open))
        entries = len(programme.arcs) + int(np.diff(pool.entries.indptr)[programme.arcs].sum())
        nodes = int(np.clip(work / entries, 1, _MOST_NODES))
        for _ in range(_MOST_CUTS):
            unit, has_start = best.unit, best.paths is not None
            gap = max(best.allowed_gap, _RESOLUTION * unit)
            programme = replace(programme, paths=self._paths)
            found = programme.solve(self._rows, None, unit, gap, nodes, best.seconds_left, has_start)
            is_sound = found.paths is None or best.offer(found.paths)
            if is_whole:
                best.prove(best.least_cost + found.lower_bound, _RESOLUTION * unit)
            if is_sound or found.paths is None or not self._tighten(found.paths):
                return

    def _tighten(self, paths: Array) -> bool:
        """Move in each limit that HiGHS passed within its tolerance, and say whether there was one."""
        rows = self._rows
        is_passed = (rows.misses(self._pool.totals(paths)) > 0) & (rows.prices == np.inf) & (rows.lower == -np.inf)
        self._rows = replace(rows, upper=rows.upper - 10 * TOLERANCE * rows.grains * is_passed)
        return bool(is_passed.any())
