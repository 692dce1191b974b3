"""Checks of the catalogue's arguments, kept apart so that each entry reads as a model."""

from collections.abc import Hashable, Mapping, Sequence
from numbers import Real
from typing import TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

import mcot_cvx as mc
from mcot_cvx.arrow import as_unlabelled, from_arrow

Numbers: TypeAlias = ArrayLike | pd.Series | Mapping[str, float] | Mapping[float, float]
Bound: TypeAlias = Numbers | mc.Parameter
Keys: TypeAlias = mc.Expr | Hashable | Sequence[mc.Expr | Hashable]  # of `by=`

_OPERATIONS = 4  # roundings that a few operations, such as a sum and a division, leave in data
_NEGLIGIBLE = 1e-9  # relative: an error below every method's default tolerance, so no reason to refuse data
_DATA = (Real, str, list, tuple, dict, np.ndarray, pd.Series, pd.DataFrame, type(None))  # as opposed to Parameters


def require_expression(value: object, what: str, scalar: bool = False) -> None:
    if not isinstance(value, mc.Expr):
        raise mc.ModelError(f"{what} must be an expression of the columns, such as y.p, not a {type(value).__name__}.")
    if scalar and value.indexes:
        raise mc.ModelError(f"{what} must be one number per agent, but `{value}` ranges over {value.indexes[0].name}.")


def require_moment(moment: object, what: str) -> None:
    if not isinstance(moment, mc.Moment):
        raise mc.ModelError(f"{what} takes a moment, made with E() or total(), not a {type(moment).__name__}.")


def by_label(data: object) -> pd.Series | None:
    """A mapping, a Series or a DataArray with labels, as a Series. None for data that goes by position."""
    if isinstance(data, Mapping | pd.Series):
        return pd.Series(data)
    if getattr(data, "indexes", None) and hasattr(data, "to_series"):
        return data.to_series()
    return None


def numbers(data: object, what: str, infinite: bool = False) -> np.ndarray:
    try:
        values = np.asarray(pd.Series(data) if isinstance(data, dict) else as_unlabelled(data))
        values = values.astype(float, casting="unsafe" if values.dtype == object else "same_kind")
    except (TypeError, ValueError):
        raise mc.ModelError(f"{what} must hold plain numbers, not {data!r:.60}.") from None
    is_bad = np.isnan(values) if infinite else ~np.isfinite(values)
    if not values.size or is_bad.any():
        fault = "missing" if infinite else "missing or infinite"
        raise mc.ModelError(f"{what} must hold at least one number, and none {fault}.")
    return values


def as_given(data: object, what: str) -> np.ndarray:
    """As `numbers`, but a float32 array stays one: the dtype of a bound says how exactly it is known."""
    values = numbers(data, what)
    dtype = np.asarray(pd.Series(data) if isinstance(data, dict) else as_unlabelled(data)).dtype
    return values.astype(dtype) if dtype.kind == "f" else values


def rounding(values: np.ndarray) -> float:
    """The relative error that a check of this data lets pass."""
    return max(_NEGLIGIBLE, _OPERATIONS * float(np.finfo(values.dtype).eps))


def number(data: object, what: str, positive: bool = False) -> float:
    value = numbers(data, what)
    if value.ndim or (positive and value <= 0):
        wanted = "positive number" if positive else "number"
        raise mc.ModelError(f"{what} must be a single {wanted}, not {data!r:.60}.")
    return float(value)


def require_between(bound: object, what: str, most: float = np.inf) -> None:
    """A bound lies in [0, most]. One with a Parameter is left to the solve."""
    if isinstance(from_arrow(bound), _DATA):
        values = numbers(bound, what, infinite=True)
        bad = (values < 0) | (values > most)
        if bad.any():
            rule = "not be negative" if most == np.inf else f"be between 0 and {most:g}"
            raise mc.ModelError(f"{what} must {rule}, but is {values[bad].flat[0]:g}.")


def read_level(level: object) -> float:
    value = number(level, "level")
    if not 0 < value < 1:
        raise mc.ModelError(f"level is a probability strictly between 0 and 1, such as 0.95, not {value:g}.")
    return value


def require_one_side(at_most: object, at_least: object, what: str) -> None:
    if (at_most is None) == (at_least is None):
        raise mc.ModelError(f"{what} takes exactly one of at_most= and at_least=. For both, name two constraints.")


def read_shares(shares: object, count: int, what: str) -> np.ndarray:
    """Shares of the population, as they were given."""
    values = as_given(shares, "shares")
    if values.shape != (count,):
        raise mc.ModelError(f"There are {count:,} {what}, but shares has shape {values.shape}.")
    require_between(values, "Each share")
    total = values.sum(dtype=float)
    if total > 1 + rounding(values):
        raise mc.ModelError(f"The shares sum to {total:.10g}, more than 1. Divide them by their sum.")
    return values


def read_weights(weights: object, count: int) -> np.ndarray:
    """The weights of a sample, scaled to sum to 1."""
    values = np.ones(count) if weights is None else numbers(weights, "weights")
    if values.shape != (count,) or (values < 0).any() or not values.any():
        raise mc.ModelError(f"weights must be {count:,} numbers, one per point, none negative and not all zero.")
    return values / values.sum()


def values_of(column: object, what: str, every_row: bool = True) -> np.ndarray:
    """The data of a column. Unless `every_row`, repeats may be left out."""
    if not isinstance(column, mc.Expr) or column.choice is None or not hasattr(type(column), "levels"):
        raise mc.ModelError(f"{what} needs a column of the Choice, such as y.p, not `{column!r:.60}`.")
    return column.values if every_row else column.levels  # type: ignore[attr-defined]


def middle_of(columns: object, what: str) -> np.ndarray:
    """The middle of the range of each component of a column, or of each in a list."""
    listed = columns if isinstance(columns, list | tuple) else [columns]
    if any(isinstance(column, mc.Expr) and column.is_label for column in listed):
        raise mc.ModelError(f"{what} needs numbers, but `{columns}` holds labels.")
    values = np.ma.masked_invalid(np.column_stack([values_of(column, what) for column in listed]))
    return ((values.min(axis=0) + values.max(axis=0)) / 2).filled(0)


def read_path(start: mc.Expr, path: object) -> tuple[list[mc.Expr], list[np.ndarray]]:
    """The value after each step, as an expression and on each choice."""
    if isinstance(path, list | tuple) and path:
        steps = list(path)
        values = [values_of(step, "Each step of martingale_path()") for step in steps]
    else:
        whole = values_of(path, "martingale_path()")
        values = list(whole.T) if whole.ndim == 2 else [whole]
        steps = [path[t] for t in range(len(values))] if whole.ndim == 2 else [path]  # type: ignore[index]
    for step, own in zip(steps, values, strict=True):
        numbers(own, f"`{step}`")
        if [index.key for index in step.indexes] != [index.key for index in start.indexes]:
            raise mc.ModelError(
                f"`{step}` is not of the shape of `{start}`. martingale_path() takes a Choice that lists whole paths, "
                "with a column like the start for each period."
            )
    return steps, values


def matched(moment: mc.Moment, target: Bound, within: Bound) -> mc.Constraint:
    """`moment == target`, or no further from it than `within`."""
    require_between(within, "within")
    if _is_zero(within):
        return moment == target
    return abs(moment if _is_zero(target) else moment - target) <= within


def _is_zero(value: object) -> bool:
    return isinstance(value, Real) and value == 0
