"""A problem as the certificate reads it."""

from dataclasses import dataclass, replace
from functools import cached_property
from pkgutil import resolve_name
from typing import TYPE_CHECKING

from mcot_cvx.model.constraints import Requirement
from mcot_cvx.model.declaration import Declaration, Overrides
from mcot_cvx.model.moment_values import means_in
from mcot_cvx.model.moments import Mean
from mcot_cvx.model.parameters import Values
from mcot_cvx.model.space import part
from mcot_cvx.problem import Problem, declaration_of
from mcot_cvx.verification.sums import Space

if TYPE_CHECKING:
    from mcot_cvx.verification.convex import ConvexBlock

_BLOCKS_OF = "mcot_cvx.verification.convex:blocks_of"  # loads CVXPY, which a linear problem does not need


@dataclass(frozen=True, eq=False)
class Statement:
    """A problem with its Parameters' values filled in. Exactly one of `epsilon` and `kl_budget` is None."""

    declaration: Declaration
    parameters: Values
    epsilon: float | None
    kl_budget: float | None

    @classmethod
    def of(cls, problem: Problem, parameters: Overrides | None = None) -> "Statement":
        declaration = declaration_of(problem)
        values = declaration.parameter_values(parameters)
        return cls(declaration.with_values(values), values, problem.epsilon, problem.kl_budget)

    def restricted_to(self, requirements: tuple[Requirement, ...]) -> "Statement":
        return replace(self, declaration=replace(self.declaration, requirements=requirements))

    @cached_property
    def space(self) -> Space[object]:
        return part(self.declaration.choice.space, "certificate")(self.declaration)

    @cached_property
    def means(self) -> list[Mean]:
        return means_in(*(side for entry in self.declaration.requirements for side in entry.sides))

    @cached_property
    def blocks(self) -> "list[ConvexBlock]":
        """The convex sets and penalties."""
        entries = self.declaration.requirements
        return resolve_name(_BLOCKS_OF)(entries) if any(entry.function is not None for entry in entries) else []
