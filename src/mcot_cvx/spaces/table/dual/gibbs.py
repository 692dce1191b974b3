"""The Gibbs kernel over a table's cells, and its sums.

A pass has three parts: the operators turn the coefficients into logits, a compiled loop normalises each row, and the
operators take the features' means. Features that read only the choice never touch the cells: they add one logit a
choice, and need only the marginal.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mcot_cvx.lowering.gibbs import Gibbs, KeptPlan, Sparsity, Sums
from mcot_cvx.lowering.scattered import Scattered
from mcot_cvx.model.data import Array
from mcot_cvx.spaces.table.dual import kernels, narrow
from mcot_cvx.spaces.table.dual.kept import ChoicePlan, KeptKernel, counts_by_probability
from mcot_cvx.spaces.table.lowering.chunk import TableChunk
from mcot_cvx.spaces.table.lowering.operators import (
    ChoiceOperator,
    MarginalOperator,
    MarginalsOperator,
    Operator,
    TallOperator,
    dense,
)

_NOTHING = np.empty(0)
_NOT_KEPT = np.empty(0, np.float32)
_LOWEST_LOGIT = 1e100  # negated: a cell this far down has no mass, and any further its logit could overflow


class _Plan(NamedTuple):
    """The normalised kernel, with the scalar parts of `Sums`."""

    log_partition: float
    cost: float
    absorbed_cost: float
    mass: Array  # on the cells; may be empty if it was not asked for
    marginal: Array  # may be empty if no operator reads only the choice
    means: Array | None  # of a tall table's features, which came with its scores
    products: Array = _NOTHING  # see `normalise_short_rows`


def _means_of(operator: Operator, plan: _Plan) -> Array:
    if plan.means is not None:
        return plan.means
    if len(plan.marginal) and isinstance(operator, ChoiceOperator):
        return operator.choice_means(plan.marginal)
    return operator.means(plan.mass)


def _symmetric(lower: Array) -> Array:
    return lower + np.tril(lower, -1).T


class TableGibbs(Gibbs):
    chunk: TableChunk

    def sums(self, with_covariance: bool) -> Sums:
        tall = self._tall()
        if tall is not None and tall.size <= narrow.NARROW:
            return self._sums_of_one_row(tall, with_covariance)
        if with_covariance and self._has_short_rows() and self.chunk.operators and self._reads_only_choice():
            plan = self._normalise(self.chunk.weights, False, with_products=True)
            features = np.hstack([dense(operator.matrix) for operator in self.chunk.operators])  # type: ignore[attr-defined]
            among_choices = np.diag(plan.marginal) - _symmetric(plan.products)
            return self._sums(plan, features.T @ among_choices @ features)
        plan = self._normalise(self.chunk.weights, with_covariance)
        return self._sums(plan, self.chunk.covariance(plan.mass) if with_covariance else None)

    def _sums_of_one_row(self, tall: TallOperator, with_covariance: bool) -> Sums:
        chunk = self.chunk
        epsilon = self.tilt.epsilon
        weight = float(chunk.weights[0])
        top, sums, products = narrow.tilted_row(
            tall, self.tilt.coefficients / -epsilon, chunk.choice_log_weight, chunk.cost, 1 / epsilon
        )
        *_, spent, total = sums
        means = sums[:-2] / total
        covariance = weight * (_symmetric(products) / total - np.outer(means, means)) if with_covariance else None
        log_partition = weight * float(top + np.log(total) - chunk.row_log_norm[0])
        return Sums(log_partition, weight * float(spent / total), 0.0, weight * means, covariance)

    def kernel(self) -> Array:
        """Each row's probabilities over its cells."""
        return self._normalise(np.ones(self.chunk.cells.rows), True).mass

    def magnitudes(self) -> Array:
        return self.chunk.magnitudes(self._normalise(self.chunk.weights, True).mass)[0]

    def sparsity(self) -> Sparsity:
        operators = self.chunk.operators
        is_marginal = len(operators) == 1 and isinstance(operators[0], MarginalOperator)
        is_raking = len(operators) == self.chunk.cells.rows == 1 and isinstance(operators[0], MarginalsOperator)
        return Sparsity(sum(operator.entries for operator in operators), is_marginal, is_raking)

    def fitted(self, least: Array, most: Array, goal: float) -> Array:
        (operator,) = self.chunk.operators
        assert isinstance(operator, MarginalsOperator)
        mass = self._normalise(np.ones(1), False).marginal
        return operator.fitted(mass, self.tilt.coefficients / -self.tilt.epsilon, least, most, goal)

    def local_sums(self) -> Sums:
        if not self.chunk.layout.groups:
            return self.sums(False)
        return self._local_sums(self._normalise(self.chunk.weights, False), None)

    def approximate_sums(self) -> Sums:
        tall = self._tall()
        if tall is None or tall.size <= narrow.NARROW:
            return self.sums(True)
        plan = self._normalise(self.chunk.weights, False)
        sums = self._sums(plan, None)
        return replace(sums, covariance=tall.approximate_covariance(plan.marginal, sums.means))

    def block_sums(self, members: Array) -> Sums:
        plan = self._normalise(self.chunk.weights, True)
        return self._local_sums(plan, self.chunk.block_covariance(plan.mass))

    def root_sums(self) -> Sums:
        """The root is that of each cell's features less its row's means, times the root of its mass."""
        cells = self.chunk.cells
        plan = self._normalise(self.chunk.weights, True)
        features = self.chunk.features_at(np.arange(cells.size)).toarray()
        features -= cells.from_rows(cells.summation(self.kernel()) @ features)
        root = np.linalg.qr(features * np.sqrt(plan.mass)[:, None], mode="r")
        return self._local_sums(plan, (root,))

    def keep(self, spare: KeptPlan | None) -> tuple[Sums, KeptPlan]:
        chunk = self.chunk
        cells = chunk.cells
        probabilities = spare.probabilities if isinstance(spare, KeptKernel) else np.empty(cells.size, np.float32)
        plan = self._normalise(chunk.weights, not self._reads_only_choice(), probabilities)
        kept: KeptKernel
        if self._reads_only_choice():
            kept = ChoicePlan(probabilities, plan.marginal)
        else:
            kept = KeptKernel(probabilities, chunk.variances(plan.mass))
        return self._local_sums(plan, counts_by_probability(probabilities)), kept

    def _sums(self, plan: _Plan, covariance: Array | None) -> Sums:
        chunk = self.chunk
        if len(chunk.operators) == 1 and not chunk.layout.groups:  # which then has all the features
            means = _means_of(chunk.operators[0], plan)
        else:
            means = self._means(plan).dense()
        return Sums(plan.log_partition, plan.cost, plan.absorbed_cost, means, covariance)

    def _local_sums(self, plan: _Plan, structured: object) -> Sums:
        return Sums(plan.log_partition, plan.cost, plan.absorbed_cost, _NOTHING, None, structured, self._means(plan))

    def _means(self, plan: _Plan) -> Scattered:
        parts = [(span, _means_of(operator, plan)) for operator, span in self.chunk.blocks()]
        return Scattered(self.tilt.coefficients.shape, parts)

    def _reads_only_choice(self) -> bool:
        return all(isinstance(operator, ChoiceOperator) for operator in self.chunk.operators)

    def _has_short_rows(self) -> bool:
        cells = self.chunk.cells
        is_narrow = cells.choices <= narrow.NARROW and cells.rows >= narrow.LONG
        return is_narrow and cells.columns is None and self.tilt.absorbed is None

    def _tall(self) -> TallOperator | None:
        """The operator, if the chunk is one row that reweights one large table."""
        chunk = self.chunk
        if len(chunk.weights) != 1 or chunk.cells.columns is not None or chunk.cell_log_weight is not None:
            return None
        if self.tilt.absorbed is not None or len(chunk.operators) != 1:
            return None
        return chunk.operators[0] if isinstance(chunk.operators[0], TallOperator) else None

    def _normalise(
        self, weights: Array, needs_mass: bool, kept: Array = _NOT_KEPT, with_products: bool = False
    ) -> _Plan:
        """Scale each row to its weight. The probabilities are written to `kept` too, unless it is empty."""
        chunk = self.chunk
        cells = chunk.cells
        epsilon = self.tilt.epsilon
        cost, absorbed, absorbed_cost = self._cost(weights)
        coefficients = self.tilt.coefficients / -epsilon
        tall = self._tall()
        means = None
        products = _NOTHING
        if tall is None or tall.size <= narrow.NARROW:
            by_choice, by_cell = self._scores(coefficients, chunk.choice_log_weight, chunk.cell_log_weight)
        else:
            untilted = chunk.choice_log_weight - np.minimum(cost, _LOWEST_LOGIT * epsilon) / epsilon
            scores, row_means = tall.tilted(coefficients, untilted)
            by_choice = chunk.choice_log_weight + scores
            by_cell = None
            means = weights[0] * row_means

        # The mass takes the place of the logits.
        if cells.columns is None:
            marginal = np.zeros(cells.choices)
            if by_cell is None:
                by_cell = _NOTHING
                mass = np.empty(cells.size if needs_mass else 0)
            else:
                mass = by_cell
            if self._has_short_rows() and not len(kept):
                products = np.zeros((cells.choices if with_products else 0, cells.choices))
                log_sums, spent = narrow.normalise_short_rows(
                    cost, 1 / epsilon, by_choice, by_cell, weights, mass, marginal, products
                )
            else:
                log_sums, spent, least = kernels.normalise_dense(
                    cost, absorbed, 1 / epsilon, by_choice, by_cell, weights, mass, kept, marginal
                )
                absorbed_cost += least
        else:
            reads_choice = any(isinstance(operator, ChoiceOperator) for operator in chunk.operators)
            marginal = np.zeros(cells.choices if reads_choice else 0)
            if not np.count_nonzero(by_choice):
                by_choice = _NOTHING
            has_logits = by_cell is not None
            mass = np.empty(cells.size) if by_cell is None else by_cell
            log_sums, spent = kernels.normalise_sparse(
                cells.starts, cells.columns, cost, 1 / epsilon, by_choice, has_logits, weights, mass, kept, marginal
            )
        log_partition = log_sums - float(weights.dot(chunk.row_log_norm))
        return _Plan(log_partition, spent, absorbed_cost, mass, marginal, means, products)

    def _cost(self, weights: Array) -> tuple[Array, Array, float]:
        """The cost with the absorbed coefficients: by cell, by choice, and the rows' least that was taken off."""
        chunk = self.chunk
        cells = chunk.cells
        if self.tilt.absorbed is None:
            return chunk.cost, _NOTHING, 0.0
        if cells.columns is None and self._reads_only_choice():  # the compiled loop takes the least off
            return chunk.cost, self._scores(self.tilt.absorbed, np.zeros(cells.choices), None)[0], 0.0
        cost = chunk.cost + chunk.scores(self.tilt.absorbed)
        least = cells.by_row(np.minimum, cost)
        return cost - cells.from_rows(least), _NOTHING, float(weights @ least)

    def _scores(self, coefficients: Array, by_choice: Array, by_cell: Array | None) -> tuple[Array, Array | None]:
        """These two with the weighted features added, each to the one that it fits. Neither is changed."""
        by_cell = None if by_cell is None else by_cell.copy()
        for operator, span in self.chunk.blocks():
            if isinstance(operator, ChoiceOperator):
                by_choice = by_choice + operator.choice_scores(coefficients[span])
            elif by_cell is None:
                by_cell = operator.scores(coefficients[span])
            else:
                operator.add_scores(coefficients[span], by_cell)
        return by_choice, by_cell
