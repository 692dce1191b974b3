"""The paper's Algorithm 1: normalise the rows, then take a projected gradient step on the multipliers.

As printed it takes a unit step, which diverges for small epsilon. Here the step length comes from the last
two gradients (Barzilai and Borwein) and is halved until the dual function falls below its recent values.
"""

from collections import deque

import numpy as np

from mcot_cvx.dual.objective import Objective
from mcot_cvx.dual.point import Point
from mcot_cvx.dual.run import Run
from mcot_cvx.lowering.answer import Answer
from mcot_cvx.lowering.program import Limits
from mcot_cvx.model.data import Array
from mcot_cvx.options import Options


def solve_gradient(limits: Limits, epsilon: float, options: Options, start: Array | None = None) -> Answer:
    run = Run(Objective(limits), options, default_max_iter=100_000)
    return run.finish(lambda start: _descend(run, epsilon, start), start, epsilon)


def _descend(run: Run, epsilon: float, start: Array | None) -> Point:
    objective, tol = run.objective, run.options.tol
    point = objective.at(objective.scaled(start), epsilon)
    unit, length = epsilon / objective.mean_square, 1.0
    recent = deque([0.0], maxlen=20)  # the function's last values, from where it began
    while objective.error(point, tol) > tol:
        run.begin_iteration(point, objective.residual(point))
        for _ in range(100):
            trial = objective.at(objective.candidate(point.multipliers - length * unit * point.gradient), epsilon)
            move, change = trial.multipliers - point.multipliers, point.change_to(trial)
            if change <= max(recent) - recent[-1] + 1e-4 * (move @ point.gradient):
                break
            length /= 2
        bend = move @ (trial.gradient - point.gradient)
        length = min(move @ (move / unit) / bend if bend > 0 else np.inf, 1e3 * length, 1e30)
        recent.append(recent[-1] + change)
        point = trial
    return point
