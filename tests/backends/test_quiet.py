import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest

from mcot_cvx.backends.quiet import quiet


def test_only_what_is_named_is_ignored():
    with quiet(".*inaccurate", UserWarning):
        warnings.warn("It may be inaccurate.", UserWarning, stacklevel=1)
        with pytest.raises(UserWarning):
            warnings.warn("Something else.", UserWarning, stacklevel=1)
        with pytest.raises(RuntimeWarning):
            warnings.warn("It may be inaccurate.", RuntimeWarning, stacklevel=1)


def test_threads_that_overlap_hide_nothing_from_others_and_leave_nothing_behind():
    before, entered, may_leave = list(warnings.filters), threading.Semaphore(0), [threading.Event() for _ in range(2)]

    def work(event):
        with quiet():
            entered.release()
            event.wait(60)
            warnings.warn("Not heard.", stacklevel=1)

    with ThreadPoolExecutor(2) as pool:
        runs = [(pool.submit(work, event), entered.acquire())[0] for event in may_leave]
        for event, run in zip(may_leave, runs, strict=True):  # the first in is the first out
            with pytest.raises(UserWarning):
                warnings.warn("Heard.", stacklevel=1)
            event.set()
            run.result()
    assert warnings.filters == before
