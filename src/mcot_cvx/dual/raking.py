"""Raking: one row whose constraints each limit one member of one of several marginals.

With the other multipliers held, the best ones of one marginal have a closed form, and need no exponential a choice:

    z_j += log(clip(mass_j, least_j, most_j) / mass_j).

Such sweeps move the first point, often all the way to the optimum. Newton's method does the rest, and only then is a
Hessian formed.
"""

import numpy as np

from mcot_cvx.dual.newton import Newton
from mcot_cvx.dual.objective import Candidate, Objective, Point
from mcot_cvx.dual.strategy import Strategy
from mcot_cvx.dual.structures import Structure
from mcot_cvx.lowering.chunk import Chunk
from mcot_cvx.lowering.gibbs import Tilt
from mcot_cvx.model.data import Array
from mcot_cvx.spaces.kinds import gibbs_of

_AIM = 0.3  # of the tolerance


class Raking(Newton):
    def __init__(self, objective: Objective, strategy: Strategy, structure: Structure, tol: float) -> None:
        super().__init__(objective, strategy, structure)
        self._goal = _AIM * tol
        self._is_sweeping = True

    def start(self, candidate: Candidate, epsilon: float) -> Point:
        if not self._is_sweeping:
            return super().start(candidate, epsilon)
        return self.objective.at(self._swept(candidate, epsilon), epsilon)

    def propose(self, point: Point, goal: float | None) -> Candidate:
        self._hand_over(point)
        return super().propose(point, goal)

    def predict(self, point: Point, epsilon: float) -> Candidate:
        self._hand_over(point)
        return super().predict(point, epsilon)

    def _hand_over(self, point: Point) -> None:
        if self._is_sweeping:
            self._is_sweeping = False
            self.start(point.candidate, point.epsilon)

    def _swept(self, candidate: Candidate, epsilon: float) -> Candidate:
        objective = self.objective
        features = objective.matrix.shape[1]
        # Each row is `height` times the mass of one member.
        member = objective.matrix.indices
        height = objective.matrix.data
        bound = candidate.slopes / height
        can_lower = np.where(height > 0, objective.upper > 0, objective.lower < 0)
        can_raise = np.where(height > 0, objective.lower < 0, objective.upper > 0)
        least = np.zeros(features)
        most = np.full(features, np.inf)
        np.maximum.at(least, member[can_raise], bound[can_raise])
        np.minimum.at(most, member[can_lower], bound[can_lower])
        if (least > most).any():
            return candidate

        tilt = Tilt(objective.matrix.T @ candidate.multipliers, epsilon)
        (logs,) = objective.population.map(_fitted, tilt, least, most, self._goal)
        # One row whose bound holds a member carries all of its factor.
        is_raised = can_raise & (logs[member] > 0) & (bound == least[member])
        is_lowered = can_lower & (logs[member] < 0) & (bound == most[member])
        holding = np.flatnonzero(is_raised | is_lowered)
        holding = holding[np.unique(member[holding], return_index=True)[1]]
        multipliers = np.zeros(objective.size)
        multipliers[holding] = -epsilon * logs[member[holding]] / height[holding]
        return objective.candidate(multipliers)


def _fitted(chunk: Chunk, tilt: Tilt, least: Array, most: Array, goal: float) -> Array:
    return gibbs_of(chunk, tilt).fitted(least, most, goal)
