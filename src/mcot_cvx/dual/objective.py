"""The dual function of a program, in multipliers scaled to the units of the cost."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np

from mcot_cvx.dual.point import Candidate, Point
from mcot_cvx.dual.terms import MOMENT_ROUNDING, Conjugate, ConvexPart, ProximalStep, Separable, Terms
from mcot_cvx.lowering.answer import changeable_penalty, relative_gap
from mcot_cvx.lowering.chunk import Chunk
from mcot_cvx.lowering.gibbs import Sums, Tilt
from mcot_cvx.lowering.population import Population
from mcot_cvx.lowering.program import Limits
from mcot_cvx.model.data import Array
from mcot_cvx.spaces.kinds import ask, tilted_magnitudes

Pass = Callable[[Chunk, Tilt], Sums]

_LEAST_MEAN_SQUARE = 1e-6  # stands in for that of a row that no plan can change
_BOUND_ROUNDING = 1e-14  # the most of a bound's own rounding that the gap forgives
HAIR = 1e-12  # of a row's spread: what rounding in float64 can come to
_CENTRING = 4  # times a bound's rounding
_COARSE = 1e-9  # relative rounding of a bound that did not come as a float64
_NEVER_FORGIVEN = 1e-18  # of the multipliers: huge ones cancel in the value, and take its digits with them
_VALUE_AND_GRADIENT: Pass = partial(ask, "local_sums")


class Objective:
    """Minus the dual function. With each row divided by its spread, a gradient is a relative violation.

    Multipliers count from `absorbed` (see `Tilt`), and lie between `lower` and `upper`. Convex rows need either
    `conjugates` or a `proximal` step.
    """

    absorbed: Array
    _absorbed_coefficients: Array | None

    def __init__(
        self,
        limits: Limits,
        population: Population | None = None,
        conjugates: Sequence[Conjugate] | None = None,
        proximal: ProximalStep | None = None,
    ) -> None:
        program = limits.program
        self.limits, self.population = limits, population or program.population
        self.terms = terms = Terms(limits, conjugates)
        self.separable, self.proximal = Separable(terms, conjugates) if conjugates else None, proximal
        self.convex: ConvexPart | None = self.separable or proximal
        self.matrix = terms.scaled.matrix
        self.transposed = self.matrix.T
        # The mean square of each row's feature: the most curvature that it usually has, times epsilon.
        self.mean_square = np.maximum(program.mean_squares[terms.rows], _LEAST_MEAN_SQUARE)
        self.bound_rounding = terms.scaled.rounding
        self.is_coarse = terms.is_linear & (self.bound_rounding > _COARSE * np.abs(terms.bounds))
        # Centring puts zero at the edge of a feature's range, so a bound that near it is meant to be on the edge.
        is_zero = terms.is_linear & (np.abs(terms.bounds) <= np.minimum(_CENTRING * self.bound_rounding, HAIR))
        self.bounds = np.where(is_zero, 0.0, terms.bounds)  # `farkas` may move them by a hair too
        self.size = len(terms.rows)
        self.passes = self.products = 0  # a product is a pass over a kept plan, with no exponential
        self.known: tuple[Tilt, Sums] | None = None  # from an earlier solve, for the first evaluation to reuse
        self._last_check: tuple[Point, tuple[float, float]] | None = None
        self._magnitudes = lru_cache(1)(partial(self.population.sum, tilted_magnitudes))
        self.release()

    def candidate(self, multipliers: Array) -> Candidate:
        """The nearest multipliers in the box."""
        multipliers = np.minimum(np.maximum(multipliers, self.lower), self.upper)
        if self.separable is None:
            return Candidate(multipliers, self.bounds, np.inf if self.proximal else multipliers @ self.bounds)
        values, slopes = self.separable.evaluate(self.absorbed + multipliers)
        with np.errstate(over="ignore", invalid="ignore"):
            conjugate, noise = multipliers @ self.bounds + values.sum(), MOMENT_ROUNDING * np.abs(values).sum()
        return Candidate(multipliers, self.bounds + slopes, conjugate, noise=noise)

    def between(self, first: Candidate, second: Candidate, share: float) -> Candidate:
        multipliers = first.multipliers + share * (second.multipliers - first.multipliers)
        if self.proximal is None:
            return self.candidate(multipliers)
        bound = (1 - share) * first.conjugate + share * second.conjugate
        return replace(second, multipliers=multipliers, conjugate=bound)

    def at(self, candidate: Candidate, epsilon: float, evaluate: Pass | None = None) -> Point:
        """One pass over the cells. `evaluate` may gather more than the value and the gradient on its way."""
        tilt = Tilt(self.transposed @ candidate.multipliers, epsilon, self._absorbed_coefficients)
        if self.known is not None and self.known[0].matches(tilt):
            tilt, sums = self.known
        else:
            self.passes += 1
            sums = self.population.sum(evaluate or _VALUE_AND_GRADIENT, tilt).whole()
        self.known = None
        value, moments = epsilon * sums.log_partition + candidate.conjugate, self.matrix @ sums.means
        residuals = self.residuals(candidate.multipliers, candidate.slopes - moments, epsilon)
        return Point(candidate, tilt, sums, value, moments, float(residuals.max(initial=0)))

    def residuals(self, multipliers: Array, gradient: Array, epsilon: float) -> Array:
        """The size of each entry of the gradient, less what the box on the multipliers holds back."""
        curvature = self.mean_square / epsilon
        held = np.minimum(gradient, (multipliers - self.lower) * curvature)
        return np.abs(np.maximum(held, (multipliers - self.upper) * curvature))

    def slope(self, point: Point, proposal: Candidate, further: Point | None = None) -> float:
        """The rate of change on the way from `point` to `proposal`, there or `further` on; or a bound on it."""
        move, where = proposal.multipliers - point.multipliers, further or point
        if self.proximal is None:
            return float(move @ where.gradient)
        return float(proposal.conjugate - point.candidate.conjugate - move @ where.moments)

    def absorb(self, candidate: Candidate) -> Candidate:
        """Fold these multipliers into the cost. They then count as zero."""
        self.absorbed = self.absorbed + candidate.multipliers
        self.lower, self.upper = self.terms.lower - self.absorbed, self.terms.upper - self.absorbed
        self._absorbed_coefficients = self.transposed @ self.absorbed
        if self.proximal is None:
            return self.candidate(np.zeros(self.size))
        conjugate = candidate.conjugate - candidate.multipliers @ self.bounds
        return replace(candidate, multipliers=np.zeros(self.size), conjugate=conjugate)

    def release(self) -> None:
        """Count the multipliers from zero again."""
        self.absorbed = np.zeros(self.size)
        self.lower, self.upper = self.terms.lower, self.terms.upper
        self._absorbed_coefficients = None

    def largest_score(self, multipliers: Array) -> float:
        """Roughly the most that the multipliers add to a cell's cost."""
        return float((np.abs(multipliers) * np.sqrt(self.mean_square)).max(initial=0))

    def largest_logit(self, point: Point) -> float:
        return self.largest_score(point.multipliers) / point.epsilon

    def scaled(self, multipliers: Array | None) -> Candidate:
        """The candidate for multipliers in the user's units. None stands for a cold start."""
        terms = self.terms
        scaled = np.zeros(self.size) if multipliers is None else multipliers[terms.rows] * terms.scale
        if self.separable is not None:
            scaled = np.where(terms.is_linear, scaled, self.separable.shared_out(multipliers))
        return self.candidate(scaled - self.absorbed)

    def in_user_units(self, multipliers: Array) -> Array:
        return self.terms.by_row(self.absorbed + multipliers)

    def gap(self, point: Point, checked: bool = False) -> float:
        """With `checked`, convex rows are not taken at the word of the proximal step that proposed them."""
        candidate, terms, gradient = point.candidate, self.terms, point.gradient
        # A soft row's excess is paid for at its price, which stands in for zero as the multiplier's bound.
        paid = np.where(terms.is_soft, np.where(gradient < 0, terms.upper, terms.lower), 0.0)
        rounding = MOMENT_ROUNDING * point.sizes + np.minimum(self.bound_rounding, _BOUND_ROUNDING * point.sizes)
        beyond_rounding = np.maximum(np.abs(gradient) - rounding, 0)
        slackness = np.abs(self.absorbed - paid + candidate.multipliers) * beyond_rounding
        penalty, conjugacy = candidate.penalty, 0.0
        if self.proximal is not None and not checked:
            attained = candidate.multipliers @ candidate.slopes + self.absorbed @ (candidate.slopes - self.bounds)
            conjugacy = float(candidate.conjugate + penalty - attained)
        elif self.convex is not None:
            slackness, (penalty, conjugacy) = slackness[terms.is_linear], self._checked(point)
        penalty -= float(paid @ gradient)
        return self._relative(max(slackness.sum() + abs(conjugacy), self._lost(point)), point, point.epsilon, penalty)

    def gap_at(self, point: Point, epsilon: float) -> float:
        """The gap when the point's plan is judged, and the dual bound taken, at another epsilon."""
        if epsilon == point.epsilon:
            return self.gap(point, checked=True)
        asked = self.at(point.candidate, epsilon)
        dual = float(asked.sums.absorbed_cost - self.absorbed @ self.bounds - asked.value)
        if self.proximal is not None:  # put the checked conjugate in place of the step's
            penalty, conjugacy = self._checked(point)
            attained = (self.absorbed + point.multipliers) @ np.where(self.terms.is_linear, self.bounds, point.moments)
            dual = asked.sums.absorbed_cost - epsilon * asked.sums.log_partition - (attained - penalty + conjugacy)
        penalty = self.penalty(point)
        gap = abs(point.cost + epsilon * point.kl + penalty - dual)
        return self._relative(max(gap, self._lost(point)), point, epsilon, penalty)

    def violation(self, point: Point, tol: float) -> float:
        """See `Limits.violation`. |mean| stands in for the mean of |f|, which errs high, while that meets `tol`."""
        means = point.sums.means
        found = self.limits.violation(means, lambda: np.abs(means))
        if found > tol >= self.limits.violation(means):
            found = self.limits.violation(means, partial(self._magnitudes, point.tilt))
        if self.convex is None:
            return found
        residuals = self.residuals(point.multipliers, point.gradient, point.epsilon)
        return max(found, float(residuals[~self.terms.is_linear].max(initial=0)))

    def error(self, point: Point, tol: float) -> float:
        """The gap or, once that meets `tol`, the larger of it and the violation."""
        # A proximal step's own figures are only a cheap sign of when the check is due.
        gap = self.gap(point, checked=self.proximal is not None and point.residual <= tol)
        error = gap if gap > tol else max(gap, self.violation(point, tol), self._unheeded(point))
        return error if error > tol or self.proximal is None else max(error, self.gap(point, checked=True))

    def _unheeded(self, point: Point) -> float:
        """The largest miss of a coarse bound that has no multiplier yet, which the gap does not see.

        Its rounding is for where no plan meets the bound as given. It is no reason to stop short of one that does.
        """
        if not self.is_coarse.any():
            return 0.0
        is_idle = self.is_coarse & (self.absorbed + point.multipliers == 0)
        return float(self.residuals(point.multipliers, point.gradient, point.epsilon)[is_idle].max(initial=0))

    def penalty(self, point: Point) -> float:
        return self._checked(point)[0] + self.limits.soft_penalty(point.sums.means)

    def is_blurred(self, point: Point, tol: float) -> bool:
        """Whether the multipliers are so large that the gap cannot meet `tol`."""
        return self._relative(self._lost(point), point, point.epsilon, self.penalty(point)) > tol

    def _relative(self, gap: float, point: Point, epsilon: float, penalty: float) -> float:
        penalty = penalty and changeable_penalty(self.limits, self.in_user_units(point.multipliers), penalty)
        primal = point.cost + epsilon * point.kl + penalty
        return relative_gap(self.limits.program, primal, primal - gap, epsilon, penalty)

    def _lost(self, point: Point) -> float:
        """What the gap cannot go below."""
        is_hard = self.terms.is_linear & ~self.terms.is_soft
        return _NEVER_FORGIVEN * float(np.abs(self.absorbed + point.multipliers) @ (point.sizes * is_hard))

    def _checked(self, point: Point) -> tuple[float, float]:
        if self.convex is None:
            return 0.0, 0.0
        if self._last_check is None or self._last_check[0] is not point:
            self._last_check = point, self.convex.check(self.absorbed + point.multipliers, point.moments)
        return self._last_check[1]
