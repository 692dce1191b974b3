"""A problem as the certificate reads it: as it would have been written with each Parameter's value in its place.

The solvers get theirs from `model.parameters`, so this repeats that work on purpose. A value is read, and matched to
its labels, by the functions that read plain data in the same place.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mcot_cvx.certificate.parts import shares_of_parts
from mcot_cvx.certificate.sums import Space
from mcot_cvx.errors import ModelError
from mcot_cvx.model.constraints import Function, Requirement
from mcot_cvx.model.data import Array
from mcot_cvx.model.declaration import Declaration, Overrides
from mcot_cvx.model.expressions import Column, Deferred, Expr, Placeholder, as_expression, constant, read_matrix
from mcot_cvx.model.fusing import fused
from mcot_cvx.model.known import numbers_of, rounding_of
from mcot_cvx.model.labels import shape_of
from mcot_cvx.model.moment_values import Rescaled, constant_rounding, constant_term, means_in
from mcot_cvx.model.moments import Known, Mean, Moment
from mcot_cvx.model.parameters import Formula, Parameter, Value, Values, read_value
from mcot_cvx.model.parts import JointDeclaration, of_part, qualified
from mcot_cvx.model.ratios import Divided, denominator_of, negativity, source_of
from mcot_cvx.model.tree import fold, rewritten, walk

if TYPE_CHECKING:
    import cvxpy as cp

    from mcot_cvx.certificate.convex import ConvexBlock


_FOREIGN = "a source that is not summed here"  # such as another part's, in the statement of one part


class ConstantTerms(NamedTuple):
    """Those of a constraint's moments, which hold its bound. Both arrays are shaped (sides, *indexes)."""

    values: Array  # -inf where there is no bound
    rounding: Array  # how far they may be off because they came in a type such as float32


