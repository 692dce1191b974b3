"""A question made smooth: `sharpness` times its cost, plus the divergence of the plan from the reference.

The dual of that is a log-partition function like the solver's own, so Newton's method needs only tilted sums.
A slack enters as one more feature, with a Gaussian law around its last value.
"""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from scipy import linalg, sparse

from mcot_cvx.dual.curvature import Curvature, RowCovariance
from mcot_cvx.dual.gibbs import Sums, Tilt
from mcot_cvx.dual.quadratic import box_minimum
from mcot_cvx.feasibility.question import Question
from mcot_cvx.model.data import Array


@dataclass(frozen=True, eq=False)
class Move:
    """A change in a stage's multipliers, and the point of the convex sets that goes with it."""

    step: Array
    shifts: Array  # what that point adds to each row's bound
    support: float = 0.0  # how far the sets' support function may lie above `multipliers · shifts`


class SetStep(Protocol):
    def __call__(self, stage: "Stage", move: Move, covariance: Array, damping: Array, moments: Array) -> Move | None:
        """The Newton step in the presence of convex sets, or None if it could not be found."""


@dataclass(frozen=True, eq=False)
class State:
    """Where a stage starts, in the user's units."""

    multipliers: Array
    slacks: Array
    is_floored: Array  # which slacks are held at zero
    shifts: Array
    support: float = 0.0

    def times(self, factor: float) -> "State":
        return replace(self, multipliers=factor * self.multipliers, support=factor * self.support)


@dataclass(frozen=True, eq=False)
class Point:
    move: Move
    tilt: Tilt
    sums: Sums
    slacks: Array
    moments: Array
    gradient: Array
    level: float


