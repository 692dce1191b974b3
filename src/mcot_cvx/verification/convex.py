"""Convex sets and penalties: distances, values and conjugates, each from a small CVXPY problem of its own."""

from collections.abc import Mapping, Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from mcot_cvx.model.convex import penalty_of, rules_of
from mcot_cvx.model.data import Array
from mcot_cvx.verification.moments import Measured
from mcot_cvx.verification.small_cones import minimum

_FARTHEST = 1e3  # sizes. A convex problem that is optimal this far around the plan is optimal everywhere.


class Curved:
    """All of a problem's sets and penalties at once, since they may share auxiliary variables.

    A point is flat: the members of each moment in turn. The variable is always a step from a point in units
    of the members' sizes, so it is well scaled whatever the user's units.
    """

    def __init__(self, moments: Sequence[Measured]) -> None:
        ends = np.cumsum([0, *(part.values.size for part in moments)])
        self._parts = [(part.entry, slice(*ends[i : i + 2].tolist())) for i, part in enumerate(moments)]
        self.values, sizes, rounding, self._widths = (
            np.concatenate([getattr(part, name).ravel() for part in moments])
            for name in ("values", "sizes", "rounding", "widths")
        )
        self.unit = sizes + 1e6 * rounding

    def by_name(self, point: Array) -> dict[str, Array]:
        return {entry.name: point[span] for entry, span in self._parts}

    def nearest(self, start: Array) -> Array:
        """The nearest point that is in every set and in every penalty's domain. NaN if there is none."""
        step, rules, _ = self._around(start)
        if not rules:
            return start
        if np.isfinite(start).all() and self._holds_at(start):
            return start
        return start + self.unit * minimum(cp.norm(step, 2), rules, step)[1]

    def penalty(self, nearest: Array, scale: float) -> float:
        """All penalties at the plan's moments; `scale` is the size of the answer."""
        variable = cp.Variable(len(self.values))
        _, penalty = self._stated(variable)
        if not np.isfinite(nearest).all():
            return np.nan if penalty.variables() else 0.0
        if all(other is variable for other in penalty.variables()):
            variable.value = self.values
            with np.errstate(all="ignore"):
                if np.isfinite(value := float(penalty.value)):
                    return value
        # The user's own variables must be chosen, or rounding has left the moments just outside the domain.
        step, rules, penalty = self._around(nearest)
        return scale * minimum(penalty / scale, [*rules, step <= 1e-9, step >= -1e-9], step)[0]

    def floor(self, multipliers: Mapping[str, Array], nearest: Array, scale: float) -> float:
        """The least of `penalty(m) - multipliers · (m - values)` over the sets.

        Only a box is searched, around the moments that some plan could have and the sets' `nearest` point. The
        bound stays valid, and stays finite when the multipliers point a hair's breadth outside the dual cone.
        """
        step, rules, penalty = self._around(self.values)
        prices = np.concatenate([multipliers[entry.name].ravel() for entry, _ in self._parts]) * self.unit
        reach = np.clip(self._widths / self.unit, 1, _FARTHEST)
        reach = np.fmax(reach, 2 * np.abs(nearest - self.values) / self.unit)
        return scale * minimum((penalty - prices @ step) / scale, [*rules, step <= reach, step >= -reach], step)[0]

    def _holds_at(self, point: Array) -> bool:
        variable = cp.Variable(len(point), value=point)
        rules, _ = self._stated(variable)
        if any(other is not variable for rule in rules for other in rule.variables()):
            return False
        with np.errstate(all="ignore"):
            return all(type(rule) is cp.constraints.Inequality and np.all(rule.expr.value <= 0) for rule in rules)

    def _around(self, start: Array) -> tuple[Any, list[Any], Any]:
        step = cp.Variable(len(start))
        return step, *self._stated(np.nan_to_num(start) + cp.multiply(self.unit, step))

    def _stated(self, point: Any) -> tuple[list[Any], Any]:
        """The rules, with the penalties' domains, and the sum of the penalties."""
        rules, penalty = [], cp.Constant(0.0)
        for entry, span in self._parts:
            if entry.kind == "penalty":
                penalty = penalty + penalty_of(entry, point[span])
            else:
                rules += rules_of(entry, point[span])
        return rules + [rule for rule in penalty.domain if rule.is_dcp()], penalty
