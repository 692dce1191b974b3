"""A table's plan, kept so that products with the covariance and Sinkhorn's sweeps need no exponential.

It is kept in float32: half the memory and half the traffic, and a Hessian needs no more digits. The compiled loops add
in float64. In their arguments, empty `columns` stand for all choices.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from mcot_cvx.lowering.cells import Cells
from mcot_cvx.lowering.scattered import Scattered, Span
from mcot_cvx.model.data import Array
from mcot_cvx.runtime import kernel
from mcot_cvx.spaces.table.dual.kernels import exp_of_negative
from mcot_cvx.spaces.table.lowering.chunk import TableChunk
from mcot_cvx.spaces.table.lowering.operators import ChoiceOperator, MarginalOperator, MarginalsOperator

_SAMPLE = 4000  # cells
_SPREAD = np.sort(np.random.default_rng(0).random(_SAMPLE))  # where they are
_EXPONENTS = 128  # of a float32, below 1
_ALL_ALLOWED = np.empty(0, np.int32)
_LEAST_SUM = 1e-300


def counts_by_probability(probabilities: Array) -> Array:
    """About how many cells have a probability of `2 ** -k`, for each `k`, from a sample."""
    size = len(probabilities)
    picks = probabilities[(_SPREAD * size).astype(int)] if size > _SAMPLE else probabilities
    exponents = np.clip(-np.frexp(picks[picks > 0])[1], 0, _EXPONENTS - 1)
    return np.bincount(exponents, minlength=_EXPONENTS) * (size / len(picks))


class KeptKernel:
    def __init__(self, probabilities: Array, variances: Scattered) -> None:
        self.probabilities = probabilities
        self._variances = variances

    def variances(self, chunk: TableChunk) -> Scattered:
        return self._variances

    def covariance_times(self, chunk: TableChunk, vector: Array) -> Scattered:
        cells = chunk.cells
        others = [(operator, span) for operator, span in chunk.blocks() if not isinstance(operator, ChoiceOperator)]
        first, first_span = others[0]
        scores = first.scores(vector[first_span])
        for operator, span in others[1:]:
            operator.add_scores(vector[span], scores)
        by_choice = _choice_scores(chunk, vector) if len(others) < len(chunk.operators) else np.zeros(0)
        marginal = np.zeros(len(by_choice))
        kept = (cells.starts, _columns(cells), self.probabilities)
        _weigh_kept_deviations(*kept, chunk.weights, by_choice, scores, marginal)
        parts = [(span, operator.choice_means(marginal)) for operator, span in _choice_blocks(chunk)]
        return Scattered((len(vector),), parts + [(span, operator.means(scores)) for operator, span in others])

    def scaled_means(self, chunk: TableChunk, logits: Array) -> Array:
        raise NotImplementedError

    def sparse_factors(
        self, chunk: TableChunk, least: float, means: Array
    ) -> tuple[sparse.csr_array, sparse.csr_array]:
        cells = chunk.cells
        features = chunk.layout.size
        operator = chunk.operators[0]
        code = None
        floors = np.ones(cells.choices)
        if len(chunk.operators) == 1 and isinstance(operator, MarginalOperator):
            # A cell also matters if it is a fair share of a choice that has little mass.
            code = operator.code
            floors = np.where(code < 0, 1, means[code])
        starts, numbers, choices, shares = _likely_cells(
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


class _OwnSums(NamedTuple):
    """See `_kept_sums`. With these, products are exact for a nearby plan."""

    totals: Array
    marginal: Array
    squares: Array
    correction: Array  # the exact marginal over this one


class ChoicePlan(KeptKernel):
    """Where the features read only the choice, one sweep over the probabilities does everything.

    Rounded probabilities do not sum to 1, so their own sums are needed. They take a sweep, and wait to be asked for.
    """

    def __init__(self, probabilities: Array, marginal: Array) -> None:
        self.probabilities = probabilities
        self._exact_marginal = marginal
        self._sums: _OwnSums | None = None

    def variances(self, chunk: TableChunk) -> Scattered:
        own = self._own_sums(chunk)
        parts = []
        for operator, span in _choice_blocks(chunk):
            if isinstance(operator, MarginalOperator | MarginalsOperator):
                variances = operator.choice_means(own.marginal - own.squares)
            else:
                pooled = operator.choice_means(own.marginal) ** 2 / max(own.marginal.sum(), _LEAST_SUM)
                variances = operator.choice_magnitudes(own.marginal)[1] - pooled
            parts.append((span, np.maximum(variances, 0)))
        return Scattered((chunk.layout.size,), parts)

    def covariance_times(self, chunk: TableChunk, vector: Array) -> Scattered:
        own = self._own_sums(chunk)
        scores = _choice_scores(chunk, vector)
        moved = own.marginal * scores - self._sweep(chunk, scores, chunk.weights / own.totals**2, False)
        return Scattered((len(vector),), [(span, op.choice_means(moved)) for op, span in _choice_blocks(chunk)])

    def scaled_means(self, chunk: TableChunk, logits: Array) -> Array:
        scalings = exponentials(_choice_scores(chunk, logits))
        marginal = self._sweep(chunk, scalings, chunk.weights, True) * scalings * self._own_sums(chunk).correction
        return np.concatenate([operator.choice_means(marginal) for operator, _ in _choice_blocks(chunk)])

    def _own_sums(self, chunk: TableChunk) -> _OwnSums:
        if self._sums is None:
            cells = chunk.cells
            totals = np.empty(cells.rows)
            marginal, squares = np.zeros((2, cells.choices))
            _kept_sums(cells.starts, _columns(cells), self.probabilities, chunk.weights, totals, marginal, squares)
            correction = np.divide(self._exact_marginal, marginal, out=np.ones(cells.choices), where=marginal > 0)
            self._sums = _OwnSums(totals, marginal, squares, correction)
        return self._sums

    def _sweep(self, chunk: TableChunk, vector: Array, factors: Array, divides: bool) -> Array:
        cells = chunk.cells
        result = np.zeros(len(vector))
        if cells.columns is None:
            _sweep_dense(self.probabilities.reshape(cells.rows, -1), vector, factors, divides, result)
        else:
            _sweep_sparse(cells.starts, cells.columns, self.probabilities, vector, factors, divides, result)
        return result


def _choice_scores(chunk: TableChunk, vector: Array) -> Array:
    first, *others = (operator.choice_scores(vector[span]) for operator, span in _choice_blocks(chunk))
    return sum(others, first)


def _choice_blocks(chunk: TableChunk) -> list[tuple[ChoiceOperator, Span]]:
    return [(operator, span) for operator, span in chunk.blocks() if isinstance(operator, ChoiceOperator)]


def _columns(cells: Cells) -> Array:
    return _ALL_ALLOWED if cells.columns is None else cells.columns


@kernel
def exponentials(logs: Array) -> Array:
    """Of the logs of scalings. The polynomial holds above 0 too, short of overflow."""
    result = np.empty(len(logs))
    for j in range(len(logs)):
        result[j] = exp_of_negative(logs[j])
    return result


@kernel
def _kept_sums(
    starts: Array, columns: Array, kept: Array, weights: Array, totals: Array, marginal: Array, squares: Array
) -> None:
    """Each row's sum and, with the rows scaled to sum to 1, each choice's weighted sum and sum of squares."""
    for row in range(len(weights)):
        begin = np.uint64(starts[row])
        count = np.uint64(starts[row + 1] - starts[row])
        total = 0.0
        for k in range(count):
            total += np.float64(kept[begin + k])
        totals[row] = total
        first = weights[row] / total
        second = weights[row] / total**2
        if len(columns):
            for k in range(count):
                value = np.float64(kept[begin + k])
                j = np.uint32(columns[begin + k])
                marginal[j] += first * value
                squares[j] += second * value * value
        else:
            for k in range(count):
                value = np.float64(kept[begin + k])
                marginal[k] += first * value
                squares[k] += second * value * value


@kernel
def _sweep_dense(kept: Array, vector: Array, factors: Array, divides: bool, result: Array) -> None:
    """Add each row to `result`, times its factor and times, or over, its product with `vector`.

    Four rows go at once, so that the two vectors are read a quarter as often and the rows stay in the cache.
    """
    rows, choices = kept.shape
    for row in range(0, rows, 4):
        a = kept[row]
        b = kept[min(row + 1, rows - 1)]
        c = kept[min(row + 2, rows - 1)]
        d = kept[min(row + 3, rows - 1)]
        p = 0.0
        q = 0.0
        r = 0.0
        s = 0.0
        for j in range(choices):
            value = vector[j]
            p += a[j] * value
            q += b[j] * value
            r += c[j] * value
            s += d[j] * value
        if divides:
            p = 1 / p
            q = 1 / q
            r = 1 / r
            s = 1 / s
        p *= factors[row]
        q *= factors[row + 1] if row + 1 < rows else 0.0
        r *= factors[row + 2] if row + 2 < rows else 0.0
        s *= factors[row + 3] if row + 3 < rows else 0.0
        for j in range(choices):
            result[j] += p * a[j] + q * b[j] + r * c[j] + s * d[j]


@kernel
def _sweep_sparse(
    starts: Array, columns: Array, kept: Array, vector: Array, factors: Array, divides: bool, result: Array
) -> None:
    for row in range(len(factors)):
        begin = np.uint64(starts[row])
        end = np.uint64(starts[row + 1])
        total = 0.0
        for cell in range(begin, end):
            total += kept[cell] * vector[np.uint32(columns[cell])]
        total = factors[row] / total if divides else factors[row] * total
        for cell in range(begin, end):
            result[np.uint32(columns[cell])] += total * kept[cell]


@kernel
def _weigh_kept_deviations(
    starts: Array, columns: Array, kept: Array, weights: Array, by_choice: Array, scores: Array, marginal: Array
) -> None:
    """Replace each score by its cell's mass times its distance from the mean score of its row.

    Unless they are empty, `by_choice` is added to the scores first, and the results are added to `marginal`.
    """
    is_dense = len(by_choice) > 0 and len(columns) == 0
    is_sparse = len(by_choice) > 0 and len(columns) > 0
    listed = np.uint64(len(columns) if is_sparse else 0)
    for cell in range(listed):  # listed rows are short, so one long loop is faster
        scores[cell] += by_choice[np.uint32(columns[cell])]
    for row in range(len(weights)):
        begin = np.uint64(starts[row])
        count = np.uint64(starts[row + 1] - starts[row])
        total = 0.0
        mean = 0.0
        for k in range(count if is_dense else np.uint64(0)):
            scores[begin + k] += by_choice[k]
        for cell in range(begin, begin + count):
            total += np.float64(kept[cell])
            mean += kept[cell] * scores[cell]
        share = weights[row] / total
        mean = mean / total
        for cell in range(begin, begin + count):
            scores[cell] = share * kept[cell] * (scores[cell] - mean)
        for k in range(count if is_dense else np.uint64(0)):
            marginal[k] += scores[begin + k]
    for cell in range(listed):
        marginal[np.uint32(columns[cell])] += scores[cell]


@kernel
def _likely_cells(
    starts: Array, columns: Array, kept: Array, weights: Array, marginal: Array, least: float
) -> tuple[Array, Array, Array, Array]:
    """The cells with more than the share `least` of their row or of their choice, in rows that have two such.

    Returns where each row's begin, their numbers, their choices, and their probabilities scaled to sum to 1.
    """
    firsts = np.zeros(len(weights) + 1, np.int32)
    numbers = np.empty(len(kept) + 1, np.int32)
    count = np.uint64(0)  # memory that is not written costs nothing
    flags = np.zeros(len(marginal) + 8, np.uint8)
    words = flags[: len(flags) // 8 * 8].view(np.uint64)
    for row in range(len(weights)):
        begin = starts[row]
        before = count
        line = kept[begin : starts[row + 1]]
        floor = np.float32(least)
        scale = np.float32(min(least / max(weights[row], _LEAST_SUM), 1e30))
        if len(columns):
            for k in range(len(line)):
                numbers[count] = begin + k
                count += np.uint64(line[k] > min(floor, scale * marginal[columns[begin + k]]))
        else:
            for k in range(len(line)):  # this loop vectorises, and the next skips eight cells at a time
                flags[k] = line[k] > min(floor, scale * marginal[k])
            for word in range(len(words)):
                if words[word]:
                    for k in range(8 * word, 8 * word + 8):
                        numbers[count] = begin + k
                        count += np.uint64(flags[np.uint64(k)])
        count = count if count > before + np.uint64(1) else before
        firsts[row + 1] = count
    choices = np.empty(count, np.int32)
    shares = np.empty(count)
    for row in range(len(weights)):
        first = np.uint64(firsts[row])
        stop = np.uint64(firsts[row + 1])
        total = 0.0
        for k in range(first, stop):
            cell = np.uint32(numbers[k])
            choices[k] = columns[cell] if len(columns) else cell - starts[row]
            shares[k] = kept[cell]
            total += shares[k]
        for k in range(first, stop):
            shares[k] *= 1 / total
    return firsts, numbers[:count].copy(), choices, shares
