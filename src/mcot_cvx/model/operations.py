"""What operators and NumPy's functions make of expressions.

The rule is that an expression means what NumPy and pandas would make of it on the user's own data, or is refused at
the line that wrote it. Arithmetic is in float64 whatever the types. Comparisons and bit operations depend on the types
(see `model.dtypes`), so they are restated here, once, in a form that no evaluator can get wrong.
"""

import operator
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import TypeGuard

import numpy as np
import pandas as pd

from mcot_cvx.arrow import from_arrow
from mcot_cvx.errors import ModelError
from mcot_cvx.model import dtypes
from mcot_cvx.model.data import Foreign, is_xarray, listing, plain, unlabelled
from mcot_cvx.model.dtypes import BOOL, FLOAT, INTEGER, LABEL, ValueType
from mcot_cvx.model.expressions import (
    BITWISE,
    COMPARISONS,
    COMPONENT,
    LOGICAL,
    OPERATIONS,
    Column,
    Constant,
    Converted,
    Expr,
    Index,
    PairColumn,
    Take,
    Ufunc,
    Where,
    as_expression,
    constant,
    require_numbers,
)
from mcot_cvx.model.labels import join_indexes
from mcot_cvx.model.products import matmul
from mcot_cvx.model.symbols import Text, ufunc_text
from mcot_cvx.model.tree import Node

_BOOLEAN_RESULT = COMPARISONS | LOGICAL | {np.isnan, np.isinf, np.isfinite, np.signbit}
_SELECT = {np.minimum, np.maximum, np.fmin, np.fmax, np.absolute, np.positive}  # give an operand's own digits
_DIVIDE_WHOLE = {np.floor_divide, np.remainder, np.fmod}
_KEEP_WHOLE = {np.add, np.subtract, np.multiply, np.negative, np.power, np.square, np.sign} | _DIVIDE_WHOLE | BITWISE
_KEEP_FINITE = {np.add, np.subtract, np.multiply, np.negative, np.absolute, np.minimum, np.maximum}
_KEEP_FINITE |= COMPARISONS | LOGICAL | BITWISE | {np.square, np.floor, np.ceil, np.rint}
_ON_TRUTH_VALUES: dict[np.ufunc, np.ufunc] = {
    np.bitwise_and: np.logical_and,
    np.bitwise_or: np.logical_or,
    np.bitwise_xor: np.logical_xor,
    np.invert: np.logical_not,
}
_OPERATORS: dict[np.ufunc, Callable[..., object]] = {
    np.less: operator.lt,
    np.less_equal: operator.le,
    np.greater: operator.gt,
    np.greater_equal: operator.ge,
    np.equal: operator.eq,
    np.not_equal: operator.ne,
}
_MIRRORED: dict[np.ufunc, np.ufunc] = {
    np.less: np.greater,
    np.less_equal: np.greater_equal,
    np.greater: np.less,
    np.greater_equal: np.less_equal,
}


def as_expressions(*values: object) -> list[Expr]:
    """Wrap the operands of one operation."""
    values = _with_paths(values)
    beside = join_indexes([value.indexes for value in values if isinstance(value, Expr)])
    return [as_expression(value, beside) for value in values]


def _with_paths(values: tuple[object, ...]) -> tuple[object, ...]:
    """Beside a chain's column, a source's vector as long as the horizon is a path: it runs along the steps."""
    chained = [value for value in values if isinstance(value, Expr) and value.choice is not None and value.choice.axes]
    if not chained:
        return values
    over = chained[0].choice.axes[0]  # type: ignore[union-attr]
    lengths = {index.name: len(index) for value in chained for index in value.indexes}
    if over.name not in lengths or lengths.get(COMPONENT) == len(over):  # two vectors meet component by component
        return values
    return tuple(_along_steps(value, over) if isinstance(value, Expr) else value for value in values)


def _along_steps(value: Expr, over: Index) -> Expr:
    lengths = {index.name: len(index) for index in value.indexes}
    if lengths.get(COMPONENT) != len(over):
        return value
    if over.name in lengths:
        raise ModelError(f"`{value}` ranges over both a path and {over.name!r}; write the path as x.name[{over}].")
    return value[over]


