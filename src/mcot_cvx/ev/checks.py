"""Checks of what users pass in."""

import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import TypeAlias

import numpy as np
import pandas as pd

from mcot_cvx import ModelError

Array: TypeAlias = np.ndarray
EPSILON = 0.1  # the default weight of the divergence, beside squared hours of delay


def positive(value: object, name: str, unit: str = "") -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        kind = f"number of {unit}" if unit else "number"
        raise ModelError(f"{name} must be a positive, finite {kind}, not {value!r}.")
    return float(value)


def whole(value: object, name: str, least: int = 0) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ModelError(f"{name} must be a whole number, {least} or more, not {value!r}.")
    return int(value)


def amounts(values: object, name: str, unit: str) -> Array:
    """A flat array of finite numbers that are not negative."""
    try:
        given = np.asarray(values)
        # NumPy would turn timestamps and durations into counts of their own unit.
        numbers = None if given.dtype.kind in "mMbc" else given.astype(float)
    except (TypeError, ValueError):
        numbers = None
    if numbers is None or numbers.ndim != 1:
        raise ModelError(f"{name} must be a flat list of plain numbers, in {unit}.")
    wrong = np.flatnonzero(~(np.isfinite(numbers) & (numbers >= 0)))
    if len(wrong):
        raise ModelError(f"{name} must be finite and not negative, but entry {wrong[0]} is {numbers[wrong[0]]:g}.")
    return numbers


def require_columns(table: object, names: Sequence[str], what: str) -> None:
    if not isinstance(table, pd.DataFrame):
        raise ModelError(f"{what} must be a DataFrame with columns {', '.join(names)}, not {type(table).__name__}.")
    if missing := [name for name in names if name not in table.columns]:
        raise ModelError(f"{what} needs the columns {', '.join(names)}, and lacks {', '.join(missing)}.")


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"
