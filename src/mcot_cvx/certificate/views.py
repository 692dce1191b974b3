"""What each kind of choice checks of the other ways to read a plan, and how labelled results are compared."""

from collections.abc import Hashable, Mapping, Sequence
from numbers import Real
from typing import Protocol, TypeVar, runtime_checkable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from mcot_cvx.certificate.checks import Error
from mcot_cvx.model.data import Array
from mcot_cvx.model.labels import Axis, families_of, shape_of
from mcot_cvx.model.moments import Mean
from mcot_cvx.model.table import Table

Kernel = TypeVar("Kernel", contravariant=True)


SAME = 1e-9  # two computations of one thing differ by rounding alone, so they need not wait for a solver's tolerance


class Views(Protocol[Kernel]):
    """Holds what a `Solution` shows against a plan that is certified. Errors are shares of a row's mass."""

    lines: int  # about how many `to_frame()` has
    can_check_frame: bool  # False if its lines do not say which row they belong to

    def kernel_error(self, kernel: Kernel) -> Error:
        """Of what `kernel()` or `policy()` returns."""

    def frame_error(self, frame: pd.DataFrame) -> Error:
        """Of what `to_frame()` returns."""

    def sample_error(self, drawn: pd.DataFrame) -> Error:
        """Whether each row's draw is possible, and is described by the right columns."""


@runtime_checkable
class InSteps(Protocol):
    """A `Space` that reads expressions step by step."""

    def split_error(self, means: Sequence[Mean]) -> Error:
        """Whether the steps' pieces make up the declared expressions, relative to the size of their terms."""


def mismatch(detail: str) -> Error:
    """A wrong label, shape or column, which no tolerance excuses."""
    return Error.exact(np.inf, detail)


def worst_row(errors: Array, rows: Table) -> Error:
    row = int(np.argmax(errors))  # a NaN counts as the largest
    return Error.exact(float(errors[row]), f"worst in row {rows.labels[row]}")


def spread_rows(count: int, most: int) -> Array:
    """Up to `most` positions: the first, the last, and others at random, which no period in the data can evade."""
    if count <= most:
        return np.arange(count)
    return np.unique([0, count - 1, *np.random.default_rng(0).integers(count, size=max(most - 2, 0))])[-most:]


def by_label(shown: object, indexes: Sequence[Axis]) -> Array:
    """A float or a Series as an array with one axis per index. It is NaN if the labels are not the indexes' own."""
    shape = shape_of(indexes)
    if not indexes:
        return np.array(shown if isinstance(shown, Real) else np.nan, dtype=float)
    families = families_of(indexes)
    if families:
        if not isinstance(shown, tuple) or len(shown) != len(families):
            return np.full(shape, np.nan)
        return np.concatenate([by_label(part, family).ravel() for part, family in zip(shown, families, strict=True)])
    if not isinstance(shown, pd.Series) or not has_labels(shown.index, [index.labels for index in indexes]):
        return np.full(shape, np.nan)
    return shown.to_numpy(dtype=float).reshape(shape)


def has_labels(shown: pd.Index, levels: Sequence[pd.Index]) -> bool:
    """Whether an index lists every combination of these labels, the last varying fastest."""
    if len(levels) == 1:
        return shown.equals(levels[0])
    shape = [len(level) for level in levels]
    if shown.nlevels != sum(level.nlevels for level in levels) or len(shown) != np.prod(shape):
        return False
    places = np.unravel_index(np.arange(len(shown)), shape)
    keys = [
        level.get_level_values(key)[at]
        for level, at in zip(levels, places, strict=True)
        for key in range(level.nlevels)
    ]
    return all(is_same(shown.get_level_values(axis), key) for axis, key in enumerate(keys))


def columns_of(table: Table) -> dict[Hashable, ArrayLike]:
    """A table's columns under the names that a result gives them: a vector has one for each component."""
    columns: dict[Hashable, ArrayLike] = {}
    for name, column in table.columns.items():
        if column.ndim == 1:
            columns[name] = column
        else:
            columns.update({f"{name}[{number}]": component for number, component in enumerate(column.T)})
    return columns


def wrong_column(
    frame: pd.DataFrame, columns: Mapping[Hashable, ArrayLike], positions: Array, symbol: str, own: Sequence[Hashable]
) -> Hashable | None:
    """The first of a table's columns that the frame does not show at these positions. `own` names are the frame's."""
    for name, column in columns.items():
        shown = name if name in frame and name not in own else f"{symbol}.{name}"
        if shown not in frame or not is_same(frame[shown], column[positions]):  # type: ignore[index]
            return shown
    return None


def is_same(shown: ArrayLike, declared: ArrayLike) -> bool:
    """Equal entry by entry, whatever type pandas holds them in. Missing values equal each other."""
    first = np.asarray(shown)
    second = np.asarray(declared)
    if first.shape != second.shape:
        return False
    if first.dtype == second.dtype != object:
        return bool(((first == second) | (pd.isna(first) & pd.isna(second))).all())
    return pd.Index(_as_objects(shown), dtype=object).equals(pd.Index(_as_objects(declared), dtype=object))


def codes_of(shown: pd.Series, declared: ArrayLike) -> tuple[Array, Array]:
    """A number for each entry of two columns, which is equal for equal values. Missing values equal each other."""
    first = np.asarray(shown)
    second = np.asarray(declared)
    if not shown.dtype == first.dtype == second.dtype:
        first = _as_objects(shown)
        second = _as_objects(declared)
    codes, _ = pd.factorize(np.concatenate([first, second]))
    return codes[: len(first)], codes[len(first) :]


def _as_objects(values: ArrayLike) -> Array:
    """With None for each missing value."""
    if isinstance(values, np.ndarray) and values.dtype.kind in "mM":
        values = pd.Series(values)  # NumPy would make integers of them
    objects = np.array(values, dtype=object)
    objects[pd.isna(objects)] = None
    return objects
