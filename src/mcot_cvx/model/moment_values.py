"""What a moment means: its value once the means at its leaves are known, and the rounding of its constant term."""

from collections.abc import Callable, Sequence
from copy import copy
from functools import cached_property
from typing import Self

import numpy as np

from mcot_cvx.model import moments as nodes
from mcot_cvx.model.data import Array
from mcot_cvx.model.expressions import Expr, Matrix, require_numbers
from mcot_cvx.model.known import numbers_of, rounding_of
from mcot_cvx.model.labels import arrange, join_indexes, shape_of
from mcot_cvx.model.parameters import (
    Parameter,
    Quantity,
    Values,
    filled,
    parameters_inside,
    parameters_of,
    quantity_value,
)
from mcot_cvx.model.tree import fold, rewritten, walk

_RUNNING_ERROR = 1e-14  # of a family's largest member: what a running sum along it may leave in one that is zero


class Rescaled(nodes.Scaled):
    """A moment times a factor that no plan changes, and that is worked out from `operand` only when it is needed.

    So the factor may hold Parameters, and a device that only responds to a signal never needs it.
    """

    operand: nodes.Moment  # it reads no choice, and is not a child
    values: Values

    def __init__(self, moment: nodes.Moment, operand: nodes.Moment) -> None:
        indexes = join_indexes([moment.indexes, operand.indexes])
        nodes.Moment.__init__(self, (moment,), indexes, operand=operand, factor_indexes=operand.indexes, values={})

    def _factor(self) -> Array:
        raise NotImplementedError

    @cached_property
    def factor(self) -> Array:  # type: ignore[override]
        return self._factor()

    @property
    def parameters(self) -> list[Parameter]:
        return parameters_in(self.operand) + parameters_in_features(self.operand)

    def at(self, values: Values) -> Self:
        """The same with these values for its Parameters, unless it has some already."""
        names = [parameter.name for parameter in self.parameters]
        if self.values or not names:
            return self
        return self.with_operand(filled_moment(self.operand, values), {n: values[n] for n in names if n in values})

    def with_operand(self, operand: nodes.Moment, values: Values) -> Self:
        twin = copy(self)
        vars(twin).pop("factor", None)
        vars(twin).update(operand=operand, values=values)
        return twin


def is_empty(denominators: Array) -> Array:
    """Where a family of denominators is zero but for rounding, so that the ratio has no value."""
    sizes = np.abs(denominators)
    return np.asarray(sizes <= _RUNNING_ERROR * sizes.max())


def ratio_value(numerators: Array, denominators: Array) -> Array:
    """NaN where the denominator is zero, as is pandas's mean of no rows."""
    return np.asarray(numerators / np.where(is_empty(denominators), np.nan, denominators))


def moment_value(moment: nodes.Moment, mean: Callable[[nodes.Mean], Array], parameters: Values) -> Array:
    """An array with one axis per index. `mean` gives the value of each E() or total()."""

    def rule(node: nodes.Moment, *operands: Array) -> Array:
        if isinstance(node, nodes.Mean):
            return mean(node)
        if not node.is_affine:
            return ratio_value(*operands)
        if not isinstance(node, nodes.Known):
            return _combined(node.at(parameters) if isinstance(node, Rescaled) else node, operands)
        if isinstance(node.value, np.ndarray):
            return node.value
        return numbers_of(_filled(node.value, parameters), node.indexes, f"`{node.value}`")

    with np.errstate(invalid="ignore"):
        return fold(moment, rule)


def linear_value(moment: nodes.Moment, mean: Callable[[nodes.Mean], Array]) -> Array:
    """`moment_value` without the constant term."""
    nodes.require_affine(moment)

    def rule(node: nodes.Moment, *operands: Array) -> Array:
        if operands:
            return _combined(node, operands)
        return mean(node) if isinstance(node, nodes.Mean) else np.zeros(shape_of(node.indexes))

    return fold(moment, rule)


def constant_term(moment: nodes.Moment, parameters: Values) -> Array:
    """The part of a moment that does not depend on the plan."""
    return moment_value(moment, lambda mean: np.zeros(shape_of(mean.indexes)), parameters)


