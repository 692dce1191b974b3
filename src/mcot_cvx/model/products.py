"""`@` on expressions: a vector times a vector, or times a matrix of data or of Parameters.

A product is `(left * right).sum(index)`, so nothing that evaluates, lowers or differentiates an expression knows of it.
Its nodes differ from the ordinary ones only in how they print. A vector's components are matched by position, and the
labels of an Index or of pandas data by label. Any further indexes of a vector, such as a chain's steps, broadcast.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mcot_cvx.errors import ModelError
from mcot_cvx.model.data import Foreign, rank_of, without_xarray
from mcot_cvx.model.dtypes import FLOAT, INTEGER, ValueType
from mcot_cvx.model.expressions import (
    COMPONENT,
    Expr,
    Index,
    Sum,
    Take,
    Ufunc,
    as_expression,
    component_index,
    require_numbers,
)
from mcot_cvx.model.parameters import Factor, Quantity, has_value, quantity_value
from mcot_cvx.model.symbols import Text, ufunc_text

_INNER = "@"  # the name of the index that a vector shares with a matrix


class _Renamed(Take):
    """A vector along another index."""

    def text(self, *parts: Text) -> Text:
        return parts[0]

    def rebuilt(self, children: Sequence[Expr]) -> Expr:
        return _Renamed(children[0], self.children[0].indexes[self.axis], self.positions, self.into)


class _Terms(Ufunc):
    """The terms of a product, before they are added up."""

    def __init__(self, left: Expr, right: Expr) -> None:
        require_numbers("@", left, right)
        value_type = ValueType(FLOAT)
        if left.value_type.is_whole and right.value_type.is_whole:
            value_type = ValueType(INTEGER, is_long=left.value_type.is_long or right.value_type.is_long)
        super().__init__(np.multiply, (left, right), value_type, keeps_finite=True)

    def text(self, *parts: Text) -> Text:
        return ufunc_text("matmul", *parts)

    def rebuilt(self, children: Sequence[Expr]) -> Expr:
        return _Terms(*children)


class _Product(Sum):
    def text(self, *parts: Text) -> Text:
        return parts[0]

    def rebuilt(self, children: Sequence[Expr]) -> Expr:
        return _Product(children[0], self.children[0].indexes[self.axis])


def matmul(left: object, right: object) -> Expr:
    """`left @ right`, of which at least one is an expression."""
    if isinstance(left, Expr) and isinstance(right, Expr):
        return _of_vectors(_as_vector(left, right), _as_vector(right, left))
    if isinstance(left, Expr):
        return _with_data(left, right, is_on_left=False)
    return _with_data(as_expression(right), left, is_on_left=True)


def _vector_index(vector: Expr) -> Index:
    """The index that a product sums over."""
    for index in vector.indexes:
        if index.name == COMPONENT or len(vector.indexes) == 1:
            return index
    if not vector.indexes:
        raise ModelError(f"@ multiplies vectors and matrices, but `{vector}` is a single number. Use *.")
    names = " and ".join(index.name for index in vector.indexes)
    raise ModelError(f"`{vector}` ranges over {names}, so @ cannot tell which to sum. Write (a * b).sum(index).")


def _as_vector(operand: Expr, other: Expr) -> Expr:
    """In `u @ A @ v`, a Parameter with no value yet was taken for a vector. Only `v` shows that it is a matrix."""
    if not isinstance(operand, _Product) or any(index.name == COMPONENT for index in operand.indexes):
        return operand
    factors = operand.children[0].children
    for place, factor in enumerate(factors):
        if isinstance(factor, Factor) and len(factor.indexes) == 1 and not has_value(factor.quantity):
            return _with_matrix(factors[1 - place], factor.quantity, _vector_index(other), is_on_left=place == 0)
    return operand


def _of_vectors(left: Expr, right: Expr) -> Expr:
    ours = _vector_index(left)
    theirs = _vector_index(right)
    if len(ours) != len(theirs):
        raise ModelError(f"`{left}` has {len(ours)} entries and `{right}` has {len(theirs)}, but @ needs equally many.")
    if ours.key == theirs.key:
        return _Product(_Terms(left, right), ours)
    positions = np.arange(len(ours))
    if ours.name == COMPONENT:
        return _Product(_Terms(_Renamed(left, ours, positions, theirs), right), theirs)
    if theirs.name != COMPONENT:
        positions = theirs.select(ours)[0]
    return _Product(_Terms(left, _Renamed(right, theirs, positions, ours)), ours)


def _with_data(vector: Expr, data: object, is_on_left: bool) -> Expr:
    index = _vector_index(vector)
    if isinstance(data, Quantity) and not has_value(data):
        return _summed(vector, Factor(data, [index]), index, is_on_left)
    value = without_xarray(quantity_value(data, {}) if isinstance(data, Quantity) else data)
    rank = rank_of(value)
    if rank == 1 and (isinstance(value, pd.Series) or np.shape(value) == (len(index),)):
        return _summed(vector, _along(data, [index]), index, is_on_left)
    inner_axis = 1 if is_on_left else 0
    if rank == 2 and np.shape(value)[inner_axis] == len(index):
        return _with_matrix(vector, data, _result_index(value, 1 - inner_axis), is_on_left)
    name = f"`{data}`" if isinstance(data, Quantity) else "the other side"
    raise ModelError(
        f"`{vector}` has {len(index)} entries, so @ needs a vector of that length or a matrix with {len(index)} "
        f"{'columns' if is_on_left else 'rows'}, but {name} has shape {np.shape(value)}."
    )


def _result_index(matrix: Foreign, axis: int) -> Index:
    """A DataFrame's labels are kept. Any other matrix gives a vector with components."""
    width = np.shape(matrix)[axis]
    if not isinstance(matrix, pd.DataFrame) or matrix.axes[axis].equals(pd.RangeIndex(width)):
        return component_index(width)
    labels = matrix.axes[axis]
    return Index(str(labels.name or ("row", "column")[axis]), labels)


def _with_matrix(vector: Expr, matrix: object, result: Index, is_on_left: bool) -> Expr:
    index = _vector_index(vector)
    inner = Index(_INNER, index.labels)
    renamed = _Renamed(vector, index, np.arange(len(index)), inner)
    return _summed(renamed, _along(matrix, (result, inner) if is_on_left else (inner, result)), inner, is_on_left)


def _along(data: object, indexes: Sequence[Index]) -> Expr:
    if isinstance(data, Quantity):
        return Factor(data, indexes)
    return as_expression(data, indexes)


def _summed(vector: Expr, other: Expr, index: Index, is_on_left: bool) -> Expr:
    return _Product(_Terms(other, vector) if is_on_left else _Terms(vector, other), index)
