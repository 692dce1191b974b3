"""A problem as the certificate reads it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from mcot_cvx.certificate.parameters import without_parameters
from mcot_cvx.certificate.sums import Space
from mcot_cvx.model.constraints import Requirement
from mcot_cvx.model.declaration import Declaration
from mcot_cvx.model.expressions import Column, as_expression
from mcot_cvx.model.moment_values import means_in
from mcot_cvx.model.moments import Mean, Moment
from mcot_cvx.model.parameters import Values
from mcot_cvx.model.tree import walk

if TYPE_CHECKING:
    from mcot_cvx.certificate.convex import ConvexBlock


@dataclass(frozen=True, eq=False)
class Statement:
    """A problem with its Parameters' values filled in. Exactly one of `epsilon` and `kl_budget` is None."""

    space_of: Callable[[Declaration], Space[object]]  # for the problem's kind of choice
    declaration: Declaration
    parameters: Values
    epsilon: float | None
    kl_budget: float | None
    written: Mapping[str, tuple[Moment, ...]] = field(default_factory=dict)  # by name, the sides with their Parameters
    probe: Mean | None = None  # a moment that is summed with the declared ones, and that nothing constrains

    @classmethod
    def of(
        cls,
        space_of: Callable[[Declaration], Space[object]],
        declaration: Declaration,
        parameters: Values,
        epsilon: float | None,
        kl_budget: float | None,
    ) -> "Statement":
        """From a declaration that may still hold Parameters."""
        written = {entry.name: entry.sides for entry in declaration.requirements}
        return cls(space_of, without_parameters(declaration, parameters), parameters, epsilon, kl_budget, written)

    def restricted_to(self, requirements: tuple[Requirement, ...]) -> "Statement":
        return replace(self, declaration=replace(self.declaration, requirements=requirements), probe=None)

    def probed(self) -> "Statement":
        """With a probe of size 1 that reads a column of each table, of those that the problem reads anyway."""
        nodes = walk(self.declaration.cost, *(mean.expression for mean in self.means))
        columns = [node for node in nodes if isinstance(node, Column) and _holds_plain_numbers(node)]
        ours = next((column for column in columns if column.source is not None), 0.0)
        theirs = next((column for column in columns if column.choice is not None), 0.0)
        return replace(self, probe=Mean(as_expression(np.cos(ours)) * np.sin(1 + theirs), None, False))

    @cached_property
    def space(self) -> Space[object]:
        return self.space_of(self.declaration)

    @cached_property
    def means(self) -> list[Mean]:
        declared = means_in(*(side for entry in self.declaration.requirements for side in entry.sides))
        return declared if self.probe is None else [*declared, self.probe]

    @cached_property
    def blocks(self) -> "list[ConvexBlock]":
        """The convex sets and penalties."""
        entries = self.declaration.requirements
        if all(entry.function is None for entry in entries):
            return []
        from mcot_cvx.certificate.convex import blocks_of  # loads CVXPY

        return blocks_of(entries)


def _holds_plain_numbers(column: Column) -> bool:
    """One finite number a row, and none so large that it may be an identifier."""
    raw = column.table.raw(column.name)
    return raw.ndim == 1 and raw.dtype.kind in "fiu" and column.is_finite and np.abs(raw).max() < 2**53