@dataclass(frozen=True, eq=False)
class Statement:
    """A problem with its Parameters' values filled in. Exactly one of `epsilon` and `kl_budget` is None."""

    space_of: Callable[[Declaration], Space[object]]  # for any kind of choice
    declaration: Declaration
    parameters: Values
    epsilon: float | None
    kl_budget: float | None
    written: Mapping[str, tuple[Moment, ...]] = field(default_factory=dict)  # by name, the sides with their Parameters
    probes: tuple[Mean, ...] = ()  # moments that are summed with the declared ones, and that nothing constrains
    parts: Mapping[str, "Statement"] = field(default_factory=dict)  # of a Joint, each as its Problem states it
    part: str | None = None  # its name, if it is one of those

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
        filled = _with_fused_ratios(_without_parameters(declaration, parameters))
        parts = {}
        if isinstance(declaration, JointDeclaration):
            for name, stated in _stated_parts(declaration).items():
                own_values = {key: parameters[key] for key in stated.parameters}
                parts[name] = cls.of(space_of, stated, own_values, epsilon, None)._as_part(name)
            filled = replace(filled, stated={name: part.declaration for name, part in parts.items()})  # type: ignore[call-arg]
        return cls(space_of, filled, parameters, epsilon, kl_budget, written, parts=parts)

    def _as_part(self, name: str) -> "Statement":
        requirements = tuple(
            replace(entry, sides=tuple(of_part(side, name) for side in entry.sides))
            for entry in self.declaration.requirements
        )
        return replace(self.restricted_to(requirements), part=name)

    def with_own_terms(self) -> "Statement":
        """With the parts' own constraints and penalties taken from the parts again, and weighed here."""
        entries = {entry.name: entry for entry in self.declaration.requirements}
        for name, part in self.parts.items():
            share = self.shares[name]
            for entry in part.declaration.requirements:
                weighed = replace(entry, name=qualified(name, entry.name), price=share * entry.price)
                if entry.kind == "penalty" and entry.function is not None:
                    weighed = replace(weighed, function=partial(_times, share, entry.function))
                entries[weighed.name] = weighed
        return self.restricted_to(tuple(entries.values())) if self.parts else self

    def restricted_to(self, requirements: tuple[Requirement, ...]) -> "Statement":
        return replace(self, declaration=replace(self.declaration, requirements=requirements), probes=())

    def probed(self) -> "Statement":
        """With a probe of size 1 that reads a column of each table, of those that the problem reads anyway."""
        if self.parts:
            parts = {name: part._probed(self.means) for name, part in self.parts.items()}
            return replace(self, parts=parts, probes=tuple(part.probes[0] for part in parts.values()))
        return self._probed(self.means)

    def _probed(self, means: list[Mean]) -> "Statement":
        nodes = walk(self.declaration.cost, *(mean.expression for mean in means if mean.part == self.part))
        columns = [node for node in nodes if isinstance(node, Column) and _holds_plain_numbers(node)]
        of_source = next((column for column in columns if column.source is not None), 0.0)
        of_choice = next((column for column in columns if column.choice is not None), 0.0)
        feature = as_expression(np.cos(of_source)) * np.sin(1 + of_choice)
        return replace(self, probes=(Mean(feature, None, False, self.part),))

    @property
    def populations(self) -> list["Statement"]:
        """Those with one source each: a Joint's parts, or a Problem itself."""
        return list(self.parts.values()) or [self]

    @cached_property
    def shares(self) -> dict[str, float]:
        """Each part's, of the raw weight."""
        return shares_of_parts({name: part.declaration for name, part in self.parts.items()})

    @cached_property
    def space(self) -> Space[object]:
        return self.space_of(self.declaration)

    @cached_property
    def means(self) -> list[Mean]:
        declared = means_in(*(side for entry in self.declaration.requirements for side in entry.sides))
        of_ratios = means_in(*self.negative_parts.values(), *(operand for _, operand in self.divided))
        return [*declared, *of_ratios, *self.probes]

    @cached_property
    def negative_parts(self) -> dict[str, Moment]:
        """By the name of each constraint on a ratio, the mean of its denominator's negative part."""
        parts = {}
        for entry in self.declaration.requirements:
            denominator = denominator_of(entry.sides)
            if denominator is not None:
                parts[entry.name] = negativity(denominator, _negative_part, entry.title)
        return parts

    @cached_property
    def divided(self) -> list[tuple[Divided, Moment]]:
        """Each ratio whose denominator reads only the source, and that denominator as a moment of this problem."""
        owners = {each.declaration.source.token: each.part for each in self.populations}

        def placed(node: Divided, leaf: Moment) -> Moment:
            if not isinstance(leaf, Mean):
                return leaf
            tables = [table for table in (source_of(leaf), node.source) if table is not None]
            part = owners.get(tables[0].token, _FOREIGN) if tables else self.populations[0].part
            return Mean(leaf.expression, leaf.by, leaf.is_total, part)

        sides = [side for entry in self.declaration.requirements for side in entry.sides]
        found = [node for node in walk(*sides) if isinstance(node, Divided)]
        pairs = [(node, rewritten(node.operand, partial(placed, node))) for node in found]
        return [pair for pair in pairs if all(mean.part is not _FOREIGN for mean in means_in(pair[1]))]

    @cached_property
    def constants(self) -> dict[str, ConstantTerms]:
        """By the name of each constraint and penalty."""
        return {
            entry.name: ConstantTerms(
                np.array([constant_term(side, {}) for side in entry.sides]),
                np.array([constant_rounding(side, {}) for side in entry.sides]),
            )
            for entry in self.declaration.requirements
        }

    @cached_property
    def blocks(self) -> "list[ConvexBlock]":
        """The convex sets and penalties."""
        entries = self.declaration.requirements
        if all(entry.function is None for entry in entries):
            return []
        from mcot_cvx.certificate.convex import blocks_of  # loads CVXPY

        return blocks_of(entries)


def _stated_parts(joint: JointDeclaration) -> dict[str, Declaration]:
    """With the joint's own cost, `allowed` and `reference`, which `assign` may have changed."""
    parts = dict(joint.stated)
    for argument in ("cost", "allowed", "reference"):
        by_part = getattr(joint, argument)
        if by_part is not None:
            for name, expression in zip(by_part.names, by_part.children, strict=True):
                parts[name] = replace(parts[name], **{argument: expression})
    return parts


