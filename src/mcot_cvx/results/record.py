"""The data of a result: the figures that a user reads, and the record that the package keeps behind them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from mcot_cvx.model.data import Array
from mcot_cvx.model.declaration import Declaration
from mcot_cvx.model.parameters import Values
from mcot_cvx.results.plan import Plan


@dataclass(frozen=True)
class Stats:
    """How a solve went.

    Attributes
    ----------
    method, tol
        What was asked for, with defaults filled in.
    converged
        False only on the iterate that a `NotConvergedError` carries.
    iterations
        The method's own steps.
    seconds, lowering_seconds
        The whole call, and the part of it that went into lowering: 0 when the lowered problem was reused.
    warm_started
        Whether it began from earlier multipliers.
    cells, features, constraint_rows
        The size of the lowered problem.
    details
        Figures particular to the method.
    """

    method: str
    converged: bool
    tol: float
    iterations: int
    seconds: float
    lowering_seconds: float
    warm_started: bool
    cells: int
    features: int
    constraint_rows: int
    details: Mapping[str, Any] = field(repr=False)


@dataclass(frozen=True, eq=False, repr=False)
class Figures:
    """The numbers of a `Solution`, which documents them."""

    value: float
    transport_cost: float
    kl: float
    penalty: float
    gap: float
    violation: float
    epsilon: float
    stats: Stats


@dataclass(frozen=True, eq=False)
class Record:
    declaration: Declaration
    parameters: Values
    multipliers: Mapping[str, Array]  # by name, shaped (sides, *indexes)
    plan: Plan
    dual_stderrs: Mapping[str, Array] = field(default_factory=dict)  # by name, flat
    problem: object = None  # see `problem.problem_of`
    plan_at: Callable[[float], Plan] | None = None  # solves at another epsilon, if the problem declares none
