"""The proximal Newton step: the transport's quadratic model in moment space, against the exact sets and penalties."""

from collections import deque
from dataclasses import replace

import numpy as np

from mcot_cvx.dual.convex.lightening import Lightening
from mcot_cvx.dual.convex.metric import metric_of
from mcot_cvx.dual.convex.subproblem import Model, Step, Subproblem
from mcot_cvx.dual.hessian import Hessian
from mcot_cvx.dual.terms import MOMENT_ROUNDING, Terms
from mcot_cvx.errors import NotConvergedError
from mcot_cvx.lowering.convex.terms import ConvexTerms
from mcot_cvx.model.data import Array

_ACCURATE, _USABLE = 1e-9, 1e-3  # errors of a cone solve
_RESCALINGS = 3
_MEMORY = 5  # steps, on which a low-rank metric is made exact
_NEGLIGIBLE = 1e-2  # of epsilon: the least unit, since the multipliers of slack sets fall to nothing
_OUTGROWN = 1e2  # units
_HEADROOM = 1e3  # units: above what a step is expected to reach, at the cost of three of the solver's digits
_ROUNDING = 4 * MOMENT_ROUNDING  # of a moment, and of the point that the cone solver aims it at


class ConicStep:
    """The engine's `ProximalStep` for any convex terms, by a cone programme."""

    def __init__(self, terms: Terms, convex: ConvexTerms) -> None:
        self._terms, self._convex = terms, convex
        self._subproblem, self._own = Subproblem(self._terms, convex), ~self._terms.is_linear
        self.steepness = convex.steepness
        self.details: dict[str, object] = {}
        self._lightening = Lightening(convex)
        self._recent: deque[Array] = deque(maxlen=_MEMORY)
        self._last: Step | None = None

    def propose(
        self, multipliers: Array, moments: Array, hessian: Hessian, epsilon: float, absorbed: Array
    ) -> tuple[Array, Array, float, float, float]:
        terms, convex = self._terms, self._convex
        metric = metric_of(hessian, self._recent)
        self.details["convex step"] = f"cones, {metric.name}"
        self._last = step = self._step(Model(absorbed + multipliers, moments, metric, epsilon))
        if step.convex is not convex:
            self._last = step = self._refined(step, absorbed + multipliers, moments, hessian, epsilon)
        slopes = terms.bounds.copy()
        slopes[self._own], penalty = step.point[: convex.size], step.convex.form.objective(step.point)
        if step.move.any():
            self._recent.append(step.move)
        following = np.clip(multipliers + step.move, terms.lower - absorbed, terms.upper - absorbed)
        error = step.unit * max(step.found.gap, step.found.error) + MOMENT_ROUNDING * abs(penalty)
        conjugate = following @ slopes + absorbed @ (slopes - terms.bounds) - penalty
        return following, slopes, float(conjugate), penalty, error

    def _step(self, model: Model) -> Step:
        """The objective is of the size of the new multipliers, so a solve that they outgrow is done again."""
        least = min(model.epsilon, self.steepness or np.inf)
        unit = float(max(np.abs(model.multipliers).max(), _NEGLIGIBLE * least) if model.multipliers.any() else least)
        step = self._solve(model, unit)
        for _ in range(_RESCALINGS):
            reached = float(np.abs(model.multipliers + step.move).max())
            if step.found.error <= _ACCURATE and reached <= _OUTGROWN * unit:
                break
            unit = reached if 10 * unit < reached < np.inf and step.found.error < np.inf else _HEADROOM * unit
            again = self._solve(model, unit)
            step = again if again.found.error <= max(step.found.error, _ACCURATE) else step
        if not step.found.error <= _USABLE:
            raise NotConvergedError(f"Clarabel could not take a Newton step; its status was {step.found.status}.")
        return step

    def _solve(self, model: Model, unit: float) -> Step:
        if (lighter := self._lightening.to(_HEADROOM * unit)) is not None:
            step = self._subproblem.solve(model, lighter, unit)
            if step.found.error <= _USABLE and self._lightening.is_exact(step.point):
                return step
        return self._subproblem.solve(model, self._convex, unit)

    def _refined(self, step: Step, multipliers: Array, moments: Array, hessian: Hessian, epsilon: float) -> Step:
        """A step that lands on the kink to the last digit, since the true weight charges for any less."""
        terms, point, slopes = self._terms, self._lightening.onto_kink(step.point), self._terms.bounds.copy()
        slopes[self._own], move = point[: self._convex.size], step.move.copy()
        room = np.minimum(multipliers + move - terms.lower, terms.upper - multipliers - move)
        rows = np.flatnonzero(room > _ACCURATE * step.unit)
        miss = (moments - hessian.times(move) / epsilon - slopes)[rows]
        damping = np.full(len(move), np.abs(miss).max() * epsilon / (_ACCURATE * step.unit))  # keeps the change small
        move[rows] += epsilon * hessian.shifted(damping).solver(rows)(miss)
        return replace(step, move=move, point=point)

    def check(self, multipliers: Array, moments: Array) -> tuple[float, float]:
        multipliers, moments, last = multipliers[self._own], moments[self._own], self._last
        rounding = _ROUNDING * (1 + np.abs(moments) + np.abs(self._terms.bounds[self._own]))
        penalty, convex = self._convex.value(moments), self._convex if last is None else last.convex
        if last is not None and convex is not self._convex:  # the true weight would charge for rounding alone
            charge = self._lightening.weight * rounding.sum()
            penalty = float(np.clip(convex.form.objective(last.point), penalty - charge, penalty))
        gap = abs(penalty + convex.conjugate(multipliers, moments) - multipliers @ moments)
        return penalty, max(float(gap - np.abs(multipliers) @ rounding), 0.0)

    def normal(self, direction: Array, moments: Array) -> tuple[Array, float]:
        direction = direction.copy()
        direction[self._own], reach = self._convex.normal(direction[self._own], moments[self._own])
        return direction, reach