def _with_fused_ratios(declaration: Declaration) -> Declaration:
    """So that no size holds a constant part of a ratio. `certificate.ratios` checks them against the declared terms."""
    entries = declaration.requirements
    if all(denominator_of(entry.sides) is None for entry in entries):
        return declaration
    return replace(declaration, requirements=tuple(replace(e, sides=tuple(map(fused, e.sides))) for e in entries))


def _negative_part(value: Expr) -> Expr:
    return as_expression(np.maximum(-1.0 * value, 0))


def _times(share: float, penalty: Function, moment: "cp.Expression") -> object:
    return share * penalty(moment)  # type: ignore[operator]


def _holds_plain_numbers(column: Column) -> bool:
    """One finite number a row, and none so large that it may be an identifier."""
    raw = column.table.raw(column.name)
    return raw.ndim == 1 and raw.dtype.kind in "fiu" and column.is_finite and np.abs(raw).max() < 2**53


def values_in(declaration: Declaration, overrides: Overrides | None) -> Values:
    """By name, each Parameter's override or else its own value."""
    declaration.parameter_values(overrides)  # for its refusals
    given = {key.name if isinstance(key, Parameter) else key: value for key, value in (overrides or {}).items()}
    values = {}
    for name, parameter in declaration.parameters.items():
        value = given.get(name, parameter.value)
        values[name] = None if value is None else read_value(value, f"Parameter {name!r}")
    return values


def _without_parameters(declaration: Declaration, values: Values) -> Declaration:
    """Bounds are filled in too. Only the functions of `Convex` and `Penalty`, which are CVXPY's, are the solvers'."""
    if not declaration.parameters:
        return declaration
    theirs = declaration.with_values(values)  # which also refuses a value that does not fit its place
    requirements = tuple(
        replace(entry, sides=tuple(moment_at(side, values) for side in entry.sides), function=filled.function)
        for entry, filled in zip(declaration.requirements, theirs.requirements, strict=True)
    )
    return replace(
        declaration,
        cost=_expression_at(declaration.cost, values),
        allowed=None if declaration.allowed is None else _expression_at(declaration.allowed, values),
        reference=None if declaration.reference is None else _expression_at(declaration.reference, values),
        requirements=requirements,
        lowered_with=(),
    )


def moment_at(moment: Moment, values: Values) -> Moment:
    def leaf(node: Moment) -> Moment:
        if isinstance(node, Mean) and node.expression.has_parameter:
            return Mean(_expression_at(node.expression, values), node.by, node.is_total, node.part)
        if isinstance(node, Known) and not isinstance(node.value, np.ndarray):
            term = node.value
            value = _expression_at(term, values) if isinstance(term, Expr) else _value_of(term, values)
            return Known(numbers_of(value, node.indexes, f"`{term}`"), node.indexes, rounding_of(value, node.indexes))
        return node

    def factor(node: Moment) -> Moment:
        return node.with_operand(moment_at(node.operand, values), {}) if isinstance(node, Rescaled) else node

    return rewritten(moment, leaf, factor)


def _expression_at(expression: Expr, values: Values) -> Expr:
    def rule(node: Expr, *children: Expr) -> Expr:
        if not isinstance(node, Placeholder):
            return node.rebuilt(children) if children else node
        value = _value_of(node.quantity, values)
        if node.source is None or node.choice is None:
            is_bare_number = node.is_operand and np.ndim(value) == 0
            return constant(value, () if is_bare_number else node.indexes, f"`{node}`")
        if np.ndim(value) == 0:
            value = np.full((len(node.source), len(node.choice), *shape_of(node.indexes)), value)
        return read_matrix(value, node.source, node.choice, node.indexes[: np.ndim(value) - 2])

    return fold(expression, rule, is_leaf=lambda node: not node.has_parameter)


def _value_of(quantity: Deferred, values: Values) -> Value:
    def rule(node: Parameter | Formula, *operands: Value) -> Value:
        if isinstance(node, Formula):
            return node.call(operands)
        value = values.get(node.name, node.value)
        if value is None:
            raise ModelError(f"Parameter {node.name!r} has no value; set its .value or pass parameters=.")
        return value

    with np.errstate(all="ignore"):
        return fold(quantity, rule)
