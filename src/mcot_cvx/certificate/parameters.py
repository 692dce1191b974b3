"""The problem as it would have been written with each Parameter's value in its place.

The solvers get theirs from `model.parameters`, so this repeats that work on purpose. A value is read, and matched to its
labels, by the functions that read plain data in the same place.
"""

from dataclasses import replace

import numpy as np

from mcot_cvx.errors import ModelError
from mcot_cvx.model.declaration import Declaration, Overrides
from mcot_cvx.model.expressions import Deferred, Expr, Placeholder, constant, read_matrix
from mcot_cvx.model.known import numbers_of, rounding_of
from mcot_cvx.model.labels import shape_of
from mcot_cvx.model.moments import Known, Mean, Moment
from mcot_cvx.model.parameters import Formula, Parameter, Value, Values, read_value
from mcot_cvx.model.tree import fold, rewritten


def values_in(declaration: Declaration, overrides: Overrides | None) -> Values:
    """By name, each Parameter's override or else its own value."""
    declaration.parameter_values(overrides)  # for its refusals
    given = {key.name if isinstance(key, Parameter) else key: value for key, value in (overrides or {}).items()}
    values = {name: given.get(name, parameter.value) for name, parameter in declaration.parameters.items()}
    return {name: None if value is None else read_value(value, f"Parameter {name!r}") for name, value in values.items()}


def without_parameters(declaration: Declaration, values: Values) -> Declaration:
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
            return Mean(_expression_at(node.expression, values), node.by, node.is_total)
        if isinstance(node, Known) and not isinstance(node.value, np.ndarray):
            term = node.value
            value = _expression_at(term, values) if isinstance(term, Expr) else _value_of(term, values)
            return Known(numbers_of(value, node.indexes, f"`{term}`"), node.indexes, rounding_of(value, node.indexes))
        return node

    return rewritten(moment, leaf)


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
