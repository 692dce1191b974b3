"""A user's function, made to keep the meaning that it had when it was handed over.

Python looks up a function's outside names when it runs. Without this, every `lambda p: p > bound` made in a loop
would see the loop's last bound.
"""

import io
import pickle
from collections.abc import Callable, Sequence
from functools import partial
from types import FunctionType, ModuleType
from typing import TypeVar

import cloudpickle
import numpy as np
import pandas as pd

from mcot_cvx.errors import ModelError
from mcot_cvx.model.data import Array, as_numbers
from mcot_cvx.model.dtypes import FLOAT, ValueType, type_of
from mcot_cvx.model.tree import Frozen

T = TypeVar("T")

_PROBES = 64  # recorded points on which the copy must still agree, each time that it is called
_NOISE = 1e-6  # relative; float32 arithmetic may round differently in a batch of another size


class Snapshot:
    """Calls a deep copy of a function and of all that it refers to, apart from modules, classes and symbols."""

    def __init__(self, function: Callable[..., object]) -> None:
        self.__name__ = getattr(function, "__name__", "function")
        self.function = _deep_copy(function)

    def __call__(self, *arguments: object) -> object:
        return self.function(*arguments)

    def __getstate__(self) -> bytes:
        return cloudpickle.dumps(vars(self))  # which, unlike pickle, takes a lambda

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(pickle.loads(state))


