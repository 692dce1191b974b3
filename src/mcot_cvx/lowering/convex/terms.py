"""All of a program's convex sets and penalties, as one convex function `h` of their rows."""

from collections.abc import Sequence
from dataclasses import replace

import cvxpy as cp
import numpy as np
from scipy import sparse

from mcot_cvx.backends.clarabel import Cone
from mcot_cvx.errors import ModelError
from mcot_cvx.lowering.answer import Infeasible
from mcot_cvx.lowering.convex.balance import balanced
from mcot_cvx.lowering.convex.cones import ConeForm, ConeSolution
from mcot_cvx.lowering.program import Limits
from mcot_cvx.model.constraints import Requirement
from mcot_cvx.model.convex import state
from mcot_cvx.model.data import Array
from mcot_cvx.options import Options

# Errors of a cone solve, in the units of the balanced form.
_ROUGH = 1e-6  # enough to tell whether there is a minimum, or to bound it with its gap added
_ACCURATE = 1e-8  # enough to rest a distance or a proof of infeasibility on
_SOFTNESS = 1e-3  # a pull to the centre that is weak beside a unit direction, and keeps a point of an open set finite
_GRACE = 0.5  # seconds that a solve may still take at the time limit, so that the last iterate can be described


def convex_entries(limits: Limits) -> list[Requirement]:
    return [entry for entry in limits.program.declaration.requirements if entry.function is not None]


