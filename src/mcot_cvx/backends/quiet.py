"""Ignoring another library's warnings in one thread, for a while.

`warnings.catch_warnings` swaps the filters of the whole process: it hides other threads' warnings too, and two
threads that overlap in it leave its filter in place for good.
"""

import re
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress


class _ThreadPattern(threading.local):
    """Stands for a filter's regular expression, and matches nothing in a thread that has not set `match`.

    No Python code runs in a match, so no other thread can change the filters while they are searched.
    """

    pattern = "(?!)"
    match: object = re.compile(pattern).match


@contextmanager
def quiet(message: str = "", category: type[Warning] = Warning) -> Iterator[None]:
    """Ignore this thread's warnings of `category` whose text starts with the regular expression `message`."""
    pattern = _ThreadPattern()
    filters = warnings.filters
    assert isinstance(filters, list)
    pattern.match = re.compile(message, re.IGNORECASE).match
    entry = ("ignore", pattern, category, None, 0)
    filters.insert(0, entry)
    try:
        yield
    finally:
        del pattern.match  # someone may have copied the filters meanwhile
        with suppress(ValueError):
            filters.remove(entry)
