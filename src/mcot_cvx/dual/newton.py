"""Damped Newton steps on the dual, with the covariance of the features as the Hessian."""

from dataclasses import replace
from typing import Protocol

import numpy as np

from mcot_cvx.dual.curvature import Curvature, RowCovariance
from mcot_cvx.dual.point import Candidate, Point
from mcot_cvx.dual.quadratic import box_minimum
from mcot_cvx.dual.run import Run, Stopped
from mcot_cvx.model.data import Array

# These were tuned for fewest passes over fleets, pinned marginals, Gaussians and random features. Halving or
# doubling any of them changes the count by a few per cent.
_FIRST_CAUTION = 0.01  # damping per unit of residual; a step moves a logit by at most about its inverse
_LEAST_CAUTION_AFTER_A_JUMP = 0.003
_KEEP_COVARIANCE_BELOW = 0.01  # residual; on a large problem it is then kept while each step gains a digit
_SETTLED = 0.05  # mean square change in the logits
_HELD_BACK = 1e-4  # of the gradient, by the damping
_SMALL = 20_000  # cells


class Step(Protocol):
    """The step for convex sets and penalties. It works on the live rows, each divided by its scale.

    It minimises `support(u) - moments · (u - multipliers) + (u - multipliers)' hessian (u - multipliers) / 2`
    over `u`, where `support` is all the constraints' contribution to the dual function. It returns the fields
    of a `Candidate`, and raises `Infeasible` if the sets are empty.
    """

    steepness: float  # about the most that a penalty adds to a multiplier

    def __call__(
        self, multipliers: Array, moments: Array, hessian: Array, epsilon: float, anchor: Array
    ) -> tuple[Array, Array, float, float, float]:
        """Multipliers count from `anchor`, and the support from `anchor · bounds`."""

    def check(self, multipliers: Array, moments: Array) -> tuple[float, float]:
        """The penalties at these very moments, and the convex rows' share of the duality gap, both found afresh."""

    def normal(self, direction: Array, moments: Array) -> tuple[Array, float]:
        """`direction`, bent until the sets are bounded along it, and the most that their rows can add to it."""


