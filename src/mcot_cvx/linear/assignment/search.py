"""The search for paths in the pool. Its work is limited by counts, so that a seed always gives the same answer.

Each round anneals, lets HiGHS recombine the arcs that annealing ended on, and takes all arcs that a better
assignment could use if those are few. There HiGHS proposes the optimum, and branch and bound proves or betters it.
"""

from collections.abc import Mapping
from dataclasses import replace
from itertools import count
from typing import TYPE_CHECKING

import numpy as np

from mcot_cvx.linear.assignment.annealing import SCHEDULES, SeparableModel, anneal
from mcot_cvx.linear.assignment.branching import BranchAndBound, ordered_programme
from mcot_cvx.linear.assignment.incumbent import Incumbent
from mcot_cvx.linear.assignment.integer import TOLERANCE, IntegerProgramme, kinds_of
from mcot_cvx.linear.assignment.pool import Pool, RowLimits
from mcot_cvx.model.data import Array

if TYPE_CHECKING:  # it loads CVXPY
    from mcot_cvx.linear.assignment.cuts import CuttingPlanes

# At the first effort. Each round doubles it.
_ARCS = 600  # that annealing moves among. More cool too slowly to gain
_ARCS_A_LIMIT = 8  # and as many more for each limit that binds
_MOVES_AN_ARC = 1000
_MOST_MOVES = 3_000_000
_SMALL = 400  # columns of a programme that HiGHS usually finishes sooner than annealing would
_CORE = 250  # columns in which HiGHS recombines
_CORE_A_LIMIT = 3  # and as many more for each limit that binds
_WHOLE = 600  # columns of a programme that is worth a try at a proof
_CORE_WORK = 3e5  # nodes × entries of a programme
_WHOLE_WORK = 1e7
_DIVISIBILITY = 20_000  # columns among which a proof by divisibility alone is looked for
_DIVISIBILITY_WORK = 1e5
_PROOF_WORK = 40  # of branch and bound, for each unit of HiGHS's work on the same programme

_MOSTLY = 0.4  # of the arcs: where so many tie, the linear programme does not say which ones matter
_ANY_SIZE = 2**62
_WIDER = 3  # times the arcs, or the columns, where the limits are hard to meet
_ROUNDS_TO_FIND = 2  # a first assignment, whatever the gap that is asked for
_MOST_EFFORT = 64  # later rounds differ only in their draws
_RESOLUTION = 1e-7  # of the distance to the bound: HiGHS does not tell apart costs that differ by less
_RESCALE = 1e-2  # a programme that shrinks the distance to the bound by this much is solved again in the new unit
_WHOLE_SOLVES = 100  # of a whole programme, as the cuts or the unit change
_CORE_SOLVES = 3
_RETRY = 1.3  # times the work a column: a proof that failed is not tried again with less
_MOST_RUNS = 8  # of annealing in a round, if they end outside a convex set


