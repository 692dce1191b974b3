"""A user's function, made to keep the meaning that it had when it was handed over.

Python looks up a function's outside names when it runs. Without this, every `lambda p: p > bound` made in a loop
would see the loop's last bound.
"""

import inspect
import io
import pickle
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from types import FunctionType, ModuleType

import cloudpickle
import numpy as np
import pandas as pd

from mcot_cvx.errors import ModelError
from mcot_cvx.model.data import Array, as_numbers
from mcot_cvx.model.dtypes import FLOAT, ValueType, type_of
from mcot_cvx.model.tree import Frozen

_REGISTRY_LOCK = threading.RLock()  # cloudpickle has one registry for all threads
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
    for batch in (*(np.array([place]) for place in sorted(extremes)), np.arange(count)[::-2]):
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
    """One round trip through cloudpickle, which unlike `copy.deepcopy` copies what a function refers to."""
    shared: dict[int, object] = {}

    def share(value: object) -> int | None:
        if not _is_shared(value):
            return None
        shared[id(value)] = value
        return id(value)

    parcel = io.BytesIO()
    pickler = cloudpickle.Pickler(parcel)
    pickler.persistent_id = share
    try:
        with _by_value(inspect.getmodule(function.func if isinstance(function, partial) else function)):
            pickler.dump(function)
        unpickler = pickle.Unpickler(io.BytesIO(parcel.getvalue()))
        unpickler.persistent_load = shared.__getitem__  # type: ignore[method-assign, assignment]
        return unpickler.load()
    except Exception:  # anything can fail in an object's own hooks; the record still tells if the function changes
        return function


def _is_shared(value: object) -> bool:
    """Whether the copy keeps the original: a symbol, a class, a module, or what cannot be pickled, such as a lock."""
    if isinstance(value, Frozen | type | ModuleType | io.IOBase) or type(value).__module__.startswith("cvxpy."):
        return True
    if isinstance(value, FunctionType | float | int | str | bytes) or type(value) in cloudpickle.Pickler.dispatch_table:
        return False
    try:
        value.__reduce_ex__(pickle.HIGHEST_PROTOCOL)
    except Exception:
        return not isinstance(value, pickle.PickleBuffer)  # the bytes of an array, which the pickler copies itself
    return False


@contextmanager
def _by_value(module: ModuleType | None) -> Iterator[None]:
    """A function that can be imported would otherwise be pickled by name, and go on reading its module's globals."""
    with _REGISTRY_LOCK, ExitStack() as stack:
        if module is not None and module.__name__ not in cloudpickle.list_registry_pickle_by_value():
            cloudpickle.register_pickle_by_value(module)
            stack.callback(cloudpickle.unregister_pickle_by_value, module)
        yield
