"""The proximal Newton step for any sets and penalties, as a cone programme in the multipliers.

With the transport replaced by its quadratic model, the step `d` from the multipliers `u` minimises

    h*(u + d) - moments · d + d' M d / (2 epsilon),

where `M` is the Hessian or a simpler `Metric`. If the convex terms `h` have the cone form `(P, q, A, b)`, then

    h*(u) = the least x' P x / 2 + b · z,  with  P x + q + A' z = (u, 0)  and  z in the dual cones.

Solving for `d` itself needs no inverse of `M`, which may be all but singular, and has no variable per cell.
"""

from collections import deque
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mcot_cvx.backends.clarabel import Cone
from mcot_cvx.dual.convex.lightening import Lightening
from mcot_cvx.dual.convex.metric import Metric, metric_of
from mcot_cvx.dual.hessian import Hessian
from mcot_cvx.dual.terms import MOMENT_ROUNDING, Terms
from mcot_cvx.errors import NotConvergedError
from mcot_cvx.lowering.convex.cones import ConeForm, ConeSolution
from mcot_cvx.lowering.convex.terms import ConvexTerms
from mcot_cvx.model.data import Array

_ACCURATE = 1e-9  # an error of a cone solve that needs no second try
_USABLE = 1e-3  # and one that still gives a step
_RESCALINGS = 3
_MEMORY = 5  # steps, on which a low-rank metric is made exact
_NEGLIGIBLE = 1e-2  # of epsilon: the least unit, since the multipliers of slack sets fall to nothing
_OUTGROWN = 1e2  # units: multipliers that reach this have cost the solve its last digits
_HEADROOM = 1e3  # units: above what a step is expected to reach, at the cost of three of the solver's digits
_ROUNDING = 4 * MOMENT_ROUNDING  # of a moment, and of the point that the cone solver aims it at
_FAR = 1e4  # units: the longest step expected of a linear row's multiplier
_FLATTEST = 1e-10  # with less curvature than the solver can see, the step would wander
_REGULARISATION = (1e-14, 1e-8)  # from rounding up to Clarabel's default

Block = tuple[Array, Array, Array]  # the rows, columns and entries of part of a matrix


class _TransportModel(NamedTuple):
    """The transport's part of the dual function, to second order. The metric is still to be divided by epsilon."""

    multipliers: Array
    moments: Array
    metric: Metric
    epsilon: float


@dataclass(frozen=True, eq=False)
class _SolvedStep:
    convex: ConvexTerms  # the true terms, or lightened ones
    solution: ConeSolution
    unit: float  # of the objective
    move: Array
    point: Array  # the cone form's variables, at which the conjugate is attained


