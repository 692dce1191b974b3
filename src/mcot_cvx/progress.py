"""A progress bar for long solves."""

import math
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from mcot_cvx.errors import ModelError

if TYPE_CHECKING:
    from rich.progress import Progress

QUICK_CELLS = 100_000  # so few are lowered in a moment

_PATIENCE = 1.0  # seconds before a bar appears unasked


class _Bar:
    """Fills as the error falls, in digits, to the tolerance."""

    def __init__(self, title: str, tol: float) -> None:
        self._title = title
        self._digits = -math.log10(tol)
        self._lock = threading.Lock()
        self._display: Progress | None = None
        self._is_closed = False
        self._due = math.inf  # when an update should show it

    def show_on_update(self, seconds: float) -> None:
        self._due = time.perf_counter() + seconds

    def show(self) -> None:
        from rich.console import Console
        from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

        with self._lock:
            if not self._is_closed:
                columns = (
                    TextColumn(self._title),
                    BarColumn(),
                    TextColumn("{task.description}"),
                    TimeElapsedColumn(),
                )
                display = Progress(*columns, console=Console(stderr=True), transient=sys.stderr.isatty())
                self._task = display.add_task("", total=None)
                display.start()
                self._display = display

    def update(self, iteration: int, error: float) -> None:
        if self._display is None and time.perf_counter() > self._due:
            self.show()
        if self._display is not None:
            digits = min(self._digits, -math.log10(min(max(error, 1e-300), 1.0)))
            text = f"iteration {iteration}, error {error:.1e}"
            self._display.update(self._task, total=self._digits, completed=digits, description=text)

    def close(self) -> None:
        with self._lock:
            self._is_closed = True
            if self._display is not None:
                self._display.stop()


@contextmanager
def reporting(
    progress: object, title: str, tol: float, is_quick: bool = False
) -> Iterator[Callable[[int, float], None] | None]:
    """The function that hears of each iteration, for the `progress` argument of `Problem.solve`.

    If iterations come quickly, they can bring up the bar. That spares a small solve the start of a timer's thread.
    """
    if callable(progress):
        yield progress
    elif not isinstance(progress, bool | None):
        raise ModelError(f"progress must be True, False, None or a function of (iteration, error), not {progress!r}.")
    elif progress or (progress is None and sys.stderr is not None and sys.stderr.isatty()):
        bar = _Bar(title, tol)
        timer = None
        try:
            if progress:
                bar.show()
            elif is_quick:
                bar.show_on_update(_PATIENCE)
            else:
                timer = threading.Timer(_PATIENCE, bar.show)
                timer.daemon = True
                timer.start()
            yield bar.update
        finally:
            if timer is not None:
                timer.cancel()
            bar.close()
    else:
        yield None
