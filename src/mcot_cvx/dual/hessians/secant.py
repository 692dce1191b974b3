"""The limited-memory BFGS estimate of the covariance: an earlier one, or a diagonal, plus a matrix of low rank."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import lapack

from mcot_cvx.dual.hessian import Covariance, Solver, add_to_diagonal
from mcot_cvx.dual.point import Point
from mcot_cvx.model.data import Array

_LEAST_CURVATURE = 1e-12  # of the diagonal's; a step with less left is a combination of the earlier ones

Pair = tuple[Array, Array]  # a step, in logits, and the fall in the moments that it caused


class DiagonalCovariance(Covariance):
    name = "quasi-Newton"

    def __init__(self, diagonal: Array) -> None:
        self.diagonal = diagonal

    def times(self, vector: Array) -> Array:
        return self.diagonal * vector

    def solver(self, rows: Array, damping: Array) -> Solver:
        diagonal = (self.diagonal + damping)[rows]
        return lambda right: right / diagonal


class SecantCovariance(Covariance):
    def __init__(self, base: Covariance, pairs: Sequence[Pair]) -> None:
        self._base, self.name, self.diagonal, self.rounding = base, base.name, base.diagonal, base.rounding
        vectors, signs, rank = np.empty((2 * len(pairs), len(self.diagonal))), np.tile([1.0, -1.0], len(pairs)), 0
        for step, change in pairs:
            expected = base.times(step) + (signs[:rank] * (vectors[:rank] @ step)) @ vectors[:rank]
            curvatures = step @ change, step @ expected
            if min(curvatures) > _LEAST_CURVATURE * (step @ (self.diagonal * step)):
                vectors[rank], vectors[rank + 1] = change / np.sqrt(curvatures[0]), expected / np.sqrt(curvatures[1])
                rank += 2
        self._vectors, self._signs = vectors[:rank], signs[:rank]

    def times(self, vector: Array) -> Array:
        return self._base.times(vector) + (self._signs * (self._vectors @ vector)) @ self._vectors

    def solver(self, rows: Array, damping: Array) -> Solver:
        """By Woodbury's identity."""
        solve, vectors = self._base.solver(rows, damping), self._vectors[:, rows]
        if not len(vectors):
            return solve
        solved = np.array([solve(vector) for vector in vectors])
        factor, pivots, is_singular = lapack.dgetrf(add_to_diagonal(solved @ vectors.T, self._signs))
        return (
            solve
            if is_singular
            else lambda right: solve(right) - lapack.dgetrs(factor, pivots, solved @ right)[0] @ solved
        )


def secant_pair(before: Point, after: Point) -> Pair:
    return (after.multipliers - before.multipliers) / before.epsilon, before.moments - after.moments