class Recorded:
    """A vectorised function with its values at some points, taken when it was handed over.

    At those points the record answers. At others the copy does, with some recorded points in the same call, on which
    it must still agree: what cannot be copied may have changed, or the new points may sway the others.
    """

    def __init__(self, copy: Snapshot, points: Sequence[Array], values: Array) -> None:
        keys, first = np.unique(_keys(points), return_index=True)
        probes = first[:: 1 + len(first) // _PROBES]
        self.__name__ = copy.__name__
        self._copy = copy
        self._keys = keys
        self._values = values[first]
        self._probes = [part[probes] for part in points]
        self._expected = values[probes]

    def __call__(self, *points: Array) -> object:
        if all(self._places([part[end] for part in points]) is not None for end in (slice(1), slice(-1, None))):
            places = self._places(points)
            if places is not None:
                return self._values[places]
        together = [np.concatenate(pair) for pair in zip(self._probes, points, strict=True)]
        found = as_numbers(self._copy(*together), f"The result of {self.__name__} in apply()")
        count = len(self._expected)
        if not _agree(found[:count], self._expected):
            raise ModelError(
                f"The function {self.__name__} in apply() no longer gives the values that it gave when it was "
                "declared. Either an attribute of a module or a class that it reads has changed since, or its result "
                "at one point depends on the other points."
            )
        return found[count:]

    def _places(self, points: Sequence[Array]) -> Array | None:
        keys = _keys(points)
        places = np.minimum(np.searchsorted(self._keys, keys), len(self._keys) - 1)
        return places if (self._keys[places] == keys).all() else None


def recorded(function: Callable[..., object], points: Sequence[Array]) -> tuple[Callable[..., object], ValueType]:
    """Call the function now: it with its record, and the type of its result.

    One that fails has no record, since it may fail only at forbidden points.
    """
    copy = Snapshot(function)
    try:
        with np.errstate(all="ignore"):
            result = function(*(part.copy() for part in points))
        values = as_numbers(result, "The result")
    except Exception:
        return copy, ValueType(FLOAT)
    if values.shape[:1] != (len(points[0]),):
        raise ModelError(
            f"The function {copy.__name__} in apply() must return one value per point, but gave shape {values.shape} "
            f"for {len(points[0])}."
        )
    _require_pointwise(copy, points, values)
    return Recorded(copy, points, values), type_of(result, values)


def _require_pointwise(function: Snapshot, points: Sequence[Array], values: Array) -> None:
    """A solver takes the points in batches of its own choosing, so no batch may change a point's value.

    It is tried on each extreme point alone, which a mean, a rank or a quantile moves most, and on every other point,
    backwards.
    """
    count = len(values)
    extremes = {0, count - 1}
    for part in (values, *points):
        if part.dtype != object:
            numbers = np.nan_to_num(part.reshape(count, -1)[:, 0])
            extremes |= {int(numbers.argmin()), int(numbers.argmax())}
    for batch in (*([place] for place in sorted(extremes)), np.arange(count)[::-2]):
        try:
            with np.errstate(all="ignore"):
                found = as_numbers(function(*(part[batch] for part in points)), "The result").reshape(
                    values[batch].shape
                )
        except Exception:  # which is reported if a solve meets it
            continue
        if not _agree(found, values[batch], values):
            raise ModelError(
                f"The function {function.__name__} in apply() does not work point by point: its value at a point "
                "changes with the other points that it is given, or from call to call. Compute figures such as "
                "v.max() or v.mean() beforehand, from a column's .values, or make the result a column."
            )


def _agree(found: Array, expected: Array, among: Array | None = None) -> bool:
    """To within the rounding of each value, or of a typical one `among` all."""
    sizes = np.abs(expected if among is None else among)
    sizes = sizes[np.isfinite(sizes) & (sizes > 0)]
    typical = np.median(sizes) if len(sizes) else 0.0
    return found.shape == expected.shape and np.allclose(found, expected, _NOISE, _NOISE * typical, equal_nan=True)


def _keys(points: Sequence[Array]) -> Array:
    """A 64-bit hash of each point."""
    keys = np.zeros(len(points[0]), dtype=np.uint64)
    for part in points:
        for column in part.T if part.ndim > 1 else [part]:
            keys = pd.util.hash_array(keys + pd.util.hash_array(np.ascontiguousarray(column)))
    return keys


def _deep_copy(function: Callable[..., object]) -> Callable[..., object]:
    """What cannot be pickled, such as a lock, is shared with the original."""
    unpicklable: dict[int, object] = {}
    while True:
        parcel = io.BytesIO()
        pickler = _Pickler(parcel, function, unpicklable)
        try:
            pickler.dump(function)
            unpickler = _Unpickler(io.BytesIO(parcel.getvalue()))
            unpickler.shared = pickler.shared
            return unpickler.load()
        except Exception:
            if id(pickler.latest) in unpicklable:
                return function
            unpicklable[id(pickler.latest)] = pickler.latest


class _Pickler(cloudpickle.Pickler):
    def __init__(self, file: io.BytesIO, root: Callable[..., object], shared: dict[int, object]) -> None:
        super().__init__(file)
        self.shared = dict(shared)
        self.latest: object = root  # the one at fault, if pickling fails
        self._module = getattr(root.func if isinstance(root, partial) else root, "__module__", None)
        self._clones: dict[int, FunctionType] = {}

    def persistent_id(self, value: object) -> int | None:
        is_symbol = isinstance(value, Frozen) or type(value).__module__.startswith("cvxpy.")
        if is_symbol or isinstance(value, type | ModuleType):
            self.shared[id(value)] = value
        return id(value) if id(value) in self.shared else None

    def reducer_override(self, value: object) -> object:
        self.latest = value
        # A function that can be imported would be pickled by name, and go on reading its module's globals.
        if isinstance(value, FunctionType) and value.__module__ == self._module and value not in self._clones.values():
            if id(value) not in self._clones:
                clone = FunctionType(value.__code__, value.__globals__, None, value.__defaults__, value.__closure__)
                clone.__kwdefaults__, clone.__dict__ = value.__kwdefaults__, value.__dict__
                self._clones[id(value)] = clone
            return _itself, (self._clones[id(value)],)
        return super().reducer_override(value)


class _Unpickler(pickle.Unpickler):
    shared: dict[int, object]

    def persistent_load(self, key: int) -> object:
        return self.shared[key]


def _itself(value: T) -> T:
    return value
