"""Which form the Hessian takes. Every choice by size is made here.

| Problem                                                | Steps                     |
|--------------------------------------------------------|---------------------------|
| One large marginal                                     | Sinkhorn's, then products |
| Several marginals of one row                           | Raking, then as below     |
| The Hessian is small, in itself or beside the plan     | Dense, or blocks if `by=` |
| A larger Hessian, on a table                           | Products                  |
| A larger Hessian, on a space that cannot keep its plan | Quasi-Newton              |

The thresholds are where the times cross on `validation.bench`. A factor of two in any of them changes little.
"""

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from functools import cached_property, partial
from typing import cast

import numpy as np
from scipy import sparse

from mcot_cvx.config import memory_budget, require_memory, thread_count
from mcot_cvx.dual.blocks import GroupedCovariance, GroupedRows
from mcot_cvx.dual.hessian import Covariance
from mcot_cvx.dual.objective import Objective
from mcot_cvx.dual.products import ProductCovariance
from mcot_cvx.dual.structures import Blocks, Dense, Products, Root, Structure
from mcot_cvx.lowering.chunk import Chunk
from mcot_cvx.lowering.gibbs import Sparsity, Tilt
from mcot_cvx.lowering.population import RemotePopulation
from mcot_cvx.lowering.program import Limits
from mcot_cvx.lowering.scattered import BlockCovariance
from mcot_cvx.model.data import Array
from mcot_cvx.spaces.kinds import gibbs_of

FEW_CELLS = 20_000  # a pass over fewer takes no longer than the Python around it

# Features. A factorisation is sturdier than conjugate gradients, so it is taken wherever it costs little.
_FEW_FEATURES = 48  # their covariance costs about a pass, however many cells there are
_SMALL_HESSIAN = 256  # is factorised in a millisecond
_MEDIUM_HESSIAN = 1000  # in a few tens of them
_REMOTE_HESSIAN = 2000  # in the time of a few round trips to a cluster
_LARGE_HESSIAN = 5000  # in about a second

# Features that are not zero on a cell.
_FEW_ENTRIES = 4  # the diagonal then describes the Hessian well, and a step takes about ten products, not a hundred
_MANY_ENTRIES = 64  # a covariance then costs several passes

_LARGE_MARGINAL = 2e7  # cells × features, from which Sinkhorn's sweeps beat a dense covariance
_ENTRIES_A_CELL = 100  # of a Hessian that is worth forming, where a step would take a hundred products
_PRODUCTS_A_FEATURE = 0.25  # a step that takes more would have been faster with the Hessian formed
_SPARSE_SHARE = 0.1  # of the cells: a sparse copy of so few repays its making
_SPARSE_CELLS_A_ROW = 4  # it then costs no more than the vectors do

# Cells × features, for a square root. The last few steps on the edge of the feasible set do not repay a large one.
_SMALL_ROOT = 1e5
_LARGE_ROOT = 2e7
_ROUNDED_STEPS = 6  # that rounding holds back before a large one is taken; well within Newton's patience

_ALWAYS_FITS = 3e8  # bytes


