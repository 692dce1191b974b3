"""Sinkhorn's iteration, for a marginal that is pinned, capped or penalised.

A sweep scales column `j` of a kept plan by `exp(z_j)`, normalises the rows, and sets

    z_j += log(target_j / mass_j) / response_j,

within the box on the multipliers. It takes no exponential a cell. The response is the share of a scaling that outlasts
the rows' normalisation: the column's variance over its mass. It is well below 1 where a row has few likely choices.

A step is many sweeps, with Anderson's acceleration, and the pass that ends it folds the scalings into the plan. Once
the plan is so sharp that sweeps gain little, Newton's method takes over.
"""

import math

import numba
import numpy as np

from mcot_cvx.dual.damping import light_rows_lag
from mcot_cvx.dual.hessian import add_to_diagonal, cholesky_solver
from mcot_cvx.dual.newton import Newton
from mcot_cvx.dual.objective import Candidate, Objective, Pass, Point
from mcot_cvx.dual.strategy import Strategy
from mcot_cvx.dual.structures import Products
from mcot_cvx.lowering.scattered import span_of
from mcot_cvx.model.data import Array
from mcot_cvx.runtime import kernel

_MOST_LOGIT = 25.0  # of a scaling, so that no cell that float32 rounded to zero comes to matter
_LEAST_RESPONSE = 1 / 3  # a column that its rows hold more firmly than this responds only to a long step
_MEMORY = 24  # sweeps; more saves next to none
_WINDOW = 10  # so many sweeps must cut the residual
_LEAST_GAIN = 8.0  # by so much
_FEWEST_SWEEPS = 3  # before scalings are folded in, which costs about as many
_COARSE = 0.03  # the residual at which an epsilon on the way is left
_NOTICEABLE = 1e-3  # of the residual. An empty bin is always at the limit of its scaling, but soon misses by less
_RIDGE = 1e-5  # for Anderson's least squares: above the rounding of a sum in float32
# Masses and targets are kept between these, so that their ratios and squares are floats.
_TINY = 1e-150
_HUGE = 1e100
_LOG_2 = math.log(2)
_ROOT_OF_A_HALF = int(np.sqrt(0.5).view(np.int64))  # its bits


class Sinkhorn(Newton):
    boldness = 5.0  # a sweep's step is sound however far the optimum is

    def __init__(self, objective: Objective, strategy: Strategy, structure: Products) -> None:
        super().__init__(objective, strategy, structure)
        self._products = structure
        # The rows whose multipliers can move. Each is `height` times one member of the marginal.
        self._moving = np.flatnonzero(objective.terms.lower < objective.terms.upper)
        members = objective.matrix.indices[self._moving]
        self._member = span_of(members) if (members[1:] > members[:-1]).all() else members
        self._height = objective.matrix.data[self._moving]
        self._is_sweeping = True
        self._is_slow = False  # whether the last sweeps ended because they gained little
        self._is_far = False  # or because a scaling reached its limit
        self._is_last = False  # whether the proposal should meet the tolerance

    def start(self, candidate: Candidate, epsilon: float) -> Point:
        if not self._is_sweeping:
            return super().start(candidate, epsilon)
        self.name = "Sinkhorn"
        return self.objective.at(candidate, epsilon, self.structure.evaluate)

    def propose(self, point: Point, goal: float | None) -> Candidate:
        if not self._is_sweeping:
            return super().propose(point, goal)
        if goal is not None:
            enough = goal
        elif self.is_near(point, point.candidate):
            return point.candidate
        elif point.residual > _COARSE:
            enough = _COARSE / 2
        else:  # a light row lags
            enough = point.residual / _LEAST_GAIN**2
        proposal, residual = self._sweep(point, enough)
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
        return point.residual <= _COARSE and not light_rows_lag(self.objective, point)

    def predict(self, point: Point, epsilon: float) -> Candidate:
        return point.candidate if self._is_sweeping else super().predict(point, epsilon)

    def _hand_over(self, point: Point) -> Point:
        self._is_sweeping = False
        if point.sums.structured is None:
            return self.start(point.candidate, point.epsilon)
        return self.adopt(point)

    def _sweep(self, point: Point, goal: float) -> tuple[Candidate, float]:
        """The best of the sweeps from the point, and its residual. The unknowns are `z`, the logs of the scalings."""
        objective = self.objective
        moving = self._moving
        height = self._height
        origin = point.multipliers[moving]
        unit = point.epsilon / height  # the fall in a multiplier that raises `z` by 1
        at_lower = (origin - objective.lower[moving]) / unit
        at_upper = (origin - objective.upper[moving]) / unit
        low = np.minimum(at_lower, at_upper)
        high = np.maximum(at_lower, at_upper)
        box = np.clip([low, high], -_HUGE, _HUGE)
        least, most = np.clip(box, -_MOST_LOGIT, _MOST_LOGIT)

        def candidate_at(logs: Array) -> Candidate:
            moved = origin - logs * unit
            # These land on the very edge of the box, whatever the rounding.
            moved[logs == at_lower] = -np.inf
            moved[logs == at_upper] = np.inf
            multipliers = point.multipliers.copy()
            multipliers[moving] = moved
            return objective.candidate(multipliers)

        logs = best_logs = np.zeros(len(moving))
        best_residual = np.inf
        mass = point.moments[moving] / height
        target = point.candidate.slopes[moving] / height
        variances = self._products.variances(point.tilt)[self._member]
        response = np.clip(variances / np.maximum(mass, _TINY), _LEAST_RESPONSE, 1)
        stiffness = np.zeros(len(moving))
        anderson = _Anderson(len(moving))
        errors: list[float] = []
        while True:
            if objective.separable is not None:  # a penalty's target moves with its multiplier
                candidate = candidate_at(logs)
                target = np.clip(candidate.slopes[moving] / height, -_HUGE, _HUGE)
                curvature = objective.separable.second_derivative(objective.absorbed + candidate.multipliers)
                stiffness = np.minimum(curvature[moving] * unit / height, _HUGE)
            followed = np.empty((2, len(moving)))
            error, residual, cut_short = _follow(logs, mass, response, target, stiffness, height, box, followed)
            errors.append(error)
            if errors[-1] <= min(errors) or len(errors) == 2:
                best_logs = logs
                best_residual = residual

            self._is_far = len(errors) > _FEWEST_SWEEPS and cut_short > _NOTICEABLE * residual
            self._is_slow = len(errors) > _WINDOW and min(errors) > min(errors[:-_WINDOW]) / _LEAST_GAIN
            if len(errors) > 1 and (residual <= goal or self._is_far or self._is_slow or self.is_late()):
                return candidate_at(best_logs), best_residual

            if errors[-1] > 2 * min(errors):
                anderson.restart()
            logs = np.minimum(np.maximum(anderson.extrapolate(*followed), least), most)
            mass = self._scaled_mass(point, logs)

    def _scaled_mass(self, point: Point, logs: Array) -> Array:
        objective = self.objective
        logits = np.zeros(objective.matrix.shape[1])
        logits[self._member] = logs
        objective.products += 1
        return objective.population.sum(self._products.keeper.scaled_means, point.tilt, logits)[self._member]


