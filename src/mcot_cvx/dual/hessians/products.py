"""Covariances known only by their products with vectors, and conjugate gradients on them."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from mcot_cvx.dual.hessian import Covariance, Solver
from mcot_cvx.model.data import Array

_ACCURATE = 1e-10  # relative residual of a solve that stands in for a factorisation
_MOST_PRODUCTS = 2000


class ProductCovariance(Covariance):
    """`product` multiplies by the features' covariance, and `variances` is its diagonal or an estimate."""

    name = "Newton-CG"

    def __init__(self, matrix: sparse.csr_array, product: Callable[[Array], Array], diagonal: Array) -> None:
        self._matrix, self._transposed, self._product, self.diagonal = matrix, matrix.T, product, diagonal
        self.products = 0
        self.most_products = _MOST_PRODUCTS  # in one solve
        self.is_late: Callable[[], bool] = lambda: False

    def times(self, vector: Array) -> Array:
        self.products += 1
        return self._matrix @ self._product(self._transposed @ vector)

    def preconditioner(self, is_free: Array, damping: Array) -> Solver:
        """Its vectors run over all rows, and it leaves zeros on those that are not free."""
        scales = is_free / (self.diagonal + damping)
        return lambda right: scales * right

    def solver(self, rows: Array, damping: Array) -> Solver:
        is_free = np.bincount(rows, minlength=len(damping)) > 0
        precondition = self.preconditioner(is_free, damping)

        def solve(right: Array) -> Array:
            everywhere = np.bincount(rows, right, len(damping))
            return self.conjugate_gradients(damping, precondition, everywhere, _ACCURATE)[0][rows]

        return solve

    def conjugate_gradients(
        self, damping: Array, precondition: Solver, right: Array, accuracy: float
    ) -> tuple[Array, Array]:
        """The solution on the rows that `precondition` keeps, and what it leaves of `right` on every row."""
        solution, residual = np.zeros(len(right)), right.copy()
        direction = precondition(residual)
        size = direction @ residual
        enough = accuracy**2 * size
        for _ in range(self.most_products):
            if size <= enough or (solution.any() and self.is_late()):
                break
            image = self.times(direction) + damping * direction
            # Rounding in the product must not turn a flat direction into a falling one.
            length = size / max(direction @ image, direction @ (damping * direction))
            solution += length * direction
            residual -= length * image
            scaled, before = precondition(residual), size
            size = scaled @ residual
            direction = scaled + size / before * direction
        return solution, residual


class SparseCovariance(ProductCovariance):
    """The features' covariance is `Q - S'S`: second moments, less the outer products of the source rows' means.

    With `entries` above zero, the preconditioner factorises that many of the strongest entries of `S`.
    """

    name = "sparse Newton"

    def __init__(
        self, matrix: sparse.csr_array, second: sparse.csr_array, means: sparse.csr_array, entries: int
    ) -> None:
        transposed, self._second, self._means = means.T, second, means
        self._squares = second.diagonal()
        noise = self.rounding * self._squares
        variances = np.maximum(self._squares - np.bincount(means.indices, means.data**2, len(noise)), 0) + noise
        super().__init__(
            matrix, lambda z: second @ z + noise * z - transposed @ (means @ z), matrix.power(2) @ variances
        )
        self._noise, self._entries = noise, entries
        self.size = means.nnz + second.nnz
        self.factor_work = 0.0  # multiplications in the latest factorisation
        self.factorisations = 0

    @property
    def is_exact(self) -> bool:
        """Whether the preconditioner is the inverse."""
        return self._entries >= self._means.nnz

    def preconditioner(self, is_free: Array, damping: Array) -> Solver:
        # Dropping entries keeps a Laplacian positive definite, which is what a diagonal `Q` makes of this.
        is_laplacian = self._second.nnz <= np.count_nonzero(self._squares) and self._means.data.min(initial=0) >= 0
        if not (self.is_exact or (self._entries and is_laplacian)):
            return super().preconditioner(is_free, damping)
        rows = np.flatnonzero(is_free)
        matrix = self._matrix[rows]
        second = matrix @ (self._second + sparse.diags_array(self._noise)) @ matrix.T
        means = (self._strongest() @ matrix.T).tocsr()
        means = means[np.diff(means.indptr) > 0]
        # Eliminating the source rows from this larger matrix gives the covariance; SuperLU picks a better order.
        blocks = [[second + sparse.diags_array(damping[rows]), means.T], [means, sparse.eye_array(means.shape[0])]]
        try:
            factor = splu(
                sparse.block_array(blocks, format="csc"),
                permc_spec="MMD_AT_PLUS_A",
                diag_pivot_thresh=0,
                options={"SymmetricMode": True},
            )
        except RuntimeError:  # singular by rounding
            return super().preconditioner(is_free, damping)
        self.factor_work, padding = (
            float(np.square(np.diff(factor.L.indptr), dtype=float).sum()),
            np.zeros(means.shape[0]),
        )
        self.factorisations += 1

        def solve(right: Array) -> Array:
            return np.bincount(rows, factor.solve(np.concatenate([right[rows], padding]))[: len(rows)], len(right))

        return solve

    def _strongest(self) -> sparse.csr_array:
        if self.is_exact:
            return self._means
        means = self._means.copy()
        strength = means.data**2 / np.maximum(self._squares[means.indices], 1e-300)
        means.data[np.argpartition(strength, -self._entries)[: -self._entries]] = 0
        means.eliminate_zeros()
        return means
