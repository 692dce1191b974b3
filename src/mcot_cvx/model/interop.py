"""What NumPy hands to a library that asks it for an array of one of our symbols."""

import inspect
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NoReturn

import numpy as np
import pandas as pd

from mcot_cvx.errors import ModelError
from mcot_cvx.model.data import Array, positions_of


def opaque(symbol: object) -> Array:
    """An array of one object, which tells NumPy and SciPy that the symbol is no data."""
    return np.array(_NotANumber(symbol))


@dataclass(frozen=True)
class _NotANumber:
    """CVXPY takes a symbol for a constant, and makes floats of its array. That is where it is told."""

    symbol: object

    def __float__(self) -> NoReturn:
        raise ModelError(
            f"CVXPY cannot take `{self.symbol}`, nor can anything else that needs numbers. For sums and other affine "
            "operations use its own methods or NumPy's functions. For a convex function of a moment write "
            "Penalty(moment, lambda m: cp.sum_squares(m)) or Convex(moment, lambda m: [cp.norm(m) <= 1])."
        )


def labels_of_pandas_product() -> pd.Index | None:
    """For `__array__`: the labels that `series @ symbol` or `frame @ symbol` sums over, if that is what calls it.

    Unlike its other operators, pandas's `@` never defers to the right operand, and passes it nothing. The caller's
    frame is the only place where its labels can be seen, and without them the product would go by position.
    """
    caller = inspect.currentframe().f_back.f_back  # type: ignore[union-attr]
    left = caller.f_locals.get("self") if caller is not None and caller.f_code.co_name == "dot" else None
    return left.axes[-1] if isinstance(left, pd.Series | pd.DataFrame) else None


def in_pandas_order(members: Sequence[object], labels: pd.Index, theirs: pd.Index, symbol: object) -> Array:
    """The members of a symbol, each at the place of its label among those of the left side of `@`."""
    ordered = np.zeros(len(theirs), dtype=object)
    for member, place in zip(members, positions_of(labels, theirs, "The left side of @", f"`{symbol}`"), strict=True):
        ordered[place] = member
    return ordered
