"""Some rows as a program of their own, with no cost, which any solver takes like a declared one."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, TypeVar

import numpy as np
from scipy import sparse

from mcot_cvx.linear.feasibility.rows import OneSidedRows
from mcot_cvx.lowering.chunk import Chunk
from mcot_cvx.lowering.population import Population
from mcot_cvx.lowering.program import Limits, Program
from mcot_cvx.model.constraints import Requirement
from mcot_cvx.model.convex import rules_of
from mcot_cvx.model.data import Array
from mcot_cvx.model.declaration import Declaration
from mcot_cvx.model.expressions import Index

if TYPE_CHECKING:
    import cvxpy as cp

T = TypeVar("T")


class _CostlessPopulation(Population):
    def __init__(self, population: Population) -> None:
        self._population = population

    def map(self, function: Callable[..., T], *arguments: object) -> list[T]:
        return self._population.map(_without_cost, function, *arguments)

    def sum(self, function: Callable[..., T], *arguments: object) -> T:
        return self._population.sum(_without_cost, function, *arguments)

    def thinned(self, rows: int) -> Population | None:
        sample = self._population.thinned(rows)
        return None if sample is None else _CostlessPopulation(sample)


def _without_cost(chunk: Chunk, function: Callable[..., T], *arguments: object) -> T:
    return function(replace(chunk, cost=np.zeros_like(chunk.cost)), *arguments)


@dataclass(frozen=True, eq=False)
class _CostlessProgram(Program):
    """The members of `entries` come first, and then inequalities that belong to no requirement."""

    entries: tuple[Requirement, ...]
    row_prices: Array

    @cached_property
    def declaration(self) -> Declaration:
        return replace(self.recipe.declaration, requirements=self.entries)

    @cached_property
    def is_linear(self) -> Array:
        return np.arange(len(self.row_prices)) >= sum(entry.size for entry in self.entries)

    @cached_property
    def is_equality(self) -> Array:
        return np.zeros(len(self.row_prices), dtype=bool)

    @cached_property
    def prices(self) -> Array:
        return self.row_prices


@dataclass(frozen=True, eq=False)
class _CostlessLimits(Limits):
    """No row is held more tightly than it was as declared, where it may have been one side of an equality."""

    declared_size: Array

    @cached_property
    def least_size(self) -> Array:
        return np.maximum(super().least_size, self.declared_size)


@dataclass(frozen=True, eq=False)
class _RowPenalty(Requirement):
    rows: int = 0

    @property
    def indexes(self) -> tuple[Index, ...]:
        return (Index("row", np.arange(self.rows)),)


def costless(rows: OneSidedRows, prices: Array | float = np.inf, unit: float = 0.0) -> tuple[Limits, sparse.csr_array]:
    """The rows' own limits, and the signed map from each of those to the rows behind it.

    A linear row with a finite price is soft. `unit` is the usual cost, from which the dual's continuation begins.
    """
    convex = np.flatnonzero(rows.is_convex)
    linear = np.flatnonzero(~rows.is_convex)
    members, first, member = np.unique(rows.row[convex], return_index=True, return_inverse=True)
    picked = np.concatenate([convex[first], linear])
    own = np.concatenate([member, len(members) + np.arange(len(linear))])
    signs = np.concatenate([rows.flip[convex], np.ones(len(linear))])
    to_rows = sparse.csr_array((signs, (np.concatenate([convex, linear]), own)), shape=(len(rows), len(picked)))
    sets = tuple(_loosened_set(rows, owner) for owner in rows.take(convex).owners)
    bounds = np.concatenate([rows.limits.bounds[members], rows.bounds[linear]])
    return _limits(rows.take(picked), bounds, sets, np.broadcast_to(prices, len(rows))[picked], unit), to_rows


def penalised(rows: OneSidedRows, penalty: Callable[["cp.Expression"], "cp.Expression"], unit: float) -> Limits:
    """Limits with nothing but a penalty on `matrix @ means - bounds`."""
    entry = _RowPenalty("rows", "penalty", rows.requirements[0].sides[:1], penalty, rows=len(rows))
    return _limits(rows, rows.bounds, (entry,), np.full(len(rows), np.inf), unit)


def _limits(rows: OneSidedRows, bounds: Array, entries: tuple[Requirement, ...], prices: Array, unit: float) -> Limits:
    program = rows.limits.program
    summary = replace(program.summary, least_cost=0.0, largest_cost=unit, log_costs=np.zeros(2))
    derived = _CostlessProgram(
        recipe=program.recipe,
        population=_CostlessPopulation(program.population),
        summary=summary,
        matrix=rows.matrix,
        constants=rows.flip * program.constants[rows.row],
        constant_sizes=program.constant_sizes[rows.row],
        entries=entries,
        row_prices=prices,
    )
    return _CostlessLimits(derived, bounds, rows.rounding, rows.limits.least_size[rows.row])


def _loosened_set(rows: OneSidedRows, owner: int) -> Requirement:
    """The set, widened so that each member may be as far above and below it as its rows' bounds say."""
    entry = rows.requirements[owner]
    is_own = rows.owner == owner
    above = rows.bounds[is_own & (rows.sign == 1)][: entry.size]
    below = rows.bounds[is_own & (rows.sign == -1)][: entry.size]

    def rules(moment: "cp.Expression") -> list["cp.Constraint"]:
        import cvxpy as cp

        share = cp.Variable(entry.size)
        miss = cp.multiply(above + below, share) - below
        return [*rules_of(entry, cp.vec(moment, order="C") - miss), share >= 0, share <= 1]

    return replace(entry, function=rules) if above.any() or below.any() else entry
