"""What the properties share."""

from collections.abc import Collection

import numpy as np

from mcot_cvx.certificate.lagrangian import Lagrangian
from mcot_cvx.certificate.optimality import Certificate
from mcot_cvx.errors import ModelError
from mcot_cvx.model.data import Array, suggestion
from mcot_cvx.problem import Problem
from mcot_cvx.results.solution import Solution
from mcot_cvx.verification.report import Report
from mcot_cvx.verification.verifier import statement_of

TOL = 1e-6


def require(condition: object, message: str) -> None:
    """An `assert` that `python -O` does not remove."""
    if not condition:
        raise AssertionError(message)


def picked(wanted: Collection[str], known: Collection[str], argument: str) -> list[str]:
    names = [wanted] if isinstance(wanted, str) else list(wanted)
    for name in names or [""]:
        if name not in known:
            raise ModelError(f"{argument}= takes some of {list(known)}, not {name!r}.{suggestion(name, list(known))}")
    return names


def certified(problem: Problem, solution: Solution) -> Certificate:
    certificate = Certificate(statement_of(problem), solution, TOL)
    if not (report := Report("", tuple(certificate.checks(solution.stats.method)))).ok:
        raise AssertionError(f"The certificate fails for {problem!r}{report}")
    return certificate


def lagrangian(optimum: Certificate, multipliers: dict[str, Array]) -> Lagrangian:
    return Lagrangian(optimum.statement, optimum.plan, multipliers, optimum.epsilon)


def random_multipliers(optimum: Certificate, rng: np.random.Generator, distance: float) -> dict[str, Array]:
    """The optimal multipliers, each moved by enough to change a logit by about `distance`."""
    moved = {}
    for moments in optimum.moments:
        step = distance * optimum.epsilon * rng.normal(size=moments.sizes.shape)
        moved[moments.entry.name] = optimum.multipliers[moments.entry.name] + step / np.where(
            moments.widths > 0, moments.widths, np.inf
        )
    return moved
