"""What the conic compiler asks of the transport part of a problem, whatever form its plans take."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from mcot_cvx.config import memory_budget, require_memory
from mcot_cvx.lowering.chunk import Chunk
from mcot_cvx.lowering.program import Program, recipe_for
from mcot_cvx.model.data import Array
from mcot_cvx.model.declaration import Declaration
from mcot_cvx.model.space import part

BYTES_A_CELL, BYTES_AN_ENTRY = 5000, 250  # CVXPY's copies and the solver's factors together
OUTSIZED = 1e3  # times the usual cost, or a row's scale
MOST_PRODUCTS = 5e10  # in one covariance
WAY_OUT = "use method='dual' with a positive epsilon, which needs far less"


@dataclass(frozen=True, eq=False)
class Terms:
    """The transport's CVXPY variables. Costs leave out `Summary.least_cost`."""

    objective: Any  # cost + epsilon * kl
    kl: Any
    weight: float  # a factor that brings a typical coefficient in those two to about 1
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
    """A plan is an array that only its transport reads. `coefficients` are per feature."""

    def formulate(self, matrix: Any, epsilon: float | None, unit: float | None = None) -> Terms:
        """Variables, with `matrix @ means` as `rows`. An `epsilon` of None asks for `kl` apart from the cost.

        Given the `unit` of the objective, variables whose cost or features dwarf the rest may be rescaled.
        """

    def usual_cost(self, epsilon: float) -> float:
        """A positive first guess at the size of the optimal value, which prohibitive costs do not sway."""

    def measure(self, plan: Array) -> Figures: ...

    def magnitudes(self, plan: Array) -> Array:
        """The mean of each |feature|."""

    def respond(self, coefficients: Array, epsilon: float) -> tuple[float, Array]:
        """The least `cost + coefficients · means + epsilon * kl`, and the plan that has it."""

    def least_score(self, coefficients: Array, epsilon: float) -> float:
        """The least `coefficients · means + epsilon * kl`."""

    def covariance(self, plan: Array, matrix: Any, with_kl: bool) -> Array | None:
        """The mean of the agents' own covariances of the rows, and of the log of plan over reference if asked.

        None if that would take too long; the solver's answer then goes unpolished.
        """

    def reference(self) -> Array:
        """The plan of least divergence."""

    def mend(self, plan: Array, response: Array, allowance: float) -> Array:
        """`plan`, with `response` in the parts too light for a solver to see. About `allowance` of mass moves."""

    def kernel(self, plan: Array) -> Callable[[Chunk], Array]:
        """The plan as `Answer.kernel`."""


def transport_of(program: Program) -> Transport:
    return part(program.declaration.choice.space, "conic")(program)


def require_room(declaration: Declaration) -> None:
    """Refuse before lowering, which would itself take long, what is clearly too large."""
    if BYTES_A_CELL * float(len(declaration.source)) * len(declaration.choice) > memory_budget():
        cells = recipe_for(declaration).estimated_cells()
        if BYTES_A_CELL * cells > 2 * memory_budget():
            require_memory(BYTES_A_CELL * cells, f"The conic form of about {cells:,.0f} cells", WAY_OUT)


def smallest(values: Array, total: float) -> Array:
    """Marks the smallest values, as many as sum to at most `total`."""
    order, marks = np.argsort(values), np.zeros(len(values), dtype=bool)
    marks[order] = np.cumsum(values[order]) <= total
    return marks
