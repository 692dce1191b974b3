"""How Newton's method comes by its Hessian: what a pass over the cells gathers, and the covariance made of that.

`strategy` chooses among them.
"""

from abc import ABC, abstractmethod
from functools import partial
from typing import cast

import numpy as np
from scipy import sparse

from mcot_cvx.dual.blocks import GroupedCovariance, GroupedRows
from mcot_cvx.dual.factoring import FillLimit
from mcot_cvx.dual.hessian import Covariance, DenseCovariance, RootCovariance
from mcot_cvx.dual.objective import Objective, Pass, Point
from mcot_cvx.dual.products import Keeper, ProductCovariance, SparseCovariance
from mcot_cvx.lowering.chunk import Chunk
from mcot_cvx.lowering.gibbs import Sums, Tilt
from mcot_cvx.lowering.scattered import BlockCovariance
from mcot_cvx.model.data import Array
from mcot_cvx.spaces.kinds import gibbs_of, tilted_sums

_DROPPED = 1e-3  # of the mass: what a sparse plan may leave out
# A sparse plan has room for the weak links of a sharp plan: so many times the cells that it needs, and more a row.
_SPARE_SHARE = 1.2
_SPARE_CELLS = 8
_UNSURE_SHARE = 0.25  # of the rows: the counts come from a sample, so fewer cells than this are not believed
_LEAST_PROBABILITY = 60  # as a power of 1/2


_SLOW_PRODUCTS = 30  # in a step, after which the diagonal is too poor a preconditioner
_FACTORED = 3  # entries for each source row and constraint row; one would make a spanning tree


class Structure(ABC):
    evaluate: Pass  # gathers what `covariance` needs

    def __init__(self, objective: Objective) -> None:
        self.objective = objective

    @abstractmethod
    def covariance(self, point: Point) -> Covariance: ...

    def close(self) -> None:  # noqa: B027
        """Free what the chunks hold for it."""


class Dense(Structure):
    """A space may offer a cheaper covariance that is nearly right. It serves until it slows the steps down."""

    def __init__(self, objective: Objective) -> None:
        super().__init__(objective)
        self.evaluate = _approximate_sums
        self.latest: Array | None = None  # the features' covariance, for a later solve to start with

    def make_exact(self) -> None:
        self.evaluate = partial(tilted_sums, with_covariance=True)

    def covariance(self, point: Point) -> Covariance:
        assert point.sums.covariance is not None
        self.latest = point.sums.covariance
        return DenseCovariance(self.objective.matrix, self.latest, self.objective.terms.arrays)


class Root(Structure):
    def __init__(self, objective: Objective) -> None:
        super().__init__(objective)
        self.evaluate = _root_sums

    def covariance(self, point: Point) -> Covariance:
        return RootCovariance(self.objective.matrix, cast("tuple[Array, ...]", point.sums.structured))


class Blocks(Structure):
    def __init__(self, objective: Objective, rows: GroupedRows) -> None:
        super().__init__(objective)
        self._rows = rows
        self.evaluate = partial(_block_sums, members=rows.members)

    def covariance(self, point: Point) -> Covariance:
        return GroupedCovariance(self._rows, cast("BlockCovariance", point.sums.structured))


class Products(Structure):
    """Products on the kept plan or, once `most_sparse_cells` hold nearly all of its mass, on a sparse copy."""

    def __init__(self, objective: Objective, most_sparse_cells: float = 0) -> None:
        super().__init__(objective)
        self.keeper = Keeper()
        self.evaluate = self.keeper.keep
        self._most_sparse_cells = most_sparse_cells
        self._squares = objective.matrix.power(2)
        self._source_rows = len(objective.limits.program.declaration.source)
        self._latest: ProductCovariance | None = None
        self._factored = 0  # entries in the preconditioner
        self._fill = FillLimit(objective.matrix.shape[1], objective.limits.program.summary.cells)

    @property
    def products(self) -> int:
        """With the latest covariance."""
        return self._latest.products if self._latest else 0

    def covariance(self, point: Point) -> Covariance:
        objective = self.objective
        if self.products > _SLOW_PRODUCTS:
            self._factored = _FACTORED * (self._source_rows + objective.size)
        least, cells = self._sparse_plan(cast("Array", point.sums.structured))
        if cells <= self._most_sparse_cells:
            factors = objective.population.map(self.keeper.sparse_factors, point.tilt, least, point.sums.means)
            seconds, means = zip(*factors, strict=True)
            second = sum(seconds[1:], seconds[0])
            stacked = sparse.vstack(means, format="csr")
            self._latest = SparseCovariance(objective.matrix, second, stacked, self._factored, self._fill)
        else:
            diagonal = self._squares @ self.variances(point.tilt)
            self._latest = ProductCovariance(objective.matrix, partial(self.product, point.tilt), diagonal)
        return self._latest

    def variances(self, tilt: Tilt) -> Array:
        return self.objective.population.sum(self.keeper.variances, tilt).dense()

    def product(self, tilt: Tilt, vector: Array) -> Array:
        """The features' covariance times a vector."""
        self.objective.products += 1
        return self.objective.population.sum(self.keeper.covariance_times, tilt, vector).dense()

    def close(self) -> None:
        self.objective.population.map(self.keeper.forget)

    def _sparse_plan(self, counts: Array) -> tuple[float, float]:
        """The least probability that a sparse plan keeps, and about how many cells it has. See `Gibbs.keep`."""
        cells = np.cumsum(counts)
        mass = np.cumsum(counts * 0.5 ** np.arange(len(counts)))
        needed = cells[np.searchsorted(mass, (1 - _DROPPED) * mass[-1])]
        most = _SPARE_SHARE * needed + _SPARE_CELLS * self._source_rows
        last = min(int(np.searchsorted(cells, most, "right")) - 1, _LEAST_PROBABILITY)
        # A row with one such cell is left out of the copy, so at most two cells go with each of the others.
        shared = min(cells[last], 2 * (cells[last] - self._source_rows))
        return 0.5 ** (last + 1), max(float(shared), _UNSURE_SHARE * self._source_rows)


# Unlike closures, these can be sent to a worker.


def _approximate_sums(chunk: Chunk, tilt: Tilt) -> Sums:
    return gibbs_of(chunk, tilt).approximate_sums()


def _root_sums(chunk: Chunk, tilt: Tilt) -> Sums:
    return gibbs_of(chunk, tilt).root_sums()


def _block_sums(chunk: Chunk, tilt: Tilt, members: Array) -> Sums:
    return gibbs_of(chunk, tilt).block_sums(members)
