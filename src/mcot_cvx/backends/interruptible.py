"""Running another library's solver so that Ctrl-C reaches the caller."""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextvars import copy_context
from typing import TypeVar

T = TypeVar("T")

_WAKE_SECONDS = 0.1  # a signal does not end a wait on every platform, so the waiting thread wakes this often


def run_interruptibly(work: Callable[[], T], stop: Callable[[], object]) -> T:
    """Do `work` in a thread of its own, while the caller waits in Python, where signals are handled.

    If the wait is interrupted, `stop` must make the work end soon. The interruption is raised once it has.
    """
    result: Future[T] = Future()
    finished = threading.Event()

    def run() -> None:
        try:
            result.set_result(work())
        except BaseException as error:
            result.set_exception(error)
        finally:
            finished.set()

    # Not a daemon: after a second Ctrl-C the interpreter must still wait, or it is torn down under the solver.
    worker = threading.Thread(target=copy_context().run, args=(run,), name="mcot_cvx solver", daemon=False)
    try:
        worker.start()
        while not finished.wait(_WAKE_SECONDS):
            pass
    except BaseException:
        stop()
        raise
    finally:
        if worker.is_alive():
            finished.wait()
            worker.join()
    return result.result()
