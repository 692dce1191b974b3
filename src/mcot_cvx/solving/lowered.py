"""A problem lowered at some values of its Parameters. For new values, only what reads them is lowered again.

| A changed Parameter is in   | What is lowered again                                                   |
|-----------------------------|-------------------------------------------------------------------------|
| A bound                     | Nothing: `Program.limits` reads it                                      |
| A convex set or a penalty   | Nothing: the solvers read the function from the program's declaration   |
| The cost                    | The cost of each chunk. Cells, operators and constraint rows are shared |
| `allowed` or `reference`    | The chunks and the constraint rows. The features of the choice are kept |
| A feature, a ratio's bound  | Everything                                                              |

A cost that is +inf on other cells than before counts as a change in `allowed`. A recipe with no `Recipe.revised`
is made afresh for all but a bound, and so is a program with merged rows or choices. No program is ever changed, so an
earlier `Solution` keeps its meaning.
Each part of a Joint follows these rules by itself.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

from mcot_cvx.lowering.merging import MergedProgram, merged_program
from mcot_cvx.lowering.program import Program
from mcot_cvx.model.declaration import Declaration
from mcot_cvx.model.expressions import Expr
from mcot_cvx.model.moment_values import parameters_in_features
from mcot_cvx.model.parameters import Values, filled, is_equal, parameters_inside
from mcot_cvx.model.parts import JointDeclaration
from mcot_cvx.model.templates import Template
from mcot_cvx.spaces.kinds import lower, program_for, recipe_for


class Readers:
    """The names of the Parameters that each part of a declaration reads."""

    def __init__(self, declaration: Declaration) -> None:
        self.declaration = declaration

    @cached_property
    def cost(self) -> set[str]:
        return _names_in(self.declaration.cost)

    @cached_property
    def support(self) -> set[str]:
        return _names_in(self.declaration.allowed, self.declaration.reference)

    @cached_property
    def features(self) -> set[str]:
        sides = [side for entry in self.declaration.requirements for side in entry.sides]
        return {parameter.name for parameter in parameters_in_features(*sides)}

    @cached_property
    def functions(self) -> set[str]:
        functions = [entry.function for entry in self.declaration.requirements]
        return {each.name for function in functions if isinstance(function, Template) for each in function.parameters}


@dataclass(frozen=True, eq=False)
class Lowered:
    readers: Readers
    values: Values
    program: Program
    parts: Mapping[str, "Lowered"] | None = None  # of a Joint

    @classmethod
    def of(cls, declaration: Declaration, values: Values) -> "Lowered":
        if isinstance(declaration, JointDeclaration):
            return _lowered_by_part(declaration, values, {})
        return cls(Readers(declaration), values, _lower(declaration.with_values(values)))

    def at(self, values: Values) -> "Lowered":
        """Itself, if no Parameter has changed outside the bounds."""
        names = self.readers.declaration.lowered_with
        changed = {name for name in names if not is_equal(values[name], self.values[name])}
        if not changed:
            return self
        if self.parts is not None:
            return _lowered_by_part(self.readers.declaration, values, self.parts)
        return Lowered(self.readers, values, self._program_at(values, changed))

    def _program_at(self, values: Values, changed: set[str]) -> Program:
        readers = self.readers
        declared = readers.declaration
        program = self.program
        if changed & readers.features or isinstance(program, MergedProgram):
            return _lower(declared.with_values(values))
        if changed & readers.functions or changed & readers.support:
            declaration = declared.with_values(values)
        else:
            declaration = replace(program.declaration, cost=filled(declared.cost, values))
        recipe = program.recipe.revised(declaration)
        if recipe is None:
            return _lower(declaration)
        if changed & readers.support:
            return program_for(recipe)
        if changed & readers.cost:
            return program.with_cost_of(recipe) or program_for(recipe)
        return replace(program, recipe=recipe).sharing(program.shared)


def _lowered_by_part(declaration: Declaration, values: Values, earlier: Mapping[str, Lowered]) -> Lowered:
    from mcot_cvx.spaces.parts.lowering import joined

    assert isinstance(declaration, JointDeclaration)
    parts = {}

    def program_of(name: str) -> Program:
        if name in earlier:
            parts[name] = earlier[name].at(values)
        else:
            parts[name] = Lowered.of(declaration.parts[name].declaration, values)
        return parts[name].program

    program = joined(recipe_for(declaration.with_values(values)), program_of)
    return Lowered(Readers(declaration), values, program, parts)


def _lower(declaration: Declaration) -> Program:
    return merged_program(declaration, lower, recipe_for) or lower(declaration)


def _names_in(*expressions: Expr | None) -> set[str]:
    given = [expression for expression in expressions if expression is not None]
    return {parameter.name for parameter in parameters_inside(*given)}
