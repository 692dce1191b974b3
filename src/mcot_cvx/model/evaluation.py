"""What an expression means: its value on every row and choice, in plain NumPy.

This is the definition, kept as simple as it can be. The certificate relies on it; lowering has its own,
faster evaluator and is held against this one.

A missing value (NaN) spreads through everything that depends on it, comparisons included. It stops only
where it cannot matter: `False & NaN`, `True | NaN` and the branch that `where` does not take.
"""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from mcot_cvx.errors import McotError, ModelError
from mcot_cvx.model import expressions as nodes
from mcot_cvx.model.data import Array, as_numbers
from mcot_cvx.model.labels import arrange, shape_of
from mcot_cvx.model.table import Table
from mcot_cvx.model.tree import fold


def evaluate(expression: nodes.Expr, source: Table | None = None, choice: Table | None = None) -> Array:
    """Values shaped (*indexes, rows, choices); an axis of length 1 stands for a table that is not read."""

    def rule(node: nodes.Expr, *operands: Array) -> Array:
        return combine(node, operands) if operands else leaf_values(node, source, choice)

    if isinstance(expression, nodes.Index | nodes.Constant | nodes.Column):  # which take no arithmetic
        return leaf_values(expression, source, choice)
    with np.errstate(all="ignore"):
        return fold(expression, rule)


def leaf_values(node: nodes.Expr, source: Table | None, choice: Table | None) -> Array:
    if isinstance(node, nodes.Index | nodes.Constant):
        return node.values[..., None, None]
    if isinstance(node, nodes.ColumnLeaf):
        table = source if node.source is not None else choice
        assert table is not None
        if table is source:
            return node.read(table).T[..., :, None]
        values = node.read(table).T[..., None, :]
        return np.broadcast_to(values, (*shape_of(table.axes), *values.shape)) if table.axes else values
    if isinstance(node, nodes.Matrix):
        assert source is not None
        assert choice is not None
        values = node.values[matrix_rows(source)]
        if len(choice) != values.shape[1]:
            values = values[:, choice.positions]
        return np.moveaxis(values, (0, 1), (-2, -1))
    raise ModelError(
        f"`{node}` stands inside an expression, so it has no value before a solve. In a bound, use a Parameter "
        "with plain arithmetic; elsewhere put the expression in a cost, or inside E() or total()."
    )


def matrix_rows(source: Table) -> Array:
    if source.positions is None:
        raise ModelError("The problem uses a ready matrix, which has no values for rows outside its Source.")
    return source.positions


def combine(node: nodes.Expr, operands: Sequence[Array]) -> Array:
    """The value of an inner node from those of its children."""
    if isinstance(node, nodes.Sum):
        return operands[0].sum(axis=node.axis)
    if isinstance(node, nodes.Take):
        return operands[0][(slice(None),) * node.axis + (node.positions,)]  # `np.take` would copy a whole column first
    if isinstance(node, nodes.Apply):
        return call_user_function(node, operands)
    aligned = [arrange(v, child.indexes, node.indexes) for v, child in zip(operands, node.children, strict=True)]
    if isinstance(node, nodes.Where):
        condition, then, otherwise = aligned
        return np.where(np.isnan(condition), np.nan, np.where(condition != 0, then, otherwise))
    if isinstance(node, nodes.Window):
        t, start, stop = aligned
        inside = (start - node.slack <= t) & (t < stop - node.slack)
        return np.where(np.isnan(start) | np.isnan(stop), np.nan, inside)
    assert isinstance(node, nodes.Ufunc)
    return _ufunc(node.function, aligned)


def _ufunc(function: np.ufunc, operands: Sequence[Array]) -> Array:
    if function in nodes.BITWISE:
        return _bitwise(function, *operands)
    if function not in nodes.COMPARISONS and function not in nodes.LOGICAL:
        return np.asarray(function(*operands), dtype=np.float64)
    missing = pd.isna(operands[0]) | pd.isna(operands[-1])
    if any(values.dtype == object for values in operands):
        result = function(*operands, out=np.zeros(missing.shape, dtype=bool), where=~missing)
    else:
        result = function(*operands)
    if function is np.logical_and:
        missing = missing & result
    if function is np.logical_or:
        missing = missing & ~((np.abs(operands[0]) > 0) | (np.abs(operands[1]) > 0))
    return np.where(missing, np.nan, result)


def _bitwise(function: np.ufunc, *operands: Array) -> Array:
    """On the 64-bit integers that the numbers stand for."""
    present = [np.where(np.isnan(values), 0, values) for values in operands]
    integers = [values.astype(np.int64) for values in present]
    result = function(*integers)
    numbers = result.astype(np.float64)
    is_exact = all((whole == values).all() for whole, values in zip(integers, present, strict=True))
    if not is_exact or (numbers.astype(np.int64) != result).any():
        raise ModelError(f"{function.__name__} met a fraction, or an integer beyond 2**53 that float64 cannot hold.")
    return np.where(np.isnan(operands[0]) | np.isnan(operands[1]), np.nan, numbers)


def _shape_of_points(node: nodes.Apply, operands: Sequence[Array]) -> tuple[int, ...]:
    return (*shape_of(node.outer), *np.broadcast_shapes(*(values.shape[-2:] for values in operands)))


def points_of(node: nodes.Apply, operands: Sequence[Array]) -> list[Array]:
    """The operands as the user's function takes them: flat, with a vector's components along a last axis."""
    shape = _shape_of_points(node, operands)
    arguments = []
    for values, child in zip(operands, node.children, strict=True):
        vector = [index for index in child.indexes if index.name == nodes.COMPONENT]
        values = arrange(values, child.indexes, (*vector, *node.outer))
        flat = np.broadcast_to(values, (*shape_of(vector), *shape)).reshape(*shape_of(vector), math.prod(shape))
        is_long = isinstance(child, nodes.Converted) and child.is_label and not pd.isna(flat).any()
        arguments.append(np.array(flat.T.tolist() if is_long else flat.T, order="C"))
    return arguments


def call_user_function(node: nodes.Apply, operands: Sequence[Array], any_width: bool = False) -> Array:
    """Flatten the operands to points, call the function and restore the axes."""
    shape = _shape_of_points(node, operands)
    arguments = points_of(node, operands)
    points = math.prod(shape)
    name = f"The function {getattr(node.function, '__name__', node.function)} in apply()"
    try:
        with np.errstate(all="ignore"):
            result = as_numbers(node.function(*arguments), f"{name}: its result")
    except McotError:
        raise
    except Exception as error:
        shapes = ", ".join(str(argument.shape) for argument in arguments)
        raise ModelError(f"{name} failed on arrays of shape {shapes}: {error!r}") from error
    width = result.shape[1] if any_width and result.ndim == 2 else node.width
    if result.shape != ((points,) if width is None else (points, width)):
        raise ModelError(f"{name} must return one value per point, but gave shape {result.shape} for {points}.")
    return result.reshape(shape) if width is None else np.moveaxis(result.reshape(*shape, width), -1, -3)