class ConeStep:
    """The `ProximalStep` for any convex terms."""

    def __init__(self, terms: Terms, convex: ConvexTerms) -> None:
        self.steepness = convex.steepness
        self.details: dict[str, object] = {}
        self._terms = terms
        self._convex = convex
        self._is_own = ~terms.is_linear
        self._programme = _StepProgramme(terms, convex)
        self._lightening = Lightening(convex)
        self._recent: deque[Array] = deque(maxlen=_MEMORY)
        self._last: _SolvedStep | None = None

    def propose(
        self, multipliers: Array, moments: Array, hessian: Hessian, epsilon: float, absorbed: Array
    ) -> tuple[Array, Array, float, float, float]:
        terms = self._terms
        metric = metric_of(hessian, self._recent)
        self.details["convex step"] = f"cones, {metric.name}"
        model = _TransportModel(absorbed + multipliers, moments, metric, epsilon)
        step = self._solve_in_own_unit(model)
        if step.convex is not self._convex:
            step = self._onto_kink(step, model, hessian)
        self._last = step
        if step.move.any():
            self._recent.append(step.move)

        following = np.clip(multipliers + step.move, terms.lower - absorbed, terms.upper - absorbed)
        slopes = self._slopes(step.point)
        penalty = step.convex.form.objective(step.point)
        conjugate = following @ slopes + absorbed @ (slopes - terms.bounds) - penalty
        noise = step.unit * max(step.solution.gap, step.solution.error) + MOMENT_ROUNDING * abs(penalty)
        return following, slopes, float(conjugate), penalty, noise

    def check(self, multipliers: Array, moments: Array) -> tuple[float, float]:
        multipliers = multipliers[self._is_own]
        moments = moments[self._is_own]
        rounding = _ROUNDING * (1 + np.abs(moments) + np.abs(self._terms.bounds[self._is_own]))
        convex = self._convex
        penalty = convex.value(moments)
        if self._last is not None and self._last.convex is not convex:
            # The last step sat on a kink, where the true weight would charge for rounding alone.
            convex = self._last.convex
            charge = self._lightening.weight * rounding.sum()
            penalty = float(np.clip(convex.form.objective(self._last.point), penalty - charge, penalty))
        gap = abs(penalty + convex.conjugate(multipliers, moments) - multipliers @ moments)
        return penalty, max(float(gap - np.abs(multipliers) @ rounding), 0.0)

    def normal(self, direction: Array, moments: Array) -> tuple[Array, float]:
        direction = direction.copy()
        direction[self._is_own], reach = self._convex.normal(direction[self._is_own], moments[self._is_own])
        return direction, reach

    def _slopes(self, point: Array) -> Array:
        slopes = self._terms.bounds.copy()
        slopes[self._is_own] = point[: self._convex.size]
        return slopes

    def _solve_in_own_unit(self, model: _TransportModel) -> _SolvedStep:
        """The objective is of the size of the new multipliers, so a solve that they outgrow is done again."""
        unit = min(model.epsilon, self.steepness or np.inf)
        if model.multipliers.any():
            unit = float(max(np.abs(model.multipliers).max(), _NEGLIGIBLE * unit))
        step = self._solve(model, unit)
        for _ in range(_RESCALINGS):
            error = step.solution.error
            reached = float(np.abs(model.multipliers + step.move).max())
            if error <= _ACCURATE and reached <= _OUTGROWN * unit:
                break
            shows_its_size = error < np.inf and 10 * unit < reached < np.inf
            unit = reached if shows_its_size else _HEADROOM * unit
            again = self._solve(model, unit)
            if again.solution.error <= max(error, _ACCURATE):
                step = again
        if not step.solution.error <= _USABLE:
            raise NotConvergedError(f"Clarabel could not take a Newton step; its status was {step.solution.status}.")
        return step

    def _solve(self, model: _TransportModel, unit: float) -> _SolvedStep:
        """With a heavy penalty lightened, if that leaves it at its kink."""
        lighter = self._lightening.to(_HEADROOM * unit)
        if lighter is not None:
            step = self._programme.solve(model, lighter, unit)
            if step.solution.error <= _USABLE and self._lightening.is_exact(step.point):
                return step
        return self._programme.solve(model, self._convex, unit)

    def _onto_kink(self, step: _SolvedStep, model: _TransportModel, hessian: Hessian) -> _SolvedStep:
        """A step that lands on the kink to the last digit, since the true weight charges for any less."""
        point = self._lightening.onto_kink(step.point)
        reached = model.multipliers + step.move
        room = np.minimum(reached - self._terms.lower, self._terms.upper - reached)
        free = np.flatnonzero(room > _ACCURATE * step.unit)
        miss = (model.moments - hessian.times(step.move) / model.epsilon - self._slopes(point))[free]
        damping = np.abs(miss).max() * model.epsilon / (_ACCURATE * step.unit)  # keeps the correction small
        move = step.move.copy()
        move[free] += model.epsilon * hessian.shifted(np.full(len(move), damping)).solver(free)(miss)
        return replace(step, move=move, point=point)


