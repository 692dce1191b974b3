"""Lagrangian bounds on what a partial assignment can become, valid for any multipliers and in spite of rounding.

For multipliers `y` of the right signs, an assignment with counts `x` that meets its limits has

    w · cost(x)  >=  (w c + A y) · x  -  max over the limits of y · totals  +  min of (w h(v) - y · v),

where `h` stands for the convex terms. The first part is least when each row takes its shortest path. With `w = 1` this
bounds the cost. With `w = 0` it is Farkas's lemma: a positive right side shows that there is no assignment. The largest
error that float64 can have made is taken off each bound, so that wrong multipliers can only make it weak.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mcot_cvx.certificate.feasibility import MeasuredBlock
from mcot_cvx.certificate.lagrangian import Lagrangian
from mcot_cvx.certificate.moments import ROUNDING
from mcot_cvx.linear.assignment.incumbent import Incumbent
from mcot_cvx.linear.assignment.integer import IntegerProgramme
from mcot_cvx.linear.assignment.pool import RowLimits
from mcot_cvx.lowering.rows import ScaledRows
from mcot_cvx.model.convex import with_domains
from mcot_cvx.model.data import Array
from mcot_cvx.model.labels import shape_of

_EPSILON = float(np.finfo(float).eps)
_ENTRY_ERROR = 8 * _EPSILON  # that lowering leaves in an entry, by centring, scaling and weighting it
_FINEST_STEP = 1e-12  # of the largest value: every number is a multiple of a finer one, to within rounding
_MOST_DIVISIONS = 20  # numbers with a common step show it within a few
_MOST_KEPT = 100  # sets of multipliers, besides those of single rows. The oldest go first


class States(NamedTuple):
    """Partial assignments, in which the columns before some column have their counts."""

    costs: Array
    totals: Array  # states × rows of the `LagrangianBounds`, from the free rows so far
    waiting: Array  # states × places, from the present one to the last of its kind: how many rows are there

    def take(self, which: Array) -> "States":
        return States(self.costs[which], self.totals[which], self.waiting[which])


class _BoundTable(NamedTuple):
    """The first axis of each field is that of the sets of multipliers."""

    has_cost: Array
    multipliers: Array
    through: Array  # per column, the length of the shortest path that begins with it
    onward: Array  # per place, the length of the shortest path from it
    later: Array  # per kind, all that does not depend on the state: later kinds, the limits, the error


@dataclass(frozen=True, eq=False)
class ConvexBound:
    """A proved `min of (w h(v) - y · v)`, by the certificate's own small minimisations."""

    lagrangian: Lagrangian
    rows: ScaledRows
    best: Incumbent

    def __call__(self, scaled: Array, has_penalties: bool) -> float:
        """`scaled` is `y`, on all the constraint rows, and `has_penalties` is `w`."""
        limits = self.rows.limits
        multipliers = by_name(self.rows, scaled)
        parts = self.lagrangian.convex_blocks if has_penalties else self._sets
        floor = 0.0
        for part in parts:
            floor += part.floor(multipliers, self.best.unit if has_penalties else 1.0, np.inf).lower
            for moment in part.moments:  # a moment is its row's total, in the user's units, less the row's bound
                own = multipliers[moment.entry.name].ravel()
                bounds = limits.bounds[limits.program.spans[moment.entry.name]]
                floor -= own @ (moment.values.ravel() + bounds) + ROUNDING * np.abs(own) @ moment.terms.ravel()
        counted = {moment.entry.name for part in parts for moment in part.moments}
        return -np.inf if any(own.any() for name, own in multipliers.items() if name not in counted) else floor

    @cached_property
    def _sets(self) -> list[MeasuredBlock]:
        """The convex sets, and the domains of the penalties."""
        statement = self.lagrangian.statement
        sets = tuple(entry for entry in with_domains(statement.declaration.requirements) if entry.kind == "convex")
        moments = {moment.entry.name: moment for moment in self.lagrangian.moments}
        return [MeasuredBlock(block, moments) for block in statement.restricted_to(sets).blocks]


def by_name(rows: ScaledRows, scaled: Array) -> Mapping[str, Array]:
    """Multipliers of the scaled rows as the certificate takes them: in the user's units and shapes."""
    program = rows.limits.program
    multipliers = rows.in_user_units(scaled)
    return {
        entry.name: multipliers[program.spans[entry.name]].reshape(-1, *shape_of(entry.indexes))
        for entry in program.declaration.requirements
    }


