"""Several marginals of the choice at once, as in raking: one look-up for each marginal and choice."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from mcot_cvx.model.data import Array
from mcot_cvx.runtime import kernel, parallel_sum
from mcot_cvx.spaces.table.lowering.operators.choice import ChoiceOperator
from mcot_cvx.spaces.table.lowering.operators.tall import shares_of

_WORTH_THREADS = 200_000  # choices
_LARGEST_TABLE = 1 / 8  # of the choices: work on a larger cross-tabulation saves little
_PACKED_PLACES = 4096  # whose sums stay in the cache
_MOST_SWEEPS = 50  # a guard: at the least gain so many take the miss down by 1e5
_LEAST_GAIN = 1.3  # of a sweep, on the largest relative miss. Newton's method is the faster where it is less
_MOST_LOG_FACTOR = 30.0  # by which one fitting may scale a member, such as one that is to be empty


@dataclass(frozen=True, eq=False)
class MarginalsOperator(ChoiceOperator):
    """On choice `j` the features numbered `codes[:, j]` are 1, and the others are 0. The code `size` picks none."""

    codes: Array  # marginals × choices
    edges: Array  # each marginal's first feature, and the number of features

    @property
    def size(self) -> int:
        return int(self.edges[-1])

    @property
    def entries(self) -> float:
        return len(self.codes)

    @property
    def matrix(self) -> sparse.csr_array:
        return self.lines(slice(None))

    def lines(self, choices: Array | slice) -> sparse.csr_array:
        codes = self.codes[:, choices].T
        is_picked = codes < self.size
        starts = np.concatenate([[0], np.cumsum(is_picked.sum(axis=1))])
        return sparse.csr_array((np.ones(starts[-1]), codes[is_picked], starts), shape=(len(codes), self.size))

    def choice_scores(self, z: Array) -> Array:
        if not z.any():
            return np.zeros(self.codes.shape[1])
        scores = np.empty(self.codes.shape[1])
        self._summed(_look_up, np.append(z, 0.0), scores)
        return scores

    def choice_means(self, marginal: Array) -> Array:
        return self._summed(_sums, np.require(marginal, float, ["C", "W"]), self.size + 1)[:-1]

    def choice_magnitudes(self, marginal: Array) -> Array:
        return np.tile(self.choice_means(marginal), (2, 1))

    def choice_second_moments(self, marginal: Array) -> Array:
        pairs = self._summed(_pair_sums, np.require(marginal, float, ["C", "W"]), self.size + 1)[:-1, :-1]
        return pairs + pairs.T + np.diag(self.choice_means(marginal))

    def fitted(self, mass: Array, logs: Array, least: Array, most: Array, goal: float) -> Array:
        """The logs of the factors on each member that bring its share of the mass within its limits.

        This is proportional fitting: each marginal in turn is scaled to meet its own limits, and a member that would
        meet them unscaled has the factor 1. `mass` is by choice, includes `logs` already, and is overwritten. It stops
        at a relative miss of `goal`, or once a sweep gains little.
        """
        logs = np.append(logs, 0.0)
        lowest = logs - _MOST_LOG_FACTOR
        highest = logs + _MOST_LOG_FACTOR
        packs = self._packs()
        places = np.empty((len(packs), len(mass)), self.codes.dtype)
        tables = [self.tabulate(pack, line) for pack, line in zip(packs, places, strict=True)]
        on_places = replace(self, codes=places)
        factors = np.ones(tables[0].shape[1])
        scaled = 0  # the pack whose factors are yet to be applied
        last_miss = 0.0
        for sweep in range(_MOST_SWEEPS):
            miss = 0.0
            for number, (pack, table) in enumerate(zip(packs, tables, strict=True)):
                sums = on_places._summed(_scaled_sums, scaled, factors, number, table.shape[1], mass)
                factors = np.ones(len(sums))
                scaled = number
                for marginal, members in zip(pack, table, strict=True):
                    own = slice(self.edges[marginal], self.edges[marginal + 1])
                    factors /= factors @ sums
                    shares = np.bincount(members, factors * sums, len(logs))[own]
                    with np.errstate(divide="ignore", invalid="ignore"):
                        wanted = np.clip(-logs[own], np.log(least[own] / shares), np.log(most[own] / shares))
                    wanted = np.clip(wanted, lowest[own] - logs[own], highest[own] - logs[own])
                    steps = np.zeros(len(logs))
                    steps[own] = np.where(shares > 0, wanted, 0)
                    logs += steps
                    factors *= np.exp(steps[members])
                    miss = max(miss, np.abs(steps).max())
            is_enough = miss**2 <= goal * last_miss  # this sweep leaves about the same share of the miss as the last
            if sweep and (is_enough or miss * _LEAST_GAIN > last_miss):
                break
            last_miss = miss
        return logs[:-1]

    def places_of(self, marginals: range) -> int:
        """In the cross-tabulation of some marginals. The last place along each axis is for no member."""
        return math.prod(self._shape(marginals))

    def tabulate(self, marginals: range, places: Array) -> Array:
        """Write each choice's place in that table. Returns the codes of the places, as `codes` has the choices'."""
        shape = self._shape(marginals)
        places[:] = 0
        for number, length in zip(marginals, shape, strict=True):
            places *= length
            places += np.minimum(self.codes[number] - int(self.edges[number]), length - 1)
        edges = self.edges[marginals.start : marginals.stop + 1, None]
        codes = np.array(np.unravel_index(np.arange(math.prod(shape)), shape)) + edges[:-1]
        codes[codes == edges[1:]] = self.size
        return codes.astype(self.codes.dtype)

    def _shape(self, marginals: range) -> list[int]:
        return (np.diff(self.edges)[marginals] + 1).tolist()

    def _packs(self) -> list[range]:
        """Runs of marginals with a small table, on which all of them are fitted after one visit to the choices."""
        packs = [range(1)]
        for number in range(1, len(self.codes)):
            if self.places_of(range(packs[-1].start, number + 1)) <= _PACKED_PLACES:
                packs[-1] = range(packs[-1].start, number + 1)
            else:
                packs.append(range(number, number + 1))
        return packs

    def _summed(self, function: Callable[..., Array], *arguments: object) -> Array:
        """The sum of a kernel's results on each thread's share of the choices."""
        choices = self.codes.shape[1]
        shares = shares_of(choices) if choices >= _WORTH_THREADS else [slice(0, choices)]
        return parallel_sum(lambda share: function(self.codes, share.start, share.stop, *arguments), shares)


@dataclass(frozen=True, eq=False)
class TabulatedOperator(ChoiceOperator):
    """Marginals whose cross-tabulation is small: one look-up a choice, and the rest is done on that table."""

    places: MarginalsOperator  # one marginal, whose members are the places of the table
    table: MarginalsOperator  # on those places

    @classmethod
    def of(cls, marginals: MarginalsOperator) -> ChoiceOperator:
        """The marginals as they are, if their table would be too large."""
        choices = marginals.codes.shape[1]
        every = range(len(marginals.codes))
        count = marginals.places_of(every)
        if count > _LARGEST_TABLE * choices:
            return marginals
        places = np.empty((1, choices), np.uint16 if count < 1 << 16 else np.uint32)
        table = replace(marginals, codes=marginals.tabulate(every, places[0]))
        return cls(marginals.cells, MarginalsOperator(marginals.cells, places, np.array([0, count])), table)

    @property
    def size(self) -> int:
        return self.table.size

    @property
    def entries(self) -> float:
        return self.table.entries

    @property
    def matrix(self) -> sparse.csr_array:
        return self.lines(slice(None))

    def lines(self, choices: Array | slice) -> sparse.csr_array:
        return self.table.lines(self.places.codes[0, choices])

    def choice_scores(self, z: Array) -> Array:
        return self.places.choice_scores(self.table.choice_scores(z))

    def choice_means(self, marginal: Array) -> Array:
        return self.table.choice_means(self.places.choice_means(marginal))

    def choice_magnitudes(self, marginal: Array) -> Array:
        return np.tile(self.choice_means(marginal), (2, 1))

    def choice_second_moments(self, marginal: Array) -> Array:
        return self.table.choice_second_moments(self.places.choice_means(marginal))


@kernel
def _look_up(codes: Array, start: int, stop: int, z: Array, scores: Array) -> Array:
    """Fills `scores`, and has nothing to add up."""
    for j in range(np.uint64(start), np.uint64(stop)):
        total = 0.0
        for code in range(len(codes)):
            total += z[codes[code, j]]
        scores[j] = total
    return z[:0]


@kernel
def _sums(codes: Array, start: int, stop: int, mass: Array, size: int) -> Array:
    sums = np.zeros(size)
    for j in range(np.uint64(start), np.uint64(stop)):
        for code in range(len(codes)):
            sums[codes[code, j]] += mass[j]
    return sums


@kernel
def _pair_sums(codes: Array, start: int, stop: int, mass: Array, size: int) -> Array:
    """The mass on each pair of members of two marginals, on one side of the diagonal."""
    sums = np.zeros((size, size))
    for j in range(np.uint64(start), np.uint64(stop)):
        for first in range(1, len(codes)):
            line = codes[first, j]
            for second in range(first):
                sums[line, codes[second, j]] += mass[j]
    return sums


@kernel
def _scaled_sums(
    codes: Array, start: int, stop: int, scaled: int, factors: Array, summed: int, size: int, mass: Array
) -> Array:
    """Scale the mass by the factors of one line of codes, and sum it by another."""
    sums = np.zeros((4, size))  # so that a sum seldom waits for the one before
    for j in range(np.uint64(start), np.uint64(stop)):
        mass[j] *= factors[codes[scaled, j]]
        sums[j & np.uint64(3), codes[summed, j]] += mass[j]
    for member in range(size):
        sums[0, member] += sums[1, member] + sums[2, member] + sums[3, member]
    return sums[0]
