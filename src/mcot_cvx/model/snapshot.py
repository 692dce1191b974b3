"""A user's function, with the data that it reads fixed at the moment it was handed over.

Python looks up a function's outside names when it runs, and we run it at each solve. Without this, every
`lambda m: [m <= bound]` made in a loop would see the loop's last bound.
"""

import dis
import pickle
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from types import CellType, CodeType, FunctionType
from typing import Any

import numpy as np
import pandas as pd

_CHANGING_METHODS = {"add", "append", "extend", "insert", "pop", "setdefault", "update"}


class Snapshot:
    """Calls the copy. Objects other than arrays, tables and containers of data are shared with the original."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.__name__ = getattr(function, "__name__", "function")
        self._function: Callable[..., Any] = (
            function._function if isinstance(function, Snapshot) else _Copier(function).of(function)
        )

    def __call__(self, *arguments: Any) -> Any:
        return self._function(*arguments)

    def __reduce__(self) -> Any:
        import cloudpickle  # which, unlike pickle, takes a lambda

        return _restored, (cloudpickle.dumps(self._function),)


def _restored(parcel: bytes) -> Snapshot:
    return Snapshot(pickle.loads(parcel))


class _Copier:
    def __init__(self, root: Callable[..., Any]) -> None:
        self._module = getattr(root.func if isinstance(root, partial) else root, "__module__", None)
        self._done: dict[int, FunctionType] = {}

    def of(self, value: Any, with_data: bool = True) -> Any:
        if isinstance(value, FunctionType) and value.__module__ == self._module:
            return self._done.get(id(value)) or self._function(value)
        if type(value) is partial:
            keywords = {name: self.of(entry) for name, entry in value.keywords.items()}
            return partial(self.of(value.func), *map(self.of, value.args), **keywords)
        return _copied(value) if with_data else value

    def _function(self, function: FunctionType) -> FunctionType:
        steps = list(_instructions(function.__code__))
        # What a function writes to, such as a count of its calls, must stay the caller's own.
        written = {step.argval for step in steps if step.opname == "STORE_DEREF"}
        changed = _changed_in_place(steps)
        shares_globals = any(step.opname == "STORE_GLOBAL" for step in steps)
        names = function.__globals__ if shares_globals else dict(function.__globals__)
        outer = list(zip(function.__code__.co_freevars, function.__closure__ or (), strict=True))
        cells = tuple(cell if name in written else CellType() for name, cell in outer)
        copy = self._done[id(function)] = FunctionType(function.__code__, names, function.__name__, None, cells)
        for (name, old), new in zip(outer, cells, strict=True):
            with suppress(ValueError):  # the name has no value yet
                new.cell_contents = (
                    old.cell_contents if name in written else self.of(old.cell_contents, name not in changed)
                )
        if not shares_globals:
            read = {step.argval for step in steps if step.opname == "LOAD_GLOBAL"} & set(names)
            names.update({name: self.of(names[name], name not in changed) for name in read})
        copy.__defaults__ = tuple(self.of(value) for value in function.__defaults__ or ())
        copy.__kwdefaults__ = {name: self.of(v) for name, v in (function.__kwdefaults__ or {}).items()}
        copy.__dict__.update(function.__dict__)
        return copy


def _changed_in_place(steps: list[dis.Instruction]) -> set[str]:
    """The outside names that the code uses as in `name.append(...)` or `name[key] += ...`."""
    changed = set()
    for number, step in enumerate(steps):
        if step.opname in ("LOAD_DEREF", "LOAD_GLOBAL"):
            after = [later.opname for later in steps[number + 1 : number + 4]]
            is_called = after[0] in ("LOAD_ATTR", "LOAD_METHOD") and steps[number + 1].argval in _CHANGING_METHODS
            if is_called or after[1:2] == ["STORE_SUBSCR"] or after[1:] == ["COPY", "COPY"]:
                changed.add(step.argval)
    return changed


def _instructions(code: CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _instructions(constant)


def _copied(value: Any, depth: int = 4) -> Any:
    if isinstance(value, np.ndarray | pd.Series | pd.DataFrame):
        return value.copy()
    if depth and type(value) is dict:
        return {key: _copied(entry, depth - 1) for key, entry in value.items()}
    if depth and type(value) in (list, tuple):
        return type(value)(_copied(entry, depth - 1) for entry in value)
    return value
