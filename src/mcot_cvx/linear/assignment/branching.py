"""Branch and bound, on which every claim of optimality or infeasibility beyond the linear programme's rests.

It is breadth first: it fixes the count of one column after another, in all partial assignments (*states*) at once.
A state is pruned only by bound, if a Lagrangian bound exceeds the incumbent's cost, or by dominance, if another with
the same totals costs no more. The certificate judges the complete assignments that remain.
HiGHS is asked for multipliers alone, so a wrong answer of its own costs time and nothing else.
"""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from mcot_cvx.backends.highs import LinearProgram
from mcot_cvx.config import memory_budget
from mcot_cvx.linear.assignment.bounds import LagrangianBounds, States, rows_in_play
from mcot_cvx.linear.assignment.incumbent import Incumbent
from mcot_cvx.linear.assignment.integer import NO_TERMS, IntegerProgramme, kinds_of
from mcot_cvx.linear.assignment.pool import Pool, RowLimits
from mcot_cvx.model.data import Array

if TYPE_CHECKING:  # it loads CVXPY
    from mcot_cvx.linear.assignment.cuts import CuttingPlanes

# Work is counted in numbers computed, each of which takes a few nanoseconds.
_LAYER_WORK = 5e4
_PROGRAMME_WORK = 3e5  # of one linear programme
_LEAF_WORK = 1e5  # of one evaluation by the certificate
_CONVEX_WORK = 5  # times as much for each of those two, where they take cone programmes

_MOST_BYTES = 4e8  # at once, if the memory budget allows
_BYTES_A_NUMBER = 40  # with the copies that a layer makes
_TABLES = 4  # of columns × rows, in `LagrangianBounds`
_LEAST_LOSS = 0.1  # of the reach: smaller losses hardly matter to the order
_PRESOLVES = 3
_FEW_STATES = 300  # are cheaper to carry along than to ask a linear programme about
_FEW_LEAVES = 4
_GROWTH = 1.3  # of the number of states, after which linear programmes are tried again
_WORTHWHILE = 0.01  # of the states: multipliers that rule out fewer have failed
_FAILURES = 3  # in a row, after which no more are asked for
_FINEST_UNIT = 1e-9  # of the cost at stake, for the objective of a linear programme


def ordered_programme(
    pool: Pool, rows: RowLimits, paths: Array, free: Array, is_open: Array, reach: float
) -> IntegerProgramme:
    """First come the kinds that move most of what binds for the least loss, since fixing those raises the bound most.

    Without multipliers, or without a finite `reach`, the kinds that move the totals most come first.
    """
    kinds = kinds_of(pool, free)
    programme = IntegerProgramme.of(pool, paths, free, is_open, kinds)
    firsts = np.flatnonzero(np.diff(programme.place_kinds[programme.tails], prepend=-1))
    sizes = np.maximum.reduceat(abs(programme.terms) @ (1 / rows.units), firsts)
    worths = np.maximum.reduceat(abs(programme.terms) @ np.abs(rows.multipliers), firsts)
    losses = np.minimum.reduceat(np.where(pool.ranks < 0, np.inf, pool.losses)[programme.arcs], firsts)
    with np.errstate(over="ignore"):
        order = np.lexsort((-sizes, -worths / (losses + _LEAST_LOSS * reach)))
    return IntegerProgramme.of(pool, paths, free, is_open, np.argsort(order)[kinds])


