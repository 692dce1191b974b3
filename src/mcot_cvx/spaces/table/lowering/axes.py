"""Finding a product grid behind two tables and a cost.

Each row has a place `(i_1, ..., i_d)` on one grid, each choice a place `(j_1, ..., j_d)` on another, and

    cost = of_row + of_choice + Σ_k C_k[i_k, j_k].

The axes come from the cost and not from the columns: two rows have the same position along a summand's axis if it
reads the same values of both. So order, spacing and spelling do not matter, and places may be empty or shared.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from mcot_cvx.lowering.scattered import Span, span_of
from mcot_cvx.lowering.strata import Strata
from mcot_cvx.model.data import Array
from mcot_cvx.model.evaluation import evaluate
from mcot_cvx.model.expressions import Expr
from mcot_cvx.model.table import Table
from mcot_cvx.spaces.table.lowering.summands import Factor, Inseparable, Summand, one_sided_parts, summands_of

_LEAST_REPEATS = 2  # choices at each position of an axis, on average
_LEAST_SAVING = 3  # cells for each multiplication in a pass along the axes
_CELLS_A_PLACE = 30  # a place, of either grid or of one between them, takes as long as so many cells
_ARRAYS_AN_AXIS = 8  # of the size of a grid, in a pass and in the kernel that is kept from the last


class GridAxis(NamedTuple):
    """Where the rows, and the choices, lie along one axis: each stratum is a position."""

    rows: Strata
    choices: Strata

    def determines(self, other: "GridAxis") -> bool:
        return self.rows.determines(other.rows) and self.choices.determines(other.choices)


class Tables:
    """A source and its choices, and the values of what reads only one of them."""

    def __init__(self, source: Table, choice: Table) -> None:
        self.source = source
        self.choice = choice
        self._known: dict[bytes, Array] = {}

    def column(self, factor: Factor) -> Array:
        node = factor.node
        if node.key not in self._known:
            self._known[node.key] = evaluate(node, self.source, self.choice)
        return factor.picked_from(self._known[node.key]).ravel()

    def product(self, factors: Sequence[Factor]) -> Array:
        return reduce(np.multiply, map(self.column, factors), np.ones(1))

    def axis_of(self, summand: Summand) -> GridAxis:
        """The choices are looked at first, since most tables that are no grid show it there at little cost."""
        parts = one_sided_parts(summand)
        choices = self._positions([part for part in parts if part.node.source is None])
        if _LEAST_REPEATS * choices.size > len(self.choice):
            raise Inseparable
        return GridAxis(self._positions([part for part in parts if part.node.choice is None]), choices)

    def _positions(self, parts: Sequence[Factor]) -> Strata:
        first, *others = (Strata.by_value(self.column(part)) for part in parts)
        return Strata.crossed([first, *others], len(first.codes)).occurring() if others else first

    def along(self, axis: GridAxis, summands: Sequence[Summand]) -> Array:
        """The sum of summands that depend on this axis alone: the rows' positions × the choices'."""
        source = self.source.take(axis.rows.examples())
        choice = self.choice.take(axis.choices.examples())
        total = np.zeros((len(source), len(choice)))
        for summand in summands:
            total += reduce(np.multiply, (factor.values(source, choice) for factor in summand))
        return total


@dataclass(frozen=True, eq=False)
class ProductGrid:
    """No two choices share a place. Places are numbered in C order."""

    axes: list[GridAxis]
    costs: list[Array]  # `C_k`, each line of which has a least value of 0
    of_row: Array
    of_choice: Array  # never negative
    row_places: Array
    choice_places: Array

    @property
    def row_place_count(self) -> int:
        return math.prod(axis.rows.size for axis in self.axes)

    @property
    def work(self) -> int:
        """The multiplications that it takes to apply the kernel once."""
        return _sizes(self.axes)[1]

    @property
    def working_bytes(self) -> int:
        return 8 * _ARRAYS_AN_AXIS * len(self.axes) * _sizes(self.axes)[0]

    @property
    def cost_range(self) -> float:
        """At least the difference between any two costs of one row."""
        return float(sum(cost.max() for cost in self.costs) + self.of_choice.max())

    def restricted(self, choices: Array) -> Self:
        """With only these choices, whose numbers rise."""
        if len(choices) == len(self.of_choice):
            return self
        axes = [GridAxis(rows, Strata(columns.codes[choices], columns.size)) for rows, columns in self.axes]
        return replace(self, axes=axes, of_choice=self.of_choice[choices], choice_places=self.choice_places[choices])

    def placed(self, values: Array, empty: float) -> Array:
        """The choices' values at their places: the same array, if they fill the grid in order."""
        count = math.prod(axis.choices.size for axis in self.axes)
        if len(values) == count and isinstance(self._choice_span, slice):
            return values
        found = np.full(count, empty)
        found[self._choice_span] = values
        return found

    def at_choices(self, values: Array) -> Array:
        """The inverse of `placed`."""
        return values[self._choice_span]

    @cached_property
    def _choice_span(self) -> Span:
        places = self.choice_places
        return span_of(places) if (places[1:] > places[:-1]).all() else places

    def on_cells(self, rows: Array, choices: Array) -> Array:
        """The cost less `of_row`, for some pairs."""
        pairs = zip(self.axes, self.costs, strict=True)
        parts = (cost[axis.rows.codes[rows], axis.choices.codes[choices]] for axis, cost in pairs)
        return sum(parts, self.of_choice[choices])

    def least_costs(self) -> Array:
        """Each row's least cost, less `of_row`. The minimum too is taken one axis at a time."""
        least = self.placed(self.of_choice, np.inf)
        if not least.any():
            return np.zeros(len(self.row_places))
        for cost in reversed(self.costs):
            lines = np.ascontiguousarray(least.reshape(-1, cost.shape[1]).T)
            least = np.array([(lines + line[:, None]).min(axis=0) for line in cost])
        return least.ravel()[self.row_places]


