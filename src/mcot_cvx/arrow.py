"""Tables and columns of polars, PyArrow or any library with Arrow's stream interface, as pandas would hold them.

They have no row labels. So a column becomes an array, never a Series, and a table remembers that its rows go by
position.
"""

from collections.abc import Iterable
from functools import cache
from itertools import chain
from typing import Any, Protocol, TypeAlias

import numpy as np
import pandas as pd

from mcot_cvx.errors import ModelError

Foreign: TypeAlias = Any  # data or a dtype of NumPy, SciPy, pandas, xarray or Arrow, which share no base class

_BY_POSITION = "mcot_cvx: rows go by position"  # a key of `DataFrame.attrs`
_INTERFACES = ("__arrow_c_stream__", "__arrow_c_array__")


class ArrowTable(Protocol):
    def __arrow_c_stream__(self, requested_schema: None = None) -> object: ...


def from_arrow(data: Foreign) -> Foreign:
    """A table as a DataFrame, and a column as a NumPy or pandas array. Other data as it is."""
    if not _is_arrow(type(data)):  # type: ignore[arg-type]
        return data
    import pyarrow as pa

    if hasattr(type(data), "collect_schema") and not hasattr(type(data), _INTERFACES[0]):
        raise ModelError(f"A {type(data).__name__} is a query, and holds no rows yet. Pass its .collect().")
    try:
        whole = pa.chunked_array(data if hasattr(data, _INTERFACES[0]) else [pa.array(data)])
    except pa.ArrowException as error:
        raise ModelError(
            f"This {type(data).__name__} has a type that Arrow cannot read, such as Int128 ({error}). "
            "Cast that column to Int64, Float64 or text, or leave it out."
        ) from error
    if not pa.types.is_struct(whole.type):
        return _stacked(_as_array(whole, "The column"))
    arrays = [
        _as_array(column, f"Column {field.name!r}", field.metadata or ())
        for field, column in zip(whole.type, whole.flatten(), strict=True)
    ]
    frame = pd.DataFrame(dict(enumerate(arrays)), pd.RangeIndex(len(whole)), copy=False)
    frame.columns = pd.Index([field.name for field in whole.type])  # which may repeat
    frame.attrs[_BY_POSITION] = True
    return frame


def as_unlabelled(data: Foreign) -> Foreign:
    """As `from_arrow`, but a table becomes a 2-D array."""
    converted = from_arrow(data)
    is_table = converted is not data and isinstance(converted, pd.DataFrame)
    return converted.to_numpy() if is_table else converted


@cache
def _is_arrow(kind: type) -> bool:
    if hasattr(kind, "axes") or hasattr(kind, "indexes"):  # pandas and xarray, whose labels would be lost
        return False
    return any(hasattr(kind, name) for name in (*_INTERFACES, "collect_schema"))


def _as_array(column: Foreign, what: str, metadata: Iterable[bytes] = ()) -> Foreign:
    import pyarrow as pa

    kind = column.type
    if kind == pa.binary(8):  # polars hands over the addresses of its objects in this type
        raise ModelError(f"{what} holds Python objects or raw bytes. Give it a type such as text, or leave it out.")
    if pa.types.is_nested(kind) and not pa.types.is_primitive(getattr(kind, "value_type", kind)):
        return np.fromiter(column.to_pylist(), object, len(column))
    if pa.types.is_dictionary(kind):  # polars' codes are unsigned, which older PyArrow does not convert
        is_ordered = kind.ordered or any(key.startswith(b"_PL_ENUM") for key in metadata)  # as polars 1 marks an Enum
        kind = pa.dictionary(pa.int64(), kind.value_type, is_ordered)
        column = column.cast(kind)
    nullable = {}
    if column.null_count and pa.types.is_boolean(kind):
        nullable[kind] = pd.BooleanDtype()
    if column.null_count and pa.types.is_integer(kind):  # which float64 would round
        nullable[kind] = pd.array(np.zeros(0, kind.to_pandas_dtype())).dtype
    series = column.to_pandas(types_mapper=nullable.get, integer_object_nulls=True)
    if pa.types.is_dictionary(kind) and not kind.ordered:  # their order is that of first appearance
        series = series.cat.reorder_categories(series.cat.categories.sort_values())
    return series.to_numpy() if isinstance(series.dtype, np.dtype) else series.array


def _stacked(column: Foreign) -> Foreign:
    """Vectors of one length as a 2-D array."""
    if column.dtype != object or not all(isinstance(entry, np.ndarray) for entry in column):
        return column
    return np.stack(list(column)) if len(set(map(len, column))) == 1 else column


def with_labels(data: Foreign, rows: pd.Index, columns: pd.Index, aliases: Iterable[Foreign] = ()) -> Foreign:
    """A table from Arrow as a matrix with these labels. Other data as it is.

    Its columns go by name if they are named after the labels, or after one of the `aliases`, which are other names for
    them in the same order. Otherwise they go by position, as the rows do.
    """
    data = from_arrow(data)
    if not isinstance(data, pd.DataFrame) or _BY_POSITION not in data.attrs:
        return data
    flat = (alias for alias in aliases if alias.ndim == 1)
    named = (pd.Index([str(label) for label in labels]) for labels in chain([columns], flat))
    distinct = [names for names in named if names.is_unique]
    if distinct:
        names = max(distinct, key=lambda names: names.isin(data.columns).sum())
        is_found = names.isin(data.columns)
        if is_found.all():
            data = data[names]
        elif is_found.any():
            raise ModelError(
                f"The table has a column {names[is_found][0]!r}, but none named {names[~is_found][0]!r}. "
                "Columns are matched by name: pass its .to_numpy() to match by position."
            )
    if data.shape != (len(rows), len(columns)):
        raise ModelError(f"The table has shape {data.shape}, where {(len(rows), len(columns))} is needed.")
    matrix = data.set_axis(rows).set_axis(columns, axis="columns")
    matrix.attrs = {}
    return matrix
