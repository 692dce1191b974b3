"""Lowering some rows: their allowed cells, reference, cost and feature operators."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from mcot_cvx.errors import ModelError
from mcot_cvx.lowering import kernels
from mcot_cvx.lowering.blocks import Site
from mcot_cvx.lowering.cells import Cells
from mcot_cvx.lowering.features import Features
from mcot_cvx.lowering.operators import Operator
from mcot_cvx.lowering.support import Support
from mcot_cvx.lowering.values import Evaluator
from mcot_cvx.model.data import Array
from mcot_cvx.model.declaration import Declaration
from mcot_cvx.model.table import Table


class NoChoiceError(ModelError):
    """A row has no allowed choice."""


@dataclass(frozen=True, eq=False)
class Chunk:
    """Some rows, lowered. Everything in it is finite, and every row has a cell.

    On a cell, the declared cost is `cost + row_cost` and the log of the reference `q` is
    `cell_log_weight + choice_log_weight - row_log_norm`.
    """

    rows: Table
    cells: Cells
    weights: Array  # shares of the whole source's weight
    cost: Array  # per cell, less the least in its row
    row_cost: Array
    cell_log_weight: Array | None
    choice_log_weight: Array
    row_log_norm: Array
    operators: list[Operator]
    offset: Array  # this chunk's share of the constant that centring took from the feature means

    def blocks(self) -> Iterator[tuple[Operator, slice]]:
        """Each operator, and the features that it covers."""
        first = 0
        for operator in self.operators:
            yield operator, slice(first, first + operator.size)
            first += operator.size

    def log_reference(self) -> Array:
        logs = self.cells.from_choices(self.choice_log_weight) - self.cells.from_rows(self.row_log_norm)
        return logs if self.cell_log_weight is None else logs + self.cell_log_weight

    def scores(self, prices: Array) -> Array:
        """Per cell, the features weighted by `prices`."""
        return sum((operator.scores(prices[span]) for operator, span in self.blocks()), np.zeros(self.cells.size))

    def means(self, mass: Array) -> Array:
        return np.concatenate([np.zeros(0), *(operator.means(mass) for operator in self.operators)])

    def magnitudes(self, mass: Array) -> Array:
        """The means of |f| and of f², stacked."""
        with np.errstate(over="ignore", invalid="ignore"):
            return np.hstack([np.zeros((2, 0)), *(operator.magnitudes(mass) for operator in self.operators)])

    @property
    def nbytes(self) -> int:
        parts = [part for owner in (self, self.cells, *self.operators) for part in vars(owner).values()]
        return sum(12 * part.nnz if sparse.issparse(part) else getattr(part, "nbytes", 0) for part in parts)


class Recipe:
    """How to lower any rows of one declaration, including rows that were not in its source."""

    def __init__(self, declaration: Declaration, features: Features) -> None:
        self.declaration, self.features = declaration, features
        self.support = Support(declaration.allowed, declaration.choice)
        self._choice_values: dict[bytes, Array] = {}
        weights = declaration.choice.weights
        self._is_offered = weights > 0
        self._choice_weight = weights / weights.max()

    def evaluator(self, rows: Table) -> Evaluator:
        return Evaluator(rows, self.declaration.choice, self._choice_values)

    def lower(self, rows: Table, total_weight: float) -> Chunk:
        values = self.evaluator(rows)
        cells = self.support.cells(values)
        _require_a_choice(rows, cells, "allowed=`{}` holds for no choice of positive weight", self.declaration.allowed)
        cells, cell_log_weight, row_log_norm = self._reference(values, cells)
        cost = values.on_cells(self.declaration.cost, cells)
        if not np.isfinite(cost).all():
            if (bad := np.isnan(cost) | (cost == -np.inf)).any():
                advice = "Mend the data, or forbid the cell with allowed= or a cost of +inf."
                values.refuse("The cost", self.declaration.cost, cells, cost, bad, advice)
            kept = cost < np.inf
            cells, cost = cells.keep(kept), cost[kept]
            cell_log_weight = None if cell_log_weight is None else cell_log_weight[kept]
            _require_a_choice(rows, cells, "the cost `{}` is +inf on all that are left", self.declaration.cost)
        row_cost = np.empty(cells.rows)
        kernels.subtract_row_minimum(cells.starts, cost, row_cost)
        weights = rows.weights / total_weight
        operators, offset = self.features.build(Site(values, cells, weights))
        choice_log_weight = np.log(np.where(self._is_offered, self._choice_weight, 1))
        return Chunk(
            rows,
            cells,
            weights,
            cost,
            row_cost,
            cell_log_weight,
            choice_log_weight,
            row_log_norm,
            operators,
            offset,
        )

    def _reference(self, values: Evaluator, cells: Cells) -> tuple[Cells, Array | None, Array]:
        reference = self.declaration.reference
        if reference is None:
            if self._choice_weight[self._is_offered].min() == 1:
                return cells, None, np.log(cells.counts)
            return cells, None, np.log(cells.grid(np.ones(cells.size)) @ self._choice_weight)
        weight: Any = values.on_cells(reference, cells)
        if (bad := ~(np.isfinite(weight) & (weight >= 0))).any():
            values.refuse("reference=", reference, cells, weight, bad, "It must be finite and not negative.")
        if not weight.all():
            cells, weight = cells.keep(weight > 0), weight[weight > 0]
            _require_a_choice(values.rows, cells, "reference=`{}` is zero on all that are left", reference)
        log_weight = np.log(weight)
        logs = log_weight + np.log(cells.from_choices(self._choice_weight))
        top = cells.by_row(np.maximum, logs)
        return cells, log_weight, top + np.log(cells.by_row(np.add, np.exp(logs - cells.from_rows(top))))


def _require_a_choice(rows: Table, cells: Cells, reason: str, culprit: object) -> None:
    if len(empty := np.flatnonzero(cells.counts == 0)):
        others = f" The same holds for at least {len(empty) - 1:,} more." if len(empty) > 1 else ""
        raise NoChoiceError(
            f"There is no allowed choice for {rows.describe(int(empty[0]))}: {reason.format(culprit)}.{others} "
            "Remove the row or allow it a choice."
        )