class _StepProgramme:
    """The cone programme of a step. With `M = base - minus' minus + plus' plus`, it is laid out so:

    ========= =========================================================
    variables `d`, `minus @ d`, `plus @ d`, the curved part of `x`, `z`
    rows      `P x + q + A' z = (u + d, 0)`, the definition of `plus @ d`, the box on `u + d`, the cones of `z`
    ========= =========================================================

    `minus @ d` needs no rows: `-|minus @ d|²` is the least `|t|² - 2 t · (minus @ d)`.
    """

    def __init__(self, terms: Terms, convex: ConvexTerms) -> None:
        form = convex.form
        curved = np.flatnonzero(form.quadratic.diagonal())
        self._terms = terms
        self._quadratic = sparse.triu(form.quadratic[curved][:, curved], format="coo")
        self._onto_duals = form.onto_duals()
        self._stationarity = sparse.hstack([form.quadratic[:, curved], form.matrix.T @ self._onto_duals]).tocoo()
        self._cones = [cone for cone in form.cones if cone.kind != "zero"]
        self._in_cones = np.arange(sum(cone.size for cone in self._cones))  # the last entries of `z`

    def solve(self, model: _TransportModel, convex: ConvexTerms, unit: float) -> _SolvedStep:
        """The objective is counted in `unit`s. `convex` may differ from the first in its linear costs."""
        multipliers, moments, metric, epsilon = model
        terms = self._terms
        form = convex.form
        size = len(multipliers)
        own = np.flatnonzero(~terms.is_linear)
        # Counting the cone form's variables from here keeps the objective as small as the step's gain.
        centre = convex.padded(moments[own])

        # Each variable's own unit.
        curvature = metric.base.diagonal() / epsilon + _FLATTEST / unit
        move_units = np.minimum(np.sqrt(unit / curvature), np.where(terms.is_linear, _FAR * unit, unit))
        metric_units = move_units / np.sqrt(unit * epsilon)
        cone_units = np.concatenate([np.sqrt(unit / self._quadratic.diagonal()), np.full(len(form.offsets), unit)])

        # The finite sides of the box, lower ones first.
        room = np.concatenate([multipliers - terms.lower, terms.upper - multipliers]) / np.tile(move_units, 2)
        sides = np.flatnonzero(room < np.inf)
        side_weights = 1 / np.maximum(room[sides], 1)

        base = metric.base
        minus = metric.minus
        plus = metric.plus
        curved = self._quadratic
        stationarity = self._stationarity
        in_cones = self._in_cones
        first_minus, first_plus, first_x, width = np.cumsum([size, minus.shape[0], plus.shape[0], len(cone_units)])
        plus_row, box_row, cone_row = np.cumsum([len(centre), plus.shape[0], len(sides)])
        products = np.arange(first_minus, first_x)
        pluses = np.arange(plus.shape[0])
        curved_entries = curved.data * cone_units[curved.row] * cone_units[curved.col] / unit
        quadratic = _assembled(
            (width, width),
            (base.row, base.col, base.data * metric_units[base.row] * metric_units[base.col]),
            (np.arange(size), np.arange(size), _FLATTEST * (move_units / unit) ** 2),
            (minus.col, first_minus + minus.row, -minus.data * metric_units[minus.col]),
            (products, products, np.ones(len(products))),
            (first_x + curved.row, first_x + curved.col, curved_entries),
        )
        matrix = _assembled(
            (cone_row + len(in_cones), width),
            (np.arange(len(own)), own, -move_units[own] / unit),
            (stationarity.row, first_x + stationarity.col, stationarity.data * cone_units[stationarity.col] / unit),
            (plus_row + plus.row, plus.col, plus.data * metric_units[plus.col]),
            (plus_row + pluses, first_plus + pluses, -np.ones(len(pluses))),
            (box_row + np.arange(len(sides)), sides % size, np.where(sides < size, -side_weights, side_weights)),
            (cone_row + in_cones, width - len(in_cones) + in_cones, -np.ones(len(in_cones))),
        )
        unbalanced = convex.padded(multipliers[own]) - form.linear - form.quadratic @ centre
        offsets = np.concatenate(
            [unbalanced / unit, np.zeros(len(pluses)), room[sides] * side_weights, np.zeros(len(in_cones))]
        )
        gradient = np.where(terms.is_linear, terms.bounds - moments, 0) * move_units / unit
        slacks = (form.offsets - form.matrix @ centre) @ self._onto_duals
        linear = np.concatenate([gradient, np.zeros(len(products) + curved.shape[0]), slacks])
        cones = [Cone("zero", box_row), Cone("nonneg", len(sides)), *self._cones]

        # Clarabel's regularisation loosens the rows, and must do so by less than the stiffest one allows.
        regularisation = float(np.clip(1e-2 * (move_units.min() / unit) ** 2, *_REGULARISATION))
        programme = ConeForm(quadratic, linear, 0.0, matrix, offsets, cones)
        solution = convex.solve(programme, static_regularization_constant=regularisation)
        move = move_units * solution.x[:size]
        return _SolvedStep(convex, solution, unit, move, point=centre - solution.z[: len(centre)])


def _assembled(shape: tuple[int, int], *blocks: Block) -> sparse.coo_array:
    """SciPy's block constructors would take as long as the solve."""
    rows, columns, entries = (np.concatenate(part) for part in zip(*blocks, strict=True))
    return sparse.coo_array((entries, (rows, columns)), shape=shape)
