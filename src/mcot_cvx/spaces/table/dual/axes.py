"""The Gibbs kernel on a product grid, as one draw along each axis in turn.

For logits `a` on the choices' grid, a row's sum `Σ_j exp(a_j - Σ_k C_k[i_k, j_k] / ε)` is taken one axis at a time:

    a'[i, r] = log Σ_j exp(a[r, j] - C[i, j] / ε),

where `r` numbers the lines of the grid along that axis. Each such stage is also a conditional law of `j`,

    P(j | i, r) = K[i, j] v[r, j] / z[i, r],        z = K v',

and the kernel is the product of the stages' laws. So means and marginals are matrix products, with no exponential.

`K` and `v` are at most 1: each line's largest logit is taken out of `v`, and what the lines have in common is absorbed
into `K`. If some `z` is still so small that terms near underflow could matter, the lines are split into runs with a `K`
each. A run of one line is the sum in the log domain, whose `z` is at least 1.
"""

from collections.abc import Sequence

import numpy as np

from mcot_cvx.config import require_memory
from mcot_cvx.model.data import Array

_LEAST_EXPONENT = -300.0  # a factor is raised to this, so that no product of two is subnormal
_LEAST_SUM = 1e-90  # of `z`, beside which the raised factors are nothing, even after Sinkhorn's scalings
_NO_LOGIT = -1e300  # stands for -inf where it is subtracted, which would give NaN
_SPLIT = 4  # runs that take the place of one
_DRAWN_AT_ONCE = 1 << 17  # probabilities, to stay in the cache


class Stage:
    """The law along one axis. Arrays are lines × `j` on the choices' side of it, and `i` × lines on the rows'."""

    def __init__(self, cost: Array, epsilon: float, logits: Array) -> None:
        """A logit of -inf marks an empty place."""
        logits = logits.reshape(-1, cost.shape[1])
        tops = logits.max(axis=1)
        logits = logits - np.where(tops > -np.inf, tops, 0.0)[:, None]
        untilted = cost / -epsilon
        self._runs: list[tuple[slice, Array]] = []  # some lines, and their `K`
        self.scalings = np.empty(logits.shape)
        self.sums = sums = np.empty((len(cost), len(logits)))
        self.logits = np.empty(sums.shape)
        pending = [slice(0, len(logits))]
        while pending:
            run = pending.pop()
            shared = logits[run].max(axis=0, initial=_NO_LOGIT)
            exponents = untilted + shared
            peaks = exponents.max(axis=1, keepdims=True)
            exponents -= peaks
            matrix = _exp(exponents)
            _exp(np.subtract(logits[run], shared, out=self.scalings[run]))
            np.matmul(matrix, self.scalings[run].T, out=sums[:, run])
            if (sums[:, run].min(axis=0) >= _LEAST_SUM).all(where=tops[run] > -np.inf):
                self._runs.append((run, matrix))
                np.add(peaks, tops[run], out=self.logits[:, run])
            else:
                step = -((run.start - run.stop) // _SPLIT)
                pending += [slice(first, min(first + step, run.stop)) for first in range(run.start, run.stop, step)]
                needed = matrix.nbytes * (len(self._runs) + len(pending))
                require_memory(_SPLIT * needed, "So sharp a kernel on this product grid", "raise epsilon")
        self.logits += np.log(sums)

    def times(self, values: Array, factor: Array | None = None) -> Array:
        """`Σ_j K[i, j] factor[i, j] values[r, j]`."""
        values = values.reshape(self.scalings.shape)
        result = np.empty(self.sums.shape)
        for run, matrix in self._runs:
            np.matmul(matrix if factor is None else matrix * factor, values[run].T, out=result[:, run])
        return result.ravel()

    def transposed_times(self, values: Array) -> Array:
        """`Σ_i values[i, r] K[i, j]`."""
        values = values.reshape(self.sums.shape)
        result = np.empty(self.scalings.shape)
        for run, matrix in self._runs:
            np.matmul(values[:, run].T, matrix, out=result[run])
        return result.ravel()

    def draw(self, places: Array, rng: np.random.Generator) -> Array:
        """A place on the choices' side for each of these on the rows', by inverting its distribution."""
        line_count, width = self.scalings.shape
        positions, lines = np.divmod(places, line_count)
        shares = 1 - rng.random(len(places))
        drawn = lines * width
        for run, matrix in self._runs:
            members = np.flatnonzero((run.start <= lines) & (lines < run.stop))
            for batch in np.array_split(members, 1 + len(members) * width // _DRAWN_AT_ONCE):
                running = np.cumsum(matrix[positions[batch]] * self.scalings[lines[batch]], axis=1)
                drawn[batch] += (running >= shares[batch, None] * running[:, -1:]).argmax(axis=1)
        return drawn


class AxisKernel:
    """Its arrays run over the places of the rows' grid, or of the choices'."""

    def __init__(self, costs: Sequence[Array], epsilon: float, logits: Array) -> None:
        self._costs = costs
        self._stages: list[Stage] = []  # by axis. The last takes the choices' grid, and the first gives the rows'
        self._links: list[Array] = []  # each stage's `v`, over the `z` of the one that gives its logits
        sums = np.ones(1)
        for cost in reversed(costs):
            stage = Stage(cost, epsilon, logits)
            self._stages.insert(0, stage)
            self._links.insert(0, stage.scalings.ravel() / sums)
            logits = stage.logits
            sums = stage.sums.ravel()
        self._sums = sums
        self.log_sums = logits.ravel()

    def mean(self, values: Array, axis: int | None = None, factor: Array | None = None) -> Array:
        """Each row's mean of values on the choices, perhaps times a factor `[i, j]` along one axis."""
        return self._times(values * self._links[-1], axis, factor) / self._sums

    def marginal(self, mass: Array) -> Array:
        """Where the rows' mass goes. It may have either sign."""
        return self._transposed_times(mass / self._sums) * self._links[-1]

    def scaled_marginal(self, mass: Array, scalings: Array) -> Array:
        """The same, once each choice's probabilities are scaled and the rows normalised again."""
        scaled = scalings * self._links[-1]
        sums = self._times(scaled)
        scaled *= self._transposed_times(np.divide(mass, sums, out=sums))
        return scaled

    def marginal_and_cost(self, mass: Array) -> tuple[Array, float]:
        """The marginal, and what the way there costs."""
        spent = 0.0
        moved = mass / self._sums
        for stage, link, cost in zip(self._stages, self._links, self._costs, strict=True):
            spent += float(moved @ stage.times(stage.scalings, cost))
            moved = stage.transposed_times(moved) * link
        return moved, spent

    def _times(self, values: Array, axis: int | None = None, factor: Array | None = None) -> Array:
        """Through every stage, and the links between them."""
        for number in reversed(range(len(self._stages))):
            values = self._stages[number].times(values, factor if number == axis else None)
            if number:
                values *= self._links[number - 1]
        return values

    def _transposed_times(self, values: Array) -> Array:
        for stage, link in zip(self._stages[:-1], self._links, strict=False):
            values = stage.transposed_times(values)
            values *= link
        return self._stages[-1].transposed_times(values)

    def draw(self, places: Array, rng: np.random.Generator) -> Array:
        for stage in self._stages:
            places = stage.draw(places, rng)
        return places


def _exp(exponents: Array) -> Array:
    """In place."""
    return np.exp(np.maximum(exponents, _LEAST_EXPONENT, out=exponents), out=exponents)
