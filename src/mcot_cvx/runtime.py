"""Compiled kernels and the threads that run them.

Kernels are serial and release the GIL; chunks of rows are dealt to a pool of Python threads. Unlike Numba's
own threading layers, that is safe under `fork` and under the user's threads, and it lets BLAS calls and
lowering run in parallel too.
"""

import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core import event
from threadpoolctl import ThreadpoolController

from mcot_cvx.config import thread_cap, thread_count

T = TypeVar("T")


def kernel(function: Callable[..., Any], fastmath: bool = True) -> Callable[..., Any]:
    """Compile on first use and cache on disk. It may reorder arithmetic, and assumes finite numbers."""
    options = {"nogil": True, "fastmath": fastmath, "error_model": "numpy"}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # neither the package's folder nor the user's cache is writable
        return numba.njit(**options)(function)


def exact_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """A kernel that rounds exactly as NumPy does, for comparisons on which a cell's fate depends."""
    return kernel(function, fastmath=False)


class _CompilationNotice(event.Listener):
    given = False

    def on_start(self, happening: Any) -> None:
        if not self.given and happening.data["dispatcher"].py_func.__module__.startswith("mcot_cvx."):
            self.given = True
            print(
                "mcot_cvx: compiling its kernels for this machine, which takes a few seconds.",
                file=sys.stderr,
            )

    def on_end(self, happening: Any) -> None:
        pass


event.register("numba:compile", _CompilationNotice())

# glibc hands freed blocks back to the system unless it has seen a larger one freed. Every pass would then
# fault its working arrays in afresh. This block is never touched, so it costs nothing.
np.empty(30_000_000, dtype=np.uint8)


@cache
def _pool(process: int, workers: int) -> ThreadPoolExecutor:
    # Keyed by process, because a pool's threads do not survive a fork.
    return ThreadPoolExecutor(workers, thread_name_prefix="mcot_cvx")


def parallel_map(function: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
    """Results in order. After an error or Ctrl-C no further item starts, and the earliest error is raised."""
    threads = thread_count()
    if threads == 1 or len(items) < 2:
        return [function(item) for item in items]
    results: list[Any] = [None] * len(items)
    errors: dict[int, BaseException] = {}
    turns = iter(range(len(items)))

    def work() -> None:
        while not errors and (turn := next(turns, None)) is not None:
            try:
                results[turn] = function(items[turn])
            except BaseException as error:
                errors[turn] = error

    helpers = [_pool(os.getpid(), threads - 1).submit(work) for _ in range(min(threads, len(items)) - 1)]
    try:
        work()
        for helper in helpers:
            if not helper.cancel():
                helper.result()
    except BaseException as error:
        errors[-1] = error
    if errors:
        raise errors[min(errors)]
    return results


class _Blas:
    """BLAS threads spin while they wait, so they would take the cores from our own."""

    lock = threading.Lock()
    users = 0
    controller: Any = None
    limit: Any = None


@contextmanager
def serial_blas() -> Iterator[None]:
    with _Blas.lock:
        if _Blas.controller is None:
            import scipy.linalg  # noqa: F401  (SciPy has a BLAS of its own, seen only once it is loaded)

            _Blas.controller = ThreadpoolController()
        if not _Blas.users:
            _Blas.limit = _Blas.controller.limit(limits=1, user_api="blas")
        _Blas.users += 1
    try:
        yield
    finally:
        with _Blas.lock:
            _Blas.users -= 1
            if not _Blas.users:
                _Blas.limit.restore_original_limits()


@contextmanager
def one_thread() -> Iterator[None]:
    """For work that someone else already runs in parallel."""
    before = thread_cap.set(1)
    try:
        with serial_blas():
            yield
    finally:
        thread_cap.reset(before)
