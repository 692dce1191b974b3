"""One choice for each row, evaluated on the declaration: what it costs and which constraints it meets."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from mcot_cvx.errors import ModelError
from mcot_cvx.model.data import Array
from mcot_cvx.model.declaration import Declaration
from mcot_cvx.model.labels import shape_of
from mcot_cvx.model.moment_values import moment_value
from mcot_cvx.model.moments import Mean, Moment
from mcot_cvx.model.parameters import Values
from mcot_cvx.verification.curved import Curved
from mcot_cvx.verification.lagrangian import Lagrangian
from mcot_cvx.verification.moments import measure
from mcot_cvx.verification.parameters import moment_at
from mcot_cvx.verification.report import Check
from mcot_cvx.verification.statement import Statement
from mcot_cvx.verification.sums import Assignable, key_of
from mcot_cvx.verification.violations import violations

_LINEAR_TOL = 1e-12  # whole choices meet a limit or do not, so only the rounding of their sum is excused
_CONVEX_TOL = 1e-8  # the distance from a set comes from a cone solve, which is no more exact


@dataclass(frozen=True, eq=False)
class Evaluation:
    """What one choice for each row comes to.

    Attributes
    ----------
    transport_cost, penalty
        The weighted mean cost, and what penalties and soft constraints add. Infinite if a choice is forbidden.
    forbidden
        The numbers of the rows whose choice is not open to them. If there are any, nothing else is checked.
    constraints
        By name, the check of each hard constraint and of each penalty's domain.
    """

    transport_cost: float
    penalty: float
    forbidden: Array
    constraints: Mapping[str, Check]

    @property
    def cost(self) -> float:
        """The transport cost and the penalty together."""
        return self.transport_cost + self.penalty

    @property
    def broken(self) -> list[str]:
        """The names of the constraints that are not proved to hold."""
        return [name for name, check in self.constraints.items() if check.verdict != "ok"]

    @property
    def ok(self) -> bool:
        """Whether every choice is open and every constraint is proved to hold."""
        return not len(self.forbidden) and not self.broken


class Evaluator:
    """Evaluates assignments of one problem. It goes through all cells once, for the size of each constraint.

    `choices` is always a choice's number for each row or, on a Chain, rows × steps of state numbers.

    Parameters
    ----------
    declaration
        The problem. Its choice must be one that a row can be given outright.
    parameters
        The value of each of its Parameters, by name.
    """

    def __init__(self, declaration: Declaration, parameters: Values) -> None:
        self._statement = Statement.of(declaration, parameters, 0.0, None)
        if not isinstance(space := self._statement.space, Assignable):
            raise ModelError(
                f"A row of a {declaration.choice.kind} cannot be given one choice: chance has a part in it."
            )
        self._space, self._reference = space, Lagrangian(self._statement, None, {}, 0.0)

    def __call__(self, choices: ArrayLike) -> Evaluation:
        """The cost of these choices, and whether each constraint holds."""
        statement, sums, choices = self._statement, self._reference.sums, self._read(choices)
        with np.errstate(all="ignore"):
            if len(forbidden := np.flatnonzero(~self._space.is_open(choices))):
                return Evaluation(np.inf, np.inf, forbidden, {})
            means = {}
            for key, mean in {key_of(mean): mean for mean in statement.means}.items():
                rest = self._mean(mean, choices) - sums.means[key].base
                means[key] = sums.means[key]._replace(rest=rest, rest_size=np.abs(rest))
            entries, sums = statement.declaration.requirements, replace(sums, means=means)
            moments = {entry.name: measure(entry, sums, statement.parameters) for entry in entries}
            curved = [Curved(block, moments) for block in statement.blocks]
            tols = {entry.name: _LINEAR_TOL if entry.function is None else _CONVEX_TOL for entry in entries}
            errors = violations([m for m in moments.values() if m.entry.function is None], [], _LINEAR_TOL)
            errors |= violations([m for part in curved for m in part.moments], curved, _CONVEX_TOL)
            cost = float(self._mean(Mean(statement.declaration.cost, None, False), choices))
            scale = max(abs(cost - sums.least_cost), self._reference.small_value)
            penalty = sum(float(m.payment.sum()) for m in moments.values())
            penalty += sum(part.penalty(scale)[0].upper for part in curved)
        checks = {name: error.check("assign", moments[name].entry.title, tols[name]) for name, error in errors.items()}
        return Evaluation(cost, penalty, forbidden, checks)

    def moment(self, moment: Moment, choices: ArrayLike) -> Array:
        """Any moment under these choices, with one axis per index. It must be bound to the declaration."""
        numbers, moment = self._read(choices), moment_at(moment, self._statement.parameters)
        with np.errstate(all="ignore"):
            return moment_value(moment, lambda mean: self._mean(mean, numbers), self._statement.parameters)

    def _mean(self, mean: Mean, choices: Array) -> Array:
        return self._space.values(mean, choices).reshape(shape_of(mean.indexes))

    def _read(self, choices: ArrayLike) -> Array:
        numbers, declaration = np.asarray(choices), self._statement.declaration
        shape, count = (len(declaration.source), *shape_of(declaration.choice.axes)), len(declaration.choice)
        if numbers.shape != shape or numbers.dtype.kind not in "iu" or not ((numbers >= 0) & (numbers < count)).all():
            raise ModelError(f"An assignment is an array of shape {shape}, of whole numbers from 0 to {count - 1}.")
        return numbers.astype(np.intp)
