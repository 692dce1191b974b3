"""The hard constraints as one-sided rows, each of which knows its name and its member."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from mcot_cvx.feasibility.plans import Plans
from mcot_cvx.lowering.program import Limits, Program
from mcot_cvx.model.convex import with_domains
from mcot_cvx.model.data import Array
from mcot_cvx.model.declaration import Requirement
from mcot_cvx.model.labels import labelled, size_of


@dataclass(frozen=True, eq=False)
class Rows:
    """Row `r` reads `matrix[r] @ means <= bounds[r]`, in the user's units.

    A member of an equality has two rows, like one of `abs()`. So has a member of a convex constraint, whose
    bounds move by `sign` times that member of a point of the set.
    """

    program: Program
    requirements: Sequence[Requirement]
    matrix: Any
    bounds: Array
    rounding: Array
    spread: Array  # the usual size of the row's terms; positive even if no plan can change them
    least_size: Array  # set by the declared bound; see `sizes`
    owner: Array  # the position of its constraint among the requirements
    member: Array
    sign: Array  # -1 on the second row of a member

    @classmethod
    def of(cls, limits: Limits, also: str | None = None, *, domains: bool = False) -> "Rows":
        """The rows that have a bound, without penalties and soft constraints other than `also`.

        With `domains`, a penalty that is infinite somewhere counts as a convex constraint.
        """
        program, parts = limits.program, [np.zeros((5, 0), dtype=int)]
        entries = with_domains(program.declaration.requirements) if domains else program.declaration.requirements
        for owner, entry in enumerate(entries):
            if entry.kind != "penalty" and (entry.price == np.inf or entry.name == also):
                members, is_mirrored = size_of(entry.indexes), entry.kind != "inequality"
                side, member = np.divmod(np.arange(entry.size * (1 + is_mirrored)), members)
                row = program.spans[entry.name].start + member + members * side * (not is_mirrored)
                parts.append(np.stack([row, 1 - 2 * side * is_mirrored, 0 * row + owner, member, 1 - 2 * side]))
        table = np.hstack(parts)
        row, flip, owner, member, sign = table[:, limits.bounds[table[0]] < np.inf]
        matrix = program.matrix[row]
        matrix.data *= np.repeat(flip, np.diff(matrix.indptr))
        widest = np.zeros(len(entries))
        np.maximum.at(widest, owner, program.spread[row])
        fallback = np.where(widest[owner] > 0, widest[owner], limits.scale[row])
        spread = np.where(program.spread[row] > 0, program.spread[row], fallback)
        bounds, rounding = flip * limits.bounds[row], limits.rounding[row]
        least = np.where(np.abs(bounds) <= 1e-14 * spread + rounding, 1e-2 * spread, np.abs(bounds))
        return cls(program, entries, matrix, bounds, rounding, spread, least, owner, member, sign)

    def __len__(self) -> int:
        return len(self.bounds)

    @property
    def plans(self) -> Plans:
        return Plans(self.program)

    @property
    def owners(self) -> list[int]:
        return np.unique(self.owner).tolist()

    @property
    def is_convex(self) -> Array:
        return np.array([entry.kind == "convex" for entry in self.requirements], dtype=bool)[self.owner]

    @property
    def is_constant(self) -> Array:
        return (np.diff(self.matrix.indptr) == 0) & ~self.is_convex

    @property
    def units(self) -> Array:
        """Per row, the usual size of its whole constraint."""
        return self.by_owner(self.spread)

    def belongs_to(self, owners: Collection[int]) -> Array:
        return np.isin(self.owner, list(owners))

    def take(self, which: Array) -> "Rows":
        which = np.flatnonzero(which) if which.dtype == bool else which
        return Rows(self.program, self.requirements, *(getattr(self, field.name)[which] for field in fields(self)[2:]))

    def only(self, owners: Collection[int]) -> "Rows":
        return self.take(self.belongs_to(owners))

    def loosened(self, amounts: Array | float) -> "Rows":
        return replace(self, bounds=self.bounds + amounts)

    def sizes(self, magnitudes: Array) -> Array:
        """What each row's errors are measured against, given the mean of each |feature| under a plan.

        As in `Limits.violation`, a huge value on a cell that the plan avoids does not make a row vacuous.
        """
        size = np.minimum(self.spread, 10 * np.maximum(self.least_size, abs(self.matrix) @ magnitudes))
        return np.where(self.is_constant | self.is_convex, self.spread, size)

    def by_owner(self, values: Array) -> Array:
        """Per row, the largest of `values` among the rows of its constraint."""
        largest = np.full(len(self.requirements), -np.inf)
        np.maximum.at(largest, self.owner, values)
        return largest[self.owner]

    def by_member(self, owner: int, values: Array, combine: np.ufunc) -> Array:
        """The values on one constraint's rows, combined per member. A member without a bound gets zero."""
        combined, own = np.zeros(size_of(self.requirements[owner].indexes)), self.owner == owner
        combine.at(combined, self.member[own], values[own])
        return combined

    def labelled(self, owner: int, values: Array, combine: np.ufunc) -> Any:
        entry = self.requirements[owner]
        return labelled(self.by_member(owner, values, combine), entry.indexes, entry.name)
