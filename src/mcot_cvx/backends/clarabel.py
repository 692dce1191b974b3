"""Cone programmes by Clarabel, which the package reaches through this module alone."""

import threading
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import clarabel
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from mcot_cvx.backends.interruptible import run_interruptibly


class Cones(NamedTuple):
    """A product of cones, in this order."""

    zero: int
    nonneg: int
    soc: Sequence[int]  # the length of each
    psd: Sequence[int]  # the order of each matrix, whose upper triangle is listed by columns
    exp: int
    power: Sequence[float]  # the `a` of each `x^a y^(1 - a) >= |z|`

    def for_clarabel(self) -> list[object]:
        cones: list[object] = []
        if self.zero:
            cones.append(clarabel.ZeroConeT(self.zero))
        if self.nonneg:
            cones.append(clarabel.NonnegativeConeT(self.nonneg))
        cones += map(clarabel.SecondOrderConeT, self.soc)
        cones += map(clarabel.PSDTriangleConeT, self.psd)
        cones += [clarabel.ExponentialConeT()] * self.exp
        cones += map(clarabel.PowerConeT, self.power)
        return cones


def solve_cones(
    quadratic: sparse.sparray,
    linear: NDArray[np.float64],
    matrix: sparse.sparray,
    offsets: NDArray[np.float64],
    cones: list[object],
    settings: Mapping[str, object],
    should_stop: Callable[["clarabel.DefaultInfo"], bool] | None = None,
) -> "clarabel.DefaultSolution | None":
    """Minimise `x' quadratic x / 2 + linear · x` with `offsets - matrix @ x` in the cones. None if Clarabel panics.

    `settings` has Clarabel's own names, and `should_stop` is asked at each iteration.
    """
    chosen = clarabel.DefaultSettings()
    for name, value in {"verbose": False, "max_threads": 1, **settings}.items():
        setattr(chosen, name, value)
    interrupted = threading.Event()
    errors: list[BaseException] = []

    def watch(info: "clarabel.DefaultInfo") -> bool:
        try:
            return interrupted.is_set() or (should_stop is not None and bool(should_stop(info)))
        except BaseException as error:  # Clarabel would print it and go on
            errors.append(error)
            return True

    def work() -> "clarabel.DefaultSolution | None":
        triangle = sparse.triu(quadratic, format="csc")
        solver = clarabel.DefaultSolver(triangle, linear, sparse.csc_array(matrix), offsets, cones, chosen)
        solver.set_termination_callback(watch)
        try:
            return solver.solve()
        except BaseException as error:  # a panic is no `Exception`, and its class cannot be imported
            if type(error).__name__ != "PanicException":
                raise
            return None

    solution = run_interruptibly(work, interrupted.set)
    if errors:
        raise errors[0]
    return solution
