"""One choice for each row, evaluated on the declaration: what it costs and which constraints it meets."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from mcot_cvx.certificate.checks import Check
from mcot_cvx.certificate.feasibility import MeasuredBlock, violations
from mcot_cvx.certificate.lagrangian import Lagrangian
from mcot_cvx.certificate.moments import Measured, measure
from mcot_cvx.certificate.statement import Statement, moment_at
from mcot_cvx.certificate.sums import Assignable, key_of
from mcot_cvx.errors import ModelError
from mcot_cvx.model.constraints import Requirement
from mcot_cvx.model.data import Array
from mcot_cvx.model.labels import shape_of
from mcot_cvx.model.moment_values import is_empty, moment_value
from mcot_cvx.model.moments import Mean, Moment

_LINEAR_TOL = 1e-12  # whole choices meet a limit or do not, so only the rounding of their sum is excused
_CONVEX_TOL = 1e-8  # the distance from a set comes from a cone solve, which is no more exact
_EXACT_BELOW = 2.0**54  # of a sum's terms and its bound together: float64 holds every whole number up to half of it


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
    def is_refuted(self) -> bool:
        """Whether it is proved that a choice is forbidden or a constraint is broken."""
        return bool(len(self.forbidden)) or any(check.outcome == "refuted" for check in self.constraints.values())

    @property
    def ok(self) -> bool:
        """Whether every choice is open and every constraint is proved to hold."""
        return not len(self.forbidden) and not self.broken


class AssignmentEvaluator:
    """Evaluates assignments of one problem. It goes through all cells once, for the size of each constraint.

    `choices` is always a choice's number for each row or, on a Chain, rows × steps of state numbers.

    Parameters
    ----------
    statement
        The problem at epsilon 0. Its choice must be one that a row can be given outright.
    multipliers
        By name, those at which the same pass computes `lagrangian`.
    """

    def __init__(self, statement: Statement, multipliers: Mapping[str, Array] | None = None) -> None:
        self._statement = statement
        self._space = require_assignable(self._statement)
        self.lagrangian = Lagrangian(self._statement, None, multipliers or {}, 0.0)

    def __call__(self, choices: ArrayLike) -> Evaluation:
        """The cost of these choices, and whether each constraint holds."""
        choices = self._read(choices)
        with np.errstate(all="ignore"):
            forbidden = np.flatnonzero(~self._space.is_open(choices))
            if len(forbidden):
                return Evaluation(np.inf, np.inf, forbidden, {})
            moments, convex_blocks = self._measured(choices)
            linear = [moment for moment in moments.values() if moment.entry.function is None]
            convex = [moment for part in convex_blocks for moment in part.moments]
            checks = {}
            for group, parts, tol in ((linear, [], _LINEAR_TOL), (convex, convex_blocks, _CONVEX_TOL)):
                for name, error in violations(group, parts, tol).items():
                    checks[name] = error.check("assign", moments[name].entry.title, tol)

            cost = float(self._mean(Mean(self._statement.declaration.cost, None, False), choices))
            scale = max(abs(cost - self.lagrangian.sums.least_cost), self.lagrangian.small_value)
            penalty = sum(float(moment.payment.sum()) for moment in linear)
            penalty += sum(part.penalty(scale)[0].upper for part in convex_blocks)
        return Evaluation(cost, penalty, forbidden, checks)

    def misses(self, choices: ArrayLike) -> dict[str, Array]:
        """By name, how far each member is from its limit or its convex set. Rounding is no miss."""
        with np.errstate(all="ignore"):
            moments, convex_blocks = self._measured(self._read(choices))
            misses = {name: np.where(m.distance > m.rounding, m.distance, 0).max(axis=0) for name, m in moments.items()}
            for name, moment in moments.items():
                if moment.denominators is not None:  # in the ratio's own units, and NaN where it has no value
                    is_bounded = np.isfinite(moment.values).any(axis=0)
                    misses[name] = np.where(is_bounded, misses[name] / moment.denominators[0], 0.0)
            for part in convex_blocks:
                nearest = part.distance(_CONVEX_TOL)
                offsets = np.full(len(part.values), np.inf)
                if nearest.upper <= _CONVEX_TOL:
                    offsets[:] = 0
                elif nearest.point is not None:
                    offsets = np.abs(nearest.point - part.values) + _CONVEX_TOL * part.unit
                for name, own in part.by_name(offsets).items():
                    misses[name] = own.reshape(misses[name].shape)
        return misses

    def empty_ratio(self, choices: ArrayLike) -> tuple[Requirement, int] | None:
        """A constraint on a ratio, and a bounded member, whose denominator these choices make zero."""
        if not self._statement.negative_parts:
            return None
        with np.errstate(all="ignore"):
            moments, _ = self._measured(self._read(choices))
        for moment in moments.values():
            if moment.denominators is not None:
                is_undefined = np.isfinite(moment.values).any(axis=0) & is_empty(moment.denominators[0])
                if is_undefined.any():
                    return moment.entry, int(is_undefined.argmax())
        return None

    def _measured(self, choices: Array) -> tuple[dict[str, Measured], list[MeasuredBlock]]:
        statement = self._statement
        sums = self.lagrangian.sums
        means = {}
        for key, mean in {key_of(mean): mean for mean in statement.means}.items():
            rest = self._mean(mean, choices) - sums.means[key].base
            means[key] = sums.means[key]._replace(rest=rest, rest_size=np.abs(rest))
        sums = replace(sums, means=means)
        moments = {
            entry.name: _exact_if_whole(measure(entry, sums, statement.constants[entry.name]))
            for entry in statement.declaration.requirements
        }
        return moments, [MeasuredBlock(block, moments) for block in statement.blocks]

    def moment(self, moment: Moment, choices: ArrayLike) -> Array:
        """Any moment under these choices, with one axis per index. It must be bound to the declaration."""
        numbers = self._read(choices)
        moment = moment_at(moment, self._statement.parameters)
        with np.errstate(all="ignore"):
            return moment_value(moment, lambda mean: self._mean(mean, numbers), self._statement.parameters)

    def _mean(self, mean: Mean, choices: Array) -> Array:
        return self._space.values(mean, choices).reshape(shape_of(mean.indexes))

    def _read(self, choices: ArrayLike) -> Array:
        numbers = np.asarray(choices)
        declaration = self._statement.declaration
        shape = (len(declaration.source), *shape_of(declaration.choice.axes))
        count = len(declaration.choice)
        if numbers.shape != shape or numbers.dtype.kind not in "iu" or not ((numbers >= 0) & (numbers < count)).all():
            raise ModelError(f"An assignment is an array of shape {shape}, of whole numbers from 0 to {count - 1}.")
        return numbers.astype(np.intp)


def require_assignable(statement: Statement) -> Assignable:
    """The problem's space, if every row can be given one choice in it."""
    for population in statement.populations:
        if not isinstance(population.space, Assignable):
            kind = population.declaration.choice.kind
            reason = f"A row of a {kind} cannot be given one choice: chance has a part in it."
            if population.part is not None:
                reason = f"Part {population.part!r} cannot be assigned. {reason} Use solve(), or leave that part out."
            raise ModelError(reason)
    return cast(Assignable, statement.space)


def _exact_if_whole(moment: Measured) -> Measured:
    """Sums of whole numbers have no rounding to excuse, so a miss by a whole number counts, however large the terms."""
    if moment.entry.function is not None:
        return moment
    is_whole = (moment.values == np.rint(moment.values)) & (moment.terms < _EXACT_BELOW)
    return replace(
        moment,
        rounding=np.where(is_whole, 0.0, moment.rounding),
        terms=np.where(is_whole, 0.0, moment.terms),
        sizes=np.where(is_whole, 1.0, moment.sizes),
        largest_sizes=np.where(is_whole, 1.0, moment.largest_sizes),
    )
