"""Putting the values of Parameters into the expressions that hold them, which lowering then reads as data."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mcot_cvx.errors import ModelError
from mcot_cvx.model.affine import is_sparse
from mcot_cvx.model.data import Array, Foreign, as_numbers, is_xarray
from mcot_cvx.model.dtypes import type_of
from mcot_cvx.model.expressions import Expr, Index, Matrix, Placeholder, constant, join_indexes, require_numbers
from mcot_cvx.model.labels import matched, shape_of
from mcot_cvx.model.moments import Mean, Moment
from mcot_cvx.model.parameters import Parameter, Value, Values, parameters_of, quantity_value
from mcot_cvx.model.sparse import SparseValues
from mcot_cvx.model.table import Table
from mcot_cvx.model.tree import fold, rewritten, walk


def parameters_inside(*expressions: Expr) -> list[Parameter]:
    nodes = walk(*expressions, is_leaf=lambda node: not node.has_parameter)
    return parameters_of(*(node.quantity for node in nodes if isinstance(node, Placeholder)))


def filled(expression: Expr, values: Values, default: float | None = None) -> Expr:
    """The expression as it would have been built on the Parameters' values. See `quantity_value` for the arguments."""

    def fill(node: Expr, *children: Expr) -> Expr:
        if isinstance(node, Placeholder):
            return _in_place_of(node, quantity_value(node.quantity, values, default))
        return node.rebuilt(children) if children else node

    return fold(expression, fill, is_leaf=lambda node: not node.has_parameter)


def _in_place_of(node: Placeholder, value: Value) -> Expr:
    what = f"`{node}`"
    if node.source is not None and node.choice is not None:
        if not np.ndim(value):
            value = np.full((len(node.source), len(node.choice), *shape_of(node.indexes)), value)
        return read_matrix(value, node.source, node.choice, node.indexes[: np.ndim(value) - 2], what)
    if node.is_operand and not np.ndim(value):
        return constant(value, (), what)
    if np.size(value) > 1 and not node.indexes:
        raise ModelError(
            f"{what} has shape {np.shape(value)}, but stands beside nothing that ranges over an index. Write "
            f"mcot_cvx.array({node}, index) or mcot_cvx.matrix({node}, x, y)."
        )
    return constant(value, node.indexes, what)


def filled_moment(moment: Moment, values: Values) -> Moment:
    """The moment with values in its features. Parameters in its constant term stay."""

    def fill(node: Moment) -> Moment:
        if isinstance(node, Mean) and node.expression.has_parameter:
            expression = filled(node.expression, values)
            require_numbers("a moment", expression)
            return Mean(expression, node.by, node.is_total)
        return node

    return rewritten(moment, fill)


def read_matrix(
    values: Foreign, source: Table, choice: Table, indexes: Sequence[Index], what: str = "The matrix"
) -> Expr:
    shape = (len(source), len(choice), *shape_of(indexes))
    if (isinstance(values, pd.DataFrame) or is_xarray(values)) and values.ndim == len(shape):
        axes = [(table.labels.name, table.labels, f"the {table.kind}'s rows") for table in (source, choice)]
        axes += [(index.name, index.labels, f"index {index.name!r}") for index in indexes]
        values = matched(values, axes, what)
    numbers: Array | SparseValues
    if is_sparse(values) and values.ndim == 2:
        numbers = SparseValues(values, what)
        value_type = numbers.value_type
    else:
        numbers = as_numbers(values, what)
        value_type = type_of(values, numbers)
    if numbers.shape != shape:
        raise ModelError(f"{what} has shape {numbers.shape}, but rows × choices is {shape}.")
    for over in choice.axes:  # like a Chain's columns, it has a value at every step
        if len(join_indexes([indexes, [over]])) > len(indexes):
            indexes = (*indexes, over)
            if isinstance(numbers, SparseValues):
                numbers.shape = (*shape, len(over))
            else:
                numbers = np.broadcast_to(numbers[..., None], (*shape, len(over)))
    return Matrix(numbers, source, choice, indexes, value_type)
