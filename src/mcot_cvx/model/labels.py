"""Moving between arrays with one axis per index and the user's labelled data."""

import math
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
import pandas as pd

from mcot_cvx.errors import ModelError
from mcot_cvx.model.data import Array, as_values, plain, positions_of


class Axis(Protocol):
    name: str
    labels: pd.Index


def shape_of(indexes: Sequence[Axis]) -> tuple[int, ...]:
    return tuple(len(index.labels) for index in indexes)


def size_of(indexes: Sequence[Axis]) -> int:
    return math.prod(shape_of(indexes))


def arrange(values: Array, have: Sequence[Axis], want: Sequence[Axis]) -> Array:
    """Reorder the leading axes, one per index in `have`, so that they broadcast against those of `want`."""
    names, wanted = [index.name for index in have], [index.name for index in want]
    if names == wanted:
        return values
    order = [names.index(name) for name in wanted if name in names]
    moved = np.transpose(values, [*order, *range(len(names), values.ndim)])
    return np.expand_dims(moved, tuple(axis for axis, name in enumerate(wanted) if name not in names))


def align(data: object, indexes: Sequence[Axis], what: str) -> Array:
    """Data with one axis per index: pandas objects are matched by label, arrays by position."""
    shape = shape_of(indexes)
    if isinstance(data, dict):
        data = pd.Series(data)
    if isinstance(data, pd.DataFrame) and len(indexes) == 2:
        frame: pd.DataFrame = data
        frame = frame.T if [frame.columns.name, frame.index.name] == [index.name for index in indexes] else frame
        rows, columns = (_match(index, given, what) for index, given in zip(indexes, frame.axes, strict=True))
        return as_values(frame.iloc[rows, columns], what)
    if isinstance(data, pd.Series) and indexes:
        return _align_series(data, indexes, what)
    values = as_values(data, what)
    values = values.reshape(()) if values.size == 1 and not indexes else values
    if values.ndim == 0 or values.shape == shape:
        return np.broadcast_to(values, shape)
    fitting = [index for index in indexes if values.shape == shape_of([index])]
    if len(fitting) == 1:
        return np.broadcast_to(arrange(values, fitting, indexes), shape)
    raise _misfit(what, values.shape, indexes)


def _align_series(series: pd.Series, indexes: Sequence[Axis], what: str) -> Array:
    names = [index.name for index in indexes]
    if series.index.nlevels == len(indexes) > 1:
        if set(series.index.names) == set(names):
            series = series.reorder_levels(names)
        positions = positions_of(labels_of(indexes), series.index, what, f"indexes {names}")
        return as_values(series.iloc[positions], what).reshape(shape_of(indexes))
    along = [index for index in indexes if len(indexes) == 1 or index.name == series.index.name]
    if not along:
        along = [index for index in indexes if index.labels.isin(series.index).all()]
    if len(along) != 1:
        raise _misfit(what, series.shape, indexes)
    values = as_values(series.iloc[_match(along[0], series.index, what)], what)
    return np.broadcast_to(arrange(values, along, indexes), shape_of(indexes))


def _match(index: Axis, given: pd.Index, what: str) -> Array:
    return positions_of(index.labels, given, what, f"index {index.name!r}")


def _misfit(what: str, shape: tuple[int, ...], indexes: Sequence[Axis]) -> ModelError:
    family = " × ".join(f"{index.name} ({len(index.labels)})" for index in indexes) or "a single number"
    return ModelError(
        f"{what} has shape {shape}, which does not fit {family} in exactly one way. "
        "Give it that shape, or name its axes with mcot_cvx.array(values, index)."
    )


def labels_of(indexes: Sequence[Axis]) -> pd.Index:
    if len(indexes) == 1:
        return indexes[0].labels
    return pd.MultiIndex.from_product([index.labels for index in indexes])


def labelled(values: Array, indexes: Sequence[Axis], name: str | None = None) -> Any:
    """A float for a single number, a Series for a family."""
    if not indexes:
        return float(np.asarray(values).item())
    return pd.Series(np.ravel(values), index=labels_of(indexes), name=name, copy=True)


def member_text(indexes: Sequence[Axis], member: int) -> str:
    """One member of a family, as in ' at t=40'; nothing for a single number."""
    if not indexes:
        return ""
    place = np.unravel_index(member, shape_of(indexes))
    pairs = (f"{index.name}={plain(index.labels[i])!r}" for index, i in zip(indexes, place, strict=True))
    return " at " + ", ".join(pairs)
