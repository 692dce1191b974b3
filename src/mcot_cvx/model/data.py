"""Reading the user's arrays: as float64 numbers or labels, dense or sparse, and matched by their pandas labels."""

import math
from collections.abc import Hashable, Mapping, Sequence
from difflib import get_close_matches
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mcot_cvx.arrow import Foreign, from_arrow
from mcot_cvx.config import require_memory
from mcot_cvx.errors import ModelError

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Array: TypeAlias = np.ndarray
Data: TypeAlias = ArrayLike | Sequence[object] | Mapping[Any, object] | pd.Series | pd.DataFrame  # labelled or not

_NUMERIC = {"integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty"}
_FEWEST_ROUNDINGS = 8  # in a float64 label
_MOST_ROUNDINGS = 4096  # a label made by a running sum has one more for each step
_LABEL_SPACING = 1e-6  # of the closest two labels, so that noise never joins them


def as_values(data: Foreign, what: str) -> Array:
    """A read-only copy: float64 with NaN for missing numbers, or objects with None for missing labels."""
    data = from_arrow(data)
    if is_sparse(data):
        require_memory(16.0 * math.prod(data.shape), f"{what}, which has shape {data.shape} and is needed dense,")
        data = data.toarray()
    if isinstance(data, np.ma.MaskedArray):
        data = np.ma.filled(data.astype(object), np.nan)
    if isinstance(data, pd.MultiIndex):
        data = data.to_flat_index()
    dtype = getattr(data, "dtype", None)
    if isinstance(dtype, pd.api.extensions.ExtensionDtype) and dtype.kind in "biuf" and hasattr(data, "to_numpy"):
        data = data.to_numpy(dtype=np.float64, na_value=np.nan)
    try:
        values = np.asarray(data)
    except ValueError as error:
        raise ModelError(f"{what} is ragged: its entries differ in length.") from error
    if values.dtype.kind == "c":
        raise ModelError(f"{what} holds complex numbers; split it into real and imaginary parts.")
    if values.dtype.kind in "biuf":
        values = values.astype(np.float64, order="C")
    else:
        values = _from_objects(values if values.dtype.kind in "mM" else np.asarray(data, dtype=object), what)
    values.flags.writeable = False
    return values


def _from_objects(values: Array, what: str) -> Array:
    flat = pd.Series(values.ravel(), dtype=object if values.dtype == object else None).to_numpy(dtype=object, copy=True)
    if values.ndim == 1 and len(flat) and isinstance(flat[0], list | np.ndarray):
        return as_values(list(flat), what)
    missing = pd.isna(flat)
    numeric = pd.api.types.infer_dtype(flat[~missing]) in _NUMERIC
    flat[missing] = np.nan if numeric else None
    try:
        return (flat.astype(np.float64) if numeric else flat).reshape(values.shape)
    except OverflowError as error:
        raise ModelError(f"{what} holds an integer that is too large for float64.") from error


def rank_of(data: Foreign) -> int:
    data = from_arrow(data)
    try:
        return np.ndim(data)
    except ValueError as error:
        raise ModelError(f"The array {data!r:.60} is ragged: its entries differ in length.") from error


def is_xarray(data: object) -> bool:
    return type(data).__module__.startswith("xarray") and hasattr(data, "indexes") and hasattr(data, "dtype")


def without_xarray(data: Foreign) -> Foreign:
    """A DataArray as a pandas object if its first axis has labels, and otherwise as an array. Other data as it is."""
    if not is_xarray(data):
        return data
    if data.ndim not in (1, 2) or data.dims[0] not in data.indexes:
        return unlabelled(data)
    if data.ndim == 1:
        return pd.Series(unlabelled(data), data.indexes[data.dims[0]], name=data.name)
    return data.to_pandas()


def unlabelled(data: Foreign) -> Foreign:
    """The values of a DataArray in their own type. xarray's conversions drop a time zone or an order of categories."""
    return data.data if isinstance(data.data, pd.api.extensions.ExtensionArray) else data.to_numpy()


def as_numbers(data: object, what: str) -> Array:
    values = as_values(data, what)
    if values.dtype == object:
        example = next((value for value in values.flat if isinstance(value, str)), values.flat[0])
        raise ModelError(f"{what} must hold numbers, but holds {example!r}.")
    return values


def read_only_in(values: Array, shape: tuple[int, ...]) -> Array:
    """`np.broadcast_to`, which takes ten times as long where the shape is right already."""
    if values.shape != shape:
        return np.broadcast_to(values, shape)
    view = np.asarray(values).view()
    view.setflags(write=False)
    return view


def is_complete(values: Array) -> bool:
    """Whether nothing is missing or infinite."""
    if values.dtype == object:
        return not pd.isna(values).any()
    return bool(np.isfinite(values).all())


def precision_of(data: object) -> float:
    """The relative rounding error that the data's own type carries; for a frame, that all its columns do."""
    data = from_arrow(data)
    if isinstance(data, pd.DataFrame):
        return min((precision_of(column) for _, column in data.items()), default=precision_of(0.0))
    data = pd.Series(data) if isinstance(data, dict) else data
    dtype = getattr(data, "dtype", None)
    dtype = getattr(dtype, "numpy_dtype", dtype)
    if not isinstance(dtype, np.dtype | pd.api.extensions.ExtensionDtype):  # a list, or another library's array
        dtype = np.asarray(data).dtype
    return float(np.finfo(dtype if isinstance(dtype, np.dtype) and dtype.kind == "f" else np.float64).eps)


