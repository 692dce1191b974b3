"""The user's convex sets and penalties as functions of their moments: values, distances and conjugates.

For a penalty `h` and a set `C`, at the moments `m` of a plan, the proof needs

    h(m),    min over u in C of max |u - m|,    and    min over u in C of (h(u) - λ · (u - m)).

Each is found in the first way that applies: member by member (`separable`), by evaluating the user's expressions, or
by a cone programme (`cones`). A point from a cone programme counts only if it meets the rules as they were written.
"""

from collections.abc import Sequence
from functools import cached_property

import cvxpy as cp
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from mcot_cvx.backends.cvxpy import domain_of
from mcot_cvx.certificate.checks import ACCURACY, Minimum
from mcot_cvx.certificate.cones import MomentProgramme
from mcot_cvx.certificate.separable import SeparablePenalty
from mcot_cvx.model.constraints import Requirement
from mcot_cvx.model.convex import penalty_of, rules_of
from mcot_cvx.model.data import Array

_NUDGE = 1e-7  # sizes: a point that a cone solve returns must be this near to meeting each rule as it was written


class ConvexBlock:
    """Some sets and penalties that share auxiliary variables, or one that shares none.

    A point is flat: the members of each of their moments in turn.
    """

    def __init__(self, entries: Sequence[Requirement]) -> None:
        ends = np.cumsum([0, *(entry.size for entry in entries)]).tolist()
        self.entries = entries
        self._moments = cp.Variable(ends[-1])
        self._rules: list[cp.Constraint] = []
        self._penalty: cp.Expression = cp.Constant(0.0)
        for entry, first, stop in zip(entries, ends, ends[1:], strict=False):
            members = self._moments if len(entries) == 1 else self._moments[first:stop]
            if entry.kind == "penalty":
                self._penalty = self._penalty + penalty_of(entry, members)
            else:
                self._rules += rules_of(entry, members)
        self.has_penalty = any(entry.kind == "penalty" for entry in entries)
        variables = {variable.id for part in (self._penalty, *self._rules) for variable in part.variables()}
        self.auxiliaries = variables - {self._moments.id}

    def distance(self, point: Array, unit: Array) -> Minimum:
        """How many units the point is from being in every set and in every penalty's domain."""
        can_evaluate = len(self._inequalities) == len(self._limits)
        inside = None if self._separable is None else self._separable.inside(point)
        if inside is not None:
            most = float(np.max(np.abs(inside - point) / unit))
            if most <= ACCURACY:
                return Minimum(0.0, most, inside)
        elif can_evaluate and all((excess <= 0).all() for excess in self._excesses(point)):
            return Minimum(0.0, 0.0, point)

        found = self._confirmed(self._sets.distance(point, unit), unit)
        if found.lower > _NUDGE and can_evaluate:
            is_defined = all(np.isfinite(excess).all() for excess in self._excesses(point))
            if is_defined and self._is_nearly_met(point, unit):  # the rules as written overrule their cones
                return found._replace(lower=0.0)
        return found

    def is_broken(self, point: Array, errors: Array, normal: Array | None = None) -> bool:
        """Whether an inequality, as written, is broken by more than such errors in the point change it.

        `normal` is the direction out of the sets, if that is known. NaN says nothing.
        """
        if not any((excess > 0).any() for excess in self._excesses(point)):
            return False
        steps = _nudges(errors)
        if normal is not None:
            steps.append(-np.sign(normal) * errors)
        around = self._excesses(point, *(point + step for step in steps))
        return any((excess[0] > np.abs(excess[1:] - excess[0]).max(axis=0)).any() for excess in around)

    def penalty(self, point: Array, unit: Array, rounding: Array, scale: float) -> tuple[Minimum, float]:
        """The penalty at a point that is known only to `rounding`, and how much more it is nearby, at most."""
        if not self.has_penalty:
            return Minimum(0.0, 0.0), 0.0
        no_multipliers = np.zeros(len(point))
        if self._separable is not None:
            found = self._separable.minimum(point, rounding, no_multipliers, scale)
            if found.upper < np.inf:
                beside = self._separable.terms(np.array([point - rounding, point + rounding, found.point]))
                return found, float(np.where(beside < np.inf, beside - beside[-1], 0).max(axis=0).sum())

        value = self._penalty_at(point)
        if np.isfinite(value):
            nearby = np.array([self._penalty_at(point + step) for step in _nudges(rounding)])
            return Minimum(value, value), float(np.abs(nearby - value)[np.isfinite(nearby)].max(initial=0))

        # The user's own variables must be chosen, or the point lies just outside the domain.
        nearest = self.distance(point, unit).point
        if nearest is None:
            return Minimum(), 0.0
        return self._whole.minimum(nearest, unit, ACCURACY * unit + rounding, no_multipliers, scale), 0.0

    def minimum(self, start: Array, unit: Array, reach: Array, multipliers: Array, scale: float) -> Minimum:
        """The least of `penalty(m) - multipliers · (m - start)` in the sets, with `m` at most `reach` from `start`.

        It is +inf if there is no such point. `unit` and `scale` are the sizes of the members and of the value.
        """
        if self._separable is not None:
            found = self._separable.minimum(start, reach, multipliers, scale)
            if found.upper < np.inf:
                return found
        found = self._confirmed(self._whole.minimum(start, unit, reach, multipliers, scale), unit)
        if found.point is None:
            return found
        attained = self._penalty_at(found.point) - float(multipliers @ (found.point - start))
        if not np.isfinite(attained):
            return found
        return Minimum(min(found.lower, attained), max(found.upper, attained), found.point)

    @cached_property
    def _limits(self) -> list[cp.Constraint]:
        return self._rules + [rule for rule in domain_of(self._penalty) if rule.variables() and rule.is_dcp()]

    @cached_property
    def _inequalities(self) -> list[cp.Constraint]:
        """Those of the limits that can be evaluated outright."""
        ordered = [rule for rule in self._limits if type(rule) in (cp.constraints.Inequality, cp.constraints.PSD)]
        return [rule for rule in ordered if self._is_plain(rule.expr) and not rule.expr.is_complex()]

    @cached_property
    def _separable(self) -> SeparablePenalty | None:
        return None if self._rules or self.auxiliaries else SeparablePenalty.of(self._penalty, self._moments)

    @cached_property
    def _sets(self) -> MomentProgramme:
        return MomentProgramme(cp.Constant(0.0), self._limits, self._moments)

    @cached_property
    def _whole(self) -> MomentProgramme:
        return MomentProgramme(self._penalty, self._limits, self._moments) if self.has_penalty else self._sets

    def _is_plain(self, expression: cp.Expression) -> bool:
        return all(variable is self._moments for variable in expression.variables())

    def _at(self, expression: cp.Expression, point: Array) -> Array:
        """NaN outside the expression's domain, where an atom such as `inv_pos` still has a formula."""
        self._moments.value = point
        with np.errstate(all="ignore"):
            is_inside = all(np.all(rule.residual <= 0) for rule in domain_of(expression) if rule.variables())
            values = expression.value if is_inside else np.full(expression.shape, np.nan)
        self._moments.value = None  # CVXPY cannot compile some atoms, such as `cvar`, on a variable that has one
        return np.asarray(values, dtype=float)

    def _penalty_at(self, point: Array) -> float:
        return float(self._at(self._penalty, point)) if self._is_plain(self._penalty) else np.nan

    def _excesses(self, *points: Array) -> list[Array]:
        """For each inequality, by how much it is broken, with a line for each point."""
        excesses = []
        for rule in self._inequalities:
            values = np.array([self._at(rule.expr, point) for point in points])
            excesses.append(_indefiniteness(values) if type(rule) is cp.constraints.PSD else values)
        return excesses

    def _confirmed(self, found: Minimum, unit: Array) -> Minimum:
        """Only the lower bound, unless the point meets the rules as written. Their cones can be far less exact."""
        return found if found.point is None or self._is_nearly_met(found.point, unit) else Minimum(found.lower)

    def _is_nearly_met(self, point: Array, unit: Array) -> bool:
        return not self.is_broken(point, _NUDGE * unit)