def _ufunc(ufunc: np.ufunc, *values: object) -> Expr:
    if ufunc is np.matmul:
        return matmul(*values)
    operands = as_expressions(*values)
    if ufunc in COMPARISONS:
        return compare(ufunc, *operands)
    require_numbers(ufunc.__name__, *operands)
    if (ufunc in BITWISE or ufunc in _DIVIDE_WHOLE) and all(operand.value_type.is_whole for operand in operands):
        for operand in operands:
            _require_exact_in_float64(operand, ufunc.__name__)
    if ufunc in BITWISE:
        return _bitwise(ufunc, operands)
    if ufunc not in _KEEP_FINITE:
        _require_float64_loop(ufunc)
    return ufunc_node(ufunc, operands)


def ufunc_node(ufunc: np.ufunc, operands: Sequence[Expr]) -> Ufunc:
    """The node itself, with no check and no restating."""
    return Ufunc(ufunc, operands, _result_type(ufunc, operands), keeps_finite=ufunc in _KEEP_FINITE)


def where_node(condition: Expr, then: Expr, otherwise: Expr) -> Where:
    return Where((condition, then, otherwise), _common_type([then, otherwise]))


def _where(condition: object, then: object, otherwise: object) -> Expr:
    operands = as_expressions(condition, then, otherwise)
    require_numbers("where()", *operands)
    return where_node(*operands)


def _result_type(function: np.ufunc, operands: Sequence[Expr]) -> ValueType:
    """Arithmetic is in float64, but truth values and whole numbers stay known as such."""
    if function in _BOOLEAN_RESULT:
        return ValueType(BOOL)
    if function in _SELECT or (function is np.negative and operands[0].value_type.is_narrow):
        return _common_type(operands)
    types = [operand.value_type for operand in operands]
    if function not in _KEEP_WHOLE or not all(each.is_whole for each in types):
        return ValueType(FLOAT)
    if function is np.multiply and all(each.dtype == BOOL for each in types):
        return ValueType(BOOL)
    return ValueType(INTEGER, is_long=any(each.is_long for each in types))


def _common_type(operands: Sequence[Expr]) -> ValueType:
    """The type of a choice among these. A Python number that fits a narrow float does not widen it."""
    types = [operand.value_type for operand in operands]
    if all(each.is_whole for each in types):
        dtype = BOOL if all(each.dtype == BOOL for each in types) else INTEGER
        return ValueType(dtype, is_long=any(each.is_long for each in types))
    literals = [operand.values for operand in operands if _is_python_number(operand)]
    others = [operand.value_type.dtype for operand in operands if not _is_python_number(operand)]
    common = ValueType(np.result_type(np.float16, *others))
    fits = all(np.array_equal(dtypes.rounded_to(common.dtype, each), each, equal_nan=True) for each in literals)
    return common if fits and any(each.is_narrow for each in types) else ValueType(FLOAT)


def _is_python_number(operand: Expr) -> TypeGuard[Constant]:
    """Unlike NumPy's scalars, these take the type of the array beside them."""
    return isinstance(operand, Constant) and type(operand.scalar) in (bool, int, float)


@cache
def _require_float64_loop(ufunc: np.ufunc) -> None:
    try:
        result = ufunc.resolve_dtypes((FLOAT,) * ufunc.nin + (None,))[-1]
    except TypeError:
        result = LABEL
    if ufunc.signature is not None or result.kind not in "biuf":
        raise ModelError(f"{ufunc.__name__} does not work on float64 numbers one by one; use mcot_cvx.apply.")


def _require_exact_in_float64(operand: Expr, use: str) -> None:
    if operand.value_type.is_long:
        raise ModelError(
            f"`{operand}` involves integers beyond 2**53, whose last digits are lost in float64, and {use} depends on "
            "them. Such columns can be compared as they are. Do arithmetic on them in the table, or subtract an origin."
        )


