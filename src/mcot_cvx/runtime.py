"""Compiled kernels and the threads that run them.

Kernels are serial and release the GIL; chunks of rows are dealt to a pool of Python threads. Unlike Numba's
own threading layers, that is safe under `fork` and under the user's threads, and it lets BLAS calls and
lowering run in parallel too.
"""

import hashlib
import inspect
import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import copy_context
from functools import cache
from pathlib import Path
from typing import ClassVar, Protocol, Self, TypeVar

import numba
import numpy as np
from numba.core import event
from numba.core.compiler_lock import global_compiler_lock
from threadpoolctl import LibController, ThreadpoolController

from mcot_cvx.config import thread_cap, thread_count


class Addable(Protocol):
    def __add__(self, other: Self, /) -> Self: ...


T = TypeVar("T")
Item = TypeVar("Item")
Total = TypeVar("Total", bound=Addable)

_PACKAGE = "mcot_cvx."
_HELD_RESULTS = 8  # a thread, before they are added up: enough to keep it busy, few enough for large covariances


def kernel(function: Callable[..., T], fastmath: bool = True) -> Callable[..., T]:
    """Compile on first use and cache on disk. It may reorder arithmetic, and assumes finite numbers."""
    options = {"nogil": True, "fastmath": fastmath, "error_model": "numpy"}
    # Numba names its cache files after the function, and takes them for current while the function's own file is.
    digest = hashlib.sha256(f"{options} {_digest_of_imports(function.__module__)}".encode())
    function.__qualname__ += "_" + digest.hexdigest()[:12]
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # neither the package's folder nor the user's cache is writable
        return numba.njit(**options)(function)


@cache
def _digest_of_imports(module: str) -> str:
    """A hash of all that a module's kernels can take from other files: numbers, named tuples and helpers."""
    digest = hashlib.sha256()
    for name, value in vars(sys.modules[module]).items():
        helper = getattr(value, "__wrapped__", None)
        if isinstance(value, int | float):
            digest.update(f"{name} = {value!r}".encode())
        elif isinstance(value, type) and issubclass(value, tuple):
            digest.update(repr(getattr(value, "_fields", ())).encode())
        elif inspect.isfunction(helper) and helper.__module__ != module and helper.__module__.startswith(_PACKAGE):
            digest.update(Path(inspect.getfile(helper)).read_bytes())
            digest.update(_digest_of_imports(helper.__module__).encode())
    return digest.hexdigest()


def exact_kernel(function: Callable[..., T]) -> Callable[..., T]:
    """A kernel that rounds exactly as NumPy does, for comparisons on which a cell's fate depends."""
    return kernel(function, fastmath=False)


class _CompilationNotice(event.Listener):
    given = False

    def on_start(self, happening: event.Event) -> None:
        if not self.given and happening.data["dispatcher"].py_func.__module__.startswith(_PACKAGE):
            self.given = True
            print(
                "mcot_cvx: compiling its kernels for this machine, which takes a few seconds.",
                file=sys.stderr,
            )

    def on_end(self, happening: event.Event) -> None:
        pass


event.register("numba:compile", _CompilationNotice())

# glibc hands freed blocks back to the system unless it has seen a larger one freed. Every pass would then
# fault its working arrays in afresh. This block is never touched, so it costs nothing.
np.empty(30_000_000, dtype=np.uint8)


@cache
def _pool(workers: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(workers, thread_name_prefix="mcot_cvx")


def parallel_map(function: Callable[[Item], T], items: Sequence[Item]) -> list[T]:
    """Results in order. After an error or Ctrl-C no further item starts, and the earliest error is raised."""
    threads = thread_count() if len(items) > 1 else 1
    if threads == 1:
        return [function(item) for item in items]
    results: dict[int, T] = {}
    errors: dict[int, BaseException] = {}
    turns = iter(range(len(items)))

    def work() -> None:
        while not errors and (turn := next(turns, None)) is not None:
            try:
                results[turn] = function(items[turn])
            except BaseException as error:
                errors[turn] = error

    # In the caller's context, which holds NumPy's error state.
    helpers = [_pool(threads - 1).submit(copy_context().run, work) for _ in range(min(threads, len(items)) - 1)]
    try:
        work()
        for helper in helpers:
            if not helper.cancel():
                helper.result()
    except BaseException as error:
        errors[-1] = error
    if errors:
        raise errors[min(errors)]
    return [results[turn] for turn in range(len(items))]


def parallel_sum(function: Callable[[Item], Total], items: Sequence[Item]) -> Total:
    """The sum of the results, in order, of which only a few are held at once. There must be an item."""
    if len(items) == 1:
        return function(items[0])
    total = None
    step = _HELD_RESULTS * thread_count()
    for first in range(0, len(items), step):
        for result in parallel_map(function, items[first : first + step]):
            total = result if total is None else total + result
    assert total is not None
    return total


@cache
def _blas_libraries() -> list[LibController]:
    import scipy.linalg  # noqa: F401  (SciPy has a BLAS of its own, seen only once it is loaded)

    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


class _Blas:
    """Holds BLAS to one thread while any thread is inside such a block."""

    lock = threading.RLock()
    holders: ClassVar[list[int]] = []  # the thread of each open block
    before: ClassVar[list[tuple[LibController, int]]] = []  # the libraries that had more threads, and how many

    def __enter__(self) -> None:
        with self.lock:
            if not self.holders:
                for library in _blas_libraries():
                    threads = library.get_num_threads()
                    if threads != 1:
                        self.before.append((library, threads))
                        library.set_num_threads(1)
            self.holders.append(threading.get_ident())

    def __exit__(self, *error: object) -> None:
        with self.lock:
            self.holders.remove(threading.get_ident())
            self.restore()

    @classmethod
    def restore(cls) -> None:
        while cls.before and not cls.holders:
            library, threads = cls.before.pop()
            library.set_num_threads(threads)


def serial_blas() -> _Blas:
    """For a `with` block. BLAS threads spin while they wait, so they would take the cores from our own."""
    return _Blas()


def _hold_locks() -> None:
    global_compiler_lock.acquire()
    _Blas.lock.acquire()


def _release_locks() -> None:
    _Blas.lock.release()
    global_compiler_lock.release()


def _forget_other_threads() -> None:
    _pool.cache_clear()
    _Blas.holders[:] = [thread for thread in _Blas.holders if thread == threading.get_ident()]
    _release_locks()
    _Blas.restore()


# Only the forking thread lives on in the child, so no other may hold a lock, or a task, at that moment.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_hold_locks, after_in_parent=_release_locks, after_in_child=_forget_other_threads)


@contextmanager
def one_thread() -> Iterator[None]:
    """For work that someone else already runs in parallel."""
    before = thread_cap.set(1)
    try:
        with serial_blas():
            yield
    finally:
        thread_cap.reset(before)