class Stage:
    """The smooth dual, with each row divided by its size and multipliers counted from those of `state`."""

    def __init__(self, question: Question, state: State, sharpness: float, sizes: Array, units: Array) -> None:
        rows, groups = question.rows, len(units)
        floors = 0 if question.signed else groups
        self.question, self._units, self._plans = question, units, rows.plans
        self.sizes = np.concatenate([sizes, units[:floors]])
        shares = np.flatnonzero(question.group >= 0)
        entries = -question.reach[shares] * units[question.group[shares]]
        slack = sparse.csr_array((entries, (shares, question.group[shares])), shape=(len(rows), groups))
        floor = sparse.hstack(
            [sparse.csr_array((floors, rows.matrix.shape[1])), -sparse.diags_array(units).tocsr()[:floors]]
        )
        whole = sparse.vstack([sparse.hstack([rows.matrix, slack]), floor], format="csr")
        self.matrix = sparse.csr_array(sparse.diags_array(1 / self.sizes) @ whole)
        self._transposed, self._features = self.matrix.T, rows.matrix.shape[1]
        self.bounds = np.concatenate([rows.bounds, np.zeros(floors)]) / self.sizes
        unpaid = sharpness * question.slack_prices - question.by_group(state.multipliers * question.reach)
        held = np.where(state.is_floored, np.maximum(unpaid, 0), 0.0)
        self.anchor = np.concatenate([state.multipliers, held[:floors]]) * self.sizes
        ceiling = np.concatenate([sharpness * question.row_prices, np.full(floors, np.inf)]) * self.sizes
        self.lowest, self.highest = -self.anchor, np.maximum(ceiling - self.anchor, 0)
        self._absorbed_coefficients = rows.matrix.T @ state.multipliers
        self._centre = state.slacks / units - units * (unpaid - held)
        mean_square = rows.matrix.power(2) @ rows.program.summary.magnitudes[1] / rows.spread**2
        self._stiffness = np.concatenate([np.clip(mean_square, 1e-2, 1e8), np.ones(floors)])
        shifts = np.concatenate([state.shifts, np.zeros(floors)]) / self.sizes
        self.first_move = Move(np.zeros(len(self.sizes)), shifts, state.support)

    def at(self, move: Move, with_covariance: bool = False) -> Point:
        prices = self._transposed @ move.step
        tilt, pull = self._plans.tilt(self._absorbed_coefficients, prices[: self._features]), prices[self._features :]
        sums, slacks = self._plans.sums(tilt, with_covariance), self._centre - pull
        moments, bounds = self.matrix @ np.concatenate([sums.means, slacks]), self.bounds + move.shifts
        level = sums.log_partition + move.step @ bounds + pull @ (pull / 2 - self._centre)
        level += self.anchor @ (move.shifts - self.first_move.shifts) + move.support
        return Point(move, tilt, sums, slacks * self._units, moments, bounds - moments, float(level))

    def state(self, point: Point) -> State:
        move, count = point.move, len(self.question.rows)
        multipliers = np.maximum(self.anchor + move.step, 0) / self.sizes
        is_floored = np.zeros(len(self._units), dtype=bool) if self.question.signed else multipliers[count:] > 0
        return State(multipliers[:count], point.slacks, is_floored, (move.shifts * self.sizes)[:count], move.support)

    def residual(self, point: Point) -> float:
        """The largest entry of the gradient beyond rounding, less what the bounds on the multipliers hold back."""
        above, below = point.move.step - self.lowest, self.highest - point.move.step
        room = np.where(point.gradient > 0, above, below)
        free = np.abs(point.gradient)
        free = np.minimum(free, room * self._stiffness)
        if self.question.rows.is_convex.any():  # an interior-point step leaves no multiplier exactly on its bound
            free *= np.minimum(room / (1 + 0.01 * above.max()), 1)
        return float((free - 1e-15 * np.abs(self.bounds)).max(initial=0))

    def moments_at(self, means: Array) -> Array:
        """The rows' moments for these means, with the slacks that go with the first multipliers."""
        return self.matrix @ np.concatenate([means, self._centre])

    def propose(self, move: Move, moments: Array, near: Sums, caution: float, set_step: SetStep | None) -> Move | None:
        """The damped Newton step from `move`, where the rows have these moments and the covariance of `near`."""
        whole = linalg.block_diag(near.covariance, np.eye(len(self._units)))
        rows = RowCovariance(self.matrix, whole)
        damping = max(caution, 1e-15) * self._stiffness + 1e-14 * rows.diagonal
        if set_step is not None:
            return set_step(self, move, whole, damping, moments)
        lowest, highest = self.lowest - move.step, self.highest - move.step
        step = box_minimum(Curvature(rows, damping), self.bounds - moments, lowest, highest)
        inside = np.where(step <= lowest, self.lowest, np.where(step >= highest, self.highest, move.step + step))
        return replace(move, step=inside)

    def search(self, point: Point, proposal: Move, noise: float) -> tuple[Point, float]:
        """Backtrack from the proposal until the function falls, to within `noise` times the multipliers."""
        here, direction = point.move, proposal.step - point.move.step
        beyond = here.support + (self.anchor + here.step) @ (here.shifts - proposal.shifts)
        rounding = 1e-14 * (1 + abs(point.level) + np.abs(proposal.step) @ (1 + np.abs(self.bounds)))
        rounding += noise * self.anchor.sum()
        slope = float(direction @ (self.bounds + proposal.shifts - point.moments) - beyond)
        trial, length = self.at(proposal, with_covariance=True), 1.0
        for _ in range(40 if slope < 0 else 0):
            if trial.level <= point.level + 1e-3 * length * slope + rounding:
                break
            # Where the tangents at both ends cross: the exact minimum if the function is one sharp kink.
            rise = float(direction @ trial.gradient - beyond)
            crossing = (point.level - trial.level + rise * length) / (rise - slope) if rise > slope else 0.0
            length = min(max(crossing, 0.01 * length), 0.6 * length)
            trial = self.at(Move(here.step + length * direction, proposal.shifts, (1 - length) * beyond))
        if length == 1 and not noise and direction @ trial.gradient < 0.9 * slope < 0:
            trial, length = self._extend(here, trial, slope)
        return (trial if length == 1 else self.at(trial.move, with_covariance=True)), length

    def _extend(self, here: Move, reached: Point, slope: float) -> tuple[Point, float]:
        """Go on while the function is straight. Rounding in the covariance keeps Newton's own step short there."""
        direction, length = reached.move.step - here.step, 1.0
        room = np.where(direction > 0, self.highest - here.step, self.lowest - here.step)
        longest = min(float((room[direction != 0] / direction[direction != 0]).min()), 1e6)
        while length < longest:
            longer = min(8 * length, longest)
            trial = self.at(replace(here, step=np.clip(here.step + longer * direction, self.lowest, self.highest)))
            if direction @ trial.gradient > 0.1 * slope:
                break
            reached, length = trial, longer
        return reached, length
