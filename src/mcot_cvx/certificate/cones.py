"""Small cone programmes over some moments, solved whatever units their rules were written in.

Each has the form

    minimise  x P x / 2 + c x    subject to  s = b - A x  in the cones.

Clarabel's word is not taken. From its primal point `(x, s)` and its dual point `z` the residuals are recomputed, and
widen the bounds on the least value:

    lower = -b z - x P x / 2 - |P x + c + Aᵀ z| · (how large each variable can be),
    upper = x P x / 2 + c x + |z| · |b - A x - s|.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from mcot_cvx.backends.clarabel import Cone, solve_cones
from mcot_cvx.backends.cvxpy import canonical
from mcot_cvx.certificate.checks import ACCURACY, Minimum
from mcot_cvx.model.data import Array

_TOLERANCES = ("tol_gap_abs", "tol_gap_rel", "tol_feas")
_ACCEPTED = 1e-6  # of Clarabel; the residuals of what it returns then widen the bounds
# Its tolerance and step fraction. Asked for too much, it can spoil a good point; and shorter steps get through
# exponential cones on which the default stalls.
_ATTEMPTS = ((1e-11, 0.99), (1e-9, 0.99), (1e-10, 0.8), (1e-8, 0.9))
_LARGEST_AUXILIARY = 1e4  # balanced variables are near 1, so a proof of emptiness must hold well beyond that


class _Programme(NamedTuple):
    """Minimise `x P x / 2 + c x + offset` with `b - A x` in the cones. The first variables are the step."""

    P: sparse.sparray
    c: Array
    offset: float
    A: sparse.sparray
    b: Array


class MomentProgramme:
    """An objective and rules on the flat variable `moments`, compiled once. Each solve is for a step from a point."""

    def __init__(self, objective: cp.Expression, rules: Sequence[cp.Constraint], moments: cp.Variable) -> None:
        data = canonical(objective, list(rules), moments)
        self._given = _Programme(data.quadratic, data.linear, data.constant, data.matrix, data.offsets)
        self._balancer = Balancer(data.cones)
        self._cones = data.cones

    def minimum(self, start: Array, unit: Array, reach: Array, multipliers: Array, scale: float) -> Minimum:
        """The least of `objective(m) - multipliers · (m - start)` with `m` at most `reach` from `start`.

        `unit` is the size of each member and `scale` that of the value. They only condition the programme.
        """
        form = self._around(start, unit)
        steps = sparse.eye_array(len(start), len(form.c))
        form = form._replace(c=form.c - (multipliers * unit) @ steps)
        reach = reach / unit
        sides = np.tile(np.maximum(reach, 1), 2)
        box = sparse.diags_array(1 / sides) @ sparse.vstack([steps, -steps])

        best = Minimum()
        steepest = max(scale, np.abs(form.c).max(), np.abs(form.P.data).max(initial=0))
        for divisor in dict.fromkeys([scale, np.sqrt(scale * steepest), steepest]):
            scaled = form._replace(P=form.P / divisor, c=form.c / divisor)
            for found in self._solves(scaled, box, np.tile(reach, 2) / sides, reach):
                best = _better(best, found, divisor, form.offset, start, unit)
                if best.lower == np.inf or best.upper - best.lower <= ACCURACY * scale:
                    return best
        return best

    def distance(self, start: Array, unit: Array) -> Minimum:
        """The least, over the points that meet the rules, of the largest `|m - start| / unit`."""
        count = len(start)
        form = self._around(start, unit)
        steps = sparse.eye_array(count, len(form.c))
        size = len(form.c) + 1  # the last variable is the distance
        within = sparse.hstack([sparse.vstack([steps, -steps]), -np.ones((2 * count, 1))])
        matrix = sparse.hstack([form.A, sparse.csc_array((len(form.b), 1))])
        form = _Programme(sparse.csc_array((size, size)), np.eye(1, size, size - 1)[0], 0.0, matrix, form.b)

        best = Minimum(0.0)
        for found in self._solves(form, within, np.zeros(2 * count), np.ones(count)):
            best = _better(best, found, 1.0, 0.0, start, unit)
            if best.lower == np.inf or best.upper - best.lower <= ACCURACY * max(1.0, best.lower):
                break
        return best

    def _around(self, start: Array, unit: Array) -> _Programme:
        """The programme in a step from `start`, balanced."""
        given = self._given
        auxiliaries = len(given.c) - len(start)
        origin = np.concatenate([start, np.zeros(auxiliaries)])
        units = np.concatenate([unit, np.ones(auxiliaries)])
        slope = given.c + given.P @ origin
        room = given.b - given.A @ origin
        offset = given.offset + float((given.c + slope) @ origin) / 2
        matrix, room, factors = self._balancer.balanced(given.A @ sparse.diags_array(units), room, len(start))
        columns = sparse.diags_array(units * factors)
        return _Programme(columns @ given.P @ columns, columns @ slope, offset, matrix, room)

    def _solves(self, form: _Programme, rows: sparse.sparray, bounds: Array, reach: Array) -> Iterator[Minimum]:
        """Bounds on the least value, less the offset, with `rows @ x <= bounds` too. Their point is the step."""
        matrix = sparse.csc_array(sparse.vstack([form.A, rows]))
        b = np.concatenate([form.b, bounds])
        cones = [*self._cones, Cone("nonneg", len(bounds))]
        count = len(reach)
        if not all(np.isfinite(numbers).all() for numbers in (form.P.data, form.c, matrix.data, b)):
            return
        settings = {f"reduced_{name}": _ACCEPTED for name in _TOLERANCES}
        for asked, fraction in _ATTEMPTS:
            chosen = settings | dict.fromkeys(_TOLERANCES, asked) | {"max_step_fraction": fraction}
            raw = solve_cones(form.P, form.c, matrix, b, cones, chosen)
            if raw is None:
                continue
            x = np.array(raw.x)
            z = np.array(raw.z)
            status = str(raw.status).removeprefix("Almost")
            if status == "PrimalInfeasible":
                extent = np.concatenate([reach, np.full(len(x) - count, _LARGEST_AUXILIARY)])
                if -b @ z > np.abs(z @ matrix) @ extent:
                    yield Minimum(np.inf, np.inf)
            elif status == "Solved":
                curve = form.P @ x
                extent = np.abs(x)
                extent[:count] = np.maximum(extent[:count], reach)
                lower = -b @ z - curve @ x / 2 - np.abs(curve + form.c + z @ matrix) @ extent
                upper = curve @ x / 2 + form.c @ x + np.abs(z) @ np.abs(b - matrix @ x - raw.s)
                yield Minimum(min(lower, upper), upper, x[:count])


def _better(best: Minimum, found: Minimum, factor: float, offset: float, start: Array, unit: Array) -> Minimum:
    """The tighter of each bound, where those of `found` are still in the units of its programme."""
    lower = max(best.lower, factor * found.lower + offset)
    upper = factor * found.upper + offset
    if found.point is None or not upper < best.upper:
        return best._replace(lower=min(lower, best.upper))
    return Minimum(min(lower, upper), upper, start + unit * found.point)


class Balancer:
    """Changes of units that leave a product of cones as it is, and bring a programme's numbers near 1.

    A solver's tolerances are absolute, so a rule about quantities of 1e-12 would otherwise hold for anything. And CVXPY
    writes `x² <= t` as the cone `(1 + t, 1 - t, 2x)`, which has no digits left unless `x` is near 1.

    Every cone can be scaled as a whole. A curved one can also be *stretched*, in one more way:

    ============  ======================  =======================================================
    second order  `u w >= |x|²`           `u` and `w`, the sum and difference of its first two rows
    power         `x^a y^(1 - a) >= |z|`  `x` up and `y` down
    exponential   `y exp(x / y) <= z`     `z` up, with a multiple of `y` added to `x`
    ============  ======================  =======================================================
    """

    def __init__(self, cones: Sequence[Cone]) -> None:
        flat = sum(cone.size for cone in cones if cone.kind in ("zero", "nonneg"))  # each row counts as a cone
        curved = [cone for cone in cones if cone.kind not in ("zero", "nonneg")]
        kinds = np.array(["flat"] * flat + [cone.kind for cone in curved], dtype=str)
        lengths = np.array([1] * flat + [cone.size for cone in curved], dtype=int)
        powers = np.array([cone.powers[0] for cone in curved if cone.powers], dtype=float)
        self._cones = len(lengths)
        self._cone = np.repeat(np.arange(len(lengths)), lengths)
        starts = np.cumsum(lengths) - lengths
        power = starts[kinds == "power"]
        self._exponential = starts[kinds == "exp"]
        second = starts[(kinds == "soc") & (lengths > 1)]
        self._second = second

        rows = len(self._cone)
        self._stretch = np.zeros(rows)  # of each row, for a unit of its cone's stretch
        self._stretch[second] = 1
        self._stretch[second + 1] = -1
        self._stretch[self._exponential + 2] = 1
        self._stretch[power] = 1 - powers
        self._stretch[power + 1] = -powers
        self._fixes_unit = self._stretch != 0  # if it is a constant, such as the 1 in `x² <= 1 t`
        self._fixes_unit[np.r_[self._exponential + 1, power + 2, second[lengths[self._cone[second]] == 3] + 2]] = True

        diagonal = np.ones(rows)
        diagonal[second + 1] = -1
        pairs = _entries(np.r_[second, second + 1], np.r_[second + 1, second], np.ones(2 * len(second)), rows)
        self._mixing = sparse.csr_array(pairs + sparse.diags_array(diagonal))  # its square doubles those two rows

    def balanced(self, matrix: sparse.sparray, room: Array, fixed: int) -> tuple[sparse.csr_array, Array, Array]:
        """The same cones on `room - matrix @ x` in other units: the matrix, the room, and the unit of each variable.

        The first `fixed` variables keep theirs.
        """
        matrix = sparse.coo_array(self._mixing @ matrix)
        room = self._mixing @ room
        matrix.eliminate_zeros()
        exponents = self._exponents(matrix, room, fixed)
        whole = exponents[self._cone]
        stretch = exponents[self._cones + self._cone]
        units = 2.0 ** exponents[2 * self._cones :]

        factors = 2.0 ** (whole + stretch * self._stretch)
        factors[np.r_[self._second, self._second + 1]] /= 2
        shear = _entries(self._exponential, self._exponential + 1, np.log(2) * stretch[self._exponential], len(room))
        change = (self._mixing + shear) @ sparse.diags_array(factors)
        room = change @ room
        largest = np.ones(self._cones)
        np.maximum.at(largest, self._cone, np.abs(room))  # a bound of 1e15 would swamp the others in a solver's norms
        scaled = sparse.diags_array(1 / largest[self._cone]) @ change @ matrix @ sparse.diags_array(units)
        return sparse.csr_array(scaled), room / largest[self._cone], units

    def _exponents(self, matrix: sparse.coo_array, room: Array, fixed: int) -> Array:
        """Of 2, for each cone's scale, then its stretch, then each variable's unit.

        They bring the logarithms of the entries nearest to 0, by least squares (Curtis and Reid, 1972).
        """
        count = 2 * self._cones + matrix.shape[1]
        is_constant = (room != 0) & (np.bincount(matrix.row, minlength=len(room)) == 0)
        constants = np.flatnonzero(self._fixes_unit & is_constant)
        rows = np.r_[matrix.row, constants]
        if not len(rows):
            return np.zeros(count)
        entries = np.arange(len(rows))
        free = np.flatnonzero(matrix.col >= fixed)
        equations = np.r_[entries, entries, free]
        unknowns = np.r_[self._cone[rows], self._cones + self._cone[rows], 2 * self._cones + matrix.col[free]]
        weights = np.r_[np.ones(len(rows)), self._stretch[rows], np.ones(len(free))]
        incidence = sparse.csr_array((weights, (equations, unknowns)), shape=(len(rows), count))
        logarithms = np.log2(np.abs(np.r_[matrix.data, room[constants]]))
        return np.round(lsqr(incidence, -logarithms)[0])


def _entries(rows: Array, columns: Array, values: Array, size: int) -> sparse.csr_array:
    return sparse.csr_array((values, (rows, columns)), shape=(size, size))
