"""What NumPy hands to a library that asks it for an array of one of our symbols."""

import inspect
from types import FrameType

import numpy as np
import pandas as pd

from mcot_cvx.errors import ModelError
from mcot_cvx.model.data import Array


def opaque(symbol: object) -> Array:
    """The symbol as a single object, as NumPy would have it. CVXPY would then fail obscurely, so it is refused."""
    if _asking_frame().f_globals.get("__name__", "").startswith("cvxpy."):
        raise ModelError(
            f"CVXPY cannot take `{symbol}`, which is not one of its expressions. For sums and other affine "
            "operations use its own methods or NumPy's functions. For a convex function of a moment write "
            "Penalty(moment, lambda m: cp.sum_squares(m)) or Convex(moment, lambda m: [cp.norm(m) <= 1])."
        )
    holder = np.empty((), dtype=object)
    holder[()] = symbol
    return holder


def labels_of_pandas_product() -> pd.Index | None:
    """The labels that `series @ symbol` or `frame @ symbol` sums over, if that is what asks for an array.

    Unlike its other operators, pandas's `@` never defers to the right operand, and would match by position.
    """
    frame = _asking_frame()
    left = frame.f_locals.get("self") if frame.f_code.co_name == "dot" else None
    return left.axes[-1] if isinstance(left, pd.Series | pd.DataFrame) else None


def _asking_frame() -> FrameType:
    """The innermost caller outside this folder."""
    frame = inspect.currentframe()
    assert frame is not None
    while frame.f_back is not None and frame.f_globals.get("__package__") == __package__:
        frame = frame.f_back
    return frame
