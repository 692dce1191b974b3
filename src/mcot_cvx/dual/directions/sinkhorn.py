"""Sinkhorn's other half, for a marginal that is pinned, capped or penalised.

A step is many sweeps of `z += log(mass / target)` on the scalings of a kept plan, with no exponential a cell and
with Anderson's acceleration. The pass that ends the step absorbs the scalings. Once the plan is so sharp that
sweeps gain little, Newton's method takes over.
"""

import numpy as np

from mcot_cvx.dual.directions.newton import Newton
from mcot_cvx.dual.hessian import add_to_diagonal, cholesky_solver
from mcot_cvx.dual.light_rows import lags
from mcot_cvx.dual.objective import Objective, Pass
from mcot_cvx.dual.point import Candidate, Point
from mcot_cvx.dual.strategy import Strategy
from mcot_cvx.dual.structures import Products
from mcot_cvx.model.data import Array

_MOST_LOGIT = 25.0  # of a scaling, so that no cell that float32 rounded to zero comes to matter
_MEMORY = 12  # sweeps
_WINDOW, _LEAST_GAIN = 10, 8.0  # so many sweeps must cut the residual by so much
_FEWEST_SWEEPS = 3  # before scalings are absorbed, which costs about as many
_COARSE = 0.03  # the residual at which an epsilon on the way is left
_FELT = 1e-3  # of the residual. An empty bin is always at the limit of its scaling, but soon misses by less
_RIDGE = 1e-10  # for Anderson's least squares
_TINY = 1e-300


