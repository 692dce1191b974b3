"""What a moment means: its value once the means at its leaves are known."""

from collections.abc import Callable

import numpy as np

from mcot_cvx.model import moments as nodes
from mcot_cvx.model.data import Array, rounding_in
from mcot_cvx.model.labels import align, arrange, shape_of
from mcot_cvx.model.parameters import Parameter, Quantity, Values, parameters_of, quantity_value
from mcot_cvx.model.tree import fold, walk


def moment_value(moment: nodes.Moment, mean: Callable[[nodes.Mean], Array], parameters: Values) -> Array:
    """An array with one axis per index. `mean` gives the value of each E() or total()."""

    def rule(node: nodes.Moment, *operands: Array) -> Array:
        if isinstance(node, nodes.Mean):
            return mean(node)
        if isinstance(node, nodes.Known):
            if not isinstance(node.value, Quantity):
                return node.value
            return align(quantity_value(node.value, parameters), node.indexes, f"`{node.value}`")
        if isinstance(node, nodes.Summed):
            return np.asarray(operands[0].sum(axis=node.axis))
        if isinstance(node, nodes.Difference):
            return np.diff(operands[0], axis=node.axis)
        if isinstance(node, nodes.Selected):
            return np.asarray(np.take(operands[0], node.positions, axis=node.axis))
        aligned = [arrange(v, child.indexes, node.indexes) for v, child in zip(operands, node.children, strict=True)]
        if isinstance(node, nodes.Scaled):
            return np.asarray(aligned[0] * arrange(node.factor, node.factor_indexes, node.indexes))
        return np.asarray(aligned[0] + aligned[1])

    with np.errstate(invalid="ignore"):
        return fold(moment, rule)


def constant_term(moment: nodes.Moment, parameters: Values) -> Array:
    """The part of a moment that does not depend on the plan."""
    return moment_value(moment, lambda mean: np.zeros(shape_of(mean.indexes)), parameters)


def precision_in(*moments: nodes.Moment, parameters: Values | None = None) -> float:
    """The coarsest relative rounding among the constants, such as that of a float32 bound."""
    fixed = [node.precision for node in walk(*moments) if isinstance(node, nodes.Known)]
    values = [(parameters or {}).get(each.name, each.value) for each in parameters_in(*moments)]
    return max([*fixed, *(rounding_in(value) for value in values if value is not None)], default=0.0)


def means_in(*moments: nodes.Moment) -> list[nodes.Mean]:
    return [node for node in walk(*moments) if isinstance(node, nodes.Mean)]


def parameters_in(*moments: nodes.Moment) -> list[Parameter]:
    """Those of the constant terms."""
    known = [node.value for node in walk(*moments) if isinstance(node, nodes.Known)]
    return parameters_of(*(value for value in known if isinstance(value, Quantity)))