class ConvexTerms:
    """`h(v)` is the penalties' value, or infinity outside the sets, at `v = matrix @ means / scale`.

    The functions are canonicalised once. `form` has `v` first among its variables.
    """

    def __init__(self, limits: Limits, options: Options | None, entries: Sequence[Requirement]) -> None:
        self._entries, self._options = entries, options
        rows = np.r_[tuple(limits.program.spans[entry.name] for entry in entries)]
        self._scale, self._origin = limits.scale[rows], -limits.bounds[rows]
        self.size, self._stated = len(self._scale), state(self._entries)
        self.form = self._canonical()
        scaled = self.form.counted_from(self.padded(self._origin)).in_units(self.padded(self._scale, 1.0))
        self.form = balanced(scaled, self.size)
        self._require_a_minimum()

    @property
    def steepness(self) -> float:
        """About the most that a penalty adds to a multiplier."""
        return float(max(np.abs(self.form.linear).max(), np.abs(self.form.quadratic.data).max(initial=0)))

    @classmethod
    def of(cls, limits: Limits, options: Options | None = None) -> "ConvexTerms | None":
        """None if all is linear. Raises `Infeasible` if the sets are empty."""
        return None if limits.program.is_linear.all() else cls(limits, options, convex_entries(limits))

    def _titles(self, kinds: tuple[str, ...] = ("convex", "penalty")) -> str:
        return " and ".join(entry.title for entry in self._entries if entry.kind in kinds)

    def _canonical(self) -> ConeForm:
        try:
            form = ConeForm.of(self._stated.penalty, self._stated.rules, self._stated.moments)
        except (cp.SolverError, ValueError, NotImplementedError) as error:
            raise ModelError(f"CVXPY cannot put {self._titles()} in conic form: {error}") from error
        numbers = (form.quadratic.data, form.linear, form.constant, form.matrix.data, form.offsets)
        if not all(np.isfinite(part).all() for part in numbers):
            raise ModelError(f"There is an infinite number in {self._titles()}, other than a bound that always holds.")
        return form

    def padded(self, values: Array, rest: float = 0.0) -> Array:
        """Values for the rows, extended over the auxiliary variables."""
        return np.concatenate([values, np.full(len(self.form.linear) - self.size, rest)])

    def solve(self, form: ConeForm, **settings: float) -> ConeSolution:
        """`form.solve`, within the time limit."""
        seconds = np.inf if self._options is None else max(self._options.seconds_left(), _GRACE)
        return form.solve(seconds=seconds, **settings)

    def _require_a_minimum(self) -> None:
        form, unit = self.form, self.steepness or 1.0
        pull = sparse.diags_array(self.padded(np.ones(self.size)))
        found = self.solve(
            replace(form, quadratic=form.quadratic / unit + pull, linear=form.linear / unit), enough=_ROUGH
        )
        if found.status == "PrimalInfeasible":
            raise Infeasible
        if found.status == "DualInfeasible":
            raise ModelError(
                f"The problem is unbounded: an auxiliary variable lets {self._titles(('penalty',))} fall without "
                "limit. Bound that variable."
            )

    def inline(self, rows: cp.Expression) -> tuple[cp.Expression, list[cp.Constraint]]:
        """The penalty, up to a constant, and the constraints, on a CVXPY expression for `v`."""
        others = len(self.form.linear) - self.size
        return self.form.for_cvxpy(cp.hstack([rows, cp.Variable(others)]) if others else rows)

    def distance(self, point: Array) -> float:
        """How far a point is from the sets, in its worst row."""
        if not self.form.cones:
            return 0.0
        form, width = self.form, len(self.form.linear) + 1
        radius = np.concatenate([np.zeros(len(form.offsets)), -np.ones(2 * self.size)])
        near = self._near(point, 0.0)
        matrix, linear = sparse.hstack([near.matrix, sparse.csr_array(radius[:, None])]), np.eye(1, width, width - 1)[0]
        found = self.solve(ConeForm(sparse.csr_array((width, width)), linear, 0.0, matrix, near.offsets, near.cones))
        return max(float(np.abs(found.x[: self.size] - point).max()), 0.0 if found.error <= _ACCURATE else found.error)

    def value(self, point: Array) -> float:
        """The penalties at a point or, if they cannot be read off there, at the nearest point where they can."""
        if not self._stated.has_auxiliary_penalty:
            self._stated.moments.value = self._origin + self._scale * point
            with np.errstate(all="ignore"):
                if np.isfinite(value := float(self._stated.penalty.value)):
                    return value
        return self.form.objective(
            self._least(np.zeros(self.size), point, 1.01 * self.distance(point) + 1e-12, self.steepness).x
        )

    def conjugate(self, multipliers: Array, centre: Array) -> float:
        """The most that `multipliers · v - h(v)` can be, with each row within one of its spreads of `centre`.

        Without that box the least rounding in the multipliers of an unbounded set would make it infinite. With
        it the dual bound holds for all plans that near, and by convexity a plan that is best among those is best.
        """
        size, bounds = float(np.abs(multipliers).max()), [np.inf]
        if not (size or self.steepness):
            return -self.form.constant
        # A steep penalty needs a large unit to be solved for at all, and the multipliers' own for the last digits.
        steep = _ROUGH * self.steepness
        for unit in (size + steep, size) if 0 < size < steep else (size + steep,):
            if (found := self._least(multipliers, centre, 1.0, unit)).error <= _ROUGH:
                attained = multipliers @ found.x[: self.size] - self.form.objective(found.x)
                bounds.append(float(attained + unit * found.gap))
        return min(bounds)

    def normal(self, direction: Array, centre: Array) -> tuple[Array, float]:
        """A direction near the given one in which the sets are bounded, and the most of `direction · v` in them."""
        unit = float(np.abs(direction).max())
        if not (unit > 0 and self.form.cones):
            return np.zeros(self.size), 0.0
        pull, linear = self.padded(np.full(self.size, _SOFTNESS)), self.padded(-direction / unit - _SOFTNESS * centre)
        found = self.solve(replace(self.form, quadratic=sparse.diags_array(pull), linear=linear))
        point = found.x[: self.size]
        normal = direction - unit * _SOFTNESS * (point - centre)
        # The margin covers the solver's error, which is all that is left of a direction that the sets do not bound.
        margin = unit * (found.gap + 1e-9 + 10 * found.error * np.abs(point).sum())
        return normal, float(normal @ point + margin) if found.error <= _ACCURATE else np.inf

    def _near(self, centre: Array, radius: float) -> ConeForm:
        form, picks = self.form, sparse.eye_array(self.size, len(self.form.linear))
        return replace(
            form,
            matrix=sparse.vstack([form.matrix, picks, -picks]),
            offsets=np.concatenate([form.offsets, radius + centre, radius - centre]),
            cones=[*form.cones, Cone("nonneg", 2 * self.size)],
        )

    def _least(self, multipliers: Array, centre: Array, radius: float, unit: float) -> ConeSolution:
        form, unit = self._near(centre, radius), unit or 1.0
        linear = (form.linear - self.padded(multipliers)) / unit
        return self.solve(replace(form, quadratic=form.quadratic / unit, linear=linear))
