"""A covariance held as its square root, for constraints so nearly dependent that squaring would lose the difference."""

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from mcot_cvx.dual.hessian import Covariance, Solver
from mcot_cvx.model.data import Array


class RootCovariance(Covariance):
    name = "square-root Newton"
    rounding = 1e-22  # the root is good to 1e-16, but rounding in the gradient must not send a step too far

    def __init__(self, matrix: sparse.csr_array, roots: tuple[Array, ...]) -> None:
        self._root = (matrix @ np.transpose(np.linalg.qr(np.vstack(roots), mode="r"))).T
        self.diagonal = np.square(self._root).sum(axis=0)

    def times(self, vector: Array) -> Array:
        return (self._root @ vector) @ self._root

    def part(self, rows: Array) -> Array:
        return self._root[:, rows].T @ self._root[:, rows]

    def solver(self, rows: Array, damping: Array) -> Solver:
        factor = np.linalg.qr(np.vstack([self._root[:, rows], np.diag(np.sqrt(damping[rows]))]), mode="r")
        return lambda right: lapack.dpotrs(factor, right, lower=0)[0]