def blocks_of(requirements: Sequence[Requirement]) -> list[ConvexBlock]:
    """The sets and penalties among the requirements, apart wherever they share no variable."""
    alone = [ConvexBlock([entry]) for entry in requirements if entry.function is not None]
    if not any(block.auxiliaries for block in alone):
        return alone
    is_tied = sparse.csr_array([[bool(one.auxiliaries & other.auxiliaries) for other in alone] for one in alone])
    count, labels = connected_components(is_tied)
    parts = [[block for block, label in zip(alone, labels, strict=True) if label == part] for part in range(count)]
    return [part[0] if len(part) == 1 else ConvexBlock([block.entries[0] for block in part]) for part in parts]


def _indefiniteness(matrices: Array) -> Array:
    """Minus each one's least eigenvalue, beyond rounding.

    All are scaled alike to a diagonal of about 1. That keeps the sign, which a large entry's rounding would drown.
    """
    diagonal = np.abs(np.diagonal(matrices, axis1=-2, axis2=-1)).max(axis=0)
    roots = np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    scaled = matrices / roots[..., :, None] / roots[..., None, :]
    if not np.isfinite(scaled).all():
        return np.full(matrices.shape[:-2], np.nan)
    eigenvalues = np.linalg.eigvalsh((scaled + np.swapaxes(scaled, -2, -1)) / 2)
    rounding = matrices.shape[-1] * np.finfo(float).eps * np.abs(eigenvalues).max(axis=-1)
    return np.asarray(-eigenvalues[..., 0] - rounding)


def _nudges(sizes: Array) -> list[Array]:
    """A few steps of these sizes, in directions that no rule is likely to be blind to all at once."""
    signs = np.vstack([np.ones(len(sizes)), np.random.default_rng(0).uniform(-1, 1, len(sizes))])
    return [*(signs * sizes), *(-signs * sizes)]
