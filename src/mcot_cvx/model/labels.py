"""Indexes as the axes of arrays: joining them, and moving between such arrays and the user's labelled data."""

import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, Protocol, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from mcot_cvx.arrow import from_arrow, with_labels
from mcot_cvx.errors import ModelError
from mcot_cvx.model.data import (
    Array,
    Foreign,
    as_values,
    is_xarray,
    listing,
    plain,
    positions_of,
    unlabelled,
    without_xarray,
)

Reader: TypeAlias = Callable[[object, str], Array]


class Axis(Protocol):
    """What this module needs of an `Index`."""

    name: str
    labels: pd.Index


class KeyedAxis(Axis, Protocol):
    key: bytes  # equal for the same name and labels


class EndToEnd:
    """An index over the members of several families in turn. Data along it is a tuple, with a part for each."""

    families: tuple[Sequence[Axis], ...]


A = TypeVar("A", bound=KeyedAxis)


def shape_of(indexes: Sequence[Axis]) -> tuple[int, ...]:
    return tuple([len(index.labels) for index in indexes])


def size_of(indexes: Sequence[Axis]) -> int:
    return math.prod(shape_of(indexes))


def families_of(indexes: Sequence[Axis]) -> tuple[Sequence[Axis], ...]:
    """Those that lie end to end along the one index, if it is of that kind."""
    return indexes[0].families if len(indexes) == 1 and isinstance(indexes[0], EndToEnd) else ()


def by_family(values: Array, families: Sequence[Sequence[Axis]]) -> list[Array]:
    return np.split(np.ravel(values), np.cumsum([size_of(family) for family in families])[:-1])


def flat(figures: Foreign) -> Array:
    """The numbers of what `labelled` gave."""
    return np.concatenate([np.ravel(part) for part in (figures if isinstance(figures, tuple) else [figures])])


def arrange(values: Array, have: Sequence[Axis], want: Sequence[Axis]) -> Array:
    """Reorder the leading axes, one per index in `have`, so that they broadcast against those of `want`."""
    if have is want:
        return values
    names = [index.name for index in have]
    wanted = [index.name for index in want]
    if names == wanted:
        return values
    order = [names.index(name) for name in wanted if name in names]
    moved = values.transpose([*order, *range(len(names), values.ndim)])
    return moved[(*[slice(None) if name in names else None for name in wanted], ...)]


def align(data: Foreign, indexes: Sequence[Axis], what: str, read: Reader = as_values) -> Array:
    """Data with one axis per index: pandas and xarray objects are matched by name and label, arrays by position."""
    if isinstance(data, tuple) and len(data) == len(families_of(indexes)) > 0:
        parts = zip(data, families_of(indexes), strict=True)
        return flat(tuple(align(part, family, what, read) for part, family in parts))
    shape = shape_of(indexes)
    data = from_arrow(data)
    if isinstance(data, dict):
        data = pd.Series(data)
    if any(index.labels.nlevels > 1 for index in indexes):
        data = _as_series(data)
        if isinstance(data, pd.Series):
            return _align_levels(data, indexes, what, read)
    if is_xarray(data) or isinstance(data, pd.DataFrame):
        names = _axis_names(data)
        along = indexes if data.ndim == len(indexes) else [index for index in indexes if index.name in names]
        if len(along) == data.ndim:
            axes = [(index.name, index.labels, f"index {index.name!r}") for index in along]
            values = read(matched(data, axes, what), what)
            if values.shape != shape_of(along):
                raise _misfit(what, values.shape, along)
            return np.broadcast_to(arrange(values, along, indexes), shape)
        data = without_xarray(data)
    if isinstance(data, pd.Series) and indexes:
        return _align_series(data, indexes, what, read)
    values = read(data, what)
    if values.size == 1 and not indexes:
        return values.reshape(())
    if values.shape == shape:
        return values
    if values.ndim == 0:
        return np.broadcast_to(values, shape)
    fitting = [index for index in indexes if values.shape == shape_of([index])]
    if len(fitting) == 1:
        return np.broadcast_to(arrange(values, fitting, indexes), shape)
    raise _misfit(what, values.shape, indexes)


