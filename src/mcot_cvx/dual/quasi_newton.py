"""L-BFGS-B on the dual, for problems with too many moments for a dense Hessian."""

from collections.abc import Callable

import numpy as np

from mcot_cvx.dual.point import Candidate, Point
from mcot_cvx.dual.run import Run, Stopped
from mcot_cvx.model.data import Array

_COARSE = 1e-2  # the residual at which an intermediate epsilon is left


class QuasiNewton:
    """Has the interface of `Newton`."""

    def __init__(self, run: Run) -> None:
        self.run, self.objective = run, run.objective

    def start(self, candidate: Candidate, epsilon: float) -> Point:
        return self.objective.at(candidate, epsilon)

    def predict(self, point: Point, epsilon: float) -> Candidate:
        return point.candidate

    def descend(self, point: Point, tol: float | None, sharpest: float = np.inf) -> Point:
        def is_done(point: Point) -> bool:
            if self.objective.sharpness(point) > sharpest:
                return True
            return self.objective.residual(point) <= _COARSE if tol is None else self.objective.error(point, tol) <= tol

        while not is_done(point):
            iterations = len(self.run.history)
            point = _Attempt(self.run, point, is_done).finish()
            if len(self.run.history) == iterations and not is_done(point):
                raise Stopped("rounding errors stopped its progress", point)
        return point


class _Attempt:
    """One call of SciPy's routine, in variables whose curvature is about 1."""

    def __init__(self, run: Run, point: Point, is_done: Callable[[Point], bool]) -> None:
        self.run, self.is_done = run, is_done
        self.origin = self.accepted = self.latest = point
        self.level = self.latest_level = 0.0
        self.unit = point.epsilon / np.sqrt(run.objective.mean_square)

    def finish(self) -> Point:
        from scipy.optimize import Bounds, minimize

        objective, origin = self.run.objective, self.origin.multipliers
        minimize(
            self._evaluate,
            np.zeros(len(origin)),
            jac=True,
            method="L-BFGS-B",
            bounds=Bounds((objective.lowest - origin) / self.unit, (objective.highest - origin) / self.unit),
            callback=self._accept,
            options={"ftol": 0, "gtol": 0, "maxcor": 20, "maxls": 60, "maxiter": 10**9, "maxfun": 10**9},
        )
        return self.accepted

    def _evaluate(self, step: Array) -> tuple[float, Array]:
        objective, before = self.run.objective, self.accepted
        self.latest = objective.at(objective.candidate(self.origin.multipliers + self.unit * step), before.epsilon)
        self.latest_level = self.level + before.change_to(self.latest)
        return self.latest_level / before.epsilon, self.latest.gradient * self.unit / before.epsilon

    def _accept(self, _: Array) -> None:
        self.run.begin_iteration(self.accepted, self.run.objective.residual(self.accepted))
        self.accepted, self.level = self.latest, self.latest_level
        if self.is_done(self.accepted):
            raise StopIteration