def constant_rounding(moment: nodes.Moment, parameters: Values) -> Array:
    """How far each member of `constant_term` may be off because its terms came in a type such as float32.

    Each term brings its own rounding (see `model.known`), times the absolute value of its coefficient.
    """
    roundings = {id(node): _own_rounding(node, parameters) for node in walk(moment) if isinstance(node, nodes.Known)}
    if all(rounding is None for rounding in roundings.values()):
        return np.zeros(shape_of(moment.indexes))

    def rule(node: nodes.Moment, *operands: Array) -> Array:
        if operands:
            return _combined(node, operands, is_absolute=True)
        rounding = roundings.get(id(node))
        return np.zeros(shape_of(node.indexes)) if rounding is None else rounding

    return fold(moment, rule)


def _own_rounding(node: nodes.Known, parameters: Values) -> Array | None:
    if isinstance(node.value, np.ndarray):
        return node.rounding
    return rounding_of(_filled(node.value, parameters), node.indexes)


def _filled(value: Quantity | Expr, parameters: Values) -> object:
    """What would have stood beside the moment, had the Parameters been their values."""
    return filled(value, parameters) if isinstance(value, Expr) else quantity_value(value, parameters)


def _combined(node: nodes.Moment, operands: Sequence[Array], is_absolute: bool = False) -> Array:
    """An inner node's value from those of its children; if `is_absolute`, with every coefficient made positive."""
    if isinstance(node, nodes.Summed):
        return np.asarray(operands[0].sum(axis=node.axis))
    if isinstance(node, nodes.Cumulative):
        return np.cumsum(operands[0], axis=node.axis)
    if isinstance(node, nodes.Difference):
        if is_absolute:
            return np.delete(operands[0], 0, node.axis) + np.delete(operands[0], -1, node.axis)
        return np.diff(operands[0], axis=node.axis)
    if isinstance(node, nodes.Selected):
        return np.asarray(np.take(operands[0], node.positions, axis=node.axis))
    if isinstance(node, nodes.Stacked):
        return np.stack(operands, axis=-1)
    if isinstance(node, nodes.Mapped):
        matrix = abs(node.matrix) if is_absolute else node.matrix
        return (matrix @ np.ravel(operands[0])).reshape(shape_of(node.indexes))
    aligned = [arrange(v, child.indexes, node.indexes) for v, child in zip(operands, node.children, strict=True)]
    if isinstance(node, nodes.Scaled):
        factor = np.abs(node.factor) if is_absolute else node.factor
        return np.asarray(aligned[0] * arrange(factor, node.factor_indexes, node.indexes))
    return np.asarray(aligned[0] + aligned[1])


def means_in(*moments: nodes.Moment) -> list[nodes.Mean]:
    return [node for node in walk(*moments) if isinstance(node, nodes.Mean)]


def parameters_in(*moments: nodes.Moment) -> list[Parameter]:
    """Those of the constant terms."""
    known = [node.value for node in walk(*moments) if isinstance(node, nodes.Known)]
    bare = parameters_of(*(value for value in known if isinstance(value, Quantity)))
    return bare + parameters_inside(*(value for value in known if isinstance(value, Expr)))


def parameters_in_features(*moments: nodes.Moment) -> list[Parameter]:
    """Those inside the means and in the factors, which change the rows of a program and not only its bounds."""
    found = walk(*moments)
    inside = parameters_inside(*(node.expression for node in found if isinstance(node, nodes.Mean)))
    return inside + [parameter for node in found if isinstance(node, Rescaled) for parameter in node.parameters]


def filled_moment(moment: nodes.Moment, values: Values) -> nodes.Moment:
    """The moment with values in its features and factors. Parameters in its constant term stay."""

    def fill(node: nodes.Moment) -> nodes.Moment:
        if isinstance(node, nodes.Mean) and node.expression.has_parameter:
            expression = _filled_feature(node.expression, values)
            require_numbers("a moment", expression)
            return nodes.Mean(expression, node.by, node.is_total, node.part)
        return node

    return rewritten(moment, fill, lambda node: node.at(values) if isinstance(node, Rescaled) else node)


def _filled_feature(expression: Expr, values: Values) -> Expr:
    """Its key is the same whenever the values are, since a lowered feature is looked up by that."""
    result = filled(expression, values)
    given = {node.key for node in walk(expression)}
    new = {node.key for node in walk(result) if isinstance(node, Matrix)} - given
    if not new:
        return result

    def rule(node: Expr, *children: Expr) -> Expr:
        if isinstance(node, Matrix) and node.key in new:
            return node.keyed_by_values()
        return node.with_children(children) if children else node

    return fold(result, rule)
