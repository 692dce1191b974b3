"""The variance of weighted means over the rows of a source, if those rows are an independent sample.

A row's *figures* `x_i` are its features' means, its soft minimum and an indicator of each group that it is in. For
`h_i = v · x_i` and weights `w` that sum to 1, the mean `h̄ = Σ w_i h_i` has the variance

    n / (n - 1) Σ_i w_i² (h_i - h̄)².

That is summed chunk by chunk, so nothing holds rows × columns of `v`. For very many columns it is `v' S v`, with `S`
the same sum for `x`, which is sparse where the columns are many because the groups are. The parts of a Joint are
separate samples, whose variances add up.
"""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mcot_cvx.errors import ModelError
from mcot_cvx.lowering.chunk import Chunk, Recipe, chunk_bytes
from mcot_cvx.lowering.gibbs import Tilt
from mcot_cvx.lowering.merging import MergedProgram, smallest
from mcot_cvx.lowering.program import Program
from mcot_cvx.model.data import Array
from mcot_cvx.model.grouping import Grouping
from mcot_cvx.model.moments import Mean
from mcot_cvx.spaces.kinds import rowwise_of
from mcot_cvx.spaces.parts.lowering import JointProgram

_MANY_COLUMNS = 256  # from which one pass for `S` takes less time than the rows' values in all of them
_FEATURES_A_COLUMN = 4  # with more, `S` may be far larger than `v`
_CANCELLED = 1e-8  # of the square of its terms: a smaller `v' S v` keeps fewer than eight digits
_DENSE_ABOVE = 1 / 16  # the share of entries filled from which dense products beat sparse ones
_BYTES_A_VALUE = 32  # of `h`, in the few copies that its spread takes


class Influence(NamedTuple):
    """`v`, with a column for each quantity."""

    on_features: Array
    on_minimum: Array  # one line, flat
    on_groups: dict[Hashable, Array]  # by `groups_key`, with a line for each group

    def take(self, columns: slice | Array) -> "Influence":
        on_groups = {key: lines[:, columns] for key, lines in self.on_groups.items()}
        return Influence(self.on_features[:, columns], self.on_minimum[columns], on_groups)


def groups_key(mean: Mean) -> Hashable:
    """Equal for means that have the same groups."""
    return mean.part, mean.key[1]


@dataclass(frozen=True, eq=False)
class _Rows:
    """What a pass needs to know of a source. It is small where it travels to Dask's workers."""

    recipe: Recipe
    total_weight: float
    groupings: dict[Hashable, Grouping]
    merged: tuple[Array, Array] | None  # for each merged row: how many rows of weight it is, and their sum of `w²`

    def weights(self, chunk: Chunk) -> Array:
        return chunk.rows.weights / self.total_weight

    def counts(self, chunk: Chunk) -> Array:
        return 1.0 * (chunk.rows.weights > 0) if self.merged is None else self.merged[0][chunk.rows.positions]

    def squares(self, chunk: Chunk) -> Array:
        return self.weights(chunk) ** 2 if self.merged is None else self.merged[1][chunk.rows.positions]


class _Sample:
    """The rows of one source, at one tilt. `part`, `share` and `features` place it in a Joint."""

    def __init__(
        self, program: Program, tilt: Tilt, means: Sequence[Mean], part: str | None, share: float, features: slice
    ) -> None:
        source = program.declaration.source
        self._share = share
        self._features = features
        self._tilt = Tilt(tilt.coefficients[features], tilt.epsilon)
        self._cells = smallest(program).population
        self._population = self._cells.for_passes(tilt.epsilon)
        merged = None
        if isinstance(program, MergedProgram):
            places = program.rows.places()
            weights = source.weights / source.total_weight
            merged = np.bincount(places, weights > 0), np.bincount(places, weights**2)
        groupings = {groups_key(mean): mean.by for mean in means if mean.by is not None and mean.part == part}
        self._rows = _Rows(smallest(program).recipe, source.total_weight, groupings, merged)

        sizes = [len(grouping.index) for grouping in groupings.values()]
        ends = np.cumsum([1, *sizes])
        whole, *groups = np.split(self._population.sum(_census, self._rows), ends[:-1], axis=1)
        self.size = int(whole[0, 0])
        self.group_sizes = {key: each[0] for key, each in zip(groupings, groups, strict=True)}
        self.group_shares = {key: share * each[1] for key, each in zip(groupings, groups, strict=True)}
        if self.size < 2:
            whose = "The source" if part is None else f"The source of part {part!r}"
            raise ModelError(
                f"{whose} has one row of any weight, and one row shows nothing of the spread of a population. "
                "sampling_error() takes the rows of the Source for the sample, never the choices."
            )

    def variances(self, influence: Influence, columns_in_all: int) -> Array:
        """This source's part in the variance of each column's mean."""
        count = len(influence.on_minimum)
        on_groups = {}
        for key, sizes in self.group_sizes.items():
            on_groups[key] = influence.on_groups.get(key, np.broadcast_to(0.0, (len(sizes), count)))
        own = Influence(influence.on_features[self._features], influence.on_minimum, on_groups)
        variances = np.zeros(count)
        is_left = np.ones(count, dtype=bool)
        is_many = columns_in_all >= max(_MANY_COLUMNS, len(own.on_features) / _FEATURES_A_COLUMN)
        if is_many and self._population is self._cells:
            variances, is_left = self._from_products(own)
        if is_left.any():
            variances[is_left] = self._population.sum(_spread, self._rows, self._tilt, own.take(is_left)).variances()
        return variances * self._share**2 * self.size / (self.size - 1)

    @cached_property
    def _products(self) -> tuple[Array | sparse.csr_array, Array]:
        found = self._cells.sum(_products, self._rows, self._tilt)
        return _in_fastest_form(found.squares), found.means

    def _from_products(self, influence: Influence) -> tuple[Array, Array]:
        """The variances, and whether each has lost too many digits."""
        squares, means = self._products
        columns = np.vstack([influence.on_features, influence.on_minimum, *influence.on_groups.values()])
        columns = np.vstack([columns, -means @ columns])
        variances = np.einsum("ik,ik->k", columns, squares @ columns)
        terms = np.sqrt(squares.diagonal()) @ np.abs(columns)
        return variances, variances < _CANCELLED * terms**2