class BranchAndBound:
    """Offers `best` every assignment of a programme that may be cheaper than its own, within a limit on work.

    The paths of the programme are those of `best`, if it has any.
    """

    def __init__(
        self,
        programme: IntegerProgramme,
        rows: RowLimits,
        cuts: "CuttingPlanes | None",
        best: Incumbent,
        work: float,
    ) -> None:
        self._programme = programme
        self._rows = rows
        self._cuts = cuts
        self._convex = None if cuts is None else cuts.bound
        self._best = best
        self._work = work
        self._numbers = min(_MOST_BYTES, memory_budget() / 2) / _BYTES_A_NUMBER
        self._weight = 1 if cuts is None else _CONVEX_WORK
        self._rng = np.random.default_rng(0)
        self._linear: LinearProgram | None = None
        self._unit = max(min(best.unit, best.usual_cost), _FINEST_UNIT * best.unit)

    def run(self) -> float:
        """What no assignment costs less than, unless it was offered. Infinite if no other exists."""
        rows = len(rows_in_play(self._programme, self._rows))
        if _TABLES * rows * len(self._programme.arcs) > min(self._numbers, self._work):
            return -np.inf
        self._presolve()
        if self._bounds.is_empty:
            return np.inf
        bound = self._branch(merges=True)
        if bound is None:
            bound = self._branch(merges=False)
        assert bound is not None
        return min(self._best.least_cost + bound, self._best.cost - self._margin)

    def _presolve(self) -> None:
        """Close the arcs that are ruled out from the start: a huge entry on one would blur the bounds of all."""
        for turns_left in reversed(range(_PRESOLVES)):
            programme = self._programme
            self._bounds = LagrangianBounds(programme, self._rows, self._convex)
            self._bounds.add(self._rows.multipliers, True)
            is_open = programme.pool.ranks < 0
            is_open[programme.paths] = True
            is_open[programme.arcs[~self._bounds.is_ruled_out(self._root, self._cutoff)]] = True
            if is_open[programme.arcs].all() or not turns_left:
                return
            self._programme = IntegerProgramme.of(
                programme.pool, programme.paths, programme.free, is_open, programme.kinds
            )

    @property
    def _root(self) -> States:
        return States(np.zeros(1), np.zeros((1, len(self._bounds.used))), self._supply_of(0))

    @property
    def _margin(self) -> float:
        """An assignment that gains less is not looked for."""
        return self._best.allowed_gap / 2 if self._best.cost < np.inf else 0.0

    @property
    def _cutoff(self) -> float:
        """The most that a state worth keeping can cost above the least cost."""
        best = self._best
        if best.cost == np.inf:
            return float(np.finfo(float).max)
        step = self._bounds.cost_spacing
        gain = self._margin
        if step:
            gain = max(gain, (gain // step + 1) * step - 2 * self._bounds.cost_remainder)
        return best.cost - best.least_cost - gain + 8 * float(np.spacing(max(abs(best.cost), abs(best.least_cost))))

    @property
    def _is_spent(self) -> bool:
        return self._work < 0 or self._best.seconds_left <= 0

    def _branch(self, merges: bool) -> float | None:
        """The bound above the least cost; or None if a state that stood for others was refused by a rounding."""
        programme = self._programme
        bounds = self._bounds
        states = self._root.take(bounds.at(self._root, 0) <= self._cutoff)
        history: list[tuple[Array, Array]] = []  # per column, each state's parent and count
        is_last = np.diff(programme.tails, append=-1) != 0
        stored = 0
        asked_at = _FEW_STATES
        for column in range(len(programme.arcs)):
            if not len(states.costs):
                return np.inf
            fewest = most = states.waiting[:, 0]
            if not is_last[column]:
                fewest, most = bounds.counts(states, column, self._cutoff)
            children = np.maximum(most - fewest + 1, 0)
            width = len(bounds) + len(bounds.used) + states.waiting.shape[1]
            self._work -= _LAYER_WORK + width * children.sum()
            if self._is_spent or stored + width * children.sum() > self._numbers:
                return float(bounds.at(states, column).min())

            parents = np.repeat(np.arange(len(children)), children)
            counts = np.arange(len(parents)) - np.repeat(np.cumsum(children) - children - fewest, children)
            states = self._moved(states.take(parents), column, counts, is_last[column])
            kept = np.arange(len(parents))
            if is_last[column] and column + 1 < len(programme.arcs):
                if merges:
                    kept = self._undominated(states, column)
                if len(kept) > asked_at:
                    kept = kept[self._pruned_by_relaxations(states.take(kept), column + 1)]
                    asked_at = max(_FEW_STATES, int(_GROWTH * len(kept)))
                states = states.take(kept)
            history.append((parents[kept].astype(np.int32), counts[kept].astype(np.int32)))
            stored += len(kept) * 8 // _BYTES_A_NUMBER
        return self._offer_leaves(states, history, merges)

    def _supply_of(self, kind: int) -> Array:
        return self._programme.supply[self._programme.place_kinds == kind][None]

    def _moved(self, states: States, column: int, counts: Array, is_last: bool) -> States:
        """These copies of states, once so many rows of each have taken a column."""
        programme = self._programme
        place = programme.tails[column]
        costs, totals, waiting = states
        costs += counts * programme.costs[column]
        changed = np.flatnonzero(self._bounds.terms[column])
        totals[:, changed] += counts[:, None] * self._bounds.terms[column, changed]
        waiting[:, 0] -= counts
        if programme.heads[column] >= 0:
            waiting[:, programme.heads[column] - place] += counts
        if is_last:
            waiting = waiting[:, 1:]
        if not waiting.shape[1]:
            waiting = np.repeat(self._supply_of(programme.place_kinds[place] + 1), len(costs), axis=0)
        return States(costs, totals, waiting)

    def _undominated(self, states: States, column: int) -> Array:
        """The numbers of the cheapest among states that agree in all that can still matter, after this column."""
        bounds = self._bounds
        totals = np.divide(states.totals, bounds.spacing, out=states.totals.copy(), where=bounds.spacing > 0)
        np.rint(totals, out=totals, where=bounds.spacing > 0)
        kind, following = self._programme.place_kinds[self._programme.tails[column : column + 2]]
        if following != kind:
            totals[bounds.is_idle(states, kind)] = np.inf
        keys = np.hstack([totals + 0.0, states.waiting]).view(np.uint64)  # adding zero turns -0.0 into 0.0
        hashes = (keys ^ (keys >> np.uint64(32))) @ self._rng.integers(2**63, size=keys.shape[1], dtype=np.uint64)
        order = np.lexsort((states.costs, hashes))
        is_new = np.ones(len(order), dtype=bool)
        is_new[1:] = (keys[order[1:]] != keys[order[:-1]]).any(axis=1)
        return order[is_new]

    def _pruned_by_relaxations(self, states: States, column: int) -> Array:
        """The numbers of the states that are left by the multipliers of the linear programmes of a few of them."""
        bounds = self._bounds
        kept = np.arange(len(states.costs))
        failures = 0
        while failures < _FAILURES and len(kept) > _FEW_STATES // 2 and not self._is_spent:
            known = len(bounds)
            self._solve_relaxation(states.take(self._rng.integers(len(kept), size=1)), column)
            is_kept = bounds.at(states, column, slice(known, None)) <= self._cutoff
            self._work -= states.totals.size
            failures = failures + 1 if is_kept.mean() > 1 - _WORTHWHILE else 0
            bounds.forget(known if is_kept.all() else None)
            kept = kept[is_kept]
            states = states.take(is_kept)
        return kept

    def _solve_relaxation(self, state: States, column: int) -> None:
        """Give the bounds whatever multipliers HiGHS has for the rest of one state, where rows may be split."""
        programme = self._programme
        bounds = self._bounds
        self._work -= _PROGRAMME_WORK * self._weight
        lower = self._rows.lower.copy()
        upper = self._rows.upper.copy()
        lower[bounds.used] = bounds.lower + programme.fixed_totals[bounds.used]
        upper[bounds.used] = bounds.upper + programme.fixed_totals[bounds.used]
        rows = replace(self._rows, lower=np.minimum(lower, upper), upper=upper)
        outer = NO_TERMS if self._cuts is None else self._cuts.outer
        if self._linear is None:
            self._linear = programme.for_highs(rows, outer, self._unit, False, presolve="off")

        totals = programme.fixed_totals.copy()
        totals[bounds.used] += state.totals[0]
        supply = np.zeros_like(programme.supply)
        if column < len(programme.arcs):
            place = programme.tails[column]
            supply[place:] = programme.supply[place:]
            supply[place : place + state.waiting.shape[1]] = state.waiting[0]
        self._linear.set_bounds(*programme.bounds(rows, outer, totals, supply, programme.most))
        result = self._linear.solve(self._best.seconds_left, max_iter=10 * (len(supply) + len(totals)) + 100)
        if result.status != "infeasible":
            if result.multipliers is not None:
                bounds.add(result.multipliers[: len(totals)] * self._unit / rows.units, True)
        elif (ray := self._linear.ray()) is not None:
            bounds.add(ray[: len(totals)] / rows.units, False)

    def _offer_leaves(self, leaves: States, history: list[tuple[Array, Array]], merges: bool) -> float | None:
        """Offer the complete assignments, from the lowest bound up, while they may be better."""
        best = self._best
        bounds = self._bounds
        end = len(self._programme.arcs)
        lowest = bounds.at_end(leaves)
        undecided = np.inf  # the least bound of those that the certificate could neither admit nor refute
        while lowest.min(initial=np.inf) <= self._cutoff:
            self._work -= _LEAF_WORK * self._weight + len(lowest)
            if self._is_spent:
                return min(undecided, lowest.min())
            leaf = int(lowest.argmin())
            paths = self._paths(leaf, history)
            if not best.offer(paths):
                assert best.latest is not None
                if merges and (self._cuts is None or bounds.is_near_a_limit(self._programme.pool.totals(paths))):
                    return None
                if not best.latest.is_refuted:
                    undecided = min(undecided, lowest[leaf])
            lowest[leaf] = np.inf
            if self._cuts is not None and np.count_nonzero(lowest <= self._cutoff) > _FEW_LEAVES:
                self._cuts.add(self._programme.pool.totals(paths))
                self._linear = None
                known = len(bounds)
                self._solve_relaxation(leaves.take(np.array([leaf])), end)
                lowest = np.maximum(lowest, bounds.at(leaves, end, slice(known, None)))
        return undecided

    def _paths(self, leaf: int, history: list[tuple[Array, Array]]) -> Array:
        counts = np.zeros(len(history), dtype=int)
        for column in reversed(range(len(history))):
            parents, own = history[column]
            counts[column] = own[leaf]
            leaf = parents[leaf]
        paths = self._programme.paths_of(counts)
        assert paths is not None
        return paths
