"""Answering a question by making its smooth version sharper until a plan and a proof meet."""

from collections.abc import Callable, Iterator

import numpy as np

from mcot_cvx.dual.gibbs import Tilt
from mcot_cvx.errors import NotConvergedError
from mcot_cvx.feasibility.plans import divergence
from mcot_cvx.feasibility.question import Finding, Proof, Question
from mcot_cvx.feasibility.stage import Point, SetStep, Stage, State
from mcot_cvx.model.data import Array

LINEAR_ACCURACY = 1e-11
CONIC_ACCURACY = 1e-8
_ACCEPTABLE = 300  # times the accuracy, once nothing more can be gained
_GROWTH = 5.0
_MOST_STAGES = 80
_MOST_STEPS = 100  # in one stage


def solve(
    question: Question, is_enough: Callable[[Finding], bool] | None = None, start: Array | None = None
) -> Finding:
    """The first finding that is optimal or enough. The rows that must hold have to be feasible."""
    fallback = None
    for finding in _Path(question, start).findings():
        if finding.is_optimal(finding.accuracy) or (is_enough is not None and is_enough(finding)):
            return finding
        fallback = finding if finding.is_optimal(_ACCEPTABLE * finding.accuracy) else fallback
    if fallback is None:
        raise NotConvergedError("Rounding errors stopped the analysis of the constraints' feasibility.")
    return fallback


class _Path:
    def __init__(self, question: Question, start: Array | None) -> None:
        rows, groups = question.rows, len(question.slack_prices)
        self.question, self.rows, self.plans = question, rows, rows.plans
        self.set_step: SetStep | None = None
        self.accuracy, self.caution = LINEAR_ACCURACY, 0.01
        multipliers = np.zeros(len(rows)) if start is None else start
        self.tilt = Tilt(np.zeros(rows.matrix.shape[1]), 1.0, rows.matrix.T @ multipliers)
        self.sums = self.plans.sums(self.tilt, with_covariance=True)
        shifts = np.zeros(len(rows))
        if rows.is_convex.any():
            from mcot_cvx.feasibility.sets import Sets

            sets = Sets(rows)
            self.set_step, self.accuracy = sets.step, CONIC_ACCURACY
            shifts = sets.nearest(rows.matrix @ self.sums.means - rows.bounds)
        excess = rows.matrix @ self.sums.means - rows.bounds - shifts
        self.state = State(multipliers, question.slacks(excess), np.zeros(groups, dtype=bool), shifts)
        self.proof = Proof(np.zeros(len(rows)), -np.inf if question.signed else 0.0)

    def findings(self) -> Iterator[Finding]:
        question, sharpness, growth, sizes, before = self.question, 0.0, _GROWTH, self.rows.spread, self.state
        for _ in range(_MOST_STAGES):
            earlier, sizes = sizes, self.rows.sizes(self.plans.magnitudes(self.tilt))
            excess = self.rows.matrix @ self.sums.means - self.rows.bounds - self.state.shifts
            self._improve_proof(before)
            kl, before = divergence(self.tilt, self.sums), self.state
            if sharpness or not before.multipliers.any():
                yield Finding(
                    question, self.sums.means, excess, sizes, kl, before.multipliers, self.proof, self.accuracy
                )
            units = self._units(sizes, excess)
            worth = self._worth(sizes, units)
            if sharpness * worth * self.accuracy > 300:
                return
            # While the sizes still shrink, the plan is leaving cells with huge values: let it finish that first.
            factor = growth if sharpness and worth and not (sizes < 0.01 * earlier).any() else 1.0
            sharpness = sharpness * factor or 1 / (worth or 1.0)
            stage = Stage(question, self.state.times(factor), sharpness, sizes, units)
            point = self._predict(stage, factor)
            point, steps = self._descend(stage, point, sharpness * worth, worth)
            growth = min(growth**2, 1e3) if steps <= 2 else growth if steps <= 5 else max(growth**0.5, _GROWTH)
            self.state, self.tilt, self.sums = stage.state(point), point.tilt, point.sums

    def _units(self, sizes: Array, excess: Array) -> Array:
        """For each slack, the size of the rows that decide it."""
        question = self.question
        weights = self.state.multipliers.copy()
        for group in np.flatnonzero(question.by_group(weights) == 0):
            own = np.flatnonzero(question.group == group)
            weights[own[np.argmax(excess[own] / question.reach[own])]] = 1.0
        return question.by_group(weights * sizes) / question.by_group(weights * question.reach)

    def _worth(self, sizes: Array, units: Array) -> float:
        """The cost of loosening a row by about its own size."""
        prices, is_priced = self.question.row_prices, self.question.row_prices < np.inf
        is_used = is_priced & (self.state.multipliers > 0)
        by_row = (prices * sizes)[is_used if is_used.any() else is_priced].max(initial=0)
        is_free = ~self.state.is_floored | self.state.is_floored.all()
        return float(max((self.question.slack_prices * units)[is_free].max(initial=0), by_row))

    def _improve_proof(self, before: State) -> None:
        """The multipliers approach a proof like 1 / sharpness, and their latest growth often much faster."""
        state, rows = self.state, self.rows
        candidates = [state.multipliers]
        if self.set_step is None and before.multipliers.any():
            candidates.append(np.maximum(state.multipliers - before.multipliers, 0))
        for multipliers in candidates:
            if self.question.normalised(Proof(multipliers, 0.0)) is not None:
                least = self.plans.least(rows.matrix.T @ multipliers)
                shortfall = least - multipliers @ (rows.bounds + state.shifts) - max(state.support, 0)
                proof = self.question.normalised(Proof(multipliers, float(shortfall)))
                self.proof = proof if proof is not None and proof.shortfall > self.proof.shortfall else self.proof

    def _predict(self, stage: Stage, factor: float) -> Point:
        """Follow the tangent of the path of optima, which ends in a straight line."""
        move = stage.first_move
        if factor > 1:
            rate = self.plans.drift(self.rows.matrix.T @ self.state.multipliers)
            moments = stage.moments_at(self.sums.means + (factor - 1) * rate)
            self.caution = max(self.caution, 0.003)
            caution = max(1e-9, 0.003 * self.residual)
            move = stage.propose(move, moments, self.sums.covariance, caution, self.set_step) or move
        return stage.at(move, with_covariance=True)

    def _descend(self, stage: Stage, point: Point, sharpness: float, worth: float) -> tuple[Point, int]:
        """Newton steps, until the residual is small beside both 1 / sharpness and the gap that is left."""
        question, count, stalls, best = self.question, len(self.rows), 0, np.inf
        noise = 0.0 if self.set_step is None else 1e-2 * self.accuracy
        for steps in range(_MOST_STEPS):
            self.residual = residual = stage.residual(point)
            stalls, best = (stalls + (best < 1e3 * self.accuracy), best) if residual > 0.7 * best else (0, residual)
            overrun = question.overrun_cost((-point.gradient * stage.sizes)[:count])
            gap = abs(question.slack_prices @ point.slacks + overrun - self.proof.shortfall) / worth if worth else 0.0
            if residual <= max(0.1 * self.accuracy, min(0.03 / max(sharpness, 1), 0.1 * gap)) or stalls >= 8:
                break
            caution = self.caution * min(residual, 1.0)
            proposal = stage.propose(point.move, point.moments, point.sums.covariance, caution, self.set_step)
            if proposal is None:
                self.caution, stalls = 100 * self.caution, stalls + 1
                continue
            point, length = stage.search(point, proposal, noise)
            self.caution = min(max(self.caution * (0.25 if length == 1 else 2 / length), 1e-20), 1e12)
        return point, steps