def _bitwise(ufunc: np.ufunc, operands: Sequence[Expr]) -> Expr:
    """As in NumPy: logic on truth values, bit by bit on integers, and not defined on floats."""
    is_truth = [operand.value_type.dtype == BOOL for operand in operands]
    if ufunc in _ON_TRUTH_VALUES and all(is_truth):
        return ufunc_node(_ON_TRUTH_VALUES[ufunc], operands)
    if any(operand.has_parameter and not operand.value_type.is_whole for operand in operands):
        return ufunc_node(ufunc, operands)  # decided when the Parameter is filled in
    for operand in operands:
        if not operand.value_type.is_whole or operand.value_type.is_categorical:
            raise ModelError(
                f"&, |, ^, ~, << and >> take conditions or integers, but `{operand}` holds floats or categories. "
                f"For a condition write `({operand}) != 0`."
            )
        if isinstance(operand.value_type.stored, pd.BooleanDtype):
            raise ModelError(
                f"`{operand}` is of pandas' nullable Boolean type, beside which pandas takes integers as truth values "
                "and NumPy takes them bit by bit. For a condition write `n != 0`; for bits, make the column integers."
            )
    if ufunc is np.invert:
        raise ModelError(
            f"`{operands[0]}` holds integers, whose ~ is not a logical not: in NumPy ~1 is -2. Write "
            f"`({operands[0]}) == 0`, or `a ^ (a & b)` to clear the bits of b from a."
        )
    if ufunc is np.bitwise_and and any(is_truth):  # only the last bit counts, so it is a conjunction
        return ufunc_node(np.logical_and, [_last_bit(operand) for operand in operands])
    return ufunc_node(ufunc, operands)


def _last_bit(operand: Expr) -> Expr:
    if operand.value_type.dtype == BOOL:
        return operand
    return ufunc_node(np.bitwise_and, [operand, as_expression(1)])


def _clip(value: Expr, low: object, high: object) -> Expr:
    raised = value if low is None else _ufunc(np.maximum, value, low)
    return raised if high is None else _ufunc(np.minimum, raised, high)


def compare(ufunc: np.ufunc, left: Expr, right: Expr) -> Expr:
    """The comparison that NumPy and pandas would make, restated so that no evaluator needs to know of types.

    A column against one value is left to NumPy or pandas, on the column as it came. In any other case the two sides
    are brought to one scale, on which comparing float64 numbers or Python objects gives the same answer.
    """
    if left.has_parameter or right.has_parameter:
        return ufunc_node(ufunc, [left, right])  # decided when the Parameter is filled in
    if _is_scalar(left) and not _is_scalar(right):
        return compare(_MIRRORED.get(ufunc, ufunc), right, left)
    is_order = ufunc in _MIRRORED
    left = _with_text_parsed(left, right)
    right = _with_text_parsed(right, left)
    if is_order and (left.value_type.is_categorical or right.value_type.is_categorical):
        return ufunc_node(ufunc, [_ranked(left, right), _ranked(right, left)])
    _require_comparable(left, right, is_order)
    _require_comparable(right, left, is_order)
    column = _column_of(left)
    if column is not None and _is_scalar(right) and _needs_own_type(column):
        shown = ufunc_text(ufunc.__name__, left.text(), right.text())
        return _in_place_of(left, _left_to_pandas(column, _OPERATORS[ufunc], right.scalar, shown))
    if left.value_type.is_whole and right.value_type.is_whole:
        return ufunc_node(ufunc, [with_exact_integers(left), with_exact_integers(right)])
    if left.value_type.is_narrow and _is_python_number(right):
        right = Constant(dtypes.rounded_to(left.value_type.dtype, right.values))
    return ufunc_node(ufunc, [left, right])


def _column_of(leaf: Expr) -> Column | None:
    """The column, of a Source, a Choice or Pairs, that the expression is."""
    column = leaf.column if isinstance(leaf, PairColumn) else leaf
    return column if isinstance(column, Column) else None


def _in_place_of(leaf: Expr, converted: Converted) -> Expr:
    """What stands for a conversion of the leaf's column."""
    return PairColumn(leaf.listed, converted) if isinstance(leaf, PairColumn) else converted


