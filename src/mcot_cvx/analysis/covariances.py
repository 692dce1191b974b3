"""The covariance of the features under a plan, and the pseudo-inverse of that of some constraint rows.

A small one is written out and diagonalised. A large one stays in the structure that the dual solver gives it.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import TypeAlias

import numpy as np
from scipy import sparse

from mcot_cvx.config import memory_budget, require_memory, thread_count
from mcot_cvx.dual.hessian import Covariance
from mcot_cvx.dual.strategy import structured_covariance
from mcot_cvx.errors import ModelError
from mcot_cvx.lowering.gibbs import Tilt
from mcot_cvx.lowering.program import Limits
from mcot_cvx.model.data import Array
from mcot_cvx.spaces.kinds import tilted_sums

Matrix: TypeAlias = Array | sparse.csr_array

MOST_DENSE = 2000  # features: diagonalising this many takes about a second
_MOST_QUICK = 200  # features: diagonalising more takes longer than a few solves in the covariance's own structure
_NO_VARIANCE = 1e-11  # of rows of size 1: any less is lost in rounding
_UNCONVERGED = 1e-3  # logits that Newton's method would still move
_MIXTURES = 2  # each hides a share s of a vector with a chance of about s
_REFINEMENTS = 8  # rounds of iterative refinement, which take the damping out of a solve
_EXACT = 1e-10  # the relative residual at which they stop
_USABLE = 1e-7  # and the most that they may leave


@dataclass(frozen=True, eq=False)
class Inverse:
    """The pseudo-inverse of the covariance of some rows.

    On the edge of the feasible set the variance is not quite zero, but no larger than the slack that is left.
    """

    flat: Callable[[], Array]  # columns: the directions in which the plan cannot move the rows, or mixtures of them
    solve: Callable[[Array], Array]  # for columns that have no part in those


class FeatureCovariance(ABC):
    """The mean over the source of the covariance of the features, given the row."""

    means: Array
    diagonal: Array  # unless it is dense, estimates
    is_dense: bool
    could_be_dense = False  # it is not, but only to save time

    @abstractmethod
    def times(self, columns: Array) -> Array: ...

    @abstractmethod
    def variances(self, rows: Matrix) -> Array:
        """Unless it is dense, these are estimates."""

    @abstractmethod
    def inverse(self, rows: Matrix, slack: Array, compliance: Array) -> Inverse:
        """Of the rows' covariance, with `compliance` added to its diagonal."""

    def probes(self, count: int) -> Array:
        """Columns such that only zero is orthogonal to them all: surely if it is dense, and else almost surely."""
        if self.is_dense or not count:
            return np.eye(count)
        return np.random.default_rng(0).normal(size=(count, _MIXTURES))


class _Dense(FeatureCovariance):
    is_dense = True

    def __init__(self, means: Array, covariance: Array) -> None:
        self.means = means
        self.diagonal = np.maximum(covariance.diagonal(), 0)
        self._covariance = covariance

    def times(self, columns: Array) -> Array:
        return self._covariance @ columns

    def variances(self, rows: Matrix) -> Array:
        return np.maximum((rows * (rows @ self._covariance)).sum(axis=1), 0) if rows.shape[0] else np.zeros(0)

    def inverse(self, rows: Matrix, slack: Array, compliance: Array) -> Inverse:
        require_memory(48.0 * len(slack) ** 2, f"The Hessian of {len(slack):,} constraint rows")
        variances, axes = np.linalg.eigh(rows @ (rows @ self._covariance).T + np.diag(compliance))
        noise = _NO_VARIANCE + 1e-14 * variances.max(initial=0)
        is_flat = variances <= np.maximum(noise, np.abs(slack @ axes) / _UNCONVERGED)
        whitening = axes[:, ~is_flat] / np.sqrt(variances[~is_flat])
        return Inverse(lambda: axes[:, is_flat], lambda columns: whitening @ (whitening.T @ columns))


class _Structured(FeatureCovariance):
    is_dense = False

    def __init__(self, means: Array, of_rows: Callable[[sparse.csr_array], Covariance], fits: bool) -> None:
        self.could_be_dense = fits
        self.means = means
        self._of_rows = of_rows
        self._own = of_rows(sparse.eye_array(len(means), format="csr"))
        self.diagonal = self._own.diagonal

    def times(self, columns: Array) -> Array:
        return _by_column(self._own.times, columns)

    def variances(self, rows: Matrix) -> Array:
        return rows**2 @ self.diagonal

    def inverse(self, rows: Matrix, slack: Array, compliance: Array) -> Inverse:
        covariance = self._of_rows(sparse.csr_array(rows))
        damping = np.maximum(_NO_VARIANCE, np.abs(slack) / _UNCONVERGED)
        damped = covariance.solver(np.arange(len(slack)), damping + compliance)

        def times(vector: Array) -> Array:
            return covariance.times(vector) + compliance * vector

        def flat_part(vector: Array) -> Array:
            """Each round shrinks a direction by the share of the damping in its variance."""
            for _ in range(_REFINEMENTS):
                step = damped(times(vector))
                vector = vector - step
                if min(np.abs(step).max(initial=0), np.abs(vector).max(initial=0)) <= _USABLE:
                    break
            return vector

        def solve(right: Array) -> Array:
            solution = np.zeros(len(right))
            residual = right
            size = np.linalg.norm(right)
            for _ in range(_REFINEMENTS):
                if np.linalg.norm(residual) <= _EXACT * size:
                    break
                solution = solution + damped(residual)
                residual = right - times(solution)
            if not np.linalg.norm(residual) <= _USABLE * size:
                raise ModelError(
                    "The constraints that bind are too nearly dependent for a derivative at this size. Use a larger "
                    "epsilon, or take differences along a sweep()."
                )
            return solution

        return Inverse(partial(_by_column, flat_part, self.probes(len(slack))), partial(_by_column, solve))


def _by_column(function: Callable[[Array], Array], columns: Array) -> Array:
    result = np.zeros(columns.shape)
    for place in np.flatnonzero(columns.any(axis=0)):
        result[:, place] = function(np.ascontiguousarray(columns[:, place]))
    return result


@contextmanager
def feature_covariance(limits: Limits, tilt: Tilt, few_solves: bool = False) -> Iterator[FeatureCovariance]:
    """One pass over the cells. The chunks may keep their plans until the block ends."""
    program = limits.program
    count = len(tilt.coefficients)
    population = program.population.for_passes(tilt.epsilon)
    dense_bytes = 8.0 * count**2 * (4 + 10 * thread_count())
    fits = count <= MOST_DENSE and dense_bytes <= memory_budget()
    if not fits or (few_solves and count > _MOST_QUICK):
        with structured_covariance(limits, tilt) as found:
            if found is not None:
                yield _Structured(*found, fits)
                return
    require_memory(dense_bytes, f"The Hessian of {count:,} features")
    sums = population.sum(tilted_sums, tilt, True)
    assert sums.covariance is not None
    yield _Dense(sums.means, sums.covariance)
