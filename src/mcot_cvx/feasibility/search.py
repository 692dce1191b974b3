"""Answering a question by making its smooth version sharper until a plan and a proof meet."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from mcot_cvx.config import require_memory, thread_count
from mcot_cvx.errors import NotConvergedError
from mcot_cvx.feasibility.plans import divergence
from mcot_cvx.feasibility.question import Finding, Proof, Question
from mcot_cvx.feasibility.stage import Point, Stage, State
from mcot_cvx.feasibility.vertex import vertex_finding
from mcot_cvx.model.data import Array


@dataclass(frozen=True)
class _Pace:
    """What the kind of Newton step can deliver."""

    accuracy: float  # of the rows, relative to their sizes
    gap: float  # between plan and proof, where the answer itself is much larger
    sharpest: float
    most_growth: float
    most_steps: int  # in one stage
    least_damping: float


_EXACT = _Pace(accuracy=1e-11, gap=5e-10, sharpest=3e13, most_growth=1e3, most_steps=100, least_damping=0.0)
_CONIC = _Pace(accuracy=1e-8, gap=2e-6, sharpest=1e7, most_growth=25.0, most_steps=25, least_damping=1e-10)
_MISSES = (3, 10, 100, 1e3, 1e4, 1e5)  # by which a finding can fall short of the pace, if no better one comes
_ROUGHEST = 1.1e-6
_GROWTH = 5.0
_MOST_STAGES = 60


def solve(
    question: Question, is_enough: Callable[[Finding], bool] | None = None, start: Array | None = None
) -> Finding:
    """The first finding that is optimal or enough. The rows that must hold have to be feasible.

    `start` holds multipliers to begin from, for a question in which every row must hold.
    """
    if (vertex := vertex_finding(question)) is not None:
        return vertex
    path = _Path(question, start)
    accuracy, gap = path.pace.accuracy, path.pace.gap
    near: list[tuple[float, Finding]] = []
    for finding in path.findings():
        if finding.is_optimal(accuracy, gap) or (is_enough is not None and is_enough(finding)):
            return finding
        misses = [miss for miss in _MISSES if finding.is_optimal(miss * accuracy, miss * gap)]
        if misses and misses[0] * accuracy <= _ROUGHEST:
            near.append((misses[0], finding))
        if sum(miss <= 100 for miss, _ in near) >= 4:
            break
    if not near:
        raise NotConvergedError("Rounding errors stopped the analysis of whether the constraints can be met.")
    return min(reversed(near), key=lambda pair: pair[0])[1]


class _Path:
    def __init__(self, question: Question, start: Array | None) -> None:
        rows = question.rows
        self.question, self.rows, self.plans = question, rows, rows.plans
        multipliers, shifts = np.zeros(len(rows)) if start is None else start, np.zeros(len(rows))
        self.tilt = self.plans.tilt(rows.matrix.T @ multipliers)
        self.sums = self.plans.sums(self.tilt)
        features = rows.matrix.shape[1]
        needed = 8.0 * (features**2 * (4 + 10 * thread_count()) + len(rows) ** 2)
        require_memory(needed, f"Analysing the feasibility of constraints on {features:,} features")
        self.sets, self.pace, self.caution, self.residual = None, _EXACT, 0.01, 1.0
        if rows.is_convex.any():
            from mcot_cvx.feasibility.sets import Sets

            self.sets, self.pace = Sets(rows), _CONIC
            shifts = self.sets.nearest(rows.matrix @ self.sums.means - rows.bounds)
        self.sharpness, self.growth, self.most_growth, self.failures = 0.0, _GROWTH, self.pace.most_growth, 0
        self.set_step = None if self.sets is None else self.sets.step
        slacks = question.slacks(rows.matrix @ self.sums.means - rows.bounds - shifts)
        self.state = State(multipliers, slacks, np.zeros(len(slacks), dtype=bool), shifts)
        self.proof = Proof(np.zeros(len(rows)), -np.inf if question.signed else 0.0)

    def findings(self) -> Iterator[Finding]:
        question, pace, rows = self.question, self.pace, self.rows
        sizes, before = rows.spread, self.state
        for _ in range(_MOST_STAGES):
            earlier, sizes = sizes, rows.sizes(self.plans.magnitudes(self.tilt))
            excess = rows.matrix @ self.sums.means - rows.bounds - self.state.shifts
            self._improve_proof(before, excess)
            kl, before = divergence(self.tilt, self.sums), self.state
            if self.sharpness or not before.multipliers.any():
                yield Finding(
                    question, self.sums.means, excess, sizes, kl, before.multipliers, self.proof, pace.accuracy
                )
            units = self._units(sizes, excess)
            worth = self._worth(sizes, units)
            if self.sharpness * worth > pace.sharpest or self.failures >= 3:
                return
            # While the sizes still shrink, the plan is leaving cells with huge values: let it finish that first.
            is_settled = self.sharpness and worth and not self.failures and not (sizes < 0.01 * earlier).any()
            while not self._advance(self.growth if is_settled else 1.0, sizes, units, worth):
                self.growth = self.most_growth = _GROWTH

    def _advance(self, factor: float, sizes: Array, units: Array, worth: float) -> bool:
        """Solve the stage that is sharper by `factor`. Returns False, and stays, if that was too long a leap."""
        sharpness, residual = self.sharpness * factor or 1 / (worth or 1.0), self.residual
        stage = Stage(self.question, self.state.times(factor), sharpness, sizes, units)
        point, steps, is_done = self._descend(stage, self._predict(stage, factor), sharpness * worth, worth)
        is_done = is_done or bool(worth and self.residual < 1e3 * self.pace.accuracy)
        if not is_done and factor > _GROWTH:
            self.residual = residual
            return False
        self.sharpness, self.failures = sharpness, 0 if is_done else self.failures + 1
        if steps <= 2:
            self.growth = min(self.growth**2, self.most_growth)
        elif steps > 5:
            self.growth = max(self.growth**0.5, _GROWTH)
        self.state, self.tilt, self.sums = stage.state(point), point.tilt, point.sums
        return True

    def _units(self, sizes: Array, excess: Array) -> Array:
        """For each slack, the size of the rows that decide it."""
        question, multipliers = self.question, self.state.multipliers
        is_idle = np.append(question.by_group(multipliers) == 0, False)[question.group]
        weights = np.where(is_idle, question.worst_rows(excess), multipliers)
        return question.by_group(weights * sizes) / question.by_group(weights * question.reach)

    def _worth(self, sizes: Array, units: Array) -> float:
        """The cost of loosening one of the rows that matter by about its own size."""
        question, state = self.question, self.state
        is_priced = question.row_prices < np.inf
        is_used = is_priced & (state.multipliers > 0)
        by_row = (question.row_prices * sizes)[is_used if is_used.any() else is_priced].max(initial=0)
        by_slack = (question.slack_prices * units)[~state.is_floored | state.is_floored.all()].max(initial=0)
        return float(max(by_row, by_slack))

    def _improve_proof(self, before: State, excess: Array) -> None:
        """The multipliers approach a proof like 1 / sharpness, and their latest growth often much faster."""
        state, rows = self.state, self.rows
        if self.question.must_hold.all():
            return
        first = self.question.worst_rows(excess) * (excess > 0)
        latest = np.maximum(state.multipliers - before.multipliers, 0) * before.multipliers.any()
        for candidate in filter(np.any, (state.multipliers, latest) if state.multipliers.any() else (first,)):
            multipliers, most = (candidate, 0.0) if self.sets is None else self.sets.support(candidate, state.shifts)
            shortfall = self.plans.least(rows.matrix.T @ multipliers) - multipliers @ rows.bounds - most
            proof = self.question.normalised(Proof(multipliers, float(shortfall)))
            if proof is not None and proof.shortfall > self.proof.shortfall:
                self.proof = proof

    def _predict(self, stage: Stage, factor: float) -> Point:
        """Follow the tangent of the path of optima, which ends in a straight line."""
        move = stage.first_move
        if factor > 1:
            rate = self.plans.drift(self.rows.matrix.T @ self.state.multipliers)
            moments = stage.moments_at(self.sums.means + (factor - 1) * rate)
            damping = max(100 * self.pace.accuracy, 0.003 * self.residual)
            move = stage.propose(move, moments, self.sums, damping, self.set_step) or move
        self.caution = max(min(self.caution, 1.0), 0.003)
        return stage.at(move, with_covariance=True)

    def _descend(self, stage: Stage, point: Point, sharpness: float, worth: float) -> tuple[Point, int, bool]:
        """Newton steps, until the residual is small beside both 1 / sharpness and the gap that is left."""
        question, pace, count = self.question, self.pace, len(self.rows)
        best, least, stalls = point, np.inf, 0
        loosest = 0.03 / max(sharpness, 0.1 * stage.anchor.max(initial=0), 1)
        for steps in range(pace.most_steps):
            self.residual = residual = stage.residual(point)
            overrun = question.overrun_cost((-point.gradient * stage.sizes)[:count])
            gap = abs(question.slack_prices @ point.slacks + overrun - self.proof.shortfall) / worth if worth else 0.0
            if residual <= max(0.1 * pace.accuracy, min(loosest, 0.1 * gap)):
                return point, steps, True
            if residual < 0.7 * least:
                best, least, stalls = point, residual, 0
            elif least < 1e3 * pace.accuracy and (stalls := stalls + 1) >= (8 if least < 3 * pace.accuracy else 20):
                break
            damping = max(self.caution * min(residual, 1.0), pace.least_damping)
            proposal = stage.propose(point.move, point.moments, point.sums, damping, self.set_step)
            length = 0.02
            if proposal is not None:
                point, length = stage.search(point, proposal, 0.01 * pace.accuracy * (self.sets is not None))
            self.caution = min(max(self.caution * (0.25 if length >= 1 else 2) / length, 1e-20), 1e12)
        if least < 1e3 * pace.accuracy:
            point, self.residual = best, least
        return point, pace.most_steps, False
