"""What a small minimisation establishes."""

from typing import NamedTuple

import numpy as np

from mcot_cvx.model.data import Array

ACCURACY = 1e-9  # of the value's size: a small minimisation stops there, far below what `verify` accepts by default


class Minimum(NamedTuple):
    """The least value lies between `lower` and `upper`. By default nothing is known."""

    lower: float = -np.inf
    upper: float = np.inf
    point: Array | None = None  # where `upper` is attained
