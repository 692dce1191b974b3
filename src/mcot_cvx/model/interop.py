"""What NumPy hands to a library that asks it for an array of one of our symbols."""

import inspect
from collections.abc import Sequence
from typing import NoReturn

import numpy as np
import pandas as pd

from mcot_cvx.errors import ModelError
from mcot_cvx.model.data import Array, positions_of


def opaque(symbol: object) -> Array:
    """The symbol as a single object, as NumPy would have it."""
    holder = np.empty((), dtype=object)
    holder[()] = symbol
    return holder


def refuse_number(symbol: object) -> NoReturn:
    """A symbol's `__float__`, which is where `math` ends up, and CVXPY with what it takes for a constant."""
    raise ModelError(
        f"`{symbol}` is not a number. Use its own methods or NumPy's functions. CVXPY cannot take `{symbol}` either: "
        "for a convex function of a moment write Penalty(moment, lambda m: cp.sum_squares(m)) or "
        "Convex(moment, lambda m: [cp.norm(m) <= 1])."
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