class Samples:
    """All the sources of a program. `means` are those whose groups matter."""

    def __init__(self, program: Program, tilt: Tilt, means: Sequence[Mean]) -> None:
        if isinstance(program, JointProgram):
            places = program.places.values()
            samples = [_Sample(program.parts[at.name], tilt, means, at.name, at.share, at.features) for at in places]
        else:
            samples = [_Sample(program, tilt, means, None, 1.0, slice(None))]
        self._samples = samples
        self.size = sum(sample.size for sample in samples)
        self.group_sizes = {key: sizes for each in samples for key, sizes in each.group_sizes.items()}
        self.group_shares = {key: shares for each in samples for key, shares in each.group_shares.items()}

    def errors(self, influence: Influence, columns_in_all: int = 1) -> Array:
        """The standard error of each column's mean. `columns_in_all` counts those of other calls too."""
        return np.sqrt(sum(sample.variances(influence, columns_in_all) for sample in self._samples))


def _census(chunk: Chunk, rows: _Rows) -> Array:
    """The number of rows, stacked on their weight: in all, and then in each group."""
    figures = np.array([rows.counts(chunk), rows.weights(chunk)])
    parts = [figures.sum(axis=1, keepdims=True)]
    for grouping in rows.groupings.values():
        numbers = grouping.numbers(chunk.rows)
        parts.append(np.array([np.bincount(numbers, line, len(grouping.index)) for line in figures]))
    return np.hstack(parts)


@dataclass(frozen=True, eq=False)
class _Spread:
    """Sums for each column, about a centre of their own so that no large constant in `h` cancels (Chan's update)."""

    mean: Array  # Σ w h
    squares: float  # Σ w²
    centre: Array  # the mean of `h` under `w²`
    deviations: Array  # Σ w² (h - centre)²

    def __add__(self, other: "_Spread") -> "_Spread":
        squares = self.squares + other.squares
        share = other.squares / (squares or 1.0)
        step = other.centre - self.centre
        deviations = self.deviations + other.deviations + self.squares * share * step**2
        return _Spread(self.mean + other.mean, squares, self.centre + share * step, deviations)

    def variances(self) -> Array:
        return self.deviations + self.squares * (self.centre - self.mean) ** 2


def _spread(chunk: Chunk, rows: _Rows, tilt: Tilt, influence: Influence) -> _Spread:
    weights = rows.weights(chunk)
    squares = rows.squares(chunk)
    total = float(squares.sum())
    found = []
    for values in _values(chunk, rows, tilt, influence):
        values[weights == 0] = 0  # such a row may pay a ban, whose square overflows
        centre = squares @ values / (total or 1.0)
        found.append([weights @ values, centre, squares @ (values - centre) ** 2])
    mean, centre, deviations = np.hstack(found)
    return _Spread(mean, total, centre, deviations)


def _values(chunk: Chunk, rows: _Rows, tilt: Tilt, influence: Influence) -> Iterator[Array]:
    """`h`, for as many columns at a time as fit."""
    figures = rowwise_of(rows.recipe, chunk, tilt)
    minima = figures.soft_minima() if influence.on_minimum.any() else np.zeros(len(chunk.rows))
    numbers = {key: grouping.numbers(chunk.rows) for key, grouping in rows.groupings.items()}
    width = max(1, int(chunk_bytes() // (_BYTES_A_VALUE * len(chunk.rows))))
    for first in range(0, len(influence.on_minimum), width):
        block = influence.take(slice(first, first + width))
        values = np.outer(minima, block.on_minimum)
        if block.on_features.any():
            values += figures.scores(block.on_features)
        for key, lines in block.on_groups.items():
            values += lines[numbers[key]]
        yield values


@dataclass(frozen=True, eq=False)
class _Products:
    squares: sparse.csr_array  # Σ w² x x', where `x` ends in a 1
    means: Array  # Σ w x, without that

    def __add__(self, other: "_Products") -> "_Products":
        return _Products(self.squares + other.squares, self.means + other.means)


def _products(chunk: Chunk, rows: _Rows, tilt: Tilt) -> _Products:
    figures = rowwise_of(rows.recipe, chunk, tilt)
    count = len(chunk.rows)
    ones = np.ones(count)
    parts = [figures.means(), figures.soft_minima()[:, None]]
    for grouping in rows.groupings.values():
        entries = (ones, grouping.numbers(chunk.rows), np.arange(count + 1))
        parts.append(sparse.csr_array(entries, shape=(count, len(grouping.index))))
    lines = sparse.hstack([*map(sparse.csr_array, parts), sparse.csr_array(ones[:, None])], format="csr")
    scaled = _in_fastest_form(sparse.diags_array(np.sqrt(rows.squares(chunk))) @ lines)
    return _Products(sparse.csr_array(scaled.T @ scaled), (rows.weights(chunk) @ lines)[:-1])


def _in_fastest_form(matrix: sparse.csr_array) -> Array | sparse.csr_array:
    return matrix.toarray() if matrix.nnz > _DENSE_ABOVE * matrix.shape[0] * matrix.shape[1] else matrix
