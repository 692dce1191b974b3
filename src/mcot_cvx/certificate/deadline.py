"""A limit on the time that the certificate's passes over the cells may take."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from mcot_cvx.errors import NotConvergedError

_DEADLINE: ContextVar[tuple[float, str]] = ContextVar("deadline", default=(float("inf"), ""))


@contextmanager
def within(seconds: float, message: str) -> Iterator[None]:
    """A pass that is still running after so long raises a `NotConvergedError` with this message."""
    token = _DEADLINE.set((time.perf_counter() + seconds, message))
    try:
        yield
    finally:
        _DEADLINE.reset(token)


def check_deadline() -> None:
    """A pass calls this between its batches."""
    end, message = _DEADLINE.get()
    if time.perf_counter() > end:
        raise NotConvergedError(message)
