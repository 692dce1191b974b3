"""A batch as a Joint with no shared constraint, in which each part reads its own copies of the Parameters."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np

from mcot_cvx.analysis.batches.members import (
    Cotangents,
    Output,
    Solved,
    Together,
    by_kind,
    layer_gradients,
    result_of,
    stacked,
)
from mcot_cvx.model.data import Array
from mcot_cvx.model.declaration import Declaration, parameters_used
from mcot_cvx.model.expressions import Deferred, Expr, Placeholder
from mcot_cvx.model.moment_values import Rescaled
from mcot_cvx.model.moments import Known, Mean, Moment
from mcot_cvx.model.parameters import Parameter, Quantity, Values
from mcot_cvx.model.parts import declare_joint, of_part
from mcot_cvx.model.tree import rewritten
from mcot_cvx.results.solution import Solution


class _Part:
    def __init__(self, position: int, names: Collection[str]) -> None:
        self.name = f"batch position {position}"
        self.copies = {name: Parameter(f"{name} at {self.name}") for name in names}

    def declaration(self, declared: Declaration) -> Declaration:
        given = {"cost": declared.cost, "allowed": declared.allowed, "reference": declared.reference}
        own: dict = {name: self._expression(each) for name, each in given.items() if each is not None}
        entries = tuple(replace(entry, sides=tuple(map(self.moment, entry.sides))) for entry in declared.requirements)
        parameters, lowered_with = parameters_used(entries, own.values())
        return replace(declared, **own, requirements=entries, parameters=parameters, lowered_with=lowered_with)

    def moment(self, moment: Moment) -> Moment:
        def leaf(node: Moment) -> Moment:
            if isinstance(node, Mean) and node.expression.has_parameter:
                return Mean(self._expression(node.expression), node.by, node.is_total)
            if isinstance(node, Known) and isinstance(node.value, Expr):
                return Known(self._expression(node.value), node.indexes)
            if isinstance(node, Known) and isinstance(node.value, Quantity):
                return Known(self._quantity(node.value), node.indexes)
            return node

        def inner(node: Moment) -> Moment:
            if isinstance(node, Rescaled) and node.parameters:
                return node.with_operand(self.moment(node.operand), {})
            return node

        return rewritten(moment, leaf, inner)

    def _expression(self, expression: Expr) -> Expr:
        def leaf(node: Expr) -> Expr:
            if not isinstance(node, Placeholder):
                return node
            return type(node)(self._quantity(node.quantity), node.indexes, node.source, node.choice, node.is_operand)

        return rewritten(expression, leaf)

    def _quantity(self, quantity: Deferred) -> Quantity:
        own = rewritten(
            quantity, lambda node: self.copies.get(node.name, node) if isinstance(node, Parameter) else node
        )
        assert isinstance(own, Quantity)
        return own


class Joined:
    """`names` are those of the Parameters that differ between the members."""

    def __init__(
        self, declaration: Declaration, epsilon: float, outputs: Sequence[Output], names: Collection[str], size: int
    ) -> None:
        self.parts = [_Part(position, names) for position in range(size)]
        stated = {part.name: part.declaration(declaration) for part in self.parts}
        self._problem = Together(declare_joint(stated, None, None), epsilon, size)
        self.outputs = [
            [of_part(part.moment(each), part.name) if isinstance(each, Moment) else each for each in outputs]
            for part in self.parts
        ]

    def solve(self, members: Sequence[Values]) -> Solved:
        pairs = zip(self.parts, members, strict=True)
        values = {copy.name: own[name] for part, own in pairs for name, copy in part.copies.items()}
        return _SolvedParts(self, self._problem.solve_each_closely(values, _divergences))


def _divergences(solution: Solution) -> Array:
    return np.array([part.kl for part in solution.parts.values()])


class _SolvedParts(Solved):
    def __init__(self, joined: Joined, solution: Solution) -> None:
        self._joined = joined
        self._solution = solution
        pairs = zip(solution.parts.values(), joined.outputs, strict=True)
        by_member = [[result_of(part, output) for output in outputs] for part, outputs in pairs]
        self.results = [stacked(results) for results in zip(*by_member, strict=True)]

    def gradients(self, names: Collection[str], cotangents: Cotangents) -> dict[str, Array]:
        parts = self._joined.parts
        values: dict[str, float] = {}
        plans: dict[str, Array] = {}
        moments = []
        for position, (part, outputs) in enumerate(zip(parts, self._joined.outputs, strict=True)):
            value, plan, own = by_kind(outputs, [None if each is None else each[position] for each in cotangents])
            if value is not None:
                values[part.name] = float(value)
            if plan is not None:
                plans[part.name] = plan
            moments += own
        copies = [part.copies[name].name for part in parts for name in names]
        found: Mapping[str, Array] = layer_gradients(
            self._solution, copies, value=values or 0.0, plan=plans or None, moments=moments
        )
        return {name: stacked([found[part.copies[name].name] for part in parts]) for name in names}
