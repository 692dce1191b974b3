"""What a value's own type means for a comparison.

Expressions compute on float64 numbers and on labels, which are Python objects. That loses what NumPy and pandas go by
when they compare: the width of a float, the last digits of a 64-bit integer, the order of categories, and that text
beside a column of dates is read as a date. A `ValueType` keeps it. `operations.compare` uses it to restate each
comparison, as it is written, in a form that any evaluator gets right.
"""

import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from mcot_cvx.errors import ModelError
from mcot_cvx.model.data import Array, Foreign, listing, plain

BOOL = np.dtype(bool)
INTEGER = np.dtype(np.int64)
FLOAT = np.dtype(np.float64)
LABEL = np.dtype(object)

FLOAT64_EPSILON = float(np.finfo(FLOAT).eps)
_EPSILONS = {np.dtype(narrow): float(np.finfo(narrow).eps) for narrow in (np.float16, np.float32)}
EXACT_BELOW = 2.0**53  # float64 holds every integer up to here


class ValueType(NamedTuple):
    """The type of a node, as NumPy and pandas would see it."""

    dtype: np.dtype  # NumPy's type for these numbers, or object for labels
    stored: object = None  # the NumPy or pandas type that the data came in
    is_long: bool = False  # holds an integer that float64 rounds

    @property
    def is_whole(self) -> bool:
        return self.dtype.kind in "biu"

    @property
    def is_narrow(self) -> bool:
        return self.dtype.kind == "f" and self.dtype.itemsize < 8

    @property
    def is_categorical(self) -> bool:
        return isinstance(self.stored, pd.CategoricalDtype)

    @property
    def tells_true_from_one(self) -> bool:
        return isinstance(self.stored, pd.CategoricalDtype | pd.ArrowDtype)

    @property
    def precision(self) -> float:
        """The relative rounding error that the type carries."""
        return _EPSILONS.get(self.dtype, FLOAT64_EPSILON)


def compares_floats_its_own_way(own: ValueType, other: ValueType) -> bool:
    """Whether pandas compares these by a rule of its own, where NumPy would take the wider of the two types."""
    if not other.is_narrow or own.dtype == other.dtype:
        return False
    if isinstance(own.stored, pd.ArrowDtype):  # which has no comparison for float16
        return np.dtype(np.float16) in (own.dtype, other.dtype)
    return isinstance(own.stored, pd.SparseDtype) and own.dtype.kind == "f"


def type_of(data: object, values: Array) -> ValueType:
    """The type of the user's `data`, of which `values` is the float64 or label form."""
    if isinstance(data, dict):
        data = pd.Series(data)
    if isinstance(data, pd.DataFrame):
        is_uniform = data.dtypes.nunique() == 1
        stored = data.dtypes.iloc[0] if is_uniform else LABEL
    elif hasattr(data, "dtype"):
        stored = data.dtype
    else:
        stored = np.asarray(data).dtype
    if values.dtype == object:
        return ValueType(LABEL, stored)
    dtype = _without_categories(stored)
    dtype = getattr(dtype, "numpy_dtype", getattr(dtype, "subtype", dtype))  # of nullable, Arrow and sparse types
    if not isinstance(dtype, np.dtype) or dtype.kind not in "biuf":
        dtype = _type_of_objects(np.asarray(data, dtype=object).ravel())
    is_long = False
    if dtype.kind in "iu" and np.count_nonzero(np.abs(values) >= EXACT_BELOW):
        is_long = any(number is not None and float(number) != number for number in as_integers(data).flat)
    return ValueType(dtype, stored, is_long)


def _without_categories(stored: object) -> object:
    return stored.categories.dtype if isinstance(stored, pd.CategoricalDtype) else stored


def _type_of_objects(objects: Array) -> np.dtype:
    objects = objects[~pd.isna(objects)]
    if len(objects) and isinstance(objects[0], list | np.ndarray):  # a vector in each cell
        dtype = np.array(list(objects)).dtype
        return dtype if dtype.kind in "biuf" else FLOAT
    kind = pd.api.types.infer_dtype(objects)
    if kind == "integer" or (kind == "decimal" and all(number.as_tuple().exponent == 0 for number in objects)):
        return INTEGER
    return BOOL if kind == "boolean" else FLOAT


def as_integers(data: Foreign, what: str = "") -> Array:
    """Whole numbers as Python's, which compare exactly, with None for those that are missing."""
    objects = np.asarray(data.astype(object) if hasattr(data, "astype") else data, dtype=object)
    if objects.ndim == 1 and len(objects) and isinstance(objects[0], list | np.ndarray):
        return as_integers(list(objects))
    integers = np.full(objects.shape, None)
    is_present = ~np.asarray(pd.isna(objects))
    integers[is_present] = np.array([int(number) for number in objects[is_present]], dtype=object)
    return integers


def rounded_to(dtype: np.dtype, values: Array) -> Array:
    with np.errstate(over="ignore"):
        return values.astype(dtype).astype(np.float64)


