"""Process-wide limits."""

import math
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import dataclass, fields
from functools import cache
from numbers import Real
from pathlib import Path

from mcot_cvx.errors import ModelError, TooLargeError


@dataclass(slots=True)
class Settings:
    """Limits on the package's use of the machine. Assign to a field, or use `override` for a while.

    Attributes
    ----------
    memory_limit
        Bytes that one problem may use. None means half of what the process may have: the machine's memory, a
        container's limit, or what is left under a limit on its address space.
    max_cells
        The most rows × choices accepted. Cells that do not fit in memory are recomputed on every pass, so
        this bounds the wait.
    max_depth
        The deepest expression accepted. Each term of a `sum()` adds one level.
    threads
        Threads of the dual solver. None means `NUMBA_NUM_THREADS`, or else every core that the process may
        use, by its affinity and its container's quota.
    """

    memory_limit: float | None = None
    max_cells: float = 4e9
    max_depth: int = 50_000
    threads: int | None = None

    def __setattr__(self, name: str, value: object) -> None:
        names = [field.name for field in fields(self)]
        if name not in names:
            raise ModelError(f"There is no setting {name!r}; the settings are {', '.join(names)}.")
        automatic = value is None and name in ("memory_limit", "threads")
        if not automatic and not (isinstance(value, Real) and float(value) >= 1):
            raise ModelError(f"settings.{name} must be a number of at least 1, not {value!r}.")
        object.__setattr__(self, name, value)

    @contextmanager
    def override(self, **changes: float | None) -> Iterator[None]:
        """Change settings for the length of a `with` block.

        Parameters
        ----------
        **changes
            New values, by the name of the setting.
        """
        before = {field.name: getattr(self, field.name) for field in fields(self)}
        try:
            for name, value in changes.items():
                setattr(self, name, value)
            yield
        finally:
            for name, value in before.items():
                setattr(self, name, value)


settings = Settings()


def memory_budget() -> float:
    if settings.memory_limit is not None:
        return settings.memory_limit
    return min(_machine_memory(), _free_address_space()) / 2


def _free_address_space() -> float:
    """What is left under `ulimit -v`, which counts loaded libraries and threads' stacks too."""
    if sys.platform == "win32":
        return math.inf
    import resource

    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    if limit == resource.RLIM_INFINITY:
        return math.inf
    import psutil

    return max(limit - psutil.Process().memory_info().vms, 0)


@cache
def _machine_memory() -> float:
    """Physical memory, or a container's limit if that is lower."""
    import psutil

    limits = [psutil.virtual_memory().total]
    for path in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def require_memory(needed: float, work: str, way_out: str = "") -> None:
    """Refuse `work` before it starts if its estimate in bytes is over the budget."""
    budget = memory_budget()
    if needed > budget:
        raise TooLargeError(
            f"{work} needs about {needed / 1e9:.3g} GB of memory, over the limit of {budget / 1e9:.3g} GB. "
            f"Raise mcot_cvx.settings.memory_limit (in bytes){', or ' + way_out if way_out else ''}."
        )


@contextmanager
def refusing_memory_errors(work: str) -> Iterator[None]:
    """Raise `TooLargeError` if `work` runs out of memory although its estimates fitted. Also a decorator."""
    try:
        yield
    except MemoryError as error:
        raise TooLargeError(
            f"{work} ran out of memory. Give the process more, or lower mcot_cvx.settings.memory_limit (in bytes), "
            "so that less is kept and more is recomputed."
        ) from error


thread_cap: ContextVar[int | None] = ContextVar("thread_cap", default=None)  # for a task of another scheduler


def thread_count() -> int:
    if (cap := thread_cap.get()) is not None:
        return cap
    if settings.threads is not None:
        return int(settings.threads)
    return int(os.environ.get("NUMBA_NUM_THREADS") or _cores())


@cache
def _cores() -> int:
    import joblib

    return joblib.cpu_count()
