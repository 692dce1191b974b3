"""The Gibbs kernel over a table's cells, and its sums."""

from dataclasses import replace

import numpy as np

from mcot_cvx.dual.gibbs import Gibbs, Sums, Tilt
from mcot_cvx.model.data import Array
from mcot_cvx.spaces.table.dual import kernels
from mcot_cvx.spaces.table.lowering.chunk import TableChunk
from mcot_cvx.spaces.table.lowering.operators import ChoiceOperator, joint_covariance

_NOTHING = np.empty(0)


class TableGibbs(Gibbs):
    chunk: TableChunk

    def sums(self, with_covariance: bool) -> Sums:
        (chunk, absorbed_cost), tilt = _absorbed(self.chunk, self.tilt), self.tilt
        needs_plan = with_covariance or not all(isinstance(operator, ChoiceOperator) for operator in chunk.operators)
        log_partition, cost, mass, marginal = _normalise(chunk, tilt, chunk.weights, needs_plan)
        means = np.empty(len(tilt.coefficients))
        for operator, span in chunk.blocks():
            if marginal is not None and isinstance(operator, ChoiceOperator):
                means[span] = marginal @ operator.matrix
            else:
                means[span] = operator.means(mass)
        covariance = joint_covariance(chunk.operators, mass, chunk.weights) if with_covariance else None
        return Sums(log_partition - chunk.weights @ chunk.row_log_norm, cost, absorbed_cost, means, covariance)

    def kernel(self) -> Array:
        """Each row's probabilities over its cells."""
        return self._mass(np.ones(self.chunk.cells.rows))

    def magnitudes(self) -> Array:
        return self.chunk.magnitudes(self._mass(self.chunk.weights))[0]

    def _mass(self, weights: Array) -> Array:
        return _normalise(_absorbed(self.chunk, self.tilt)[0], self.tilt, weights, True)[2]


def _absorbed(chunk: TableChunk, tilt: Tilt) -> tuple[TableChunk, float]:
    if tilt.absorbed is None:
        return chunk, 0.0
    cost = chunk.cost + chunk.scores(tilt.absorbed)
    least = chunk.cells.by_row(np.minimum, cost)
    return replace(chunk, cost=cost - chunk.cells.from_rows(least)), float(chunk.weights @ least)


def _normalise(
    chunk: TableChunk, tilt: Tilt, weights: Array, needs_plan: bool
) -> tuple[float, float, Array, Array | None]:
    cells, sharpness = chunk.cells, 1 / tilt.epsilon
    z = tilt.coefficients * -sharpness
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