def one_of_each_kind(values: Array) -> Array:
    """Flat positions of values that stand for all: one for each Python type, with a time zone and without."""
    flat = values.ravel()
    present = np.flatnonzero(~pd.isna(flat))
    if flat.dtype != object or pd.api.types.infer_dtype(flat) == "string":
        return present[:1]
    kinds = {(type(flat[place]), getattr(flat[place], "tzinfo", None) is None): place for place in present}
    return np.array(list(kinds.values()), dtype=int)


def examples_of(values: Array) -> list[object]:
    """A label of each kind. One number stands for all numbers."""
    return list(values.ravel()[one_of_each_kind(values)]) if values.dtype == object else [0.0]


def can_be_ordered(first: Sequence[object], second: Sequence[object]) -> bool:
    """Whether `<` is defined between all of these examples and all of those."""
    return all(_has_order(one, other) for one in first for other in second)


def can_be_equal(first: Sequence[object], second: Sequence[object]) -> bool:
    """Whether any of these examples is of a kind with any of those."""
    return any(_are_alike(one, other) for one in first for other in second)


def _are_alike(first: object, second: object) -> bool:
    """Between unlike kinds, such as a naive and a zoned time, `==` quietly says no where `<` raises. So ask `<`."""
    if _has_order(first, first):
        return _has_order(first, second)
    return type(first) is type(second)


def _has_order(first: Foreign, second: Foreign) -> bool:
    try:
        operator.lt(first, second)
    except (TypeError, ValueError):
        return False
    return True


def reads_text(stored: object) -> bool:
    """Whether pandas parses text that is compared with this type."""
    dtype = _without_categories(stored)
    is_numpy_time = isinstance(dtype, np.dtype) and dtype.kind in "mM"
    return is_numpy_time or isinstance(dtype, pd.DatetimeTZDtype | pd.PeriodDtype)


def misses_times(categories: object, times: object) -> bool:
    """Whether these are categories of times beside a column of times in another unit or zone."""
    if not isinstance(categories, pd.CategoricalDtype) or isinstance(times, pd.CategoricalDtype):
        return False
    return reads_text(times) and _without_categories(categories) != times


def parse_time(text: str, stored: object) -> object:
    """Text as a value of a type that `reads_text`. Beside zoned times, text with no zone is in theirs."""
    dtype: Foreign = _without_categories(stored)
    try:
        if isinstance(dtype, pd.PeriodDtype):
            return pd.Period(text, dtype.freq)
        if dtype.kind == "m":
            return pd.Timedelta(text)
        time = pd.Timestamp(text)
        return time.tz_localize(getattr(dtype, "tz", None)) if time.tz is None else time
    except ValueError as error:
        raise ModelError(f"{text!r} cannot be read as {dtype}: {error}") from error


# What follows is done to a column each time that it is read: `raw` is as it came, `values` its float64 or label form.


def tested(test: Callable[..., object], operand: object, what: str, raw: Foreign, values: Array) -> Array:
    """NumPy's or pandas' own answer to `test(column, operand)`, and NaN where the column is missing."""
    is_present = ~pd.isna(values)
    if raw.ndim < values.ndim:  # a vector in each cell
        raw = np.array(list(raw))
    column = raw if raw.ndim == 1 and is_present.all() else raw[is_present]
    if not isinstance(column, np.ndarray) or column.dtype.kind not in "biuf":
        column = pd.Series(column, dtype=object if column.dtype == object else None, copy=False)
    result = np.full(values.shape, np.nan)
    try:
        with np.errstate(over="ignore"):
            result[is_present] = np.asarray(test(column, operand), dtype=bool)
    except (TypeError, ValueError, ArithmeticError, NotImplementedError) as error:
        raise ModelError(f"`{what}` has no meaning in pandas for a column of type {raw.dtype}: {error}") from error
    return result


def is_among(column: Array | pd.Series, candidates: list[object]) -> pd.Series:
    """As `Series.isin`. Unsigned integers go in as Python's, or it would miss long ones beside signed ones."""
    exact = [int(each) if isinstance(each, np.unsignedinteger) else each for each in candidates]
    return pd.Series(column, copy=False).isin(exact)


def integers(raw: object, values: Array) -> Array:
    return as_integers(raw)


def ranks(categories: pd.Index, what: str, raw: Foreign, values: Array) -> Array:
    """The place of each value among ordered categories."""
    flat = values.ravel()
    if isinstance(categories, pd.IntervalIndex):  # which would also find the numbers inside its intervals
        categories = categories.astype(object)
    places = categories.get_indexer(pd.Index(np.ravel(raw.astype(object)), dtype=object))
    is_unknown = (places < 0) & ~pd.isna(flat)
    if is_unknown.any():
        raise ModelError(
            f"`{what}` holds {plain(flat[is_unknown][0])!r}, which has no place among the ordered categories "
            f"{listing(categories)}."
        )
    return np.where(places < 0, np.nan, places).reshape(values.shape)
