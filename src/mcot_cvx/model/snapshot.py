"""A user's function, made to keep the meaning that it had when it was handed over.

Python looks up a function's outside names when it runs. Without this, every `lambda p: p > bound` made in a loop
would see the loop's last bound.
"""

import io
import pickle
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from types import FunctionType, ModuleType
from typing import TypeVar

import cloudpickle
import numpy as np
import pandas as pd

from mcot_cvx.errors import ModelError
from mcot_cvx.model.data import Array, as_numbers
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

    At those points the record answers. At others the copy does, provided that it still agrees with the record:
    what cannot be copied, such as a module's attribute, may have changed.
    """

    def __init__(self, copy: Snapshot, points: Sequence[Array], values: Array) -> None:
        keys, first = np.unique(_keys(points), return_index=True)
        probes = first[:: 1 + len(first) // _PROBES]
        self.__name__, self._copy = copy.__name__, copy
        self._keys, self._values = keys, values[first]
        self._probes, self._expected = [part[probes] for part in points], values[probes]

    def __call__(self, *points: Array) -> object:
        if all(self._places([part[end] for part in points]) is not None for end in (slice(1), slice(-1, None))):
            places = self._places(points)
            if places is not None:
                return self._values[places]
        if not self.copy_agrees():
            raise ModelError(
                f"The function {self.__name__} in apply() no longer gives the values that it gave when it was "
                "declared. An attribute of a module or a class that it reads may have changed since."
            )
        return self._copy(*points)

    def copy_agrees(self) -> bool:
        """It is asked in two halves, which also shows up a function that is not pointwise."""
        halves = [half for half in np.array_split(np.arange(len(self._expected)), 2) if len(half)]
        found = np.concatenate([np.asarray(self._copy(*(part[h] for part in self._probes)), float) for h in halves])
        size = np.abs(self._expected[np.isfinite(self._expected)]).max(initial=0)
        return np.allclose(found, self._expected, rtol=_NOISE, atol=_NOISE**2 * size, equal_nan=True)

    def _places(self, points: Sequence[Array]) -> Array | None:
        keys = _keys(points)
        places = np.minimum(np.searchsorted(self._keys, keys), len(self._keys) - 1)
        return places if (self._keys[places] == keys).all() else None


def recorded(function: Callable[..., object], points: Sequence[Array]) -> Callable[..., object]:
    """Call the function now. One that fails, perhaps only at forbidden points, or is not pointwise has no record."""
    copy = Snapshot(function)
    with suppress(Exception), np.errstate(all="ignore"):
        record = Recorded(copy, points, as_numbers(function(*(part.copy() for part in points)), "The result"))
        if record.copy_agrees():
            return record
    return copy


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