class Strategy:
    def __init__(self, objective: Objective) -> None:
        self._objective = objective
        self._rows, self._features = objective.matrix.shape
        self._cells = objective.limits.program.summary.cells
        self._rounded_steps = 0

    def first(self) -> Structure | None:
        """The structure to begin with, or None if no Hessian is worth its time."""
        objective = self._objective
        if self._features <= _FEW_FEATURES:
            return Dense(objective)
        if self._sparsity is not None:
            if self._fits() and self._beats_products(self._sparsity):
                return self._formed()
            return self._products()
        if objective.proximal is not None:  # whose step needs a Hessian
            require_memory(self._bytes(), f"The Hessian of {self._features:,} features and {self._rows:,} rows")
        elif not self._fits() or self._order() > _LARGE_HESSIAN:
            return None
        return self._formed()

    def following(self, structure: Structure, is_slow: bool, is_rounded: bool) -> Structure:
        """The structure for the next step. If that is another, this one is closed.

        `is_slow`: near the optimum, a step did not do what Newton's should. `is_rounded`: the damping has fallen to
        the rounding of the covariance, and that is what holds the steps back.
        """
        self._rounded_steps += is_rounded
        following = structure
        if is_rounded and not isinstance(structure, Root) and self._can_afford_root():
            following = Root(self._objective)
        elif is_slow and isinstance(structure, Dense):
            structure.make_exact()
        elif isinstance(structure, Products) and structure.products > _PRODUCTS_A_FEATURE * self._order():
            following = self._formed() if self._fits() else structure
        if following is not structure:
            structure.close()
        return following

    def suits_raking(self) -> bool:
        """Whether one row has many choices, and each constraint row is a hard limit on one member of a marginal."""
        objective = self._objective
        if self._cells <= FEW_CELLS or len(objective.limits.program.declaration.source) > 1 or not objective.size:
            return False
        if objective.convex is not None or objective.terms.is_soft.any():
            return False
        if len(self._chunks) > 1 or self._sparsity is None or not self._sparsity.is_raking:
            return False
        return bool((np.diff(objective.matrix.indptr) == 1).all())

    def suits_sinkhorn(self) -> bool:
        """Whether each row is on one member of one marginal, and no two that can move are on the same."""
        objective = self._objective
        if self._sparsity is None or not self._sparsity.is_marginal or objective.proximal is not None:
            return False
        if (np.diff(objective.matrix.indptr) != 1).any():
            return False
        members = objective.matrix.indices[objective.terms.lower < objective.terms.upper]
        return np.bincount(members).max(initial=0) == 1

    @cached_property
    def is_covariance_expensive(self) -> bool:
        """Whether a dense covariance costs so many passes that it is worth one to see if the last will do."""
        if self._features <= _MANY_ENTRIES or self._cells <= FEW_CELLS or self._objective.proximal is not None:
            return False
        return self._sparsity is not None and self._sparsity.entries > _MANY_ENTRIES

    def _beats_products(self, sparsity: Sparsity) -> bool:
        """Whether it is faster to form the Hessian than to solve by products with it."""
        order = self._order()
        entries = self._entries()
        if isinstance(self._objective.population, RemotePopulation) and order <= _REMOTE_HESSIAN:
            return True
        if self._cells * self._features > _LARGE_MARGINAL and self.suits_sinkhorn():
            return False
        if sparsity.entries <= _FEW_ENTRIES:
            return order <= _SMALL_HESSIAN or (order <= _MEDIUM_HESSIAN and 2 * entries <= self._cells)
        return order <= _MEDIUM_HESSIAN or (order <= _LARGE_HESSIAN and entries <= _ENTRIES_A_CELL * self._cells)

    def _can_afford_root(self) -> bool:
        most = _LARGE_ROOT if self._rounded_steps > _ROUNDED_STEPS else _SMALL_ROOT
        is_small = self._cells * self._features <= most and self._features <= _MEDIUM_HESSIAN
        return is_small and self._sparsity is not None

    def _formed(self) -> Structure:
        if self._groups is None:
            return Dense(self._objective)
        return Blocks(self._objective, self._groups)

    def _products(self) -> Products:
        assert self._sparsity is not None
        vectors = len(self._objective.limits.program.declaration.source) + self._rows
        most = max(_SPARSE_SHARE * self._cells + FEW_CELLS, _SPARSE_CELLS_A_ROW * vectors)
        return Products(self._objective, most / max(self._sparsity.entries, 1) ** 2)

    @cached_property
    def _chunks(self) -> list[Sparsity | None]:
        return self._objective.population.map(_sparsity_of, Tilt(np.zeros(self._features), 1.0))

    @cached_property
    def _sparsity(self) -> Sparsity | None:
        """That of the fullest chunk. None where the space offers no products."""
        return max(filter(None, self._chunks), key=lambda each: each.entries, default=None)

    @cached_property
    def _groups(self) -> GroupedRows | None:
        """The rows by group, if block elimination pays."""
        members = self._objective.limits.program.recipe.features.members
        if len(members) < 2 or self._features <= _SMALL_HESSIAN:
            return None
        rows = GroupedRows(self._objective.matrix, members)
        return rows if len(rows.border) < self._features else None

    def _order(self) -> int:
        """Of the largest matrix that is formed."""
        groups = self._groups
        if groups is None:
            return self._features
        return groups.width + max(groups.shared, len(groups.border))

    def _entries(self) -> int:
        """Of the Hessian, without the zeros between groups."""
        if self._groups is None:
            return self._features**2
        return self._groups.members.size * self._order() + (self._order() - self._groups.width) ** 2

    def _bytes(self) -> float:
        """To form the Hessian: the copies that wait to be added up, and those that are factorised."""
        waiting = min(len(self._chunks), 10 * thread_count())
        if self._groups is not None:
            return 8.0 * (6 * self._entries() + waiting * self._groups.shared**2)
        return 8.0 * ((4 + waiting) * self._features**2 + 2 * min(self._rows, 3 * self._features) ** 2)

    def _fits(self) -> bool:
        return self._bytes() <= max(memory_budget(), _ALWAYS_FITS)

    def structured(self) -> Blocks | Products | None:
        """The first structure, or products where that would be dense. None where the space has neither."""
        structure = self.first()
        if isinstance(structure, Blocks | Products):
            return structure
        return None if self._sparsity is None else self._products()


@contextmanager
def structured_covariance(
    limits: Limits, tilt: Tilt
) -> Iterator[tuple[Array, Callable[[sparse.csr_array], Covariance]] | None]:
    """The features' means and a function from any rows to their covariance, if that can be had without a dense one."""
    objective = Objective(limits, limits.program.population.for_passes(tilt.epsilon))
    structure = Strategy(objective).structured()
    if structure is None:
        yield None
        return
    with closing(structure):
        sums = objective.population.sum(structure.evaluate, tilt).whole()
        if isinstance(structure, Blocks):
            members = limits.program.recipe.features.members
            blocks = cast("BlockCovariance", sums.structured)
            yield sums.means, lambda rows: GroupedCovariance(GroupedRows(rows, members), blocks)
        else:
            variances = structure.variances(tilt)
            product = partial(structure.product, tilt)
            yield sums.means, lambda rows: ProductCovariance(rows, product, rows.power(2) @ variances)


def _sparsity_of(chunk: Chunk, tilt: Tilt) -> Sparsity | None:
    return gibbs_of(chunk, tilt).sparsity()
