"""The function that the dual methods minimise, and how far a point is from its minimum.

With multipliers `u` on the constraint rows `A`, and the features `f`, minus the dual function is

    φ(u) = ε Σ_i w_i log Σ_j q_ij exp(-(c_ij + u · A f_ij) / ε) + h*(u),        lower <= u <= upper.

`h*` is the conjugate of the constraints, which is `u · bounds` for linear ones: see `terms`. The gradient is
`∇h*(u) - A E[f]`, the bounds less the moments of the Gibbs plan. Each row is divided by its spread, so a multiplier is
a cost and a gradient is a relative violation.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mcot_cvx.dual.kernels import add_transposed, measure_rows, slackness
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

_VALUE_ROUNDING = 1e-14  # of the numbers that make up the value
_NEVER_FORGIVEN = 1e-18  # of the multipliers: huge ones cancel in the value, and take its digits with them


@dataclass(slots=True, eq=False)
class Candidate:
    """Multipliers, with what the constraints add to the dual function there."""

    multipliers: Array
    slopes: Array  # of the conjugate: the bounds of linear rows, and the moments that attain it for the others
    conjugate: float  # or an upper bound on it; inf when unknown
    penalty: float = 0.0  # the penalties' value at `slopes`, from a proximal step
    noise: float = 0.0  # in those two


@dataclass(slots=True, eq=False)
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
    sizes: (
        Array  # of the numbers summed in each moment: about 1, unless a huge value that the plan avoids set its scale
    )
    residual: float  # the largest of the residuals
    largest_score: float  # see `Objective.largest_score`
    rounding: float  # how much of a change in `value` could be noise

    @property
    def kl(self) -> float:
        spent = (self.sums.cost + float(self.tilt.coefficients.dot(self.sums.means))) / self.epsilon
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
        self.population = population or program.population
        self.terms = terms = limits.derived(Terms) if conjugates is None else Terms(limits, conjugates)
        self.matrix = terms.matrix
        self.size, self._features = terms.matrix.shape
        self.separable = Separable(terms, conjugates) if conjugates else None
        self.proximal = proximal
        self.convex: ConvexPart | None = self.separable or proximal
        self.mean_square = terms.mean_square
        self.bound_rounding = terms.rounding
        self.is_coarse = terms.is_coarse
        self.has_coarse = bool(np.count_nonzero(terms.is_coarse))
        self.bounds = terms.meant_bounds  # `farkas` may move them within the tolerance

        self.passes = 0
        self.products = 0  # passes over a kept plan, with no exponential
        self.known: tuple[Tilt, Sums] | None = None  # from an earlier solve, for the first evaluation to reuse
        self._last_check: tuple[Point, tuple[float, float]] | None = None
        self._last_violation: tuple[Point, float, float] | None = None  # with the tolerance that it was for
        self.release()

    # Multipliers

    def candidate(self, multipliers: Array) -> Candidate:
        """The nearest multipliers in the box."""
        if self.terms.has_box:
            multipliers = np.minimum(np.maximum(multipliers, self.lower), self.upper)
        if self.separable is None:
            return Candidate(multipliers, self.bounds, np.inf if self.proximal else float(multipliers.dot(self.bounds)))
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

    def coefficients(self, multipliers: Array) -> Array:
        """Of the features."""
        result = np.zeros(self._features)
        add_transposed(*self.terms.arrays, multipliers, result)
        return result

    def absorb(self, candidate: Candidate) -> Candidate:
        """Fold these multipliers into the cost. They then count as zero."""
        self.absorbed = self.absorbed + candidate.multipliers
        self.lower = self.terms.lower - self.absorbed
        self.upper = self.terms.upper - self.absorbed
        self._absorbed_coefficients = self.coefficients(self.absorbed)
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
        return float(np.maximum.reduce(np.abs(multipliers) * self.terms.root_mean_square, initial=0.0))

    def largest_logit(self, point: Point) -> float:
        return point.largest_score / point.epsilon

    # The value and the gradient

    def at(self, candidate: Candidate, epsilon: float, evaluate: Pass | None = None) -> Point:
        """One pass over the cells. `evaluate` may gather more than the value and the gradient on its way."""
        multipliers = candidate.multipliers
        tilt = Tilt(self.coefficients(multipliers), epsilon, self._absorbed_coefficients)
        if self.known is not None and self.known[0].matches(tilt):
            tilt, sums = self.known
        else:
            self.passes += 1
            sums = self.population.sum(evaluate or _local_sums, tilt).whole()
        self.known = None
        value = epsilon * float(sums.log_partition) + candidate.conjugate
        lines = np.empty((4, self.size))
        box = (self.lower, self.upper, self.mean_square)
        residual, score, terms = measure_rows(
            *self.terms.arrays, sums.means, multipliers, candidate.slopes, *box, float(epsilon), lines
        )
        rounding = _VALUE_ROUNDING * (abs(value) + terms + epsilon) + 2 * candidate.noise
        by_row = (lines[0], lines[1], lines[2], lines[3])
        return Point(candidate, multipliers, epsilon, tilt, sums, value, *by_row, residual, score, rounding)

    def slope(self, point: Point, proposal: Candidate, further: Point | None = None) -> float:
        """The rate of change on the way from `point` to `proposal`, there or `further` on; or a bound on it."""
        move = proposal.multipliers - point.multipliers
        where = further or point
        if self.proximal is None:
            return float(move.dot(where.gradient))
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
        linear, others, soft_penalty, least_gap = self._slackness(point)
        penalty = candidate.penalty
        fenchel_gap = 0.0
        if self.proximal is not None and not checked:
            attained = point.multipliers @ candidate.slopes + self.absorbed @ (candidate.slopes - self.bounds)
            fenchel_gap = float(candidate.conjugate + penalty - attained)
        elif self.convex is not None:
            others = 0.0
            penalty, fenchel_gap = self._checked(point)
        gap = max(linear + others + abs(fenchel_gap), least_gap)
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
        last = self._last_violation
        if last is not None and last[0] is point and last[1] == tol:
            return last[2]
        means = point.sums.means
        found = self.limits.violation(means, lambda: np.abs(means))
        if found > tol >= self.limits.violation(means):
            found = self.limits.violation(means, partial(self.population.sum, tilted_magnitudes, point.tilt))
        if self.convex is not None:
            found = max(found, float(point.residuals[~self.terms.is_linear].max(initial=0)))
        self._last_violation = (point, tol, found)
        return found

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
        return self._slackness(point)[3]

    def _slackness(self, point: Point) -> tuple[float, float, float, float]:
        """See `slackness`. The last is the least that the gap can be known to."""
        terms = self.terms
        rows = (terms.rounding, terms.lower, terms.upper, terms.is_linear)
        linear, others, soft, hard = slackness(self.absorbed, point.multipliers, point.gradient, point.sizes, *rows)
        return linear, others, soft, _NEVER_FORGIVEN * hard

    def _checked(self, point: Point) -> tuple[float, float]:
        """See `ConvexPart.check`."""
        if self.convex is None:
            return 0.0, 0.0
        if self._last_check is None or self._last_check[0] is not point:
            self._last_check = (point, self.convex.check(self.absorbed + point.multipliers, point.moments))
        return self._last_check[1]


def _local_sums(chunk: Chunk, tilt: Tilt) -> Sums:
    return gibbs_of(chunk, tilt).local_sums()