class LagrangianBounds:
    """A programme on the constraint rows that may matter, with the multipliers that it has been given.

    Attributes
    ----------
    used
        The numbers of those rows. All arrays here are over them alone.
    terms, lower, upper
        Columns × rows, and the limits on their sum. A hard limit is moved in to the nearest value that a sum can have.
    errors
        The most by which a sum of terms, less a limit, can differ from the declared one.
    spacing, cost_spacing
        What each row's terms, and the costs, are all multiples of, or 0.
    cost_remainder
        The most by which a sum of costs can differ from such a multiple.
    """

    def __init__(self, programme: IntegerProgramme, rows: RowLimits, convex: ConvexBound | None) -> None:
        self.programme = programme
        self._convex = convex
        self._rows = rows
        pool = programme.pool
        start = programme.fixed_totals
        self.used = used = rows_in_play(programme, rows)
        self.terms = programme.terms[:, used].toarray()
        self.prices = rows.prices[used]
        self._is_tied = rows.is_tied[used]
        self._start = start[used]

        # A sum of n terms is off by at most n roundings of the sum of their sizes.
        additions = min(len(programme.arcs), len(programme.free) * pool.steps)
        relative = _ENTRY_ERROR + _EPSILON * (additions + np.count_nonzero(self.terms, axis=1).max()) / 2
        limits = np.abs(np.nan_to_num([rows.lower, rows.upper], posinf=0.0, neginf=0.0)).max(axis=0)
        fixed_sizes = pool.constant_sizes + programme.fixed_flow @ abs(pool.entries)
        self._all_errors = 2 * relative * (_span(programme) + fixed_sizes + limits)
        self._all_errors += _EPSILON * len(pool.weights) * fixed_sizes
        self._all_errors += np.where(rows.prices < np.inf, rows.allowances, 0.0)
        self.errors = self._all_errors[used]
        self._fixed_cost = float(programme.fixed_flow @ pool.costs)
        self._relative = 2 * relative

        self.spacing, remainders = np.reshape([common_step(column) for column in self.terms.T], (-1, 2)).T
        self.errors += remainders * len(programme.free) * pool.steps
        self.lower = (rows.lower - start)[used]
        self.upper = (rows.upper - start)[used]
        at = np.flatnonzero((self.spacing > 0) & (self.prices == np.inf))
        step = self.spacing[at]
        error = self.errors[at]
        self.lower[at] = np.maximum(self.lower[at], np.ceil((self.lower[at] - error) / step) * step)
        self.upper[at] = np.minimum(self.upper[at], np.floor((self.upper[at] + error) / step) * step)
        self.cost_spacing = 0.0
        self.cost_remainder = 0.0
        if convex is None and (rows.prices == np.inf).all():  # prices and penalties can add any amount
            self.cost_spacing, remainder = common_step(programme.costs)
            self.cost_remainder = remainder * len(programme.free) * pool.steps

        self._firsts = np.searchsorted(programme.tails, np.arange(len(programme.supply) + 1))
        self._kind_starts = np.flatnonzero(np.diff(programme.place_kinds, prepend=-1))
        eye = np.eye(len(used))
        is_hard = self.prices == np.inf
        singles = np.vstack([eye[is_hard & (self.upper < np.inf)], -eye[is_hard & (self.lower > -np.inf)]])
        self._table = self._tabulated(singles, False)
        self.add(np.zeros(len(self._rows.lower)), True)
        self._permanent = len(self)
        self._least_later = self._later(self._shortest(self.terms.T)[1])
        self._most_later = -self._later(self._shortest(-self.terms.T)[1])

    def __len__(self) -> int:
        return len(self._table.has_cost)

    @property
    def is_empty(self) -> bool:
        """Whether no multiple of some row's terms lies between its limits."""
        return bool((self.lower - self.upper > 2 * self.errors).any())

    def add(self, multipliers: Array, has_cost: bool) -> None:
        """Take any multipliers, one for each of all the constraint rows. They are moved to where they are valid."""
        most = self.prices if has_cost else np.where(self.prices == np.inf, np.inf, 0.0)
        highest = np.where((self.upper < np.inf) | self._is_tied, most, 0.0)
        lowest = np.where((self.lower > -np.inf) | self._is_tied, -most, 0.0)
        valid = np.clip(np.nan_to_num(multipliers[self.used], posinf=0.0, neginf=0.0), lowest, highest)
        with np.errstate(all="ignore"):
            new = self._tabulated(valid[None], has_cost)
        if np.isfinite(new.through).all() and (new.later > -np.inf).all():
            self._table = _BoundTable(*map(np.concatenate, zip(self._table, new, strict=True)))

    def forget(self, first: int | None) -> None:
        """Drop the multipliers from this number on or, with None, the oldest if there are many."""
        surplus = np.arange(self._permanent, len(self) - _MOST_KEPT) if first is None else np.arange(first, len(self))
        if len(surplus):
            self._table = _BoundTable(*(np.delete(field, surplus, axis=0) for field in self._table))

    def at(self, states: States, column: int, which: slice = slice(None)) -> Array:
        """Per state, what none of its completions from this column on costs less than. Infinite if it has none."""
        table = _BoundTable(*(field[which] for field in self._table))
        values = self._values(table, states, column, column)
        return np.where(table.has_cost, values, np.where(values > 0, np.inf, -np.inf)).max(axis=1, initial=-np.inf)

    def is_ruled_out(self, root: States, cutoff: float) -> Array:
        """Per column, whether every assignment that takes it is ruled out."""
        table = self._table
        extra = table.through - table.onward[:, self.programme.tails]
        values = self._values(table, root, 0, 0).T + (1 - self._relative) * extra
        return (values > np.where(table.has_cost, cutoff, 0.0)[:, None]).any(axis=0)

    def counts(self, states: States, column: int, cutoff: float) -> tuple[Array, Array]:
        """Per state, the fewest and the most rows that can take a column, not the last of its place, below `cutoff`.

        Each bound is linear in that count. One with no slope was already applied.
        """
        through = self._table.through
        end = self._firsts[self.programme.tails[column] + 1]
        slopes = through[:, column] - through[:, column + 1 : end].min(axis=1)
        limits = np.where(self._table.has_cost, cutoff, 0.0)
        matters = (slopes != 0) & (limits < np.inf)
        table = _BoundTable(*(field[matters] for field in self._table))
        slopes = slopes[matters]
        with np.errstate(over="ignore"):
            edges = (limits[matters] - self._values(table, states, column, column + 1)) / slopes
        waiting = states.waiting[:, 0]
        error = self._relative * (waiting + 1)  # of an edge, where a huge length and its slope cancel
        fewest = np.ceil(edges[:, slopes < 0].max(axis=1, initial=0.0) - error)
        most = np.floor(edges[:, slopes > 0].min(axis=1, initial=np.inf) + error)
        return np.minimum(fewest, waiting + 1).astype(np.int64), np.clip(most, -1, waiting).astype(np.int64)

    def is_idle(self, states: States, kind: int) -> Array:
        """States × rows: whether a row is within its limits whatever the kinds after this one do."""
        is_below = states.totals + self._most_later[:, kind] <= self.upper
        is_above = states.totals + self._least_later[:, kind] >= self.lower
        return is_below & is_above & ~self._is_tied

    def is_near_a_limit(self, totals: Array) -> bool:
        """Whether rounding may decide if an assignment meets its hard rows, given its totals on all the rows."""
        rows = self._rows
        room = np.minimum(rows.upper - totals, totals - rows.lower)
        return bool((room <= 2 * (self._all_errors + rows.allowances))[rows.prices == np.inf].any())

    def at_end(self, states: States) -> Array:
        """As `at`, for complete assignments, whose soft rows can be priced outright."""
        is_soft = self.prices < np.inf
        misses = np.maximum(states.totals - self.upper, self.lower - states.totals) - self.errors
        costs = states.costs + self._fixed_cost + np.maximum(misses[:, is_soft], 0) @ self.prices[is_soft]
        bounds = self.at(states, len(self.programme.arcs))
        return bounds if self._convex is not None else np.maximum(bounds, costs * (1 - self._relative))

    def _values(self, table: _BoundTable, states: States, column: int, first: int) -> Array:
        """States × multipliers, if the rows at this column's place take only its columns from `first` on."""
        values = states.totals @ table.multipliers.T
        values += states.costs[:, None] * ((1 - self._relative) * table.has_cost)
        if column == len(self.programme.arcs):
            return values + table.later[:, -1]
        place = self.programme.tails[column]
        onward = table.onward[:, place : place + states.waiting.shape[1]].copy()
        onward[:, 0] = table.through[:, first : self._firsts[place + 1]].min(axis=1)
        values += states.waiting @ onward.T
        values += table.later[:, self.programme.place_kinds[place]]
        return values

    def _tabulated(self, multipliers: Array, has_cost: bool) -> _BoundTable:
        # Costs are never negative, so shrinking them covers the rounding of their sum, however large some are.
        costs = self.programme.costs * (1 - self._relative) * has_cost
        through, onward = self._shortest(costs + multipliers @ self.terms.T)
        limits = np.where(multipliers > 0, self.upper, self.lower)
        limits = np.where(self._is_tied, -self._start, np.where(multipliers == 0, 0.0, limits))
        constants = -(multipliers * limits).sum(axis=1) - np.abs(multipliers) @ self.errors
        constants += has_cost * self._fixed_cost * (1 - self._relative)
        if self._convex is not None:
            for number in np.flatnonzero(multipliers[:, self._is_tied].any(axis=1) | has_cost):
                spread = np.zeros(len(self._rows.lower))
                spread[self.used] = multipliers[number] * self._is_tied
                constants[number] += self._convex(spread, has_cost)
        later = self._later(onward) + constants[:, None]
        return _BoundTable(np.full(len(multipliers), has_cost), multipliers, through, onward, later)

    def _shortest(self, lengths: Array) -> tuple[Array, Array]:
        """For each row of the columns' lengths, the shortest path that begins with each column, and at each place."""
        programme = self.programme
        through = lengths
        onward = np.minimum.reduceat(through, self._firsts[:-1], axis=1)
        for _ in range(programme.pool.steps - 1):  # each round settles one more step from the end
            through = lengths + np.where(programme.heads >= 0, onward[:, programme.heads], 0.0)
            onward = np.minimum.reduceat(through, self._firsts[:-1], axis=1)
        return through, onward

    def _later(self, onward: Array) -> Array:
        """Per kind, the sum of the shortest paths of all rows of later kinds."""
        by_kind = np.add.reduceat(onward * self.programme.supply, self._kind_starts, axis=1)
        later = np.zeros_like(by_kind)
        later[:, :-1] = np.cumsum(by_kind[:, :0:-1], axis=1)[:, ::-1]
        return later


