"""The hard constraints as one-sided rows, each of which knows its name and its member."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse

from mcot_cvx.lowering.chunk import Chunk
from mcot_cvx.lowering.program import Limits
from mcot_cvx.lowering.rows import ScaledRows
from mcot_cvx.model.constraints import Requirement
from mcot_cvx.model.convex import with_domains
from mcot_cvx.model.data import Array
from mcot_cvx.model.labels import labelled, size_of
from mcot_cvx.options import Options
from mcot_cvx.spaces.kinds import network_of

_PER_ROW = ("row", "flip", "bounds", "owner", "member", "sign")


@dataclass(frozen=True, eq=False)
class OneSidedRows:
    """Row `r` reads `matrix[r] @ means <= bounds[r]`, in the user's units, in which the analysis reports.

    A member of an equality has two rows, like one of `abs()`. So has a member of a convex constraint, whose
    bounds are how far it may be above and below that member of a point of the set.
    """

    limits: Limits
    requirements: Sequence[Requirement]
    options: Options  # whose clock the whole analysis keeps
    row: Array  # among the program's
    flip: Array  # -1 where it is that row negated
    bounds: Array
    owner: Array  # the position of its constraint among the requirements
    member: Array
    sign: Array  # -1 on the second row of a member

    @classmethod
    def of(cls, limits: Limits, options: Options, also: str | None = None) -> Self:
        """The rows that have a bound, without soft constraints other than `also`.

        A penalty that is infinite somewhere counts as a convex constraint, and any other is left out.
        """
        program = limits.program
        entries = with_domains(program.declaration.requirements)
        parts = [np.zeros((5, 0), dtype=int)]
        for owner, entry in enumerate(entries):
            if entry.kind == "penalty" or (entry.price < np.inf and entry.name != also):
                continue
            rows = program.spans[entry.name].start + np.arange(entry.size)
            flips = np.ones(entry.size, dtype=int)
            if entry.kind != "inequality":
                rows = np.tile(rows, 2)
                flips = np.concatenate([flips, -flips])
            sides, members = np.divmod(np.arange(len(rows)), size_of(entry.indexes))
            parts.append(np.stack([rows, flips, np.full(len(rows), owner), members, 1 - 2 * sides]))
        table = np.hstack(parts)
        row, flip, owners, member, sign = table[:, limits.bounds[table[0]] < np.inf]
        bounds = np.where(program.is_linear[row], flip * limits.bounds[row], 0.0)
        return cls(limits, entries, options, row, flip, bounds, owners, member, sign)

    def __len__(self) -> int:
        return len(self.bounds)

    @cached_property
    def matrix(self) -> sparse.csr_array:
        return self.flipped(self.limits.program.matrix[self.row])

    @cached_property
    def scaled(self) -> ScaledRows:
        """The program's rows behind these, as a solver sees them."""
        return ScaledRows.of(self.limits, self.row)

    @property
    def scale(self) -> Array:
        return self.scaled.scale

    @property
    def rounding(self) -> Array:
        return self.limits.rounding[self.row]

    @property
    def owners(self) -> list[int]:
        return np.unique(self.owner).tolist()

    @property
    def is_convex(self) -> Array:
        return ~self.scaled.is_linear

    @property
    def is_constant(self) -> Array:
        """Per row, whether no plan can change it."""
        return (self.limits.program.spread[self.row] == 0) & ~self.is_convex

    @property
    def units(self) -> Array:
        """Per row, the usual size of its whole constraint."""
        return self.by_owner(self.scale)

    def flipped(self, matrix: sparse.csr_array) -> sparse.csr_array:
        return sparse.csr_array(sparse.diags_array(self.flip, dtype=float) @ matrix)

    def belongs_to(self, owners: Collection[int]) -> Array:
        return np.isin(self.owner, list(owners))

    def take(self, which: Array) -> Self:
        return replace(self, **{name: getattr(self, name)[which] for name in _PER_ROW})

    def loosened(self, amounts: Array | float) -> Self:
        return replace(self, bounds=self.bounds + amounts)

    def by_owner(self, values: Array) -> Array:
        """Per row, the largest of `values` among the rows of its constraint."""
        largest = np.full(len(self.requirements), -np.inf)
        np.maximum.at(largest, self.owner, values)
        return largest[self.owner]

    def least_sum(self, weights: Array, epsilon: float = 0.0) -> float:
        """The least that any plan can make of `weights · (matrix @ means) + epsilon * kl`."""
        population = self.limits.program.population
        if not epsilon:
            population = population.for_passes(np.inf)
        return float(population.sum(_least_sum, weights @ self.matrix, epsilon))

    def labelled(self, owner: int, values: Array, combine: np.ufunc) -> float | pd.Series:
        """The values on one constraint's rows, combined per member. A member without a bound gets zero."""
        entry = self.requirements[owner]
        is_own = self.owner == owner
        combined = np.zeros(size_of(entry.indexes))
        combine.at(combined, self.member[is_own], values[is_own])
        return labelled(combined, entry.indexes, entry.name)


def _least_sum(chunk: Chunk, coefficients: Array, epsilon: float) -> float:
    if not epsilon:
        return chunk.least_score(coefficients)
    network = network_of(chunk)
    return float(network.supply @ network.soft_minimum(network.scores(coefficients), epsilon))
