"""Cone programmes by Clarabel, which the package reaches through this module alone."""

import math
import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import clarabel
import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from mcot_cvx.backends.interruptible import run_interruptibly


class Cone(NamedTuple):
    """One cone, on `size` consecutive rows of a programme.

    ======== ==================================================================================
    kind     members
    ======== ==================================================================================
    zero     `s == 0`
    nonneg   `s >= 0`
    soc      `s[0] >= norm(s[1:])`
    psd      a matrix's upper triangle by columns, with the entries off the diagonal times √2
    exp      `y exp(x / y) <= z`
    power    `x^a y^b >= |z|`, where `powers` is `(a, b)`
    ======== ==================================================================================
    """

    kind: str
    size: int
    powers: tuple[float, ...] = ()

    @property
    def order(self) -> int:
        """The number of rows of a "psd" cone's matrix."""
        return math.isqrt(2 * self.size)


@dataclass(frozen=True, eq=False)
class ConeData:
    """Minimise `x' quadratic x / 2 + linear · x + constant` with `offsets - matrix @ x` in `cones`."""

    quadratic: sparse.sparray
    linear: NDArray[np.float64]
    constant: float
    matrix: sparse.sparray
    offsets: NDArray[np.float64]
    cones: list[Cone]


def _native(cone: Cone) -> object:
    if cone.kind == "exp":
        return clarabel.ExponentialConeT()
    if cone.kind == "power":
        return clarabel.PowerConeT(cone.powers[0])
    if cone.kind == "psd":
        return clarabel.PSDTriangleConeT(cone.order)
    sized = {"zero": clarabel.ZeroConeT, "nonneg": clarabel.NonnegativeConeT, "soc": clarabel.SecondOrderConeT}
    return sized[cone.kind](cone.size)


def solve_cones(
    quadratic: sparse.sparray,
    linear: NDArray[np.float64],
    matrix: sparse.sparray,
    offsets: NDArray[np.float64],
    cones: Sequence[Cone],
    settings: Mapping[str, object],
    should_stop: Callable[["clarabel.DefaultInfo"], bool] | None = None,
) -> "clarabel.DefaultSolution | None":
    """Minimise `x' quadratic x / 2 + linear · x` with `offsets - matrix @ x` in the cones. None if Clarabel panics.

    `settings` has Clarabel's own names, and `should_stop` is asked at each iteration.
    """
    chosen = clarabel.DefaultSettings()
    for name, value in {"verbose": False, "max_threads": 1, **settings}.items():
        setattr(chosen, name, value)
    native = {cone: _native(cone) for cone in set(cones)}
    product = [native[cone] for cone in cones]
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
        solver = clarabel.DefaultSolver(triangle, linear, sparse.csc_array(matrix), offsets, product, chosen)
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
