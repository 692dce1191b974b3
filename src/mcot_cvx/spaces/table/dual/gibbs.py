"""The Gibbs kernel over a table's cells, and its sums."""

from dataclasses import replace

import numpy as np

from mcot_cvx.lowering.gibbs import Gibbs, KeptPlan, Profile, Sparsity, Sums
from mcot_cvx.lowering.scattered import Scattered, Span
from mcot_cvx.model.data import Array
from mcot_cvx.spaces.table.dual import kernels, sweeps
from mcot_cvx.spaces.table.dual.kept import ChoicePlan, TablePlan, counts_by_probability
from mcot_cvx.spaces.table.lowering.chunk import TableChunk
from mcot_cvx.spaces.table.lowering.operators import ChoiceOperator, MarginalOperator, TallOperator

_NOTHING, _NOT_KEPT = np.empty(0), np.empty(0, np.float32)
_LOWEST_LOGIT = 1e100  # negated: a cell this far down has no mass, and any further its logit could overflow


class TableGibbs(Gibbs):
    chunk: TableChunk

    def sums(self, with_covariance: bool) -> Sums:
        sums, mass, _ = self._normalise(self.chunk.weights, with_covariance)
        return replace(sums.whole(), covariance=self.chunk.covariance(mass)) if with_covariance else sums.whole()

    def kernel(self) -> Array:
        """Each row's probabilities over its cells."""
        return self._normalise(np.ones(self.chunk.cells.rows), True, with_means=False)[1]

    def magnitudes(self) -> Array:
        return self.chunk.magnitudes(self._normalise(self.chunk.weights, True, with_means=False)[1])[0]

    def sparsity(self) -> Sparsity:
        operators = self.chunk.operators
        is_marginal = len(operators) == 1 and isinstance(operators[0], MarginalOperator)
        return Sparsity(sum(operator.entries for operator in operators), is_marginal)

    def local_sums(self) -> Sums:
        return self._normalise(self.chunk.weights, False)[0] if self.chunk.layout.groups else self.sums(False)

    def approximate_sums(self) -> Sums:
        if (operator := self._tall()) is None:
            return self.sums(True)
        sums, _, marginal = self._normalise(self.chunk.weights, False)
        sums = sums.whole()
        return replace(sums, covariance=operator.approximate_covariance(marginal, sums.means))

    def block_sums(self, members: Array) -> Sums:
        sums, mass, _ = self._normalise(self.chunk.weights, True)
        return replace(sums, structured=self.chunk.block_covariance(mass))

    def root_sums(self) -> Sums:
        chunk, cells = self.chunk, self.chunk.cells
        sums, mass, _ = self._normalise(chunk.weights, True)
        features = chunk.features_at(np.arange(cells.size)).toarray()
        features -= cells.from_rows(cells.summation(self.kernel()) @ features)
        return replace(sums, structured=(np.linalg.qr(features * np.sqrt(mass)[:, None], mode="r"),))

    def keep(self, spare: KeptPlan | None) -> tuple[Sums, KeptPlan]:
        chunk, cells = self.chunk, self.chunk.cells
        kept = spare.probabilities if isinstance(spare, TablePlan) else np.empty(cells.size, np.float32)
        is_fused = self._reads_only_choice() and cells.columns is None
        sums, mass, marginal = self._normalise(chunk.weights, not is_fused, kept=kept)
        if cells.columns is not None:
            sweeps.keep_probabilities(cells.starts, mass, chunk.weights, kept)
        if self._reads_only_choice():
            plan = ChoicePlan(chunk, kept, marginal if is_fused else cells.by_choice(mass))
            return replace(sums, structured=Profile(plan.variances(chunk), counts_by_probability(kept))), plan
        return replace(sums, structured=Profile(chunk.variances(mass), counts_by_probability(kept))), TablePlan(kept)

    def _reads_only_choice(self) -> bool:
        return all(isinstance(operator, ChoiceOperator) for operator in self.chunk.operators)

    def _tall(self) -> TallOperator | None:
        """The operator, if the chunk is one row that reweights one large table."""
        chunk, operators = self.chunk, self.chunk.operators
        is_plain = chunk.cells.rows == 1 and chunk.cells.columns is None and chunk.cell_log_weight is None
        is_plain = is_plain and self.tilt.absorbed is None and len(operators) == 1
        return operators[0] if is_plain and isinstance(operators[0], TallOperator) else None

    def _normalise(
        self, weights: Array, needs_mass: bool, with_means: bool = True, kept: Array = _NOT_KEPT
    ) -> tuple[Sums, Array, Array]:
        """Sums with scattered means, the mass on the cells if it is needed, and the marginal if all are allowed."""
        chunk, cells, tilt, cost = self.chunk, self.chunk.cells, self.tilt, self.chunk.cost
        absorbed, absorbed_cost = _NOTHING, 0.0
        if tilt.absorbed is not None and cells.columns is None and self._reads_only_choice():
            absorbed = self._scores(tilt.absorbed, np.zeros(cells.choices), None)[0]
        elif tilt.absorbed is not None:
            cost = cost + chunk.scores(tilt.absorbed)
            least = cells.by_row(np.minimum, cost)
            cost, absorbed_cost = cost - cells.from_rows(least), float(weights @ least)
        logits = tilt.coefficients / -tilt.epsilon
        parts: list[tuple[Span, Array]] = []
        if with_means and (tall := self._tall()) is not None:
            rest = chunk.choice_log_weight - np.minimum(cost, _LOWEST_LOGIT * tilt.epsilon) / tilt.epsilon
            scores, row_means = tall.tilted(logits, rest)
            by_choice, by_cell, with_means = chunk.choice_log_weight + scores, None, False
            parts.append((chunk.spans[0], weights[0] * row_means))
        else:
            by_choice, by_cell = self._scores(logits, chunk.choice_log_weight, chunk.cell_log_weight)
        if cells.columns is None:
            mass = by_cell if by_cell is not None else np.empty(cells.size if needs_mass else 0)
            marginal, given = np.zeros(cells.choices), _NOTHING if by_cell is None else by_cell
            log_sums, spent, least_sum = kernels.normalise_dense(
                cost, absorbed, 1 / tilt.epsilon, by_choice, given, weights, mass, kept, marginal
            )
            absorbed_cost += least_sum
        else:
            mass, marginal = cells.from_choices(by_choice) if by_cell is None else by_cell, _NOTHING
            if by_cell is not None and by_choice.any():
                mass += cells.from_choices(by_choice)
            log_sums, spent = kernels.normalise_sparse(cells.starts, cost, 1 / tilt.epsilon, weights, mass)
        parts += [
            (span, op.choice_means(marginal) if len(marginal) and isinstance(op, ChoiceOperator) else op.means(mass))
            for op, span in (chunk.blocks() if with_means else ())
        ]
        log_partition, means = log_sums - weights @ chunk.row_log_norm, Scattered((len(logits),), parts)
        return Sums(log_partition, spent, absorbed_cost, _NOTHING, None, scattered=means), mass, marginal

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