class Newton:
    """Newton's method with Levenberg damping in proportion to the residual.

    The damping copes with a singular Hessian and bounds how far a logit moves in one step. It fades at the
    optimum, where convergence is quadratic.
    """

    _covariance: RowCovariance  # at the last point that had one
    _damping: Array  # of the last proposal

    def __init__(self, run: Run, step: Step | None = None) -> None:
        self.run, self.objective, self._step = run, run.objective, step
        self._caution = _FIRST_CAUTION
        if step is not None:
            run.normal, run.objective.check = step.normal, step.check
            run.objective.largest_cost = max(run.objective.largest_cost, step.steepness)

    def start(self, candidate: Candidate, epsilon: float) -> Point:
        return self._adopt(self.objective.at(candidate, epsilon, with_covariance=True))

    def descend(self, point: Point, tol: float | None, sharpest: float = np.inf) -> Point:
        """Iterate to the tolerance or, with none, until a step would hardly change the kernel.

        Returns early once the multipliers pass `sharpest`.
        """
        objective, stalls, least_residual = self.objective, 0, np.inf
        is_large = objective.limits.program.summary.cells > _SMALL
        may_stop, is_gaining = is_large, True
        while objective.sharpness(point) <= sharpest:
            if tol is not None:
                # On a small problem one more step costs little, and turns "just within" into "far within".
                error = objective.error(point, tol)
                if error <= tol and (may_stop or error <= 0.1 * tol or self.run.is_spent()):
                    break
                may_stop = may_stop or error <= tol
            residual = objective.residual(point)
            proposal = self._propose(point, point.moments, residual)
            if tol is None and self._is_small(point, proposal, residual):
                break
            self.run.begin_iteration(point, residual)
            keeps_covariance = is_large and is_gaining and residual < _KEEP_COVARIANCE_BELOW
            following, length = self._search(point, proposal, not keeps_covariance)
            new_residual = objective.residual(following)
            is_gaining = new_residual < 0.1 * residual
            if following.sums.covariance is None and (new_residual > 0.5 * residual or length < 1):
                following = objective.at(following.candidate, point.epsilon, with_covariance=True)
            self._caution = min(
                max(self._caution * _change_of_caution(point, proposal, following, length), 1e-40), 1e12
            )
            if self._step is not None:  # a conic step's noise makes the residual rise and fall, so only a record counts
                residual = least_residual = min(least_residual, residual)
            is_stalled = point.level - following.level <= point.rounding and new_residual > 0.9 * residual
            stalls = stalls + 1 if is_stalled else 0
            point = self._adopt(following)
            if stalls >= 25:
                if tol is None:
                    break
                raise Stopped("rounding errors stopped its progress", point)
        return point

    def predict(self, point: Point, epsilon: float) -> Candidate:
        """Follow the tangent of the path of optima to a smaller epsilon. The path ends in a straight line."""
        nudge = 1e-3
        nearby = self.objective.at(point.candidate, point.epsilon * (1 - nudge))
        drift = (nearby.moments - point.moments) * ((1 - epsilon / point.epsilon) / nudge)
        self._caution = max(self._caution, _LEAST_CAUTION_AFTER_A_JUMP)
        return self._propose(point, point.moments + drift, self.objective.residual(point))

    def _adopt(self, point: Point) -> Point:
        if point.sums.covariance is not None:
            self.run.covariance = point.sums.covariance
            self._covariance = RowCovariance(self.objective.matrix, point.sums.covariance)
        return point

    def _propose(self, point: Point, moments: Array, residual: float) -> Candidate:
        objective, multipliers = self.objective, point.multipliers
        residual = min(max(residual, 1e-16), 1.0) if np.isfinite(point.level) else max(min(residual, 1.0), 0.1)
        rounding = 1e-15 * (10 * self._covariance.diagonal + point.moments**2)  # of the covariance
        self._damping = self._caution * residual * objective.mean_square + rounding
        curvature = Curvature(self._covariance, self._damping)
        if self._step is not None:
            hessian = curvature.part(np.arange(len(multipliers))) / point.epsilon
            return Candidate(*self._step(multipliers, moments, hessian, point.epsilon, objective.anchor))
        lowest, highest = ((edge - multipliers) / point.epsilon for edge in (objective.lowest, objective.highest))
        step = box_minimum(curvature, objective.bounds - moments, lowest, highest)
        moved = np.where(step <= lowest, -np.inf, np.where(step >= highest, np.inf, point.epsilon * step))
        return objective.candidate(multipliers + moved)

    def _is_small(self, point: Point, proposal: Candidate, residual: float) -> bool:
        """Whether the step moves the logits of the rows that are still undecided by much less than 1."""
        if not np.isfinite(point.level):
            return False
        undecided = np.mean(self._covariance.diagonal / self.objective.mean_square)
        # Where the function is flat only the damping keeps a step short, and the way may still be long.
        held_back = np.abs(proposal.multipliers - point.multipliers) @ self._damping / len(self._damping)
        is_short = -_slope(point, proposal) <= _SETTLED * point.epsilon * undecided
        return bool(residual < 1e-9 or (is_short and held_back <= _HELD_BACK * point.epsilon * undecided))

    def _search(self, point: Point, proposal: Candidate, with_covariance: bool) -> tuple[Point, float]:
        """Backtrack from the full step until the function falls."""
        trial, length = self.objective.at(proposal, point.epsilon, with_covariance), 1.0
        slope = _slope(point, proposal)
        # A step that does not point downhill is within the rounding of its own solve, so it is tiny.
        for _ in range(60 if -np.inf < slope < 0 else 0):
            if trial.level <= point.level + 1e-3 * length * slope + point.rounding:
                break
            # Where the tangents at both ends cross: the exact minimum if the function is one sharp kink.
            rise = _slope(replace(point, moments=trial.moments), proposal)
            crossing = (point.level - trial.level + rise * length) / (rise - slope) if rise > slope else 0.0
            length = min(max(crossing, 0.01 * length), 0.6 * length)
            trial = self.objective.at(point.candidate.towards(proposal, length), point.epsilon)
        return trial, length


def _change_of_caution(point: Point, proposal: Candidate, reached: Point, length: float) -> float:
    if length < 1:
        return 2 / length
    slope = _slope(point, proposal)
    # A quadratic function falls by half of what its slope promises.
    gain = (reached.level - point.level) / slope if -np.inf < slope < -1e3 * point.rounding else 0.5
    return 0.1 if gain > 0.3 else 1.0 if gain > 0.15 else 3.0


def _slope(point: Point, proposal: Candidate) -> float:
    """The rate at which the function changes along the step, or an upper bound on it."""
    move, here = proposal.multipliers - point.multipliers, point.candidate
    if proposal.bounds is here.bounds and np.isfinite(here.support):  # all linear: spare the digits
        return float(move @ point.gradient)
    return float(proposal.support - here.support - move @ point.moments)
