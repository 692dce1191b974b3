"""What given multipliers come to on a sample, with the bias of sampled choices taken out.

A row's kernel and log-partition are ratios of means over its `m` drawn choices, so they are off by about a
constant over `m`. On each half of the same draws they are off by twice that. Twice the whole less the mean of
the halves cancels the leading term (Richardson extrapolation), and the size of that correction measures it.
Where the Gibbs weights are heavy-tailed the bias falls more slowly, as the effective sample size then shows.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mcot_cvx.lowering.gibbs import Sums, Tilt
from mcot_cvx.lowering.program import Limits
from mcot_cvx.model.data import Array
from mcot_cvx.spaces.kinds import tilted_kernel, tilted_sums
from mcot_cvx.spaces.table.lowering.chunk import TableChunk

_TAIL_MARGIN = 6
_LEAST_SHARE = 1e-3  # of a row's mass in one half; with less the row rests on the other half alone


@dataclass(frozen=True, eq=False)
class Measure:
    """A kernel's figures on one sample. Cost leaves out the least that each row could have."""

    cost: float
    kl: float
    means: Array
    residual: Array  # per constraint row, the moment less its bound; -inf where there is no bound
    bound: float  # the dual function, with the least cost
    residual_correction: Array  # the parts of `residual` and `bound` that make up for bias
    bound_correction: float
    crowding: Array  # the mean over rows of 1 / effective sample size, for the whole and for a half


@dataclass(frozen=True, eq=False)
class _Totals:
    plain: Sums
    correction: Sums
    crowding: Array

    def __add__(self, other: "_Totals") -> "_Totals":
        return _Totals(self.plain + other.plain, self.correction + other.correction, self.crowding + other.crowding)


def measure(limits: Limits, multipliers: Array, tilt: Tilt, draws_choices: bool) -> Measure:
    program, epsilon = limits.program, tilt.epsilon
    totals = program.population.sum(_totals, tilt, draws_choices)
    sums, priced = totals.plain + totals.correction, multipliers != 0
    bound = program.summary.least_cost - epsilon * sums.log_partition - multipliers[priced] @ limits.bounds[priced]
    return Measure(
        cost=float(sums.cost),
        kl=float(-(sums.cost + tilt.coefficients @ sums.means) / epsilon - sums.log_partition),
        means=sums.means,
        residual=program.matrix @ sums.means - limits.bounds,
        bound=float(bound),
        residual_correction=program.matrix @ totals.correction.means,
        bound_correction=-epsilon * totals.correction.log_partition,
        crowding=totals.crowding,
    )


def corrected_kernel(chunk: TableChunk, tilt: Tilt) -> Array:
    """Weights on the cells that give corrected means. Each row's sum to 1, but some are negative."""
    kernel = tilted_kernel(chunk, tilt)
    return kernel + _correction(chunk, kernel)[0]


def crowding(chunk: TableChunk, kernel: Array) -> Array:
    """Per row, 1 over the effective sample size of the kernel, or of `reference=` where that is smaller."""
    found = chunk.cells.by_row(np.add, kernel**2)
    if chunk.cell_log_weight is None:
        return found
    return np.maximum(found, chunk.cells.by_row(np.add, np.exp(2 * chunk.log_reference())))


def bias_per_correction(crowded: Array) -> float:
    """How many times its own size a correction counts for in a standard error: 1, or more under heavy tails.

    If halving the draws multiplies the bias by `r`, as it does the crowding, the correction leaves `1 / (r - 1) - 1`
    times itself. A sample understates its tail, so that is multiplied by a margin, set on Gaussian kernels with 2
    to 4 times the reference's variance.
    """
    return float(1 + _TAIL_MARGIN * (1 / np.clip(crowded[1] / crowded[0] - 1, 0.1, 1) - 1))


def _totals(chunk: TableChunk, tilt: Tilt, draws_choices: bool) -> _Totals:
    plain = tilted_sums(chunk, tilt, False)
    if not draws_choices:
        return _Totals(plain, Sums(0.0, 0.0, 0.0, np.zeros(len(plain.means)), None), np.zeros(2))
    kernel = tilted_kernel(chunk, tilt)
    mass, logs, is_split = _correction(chunk, kernel)
    whole = crowding(chunk, kernel)
    rise = 2 * chunk.cells.by_row(np.add, (kernel - mass) ** 2) / chunk.cells.by_row(np.add, kernel**2)
    crowded = np.stack([whole, whole * np.where(is_split, rise, 1)]) @ chunk.weights
    mass *= chunk.cells.from_rows(chunk.weights)
    correction = Sums(float(chunk.weights @ logs), float(mass @ chunk.cost), 0.0, chunk.means(mass), None)
    return _Totals(plain, correction, crowded)


def _correction(chunk: TableChunk, kernel: Array) -> tuple[Array, Array, Array]:
    """The whole less the mean of its halves: for the kernel per cell, and for the log-partition per row.

    Also which rows have mass in both halves.
    """
    cells = chunk.cells
    starts = cells.starts[:-1]
    counts = np.column_stack([(cells.counts + 1) // 2, cells.counts // 2])  # the draws are in no order
    edges = np.minimum(np.column_stack([starts, starts + counts[:, 0]]).ravel(), cells.size - 1)

    def first_share(values: Array) -> Array:
        return np.clip(np.add.reduceat(values, edges)[::2], _LEAST_SHARE, 1 - _LEAST_SHARE)

    kernel_share = first_share(kernel)
    if chunk.cell_log_weight is None:
        reference_share = np.clip(counts[:, 0] / cells.counts, _LEAST_SHARE, 1 - _LEAST_SHARE)
    else:
        reference_share = first_share(np.exp(chunk.log_reference()))
    logs = -np.log(kernel_share * (1 - kernel_share) / (reference_share * (1 - reference_share))) / 2
    shares = np.column_stack([kernel_share, 1 - kernel_share])
    is_split: Any = (shares > _LEAST_SHARE * 1.001).all(axis=1, keepdims=True)
    return kernel * np.repeat(np.where(is_split, 1 - 0.5 / shares, 0.0).ravel(), counts.ravel()), logs, is_split[:, 0]
