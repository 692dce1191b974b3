"""Clarabel, called directly."""

from collections.abc import Mapping
from typing import Any

import clarabel


def clarabel_settings(settings: Mapping[str, Any]) -> Any:
    chosen = clarabel.DefaultSettings()
    for name, value in {"verbose": False, "max_threads": 1, **settings}.items():
        setattr(chosen, name, value)
    return chosen


def outcome(solver: Any) -> Any:
    """Clarabel's solution, or None if it panicked, which Python does not count as an `Exception`."""
    try:
        return solver.solve()
    except BaseException as error:
        if type(error).__name__ != "PanicException":
            raise
        return None
