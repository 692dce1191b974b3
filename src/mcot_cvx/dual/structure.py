"""How Newton's method comes by its Hessian."""

from abc import ABC, abstractmethod
from functools import partial

from mcot_cvx.dual.gibbs import tilted_sums
from mcot_cvx.dual.hessian import Covariance
from mcot_cvx.dual.hessians.dense import DenseCovariance
from mcot_cvx.dual.objective import Objective, Pass
from mcot_cvx.dual.point import Point
from mcot_cvx.model.data import Array

SMALL = 20_000  # cells: a pass over fewer takes no longer than the Python around it


class Structure(ABC):
    evaluate: Pass  # gathers what `covariance` needs
    dense: Array | None = None  # the features' latest covariance, where that is formed

    def __init__(self, objective: Objective) -> None:
        self.objective = objective
        self.is_dear = objective.limits.program.summary.cells > SMALL

    @abstractmethod
    def covariance(self, point: Point) -> Covariance: ...


class Dense(Structure):
    evaluate = staticmethod(partial(tilted_sums, with_covariance=True))

    def covariance(self, point: Point) -> Covariance:
        assert point.sums.covariance is not None
        self.dense = point.sums.covariance
        return DenseCovariance(self.objective.matrix, self.dense)