class Sinkhorn(Newton):
    boldness = 5.0  # a sweep's step is exact however far the optimum is

    def __init__(self, objective: Objective, strategy: Strategy, structure: Products) -> None:
        super().__init__(objective, strategy, structure)
        matrix, self._moving = objective.matrix, np.flatnonzero(objective.terms.lower < objective.terms.upper)
        self._feature, self._height = matrix.indices[self._moving], matrix.data[self._moving]
        self._keeper, self._is_sweeping, self._is_slow = structure.keeper, True, False
        self._is_far = False  # whether the last sweeps ended because a scaling reached its limit
        self._is_last = False  # whether the proposal should meet the tolerance

    @staticmethod
    def suits(objective: Objective) -> bool:
        """Whether each row is on one member of the marginal, and no two that can move are on the same."""
        matrix, terms = objective.matrix, objective.terms
        if objective.proximal is not None or (np.diff(matrix.indptr) != 1).any():
            return False
        return np.bincount(matrix.indices[terms.lower < terms.upper]).max(initial=0) == 1

    def start(self, candidate: Candidate, epsilon: float) -> Point:
        if not self._is_sweeping:
            return super().start(candidate, epsilon)
        self.name = "Sinkhorn"
        return self.objective.at(candidate, epsilon, self.structure.evaluate)

    def propose(self, point: Point, goal: float | None) -> Candidate:
        if not self._is_sweeping:
            return super().propose(point, goal)
        if self.is_near(point, point.candidate) and goal is None:
            return point.candidate
        on_the_way = _COARSE / 2 if point.residual > _COARSE else point.residual / _LEAST_GAIN**2
        proposal, residual = self._sweep(point, on_the_way if goal is None else goal)
        self._is_last = goal is not None and residual <= goal
        if self.objective.slope(point, proposal) < 0:
            return proposal
        self._hand_over(point)
        return super().propose(point, goal)

    def evaluation(self, point: Point) -> Pass | None:
        if not self._is_sweeping:
            return super().evaluation(point)
        return None if self._is_last else self.structure.evaluate

    def update(self, point: Point, proposal: Candidate, reached: Point, length: float) -> Point:
        if not self._is_sweeping:
            return super().update(point, proposal, reached, length)
        has_moved = self.objective.largest_score(reached.multipliers - point.multipliers) > point.epsilon
        is_on_the_way = has_moved or self._is_far or reached.residual < point.residual / 2
        if self._is_slow or length < 1 or not is_on_the_way:
            return self._hand_over(reached)
        return reached

    def is_near(self, point: Point, proposal: Candidate) -> bool:
        if not self._is_sweeping:
            return super().is_near(point, proposal)
        return point.residual <= _COARSE and not lags(self.objective, point)

    def predict(self, point: Point, epsilon: float) -> Candidate:
        return point.candidate if self._is_sweeping else super().predict(point, epsilon)

    def _hand_over(self, point: Point) -> Point:
        self._is_sweeping = False
        return self.adopt(point) if point.sums.structured is not None else self.start(point.candidate, point.epsilon)

    def _sweep(self, point: Point, goal: float) -> tuple[Candidate, float]:
        """The best of the sweeps from the point, and its residual."""
        objective, moving, epsilon = self.objective, self._moving, point.epsilon
        feature, height, origin = self._feature, self._height, point.multipliers[moving]
        # The unknowns are the logs of the scalings.
        unit = epsilon / height
        ends = [(origin - edge[moving]) / unit for edge in (objective.lower, objective.upper)]
        low, high = np.minimum(*ends), np.maximum(*ends)
        least, most = np.maximum(low, -_MOST_LOGIT), np.minimum(high, _MOST_LOGIT)

        def candidate_at(logs: Array) -> Candidate:
            multipliers, moved = point.multipliers.copy(), origin - logs * unit
            moved[logs == ends[0]], moved[logs == ends[1]] = -np.inf, np.inf  # onto the very edge
            multipliers[moving] = moved
            return objective.candidate(multipliers)

        logs, mass, candidate = np.zeros(len(moving)), point.moments[moving] / height, point.candidate
        target, stiffness = candidate.slopes[moving] / height, np.zeros(len(moving))
        anderson, errors, best = _Anderson(len(moving)), [], (logs, np.inf)
        while True:
            if objective.separable is not None:
                candidate = candidate_at(logs)
                target = candidate.slopes[moving] / height
                stiffness = objective.separable.second_derivative(objective.absorbed + candidate.multipliers)[moving]
                stiffness = stiffness * unit / height
            move = _exact_step(mass, target, stiffness)
            is_held = ((logs <= low) & (move < 0)) | ((logs >= high) & (move > 0))
            misses = np.where(is_held, 0, (mass - target) * height)
            errors.append(float(np.sqrt(misses @ misses)))
            residual = float(np.abs(misses).max())
            if errors[-1] <= min(errors) or len(errors) == 2:
                best = logs, residual
            is_cut_short = (np.abs(logs) >= _MOST_LOGIT) & (np.abs(misses) > _FELT * residual)
            self._is_far = len(errors) > _FEWEST_SWEEPS and bool(is_cut_short.any())
            self._is_slow = len(errors) > _WINDOW and min(errors) > min(errors[:-_WINDOW]) / _LEAST_GAIN
            if len(errors) > 1 and (residual <= goal or self._is_far or self._is_slow or self.is_late()):
                return candidate_at(best[0]), best[1]
            if errors[-1] > 2 * min(errors):
                anderson.restart()
            following = np.clip(logs + move, least, most)
            weighted = (following - logs) * np.sqrt(np.abs(target) + mass)
            logs = np.clip(anderson.extrapolate(following, weighted), least, most)
            logits = np.zeros(objective.matrix.shape[1])
            logits[feature] = logs
            objective.products += 1
            mass = objective.population.sum(self._keeper.scaled_means, point.tilt, logits)[feature]


def _exact_step(mass: Array, target: Array, stiffness: Array) -> Array:
    """The log of the scaling at which each mass meets its target, which falls by `stiffness` for each unit of it."""
    mass, reachable = np.maximum(mass, _TINY), np.maximum(target, _TINY)
    step = np.log(reachable / mass) / (1 + stiffness / reachable)
    # A quadratic penalty may ask for a mass below zero.
    return np.where((target > 0) | (stiffness == 0), step, (target - mass) / (mass + stiffness))


class _Anderson:
    """The mix of recent iterates whose residuals mix to the least."""

    def __init__(self, size: int) -> None:
        self._moves, self._changes = np.empty((2, _MEMORY, size))
        self.restart()

    def restart(self) -> None:
        self._count = 0
        self._last: tuple[Array, Array] | None = None

    def extrapolate(self, iterate: Array, residual: Array) -> Array:
        last, self._last = self._last, (iterate, residual)
        if last is None or not (size := np.linalg.norm(change := residual - last[1])) > 0:
            return iterate
        place, self._count = self._count % _MEMORY, self._count + 1
        self._moves[place], self._changes[place] = (iterate - last[0]) / size, change / size
        moves, changes = self._moves[: self._count], self._changes[: self._count]
        return iterate - cholesky_solver(add_to_diagonal(changes @ changes.T, _RIDGE))(changes @ residual) @ moves
