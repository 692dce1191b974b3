"""Divergences beside terms that do not separate.

In exponential cones a heavy divergence is a small difference of large numbers: with a weight of 1e6 Newton's method
no longer converges. So its conjugate `f*` keeps its closed form, and is replaced in each step by the model

    f*(u + d) ≈ f*(u) + slope · d + d' diag(curvature) d / 2.

The proximal step of the other terms then sees its rows as linear ones, with that much more curvature.
"""

from collections.abc import Callable, Sequence

import numpy as np

from mcot_cvx.dual.convex.conjugates import ClosedForm, Divergence, Huber, ReverseDivergence
from mcot_cvx.dual.hessian import Hessian
from mcot_cvx.dual.terms import MOMENT_ROUNDING, ProximalStep, Separable, Terms
from mcot_cvx.lowering.program import Limits
from mcot_cvx.model.data import Array

_OVERSHOOT = 1.5  # of the modelled curvature; up to 2, a step still goes downhill
_STIFFEN = 100.0  # the most by which one retry raises a row's curvature
_RETRIES = 12


def is_divergence(conjugates: Sequence[ClosedForm]) -> bool:
    """Whether these terms hold a divergence, start from zero, and have at most one moving multiplier on each row."""
    curved = {type(each) for each in conjugates} - {Huber}
    if not curved or not curved <= {Divergence, ReverseDivergence}:
        return False
    moving = np.concatenate([each.rows[each.lower < each.upper] for each in conjugates])
    return np.bincount(moving).max() == 1


class MixedStep:
    """A `ProximalStep`. The `conjugates` cover `rows` of the program; `make_step` serves the rest.

    Newton's method has one multiplier for each row. A row may have several terms, of which only one moves.
    """

    def __init__(
        self, limits: Limits, conjugates: Sequence[ClosedForm], rows: Array, make_step: Callable[[Terms], ProximalStep]
    ) -> None:
        terms = Terms(limits, conjugates)
        outer = Terms(limits)  # as the other step sees them
        self._terms = terms
        self._outer = outer
        self._separable = Separable(terms, conjugates)
        self._row_of = np.searchsorted(outer.rows, terms.rows)  # per term
        self._is_moving = ~terms.is_linear & (terms.lower < terms.upper)
        self._fixed = np.where(terms.is_linear | self._is_moving, 0.0, terms.lower)
        self._is_own = np.isin(outer.rows, rows)
        outer.lower[self._is_own] = self._by_row(np.where(terms.is_linear, 0.0, terms.lower))[self._is_own]
        outer.upper[self._is_own] = self._by_row(np.where(terms.is_linear, 0.0, terms.upper))[self._is_own]
        outer.is_linear = outer.is_linear | self._is_own
        self._step = make_step(outer)
        self.steepness = max(self._separable.steepness, self._step.steepness)
        self.details = self._step.details

    def propose(
        self, multipliers: Array, moments: Array, hessian: Hessian, epsilon: float, absorbed: Array
    ) -> tuple[Array, Array, float, float, float]:
        here = self._by_term(absorbed + multipliers)
        slopes = self._by_row(self._separable.evaluate(here)[1] * self._is_moving)
        secants = self._separable.secants(here, moments[self._row_of], hessian.diagonal[self._row_of] / epsilon)
        curvature = self._by_row(secants * self._is_moving)

        # The step is taken again, with more curvature, while the true slopes rise by much more than the model's.
        for _ in range(_RETRIES):
            model = hessian.shifted(epsilon * curvature)
            following, attained, conjugate, penalty, noise = self._step.propose(
                multipliers, moments - slopes, model, epsilon, absorbed
            )
            move = following - multipliers
            there = self._by_term(absorbed + following)
            values, new_slopes = self._separable.evaluate(there)
            rise = self._by_row(np.where(self._is_moving, new_slopes, 0.0)) - slopes
            rounding = MOMENT_ROUNDING * np.abs(move) @ np.abs(slopes)
            if move @ rise <= _OVERSHOOT * (move @ model.times(move)) / epsilon + rounding:
                break
            needed = np.divide(rise, move, out=np.zeros(len(move)), where=move != 0)
            curvature = np.clip(needed, curvature, _STIFFEN * (curvature + hessian.diagonal / epsilon))

        # Newton's method knows of no box on these rows, so what the box holds back of the gradient goes into the slope.
        expected = moments - hessian.times(move) / epsilon
        stiffness = model.diagonal / epsilon
        least = (following - (self._outer.upper - absorbed)) * stiffness
        most = (following - (self._outer.lower - absorbed)) * stiffness
        gradient = np.clip(attained + slopes + rise - expected, least, most)
        attained = np.where(self._is_own, expected + gradient, attained)
        penalty += self._separable.check(there, attained[self._row_of])[0]
        return following, attained, conjugate + values.sum(), penalty, noise + MOMENT_ROUNDING * np.abs(values).sum()

    def check(self, multipliers: Array, moments: Array) -> tuple[float, float]:
        penalty, gap = self._separable.check(self._by_term(multipliers), moments[self._row_of])
        other_penalty, other_gap = self._step.check(multipliers, moments)
        return penalty + other_penalty, gap + other_gap

    def normal(self, direction: Array, moments: Array) -> tuple[Array, float]:
        own, reach = self._separable.normal(direction[self._row_of] * self._is_moving, moments[self._row_of])
        other, other_reach = self._step.normal(direction, moments)
        return np.where(self._is_own, self._by_row(own), other), reach + other_reach

    def _by_row(self, values: Array) -> Array:
        return np.bincount(self._row_of, values, len(self._outer.rows))

    def _by_term(self, multipliers: Array) -> Array:
        moving = (multipliers - self._by_row(self._fixed))[self._row_of]
        return np.clip(np.where(self._is_moving, moving, self._fixed), self._terms.lower, self._terms.upper)
