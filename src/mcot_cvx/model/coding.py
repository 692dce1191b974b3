"""Long columns with few distinct values, as those values and a small integer for each row.

What is asked of such a column, such as its type or its comparison with a label, is then worked out once for each value.
"""

from collections.abc import Hashable, Iterator, Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from mcot_cvx.model.data import Array, Foreign

RawColumn: TypeAlias = Array | pd.api.extensions.ExtensionArray  # in the type that it came in

LONG = 5000  # rows, from which coding a column saves more than it costs
_MOST_INTEGERS = 1 << 16  # between the least and the largest, so that a code has two bytes
_LARGEST_INTEGER = 1 << 52  # float64 holds all of these
_FIRST_LOOK = 2048  # rows, among which most columns show all their values


class Coded(NamedTuple):
    """The column `levels[codes]`. The levels are distinct, but need not all occur."""

    levels: RawColumn
    codes: Array

    def part(self, rows: slice | Array) -> "Coded":
        return Coded(self.levels, self.codes[rows])

    def occurring(self) -> "Coded":
        """The same without the levels that no row has."""
        occurs = row_of_each(self.codes, len(self.levels)) >= 0
        if occurs.all():
            return self
        numbers = (np.cumsum(occurs) - 1).astype(self.codes.dtype)
        return Coded(self.levels[occurs], numbers.take(self.codes))


class StoredColumns(Mapping[Hashable, RawColumn]):
    """Columns by name. One that is stored coded is written out when it is first asked for."""

    def __init__(self, stored: Mapping[Hashable, RawColumn | Coded]) -> None:
        self.stored = stored
        self._written: dict[Hashable, RawColumn] = {}

    def __getitem__(self, name: Hashable) -> RawColumn:
        column = self.stored[name]
        if not isinstance(column, Coded):
            return column
        if name not in self._written:
            self._written[name] = column.levels.take(column.codes)
        return self._written[name]

    def __contains__(self, name: object) -> bool:
        return name in self.stored

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self.stored)

    def __len__(self) -> int:
        return len(self.stored)


def row_of_each(codes: Array, count: int, expected: int | None = None) -> Array:
    """The first row that has each code, or -1. The search ends once so many codes are found, by default all."""
    rows = np.full(count, -1)
    start = 0
    while start < len(codes) and np.count_nonzero(rows >= 0) < (count if expected is None else expected):
        stop = min(4 * max(start, count, _FIRST_LOOK // 4), len(codes))
        found = np.full(count, -1)
        found[codes[start:stop][::-1]] = np.arange(stop - 1, start - 1, -1)
        rows = np.where(rows < 0, found, rows)
        start = stop
    return rows


def coded_integers(column: Foreign) -> Coded | None:
    """A long array or Series of NumPy's integers in a narrow range. This is quicker than a copy."""
    is_plain = isinstance(column, pd.Series) or type(column) is np.ndarray
    if not is_plain or column.ndim != 1 or len(column) < LONG:
        return None
    if not isinstance(column.dtype, np.dtype) or column.dtype.kind not in "iu":
        return None
    values = np.asarray(column)
    least = int(values.min())
    largest = int(values.max())
    if largest - least >= min(_MOST_INTEGERS, len(values)) or max(-least, largest) > _LARGEST_INTEGER:
        return None
    codes = values.astype(np.min_scalar_type(largest - least))
    codes -= np.array(least).astype(codes.dtype)  # both wrap around alike
    return Coded(np.arange(least, largest + 1).astype(values.dtype), codes)


def coded(column: RawColumn) -> Coded | None:
    """A long column of categories, text, truth values or whole numbers. All its levels occur."""
    if column.ndim != 1 or len(column) < LONG:
        return None
    if isinstance(column, pd.Categorical):
        numbers = column.codes
        distinct: Foreign = column.categories
    elif column.dtype == bool:
        numbers = np.asarray(column).astype(np.uint8)
        distinct = [False, True]
    elif pd.api.types.is_string_dtype(column.dtype) or column.dtype.kind in "biu":
        try:
            numbers, distinct = pd.factorize(column)
        except TypeError:  # a vector in each cell
            return None
        # Among other objects pandas takes some for equal that differ in type, as 1 and True.
        if pd.api.types.is_object_dtype(column.dtype) and pd.api.types.infer_dtype(distinct) != "string":
            return None
    else:
        return None
    codes = numbers.astype(np.min_scalar_type(len(distinct)))
    is_complete = numbers.min() >= 0
    if not is_complete:
        codes += 1  # which wraps the -1 of a missing value around to 0
    rows = row_of_each(codes, len(distinct) + (not is_complete))
    found = Coded(column[np.maximum(rows, 0)], codes)
    return found if rows.min() >= 0 else found.occurring()
