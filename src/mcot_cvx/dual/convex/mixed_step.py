"""Divergences beside terms that do not separate.

In exponential cones a heavy divergence is a small difference of large numbers. So it keeps its closed form, and the
proximal step of the other terms sees its rows as linear ones with some more curvature.
"""

from collections.abc import Callable, Sequence

import numpy as np

from mcot_cvx.dual.convex.conjugates import Divergence, Huber, ReverseDivergence, Separable
from mcot_cvx.dual.hessian import Hessian
from mcot_cvx.dual.terms import MOMENT_ROUNDING, ProximalStep, Terms
from mcot_cvx.dual.terms import Separable as SeparablePart
from mcot_cvx.lowering.program import Limits
from mcot_cvx.model.data import Array

_OVERSHOOT = 1.5  # of the modelled curvature; up to 2, a step still goes downhill
_STIFFEN = 100.0  # the most by which one retry raises a row's curvature
_RETRIES = 12


def is_divergence(conjugates: Sequence[Separable]) -> bool:
    """Whether these terms hold a divergence, start from zero, and have at most one moving multiplier on each row."""
    kinds = {type(each) for each in conjugates}
    if not kinds - {Huber} or kinds - {Huber, Divergence, ReverseDivergence}:
        return False
    return np.bincount(np.concatenate([each.rows[each.lower < each.upper] for each in conjugates])).max() == 1


class MixedStep:
    """The engine's `ProximalStep`. The `conjugates` cover `rows` of the program; `make_step` serves the rest."""

    def __init__(
        self, limits: Limits, conjugates: Sequence[Separable], rows: Array, make_step: Callable[[Terms], ProximalStep]
    ) -> None:
        own, seen = Terms(limits, conjugates), Terms(limits)
        self._part, self._terms = SeparablePart(own, conjugates), own
        self._places, self._size = np.searchsorted(seen.rows, own.rows), len(seen.rows)
        self._is_moving = ~own.is_linear & (own.lower < own.upper)
        self._fixed = np.where(own.is_linear | self._is_moving, 0.0, own.lower)
        self._is_own = np.isin(seen.rows, rows)
        for edges, ends in ((seen.lower, own.lower), (seen.upper, own.upper)):
            edges[self._is_own] = self._by_row(np.where(own.is_linear, 0.0, ends))[self._is_own]
        seen.is_linear = seen.is_linear | self._is_own
        self._seen, self._step = seen, make_step(seen)
        self.steepness, self.details = max(self._part.steepness, self._step.steepness), self._step.details

    def _by_row(self, values: Array) -> Array:
        return np.bincount(self._places, values, self._size)

    def _by_term(self, multipliers: Array) -> Array:
        moving = (multipliers - self._by_row(self._fixed))[self._places]
        return np.clip(np.where(self._is_moving, moving, self._fixed), self._terms.lower, self._terms.upper)

    def propose(
        self, multipliers: Array, moments: Array, hessian: Hessian, epsilon: float, absorbed: Array
    ) -> tuple[Array, Array, float, float, float]:
        part, places, is_moving = self._part, self._places, self._is_moving
        here = self._by_term(absorbed + multipliers)
        slopes = self._by_row(part.evaluate(here)[1] * is_moving)
        curvature = self._by_row(part.secants(here, moments[places], hessian.diagonal[places] / epsilon) * is_moving)
        for _ in range(_RETRIES):
            model = hessian.shifted(epsilon * curvature)
            following, attained, conjugate, penalty, noise = self._step.propose(
                multipliers, moments - slopes, model, epsilon, absorbed
            )
            there, move = self._by_term(absorbed + following), following - multipliers
            values, reached = part.evaluate(there)
            rise = self._by_row(np.where(is_moving, reached, 0.0)) - slopes
            rounding = MOMENT_ROUNDING * np.abs(move) @ np.abs(slopes)
            if move @ rise <= _OVERSHOOT * (move @ model.times(move)) / epsilon + rounding:
                break
            needed = np.divide(rise, move, out=np.zeros(len(move)), where=move != 0)
            curvature = np.clip(needed, curvature, _STIFFEN * (curvature + hessian.diagonal / epsilon))
        # The engine knows of no box on these rows, so the part of the gradient that it holds back goes into the slope.
        expected, stiffness = moments - hessian.times(move) / epsilon, model.diagonal / epsilon
        room = [(following - (edge - absorbed)) * stiffness for edge in (self._seen.upper, self._seen.lower)]
        attained = np.where(self._is_own, expected + np.clip(attained + slopes + rise - expected, *room), attained)
        penalty += part.check(there, attained[places])[0]
        return following, attained, conjugate + values.sum(), penalty, noise + MOMENT_ROUNDING * np.abs(values).sum()

    def check(self, multipliers: Array, moments: Array) -> tuple[float, float]:
        penalty, gap = self._part.check(self._by_term(multipliers), moments[self._places])
        more, wider = self._step.check(multipliers, moments)
        return penalty + more, gap + wider

    def normal(self, direction: Array, moments: Array) -> tuple[Array, float]:
        own, most = self._part.normal(direction[self._places] * self._is_moving, moments[self._places])
        bent, more = self._step.normal(direction, moments)
        return np.where(self._is_own, self._by_row(own), bent), most + more
