"""What the conic compiler asks of the transport part of a problem, whatever form its plans take."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from mcot_cvx.lowering.chunk import Chunk
from mcot_cvx.model.data import Array


@dataclass(frozen=True, eq=False)
class Terms:
    """The transport's CVXPY variables. Costs leave out `Summary.least_cost`."""

    objective: Any  # cost + epsilon * kl, up to a constant if a ceiling was given
    kl: Any
    rows: Any  # the constraint rows that were asked for
    constraints: list[Any]
    plan: Callable[[], Array]  # after a solve: the plan, clipped and renormalised


@dataclass(frozen=True, eq=False)
class Figures:
    """A plan, measured."""

    cost: float
    kl: float
    means: Array


class Transport(Protocol):
    """A plan is an array that only its transport reads. `prices` are per feature."""

    size: int  # about the number of cones
    weight: float  # the factor on the objective that makes a typical variable's coefficient about 1

    def formulate(self, matrix: Any, epsilon: float | None, ceiling: float = np.inf, whole: bool = False) -> Terms:
        """Variables, with `matrix @ means` as `rows`. An `epsilon` of None asks for `kl` apart from the cost.

        Costs above `ceiling` are cut to it. With `whole`, no row of the source is left out for its small weight.
        """

    def usual_cost(self, epsilon: float) -> float:
        """A positive first guess at the size of the optimal value, which prohibitive costs do not sway."""

    def measure(self, plan: Array) -> Figures: ...

    def magnitudes(self, plan: Array) -> Array:
        """The mean of each |feature|."""

    def respond(self, prices: Array, epsilon: float) -> tuple[float, Array]:
        """The least `cost + prices · means + epsilon * kl`, and the plan that has it."""

    def least_score(self, prices: Array) -> float:
        """The least `prices · means`."""

    def reference(self) -> Array:
        """The plan of least divergence."""

    def mend(self, plan: Array, response: Array, allowance: float) -> Array:
        """`plan`, with `response` in the parts too light for a solver to see. About `allowance` of mass moves."""

    def kernel(self, plan: Array) -> Callable[[Chunk], Array]:
        """The plan as `Answer.kernel`."""