class Search:
    """Offers what it finds, and what it proves, to `best`."""

    def __init__(
        self,
        pool: Pool,
        rows: RowLimits,
        cuts: "CuttingPlanes | None",
        best: Incumbent,
        rng: np.random.Generator,
    ) -> None:
        self._pool = pool
        self._declared_rows = rows  # which proofs are about
        self._rows = rows  # with the limits moved in that HiGHS has passed
        self._cuts = cuts
        self._best = best
        self._rng = rng
        self._last = pool.rounded()
        self._binding = int(np.count_nonzero(rows.multipliers))
        # A move of one row breaks an equality, or overfills a choice. So do most pairs of moves, but for trades.
        self._ties = int(np.count_nonzero((pool.losses <= _RESOLUTION * best.small_cost) & (pool.ranks >= 0)))
        is_pinned = (rows.lower > -np.inf) & (rows.prices == np.inf)
        self._trades = pool.steps == 1 and (bool(is_pinned.any()) or self._ties > _MOSTLY * len(pool.heads))
        self._most_tried = 0.0  # work a column, on a whole programme
        self._unproved = (np.nan, 0.0)  # the incumbent's cost, and the work, with which the last proof failed

    def run(self, rounds: int, is_patient: bool) -> None:
        """So many rounds or, if `is_patient`, more if the caller has time for them."""
        best = self._best
        best.offer(self._last)
        self._solve_whole(_SMALL, _WHOLE_WORK)
        for number in count():
            most = _ROUNDS_TO_FIND if best.paths is None else rounds
            if self._is_over or best.is_near or (number >= most and not (is_patient and best.is_worth_all_time)):
                return
            effort = min(2**number, _MOST_EFFORT)
            visits = self._anneal(effort)
            self._solve_core(visits, (_CORE + _CORE_A_LIMIT * self._binding) * np.sqrt(effort), _CORE_WORK * effort)
            self._solve_whole(_WHOLE * effort * (_WIDER if best.paths is None else 1), _WHOLE_WORK * effort)

    def conflict(self, members: Mapping[str, Array]) -> list[str]:
        """Of constraints that are proved not to hold together, drop each that the proof does not need.

        `members` marks each one's rows.
        """
        rows = self._declared_rows
        names = list(members)
        for name, is_member in members.items():
            others = [other for other in names if other != name]
            if not others:
                break
            fewer = rows.without(is_member)
            best = self._best.held_to(others)
            search = Search(self._pool, fewer, self._cuts, best, self._rng)
            best.offer(self._last)
            search._solve_whole(_ANY_SIZE, _WHOLE_WORK, has_cost=False)
            if best.is_impossible:
                rows = fewer
                names = others
        return names

    @property
    def _is_over(self) -> bool:
        return self._best.is_enough or not self._best.has_time

    @property
    def _paths(self) -> Array:
        return self._last if self._best.paths is None else self._best.paths

    def _anneal(self, effort: int) -> Array:
        """Run ever more insistent schedules, on ever more arcs, until one meets the limits."""
        pool = self._pool
        best = self._best
        cuts = self._cuts
        zeros = np.zeros(len(self._rows.lower))
        model = SeparableModel(zeros, zeros, zeros) if cuts is None else cuts.quadratic_model()
        first = _ARCS + _ARCS_A_LIMIT * self._binding
        last = len(SCHEDULES) - 1
        number = 0  # of the schedule
        if effort > 1 and best.paths is None:
            number = last

        def seconds_left() -> float:
            best.report()
            return best.seconds_left

        for _ in range(_MOST_RUNS):
            arcs = first * np.sqrt(effort) * (_WIDER if number else 1)
            if self._trades and (number or best.paths is None):
                arcs = max(arcs, self._ties if number < last else len(pool.heads))
            is_open = (pool.ranks < 0) | ((pool.ranks < arcs) & (pool.losses <= best.reach))
            # On a chain the rows of a group share their arcs, and each row needs moves of its own.
            shared = len(self._movable(is_open)[0]) * (pool.steps - 1) // 4
            size = max(min(int((is_open & (pool.ranks >= 0)).sum()), first), shared)
            moves = effort * min(_MOVES_AN_ARC * size, _MOST_MOVES)
            schedule = SCHEDULES[number]
            self._last, visits = anneal(
                pool, self._rows, model, self._paths, is_open, schedule, moves, self._trades, self._rng, seconds_left
            )
            if best.offer(self._last) or not best.has_time:
                break
            totals = pool.totals(self._last)
            if cuts is not None and not self._rows.is_broken(totals).any():
                model = cuts.retreated(model, totals)
            elif number < last:
                number += 1
            else:
                break
        return visits

    def _solve_core(self, visits: Array, columns: float, work: float) -> None:
        """Half the arcs are those that annealing left last, and half those of least loss."""
        pool = self._pool
        best = self._best
        if self._is_over or best.is_near:
            return
        visited = np.flatnonzero((visits > 0) & (pool.ranks >= 0))
        is_open = pool.ranks < columns / 4
        is_open[visited[np.lexsort((pool.ranks[visited], -visits[visited]))[: int(columns / 2)]]] = True
        is_open &= pool.losses <= best.reach
        free, size = self._movable(is_open)
        if size > _WIDER * columns:  # as on a chain whose rows all differ in weight
            free = np.sort(self._rng.permutation(free)[: int(np.ceil(len(free) * _WIDER * columns / size))])
        if len(free):
            self._propose(free, is_open, work, _CORE_SOLVES)

    def _solve_whole(self, columns: int, work: float, has_cost: bool = True) -> None:
        """If the arcs that a better assignment could use make so few columns, find the best among them and prove it."""
        best = self._best
        if self._is_over or best.reach > self._pool.radius:
            return
        is_open = self._pool.losses <= best.reach
        free, size = self._movable(is_open)
        if size > columns:
            if size <= _DIVISIBILITY and self._unproved[0] != best.cost:
                self._prove(_DIVISIBILITY_WORK)
                self._unproved = (best.cost, _DIVISIBILITY_WORK)
            return
        if size and work / size >= _RETRY * self._most_tried:
            self._most_tried = work / size
            self._propose(free, is_open, work, _WHOLE_SOLVES, has_cost)
        if not self._is_over and self._unproved != (best.cost, work):
            self._prove(work)
            self._unproved = (best.cost, work)

    def _prove(self, work: float) -> None:
        pool = self._pool
        best = self._best
        is_open = pool.losses <= best.reach
        free = self._movable(is_open)[0]
        if len(free):
            rows = self._declared_rows
            programme = ordered_programme(pool, rows, self._paths, free, self._completed(is_open), best.reach)
            best.prove(BranchAndBound(programme, rows, self._cuts, best, _PROOF_WORK * work).run())
        elif best.paths is not None or (best.latest is not None and best.latest.is_refuted):
            best.prove(best.cost)  # the one assignment that is left has been offered

    def _movable(self, is_open: Array) -> tuple[Array, int]:
        """The rows that these arcs, the best ones and their own give a choice, and the size of their programme."""
        pool = self._pool
        groups = self._pool.groups
        arcs = np.bincount(groups[pool.tails[self._completed(is_open)]], minlength=len(groups))
        has_choice = arcs > np.bincount(groups, minlength=len(groups))
        free = np.flatnonzero(has_choice[groups[pool.origins]] & (pool.weights > 0))
        firsts = free[np.unique(kinds_of(pool, free), return_index=True)[1]]
        return free, int(arcs[groups[pool.origins[firsts]]].sum())

    def _completed(self, is_open: Array) -> Array:
        is_open = is_open | (self._pool.ranks < 0)
        is_open[self._paths] = True
        return is_open

    def _propose(self, free: Array, is_open: Array, work: float, solves: int, has_cost: bool = True) -> None:
        """Offer what HiGHS finds on these arcs, again while that changes the cuts, the limits or the unit."""
        pool = self._pool
        best = self._best
        cuts = self._cuts
        seen = set()
        programme = IntegerProgramme.of(pool, self._paths, free, self._completed(is_open), kinds_of(pool, free))
        for _ in range(solves):
            unit = best.unit
            outer = None if cuts is None else cuts.outer
            gap = max(best.allowed_gap, _RESOLUTION * unit) if has_cost else 0.0
            found = replace(programme, paths=self._paths).solve(
                self._rows, outer, unit if has_cost else np.inf, gap, work, best.seconds_left, best.paths is not None
            )
            is_sound = found.paths is None or best.offer(found.paths)
            is_coarse = not _RESCALE * unit <= best.unit <= unit / _RESOLUTION  # it grows where a huge cost is needed
            if found.paths is None or not found.is_finished or self._is_over:
                return
            totals = pool.totals(found.paths)
            is_tightened = not is_sound and self._tighten(totals)
            if cuts is not None and totals.tobytes() not in seen:
                seen.add(totals.tobytes())
                cuts.add(totals)
            elif not (is_tightened or is_coarse):
                return

    def _tighten(self, totals: Array) -> bool:
        """Move in each limit that HiGHS passed within its tolerance, and say whether there was one."""
        rows = self._rows
        is_passed = rows.is_broken(totals) & (rows.lower == -np.inf)
        self._rows = replace(rows, upper=rows.upper - 10 * TOLERANCE * rows.units * is_passed)
        return bool(is_passed.any())
