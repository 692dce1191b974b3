"""The step rule: how far to go towards what a direction proposes."""

from collections import deque

import numpy as np

from mcot_cvx.dual.objective import Objective, Pass
from mcot_cvx.dual.point import CLEAR, Candidate, Point

_SUFFICIENT = 1e-3  # Armijo's share of the fall that the slope promises
_SHORTEST_CUT, _LONGEST_CUT = 0.01, 0.6  # of the last length
_MOST_CUTS = 60
_MODERATE = 1e3  # times the moments, for a conjugate's slope
_GRADIENT_ROUNDING = 1e-14  # of a moment, for each logit that the multipliers add


class Backtracking:
    """Cuts the full step until the function falls below the largest of its last `memory` values."""

    def __init__(self, objective: Objective, memory: int = 1) -> None:
        self._objective = objective
        self._recent = deque([0.0], maxlen=memory)  # counted from the present one

    def restart(self) -> None:
        self._recent.clear()
        self._recent.append(0.0)

    def search(self, point: Point, proposal: Candidate, evaluate: Pass | None) -> tuple[Point, float]:
        """The point reached and the share of the step taken. Only the full step is evaluated by `evaluate`."""
        objective, length = self._objective, 1.0
        while objective.separable and not _is_moderate(point, proposal):
            proposal, length = objective.between(point.candidate, proposal, _LONGEST_CUT), length * _LONGEST_CUT
        trial, slope, share = objective.at(proposal, point.epsilon, evaluate), objective.slope(point, proposal), 1.0
        # A step that does not point downhill is within the rounding of its own solve. If it is tiny, it may help.
        if slope >= 0 and not objective.proximal and trial.value > point.value + CLEAR * point.rounding:
            return point, _SHORTEST_CUT
        for _ in range(_MOST_CUTS if -np.inf < slope < 0 else 0):
            change, noise = self._change(point, trial)
            if change <= max(self._recent) + _SUFFICIENT * share * slope + noise:
                self._recent = deque((value - change for value in (*self._recent, change)), self._recent.maxlen)
                break
            # Where the tangents at both ends cross: the exact minimum if the function is one sharp kink.
            rise = objective.slope(point, proposal, trial)
            crossing = (rise * share - change) / (rise - slope) if rise > slope else 0.0
            share = min(max(crossing, _SHORTEST_CUT * share), _LONGEST_CUT * share)
            trial = objective.at(objective.between(point.candidate, proposal, share), point.epsilon)
        return trial, length * share

    def _change(self, point: Point, trial: Point) -> tuple[float, float]:
        """The change in value and its noise. One too small to survive subtraction is taken from the gradients."""
        change = trial.value - point.value
        if self._objective.proximal or abs(change) > CLEAR * point.rounding:
            return change, point.rounding
        move, logits = trial.multipliers - point.multipliers, 1 + self._objective.largest_logit(point)
        noise = _GRADIENT_ROUNDING * logits * float(np.abs(move) @ point.sizes)
        return float(move @ (point.gradient + trial.gradient)) / 2, noise


def _is_moderate(point: Point, proposal: Candidate) -> bool:
    """Whether a conjugate that grows exponentially is still small enough for the step to deserve a pass."""
    with np.errstate(over="ignore", invalid="ignore"):
        size = np.abs(proposal.slopes).max()
    is_stuck = np.array_equal(proposal.multipliers, point.multipliers)
    return is_stuck or bool(
        size <= _MODERATE * (1 + np.abs(point.candidate.slopes).max() + np.abs(point.moments).max())
    )
