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
_NO_LOGIT = -1e300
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
        self._scalings = np.empty(logits.shape)
        sums = np.empty((len(cost), len(logits)))
        self.logits = np.empty(sums.shape)
        pending = [slice(0, len(logits))]
        while pending:
            run = pending.pop()
            shared = logits[run].max(axis=0, initial=_NO_LOGIT)
            exponents = untilted + shared
            peaks = exponents.max(axis=1, keepdims=True)
            exponents -= peaks
            matrix = _exp(exponents)
            _exp(np.subtract(logits[run], shared, out=self._scalings[run]))
            np.matmul(matrix, self._scalings[run].T, out=sums[:, run])
            if (sums[:, run].min(axis=0) >= _LEAST_SUM).all(where=tops[run] > -np.inf):
                self._runs.append((run, matrix))
                np.add(peaks, tops[run], out=self.logits[:, run])
            else:
                step = -((run.start - run.stop) // _SPLIT)
                pending += [slice(first, min(first + step, run.stop)) for first in range(run.start, run.stop, step)]
                needed = matrix.nbytes * (len(self._runs) + len(pending))
                require_memory(_SPLIT * needed, "So sharp a kernel on this product grid", "raise epsilon")
        self.logits += np.log(sums)
        self._inverse_sums = np.reciprocal(sums, out=sums)

    def mean(self, values: Array, factor: Array | None = None) -> Array:
        """`Σ_j P(j | i, r) values[r, j] factor[i, j]`."""
        scaled = values.reshape(self._scalings.shape) * self._scalings
        means = np.empty(self._inverse_sums.shape)
        for run, matrix in self._runs:
            np.matmul(matrix if factor is None else matrix * factor, scaled[run].T, out=means[:, run])
        means *= self._inverse_sums
        return means

    def moved(self, mass: Array) -> Array:
        """`Σ_i mass[i, r] P(j | i, r)`."""
        scaled = mass.reshape(self._inverse_sums.shape) * self._inverse_sums
        moved = np.empty(self._scalings.shape)
        for run, matrix in self._runs:
            np.matmul(scaled[:, run].T, matrix, out=moved[run])
        moved *= self._scalings
        return moved

    def draw(self, places: Array, rng: np.random.Generator) -> Array:
        """A place on the choices' side for each of these on the rows', by inverting its distribution."""
        line_count, width = self._scalings.shape
        positions, lines = np.divmod(places, line_count)
        shares = 1 - rng.random(len(places))
        drawn = lines * width
        for run, matrix in self._runs:
            members = np.flatnonzero((run.start <= lines) & (lines < run.stop))
            for batch in np.array_split(members, 1 + len(members) * width // _DRAWN_AT_ONCE):
                running = np.cumsum(matrix[positions[batch]] * self._scalings[lines[batch]], axis=1)
                drawn[batch] += (running >= shares[batch, None] * running[:, -1:]).argmax(axis=1)
        return drawn


class AxisKernel:
    """Its arrays run over the places of the rows' grid, or of the choices'."""

    def __init__(self, costs: Sequence[Array], epsilon: float, logits: Array) -> None:
        self._costs = costs
        self._stages: list[Stage] = []  # by axis. The last takes the choices' grid, and the first gives the rows'
        for cost in reversed(costs):
            self._stages.insert(0, Stage(cost, epsilon, logits))
            logits = self._stages[0].logits
        self.log_sums = logits.ravel()

    def mean(self, values: Array, axis: int | None = None, factor: Array | None = None) -> Array:
        """Each row's mean of values on the choices, perhaps times a factor `[i, j]` along one axis."""
        for number, stage in reversed(list(enumerate(self._stages))):
            values = stage.mean(values, factor if number == axis else None)
        return values.ravel()

    def marginal(self, mass: Array) -> Array:
        """Where the rows' mass goes. It may have either sign."""
        for stage in self._stages:
            mass = stage.moved(mass)
        return mass.ravel()

    def marginal_and_cost(self, mass: Array) -> tuple[Array, float]:
        """The same, and what the way there costs."""
        spent = 0.0
        for stage, cost in zip(self._stages, self._costs, strict=True):
            moved = stage.moved(mass)
            spent += float(np.vdot(mass, stage.mean(np.ones(moved.shape), cost)))
            mass = moved
        return mass.ravel(), spent

    def draw(self, places: Array, rng: np.random.Generator) -> Array:
        for stage in self._stages:
            places = stage.draw(places, rng)
        return places


def _exp(exponents: Array) -> Array:
    """In place."""
    return np.exp(np.maximum(exponents, _LEAST_EXPONENT, out=exponents), out=exponents)
