"""A table of features too large for the cache, as in reweighting. Its time goes into reading it, so each product
reads it once, in bands, on all threads: with few rows there are too few chunks to keep them busy.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from operator import iadd

import numpy as np

from mcot_cvx.config import thread_count
from mcot_cvx.model.data import Array
from mcot_cvx.runtime import exact_kernel, kernel, parallel_map
from mcot_cvx.spaces.table.lowering.operators.choice import MatrixOperator
from mcot_cvx.spaces.table.lowering.operators.matrices import gram, sample_of

_BAND = 1 << 16  # entries that stay in the second-level cache
_LEAST_BAND = 512  # choices, below which a band's matrix product runs short of full speed
_WEIGHTLESS = -300.0  # a logit this far below the largest has no weight, as in the dual
_SINGLE_ROUNDING = 1e-6  # of a band's products in float32: this much more on the diagonal keeps their sum definite
_SINGLE_NEGLIGIBLE = 1e-20  # of the row's mass: lighter choices would only slow float32 down with subnormal numbers


@dataclass(frozen=True, eq=False)
class TallOperator(MatrixOperator):
    """`M = values - centre`. The values may be the Choice's own column, and are never copied."""

    values: Array  # choices × features, in C order
    centre: Array

    @property
    def matrix(self) -> Array:
        return self.lines(slice(None))

    def lines(self, choices: Array | slice) -> Array:
        if self.centre.any():
            return self.values[choices] - self.centre
        return self.values[choices]

    def choice_scores(self, z: Array) -> Array:
        if not z.any():
            return np.zeros(len(self.values))
        if self.size == 1:  # BLAS is slow on a single column
            scores = self.values[:, 0] * z[0]
        else:
            scores = np.concatenate(parallel_map(lambda share: self.values[share] @ z, self._shares()))
        scores -= self.centre @ z
        return scores

    def choice_means(self, marginal: Array) -> Array:
        parts = parallel_map(lambda share: marginal[share] @ self.values[share], self._shares())
        return sum(parts, -marginal.sum() * self.centre)

    def choice_magnitudes(self, marginal: Array) -> Array:
        return reduce(
            iadd, parallel_map(lambda s: _magnitudes(self.values[s], self.centre, marginal[s]), self._shares())
        )

    def choice_second_moments(self, marginal: Array) -> Array:
        return self._sum(lambda band: gram(self.lines(band), marginal[band]))

    def tilted(self, z: Array, logits: Array) -> tuple[Array, Array]:
        """`M @ z`, and the means under probabilities in proportion to `exp(logits + M @ z)`, from one reading."""
        scores = np.empty(len(self.values))

        def weigh(share: slice) -> tuple[float, float, Array]:
            return _tilt(self.values[share], np.array(z, dtype=float), logits[share], scores[share])

        tops, totals, sums = map(np.array, zip(*parallel_map(weigh, self._shares()), strict=True))
        factors = np.exp(tops - tops.max())
        return scores - self.centre @ z, (factors @ sums) / (factors @ totals) - self.centre

    def approximate_covariance(self, marginal: Array, means: Array) -> Array:
        """That of a single row, whose means are known, to about six digits in half the time."""
        weight = marginal.sum()
        if not weight > 0:
            return np.zeros((self.size, self.size))
        middle = self.centre + means / weight
        units = np.abs(sample_of(self.values) - middle).max(axis=0)
        units[units == 0] = 1
        roots = np.sqrt(np.where(marginal > _SINGLE_NEGLIGIBLE * weight, marginal / weight, 0))
        inverse = 1 / units

        def product(band: slice) -> Array:
            scaled = _deviations(self.values[band], middle, inverse, roots[band])
            return (scaled.T @ scaled).astype(float)

        with np.errstate(all="ignore"):
            result = self._sum(product) * np.outer(weight * units, units)
        if not np.isfinite(result).all():  # an outlier beyond float32
            return self.choice_second_moments(marginal) - np.outer(means, means / weight)
        return result + np.diag(_SINGLE_ROUNDING * np.diag(result))

    def _shares(self) -> list[slice]:
        return shares_of(len(self.values))

    def _sum(self, function: Callable[[slice], Array]) -> Array:
        """The sum of `function` over bands of choices."""
        step = max(_BAND // self.size, _LEAST_BAND, self.size)
        return reduce(iadd, parallel_map(lambda share: reduce(iadd, map(function, _cut(share, step))), self._shares()))


def shares_of(choices: int) -> list[slice]:
    """A run of the choices for each thread."""
    return _cut(slice(0, choices), -(-choices // thread_count()))


def _cut(span: slice, step: int) -> list[slice]:
    return [slice(first, min(first + step, span.stop)) for first in range(span.start, span.stop, step)]


@kernel
def _tilt(values: Array, z: Array, logits: Array, scores: Array) -> tuple[float, float, Array]:
    """Fill `scores`. Returns the largest logit, and the sums of the weights and the lines that it leaves at most 1."""
    top = 0.0
    total = 0.0
    sums = np.zeros(len(z))
    for line in range(len(values)):
        score = 0.0
        for k in range(len(z)):
            score += values[line, k] * z[k]
        scores[line] = score
        logit = score + logits[line]
        if line == 0:
            top = logit
        elif logit > top:
            shrink = np.exp(top - logit)
            top = logit
            total = total * shrink
            for k in range(len(z)):
                sums[k] *= shrink
        if logit - top > _WEIGHTLESS:
            weight = np.exp(logit - top)
            total += weight
            for k in range(len(z)):
                sums[k] += weight * values[line, k]
    return top, total, sums


@exact_kernel
def _magnitudes(values: Array, centre: Array, marginal: Array) -> Array:
    sums = np.zeros((2, len(centre)))
    for line in range(len(values)):
        for k in range(len(centre)):
            size = abs(values[line, k] - centre[k])
            sums[0, k] += marginal[line] * size
            sums[1, k] += marginal[line] * size * size
    return sums


@exact_kernel
def _deviations(values: Array, middle: Array, column_factors: Array, line_factors: Array) -> Array:
    result = np.empty(values.shape, np.float32)
    for line in range(len(values)):
        for k in range(len(middle)):
            result[line, k] = (values[line, k] - middle[k]) * column_factors[k] * line_factors[line]
    return result
