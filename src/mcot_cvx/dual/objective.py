"""The dual function of a program, in multipliers scaled to the units of the cost."""

from collections.abc import Callable
from functools import partial

import numpy as np

from mcot_cvx.dual.gibbs import Sums, Tilt, tilted_magnitudes, tilted_sums
from mcot_cvx.dual.point import Candidate, Point
from mcot_cvx.lowering.answer import relative_gap
from mcot_cvx.lowering.population import Population
from mcot_cvx.lowering.program import Limits
from mcot_cvx.model.data import Array


class Objective:
    """Minus the dual function, over the constraint rows that need a multiplier.

    Each row is divided by its spread, so a multiplier is a cost and a gradient is a relative violation.
    Multipliers count from `anchor` (see `Tilt`), and lie between `lowest` and `highest`.
    """

    def __init__(self, limits: Limits, population: Population | None = None) -> None:
        program = limits.program
        self.limits, self.population = limits, population or program.population
        self.rows = np.flatnonzero(limits.is_live)
        self.scale = limits.scale[self.rows]
        self.matrix = program.scaled_matrix if limits.is_live.all() else program.scaled_matrix[self.rows]
        self.transposed = self.matrix.T
        self.bounds = limits.bounds[self.rows] / self.scale
        self.is_linear = program.is_linear[self.rows]
        # A multiplier lies between its floor and its price, counting from zero.
        self.price = program.prices[self.rows] * self.scale
        self.floor = np.where(self.is_linear & ~program.is_equality[self.rows], 0.0, -self.price)
        # The mean square of each row's feature: the most curvature that it usually has, times epsilon.
        self.mean_square = np.maximum(program.mean_squares[self.rows], 1e-6)
        self.anchor = np.zeros(len(self.rows))
        self.lowest, self.highest = self.floor, self.price
        self._absorbed_coefficients: Array | None = None
        self.passes = 0
        self.check: Callable[[Array, Array], tuple[float, float]] | None = None  # of the convex rows: see `Step`
        self._last_check: tuple[Point, tuple[float, float]] | None = None
        self.known: tuple[Tilt, Sums] | None = None  # from an earlier solve, for the first evaluation to reuse
        # No cost, and no price of a soft row, is much above this.
        self.largest_cost = max(program.summary.largest_cost, self.price.max(initial=0, where=self.price < np.inf))

    def candidate(self, multipliers: Array) -> Candidate:
        multipliers = np.minimum(np.maximum(multipliers, self.lowest), self.highest)
        return Candidate(multipliers, self.bounds, multipliers @ self.bounds if self.is_linear.all() else np.inf)

    def at(self, candidate: Candidate, epsilon: float, with_covariance: bool = False) -> Point:
        tilt = Tilt(self.transposed @ candidate.multipliers, epsilon, self._absorbed_coefficients)
        if self.known is not None and self.known[0].matches(tilt):
            tilt, sums = self.known
        else:
            self.passes += 1
            sums = self.population.sum(tilted_sums, tilt, with_covariance)
        self.known = None
        return Point(candidate, tilt, sums, epsilon * sums.log_partition + candidate.support, self.matrix @ sums.means)

    def reset(self) -> None:
        """Move the anchor back to zero."""
        self.settle(-self.anchor)
        self._absorbed_coefficients = None

    def settle(self, multipliers: Array) -> Candidate:
        """Move the anchor to these multipliers, which then count as zero."""
        self.anchor = self.anchor + multipliers
        self.lowest, self.highest = self.floor - self.anchor, self.price - self.anchor
        self._absorbed_coefficients = self.transposed @ self.anchor
        return self.candidate(np.zeros(len(self.rows)))

    def reach(self, candidate: Candidate) -> float:
        """Roughly the most that the multipliers add to a cell's cost."""
        return float((np.abs(candidate.multipliers) * np.sqrt(self.mean_square)).max(initial=0))

    def sharpness(self, point: Point) -> float:
        """The same in logits."""
        return self.reach(point.candidate) / point.epsilon

    def residual(self, point: Point) -> float:
        """The largest entry of the gradient, less what the bounds on the multipliers hold back."""
        stiffness = self.mean_square / point.epsilon
        held = np.minimum(point.gradient, (point.multipliers - self.lowest) * stiffness)
        return float(np.abs(np.maximum(held, (point.multipliers - self.highest) * stiffness)).max(initial=0))

    def gap(self, point: Point, checked: bool = False) -> float:
        """With `checked`, convex rows are not taken at the word of the step that proposed them."""
        candidate = point.candidate
        gradient, is_soft = point.gradient, self.price < np.inf
        # A soft row's excess is paid for at its price, which stands in for zero as the multiplier's bound.
        paid = np.where(is_soft, np.where(gradient < 0, self.price, self.floor), 0.0)
        beyond_rounding = np.maximum(np.abs(gradient) - 1e-15 * np.abs(candidate.bounds), 0)
        slackness = np.abs(self.anchor - paid + candidate.multipliers) * beyond_rounding
        penalty, conjugacy = candidate.penalty, 0.0
        if self.check is not None and checked:
            slackness, (penalty, conjugacy) = slackness[self.is_linear], self._checked(point)
        elif self.check is not None:
            attained = candidate.multipliers @ candidate.bounds + self.anchor @ (candidate.bounds - self.bounds)
            conjugacy = float(candidate.support + penalty - attained)
        penalty -= float(paid @ gradient)
        primal = point.cost + point.epsilon * point.kl + penalty
        dual = primal - slackness.sum() - abs(conjugacy)
        return relative_gap(self.limits.program, primal, dual, point.epsilon, penalty)

    def _checked(self, point: Point) -> tuple[float, float]:
        if self.check is None:
            return 0.0, 0.0
        if self._last_check is None or self._last_check[0] is not point:
            self._last_check = point, self.check(self.anchor + point.multipliers, point.moments)
        return self._last_check[1]

    def violation(self, point: Point, tol: float) -> float:
        """See `Limits.violation`. |mean| stands in for the mean of |f|, which errs high, while that meets `tol`."""
        means = point.sums.means
        found = self.limits.violation(means, lambda: np.abs(means))
        if found > tol >= self.limits.violation(means):
            found = self.limits.violation(means, partial(self.population.sum, tilted_magnitudes, point.tilt))
        return max(found, float(np.abs(point.gradient[~self.is_linear]).max(initial=0)))

    def error(self, point: Point, tol: float) -> float:
        """The gap or, once that meets `tol`, the larger of it and the violation."""
        gap = self.gap(point)
        error = gap if gap > tol else max(gap, self.violation(point, tol))
        return error if error > tol or self.check is None else max(error, self.gap(point, checked=True))

    def scaled(self, multipliers: Array | None) -> Candidate:
        """The candidate for multipliers in the user's units. None stands for zeros."""
        return self.candidate((0.0 if multipliers is None else multipliers[self.rows] * self.scale) - self.anchor)

    def in_user_units(self, multipliers: Array) -> Array:
        everywhere = np.zeros(len(self.limits.bounds))
        everywhere[self.rows] = (self.anchor + multipliers) / self.scale
        return everywhere

    def gap_at(self, point: Point, epsilon: float) -> float:
        """The gap when the point's plan is judged, and the dual bound taken, at another epsilon."""
        if epsilon == point.epsilon:
            return self.gap(point, checked=True)
        asked = self.at(point.candidate, epsilon)
        dual = float(asked.sums.absorbed_cost - self.anchor @ self.bounds - asked.level)
        if self.check is not None:  # put the checked conjugate in place of the step's
            penalty, conjugacy = self._checked(point)
            attained = float((self.anchor + point.multipliers) @ np.where(self.is_linear, self.bounds, point.moments))
            dual = asked.sums.absorbed_cost - epsilon * asked.sums.log_partition - (attained - penalty + conjugacy)
        penalty = self.penalty(point)
        return relative_gap(self.limits.program, point.cost + epsilon * point.kl + penalty, dual, epsilon, penalty)

    def penalty(self, point: Point) -> float:
        return self._checked(point)[0] + self.limits.soft_penalty(point.sums.means)
