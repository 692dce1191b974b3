"""What every compiler gives back, and how its accuracy is stated."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mcot_cvx.lowering.chunk import Chunk
from mcot_cvx.lowering.gibbs import Gibbs, Tilt
from mcot_cvx.lowering.program import Limits, Program
from mcot_cvx.model.data import Array

_KNOWN = 1e-3  # of a penalty always counts, as its own rounding must not look like a gap
_LEAST_VALUE = 1e-3  # of epsilon


@dataclass(frozen=True, eq=False)
class Answer:
    """What a compiler returns, converged or not."""

    epsilon: float  # at which the multipliers give the kernel; with a KL budget, that budget's multiplier
    multipliers: Array  # per constraint row, in the user's units
    means: Array  # of the centred features
    transport_cost: float
    kl: float
    penalty: float  # of penalties and soft constraints together
    gap: float
    violation: float
    kernel: Callable[[Chunk], Array]  # each row's probabilities over its cells
    iterations: int
    failure: str | None = None  # why it stopped short of the tolerance
    details: Mapping[str, Any] = field(default_factory=dict)  # figures particular to the method
    state: object = None  # what lets the same compiler resume on the same program without repeating work
    kernel_multipliers: Array | None = None  # those that give the kernel, where it is for a narrowed cost: see `bans`


@dataclass(frozen=True, eq=False)
class TiltedKernel:
    """An `Answer.kernel` that is the Gibbs kernel at a tilt."""

    gibbs: Callable[[Chunk, Tilt], Gibbs]
    tilt: Tilt

    def __call__(self, chunk: Chunk) -> Array:
        return self.gibbs(chunk, self.tilt).kernel()


class Infeasible(Exception):
    """A compiler found that no plan meets the constraints. The caller explains why.

    `direction`, if it has a proof, weighs the constraint rows, in their own units, so that every plan misses their sum.
    """

    def __init__(self, direction: Array | None = None) -> None:
        super().__init__(direction)
        self.direction = direction


def unpayable(ban: float) -> str:
    """The failure of a solve that needs a cost too near the largest float."""
    return (
        f"the constraints seem to need a cell that costs about {ban:.0e}, which is too much to reckon with in float64 "
        "(forbid such cells with +inf or allowed=, or make them cheaper)"
    )


def changeable_penalty(limits: Limits, multipliers: Array, penalty: float) -> float:
    """As much of a penalty as the plan can change, by its slope. The rest would only hide a gap."""
    program = limits.program
    slope = float(np.abs(multipliers * program.spread)[~program.is_linear | (program.prices < np.inf)].sum())
    return min(abs(penalty), max(slope, _KNOWN * abs(penalty)))


def relative_gap(program: Program, primal: float, dual: float, epsilon: float, penalty: float = 0.0) -> float:
    """The duality gap against the part of the value that the plan can change.

    `primal` and `dual` leave out `summary.least_cost`, so that a constant added to the cost hides nothing.
    """
    floor = _LEAST_VALUE * epsilon or program.least_value
    return float(abs(primal - dual) / max(abs(primal - penalty) + abs(penalty), floor))