def matched(data: Foreign, axes: Sequence[tuple[Hashable, pd.Index, str]], what: str) -> Foreign:
    """A DataFrame or a DataArray turned and sorted to fit some axes, each a name, labels and words for an error."""
    if isinstance(data, pd.DataFrame):
        data = with_labels(data, axes[0][1], axes[1][1])
    order = _axis_order(_axis_names(data), [name for name, _, _ in axes])
    if isinstance(data, pd.DataFrame):
        data = data if order == [0, 1] else data.T
        given = list(data.axes)
    else:
        data = data.transpose(*(data.dims[axis] for axis in order))
        given = [data.indexes.get(name) for name in data.dims]
    positions = tuple(
        slice(None) if theirs is None else positions_of(labels, theirs, what, owner)
        for (_, labels, owner), theirs in zip(axes, given, strict=True)
    )
    return data.iloc[positions] if isinstance(data, pd.DataFrame) else unlabelled(data[positions])


def _axis_names(data: Foreign) -> list[Hashable]:
    return [axis.name for axis in data.axes] if isinstance(data, pd.DataFrame) else list(data.dims)


def _axis_order(given: Sequence[Hashable], wanted: Sequence[Hashable]) -> list[int]:
    """For each wanted axis, the given one of the same name. The others follow in their own order."""
    named = {
        name: given.index(name) for name in wanted if name is not None and given.count(name) == 1 == wanted.count(name)
    }
    others = (axis for axis in range(len(given)) if axis not in named.values())
    return [named[name] if name in named else next(others) for name in wanted]


def _align_series(series: pd.Series, indexes: Sequence[Axis], what: str, read: Reader) -> Array:
    names = [index.name for index in indexes]
    if series.index.nlevels == len(indexes) > 1:
        series = series.reorder_levels(_axis_order(list(series.index.names), names))
        positions = positions_of(labels_of(indexes), series.index, what, f"indexes {names}")
        return read(series.iloc[positions], what).reshape(shape_of(indexes))
    along = [index for index in indexes if len(indexes) == 1 or index.name == series.index.name]
    if not along:
        along = [index for index in indexes if index.labels.isin(series.index).all()]
    if len(along) != 1:
        raise _misfit(what, series.shape, indexes)
    positions = positions_of(along[0].labels, series.index, what, f"index {along[0].name!r}")
    values = read(series.iloc[positions], what)
    return np.broadcast_to(arrange(values, along, indexes), shape_of(indexes))


def _as_series(data: Foreign) -> Foreign:
    """Labelled data with a level for each of its axes, or for each part of its tuples. Other data as it is."""
    if is_xarray(data):
        return data.to_series() if data.ndim and set(data.dims) <= set(data.indexes) else without_xarray(data)
    if isinstance(data, pd.DataFrame):
        return data.stack(list(range(data.columns.nlevels)), future_stack=True)
    if isinstance(data, pd.Series) and data.index.nlevels == 1 and data.index.dtype == object:
        return data.set_axis(pd.Index(list(data.index))) if data.index.inferred_type == "mixed" else data
    return data


def _align_levels(series: pd.Series, indexes: Sequence[Axis], what: str, read: Reader) -> Array:
    """Beside groups on several keys. The series has a level for every key and index, or repeats along the others."""
    keys = [(index, name) for index in indexes for name in index.labels.names]
    names = [name for _, name in keys]
    given = list(series.index.names)
    if len(given) == len(names):
        given = [names[axis] for axis in np.argsort(_axis_order(given, names))]
    elif len(given) == 1 and given[0] not in names:
        given = [name for index, name in keys if index.labels.unique(name).isin(series.index).all()]
    if len(set(given) & set(names)) != series.index.nlevels or len(given) != series.index.nlevels:
        raise ModelError(
            f"{what} has the labels {listing(series.index, 3)}, which do not fit {names} in exactly one way. Give it a "
            "level for each of those, or name its levels after some of them, as with .rename_axis()."
        )
    along = [index for index in indexes if set(index.labels.names) & set(given)]
    labels = labels_of(along)
    levels = [labels.get_level_values(name) for name in given]  # type: ignore[arg-type]
    wanted = levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
    positions = positions_of(wanted, series.index, what, f"({', '.join(map(str, given))})")
    values = read(series.iloc[positions], what).reshape(shape_of(along))
    return np.broadcast_to(arrange(values, along, indexes), shape_of(indexes))


