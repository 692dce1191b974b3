"""The optimal kernel for given prices on the features, and its sums, one chunk at a time."""

from dataclasses import dataclass, replace

import numpy as np

from mcot_cvx.dual import chain, kernels
from mcot_cvx.lowering.chain.chunk import ChainChunk
from mcot_cvx.lowering.chunk import Chunk
from mcot_cvx.lowering.operators import ChoiceOperator, joint_covariance
from mcot_cvx.model.data import Array

_NOTHING = np.empty(0)


@dataclass(frozen=True, eq=False)
class Tilt:
    """The kernel `T ∝ q exp(-(cost + (anchor + prices) · f) / epsilon)`.

    When epsilon is tiny, rounding in `prices · f` would shake the kernel from one iterate to the next.
    The `anchor` holds the large, settled part of the prices. It is folded into the cost in exactly the same
    way on every pass, so what is left is smooth in `prices`.
    """

    prices: Array
    epsilon: float
    anchor: Array | None = None

    def matches(self, other: "Tilt") -> bool:
        """Whether both give the same kernel but for rounding."""
        noise = 1e-13 * np.abs(self.prices)
        is_plain = self.anchor is None and other.anchor is None
        return is_plain and self.epsilon == other.epsilon and bool((np.abs(self.prices - other.prices) <= noise).all())


@dataclass(frozen=True, eq=False)
class Sums:
    """Weighted sums over rows. With an anchor, cost means the anchored cost less its least value in the row."""

    log_partition: float
    cost: float
    anchor_cost: float  # those least values
    means: Array
    covariance: Array | None

    def __add__(self, other: "Sums") -> "Sums":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Sums(*(None if a is None else a + b for a, b in pairs))  # type: ignore[arg-type]


def tilted_sums(chunk: Chunk | ChainChunk, tilt: Tilt, with_covariance: bool) -> Sums:
    if isinstance(chunk, ChainChunk):
        return Sums(*chain.sums(chunk, tilt, with_covariance))
    chunk, anchor_cost = _anchored(chunk, tilt)
    needs_plan = with_covariance or not all(isinstance(operator, ChoiceOperator) for operator in chunk.operators)
    log_partition, cost, mass, marginal = _normalise(chunk, tilt, chunk.weights, needs_plan)
    means = np.empty(len(tilt.prices))
    for operator, span in chunk.blocks():
        has_shortcut = marginal is not None and isinstance(operator, ChoiceOperator)
        means[span] = marginal @ operator.matrix if has_shortcut else operator.means(mass)  # type: ignore[attr-defined]
    covariance = joint_covariance(chunk.operators, mass, chunk.weights) if with_covariance else None
    return Sums(log_partition - chunk.weights @ chunk.row_log_norm, cost, anchor_cost, means, covariance)


def tilted_kernel(chunk: Chunk | ChainChunk, tilt: Tilt) -> Array:
    """Each row's probabilities over its cells."""
    if isinstance(chunk, ChainChunk):
        return chain.kernel(chunk, tilt)
    return _normalise(_anchored(chunk, tilt)[0], tilt, np.ones(chunk.cells.rows), True)[2]


def tilted_magnitudes(chunk: Chunk | ChainChunk, tilt: Tilt) -> Array:
    """The mean of each |feature|."""
    if isinstance(chunk, ChainChunk):
        return chain.magnitudes(chunk, tilt)
    return chunk.magnitudes(_normalise(_anchored(chunk, tilt)[0], tilt, chunk.weights, True)[2])[0]


def least_score(chunk: Chunk | ChainChunk, prices: Array) -> float:
    """The least that any plan can make of `prices · means`."""
    if isinstance(chunk, ChainChunk):
        return float(np.vdot(chunk.mix, chunk.least_scores(prices)))
    return float(chunk.weights @ chunk.cells.by_row(np.minimum, chunk.scores(prices)))


def _anchored(chunk: Chunk, tilt: Tilt) -> tuple[Chunk, float]:
    if tilt.anchor is None:
        return chunk, 0.0
    cost = chunk.cost + chunk.scores(tilt.anchor)
    least = chunk.cells.by_row(np.minimum, cost)
    return replace(chunk, cost=cost - chunk.cells.from_rows(least)), float(chunk.weights @ least)


def _normalise(chunk: Chunk, tilt: Tilt, weights: Array, needs_plan: bool) -> tuple[float, float, Array, Array | None]:
    cells, sharpness = chunk.cells, 1 / tilt.epsilon
    z = tilt.prices * -sharpness
    by_choice, by_cell = chunk.choice_log_weight, None
    for operator, span in chunk.blocks():
        if isinstance(operator, ChoiceOperator):
            by_choice = by_choice + operator.matrix @ z[span]
        else:
            by_cell = _added(by_cell, operator.scores(z[span]))
    if chunk.cell_log_weight is not None:
        by_cell = _added(by_cell, chunk.cell_log_weight.copy())
    if cells.columns is None:
        mass = by_cell if by_cell is not None else np.empty(cells.size if needs_plan else 0)
        marginal, given = np.zeros(cells.choices), _NOTHING if by_cell is None else by_cell
        log_sums, cost = kernels.normalise_dense(chunk.cost, sharpness, by_choice, given, weights, mass, marginal)
        return log_sums, cost, mass, marginal
    mass = _added(by_cell, cells.from_choices(by_choice)) if by_cell is None or by_choice.any() else by_cell
    log_sums, cost = kernels.normalise_sparse(cells.starts, chunk.cost, sharpness, weights, mass)
    return log_sums, cost, mass, None


def _added(total: Array | None, more: Array) -> Array:
    return more if total is None else np.add(total, more, out=total)
