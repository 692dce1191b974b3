"""A value of the choice against many thresholds, as in a CVaR view or stochastic dominance, at O(1) a choice.

Every running sum here adds numbers of one sign, so a far tail keeps its digits.
"""

from dataclasses import dataclass

import numpy as np

from mcot_cvx.config import require_memory
from mcot_cvx.model.data import Array
from mcot_cvx.spaces.table.lowering.operators.choice import ChoiceOperator


@dataclass(frozen=True, eq=False)
class ThresholdOperator(ChoiceOperator):
    """Choice `j` exceeds the first `passed[j]` thresholds. On those its feature is `height[j] + the rest of the way
    down`: a hinge `max(value - threshold, 0)` or, with heights of 1 and no gaps, a step `value > threshold`.
    """

    passed: Array
    height: Array  # the feature of the last threshold that each choice exceeds
    gaps: Array  # from each threshold to the next; zero for the last
    constant: int  # the first so many features are the same for every choice, and are left out

    @property
    def size(self) -> int:
        return len(self.gaps)

    @property
    def matrix(self) -> Array:
        return self.lines(np.arange(len(self.passed)))

    def lines(self, choices: Array) -> Array:
        require_memory(
            24.0 * len(choices) * self.size, f"A table of {self.size:,} thresholds × {len(choices):,} choices"
        )
        last, numbers = self.passed[choices, None] - 1, np.arange(self.size)
        rises = np.where(numbers == last, self.height[choices, None], self.gaps * (numbers < last))
        return _from_the_end(rises.T).T * (numbers >= self.constant)

    def choice_scores(self, z: Array) -> Array:
        slopes = np.cumsum(np.concatenate([np.zeros(self.constant + 1), z[self.constant :]]))
        values = np.cumsum(np.concatenate([[0.0, 0.0], slopes[1:-1] * self.gaps[:-1]]))
        return values[self.passed] + slopes[self.passed] * self.height

    def choice_means(self, marginal: Array) -> Array:
        return self._kept(self._means(marginal, self._beyond(marginal)))

    def choice_magnitudes(self, marginal: Array) -> Array:
        beyond = self._beyond(marginal)
        means = self._means(marginal, beyond)
        growth = self.gaps * (2 * np.append(means[1:], 0) + self.gaps * beyond)
        return np.stack(
            [self._kept(means), self._kept(_from_the_end(self._ending(marginal * self.height**2) + growth))]
        )

    def choice_second_moments(self, marginal: Array) -> Array:
        # For k <= l, f_k f_l = f_l² + (the gaps from k to l) f_l.
        means, squares = self.choice_magnitudes(marginal)
        result = np.empty((self.size, self.size))
        for k in range(self.size):
            distances = np.concatenate([[0.0], np.cumsum(self.gaps[k:-1])])
            result[k, k:] = result[k:, k] = (squares[k:] + distances * means[k:]) * (k >= self.constant)
        return result

    def _squared_means(self, mass: Array, weights: Array) -> Array:
        return self._pooled_squared_means(mass, weights)

    def _ending(self, amounts: Array) -> Array:
        """Per threshold, the sum over the choices for which it is the last exceeded."""
        return np.bincount(self.passed, amounts, self.size + 1)[1:]

    def _beyond(self, marginal: Array) -> Array:
        """Per threshold, the mass that exceeds the next."""
        return np.append(_from_the_end(self._ending(marginal))[1:], 0)

    def _means(self, marginal: Array, beyond: Array) -> Array:
        return _from_the_end(self._ending(marginal * self.height) + self.gaps * beyond)

    def _kept(self, values: Array) -> Array:
        return np.where(np.arange(self.size) >= self.constant, values, 0.0)


def _from_the_end(values: Array) -> Array:
    return np.cumsum(values[::-1], axis=0)[::-1]
