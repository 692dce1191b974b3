"""A table's plan, kept in float32: half the memory and half the traffic, and a Hessian needs no more digits."""

import numpy as np
from scipy import sparse

from mcot_cvx.lowering.cells import Cells
from mcot_cvx.lowering.scattered import Scattered, Span
from mcot_cvx.model.data import Array
from mcot_cvx.spaces.table.dual import sweeps
from mcot_cvx.spaces.table.lowering.chunk import TableChunk
from mcot_cvx.spaces.table.lowering.operators import ChoiceOperator, MarginalOperator

_SAMPLE = 4000  # cells
_SPREAD = np.sort(np.random.default_rng(0).random(_SAMPLE))  # where they are
_EXPONENTS = 128  # of a float32, below 1
_ALL_ALLOWED = np.empty(0, np.int32)


def counts_by_probability(probabilities: Array) -> Array:
    """About how many cells have a probability of `2 ** -k`, for each `k`, from a sample."""
    size = len(probabilities)
    picks = probabilities[(_SPREAD * size).astype(int)] if size > _SAMPLE else probabilities
    exponents = np.clip(-np.frexp(picks[picks > 0])[1], 0, _EXPONENTS - 1)
    return np.bincount(exponents, minlength=_EXPONENTS) * (size / len(picks))


class TablePlan:
    def __init__(self, probabilities: Array) -> None:
        self.probabilities = probabilities

    def covariance_times(self, chunk: TableChunk, vector: Array) -> Scattered:
        cells, others = chunk.cells, [each for each in chunk.blocks() if not isinstance(each[0], ChoiceOperator)]
        scores = others[0][0].scores(vector[others[0][1]])
        for operator, span in others[1:]:
            operator.add_scores(vector[span], scores)
        by_choice = _choice_scores(chunk, vector) if len(others) < len(chunk.operators) else np.zeros(0)
        marginal, kept = np.zeros(len(by_choice)), (cells.starts, _columns(cells), self.probabilities)
        sweeps.weigh_kept_deviations(*kept, chunk.weights, by_choice, scores, marginal)
        parts = [(span, operator.choice_means(marginal)) for operator, span in _choice_blocks(chunk)]
        return Scattered((len(vector),), parts + [(span, operator.means(scores)) for operator, span in others])

    def scaled_means(self, chunk: TableChunk, logits: Array) -> Array:
        raise NotImplementedError

    def sparse_factors(
        self, chunk: TableChunk, least: float, means: Array
    ) -> tuple[sparse.csr_array, sparse.csr_array]:
        cells, features, operator = chunk.cells, chunk.layout.size, chunk.operators[0]
        code = operator.code if len(chunk.operators) == 1 and isinstance(operator, MarginalOperator) else None
        # A cell also matters if it is a fair share of a choice that has little mass.
        floors = np.ones(cells.choices) if code is None else np.where(code < 0, 1, means[code])
        starts, numbers, choices, shares = sweeps.likely_cells(
            cells.starts, _columns(cells), self.probabilities, chunk.weights, floors.astype(np.float32), least
        )
        roots = np.repeat(np.sqrt(chunk.weights), np.diff(starts))
        shares *= roots  # the mass, over the root of its row's weight
        if code is not None and np.array_equal(code, np.arange(features)):
            diagonal = np.bincount(choices, shares * roots, features).astype(float)
            second = sparse.csr_array((diagonal, code, np.arange(features + 1)))  # `diags_array` takes far longer
            return second, sparse.csr_array((shares, choices, starts), shape=(cells.rows, features))
        values = chunk.features_at(numbers)
        adding = sparse.csr_array((shares, np.arange(len(shares)), starts), shape=(cells.rows, len(shares)))
        return (values.T @ (sparse.diags_array(shares * roots) @ values)).tocsr(), adding @ values


class ChoicePlan(TablePlan):
    """Where the features read only the choice, one sweep over the probabilities does everything."""

    def __init__(self, chunk: TableChunk, probabilities: Array, marginal: Array) -> None:
        super().__init__(probabilities)
        cells, self._totals = chunk.cells, np.empty(chunk.cells.rows)
        self._marginal, self._squares = np.zeros((2, cells.choices))
        # Rounded probabilities do not sum to 1. With their own sums, products are exact for a nearby plan.
        arrays = cells.starts, _columns(cells), probabilities, chunk.weights
        sweeps.kept_sums(*arrays, self._totals, self._marginal, self._squares)
        self._correction = np.divide(marginal, self._marginal, out=np.ones(cells.choices), where=self._marginal > 0)

    def variances(self, chunk: TableChunk) -> Scattered:
        parts = []
        for operator, span in _choice_blocks(chunk):
            if isinstance(operator, MarginalOperator):
                variances = operator.choice_means(self._marginal - self._squares)
            else:
                pooled = operator.choice_means(self._marginal) ** 2 / max(self._marginal.sum(), 1e-300)
                variances = operator.choice_magnitudes(self._marginal)[1] - pooled
            parts.append((span, np.maximum(variances, 0)))
        return Scattered((chunk.layout.size,), parts)

    def covariance_times(self, chunk: TableChunk, vector: Array) -> Scattered:
        scores = _choice_scores(chunk, vector)
        moved = self._marginal * scores - self._sweep(chunk, scores, chunk.weights / self._totals**2, False)
        return Scattered((len(vector),), [(span, op.choice_means(moved)) for op, span in _choice_blocks(chunk)])

    def scaled_means(self, chunk: TableChunk, logits: Array) -> Array:
        scalings = np.exp(_choice_scores(chunk, logits))
        marginal = self._sweep(chunk, scalings, chunk.weights, True) * scalings * self._correction
        return np.concatenate([operator.choice_means(marginal) for operator, _ in _choice_blocks(chunk)])

    def _sweep(self, chunk: TableChunk, vector: Array, factors: Array, divides: bool) -> Array:
        cells, result = chunk.cells, np.zeros(len(vector))
        if cells.columns is None:
            sweeps.sweep_dense(self.probabilities.reshape(cells.rows, -1), vector, factors, divides, result)
        else:
            sweeps.sweep_sparse(cells.starts, cells.columns, self.probabilities, vector, factors, divides, result)
        return result


def _choice_scores(chunk: TableChunk, vector: Array) -> Array:
    first, *others = (operator.choice_scores(vector[span]) for operator, span in _choice_blocks(chunk))
    return sum(others, first)


def _choice_blocks(chunk: TableChunk) -> list[tuple[ChoiceOperator, Span]]:
    return [(operator, span) for operator, span in chunk.blocks() if isinstance(operator, ChoiceOperator)]


def _columns(cells: Cells) -> Array:
    return _ALL_ALLOWED if cells.columns is None else cells.columns
