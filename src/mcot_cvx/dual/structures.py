"""How Newton's method comes by its Hessian: what a pass gathers, and the covariance that is made of it."""

from abc import ABC, abstractmethod
from functools import partial
from typing import cast

import numpy as np
from scipy import sparse

from mcot_cvx.dual.hessian import Covariance
from mcot_cvx.dual.hessians.blocks import GroupedCovariance, GroupedRows
from mcot_cvx.dual.hessians.dense import DenseCovariance
from mcot_cvx.dual.hessians.products import ProductCovariance, SparseCovariance
from mcot_cvx.dual.hessians.root import RootCovariance
from mcot_cvx.dual.kept import Keeper
from mcot_cvx.dual.objective import Objective, Pass
from mcot_cvx.dual.point import Point
from mcot_cvx.lowering.gibbs import Profile, Work
from mcot_cvx.lowering.scattered import BlockCovariance
from mcot_cvx.model.data import Array
from mcot_cvx.spaces.kinds import ask, tilted_sums

_DROPPED = 1e-3  # of the mass: what a sparse plan may leave out
_SPARE_CELLS = 1.2, 8  # times those that it needs, and for each row: room for the weak links of a sharp plan
_LEAST_PROBABILITY = 60  # as a power of 1/2
_SPARSE_PRODUCT, _SPARSE_SETUP = 1.5, 12.0  # nanoseconds a cell that is kept
_FACTOR_SETUP, _FACTOR_STEP = 400.0, 0.5  # nanoseconds for each entry, and for each multiplication, in SuperLU
_OVERHEAD = 40_000  # nanoseconds of Python in a step of conjugate gradients
_GENERAL_WIDTH = 4  # a general operator's sparse form takes this many times a marginal's, entry for entry
_FEW_CELLS = 4  # for each row and feature: a sparse plan then costs no more than the vectors do
_FACTOR_OVERHEAD = 4000  # entries' worth of Python around a factorisation
_RICHER, _TOO_POOR, _TOO_RICH = 1.5, 3.0, 0.8  # the change in entries, and the ratios of times that call for it
_FIRST_PRODUCTS = 20
_FIRST_ENTRIES = 2.0  # for each row and feature: a little more than a spanning tree


class Structure(ABC):
    evaluate: Pass  # gathers what `covariance` needs
    dense: Array | None = None  # the features' latest covariance, where that is formed

    def __init__(self, objective: Objective) -> None:
        self.objective = objective

    @abstractmethod
    def covariance(self, point: Point) -> Covariance: ...

    def close(self) -> None:  # noqa: B027
        """Free what the chunks hold for it."""


class Dense(Structure):
    """It is rough where the space has a cheaper covariance that is nearly right, until that proves too rough."""

    evaluate, is_rough = staticmethod(partial(ask, "rough_sums")), True

    def make_exact(self) -> None:
        self.evaluate, self.is_rough = partial(tilted_sums, with_covariance=True), False

    def covariance(self, point: Point) -> Covariance:
        assert point.sums.covariance is not None
        self.dense = point.sums.covariance
        return DenseCovariance(self.objective.matrix, self.dense)


class Root(Structure):
    evaluate = staticmethod(partial(ask, "root_sums"))

    def covariance(self, point: Point) -> Covariance:
        return RootCovariance(self.objective.matrix, cast("tuple[Array, ...]", point.sums.structured))


class Blocks(Structure):
    def __init__(self, objective: Objective, rows: GroupedRows) -> None:
        super().__init__(objective)
        self._rows, self.evaluate = rows, partial(ask, "block_sums", members=rows.members)

    def covariance(self, point: Point) -> Covariance:
        return GroupedCovariance(self._rows, cast("BlockCovariance", point.sums.structured))


class Products(Structure):
    """Products on the kept plan or, once few of its cells matter, on a sparse copy, which may be factorised too."""

    def __init__(self, objective: Objective, work: Work, product_time: float) -> None:
        super().__init__(objective)
        self.keeper, self._work, self._product_time = Keeper(), work, product_time
        self.evaluate, self._squares = self.keeper.keep, objective.matrix.power(2)
        self._rows = len(objective.limits.program.declaration.source)
        self._latest: ProductCovariance | None = None
        self._expected = _FIRST_PRODUCTS  # in the next solve
        self._entries = 0  # of its preconditioner

    def covariance(self, point: Point) -> Covariance:
        self._learn()
        objective, profile = self.objective, cast("Profile", point.sums.structured)
        least, cells = self._sparse_plan(profile.counts)
        entries = self._work.entries / objective.limits.program.summary.cells
        width = _GENERAL_WIDTH * entries if self._work.other_features else 1
        saving = self._expected * (self._product_time - _SPARSE_PRODUCT * width * cells)
        is_small = cells * width <= _FEW_CELLS * (self._rows + objective.size)
        if saving > _SPARSE_SETUP * width**2 * cells + self._product_time or is_small:
            seconds, means = zip(
                *objective.population.map(self.keeper.sparse_factors, point.tilt, least, point.sums.means), strict=True
            )
            factors = sum(seconds[1:], seconds[0]), sparse.vstack(means, format="csr")
            self._latest = SparseCovariance(objective.matrix, *factors, self._entries)
        else:
            diagonal = self._squares @ profile.variances.dense()
            self._latest = ProductCovariance(objective.matrix, partial(self._product, point), diagonal)
        return self._latest

    @property
    def time_spent(self) -> float:
        """On solves with the latest covariance, in nanoseconds."""
        latest = self._latest
        if not isinstance(latest, SparseCovariance):
            return latest.products * (self._product_time + _OVERHEAD) if latest else 0.0
        products = latest.products * (_SPARSE_PRODUCT * latest.size + _OVERHEAD)
        return products + latest.factorisations * self._factor_time(latest)

    def close(self) -> None:
        self.objective.population.map(self.keeper.forget)

    def _product(self, point: Point, vector: Array) -> Array:
        self.objective.products += 1
        return self.objective.population.sum(self.keeper.covariance_times, point.tilt, vector).dense()

    def _sparse_plan(self, counts: Array) -> tuple[float, float]:
        """The least probability that a sparse plan keeps, and about how many cells have it."""
        cells, mass = np.cumsum(counts), np.cumsum(counts * 0.5 ** np.arange(len(counts)))
        needed = cells[np.searchsorted(mass, (1 - _DROPPED) * mass[-1])]
        most = _SPARE_CELLS[0] * needed + _SPARE_CELLS[1] * self._rows
        last = min(int(np.searchsorted(cells, most, "right")) - 1, _LEAST_PROBABILITY)
        return 0.5 ** (last + 1), max(float(cells[last]), self._rows)

    def _factor_time(self, latest: SparseCovariance) -> float:
        entries = self._entries or _FIRST_ENTRIES * (self._rows + self.objective.size)
        return _FACTOR_SETUP * (min(entries, latest.size) + _FACTOR_OVERHEAD) + _FACTOR_STEP * latest.factor_work

    def _learn(self) -> None:
        """A richer preconditioner pays while the products take longer than its factorisation."""
        if (latest := self._latest) is None or not latest.products:
            return
        self._expected = latest.products
        if isinstance(latest, SparseCovariance):
            factoring = self._factor_time(latest) * max(latest.factorisations, 1)
            if self.time_spent > _TOO_POOR * factoring:
                first = _FIRST_ENTRIES * (self._rows + self.objective.size)
                self._entries = int(min(max(first, _RICHER * self._entries), 2 * latest.size))
            elif _FACTOR_STEP * latest.factor_work > _TOO_RICH * self.time_spent:
                self._entries = int(self._entries / _RICHER)
