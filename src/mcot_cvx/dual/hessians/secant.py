"""The limited-memory BFGS estimate of the covariance: a diagonal plus a matrix of low rank."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import lapack

from mcot_cvx.dual.hessian import Covariance, Solver, add_to_diagonal
from mcot_cvx.model.data import Array

_LEAST_CURVATURE = 1e-12  # of the diagonal's; a step with less left is a combination of the earlier ones


class SecantCovariance(Covariance):
    """`pairs` are recent steps, in logits, each with the fall in the moments that it caused."""

    name = "quasi-Newton"

    def __init__(self, diagonal: Array, pairs: Sequence[tuple[Array, Array]]) -> None:
        self.diagonal = diagonal
        vectors, signs, rank = np.empty((2 * len(pairs), len(diagonal))), np.tile([1.0, -1.0], len(pairs)), 0
        for step, change in pairs:
            expected = diagonal * step + (signs[:rank] * (vectors[:rank] @ step)) @ vectors[:rank]
            if (curvature := step @ expected) > _LEAST_CURVATURE * (step @ (diagonal * step)):
                vectors[rank], vectors[rank + 1] = change / np.sqrt(step @ change), expected / np.sqrt(curvature)
                rank += 2
        self._vectors, self._signs = vectors[:rank], signs[:rank]

    def times(self, vector: Array) -> Array:
        return self.diagonal * vector + (self._signs * (self._vectors @ vector)) @ self._vectors

    def solver(self, rows: Array, damping: Array) -> Solver:
        """By Woodbury's identity."""
        diagonal = (self.diagonal + damping)[rows]
        if not len(self._signs):
            return lambda right: right / diagonal
        vectors = self._vectors[:, rows]
        scaled = vectors / diagonal
        factor, pivots, is_singular = lapack.dgetrf(add_to_diagonal(scaled @ vectors.T, self._signs))
        if is_singular:
            return lambda right: right / diagonal
        return lambda right: right / diagonal - lapack.dgetrs(factor, pivots, scaled @ right)[0] @ scaled