def _misfit(what: str, shape: tuple[int, ...], indexes: Sequence[Axis]) -> ModelError:
    family = " × ".join(f"{index.name} ({len(index.labels)})" for index in indexes) or "a single number"
    return ModelError(
        f"{what} has shape {shape}, which does not fit {family} in exactly one way. "
        "Give it that shape, or name its axes with mcot_cvx.array(values, index)."
    )


def labels_of(indexes: Sequence[Axis]) -> pd.Index:
    """With a level for each index, and for each key of groups that have several."""
    if len(indexes) == 1:
        return indexes[0].labels
    if all(index.labels.nlevels == 1 for index in indexes):
        return pd.MultiIndex.from_product([index.labels for index in indexes])
    places = np.unravel_index(np.arange(size_of(indexes)), shape_of(indexes))
    parts = [index.labels[at] for index, at in zip(indexes, places, strict=True)]
    return pd.MultiIndex.from_arrays([part.get_level_values(key) for part in parts for key in range(part.nlevels)])


def labelled(values: Array, indexes: Sequence[Axis], name: str | None = None) -> Any:
    """A float for a single number, a Series for a family, and a tuple of those for a tuple of moments."""
    if not indexes:
        return float(np.asarray(values).item())
    families = families_of(indexes)
    if families:
        parts = zip(by_family(values, families), families, strict=True)
        return tuple(labelled(part, family, name) for part, family in parts)
    return pd.Series(np.ravel(values), index=labels_of(indexes), name=name, copy=True)


def member_text(indexes: Sequence[Axis], member: int) -> str:
    """One member of a family, as in ' at t=40'; nothing for a single number."""
    if not indexes:
        return ""
    for number, family in enumerate(families_of(indexes), start=1):
        if member < size_of(family):
            return f" in moment {number}{member_text(family, member)}"
        member -= size_of(family)
    place = np.unravel_index(member, shape_of(indexes))
    pairs = (f"{index.name}={plain(index.labels[i])!r}" for index, i in zip(indexes, place, strict=True))
    return " at " + ", ".join(pairs)


def join_indexes(groups: Iterable[Sequence[A]]) -> tuple[A, ...]:
    """The distinct indexes, in order of appearance."""
    found: dict[str, A] = {}
    for group in groups:
        for index in group:
            known = found.setdefault(index.name, index)
            if known.key != index.key:
                raise ModelError(
                    f"Two indexes named {index.name!r} have different labels: {listing(known.labels)} and "
                    f"{listing(index.labels)}. Select the same part of both with .sel(), or rename one."
                )
    return tuple(found.values())


def axis_of(indexes: Sequence[A], index: A) -> int:
    return [other.name for other in indexes].index(index.name)


def replace_index(indexes: Sequence[A], axis: int, into: A | None) -> tuple[A, ...]:
    """The indexes with `into` at one axis or, for None, without that axis."""
    if into is None:
        return (*indexes[:axis], *indexes[axis + 1 :])
    kept = (*indexes[:axis], into, *indexes[axis + 1 :])
    if sum(index.name == into.name for index in kept) > 1:
        raise ModelError(f"The expression already ranges over {into.name!r}; pick components before combining.")
    return kept


def find_index(indexes: Sequence[A], wanted: Axis | str | None, owner: object) -> A:
    """The one of `owner`'s indexes that has this name; its only one if none is named."""
    names = [index.name for index in indexes]
    if wanted is None and len(names) == 1:
        return indexes[0]
    name = wanted.name if hasattr(wanted, "labels") else wanted  # type: ignore[union-attr]
    if not isinstance(name, str) or name not in names:
        for index in indexes:
            if isinstance(name, str) and name in index.labels.names:
                raise ModelError(
                    f"{name!r} is one key of the groups {index.name} of `{owner}`, and only .sel(), .sum() and .mean() "
                    "work along one key. Select a label of each other key first."
                )
        raise ModelError(f"`{owner}` does not range over {name!r}; its indexes are {names or 'none'}.")
    return indexes[names.index(name)]