@kernel
def _follow(
    logs: Array, mass: Array, response: Array, target: Array, stiffness: Array, height: Array, box: Array, result: Array
) -> tuple[float, float, float]:
    """Moves each scaling, within the box, to where its mass meets its target, which falls by `stiffness` a logit.

    Writes the new logs to the first line of `result`, and the moves, times the root of the masses, to the second.
    Returns the norm of the misses, the largest, and the largest where the scaling is at its limit. A row that the box
    holds back misses nothing.
    """
    squares = 0.0
    largest = np.int64(0)  # the bits of a float, whose maximum vectorises
    cut_short = np.int64(0)
    for row in range(len(logs)):
        log = logs[row]
        held = max(mass[row], _TINY)
        wanted = max(target[row], _TINY)
        step = _log(wanted / held) * (wanted / (response[row] * wanted + stiffness[row]))
        if (target[row] <= 0) & (stiffness[row] > 0):  # a quadratic penalty may ask for a mass below zero
            step = (target[row] - held) / (held + stiffness[row])
        low = box[0, row]
        high = box[1, row]
        is_held = ((log <= low) & (step < 0)) | ((log >= high) & (step > 0))
        miss = 0.0 if is_held else abs((mass[row] - target[row]) * height[row])
        squares += miss * miss
        bits = np.float64(miss).view(np.int64)
        largest = max(largest, bits)
        cut_short = max(cut_short, bits if abs(log) >= _MOST_LOGIT else np.int64(0))
        following = min(max(log + step, low, -_MOST_LOGIT), high, _MOST_LOGIT)
        result[0, row] = following
        result[1, row] = (following - log) * np.sqrt(abs(target[row]) + mass[row])
    return np.sqrt(squares), np.int64(largest).view(np.float64), np.int64(cut_short).view(np.float64)


@numba.njit(inline="always", fastmath=True, error_model="numpy")
def _log(x: float) -> float:
    """log(x) to a relative 1e-7, which is ample for a step. Unlike the library's, it vectorises."""
    bits = np.float64(x).view(np.int64)
    power = (bits - _ROOT_OF_A_HALF) >> 52
    near_one = np.int64(bits - (power << 52)).view(np.float64)
    s = (near_one - 1) / (near_one + 1)
    square = s * s
    return np.int32(power) * _LOG_2 + s * (2 + square * (2 / 3 + square * (2 / 5 + square * (2 / 7))))


class _Anderson:
    """Anderson's acceleration: the mix of recent iterates whose residuals mix to the least.

    Its history holds differences, which need few digits, and reading it is most of its work. So that is in float32.
    """

    def __init__(self, size: int) -> None:
        self._moves = np.empty((_MEMORY, size), np.float32)
        self._changes = np.empty((_MEMORY, size), np.float32)
        self._gram = np.empty((_MEMORY, _MEMORY))  # of the changes
        self.restart()

    def restart(self) -> None:
        self._count = 0
        self._last: tuple[Array, Array] | None = None

    def extrapolate(self, iterate: Array, residual: Array) -> Array:
        last = self._last
        self._last = (iterate, residual)
        if last is None:
            return iterate
        last_iterate, last_residual = last
        change = residual - last_residual
        size = np.sqrt(change @ change)
        if not size > 0:
            return iterate
        newest = self._count % _MEMORY
        np.multiply(iterate - last_iterate, 1 / size, out=self._moves[newest])
        np.multiply(change, 1 / size, out=self._changes[newest])
        self._count += 1
        changes = self._changes[: self._count]
        gram = self._gram[: self._count, : self._count]
        gram[newest] = gram[:, newest] = changes @ changes[newest]
        mix = cholesky_solver(add_to_diagonal(gram.copy(), _RIDGE))(changes @ residual.astype(np.float32))
        return iterate - mix.astype(np.float32) @ self._moves[: self._count]
