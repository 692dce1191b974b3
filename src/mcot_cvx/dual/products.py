"""A covariance that is never formed, and conjugate gradients on it.

For a plan `P` with row weights `w`, and the scores `s = F v` of a vector `v` of coefficients on the features `F`,

    (C v)_k = Σ_ij P_ij F_ijk (s_ij - Σ_l P_il s_il / w_i).

So a product is a pass over a plan that its chunk has kept, with no exponential. Once few cells hold the mass, it is
cheaper still on a sparse copy of the plan.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from uuid import uuid4
from weakref import WeakKeyDictionary

import numpy as np
from scipy import sparse

from mcot_cvx.dual.factoring import FillLimit, bordered, dense_rows, symmetric_factor, without_entries
from mcot_cvx.dual.hessian import Covariance, Solver
from mcot_cvx.lowering.chunk import Chunk
from mcot_cvx.lowering.gibbs import KeptPlan, Sums, Tilt
from mcot_cvx.lowering.scattered import Scattered
from mcot_cvx.model.data import Array
from mcot_cvx.spaces.kinds import gibbs_of

_ACCURATE = 1e-10  # relative residual of a solve that stands in for a factorisation
_MOST_PRODUCTS = 2000  # in one solve


class ProductCovariance(Covariance):
    """`product` multiplies by `C`. The preconditioner is the diagonal."""

    name = "Newton-CG"

    def __init__(self, matrix: sparse.csr_array, product: Callable[[Array], Array], diagonal: Array) -> None:
        self._matrix = matrix
        self._transposed = matrix.T
        self._product = product
        self.diagonal = diagonal
        self.products = 0
        self._spent = 0  # of them, before the present step
        self.is_late: Callable[[], bool] = lambda: False  # whether the time limit has passed

    def begin_step(self, accuracy: float, is_late: Callable[[], bool]) -> None:
        """The inexact solves of one step share one allowance of products."""
        self.accuracy = accuracy
        self.is_late = is_late
        self._spent = self.products

    def times(self, vector: Array) -> Array:
        self.products += 1
        return self._matrix @ self._product(self._transposed @ vector)

    def solver(self, rows: Array, damping: Array) -> Solver:
        return self.inexact_solver(rows, damping, max(self.accuracy, _ACCURATE))

    def inexact_solver(self, rows: Array, damping: Array, accuracy: float) -> Solver:
        precondition = self._preconditioner(rows, damping)

        def solve(right: Array) -> Array:
            everywhere = np.bincount(rows, right, len(damping)).astype(float)
            return self._conjugate_gradients(damping, precondition, everywhere, accuracy)[rows]

        return solve

    def _preconditioner(self, rows: Array, damping: Array) -> Solver:
        """Its vectors run over all rows, and it leaves zeros on the others."""
        scales = np.bincount(rows, minlength=len(damping)) / (self.diagonal + damping)
        return lambda right: scales * right

    def _conjugate_gradients(self, damping: Array, precondition: Solver, right: Array, accuracy: float) -> Array:
        solution = np.zeros(len(right))
        residual = right.copy()
        direction = precondition(residual)
        size = direction @ residual
        enough = accuracy**2 * size
        for count in range(_MOST_PRODUCTS):
            is_spent = self.accuracy and self.products - self._spent >= _MOST_PRODUCTS
            if size <= enough or (count and (is_spent or self.is_late())):
                break
            damped = damping * direction
            image = self.times(direction) + damped
            # Rounding in the product must not turn a flat direction into a falling one.
            length = size / max(direction @ image, direction @ damped)
            solution += length * direction
            residual -= length * image
            scaled = precondition(residual)
            last_size = size
            size = scaled @ residual
            direction = scaled + size / last_size * direction
        return solution


class SparseCovariance(ProductCovariance):
    """`C = Q - S'S`: the second moments, less the outer products of the source rows' means.

    The preconditioner factorises `C` with only the strongest `entries` of `S`, or as many as `limit` allows. With none
    it is the diagonal, as it is on any row that nearly all source rows move.
    """

    name = "sparse Newton"

    def __init__(
        self,
        matrix: sparse.csr_array,
        second: sparse.csr_array,
        means: sparse.csr_array,
        entries: int,
        limit: FillLimit,
    ) -> None:
        self._second = second
        self._means = means
        self._entries = entries
        self._limit = limit
        self._squares = second.diagonal()
        self._noise = noise = self.rounding * self._squares
        transposed = means.T

        def product(vector: Array) -> Array:
            return second @ vector + noise * vector - transposed @ (means @ vector)

        squared_means = np.bincount(means.indices, means.data**2, len(noise))
        variances = np.maximum(self._squares - squared_means, 0) + noise
        super().__init__(matrix, product, matrix.power(2) @ variances)

    def _preconditioner(self, rows: Array, damping: Array) -> Solver:
        if not self._entries:
            return super()._preconditioner(rows, damping)
        is_dense = dense_rows(self._matrix[rows], self._means)
        on_the_rest = super()._preconditioner(rows[is_dense], damping)
        solve = self._factorised(rows[~is_dense], damping) if not is_dense.all() else None
        if solve is None:
            return super()._preconditioner(rows, damping)
        return lambda right: solve(right) + on_the_rest(right)

    def _factorised(self, rows: Array, damping: Array) -> Solver | None:
        """None where there is no factor that is both affordable and positive definite."""
        matrix = self._matrix[rows]
        is_used = np.bincount(matrix.indices, minlength=matrix.shape[1]) > 0
        means = without_entries(self._means, np.flatnonzero(~is_used[self._means.indices]))
        # Dropping entries keeps a Laplacian positive definite, which is what a diagonal `Q` makes of this.
        among_used = np.count_nonzero(is_used[self._second[is_used].indices])
        is_laplacian = among_used <= np.count_nonzero(self._squares[is_used]) and means.data.min(initial=0) >= 0
        if self._entries < means.nnz:
            if not is_laplacian:
                return None
            means = without_entries(means, np.argpartition(self._strength(means), -self._entries)[: -self._entries])
        second = matrix @ (self._second + sparse.diags_array(self._noise)) @ matrix.T
        second = second + sparse.diags_array(damping[rows])
        while True:
            kept = self._limit.thinned(means, self._strength(means))
            whole = bordered(second, (kept @ matrix.T).tocsr())
            factor = symmetric_factor(whole)
            if factor is None or not self._limit.learn(whole.nnz, factor.nnz, was_thinned=kept is not means):
                break
        if factor is None or not (is_laplacian or kept is means):
            return None
        padding = np.zeros(whole.shape[0] - len(rows))

        def solve(right: Array) -> Array:
            solution = factor.solve(np.concatenate([right[rows], padding]))
            return np.bincount(rows, solution[: len(rows)], len(right))

        return solve

    def _strength(self, means: sparse.csr_array) -> Array:
        return means.data**2 / np.maximum(self._squares[means.indices], 1e-300)


# A plan stays where its chunk lives, which may be on a worker. A chunk that is over the memory budget is dropped after
# each pass, and its plan with it.
_PLANS: WeakKeyDictionary[Chunk, dict[str, tuple[Tilt, KeptPlan]]] = WeakKeyDictionary()


@dataclass(frozen=True)
class Keeper:
    """The kept plans of one solve. Each method is to be mapped over the chunks, and works a lost plan out again."""

    key: str = field(default_factory=lambda: uuid4().hex)

    def keep(self, chunk: Chunk, tilt: Tilt) -> Sums:
        plans = _PLANS.setdefault(chunk.stored, {})
        spare = plans.pop(self.key)[1] if self.key in plans else None
        sums, plan = gibbs_of(chunk, tilt).keep(spare)
        plans[self.key] = (tilt, plan)
        return sums

    def variances(self, chunk: Chunk, tilt: Tilt) -> Scattered:
        return self._plan(chunk, tilt).variances(chunk)

    def covariance_times(self, chunk: Chunk, tilt: Tilt, vector: Array) -> Scattered:
        return self._plan(chunk, tilt).covariance_times(chunk, vector)

    def scaled_means(self, chunk: Chunk, tilt: Tilt, logits: Array) -> Array:
        return self._plan(chunk, tilt).scaled_means(chunk, logits)

    def sparse_factors(
        self, chunk: Chunk, tilt: Tilt, least: float, means: Array
    ) -> tuple[sparse.csr_array, sparse.csr_array]:
        return self._plan(chunk, tilt).sparse_factors(chunk, least, means)

    def forget(self, chunk: Chunk) -> None:
        _PLANS.get(chunk.stored, {}).pop(self.key, None)

    def _plan(self, chunk: Chunk, tilt: Tilt) -> KeptPlan:
        found = _PLANS.get(chunk.stored, {}).get(self.key)
        if found is None or not (found[0] is tilt or _is_copy(found[0], tilt)):
            self.keep(chunk, tilt)
        return _PLANS[chunk.stored][self.key][1]


def _is_copy(first: Tilt, second: Tilt) -> bool:
    return all(np.array_equal(a, b) for a, b in zip(vars(first).values(), vars(second).values(), strict=True))
