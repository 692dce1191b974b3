"""The data that a moment is bounded, scaled or cut by, and the rounding that its dtype leaves in a bound.

A number `v` of a type coarser than float64 is known to `eps |v|`, where `eps` is that type's. Nothing else is taken
for rounding: not the digits of a float64, and not the type of another term or of another member. In an expression
each operand's rounding counts for as much as it moves the result. Solvers and certificates allow for float64's own.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any, TypeGuard

import numpy as np
import pandas as pd

from mcot_cvx.arrow import from_arrow
from mcot_cvx.errors import ModelError
from mcot_cvx.model.data import (
    Array,
    Foreign,
    as_numbers,
    is_sparse,
    is_xarray,
    precision_of,
    read_only_in,
    without_xarray,
)
from mcot_cvx.model.dtypes import FLOAT64_EPSILON
from mcot_cvx.model.evaluation import combine, evaluate, leaf_values
from mcot_cvx.model.expressions import COMPARISONS, LOGICAL, Expr, Index, Sum, Take, Ufunc, Where
from mcot_cvx.model.labels import align, find_index
from mcot_cvx.model.parameters import Quantity
from mcot_cvx.model.tree import Frozen, fold

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_WHAT = "The array beside a moment"


def holds_parameter(value: object) -> TypeGuard[Quantity | Expr]:
    return isinstance(value, Quantity) or (isinstance(value, Expr) and value.has_parameter)


def read_constant(value: object, beside: Sequence[Index]) -> tuple[Array, Sequence[Index]]:
    """Numbers that are known now, and the indexes along their axes."""
    if value is None or (isinstance(value, Frozen) and not isinstance(value, Expr | Quantity)):
        raise ModelError(f"`{value}` cannot be combined with a moment.")
    indexes = indexes_of(value, beside)
    if holds_parameter(value):
        raise ModelError(
            f"`{value}` may be added to a moment or bound it, but not scale it or select from it; move it inside E()."
        )
    values = numbers_of(value, indexes)
    if np.count_nonzero(np.isnan(values)):
        raise ModelError("A moment is combined with NaN. For no bound, use infinity.")
    return values, indexes


def indexes_of(value: object, beside: Sequence[Index]) -> tuple[Index, ...]:
    """What data or an expression of indexes ranges over, beside a moment with these indexes."""
    if not isinstance(value, Expr):
        return tuple(beside) if pd.api.types.is_list_like(from_arrow(value)) else ()
    if value.source is not None or value.choice is not None:
        raise ModelError(f"`{value}` differs between agents, so it cannot meet a moment; wrap it in E().")
    return value.indexes


def numbers_of(value: object, indexes: Sequence[Index], what: str = _WHAT) -> Array:
    """In float64, with an axis for each of `indexes`."""
    if type(value) is float and not indexes:
        return read_only_in(np.array(value), ())
    values = evaluate(value)[..., 0, 0] if isinstance(value, Expr) else align(value, indexes, what)
    return as_numbers(values, "What a moment is combined with")


def matrix_of(value: Foreign, rows: Index, columns: Index) -> "csr_array":
    """A matrix that multiplies a moment. A sparse one is never made dense."""
    from scipy import sparse

    if isinstance(value, pd.DataFrame):  # a product goes by the places of the axes, whatever their names
        value = value.set_axis(value.index.to_flat_index().rename(None))
        if value.columns.nlevels == 1:  # the names of several levels say which key is which
            value = value.rename_axis(columns=None)
    elif is_xarray(value):
        value = value.rename({name: f"axis {axis}" for axis, name in enumerate(value.dims)})
    if not is_sparse(value):
        return sparse.csr_array(numbers_of(value, (rows, columns), "The matrix"))
    matrix = sparse.csr_array(value, copy=True)
    if matrix.shape[1] != len(columns):
        raise ModelError(f"The matrix has shape {matrix.shape}, which does not fit {columns.name} ({len(columns)}).")
    matrix.data = np.array(as_numbers(matrix.data, "The matrix"))
    return matrix


def mask_of(condition: Expr, indexes: Sequence[Index], owner: object) -> tuple[Index, Array]:
    """The one of `owner`'s indexes that a condition such as `t >= 40` is about, and where it holds."""
    values, over = read_constant(condition, ())
    if len(over) != 1 or not np.isin(values, (0, 1)).all():
        raise ModelError(f"`{condition}` must be a condition on one index to select members.")
    index = find_index(indexes, over[0], owner)
    return index, values[over[0].select(index)[0]] != 0


def positions_in(index: Index, wanted: Any) -> Array:
    """What `[wanted]` picks: by position, unless it is a text label or a Boolean Series with the index's labels."""
    wanted = without_xarray(from_arrow(wanted))
    is_mask = isinstance(wanted, pd.Series) and pd.api.types.is_bool_dtype(wanted)
    if is_mask and index.labels.to_flat_index().isin(wanted.index.to_flat_index()).all():
        wanted = align(wanted, [index], "The mask") != 0
    if isinstance(wanted, str):
        return index.select(wanted)[0]
    with suppress(IndexError, TypeError):
        positions = np.asarray(np.arange(len(index))[wanted])
        if positions.ndim <= 1:
            return positions
    raise ModelError(f"Index {index.name!r} has no position {wanted!r}; .sel({index.name}=...) goes by label.")


def rounding_of(value: object, indexes: Sequence[Index]) -> Array | None:
    """How far each of `numbers_of` may be from what was meant. None if all are exact."""
    if isinstance(value, Expr):
        if value.precision <= FLOAT64_EPSILON:
            return None
        with np.errstate(all="ignore"):
            return fold(value, _with_rounding)[1][..., 0, 0]
    value = from_arrow(value)
    if isinstance(value, pd.DataFrame):  # each column has a dtype of its own
        by_column = [precision_of(column) for _, column in value.items()]
        precisions = pd.DataFrame(np.broadcast_to(by_column, value.shape), *value.axes)
        precisions.attrs = value.attrs  # which say how it is matched
        by_member = align(precisions, indexes, _WHAT)
        return _rounding(numbers_of(value, indexes), by_member)
    precision = precision_of(value)
    return _rounding(numbers_of(value, indexes), precision) if precision > FLOAT64_EPSILON else None


def _rounding(values: Array, precision: float | Array) -> Array:
    return np.where(np.isfinite(values) & (precision > FLOAT64_EPSILON), precision * np.abs(values), 0.0)


def _with_rounding(node: Expr, *operands: tuple[Array, Array]) -> tuple[Array, Array]:
    """A node's values and their rounding, from those of its operands."""
    if not operands:
        leaf = leaf_values(node, None, None)
        return leaf, np.zeros(leaf.shape) if node.is_label else _rounding(leaf, node.precision)
    values = [each for each, _ in operands]
    errors = [each for _, each in operands]
    result = combine(node, values)
    if isinstance(node, Sum | Take):
        return result, combine(node, errors)
    if isinstance(node, Where):
        return result, combine(node, [values[0], *errors[1:]])
    rounding = np.zeros(result.shape)
    if isinstance(node, Ufunc) and node.function not in {*COMPARISONS, *LOGICAL, np.sign}:
        for place, error in enumerate(errors):
            if error.any():
                moved = [[*values[:place], values[place] + step, *values[place + 1 :]] for step in (error, -error)]
                # The lesser of the two sides, so that a jump, as in floor(), is not taken for rounding.
                rounding += np.fmin(*(np.abs(combine(node, each) - result) for each in moved))
    return result, np.where(np.isfinite(rounding), rounding, 0.0)