def find_grid(cost: Expr, source: Table, choice: Table) -> ProductGrid | None:
    """None unless the cost is finite and a sum over axes, along which a pass is much cheaper than over the cells."""
    try:
        with np.errstate(all="ignore"):
            return _grid_of(cost, Tables(source, choice))
    except Inseparable:
        return None


def _grid_of(cost: Expr, tables: Tables) -> ProductGrid:
    groups: list[tuple[GridAxis, list[Summand]]] = []
    one_sided = []
    for summand in summands_of(Factor(cost, {})):
        if _reads_source(summand) and any(factor.node.choice is not None for factor in summand):
            groups = _joined(groups, tables.axis_of(summand), summand)
        else:
            one_sided.append(summand)
    if len(groups) < 2:
        raise Inseparable
    _require_saving([axis for axis, _ in groups])
    groups += _axis_of_repeats([axis for axis, _ in groups])
    # The last axis is applied first. Those that shrink the grid go before those that widen it.
    groups.sort(key=lambda group: 1 / group[0].choices.size - 1 / group[0].rows.size, reverse=True)
    axes = [axis for axis, _ in groups]
    _require_saving(axes)

    of_row = np.zeros(len(tables.source))
    of_choice = np.zeros(len(tables.choice))
    for summand in one_sided:
        side = of_row if _reads_source(summand) else of_choice
        side += tables.product(summand)
    costs = [tables.along(axis, summands) for axis, summands in groups]
    if not all(np.isfinite(values).all() for values in (of_row, of_choice, *costs)):
        raise Inseparable
    of_row += of_choice.min()
    of_choice -= of_choice.min()
    for axis, values in zip(axes, costs, strict=True):
        least = values.min(axis=1)
        of_row += least[axis.rows.codes]
        values -= least[:, None]
    row_places = _places([axis.rows for axis in axes])
    return ProductGrid(axes, costs, of_row, of_choice, row_places, _places([axis.choices for axis in axes]))


def _reads_source(summand: Summand) -> bool:
    return any(factor.node.source is not None for factor in summand)


def _joined(
    groups: list[tuple[GridAxis, list[Summand]]], axis: GridAxis, summand: Summand
) -> list[tuple[GridAxis, list[Summand]]]:
    """With one more summand. It shares an axis with those whose positions follow from its own, or its from theirs."""
    summands = [summand]
    apart = []
    for other, others in groups:
        if other.determines(axis):
            axis = other
            summands += others
        elif axis.determines(other):
            summands += others
        else:
            apart.append((other, others))
    return [*apart, (axis, summands)]


def _axis_of_repeats(axes: Sequence[GridAxis]) -> list[tuple[GridAxis, list[Summand]]]:
    """An axis with no cost that tells apart the choices at one place, if there are any."""
    places = _places([axis.choices for axis in axes])
    repeats = int(np.bincount(places).max())
    if repeats == 1:
        return []
    ranks = pd.Series(places).groupby(places).cumcount().to_numpy()
    return [(GridAxis(Strata(np.zeros_like(axes[0].rows.codes), 1), Strata(ranks, repeats)), [])]


def _places(positions: Sequence[Strata]) -> Array:
    return np.asarray(np.ravel_multi_index([each.codes for each in positions], [each.size for each in positions]))


def _sizes(axes: Sequence[GridAxis]) -> tuple[int, int]:
    """The places of the largest grid on the way from the choices' to the rows', and the multiplications."""
    places = math.prod(axis.choices.size for axis in axes)
    most = places
    work = 0
    for axis in reversed(axes):
        work += places * axis.rows.size
        places = places // axis.choices.size * axis.rows.size
        most = max(most, places)
    return most, work


def _require_saving(axes: Sequence[GridAxis]) -> None:
    places, work = _sizes(axes)
    if max(_CELLS_A_PLACE * places, _LEAST_SAVING * work) > len(axes[0].rows.codes) * len(axes[0].choices.codes):
        raise Inseparable