def _left_to_pandas(column: Column, test: Callable[..., object], operand: object, shown: Text) -> Converted:
    """`test(column, operand)`, made on the column as it came each time that it is read."""
    convert = partial(dtypes.tested, test, operand, shown.text)
    raw, values = column.table.specimen.levels(column.name)
    convert(raw[:1], values[:1])  # what pandas refuses is refused now
    return Converted(column, convert, BOOL, shown, (test.__name__, type(operand), operand))


def _is_scalar(operand: Expr) -> TypeGuard[Constant]:
    return isinstance(operand, Constant) and not pd.isna(operand.scalar)


def _needs_own_type(column: Column) -> bool:
    """A choice's plain numbers stay in view of lowering. A source's may come again in another type, in new rows."""
    if any(index.name == COMPONENT for index in column.indexes):
        return False
    stored = column.value_type.stored
    return column.source is not None or not isinstance(stored, np.dtype) or stored.kind not in "biuf"


def _leaf_of(operand: Expr) -> Expr:
    """What the operand is a selection from."""
    while isinstance(operand, Take):
        operand = operand.children[0]
    return operand


def _with_leaf(operand: Expr, leaf: Expr) -> Expr:
    """The same selection from another leaf."""
    if not isinstance(operand, Take):
        return leaf
    return operand.rebuilt([_with_leaf(operand.children[0], leaf)])


def _examples(operand: Expr) -> list[object]:
    leaf = _leaf_of(operand)
    column = _column_of(leaf)
    if column is not None:
        return column.table.specimen.examples(column.name)
    return dtypes.examples_of(leaf.values) if isinstance(leaf, Index | Constant) else [0.0]


def _with_text_parsed(side: Expr, other: Expr) -> Expr:
    """Text that stands beside times, durations or periods is read as one."""
    leaf = _leaf_of(side)
    if not (isinstance(leaf, Index | Constant) and leaf.is_label and dtypes.reads_text(other.value_type.stored)):
        return side
    if not any(isinstance(label, str) for label in leaf.values.flat):
        return side
    labels = leaf.values.copy()
    for place, label in np.ndenumerate(leaf.values):
        if isinstance(label, str):
            labels[place] = dtypes.parse_time(label, other.value_type.stored)
    return _with_leaf(side, constant(labels, leaf.indexes, f"`{leaf}`"))


def _ranked(side: Expr, other: Expr) -> Expr:
    """A side of an order comparison, as places among the categories that one of the sides has."""
    types = [each.value_type.stored for each in (side, other)]
    first = next(each for each in types if isinstance(each, pd.CategoricalDtype))
    leaf = _leaf_of(side)
    column = _column_of(leaf)
    fits = side.is_known
    if side.value_type.is_categorical:
        fits = side.value_type.stored == first
    if not (first.ordered and fits and (column is not None or isinstance(leaf, Index | Constant))):
        raise ModelError(
            f"`{side}` and `{other}` have no common order. Categories can be ordered only against their own values "
            "or the same categories, and only if made with ordered=True. Compare them with ==, or use .astype()."
        )
    convert = partial(dtypes.ranks, first.categories, str(side))
    if column is None:
        assert isinstance(leaf, Index | Constant)
        given = leaf.exact.astype(leaf.value_type.dtype) if leaf.is_finite else leaf.exact
        return _with_leaf(side, Constant(convert(given, leaf.values), leaf.indexes))
    node = Converted(column, convert, INTEGER, column.text(), first.categories.tolist())
    node.read(column.table.specimen)
    return _with_leaf(side, _in_place_of(leaf, node))


def with_exact_integers(operand: Expr) -> Expr:
    """A column, an index or a constant that holds long integers, as Python's. Anything else as it is."""
    leaf = _leaf_of(operand)
    column = _column_of(leaf)
    if operand.value_type.is_long and column is not None:
        integers = Converted(column, dtypes.integers, LABEL, column.text(), "integers")
        return _with_leaf(operand, _in_place_of(leaf, integers))
    if operand.value_type.is_long and isinstance(leaf, Index | Constant):
        return _with_leaf(operand, Constant(leaf.exact, leaf.indexes))
    return operand


