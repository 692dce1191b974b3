"""Functions that build expressions."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from mcot_cvx.errors import ModelError
from mcot_cvx.model.data import as_numbers, positions_of
from mcot_cvx.model.evaluation import call_user_function, evaluate
from mcot_cvx.model.expressions import (
    COMPONENT,
    Apply,
    Constant,
    Expr,
    Index,
    Matrix,
    Where,
    Window,
    as_expression,
    as_expressions,
    join_indexes,
    require_numbers,
)
from mcot_cvx.model.labels import align, shape_of
from mcot_cvx.model.populations import Choice, Source, table_of
from mcot_cvx.model.snapshot import Snapshot


def where(condition: Any, then: Any, otherwise: Any) -> Expr:
    """`then` where the condition holds, else `otherwise`. A NaN in the branch not taken is harmless."""
    operands = as_expressions(condition, then, otherwise)
    require_numbers("where()", *operands)
    return Where(*operands)


def window(t: Expr, start: Any, stop: Any) -> Expr:
    """1 where `start <= t < stop`, else 0.

    An edge within rounding noise of a label counts as on it, so `0.1 + 0.2` ends a window at 0.3.
    """
    if not isinstance(t, Expr) or len(t.indexes) != 1 or t.source is not None or t.choice is not None:
        raise ModelError(f"The first argument of window() must be an Index, not `{t}`.")
    edges = as_expressions(start, stop)
    require_numbers("window()", t, *edges)
    grid = np.unique(evaluate(t))
    if not np.isfinite(grid).all():
        raise ModelError(f"The index of window() must be finite, but `{t}` is not.")
    reach = np.abs(grid).max()
    spacing = np.diff(grid).min() if len(grid) > 1 else max(reach, 1.0)
    noise = 4 * max(operand.precision for operand in (t, *edges)) * reach
    return Window(t, edges[0], edges[1], float(min(1e-9 * spacing + noise, 0.01 * spacing)))


def sqdist(a: Any, b: Any) -> Expr:
    """The squared Euclidean distance between two vectors, or the squared difference of two numbers."""
    first, second = as_expressions(a, b)
    squares = (first - second) ** 2
    return squares.sum(COMPONENT) if _is_vector(squares) else squares


def _is_vector(expression: Expr) -> bool:
    return any(index.name == COMPONENT for index in expression.indexes)


def apply(function: Callable[..., Any], *expressions: Any) -> Expr:
    """Any vectorised function of expressions.

    The function receives one flat array per expression, each with an entry per point (a vector column
    arrives as points × width). It returns one number per point or, if it was given a vector, one number or
    one vector per point. It may be called many times, from several threads and on any subset of the points,
    so each result must depend on its own point alone. The data that it reads is copied now.
    """
    if not callable(function) or not expressions:
        raise ModelError("apply() takes a function and then the expressions that it is applied to.")
    operands, function = as_expressions(*expressions), Snapshot(function)
    scalar = Apply(function, operands, None)
    if not any(map(_is_vector, operands)):
        return scalar
    # Whether the result is a vector shows only by trying. One more point than any width tells the axes apart.
    source, choice = (
        None if table is None else table.specimen.take(slice(1)) for table in (scalar.source, scalar.choice)
    )
    points = 1 + max(len(index) for operand in operands for index in operand.indexes)
    trial = [np.repeat(evaluate(operand, source, choice), points, axis=-1) for operand in operands]
    result = call_user_function(scalar, trial, any_width=True)
    return scalar if result.ndim == len(scalar.outer) + 2 else Apply(function, operands, result.shape[-3])


def array(values: Any, *indexes: Index) -> Expr:
    """Data along indexes, such as a price per slot. pandas objects are matched by label, arrays by position."""
    if not all(isinstance(index, Index) for index in indexes) or len(join_indexes([indexes])) != len(indexes):
        raise ModelError("array() takes the data and then one distinct Index per axis.")
    return Constant(align(values, indexes, "The array"), indexes) if indexes else as_expression(values)


def matrix(values: Any, x: Source, y: Choice, *indexes: Index) -> Expr:
    """A ready rows × choices array, such as a cost matrix, with a further axis for each index.

    A DataFrame is matched to the labels of `x` and `y`; anything else by position. It is copied.
    """
    if not isinstance(x, Source) or not isinstance(y, Choice):
        raise ModelError("matrix() takes the array, the Source and the Choice: matrix(costs, x, y).")
    source, choice = table_of(x), table_of(y)
    if isinstance(values, pd.DataFrame):
        values = values.iloc[
            positions_of(source.labels, values.index, "The matrix", "the Source's rows"),
            positions_of(choice.labels, values.columns, "The matrix", "the Choice's rows"),
        ]
    numbers, shape = as_numbers(values, "The matrix"), (len(x), len(y), *shape_of(indexes))
    if numbers.shape != shape:
        raise ModelError(f"The matrix has shape {numbers.shape}, but rows × choices is {shape}.")
    for over in choice.axes:  # like a Chain's columns, it has a value at every step
        if len(join_indexes([indexes, [over]])) > len(indexes):
            numbers, indexes = np.broadcast_to(numbers[..., None], (*shape, len(over))), (*indexes, over)
    return Matrix(numbers, source, choice, indexes)


def _clip(value: Any, low: Any, high: Any) -> Any:
    raised = value if low is None else np.maximum(value, low)
    return raised if high is None else np.minimum(raised, high)


# NumPy functions that are not ufuncs, by the number of their arguments
_NUMPY: dict[tuple[Callable[..., Any], int], Callable[..., Any]] = {
    (np.where, 3): where,
    (np.clip, 3): _clip,
    (np.round, 1): np.rint,
    (np.dot, 2): np.matmul,
    (np.sum, 1): Expr.sum,
    (np.linalg.norm, 1): lambda vector: np.sqrt((vector**2).sum()),
}


def from_numpy(function: Callable[..., Any], arguments: tuple[Any, ...], options: dict[str, Any]) -> Expr:
    if options or (function, len(arguments)) not in _NUMPY:
        raise ModelError(
            f"numpy.{function.__name__} does not take expressions{' with options' if options else ''}. For a figure "
            "of the data, use a column's .values; for a mean under the plan, E(). Otherwise use a NumPy ufunc, "
            ".sum(index), or mcot_cvx.apply(function, ...) for any function that works point by point."
        )
    return _NUMPY[function, len(arguments)](*arguments)