def positions_of(wanted: pd.Index, given: pd.Index, what: str, owner: str) -> Array:
    """Where each wanted label stands among the given ones. Extra given labels are allowed."""
    if given.equals(wanted):
        return np.arange(len(wanted))
    if not given.is_unique:
        repeated = plain(given[given.duplicated()][0])
        raise ModelError(f"{what} has the label {repeated!r} twice, so it cannot be matched to {owner}.")
    positions = locate(wanted, given)
    if (positions < 0).any():
        raise ModelError(
            f"{what} has no entry for {plain(wanted[positions < 0][0])!r} of {owner}; its labels are "
            f"{listing(given)}. Labels are matched by value: pass a NumPy array to match by position."
        )
    return positions


def locate(wanted: pd.Index, given: pd.Index) -> Array:
    """As `get_indexer`, but a float label such as 0.1 + 0.2 also finds 0.3."""
    try:
        positions = given.get_indexer(wanted)
    except (TypeError, ValueError, pd.errors.InvalidIndexError) as error:
        raise ModelError(f"The labels {listing(wanted)} cannot be looked up in {listing(given)}: {error}") from error
    kinds = {wanted.dtype.kind, given.dtype.kind}
    if (positions < 0).any() and "f" in kinds and kinds <= set("iuf") and len(given):
        order = np.argsort(given.to_numpy())
        grid = given.to_numpy(dtype=float)[order]
        roundings = min(_FEWEST_ROUNDINGS + max(len(grid), len(wanted)), _MOST_ROUNDINGS)
        noise = min(
            roundings * np.spacing(np.abs(grid[np.isfinite(grid)]).max(initial=0)),
            _LABEL_SPACING * np.diff(grid).min(initial=np.inf),
        )
        near = pd.Index(grid).get_indexer(wanted.astype(float), method="nearest", tolerance=noise)
        positions = np.where(positions >= 0, positions, np.where(near >= 0, order[near], -1))
    return positions


def plain(label: object) -> object:
    """A label as Python writes it, without NumPy's type name."""
    if isinstance(label, tuple):
        return tuple(plain(part) for part in label)
    return label.item() if isinstance(label, np.generic) else label


def listing(labels: Sequence[object] | pd.Index, most: int = 8) -> str:
    shown = ", ".join(repr(plain(label)) for label in list(labels[:most]))
    return shown + (f", ... ({len(labels):,} in all)" if len(labels) > most else "")


def suggestion(name: object, known: Sequence[Hashable]) -> str:
    close = get_close_matches(str(name), [str(other) for other in known], n=1)
    return f" Did you mean {close[0]!r}?" if close else ""


def is_sparse(data: object) -> bool:
    """Whether it is one of SciPy's sparse arrays, without importing SciPy."""
    return hasattr(data, "tocsr")


class ListedValues:
    """Values on some pairs of a row and a choice. Every other pair has the value `unlisted`.

    It is indexed as the dense array would be, by `[rows]` or `[rows, choices]`. Only what is asked for becomes dense.
    """

    def __init__(self, entries: "csr_array", data: Array, unlisted: object) -> None:
        self.entries = entries  # stores the listed pairs, each once and in order
        self.data = data  # one line for each of them
        self.unlisted = unlisted
        self.shape: tuple[int, ...] = (*entries.shape, *data.shape[1:])  # it is the same along any further axes

    def picked(self, data: Array, lines: Array) -> Array:
        """These lines of some of its data, with -1 for a pair that is not listed."""
        if not len(data):
            return np.full((*lines.shape, *data.shape[1:]), self.unlisted, data.dtype)
        found = data[lines]
        found[lines < 0] = self.unlisted
        return found

    def __getitem__(self, key: Array | tuple[slice | Array, Array]) -> Array:
        from scipy import sparse

        if isinstance(key, tuple) and isinstance(key[0], slice):
            return self[np.arange(self.shape[0])[key[0]]][:, key[1]]
        rows = np.asarray(key[0] if isinstance(key, tuple) else key)
        if not len(rows):
            return np.zeros((0, *self.shape[2 if isinstance(key, tuple) else 1 :]))
        # SciPy bisects a row only when it is asked for a fair share of the entries, so it gets only these rows.
        first = rows.min()
        pointers = self.entries.indptr[first : rows.max() + 2]
        stored = slice(pointers[0], pointers[-1])
        counted = np.arange(1, stored.stop - stored.start + 1, dtype=pointers.dtype)
        arrays = (counted, self.entries.indices[stored], pointers - pointers[0])
        numbers = sparse.csr_array(arrays, shape=(len(pointers) - 1, self.shape[1]))
        lines = numbers[rows - first, key[1]] if isinstance(key, tuple) else numbers[rows - first].toarray()
        found = self.picked(self.data[stored], lines - 1)
        if found.dtype == bool:
            found = found.astype(float)
        further = self.shape[self.data.ndim + 1 :]
        return np.broadcast_to(found.reshape(found.shape + (1,) * len(further)), found.shape + further)


class SparseValues(ListedValues):
    """A copy of a sparse matrix, which is 0 where it has no entry. Truth values stay Boolean."""

    def __init__(self, data: Foreign, what: str) -> None:
        from scipy import sparse

        given = sparse.csr_array(data)
        values = given.data.copy() if given.dtype in (bool, float) else np.array(as_numbers(given.data, what))
        kind = np.int32 if max(given.nnz, *given.shape) < 2**31 else np.int64
        entries = sparse.csr_array((values, given.indices.astype(kind), given.indptr.astype(kind)), shape=given.shape)
        entries.sum_duplicates()
        self.is_full = entries.nnz == given.shape[0] * given.shape[1]
        if not entries.data.all():
            entries.eliminate_zeros()
        super().__init__(entries, entries.data, 0)
