"""All of a program's convex sets and penalties, as one convex function `h` of their scaled rows `v`.

`h(v)` is the sum of the penalties, or infinity outside the sets. With the auxiliary variables `w` that CVXPY and the
user bring in, it is the value of a cone programme in `x = (v, w)`:

    h(v) = min over w of  x' P x / 2 + q · x + constant,  with  b - A x  in the cones.

Its value, its conjugate `h*(u) = max over v of u · v - h(v)`, and the distance to its domain each take one small solve.
"""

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
_LOOSE = 1e-6  # enough to tell whether there is a minimum, or to bound it with its gap added
_ACCURATE = 1e-8  # enough to rest a distance or a proof of infeasibility on
_WEAK_PULL = 1e-3  # a pull to the centre that is weak beside a unit direction, and keeps a point of an open set finite
_GRACE = 0.5  # seconds that a solve may still take at the time limit, so that the last iterate can be described


def convex_entries(limits: Limits) -> list[Requirement]:
    """The declaration's `Convex` sets and `Penalty` terms."""
    return [entry for entry in limits.program.declaration.requirements if entry.function is not None]


class ConvexTerms:
    """The function `h`, at `v = matrix @ means / scale`.

    Attributes
    ----------
    stated
        The user's own expressions.
    form
        Their cone programme, balanced. Its first `size` variables are `v`.
    """

    def __init__(self, limits: Limits, options: Options | None, entries: Sequence[Requirement]) -> None:
        rows = np.r_[tuple(limits.program.spans[entry.name] for entry in entries)]
        self._entries = entries
        self._options = options
        self._scale = limits.scale[rows]
        self._origin = -limits.bounds[rows]  # the user's moments are `origin + scale * v`
        self.size = len(rows)
        self.stated = state(entries)
        self.form = self._canonical()
        scaled = self.form.counted_from(self.padded(self._origin)).in_units(self.padded(self._scale, 1.0))
        self.form = balanced(scaled, self.size)
        self._require_a_minimum()

    @classmethod
    def of(cls, limits: Limits, options: Options | None = None) -> "ConvexTerms | None":
        """None if all is linear. Raises `Infeasible` if the sets are empty."""
        if limits.program.is_linear.all():
            return None
        return cls(limits, options, convex_entries(limits))

    @property
    def steepness(self) -> float:
        """About the most that a penalty adds to a multiplier."""
        return float(max(np.abs(self.form.linear).max(), np.abs(self.form.quadratic.data).max(initial=0)))

    def padded(self, values: Array, rest: float = 0.0) -> Array:
        """Values for the rows, extended over the auxiliary variables."""
        return np.concatenate([values, np.full(len(self.form.linear) - self.size, rest)])

    def solve(self, form: ConeForm, **settings: float) -> ConeSolution:
        """`form.solve`, within the time limit."""
        seconds = np.inf if self._options is None else max(self._options.seconds_left(), _GRACE)
        return form.solve(seconds=seconds, **settings)

    def inline(self, rows: cp.Expression) -> tuple[cp.Expression, list[cp.Constraint]]:
        """The penalty, up to a constant, and the constraints, on a CVXPY expression for `v`."""
        auxiliaries = len(self.form.linear) - self.size
        return self.form.for_cvxpy(cp.hstack([rows, cp.Variable(auxiliaries)]) if auxiliaries else rows)

    def distance(self, point: Array) -> float:
        """How far a point is from the sets, in its worst row."""
        if not self.form.cones:
            return 0.0
        # The radius of the box around the point is one more variable, which is minimised.
        boxed = self._boxed(point, 0.0)
        width = len(self.form.linear) + 1
        radius = np.concatenate([np.zeros(len(self.form.offsets)), -np.ones(2 * self.size)])
        nearest = replace(
            boxed,
            quadratic=sparse.csr_array((width, width)),
            linear=np.eye(1, width, width - 1)[0],
            matrix=sparse.hstack([boxed.matrix, sparse.csr_array(radius[:, None])]),
        )
        found = self.solve(nearest)
        distance = float(np.abs(found.x[: self.size] - point).max())
        return distance if found.error <= _ACCURATE else max(distance, found.error)

    def value(self, point: Array) -> float:
        """The penalties at a point or, if they cannot be read off there, at the nearest point where they can."""
        if not self.stated.has_auxiliary_penalty:
            self.stated.moments.value = self._origin + self._scale * point
            with np.errstate(all="ignore"):
                value = float(self.stated.penalty.value)
            if np.isfinite(value):
                return value
        radius = 1.01 * self.distance(point) + 1e-12  # a little more leaves the programme an interior
        return self.form.objective(self._minimum(np.zeros(self.size), point, radius, self.steepness).x)

    def conjugate(self, multipliers: Array, centre: Array) -> float:
        """The most that `multipliers · v - h(v)` can be, with each row within one of its spreads of `centre`.

        Without that box the least rounding in the multipliers of an unbounded set would make it infinite. With
        it the dual bound holds for all plans that near, and by convexity a plan that is best among those is best.
        """
        size = float(np.abs(multipliers).max())
        if not (size or self.steepness):
            return -self.form.constant
        # A steep penalty needs a large unit to be solved for at all, and the multipliers' own for the last digits.
        least_unit = _LOOSE * self.steepness
        units = [size + least_unit]
        if 0 < size < least_unit:
            units.append(size)
        bound = np.inf
        for unit in units:
            found = self._minimum(multipliers, centre, 1.0, unit)
            if found.error <= _LOOSE:
                attained = multipliers @ found.x[: self.size] - self.form.objective(found.x)
                bound = min(bound, float(attained + unit * found.gap))
        return bound

    def normal(self, direction: Array, centre: Array) -> tuple[Array, float]:
        """A direction near the given one in which the sets are bounded, and the most of `direction · v` in them.

        It projects a point far along `direction` onto the sets. The rest of the way is normal to them there.
        """
        unit = float(np.abs(direction).max())
        if not (unit > 0 and self.form.cones):
            return np.zeros(self.size), 0.0
        pull = sparse.diags_array(self.padded(np.full(self.size, _WEAK_PULL)))
        linear = self.padded(-direction / unit - _WEAK_PULL * centre)
        found = self.solve(replace(self.form, quadratic=pull, linear=linear))
        point = found.x[: self.size]
        normal = direction - unit * _WEAK_PULL * (point - centre)
        if not found.error <= _ACCURATE:
            return normal, np.inf
        # The margin covers the solver's error, which is all that is left of a direction that the sets do not bound.
        margin = unit * (found.gap + 1e-9 + 10 * found.error * np.abs(point).sum())
        return normal, float(normal @ point + margin)

    def _titles(self, kinds: tuple[str, ...] = ("convex", "penalty")) -> str:
        return " and ".join(entry.title for entry in self._entries if entry.kind in kinds)

    def _canonical(self) -> ConeForm:
        try:
            form = ConeForm.of(self.stated.penalty, self.stated.rules, self.stated.moments)
        except (cp.SolverError, ValueError, NotImplementedError) as error:
            raise ModelError(f"CVXPY cannot put {self._titles()} in conic form: {error}") from error
        numbers = (form.quadratic.data, form.linear, form.constant, form.matrix.data, form.offsets)
        if not all(np.isfinite(part).all() for part in numbers):
            raise ModelError(f"There is an infinite number in {self._titles()}, other than a bound that always holds.")
        return form

    def _require_a_minimum(self) -> None:
        """`h(v) + |v|² / 2` has a minimum, unless the sets are empty or an auxiliary variable runs away."""
        form = self.form
        unit = self.steepness or 1.0
        pull = sparse.diags_array(self.padded(np.ones(self.size)))
        pulled = replace(form, quadratic=form.quadratic / unit + pull, linear=form.linear / unit)
        status = self.solve(pulled, enough=_LOOSE).status
        if status == "PrimalInfeasible":
            raise Infeasible
        if status == "DualInfeasible":
            raise ModelError(
                f"The problem is unbounded: an auxiliary variable lets {self._titles(('penalty',))} fall without "
                "limit. Bound that variable."
            )

    def _boxed(self, centre: Array, radius: float) -> ConeForm:
        """The programme with each entry of `v` within `radius` of the centre's."""
        form = self.form
        picks = sparse.eye_array(self.size, len(form.linear))
        return replace(
            form,
            matrix=sparse.vstack([form.matrix, picks, -picks]),
            offsets=np.concatenate([form.offsets, radius + centre, radius - centre]),
            cones=[*form.cones, Cone("nonneg", 2 * self.size)],
        )

    def _minimum(self, multipliers: Array, centre: Array, radius: float, unit: float) -> ConeSolution:
        """Minimise `(h(v) - multipliers · v) / unit` in a box."""
        form = self._boxed(centre, radius)
        unit = unit or 1.0
        linear = (form.linear - self.padded(multipliers)) / unit
        return self.solve(replace(form, quadratic=form.quadratic / unit, linear=linear))