def _require_comparable(side: Expr, other: Expr, is_order: bool) -> None:
    """Refuse a comparison that pandas refuses, that can never hold, or whose digits float64 has lost."""
    if side.is_label:
        _require_like_labels(side, other, is_order)
        return
    if side.value_type.tells_true_from_one and (side.value_type.dtype == BOOL) != (other.value_type.dtype == BOOL):
        raise ModelError(
            f"`{side}` and `{other}` can never be equal: in a column of type {side.value_type.stored}, True is not 1."
        )
    if dtypes.compares_floats_its_own_way(side.value_type, other.value_type):
        raise ModelError(
            f"`{side}` is {side.value_type.stored} and `{other}` is {other.value_type.dtype}, which pandas and NumPy "
            "compare in different ways. Give both one type."
        )
    if not isinstance(_leaf_of(side), Column | PairColumn | Index | Constant):
        _require_exact_in_float64(side, "a comparison")
    if side.value_type.is_narrow and not side.is_known and not is_order:
        _require_representable(side, other)


def _require_like_labels(side: Expr, other: Expr, is_order: bool) -> None:
    ours = _examples(side)
    theirs = _examples(other)
    can_compare = dtypes.can_be_ordered if is_order else dtypes.can_be_equal
    if not can_compare(ours, theirs):
        held = listing(theirs) if other.is_label else "numbers"
        raise ModelError(
            f"`{side}` and `{other}` can never be {'ordered' if is_order else 'equal'}: one holds values such as "
            f"{listing(ours)}, and the other {held}. Give both one type, and times a zone on both sides or none."
        )
    if _column_of(other) is not None and dtypes.misses_times(side.value_type.stored, other.value_type.stored):
        raise ModelError(
            f"In pandas `{side}` is never equal to `{other}`, because its categories are not of the type "
            f"{other.value_type.stored}. Give both one type."
        )


def _require_representable(side: Expr, other: Expr) -> None:
    """A float32 or a float16 can be equal only to a number that its type holds."""
    known = _leaf_of(other)
    if not isinstance(known, Index | Constant) or known.is_label:
        return
    if _is_python_number(other) and not isinstance(side.value_type.stored, pd.ArrowDtype):
        return  # NumPy rounds it to that type first
    dtype = side.value_type.dtype
    numbers = known.values[~np.isnan(known.values)]
    misfits = numbers[dtypes.rounded_to(dtype, numbers) != numbers]
    if len(misfits):
        raise ModelError(
            f"`{side}` is {dtype}, so it can never be equal to the float64 {plain(misfits[0])!r}. "
            f"Give both one type, as in np.array(values, '{dtype}')."
        )


def _isin(operand: Expr, values: Foreign) -> Expr:
    """A column's is left to pandas. It is refused where only `==` would convert a value, as it does text to a date."""
    values = from_arrow(values)
    if not pd.api.types.is_list_like(values) or isinstance(values, Node):
        raise ModelError(f"isin() takes a list of values, not `{values!r}`. For one value write `{operand} == ...`.")
    values = list(unlabelled(values) if is_xarray(values) else values)
    symbols = [value for value in values if isinstance(value, Node)]
    data = [value for value in values if not isinstance(value, Node) and not np.all(pd.isna(value))]
    if data:
        candidates = constant(pd.Series(data, dtype=object).to_numpy(), [Index("isin", range(len(data)))], "isin()")
        _require_comparable(operand, candidates, is_order=False)
        _require_comparable(candidates, operand, is_order=False)
    column = _column_of(operand)
    if data and not symbols and column is not None:
        shown = column.text().followed_by(f".isin([{listing(data)}])")
        return _in_place_of(operand, _left_to_pandas(column, dtypes.is_among, data, shown))
    found = operand != operand  # false, or missing where the operand is
    for value in data + symbols:
        found = found | (operand == value)
    return found


OPERATIONS.update(
    {
        np.ufunc: _ufunc,
        np.isin: _isin,
        np.where: _where,
        np.clip: _clip,
        np.round: lambda value, decimals=0: round(value, decimals),
        np.dot: matmul,
        np.sum: lambda value: value.sum(),
        np.linalg.norm: lambda vector: np.sqrt((vector**2).sum()),
    }
)
