"""What given multipliers come to on a sample, with the bias of drawn choices taken out.

A row's kernel and its log-partition are functions of means over its `m` drawn choices, so each has a bias of about
`c / m`. On either half of the same draws it is `2 c / m`. Richardson extrapolation cancels that term:

    corrected = whole + correction,    correction = whole - (first half + second half) / 2.

The size of the correction also measures what bias is left. Where the Gibbs weights `T_ij` are heavy-tailed, the bias
falls more slowly than `1 / m`. So does their *concentration* `sum_j T_ij²`, the inverse of the effective sample size,
from which the rate is read.
"""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from mcot_cvx.lowering.gibbs import Sums, Tilt
from mcot_cvx.lowering.program import Limits
from mcot_cvx.model.data import Array
from mcot_cvx.spaces.kinds import tilted_kernel, tilted_sums
from mcot_cvx.spaces.table.lowering.chunk import TableChunk

# A sample understates its own tail. This was set on Gaussian kernels with 2 to 4 times the reference's variance.
_TAIL_MARGIN = 6
_LEAST_SHARE = 1e-3  # of a row's mass in one half; with less the row rests on the other half alone


@dataclass(frozen=True, eq=False)
class Figures:
    """A kernel's figures on one sample."""

    cost: float  # above the least that each row could have
    kl: float
    means: Array
    residual: Array  # per constraint row, the moment less its bound; -inf where there is no bound
    bound: float  # the dual function, with the least cost
    residual_correction: Array  # the parts of `residual` and `bound` that make up for bias
    bound_correction: float
    concentration: float  # the mean over rows, or 0 if the choices are a table
    half_concentration: float  # the same on half of the choices

    @classmethod
    def mean(cls, samples: list["Figures"]) -> "Figures":
        def mean_of(name: str) -> Any:
            return sum(getattr(each, name) for each in samples) / len(samples)

        return cls(*(mean_of(field.name) for field in fields(cls)))

    @property
    def bias_per_correction(self) -> float:
        """The bias that is left, in multiples of the correction: 1, or more under heavy tails.

        If halving the draws multiplies the bias by `r`, the correction leaves `1 / (r - 1) - 1` times itself.
        """
        if not self.concentration:
            return 0.0
        rise = np.clip(self.half_concentration / self.concentration - 1, 0.1, 1)  # r - 1
        return float(1 + _TAIL_MARGIN * (1 / rise - 1))


@dataclass(frozen=True, eq=False)
class _Totals:
    plain: Sums
    correction: Sums
    concentrations: Array  # of the whole and of a half

    def __add__(self, other: "_Totals") -> "_Totals":
        return _Totals(
            self.plain + other.plain, self.correction + other.correction, self.concentrations + other.concentrations
        )


def figures_on(limits: Limits, multipliers: Array, tilt: Tilt, draws_choices: bool) -> Figures:
    program = limits.program
    epsilon = tilt.epsilon
    totals = program.population.sum(_totals, tilt, draws_choices)
    sums = totals.plain + totals.correction
    used = multipliers != 0  # the other bounds may be infinite
    bound = program.summary.least_cost - epsilon * sums.log_partition - multipliers[used] @ limits.bounds[used]
    return Figures(
        cost=float(sums.cost),
        kl=float(-(sums.cost + tilt.coefficients @ sums.means) / epsilon - sums.log_partition),
        means=sums.means,
        residual=program.matrix @ sums.means - limits.bounds,
        bound=float(bound),
        residual_correction=program.matrix @ totals.correction.means,
        bound_correction=-epsilon * totals.correction.log_partition,
        concentration=float(totals.concentrations[0]),
        half_concentration=float(totals.concentrations[1]),
    )


def corrected_kernel(chunk: TableChunk, tilt: Tilt) -> Array:
    """Weights on the cells that give corrected means. Each row's sum to 1, but some are negative."""
    kernel = tilted_kernel(chunk, tilt)
    correction, _, _ = _corrections(chunk, kernel)
    return kernel + correction


def concentration(chunk: TableChunk, kernel: Array) -> Array:
    """Per row, that of the kernel, or of `reference=` where that is larger."""
    of_kernel = chunk.cells.by_row(np.add, kernel**2)
    if chunk.cell_log_weight is None:
        return of_kernel
    return np.maximum(of_kernel, chunk.cells.by_row(np.add, np.exp(2 * chunk.log_reference())))


def _totals(chunk: TableChunk, tilt: Tilt, draws_choices: bool) -> _Totals:
    plain = tilted_sums(chunk, tilt, False)
    if not draws_choices:
        return _Totals(plain, Sums(0.0, 0.0, 0.0, np.zeros(len(plain.means)), None), np.zeros(2))
    cells = chunk.cells
    kernel = tilted_kernel(chunk, tilt)
    kernel_correction, log_correction, is_split = _corrections(chunk, kernel)

    whole = concentration(chunk, kernel)
    halves = kernel - kernel_correction  # the mean of the two halves' kernels
    ratio = 2 * cells.by_row(np.add, halves**2) / cells.by_row(np.add, kernel**2)
    concentrations = np.stack([whole, whole * np.where(is_split, ratio, 1)]) @ chunk.weights

    mass = kernel_correction * cells.from_rows(chunk.weights)
    correction = Sums(float(chunk.weights @ log_correction), float(mass @ chunk.cost), 0.0, chunk.means(mass), None)
    return _Totals(plain, correction, concentrations)


def _corrections(chunk: TableChunk, kernel: Array) -> tuple[Array, Array, Array]:
    """That of the kernel per cell, that of the log-partition per row, and which rows have mass in both halves.

    A half that holds the share `s` of the kernel and `r` of the reference has the kernel `T / s`, and a log-partition
    that is `log(s / r)` above the whole's.
    """
    cells = chunk.cells
    starts = cells.starts[:-1]
    counts = np.column_stack([(cells.counts + 1) // 2, cells.counts // 2])  # the draws are in no order
    edges = np.minimum(np.column_stack([starts, starts + counts[:, 0]]).ravel(), cells.size - 1)

    s = np.add.reduceat(kernel, edges)[::2]
    if chunk.cell_log_weight is None:
        r = counts[:, 0] / cells.counts
    else:
        r = np.add.reduceat(np.exp(chunk.log_reference()), edges)[::2]
    is_split = np.minimum(s, 1 - s) > 1.001 * _LEAST_SHARE
    s = np.clip(s, _LEAST_SHARE, 1 - _LEAST_SHARE)
    r = np.clip(r, _LEAST_SHARE, 1 - _LEAST_SHARE)

    log_correction = -np.log(s * (1 - s) / (r * (1 - r))) / 2
    factors = np.where(is_split[:, None], 1 - 0.5 / np.column_stack([s, 1 - s]), 0.0)
    return kernel * np.repeat(factors.ravel(), counts.ravel()), log_correction, is_split
