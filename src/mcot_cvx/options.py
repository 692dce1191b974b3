"""What a caller asks of one solve."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from numbers import Integral, Real

import numpy as np

from mcot_cvx.errors import ModelError


@dataclass(frozen=True)
class Options:
    """`report(iterations, error)` hears of each iteration; `error` must fall to `tol`."""

    tol: float
    max_iter: int | None = None
    time_limit: float | None = None
    report: Callable[[int, float], None] | None = None
    seed: int | np.random.Generator | None = None
    batch_size: int | None = None
    started: float = field(default_factory=time.perf_counter)

    def __post_init__(self) -> None:
        if not (isinstance(self.tol, Real) and 0 < self.tol < 1):
            raise ModelError(f"tol must be a number between 0 and 1, not {self.tol!r}.")
        if self.max_iter is not None and not (isinstance(self.max_iter, Integral) and self.max_iter >= 0):
            raise ModelError(f"max_iter must be a whole number that is not negative, not {self.max_iter!r}.")
        if self.time_limit is not None and not (isinstance(self.time_limit, Real) and self.time_limit >= 0):
            raise ModelError(f"time_limit must be a number of seconds, not {self.time_limit!r}.")
        if not (self.seed is None or isinstance(self.seed, np.random.Generator) or _is_count(self.seed, 0)):
            raise ModelError(f"seed must be a whole number that is not negative, or a Generator, not {self.seed!r}.")
        if not (self.batch_size is None or _is_count(self.batch_size, 1)):
            raise ModelError(f"batch_size must be a whole number of rows, at least 1, not {self.batch_size!r}.")

    def seconds_left(self) -> float:
        return float("inf") if self.time_limit is None else self.time_limit - (time.perf_counter() - self.started)

    def limit_reached(self, iterations: int) -> str | None:
        """Why a solve that has made this many iterations must stop, if it must."""
        if self.max_iter is not None and iterations >= self.max_iter:
            return f"it reached max_iter={self.max_iter}"
        return f"it reached time_limit={self.time_limit:g} s" if self.seconds_left() <= 0 else None

    def after(self, iterations: int) -> "Options":
        """The options for a part of a solve that begins after this many iterations."""
        report = self.report
        return replace(
            self,
            max_iter=None if self.max_iter is None else self.max_iter - iterations,
            report=None if report is None else lambda count, error: report(iterations + count, error),
        )


def _is_count(value: object, least: int) -> bool:
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= least