def rows_in_play(programme: IntegerProgramme, rows: RowLimits) -> Array:
    """The numbers of the rows that a convex term reads, or that some assignment may take beyond a limit."""
    span = _span(programme)
    start = programme.fixed_totals
    return np.flatnonzero((start + span > rows.upper) | (start - span < rows.lower) | rows.is_tied)


def _span(programme: IntegerProgramme) -> Array:
    """Per constraint row, no less than the sizes of the terms of any assignment add up to."""
    terms = programme.terms.tocoo()
    stages = programme.place_kinds[programme.tails] * programme.pool.steps + programme.steps
    keys, inverse = np.unique(stages[terms.row] * terms.shape[1] + terms.col, return_inverse=True)
    largest = np.zeros(len(keys))
    np.maximum.at(largest, inverse, np.abs(terms.data) * programme.most[terms.row])
    return np.bincount(keys % terms.shape[1], largest, terms.shape[1])


def common_step(values: Array) -> tuple[float, float]:
    """What all these values are multiples of but for rounding, and the largest remainder; or zeros. After Euclid."""
    sizes = np.unique(np.abs(values))
    tolerance = _ENTRY_ERROR * sizes.max(initial=0.0)
    step = sizes[sizes > tolerance].min(initial=np.inf)
    for _ in range(_MOST_DIVISIONS):
        if not _FINEST_STEP * sizes[-1] < step < np.inf:
            break
        remainders = np.abs(sizes - np.rint(sizes / step) * step)
        if remainders.max() <= tolerance:
            return float(step), float(remainders.max())
        first = int(np.argmax(remainders > tolerance))
        if remainders[first] > tolerance * (1 + sizes[first] / step):  # more than the step's own error explains
            step = remainders[first]
        step = sizes[first] / np.rint(sizes[first] / step)
    return 0.0, 0.0
