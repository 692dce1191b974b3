"""The function that the dual methods minimise, and how far a point is from its minimum.

With multipliers `u` on the constraint rows `A`, and the features `f`, minus the dual function is

    φ(u) = ε Σ_i w_i log Σ_j q_ij exp(-(c_ij + u · A f_ij) / ε) + h*(u),        lower <= u <= upper.

`h*` is the conjugate of the constraints, which is `u · bounds` for linear ones: see `terms`. The gradient is
`∇h*(u) - A E[f]`, the bounds less the moments of the Gibbs plan. Each row is divided by its spread, so a multiplier is
a cost and a gradient is a relative violation.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial

import numpy as np

from mcot_cvx.dual.terms import MOMENT_ROUNDING, Conjugate, ConvexPart, ProximalStep, Separable, Terms
from mcot_cvx.lowering.answer import changeable_penalty, relative_gap
from mcot_cvx.lowering.chunk import Chunk
from mcot_cvx.lowering.gibbs import Sums, Tilt
from mcot_cvx.lowering.population import Population
from mcot_cvx.lowering.program import Limits
from mcot_cvx.model.data import Array
from mcot_cvx.spaces.kinds import gibbs_of, tilted_magnitudes

Pass = Callable[[Chunk, Tilt], Sums]

SIGNIFICANT = 1e3  # times its rounding: a number that has digits to speak of
ROW_ROUNDING = 1e-12  # of a row's spread: the most that rounding in float64 comes to

_CANCELLATION = 1e3  # a moment is seldom smaller than its terms by more than this
_VALUE_ROUNDING = 1e-14  # of the numbers that make up the value
_LEAST_MEAN_SQUARE = 1e-6  # stands in for that of a row that no plan can change
_BOUND_ROUNDING = 1e-14  # the most of a bound's own rounding that the gap forgives
_CENTRING = 4  # times a bound's rounding
_COARSE = 1e-9  # relative rounding of a bound that did not come as a float64
_NEVER_FORGIVEN = 1e-18  # of the multipliers: huge ones cancel in the value, and take its digits with them


@dataclass(frozen=True, eq=False)
class Candidate:
    """Multipliers, with what the constraints add to the dual function there."""

    multipliers: Array
    slopes: Array  # of the conjugate: the bounds of linear rows, and the moments that attain it for the others
    conjugate: float  # or an upper bound on it; inf when unknown
    penalty: float = 0.0  # the penalties' value at `slopes`, from a proximal step
    noise: float = 0.0  # in those two


@dataclass(frozen=True, eq=False)
class Point:
    """A candidate, evaluated."""

    candidate: Candidate
    multipliers: Array
    epsilon: float
    tilt: Tilt
    sums: Sums
    value: float
    moments: Array
    gradient: Array
    residuals: Array  # the size of each entry of the gradient, less what the box on the multipliers holds back
    residual: float  # the largest of them

    @cached_property
    def sizes(self) -> Array:
        """Of the numbers summed in each moment: about 1, unless a huge value that the plan avoids set its scale."""
        sizes = np.maximum(np.abs(self.moments), np.abs(self.candidate.slopes))
        return np.minimum(1 + sizes, _CANCELLATION * sizes)

    @cached_property
    def rounding(self) -> float:
        """How much of a change in `value` could be noise."""
        sizes = abs(self.value) + np.abs(self.multipliers) @ (1 + np.abs(self.candidate.slopes)) + self.epsilon
        return _VALUE_ROUNDING * float(sizes) + 2 * self.candidate.noise

    @property
    def kl(self) -> float:
        spent = (self.sums.cost + self.tilt.coefficients @ self.sums.means) / self.epsilon
        return max(0.0, float(-spent - self.sums.log_partition))

    @property
    def cost(self) -> float:
        """The transport cost above the least that the rows could have on their own."""
        if self.tilt.absorbed is None:
            return float(self.sums.cost)
        return float(self.sums.cost + (self.sums.absorbed_cost - self.tilt.absorbed @ self.sums.means))


class Objective:
    """`φ` for one program. Convex rows need either `conjugates` or a `proximal` step.

    Multipliers count from `absorbed` (see `Tilt`), and lie between `lower` and `upper`.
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
        self.limits = limits
        self.use(population or program.population)
        self.terms = terms = Terms(limits, conjugates)
        self.size = len(terms.rows)
        self.separable = Separable(terms, conjugates) if conjugates else None
        self.proximal = proximal
        self.convex: ConvexPart | None = self.separable or proximal
        self.matrix = terms.scaled.matrix
        self.transposed = self.matrix.T
        # The mean square of each row's feature: the most curvature that it usually has, times epsilon.
        self.mean_square = np.maximum(program.mean_squares[terms.rows], _LEAST_MEAN_SQUARE)
        self._root_mean_square = np.sqrt(self.mean_square)
        self._is_hard = terms.is_linear & ~terms.is_soft
        self._has_soft = bool(terms.is_soft.any())

        self.bound_rounding = terms.scaled.rounding
        self.is_coarse = terms.is_linear & (self.bound_rounding > _COARSE * np.abs(terms.bounds))
        self.has_coarse = bool(self.is_coarse.any())
        # Centring puts zero at the edge of a feature's range, so a bound that near it is meant to be on the edge.
        is_zero = terms.is_linear & (np.abs(terms.bounds) <= np.minimum(_CENTRING * self.bound_rounding, ROW_ROUNDING))
        self.bounds = np.where(is_zero, 0.0, terms.bounds)  # `farkas` may move them within the tolerance too

        self.passes = 0
        self.products = 0  # passes over a kept plan, with no exponential
        self.known: tuple[Tilt, Sums] | None = None  # from an earlier solve, for the first evaluation to reuse
        self._last_check: tuple[Point, tuple[float, float]] | None = None
        self.release()

    def use(self, population: Population) -> None:
        """Make the passes over these chunks."""
        self.population = population
        self._magnitudes = lru_cache(1)(partial(population.sum, tilted_magnitudes))

    # Multipliers

    def candidate(self, multipliers: Array) -> Candidate:
        """The nearest multipliers in the box."""
        multipliers = np.minimum(np.maximum(multipliers, self.lower), self.upper)
        if self.separable is None:
            return Candidate(multipliers, self.bounds, np.inf if self.proximal else multipliers @ self.bounds)
        values, slopes = self.separable.evaluate(self.absorbed + multipliers)
        with np.errstate(over="ignore", invalid="ignore"):
            conjugate = multipliers @ self.bounds + values.sum()
            noise = MOMENT_ROUNDING * np.abs(values).sum()
        return Candidate(multipliers, self.bounds + slopes, conjugate, noise=noise)

    def between(self, first: Candidate, second: Candidate, share: float) -> Candidate:
        multipliers = first.multipliers + share * (second.multipliers - first.multipliers)
        if self.proximal is None:
            return self.candidate(multipliers)
        bound = (1 - share) * first.conjugate + share * second.conjugate  # by convexity
        return replace(second, multipliers=multipliers, conjugate=bound)

    def scaled(self, multipliers: Array | None) -> Candidate:
        """The candidate for multipliers in the user's units. None stands for a cold start."""
        terms = self.terms
        scaled = np.zeros(self.size) if multipliers is None else multipliers[terms.rows] * terms.scale
        if self.separable is not None:
            scaled = np.where(terms.is_linear, scaled, self.separable.shared_out(multipliers))
        return self.candidate(scaled - self.absorbed)

    def in_user_units(self, multipliers: Array) -> Array:
        return self.terms.by_row(self.absorbed + multipliers)

    def absorb(self, candidate: Candidate) -> Candidate:
        """Fold these multipliers into the cost. They then count as zero."""
        self.absorbed = self.absorbed + candidate.multipliers
        self.lower = self.terms.lower - self.absorbed
        self.upper = self.terms.upper - self.absorbed
        self._absorbed_coefficients = self.transposed @ self.absorbed
        if self.proximal is None:
            return self.candidate(np.zeros(self.size))
        conjugate = candidate.conjugate - candidate.multipliers @ self.bounds
        return replace(candidate, multipliers=np.zeros(self.size), conjugate=conjugate)

    def release(self) -> None:
        """Count the multipliers from zero again."""
        self.absorbed = np.zeros(self.size)
        self.lower = self.terms.lower
        self.upper = self.terms.upper
        self._absorbed_coefficients = None

    def largest_score(self, multipliers: Array) -> float:
        """Roughly the most that the multipliers add to a cell's cost."""
        return float((np.abs(multipliers) * self._root_mean_square).max(initial=0))

    def largest_logit(self, point: Point) -> float:
        return self.largest_score(point.multipliers) / point.epsilon

    # The value and the gradient

    def at(self, candidate: Candidate, epsilon: float, evaluate: Pass | None = None) -> Point:
        """One pass over the cells. `evaluate` may gather more than the value and the gradient on its way."""
        multipliers = candidate.multipliers
        tilt = Tilt(self.transposed @ multipliers, epsilon, self._absorbed_coefficients)
        if self.known is not None and self.known[0].matches(tilt):
            tilt, sums = self.known
        else:
            self.passes += 1
            sums = self.population.sum(evaluate or _local_sums, tilt).whole()
        self.known = None
        value = epsilon * sums.log_partition + candidate.conjugate
        moments = self.matrix @ sums.means
        gradient = candidate.slopes - moments
        curvature = self.mean_square / epsilon
        projected = np.minimum(gradient, (multipliers - self.lower) * curvature)
        residuals = np.abs(np.maximum(projected, (multipliers - self.upper) * curvature))
        residual = float(residuals.max(initial=0))
        return Point(candidate, multipliers, epsilon, tilt, sums, value, moments, gradient, residuals, residual)

    def slope(self, point: Point, proposal: Candidate, further: Point | None = None) -> float:
        """The rate of change on the way from `point` to `proposal`, there or `further` on; or a bound on it."""
        move = proposal.multipliers - point.multipliers
        where = further or point
        if self.proximal is None:
            return float(move @ where.gradient)
        return float(proposal.conjugate - point.candidate.conjugate - move @ where.moments)

    # The distance from the optimum

    def error(self, point: Point, gap: float, tol: float) -> float:
        """The point's `gap` or, once that meets `tol`, the larger of it and the violation."""
        # A proximal step's own figures are only a cheap sign of when the check is due.
        if self.proximal is not None and point.residual <= tol:
            gap = self.gap(point, checked=True)
        if gap > tol:
            return gap
        error = max(gap, self.violation(point, tol), self._idle_miss(point))
        if error > tol or self.proximal is None:
            return error
        return max(error, self.gap(point, checked=True))

    def gap(self, point: Point, checked: bool = False) -> float:
        """The relative duality gap. For linear rows it is `Σ |u_r| |gradient_r|`, by complementary slackness.

        With `checked`, convex rows are not taken at the word of the proximal step that proposed them.
        """
        candidate = point.candidate
        terms = self.terms
        origin = self.absorbed
        soft_penalty = 0.0
        if self._has_soft:
            # A soft row's excess is paid for at its price, which stands in for zero as the multiplier's bound.
            prices = np.where(terms.is_soft, np.where(point.gradient < 0, terms.upper, terms.lower), 0.0)
            origin = origin - prices
            soft_penalty = -float(prices @ point.gradient)
        rounding = MOMENT_ROUNDING * point.sizes + np.minimum(self.bound_rounding, _BOUND_ROUNDING * point.sizes)
        slackness = np.abs(origin + point.multipliers) * np.maximum(np.abs(point.gradient) - rounding, 0)
        penalty = candidate.penalty
        fenchel_gap = 0.0
        if self.proximal is not None and not checked:
            attained = point.multipliers @ candidate.slopes + self.absorbed @ (candidate.slopes - self.bounds)
            fenchel_gap = float(candidate.conjugate + penalty - attained)
        elif self.convex is not None:
            slackness = slackness[terms.is_linear]
            penalty, fenchel_gap = self._checked(point)
        gap = max(slackness.sum() + abs(fenchel_gap), self._least_gap(point))
        return self._relative(gap, point, point.epsilon, penalty + soft_penalty)

    def gap_at(self, point: Point, epsilon: float) -> float:
        """The gap when the point's plan is judged, and the dual bound taken, at another epsilon."""
        if epsilon == point.epsilon:
            return self.gap(point, checked=True)
        asked = self.at(point.candidate, epsilon)
        dual = float(asked.sums.absorbed_cost - self.absorbed @ self.bounds - asked.value)
        if self.proximal is not None:  # put the checked conjugate in place of the step's
            penalty, fenchel_gap = self._checked(point)
            attained = (self.absorbed + point.multipliers) @ np.where(self.terms.is_linear, self.bounds, point.moments)
            dual = asked.sums.absorbed_cost - epsilon * asked.sums.log_partition - (attained - penalty + fenchel_gap)
        penalty = self.penalty(point)
        gap = abs(point.cost + epsilon * point.kl + penalty - dual)
        return self._relative(max(gap, self._least_gap(point)), point, epsilon, penalty)

    def violation(self, point: Point, tol: float) -> float:
        """See `Limits.violation`. |mean| stands in for the mean of |f|, which errs high, while that meets `tol`."""
        means = point.sums.means
        found = self.limits.violation(means, lambda: np.abs(means))
        if found > tol >= self.limits.violation(means):
            found = self.limits.violation(means, partial(self._magnitudes, point.tilt))
        if self.convex is None:
            return found
        return max(found, float(point.residuals[~self.terms.is_linear].max(initial=0)))

    def penalty(self, point: Point) -> float:
        return self._checked(point)[0] + self.limits.soft_penalty(point.sums.means)

    def has_lost_digits(self, point: Point, tol: float) -> bool:
        """Whether the multipliers are so large that the gap cannot meet `tol`."""
        return self._relative(self._least_gap(point), point, point.epsilon, self.penalty(point)) > tol

    def _idle_miss(self, point: Point) -> float:
        """The largest miss of a coarse bound that has no multiplier yet, which the gap does not see.

        Its rounding is for where no plan meets the bound as given. It is no reason to stop short of one that does.
        """
        if not self.has_coarse:
            return 0.0
        is_idle = self.is_coarse & (self.absorbed + point.multipliers == 0)
        return float(point.residuals[is_idle].max(initial=0))

    def _relative(self, gap: float, point: Point, epsilon: float, penalty: float) -> float:
        if penalty:
            penalty = changeable_penalty(self.limits, self.in_user_units(point.multipliers), penalty)
        primal = point.cost + epsilon * point.kl + penalty
        return relative_gap(self.limits.program, primal, primal - gap, epsilon, penalty)

    def _least_gap(self, point: Point) -> float:
        return _NEVER_FORGIVEN * float(np.abs(self.absorbed + point.multipliers) @ (point.sizes * self._is_hard))

    def _checked(self, point: Point) -> tuple[float, float]:
        """See `ConvexPart.check`."""
        if self.convex is None:
            return 0.0, 0.0
        if self._last_check is None or self._last_check[0] is not point:
            self._last_check = (point, self.convex.check(self.absorbed + point.multipliers, point.moments))
        return self._last_check[1]


def _local_sums(chunk: Chunk, tilt: Tilt) -> Sums:
    return gibbs_of(chunk, tilt).local_sums()
